//! The body of a grace-LSA (RFC 3623 Appendix A, RFC 5187 §2.2).

use std::net::Ipv4Addr;

use bytes::{BufMut, Bytes};
use nom::Parser;
use nom::bytes::complete::take;
use nom::multi::many0;
use nom::number::complete::be_u16;

use super::body::{Parsed, whole};

const PERIOD: u16 = 1;
const REASON: u16 = 2;
const ADDRESS: u16 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Grace {
    /// In seconds, from the LSA's age of zero.
    pub period: u32,
    pub reason: u8,
    /// Names the restarting router on a shared network, in version 2.
    pub address: Option<Ipv4Addr>,
}

impl Grace {
    pub(crate) const UNKNOWN: u8 = 0;
    pub(crate) const RESTART: u8 = 1;
    pub(crate) const UPGRADE: u8 = 2;
    pub(crate) const SWITCHOVER: u8 = 3;

    // RFC 3623 §5
    pub(crate) fn is_planned(&self) -> bool {
        matches!(self.reason, Self::RESTART | Self::UPGRADE)
    }

    /// `None` if it is malformed. Unknown fields are passed over.
    pub(crate) fn decode(body: &[u8]) -> Option<Self> {
        let fields = whole(many0(field), body)?;
        let value = |wanted| fields.iter().find(|(kind, _)| *kind == wanted).map(|(_, it)| *it);
        let address = value(ADDRESS).and_then(|it| <[u8; 4]>::try_from(it).ok());
        Some(Self {
            period: u32::from_be_bytes(value(PERIOD)?.try_into().ok()?),
            reason: u8::from_be_bytes(value(REASON)?.try_into().ok()?),
            address: address.map(Ipv4Addr::from),
        })
    }

    pub(crate) fn encode(&self) -> Bytes {
        let mut out = Vec::new();
        let mut put = |kind, value: &[u8]| {
            out.put_u16(kind);
            out.put_u16(value.len() as u16);
            out.put_slice(value);
            out.resize(out.len().next_multiple_of(4), 0);
        };
        put(PERIOD, &self.period.to_be_bytes());
        put(REASON, &[self.reason]);
        self.address.iter().for_each(|address| put(ADDRESS, &address.octets()));
        out.into_boxed_slice().into()
    }
}

fn field(input: &[u8]) -> Parsed<'_, (u16, &[u8])> {
    let (input, (kind, length)) = (be_u16, be_u16).parse(input)?;
    let (input, (value, _)) = (take(length), take(length.wrapping_neg() % 4)).parse(input)?;
    Ok((input, (kind, value)))
}
