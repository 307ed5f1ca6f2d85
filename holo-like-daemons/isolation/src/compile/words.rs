//! How config spells the things that differ between the families.

use std::fmt::{Display, Result, Write};

use ipnet::IpNet;
use weft_types::Afi;

use super::backbone::is_point_to_point;
use super::links::Link;
use super::plan::exposed;
use crate::design::deployment::Routing;
use crate::design::{ClassId, Design};

pub(super) struct Words {
    pub(super) ip: &'static str,
    pub(super) family: &'static str,
    pub(super) ospf: &'static str,
    pub(super) rip: &'static str,
}

pub(super) fn words(afi: Afi) -> Words {
    match afi {
        Afi::Ipv4 => Words { ip: "ip", family: "ipv4", ospf: "ospf", rip: "rip" },
        Afi::Ipv6 => Words { ip: "ipv6", family: "ipv6", ospf: "ospf6", rip: "ripng" },
    }
}

/// Those in which a class has addresses. One that has none still learns routes.
pub(super) fn routed_families(design: &Design, class: ClassId) -> Vec<Afi> {
    let has_addresses = |afi: &Afi| !exposed(design, class, *afi).is_empty();
    let families = Vec::from_iter(Afi::ALL.into_iter().filter(has_addresses));
    if families.is_empty() { Afi::ALL.into() } else { families }
}

/// The lines of an interface that both ends of a site's link have. `address` picks the end.
pub(super) fn write_link(
    out: &mut impl Write,
    link: &Link,
    address: impl Fn(Afi) -> IpNet,
    (routing, families): (Routing, &[Afi]),
) -> Result {
    for afi in Afi::ALL {
        let Words { ip, ospf, .. } = words(afi);
        writeln!(out, " {ip} address {}", address(afi))?;
        if let (Routing::Ospf { area }, true) = (routing, families.contains(&afi)) {
            writeln!(out, " {ip} {ospf} area {area}")?;
            if is_point_to_point(link.ends(Afi::Ipv4).address) {
                writeln!(out, " {ip} {ospf} network point-to-point")?;
            }
        }
    }
    writeln!(out, "exit\n!")
}

pub(super) fn spaced(items: impl IntoIterator<Item = impl Display>) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(" ")
}
