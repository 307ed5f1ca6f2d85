//! The addresses of the links between PEs and sites.
//!
//! A link lies in its class's VRF and is never exported. So it need only differ from its site's
//! other links, and keep clear of the prefixes that its site has or is sent.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use foldhash::HashMap;
use ipnet::IpNet;
use weft_types::Afi;

use super::derived;
use super::findings::Findings;
use crate::design::deployment::{Ends, Port};
use crate::design::{ClassId, Design, Exposed, SiteId};

const fn ipv4(a: u8, b: u8, length: u8) -> IpNet {
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(a, b, 0, 0)), length)
}

const fn ipv6(a: u16, b: u16, length: u8) -> IpNet {
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::new(a, b, 0, 0, 0, 0, 0, 0)), length)
}

/// RFC 6598
pub(super) const SHARED_SPACE: IpNet = ipv4(100, 64, 10);

/// The later ones serve only where the design has taken a link's addresses in the earlier.
const IPV4_POOLS: &[IpNet] = &[SHARED_SPACE, ipv4(198, 18, 15), ipv4(172, 16, 12)];
const IPV6_POOLS: &[IpNet] = &[ipv6(0xfd77, 0x6566, 40), ipv6(0x2001, 2, 48)];

#[derive(Clone)]
pub(super) struct Link {
    pub(super) port: Port,
    /// In the order of [`Afi::ALL`].
    ends: [Ends; 2],
}

impl Link {
    pub(super) fn ends(&self, afi: Afi) -> Ends {
        self.ends[afi as usize]
    }
}

pub(super) struct Links<'a> {
    design: &'a Design,
    /// For each VPN, the prefixes that no other covers, in order.
    outermost: Vec<Vec<(Exposed, SiteId)>>,
    taken: HashMap<SiteId, Vec<(IpNet, &'a Port)>>,
}

impl<'a> Links<'a> {
    pub(super) fn new(design: &'a Design) -> Self {
        let mut outermost = vec![Vec::new(); design.vpns.len()];
        for class in &design.classes {
            for exposure in &class.exposures {
                let prefixes = exposure.prefixes.iter().filter(|it| !is_default(it.prefix));
                outermost[exposure.vpn.index()].extend(prefixes.map(|it| (*it, class.site)));
            }
        }
        for all in &mut outermost {
            all.sort_by_key(|(it, _)| it.prefix);
            all.dedup_by(|(inner, _), (outer, _)| outer.prefix.contains(&inner.prefix));
        }
        Self { design, outermost, taken: HashMap::default() }
    }

    /// In the order of their ports.
    pub(super) fn of(&mut self, class: ClassId, findings: &mut Findings<'_>) -> Vec<Link> {
        let mut ports = Vec::from_iter(&self.design[class].access.attach);
        ports.sort();
        let link = |port: &'a Port| {
            let [ipv4, ipv6] = Afi::ALL.map(|afi| self.ends(class, port, afi, findings));
            Some(Link { port: port.clone(), ends: [ipv4?, ipv6?] })
        };
        ports.into_iter().filter_map(link).collect()
    }

    fn ends(
        &mut self,
        class: ClassId,
        port: &'a Port,
        afi: Afi,
        findings: &mut Findings<'_>,
    ) -> Option<Ends> {
        let (design, site) = (self.design, self.design[class].site);
        let pinned = design[class].access.links.get(&(port.clone(), afi)).copied();
        let text = format!("link {} {port}", design.class_name(class));
        let choices = pinned.map_or_else(|| Vec::from_iter(choices(afi, &text)), |it| vec![it]);
        let clash = |ends: &Ends| self.clash(site, ends.address.trunc(), pinned.is_some());
        let pin = format!("pin its addresses with `attach: {{port: {port}, address: ...}}`");
        let mut ends = choices[0];
        if let Some(Exposed { prefix, line }) = clash(&ends) {
            let what =
                format!("cannot have {} on {port}, as line {line} has {prefix}", ends.address);
            let Some(free) = choices.iter().find(|ends| clash(ends).is_none()) else {
                findings.refuse(class, what, pin);
                return None;
            };
            ends = *free;
            findings.warn(class, format!("{what}, and gets {}: {pin}", ends.address));
        }
        let (subnet, taken) = (ends.address.trunc(), self.taken.entry(site).or_default());
        if let Some((_, other)) = taken.iter().find(|(other, _)| overlap(*other, subnet)) {
            findings.refuse(class, format!("has {subnet} on {port}, as {other} does"), pin);
        }
        taken.push((subnet, port));
        Some(ends)
    }

    /// A link between a site's host and its router, in a lab.
    pub(super) fn lan(&self, class: ClassId, afi: Afi, uplinks: &[&Link]) -> Option<Ends> {
        let is_free = |ends: &Ends| {
            let subnet = ends.address.trunc();
            self.clash(self.design[class].site, subnet, false).is_none()
                && !uplinks.iter().any(|link| overlap(link.ends(afi).address.trunc(), subnet))
        };
        choices(afi, &format!("lan {}", self.design.class_name(class))).find(is_free)
    }

    /// A pinned link may be a part of one of its own site's prefixes.
    fn clash(&self, site: SiteId, link: IpNet, is_pinned: bool) -> Option<Exposed> {
        let classes = self.design[site].classes.iter();
        let mut exposures = classes.flat_map(|class| &self.design[*class].exposures);
        let own = exposures.clone().flat_map(|exposure| &exposure.prefixes).find(|it| {
            link.contains(&it.prefix)
                || !is_pinned && !is_default(it.prefix) && it.prefix.contains(&link)
        });
        own.copied().or_else(|| {
            exposures.find_map(|exposure| {
                let all = &self.outermost[exposure.vpn.index()];
                let first = all.partition_point(|(it, _)| it.prefix.broadcast() < link.network());
                let mut near = all[first..].iter().take_while(|(it, _)| overlap(it.prefix, link));
                near.find(|(_, owner)| *owner != site).map(|(it, _)| *it)
            })
        })
    }
}

fn choices(afi: Afi, text: &str) -> impl Iterator<Item = Ends> {
    let (pools, length) = if afi == Afi::Ipv4 { (IPV4_POOLS, 30) } else { (IPV6_POOLS, 64) };
    pools.iter().map(move |pool| {
        let first = derived::subnet(*pool, length, text).addr();
        let address = IpNet::new_assert(derived::plus(first, 1), length);
        Ends { address, peer: derived::plus(first, 2) }
    })
}

/// No link could keep clear of it.
pub(super) fn is_default(prefix: IpNet) -> bool {
    prefix.prefix_len() == 0
}

fn overlap(a: IpNet, b: IpNet) -> bool {
    a.contains(&b) || b.contains(&a)
}
