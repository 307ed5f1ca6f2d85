//! The typed config and its defaults. What is not configured is `None`.

mod filters;
mod grammar;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use weft_l2vpn::L2vpns;
use weft_types::{Afi, IfName};

use crate::discovery::Channel;
use crate::packet::LsrId;
pub(crate) use filters::{Allocation, LabelPolicy, Scope, Selector, explicit_null};
pub(crate) use grammar::Draft;

pub(crate) type Password = Arc<str>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Config {
    pub is_enabled: bool,
    pub router_id: Option<LsrId>,
    pub mode: Mode,
    pub hello: HelloConfig,
    pub targeted_hello: HelloConfig,
    pub wait_for_sync: Option<u16>,
    pub restart: RestartConfig,
    pub prefers_ipv4: bool,
    /// Cisco has put the preference in the last bits of its TLV, and not in the first.
    pub has_cisco_preference: bool,
    pub neighbors: BTreeMap<LsrId, NeighborConfig>,
    pub families: BTreeMap<Afi, FamilyConfig>,
    pub l2vpns: L2vpns,
}

/// RFC 3478, in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RestartConfig {
    pub is_enabled: bool,
    pub reconnect: u16,
    /// The MPLS Forwarding State Holding timer.
    pub recovery: u16,
    pub neighbor_liveness: u16,
    pub max_recovery: u16,
}

impl Default for RestartConfig {
    fn default() -> Self {
        Self {
            is_enabled: true,
            reconnect: 120,
            recovery: 120,
            neighbor_liveness: 120,
            max_recovery: 120,
        }
    }
}

impl RestartConfig {
    /// Whether we ask neighbours to keep our labels.
    pub(crate) fn asks_for_help(self) -> bool {
        self.is_enabled && self.reconnect > 0
    }
}

/// RFC 5036 §2.6 and §2.8
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Mode {
    pub is_ordered: bool,
    pub is_on_demand: bool,
    pub is_conservative: bool,
    /// The longest path, if loops are detected.
    pub loop_limit: Option<u8>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct FamilyConfig {
    pub transport: Option<IpAddr>,
    pub hello: HelloConfig,
    pub targeted_hello: HelloConfig,
    pub session_holdtime: Option<u16>,
    pub no_ttl_security: bool,
    pub interfaces: BTreeMap<IfName, HelloConfig>,
    pub targets: BTreeSet<IpAddr>,
    /// Who else may have a targeted session.
    pub guests: Option<Selector>,
    pub labels: LabelPolicy,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct HelloConfig {
    pub interval: Option<u16>,
    pub holdtime: Option<u16>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct NeighborConfig {
    pub session_holdtime: Option<u16>,
    pub ttl_security: Option<TtlSecurity>,
    pub password: Option<Password>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TtlSecurity {
    Disabled,
    Hops(u8),
}

/// In seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HelloTimers {
    pub interval: u16,
    pub holdtime: u16,
}

/// What a session is opened with, and cannot change while it lasts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Terms {
    pub holdtime: u16,
    pub is_on_demand: bool,
    pub loop_limit: Option<u8>,
    /// Set if graceful restart is on.
    pub reconnect: Option<u16>,
    pub password: Option<Password>,
}

/// Whether a router could be reached at this address from afar.
pub(crate) fn is_unicast(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => matches!(address.octets()[0], 1..=126 | 128..=223),
        // `::/16` has the unspecified, the loopback and the IPv4-mapped addresses.
        IpAddr::V6(address) => matches!(address.segments()[0], 1..0xfe80),
    }
}

pub(crate) fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

impl Config {
    /// The interfaces, the targeted neighbours, and the far ends of signalled pseudowires.
    pub(crate) fn channels(&self) -> BTreeSet<Channel> {
        let named = self.families.iter().flat_map(|(afi, family)| {
            let links = family.interfaces.keys().map(|name| Channel::Link(*name, *afi));
            links.chain(family.targets.iter().copied().map(Channel::Target))
        });
        let signalled = self.l2vpns.pseudowires().filter(|(_, wire)| wire.labels.is_none());
        let far_ends = signalled.filter_map(|(_, wire)| wire.far_end().ok());
        named.chain(far_ends.map(Channel::Target)).collect()
    }

    pub(crate) fn has_link(&self, name: IfName, afi: Afi) -> bool {
        self.families.get(&afi).is_some_and(|family| family.interfaces.contains_key(&name))
    }

    pub(crate) fn admits_guest(&self, address: IpAddr) -> bool {
        let guests = self.families.get(&Afi::of(address)).and_then(|it| it.guests.as_ref());
        guests.is_some_and(|guests| guests.admits(address.into()))
    }

    /// Those of the innermost block that sets them.
    pub(crate) fn timers(&self, channel: Channel) -> HelloTimers {
        let family = self.families.get(&channel.afi());
        let levels = match channel {
            Channel::Link(name, _) => {
                let own = family.and_then(|it| it.interfaces.get(&name));
                [own, family.map(|it| &it.hello), Some(&self.hello)]
            }
            Channel::Target(_) => {
                [None, family.map(|it| &it.targeted_hello), Some(&self.targeted_hello)]
            }
        };
        let interval = levels.iter().find_map(|level| level.as_ref()?.interval);
        let holdtime = levels.iter().find_map(|level| level.as_ref()?.holdtime);
        HelloTimers {
            interval: interval.unwrap_or(5),
            holdtime: holdtime.unwrap_or(channel.default_holdtime()),
        }
    }

    pub(crate) fn label_policy(&self, afi: Afi) -> Option<&LabelPolicy> {
        self.families.get(&afi).map(|family| &family.labels)
    }

    pub(crate) fn preferred_family(&self) -> Afi {
        if self.prefers_ipv4 { Afi::Ipv4 } else { Afi::Ipv6 }
    }

    /// The value of our Dual-Stack capability, and the bits that count (RFC 7552 §6.1.1).
    pub(crate) fn preference(&self) -> (u32, u32) {
        let shift = if self.has_cisco_preference { 0 } else { 28 };
        (if self.prefers_ipv4 { 4 << shift } else { 6 << shift }, 0xf << shift)
    }

    pub(crate) fn sync_wait(&self) -> Duration {
        Duration::from_secs(self.wait_for_sync.unwrap_or(10).into())
    }

    pub(crate) fn offers_gtsm(&self, afi: Afi) -> bool {
        self.families.get(&afi).is_some_and(|family| !family.no_ttl_security)
    }

    /// Segments that arrive with less are dropped. GTSM holds if both sides offer it (RFC 6720
    /// §2.3), unless config decides (§3).
    pub(crate) fn min_ttl(&self, neighbor: LsrId, afi: Afi, offers_gtsm: bool) -> u8 {
        match self.neighbors.get(&neighbor).and_then(|own| own.ttl_security) {
            Some(TtlSecurity::Hops(hops)) => u8::MAX - hops.saturating_sub(1),
            None if offers_gtsm && self.offers_gtsm(afi) => u8::MAX,
            None | Some(TtlSecurity::Disabled) => 0,
        }
    }

    pub(crate) fn terms(&self, neighbor: LsrId, afi: Afi) -> Terms {
        let own = self.neighbors.get(&neighbor);
        let holdtime = own.and_then(|own| own.session_holdtime);
        let holdtime = holdtime.or_else(|| self.families.get(&afi)?.session_holdtime);
        Terms {
            holdtime: holdtime.unwrap_or(180),
            is_on_demand: self.mode.is_on_demand,
            loop_limit: self.mode.loop_limit,
            reconnect: self.restart.is_enabled.then_some(self.restart.reconnect),
            password: own.and_then(|own| own.password.clone()),
        }
    }
}
