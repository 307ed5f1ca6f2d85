//! OSPF version 2 (RFC 2328).

mod read;
mod write;

use std::net::Ipv4Addr;

use ipnet::{Ipv4AddrRange, Ipv4Net};
use weft_types::Ipv4;

use crate::context::Context;
use crate::discard::Discard;
use crate::link::Link;
use crate::packet::v2_lsa::{self, LsaBody};
use crate::packet::{Content, Grace, Lsa, LsaKey, LsaType, OPTION_EXTERNAL, Packet, RouterId, v2};
use crate::settings::{AreaType, Attachment, NetworkType};
use crate::version::{Advertisement, Ends, Flooding, Graph, OwnArea, Version, Wanted};

/// RFC 5250 §A.1
const OPTION_OPAQUE: u32 = 0x40;
/// The opaque type 3, with the opaque id 0.
const GRACE_ID: Ipv4Addr = Ipv4Addr::new(3, 0, 0, 0);

fn is_opaque(kind: LsaType) -> bool {
    (v2_lsa::LINK_OPAQUE..=v2_lsa::DOMAIN_OPAQUE).contains(&kind)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct V2;

impl Attachment<V2> {
    fn is_unnumbered(&self) -> bool {
        match self.network {
            NetworkType::PointToPoint => self.prefix.prefix_len() == 32 && !self.passive,
            network => matches!(network, NetworkType::Virtual | NetworkType::Sham),
        }
    }
}

impl Version for V2 {
    type Family = Ipv4;

    const NAME: &str = "OSPF";
    const UNSPECIFIED: Ipv4Addr = Ipv4Addr::UNSPECIFIED;
    const DEFAULT_ROUTE: Ipv4Net = Ipv4Net::new_assert(Self::UNSPECIFIED, 0);
    const ALL_SPF_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 5);
    const ALL_D_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 6);
    const OVERHEAD: usize = 20 + v2::HEADER_SIZE;
    const HELLO_OPTIONS: u32 = 0;
    const DESCRIPTION_OPTIONS: u32 = OPTION_OPAQUE;
    const HAS_VPN_TAG: bool = true;

    const NETWORK: LsaType = v2_lsa::NETWORK;
    const SUMMARY: LsaType = v2_lsa::SUMMARY;
    const BOUNDARY_SUMMARY: LsaType = v2_lsa::ASBR_SUMMARY;
    const EXTERNAL: LsaType = v2_lsa::EXTERNAL;
    const NSSA: LsaType = v2_lsa::NSSA;
    const TOPOLOGY: &[LsaType] = &[v2_lsa::ROUTER, v2_lsa::NETWORK];

    fn decode(bytes: &[u8], _: Ends<Self>) -> Result<Packet, Discard> {
        v2::decode(bytes)
    }

    fn encode(packet: &Packet, _: Ends<Self>) -> Vec<u8> {
        v2::encode(packet)
    }

    fn identity(_: RouterId, address: Ipv4Addr) -> Ipv4Addr {
        address
    }

    fn is_on_link(attachment: &Attachment<Self>, source: Ipv4Addr) -> bool {
        attachment.prefix.contains(&source)
    }

    // §9.5
    fn hello_interface(attachment: &Attachment<Self>) -> Ipv4Addr {
        if attachment.is_unnumbered() { Ipv4Addr::UNSPECIFIED } else { attachment.prefix.netmask() }
    }

    // §12.4.1.1, §12.4.1.3
    fn link_data(link: &Link<Self>) -> Ipv4Addr {
        let attachment = &link.attachment;
        let by_index = attachment.is_unnumbered() && attachment.network != NetworkType::Virtual;
        if by_index { attachment.index.into() } else { link.address() }
    }

    fn flooding(kind: LsaType) -> Option<Flooding> {
        use v2_lsa::*;
        match kind {
            LINK_OPAQUE => Some(Flooding::Link),
            ROUTER | NETWORK | SUMMARY | ASBR_SUMMARY | NSSA | AREA_OPAQUE => Some(Flooding::Area),
            EXTERNAL | DOMAIN_OPAQUE => Some(Flooding::Domain),
            _ => None,
        }
    }

    // RFC 5250 §3.1
    fn is_understood(kind: LsaType, options: u32) -> bool {
        !is_opaque(kind) || options & OPTION_OPAQUE != 0
    }

    fn is_well_formed(lsa: &Lsa) -> bool {
        let key = lsa.header.key;
        // A router-LSA under another's id would speak for that router (§12.1.4).
        let misnamed = key.kind == v2_lsa::ROUTER && key.id != key.router;
        is_opaque(key.kind) || !misnamed && LsaBody::decode(lsa).is_some()
    }

    // §13.4
    fn describes(key: LsaKey, attachment: &Attachment<Self>) -> bool {
        key.id == attachment.address
    }

    fn describe(cx: &Context, area: &OwnArea<'_, Self>, wanted: &mut Wanted) {
        write::describe(cx.router_id, area, wanted);
    }

    /// Of prefixes with one address, the later ones set host bits (Appendix E).
    fn ids(prefix: Ipv4Net) -> impl Iterator<Item = Ipv4Addr> {
        let others = Ipv4AddrRange::new(prefix.network(), prefix.broadcast()).rev();
        [prefix.network()].into_iter().chain(others.filter(move |id| *id != prefix.network()))
    }

    fn announce(advertisement: &Advertisement<Self>, area_type: AreaType) -> Content {
        write::announce(advertisement, area_type)
    }

    // RFC 3623 Appendix A
    fn grace(router: RouterId, link: &Link<Self>, grace: Grace) -> (LsaKey, Content) {
        let body = Grace { address: link.is_shared().then(|| link.address()), ..grace }.encode();
        let options = OPTION_OPAQUE | link.attachment.area_type.options() & OPTION_EXTERNAL;
        let key = LsaKey { kind: v2_lsa::LINK_OPAQUE, id: GRACE_ID, router };
        (key, Content { options: options as u8, body })
    }

    fn is_grace(key: LsaKey) -> bool {
        (key.kind, key.id) == (v2_lsa::LINK_OPAQUE, GRACE_ID)
    }

    fn graph<'a>(lsas: impl Iterator<Item = &'a Lsa>) -> Graph<Self> {
        lsas.filter_map(read::vertex).collect()
    }

    fn advertisement(lsa: &Lsa) -> Option<Advertisement<Self>> {
        read::advertisement(lsa)
    }
}
