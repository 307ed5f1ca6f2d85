//! The routers and VRFs that a design comes to, with every name and number settled.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use foldhash::HashMap;
use ipnet::IpNet;
use weft_types::{Afi, Asn, IfName, Rd, RouteTarget, VrfName};

use super::derived::{self, Target};
use super::exports;
use super::findings::Findings;
use super::links::{Link, Links, SHARED_SPACE};
use crate::design::deployment::{Port, Routing};
use crate::design::{ClassId, Design, Name};

const USUAL_AS: Asn = Asn(65000);

pub(super) struct Plan<'a> {
    pub(super) design: &'a Design,
    pub(super) target: Target,
    pub(super) asn: Asn,
    pub(super) routers: BTreeMap<Name, Router>,
}

pub(super) struct Router {
    pub(super) name: Name,
    pub(super) loopback: Ipv4Addr,
    pub(super) core: Vec<(Port, IpNet)>,
    /// In the order of their names.
    pub(super) vrfs: Vec<Vrf>,
}

/// An interface class on one router.
pub(super) struct Vrf {
    pub(super) class: ClassId,
    pub(super) name: VrfName,
    pub(super) rd: Rd,
    pub(super) links: Vec<Link>,
}

impl<'a> Plan<'a> {
    /// It is of use only if nothing is refused.
    pub(super) fn new(design: &'a Design, target: Target, findings: &mut Findings<'_>) -> Self {
        let asn = design.provider.asn.unwrap_or(USUAL_AS);
        let routers =
            design.provider.routers.keys().map(|it| (it.clone(), Router::new(design, it)));
        let mut plan = Self { design, target, asn, routers: routers.collect() };
        let mut links = Links::new(design);
        for class in design.class_ids() {
            plan.check_class(class, findings);
            plan.add(class, links.of(class, findings));
        }
        for router in plan.routers.values_mut() {
            router.vrfs.sort_by_key(|vrf| vrf.name);
            router.check(target, findings);
        }
        plan.check_numbers(findings);
        check_addresses(plan.routers.values(), findings);
        plan
    }

    fn add(&mut self, class: ClassId, links: Vec<Link>) {
        let design = self.design;
        for links in links.chunk_by(|a, b| a.port.router == b.port.router) {
            let name = &links[0].port.router;
            let router =
                self.routers.entry(name.clone()).or_insert_with(|| Router::new(design, name));
            router.vrfs.push(Vrf {
                class,
                name: derived::vrf_name(design, class, self.target),
                rd: derived::rd(design, class, name),
                links: links.to_vec(),
            });
        }
    }

    fn check_class(&self, id: ClassId, findings: &mut Findings<'_>) {
        let class = &self.design[id];
        if class.access.attach.is_empty() {
            findings.refuse(id, "is attached nowhere", "add a line like `attach: pe1:eth1`");
        }
        if class.access.routing == (Routing::Bgp { site: self.asn }) {
            findings.refuse(id, "is in the provider's own AS", "give it another with `as`");
        }
        if class.access.vrf.is_some_and(|name| name.as_str().len() > self.target.longest_name()) {
            findings.refuse(id, "has a `vrf` too long for Linux", "use at most 15 characters");
        }
        let most = self.target.most_targets();
        if class.exposures.len() > most {
            let what = format!("is in more than {most} VPNs, too many for a line of config");
            return findings.refuse(
                id,
                what,
                "let its users share a VPN, or divide it into classes",
            );
        }
        let groups = Afi::ALL.map(|afi| exports::groups(self.design, id, afi));
        if groups.iter().any(|groups| groups.len() > u16::MAX.into()) {
            let what = "has more sets of VPNs among its prefixes than a route map has entries";
            findings.refuse(id, what, "divide it into several classes");
        }
    }

    fn check_numbers(&self, findings: &mut Findings<'_>) {
        let design = self.design;
        let mut vpns = HashMap::default();
        for vpn in design.vpn_ids() {
            let target = derived::route_target(design, vpn);
            if let Some(other) = vpns.insert(target, vpn) {
                let [a, b] = [other, vpn].map(|it| &design[it].name);
                let free = if design[vpn].target.is_none() { b } else { a };
                let hint = format!("pin another with `vpns: {{{free}: {{target: ...}}}}`");
                findings.refuse_all(format!("VPNs {a} and {b} have the target {target}"), hint);
            }
        }
        let (mut origins, mut rds) = Default::default();
        for class in design.class_ids() {
            let origin = derived::site_of_origin(design, class);
            findings.claim(&mut origins, origin, class, "site of origin", "origin");
            // In FRR it is also a target, which nobody may import.
            if let Some(vpn) = vpns.get(&origin).filter(|_| self.target == Target::Frr) {
                let what = format!("has the target of VPN {} as its origin", design[*vpn].name);
                findings.refuse(class, what, "pin another with `origin`");
            }
        }
        for vrf in self.routers.values().flat_map(|router| &router.vrfs) {
            findings.claim(&mut rds, vrf.rd, vrf.class, "distinguisher", "rd");
        }
    }
}

pub(super) fn check_addresses<'r>(
    routers: impl Iterator<Item = &'r Router>,
    findings: &mut Findings<'_>,
) {
    let mut owners = HashMap::default();
    for Router { name, loopback, core, .. } in routers {
        let core = core.iter().map(|(_, address)| (address.addr(), "core"));
        for (address, key) in core.chain([(IpAddr::from(*loopback), "loopback")]) {
            if let Some(other) = owners.insert(address, name) {
                let hint =
                    format!("pin another with `provider: {{routers: {{{name}: {{{key}: ...}}}}}}`");
                findings.refuse_all(
                    format!("routers {other} and {name} have the address {address}"),
                    hint,
                );
            }
        }
    }
}

impl Router {
    /// Its block of four addresses holds a link of two to the core, and its loopback.
    pub(super) fn new(design: &Design, name: &Name) -> Self {
        let block = derived::subnet(SHARED_SPACE, 30, &format!("router {name}")).addr();
        let IpAddr::V4(loopback) = derived::plus(block, 2) else {
            unreachable!("the pool is IPv4")
        };
        let port = Port { router: name.clone(), interface: interface("core0") };
        let pinned = design.provider.routers.get(name);
        let core = pinned.map(|it| it.core.clone()).filter(|core| !core.is_empty());
        Self {
            name: name.clone(),
            loopback: pinned.and_then(|it| it.loopback).unwrap_or(loopback),
            core: core.unwrap_or_else(|| vec![(port, IpNet::new_assert(block, 31))]),
            vrfs: Vec::new(),
        }
    }

    fn check(&self, target: Target, findings: &mut Findings<'_>) {
        let links = self.vrfs.iter().flat_map(|vrf| &vrf.links);
        let ports = links.map(|link| &link.port).chain(self.core.iter().map(|(port, _)| port));
        let devices: BTreeSet<_> = ports.map(|port| port.parts().0).collect();
        let (mut names, mut tables) = Default::default();
        for vrf @ Vrf { class, name, links, .. } in &self.vrfs {
            findings.claim(&mut names, *name, *class, "VRF", "vrf");
            if devices.contains(name.as_str()) {
                findings.refuse(*class, "has a port's name for its VRF", "pin another with `vrf`");
            }
            if target == Target::Frr {
                findings.claim(&mut tables, vrf.kernel_table(), *class, "kernel table", "vrf");
            }
            for Link { port, .. } in links {
                if self.core.iter().any(|(core, _)| core == port) {
                    let hint = "use another, or name the router's own under `provider.routers`";
                    findings.refuse(*class, format!("has {port}, a port of the core"), hint);
                }
                if port.interface.as_str().len() > target.longest_name() {
                    let what = format!("has {port}, a name too long for Linux");
                    findings.refuse(*class, what, "use at most 15 characters");
                }
            }
        }
        if let Some(pinned) = findings.design.provider.routers.get(&self.name)
            && self.vrfs.is_empty()
            && pinned.core.is_empty()
        {
            findings.warn_at(pinned.line, format!("no site is attached to {}", self.name));
        }
    }
}

impl Vrf {
    /// Linux keeps the lowest for itself.
    pub(super) fn kernel_table(&self) -> u64 {
        256 + derived::hash(&format!("table {}", self.name)) % (u64::from(i32::MAX as u32) - 256)
    }
}

pub(super) fn interface(name: &str) -> IfName {
    name.parse().expect("the compiler's own names are valid")
}

/// All that a class exposes in a family.
pub(super) fn exposed(design: &Design, class: ClassId, afi: Afi) -> BTreeSet<IpNet> {
    let all = design[class].exposures.iter().flat_map(|exposure| &exposure.prefixes);
    all.map(|it| it.prefix).filter(|prefix| Afi::of(prefix.addr()) == afi).collect()
}

pub(super) fn imported(design: &Design, class: ClassId) -> BTreeSet<RouteTarget> {
    design[class].exposures.iter().map(|it| derived::route_target(design, it.vpn)).collect()
}
