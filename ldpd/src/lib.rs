//! LDP (RFC 5036) has neighbouring routers tell each other a label for each prefix that they have a
//! route to, so that label-switched paths follow the IGP's. It also signals pseudowires (RFC 8077).
//!
//! | | |
//! |---|---|
//! | `packet` | bytes to messages and back |
//! | `config` | the typed config and its grammar |
//! | `discovery` | hellos and adjacencies (§2.4) |
//! | `neighbor`, `callers` | when to connect, and whose connections to take (§2.5.2) |
//! | `session` | initialization and keepalives (§2.5.3 to §2.5.6) |
//! | `peer` | the addresses and labels of one session (§3.5.5 to §3.5.11) |
//! | `bindings` | our labels, and what fibd is told (§2.6) |
//! | `pseudowires` | the same for pseudowires |
//! | `restart` | labels that outlast a session, or this process (RFC 3478) |
//! | `reconcile`, `needs` | what the config and the interfaces call for, here and of fibd |
//! | `instance`, `event`, `discard` | routes events to the above; none of it has I/O or a clock |
//! | `daemon`, `sockets` | fibd, TCP and the clock |
//! | `api`, `show` | state as gRPC messages, and those as text and JSON |

mod api;
mod bindings;
mod callers;
mod config;
mod daemon;
mod discard;
mod discovery;
mod event;
mod instance;
mod needs;
mod neighbor;
mod packet;
mod peer;
mod pseudowires;
mod reconcile;
mod restart;
mod session;
mod show;
mod sockets;

#[cfg(test)]
mod tests;

use weft_runtime::Member;

pub const MEMBER: Member = Member::of::<daemon::Ldpd>();
