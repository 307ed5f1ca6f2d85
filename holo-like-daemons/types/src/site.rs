//! Which site of a VPN a route leads to, and what a VRF does with route targets.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;

use crate::{Afi, IfName, Invalid, Rd, RouteTarget, VrfName};

/// As near as a PE can tell. Without a site of origin, the sites of another VRF look like one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Site {
    /// The site of origin (RFC 4364 §7), which is written as a target is.
    Origin(RouteTarget),
    /// A VRF of another PE. PEs may share a distinguisher.
    Remote(Rd, IpAddr),
    /// A VRF of this router.
    Vrf(VrfName),
    Neighbor(IpAddr),
    Interface(IfName),
}

/// What BGP tells fibd the targets of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum TargetUse {
    Import(Afi),
    Export(IpNet),
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Origin(origin) => write!(f, "soo {origin}"),
            Self::Remote(rd, pe) => write!(f, "rd {rd} at {pe}"),
            Self::Vrf(name) => write!(f, "vrf {name}"),
            Self::Neighbor(address) => write!(f, "neighbor {address}"),
            Self::Interface(name) => write!(f, "interface {name}"),
        }
    }
}

impl FromStr for Site {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let site = || match text.split(' ').collect::<Vec<_>>()[..] {
            ["soo", origin] => origin.parse().ok().map(Self::Origin),
            ["rd", rd, "at", pe] => Some(Self::Remote(Rd::of_any_type(rd)?, pe.parse().ok()?)),
            ["vrf", name] => name.parse().ok().map(Self::Vrf),
            ["neighbor", address] => address.parse().ok().map(Self::Neighbor),
            ["interface", name] => name.parse().ok().map(Self::Interface),
            _ => None,
        };
        let hint = "use `soo AS:N`, `rd AS:N at ADDRESS` or `vrf NAME`";
        site().ok_or_else(|| Invalid::new(format!("`{text}` is not a site"), hint))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sites_print_as_they_are_read() {
        let texts =
            ["soo 1:2", "rd 10.0.0.1:7 at ::1", "rd type9:000000000005 at 10.0.0.1", "vrf red"];
        for text in texts.into_iter().chain(["neighbor 10.0.0.2", "interface eth1.5"]) {
            assert_eq!(text.parse::<Site>().unwrap().to_string(), text);
        }
        assert!("rd 1:1".parse::<Site>().is_err());
    }
}
