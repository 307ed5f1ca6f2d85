//! What the RIB tells daemons and operators.

use std::net::IpAddr;

use ipnet::IpNet;
use weft_types::{Afi, Binding, Label, NextHop, Protocol, Route, RouteTarget, TargetUse, VrfName};

use super::Rib;
use super::group::Forwarding;
use super::table::{Candidate, UNUSABLE_DISTANCE};

pub(crate) struct RouteView {
    pub(crate) route: Route,
    pub(crate) hops: Vec<HopView>,
    /// Why it is not selected.
    pub(crate) objection: Option<String>,
    pub(crate) age: u32,
    pub(crate) is_stale: bool,
    pub(crate) counted_targets: Vec<RouteTarget>,
}

pub(crate) struct HopView {
    pub(crate) hop: NextHop,
    pub(crate) paths: Result<Vec<NextHop>, String>,
}

pub(crate) struct LspView {
    pub(crate) label: Label,
    pub(crate) protocol: Protocol,
    pub(crate) prefix: Option<IpNet>,
    pub(crate) hops: Vec<HopView>,
    pub(crate) is_installed: bool,
}

/// A next hop names its VRF only if that is another.
fn seen_from(vrf: VrfName, hop: NextHop) -> NextHop {
    NextHop { vrf: hop.vrf.filter(|own| *own != vrf), ..hop }
}

impl Rib {
    /// The selected route, with its next hops resolved. A VRF's connected network on which OSPF
    /// runs has OSPF's cost and detail, which BGP needs to carry it to other sites.
    pub(crate) fn route(&self, vrf: VrfName, prefix: IpNet) -> Option<Route> {
        let route = self.selected(vrf, prefix)?;
        let paths: Vec<_> = self.paths(route.forwarding).map(|path| seen_from(vrf, path)).collect();
        let mut route = (!paths.is_empty()).then(|| route.route(paths))?;
        let mut others = self.vrfs.get(vrf)?.routes.get(&prefix)?.candidates.iter();
        if route.protocol == Protocol::Connected
            && !vrf.is_default()
            && let Some(ospf) = others.find(|other| other.traits.protocol == Protocol::Ospf)
        {
            Route { metric: route.metric, detail: route.detail, .. } = ospf.route(Vec::new());
        }
        Some(route)
    }

    /// The prefixes whose selected route is of this protocol.
    pub(crate) fn selected_of(
        &self,
        vrf: VrfName,
        afi: Afi,
        protocol: Protocol,
    ) -> impl Iterator<Item = IpNet> {
        let routes = self.vrfs.get(vrf).into_iter().flat_map(|table| table.routes.iter());
        routes.filter_map(move |(prefix, destination)| {
            let is_wanted = Afi::of(prefix.addr()) == afi
                && self.best(destination)?.traits.protocol == protocol;
            is_wanted.then_some(prefix)
        })
    }

    pub(crate) fn prefix_count(&self, vrf: VrfName, afi: Afi) -> usize {
        self.vrfs.get(vrf).map_or(0, |table| match afi {
            Afi::Ipv4 => table.routes.t1.len(),
            Afi::Ipv6 => table.routes.t2.len(),
        })
    }

    /// A family's prefixes in order, from the first or from the one after `after`.
    pub(crate) fn prefixes(
        &self,
        vrf: VrfName,
        afi: Afi,
        after: Option<IpNet>,
    ) -> impl Iterator<Item = IpNet> {
        let everything = match afi {
            Afi::Ipv4 => IpNet::V4(Default::default()),
            Afi::Ipv6 => IpNet::V6(Default::default()),
        };
        let start = after.unwrap_or(everything);
        let routes =
            self.vrfs.get(vrf).map(|table| table.routes.iter_from(&start, after.is_none()));
        let prefixes = routes.into_iter().flatten().map(|(prefix, _)| prefix);
        prefixes.take_while(move |prefix| Afi::of(prefix.addr()) == afi)
    }

    /// The prefix by which packets to this address are forwarded.
    pub(crate) fn longest_match(&self, vrf: VrfName, address: IpAddr) -> Option<IpNet> {
        let covering = self.vrfs.get(vrf)?.routes.cover(&address.into());
        covering.filter(|(_, found)| self.best(found).is_some()).last().map(|(prefix, _)| prefix)
    }

    /// Whether an interface that is up has this address.
    pub(crate) fn owns(&self, vrf: VrfName, address: IpAddr) -> bool {
        let covering = self
            .vrfs
            .get(vrf)
            .into_iter()
            .flat_map(|table| table.routes.cover(&address.into()).collect::<Vec<_>>());
        let names = covering.filter_map(|(prefix, _)| self.connected.get(&(vrf, prefix))).flatten();
        let mut addresses =
            names.filter_map(|name| self.links.get(name)).flat_map(|link| &link.addresses);
        addresses.any(|own| own.addr() == address)
    }

    /// How many labels a packet gets on one of the paths that `route` gives for a prefix.
    pub(crate) fn labels_on(&self, vrf: VrfName, prefix: IpNet, path: NextHop) -> usize {
        let path =
            self.with_ldp_label(vrf, prefix, NextHop { vrf: path.vrf.or(Some(vrf)), ..path });
        path.labels.iter().filter(|label| **label != Label::IMPLICIT_NULL).count()
    }

    pub(crate) fn ldp_binding(&self, prefix: IpNet) -> Option<&Binding> {
        self.binding(VrfName::DEFAULT, prefix)
    }

    /// The prefix for which LDP has given out a label.
    pub(crate) fn ldp_prefix(&self, label: Label) -> Option<IpNet> {
        self.bound_labels.get(&label).copied()
    }

    /// A VRF's tracked addresses, with their paths.
    pub(crate) fn tracked(&self, vrf: VrfName) -> impl Iterator<Item = (IpAddr, Vec<NextHop>)> {
        self.anchors.range(super::anchor::all_of(vrf)).map(move |((_, address), anchor)| {
            (*address, anchor.paths.iter().map(|path| seen_from(vrf, *path)).collect())
        })
    }

    /// Every route to a prefix, best first.
    pub(crate) fn view_routes(&self, vrf: VrfName, prefix: IpNet) -> Vec<RouteView> {
        let Some(destination) = self.vrfs.get(vrf).and_then(|table| table.routes.get(&prefix))
        else {
            return Vec::new();
        };
        let best = self.best(destination);
        let view = |route: &Candidate| {
            let hops = self.view_hops(vrf, Some(prefix), route.forwarding);
            let objection = match best {
                Some(best) if std::ptr::eq(best, route) => None,
                _ if route.traits.distance == UNUSABLE_DISTANCE => Some("distance 255".into()),
                _ if route.is_barred() => Some(match route.traits.protocol {
                    Protocol::Static => "BFD is not up".into(),
                    _ => "the VRF has its maximum-routes".into(),
                }),
                Some(best) if self.is_usable(route.forwarding) => Some(format!(
                    "{} with distance {} is preferred",
                    best.traits.protocol, best.traits.distance
                )),
                _ => hops.iter().find_map(|hop| hop.paths.clone().err()),
            };
            let mut shown = route.route(hops.iter().map(|view| view.hop).collect());
            if objection.is_none() && shown.detail.site.is_none() {
                shown.detail.route_targets = self.targets(vrf, TargetUse::Export(prefix)).into();
            }
            let counted = objection.is_none().then(|| self.counted_targets(vrf, prefix));
            RouteView {
                route: shown,
                counted_targets: counted.unwrap_or_default().into(),
                hops,
                objection,
                age: self.now.saturating_sub(route.since()),
                is_stale: route.is_stale(),
            }
        };
        destination.candidates.iter().map(view).collect()
    }

    /// Up to `most` labels, in order, from `first` on.
    pub(crate) fn view_lsps(&self, first: Label, most: usize) -> Vec<LspView> {
        let view =
            |label, protocol, prefix, forwarding: Option<Forwarding>, is_chosen: bool| LspView {
                label,
                protocol,
                prefix,
                hops: forwarding
                    .map_or(Vec::new(), |way| self.view_hops(VrfName::DEFAULT, None, way)),
                is_installed: is_chosen && forwarding.is_some_and(|way| self.is_usable(way)),
            };
        let mut labels: Vec<_> =
            self.claims.range(first..).take(most).map(|(label, _)| *label).collect();
        labels.extend(self.bound_labels.range(first..).take(most).map(|(label, _)| *label));
        labels.sort();
        let mut views = Vec::new();
        for label in labels.into_iter().take(most) {
            for (rank, claim) in self.claims.get(&label).into_iter().flatten().enumerate() {
                views.push(view(label, claim.protocol, None, Some(claim.forwarding), rank == 0));
            }
            if let Some(prefix) = self.bound_labels.get(&label) {
                let installed = self.bindings.get(prefix).and_then(|fec| fec.installed);
                views.push(view(label, Protocol::Ldp, Some(*prefix), installed, true));
            }
        }
        views
    }

    fn view_hops(
        &self,
        vrf: VrfName,
        prefix: Option<IpNet>,
        forwarding: Forwarding,
    ) -> Vec<HopView> {
        let hops = self.hops_of(forwarding.group).iter().filter_map(|hop| forwarding.complete(hop));
        let shown = |path| {
            seen_from(vrf, prefix.map_or(path, |prefix| self.with_ldp_label(vrf, prefix, path)))
        };
        let view = |hop| HopView {
            paths: self.resolve(&hop).map(|paths| paths.into_iter().map(shown).collect()),
            hop: seen_from(vrf, hop),
        };
        hops.map(view).collect()
    }
}
