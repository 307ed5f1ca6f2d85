//! `weft check`, `weft run` and `weft exec`: a router as a whole.

mod api;
mod changes;
mod child;
mod exec;
mod files;
mod pulse;
mod run;
mod watch;

pub use exec::{Exec, NAMES_SOCKET, NO_NAMES, RESOLVERS, enter_vrf};
pub use files::{Check, check_config, empty_document, files_of};
pub use run::Run;
