//! Helping a neighbour to restart: it is advertised as adjacent, whatever its state (§3).

use std::fmt;

use weft_types::Afi;

use crate::context::{Context, NeighborId, NeighborTimer};
use crate::database::Place;
use crate::election::Candidate;
use crate::instance::Instance;
use crate::interface::Interface;
use crate::link::Link;
use crate::neighbor::{Neighbor, NeighborState};
use crate::packet::{Grace, Lsa, RouterId};
use crate::settings::Graceful;
use crate::timers::seconds;
use crate::version::{Version, bears_on_routes};

pub(crate) struct Help {
    pub request: Grace,
    /// In seconds.
    pub granted: u16,
    /// What it was before, and remains in elections.
    pub candidate: Candidate,
    /// Why the help ends when its timer expires.
    exit: Exit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exit {
    Completed,
    Expired,
    TopologyChanged,
    NeighborDown,
    Reconfigured,
}

/// The first three are FRR's words.
impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Completed => "Successful graceful restart",
            Self::Expired => "Grace timer expiry",
            Self::TopologyChanged => "Topology Change",
            Self::NeighborDown => "Neighbor down",
            Self::Reconfigured => "Helper support disabled",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    Malformed,
    NotAdjacent,
    TopologyChanged,
    Expired,
    Disabled,
    Unplanned,
    Restarting,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Malformed => "its grace-LSA is malformed",
            Self::NotAdjacent => "it was not fully adjacent",
            Self::TopologyChanged => "it has missed a change of the topology",
            Self::Expired => "its grace period is over",
            Self::Disabled => "helper support is disabled",
            Self::Unplanned => "its restart was not planned",
            Self::Restarting => "this router is restarting too",
        })
    }
}

impl Graceful {
    fn allows(&self, router: RouterId) -> bool {
        self.helps_all() || self.helped.contains(&router)
    }
}

impl<V: Version> Interface<V> {
    /// A new instance of another router's grace-LSA has come, perhaps by the designated router.
    pub(crate) fn receive_grace(&mut self, cx: &mut Context, lsa: &Lsa) {
        let (request, router) = (Grace::decode(&lsa.body), lsa.header.key.router);
        // §3.1 (1)
        let by_address = V::AFI == Afi::Ipv4 && self.link.is_shared();
        let address = request.and_then(|it| it.address).filter(|_| by_address);
        let is_named = |it: &&mut Neighbor<V>| {
            it.router_id == router && address.is_none_or(|address| address == it.id.identity)
        };
        let Some(neighbor) = self.neighbors.iter_mut().find(is_named) else { return };
        if lsa.header.is_max_age() {
            // §3.2 (1)
            return neighbor.cut_help_short(cx, Exit::Completed);
        }
        let request = request.ok_or(Refusal::Malformed);
        let outcome = request.and_then(|it| neighbor.give_help(cx, &self.link, it, lsa.header.age));
        // On a shared network, most routers are not adjacent and need not help.
        if let Some(why) = outcome.err().filter(|_| neighbor.state != NeighborState::TwoWay) {
            neighbor.log(cx, &self.link, format_args!("is not helped: {why}"));
            cx.last_refusal = Some(why);
        }
    }
}

impl<V: Version> Neighbor<V> {
    fn log(&self, cx: &Context, link: &Link<V>, what: fmt::Arguments<'_>) {
        match cx.settings.log_adjacency {
            Some(_) => tracing::info!("neighbor {} on {} {what}", self.router_id, link.name),
            None => tracing::debug!("neighbor {} on {} {what}", self.router_id, link.name),
        }
    }

    // §3.1
    fn give_help(
        &mut self,
        cx: &mut Context,
        link: &Link<V>,
        request: Grace,
        age: u16,
    ) -> Result<(), Refusal> {
        let policy = &cx.settings.graceful;
        let granted = request.period.min(policy.longest_help.into()) as u16;
        let is_change = |key: &_| {
            link.lookup(cx, *key).is_some_and(|it| !it.is_refresh) && bears_on_routes::<V>(key.kind)
        };
        match &self.help {
            Some(help) if help.exit == Exit::TopologyChanged => {
                return Err(Refusal::TopologyChanged);
            }
            _ if !policy.allows(self.router_id) => return Err(Refusal::Disabled),
            Some(_) => {}
            None if self.state != NeighborState::Full => return Err(Refusal::NotAdjacent),
            None if policy.strict && self.retransmissions.keys().any(is_change) => {
                return Err(Refusal::TopologyChanged);
            }
            None if age >= granted => return Err(Refusal::Expired),
            None if policy.planned_only && !request.is_planned() => return Err(Refusal::Unplanned),
            None if cx.restart.is_learning() => return Err(Refusal::Restarting),
            None => self.log(cx, link, format_args!("is restarting gracefully")),
        }
        let (candidate, exit) = (self.candidate(), Exit::Expired);
        self.help = Some(Box::new(Help { request, granted, candidate, exit }));
        let end = cx.now + seconds(granted.saturating_sub(age));
        cx.timers.set(self.timer(NeighborTimer::Grace), end);
        Ok(())
    }

    /// The help ends after the event in hand, so that no election is held in the middle of that.
    fn cut_help_short(&mut self, cx: &mut Context, why: Exit) {
        if let Some(help) = self.help.as_mut().filter(|help| help.exit == Exit::Expired) {
            help.exit = why;
            cx.schedule(self.timer(NeighborTimer::Grace));
        }
    }

    // §3.2
    pub(crate) fn end_help(&mut self, cx: &mut Context, link: &mut Link<V>, why: Option<Exit>) {
        let Some(help) = self.help.take() else { return };
        let why = why.unwrap_or(help.exit);
        self.log(cx, link, format_args!("is no longer helped: {why}"));
        cx.last_help = Some(why);
        cx.timers.cancel(self.timer(NeighborTimer::Grace));
        // Its dead interval may have passed meanwhile.
        let inactivity = self.timer(NeighborTimer::Inactivity);
        if cx.timers.get(inactivity).is_none() {
            cx.schedule(inactivity);
        }
        link.neighbors_changed = true;
        link.neighbor_change();
        cx.topology_changed();
    }
}

impl<V: Version> Instance<V> {
    /// §3.2 (3): the contents of this LSA have changed.
    pub(crate) fn stop_helping_for(&mut self, (scope, key): Place, sender: Option<NeighborId>) {
        if !self.cx.settings.graceful.strict || !bears_on_routes::<V>(key.kind) {
            return;
        }
        let reached = self.interfaces.values_mut().filter(|own| own.link.carries(scope));
        for neighbor in reached.flat_map(|own| &mut own.neighbors) {
            if sender != Some(neighbor.id) {
                neighbor.cut_help_short(&mut self.cx, Exit::TopologyChanged);
            }
        }
    }

    pub(super) fn stop_forbidden_help(&mut self) {
        for neighbor in self.interfaces.values_mut().flat_map(|own| &mut own.neighbors) {
            if !self.cx.settings.graceful.allows(neighbor.router_id) {
                neighbor.cut_help_short(&mut self.cx, Exit::Reconfigured);
            }
        }
    }
}
