//! A neighbour's config, with what it inherits from its router and its peer group filled in.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;

use weft_policy::{AsPathList, Filter, RouteMap};
use weft_types::{Afi, Asn, IfName, Invalid, ProfileName};

use crate::packet::{AfiSafi, Families, Relation};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Neighbor {
    pub(crate) router_as: Asn,
    /// The AS that the router's confederation is to the outside (RFC 5065).
    pub(crate) confederation: Option<Asn>,
    pub(crate) member_ases: Arc<BTreeSet<Asn>>,
    pub(crate) group: Option<String>,
    pub(crate) remote_as: Option<RemoteAs>,
    pub(crate) local_as: Option<LocalAs>,
    pub(crate) description: Option<String>,
    pub(crate) update_source: Option<UpdateSource>,
    pub(crate) timers: Timers,
    pub(crate) connect_retry: u16,
    pub(crate) advertisement_interval: u16,
    /// With the message for the neighbour, which may be empty.
    pub(crate) shutdown: Option<String>,
    pub(crate) passive: bool,
    pub(crate) multihop: Option<u8>,
    /// How many hops away it may be (RFC 5082).
    pub(crate) ttl_security: Option<u8>,
    pub(crate) checks_connected: bool,
    pub(crate) password: Option<String>,
    pub(crate) bfd: Option<Bfd>,
    pub(crate) restart: RestartRole,
    pub(crate) enforces_first_as: bool,
    pub(crate) ebgp_requires_policy: bool,
    pub(crate) extends_next_hops: bool,
    pub(crate) role: Option<Relation>,
    /// The neighbour must state its role too.
    pub(crate) demands_role: bool,
    /// Routes to and from it are made the least preferred (RFC 8326).
    pub(crate) is_draining: bool,
    /// It replaces that of every route sent.
    pub(crate) fixed_med: Option<u32>,
    /// It is sent no path that has its AS.
    pub(crate) avoids_loops: bool,
    /// Those active unless a line says otherwise.
    pub(crate) default_families: Families,
    pub(crate) terms: BTreeMap<AfiSafi, Arc<Terms>>,
}

impl Neighbor {
    pub(super) fn new(router_as: Asn, is_datacenter: bool) -> Self {
        let (keepalive, hold, connect_retry) =
            if is_datacenter { (3, 9, 10) } else { (60, 180, 120) };
        Self {
            router_as,
            confederation: None,
            member_ases: Arc::default(),
            group: None,
            remote_as: None,
            local_as: None,
            description: None,
            update_source: None,
            timers: Timers { keepalive, hold },
            connect_retry,
            advertisement_interval: 0,
            shutdown: None,
            passive: false,
            multihop: None,
            ttl_security: None,
            checks_connected: true,
            password: None,
            bfd: None,
            restart: RestartRole::Both,
            enforces_first_as: false,
            ebgp_requires_policy: !is_datacenter,
            extends_next_hops: false,
            role: None,
            demands_role: false,
            is_draining: false,
            fixed_med: None,
            avoids_loops: false,
            default_families: [AfiSafi::Ipv4Unicast].into_iter().collect(),
            terms: BTreeMap::new(),
        }
    }

    /// The AS that the neighbour takes this router for.
    pub(crate) fn shown_as(&self) -> Asn {
        self.local_as.map_or(self.home_as(), |local| local.asn)
    }

    /// The same, but for `local-as`.
    pub(crate) fn home_as(&self) -> Asn {
        let is_inside = match self.remote_as {
            Some(RemoteAs::Exactly(asn)) => asn == self.router_as || self.is_fellow(),
            other => other == Some(RemoteAs::Internal),
        };
        self.confederation.filter(|_| !is_inside).unwrap_or(self.router_as)
    }

    /// Whether it is in another member of our confederation.
    pub(crate) fn is_fellow(&self) -> bool {
        let is_member = |asn| asn != self.router_as && self.member_ases.contains(&asn);
        matches!(self.remote_as, Some(RemoteAs::Exactly(asn)) if is_member(asn))
    }

    /// `None` for `external`.
    pub(crate) fn expected_as(&self) -> Option<Asn> {
        match self.remote_as? {
            RemoteAs::Exactly(asn) => Some(asn),
            RemoteAs::Internal => Some(self.shown_as()),
            RemoteAs::External => None,
        }
    }

    pub(crate) fn is_internal(&self) -> bool {
        self.expected_as() == Some(self.shown_as())
    }

    pub(crate) fn is_external(&self) -> bool {
        !self.is_internal() && !self.is_fellow()
    }

    /// The TTL of our packets.
    pub(crate) fn ttl(&self) -> u8 {
        let is_limited = !self.is_internal() && self.ttl_security.is_none();
        if is_limited { self.multihop.unwrap_or(1) } else { u8::MAX }
    }

    /// The least TTL that its packets may come with.
    pub(crate) fn least_ttl(&self) -> u8 {
        self.ttl_security.map_or(0, |hops| u8::MAX - hops + 1)
    }

    pub(crate) fn is_single_hop(&self) -> bool {
        self.is_external() && self.ttl_security.or(self.multihop).unwrap_or(1) == 1
    }

    pub(crate) fn must_be_connected(&self) -> bool {
        self.is_single_hop() && self.checks_connected
    }

    /// Labelled unicast shares the table of plain unicast, and takes its place.
    pub(crate) fn families(&self) -> Families {
        let stated = |family| self.terms.get(&family).and_then(|terms| terms.is_active);
        let is_active = |family: &AfiSafi| {
            let afi: Afi = family.afi();
            let is_displaced = family.is_unicast() && stated(AfiSafi::labelled(afi)) == Some(true);
            !is_displaced && stated(*family).unwrap_or(self.default_families.contains(*family))
        };
        AfiSafi::ALL.into_iter().filter(is_active).collect()
    }

    pub(crate) fn terms(&self, family: AfiSafi) -> Arc<Terms> {
        self.terms.get(&family).cloned().unwrap_or_default()
    }

    /// Whether RFC 8212 stops all routes on their way in, and on their way out. Memberships are not
    /// routes to anywhere.
    pub(crate) fn lacks_policy(&self, family: AfiSafi) -> [bool; 2] {
        let needs =
            self.ebgp_requires_policy && self.is_external() && family != AfiSafi::Constraint;
        let terms = self.terms(family);
        [&terms.inbound, &terms.outbound].map(|it| needs && *it == Filters::default())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RemoteAs {
    Exactly(Asn),
    Internal,
    External,
}

impl FromStr for RemoteAs {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text {
            "internal" => Ok(Self::Internal),
            "external" => Ok(Self::External),
            _ => text.parse().map(Self::Exactly),
        }
    }
}

/// RFC 7705 §3
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LocalAs {
    pub(crate) asn: Asn,
    /// It goes into the paths that the neighbour sends.
    pub(crate) is_prepended: bool,
    /// The router's real AS stays out of the paths that the neighbour gets.
    pub(crate) replaces: bool,
}

/// In seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Timers {
    pub(crate) keepalive: u16,
    pub(crate) hold: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Bfd {
    pub(crate) profile: Option<ProfileName>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RestartRole {
    Both,
    Helper,
    Neither,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum UpdateSource {
    Address(IpAddr),
    Interface(IfName),
}

impl FromStr for UpdateSource {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        text.parse().map(Self::Address).or_else(|_| text.parse().map(Self::Interface))
    }
}

/// A neighbour's lines in one address family.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Terms {
    pub(crate) is_active: Option<bool>,
    pub(crate) is_client: bool,
    /// This router is its route server (RFC 7947).
    pub(crate) is_served: bool,
    pub(crate) inbound: Filters,
    pub(crate) outbound: Filters,
    pub(crate) site_of_origin: Option<u64>,

    pub(crate) own_as: OwnAs,
    pub(crate) weight: u16,
    pub(crate) keeps_refused: bool,
    pub(crate) limit: Option<PrefixLimit>,
    pub(crate) refuses_paths: bool,

    pub(crate) sent_paths: SentPaths,
    pub(crate) next_hop_self: Option<NextHopSelf>,
    pub(crate) unchanged: Unchanged,
    pub(crate) as_override: bool,
    pub(crate) private_as: Option<PrivateAs>,
    /// The standard, extended and large communities that are not sent.
    pub(crate) unsent_communities: [bool; 3],
    /// With the map that some route must pass.
    pub(crate) default_originate: Option<Option<RouteMap>>,
}

impl Terms {
    /// Without what only concerns the routes sent.
    pub(crate) fn inward(&self) -> Self {
        let Self { own_as, weight, site_of_origin, .. } = *self;
        Self { inbound: self.inbound.clone(), own_as, weight, site_of_origin, ..Self::default() }
    }

    /// Without what only concerns the routes received.
    pub(crate) fn outward(&self) -> Self {
        let (inbound, own_as, weight, keeps_refused, limit, refuses_paths, is_active) =
            Default::default();
        Self {
            inbound,
            own_as,
            weight,
            keeps_refused,
            limit,
            refuses_paths,
            is_active,
            ..self.clone()
        }
    }

    /// Whether this router may be the next hop of a route that leads on to another.
    pub(crate) fn may_attract(&self, family: AfiSafi, is_external: bool) -> bool {
        self.next_hop_self.is_some()
            || is_external && !self.unchanged.next_hop
            || self.outbound.route_map.as_ref().is_some_and(RouteMap::sets_next_hop)
            || !family.is_vpn()
    }
}

/// A route must pass them all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Filters {
    pub(crate) access_list: Option<Filter>,
    pub(crate) prefix_list: Option<Filter>,
    pub(crate) as_path_list: Option<AsPathList>,
    pub(crate) route_map: Option<RouteMap>,
}

/// How often a path may have our AS.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum OwnAs {
    #[default]
    Never,
    AtMost(u8),
    IfOrigin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PrefixLimit {
    pub(crate) most: u32,
    pub(crate) warning_percent: u8,
    pub(crate) only_warns: bool,
    pub(crate) restart_minutes: Option<u16>,
    pub(crate) counts_refused: bool,
}

/// RFC 7911
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum SentPaths {
    #[default]
    Best,
    BestOfEachAs,
    All,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NextHopSelf {
    UnlessReflected,
    Always,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Unchanged {
    pub(crate) as_path: bool,
    pub(crate) next_hop: bool,
    pub(crate) med: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PrivateAs {
    /// Also from a path that has public ones.
    pub(crate) always: bool,
    pub(crate) replaces: bool,
}
