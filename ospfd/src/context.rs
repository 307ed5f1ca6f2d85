//! The part of an instance that its interfaces and neighbours share.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Instant;

use ipnet::IpNet;
use weft_types::{Packet, Route, Subscription, VrfName};

use crate::authentication::Clock;
use crate::database::{Database, Place};
use crate::packet::{AreaId, RouterId};
use crate::restart::Restart;
use crate::restart::helper::{Exit, Refusal};
use crate::settings::{AreaType, Settings};
use crate::timers::{Pace, Timers};

/// What an instance wants done.
#[derive(Debug)]
pub(crate) enum Output {
    Packet(Packet),
    /// `None` withdraws the route.
    Route(VrfName, IpNet, Option<Route>),
    /// With whether it is wanted.
    Subscription(Subscription, bool),
}

/// Never used twice in an instance, so that a timer cannot outlive its meaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct InterfaceId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct NeighborId {
    pub interface: InterfaceId,
    /// Its `Version::identity` on a shared network, and otherwise its router id.
    pub identity: Ipv4Addr,
}

/// Work is also batched by a timer that expires at once. Such timers run in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Timer {
    Neighbor(NeighborId, NeighborTimer),
    /// Look again at the LSAs that came too soon from this neighbour.
    Reconsider(NeighborId),
    /// Work out which LSAs should describe this router.
    Review,
    Originate(Place),
    /// These two begin a pass over the LSAs, or go on with it after one.
    Age(Option<Place>),
    Reap(Option<Place>),
    Interface(InterfaceId, InterfaceTimer),
    /// Something that holds for a time is at its end.
    Lapse,
    Spf,
    /// Go on with the prefixes whose routes or LSAs may be out of date.
    Prefixes,
    /// See whether our graceful restart is over.
    Restart,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum InterfaceTimer {
    Wait,
    Hello,
    Flood,
    Acknowledge,
    Holddown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum NeighborTimer {
    /// Our help with its restart ends.
    Grace,
    Inactivity,
    Describe,
    Request,
    Retransmit,
}

pub(crate) struct Area {
    pub area_type: AreaType,
    /// The area lasts as long as it has any.
    pub interfaces: usize,
    pub translator: Translator,
}

/// Whether we translate an NSSA's LSAs (RFC 3101 §3.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Translator {
    Disabled,
    Enabled,
    Elected,
    /// Another has been elected, and we go on until then.
    Deposed(Instant),
}

pub(crate) struct Context {
    /// The time of the event in hand.
    pub now: Instant,
    pub clock: Clock,
    pub vrf: VrfName,
    pub router_id: RouterId,
    pub settings: Settings,
    pub areas: BTreeMap<AreaId, Area>,
    pub database: Database,
    pub timers: Timers<Timer>,
    pub spf_pace: Pace,
    /// A review looks at every interface, so an instance with many has them less often.
    pub next_review: Instant,
    pub restart: Restart,
    /// How our help with a neighbour's restart last ended, and why it was last refused.
    pub last_help: Option<Exit>,
    pub last_refusal: Option<Refusal>,
    pub random: fastrand::Rng,
    pub out: Vec<Output>,
}

impl Context {
    pub(crate) fn schedule_spf(&mut self) {
        let deadline = self.spf_pace.ask(self.now, self.settings.spf);
        self.timers.hasten(Timer::Spf, deadline);
    }

    pub(crate) fn schedule_review(&mut self) {
        self.timers.hasten(Timer::Review, self.now.max(self.next_review));
    }

    /// Has some work done after the event in hand.
    pub(crate) fn schedule(&mut self, work: Timer) {
        self.timers.hasten(work, self.now);
    }

    /// An interface or an adjacency has changed. Routes need not wait for our new LSAs to avoid it.
    pub(crate) fn topology_changed(&mut self) {
        self.schedule_review();
        self.schedule_spf();
    }
}
