//! Numbers, names and routes that all of Weft shares. Each is checked once, where it is made.

mod family;
mod fib;
mod label;
mod name;
mod pseudowire;
mod route;
mod site;
mod vpn;

pub use family::{Afi, Family, Ipv4, Ipv6};
pub use fib::{
    BfdPeer, BfdState, Binding, Gateway, Interface, Lsp, Packet, Reach, Resolution, Subscription,
    Transport, Vrf,
};
pub use label::{Label, LabelStack};
pub use name::{IfName, L2vpnName, ProfileName, VrfName};
pub use pseudowire::{FarLabel, MacAddress, Signal};
pub use route::{Detail, Discard, NextHop, OspfPath, Protocol, Route, Target};
pub use site::{Site, TargetUse};
pub use vpn::{Asn, Rd, RouteTarget};

/// A value that is not what its type demands.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}")]
pub struct Invalid {
    pub reason: String,
    /// What would be right.
    pub hint: &'static str,
}

impl Invalid {
    pub fn new(reason: impl Into<String>, hint: &'static str) -> Self {
        Self { reason: reason.into(), hint }
    }
}

/// Parses digits alone: the standard parsers also take a sign.
pub fn decimal<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok())?
}
