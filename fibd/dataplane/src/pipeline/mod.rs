//! From frames to frames. A [`Pass`] is given the tables and the time, and fills an outbox.
//!
//! ```text
//!  ingress --> switch (labels) --+--------------------+
//!     |            v             |                    v
//!     +-------> route (IP) ------|----------------> egress --> outbox
//!     |          |      ^        |                    ^
//!     |          v      +---- originate               |
//!     |        local ---------^                       |
//!     +----------+--> discovery ----------------------+
//! ```
//!
//! `policy` filters at both ends, and `isolation` in route. A packet for a tunnel or a scheduler
//! goes from egress through `links` and `qos`; `tunnel` gives its outer packet to route, and takes
//! such packets from local, or exchanges them with `machine`. `trace` hears of each decision on a
//! made-up packet.
//!
//! `bridge` has the frames of layer 2 VPNs, from ingress and from switch. `capture` shows packets
//! to taps. `echo` has LSP ping's packets, from ingress, switch and local. `multicast` gives
//! egress a copy for each interface.
//!
//! A frame is never changed where it lies. Its one copy, into the outbox, gets the new headers.

mod bfd;
mod bridge;
mod capture;
mod discovery;
mod echo;
mod egress;
mod ingress;
mod isolation;
mod links;
mod local;
mod machine;
mod multicast;
mod originate;
mod outbox;
mod policy;
mod qos;
mod route;
mod state;
mod switch;
mod trace;
mod tunnel;

use std::time::Instant;

pub use echo::{Departure, HeardEcho, Leg};
pub(crate) use ingress::Frame;
pub(crate) use machine::Datagram;
pub(crate) use outbox::Link;
pub use state::Counters;
pub(crate) use state::Pipeline;
pub use trace::{Specimen, Start, Step, Trace};

use crate::drops::Verdict;
use crate::tables::Change;
use crate::taps::Sample;
use crate::{DropReason, Interface, InterfaceId, Point, Scope, Tables, VrfId};

/// The pipeline at work on one batch.
pub(crate) struct Pass<'a> {
    pub(crate) tables: &'a Tables,
    pub(crate) state: &'a mut Pipeline,
    pub(crate) now: Instant,
}

/// Where a packet comes from, which decides who hears of its fate.
#[derive(Clone, Copy)]
struct Origin {
    /// Answers and errors are routed here, and nowhere else.
    vrf: VrfId,
    /// The interface of that VRF on which it arrived, or whose mirror it came through.
    interface: Option<InterfaceId>,
    sender: Sender,
    /// It came from the backbone, under a label of this VRF.
    is_from_backbone: bool,
    /// It came by a VPN-ID link.
    is_tagged: bool,
    /// The port that has classified it into this VRF.
    shared_port: Option<InterfaceId>,
    /// That of the provider's tag on a bridged frame, which any next tag gets (RFC 4448 §4.7).
    priority: u8,
    /// How many tunnels this router has put it into, and has taken it out of.
    wrapped: u8,
    unwrapped: u8,
}

#[derive(Clone, Copy, PartialEq)]
enum Sender {
    /// Another node, in a frame to us alone.
    Neighbor,
    /// Another node, in a broadcast or multicast frame.
    Broadcaster,
    /// Someone in a VPN that we know nothing of: we only switch the packet's labels.
    Unknown,
    /// A layer 2 VPN's customer, who is told nothing.
    Bridge,
    HostStack,
    Router,
}

impl Origin {
    fn new(vrf: VrfId, interface: Option<InterfaceId>, sender: Sender) -> Self {
        Self {
            vrf,
            interface,
            sender,
            is_from_backbone: false,
            is_tagged: false,
            shared_port: None,
            priority: 0,
            wrapped: 0,
            unwrapped: 0,
        }
    }

    fn router(vrf: VrfId) -> Self {
        Self::new(vrf, None, Sender::Router)
    }

    fn moved_to(self, vrf: VrfId) -> Self {
        if vrf == self.vrf {
            self
        } else {
            Self { vrf, interface: None, is_from_backbone: false, ..self }
        }
    }

    /// Whether its IP header is that of one of this router's tunnels.
    fn is_outer(self) -> bool {
        self.wrapped > 0 && self.sender == Sender::Router
    }

    fn is_remote(self) -> bool {
        !matches!(self.sender, Sender::HostStack | Sender::Router)
    }

    fn arrival(self) -> Option<InterfaceId> {
        self.interface.filter(|_| self.is_remote())
    }

    /// Where a protocol must listen to hear it. What leaks in from another VRF, none hears.
    fn entrance(self) -> Option<Scope> {
        (self.is_from_backbone || self.arrival().is_some()).then(|| self.scope())
    }

    fn scope(self) -> Scope {
        self.arrival().map_or(Scope::Vrf(self.vrf), Scope::Interface)
    }
}

impl Pass<'_> {
    pub(crate) fn apply(&mut self, change: Change) {
        match change {
            Change::Interface { id, before } => {
                if before.is_none() {
                    self.state.forget(Scope::Interface(id), self.now);
                }
                let identity =
                    |interface: &Interface| (interface.vrf, interface.framing, interface.bridge);
                if before.as_ref().map(identity) != self.tables.port(id).map(identity) {
                    self.state.interfaces.get_or_default(id).since = Some(self.now);
                }
                self.leave_bridge(id, before.as_ref().filter(|it| it.up).and_then(|it| it.bridge));
                self.interface_changed(id, before.as_ref());
                self.reshape(id);
            }
            Change::Bridge(id) => self.bridge_changed(id),
            Change::InterfaceRemoved { id, bridge } => {
                self.state.taps.close_all_at(Point::Interface(id));
                self.leave_bridge(id, bridge);
                self.reshape(id);
                self.state.forget(Scope::Interface(id), self.now);
            }
            Change::Policy(id) => self.reshape(id),
            Change::VrfRemoved(id) => {
                self.state.taps.close_all_at(Point::Vrf(id));
                self.state.forget(Scope::Vrf(id), self.now);
            }
            Change::NewGateway(id, address) => self.resolve_gateway(id, address),
        }
    }

    /// Does whatever has fallen due.
    pub(crate) fn expire(&mut self) {
        self.expire_bfd();
        while let Some(id) = self.state.releases.due(self.now) {
            self.release(id);
        }
        while let Some(scope) = self.state.timers.due(self.now) {
            match scope {
                Scope::Interface(id) => self.expire_neighbors(id),
                Scope::Vrf(id) => {
                    let reassembly = &mut self.state.vrfs.get_or_default(id).reassembly;
                    let (lost, deadline) = (reassembly.expire(self.now), reassembly.deadline());
                    self.state.count(scope, DropReason::ReassemblyTimeout, lost as u64);
                    self.state.timers.set(scope, deadline);
                }
            }
        }
    }

    #[inline(always)]
    fn settle(&mut self, origin: Origin, verdict: Verdict, sample: Sample) {
        if let Err(reason) = verdict {
            self.state.discard(origin.scope(), reason, sample);
        }
    }
}
