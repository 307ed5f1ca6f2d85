//! What one router's config says about its VPNs, as the daemons' own grammar reads it.

mod bgp;
mod foreign;
mod igp;
mod statements;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use weft_config::{Command, Configuration, Document, Line, Problems, Refused, hide_keys};
use weft_policy::{Policy, RouteMap};
use weft_types::{Afi, IfName, RouteTarget, VrfName};

use super::finding::{Finding, Kind};
use super::network::{Guard, Mode, Place, Vrf};
pub(super) use bgp::{Bgp, Family};
pub(super) use foreign::speaks_of_vpns;
use igp::Igp;

#[derive(Default)]
pub(super) struct Setup {
    pub(super) is_frr: bool,
    is_datacenter: bool,
    pub(super) unforwarded: BTreeSet<Afi>,
    pub(super) interfaces: BTreeMap<IfName, Interface>,
    pub(super) vrfs: BTreeMap<VrfName, VrfSetup>,
    /// The line of each route map that sets a target.
    set_targets: BTreeMap<String, BTreeMap<RouteTarget, Option<Place>>>,
    doubts: Vec<Doubt>,
}

#[derive(Default)]
pub(super) struct Interface {
    pub(super) vrf: VrfName,
    pub(super) is_loopback: bool,
    pub(super) is_down: bool,
    pub(super) addresses: Vec<IpNet>,
    /// The families in which a line here turns OSPF on.
    ospf: BTreeSet<Afi>,
    ospf_is_passive: BTreeMap<Afi, bool>,
}

#[derive(Default)]
pub(super) struct VrfSetup {
    pub(super) place: Option<Place>,
    guard: Guard,
    pub(super) statics: Vec<Static>,
    pub(super) bgp: Bgp,
    pub(super) igps: Vec<Igp>,
}

pub(super) struct Static {
    pub(super) prefix: IpNet,
    /// With neither of these, it discards.
    pub(super) gateway: Option<IpAddr>,
    pub(super) port: Option<IfName>,
    /// The VRF in which they lie.
    pub(super) via: VrfName,
    pub(super) distance: u8,
    pub(super) tag: u32,
    pub(super) place: Option<Place>,
}

/// A route map, and the line that applies it.
#[derive(Clone)]
pub(super) struct Applied {
    pub(super) map: RouteMap,
    pub(super) place: Option<Place>,
}

/// A line that is not modelled. Whether that matters is known once all have been read.
struct Doubt {
    scope: Scope,
    /// If not, it bears only on which routes there are, and a running router shows those.
    bears_on_packets: bool,
    message: String,
    place: Option<Place>,
}

/// What a line bears on.
enum Scope {
    Router,
    Vrf(VrfName),
    Interface(IfName),
    Map(String),
    /// A neighbour of the default VRF, which may carry VPN routes.
    Backbone,
}

#[derive(Default)]
struct Lists(Policy);

impl AsMut<Policy> for Lists {
    fn as_mut(&mut self) -> &mut Policy {
        &mut self.0
    }
}

impl Configuration for Lists {
    fn commands() -> Vec<Command<Self>> {
        weft_policy::commands()
    }
}

impl Setup {
    pub(super) fn read(document: &Document) -> Result<Self, Problems> {
        let (mut setup, Lists(mut policy)) = (Self::default(), document.build()?);
        document.visit(|line| setup.take(line, &mut policy))?;
        for (name, interface) in &mut setup.interfaces {
            let namesake = name.as_str().parse().ok().filter(|it| setup.vrfs.contains_key(it));
            let number = name.as_str().strip_prefix("lo");
            interface.is_loopback = namesake.is_some()
                || number.is_some_and(|it| it.bytes().all(|byte| byte.is_ascii_digit()));
            interface.vrf = namesake.unwrap_or(interface.vrf);
        }
        Ok(setup)
    }

    pub(super) fn add_refused(&mut self, file: &str, refused: &Refused) {
        let text = refused.problem.line().unwrap_or_default().trim();
        if let Some(scope) = foreign::scope(&refused.headers, text) {
            let reason = refused.problem.to_string();
            let reason = reason.lines().next().unwrap_or_default();
            let (message, place) =
                (format!("`{text}`: {reason}"), Place::of((file, refused.number)));
            self.doubts.push(Doubt { scope, bears_on_packets: true, message, place });
        }
    }

    fn doubt(&mut self, line: &Line<'_>, scope: Scope, bears_on_packets: bool, reason: &str) {
        let message = format!("`{}`: {reason}", hide_keys(&line.without(&[])));
        self.doubts.push(Doubt { scope, bears_on_packets, message, place: place(line) });
    }

    /// Every VRF but the default one, and that too if it exchanges routes with another.
    pub(super) fn customers(&self) -> BTreeSet<VrfName> {
        let mut names: BTreeSet<_> =
            self.vrfs.keys().copied().filter(|it| !it.is_default()).collect();
        for (name, vrf) in &self.vrfs {
            let families = vrf.bgp.families.values();
            let lenders = families.clone().flat_map(|family| &family.lenders).copied();
            let vias = vrf.statics.iter().map(|route| route.via).filter(|via| via != name);
            let others: Vec<_> = lenders.chain(vias).filter(|it| self.knows(*it)).collect();
            if !others.is_empty() || families.into_iter().any(|it| it.imports || it.exports) {
                names.extend(others.into_iter().chain([*name]));
            }
        }
        names
    }

    fn knows(&self, vrf: VrfName) -> bool {
        vrf.is_default() || self.vrfs.contains_key(&vrf)
    }

    /// The model of each of those VRFs, as yet with no routes.
    pub(super) fn outlines(&self, router: usize) -> Vec<Vrf> {
        let outline = |name| (name, self.outline(router, name));
        let mut all: BTreeMap<_, _> = self.customers().into_iter().map(outline).collect();
        for (port, interface) in self.interfaces.iter().filter(|(_, it)| !it.is_loopback) {
            all.entry(interface.vrf).and_modify(|vrf| _ = vrf.ports.insert(*port));
        }
        all.into_values().collect()
    }

    fn outline(&self, router: usize, name: VrfName) -> Vrf {
        let mut vrf = Vrf { router, name, ..Vrf::default() };
        let Some(own) = self.vrfs.get(&name) else { return vrf };
        (vrf.place, vrf.guard) = (own.place.clone(), own.guard.clone());
        for (afi, family) in &own.bgp.families {
            let mention =
                |(target, place): (&RouteTarget, &Option<Place>)| ((*afi, *target), place.clone());
            if family.imports {
                vrf.imported.extend(family.import_targets.iter().map(mention));
            }
            if family.can_export() {
                let set = family.maps_on_the_way_out().flat_map(|it| it.map.with_callees());
                let set = set.filter_map(|map| self.set_targets.get(map.name())).flatten();
                vrf.exported.extend(set.chain(&family.export_targets).map(mention));
                vrf.rds.extend(family.rd);
            }
        }
        vrf
    }

    /// The lines that could bear on who reaches whom, and are not modelled.
    pub(super) fn unmodelled(&self, router: &str, are_routes_known: bool) -> Vec<Finding> {
        let customers = self.customers();
        let mut users = BTreeMap::new();
        for (name, vrf) in self.vrfs.iter().filter(|(name, _)| customers.contains(name)) {
            let maps = vrf.bgp.maps().chain(vrf.igps.iter().flat_map(|igp| igp.maps.values()));
            users.extend(maps.flat_map(|it| it.map.with_callees()).map(|map| (map.name(), *name)));
        }
        let has_vpns = !customers.is_empty() || self.carries_vpns();
        let finding = |doubt: &Doubt| {
            let vrf = match &doubt.scope {
                Scope::Router if has_vpns || speaks_of_vpns(&doubt.message) => None,
                Scope::Backbone if has_vpns => None,
                Scope::Router | Scope::Backbone => return None,
                Scope::Vrf(name) => Some(*customers.get(name)?),
                Scope::Interface(name) => Some(*customers.get(&self.interfaces.get(name)?.vrf)?),
                Scope::Map(name) => Some(*users.get(name.as_str())?),
            };
            let finding = Finding::new(Kind::Unmodelled, doubt.message.clone());
            Some(finding.on(router, vrf).at(doubt.place.as_ref()))
        };
        let open = self.doubts.iter().filter(|it| it.bears_on_packets || !are_routes_known);
        open.filter_map(finding).collect()
    }

    pub(super) fn has_isolation(&self) -> bool {
        self.vrfs.values().any(|vrf| vrf.guard.mode != Mode::Unchecked)
    }

    /// Whether it has a session for VPN routes of this family.
    pub(super) fn carries(&self, afi: Afi) -> bool {
        self.vrfs.get(&VrfName::DEFAULT).is_some_and(|vrf| vrf.bgp.carries_vpns(afi))
    }

    fn carries_vpns(&self) -> bool {
        Afi::ALL.into_iter().any(|afi| self.carries(afi))
    }
}

fn place(line: &Line<'_>) -> Option<Place> {
    Place::of(line.place())
}
