//! `weft capture`: the packets of a running router.
//!
//! | | |
//! |---|---|
//! | `command` | asks fibd for them, and writes them out |
//! | `pcapng` | as a file |
//! | `summary` | as a line about each |

mod command;
mod pcapng;
mod summary;

pub use command::Capture;
pub use summary::{Packet, Summary, line};
