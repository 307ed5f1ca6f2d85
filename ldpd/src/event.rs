//! What an instance is told, and what it wants done.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use ipnet::IpNet;
use weft_runtime::{FibEvent, Legacy};
use weft_types::{Afi, Binding, IfName, Label, MacAddress, Packet, Signal, Subscription};

use crate::config::{Config, Password};

/// Those of the routers that may call, by their address.
pub(crate) type Passwords = BTreeMap<IpAddr, Password>;

/// Never used twice, so that news of a connection that was closed means nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ConnectionId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ends {
    pub local: SocketAddr,
    pub remote: SocketAddr,
}

#[derive(Debug)]
pub(crate) enum Event {
    Configure(Box<Config>),
    Fib(FibEvent),
    /// fibd still forwards by an earlier ldpd's labels. It comes before all that fibd says.
    Inherit(Legacy),
    /// Our sockets lead nowhere, since their host stack has gone with fibd.
    SocketsLost,
    /// Port 646 is open, or why not yet.
    Listening(Afi, Result<(), String>),
    /// With the password that signed it. Nothing is read from it before [`Output::Accept`].
    Incoming(ConnectionId, Ends, Option<Password>),
    Tcp(ConnectionId, Tcp),
    /// A deadline has come.
    Time,
}

#[derive(Debug)]
pub(crate) enum Tcp {
    Connected(Ends),
    Received(Bytes),
    /// The bytes of the last [`Output::Send`] have left, and more may follow.
    Sent,
    Closed(String),
}

#[derive(Clone, Debug)]
pub(crate) struct Dial {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub min_ttl: u8,
    pub password: Option<Password>,
}

#[derive(Debug)]
pub(crate) enum Output {
    Packet(Packet),
    Subscribe(Subscription, bool),
    Binding(IpNet, Option<Binding>),
    FreeLabel(Label),
    /// The pseudowire that frames with this label have come over.
    PseudowireLabel(Label, Option<IfName>),
    Signal(IfName, Option<Signal>),
    WithdrawStations(IfName, Vec<MacAddress>),
    /// Closes port 646, and opens it afresh if true.
    Listen(Afi, bool),
    Passwords(Passwords),
    Connect(ConnectionId, Dial),
    /// With the least TTL.
    Accept(ConnectionId, u8),
    MinTtl(ConnectionId, u8),
    Send(ConnectionId, Bytes),
    /// With the last bytes to send.
    Close(ConnectionId, Bytes),
}

/// Where an instance gets what it cannot make itself.
pub(crate) trait Supply {
    fn label(&mut self) -> Option<Label>;
    fn connection_id(&mut self) -> ConnectionId;
}
