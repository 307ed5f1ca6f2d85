//! Who can reach whom. VRFs that reach the same are grouped, so that no pair of sites is listed.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use foldhash::HashMap;
use ipnet::IpNet;
use weft_types::{Afi, RouteTarget};

use super::network::{Exit, FeedId, Network, Pass, Route, VrfId, everything, pieces};

/// Each sender reaches every other VRF of the group, at that VRF's prefixes.
pub(super) struct Group {
    /// None for `import vrf` and static routes.
    pub(super) target: Option<RouteTarget>,
    senders: BTreeSet<VrfId>,
    reached: Reached,
    /// The few prefixes that some senders do not reach.
    except: BTreeMap<VrfId, BTreeSet<IpNet>>,
}

pub(super) struct Member<'a> {
    pub(super) vrf: VrfId,
    pub(super) sends: bool,
    pub(super) prefixes: Option<&'a Prefixes>,
    pub(super) except: Option<&'a BTreeSet<IpNet>>,
    pub(super) way: Way,
}

/// Whether those that a member reaches, or is reached by, have a way in the other direction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Way {
    Both,
    Some,
    One,
}

/// Each with whether it is certain, and an address that shows it.
pub(super) type Prefixes = BTreeMap<IpNet, (bool, IpAddr)>;
type Reached = BTreeMap<VrfId, Prefixes>;

pub(super) struct Reach {
    pub(super) groups: Vec<Group>,
    sends_in: Vec<BTreeSet<usize>>,
    reached_in: Vec<BTreeSet<usize>>,
}

impl Reach {
    pub(super) fn of(network: &Network) -> Self {
        let mut importers = BTreeMap::<_, BTreeMap<FeedId, Vec<VrfId>>>::new();
        for (id, vrf) in network.vrfs.iter().enumerate() {
            for ((afi, target), feed) in &vrf.feeds {
                importers.entry((*target, *afi)).or_default().entry(*feed).or_default().push(id);
            }
        }
        let mut groups: Vec<Group> = Vec::new();
        for ((target, afi), feeds) in importers {
            for group in by_target(network, target, afi, &feeds) {
                // The two families of a VPN are shown as one.
                let mut earlier =
                    groups.iter_mut().rev().take_while(|it| it.target == group.target);
                match earlier.find(|it| afi == Afi::Ipv6 && it.senders == group.senders) {
                    Some(twin) => {
                        merge(&mut twin.reached, &group.reached);
                        group
                            .except
                            .into_iter()
                            .for_each(|(vrf, it)| twin.except.entry(vrf).or_default().extend(it));
                    }
                    None => groups.push(group),
                }
            }
        }
        groups.extend((0..network.vrfs.len()).map(|vrf| by_own_routes(network, vrf)));
        groups.retain(|group| {
            group.senders.iter().any(|sender| group.reached.keys().any(|it| it != sender))
        });
        let mut sends_in = vec![BTreeSet::new(); network.vrfs.len()];
        let mut reached_in = sends_in.clone();
        for (index, group) in groups.iter().enumerate() {
            group.senders.iter().for_each(|vrf| _ = sends_in[*vrf].insert(index));
            group.reached.keys().for_each(|vrf| _ = reached_in[*vrf].insert(index));
        }
        Self { groups, sends_in, reached_in }
    }

    pub(super) fn members<'a>(&self, group: &'a Group) -> Vec<Member<'a>> {
        let reached: BTreeSet<_> = group.reached.keys().copied().collect();
        let only_send: Vec<_> = group.senders.difference(&reached).copied().collect();
        let only_reached: Vec<_> = reached.difference(&group.senders).copied().collect();
        let mesh: Vec<_> = reached.intersection(&group.senders).copied().collect();
        let member = |&vrf: &VrfId| {
            let (sends, prefixes) = (group.senders.contains(&vrf), group.reached.get(&vrf));
            // Two members of the mesh need no asking.
            let is_in_mesh = sends && prefixes.is_some();
            let others = if is_in_mesh { &[][..] } else { &mesh };
            let back = only_reached.iter().chain(others).take(if sends { usize::MAX } else { 0 });
            let forth = only_send.iter().chain(others).take(if prefixes.is_some() {
                usize::MAX
            } else {
                0
            });
            let mut answers = (back.map(|peer| self.reaches(*peer, vrf)))
                .chain(forth.map(|peer| self.reaches(vrf, *peer)))
                .chain((is_in_mesh && mesh.len() > 1).then_some(true));
            let first = answers.next().unwrap_or(true);
            let way = match answers.all(|answer| answer == first) {
                true if first => Way::Both,
                true => Way::One,
                false => Way::Some,
            };
            Member { vrf, sends, prefixes, except: group.except.get(&vrf), way }
        };
        group.senders.union(&reached).map(member).collect()
    }

    pub(super) fn is_alone(&self, vrf: VrfId) -> bool {
        self.sends_in[vrf].is_empty() && self.reached_in[vrf].is_empty()
    }

    fn reaches(&self, from: VrfId, to: VrfId) -> bool {
        !self.sends_in[from].is_disjoint(&self.reached_in[to])
    }
}

/// Importers that get most of a target's routes form one group, and each other feed one more.
fn by_target(
    network: &Network,
    target: RouteTarget,
    afi: Afi,
    feeds: &BTreeMap<FeedId, Vec<VrfId>>,
) -> Vec<Group> {
    let reached_by = |&feed: &FeedId| {
        (
            feed,
            reached(&network.cuts_by(feed, everything(afi)), |address| {
                network.exits_by(feed, address)
            }),
        )
    };
    let by_feed: HashMap<_, _> = feeds.keys().map(reached_by).collect();
    let group = |senders, reached| Group {
        target: Some(target),
        senders,
        reached,
        except: BTreeMap::new(),
    };
    let (mut whole, mut others) = (group(BTreeSet::new(), Reached::new()), Vec::new());
    by_feed.values().for_each(|own| merge(&mut whole.reached, own));
    for (feed, importers) in feeds {
        let own = &by_feed[feed];
        let all = whole
            .reached
            .iter()
            .flat_map(|(vrf, prefixes)| prefixes.keys().map(move |it| (vrf, it)));
        let lacking: Vec<_> = all
            .filter(|(vrf, it)| own.get(vrf).is_none_or(|own| !own.contains_key(it)))
            .map(|it| *it.1)
            .collect();
        let has_most = lacking.len() <= own.values().map(Prefixes::len).sum();
        let mut rest = group(BTreeSet::new(), if has_most { Reached::new() } else { own.clone() });
        for &vrf in importers.iter().filter(|vrf| can_send(network, **vrf, afi, own)) {
            // No VRF needs a route to what it has itself.
            let is_foreign = |it: &IpNet| network.vrfs[vrf].own.at(*it).is_empty();
            let mut except: BTreeSet<_> =
                network.refused_in(vrf, afi, *feed).filter(is_foreign).collect();
            let lacking = lacking.iter().copied().filter(is_foreign);
            let home = match has_most || lacking.clone().next().is_none() {
                true => {
                    except.extend(lacking);
                    &mut whole
                }
                false => &mut rest,
            };
            home.senders.insert(vrf);
            home.except.extend((!except.is_empty()).then_some((vrf, except)));
        }
        others.push(rest);
    }
    [whole].into_iter().chain(others).collect()
}

fn by_own_routes(network: &Network, vrf: VrfId) -> Group {
    let own = &network.vrfs[vrf].own;
    let leaving = own.iter().filter(|route| route.leads.iter().any(|lead| lead.vrf() != vrf));
    let cuts = leaving.flat_map(|route| network.cuts(vrf, route.prefix)).collect();
    let reached = reached(&cuts, |address| {
        let mut exits = network.exits(vrf, address);
        exits.retain(|(route, exit)| exit.vrf != vrf && own.at(route.prefix).contains(route));
        exits
    });
    let sends = Afi::ALL.into_iter().any(|afi| can_send(network, vrf, afi, &reached));
    Group {
        target: None,
        senders: sends.then_some(vrf).into_iter().collect(),
        reached,
        except: BTreeMap::new(),
    }
}

fn reached<'a>(
    cuts: &BTreeSet<IpNet>,
    exits: impl Fn(IpAddr) -> Vec<(&'a Route, Exit)>,
) -> Reached {
    let mut all = Reached::new();
    for piece in pieces(cuts) {
        for (route, exit) in exits(piece.address) {
            let known = all.entry(exit.vrf).or_default();
            // What a later lookup adds is news only if the route as a whole leads elsewhere.
            if piece.prefix == route.prefix || !known.contains_key(&route.prefix) {
                known.entry(piece.prefix).or_insert((false, piece.address)).0 |= route.is_certain;
            }
        }
    }
    all
}

fn merge(into: &mut Reached, more: &Reached) {
    more.iter().for_each(|(vrf, prefixes)| into.entry(*vrf).or_default().extend(prefixes));
}

/// Whether its guard lets some source reach some of these.
fn can_send(network: &Network, vrf: VrfId, afi: Afi, reached: &Reached) -> bool {
    let own = network.vrfs[vrf].own.prefixes_within(everything(afi)).chain([everything(afi)]);
    let pass = |address| network.pass(vrf, address, |exit| exit.vrf == vrf);
    let mut passes: BTreeSet<_> =
        pieces(&own.collect()).into_iter().map(|it| pass(it.address)).collect();
    passes.remove(&Pass::To(Default::default()));
    let others =
        reached.iter().filter(|(other, _)| **other != vrf).flat_map(|(_, all)| all.values());
    let mut routes =
        others.filter(|it| Afi::of(it.1) == afi).flat_map(|it| network.lookup(vrf, it.1));
    !passes.is_empty()
        && routes.any(|route| passes.iter().any(|pass| network.admits(vrf, pass, route)))
}
