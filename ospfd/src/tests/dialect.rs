//! Tests are written in IPv4 and for OSPFv2. For OSPFv3, each address is put into 2001:db8::/96.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use weft_types::Afi;

use crate::config::{Config, VersionConfig};
use crate::version::Version;

const GLOBAL: u128 = 0x2001_0db8 << 96;
const LINK_LOCAL: u128 = 0xfe80 << 112;

fn embed(base: u128, address: Ipv4Addr) -> IpAddr {
    Ipv6Addr::from(base | u128::from(address.to_bits())).into()
}

pub(super) fn to_v4(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V6(address) => Ipv4Addr::from(address.to_bits() as u32).into(),
        IpAddr::V4(_) => address,
    }
}

pub(super) fn prefix_to_v4(prefix: IpNet) -> IpNet {
    let shift = prefix.max_prefix_len() - 32;
    IpNet::new(to_v4(prefix.addr()), prefix.prefix_len().saturating_sub(shift)).unwrap()
}

pub(super) fn address<V: Version>(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(address) if V::AFI == Afi::Ipv6 => embed(GLOBAL, address),
        _ => address,
    }
}

pub(super) fn prefix<V: Version>(prefix: IpNet) -> IpNet {
    match (V::AFI, prefix.prefix_len()) {
        (Afi::Ipv4, _) => prefix,
        (Afi::Ipv6, 0) => "::/0".parse().unwrap(),
        (Afi::Ipv6, length) => IpNet::new(address::<V>(prefix.addr()), 96 + length).unwrap(),
    }
}

/// The addresses of a port that has this one in IPv4.
pub(super) fn addresses<V: Version>(address: Ipv4Addr) -> Vec<IpNet> {
    let link_local =
        (V::AFI == Afi::Ipv6).then(|| IpNet::new_assert(embed(LINK_LOCAL, address), 64));
    [prefix::<V>(IpNet::new_assert(address.into(), 24))].into_iter().chain(link_local).collect()
}

/// The line that names a neighbour on a non-broadcast network, from within its interface.
pub(super) fn neighbor<V: Version>(address: Ipv4Addr, options: &str) -> String {
    match V::AFI {
        Afi::Ipv4 => format!("router ospf\nneighbor {address} {options}"),
        Afi::Ipv6 => format!("ip ospf neighbor {} {options}", embed(LINK_LOCAL, address)),
    }
}

pub(super) fn config<V: Version>(text: &str) -> String {
    if V::AFI == Afi::Ipv4 {
        return text.into();
    }
    let word = |word: &str| match (word, word.parse()) {
        ("ip", _) => "ipv6".into(),
        ("ospf", _) => "ospf6".into(),
        ("rip", _) => "ripng".into(),
        (_, Ok(network)) => prefix::<V>(network).to_string(),
        _ => word.into(),
    };
    let text = text.replace("max-metric router-lsa", "stub-router").replace(
        "no graceful-restart helper strict-lsa-checking",
        "graceful-restart helper lsa-check-disable",
    );
    text.lines()
        .map(|line| line.split(' ').map(word).collect::<Vec<_>>().join(" ") + "\n")
        .collect()
}

pub(super) fn part<V: Version>(config: Config) -> VersionConfig {
    if V::AFI == Afi::Ipv4 { config.v2 } else { config.v3 }
}

/// Makes two tests of each of these generic functions.
macro_rules! in_both_versions {
    ($($test:ident),* $(,)?) => {
        $(mod $test {
            #[test]
            fn v2() {
                super::$test::<crate::v2::V2>();
            }

            #[test]
            fn v3() {
                super::$test::<crate::v3::V3>();
            }
        })*
    };
}

pub(super) use in_both_versions;
