//! A program's view of its table, and the routes that it sets there.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use tonic::Status;
use weft_proto::v1::{self, vpn_route, vpn_routes};
use weft_proto::{checked, optional_text};
use weft_types::{Afi, Detail, Discard, NextHop, Protocol, Route, Target, VrfName};

use super::{expiry, invalid};
use crate::daemon::Fibd;
use crate::rib::RouteView;

const MOST_ROUTES: usize = 10_000;
const MOST_NEXT_HOPS: usize = 16;
const USUAL_DISTANCE: u32 = 10;
const PAGE: usize = 512;

impl Fibd {
    pub(super) fn list_program_routes(
        &self,
        filter: &v1::VpnRouteFilter,
    ) -> Result<v1::VpnRoutes, Status> {
        let (vrf, afi) = (self.router(&filter.router)?, filter.afi().try_into());
        let after: Option<IpNet> =
            filter.after.as_deref().map(|it| checked("after", it)).transpose()?;
        let afi = after.map_or(afi.unwrap_or(Afi::Ipv4), |it| Afi::of(it.addr()));
        let prefixes = Vec::from_iter(self.rib.prefixes(vrf, afi, after).take(PAGE));
        let routes = prefixes.iter().flat_map(|prefix| {
            self.rib.view_routes(vrf, *prefix).into_iter().map(|it| describe(vrf, *prefix, it))
        });
        Ok(v1::VpnRoutes { routes: routes.collect(), next: optional_text(prefixes.get(PAGE - 1)) })
    }

    pub(super) fn set_program_routes(&mut self, set: v1::VpnRouteSet) -> Result<(), Status> {
        let (vrf, until) = (self.router(&set.router)?, expiry(set.seconds)?);
        if set.routes.len() > MOST_ROUTES {
            return Err(Status::resource_exhausted(format!("routes: the most is {MOST_ROUTES}")));
        }
        let mut routes = BTreeMap::new();
        for route in &set.routes {
            let prefix = checked::<IpNet>("prefix", &route.prefix)?.trunc();
            if routes.insert(prefix, self.read_route(vrf, prefix, route)?).is_some() {
                return Err(invalid(format!("{prefix} is given twice")));
            }
        }
        let old = self.programs.of(vrf).routes.replace((routes.keys().copied().collect(), until));
        let old = old.into_iter().flat_map(|(prefixes, _)| prefixes);
        self.withdraw_program_routes(vrf, old.filter(|prefix| !routes.contains_key(prefix)));
        for (prefix, route) in routes {
            self.rib.set_routes(vrf, prefix, Protocol::Program, &[route]);
        }
        Ok(())
    }

    pub(super) fn withdraw_program_routes(
        &mut self,
        vrf: VrfName,
        prefixes: impl Iterator<Item = IpNet>,
    ) {
        prefixes.for_each(|prefix| self.rib.set_routes(vrf, prefix, Protocol::Program, &[]));
    }

    fn read_route(
        &self,
        vrf: VrfName,
        prefix: IpNet,
        route: &v1::VpnRoute,
    ) -> Result<Route, Status> {
        let next_hops = match &route.next_hops[..] {
            [] => vec![Target::Discard(Discard::Silent).into()],
            hops if hops.len() > MOST_NEXT_HOPS => {
                return Err(invalid(format!("{prefix} has over {MOST_NEXT_HOPS} next hops")));
            }
            hops => (hops.iter().map(|hop| self.read_next_hop(vrf, prefix, hop)))
                .collect::<Result<_, _>>()?,
        };
        let distance = route.distance.unwrap_or(USUAL_DISTANCE).try_into();
        Ok(Route {
            protocol: Protocol::Program,
            distance: distance.map_err(|_| invalid("distance: use 0 to 255"))?,
            metric: route.metric,
            tag: 0,
            next_hops,
            detail: Detail::default(),
        })
    }

    /// Only a neighbour: anything that is resolved further could bring labels, or another VRF.
    fn read_next_hop(
        &self,
        vrf: VrfName,
        prefix: IpNet,
        hop: &vpn_route::NextHop,
    ) -> Result<NextHop, Status> {
        let gateway: IpAddr = checked("gateway", &hop.gateway)?;
        if Afi::of(gateway) != Afi::of(prefix.addr()) {
            return Err(invalid(format!("{gateway} is not of the family of {prefix}")));
        } else if gateway.is_unspecified() || gateway.is_multicast() || self.rib.owns(vrf, gateway)
        {
            return Err(invalid(format!("{gateway} cannot be a neighbour")));
        }
        let interface = match hop.interface.as_str() {
            "" => (self.interfaces.of_vrf(vrf))
                .find(|(_, own)| own.state.addresses.iter().any(|it| it.contains(&gateway)))
                .map(|(name, _)| name)
                .ok_or_else(|| invalid(format!("{gateway} is on none of the subnets of {vrf}")))?,
            name => self.own_interface(vrf, name)?,
        };
        Ok(Target::Neighbor(gateway, interface).into())
    }
}

fn describe(vrf: VrfName, prefix: IpNet, view: RouteView) -> vpn_routes::Entry {
    let is_own = |hop: &NextHop| {
        hop.vrf.is_none_or(|own| own == vrf) && !matches!(hop.target, Target::LabelPath(_))
    };
    let hops = || view.hops.iter().map(|it| it.hop);
    let next_hops = hops().filter(is_own).map(|hop| vpn_route::NextHop {
        gateway: optional_text(hop.target.gateway()).unwrap_or_default(),
        interface: optional_text(hop.target.interface()).unwrap_or_default(),
    });
    vpn_routes::Entry {
        route: Some(v1::VpnRoute {
            prefix: prefix.to_string(),
            next_hops: next_hops.filter(|hop| *hop != Default::default()).collect(),
            distance: Some(view.route.distance.into()),
            metric: view.route.metric,
        }),
        protocol: v1::Protocol::from(view.route.protocol).into(),
        selected: view.objection.is_none(),
        backbone: !hops().all(|hop| is_own(&hop)),
    }
}
