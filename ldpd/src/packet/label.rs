//! What label messages are about: FECs (RFC 5036 §3.4.1), labels and their attributes.

use std::net::{IpAddr, Ipv4Addr};

use bytes::BufMut;
use ipnet::IpNet;
use nom::Parser;
use nom::bytes::complete::take;
use nom::multi::{length_data, many1};
use nom::number::complete::{be_u8, be_u16, be_u32};
use weft_types::{Afi, Label};

use super::tlv::{self, Input, Tlvs, tagged, whole};
use super::{LsrId, PwFec, Status, code};

/// A peer cannot make us keep more of its unknown TLVs for a mapping.
const MOST_PASSENGER_BYTES: usize = 128;
/// RFC 6667 §2
pub(crate) const ANY_PW_TYPE: u16 = 0x7fff;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Fec {
    Wildcard,
    /// RFC 5918
    Typed(FecType),
    Prefixes(Vec<IpNet>),
    Pseudowire(PwFec),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum FecType {
    Prefix(Afi),
    Pseudowire(u16),
}

/// The mappings that a withdraw or a release is about.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Selection {
    pub fec: Fec,
    /// Without one, any label.
    pub label: Option<Label>,
    pub reason: Option<Status>,
}

/// What a mapping or a request tells of its path (§2.8).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Attributes {
    /// Zero is unknown.
    pub hops: Option<u8>,
    /// The nearest router first.
    pub path: Vec<LsrId>,
    /// Unknown TLVs that ask to be passed on, as they came.
    pub passengers: Vec<u8>,
}

impl FecType {
    pub(crate) const PSEUDOWIRES: Self = Self::Pseudowire(ANY_PW_TYPE);
}

impl Fec {
    pub(super) fn read(tlvs: &Tlvs<'_>) -> Result<Self, Status> {
        let value = tlvs.value(code::FEC)?;
        match value {
            [code::WILDCARD] => return Ok(Self::Wildcard),
            // RFC 5918 §4: whatever follows it is ignored.
            [code::TYPED_WILDCARD, rest @ ..] => return typed(Input(rest)).map(Self::Typed),
            [code::PSEUDOWIRE, ..] => return PwFec::read(value).map(|it| Self::Pseudowire(it.0)),
            _ => {}
        }
        let (mut input, mut prefixes) = (Input(value), Vec::new());
        while prefixes.is_empty() || !input.0.is_empty() {
            match input.field(be_u8)? {
                code::PREFIX => prefixes.push(prefix(&mut input)?),
                code::WILDCARD => return Err(Status::MALFORMED_TLV),
                _ => return Err(Status::UNKNOWN_FEC),
            }
        }
        Ok(Self::Prefixes(prefixes))
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Wildcard => tagged(out, code::FEC, |out| out.put_u8(code::WILDCARD)),
            Self::Typed(kind) => tagged(out, code::FEC, |out| {
                let (element, detail) = match *kind {
                    FecType::Prefix(afi) => (code::PREFIX, tlv::family_code(afi)),
                    FecType::Pseudowire(kind) => (code::PSEUDOWIRE, kind),
                };
                out.extend([code::TYPED_WILDCARD, element, 2]);
                out.put_u16(detail);
            }),
            Self::Prefixes(prefixes) => write_prefixes(out, prefixes),
            Self::Pseudowire(fec) => fec.write(out, &[]),
        }
    }

    pub(crate) fn covers(&self, prefix: IpNet) -> bool {
        match self {
            Self::Wildcard => true,
            Self::Typed(kind) => *kind == FecType::Prefix(Afi::of(prefix.addr())),
            Self::Prefixes(prefixes) => prefixes.contains(&prefix),
            Self::Pseudowire(_) => false,
        }
    }
}

fn typed(mut input: Input<'_>) -> Result<FecType, Status> {
    match input.field((be_u8, length_data(be_u8)))? {
        (code::PREFIX, detail) => tlv::family(whole(detail, be_u16)?).map(FecType::Prefix),
        (code::PSEUDOWIRE, detail) => Ok(FecType::Pseudowire(whole(detail, be_u16)? & ANY_PW_TYPE)),
        _ => Err(Status::UNKNOWN_FEC),
    }
}

fn prefix(input: &mut Input<'_>) -> Result<IpNet, Status> {
    fn padded<const N: usize>(bytes: &[u8]) -> [u8; N] {
        std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0))
    }
    let (family, length) = input.field((be_u16, be_u8))?;
    let address: fn(&[u8]) -> IpAddr = match tlv::family(family)? {
        Afi::Ipv4 => |bytes| padded::<4>(bytes).into(),
        Afi::Ipv6 => |bytes| padded::<16>(bytes).into(),
    };
    let bytes = input.field(take(length.div_ceil(8)))?;
    Ok(IpNet::new(address(bytes), length).map_err(|_| Status::MALFORMED_TLV)?.trunc())
}

pub(super) fn write_prefixes(out: &mut Vec<u8>, prefixes: &[IpNet]) {
    tagged(out, code::FEC, |out| {
        for prefix in prefixes {
            out.put_u8(code::PREFIX);
            out.put_u16(tlv::family_code(Afi::of(prefix.addr())));
            out.put_u8(prefix.prefix_len());
            tlv::address(out, prefix.network(), prefix.prefix_len());
        }
    });
}

pub(super) fn read_label(tlvs: &Tlvs<'_>) -> Result<Option<Label>, Status> {
    let label = |number| Label::new(number).ok_or(Status::MALFORMED_TLV);
    tlvs.number(code::GENERIC_LABEL)?.map(label).transpose()
}

impl Selection {
    pub(crate) fn new(fec: Fec, label: Option<Label>) -> Self {
        Self { fec, label, reason: None }
    }

    pub(crate) fn one(prefix: IpNet, label: Label) -> Self {
        Self::new(Fec::Prefixes(vec![prefix]), Some(label))
    }

    pub(crate) fn admits(&self, label: Label) -> bool {
        self.label.is_none_or(|own| own == label)
    }
}

impl Attributes {
    /// A.2.7: an ingress that merges labels sends no path vector. The count goes even without loop
    /// detection, since Wireshark takes a PDU that ends with a short FEC for a truncated one.
    pub(crate) const OF_REQUEST: Self =
        Self { hops: Some(1), path: Vec::new(), passengers: Vec::new() };

    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub(super) fn read(tlvs: &Tlvs<'_>) -> Result<Self, Status> {
        let mut passengers = Vec::new();
        for (kind, value) in tlvs.passengers() {
            if passengers.len() + 4 + value.len() <= MOST_PASSENGER_BYTES {
                tagged(&mut passengers, kind, |out| out.extend(value));
            }
        }
        let path = tlvs.optional(code::PATH_VECTOR, many1(be_u32.map(Ipv4Addr::from)))?;
        let hops = tlvs.optional(code::HOP_COUNT, be_u8)?;
        Ok(Self { hops, path: path.unwrap_or_default(), passengers })
    }

    /// A path is cut short to fit in `room`. A loop beyond the cut shows in the hop count.
    pub(super) fn write(&self, out: &mut Vec<u8>, room: usize) {
        if let Some(hops) = self.hops {
            tagged(out, code::HOP_COUNT, |out| out.put_u8(hops));
        }
        if !self.path.is_empty() {
            let most = room.saturating_sub(5 + 4 + self.passengers.len()) / 4;
            let path = self.path.iter().take(most);
            tagged(out, code::PATH_VECTOR, |out| path.for_each(|id| out.extend(id.octets())));
        }
        out.extend(&self.passengers);
    }
}
