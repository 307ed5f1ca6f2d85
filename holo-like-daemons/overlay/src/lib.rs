//! Overlays: a request for a network becomes tunnels, addresses, keys, routes and bandwidth on many
//! machines.
//!
//! | | |
//! |---|---|
//! | `words`, `spec` | checked names and rates; what an overlay file asks for |
//! | `plan` | where its nodes go, and each machine's part; no I/O |
//! | `controller` | keeps the plans, and brings the machines into line with them |
//! | `agent` | holds a machine's parts on a lease, as a layer of its daemons' config; confines their programs |
//! | `pki`, `invitation` | who is who, and how agents are found |
//! | `command`, `view` | `weft overlay`, and API messages as text and JSON |
//! | `web` | the controller's web page |

mod agent;
mod command;
mod controller;
mod invitation;
mod pki;
mod plan;
mod spec;
mod view;
mod web;
mod words;

#[cfg(test)]
mod tests;

pub use agent::AgentCommand;
pub use agent::programs::Confine;
pub use command::OverlayCommand;
pub use controller::ControllerCommand;
