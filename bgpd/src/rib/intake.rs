//! What is taken from a peer. A path keeps what was received, so new policy needs no new session.

use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;

use ipnet::IpNet;
use weft_policy::Community;
use weft_types::{Asn, RouteTarget};

use super::path::{Owner, Path, Sender, Shared, Source};
use super::policy::Draft;
use super::{Rib, Slot, Table, TableId};
use crate::config::{LocalAs, OwnAs, Terms};
use crate::packet::{AfiSafi, Attributes, Dialect, Key, Nlri, Relation};

/// From one peer, by ADD-PATH. Each change to a destination takes time for each of its paths.
const MOST_PATHS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("no inbound policy (bgp ebgp-requires-policy)")]
    NoPolicy,
    #[error("our AS in AS_PATH")]
    OwnAs,
    #[error("empty AS_PATH by eBGP")]
    EmptyPath,
    #[error("AS_PATH does not begin with the neighbour's AS")]
    FirstAs,
    #[error("AS_PATH does not begin with a member of the confederation")]
    FirstMember,
    #[error("a leak: it was meant only for customers")]
    Leak,
    #[error("our router id as ORIGINATOR_ID")]
    Originator,
    #[error("our cluster id in CLUSTER_LIST")]
    Cluster,
    #[error("invalid next hop")]
    NextHop,
    #[error("denied by inbound policy")]
    Policy,
    #[error("no VRF imports its targets (no bgp retain route-target all)")]
    Unimported,
    #[error("more than {MOST_PATHS} paths to one prefix")]
    TooManyPaths,
}

/// The terms on which a session's routes come into a table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Intake {
    pub(crate) sender: Rc<Sender>,
    pub(crate) dialect: Dialect,
    pub(crate) terms: Terms,
    pub(crate) role: Option<Relation>,
    pub(crate) is_draining: bool,
    pub(crate) confederation: Option<Asn>,
    pub(crate) router_as: Asn,
    pub(crate) local_as: Option<LocalAs>,
    pub(crate) router_id: Ipv4Addr,
    pub(crate) cluster_id: Ipv4Addr,
    pub(crate) own_next_hop: Option<IpAddr>,
    pub(crate) lacks_policy: bool,
    pub(crate) enforces_first_as: bool,
    pub(crate) keeps_refused: bool,
}

impl Intake {
    /// RFC 8212, RFC 4271 §6.3 and §9.1.2, RFC 4456 §8, RFC 5065 §4 and §5, RFC 9234 §5
    fn check(&self, all: &Attributes) -> Result<(), Refusal> {
        let (path, sender) = (&all.as_path, &self.sender);
        let loops = |own: Asn| match self.terms.own_as {
            OwnAs::Never => path.contains(own),
            OwnAs::AtMost(most) => path.members().filter(|it| *it == own).count() > most.into(),
            OwnAs::IfOrigin => path.contains(own) && path.origin() != Some(own),
        };
        let is_foreign = self.enforces_first_as && path.neighbor() != Some(sender.asn);
        let is_leaked = |role: Relation| {
            let is_own = |by| role == Relation::Peer && by == sender.asn;
            role.sends_down() && all.only_to_customer().is_some_and(|by| !is_own(by))
        };
        Err(match () {
            _ if self.lacks_policy => Refusal::NoPolicy,
            _ if loops(self.router_as) || self.local_as.is_some_and(|it| loops(it.asn)) => {
                Refusal::OwnAs
            }
            _ if self.confederation.is_some_and(loops) => Refusal::OwnAs,
            _ if sender.is_fellow && !path.begins_with_member() => Refusal::FirstMember,
            _ if self.role.is_some_and(is_leaked) => Refusal::Leak,
            _ if sender.external && path.length() == 0 => Refusal::EmptyPath,
            _ if sender.external && is_foreign => Refusal::FirstAs,
            _ if all.originator_id == Some(self.router_id) => Refusal::Originator,
            _ if all.cluster_list.contains(&self.cluster_id) => Refusal::Cluster,
            _ if !self.terms.inbound.permit_path(path) => Refusal::Policy,
            _ => return Ok(()),
        })
    }

    fn check_next_hop(&self, address: IpAddr) -> Result<(), Refusal> {
        let is_reserved = match address {
            IpAddr::V4(it) => matches!(it.octets()[0], 0 | 224..),
            IpAddr::V6(it) => {
                it.is_unspecified() || it.is_multicast() || it.is_unicast_link_local()
            }
        };
        let family = self.sender.family;
        let is_wrong = is_reserved
            || Some(address) == self.own_next_hop
            || !self.dialect.takes_next_hop(family, address);
        // A membership's next hop leads nowhere.
        if is_wrong && family != AfiSafi::Constraint { Err(Refusal::NextHop) } else { Ok(()) }
    }

    /// `None` if nothing is to change. A site may not choose its own targets, or say which site it is.
    fn edit(
        &self,
        received: &Shared,
        prefix: IpNet,
        is_site: bool,
    ) -> Result<Option<Shared>, Refusal> {
        let Terms { inbound, weight, site_of_origin, .. } = &self.terms;
        let prepended = self.local_as.filter(|it| it.is_prepended && self.sender.external);
        let is_the_pes =
            |it: &u64| RouteTarget::from_community(*it).or(Community::site_in(*it)).is_some();
        let presumes = is_site && received.attributes.extended_communities.iter().any(is_the_pes);
        let is_marked = self.role.is_some_and(Relation::receives_down);
        let drains = |all: &Attributes| {
            self.sender.external
                && (self.is_draining || all.communities.contains(&Community::GRACEFUL_SHUTDOWN))
        };
        if (&inbound.route_map, *weight, *site_of_origin, prepended) == (&None, 0, None, None)
            && !(presumes || is_marked || drains(&received.attributes))
        {
            return Ok(None);
        }
        let mut draft = Draft { weight: *weight, ..Draft::of(received, prefix) };
        if presumes {
            let communities = &mut draft.attributes.extended_communities;
            *communities = communities.iter().copied().filter(|it| !is_the_pes(it)).collect();
        }
        if let Some(local) = prepended {
            draft.attributes.as_path = draft.attributes.as_path.prepended(local.asn);
        }
        let mut draft = draft.through(inbound.route_map.as_ref()).ok_or(Refusal::Policy)?;
        let communities = &mut draft.attributes.extended_communities;
        if let Some(site) = site_of_origin.filter(|site| !communities.contains(site)) {
            *communities = communities.iter().copied().chain([site]).collect();
        }
        if is_marked {
            draft.attributes.mark_only_to_customer(self.sender.asn);
        }
        // RFC 8326 §4.1
        if drains(&draft.attributes) {
            draft.attributes.add_community(Community::GRACEFUL_SHUTDOWN);
            draft.attributes.local_pref = Some(0);
        }
        Ok(Some(draft.replacing(received)))
    }
}

fn is_crowded(table: &Table, key: Key, peer: IpAddr, id: u32) -> bool {
    let paths = table.find(key).map_or(&[][..], |slot| table.paths(slot));
    let others =
        paths.iter().filter(|it| it.id != id && it.giver().is_some_and(|it| it.address == peer));
    others.count() >= MOST_PATHS
}

type Admission = Result<Rc<Shared>, Refusal>;

impl Rib {
    /// All of policy but the lists of prefixes.
    fn admit(
        &mut self,
        id: TableId,
        intake: &Intake,
        received: &Rc<Shared>,
        prefix: IpNet,
    ) -> Admission {
        intake.check(&received.attributes)?;
        let is_site = self.vrf(id).is_some_and(|vrf| vrf.config.vpn.export);
        let shared = match intake.edit(received, prefix, is_site)? {
            Some(edited) => self.pool.intern(Shared { received: Some(received.clone()), ..edited }),
            None => received.clone(),
        };
        intake.check_next_hop(shared.attributes.next_hop)?;
        if let TableId::Vpn(afi) = id
            && self.drops_unimported[afi]
            && self.importers_of(afi, &shared).is_empty()
        {
            return Err(Refusal::Unimported);
        }
        self.follow_next_hop(&shared);
        Ok(shared)
    }

    /// What the table is to hold.
    fn kept(
        &mut self,
        intake: &Intake,
        received: &Rc<Shared>,
        admission: Admission,
    ) -> Option<Rc<Shared>> {
        match admission {
            Ok(shared) => Some(shared),
            Err(refusal) => intake.keeps_refused.then(|| {
                let (refusal, original) = (Some(refusal), Some(received.clone()));
                self.pool.intern(Shared { refusal, received: original, ..Shared::clone(received) })
            }),
        }
    }

    /// `refuse` hears of each route that is not taken.
    pub(crate) fn learn(
        &mut self,
        id: TableId,
        peer: IpAddr,
        attributes: Attributes,
        routes: &[Nlri],
        mut refuse: impl FnMut(Refusal),
    ) {
        self.with_table(id, |rib, table| {
            let Some(intake) = table.link(peer).map(|link| link.intake.clone()) else { return };
            let plain =
                rib.pool.intern(Shared::new(Source::Peer(intake.sender.clone()), attributes));
            let (filters, mut usual) = (&intake.terms.inbound, None);
            for Nlri { key, id: path_id, label, inner } in routes {
                if *path_id != 0 && is_crowded(table, *key, peer, *path_id) {
                    refuse(Refusal::TooManyPaths);
                    continue;
                }
                let stacked = (!inner.is_empty()).then(|| {
                    rib.pool.intern(Shared {
                        inner_labels: Some(Box::new(*inner)),
                        ..Shared::clone(&plain)
                    })
                });
                let received = stacked.as_ref().unwrap_or(&plain);
                let mut admit = || rib.admit(id, &intake, received, key.prefix);
                let admission = match () {
                    _ if !filters.permit_prefix(key.prefix) => Err(Refusal::Policy),
                    _ if stacked.is_some() || filters.map_reads_prefix() => admit(),
                    _ => usual.get_or_insert_with(admit).clone(),
                };
                let kept = rib.kept(&intake, received, admission.inspect_err(|it| refuse(*it)));
                let path = kept.map(|shared| Path::new(shared, *label, *path_id));
                rib.set_path(id, table, *key, (Owner::Peer(peer), *path_id, None), path);
            }
        });
    }

    pub(crate) fn forget(&mut self, id: TableId, peer: IpAddr, routes: &[Nlri]) {
        self.with_table(id, |rib, table| {
            for route in routes {
                rib.set_path(id, table, route.key, (Owner::Peer(peer), route.id, None), None);
            }
        });
    }

    /// Removes the paths whose session has ended, and puts those that are due through policy again.
    pub(super) fn review(&mut self, id: TableId, table: &mut Table, slot: Slot) {
        for position in (0..table.paths(slot).len()).rev() {
            let path = &table.paths(slot)[position];
            let Some(giver) = path.giver() else { continue };
            let link = table.link(giver.address).filter(|link| link.vouches_for(giver));
            let new = match link {
                Some(link) if !link.is_under_review => continue,
                Some(link) => self.readmit(id, &link.intake, path, table.key(slot).prefix),
                None => None,
            };
            match new {
                Some(new) if new == *path => {}
                Some(new) => self.set_path(id, table, table.key(slot), new.identity(), Some(new)),
                None => {
                    let old = table.remove_at(slot, position);
                    self.import(id, table, slot, Some(&old), None);
                }
            }
        }
    }

    fn readmit(
        &mut self,
        id: TableId,
        intake: &Intake,
        path: &Path,
        prefix: IpNet,
    ) -> Option<Path> {
        let mut received = path.shared.received.as_ref().unwrap_or(&path.shared).clone();
        if path
            .giver()
            .is_some_and(|it| it.session == intake.sender.session && *it != intake.sender)
        {
            let source = Source::Peer(intake.sender.clone());
            received = self.pool.intern(Shared { source, ..Shared::clone(&received) });
        }
        let admission = match intake.terms.inbound.permit_prefix(prefix) {
            true => self.admit(id, intake, &received, prefix),
            false => Err(Refusal::Policy),
        };
        Some(Path::new(self.kept(intake, &received, admission)?, path.label, path.id))
    }
}
