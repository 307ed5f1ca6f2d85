//! The routes that this router originates: `network` and `redistribute`.

use std::collections::BTreeSet;

use ipnet::IpNet;
use weft_policy::{Candidate, Origin, RouteMap};
use weft_types::{Afi, NextHop, OspfPath, Protocol, Route, Subscription, Target, VrfName};

use super::path::{Owner, Path, Shared, Source};
use super::policy::Draft;
use super::{Rib, TableId};
use crate::config::Unicast;
use crate::event::Action;
use crate::packet::{Attributes, Key, OspfCommunity};

/// What fibd has selected from another protocol.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Foreign {
    pub(crate) route: Candidate,
    ospf: Option<OspfPath>,
    /// The one router that it leads to.
    pub(super) gateway: Option<NextHop>,
}

impl Foreign {
    pub(crate) fn of(prefix: IpNet, route: &Route) -> Self {
        let gateway = match route.next_hops[..] {
            [hop @ NextHop { target: Target::Neighbor(..), .. }] if hop.labels.is_empty() => {
                Some(hop)
            }
            _ => None,
        };
        Self { route: Candidate::of(prefix, route), ospf: route.detail.ospf, gateway }
    }

    /// A connected network on which OSPF runs is OSPF's route if the VPN takes those.
    fn seen_by(self, config: &Unicast) -> Self {
        let is_wanted = config.vpn.export && config.redistribute.contains_key(&Protocol::Ospf);
        match (self.route.protocol, self.ospf) {
            (Protocol::Connected, Some(_)) if is_wanted => {
                Self { route: Candidate { protocol: Protocol::Ospf, ..self.route }, ..self }
            }
            (Protocol::Connected, _) => self.as_connected(),
            _ => self,
        }
    }

    fn as_connected(self) -> Self {
        Self { route: Candidate { metric: 0, ..self.route }, ospf: None, ..self }
    }
}

impl Rib {
    pub(crate) fn set_foreign(&mut self, name: VrfName, prefix: IpNet, route: Option<Foreign>) {
        let Some(vrf) = self.vrfs.get_mut(&(name, Afi::of(prefix.addr()))) else { return };
        match route {
            Some(route) => vrf.foreign.insert(prefix, route),
            None => vrf.foreign.remove(&prefix),
        };
        self.originate(name, prefix);
    }

    pub(super) fn reconcile_local(&mut self, name: VrfName, afi: Afi, old: &Unicast) {
        let Some(vrf) = self.vrfs.get_mut(&(name, afi)) else { return };
        let new = &vrf.config;
        let (before, watched) = (old.watched(), new.watched());
        let is_changed = |prefix: &&IpNet| {
            (old.import_check, old.vpn.export) != (new.import_check, new.vpn.export)
                || old.networks.get(prefix) != new.networks.get(prefix)
        };
        let networks = old.networks.keys().chain(new.networks.keys()).filter(is_changed);
        let mut prefixes: BTreeSet<_> = networks.copied().collect();
        if (&old.redistribute, old.vpn.export) != (&new.redistribute, new.vpn.export) {
            prefixes.extend(vrf.foreign.keys());
        }
        for protocol in before.symmetric_difference(&watched) {
            let routes = Subscription::Routes(name, afi, *protocol);
            self.actions.push(Action::Subscribe(routes, watched.contains(protocol)));
        }
        vrf.foreign.retain(|_, foreign| watched.contains(&foreign.route.protocol));
        prefixes.into_iter().for_each(|prefix| self.originate(name, prefix));
    }

    fn originate(&mut self, name: VrfName, prefix: IpNet) {
        let (afi, key) = (Afi::of(prefix.addr()), Key::plain(prefix));
        let Some(vrf) = self.vrfs.get(&(name, afi)) else { return };
        let (config, foreign) = (&vrf.config, vrf.foreign.get(&prefix));
        let seen = foreign.map(|foreign| foreign.seen_by(config));
        let connected = foreign.filter(|it| it.route.protocol == Protocol::Connected);
        let wanted = network(config, prefix, seen.as_ref())
            .or_else(|| redistributed(config, &seen?))
            .or_else(|| redistributed(config, &connected?.as_connected()));
        let path = wanted.map(|shared| Path::plain(self.pool.intern(shared)));
        self.with_table(TableId::Unicast(name, afi), |_, table| {
            table.set(key, (Owner::Local, 0, None), path);
            // Its gateway may have changed, which is no part of the path.
            table.find(key).into_iter().for_each(|slot| table.touch(slot));
        });
    }
}

fn network(config: &Unicast, prefix: IpNet, foreign: Option<&Foreign>) -> Option<Shared> {
    let map = config.networks.get(&prefix)?;
    let (protocol, next_hop, interface) = (Protocol::Bgp, None, None);
    let bare = Candidate { prefix, protocol, metric: 0, tag: 0, next_hop, interface };
    let bare = Foreign { route: bare, ospf: None, gateway: None };
    let route = foreign.filter(|_| config.import_check).unwrap_or(&bare);
    let source = Source::Network { confirmed: foreign.is_some() || !config.import_check };
    through(map.as_ref(), route, Shared::new(source, attributes(config, route, None)))
}

fn redistributed(config: &Unicast, foreign: &Foreign) -> Option<Shared> {
    let (route, how) = (&foreign.route, config.redistribute.get(&foreign.route.protocol)?);
    let attributes =
        Attributes { origin: Origin::Incomplete, ..attributes(config, foreign, how.metric) };
    let source = Source::Redistributed(route.protocol);
    through(how.route_map.as_ref(), foreign, Shared::new(source, attributes))
}

/// The map matches the route as its own protocol has it.
fn through(map: Option<&RouteMap>, foreign: &Foreign, shared: Shared) -> Option<Shared> {
    let draft = Draft { facts: foreign.route, ..Draft::of(&shared, foreign.route.prefix) };
    Some(draft.through(map)?.replacing(&shared))
}

/// `metric` replaces the route's own.
fn attributes(config: &Unicast, of: &Foreign, metric: Option<u32>) -> Attributes {
    // RFC 4577 §4.2.6
    let ospf = of.ospf.filter(|_| config.vpn.export);
    Attributes {
        med: Some(metric.unwrap_or(of.route.metric.saturating_add(ospf.is_some().into()))),
        extended_communities: ospf.into_iter().flat_map(OspfCommunity::all_of).collect(),
        ..Attributes::default()
    }
}
