//! BGP's messages, to and from bytes. Nothing here knows of a session's state.

mod as_path;
mod attributes;
mod family;
mod nlri;
mod notification;
mod open;
mod ospf;
mod update;

#[cfg(test)]
mod captures;
#[cfg(test)]
mod malformed;
#[cfg(test)]
pub(crate) mod tests;

use std::net::{IpAddr, Ipv6Addr};

use bytes::{BufMut, BytesMut};

pub(crate) use as_path::AsPath;
pub(crate) use attributes::Attributes;
pub(crate) use family::{AfiSafi, Families};
pub(crate) use nlri::{Key, Membership, Nlri};
pub(crate) use notification::{Code, Notification};
pub(crate) use open::{Open, Relation, Restart};
pub(crate) use ospf::OspfCommunity;
pub(crate) use update::{Announcement, Encoded, Update, end_of_rib, withdraw};

pub(crate) const PORT: u16 = 179;
const MARKER: [u8; 16] = [0xff; 16];
pub(crate) const HEADER_LEN: usize = 19;
const MAX_LEN: usize = 4096;
/// RFC 8654
const MAX_EXTENDED_LEN: usize = 65535;

/// The result of a parser whose caller knows best what its failure means.
type Parsed<'a, T> = nom::IResult<&'a [u8], T, ()>;

/// What of a session decides how the updates in one direction read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Dialect {
    pub(crate) four_octet_as: bool,
    pub(crate) external: bool,
    /// Both ends are in one confederation.
    pub(crate) in_confederation: bool,
    /// Plain IPv4 routes may have IPv6 next hops (RFC 8950).
    pub(crate) has_extended_next_hops: bool,
    pub(crate) has_extended_messages: bool,
    pub(crate) add_path: Families,
    /// A global next hop, and the link-local one that goes with it (RFC 2545 §3).
    pub(crate) link_local: Option<(Ipv6Addr, Ipv6Addr)>,
}

impl Dialect {
    pub(crate) fn takes_next_hop(self, family: AfiSafi, address: IpAddr) -> bool {
        family.takes_next_hop(address) || self.extends(family)
    }

    pub(crate) fn extends(self, family: AfiSafi) -> bool {
        self.has_extended_next_hops && family == AfiSafi::Ipv4Unicast
    }

    fn max_len(self) -> usize {
        if self.has_extended_messages { MAX_EXTENDED_LEN } else { MAX_LEN }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Open = 1,
    Update,
    Notification,
    Keepalive,
    RouteRefresh,
}

impl Kind {
    pub(crate) const ALL: [Kind; 5] =
        [Self::Open, Self::Update, Self::Notification, Self::Keepalive, Self::RouteRefresh];

    // RFC 4271 §6.1
    fn allows(self, len: usize) -> bool {
        match self {
            Self::Open => (29..=MAX_LEN).contains(&len),
            Self::Update | Self::RouteRefresh => len >= 23,
            Self::Notification => len >= 21,
            Self::Keepalive => len == HEADER_LEN,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Message {
    Open(Open),
    Update(Update),
    Notification(Notification),
    Keepalive,
    /// A request has the subtype zero (RFC 7313 §3.2). The family is `None` if it is unknown.
    RouteRefresh {
        family: Option<AfiSafi>,
        subtype: u8,
    },
}

/// One message of a stream, its header checked.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Frame<'a> {
    pub(crate) kind: Kind,
    pub(crate) bytes: &'a [u8],
}

impl<'a> Frame<'a> {
    /// `None` until the whole of it has come.
    pub(crate) fn first_of(
        stream: &'a [u8],
        dialect: Dialect,
    ) -> Result<Option<Self>, Notification> {
        let Some(&[marker @ .., high, low, kind]) = stream.first_chunk::<HEADER_LEN>() else {
            return Ok(None);
        };
        if marker != MARKER {
            return Err(Code::NOT_SYNCHRONIZED.into());
        }
        let len = usize::from(u16::from_be_bytes([high, low]));
        let known = Kind::ALL.into_iter().find(|known| *known as u8 == kind);
        if !(HEADER_LEN..=dialect.max_len()).contains(&len)
            || known.is_some_and(|kind| !kind.allows(len))
        {
            return Err(Code::BAD_LENGTH.with(&[high, low]));
        }
        let kind = known.ok_or_else(|| Code::BAD_TYPE.with(&[kind]))?;
        Ok(stream.get(..len).map(|bytes| Frame { kind, bytes }))
    }

    /// The error is what the sender must be told as the session ends.
    pub(crate) fn decode(self, dialect: Dialect) -> Result<Message, Notification> {
        let body = self.bytes.get(HEADER_LEN..).unwrap_or_default();
        Ok(match (self.kind, body) {
            (Kind::Open, _) => Message::Open(Open::decode(body)?),
            (Kind::Update, _) => Message::Update(Update::decode(body, dialect)?),
            (Kind::Notification, &[code, subcode, ref data @ ..]) => {
                Message::Notification(Code(code, subcode).with(data))
            }
            (Kind::Notification, _) => return Err(Code::BAD_LENGTH.into()),
            (Kind::Keepalive, _) => Message::Keepalive,
            (Kind::RouteRefresh, &[high, low, subtype, safi]) => {
                let family = AfiSafi::from_wire(u16::from_be_bytes([high, low]), safi);
                Message::RouteRefresh { family, subtype }
            }
            (Kind::RouteRefresh, _) => Message::RouteRefresh { family: None, subtype: 0 },
        })
    }
}

fn put_message(out: &mut BytesMut, kind: Kind, body: impl FnOnce(&mut BytesMut)) {
    let start = out.len();
    out.put_slice(&MARKER);
    out.put_slice(&[0, 0, kind as u8]);
    body(out);
    let len = (out.len() - start) as u16;
    out[start + MARKER.len()..][..2].copy_from_slice(&len.to_be_bytes());
}

/// Writes something after its length in two bytes.
fn put_sized(out: &mut BytesMut, body: impl FnOnce(&mut BytesMut)) {
    out.put_u16(0);
    let start = out.len();
    body(out);
    let len = (out.len() - start) as u16;
    out[start - 2..start].copy_from_slice(&len.to_be_bytes());
}

pub(crate) fn keepalive(out: &mut BytesMut) {
    put_message(out, Kind::Keepalive, |_| ());
}

pub(crate) fn route_refresh(out: &mut BytesMut, family: AfiSafi) {
    put_message(out, Kind::RouteRefresh, |out| family.put_padded(out));
}
