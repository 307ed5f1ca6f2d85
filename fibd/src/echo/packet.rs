//! MPLS echo requests and replies (RFC 8029 §3).

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytes::{Buf, BufMut, TryGetError};
use ipnet::IpNet;
use weft_types::{Afi, Label, Rd};

const VERSION: u16 = 1;
pub(super) const REQUEST: u8 = 1;
pub(super) const REPLY: u8 = 2;

pub(super) const VALIDATE_FECS: u16 = 1;
pub(super) const ONLY_IF_EXPIRED: u16 = 2;

pub(super) const REPLY_BY_UDP: u8 = 2;
pub(super) const REPLY_WITH_ALERT: u8 = 3;
pub(super) const REPLY_ON_CHANNEL: u8 = 4;

/// The first byte of a pad.
pub(super) const DROP_PAD: u8 = 1;
pub(super) const COPY_PAD: u8 = 2;

const FEC_STACK: u16 = 1;
const PAD: u16 = 3;
const VENDOR: u16 = 5;
const ARRIVAL: u16 = 7;
const ERRORED: u16 = 9;
const REPLY_CLASS: u16 = 10;
const MAPPING: u16 = 20;
const FIRST_OPTIONAL: u16 = 0x8000;

const MULTIPATH: u16 = 1;
const LABELS: u16 = 2;
const NO_FLOWS: u8 = 0;
const MASKED_ADDRESSES: u8 = 8;
const WANTS_ARRIVAL: u8 = 2;
const BY_LDP: u8 = 3;

/// Of a longer mask, the rest is left out of the answer.
const MASK: usize = 32;
/// More than there can be labels.
const MOST_FECS: usize = 32;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Malformed;

impl From<TryGetError> for Malformed {
    fn from(_: TryGetError) -> Self {
        Self
    }
}

/// §3.1
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Code(pub(super) u8);

impl Code {
    pub(super) const MALFORMED: Self = Self(1);
    pub(super) const NOT_UNDERSTOOD: Self = Self(2);
    pub(super) const EGRESS: Self = Self(3);
    pub(super) const NO_MAPPING: Self = Self(4);
    pub(super) const MISMATCH: Self = Self(5);
    pub(super) const UPSTREAM_UNKNOWN: Self = Self(6);
    pub(super) const SWITCHED: Self = Self(8);
    pub(super) const UNLABELLED: Self = Self(9);
    pub(super) const WRONG_LABEL: Self = Self(10);
    pub(super) const NO_ENTRY: Self = Self(11);
    pub(super) const NO_PROTOCOL: Self = Self(12);
    pub(super) const SEE_MAPPINGS: Self = Self(14);
    pub(super) const FEC_CHANGED: Self = Self(15);

    /// The bottom of a stack has depth 1.
    pub(super) fn at(self, depth: usize) -> Outcome {
        Outcome { code: self, depth: depth.try_into().unwrap_or(0) }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Outcome {
    pub(super) code: Code,
    pub(super) depth: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Header {
    pub(super) flags: u16,
    pub(super) kind: u8,
    pub(super) reply_mode: u8,
    pub(super) outcome: Outcome,
    pub(super) handle: u32,
    pub(super) sequence: u32,
    /// In NTP's format.
    pub(super) sent: u64,
    pub(super) received: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Body {
    /// Outermost first.
    pub(super) fecs: Vec<Fec>,
    pub(super) mappings: Vec<Mapping>,
    /// Where the request came in, and its stack as it was on the wire (§3.7).
    pub(super) arrival: Option<(Link, Vec<u8>)>,
    pub(super) reply_class: Option<u8>,
    pub(super) pad: Option<Vec<u8>>,
    /// Mandatory TLVs of other types. They are written as errored ones (§3.8).
    pub(super) unknown: Vec<(u16, Vec<u8>)>,
}

/// §3.2
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Fec {
    Ldp(IpNet),
    Vpn(Rd, IpNet),
    Pseudowire { sender: IpAddr, remote: IpAddr, id: u32, kind: u16 },
    Bgp(IpNet),
    Generic(IpNet),
    Nil(Label),
    Other(u16, Vec<u8>),
}

/// A router, and its address on a link if that is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Link {
    pub(super) router: IpAddr,
    pub(super) interface: Option<IpAddr>,
}

/// Where a router sends a path's packets: the Downstream Detailed Mapping of §3.4.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Mapping {
    pub(super) mtu: u16,
    pub(super) link: Link,
    pub(super) wants_arrival: bool,
    pub(super) outcome: Outcome,
    /// Outermost first, with any implicit null.
    pub(super) labels: Vec<Label>,
    /// Whether the outermost is LDP's.
    pub(super) is_ldp: bool,
    pub(super) flows: Option<Flows>,
}

/// Destinations in 127/8, as a bit for each from `base` on (§3.4.1.1.1).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Flows {
    base: u32,
    mask: Vec<u8>,
}

impl Flows {
    pub(super) fn many() -> Self {
        Self { base: Ipv4Addr::new(127, 0, 1, 0).into(), mask: vec![0xff; MASK] }
    }

    fn address(&self, bit: usize, afi: Afi) -> IpAddr {
        let address = Ipv4Addr::from(self.base.wrapping_add(bit as u32));
        if afi == Afi::Ipv4 { address.into() } else { address.to_ipv6_mapped().into() }
    }

    fn bits(&self) -> impl Iterator<Item = usize> {
        (0..self.mask.len() * 8).filter(|bit| self.mask[bit / 8] & 0x80 >> (bit % 8) != 0)
    }

    pub(super) fn addresses(&self, afi: Afi) -> impl Iterator<Item = IpAddr> {
        self.bits().map(move |bit| self.address(bit, afi))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.bits().next().is_none()
    }

    pub(super) fn only(&self, afi: Afi, kept: &[IpAddr]) -> Self {
        let mut mask = vec![0; self.mask.len()];
        for bit in self.bits().filter(|bit| kept.contains(&self.address(*bit, afi))) {
            mask[bit / 8] |= 0x80 >> (bit % 8);
        }
        Self { base: self.base, mask }
    }
}

impl Link {
    pub(super) fn to(address: IpAddr) -> Self {
        Self { router: address, interface: Some(address) }
    }

    /// The labels are known, but not the neighbour.
    pub(super) fn nameless(afi: Afi) -> Self {
        let router = either(afi, Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into());
        Self { router, interface: None }
    }

    /// Neither is known.
    pub(super) fn any(afi: Afi) -> Self {
        let router = either(afi, [224, 0, 0, 2].into(), [0xff02, 0, 0, 0, 0, 0, 0, 2].into());
        Self { router, interface: None }
    }

    fn kind(self) -> u8 {
        either(Afi::of(self.router), 1, 3) + u8::from(self.interface.is_none())
    }

    fn read(kind: u8, bytes: &mut &[u8]) -> Result<Self, Malformed> {
        let afi = match kind {
            1 | 2 => Afi::Ipv4,
            3 | 4 => Afi::Ipv6,
            _ => return Err(Malformed),
        };
        let router = address(afi, bytes)?;
        let interface = match kind {
            1 | 3 => Some(address(afi, bytes)?),
            _ => bytes.try_get_u32().map(|_index| None)?,
        };
        Ok(Self { router, interface })
    }

    fn write(self, out: &mut Vec<u8>) {
        put_address(out, self.router);
        put_address(out, self.interface.unwrap_or(Ipv4Addr::UNSPECIFIED.into()));
    }
}

impl Header {
    /// Gives the TLVs too.
    pub(super) fn read(mut bytes: &[u8]) -> Result<(Self, &[u8]), Malformed> {
        if bytes.try_get_u16()? != VERSION {
            return Err(Malformed);
        }
        let header = Self {
            flags: bytes.try_get_u16()?,
            kind: bytes.try_get_u8()?,
            reply_mode: bytes.try_get_u8()?,
            outcome: outcome(&mut bytes)?,
            handle: bytes.try_get_u32()?,
            sequence: bytes.try_get_u32()?,
            sent: bytes.try_get_u64()?,
            received: bytes.try_get_u64()?,
        };
        Ok((header, bytes))
    }

    pub(super) fn message(&self, body: &Body) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_u16(VERSION);
        out.put_u16(self.flags);
        out.extend([self.kind, self.reply_mode, self.outcome.code.0, self.outcome.depth]);
        out.put_u32(self.handle);
        out.put_u32(self.sequence);
        out.put_u64(self.sent);
        out.put_u64(self.received);
        body.write(&mut out);
        out
    }
}

impl Body {
    pub(super) fn read(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut body = Self::default();
        for (kind, mut value) in tlvs(bytes)? {
            match kind {
                FEC_STACK => {
                    let fecs = tlvs(value)?.into_iter().map(|(kind, value)| Fec::read(kind, value));
                    body.fecs = fecs.collect::<Result<_, _>>()?;
                }
                MAPPING => body.mappings.push(Mapping::read(value)?),
                ARRIVAL => {
                    let [kind, ..] = value.try_get_u32()?.to_be_bytes();
                    body.arrival = Some((Link::read(kind, &mut value)?, value.into()));
                }
                REPLY_CLASS => body.reply_class = Some(value.try_get_u8()?),
                PAD => body.pad = Some(value.into()),
                VENDOR | ERRORED | FIRST_OPTIONAL.. => {}
                _ => body.unknown.push((kind, value.into())),
            }
        }
        if body.fecs.len() > MOST_FECS { Err(Malformed) } else { Ok(body) }
    }

    fn write(&self, out: &mut Vec<u8>) {
        if !self.fecs.is_empty() {
            put_tlv(out, FEC_STACK, |out| self.fecs.iter().for_each(|fec| fec.write(out)));
        }
        for mapping in &self.mappings {
            put_tlv(out, MAPPING, |out| mapping.write(out));
        }
        if let Some((link, stack)) = &self.arrival {
            put_tlv(out, ARRIVAL, |out| {
                out.extend([link.kind(), 0, 0, 0]);
                link.write(out);
                out.extend(stack);
            });
        }
        if let Some(class) = self.reply_class {
            put_tlv(out, REPLY_CLASS, |out| out.extend([class, 0, 0, 0]));
        }
        if !self.unknown.is_empty() {
            put_tlv(out, ERRORED, |out| {
                self.unknown.iter().for_each(|(kind, it)| put_tlv(out, *kind, |out| out.extend(it)))
            });
        }
        if let Some(pad) = &self.pad {
            put_tlv(out, PAD, |out| out.extend(pad));
        }
    }

    pub(super) fn arrived_under(&self) -> Option<Vec<Label>> {
        self.arrival.as_ref().map(|(_, stack)| labels(stack))
    }
}

impl Fec {
    fn read(kind: u16, mut value: &[u8]) -> Result<Self, Malformed> {
        let afi = if matches!(kind, 2 | 7 | 13 | 15 | 24) { Afi::Ipv6 } else { Afi::Ipv4 };
        let prefix = |mut bytes: &[u8]| {
            let prefix = IpNet::new(address(afi, &mut bytes)?, bytes.try_get_u8()?);
            prefix.map(|it| it.trunc()).map_err(|_| Malformed)
        };
        Ok(match kind {
            1 | 2 => Self::Ldp(prefix(value)?),
            6 | 7 => Self::Vpn(Rd(value.try_get_u64()?), prefix(value)?),
            10 | 24 => Self::Pseudowire {
                sender: address(afi, &mut value)?,
                remote: address(afi, &mut value)?,
                id: value.try_get_u32()?,
                kind: value.try_get_u16()?,
            },
            12 | 13 => Self::Bgp(prefix(value)?),
            14 | 15 => Self::Generic(prefix(value)?),
            16 => Self::Nil(Label::from_bits(value.try_get_u32()? >> 12)),
            _ => Self::Other(kind, value.into()),
        })
    }

    fn write(&self, out: &mut Vec<u8>) {
        let mut put_prefix = |ipv4, ipv6, rd: Option<Rd>, prefix: IpNet| {
            put_tlv(out, either(Afi::of(prefix.addr()), ipv4, ipv6), |out| {
                out.extend(rd.into_iter().flat_map(|rd| rd.0.to_be_bytes()));
                put_address(out, prefix.addr());
                out.push(prefix.prefix_len());
            })
        };
        match *self {
            Self::Ldp(prefix) => put_prefix(1, 2, None, prefix),
            Self::Vpn(rd, prefix) => put_prefix(6, 7, Some(rd), prefix),
            Self::Bgp(prefix) => put_prefix(12, 13, None, prefix),
            Self::Generic(prefix) => put_prefix(14, 15, None, prefix),
            Self::Pseudowire { sender, remote, id, kind } => {
                put_tlv(out, either(Afi::of(sender), 10, 24), |out| {
                    put_address(out, sender);
                    put_address(out, remote);
                    out.put_u32(id);
                    out.put_u16(kind);
                })
            }
            Self::Nil(label) => put_tlv(out, 16, |out| out.put_u32(label.get() << 12)),
            Self::Other(kind, ref value) => put_tlv(out, kind, |out| out.extend(value)),
        }
    }
}

impl fmt::Display for Fec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ldp(prefix) | Self::Bgp(prefix) | Self::Generic(prefix) => prefix.fmt(f),
            Self::Vpn(rd, prefix) => write!(f, "{prefix} with RD {rd}"),
            Self::Pseudowire { sender, id: 0, .. } => write!(f, "a pseudowire from {sender}"),
            Self::Pseudowire { sender, id, .. } => write!(f, "pseudowire {id} from {sender}"),
            Self::Nil(label) => write!(f, "label {label}"),
            Self::Other(kind, _) => write!(f, "a FEC of type {kind}"),
        }
    }
}

impl Mapping {
    pub(super) fn new(link: Link) -> Self {
        let (outcome, labels) = Default::default();
        Self { mtu: 0, link, wants_arrival: false, outcome, labels, is_ldp: false, flows: None }
    }

    pub(super) fn on_wire(&self) -> impl Iterator<Item = Label> {
        self.labels.iter().copied().filter(|label| *label != Label::IMPLICIT_NULL)
    }

    fn read(mut bytes: &[u8]) -> Result<Self, Malformed> {
        let (mtu, kind, flags) = (bytes.try_get_u16()?, bytes.try_get_u8()?, bytes.try_get_u8()?);
        let link = Link::read(kind, &mut bytes)?;
        let (outcome, len) = (outcome(&mut bytes)?, bytes.try_get_u16()?.into());
        let wants_arrival = flags & WANTS_ARRIVAL != 0;
        let mut mapping = Self { mtu, wants_arrival, outcome, ..Self::new(link) };
        for (kind, mut value) in tlvs(bytes.get(..len).ok_or(Malformed)?)? {
            match kind {
                LABELS => {
                    (mapping.labels, mapping.is_ldp) =
                        (labels(value), value.get(3) == Some(&BY_LDP))
                }
                MULTIPATH => match value.try_get_u32()?.to_be_bytes() {
                    [NO_FLOWS, ..] => mapping.flows = Some(Flows::default()),
                    [MASKED_ADDRESSES, ..] => {
                        let base = match address(Afi::of(link.router), &mut value)? {
                            IpAddr::V4(base) => base.to_bits(),
                            IpAddr::V6(base) => base.to_bits() as u32,
                        };
                        let mask = value.iter().copied().take(MASK).collect();
                        mapping.flows = Some(Flows { base, mask });
                    }
                    _ => {}
                },
                _ => {}
            }
        }
        Ok(mapping)
    }

    fn write(&self, out: &mut Vec<u8>) {
        let mut subs = Vec::new();
        if !self.labels.is_empty() {
            let entries = self.labels.iter().zip(1..).flat_map(|(label, count)| {
                let protocol = if count == 1 && self.is_ldp { BY_LDP } else { 0 };
                let bottom = u32::from(count == self.labels.len());
                (label.get() << 12 | bottom << 8 | u32::from(protocol)).to_be_bytes()
            });
            put_tlv(&mut subs, LABELS, |out| out.extend(entries));
        }
        if let Some(flows) = &self.flows {
            let mut info = Vec::new();
            if !flows.is_empty() {
                put_address(&mut info, flows.address(0, Afi::of(self.link.router)));
                info.extend(&flows.mask);
            }
            put_tlv(&mut subs, MULTIPATH, |out| {
                out.push(if info.is_empty() { NO_FLOWS } else { MASKED_ADDRESSES });
                out.put_u16(info.len() as u16);
                out.push(0);
                out.extend(info);
            });
        }
        out.put_u16(self.mtu);
        out.extend([self.link.kind(), if self.wants_arrival { WANTS_ARRIVAL } else { 0 }]);
        self.link.write(out);
        out.extend([self.outcome.code.0, self.outcome.depth]);
        out.put_u16(subs.len() as u16);
        out.extend(subs);
    }
}

fn either<T>(afi: Afi, ipv4: T, ipv6: T) -> T {
    if afi == Afi::Ipv4 { ipv4 } else { ipv6 }
}

fn outcome(bytes: &mut &[u8]) -> Result<Outcome, Malformed> {
    Ok(Outcome { code: Code(bytes.try_get_u8()?), depth: bytes.try_get_u8()? })
}

fn address(afi: Afi, bytes: &mut &[u8]) -> Result<IpAddr, Malformed> {
    Ok(match afi {
        Afi::Ipv4 => Ipv4Addr::from(bytes.try_get_u32()?).into(),
        Afi::Ipv6 => Ipv6Addr::from(bytes.try_get_u128()?).into(),
    })
}

fn put_address(out: &mut Vec<u8>, address: IpAddr) {
    match address {
        IpAddr::V4(address) => out.extend(address.octets()),
        IpAddr::V6(address) => out.extend(address.octets()),
    }
}

fn labels(stack: &[u8]) -> Vec<Label> {
    let entries = stack.as_chunks().0.iter();
    entries.map(|entry| Label::from_bits(u32::from_be_bytes(*entry) >> 12)).collect()
}

/// The last may lack its padding.
fn tlvs(mut bytes: &[u8]) -> Result<Vec<(u16, &[u8])>, Malformed> {
    let mut all = Vec::new();
    while !bytes.is_empty() {
        let (kind, len) = (bytes.try_get_u16()?, usize::from(bytes.try_get_u16()?));
        all.push((kind, bytes.get(..len).ok_or(Malformed)?));
        bytes = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
    }
    Ok(all)
}

fn put_tlv(out: &mut Vec<u8>, kind: u16, write: impl FnOnce(&mut Vec<u8>)) {
    let mut value = Vec::new();
    write(&mut value);
    out.put_u16(kind);
    out.put_u16(value.len() as u16);
    value.resize(value.len().next_multiple_of(4), 0);
    out.extend(value);
}
