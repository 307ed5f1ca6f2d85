//! Hellos, and the adjacencies that they make (RFC 5036 §2.4, §3.5.2; RFC 7552 §5).

mod receive;
mod send;

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use tracing::info;
use weft_types::{Afi, IfName};

use crate::config::HelloTimers;
use crate::discard::{Discard, Tally};
use crate::instance::Instance;
use crate::neighbor::Neighbor;
use crate::packet::{Hello, LsrId, Status};
use crate::session::Ending;

pub(crate) const MAX_ADJACENCIES: usize = 64;
pub(crate) const MAX_GUESTS: usize = 1024;
const INFINITE: u16 = u16::MAX;

/// Where hellos are exchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Channel {
    Link(IfName, Afi),
    Target(IpAddr),
}

pub(crate) type Channels = BTreeMap<Channel, Discovery>;

/// Our side of a channel.
pub(crate) struct Discovery {
    pub timers: HelloTimers,
    pub state: State,
    pub since: Instant,
    pub next_hello: Instant,
    /// A target that the config does not name. It lasts as long as its adjacency.
    pub is_guest: bool,
    pub discards: Tally<Discard>,
    /// The last discard, or the last loss of a neighbour.
    pub last_error: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum State {
    /// With the reason.
    Down(String),
    Loopback,
    /// With the source of our hellos.
    Active(IpAddr),
}

pub(crate) struct Adjacency {
    pub hello: Hello,
    pub transport: IpAddr,
    pub heard: Instant,
    /// As negotiated, in seconds.
    pub holdtime: u16,
    /// Cleared when the session ends, since the neighbour may come back knowing nothing of us.
    pub is_answered: bool,
}

pub(crate) fn all_routers(afi: Afi) -> IpAddr {
    match afi {
        Afi::Ipv4 => Ipv4Addr::new(224, 0, 0, 2).into(),
        Afi::Ipv6 => Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 2).into(),
    }
}

impl Channel {
    pub(crate) fn afi(self) -> Afi {
        match self {
            Self::Link(_, afi) => afi,
            Self::Target(address) => Afi::of(address),
        }
    }

    pub(crate) fn link(self) -> Option<IfName> {
        if let Self::Link(name, _) = self { Some(name) } else { None }
    }

    /// §3.5.2
    pub(crate) fn default_holdtime(self) -> u16 {
        if self.link().is_some() { 15 } else { 45 }
    }
}

impl fmt::Display for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Link(name, _) => name.fmt(f),
            Self::Target(address) => address.fmt(f),
        }
    }
}

impl Discovery {
    pub(crate) fn new(now: Instant, timers: HelloTimers, state: State) -> Self {
        let (is_guest, discards, last_error) = Default::default();
        Self { timers, state, since: now, next_hello: now, is_guest, discards, last_error }
    }

    pub(crate) fn is_active(&self) -> bool {
        matches!(self.state, State::Active(_))
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.is_active().then_some(self.next_hello)
    }
}

impl Adjacency {
    pub(crate) fn negotiate(&mut self, channel: Channel, ours: HelloTimers) {
        let theirs = Some(self.hello.holdtime).filter(|seconds| *seconds != 0);
        self.holdtime = theirs.unwrap_or(channel.default_holdtime()).min(ours.holdtime);
    }

    pub(crate) fn expiry(&self) -> Option<Instant> {
        (self.holdtime != INFINITE).then(|| self.heard + Duration::from_secs(self.holdtime.into()))
    }
}

impl Instance {
    pub(crate) fn adjacencies_on(
        &self,
        channel: Channel,
    ) -> impl Iterator<Item = (&Neighbor, IpAddr, &Adjacency)> {
        self.neighbors.values().flat_map(move |neighbor| {
            let there = neighbor.adjacencies.iter().filter(move |((own, _), _)| *own == channel);
            there.map(move |((_, source), adjacency)| (neighbor, *source, adjacency))
        })
    }

    /// A session ends with the last adjacency of its family (§2.5.5, RFC 7552 §6.2).
    pub(crate) fn drop_adjacencies(
        &mut self,
        now: Instant,
        ending: &Ending,
        is_due: impl Fn(LsrId, Channel, &Adjacency) -> bool,
    ) {
        let mut lost = Vec::new();
        let (neighbors, mut scene) = self.scene(now);
        neighbors.retain(|&id, neighbor| {
            let (afi, adjacencies) = (Afi::of(neighbor.transport), &mut neighbor.adjacencies);
            let is_kept = (adjacencies.iter())
                .any(|((channel, _), own)| channel.afi() == afi && !is_due(id, *channel, own));
            let due = adjacencies
                .extract_if(.., |(channel, _), own| !is_kept || is_due(id, *channel, own));
            lost.extend(due.map(|((channel, _), _)| (id, channel)));
            if !is_kept {
                neighbor.close(ending.clone(), &mut scene);
            }
            is_kept
        });
        for (id, channel) in lost {
            info!(neighbor = %id, via = %channel, "an adjacency is down: {}", ending.cause());
            self.note_adjacency(id, channel);
            match self.channels.get_mut(&channel) {
                Some(own) if own.is_guest => _ = self.channels.remove(&channel),
                Some(own) => own.last_error = Some(format!("lost {id}: {}", ending.cause())),
                None => {}
            }
        }
    }

    pub(crate) fn expire_adjacencies(&mut self, now: Instant) {
        let ending = Ending::Sent(Status::HOLD_TIMER_EXPIRED.into(), "its hellos have stopped");
        self.drop_adjacencies(now, &ending, |_, _, own| own.expiry().is_some_and(|at| at <= now));
    }

    /// One has come or gone.
    fn note_adjacency(&mut self, id: LsrId, channel: Channel) {
        self.are_needs_stale = true;
        // Without one it has no labels, and the end of a session sees to those that it had.
        let has_session = self.neighbors.get(&id).is_some_and(|own| own.peer.is_some());
        if channel.link().is_some() && has_session {
            self.bindings.touch_all();
        }
    }
}
