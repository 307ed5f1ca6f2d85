//! A neighbour and its state machine (RFC 2328 §10.1 to §10.4).

use std::collections::BTreeMap;
use std::fmt;
use std::net::Ipv4Addr;
use std::time::Instant;

use crate::context::{Context, NeighborId, NeighborTimer, Timer};
use crate::election::Candidate;
use crate::exchange::Exchange;
use crate::link::Link;
use crate::packet::{Designated, Lsa, LsaKey, RouterId};
use crate::restart::helper::{Exit, Help};
use crate::settings::LogAdjacency;
use crate::timers::seconds;
use crate::version::{Address, Version};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum NeighborState {
    Down,
    Init,
    TwoWay,
    ExStart,
    Exchange,
    Loading,
    Full,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NeighborEvent {
    HelloReceived,
    TwoWayReceived,
    NegotiationDone,
    ExchangeDone,
    LoadingDone,
    AdjacencyOk,
    SequenceMismatch,
    BadRequest,
    OneWay,
    Inactivity,
    LinkDown,
    // The causes of KillNbr.
    Cleared,
    Reconfigured,
    Replaced,
    BfdFailed,
    MaxLsa,
}

impl fmt::Display for NeighborEvent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::HelloReceived => "hello received",
            Self::TwoWayReceived => "it sees us",
            Self::NegotiationDone => "negotiation done",
            Self::ExchangeDone => "exchange done",
            Self::LoadingDone => "loading done",
            Self::AdjacencyOk => "designated routers changed",
            Self::SequenceMismatch => "database description out of sequence",
            Self::BadRequest => "bad link state request",
            Self::OneWay => "its hello no longer lists us",
            Self::Inactivity => "dead interval expired",
            Self::LinkDown => "link down",
            Self::Cleared => "cleared by command",
            Self::Reconfigured => "interface reconfigured",
            Self::Replaced => "router id changed",
            Self::BfdFailed => "BFD session failed",
            Self::MaxLsa => "more LSAs than max-lsa allows",
        })
    }
}

pub(crate) struct Neighbor<V: Version> {
    pub id: NeighborId,
    pub router_id: RouterId,
    pub address: Address<V>,
    /// What its hellos say of its interface.
    pub interface: Ipv4Addr,
    pub priority: u8,
    pub declared: Designated,
    /// From its database descriptions.
    pub mtu: u16,
    pub options: u32,
    /// The last cryptographic sequence numbers of its other packets and of its hellos, which may
    /// overtake them here.
    pub sequences: [u32; 2],
    pub state: NeighborState,
    pub changed: Instant,
    pub changes: u32,
    /// What last set the state back.
    pub last_error: Option<NeighborEvent>,
    pub exchange: Exchange,
    /// When each LSA that it has not acknowledged is next sent. It is always the database's copy.
    pub retransmissions: BTreeMap<LsaKey, Instant>,
    /// A few LSAs that it sent within MinLSArrival of their last instance.
    pub early: BTreeMap<LsaKey, Lsa>,
    /// Set while it restarts with our help.
    pub help: Option<Box<Help>>,
}

impl<V: Version> Neighbor<V> {
    pub(crate) fn new(
        cx: &mut Context,
        id: NeighborId,
        router_id: RouterId,
        address: Address<V>,
        sequence: u32,
    ) -> Self {
        Self {
            id,
            router_id,
            address,
            interface: Ipv4Addr::UNSPECIFIED,
            priority: 0,
            declared: Designated::default(),
            mtu: 0,
            options: 0,
            sequences: [sequence; 2],
            state: NeighborState::Down,
            changed: cx.now,
            changes: 0,
            last_error: None,
            exchange: Exchange::new(cx.random.u32(..1 << 31)),
            retransmissions: BTreeMap::new(),
            early: BTreeMap::new(),
            help: None,
        }
    }

    pub(crate) fn timer(&self, timer: NeighborTimer) -> Timer {
        Timer::Neighbor(self.id, timer)
    }

    pub(crate) fn candidate(&self) -> Candidate {
        let Self { router_id, priority, declared, .. } = *self;
        let present = Candidate { identity: self.id.identity, router_id, priority, declared };
        self.help.as_ref().map_or(present, |help| help.candidate)
    }

    /// The state that our LSAs, elections and BFD go by (RFC 3623 §3).
    pub(crate) fn standing(&self) -> NeighborState {
        if self.help.is_some() { NeighborState::Full } else { self.state }
    }

    pub(crate) fn is_synchronizing(&self) -> bool {
        matches!(self.state, NeighborState::Exchange | NeighborState::Loading)
    }

    // §10.4
    fn should_be_adjacent(&self, link: &Link<V>) -> bool {
        !link.elects()
            || link.is_designated_or_backup()
            || link.designated.includes(self.id.identity)
    }

    // §10.3
    pub(crate) fn handle(&mut self, cx: &mut Context, link: &mut Link<V>, event: NeighborEvent) {
        use NeighborEvent::*;
        use NeighborState::*;
        if event == HelloReceived {
            let dead = seconds(link.parameters.dead_interval);
            cx.timers.set(self.timer(NeighborTimer::Inactivity), cx.now + dead);
        }
        let adjacent = self.should_be_adjacent(link);
        let next = match (self.state, event) {
            (Down, HelloReceived) => Init,
            (Init, TwoWayReceived) | (TwoWay, AdjacencyOk) if adjacent => ExStart,
            (Init, TwoWayReceived) => TwoWay,
            (ExStart, NegotiationDone) => Exchange,
            (Exchange, ExchangeDone) if self.exchange.requests.is_empty() => Full,
            (Exchange, ExchangeDone) => Loading,
            (Loading, LoadingDone) => Full,
            (state, AdjacencyOk) if state >= ExStart && !adjacent => TwoWay,
            (state, SequenceMismatch | BadRequest) if state >= Exchange => ExStart,
            (state, OneWay) if state >= TwoWay => Init,
            // RFC 3623 §2.1 (2): it may come back with lower sequence numbers.
            (_, Inactivity) if self.help.is_some() => return self.sequences = [0; 2],
            (_, Inactivity | LinkDown | Cleared | Reconfigured | Replaced | BfdFailed | MaxLsa) => {
                Down
            }
            _ => return,
        };
        self.enter(cx, link, next, event);
    }

    fn enter(
        &mut self,
        cx: &mut Context,
        link: &mut Link<V>,
        new: NeighborState,
        event: NeighborEvent,
    ) {
        use NeighborState::*;
        let old = std::mem::replace(&mut self.state, new);
        link.neighbors_changed = true;
        self.changed = cx.now;
        self.changes = self.changes.saturating_add(1);
        let touches_full = old == Full || new == Full;
        let logged = match cx.settings.log_adjacency {
            Some(LogAdjacency::Detail) => true,
            Some(LogAdjacency::Brief) => touches_full || new < old,
            None => false,
        };
        let (id, name) = (self.router_id, link.name);
        if logged {
            tracing::info!("neighbor {id} on {name}: {old:?} -> {new:?} ({event})");
        } else {
            tracing::debug!("neighbor {id} on {name}: {old:?} -> {new:?} ({event})");
        }

        if new < old {
            // After a farewell, the silence is no news.
            if (old, event) != (Init, NeighborEvent::Inactivity) || self.last_error.is_none() {
                self.last_error = Some(event);
            }
            self.end_adjacency(cx);
        }
        match new {
            Down => {
                self.end_help(cx, link, Some(Exit::NeighborDown));
                cx.timers.cancel(self.timer(NeighborTimer::Inactivity));
                link.last_loss = self.last_error.map(|why| (self.router_id, why));
            }
            ExStart => self.negotiate(cx, link),
            Exchange => self.summarize(cx, link),
            Full => link.last_fault = None,
            Init | TwoWay | Loading => {}
        }
        if (old >= TwoWay) != (new >= TwoWay) {
            link.neighbor_change();
        }
        if touches_full {
            cx.topology_changed();
        }
    }

    fn end_adjacency(&mut self, cx: &mut Context) {
        self.exchange = Exchange::new(self.exchange.sequence);
        self.retransmissions.clear();
        self.early.clear();
        cx.timers.cancel(Timer::Reconsider(self.id));
        for timer in [NeighborTimer::Describe, NeighborTimer::Request, NeighborTimer::Retransmit] {
            cx.timers.cancel(self.timer(timer));
        }
    }

    pub(crate) fn expire(&mut self, cx: &mut Context, link: &mut Link<V>, timer: NeighborTimer) {
        match timer {
            NeighborTimer::Grace => self.end_help(cx, link, None),
            NeighborTimer::Inactivity => self.handle(cx, link, NeighborEvent::Inactivity),
            NeighborTimer::Describe => self.send_description(cx, link),
            NeighborTimer::Request => self.send_request(cx, link),
            NeighborTimer::Retransmit => self.retransmit(cx, link),
        }
    }
}
