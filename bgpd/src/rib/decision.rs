//! Which paths can be used, and which are best (RFC 4271 §9.1.2, RFC 4456 §9).

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv4Addr};

use smallvec::SmallVec;
use weft_types::{Label, Protocol, Rd};

use super::intake::Refusal;
use super::next_hops::Reachability;
use super::overlap::Standing;
use super::path::{Owner, Path, Role, Source};
use crate::config::{Installing, Selection};
use crate::packet::Attributes;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Unusable {
    #[error("{0}")]
    Refused(Refusal),
    #[error("fibd has yet to tell how {0} is reached")]
    Unresolved(IpAddr),
    #[error("next hop {0} is unreachable")]
    Unreachable(IpAddr),
    #[error("next hop {0} is not on a connected network")]
    NotConnected(IpAddr),
    #[error("no labelled path to {0}")]
    Unlabelled(IpAddr),
    #[error("label {0} is reserved")]
    ReservedLabel(Label),
    #[error("the routing table has no such route (bgp network import-check)")]
    NoSuchRoute,
    #[error("it overlaps another site's prefix (overlap reject)")]
    Overlap,
}

/// The IGP's cost of a path's next hop.
pub(crate) fn cost(path: &Path) -> Result<u32, Unusable> {
    let (shared, address) = (&*path.shared, path.shared.attributes.next_hop);
    let (sender, reachability) = match (&shared.source, shared.refusal, shared.tracked.0.get()) {
        (_, Some(refusal), _) => return Err(Unusable::Refused(refusal)),
        _ if path.standing == Standing::Rejected => return Err(Unusable::Overlap),
        (Source::Network { confirmed: false }, ..) => return Err(Unusable::NoSuchRoute),
        (Source::Peer(sender), _, Some(tracked)) => (sender, tracked.get()),
        _ => return Ok(0),
    };
    let has_labels = sender.family.has_labels();
    match reachability {
        Reachability::Unknown => Err(Unusable::Unresolved(address)),
        Reachability::Unreachable => Err(Unusable::Unreachable(address)),
        // A reflector forwards nothing, so only a VRF's copy of a VPN path needs the labels.
        Reachability::By { labelled: false, .. }
            if has_labels && (path.is_imported() || !sender.family.is_vpn()) =>
        {
            Err(Unusable::Unlabelled(address))
        }
        // RFC 4271 §6.3
        Reachability::By { protocol, .. }
            if !has_labels && sender.must_be_connected && protocol != Protocol::Connected =>
        {
            Err(Unusable::NotConnected(address))
        }
        // Under a null label, a customer's packets would come out in the far PE's default table.
        _ if !path.label.is_usable() || path.is_imported() && path.label.is_reserved() => {
            Err(Unusable::ReservedLabel(path.label))
        }
        Reachability::By { metric, .. } => Ok(metric),
    }
}

/// Whether a path can be passed on, but no packet can be sent along it.
pub(crate) fn lacks_label_path(path: &Path) -> bool {
    let shared = &path.shared;
    matches!(
        shared.tracked.0.get().map(|it| it.get()),
        Some(Reachability::By { labelled: false, .. })
    ) && shared.source.sender().is_some_and(|sender| sender.family.has_labels())
}

#[derive(Clone, Copy)]
pub(super) struct Candidate<'a> {
    /// Among its destination's paths.
    pub(super) position: usize,
    pub(super) path: &'a Path,
    pub(super) cost: u32,
    pub(super) imported_from: Option<Rd>,
}

impl Candidate<'_> {
    fn attributes(&self) -> &Attributes {
        &self.path.shared.attributes
    }

    fn source(&self) -> &Source {
        &self.path.shared.source
    }

    fn router_id(&self) -> Option<Ipv4Addr> {
        self.attributes().originator_id.or(self.source().sender().map(|sender| sender.router_id))
    }

    /// The steps that only break ties.
    fn precedence(&self) -> impl Ord + use<> {
        let (peer, clusters) =
            (self.source().sender().map(|it| it.address), self.attributes().cluster_list.len());
        (self.router_id(), clusters, peer, self.imported_from, self.source().owner(), self.path.id)
    }
}

/// What decides in a table.
#[derive(Clone, Copy, Default)]
pub(super) struct Rules {
    pub(super) selection: Selection,
    /// `None` for a table whose routes are not installed.
    pub(super) installing: Option<Installing>,
}

pub(super) type Candidates<'a> = SmallVec<[Candidate<'a>; 4]>;

/// The best, and after it those that share its load. Each step removes all whom another beats, so
/// that the result does not depend on their order, even with MED. `on_loss` hears of each, with the
/// step's name.
pub(super) fn choose<'a>(
    candidates: Candidates<'a>,
    Rules { selection, installing }: Rules,
    on_loss: impl FnMut(usize, &'static str),
) -> Candidates<'a> {
    if candidates.len() < 2 {
        return candidates;
    }
    let mut field = Field { candidates, on_loss };
    field.keep_lowest("having a labelled path", |it| lacks_label_path(it.path));
    field.keep_lowest("weight", |it| Reverse(it.path.shared.weight));
    field.keep_lowest("local preference", |it| {
        Reverse(it.attributes().local_pref.unwrap_or(selection.default_local_pref))
    });
    field.keep_lowest("local origin", |it| match it.source().owner() {
        own @ (Owner::Local | Owner::Aggregate) => (false, Some(own)),
        _ => (true, None),
    });
    if !selection.ignores_as_path {
        field.keep_lowest("AS path length", |it| it.attributes().as_path.length());
    }
    field.keep_lowest("origin", |it| it.attributes().origin);
    field.keep_lowest_of_each_group("MED", |it| {
        let missing = if selection.missing_med_is_worst { u32::MAX } else { 0 };
        let group = it.attributes().as_path.neighbor().filter(|_| !selection.always_compares_med);
        (group, it.attributes().med.unwrap_or(missing))
    });
    field.keep_lowest("peer type", |it| it.source().is_internal());
    field.keep_lowest("being imported", |it| it.path.is_imported());
    field.keep_lowest("IGP cost", |it| it.cost);

    let mut equals = field.candidates.clone();
    field.keep_lowest("router id", Candidate::router_id);
    field.keep_lowest("cluster list length", |it| it.attributes().cluster_list.len());
    field.keep_lowest("peer address", |it| it.source().sender().map(|sender| sender.address));
    field.keep_lowest("route distinguisher", |it| (it.imported_from, it.source().owner()));
    field.keep_lowest("path id", |it| it.path.id);
    if let Some(installing) = installing {
        equals.sort_unstable_by_key(Candidate::precedence);
        share_load(&mut field.candidates, equals, installing, selection.relaxes_multipath);
    }
    field.candidates
}

/// A next hop's identity includes its VRF and its label.
fn share_load<'a>(
    chosen: &mut Candidates<'a>,
    equals: Candidates<'a>,
    limits: Installing,
    is_relaxed: bool,
) {
    let Some(&best) = chosen.first() else { return };
    let is_internal = best.source().is_internal();
    let most = if is_internal { limits.internal_paths } else { limits.external_paths };
    for other in equals {
        if chosen.len() >= most.into() {
            return;
        }
        let (ours, theirs) = (&best.attributes().as_path, &other.attributes().as_path);
        let is_alike =
            if is_internal { ours == theirs } else { ours.neighbor() == theirs.neighbor() };
        let is_new = chosen.iter().all(|it| it.path.forwarding() != other.path.forwarding());
        if (is_relaxed || is_alike) && is_new {
            chosen.push(other);
        }
    }
}

/// The overall best stays first.
pub(super) fn best_of_each_as(
    mut paths: SmallVec<[&Path; 2]>,
    selection: Selection,
) -> SmallVec<[&Path; 2]> {
    let neighbor = |path: &Path| path.shared.attributes.as_path.neighbor();
    let rules = Rules { selection, installing: None };
    paths.sort_by_key(|path| neighbor(path));
    let winners = paths.chunk_by(|a, b| neighbor(a) == neighbor(b)).filter_map(|group| {
        let candidate = |path| {
            Some(Candidate { position: 0, path, cost: cost(path).ok()?, imported_from: None })
        };
        let chosen =
            || choose(group.iter().copied().filter_map(candidate).collect(), rules, |_, _| ());
        let best = group.iter().copied().find(|path| path.role == Role::Best);
        best.or_else(|| Some(chosen().first()?.path))
    });
    let mut winners: SmallVec<[&Path; 2]> = winners.collect();
    winners.sort_by_key(|path| path.role != Role::Best);
    winners
}

/// Those still in the running.
struct Field<'a, L> {
    candidates: Candidates<'a>,
    on_loss: L,
}

impl<'a, L: FnMut(usize, &'static str)> Field<'a, L> {
    fn keep_lowest<R: Ord>(&mut self, step: &'static str, rank: impl Fn(&Candidate<'a>) -> R) {
        self.keep_lowest_of_each_group(step, |it| ((), rank(it)));
    }

    fn keep_lowest_of_each_group<G: Ord, R: Ord>(
        &mut self,
        step: &'static str,
        group_and_rank: impl Fn(&Candidate<'a>) -> (G, R),
    ) {
        self.candidates.sort_unstable_by_key(&group_and_rank);
        self.candidates.dedup_by(|next, kept| {
            let ((group, rank), (kept_group, lowest)) =
                (group_and_rank(next), group_and_rank(kept));
            let loses = group == kept_group && rank > lowest;
            if loses {
                (self.on_loss)(next.position, step);
            }
            loses
        });
    }
}
