//! A network as the audits see it, whether it is read from config or from running routers.

mod guard;
mod lookup;
mod table;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::IpAddr;
use std::rc::Rc;

use foldhash::HashMap;
use ipnet::IpNet;
use weft_runtime::RunDir;
use weft_types::{Afi, IfName, Rd, RouteTarget, VrfName};

use super::finding::{Finding, Findings, Kind};
pub(super) use guard::{Guard, Mode, Pass};
pub(super) use table::{Piece, Table, afi_of, everything, pieces};

pub(super) type VrfId = usize;
pub(super) type FeedId = usize;
pub(super) type Targets = BTreeSet<RouteTarget>;
/// Targets, each with the line that names it.
pub(super) type Mentions = BTreeMap<(Afi, RouteTarget), Option<Place>>;

#[derive(Default)]
pub(super) struct Network {
    pub(super) routers: Vec<Router>,
    /// A default VRF is here only if it exchanges routes with another.
    pub(super) vrfs: Vec<Vrf>,
    pub(super) feeds: Vec<Feed>,
    /// What could not be read or modelled.
    pub(super) gaps: Findings,
}

#[derive(Clone)]
pub(super) struct Router {
    pub(super) name: String,
    /// That of its file or its folder, which may not be its host name.
    pub(super) alias: String,
    /// Its config need not say which VRF a port is in.
    pub(super) linux_binds_ports: bool,
}

#[derive(Default)]
pub(super) struct Vrf {
    pub(super) router: usize,
    pub(super) name: VrfName,
    pub(super) place: Option<Place>,
    pub(super) ports: BTreeSet<IfName>,
    pub(super) guard: Guard,
    pub(super) rds: BTreeSet<Rd>,
    pub(super) imported: Mentions,
    pub(super) exported: Mentions,
    /// Every route that it has not got by a target.
    pub(super) own: Table,
    pub(super) exports: Table,
    pub(super) feeds: BTreeMap<(Afi, RouteTarget), FeedId>,
    /// The sites whose routes it does not take from its feeds.
    pub(super) refused: BTreeSet<(Afi, Rc<str>)>,
}

/// The routes that come by one target. VRFs that import them alike share a feed, so the model of a
/// mesh grows with its sites, not with their pairs.
#[derive(Default)]
pub(super) struct Feed {
    pub(super) routes: Table,
    sites: HashMap<Rc<str>, Vec<IpNet>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Route {
    pub(super) prefix: IpNet,
    /// None if it discards, or leads to the router itself.
    pub(super) leads: Vec<Lead>,
    /// If not, a site may announce it, and may not.
    pub(super) is_certain: bool,
    /// The router that is its one next hop. VRFs that share its PE send straight there.
    pub(super) has_gateway: bool,
    /// None for a VRF's own routes, unless they are among its `exports`.
    pub(super) targets: Targets,
    /// For a route from another VRF, its site as `isolation` tells them apart.
    pub(super) site: Option<Rc<str>>,
    /// A VRF does not import what it exports.
    pub(super) exporter: Option<VrfId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lead {
    Out(Exit),
    Lookup(VrfId),
}

/// Where packets leave the provider's network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Exit {
    pub(super) vrf: VrfId,
    /// FRR's config may not tell.
    pub(super) port: Option<IfName>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) file: Rc<str>,
    pub(super) line: u32,
}

impl Network {
    pub(super) fn router_of(&self, vrf: VrfId) -> &str {
        &self.routers[self.vrfs[vrf].router].name
    }

    /// As `pe1 vrf red`.
    pub(super) fn name(&self, vrf: VrfId) -> String {
        format!("{} vrf {}", self.router_of(vrf), self.vrfs[vrf].name)
    }

    pub(super) fn finding(&self, kind: Kind, vrf: VrfId, message: String) -> Finding {
        let Vrf { name, place, .. } = &self.vrfs[vrf];
        Finding::new(kind, message).on(self.router_of(vrf), Some(*name)).at(place.as_ref())
    }

    /// The prefixes in a feed that a VRF does not take.
    pub(super) fn refused_in(
        &self,
        vrf: VrfId,
        afi: Afi,
        feed: FeedId,
    ) -> impl Iterator<Item = IpNet> {
        let sites = self.vrfs[vrf].refused.iter().filter(move |(own, _)| *own == afi);
        sites.filter_map(move |(_, site)| self.feeds[feed].sites.get(site)).flatten().copied()
    }

    /// Whether a route of one of its feeds is in a VRF's table.
    pub(super) fn takes(&self, vrf: VrfId, route: &Route) -> bool {
        let is_refused = |site| self.vrfs[vrf].refused.contains(&(afi_of(route.prefix), site));
        route.exporter != Some(vrf) && !route.site.clone().is_some_and(is_refused)
    }

    fn feeds_of(&self, vrf: VrfId, address: IpAddr) -> impl Iterator<Item = FeedId> {
        let feeds = self.vrfs[vrf].feeds.iter();
        feeds.filter(move |((afi, _), _)| *afi == Afi::of(address)).map(|(_, feed)| *feed)
    }
}

impl Feed {
    pub(super) fn add(&mut self, route: Route) {
        if let Some(site) = &route.site {
            self.sites.entry(site.clone()).or_default().push(route.prefix);
        }
        self.routes.add(route);
    }
}

impl Route {
    pub(super) fn new(prefix: IpNet, leads: Vec<Lead>) -> Self {
        let (targets, site, exporter) = Default::default();
        Self { prefix, leads, is_certain: true, has_gateway: false, targets, site, exporter }
    }

    /// Those that it leads to with no further lookup.
    pub(super) fn exits(&self) -> impl Iterator<Item = Exit> {
        self.leads.iter().filter_map(|it| if let Lead::Out(exit) = it { Some(*exit) } else { None })
    }
}

impl Lead {
    pub(super) fn vrf(self) -> VrfId {
        let (Self::Out(Exit { vrf, .. }) | Self::Lookup(vrf)) = self;
        vrf
    }
}

impl Place {
    /// Running config has no file.
    pub(super) fn of((file, line): (&str, u32)) -> Option<Self> {
        (file != RunDir::RUNNING_CONFIG).then(|| Self { file: file.into(), line })
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}
