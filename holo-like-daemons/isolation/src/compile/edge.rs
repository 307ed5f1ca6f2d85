//! A PE's config for one interface class: its VRF, its site's routing, and its place in the VPNs.

use std::collections::BTreeSet;
use std::fmt::{Result, Write};

use ipnet::IpNet;
use weft_types::Afi;

use super::Isolation;
use super::derived::{Target, site_of_origin};
use super::exports;
use super::plan::{Plan, Router, Vrf, exposed, imported};
use super::words::{Words, routed_families, spaced, words, write_link};
use crate::design::deployment::Routing;

struct Edge<'a, W> {
    out: &'a mut W,
    plan: &'a Plan<'a>,
    vrf: &'a Vrf,
    routing: Routing,
    families: Vec<Afi>,
}

pub(super) fn write(
    out: &mut impl Write,
    plan: &Plan<'_>,
    router: &Router,
    vrf: &Vrf,
    isolation: Isolation,
) -> Result {
    let design = plan.design;
    let (routing, families) =
        (design[vrf.class].access.routing, routed_families(design, vrf.class));
    let mut edge = Edge { out, plan, vrf, routing, families: families.clone() };
    edge.interfaces(isolation)?;
    for afi in families {
        edge.site(afi)?;
        edge.export_map(afi)?;
    }
    edge.import_map()?;
    edge.bgp(router)
}

impl<W: Write> Edge<'_, W> {
    fn interfaces(&mut self, isolation: Isolation) -> Result {
        let (out, design, name) = (&mut *self.out, self.plan.design, self.vrf.name);
        let class = design.class_name(self.vrf.class);
        writeln!(out, "! {class}\nvrf {name}")?;
        if let Some(command) = isolation.command() {
            writeln!(out, " {command}")?;
        }
        writeln!(out, "exit-vrf\n!")?;
        for link in &self.vrf.links {
            writeln!(out, "interface {} vrf {name}\n description {class}", link.port.interface)?;
            write_link(out, link, |afi| link.ends(afi).address, (self.routing, &self.families))?;
        }
        Ok(())
    }

    /// A site that routes may announce what the design gives it, or parts of that.
    fn site(&mut self, afi: Afi) -> Result {
        let (Vrf { name, links, .. }, Words { ip, family, ospf, rip }) = (self.vrf, words(afi));
        let (out, prefixes) = (&mut *self.out, exposed(self.plan.design, self.vrf.class, afi));
        let list = format!("{name}.site.{family}");
        match self.routing {
            Routing::Static => {
                for (prefix, link) in
                    prefixes.iter().flat_map(|it| links.iter().map(move |link| (it, link)))
                {
                    let (gateway, port) = (link.ends(afi).peer, link.port.interface);
                    writeln!(out, "{ip} route {prefix} {gateway} {port} vrf {name}")?;
                }
                return if prefixes.is_empty() { Ok(()) } else { writeln!(out, "!") };
            }
            Routing::Ospf { .. } => {
                let id = links[0].ends(Afi::Ipv4).address.addr();
                writeln!(out, "router {ospf} vrf {name}\n {ospf} router-id {id}")?;
                writeln!(out, " redistribute bgp\n default-information originate")?;
            }
            Routing::Rip => {
                prefix_list(out, afi, &list, &prefixes)?;
                writeln!(out, "router {rip} vrf {name}")?;
                links
                    .iter()
                    .try_for_each(|link| writeln!(out, " network {}", link.port.interface))?;
                // Another site's OSPF cost would be RIP's infinity. The list keeps loops out.
                writeln!(out, " redistribute bgp metric 1\n allow-ecmp")?;
                let start = if afi == Afi::Ipv4 { "" } else { "ipv6 " };
                writeln!(out, " {start}distribute-list prefix {list} in")?;
            }
            Routing::Bgp { .. } => {
                prefix_list(out, afi, &list, &prefixes)?;
                writeln!(out, "route-map {list} permit 1\n match {ip} address prefix-list {list}")?;
                // FRR would export the targets that a site sends.
                writeln!(out, " set extcommunity none")?;
            }
        }
        writeln!(out, "exit\n!")
    }

    fn export_map(&mut self, afi: Afi) -> Result {
        let (design, Vrf { class, name, .. }) = (self.plan.design, self.vrf);
        let (out, Words { ip, family, .. }) = (&mut *self.out, words(afi));
        let (map, origin) = (format!("{name}.export.{family}"), site_of_origin(design, *class));
        for ((targets, prefixes), n) in exports::groups(design, *class, afi).iter().zip(1..) {
            prefix_list(out, afi, &format!("{map}.{n}"), prefixes)?;
            writeln!(out, "route-map {map} permit {n}\n match {ip} address prefix-list {map}.{n}")?;
            writeln!(out, " set extcommunity rt {}", spaced(targets))?;
            writeln!(out, " set extcommunity soo {origin}\nexit\n!")?;
        }
        Ok(())
    }

    /// A table holds only other sites' routes.
    fn import_map(&mut self) -> Result {
        let (out, design, name) = (&mut *self.out, self.plan.design, self.vrf.name);
        let classes = design[design[self.vrf.class].site].classes.iter();
        for origin in BTreeSet::from_iter(classes.map(|class| site_of_origin(design, *class))) {
            writeln!(out, "bgp extcommunity-list standard {name}.site permit soo {origin}")?;
        }
        writeln!(out, "route-map {name}.import deny 1\n match extcommunity {name}.site\nexit")?;
        writeln!(out, "route-map {name}.import permit 2\nexit\n!")
    }

    fn bgp(&mut self, router: &Router) -> Result {
        let (asn, Vrf { name, links, .. }) = (self.plan.asn, self.vrf);
        writeln!(self.out, "router bgp {asn} vrf {name}\n bgp router-id {}", router.loopback)?;
        if let Routing::Bgp { site } = self.routing {
            writeln!(self.out, " no bgp default ipv4-unicast\n no bgp ebgp-requires-policy")?;
            for afi in &self.families {
                for peer in links.iter().map(|link| link.ends(*afi).peer) {
                    writeln!(self.out, " neighbor {peer} remote-as {site}")?;
                }
            }
        }
        for afi in Afi::ALL {
            writeln!(self.out, " address-family {} unicast", words(afi).family)?;
            if self.families.contains(&afi) {
                self.take_from_site(afi)?;
            }
            self.exchange_with_vpns(afi)?;
            writeln!(self.out, " exit-address-family")?;
        }
        writeln!(self.out, "exit\n!")
    }

    fn take_from_site(&mut self, afi: Afi) -> Result {
        let (out, name, Words { family, ospf, rip, .. }) =
            (&mut *self.out, self.vrf.name, words(afi));
        match self.routing {
            Routing::Static => writeln!(out, "  redistribute static"),
            Routing::Ospf { .. } => writeln!(out, "  redistribute {ospf}"),
            Routing::Rip => writeln!(out, "  redistribute {rip}"),
            Routing::Bgp { .. } => self.vrf.links.iter().try_for_each(|link| {
                let peer = link.ends(afi).peer;
                writeln!(out, "  neighbor {peer} activate\n  neighbor {peer} as-override")?;
                writeln!(out, "  neighbor {peer} route-map {name}.site.{family} in")
            }),
        }
    }

    fn exchange_with_vpns(&mut self, afi: Afi) -> Result {
        let (out, design, Vrf { class, name, rd, .. }) =
            (&mut *self.out, self.plan.design, self.vrf);
        if !exposed(design, *class, afi).is_empty() {
            writeln!(out, "  rd vpn export {rd}\n  label vpn export auto")?;
            // FRR exports nothing without a target of the VRF's own. Nobody imports this one.
            if self.plan.target == Target::Frr {
                writeln!(out, "  rt vpn export {}", site_of_origin(design, *class))?;
            }
            writeln!(
                out,
                "  route-map vpn export {name}.export.{}\n  export vpn",
                words(afi).family
            )?;
        }
        let targets = imported(design, *class);
        if !targets.is_empty() {
            writeln!(out, "  rt vpn import {}", spaced(targets))?;
            writeln!(out, "  route-map vpn import {name}.import\n  import vpn")?;
        }
        Ok(())
    }
}

/// It permits these prefixes and their parts.
fn prefix_list<'p>(
    out: &mut impl Write,
    afi: Afi,
    name: &str,
    prefixes: impl IntoIterator<Item = &'p IpNet>,
) -> Result {
    let start = format!("{} prefix-list {name}", words(afi).ip);
    let mut prefixes = prefixes.into_iter().peekable();
    if prefixes.peek().is_none() {
        return writeln!(out, "{start} deny any");
    }
    prefixes.try_for_each(|prefix| match prefix.max_prefix_len() {
        longest if longest == prefix.prefix_len() => writeln!(out, "{start} permit {prefix}"),
        longest => writeln!(out, "{start} permit {prefix} le {longest}"),
    })
}
