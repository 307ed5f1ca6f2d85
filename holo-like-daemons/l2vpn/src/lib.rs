//! The `l2vpn` block. fibd bridges its members, and ldpd signals its pseudowires.

mod grammar;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use weft_config::{Configuration, Line, Problem};
use weft_types::{IfName, L2vpnName, Label};

pub use grammar::commands;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct L2vpns {
    pub by_name: BTreeMap<L2vpnName, L2vpn>,
    owners: BTreeMap<IfName, L2vpnName>,
    /// A pseudowire is known by its id and its far end (RFC 8077 §6.1).
    ids: BTreeMap<(Ipv4Addr, u32), IfName>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct L2vpn {
    /// Without it, there are two members, and each gets all that the other sends.
    pub learning: Option<Learning>,
    pub mtu: u16,
    /// RFC 4448 §4.4.1
    pub is_tagged: bool,
    pub circuits: BTreeSet<IfName>,
    pub pseudowires: BTreeMap<IfName, Pseudowire>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Learning {
    pub most_addresses: u32,
    pub ageing_seconds: u32,
    pub floods_a_second: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pseudowire {
    pub lsr_id: Option<Ipv4Addr>,
    address: Option<IpAddr>,
    pub id: Option<u32>,
    pub shuns_control_word: bool,
    pub shuns_status: bool,
    pub is_shut_down: bool,
    /// If it has these, it is not signalled.
    pub labels: Option<StaticLabels>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StaticLabels {
    pub local: Label,
    pub remote: Label,
}

/// What a line takes from the rest of the router.
#[derive(Clone, Copy, Debug)]
pub enum Claim {
    Circuit(IfName),
    Pseudowire(IfName),
    Label(Label, IfName),
    Shutdown(IfName),
}

/// A daemon's config that has layer 2 VPNs.
pub trait Host: Configuration {
    fn l2vpns(&mut self) -> &mut L2vpns;

    fn claim(&mut self, _: &Line<'_>, _: L2vpnName, _: Claim) -> Result<(), Problem> {
        Ok(())
    }
}

impl L2vpns {
    /// The VPN that an interface or a pseudowire is a member of.
    pub fn owner(&self, member: IfName) -> Option<(L2vpnName, &L2vpn)> {
        let name = *self.owners.get(&member)?;
        Some((name, self.by_name.get(&name)?))
    }

    pub fn pseudowire(&self, name: IfName) -> Option<(&L2vpn, &Pseudowire)> {
        let (_, vpn) = self.owner(name)?;
        Some((vpn, vpn.pseudowires.get(&name)?))
    }

    pub fn pseudowires(&self) -> impl Iterator<Item = (IfName, &Pseudowire)> {
        self.by_name.values().flat_map(|vpn| &vpn.pseudowires).map(|(name, it)| (*name, it))
    }

    pub fn pseudowire_to(&self, lsr_id: Ipv4Addr, id: u32) -> Option<IfName> {
        self.ids.get(&(lsr_id, id)).copied()
    }
}

impl Pseudowire {
    /// Where its packets go, or what its config lacks.
    pub fn far_end(&self) -> Result<IpAddr, &'static str> {
        let lacks_neighbor = "it has no `neighbor lsr-id`";
        match (self.labels, self.lsr_id, self.id) {
            (None, None, _) => Err(lacks_neighbor),
            (None, _, None) => Err("it has no `pw-id`"),
            _ => self.address.or(self.lsr_id.map(Into::into)).ok_or(lacks_neighbor),
        }
    }
}
