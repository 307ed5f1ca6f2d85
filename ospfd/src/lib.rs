//! OSPF finds the shortest paths through a network of routers, each of which floods a description
//! of its own links. This is versions 2 (RFC 2328) and 3 (RFC 5340), with an instance of each for
//! each VRF. Section numbers are RFC 2328's unless a file says otherwise.
//!
//! | | |
//! |---|---|
//! | `packet` | bytes to values and back |
//! | `version`, `v2`, `v3` | what depends on the version: wire formats and the contents of LSAs |
//! | `config`, `settings` | the grammar, and what it comes to for an instance |
//! | `inbox`, `receive`, `authentication` | a packet's way in (§8) |
//! | `ports`, `interface`, `link`, `hello`, `election` | interfaces (§9), virtual and sham links |
//! | `neighbor`, `exchange` | neighbours (§10) |
//! | `database`, `update`, `flood`, `ageing`, `limit` | LSAs (§12 to §14) |
//! | `originate` | our own LSAs: links, summaries, external routes and NSSAs |
//! | `routing` | routes (§16) |
//! | `vpn` | a provider's edge (RFC 4577, RFC 6565) |
//! | `ldp_sync` | links that wait for LDP (RFC 5443) |
//! | `restart` | graceful restart: our own, and help with a neighbour's (RFC 3623, RFC 5187) |
//! | `instance`, `context`, `timers`, `discard` | one instance: routes events to the above |
//! | `router` | all instances of a version; like all of the above, it has no I/O and no clock |
//! | `daemon` | fibd and the clock |
//! | `api`, `show` | state as gRPC messages, and those as text and JSON |

mod ageing;
mod api;
mod authentication;
mod config;
mod context;
mod daemon;
mod database;
mod discard;
mod election;
mod exchange;
mod flood;
mod hello;
mod inbox;
mod instance;
mod interface;
mod ldp_sync;
mod limit;
mod link;
mod neighbor;
mod originate;
mod packet;
mod ports;
mod receive;
mod restart;
mod router;
mod routing;
mod settings;
mod show;
mod timers;
mod update;
mod v2;
mod v3;
mod version;
mod vpn;

#[cfg(test)]
mod tests;

use weft_runtime::Member;

pub const MEMBER: Member = Member::of::<daemon::Ospfd>();
