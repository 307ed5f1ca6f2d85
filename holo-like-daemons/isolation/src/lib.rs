//! Isolation of VPNs that share sites, after Bush and Griffin, "Integrity for Virtual Private
//! Routed Networks" (INFOCOM 2003).
//!
//! | | |
//! |---|---|
//! | `design/` | a design file, and what it says |
//! | `verify/` | the paper's properties, and packets that break them |
//! | `compile/` | `weft compile` |
//! | `model` | the verifier's answer for single packets |
//! | `audit/` | real networks, and how they differ from a design |
//! | `command` | `weft verify` |

mod audit;
mod command;
mod compile;
mod design;
mod model;
mod verify;

pub use command::Verify;
pub use compile::Compile;
pub use model::Model;
