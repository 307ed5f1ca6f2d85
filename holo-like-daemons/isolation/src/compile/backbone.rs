//! A router's config towards the backbone: OSPF, LDP and internal BGP.

use std::collections::BTreeSet;
use std::fmt::{Result, Write};
use std::net::Ipv4Addr;

use ipnet::IpNet;

use super::plan::{Plan, Router};

pub(super) fn write(out: &mut impl Write, plan: &Plan<'_>, router: &Router) -> Result {
    let Router { name, loopback, core, .. } = router;
    writeln!(out, "hostname {name}\n!")?;
    writeln!(out, "interface lo\n ip address {loopback}/32\n ip ospf area 0\nexit\n!")?;
    for (port, address) in core {
        writeln!(out, "interface {}\n ip address {address}\n ip ospf area 0", port.interface)?;
        if is_point_to_point(*address) {
            writeln!(out, " ip ospf network point-to-point")?;
        }
        writeln!(out, "exit\n!")?;
    }
    writeln!(out, "router ospf\n ospf router-id {loopback}\nexit\n!")?;
    writeln!(out, "mpls ldp\n router-id {loopback}\n address-family ipv4")?;
    writeln!(out, "  discovery transport-address {loopback}")?;
    for (port, _) in core {
        writeln!(out, "  interface {}\n  exit", port.interface)?;
    }
    writeln!(out, " exit-address-family\nexit\n!")?;
    sessions(out, plan, router)
}

pub(super) fn is_point_to_point(ipv4_link: IpNet) -> bool {
    ipv4_link.prefix_len() >= 30
}

fn sessions(out: &mut impl Write, plan: &Plan<'_>, router: &Router) -> Result {
    let (asn, own, reflectors) = (plan.asn, router.loopback, &plan.design.provider.reflectors);
    let reflects = reflectors.contains(&own);
    if router.vrfs.is_empty() && !reflects {
        return Ok(());
    }
    let mut peers: BTreeSet<Ipv4Addr> = reflectors.clone();
    if reflects || reflectors.is_empty() {
        peers.extend(plan.routers.values().filter(|it| !it.vrfs.is_empty()).map(|it| it.loopback));
    }
    peers.remove(&own);
    writeln!(out, "router bgp {asn}\n bgp router-id {own}\n no bgp default ipv4-unicast")?;
    for peer in &peers {
        writeln!(out, " neighbor {peer} remote-as {asn}\n neighbor {peer} update-source {own}")?;
    }
    for family in ["ipv4", "ipv6"] {
        writeln!(out, " address-family {family} vpn")?;
        for peer in &peers {
            writeln!(out, "  neighbor {peer} activate")?;
            if reflects && !reflectors.contains(peer) {
                writeln!(out, "  neighbor {peer} route-reflector-client")?;
            }
        }
        writeln!(out, " exit-address-family")?;
    }
    writeln!(out, "exit\n!")
}
