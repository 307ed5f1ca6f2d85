//! What every LSA has, whatever it describes (RFC 2328 §12.1).

use std::cmp::Ordering;
use std::net::Ipv4Addr;

use bytes::Bytes;

use super::{RouterId, flags};

// RFC 2328 Appendix B and §12.1.6
pub(crate) const MAX_AGE: u16 = 3600;
const MAX_AGE_DIFF: u16 = 900;
pub(crate) const INFINITY: u32 = 0xff_ffff;
pub(crate) const INITIAL_SEQUENCE: i32 = i32::MIN + 1;
pub(crate) const MAX_SEQUENCE: i32 = i32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LsaType(pub u16);

/// Names an LSA within its scope.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LsaKey {
    pub kind: LsaType,
    pub id: Ipv4Addr,
    pub router: RouterId,
}

impl LsaKey {
    pub(crate) const WIRE_SIZE: usize = 12;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LsaHeader {
    /// In seconds, and at most `MAX_AGE`.
    pub age: u16,
    /// Zero in version 3.
    pub options: u8,
    pub key: LsaKey,
    pub sequence: i32,
    pub checksum: u16,
    pub length: u16,
}

impl LsaHeader {
    pub(crate) const WIRE_SIZE: usize = 20;

    pub(crate) fn is_max_age(&self) -> bool {
        self.age == MAX_AGE
    }

    pub(crate) fn older_by(self, seconds: u64) -> Self {
        Self { age: (u64::from(self.age) + seconds).min(MAX_AGE.into()) as u16, ..self }
    }

    /// `Greater` if this instance is the more recent (RFC 2328 §13.1).
    pub(crate) fn recency(&self, other: &Self) -> Ordering {
        let rank = |header: &Self| (header.sequence, header.checksum, header.is_max_age());
        rank(self).cmp(&rank(other)).then(match self.age.abs_diff(other.age) {
            ..=MAX_AGE_DIFF => Ordering::Equal,
            _ => other.age.cmp(&self.age),
        })
    }
}

/// The body stays as it came, and is parsed when it is needed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Lsa {
    pub header: LsaHeader,
    pub body: Bytes,
}

/// What an LSA says, whichever instance it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Content {
    pub options: u8,
    pub body: Bytes,
}

impl Lsa {
    pub(crate) fn content(&self) -> Content {
        Content { options: self.header.options, body: self.body.clone() }
    }

    /// `None` if it is flushed.
    pub(crate) fn live_content(&self) -> Option<Content> {
        (!self.header.is_max_age()).then(|| self.content())
    }
}

/// The B, E, V and Nt bits of a router-LSA.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct RouterFlags {
    pub border: bool,
    pub boundary: bool,
    /// A virtual link of the router's runs through the area.
    pub virtual_link: bool,
    /// It always translates the NSSA's LSAs.
    pub translator: bool,
}

impl RouterFlags {
    const BITS: [u8; 4] = [0x01, 0x02, 0x04, 0x10];

    pub(crate) fn from_bits(bits: u8) -> Self {
        let [border, boundary, virtual_link, translator] = Self::BITS.map(|bit| bits & bit != 0);
        Self { border, boundary, virtual_link, translator }
    }

    pub(crate) fn bits(self) -> u8 {
        let [b, e, v, nt] = Self::BITS;
        flags([(b, self.border), (e, self.boundary), (v, self.virtual_link), (nt, self.translator)])
    }
}
