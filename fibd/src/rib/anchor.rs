//! Next-hop tracking: how the gateway of a recursive next hop is reached.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use ipnet::IpNet;
use weft_types::{Afi, NextHop, Protocol, Reach, Resolution, Target, VrfName};

use super::group::{Dependency, GroupId};
use super::table::Candidate;
use super::{News, Rib};

const MAX_DEPTH: usize = 8;

type Key = (VrfName, IpAddr);

#[derive(Debug, Default, PartialEq)]
pub(super) struct Anchor {
    /// Groups' next hops, and daemons' subscriptions.
    holders: u32,
    reach: Reach,
    /// The group of the route that covers it.
    pub(super) via: Option<GroupId>,
    pub(super) paths: Vec<NextHop>,
    /// Those of them that are label-switched all the way.
    pub(super) label_paths: Vec<NextHop>,
}

pub(super) fn all_of(vrf: VrfName) -> RangeInclusive<Key> {
    (vrf, Ipv4Addr::UNSPECIFIED.into())..=(vrf, Ipv6Addr::from_bits(u128::MAX).into())
}

impl Rib {
    /// Takes or drops a hold on an address's anchor.
    pub(crate) fn track(&mut self, vrf: VrfName, address: IpAddr, wanted: bool) {
        let key = (vrf, address);
        match self.anchors.get_mut(&key) {
            Some(anchor) if wanted => anchor.holders += 1,
            Some(Anchor { holders: holders @ 2.., .. }) => *holders -= 1,
            Some(_) => _ = self.anchors.remove(&key),
            None if wanted => {
                _ = self.anchors.insert(key, Anchor { holders: 1, ..self.locate(key) })
            }
            None => {}
        }
    }

    /// In these families a default route leads to an address too.
    pub(crate) fn resolve_by_default(&mut self, vrf: VrfName, families: &[Afi]) {
        self.resolving_by_default.retain(|(own, _)| *own != vrf);
        self.resolving_by_default.extend(families.iter().map(|afi| (vrf, *afi)));
        self.dirty.anchors.extend(self.anchors.range(all_of(vrf)).map(|(key, _)| *key));
    }

    pub(crate) fn reach(&self, vrf: VrfName, address: IpAddr) -> Option<&Resolution> {
        self.anchors.get(&(vrf, address))?.reach.as_ref()
    }

    pub(super) fn touch_anchors(&mut self, vrf: VrfName, prefix: IpNet) {
        let within = self.anchors.range((vrf, prefix.network())..=(vrf, prefix.broadcast()));
        self.dirty.anchors.extend(within.map(|(key, _)| *key));
    }

    pub(super) fn refresh_anchor(&mut self, key: Key) {
        let located = self.locate(key);
        let Some(anchor) = self.anchors.get_mut(&key) else { return };
        let old = std::mem::replace(anchor, Anchor { holders: anchor.holders, ..located });
        if old.reach != anchor.reach {
            self.news.push(News::Reach(key.0, key.1));
        }
        if old != *anchor {
            self.touch(Dependency::Anchor(key.0, key.1));
        }
    }

    /// Through the longest prefix with a route that does not itself rest on this address. As in
    /// FRR, the default route counts only if config says so.
    fn locate(&self, key @ (vrf, address): Key) -> Anchor {
        let Some(table) = self.vrfs.get(vrf) else { return Anchor::default() };
        let covering: Vec<_> = table.routes.cover(&address.into()).collect();
        let takes_default = self.resolving_by_default.contains(&(vrf, Afi::of(address)));
        let mut routes = (covering.into_iter().rev())
            .filter(|(prefix, _)| prefix.prefix_len() > 0 || takes_default)
            .flat_map(|(prefix, destination)| {
                destination.candidates.iter().map(move |route| (prefix, route))
            });
        let found = routes.find(|(_, route)| {
            self.is_eligible(route) && !self.rests_on(route.forwarding.group, key, MAX_DEPTH)
        });
        let anchor =
            found.map(|(prefix, route)| self.through(key, prefix, route)).unwrap_or_default();
        if vrf.is_default() && anchor.label_paths.is_empty() {
            self.with_tunnels(address, anchor)
        } else {
            anchor
        }
    }

    /// A tunnel that ends at a PE takes the place of a label-switched path (RFC 4023 §1).
    fn with_tunnels(&self, address: IpAddr, mut anchor: Anchor) -> Anchor {
        let tunnels = self.transports.range((address, None)..);
        let tunnels = tunnels.map_while(|(far, name)| name.filter(|_| *far == address));
        let hop = |name| NextHop {
            vrf: Some(VrfName::DEFAULT),
            ..Target::Neighbor(address, name).into()
        };
        anchor.label_paths = tunnels.map(hop).collect();
        if anchor.label_paths.is_empty() {
            return anchor;
        }
        let direct = Resolution {
            prefix: address.into(),
            protocol: Protocol::Connected,
            metric: 0,
            labelled: true,
        };
        anchor.reach.get_or_insert(direct).labelled = true;
        anchor
    }

    /// A chain that is too long to follow is taken for a loop.
    fn rests_on(&self, group: GroupId, key: Key, depth: usize) -> bool {
        self.hops_of(group).iter().any(|hop| match Dependency::of(hop) {
            Some(Dependency::Anchor(vrf, address)) => {
                let via = self.anchors.get(&(vrf, address)).and_then(|anchor| anchor.via);
                (vrf, address) == key
                    || depth == 0
                    || via.is_some_and(|via| self.rests_on(via, key, depth - 1))
            }
            _ => false,
        })
    }

    fn through(&self, (vrf, address): Key, prefix: IpNet, route: &Candidate) -> Anchor {
        let protocol = route.traits.protocol;
        let mut anchor = Anchor { via: Some(route.forwarding.group), ..Anchor::default() };
        for own in self.paths(route.forwarding) {
            let mut path = self.with_ldp_label(vrf, prefix, own);
            // LDP's path for a shorter prefix may end before the gateway, at a router that would
            // take the VPN's label for one of its own (RFC 4364 §5).
            let is_host = prefix.prefix_len() == prefix.max_prefix_len();
            let mut is_labelled = !own.labels.is_empty() || is_host && !path.labels.is_empty();
            let exit = path.target.interface().and_then(|name| self.links.get(&name));
            // Only the operator knows that the tunnel ends there: a protocol's route may go on.
            is_labelled |= is_host
                && protocol == Protocol::Static
                && exit.is_some_and(|link| link.transport.is_some());
            match path.target {
                Target::Interface(name) => {
                    let Some(link) = self.links.get(&name) else { continue };
                    if link.loopback || link.addresses.iter().any(|own| own.addr() == address) {
                        continue;
                    }
                    path.target = Target::Neighbor(address, name);
                    is_labelled |= link.mpls && protocol == Protocol::Connected;
                }
                // A lookup there would be of the packet's destination, not of this address.
                Target::Lookup => continue,
                _ => {}
            }
            anchor.paths.push(path);
            anchor.label_paths.extend(is_labelled.then_some(path));
        }
        anchor.paths.shrink_to_fit();
        let labelled = !anchor.label_paths.is_empty();
        let resolution = Resolution { prefix, protocol, metric: route.traits.metric, labelled };
        anchor.reach = (!anchor.paths.is_empty()).then_some(resolution);
        anchor
    }
}
