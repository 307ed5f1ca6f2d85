//! What a VRF originates, imports and exports in one address family.

use std::collections::{BTreeMap, BTreeSet};
use std::str::FromStr;

use ipnet::IpNet;
use weft_policy::{Origin, RouteMap};
use weft_types::{Invalid, Label, Protocol, Rd, RouteTarget, VrfName};

/// As many as fibd takes.
pub(crate) const MOST_PATHS: u8 = 64;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Unicast {
    pub(crate) networks: BTreeMap<IpNet, Option<RouteMap>>,
    pub(crate) import_check: bool,
    pub(crate) redistribute: BTreeMap<Protocol, Redistribution>,
    pub(crate) aggregates: BTreeMap<IpNet, Aggregate>,
    pub(crate) installing: Installing,
    pub(crate) vpn: Vpn,
    pub(crate) leaks: Leaks,
}

impl Unicast {
    /// The protocols whose routes matter here.
    pub(crate) fn watched(&self) -> BTreeSet<Protocol> {
        // A network is checked against them, and takes its next hop from them.
        let checks = !self.networks.is_empty();
        // The links to OSPF sites are connected routes.
        let has_links = self.vpn.export && self.redistribute.contains_key(&Protocol::Ospf);
        [Protocol::Connected, Protocol::Static, Protocol::Ospf, Protocol::Rip]
            .into_iter()
            .filter(|protocol| {
                let is_link = has_links && *protocol == Protocol::Connected;
                checks || is_link || self.redistribute.contains_key(protocol)
            })
            .collect()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Redistribution {
    /// It replaces the route's own.
    pub(crate) metric: Option<u32>,
    pub(crate) route_map: Option<RouteMap>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Aggregate {
    pub(crate) as_set: bool,
    pub(crate) summary_only: bool,
    pub(crate) origin: Option<Origin>,
    pub(crate) route_map: Option<RouteMap>,
}

/// How many paths go to fibd, and at what distance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Installing {
    pub(crate) external_paths: u8,
    pub(crate) internal_paths: u8,
    pub(crate) external_distance: u8,
    pub(crate) internal_distance: u8,
    pub(crate) local_distance: u8,
}

impl Default for Installing {
    fn default() -> Self {
        Self {
            external_paths: MOST_PATHS,
            internal_paths: MOST_PATHS,
            external_distance: 20,
            internal_distance: 200,
            local_distance: 200,
        }
    }
}

/// `import vrf`
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Leaks {
    pub(crate) sources: BTreeSet<VrfName>,
    pub(crate) route_map: Option<RouteMap>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Vpn {
    pub(crate) rd: Option<Rd>,
    pub(crate) label: Option<LabelChoice>,
    pub(crate) labels_per_next_hop: bool,
    pub(crate) import_targets: BTreeSet<RouteTarget>,
    pub(crate) export_targets: BTreeSet<RouteTarget>,
    pub(crate) import_map: Option<RouteMap>,
    pub(crate) export_map: Option<RouteMap>,
    pub(crate) import: bool,
    pub(crate) export: bool,
}

impl Vpn {
    pub(crate) fn imported(&self) -> impl Iterator<Item = RouteTarget> {
        self.import_targets.iter().copied().filter(|_| self.import)
    }

    pub(crate) fn imports(&self, target: RouteTarget) -> bool {
        self.import && self.import_targets.contains(&target)
    }

    /// A route map may give the targets.
    pub(crate) fn has_export_targets(&self) -> bool {
        !self.export_targets.is_empty() || self.export_map.is_some()
    }

    /// `None` unless the VRF has all that it needs to export.
    pub(crate) fn exported_rd(&self) -> Option<Rd> {
        self.rd.filter(|_| self.export && self.has_export_targets())
    }

    /// A VRF that exports nothing must not be open to labelled packets.
    pub(crate) fn wanted_label(&self) -> Option<LabelChoice> {
        self.exported_rd().and(self.label)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum LabelChoice {
    Auto,
    Fixed(Label),
}

impl FromStr for LabelChoice {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text == "auto" { Ok(Self::Auto) } else { text.parse().map(Self::Fixed) }
    }
}

impl LabelChoice {
    pub(crate) fn fixed(self) -> Option<Label> {
        if let Self::Fixed(label) = self { Some(label) } else { None }
    }
}
