//! Capabilities (RFC 5561).

use super::Status;
use super::code::IGNORABLE;
use super::tlv::{Tlvs, tagged};

/// A set, with a bit for each row of the table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Capabilities(pub u8);

const TABLE: [(Capabilities, u16, &str); 3] = [
    (Capabilities::DYNAMIC, 0x0506, "Dynamic Announcement"),
    (Capabilities::TYPED_WILDCARD, 0x050b, "Typed Wildcard"),
    (Capabilities::UNRECOGNIZED_NOTIFICATION, 0x0603, "Unrecognized Notification"),
];

/// The S bit.
const ANNOUNCED: u8 = 1 << 7;

impl Capabilities {
    pub(crate) const NONE: Self = Self(0);
    const DYNAMIC: Self = Self(1);
    /// RFC 5918 §4
    pub(crate) const TYPED_WILDCARD: Self = Self(2);
    /// RFC 5919 §3
    pub(crate) const UNRECOGNIZED_NOTIFICATION: Self = Self(4);
    pub(crate) const ALL: Self = Self(7);

    pub(crate) fn has(self, one: Self) -> bool {
        self.0 & one.0 != 0
    }

    pub(crate) fn changed(self, announced: Self, withdrawn: Self) -> Self {
        Self((self.0 | announced.0) & !withdrawn.0)
    }

    pub(crate) fn names(self) -> impl Iterator<Item = &'static str> {
        TABLE.into_iter().filter(move |(one, ..)| self.has(*one)).map(|(.., name)| name)
    }

    pub(super) fn is_known(kind: u16) -> bool {
        TABLE.iter().any(|(_, own, _)| *own == kind)
    }

    /// Those that a message announces, and those that it withdraws. None may come twice (§3).
    pub(super) fn read(tlvs: &Tlvs<'_>) -> Result<(Self, Self), Status> {
        let (mut announced, mut withdrawn) = (Self::NONE, Self::NONE);
        for (one, kind, _) in TABLE {
            match Vec::from_iter(tlvs.all(kind))[..] {
                [] => {}
                [&[state]] if state & ANNOUNCED != 0 => announced.0 |= one.0,
                [[_]] => withdrawn.0 |= one.0,
                _ => return Err(Status::MALFORMED_TLV),
            }
        }
        Ok((announced, withdrawn))
    }

    pub(super) fn write(self, out: &mut Vec<u8>, is_announced: bool) {
        for (_, kind, _) in TABLE.into_iter().filter(|(one, ..)| self.has(*one)) {
            tagged(out, kind | IGNORABLE, |out| out.push(if is_announced { ANNOUNCED } else { 0 }));
        }
    }
}
