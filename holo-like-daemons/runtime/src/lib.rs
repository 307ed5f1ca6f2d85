//! The skeleton of a daemon.
//!
//! | | |
//! |---|---|
//! | `daemon` | the [`Daemon`] trait, and the loop that drives one |
//! | `member` | a daemon as the `weft` executable and the shell see it |
//! | `configure` | the gRPC service through which config changes |
//! | `fib` | a protocol's connection to fibd |
//! | `host_stack`, `descriptor` | sockets from a VRF's host stack, and how they are passed |
//! | `query`, `output` | `show` and `clear` commands, which run in the shell |
//! | `run_dir` | where the sockets are |
//! | `state_dir` | where what outlasts a reboot is |

mod configure;
mod daemon;
pub mod descriptor;
mod fib;
pub mod guard;
pub mod host_stack;
mod latest;
mod layer;
mod member;
pub mod output;
mod process;
mod query;
mod run_dir;
mod state_dir;

pub use daemon::{Daemon, Handle, NoOptions, Setup};
pub use fib::{FairLatest, FairPackets, Fib, FibEvent, Place};
pub use latest::Latest;
pub use member::Member;
pub use process::{block_on, exit_code, serve, sleep_until, start_logging, termination};
pub use query::{Query, Session};
pub use run_dir::{Claim, RunDir, SUPERVISOR};
pub use state_dir::StateDir;
