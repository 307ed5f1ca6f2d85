//! Packets and LSAs as values, and their wire formats. Nothing here knows any state.

mod body;
mod checksum;
mod grace;
mod lsa;
pub(crate) mod v2;
pub(crate) mod v2_lsa;
pub(crate) mod v3;
pub(crate) mod v3_lsa;

use std::net::Ipv4Addr;

use body::Format;
pub(crate) use body::{flags, is_hello};
pub(crate) use grace::Grace;
pub(crate) use lsa::{
    Content, INFINITY, INITIAL_SEQUENCE, Lsa, LsaHeader, LsaKey, LsaType, MAX_AGE, MAX_SEQUENCE,
    RouterFlags,
};

pub(crate) type RouterId = Ipv4Addr;
pub(crate) type AreaId = Ipv4Addr;

pub(crate) const BACKBONE: AreaId = AreaId::UNSPECIFIED;
pub(crate) const IP_PROTOCOL: u8 = 89;

/// The option that says that an area carries AS-external-LSAs (RFC 2328 §A.2).
pub(crate) const OPTION_EXTERNAL: u32 = 0x02;
/// RFC 3101 Appendix A
pub(crate) const OPTION_NSSA: u32 = 0x08;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Packet {
    pub router_id: RouterId,
    pub area: AreaId,
    pub authentication: Authentication,
    pub body: Body,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Authentication {
    None,
    Password([u8; 8]),
    /// The digest itself follows the packet.
    Digest {
        key_id: u8,
        length: u8,
        sequence: u32,
    },
    Unknown(u16),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Body {
    Hello(Hello),
    Description(Description),
    Request(Vec<LsaKey>),
    Update(Vec<Lsa>),
    Ack(Vec<LsaHeader>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Hello {
    /// In version 2 its mask, and in version 3 its id.
    pub interface: Ipv4Addr,
    pub hello_interval: u16,
    pub options: u32,
    pub priority: u8,
    pub dead_interval: u32,
    pub designated: Designated,
    pub neighbors: Vec<RouterId>,
}

/// The designated router of a network and its backup, each by its `Version::identity`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Designated {
    pub router: Option<Ipv4Addr>,
    pub backup: Option<Ipv4Addr>,
}

impl Designated {
    pub(crate) fn includes(self, identity: Ipv4Addr) -> bool {
        self.roles(identity) != (false, false)
    }

    /// Whether this router is the designated one, and whether it is the backup.
    pub(crate) fn roles(self, identity: Ipv4Addr) -> (bool, bool) {
        (self.router == Some(identity), self.backup == Some(identity))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Description {
    pub mtu: u16,
    pub step: Step,
    pub headers: Vec<LsaHeader>,
}

/// The fields by which a repeated database description is known (RFC 2328 §10.6).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Step {
    pub options: u32,
    pub initial: bool,
    pub more: bool,
    pub master: bool,
    pub sequence: u32,
}
