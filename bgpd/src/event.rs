//! What a speaker is told, and what it wants done.

use std::net::{IpAddr, Ipv4Addr};

use bytes::Bytes;
use ipnet::IpNet;
use weft_types::{
    Afi, BfdPeer, BfdState, IfName, Interface, Label, NextHop, Rd, Reach, Route, RouteTarget,
    Subscription, TargetUse, VrfName,
};

use crate::config::LabelChoice;
use crate::rib::{Foreign, SessionId};

#[derive(Debug)]
pub(crate) enum Event {
    /// From this local address.
    Connected(SessionId, IpAddr),
    Received(SessionId, Bytes),
    /// The last `Send` has been written.
    Sent(SessionId),
    /// With the reason; also when it could not be opened.
    Closed(SessionId, String),
    /// The router id that fibd has for a VRF.
    RouterId(VrfName, Option<Ipv4Addr>),
    Interface(IfName, Option<Interface>),
    /// Another protocol's selected route.
    Route(VrfName, IpNet, Option<Foreign>),
    Bfd(BfdPeer, BfdState),
    Reach(VrfName, IpAddr, Reach),
    /// The label for which fibd now has an entry.
    Label(Purpose, Result<Label, Unlabelled>),
    /// fibd may have lost this VRF's routes.
    Reinstall(VrfName),
    /// Packets are still forwarded on the routes of an earlier bgpd.
    Restarted,
}

/// Where a label of this router leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Purpose {
    /// A VRF's families share one if they make the same choice.
    Vrf(VrfName, LabelChoice),
    Hop(NextHop),
}

/// Why there is no label, and so no route is advertised.
#[derive(Clone, Debug, Default, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Unlabelled {
    #[default]
    #[error("fibd has yet to grant a label")]
    Awaited,
    #[error("label {0} led into another VRF a moment ago")]
    Resting(Label),
    #[error("fibd refuses label {0}: {1}")]
    Refused(Label, String),
}

#[derive(Debug)]
pub(crate) enum Action {
    Connect(SessionId, Dial),
    /// No other follows until `Sent`.
    Send(SessionId, Vec<Bytes>),
    /// After these last bytes.
    Close(SessionId, Bytes),
    Route(VrfName, IpNet, Option<Route>),
    Targets(VrfName, TargetUse, Vec<RouteTarget>),
    Distinguisher(VrfName, Afi, Option<Rd>),
    Subscribe(Subscription, bool),
    WantLabel(NextHop, bool),
}

#[derive(Clone, Debug)]
pub(crate) struct Dial {
    pub(crate) vrf: VrfName,
    pub(crate) source: Option<IpAddr>,
    pub(crate) destination: IpAddr,
    pub(crate) guard: Guard,
}

/// What keeps strangers off a connection.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Guard {
    pub(crate) ttl: u8,
    /// Of the packets that come in (RFC 5082).
    pub(crate) least_ttl: u8,
    /// RFC 2385
    pub(crate) password: Option<String>,
}

pub(crate) type Outbox = Vec<Action>;
