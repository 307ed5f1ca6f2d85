//! An interface class in a lab: a host with an address in each prefix, and a router if need be.

use std::collections::BTreeSet;
use std::fmt::{self, Write};
use std::net::IpAddr;

use ipnet::IpNet;
use weft_types::Afi;

use super::wiring::{End, Wiring};
use crate::compile::derived::{self, Target};
use crate::compile::findings::Findings;
use crate::compile::links::{Link, Links, is_default};
use crate::compile::plan::{Plan, exposed};
use crate::compile::words::{Words, routed_families, words, write_link};
use crate::compile::{exports, text};
use crate::design::ClassId;
use crate::design::deployment::{Ends, Routing};

const MTU: u32 = 1500;

/// No router forwards for a host that has one of these addresses.
const UNUSABLE: [&str; 7] =
    ["0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/3", "::/8", "fe80::/10", "ff00::/8"];

struct Site<'a> {
    plan: &'a Plan<'a>,
    class: ClassId,
    uplinks: &'a [&'a Link],
    /// The host is the peer.
    lan: [Ends; 2],
}

pub(super) fn add(
    plan: &Plan<'_>,
    class: ClassId,
    uplinks: &[&Link],
    links: &Links<'_>,
    wiring: &mut Wiring,
    findings: &mut Findings<'_>,
) {
    let host = derived::label(plan.design, class, Target::Weft.longest_name());
    let mut site = Site { plan, class, uplinks, lan: Afi::ALL.map(|afi| uplinks[0].ends(afi)) };
    match (uplinks, plan.design[class].access.routing) {
        // The host's kernel may have no VLANs.
        ([only], Routing::Static) if only.port.parts().1.is_none() => {
            wiring.link(End::of(&only.port), End::new(&host, "eth1"), MTU);
        }
        _ => {
            let [Some(ipv4), Some(ipv6)] = Afi::ALL.map(|afi| links.lan(class, afi, uplinks))
            else {
                let hint = "expose less, or compile without `--lab`";
                return findings.refuse(class, "leaves no addresses for its host's link", hint);
            };
            site.lan = [ipv4, ipv6];
            let router = format!("{host}.ce");
            wiring.router(&router, Some(text(|out| site.write_router(out))));
            wiring.link(End::new(&router, "lan"), End::new(&host, "eth1"), MTU);
            for (link, n) in uplinks.iter().zip(1..) {
                wiring.link(End::of(&link.port), End::new(&router, &format!("eth{n}")), MTU);
            }
        }
    }
    wiring.host(&host, Afi::ALL.into_iter().flat_map(|afi| site.commands(afi)).collect());
}

impl Site<'_> {
    fn commands(&self, afi: Afi) -> Vec<String> {
        let (Ends { address: gateway, peer }, own) = (self.lan[afi as usize], self.addresses(afi));
        let all = own.iter().map(|address| IpNet::from(*address));
        let all = all.chain([IpNet::new_assert(peer, gateway.prefix_len())]);
        let mut commands = Vec::from_iter(all.map(|it| format!("ip addr add {it} dev eth1")));
        // IPv4 would send from the link's address. IPv6 takes the one most like the destination.
        let source = own.first().filter(|_| afi == Afi::Ipv4).map(|it| format!(" src {it}"));
        let source = source.unwrap_or_default();
        commands.push(format!("ip route add default via {}{source}", gateway.addr()));
        commands
    }

    /// One for each prefix, outside its inner ones. The first is in the most VPNs.
    fn addresses(&self, afi: Afi) -> Vec<IpAddr> {
        let design = self.plan.design;
        let unusable = UNUSABLE.map(|it| it.parse::<IpNet>().expect("these are prefixes"));
        let mut holes = exposed(design, self.class, afi);
        holes
            .extend(self.uplinks.iter().map(|link| link.ends(afi).address.trunc()).chain(unusable));
        let prefixes = exports::groups(design, self.class, afi).into_iter().flat_map(|it| it.1);
        let is_usable = |address: &IpAddr| !unusable.iter().any(|it| it.contains(address));
        prefixes.filter_map(|prefix| free_address(prefix, &holes)).filter(is_usable).collect()
    }

    fn write_router(&self, out: &mut impl Write) -> fmt::Result {
        let design = self.plan.design;
        let (routing, families) =
            (design[self.class].access.routing, routed_families(design, self.class));
        let [ipv4, ipv6] = self.lan.map(|ends| ends.address);
        writeln!(out, "interface lan\n ip address {ipv4}\n ipv6 address {ipv6}\nexit\n!")?;
        for (link, port) in self.ports() {
            writeln!(out, "interface {port}")?;
            let address = |afi| {
                let Ends { address, peer } = link.ends(afi);
                IpNet::new_assert(peer, address.prefix_len())
            };
            write_link(out, link, address, (routing, &families))?;
        }
        for afi in Afi::ALL {
            let (ip, prefixes) = (words(afi).ip, exposed(design, self.class, afi));
            for prefix in &prefixes {
                writeln!(out, "{ip} route {prefix} {}", self.lan[afi as usize].peer)?;
            }
            let routing = if families.contains(&afi) { routing } else { Routing::Static };
            self.write_routing(out, afi, routing, prefixes.into_iter().any(is_default))?;
        }
        Ok(())
    }

    fn write_routing(
        &self,
        out: &mut impl Write,
        afi: Afi,
        routing: Routing,
        has_default: bool,
    ) -> fmt::Result {
        let (Words { ip, family, ospf, rip }, id) = (words(afi), self.lan[0].address.addr());
        let mut gateways = self.uplinks.iter().map(|link| link.ends(afi).address.addr());
        match routing {
            Routing::Static if has_default => return Ok(()),
            Routing::Static => {
                let all = if afi == Afi::Ipv4 { "0.0.0.0/0" } else { "::/0" };
                return gateways.try_for_each(|it| writeln!(out, "{ip} route {all} {it}"));
            }
            Routing::Ospf { .. } => {
                writeln!(out, "router {ospf}\n {ospf} router-id {id}\n redistribute static")?;
                if has_default {
                    writeln!(out, " default-information originate")?;
                }
            }
            Routing::Rip => {
                writeln!(out, "router {rip}\n redistribute static")?;
                self.ports().try_for_each(|(_, port)| writeln!(out, " network {port}"))?;
            }
            Routing::Bgp { site } => {
                writeln!(out, "router bgp {site}\n bgp router-id {id}")?;
                writeln!(out, " no bgp default ipv4-unicast\n no bgp ebgp-requires-policy")?;
                let asn = self.plan.asn;
                gateways
                    .clone()
                    .try_for_each(|it| writeln!(out, " neighbor {it} remote-as {asn}"))?;
                writeln!(out, " address-family {family} unicast\n  redistribute static")?;
                gateways.try_for_each(|it| writeln!(out, "  neighbor {it} activate"))?;
                writeln!(out, " exit-address-family")?;
            }
        }
        writeln!(out, "exit\n!")
    }

    /// The router's interface on each uplink.
    fn ports(&self) -> impl Iterator<Item = (&Link, String)> {
        self.uplinks.iter().zip(1..).map(|(link, n)| match link.port.parts() {
            (_, Some(tag)) => (*link, format!("eth{n}.{tag}")),
            (_, None) => (*link, format!("eth{n}")),
        })
    }
}

/// The second address of the prefix, or else the second after those of its holes.
fn free_address(prefix: IpNet, holes: &BTreeSet<IpNet>) -> Option<IpAddr> {
    let is_single = prefix.prefix_len() == prefix.max_prefix_len();
    let mut address = derived::plus(prefix.addr(), (!is_single).into());
    for hole in holes.range(prefix..).skip(1).take_while(|hole| prefix.contains(*hole)) {
        if hole.contains(&address) {
            address = derived::plus(hole.broadcast(), 2);
            (address > hole.broadcast()).then_some(())?;
        }
    }
    prefix.contains(&address).then_some(address)
}
