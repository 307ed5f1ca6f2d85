//! OSPF version 3 (RFC 5340).

mod read;
mod write;

use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::Ipv6Net;
use weft_types::Ipv6;

use crate::context::Context;
use crate::discard::Discard;
use crate::link::Link;
use crate::packet::v3_lsa::{self, LsaBody};
use crate::packet::{Content, Grace, Lsa, LsaKey, LsaType, Packet, RouterId, v3};
use crate::settings::{AreaType, Attachment};
use crate::version::{Advertisement, Ends, Flooding, Graph, OwnArea, Version, Wanted};

/// The V6 and R options: the router forwards IPv6 (§A.2).
const FORWARDS: u32 = 0x01 | 0x10;
/// The U bit of a type (§A.4.2.1).
const FLOOD_IF_UNKNOWN: u16 = 0x8000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct V3;

impl Version for V3 {
    type Family = Ipv6;

    const NAME: &str = "OSPFv3";
    const UNSPECIFIED: Ipv6Addr = Ipv6Addr::UNSPECIFIED;
    const DEFAULT_ROUTE: Ipv6Net = Ipv6Net::new_assert(Self::UNSPECIFIED, 0);
    const ALL_SPF_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 5);
    const ALL_D_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 6);
    const OVERHEAD: usize = 40 + v3::HEADER_SIZE;
    const HELLO_OPTIONS: u32 = FORWARDS;
    const DESCRIPTION_OPTIONS: u32 = FORWARDS;
    // RFC 6565 §4.5
    const HAS_VPN_TAG: bool = false;

    const NETWORK: LsaType = v3_lsa::NETWORK;
    const SUMMARY: LsaType = v3_lsa::INTER_PREFIX;
    const BOUNDARY_SUMMARY: LsaType = v3_lsa::INTER_ROUTER;
    const EXTERNAL: LsaType = v3_lsa::EXTERNAL;
    const NSSA: LsaType = v3_lsa::NSSA;
    const TOPOLOGY: &[LsaType] =
        &[v3_lsa::ROUTER, v3_lsa::NETWORK, v3_lsa::LINK, v3_lsa::INTRA_PREFIX];

    fn decode(bytes: &[u8], ends: Ends<Self>) -> Result<Packet, Discard> {
        v3::decode(bytes, ends)
    }

    fn encode(packet: &Packet, ends: Ends<Self>) -> Vec<u8> {
        v3::encode(packet, ends)
    }

    // §2.11
    fn identity(router_id: RouterId, _: Ipv6Addr) -> Ipv4Addr {
        router_id
    }

    // §2.5
    fn is_on_link(_: &Attachment<Self>, source: Ipv6Addr) -> bool {
        source.is_unicast_link_local()
    }

    fn hello_interface(attachment: &Attachment<Self>) -> Ipv4Addr {
        attachment.index.into()
    }

    fn link_data(link: &Link<Self>) -> Ipv4Addr {
        link.attachment.index.into()
    }

    // §4.5.2
    fn flooding(kind: LsaType) -> Option<Flooding> {
        let believed = kind.0 & FLOOD_IF_UNKNOWN != 0 || v3_lsa::KNOWN.contains(&kind);
        match kind.0 >> 13 & 3 {
            3 => None,
            2 if believed => Some(Flooding::Domain),
            1 if believed => Some(Flooding::Area),
            _ => Some(Flooding::Link),
        }
    }

    fn is_understood(_: LsaType, _: u32) -> bool {
        true
    }

    fn is_well_formed(lsa: &Lsa) -> bool {
        !v3_lsa::KNOWN.contains(&lsa.header.key.kind) || LsaBody::decode(lsa).is_some()
    }

    // §4.6
    fn describes(_: LsaKey, _: &Attachment<Self>) -> bool {
        false
    }

    fn describe(cx: &Context, area: &OwnArea<'_, Self>, wanted: &mut Wanted) {
        write::describe(cx, area, wanted);
    }

    /// An id means nothing here. One made from the prefix (by FNV-1a) is the same after a restart.
    fn ids(prefix: Ipv6Net) -> impl Iterator<Item = Ipv4Addr> {
        let bytes = prefix.network().octets().into_iter().chain([prefix.prefix_len()]);
        let hash = bytes
            .fold(0x811c_9dc5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
        (0..=u32::MAX).map(move |step| hash.wrapping_add(step).into())
    }

    fn announce(advertisement: &Advertisement<Self>, _: AreaType) -> Content {
        write::announce(advertisement)
    }

    // RFC 5187 §2.2
    fn grace(router: RouterId, link: &Link<Self>, grace: Grace) -> (LsaKey, Content) {
        let key = LsaKey { kind: v3_lsa::GRACE, id: Self::link_data(link), router };
        (key, Content { options: 0, body: grace.encode() })
    }

    fn is_grace(key: LsaKey) -> bool {
        key.kind == v3_lsa::GRACE
    }

    fn graph<'a>(lsas: impl Iterator<Item = &'a Lsa>) -> Graph<Self> {
        read::graph(lsas)
    }

    fn advertisement(lsa: &Lsa) -> Option<Advertisement<Self>> {
        read::advertisement(lsa)
    }
}
