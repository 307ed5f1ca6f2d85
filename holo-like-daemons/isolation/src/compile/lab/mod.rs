//! A lab for a plan: its routers just as they are compiled, and all that surrounds them.
//!
//! | | |
//! |---|---|
//! | `site` | a host for each interface class, and its router if it needs one |
//! | `wiring` | the nodes and links, and the file that holds them |

mod site;
mod wiring;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::path::Path;

use ipnet::IpNet;
use weft_config::Problems;

use super::findings::Findings;
use super::folder::Files;
use super::links::{Link, Links};
use super::plan::{Plan, Router, check_addresses, interface};
use super::{backbone, derived, text};
use crate::design::deployment::{Port, hosts};
use crate::design::{ClassId, Name};
use wiring::{End, Wiring};

const HUB: &str = "core.p";
/// The last of a block of four, which no router is given.
const HUB_LOOPBACK: Ipv4Addr = Ipv4Addr::new(100, 127, 255, 255);
/// With room for labels.
const CORE_MTU: u32 = 1600;

pub(super) fn files(plan: &Plan<'_>) -> Result<Files, Problems> {
    let design = plan.design;
    let (mut wiring, mut findings) = (Wiring::default(), Findings::new(design));
    plan.routers.keys().for_each(|name| wiring.router(name.as_str(), None));
    for router in backbone(plan, &mut wiring, &mut findings) {
        let config = text(|out| backbone::write(out, plan, &router));
        wiring.router(router.name.as_str(), Some(config));
    }
    let mut uplinks: BTreeMap<ClassId, Vec<&Link>> = BTreeMap::new();
    for vrf in plan.routers.values().flat_map(|router| &router.vrfs) {
        uplinks.entry(vrf.class).or_default().extend(&vrf.links);
    }
    let links = Links::new(design);
    for (class, uplinks) in uplinks {
        site::add(plan, class, &uplinks, &links, &mut wiring, &mut findings);
    }
    let stem = Path::new(&design.file).file_stem().and_then(|stem| stem.to_str()?.parse().ok());
    let files = wiring.files(&stem.unwrap_or_else(|| name("design")), &mut findings);
    findings.finish().map(|_| files)
}

fn name(text: &str) -> Name {
    text.parse().expect("the compiler's own names are valid")
}

/// Joins the core ports that share a subnet, and leads each of the others to one P router. The
/// result is the routers that this takes: that one, and the reflectors that the design lacks.
fn backbone(plan: &Plan<'_>, wiring: &mut Wiring, findings: &mut Findings<'_>) -> Vec<Router> {
    let design = plan.design;
    let is_missing = |it: &&Ipv4Addr| plan.routers.values().all(|router| router.loopback != **it);
    let reflector = |address: &Ipv4Addr| Router {
        loopback: *address,
        ..Router::new(design, &name(&format!("{address}.rr")))
    };
    let mut added =
        Vec::from_iter(design.provider.reflectors.iter().filter(is_missing).map(reflector));
    let mut subnets: BTreeMap<IpNet, Vec<&(Port, IpNet)>> = BTreeMap::new();
    for end @ (port, address) in plan.routers.values().chain(&added).flat_map(|it| &it.core) {
        if port.parts().1.is_some() {
            findings
                .refuse_all(format!("a lab's core has no VLANs, and {port} is one"), "name a port");
        }
        subnets.entry(address.trunc()).or_default().push(end);
    }
    let mut hub = Router { name: name(HUB), loopback: HUB_LOOPBACK, core: vec![], vrfs: vec![] };
    let mut joined = Vec::new();
    for (subnet, ends) in subnets {
        let (port, address) = ends[0];
        let mut others = Vec::from_iter(ends[1..].iter().map(|(port, _)| port.clone()));
        if let Some(free) = hosts(subnet).find(|it| *it != address.addr() && others.is_empty()) {
            let own = Port { router: name(HUB), interface: interface(&port_towards(port)) };
            hub.core.push((own.clone(), IpNet::new_assert(free, subnet.prefix_len())));
            others.push(own);
        }
        for other in others {
            wiring.link(End::of(port), End::of(&other), CORE_MTU);
            joined.push([port.router.clone(), other.router]);
        }
    }
    added.extend((!hub.core.is_empty()).then_some(hub));
    check_addresses(plan.routers.values().chain(&added), findings);
    if let Some([a, b]) = strangers(&joined) {
        let hint =
            "a lab leads a port to its own P router only if no other router is in its subnet";
        findings.refuse_all(format!("no core ports lead from {a} to {b}"), hint);
    }
    added
}

/// A port's name that does not depend on what other ports there are.
fn port_towards(far: impl std::fmt::Display) -> String {
    format!("to{:012x}", derived::hash(&format!("port {far}")) >> 16)
}

/// Two routers that no chain of links joins.
fn strangers(links: &[[Name; 2]]) -> Option<[&Name; 2]> {
    let first = &links.first()?[0];
    let (mut reached, mut before) = (BTreeSet::from([first]), 0);
    while reached.len() > before {
        before = reached.len();
        for link in links {
            if link.iter().any(|end| reached.contains(end)) {
                reached.extend(link);
            }
        }
    }
    Some([first, links.iter().flatten().find(|name| !reached.contains(name))?])
}
