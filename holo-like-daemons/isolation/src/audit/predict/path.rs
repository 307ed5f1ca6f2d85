//! A route on its way through filters and route maps.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use weft_policy::{BgpRoute, Candidate, Community, CommunityKind, Origin, Setting};
use weft_types::{Protocol, RouteTarget};

use crate::audit::network::{Place, Targets, pieces};
use crate::audit::setup::Applied;

/// The route maps whose verdict cannot be foreseen: the line that applies each, and its name.
pub(super) type Unknowns = BTreeSet<(Option<Place>, String)>;

#[derive(Clone)]
pub(super) struct Path {
    pub(super) facts: Candidate,
    /// A site has chosen its attributes.
    is_announced: bool,
    pub(super) peer: Option<IpAddr>,
    origin: Origin,
    local_pref: u32,
    communities: BTreeSet<Community>,
}

impl Path {
    pub(super) fn new(facts: Candidate) -> Self {
        let is_announced = !matches!(facts.protocol, Protocol::Connected | Protocol::Static);
        let (origin, communities) = (Origin::Igp, BTreeSet::new());
        Self { facts, is_announced, peer: None, origin, local_pref: 100, communities }
    }

    /// That of `network` or of an aggregate, with no route behind it.
    pub(super) fn bare(prefix: IpNet) -> Self {
        Self { is_announced: false, ..Self::new(facts(prefix, Protocol::Bgp)) }
    }

    pub(super) fn redistributed(mut self, metric: Option<u32>) -> Self {
        self.facts.metric = metric.unwrap_or(self.facts.metric);
        Self { origin: Origin::Incomplete, ..self }
    }

    /// Once it is BGP's, nothing tells of its tag or its interface.
    pub(super) fn in_bgp(mut self) -> Self {
        (self.facts.tag, self.facts.interface, self.facts.next_hop) = (0, None, None);
        self
    }

    /// `None` if the map denies it.
    pub(super) fn through(
        mut self,
        map: Option<&Applied>,
        unknowns: &mut Unknowns,
    ) -> Option<Self> {
        let Some(Applied { map, place }) = map else { return Some(self) };
        let (facts, is_own) = (self.facts, self.peer.is_none() && self.facts.next_hop.is_some());
        let is_unknown =
            self.is_announced && map.reads_attributes() || !is_own && map.reads_next_hop();
        if is_unknown {
            unknowns.insert((place.clone(), map.name().into()));
        }
        let changes = map.apply_to_bgp(&facts, &mut self)?;
        self.facts.metric = changes.metric(facts.metric);
        self.facts.tag = changes.tag.unwrap_or(facts.tag);
        Some(self)
    }

    pub(super) fn add(&mut self, communities: impl IntoIterator<Item = u64>) {
        self.communities.extend(communities.into_iter().map(Community::Extended));
    }

    fn extended(&self) -> impl Iterator<Item = u64> {
        self.communities
            .iter()
            .filter_map(|it| if let Community::Extended(it) = it { Some(*it) } else { None })
    }

    pub(super) fn targets(&self) -> Targets {
        self.extended().filter_map(RouteTarget::from_community).collect()
    }

    pub(super) fn sites_of_origin(&self) -> impl Iterator<Item = RouteTarget> {
        self.extended().filter_map(Community::site_in)
    }

    pub(super) fn is_never_advertised(&self) -> bool {
        self.communities.contains(&Community::Standard(Community::NO_ADVERTISE))
    }

    /// Whether no later map could tell the two apart, but by their prefixes.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        (&self.communities, self.local_pref) == (&other.communities, other.local_pref)
    }
}

pub(super) fn facts(prefix: IpNet, protocol: Protocol) -> Candidate {
    Candidate { prefix, protocol, metric: 0, tag: 0, next_hop: None, interface: None }
}

/// Lists tell prefixes apart only by their length and by which of the lists' own they lie within.
/// So these are all the cases: each of those, with itself and a prefix of each greater length.
pub(super) fn cases(landmarks: &BTreeSet<IpNet>) -> Vec<(IpNet, Vec<IpNet>)> {
    let mut pieces = pieces(landmarks).into_iter().peekable();
    let case = |&prefix: &IpNet| {
        let address = pieces.next_if(|piece| piece.prefix == prefix).map(|piece| piece.address);
        let lengths = prefix.prefix_len() + 1..=prefix.max_prefix_len();
        let longer = lengths.filter_map(|length| Some(IpNet::new(address?, length).ok()?.trunc()));
        (prefix, [prefix].into_iter().chain(longer).collect())
    };
    landmarks.iter().map(case).collect()
}

fn kind_of(community: &Community) -> CommunityKind {
    match community {
        Community::Standard(_) => CommunityKind::Standard,
        Community::Extended(_) => CommunityKind::Extended,
        Community::Large(_) => CommunityKind::Large,
    }
}

impl BgpRoute for Path {
    fn as_path(&self) -> String {
        String::new()
    }

    fn origin(&self) -> Origin {
        self.origin
    }

    fn local_pref(&self) -> u32 {
        self.local_pref
    }

    fn peer(&self) -> Option<IpAddr> {
        self.peer
    }

    fn communities(&self, kind: CommunityKind) -> Vec<Community> {
        self.communities.iter().copied().filter(|it| kind_of(it) == kind).collect()
    }

    fn set_communities(&mut self, kind: CommunityKind, all: &[Community]) {
        self.communities.retain(|it| kind_of(it) != kind);
        self.communities.extend(all);
    }

    fn set(&mut self, setting: &Setting) {
        match setting {
            Setting::LocalPref(preference) => self.local_pref = *preference,
            Setting::Origin(origin) => self.origin = *origin,
            // Its AS path is not kept, so a map that asks for it must not be trusted.
            Setting::Prepend(_) => self.is_announced = true,
            _ => {}
        }
    }
}
