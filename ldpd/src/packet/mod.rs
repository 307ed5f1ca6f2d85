//! LDP's messages (RFC 5036 §3), and their bytes. Nothing here knows any state.

mod capability;
mod label;
pub(crate) mod pseudowire;
pub(crate) mod read;
mod status;
mod tlv;
pub(crate) mod write;

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use weft_types::{Label, MacAddress};

pub(crate) use capability::Capabilities;
pub(crate) use label::{Attributes, Fec, FecType, Selection};
pub(crate) use pseudowire::{Faults, PwFec, PwMapping};
pub(crate) use status::Status;

pub(crate) const PORT: u16 = 646;
pub(crate) const VERSION: u16 = 1;
pub(crate) const DEFAULT_MAX_PDU: u16 = 4096;

pub(crate) type LsrId = Ipv4Addr;

/// A router, and one of its label spaces (§2.2.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LdpId {
    pub lsr: LsrId,
    pub space: u16,
}

/// The label space of the whole platform, which is the only one on Ethernet.
impl From<LsrId> for LdpId {
    fn from(lsr: LsrId) -> Self {
        Self { lsr, space: 0 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Message {
    Notification(Notification),
    Hello(Hello),
    Init(Init),
    Keepalive,
    /// RFC 5561 §7
    Capability {
        announced: Capabilities,
        withdrawn: Capabilities,
    },
    Address(Vec<IpAddr>),
    AddressWithdraw(Vec<IpAddr>),
    Mapping {
        prefixes: Vec<IpNet>,
        label: Label,
        request: Option<u32>,
        attributes: Attributes,
    },
    /// For one prefix, one pseudowire or one type.
    Request(Fec, Attributes),
    Withdraw(Selection),
    Release(Selection),
    Abort {
        prefix: IpNet,
        request: u32,
    },
    /// A notification (RFC 5919 §4).
    EndOfLib(FecType),
    PwMapping(PwMapping),
    /// A notification (RFC 8077 §6.3.2).
    PwStatus(PwFec, Faults),
    /// An address withdraw (RFC 4762 §6.2.1).
    MacWithdraw(PwFec, Vec<MacAddress>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Notification {
    pub status: Status,
    pub is_fatal: bool,
    pub about: Reference,
    /// The id of a label request that was aborted.
    pub request: Option<u32>,
}

/// Names a message of the other side; all zeros names none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Reference {
    pub id: u32,
    pub kind: u16,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Hello {
    pub holdtime: u16,
    pub is_targeted: bool,
    pub wants_targeted: bool,
    /// RFC 6720 §2.1
    pub gtsm: bool,
    pub transport: Option<Ipv4Addr>,
    pub ipv6_transport: Option<Ipv6Addr>,
    pub config_sequence: Option<u32>,
    /// The sender has both families, and this says which it prefers (RFC 7552 §6.1.1).
    pub dual_stack: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Init {
    pub version: u16,
    pub keepalive_time: u16,
    pub on_demand: bool,
    pub loop_detection: bool,
    pub path_vector_limit: u8,
    pub max_pdu: u16,
    pub receiver: LdpId,
    pub capabilities: Capabilities,
    pub restart: Option<FtSession>,
}

/// The FT Session TLV, as graceful restart uses it (RFC 3478 §2). Both are in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FtSession {
    /// How long the sender's labels are to be kept without a session. Zero if it only helps.
    pub reconnect: u32,
    /// How long it keeps those from before this session. Zero if it has none.
    pub recovery: u32,
}

impl Notification {
    pub(crate) fn new(status: Status, about: Reference) -> Self {
        Self { status, is_fatal: status.is_fatal(), about, request: None }
    }
}

impl From<Status> for Notification {
    fn from(status: Status) -> Self {
        Self::new(status, Reference::default())
    }
}

/// §3.7
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u16)]
pub(crate) enum Kind {
    Notification = 0x0001,
    Hello = 0x0100,
    Init = 0x0200,
    Keepalive = 0x0201,
    Capability = 0x0202,
    Address = 0x0300,
    AddressWithdraw = 0x0301,
    Mapping = 0x0400,
    Request = 0x0401,
    Withdraw = 0x0402,
    Release = 0x0403,
    Abort = 0x0404,
}

impl Kind {
    pub(crate) const ALL: [Self; 12] = [
        Self::Notification,
        Self::Hello,
        Self::Init,
        Self::Keepalive,
        Self::Capability,
        Self::Address,
        Self::AddressWithdraw,
        Self::Mapping,
        Self::Request,
        Self::Withdraw,
        Self::Release,
        Self::Abort,
    ];
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Notification => "Notification",
            Self::Hello => "Hello",
            Self::Init => "Initialization",
            Self::Keepalive => "Keepalive",
            Self::Capability => "Capability",
            Self::Address => "Address",
            Self::AddressWithdraw => "Address Withdraw",
            Self::Mapping => "Label Mapping",
            Self::Request => "Label Request",
            Self::Withdraw => "Label Withdraw",
            Self::Release => "Label Release",
            Self::Abort => "Label Abort Request",
        })
    }
}

impl Message {
    pub(crate) fn kind(&self) -> Kind {
        match self {
            Self::Notification(_) | Self::EndOfLib(_) | Self::PwStatus(..) => Kind::Notification,
            Self::Hello(_) => Kind::Hello,
            Self::Init(_) => Kind::Init,
            Self::Keepalive => Kind::Keepalive,
            Self::Capability { .. } => Kind::Capability,
            Self::Address(_) => Kind::Address,
            Self::AddressWithdraw(_) | Self::MacWithdraw(..) => Kind::AddressWithdraw,
            Self::Mapping { .. } | Self::PwMapping(_) => Kind::Mapping,
            Self::Request(..) => Kind::Request,
            Self::Withdraw(_) => Kind::Withdraw,
            Self::Release(_) => Kind::Release,
            Self::Abort { .. } => Kind::Abort,
        }
    }
}

/// The numbers that reading and writing share.
mod code {
    // §3.8
    pub(super) const FEC: u16 = 0x0100;
    pub(super) const ADDRESS_LIST: u16 = 0x0101;
    pub(super) const HOP_COUNT: u16 = 0x0103;
    pub(super) const PATH_VECTOR: u16 = 0x0104;
    pub(super) const GENERIC_LABEL: u16 = 0x0200;
    pub(super) const STATUS: u16 = 0x0300;
    pub(super) const EXTENDED_STATUS: u16 = 0x0301;
    pub(super) const HELLO_PARAMETERS: u16 = 0x0400;
    pub(super) const IPV4_TRANSPORT: u16 = 0x0401;
    pub(super) const CONFIG_SEQUENCE: u16 = 0x0402;
    pub(super) const IPV6_TRANSPORT: u16 = 0x0403;
    pub(super) const MAC_LIST: u16 = 0x0404;
    pub(super) const SESSION_PARAMETERS: u16 = 0x0500;
    pub(super) const FT_SESSION: u16 = 0x0503;
    pub(super) const REQUEST_ID: u16 = 0x0600;
    pub(super) const DUAL_STACK: u16 = 0x0701;
    pub(super) const PW_STATUS: u16 = 0x096a;

    /// The L flag of the FT Session TLV. Without it, that asks for RFC 3479.
    pub(super) const LEARN_FROM_NETWORK: u16 = 1;

    /// The U bit of a message or a TLV: pass over it in silence if it is unknown.
    pub(super) const IGNORABLE: u16 = 1 << 15;
    /// The F bit of a TLV: and pass it on.
    pub(super) const FORWARD: u16 = 1 << 14;

    // §3.4.1
    pub(super) const WILDCARD: u8 = 1;
    pub(super) const PREFIX: u8 = 2;
    pub(super) const TYPED_WILDCARD: u8 = 5;
    pub(super) const PSEUDOWIRE: u8 = 128;
    pub(super) const IPV4: u16 = 1;
    pub(super) const IPV6: u16 = 2;

    pub(super) const FATAL: u32 = 1 << 31;
    pub(super) const TARGETED: u16 = 1 << 15;
    pub(super) const WANTS_TARGETED: u16 = 1 << 14;
    pub(super) const GTSM: u16 = 1 << 13;
    pub(super) const ON_DEMAND: u8 = 1 << 7;
    pub(super) const LOOP_DETECTION: u8 = 1 << 6;
}
