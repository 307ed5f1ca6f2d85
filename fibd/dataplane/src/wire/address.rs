//! What an address says of itself.

use std::hash::{Hash, Hasher};
use std::net::IpAddr;

/// An address as a key. `IpAddr` is hashed in parts, and read across the stores that made it, which
/// stalls the processor.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Bits {
    V4(u32),
    V6(u128),
}

impl From<IpAddr> for Bits {
    fn from(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self::V4(address.to_bits()),
            IpAddr::V6(address) => Self::V6(address.to_bits()),
        }
    }
}

impl Hash for Bits {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        match *self {
            Self::V4(bits) => hasher.write_u32(bits),
            Self::V6(bits) => hasher.write_u128(bits),
        }
    }
}

/// Multicast, or the limited broadcast.
pub(crate) fn is_group(address: IpAddr) -> bool {
    address.is_multicast() || matches!(address, IpAddr::V4(address) if address.is_broadcast())
}

/// Whether it means nothing without an interface.
pub(crate) fn is_link_scoped(address: IpAddr) -> bool {
    is_group(address) || matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

/// Whether no router may forward a packet from or to it (RFC 3927 §2.7, RFC 4291 §2.5.6).
pub(crate) fn is_link_local(address: IpAddr) -> bool {
    is_link_scoped(address) || matches!(address, IpAddr::V4(address) if address.is_link_local())
}

/// Whether it can name no node on a network (RFC 1812 §5.3.7, RFC 4291 §2.5.2 and §2.5.3).
pub(crate) fn is_martian(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => {
            matches!(address.octets()[0], 0 | 127 | 240..) && !address.is_broadcast()
        }
        IpAddr::V6(address) => {
            address.is_unspecified() || address.is_loopback() || is_loopback(address.into())
        }
    }
}

/// Whether it is in 127/8, perhaps mapped to IPv6: where LSP ping's requests go (RFC 8029 §2.1).
#[inline(always)]
pub(crate) fn is_loopback(address: IpAddr) -> bool {
    matches!(address.to_canonical(), IpAddr::V4(address) if address.is_loopback())
}

/// Whether it names one node, which can be answered.
pub(crate) fn is_unicast(address: IpAddr) -> bool {
    !is_group(address) && !is_martian(address)
}
