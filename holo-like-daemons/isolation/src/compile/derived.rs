//! The names and numbers that a design does not pin.
//!
//! Each comes from the names of what it belongs to, and from nothing else, so no other change to a
//! design can move it. Deployed routers hold them: no formula here may ever change.

use std::net::IpAddr;

use ipnet::IpNet;
use sha2::{Digest, Sha256};
use weft_types::{Rd, RouteTarget, VrfName};

use crate::design::{ClassId, Design, Name, VpnId};

/// Whose config is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Target {
    Weft,
    Frr,
}

impl Target {
    /// FRR's VRFs are devices of the kernel.
    pub(super) fn longest_name(self) -> usize {
        match self {
            Self::Weft => 32,
            Self::Frr => 15,
        }
    }

    /// A VRF's targets stand on one line, of which Weft reads 16 KiB, and FRR 256 words.
    pub(super) fn most_targets(self) -> usize {
        match self {
            Self::Weft => 700,
            Self::Frr => 250,
        }
    }
}

/// The first eight bytes of the SHA-256.
pub(super) fn hash(text: &str) -> u64 {
    Sha256::digest(text)[..8].iter().fold(0, |hash, byte| hash << 8 | u64::from(*byte))
}

/// A private AS (RFC 6996) and a number: 42 bits, where the provider's AS would leave 32 or 16.
fn pair(text: &str) -> u64 {
    let hash = hash(text);
    (64512 + (hash >> 32) % 1023) << 32 | hash & 0xffff_ffff
}

fn community(text: &str) -> RouteTarget {
    RouteTarget::from_community(0x0002 << 48 | pair(text)).expect("type 0 is a target's")
}

pub(crate) fn route_target(design: &Design, vpn: VpnId) -> RouteTarget {
    design[vpn].target.unwrap_or_else(|| community(&format!("vpn {}", design[vpn].name)))
}

/// It is written as a target is.
pub(crate) fn site_of_origin(design: &Design, class: ClassId) -> RouteTarget {
    let derived = || community(&format!("origin {}", design.class_name(class)));
    design[class].access.origin.unwrap_or_else(derived)
}

pub(super) fn rd(design: &Design, class: ClassId, router: &Name) -> Rd {
    let derived = || Rd(pair(&format!("rd {} {router}", design.class_name(class))));
    design[class].access.rds.get(router).copied().unwrap_or_else(derived)
}

pub(crate) fn vrf_name(design: &Design, class: ClassId, target: Target) -> VrfName {
    let derived =
        || label(design, class, target.longest_name()).parse().expect("a label is a name");
    design[class].access.vrf.unwrap_or_else(derived)
}

/// `site-class`, if that fits and can be read in only one way; else its start, and a hash.
pub(super) fn label(design: &Design, id: ClassId, longest: usize) -> String {
    let (site, class) = (&design[design[id].site].name, &design[id].name);
    let plain = format!("{site}-{class}");
    if plain.len() <= longest && !plain.contains('.') && !class.as_str().contains('-') {
        return plain;
    }
    let start: String = plain.replace('.', "_").chars().take(longest - 9).collect();
    format!("{start}_{:08x}", hash(&format!("vrf {site}/{class}")) >> 32)
}

/// One of a pool's subnets of this length.
pub(super) fn subnet(pool: IpNet, length: u8, text: &str) -> IpNet {
    let number = u128::from(hash(text)) % (1 << (length - pool.prefix_len()));
    let offset = number << (pool.max_prefix_len() - length);
    IpNet::new_assert(plus(pool.network(), offset), length)
}

pub(super) fn plus(address: IpAddr, offset: u128) -> IpAddr {
    match address {
        IpAddr::V4(it) => IpAddr::V4(it.to_bits().wrapping_add(offset as u32).into()),
        IpAddr::V6(it) => IpAddr::V6(it.to_bits().wrapping_add(offset).into()),
    }
}
