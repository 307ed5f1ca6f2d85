//! Who may call what, beyond the owner of the run folder.
//!
//! | | |
//! |---|---|
//! | `pki` | authorities, credentials and mutual TLS, for routers and for overlays |
//! | `role`, `command` | the roles on a router, and `weft credential` |
//! | `gateway` | a router's API on TCP |
//! | `callers` | how many may connect |
//! | `client` | `--connect` |
//! | `vpn` | the service `Vpn`, held to the caller's routers |

mod callers;
mod client;
mod command;
mod gateway;
mod pki;
mod role;
mod vpn;

pub use callers::callers;
pub use client::Destination;
pub use command::CredentialCommand;
pub use gateway::Gateway;
pub use pki::{Authority, Credential, Role, role_of_caller, write_secret};
pub use vpn::{MOST_STREAMS, Tenancy, Turns, vpn_service};
