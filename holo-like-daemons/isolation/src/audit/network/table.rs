//! Routes by prefix, and the pieces into which prefixes cut the address space.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use weft_types::Afi;

use super::Route;

pub(in crate::audit) struct Table<T = Route>(JointPrefixMap<IpNet, Vec<T>>);

/// A prefix, less those within it. Nothing tells its addresses apart, so one stands for all.
#[derive(Clone, Copy, Debug)]
pub(in crate::audit) struct Piece {
    pub(in crate::audit) prefix: IpNet,
    pub(in crate::audit) address: IpAddr,
}

/// A packet with one of these addresses would show nothing.
const UNROUTABLE: [IpNet; 6] =
    [v4([0, 0], 8), v4([127, 0], 8), v4([169, 254], 16), v4([224, 0], 3), v6(0, 3), v6(0xfe80, 9)];

const fn v4([first, second]: [u8; 2], length: u8) -> IpNet {
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(first, second, 0, 0)), length)
}

const fn v6(first: u16, length: u8) -> IpNet {
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::new(first, 0, 0, 0, 0, 0, 0, 0)), length)
}

pub(in crate::audit) fn everything(afi: Afi) -> IpNet {
    if afi == Afi::Ipv4 { v4([0, 0], 0) } else { v6(0, 0) }
}

pub(in crate::audit) fn afi_of(prefix: IpNet) -> Afi {
    Afi::of(prefix.addr())
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self(JointPrefixMap::new())
    }
}

impl<T> Table<T> {
    pub(in crate::audit) fn insert(&mut self, prefix: IpNet, value: T) {
        self.0.entry(prefix).or_default().push(value);
    }

    pub(in crate::audit) fn at(&self, prefix: IpNet) -> &[T] {
        self.0.get(&prefix).map_or(&[], Vec::as_slice)
    }

    /// From the shortest prefix to this one.
    pub(in crate::audit) fn covering(&self, prefix: impl Into<IpNet>) -> Vec<&T> {
        self.0.cover(&prefix.into()).flat_map(|(_, values)| values).collect()
    }

    /// With those at the prefix itself.
    pub(in crate::audit) fn within(&self, prefix: IpNet) -> impl Iterator<Item = &T> {
        self.0.children(&prefix).flat_map(|(_, values)| values)
    }

    pub(in crate::audit) fn overlapping(&self, prefix: IpNet) -> impl Iterator<Item = &T> {
        let outer = prefix.supernet().map(|outer| self.covering(outer));
        outer.into_iter().flatten().chain(self.within(prefix))
    }

    pub(in crate::audit) fn prefixes_within(&self, prefix: IpNet) -> impl Iterator<Item = IpNet> {
        self.0.children(&prefix).map(|(prefix, _)| prefix)
    }

    pub(in crate::audit) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.values().flatten()
    }
}

impl Table {
    pub(in crate::audit) fn add(&mut self, route: Route) {
        if self.at(route.prefix).last() != Some(&route) {
            self.insert(route.prefix, route);
        }
    }
}

/// One for each prefix that those within it do not fill.
pub(in crate::audit) fn pieces(prefixes: &BTreeSet<IpNet>) -> Vec<Piece> {
    let unroutable = BTreeSet::from(UNROUTABLE);
    let all: Vec<_> = prefixes.union(&unroutable).copied().collect();
    let piece = |(index, &prefix): (usize, &IpNet)| {
        let inner = all[index + 1..].iter().take_while(|inner| prefix.contains(*inner));
        let address = prefixes.contains(&prefix).then(|| free_address(prefix, inner))??;
        Some(Piece { prefix, address })
    };
    all.iter().enumerate().filter_map(piece).collect()
}

/// It lies a little way into the first gap, where it is seldom a network's or a router's.
fn free_address<'a>(prefix: IpNet, inner: impl Iterator<Item = &'a IpNet>) -> Option<IpAddr> {
    let bits = |address| match address {
        IpAddr::V4(it) => it.to_bits().into(),
        IpAddr::V6(it) => it.to_bits(),
    };
    let (mut first, mut last): (u128, u128) = (bits(prefix.network()), bits(prefix.broadcast()));
    for inner in inner {
        if bits(inner.network()) > first {
            last = bits(inner.network()) - 1;
            break;
        }
        first = first.max(bits(inner.broadcast()).checked_add(1)?);
    }
    let chosen = match last.checked_sub(first)? {
        ..2 => last,
        2..15 => first + 2,
        _ => first + 9,
    };
    Some(match prefix {
        IpNet::V4(_) => IpAddr::V4((chosen as u32).into()),
        IpNet::V6(_) => IpAddr::V6(chosen.into()),
    })
}
