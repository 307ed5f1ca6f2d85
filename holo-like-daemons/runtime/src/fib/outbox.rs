//! What waits to be sent to fibd.

use std::collections::HashSet;
use std::rc::Rc;

use ipnet::IpNet;
use weft_proto::v1::{self, request::Kind};
use weft_types::{
    Afi, Binding, Gateway, IfName, Label, Lsp, MacAddress, Packet, Rd, Route, RouteTarget, Signal,
    Subscription, TargetUse, VrfName,
};

use super::{FairLatest, FairPackets, Place};

const BATCH_CHANGES: usize = 512;
/// So many prefixes with the same route or gateways go in one request, and in one turn of their VRF.
const RUN: usize = 32;

pub(super) enum Change {
    Route(VrfName, IpNet, Option<Rc<Route>>),
    Targets(VrfName, TargetUse, Box<[RouteTarget]>),
    Distinguisher(VrfName, Afi, Option<Rd>),
    Binding(IpNet, Option<Binding>),
    Lsp(Label, Option<Lsp>),
    Pseudowire(IfName, Option<Box<Signal>>),
    /// Lists that start alike are taken for the same.
    WithdrawnStations(IfName, Box<[MacAddress]>),
    /// Apart, since it would make every waiting route three times as large.
    Subscription(Rc<Subscription>, bool),
    WantLabels(u32),
    Retention(u32),
    Replayed,
    Barrier,
    Leave,
}

/// A change replaces a waiting one with the same key.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Key {
    Route(VrfName, IpNet),
    Targets(VrfName, TargetUse),
    Distinguisher(VrfName, Afi),
    Binding(IpNet),
    Lsp(Label),
    Pseudowire(IfName),
    WithdrawnStations(IfName, Option<MacAddress>),
    Subscription(Rc<Subscription>),
    Once(std::mem::Discriminant<Change>),
}

#[derive(Default)]
pub(super) struct Outbox {
    packets: FairPackets<VrfName, Packet>,
    changes: FairLatest<Key, Change>,
    last_route: Option<Rc<Route>>,
    /// The VRFs that have lost packets here, so that each is logged once.
    overflowed: HashSet<VrfName>,
}

impl Outbox {
    pub(super) fn len(&self) -> usize {
        self.packets.len() + self.changes.len()
    }

    pub(super) fn send(&mut self, packet: Packet) {
        let vrf = packet.vrf;
        if !self.packets.push(vrf, packet.payload.len(), packet) && self.overflowed.insert(vrf) {
            tracing::warn!("VRF {vrf} sends packets faster than fibd takes them: some are lost");
        }
    }

    /// The prefixes of one BGP update come in a row, and need only one copy of their route.
    pub(super) fn share(&mut self, route: Route) -> Rc<Route> {
        self.last_route.take_if(|last| **last != route);
        self.last_route.get_or_insert_with(|| Rc::new(route)).clone()
    }

    pub(super) fn change(&mut self, change: Change) {
        let key = match change {
            Change::Route(vrf, prefix, _) => Key::Route(vrf, prefix),
            Change::Targets(vrf, what, _) => Key::Targets(vrf, what),
            Change::Distinguisher(vrf, afi, _) => Key::Distinguisher(vrf, afi),
            Change::Binding(prefix, _) => Key::Binding(prefix),
            Change::Lsp(label, _) => Key::Lsp(label),
            Change::Pseudowire(name, _) => Key::Pseudowire(name),
            Change::WithdrawnStations(name, ref macs) => {
                Key::WithdrawnStations(name, macs.first().copied())
            }
            Change::Subscription(ref subscription, _) => Key::Subscription(subscription.clone()),
            _ => Key::Once(std::mem::discriminant(&change)),
        };
        let place = match change {
            Change::Route(vrf, ..) | Change::Targets(vrf, ..) | Change::Distinguisher(vrf, ..) => {
                Place::Vrf(vrf)
            }
            Change::Binding(..)
            | Change::Lsp(..)
            | Change::Pseudowire(..)
            | Change::WithdrawnStations(..) => Place::Vrf(VrfName::DEFAULT),
            // Traffic is drawn to the link by this, so it must not overtake the link's labels.
            Change::Subscription(ref it, true)
                if matches!(
                    **it,
                    Subscription::Synchronized(_) | Subscription::KeptSynchronized(_)
                ) =>
            {
                Place::Vrf(VrfName::DEFAULT)
            }
            Change::Subscription(..) | Change::WantLabels(_) | Change::Barrier => Place::First,
            Change::Retention(_) => Place::First,
            Change::Replayed | Change::Leave => Place::Last,
        };
        self.changes.push(place, key, change);
    }

    /// Changes and packets each get a share, so that hellos never wait behind a large table.
    pub(super) fn batch(&mut self) -> v1::Requests {
        let (mut kinds, goal) = (Vec::new(), self.changes.len().saturating_sub(BATCH_CHANGES));
        while self.changes.len() > goal
            && let Some((_, change)) = self.changes.pop()
        {
            kinds.push(self.request(change));
        }
        kinds.extend(self.packets.batch().into_iter().map(|packet| Kind::Packet(packet.into())));
        v1::Requests {
            requests: kinds.into_iter().map(|kind| v1::Request { kind: Some(kind) }).collect(),
        }
    }

    /// The prefixes that come next in a VRF, and are to have this route too.
    fn run(&mut self, vrf: VrfName, route: &Option<Rc<Route>>) -> impl Iterator<Item = IpNet> {
        let is_alike = move |next: &Change| matches!(next, Change::Route(own, _, its) if *own == vrf && its == route);
        std::iter::from_fn(move || match self.changes.pop_more(is_alike)? {
            (Key::Route(_, prefix), _) => Some(prefix),
            _ => None,
        })
    }

    /// The bindings that come next, if they are of this family and have these gateways too.
    fn bindings(
        &mut self,
        first: IpNet,
        gateways: Vec<Gateway>,
    ) -> impl Iterator<Item = (IpNet, Binding)> {
        let is_alike = move |next: &Change| {
            let Change::Binding(prefix, binding) = next else { return false };
            let own = binding.iter().flat_map(|it| &it.remote).map(|(gateway, _)| gateway);
            prefix.addr().is_ipv4() == first.addr().is_ipv4() && own.eq(&gateways)
        };
        std::iter::from_fn(move || match self.changes.pop_more(&is_alike)? {
            (_, Change::Binding(prefix, binding)) => Some((prefix, binding.unwrap_or_default())),
            _ => None,
        })
    }

    fn request(&mut self, change: Change) -> Kind {
        match change {
            Change::Route(vrf, prefix, route) => {
                let prefixes = std::iter::once(prefix).chain(self.run(vrf, &route)).take(RUN);
                Kind::Routes(v1::RoutesUpdate {
                    vrf: vrf.to_string(),
                    prefixes: prefixes.map(|prefix| prefix.to_string()).collect(),
                    route: route.as_deref().map(Into::into),
                })
            }
            Change::Targets(vrf, what, targets) => Kind::Targets(v1::TargetsUpdate {
                vrf: vrf.to_string(),
                subject: Some(what.into()),
                targets: targets.iter().map(ToString::to_string).collect(),
            }),
            Change::Distinguisher(vrf, afi, rd) => Kind::Distinguisher(v1::DistinguisherUpdate {
                vrf: vrf.to_string(),
                afi: v1::Afi::from(afi).into(),
                rd: rd.map(|rd| rd.0),
            }),
            Change::Binding(prefix, binding) => {
                let binding = binding.unwrap_or_default();
                let gateways = binding.remote.iter().map(|(gateway, _)| *gateway).collect();
                let run = std::iter::once((prefix, binding)).chain(self.bindings(prefix, gateways));
                Kind::Bindings(v1::BindingsUpdate::new(run.take(RUN)))
            }
            Change::Lsp(label, lsp) => {
                Kind::Lsp(v1::LspUpdate { label: label.get(), lsp: lsp.as_ref().map(Into::into) })
            }
            Change::Pseudowire(name, signal) => Kind::Pseudowire(v1::PseudowireUpdate {
                name: name.to_string(),
                signal: signal.map(|it| (*it).into()),
            }),
            Change::WithdrawnStations(name, macs) => {
                Kind::WithdrawnStations(v1::StationList::new(name, &macs))
            }
            Change::Subscription(subscription, wanted) => {
                Kind::Subscription(v1::SubscriptionUpdate {
                    subject: Some((*subscription).into()),
                    wanted,
                })
            }
            Change::WantLabels(count) => Kind::WantLabels(count),
            Change::Retention(seconds) => Kind::RetentionS(seconds),
            Change::Replayed => Kind::Replayed(v1::Empty {}),
            Change::Barrier => Kind::Barrier(v1::Empty {}),
            Change::Leave => Kind::Leave(v1::Empty {}),
        }
    }
}

#[cfg(test)]
mod tests {
    use weft_types::{Detail, Protocol};

    use super::*;

    /// Each change is a VRF, a prefix's number and a metric; each request has a count of prefixes.
    fn requests(changes: &[(&str, u8, Option<u32>)]) -> Vec<(String, usize, Option<u32>)> {
        let mut outbox = Outbox::default();
        for &(vrf, n, metric) in changes {
            let route = metric.map(|metric| {
                let (protocol, next_hops, detail) = (Protocol::Bgp, Vec::new(), Detail::default());
                outbox.share(Route { protocol, distance: 20, metric, tag: 0, next_hops, detail })
            });
            let prefix = format!("10.{n}.0.0/16").parse().unwrap();
            outbox.change(Change::Route(vrf.parse().unwrap(), prefix, route));
        }
        let describe = |request: v1::Request| match request.kind {
            Some(Kind::Routes(it)) => (it.vrf, it.prefixes.len(), it.route.map(|it| it.metric)),
            other => panic!("{other:?}"),
        };
        outbox.batch().requests.into_iter().map(describe).collect()
    }

    #[test]
    fn bindings_go_in_runs_and_come_back_as_they_were() {
        let via = |address: &str, label| {
            (
                Gateway::new(address.parse().unwrap(), "eth1".parse().unwrap()),
                Label::from_bits(label),
            )
        };
        let bindings = [
            ("10.1.0.0/16", 100, vec![via("10.0.0.2", 0), via("10.0.0.3", 30)]),
            ("10.2.0.0/16", 0, vec![via("10.0.0.2", 3), via("10.0.0.3", 31)]),
            ("10.3.0.0/16", 0, vec![]),
            ("2001:db8:1::/48", 101, vec![]),
            ("2001:db8:2::/48", 102, vec![via("fe80::2", 2)]),
        ]
        .map(|(prefix, local, remote)| {
            (
                prefix.parse().unwrap(),
                Binding { local: Label::new(local).filter(|_| local != 0), remote },
            )
        });
        let mut outbox = Outbox::default();
        bindings
            .iter()
            .for_each(|(prefix, it)| outbox.change(Change::Binding(*prefix, Some(it.clone()))));
        let runs = Vec::from_iter(outbox.batch().requests.into_iter().map(|request| {
            let Some(Kind::Bindings(run)) = request.kind else { panic!("{request:?}") };
            let short = v1::BindingsUpdate { prefixes: run.prefixes.slice(1..), ..run.clone() };
            assert!(short.read().unwrap().any(|entry| entry.is_err()));
            run.read().unwrap().map(Result::unwrap).collect::<Vec<_>>()
        }));
        assert_eq!((runs.len(), runs.concat()), (4, bindings.into()));
    }

    #[test]
    fn a_link_is_synchronized_after_its_labels_and_ceases_to_be_at_once() {
        let mut outbox = Outbox::default();
        outbox.change(Change::Binding("10.0.0.0/8".parse().unwrap(), None));
        for (name, wanted) in [("eth1", true), ("eth2", false)] {
            let link = Subscription::Synchronized(name.parse().unwrap());
            outbox.change(Change::Subscription(link.into(), wanted));
        }
        let wanted = |request: v1::Request| match request.kind {
            Some(Kind::Subscription(it)) => Some(it.wanted),
            _ => None,
        };
        let order = Vec::from_iter(outbox.batch().requests.into_iter().map(wanted));
        assert_eq!(order, [Some(false), None, Some(true)]);
    }

    #[test]
    fn prefixes_share_a_request_only_in_one_vrf_and_with_one_route() {
        let changes = [
            ("red", 1, Some(7)),
            ("blue", 1, Some(7)),
            ("red", 2, Some(7)),
            ("red", 3, Some(7)),
            ("red", 4, None),
            ("red", 5, None),
            ("red", 6, Some(7)),
            ("red", 3, Some(8)),
        ];
        let expected = [
            ("red", 2, Some(7)),
            ("blue", 1, Some(7)),
            ("red", 1, Some(8)),
            ("red", 2, None),
            ("red", 1, Some(7)),
        ];
        assert_eq!(requests(&changes), expected.map(|(vrf, count, to)| (vrf.into(), count, to)));
    }

    #[test]
    fn a_long_run_lets_other_vrfs_have_their_turn() {
        let changes: Vec<_> =
            (0..40).map(|n| ("red", n, None)).chain([("blue", 0, None)]).collect();
        let counts: Vec<_> = requests(&changes).into_iter().map(|(_, count, _)| count).collect();
        assert_eq!(counts, [RUN, 1, 40 - RUN]);
    }
}
