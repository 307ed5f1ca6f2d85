//! The forwarding pipeline and its ports. fibd holds a [`Dataplane`] and edits its [`Tables`].
//!
//! - `tables/`: what fibd has decided: interfaces, routes, labels and path lists.
//! - `rules/`: matching packets, for filters and classes.
//! - `wire/`: packet formats; they know no state.
//! - `pipeline/`: frames in, frames out; no I/O and no clock.
//! - `neighbor`, `stations`, `reassembly`, `limit`, `drops`: what the pipeline remembers.
//! - `taps`: those who capture packets.
//! - `bfd/`: BFD's state machine, which the pipeline drives.
//! - `esp/`: security associations, which seal and open packets.
//! - `hfsc/`: the scheduler that shares a link among classes.
//! - `port/`: packet sockets and their rings, and UDP sockets.
//! - `worker`, `handle`: the thread that joins ports and pipeline, and fibd's side of it.
//! - `memory`: the pipeline without them.

pub mod bfd;
mod control;
mod drops;
pub mod esp;
mod handle;
mod hfsc;
mod id;
mod limit;
mod memory;
mod neighbor;
mod pipeline;
mod port;
mod reassembly;
mod rules;
mod stations;
mod tables;
mod taps;
#[cfg(test)]
mod tests;
mod wire;
mod worker;

pub use control::{ControlPacket, News, Service};
pub use drops::{DropCount, DropReason, Scope};
pub use esp::ESP_OVERHEAD;
pub use handle::Dataplane;
pub use hfsc::{ClassSpec, ClassStats, QosStats};
pub use id::{BfdId, BridgeId, InterfaceId, MembershipId, PathListId, ProfileId, VrfId};
pub use memory::InMemory;
pub use neighbor::{Neighbor, NeighborState};
pub use pipeline::{Counters, Departure, HeardEcho, Leg, Specimen, Start, Step, Trace};
pub use port::ring_frames;
pub use rules::{Matcher, Rule, Rules};
pub use stations::{Learning, Station};
pub use tables::{
    Action, Ends, Entry, Framing, Guard, HOST_MAC, HostLink, Interface, Membership, Mss, NESTING,
    Path, Placement, Placing, Policy, Pseudowire, Qos, Tables, Target, Tunnel, TunnelMode, Vlan,
    VpnLink,
};
pub use taps::{Fate, Point, TapId};
pub use wire::echo::{ECHO_PORT, Echo};
pub use wire::ethernet::Mac;
pub use wire::icmp::labels_in_error;
