//! The bodies of OSPFv3 LSAs (RFC 5340 §A.4).

use std::net::{Ipv4Addr, Ipv6Addr};

use bytes::{BufMut, Bytes};
use ipnet::Ipv6Net;
use nom::Parser;
use nom::bytes::complete::take;
use nom::combinator::cond;
use nom::multi::{count, many0};
use nom::number::complete::{be_u8, be_u16, be_u24, be_u32, be_u128};

use super::body::{Parsed, address, flags, whole};
use super::{Lsa, LsaKey, LsaType, RouterFlags, RouterId};

pub(crate) const ROUTER: LsaType = LsaType(0x2001);
pub(crate) const NETWORK: LsaType = LsaType(0x2002);
pub(crate) const INTER_PREFIX: LsaType = LsaType(0x2003);
pub(crate) const INTER_ROUTER: LsaType = LsaType(0x2004);
pub(crate) const EXTERNAL: LsaType = LsaType(0x4005);
pub(crate) const NSSA: LsaType = LsaType(0x2007);
pub(crate) const LINK: LsaType = LsaType(0x0008);
pub(crate) const INTRA_PREFIX: LsaType = LsaType(0x2009);
/// RFC 5187 §2.1
pub(crate) const GRACE: LsaType = LsaType(0x000b);
pub(crate) const KNOWN: [LsaType; 8] =
    [ROUTER, NETWORK, INTER_PREFIX, INTER_ROUTER, EXTERNAL, NSSA, LINK, INTRA_PREFIX];

const HAS_TAG: u8 = 1;
const HAS_FORWARD: u8 = 2;
const METRIC_TYPE2: u8 = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum LsaBody {
    Router { flags: RouterFlags, options: u32, links: Vec<RouterLink> },
    Network { options: u32, routers: Vec<RouterId> },
    InterPrefix { metric: u32, prefix: LsaPrefix },
    InterRouter { options: u32, metric: u32, router: RouterId },
    External { type2: bool, metric: u32, prefix: LsaPrefix, forward: Option<Ipv6Addr>, tag: u32 },
    Link { priority: u8, options: u32, address: Ipv6Addr, prefixes: Vec<LsaPrefix> },
    IntraPrefix { of: LsaKey, prefixes: Vec<(LsaPrefix, u16)> },
}

/// Its kinds are those of version 2, without stub links.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RouterLink {
    pub kind: u8,
    pub metric: u16,
    pub interface: Ipv4Addr,
    pub neighbor_interface: Ipv4Addr,
    pub neighbor: RouterId,
}

// §A.4.1
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LsaPrefix {
    pub prefix: Ipv6Net,
    pub options: u8,
}

impl LsaPrefix {
    pub(crate) const NO_UNICAST: u8 = 0x01;
    pub(crate) const LOCAL_ADDRESS: u8 = 0x02;
    pub(crate) const PROPAGATE: u8 = 0x08;
    pub(crate) const DOWN: u8 = 0x10;

    pub(crate) fn has(self, option: u8) -> bool {
        self.options & option != 0
    }

    /// `field` is the 16 bits whose meaning depends on the LSA.
    fn put(self, out: &mut Vec<u8>, field: u16) {
        let length = self.prefix.prefix_len();
        out.put_slice(&[length, self.options]);
        out.put_u16(field);
        out.put_slice(&self.prefix.network().octets()[..prefix_size(length)]);
    }
}

fn prefix_size(length: u8) -> usize {
    usize::from(length).div_ceil(32) * 4
}

impl LsaBody {
    /// `None` if it is malformed, or of an unknown type.
    pub(crate) fn decode(lsa: &Lsa) -> Option<Self> {
        match lsa.header.key.kind {
            ROUTER => whole(router, &lsa.body),
            NETWORK => whole(network, &lsa.body),
            INTER_PREFIX => whole(inter_prefix, &lsa.body),
            INTER_ROUTER => whole(inter_router, &lsa.body),
            EXTERNAL | NSSA => whole(external, &lsa.body),
            LINK => whole(link, &lsa.body),
            INTRA_PREFIX => whole(intra_prefix, &lsa.body),
            _ => None,
        }
    }

    pub(crate) fn encode(&self) -> Bytes {
        let mut out = Vec::new();
        let word = |first: u8, rest: u32| u32::from(first) << 24 | rest;
        match *self {
            Self::Router { flags, options, ref links } => {
                out.put_u32(word(flags.bits(), options));
                for link in links {
                    out.put_u32(word(link.kind, link.metric.into()));
                    let ids = [link.interface, link.neighbor_interface, link.neighbor];
                    out.extend(ids.iter().flat_map(Ipv4Addr::octets));
                }
            }
            Self::Network { options, ref routers } => {
                out.put_u32(options);
                out.extend(routers.iter().flat_map(Ipv4Addr::octets));
            }
            Self::InterPrefix { metric, prefix } => {
                out.put_u32(metric);
                prefix.put(&mut out, 0);
            }
            Self::InterRouter { options, metric, router } => {
                [options, metric, router.into()].into_iter().for_each(|word| out.put_u32(word));
            }
            Self::External { type2, metric, prefix, forward, tag } => {
                let bits =
                    [(METRIC_TYPE2, type2), (HAS_FORWARD, forward.is_some()), (HAS_TAG, tag != 0)];
                out.put_u32(word(flags(bits), metric));
                prefix.put(&mut out, 0);
                out.extend(forward.iter().flat_map(Ipv6Addr::octets));
                if tag != 0 {
                    out.put_u32(tag);
                }
            }
            Self::Link { priority, options, address, ref prefixes } => {
                out.put_u32(word(priority, options));
                out.put_u128(address.into());
                out.put_u32(prefixes.len() as u32);
                prefixes.iter().for_each(|prefix| prefix.put(&mut out, 0));
            }
            Self::IntraPrefix { of, ref prefixes } => {
                out.put_u16(prefixes.len() as u16);
                out.put_u16(of.kind.0);
                out.put_u32(of.id.into());
                out.put_u32(of.router.into());
                prefixes.iter().for_each(|(prefix, metric)| prefix.put(&mut out, *metric));
            }
        }
        out.into_boxed_slice().into()
    }
}

fn prefix(input: &[u8]) -> Parsed<'_, (LsaPrefix, u16)> {
    let (input, (length, options, field)) = (be_u8, be_u8, be_u16).parse(input)?;
    let (input, bytes) = take(prefix_size(length)).parse(input)?;
    let octets: [u8; 16] = std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0));
    let prefix = Ipv6Net::new(octets.into(), length).map_err(|_| nom::Err::Error(()))?.trunc();
    Ok((input, (LsaPrefix { prefix, options }, field)))
}

fn router(input: &[u8]) -> Parsed<'_, LsaBody> {
    let link = (be_u8, be_u8, be_u16, address, address, address).map(
        |(kind, _, metric, interface, neighbor_interface, neighbor)| RouterLink {
            kind,
            metric,
            interface,
            neighbor_interface,
            neighbor,
        },
    );
    let (input, (bits, options, links)) = (be_u8, be_u24, many0(link)).parse(input)?;
    Ok((input, LsaBody::Router { flags: RouterFlags::from_bits(bits), options, links }))
}

fn network(input: &[u8]) -> Parsed<'_, LsaBody> {
    let (input, (_, options, routers)) = (be_u8, be_u24, many0(address)).parse(input)?;
    Ok((input, LsaBody::Network { options, routers }))
}

fn inter_prefix(input: &[u8]) -> Parsed<'_, LsaBody> {
    let (input, (_, metric, (prefix, _))) = (be_u8, be_u24, prefix).parse(input)?;
    Ok((input, LsaBody::InterPrefix { metric, prefix }))
}

fn inter_router(input: &[u8]) -> Parsed<'_, LsaBody> {
    let (input, (_, options, _, metric, router)) =
        (be_u8, be_u24, be_u8, be_u24, address).parse(input)?;
    Ok((input, LsaBody::InterRouter { options, metric, router }))
}

fn external(input: &[u8]) -> Parsed<'_, LsaBody> {
    let (input, (bits, metric, (prefix, referenced))) = (be_u8, be_u24, prefix).parse(input)?;
    let (input, (forward, tag, _)) = (
        cond(bits & HAS_FORWARD != 0, be_u128),
        cond(bits & HAS_TAG != 0, be_u32),
        cond(referenced != 0, be_u32),
    )
        .parse(input)?;
    let forward = forward.filter(|address| *address != 0).map(Ipv6Addr::from);
    let (type2, tag) = (bits & METRIC_TYPE2 != 0, tag.unwrap_or(0));
    Ok((input, LsaBody::External { type2, metric, prefix, forward, tag }))
}

fn link(input: &[u8]) -> Parsed<'_, LsaBody> {
    let (input, (priority, options, address, prefixes)) =
        (be_u8, be_u24, be_u128.map(Ipv6Addr::from), be_u32).parse(input)?;
    let (input, prefixes) = count(prefix.map(|(it, _)| it), prefixes as usize).parse(input)?;
    Ok((input, LsaBody::Link { priority, options, address, prefixes }))
}

fn intra_prefix(input: &[u8]) -> Parsed<'_, LsaBody> {
    let (input, (prefixes, kind, id, router)) = (be_u16, be_u16, address, address).parse(input)?;
    let (input, prefixes) = count(prefix, prefixes.into()).parse(input)?;
    Ok((input, LsaBody::IntraPrefix { of: LsaKey { kind: LsaType(kind), id, router }, prefixes }))
}
