//! Addresses and prefixes of either family as numbers. IPv4's are in the top 32 bits.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use weft_types::Afi;

pub(super) type Address = u128;

const IPV4_SHIFT: u32 = 96;

pub(super) fn bits(address: IpAddr) -> Address {
    match address {
        IpAddr::V4(address) => u128::from(address.to_bits()) << IPV4_SHIFT,
        IpAddr::V6(address) => address.to_bits(),
    }
}

pub(super) fn address(afi: Afi, bits: Address) -> IpAddr {
    match afi {
        Afi::Ipv4 => Ipv4Addr::from_bits((bits >> IPV4_SHIFT) as u32).into(),
        Afi::Ipv6 => Ipv6Addr::from_bits(bits).into(),
    }
}

/// A subnet's first address is rarely a host's. This is the one after it.
pub(super) fn first_host(afi: Afi, first: Address) -> Address {
    first | if afi == Afi::Ipv4 { 1 << IPV4_SHIFT } else { 1 }
}

/// Addresses for examples (RFC 5737, RFC 3849, RFC 9637).
pub(super) fn examples(afi: Afi) -> impl Iterator<Item = Address> {
    let all = ["192.0.2.1", "198.51.100.1", "203.0.113.1", "2001:db8::1", "3fff::1"];
    let all = all.into_iter().flat_map(str::parse::<IpAddr>);
    all.filter(move |it| it.is_ipv4() == (afi == Afi::Ipv4)).map(bits)
}

/// In order, a prefix is followed at once by all that it contains.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Prefix {
    pub(super) first: Address,
    pub(super) length: u8,
}

impl Prefix {
    pub(super) fn around(address: Address, length: u8) -> Self {
        Self { first: address & !host_bits(length), length }
    }

    pub(super) fn last(self) -> Address {
        self.first | host_bits(self.length)
    }

    pub(super) fn contains(self, other: Self) -> bool {
        self <= other && other.first <= self.last()
    }
}

fn host_bits(length: u8) -> Address {
    Address::MAX.checked_shr(length.into()).unwrap_or(0)
}

impl From<IpNet> for Prefix {
    fn from(prefix: IpNet) -> Self {
        Self { first: bits(prefix.network()), length: prefix.prefix_len() }
    }
}
