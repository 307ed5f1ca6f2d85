//! fibd owns the table of every VRF, and forwards the packets.
//!
//! | | |
//! |---|---|
//! | `config/` | the typed config and its grammar |
//! | `rib/` | routes and labels, and the choice among them; no I/O |
//! | `labels` | which daemon has which labels |
//! | `interfaces` | config and kernel state joined |
//! | `tunnels` | which tunnels can work, by the routes to their ends |
//! | `machine` | the sockets and the queue of those that use the machine's own network |
//! | `bridges` | layer 2 VPNs, and which of their pseudowires can work |
//! | `policies` | filters and classes, compiled for the data plane |
//! | `clients`, `attach` | the protocol daemons, and their streams |
//! | `legacy` | what a daemon inherits from the one before it |
//! | `recovery`, `memo` | how fibd takes over from the one before it |
//! | `packets` | their packets, to and from the data plane |
//! | `programs/` | what a VPN's own control program may read and set |
//! | `bfd/` | who wants which BFD session; the data plane runs them |
//! | `echo/` | LSP ping: its messages, its answers, and its walk along a path |
//! | `esp/` | ESP's profiles, and the state file of their sequence numbers |
//! | `kernel/` | ports and host stacks, by netlink |
//! | `daemon` | joins all of these to the data plane |
//! | `api/`, `probe`, `show/` | state for operators |

mod api;
mod attach;
mod bfd;
mod bridges;
mod clients;
mod config;
mod daemon;
mod echo;
mod esp;
mod interfaces;
mod kernel;
mod labels;
mod legacy;
mod machine;
mod memo;
mod packets;
mod policies;
mod probe;
mod programs;
mod recovery;
mod rib;
mod show;
mod tunnels;

pub const MEMBER: weft_runtime::Member = weft_runtime::Member::of::<daemon::Fibd>();
