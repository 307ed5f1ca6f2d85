//! The skeleton of a daemon.
//!
//! | | |
//! |---|---|
//! | `daemon` | the [`Daemon`] trait, and the loop that drives one |
//! | `member` | a daemon as the `weft` executable and the shell see it |
//! | `configure` | the gRPC service through which config changes |
//! | `privileges`, `calls`, `clerk` | what a daemon gives up, and who saves its file after that |
//! | `logs`, `health`, `caller` | what it tells of itself, and of who has changed it |
//! | `fib` | a protocol's connection to fibd |
//! | `host_stack`, `descriptor` | sockets from a VRF's host stack, and how they are passed |
//! | `store` | descriptors that `weft run` holds for the next fibd |
//! | `query`, `output` | `show` and `clear` commands, which run in the shell |
//! | `run_dir` | where the sockets are; `remote` stands in for another router's |
//! | `state_dir` | where what outlasts a reboot is |

mod caller;
pub mod calls;
mod clerk;
mod configure;
mod daemon;
pub mod descriptor;
mod fib;
pub mod guard;
mod health;
pub mod host_stack;
mod latest;
mod layer;
mod logs;
mod member;
pub mod output;
mod privileges;
mod process;
mod query;
mod remote;
mod run_dir;
mod state_dir;
pub mod store;

pub use caller::{USER_HEADER, author, on_behalf_of};
pub use configure::{MAX_CONFIG_BYTES, failure, finish, log_refusal, refusal};
pub use daemon::{Daemon, Handle, NoOptions, Setup};
pub use fib::{FairLatest, FairPackets, Fib, FibEvent, Legacy, Place};
pub use health::{add_health, is_healthy};
pub use latest::Latest;
pub use logs::{AUDIT, event_as_json, start_logging, timestamp};
pub use member::Member;
pub use privileges::keep_capabilities;
pub use process::{block_on, exit_code, explain, serve, serve_only, sleep_until, termination};
pub use query::{Query, Session};
pub use remote::process_of;
pub use run_dir::{Claim, RunDir, SUPERVISOR};
pub use state_dir::StateDir;
