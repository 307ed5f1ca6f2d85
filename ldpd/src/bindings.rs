//! The FECs that we have routes to: their labels, what peers are offered, and what fibd is told.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use smallvec::SmallVec;
use weft_types::{Afi, Binding, Gateway, IfName, Label, Protocol, Target};

use crate::config::{Config, is_unicast};
use crate::event::{Output, Supply};
use crate::neighbor::{Neighbor, Neighbors};
use crate::packet::{Attributes, LsrId};
use crate::peer::Peer;
use crate::restart::Restart;

/// A FEC keeps its label this long after its route has gone. A route that returns finds its labels
/// in fibd, and packets in flight are gone before the label means something else.
pub(crate) const REST: Duration = Duration::from_secs(30);
pub(crate) const LABEL_RETRY: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    is_connected: bool,
    hops: Arc<[(IpAddr, IfName)]>,
}

impl Route {
    /// The gateways that may be sent labelled packets: those on LDP's interfaces.
    pub(crate) fn label_switchers(
        &self,
        config: &Config,
    ) -> impl Iterator<Item = (IpAddr, IfName)> {
        self.hops
            .iter()
            .copied()
            .filter(|(gateway, link)| config.has_link(*link, Afi::of(*gateway)))
    }
}

impl From<weft_types::Route> for Route {
    fn from(route: weft_types::Route) -> Self {
        let hops = route.next_hops.iter().filter_map(|hop| match hop.target {
            Target::Neighbor(gateway, link) => Some((gateway, link)),
            _ => None,
        });
        Self { is_connected: route.protocol == Protocol::Connected, hops: hops.collect() }
    }
}

/// A binding that needs no allocation of its own in the usual case. Many small ones that last would
/// leave the heap full of holes.
#[derive(Default, PartialEq, Eq)]
pub(crate) struct Installed {
    pub local: Option<Label>,
    remote: Remote,
}

pub(crate) type Remote = SmallVec<[(Gateway, Label); 1]>;

#[derive(Default)]
pub(crate) struct Fec {
    pub route: Option<Route>,
    /// What we advertise, and with it.
    pub offer: Option<Label>,
    pub attributes: Option<Box<Attributes>>,
    /// What fibd has.
    pub installed: Installed,
    label: Option<Label>,
    /// Set while it has a label that it does not need.
    rests_until: Option<Instant>,
}

impl Fec {
    fn is_transit(&self) -> bool {
        self.route.as_ref().is_some_and(|route| !route.is_connected)
    }

    fn label_switchers(&self, config: &Config) -> impl Iterator<Item = (IpAddr, IfName)> {
        self.route.iter().flat_map(|route| route.label_switchers(config))
    }

    /// Every link neighbour's label, so that fibd has it when the IGP picks that neighbour.
    fn remote_labels(&self, prefix: IpNet, world: &World<'_>) -> Remote {
        // The source of a hello counts before an address that a peer only lists.
        let mut labels = Remote::new();
        for Peer { profile, downstream, .. } in world.peers() {
            let Some(&label) = downstream.received.get(&prefix) else { continue };
            for (address, link) in self.label_switchers(world.config) {
                if !profile.sources.contains(&(address, link))
                    && profile.is_gateway((address, link))
                {
                    labels.push((Gateway::new(address, link), label));
                }
            }
            let sources =
                profile.sources.iter().filter(|it| it.0.is_ipv4() == prefix.addr().is_ipv4());
            sources.for_each(|(address, link)| {
                labels.insert(0, (Gateway::new(*address, *link), label))
            });
        }
        labels.sort_by_key(|(gateway, _)| *gateway);
        labels.dedup_by_key(|(gateway, _)| *gateway);
        labels
    }

    /// RFC 5036 §2.6.1. Where a route leaves LDP's interfaces we are its egress too, but with a
    /// label of our own: a null label would have us take a label beneath it for one of ours.
    fn choose_offer(&self, prefix: IpNet, config: &Config) -> Option<Label> {
        let policy =
            config.label_policy(Afi::of(prefix.addr())).filter(|it| it.allocates(prefix))?;
        if self.route.as_ref()?.is_connected {
            return Some(policy.null(prefix));
        }
        let is_egress = self.label_switchers(config).next().is_none();
        let is_mapped = |(address, link)| {
            self.installed.remote.iter().any(|(own, _)| *own == Gateway::new(address, link))
        };
        let may_offer =
            !config.mode.is_ordered || is_egress || self.label_switchers(config).any(is_mapped);
        self.label.filter(|_| may_offer)
    }

    /// §2.8.2 and A.2.8. Of several next hops, the longest path is told.
    fn choose_attributes(&self, prefix: IpNet, world: &World<'_>) -> Attributes {
        let detects_loops = world.config.mode.loop_limit.is_some();
        if !detects_loops && world.peers().all(|peer| peer.downstream.attributes.is_empty()) {
            return Attributes::default();
        }
        if self.label_switchers(world.config).next().is_none() {
            return Attributes { hops: detects_loops.then_some(1), ..Attributes::default() };
        }
        let heard = world.peers().filter_map(|peer| {
            let attributes = peer.downstream.attributes.get(&prefix)?;
            peer.profile.is_next_hop(self.route.as_ref(), world.config).then_some(attributes)
        });
        let longest = heard.max_by_key(|it| (it.path.len(), it.hops));
        let mut attributes = longest.cloned().unwrap_or_default();
        // A count that is unknown stays so.
        attributes.hops = match attributes.hops {
            Some(hops @ 1..) => Some(hops.saturating_add(1)),
            unknown => unknown.or(detects_loops.then_some(0)),
        };
        match detects_loops {
            true => attributes.path.insert(0, world.id),
            false => attributes.path.clear(),
        }
        attributes
    }
}

/// What a FEC's labels depend on, beside its route.
pub(crate) struct World<'a> {
    pub id: LsrId,
    pub config: &'a Config,
    pub neighbors: &'a mut Neighbors,
    pub restart: &'a mut Restart,
}

impl World<'_> {
    fn peers(&self) -> impl Iterator<Item = &Peer> {
        let absent = self.restart.absent.values().map(|own| &own.peer);
        self.neighbors.values().filter_map(|neighbor| neighbor.peer.as_ref()).chain(absent)
    }
}

#[derive(Default)]
pub(crate) struct Bindings {
    pub fecs: BTreeMap<IpNet, Fec>,
    /// fibd has had the time to give us labels, and has not.
    pub is_exhausted: bool,
    /// To be worked out again, each with whether requests for it have become hopeless.
    touched: Vec<(IpNet, bool)>,
    is_all_touched: bool,
    /// Those among them that may have come to need a label, or ceased to.
    rerouted: Vec<IpNet>,
    /// Routes come in runs with the same next hops, and share them.
    last_route: Option<Route>,
    unlabelled: BTreeSet<IpNet>,
    /// Set while there are no labels to be had.
    retry_at: Option<Instant>,
    resting: BTreeSet<(Instant, IpNet)>,
}

impl Bindings {
    pub(crate) fn route(&self, prefix: IpNet) -> Option<&Route> {
        self.fecs.get(&prefix)?.route.as_ref()
    }

    pub(crate) fn offered(&self) -> impl Iterator<Item = IpNet> {
        self.fecs.iter().filter(|(_, fec)| fec.offer.is_some()).map(|(prefix, _)| *prefix)
    }

    /// As in FRR, the default route is no FEC.
    pub(crate) fn set_route(&mut self, prefix: IpNet, route: Option<Route>) {
        if is_unicast(prefix.addr()) && self.route(prefix) != route.as_ref() {
            self.touched.push((prefix, route.is_none()));
            self.rerouted.push(prefix);
            if route.is_some() && route != self.last_route {
                self.last_route.clone_from(&route);
            }
            self.fecs.entry(prefix).or_default().route = route.and(self.last_route.clone());
        }
    }

    /// The label rests until its route is heard of.
    pub(crate) fn inherit(&mut self, prefix: IpNet, label: Label, until: Instant) {
        let fec = Fec { label: Some(label), rests_until: Some(until), ..Fec::default() };
        self.fecs.insert(prefix, fec);
        self.resting.insert((until, prefix));
    }

    pub(crate) fn touch(&mut self, prefix: IpNet) {
        self.touched.push((prefix, false));
    }

    pub(crate) fn touch_all(&mut self) {
        self.is_all_touched = true;
    }

    pub(crate) fn have_labels(&self) -> bool {
        self.unlabelled.is_empty()
    }

    pub(crate) fn labels_are_available(&mut self) {
        self.retry_at = None;
    }

    /// Tells a new fibd everything.
    pub(crate) fn replay(&mut self) {
        self.fecs.values_mut().for_each(|fec| fec.installed = Installed::default());
        self.touch_all();
    }

    /// Gives everything back. No peer may be left.
    pub(crate) fn clear(&mut self, out: &mut Vec<Output>) {
        for (prefix, fec) in std::mem::take(self).fecs {
            out.push(Output::Binding(prefix, None));
            out.extend(fec.label.map(Output::FreeLabel));
        }
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.resting.first().map(|(time, _)| *time).into_iter().chain(self.retry_at).min()
    }

    /// Works out all that was touched.
    pub(crate) fn settle(
        &mut self,
        now: Instant,
        mut world: World<'_>,
        supply: &mut impl Supply,
        out: &mut Vec<Output>,
    ) {
        if std::mem::take(&mut self.is_all_touched) {
            self.rerouted = self.fecs.keys().copied().collect();
            self.touched.extend(self.rerouted.iter().map(|prefix| (*prefix, false)));
        }
        self.reckon_needs(world.restart.end_of_rest(now), world.config);
        self.free_rested_labels(now, &world, out);
        self.give_labels(now, supply);
        let mut touched = std::mem::take(&mut self.touched);
        touched.sort_by_key(|(prefix, is_hopeless)| (*prefix, !is_hopeless));
        touched.dedup_by_key(|(prefix, _)| *prefix);
        for (prefix, is_hopeless) in touched {
            self.work_out(prefix, is_hopeless, &mut world, out);
        }
    }

    fn reckon_needs(&mut self, end_of_rest: Instant, config: &Config) {
        for prefix in std::mem::take(&mut self.rerouted) {
            let Some(fec) = self.fecs.get_mut(&prefix) else { continue };
            let policy = config.label_policy(Afi::of(prefix.addr()));
            let is_needed = fec.is_transit() && policy.is_some_and(|it| it.allocates(prefix));
            match (is_needed, fec.label, fec.rests_until) {
                (true, None, _) => _ = self.unlabelled.insert(prefix),
                (false, None, _) => _ = self.unlabelled.remove(&prefix),
                (true, Some(_), Some(time)) => {
                    fec.rests_until = None;
                    self.resting.remove(&(time, prefix));
                }
                (false, Some(_), None) => {
                    self.resting.insert((*fec.rests_until.insert(end_of_rest), prefix));
                }
                _ => {}
            }
        }
    }

    fn give_labels(&mut self, now: Instant, supply: &mut impl Supply) {
        let has_waited = self.retry_at.take_if(|time| *time <= now).is_some();
        while let Some(&prefix) = self.unlabelled.first().filter(|_| self.retry_at.is_none()) {
            match supply.label() {
                Some(label) => {
                    self.unlabelled.remove(&prefix);
                    self.fecs.entry(prefix).or_default().label = Some(label);
                    self.touch(prefix);
                }
                None => self.retry_at = Some(now + LABEL_RETRY),
            }
        }
        if self.unlabelled.is_empty() {
            self.is_exhausted = false;
        } else if has_waited && !std::mem::replace(&mut self.is_exhausted, true) {
            self.touched.extend(self.unlabelled.iter().map(|prefix| (*prefix, true)));
        }
    }

    fn free_rested_labels(&mut self, now: Instant, world: &World<'_>, out: &mut Vec<Output>) {
        while let Some(&(time, prefix)) = self.resting.first().filter(|(time, _)| *time <= now) {
            self.resting.remove(&(time, prefix));
            let fec = self.fecs.entry(prefix).or_default();
            match fec
                .label
                .take_if(|label| !world.peers().any(|it| it.upstream.holds(prefix, *label)))
            {
                Some(label) => {
                    fec.rests_until = None;
                    out.push(Output::FreeLabel(label));
                    self.touch(prefix);
                }
                None => _ = self.resting.insert((*fec.rests_until.insert(now + REST), prefix)),
            }
        }
    }

    fn work_out(
        &mut self,
        prefix: IpNet,
        is_hopeless: bool,
        world: &mut World<'_>,
        out: &mut Vec<Output>,
    ) {
        let fec = self.fecs.get_mut(&prefix);
        for (peer, session) in world.neighbors.values_mut().filter_map(Neighbor::exchange) {
            let route = fec.as_ref().and_then(|fec| fec.route.as_ref());
            peer.follow_route(prefix, route, session, world.config);
        }
        let Some(fec) = fec else { return };
        let is_switched = fec.is_transit() || fec.label.is_some();
        let mut remote = Remote::new();
        if is_switched {
            remote = fec.remote_labels(prefix, world);
            world.restart.complete(prefix, &mut remote);
        }
        let wanted = Installed { local: fec.label, remote };
        if wanted != fec.installed {
            let binding = Binding { local: wanted.local, remote: wanted.remote.to_vec() };
            fec.installed = wanted;
            out.push(Output::Binding(prefix, (binding != Binding::default()).then_some(binding)));
        }

        let offer = fec.choose_offer(prefix, world.config);
        let attributes = offer.map(|_| fec.choose_attributes(prefix, world));
        let attributes = attributes.filter(|it| !it.is_empty()).map(Box::new);
        let (is_new, is_altered) = (fec.offer != offer, fec.attributes != attributes);
        (fec.offer, fec.attributes) = (offer, attributes);
        for peer in world.neighbors.values_mut().filter_map(|neighbor| neighbor.peer.as_mut()) {
            if is_altered {
                peer.upstream.alter(prefix);
            }
            if is_new || is_hopeless {
                peer.upstream.review(prefix, offer);
            }
        }
        if fec.route.is_none() && fec.label.is_none() {
            self.fecs.remove(&prefix);
        }
    }
}
