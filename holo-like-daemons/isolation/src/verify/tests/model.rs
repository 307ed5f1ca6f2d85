//! The paper's definitions, word for word, over a handful of addresses. It shares nothing with the
//! verifier but the names of modes and properties.

use std::fmt::Write;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::verify::{Filter, Forwarding, Mode, Property};

/// Their definitions start with "if a packet arrives".
const ABOUT_ARRIVALS: [Property; 5] = [
    Property::WeakIsolation,
    Property::StrongIsolation,
    Property::Ssaa,
    Property::Wsaa,
    Property::Scope,
];

#[derive(Clone, Debug)]
pub(super) struct Interface {
    pub(super) site: usize,
    /// By VPN: `None` if it is no member.
    pub(super) exposes: Vec<Option<Vec<IpNet>>>,
}

pub(super) struct Model<'a> {
    /// In the order of their sites.
    pub(super) interfaces: &'a [Interface],
    /// One at least for each way in which an address can lie in the prefixes.
    pub(super) addresses: &'a [IpAddr],
}

/// An address at an interface.
pub(super) type End = (IpAddr, usize);
type Packet = (End, End);

impl Model<'_> {
    pub(super) fn yaml(&self) -> String {
        let mut text = String::from("sites:\n");
        for (i, Interface { site, exposes }) in self.interfaces.iter().enumerate() {
            if i == 0 || self.site(i - 1) != *site {
                writeln!(text, " s{site}:").unwrap();
            }
            writeln!(text, "  i{i}:\n   exposes:").unwrap();
            for (v, prefixes) in exposes.iter().enumerate() {
                if let Some(prefixes) = prefixes {
                    writeln!(text, "    v{v}:").unwrap();
                    prefixes.iter().for_each(|it| writeln!(text, "    - '{it}'").unwrap());
                }
            }
        }
        text
    }

    fn site(&self, i: usize) -> usize {
        self.interfaces[i].site
    }

    fn vpns(&self, i: usize) -> impl Iterator<Item = usize> {
        (0..self.interfaces[i].exposes.len()).filter(move |v| self.is_in(i, *v))
    }

    fn is_in(&self, i: usize, v: usize) -> bool {
        self.interfaces[i].exposes[v].is_some()
    }

    fn exposed(&self, (a, i): End, v: usize) -> bool {
        self.interfaces[i].exposes[v].iter().flatten().any(|prefix| prefix.contains(&a))
    }

    /// The interfaces with the longest match in the table that these VPNs give to `from`.
    fn look_up(&self, from: usize, vpns: &[usize], a2: IpAddr) -> Vec<usize> {
        let mut matches = Vec::new();
        for i2 in (0..self.interfaces.len()).filter(|i2| self.site(*i2) != self.site(from)) {
            for prefix in vpns.iter().flat_map(|v| self.interfaces[i2].exposes[*v].iter().flatten())
            {
                if prefix.contains(&a2) {
                    matches.push((prefix.prefix_len(), i2));
                }
            }
        }
        let longest = matches.iter().map(|it| it.0).max();
        matches.iter().filter(|it| Some(it.0) == longest).map(|it| it.1).collect()
    }

    pub(super) fn arrivals(&self, mode: Mode, from: End, a2: IpAddr) -> Vec<usize> {
        let all = self.vpns(from.1);
        let tables: Vec<Vec<_>> = match mode.forwarding {
            _ if from.0.is_ipv4() != a2.is_ipv4() => Vec::new(),
            Forwarding::PerSite => vec![all.collect()],
            Forwarding::PerVpn => all.map(|v| vec![v]).collect(),
            Forwarding::SourceDestination => vec![all.filter(|v| self.exposed(from, *v)).collect()],
        };
        let mut arrivals = Vec::new();
        for table in tables {
            arrivals.extend(self.look_up(from.1, &table, a2).into_iter().filter(|i2| {
                match mode.filter {
                    Filter::None => true,
                    Filter::Weak => table.iter().any(|v| self.exposed(from, *v)),
                    Filter::Strong => {
                        table.iter().any(|v| self.exposed(from, *v) && self.is_in(*i2, *v))
                    }
                }
            }));
        }
        arrivals.sort();
        arrivals.dedup();
        arrivals
    }

    /// All that arrive, in order.
    pub(super) fn packets(&self, mode: Mode) -> Vec<Packet> {
        let mut packets = Vec::new();
        for (from, a2) in
            self.ends().flat_map(|from| self.addresses.iter().map(move |a2| (from, *a2)))
        {
            packets.extend(self.arrivals(mode, from, a2).into_iter().map(|i2| (from, (a2, i2))));
        }
        packets.sort();
        packets
    }

    /// Whether two ends show that a property does not hold.
    pub(super) fn breaks(
        &self,
        property: Property,
        arrives: impl Fn(Packet) -> bool,
        (one, other): Packet,
    ) -> bool {
        let (i1, i2) = (one.1, other.1);
        let shared = || self.vpns(i1).filter(|v| self.is_in(i2, *v));
        let together = || shared().any(|v| self.exposed(one, v) && self.exposed(other, v));
        let goes = || arrives((one, other));
        let apart = self.site(i1) != self.site(i2);
        let some_pair = |test: &dyn Fn(usize, usize) -> bool| {
            self.vpns(i1).any(|v1| self.vpns(i2).any(|v2| v1 != v2 && test(v1, v2)))
        };
        let both = |v1, v2| self.exposed(one, v1) && self.exposed(other, v2);
        let meet =
            |v1, v2| (0..self.interfaces.len()).any(|i| self.is_in(i, v1) && self.is_in(i, v2));
        match property {
            Property::DisjointA => apart && one.0 == other.0 && together(),
            Property::DisjointB => {
                apart && one.0 == other.0 && some_pair(&|v1, v2| both(v1, v2) && meet(v1, v2))
            }
            Property::Connectivity => {
                apart && one.0.is_ipv4() == other.0.is_ipv4() && together() && !goes()
            }
            Property::WeakIsolation => !together() && goes() && arrives((other, one)),
            Property::StrongIsolation => !together() && goes(),
            Property::Ssaa => !shared().any(|v| self.exposed(one, v)) && goes(),
            Property::Wsaa => !self.vpns(i1).any(|v| self.exposed(one, v)) && goes(),
            Property::Scope => !shared().any(|v| self.exposed(other, v)) && goes(),
            Property::Simple => one == other && some_pair(&|_, _| true),
            Property::Union => {
                one == other && some_pair(&|v1, v2| self.exposed(one, v1) != self.exposed(one, v2))
            }
            Property::Symmetric => {
                let is_shared = |v1, v2| self.is_in(i1, v2) && self.is_in(i2, v1);
                apart && some_pair(&|v1, v2| is_shared(v1, v2) && both(v1, v2) && !both(v2, v1))
            }
        }
    }

    fn ends(&self) -> impl Iterator<Item = End> {
        (0..self.interfaces.len()).flat_map(|i| self.addresses.iter().map(move |a| (*a, i)))
    }

    pub(super) fn holds(&self, property: Property, packets: &[Packet]) -> bool {
        let breaks = |ends| self.breaks(property, |it| packets.binary_search(&it).is_ok(), ends);
        if ABOUT_ARRIVALS.contains(&property) {
            return !packets.iter().copied().any(breaks);
        }
        !self.ends().any(|one| self.ends().any(|other| breaks((one, other))))
    }
}
