//! The typed config. `grammar` builds it.

mod neighbor;
mod unicast;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use weft_policy::Policy;
use weft_types::{Afi, Asn, Label, RouteTarget, VrfName};

use crate::packet::AfiSafi;
pub(crate) use neighbor::*;
pub(crate) use unicast::*;

pub(crate) const DEFAULT_LOCAL_PREF: u32 = 100;

#[derive(Debug, Default)]
pub(crate) struct Config {
    pub(crate) routers: BTreeMap<VrfName, Router>,
    pub(crate) policy: Policy,
    /// The VRFs with `overlap reject`.
    pub(crate) rejects_overlaps: BTreeSet<VrfName>,
    /// `frr defaults datacenter`
    pub(crate) is_datacenter: bool,
    /// `bgp graceful-shutdown` outside `router bgp`
    pub(crate) is_draining: bool,
    /// While building: the settings that members of peer groups have of their own.
    pub(crate) overrides: BTreeSet<(VrfName, IpAddr, Option<AfiSafi>, String)>,
    /// While building: the lines of the default VRF's unicast tables, by what they set.
    pub(crate) table_lines: BTreeMap<(Afi, String), String>,
    /// While building: the VRF of each fixed label.
    pub(crate) label_owners: BTreeMap<Label, VrfName>,
}

impl Config {
    pub(crate) fn drops_unimported(&self, afi: Afi) -> bool {
        self.routers.get(&VrfName::DEFAULT).is_some_and(|router| router.drops_unimported[afi])
    }

    pub(crate) fn imported(&self, afi: Afi) -> BTreeSet<RouteTarget> {
        self.routers.values().flat_map(|router| router.unicast[afi].vpn.imported()).collect()
    }
}

impl AsMut<Policy> for Config {
    fn as_mut(&mut self) -> &mut Policy {
        &mut self.policy
    }
}

/// One `router bgp`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Router {
    pub(crate) asn: Asn,
    pub(crate) router_id: Option<Ipv4Addr>,
    pub(crate) cluster_id: Option<Ipv4Addr>,
    pub(crate) reflects_between_clients: bool,
    /// Whether a route map may change reflected routes.
    pub(crate) edits_reflected: bool,
    pub(crate) log_neighbor_changes: bool,
    pub(crate) selection: Selection,
    pub(crate) restart: Restart,
    /// What a neighbour is before it has a line of its own.
    pub(crate) template: Neighbor,
    pub(crate) groups: BTreeMap<String, Neighbor>,
    pub(crate) neighbors: BTreeMap<IpAddr, Neighbor>,
    /// Whoever connects from one of these joins its peer group.
    pub(crate) listen_ranges: BTreeMap<IpNet, String>,
    pub(crate) listen_limit: u16,
    pub(crate) unicast: PerAfi<Unicast>,
    /// VPN routes that no VRF imports are not kept.
    pub(crate) drops_unimported: PerAfi<bool>,
}

impl Router {
    pub(crate) fn new(asn: Asn, is_datacenter: bool) -> Self {
        let unicast = Unicast { import_check: true, ..Unicast::default() };
        Self {
            asn,
            router_id: None,
            cluster_id: None,
            reflects_between_clients: true,
            edits_reflected: false,
            log_neighbor_changes: is_datacenter,
            selection: Selection::default(),
            restart: Restart::default(),
            template: Neighbor::new(asn, is_datacenter),
            groups: BTreeMap::new(),
            neighbors: BTreeMap::new(),
            listen_ranges: BTreeMap::new(),
            listen_limit: 100,
            unicast: PerAfi([unicast.clone(), unicast]),
            drops_unimported: PerAfi::default(),
        }
    }

    /// The config of whoever has this address, whether named or in a range.
    pub(crate) fn neighbor(&self, address: IpAddr) -> Option<&Neighbor> {
        let ranges = self.listen_ranges.iter().filter(|(range, _)| range.contains(&address));
        let group = || self.groups.get(ranges.max_by_key(|(range, _)| range.prefix_len())?.1);
        self.neighbors.get(&address).or_else(group)
    }

    /// All who may connect: each neighbour as a host prefix, and each range.
    pub(crate) fn callers(&self) -> impl Iterator<Item = (IpNet, &Neighbor)> {
        let named = self.neighbors.iter().map(|(address, it)| (IpNet::from(*address), it));
        let ranges = self.listen_ranges.iter();
        ranges.filter_map(|(range, group)| Some((*range, self.groups.get(group)?))).chain(named)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct PerAfi<T>([T; 2]);

impl<T> std::ops::Index<Afi> for PerAfi<T> {
    type Output = T;

    fn index(&self, afi: Afi) -> &T {
        &self.0[afi as usize]
    }
}

impl<T> std::ops::IndexMut<Afi> for PerAfi<T> {
    fn index_mut(&mut self, afi: Afi) -> &mut T {
        &mut self.0[afi as usize]
    }
}

/// What `bgp bestpath` changes in the decision process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Selection {
    pub(crate) default_local_pref: u32,
    pub(crate) ignores_as_path: bool,
    pub(crate) always_compares_med: bool,
    pub(crate) missing_med_is_worst: bool,
    pub(crate) relaxes_multipath: bool,
}

impl Default for Selection {
    fn default() -> Self {
        Self {
            default_local_pref: DEFAULT_LOCAL_PREF,
            ignores_as_path: false,
            always_compares_med: false,
            missing_med_is_worst: false,
            relaxes_multipath: false,
        }
    }
}

/// Graceful restart's timers, in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Restart {
    pub(crate) restart_time: u16,
    pub(crate) stale_time: u16,
    pub(crate) defer_time: u16,
    /// Every start counts as a restart through which packets were forwarded.
    pub(crate) is_always_preserved: bool,
}

impl Default for Restart {
    fn default() -> Self {
        Self { restart_time: 120, stale_time: 360, defer_time: 120, is_always_preserved: false }
    }
}
