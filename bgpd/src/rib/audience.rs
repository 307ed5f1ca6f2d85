//! How a path looks to a peer (RFC 4271 §5.1 and §9.2, RFC 4456, RFC 1997, RFC 5065, RFC 9234).

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use weft_policy::Community;
use weft_types::Asn;

use super::path::{Path, Role, Sender};
use super::policy::{Draft, NextHopWish};
use crate::config::{LocalAs, NextHopSelf, PrivateAs, Selection, SentPaths, Terms, Unchanged};
use crate::packet::{AfiSafi, AsPath, Attributes, Dialect, Relation};

/// In an extended community (RFC 4360 §2).
const NON_TRANSITIVE: u64 = 0x40 << 56;

/// All that decides what a peer is told, but for who it is. Peers with equal ones share updates.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Audience {
    pub(crate) family: AfiSafi,
    pub(crate) dialect: Dialect,
    pub(crate) terms: Terms,
    pub(crate) is_fellow: bool,
    pub(crate) role: Option<Relation>,
    pub(crate) is_draining: bool,
    pub(crate) fixed_med: Option<u32>,
    pub(crate) avoided_as: Option<Asn>,
    pub(crate) router_as: Asn,
    pub(crate) local_as: Option<LocalAs>,
    pub(crate) router_id: Ipv4Addr,
    pub(crate) cluster_id: Ipv4Addr,
    pub(crate) own_next_hop: Option<IpAddr>,
    pub(crate) selection: Selection,
    pub(crate) reflects_between_clients: bool,
    pub(crate) edits_reflected: bool,
    pub(crate) lacks_policy: bool,
    /// These two only if the terms ask about them.
    pub(crate) remote_as: Option<Asn>,
    pub(crate) peer: Option<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Withheld {
    #[error("eBGP needs a policy, or `no bgp ebgp-requires-policy`")]
    NoPolicy,
    #[error("it came from there")]
    Echo,
    #[error("it came by iBGP")]
    Internal,
    #[error("a well-known community forbids it")]
    Community,
    #[error("it is only for customers")]
    Leak,
    #[error("its AS path has that AS")]
    Loop,
    #[error("it came from that site")]
    SiteOfOrigin,
    #[error("outbound policy denies it")]
    Policy,
    #[error("an aggregate stands in for it")]
    Suppressed,
    #[error("it has asked for none of its targets")]
    Unwanted,
    #[error("this router has no label for it")]
    NoLabel,
    #[error("it has a stack of labels")]
    LabelStack,
    #[error("the session has no next hop of its family")]
    NoNextHop,
    #[error("its attributes do not fit in a message")]
    TooLong,
}

/// A path as it is sent.
pub(crate) struct View {
    pub(crate) attributes: Attributes,
    /// This router is the next hop, so the label must be one of its own.
    pub(super) attracts: bool,
}

fn is_private(asn: Asn) -> bool {
    // RFC 6996 §5
    matches!(asn.0, 64512..=65534 | 4_200_000_000..=4_294_967_294)
}

impl Audience {
    pub(super) fn sent_paths(&self) -> SentPaths {
        let has_ids = self.dialect.add_path.contains(self.family);
        if has_ids { self.terms.sent_paths } else { SentPaths::Best }
    }

    /// The least of a path's roles in which it may be sent.
    pub(super) fn least_role(&self) -> Role {
        let only_best = self.sent_paths() == SentPaths::Best && self.family != AfiSafi::Constraint;
        if only_best { Role::Best } else { Role::Spare }
    }

    pub(crate) fn may_need_labels(&self) -> bool {
        self.family.has_labels() && self.terms.may_attract(self.family, self.dialect.external)
    }

    /// The internal peer whose route this would reflect.
    fn reflected<'a>(&self, path: &'a Path) -> Option<&'a Sender> {
        let is_internal = !self.dialect.external && !self.is_fellow;
        path.giver().filter(|it| is_internal && !it.external && !it.is_fellow).map(|it| &**it)
    }

    /// A route server leaves what one client tells another as it is (RFC 7947 §2.2).
    fn unchanged(&self, path: &Path) -> Unchanged {
        let Terms { unchanged, is_served, .. } = self.terms;
        match is_served && path.giver().is_some_and(|giver| giver.is_served) {
            true => Unchanged { as_path: true, next_hop: true, med: true },
            false => Unchanged { as_path: unchanged.as_path || is_served, ..unchanged },
        }
    }

    /// The checks that cost little.
    pub(super) fn admits(&self, path: &Path) -> Result<(), Withheld> {
        let all = &path.shared.attributes;
        let forbids = |community: &u32| match *community {
            Community::NO_EXPORT => self.dialect.external,
            Community::NO_EXPORT_SUBCONFED => self.dialect.external || self.is_fellow,
            other => other == Community::NO_ADVERTISE,
        };
        // RFC 4456 §6
        let reflects = |giver: &Sender| match (giver.is_client, self.terms.is_client) {
            (true, true) => self.reflects_between_clients,
            (from_client, to_client) => from_client || to_client,
        };
        Err(match self.terms.site_of_origin {
            _ if self.lacks_policy => Withheld::NoPolicy,
            _ if self.reflected(path).is_some_and(|giver| !reflects(giver)) => Withheld::Internal,
            _ if all.communities.iter().any(forbids) => Withheld::Community,
            _ if self.role.is_some_and(Relation::receives_down)
                && all.only_to_customer().is_some() =>
            {
                Withheld::Leak
            }
            _ if self.avoided_as.is_some_and(|asn| all.as_path.contains(asn)) => Withheld::Loop,
            Some(site) if all.extended_communities.contains(&site) => Withheld::SiteOfOrigin,
            _ => return Ok(()),
        })
    }

    /// All of policy but the lists of prefixes.
    pub(super) fn view(&self, path: &Path, prefix: IpNet) -> Result<View, Withheld> {
        let filters = &self.terms.outbound;
        if !filters.permit_path(&path.shared.attributes.as_path) {
            return Err(Withheld::Policy);
        }
        let draft = || Draft { peer: self.peer, ..self.prepare(path, prefix) };
        let edited = draft().through(filters.route_map.as_ref()).ok_or(Withheld::Policy)?;
        // RFC 4456 §10
        let is_fixed =
            filters.route_map.is_some() && !self.edits_reflected && self.reflected(path).is_some();
        self.finish(path, if is_fixed { draft() } else { edited })
    }

    /// For a route of `default-originate`, which passes no filter.
    pub(super) fn unfiltered_view(&self, path: &Path, prefix: IpNet) -> Result<View, Withheld> {
        self.finish(path, self.prepare(path, prefix))
    }

    /// What a route map gets to see.
    fn prepare(&self, path: &Path, prefix: IpNet) -> Draft {
        let mut draft = Draft::of(&path.shared, prefix);
        let all = &mut draft.attributes;
        if path.is_imported() {
            all.replace_route_targets([]);
        }
        if self.dialect.external {
            if all.as_path.has_confederation() {
                all.as_path = all.as_path.without_confederation();
            }
            all.med = all.med.filter(|_| self.unchanged(path).med || all.as_path.length() == 0);
            if let Some(how) = self.terms.private_as {
                all.as_path = self.without_private(&all.as_path, how);
            }
            if self.terms.as_override {
                let hide =
                    |asn| Some(if Some(asn) == self.remote_as { self.shown_as() } else { asn });
                all.as_path = all.as_path.edited(hide);
            }
        }
        draft
    }

    fn shown_as(&self) -> Asn {
        self.local_as.map_or(self.router_as, |local| local.asn)
    }

    /// The peer's own stays, so that it still sees a loop.
    fn without_private(&self, path: &AsPath, how: PrivateAs) -> AsPath {
        let applies = how.always || path.members().all(is_private);
        path.edited(|asn| match applies && is_private(asn) && Some(asn) != self.remote_as {
            true => how.replaces.then_some(self.shown_as()),
            false => Some(asn),
        })
    }

    fn finish(
        &self,
        path: &Path,
        Draft { attributes: mut all, next_hop, .. }: Draft,
    ) -> Result<View, Withheld> {
        let reflected = self.reflected(path);
        // RFC 4684 §3.2: a client must take a membership even if it has the same one itself.
        let is_disguised = self.family == AfiSafi::Constraint && self.terms.is_client;
        let attracts = match (next_hop, self.terms.next_hop_self) {
            _ if is_disguised || path.is_imported() && next_hop.is_none() => true,
            (Some(NextHopWish::Sender), _) => true,
            (Some(NextHopWish::Address(address)), _) => {
                all.next_hop = address;
                Some(address) == self.own_next_hop
            }
            _ if all.next_hop.is_unspecified() || path.is_imported() => true,
            (Some(NextHopWish::Unchanged), _) => false,
            (_, Some(when)) => when == NextHopSelf::Always || reflected.is_none(),
            (_, None) => self.dialect.external && !self.unchanged(path).next_hop,
        };
        if attracts {
            all.next_hop = self.own_next_hop.ok_or(Withheld::NoNextHop)?;
        } else if !self.dialect.takes_next_hop(self.family, all.next_hop) {
            return Err(Withheld::NoNextHop);
        }

        // RFC 4456 §8
        let originator = reflected.map(|giver| all.originator_id.unwrap_or(giver.router_id));
        all.originator_id = originator.map(|id| if is_disguised { self.router_id } else { id });
        all.cluster_list = match reflected {
            Some(_) => [self.cluster_id].iter().chain(&all.cluster_list).copied().collect(),
            None => Box::default(),
        };
        if self.dialect.external {
            self.cross_border(&mut all, self.unchanged(path));
        } else {
            let preference = all.local_pref.unwrap_or(self.selection.default_local_pref);
            all.local_pref = Some(if self.is_draining { 0 } else { preference });
        }
        if self.is_fellow {
            all.as_path = all.as_path.prepended_member(self.shown_as());
        }
        all.med = self.fixed_med.or(all.med);
        let [standard, extended, large] = self.terms.unsent_communities;
        if standard {
            all.communities = Box::default();
        }
        if extended {
            all.extended_communities = Box::default();
        }
        if large {
            all.large_communities = Box::default();
        }
        Ok(View { attributes: all, attracts })
    }

    fn cross_border(&self, all: &mut Attributes, unchanged: Unchanged) {
        if self.role.is_some_and(Relation::sends_down) {
            all.mark_only_to_customer(self.shown_as());
        }
        if self.is_draining {
            all.add_community(Community::GRACEFUL_SHUTDOWN);
        }
        if !unchanged.as_path || all.as_path.length() == 0 {
            if self.local_as.is_some_and(|local| !local.replaces) {
                all.as_path = all.as_path.prepended(self.router_as);
            }
            all.as_path = all.as_path.prepended(self.shown_as());
        }
        all.local_pref = None;
        let communities = all.extended_communities.iter().copied();
        all.extended_communities = communities.filter(|it| it & NON_TRANSITIVE == 0).collect();
    }
}
