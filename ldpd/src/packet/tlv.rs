//! TLVs (RFC 5036 §3.3), and the pieces that all messages are made of.

use std::net::IpAddr;

use bytes::BufMut;
use nom::Parser;
use nom::combinator::all_consuming;
use nom::multi::length_data;
use nom::number::complete::{be_u16, be_u32};
use smallvec::SmallVec;
use weft_types::Afi;

use super::code::{self, FORWARD, IGNORABLE};
use super::{Capabilities, Status};

/// The bytes that remain, read piece by piece.
pub(super) struct Input<'a>(pub &'a [u8]);

pub(super) trait Piece<'a, T>: Parser<&'a [u8], Output = T, Error = ()> {}
impl<'a, T, P: Parser<&'a [u8], Output = T, Error = ()>> Piece<'a, T> for P {}

impl<'a> Input<'a> {
    pub(super) fn next<T>(
        &mut self,
        mut piece: impl Piece<'a, T>,
        or: Status,
    ) -> Result<T, Status> {
        let (rest, value) = piece.parse(self.0).map_err(|_| or)?;
        self.0 = rest;
        Ok(value)
    }

    /// A part of a TLV's value.
    pub(super) fn field<T>(&mut self, piece: impl Piece<'a, T>) -> Result<T, Status> {
        self.next(piece, Status::MALFORMED_TLV)
    }
}

pub(super) fn whole<'a, T>(value: &'a [u8], piece: impl Piece<'a, T>) -> Result<T, Status> {
    Input(value).field(all_consuming(piece))
}

/// Those of one message. Their types still have the U and F bits.
pub(super) struct Tlvs<'a>(SmallVec<[(u16, &'a [u8]); 4]>);

impl<'a> Tlvs<'a> {
    /// `unknown` is what an unknown one deserves, unless it asks to be ignored.
    pub(super) fn new(body: &'a [u8], unknown: Status) -> Result<Self, Status> {
        let (mut input, mut tlvs) = (Input(body), SmallVec::new());
        while !input.0.is_empty() {
            tlvs.push(input.next((be_u16, length_data(be_u16)), Status::BAD_TLV_LENGTH)?);
        }
        let may_pass = tlvs.iter().all(|(kind, _)| kind & IGNORABLE != 0 || is_known(*kind));
        if may_pass { Ok(Self(tlvs)) } else { Err(unknown) }
    }

    pub(super) fn all(&self, kind: u16) -> impl Iterator<Item = &'a [u8]> {
        self.0.iter().filter(move |(own, _)| bare(*own) == kind).map(|(_, value)| *value)
    }

    pub(super) fn value(&self, kind: u16) -> Result<&'a [u8], Status> {
        self.all(kind).next().ok_or(Status::MISSING_PARAMETERS)
    }

    pub(super) fn optional<T>(
        &self,
        kind: u16,
        piece: impl Piece<'a, T>,
    ) -> Result<Option<T>, Status> {
        self.all(kind).next().map(|value| whole(value, piece)).transpose()
    }

    pub(super) fn number(&self, kind: u16) -> Result<Option<u32>, Status> {
        self.optional(kind, be_u32)
    }

    /// The unknown ones that ask to be passed on.
    pub(super) fn passengers(&self) -> impl Iterator<Item = (u16, &'a [u8])> {
        self.0.iter().copied().filter(|(kind, _)| kind & FORWARD != 0 && !is_known(*kind))
    }
}

fn bare(kind: u16) -> u16 {
    kind & !(IGNORABLE | FORWARD)
}

/// All of §3.8, and those of the extensions. A few say nothing to us, as ATM's labels do.
fn is_known(kind: u16) -> bool {
    Capabilities::is_known(bare(kind))
        || matches!(
            bare(kind),
            0x100 | 0x101 | 0x103 | 0x104 | 0x200..=0x202 | 0x300..=0x304 | 0x400..=0x404
                | 0x500..=0x503 | 0x600 | 0x701 | 0x96a..=0x96c
        )
}

/// PDUs, messages and TLVs all begin with a tag and the length of what follows.
pub(super) fn tagged(out: &mut Vec<u8>, tag: u16, value: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.put_u16(tag);
    out.put_u16(0);
    value(out);
    set_length(out, start);
}

pub(super) fn set_length(out: &mut [u8], start: usize) {
    let length = (out.len() - start - 4) as u16;
    out[start + 2..start + 4].copy_from_slice(&length.to_be_bytes());
}

pub(super) fn number(out: &mut Vec<u8>, kind: u16, number: Option<u32>) {
    if let Some(number) = number {
        tagged(out, kind, |out| out.put_u32(number));
    }
}

pub(super) fn family_code(afi: Afi) -> u16 {
    if afi == Afi::Ipv4 { code::IPV4 } else { code::IPV6 }
}

pub(super) fn family(code: u16) -> Result<Afi, Status> {
    Afi::ALL.into_iter().find(|afi| family_code(*afi) == code).ok_or(Status::UNSUPPORTED_FAMILY)
}

/// As many octets of an address as hold so many bits.
pub(super) fn address(out: &mut Vec<u8>, address: IpAddr, bits: u8) {
    let count = bits.div_ceil(8).into();
    match address {
        IpAddr::V4(address) => out.extend(address.octets().into_iter().take(count)),
        IpAddr::V6(address) => out.extend(address.octets().into_iter().take(count)),
    }
}
