//! Our own graceful restart (RFC 3623 §2 and §5, RFC 5187).

use std::time::Duration;

use weft_runtime::FibEvent;
use weft_types::Subscription;

use super::areas::row;
use super::dialect::{self, in_both_versions};
use super::ldp_sync::{set_ldp, triangle};
use super::links::hub;
use super::network::{BROADCAST, Net, Network, POINT_TO_POINT, point_to_point};
use super::show::assert_says;
use super::vpn::{add_sham_link, carry, sites};
use crate::api::state;
use crate::interface::InterfaceState;
use crate::neighbor::NeighborState::Full;
use crate::packet::Lsa;
use crate::restart::helper::Exit;
use crate::restart::{Failure, Outcome, Restart};
use crate::show::summary::Summary;
use crate::version::Version;

const MOMENT: Duration = Duration::from_millis(300);

impl<V: Version> Net<V> {
    pub(super) fn restart(&mut self, r: usize) {
        self.kill(r);
        self.run(MOMENT);
        self.revive(r);
    }

    pub(super) fn prepare(&mut self, r: usize) {
        self.act(r, |router, now| assert!(router.prepare_restart(now)));
        self.run(MOMENT);
    }

    pub(super) fn helps(&self, r: usize) -> bool {
        let mut instances = self.nodes[r].router.instances.values();
        instances.any(|it| it.neighbors().any(|neighbor| neighbor.help.is_some()))
    }

    #[track_caller]
    pub(super) fn outcome(&mut self, r: usize, seconds: u64) -> Outcome {
        self.within(seconds, |it| !it.nodes[r].router.is_restarting());
        let Restart::Over(outcome) = self.instance(r).cx.restart else { panic!("no restart") };
        outcome
    }

    /// No route changes anywhere, even for a moment, and no LSA says anything else afterwards.
    #[track_caller]
    pub(super) fn assert_unnoticed(&mut self, event: impl FnOnce(&mut Self)) {
        let state = |network: &Self| {
            let of = |(r, node): (usize, &super::network::Node<V>)| {
                let roles =
                    network.instance(r).interfaces().map(|it| (it.link.name, it.link.state));
                let mut roles: Vec<_> = roles.collect();
                roles.sort_by_key(|(name, _)| *name);
                (node.changes, node.stale.clone(), network.contents(r), roles)
            };
            Vec::from_iter(network.nodes.iter().enumerate().map(of))
        };
        let before = state(self);
        event(self);
        self.run_for(15);
        for (r, (now, then)) in state(self).into_iter().zip(before).enumerate() {
            assert_eq!(now, then, "at router {r}");
            assert!(!self.helps(r));
        }
    }

    #[track_caller]
    fn assert_each_restarts_unnoticed(&mut self) {
        self.run_for(15);
        for r in 0..self.nodes.len() {
            self.assert_unnoticed(|network| {
                network.restart(r);
                assert_eq!(network.outcome(r, 2), Ok(()), "router {r}");
            });
        }
    }
}

fn nobody_notices_on_point_to_point_links<V: Version>() {
    let mut network = Net::<V>::chain(3, POINT_TO_POINT);
    network.connect(&[0, 1], POINT_TO_POINT);
    network.assert_each_restarts_unnoticed();
    assert_eq!(network.instance(1).cx.last_help, Some(Exit::Completed));
}

fn every_role_on_a_broadcast_network_is_taken_up_again<V: Version>() {
    for seed in 0..5 {
        let mut network = Net::<V>::new(5, seed);
        network.connect(&[0, 1, 2], BROADCAST);
        network.run_for(10);
        // It would win any new election.
        network.join(0, 3, &format!("{BROADCAST}\nip ospf priority 9"));
        network.connect(&[3, 4], BROADCAST);
        network.converge();
        let role = network.instance(2).interfaces().last().unwrap().link.state;
        assert_eq!(role, InterfaceState::Designated);
        network.assert_each_restarts_unnoticed();
    }
}

/// A spoke does not know whom to tell until it has heard the hub.
fn nobody_notices_on_networks_without_multicast<V: Version>() {
    hub::<V>("non-broadcast", "ip ospf priority 0").assert_each_restarts_unnoticed();
    hub::<V>("point-to-multipoint non-broadcast", "").assert_each_restarts_unnoticed();
    hub::<V>("point-to-multipoint", "").assert_each_restarts_unnoticed();
}

fn summaries_ranges_and_translations_stay<V: Version>() {
    let mut network = row::<V>(&[1, 0, 2]);
    network.connect(&[1, 3], &point_to_point(2));
    network.add_statics(3, &["20.0.0.0/8", "21.1.0.0/16"]);
    network.add_statics(2, &["22.1.0.0/16", "22.2.0.0/16"]);
    network.set(&[0, 1], "area 1 stub");
    network.set(&[1, 2, 3], "area 2 nssa\nredistribute static\narea 0 range 10.0.0.0/23");
    network.set(&[2], "summary-address 22.0.0.0/8");
    network.run_for(60);
    assert_eq!(network.originators(1, V::EXTERNAL), [2]);
    network.assert_each_restarts_unnoticed();
}

fn virtual_links_come_back_too<V: Version>() {
    let mut network = row::<V>(&[0, 1, 1, 2]);
    network.configure(1, "router ospf\narea 1 virtual-link 1.1.1.4 hello-interval 1");
    network.set(&[3], "area 1 virtual-link 1.1.1.2 hello-interval 1");
    network.within(20, Net::all_reach_each_other);
    network.assert_each_restarts_unnoticed();
}

fn edges_keep_the_vpns_routes_and_their_sham_link<V: Version>() {
    let mut network = sites::<V>(0);
    network.add_statics(3, &["20.0.0.0/8"]);
    carry(&mut network);
    assert_eq!(network.table(2, "0.0.0.0/0").len(), 3);
    network.assert_each_restarts_unnoticed();

    let [near, far] = ["1.1.1.1", "1.1.1.2"].map(|it| dialect::address::<V>(it.parse().unwrap()));
    for (r, ends) in [(0, [near, far]), (1, [far, near])] {
        add_sham_link(&mut network, r, ends);
        network.reach_sham_ends(r);
    }
    carry(&mut network);
    assert_eq!(network.states(0), [Full, Full]);
    network.assert_each_restarts_unnoticed();
}

fn redistributed_routes_are_awaited_and_those_that_have_gone_are_flushed<V: Version>() {
    let mut network = Net::<V>::chain(2, POINT_TO_POINT);
    let many = Vec::from_iter((0..1000).map(|n| format!("20.{}.{}.0/24", n / 256, n % 256)));
    let many = Vec::from_iter(many.iter().map(String::as_str));
    network.add_statics(0, &many);
    network.set(&[0], "redistribute static");
    let before = network.nodes[1].changes;
    network.kill(0);
    network.nodes[0].foreign.clear();
    network.start_successor(0);
    network.run_for(20);
    assert!(network.states(0) == [Full] && network.nodes[0].router.is_restarting());
    network.add_statics(0, &many[1..]);
    network.tell(0, &FibEvent::Answered);
    assert_eq!(network.outcome(0, 1), Ok(()));
    network.run_for(5);
    assert_eq!((network.route(1, many[0]), network.nodes[1].changes), (None, before + 1));
}

/// RFC 5187 §3.1. In version 2 they depend on the order in which prefixes with one address came.
#[test]
fn prefixes_keep_their_lsa_ids() {
    let mut network = Network::chain(2, POINT_TO_POINT);
    for prefix in ["20.0.0.0/24", "20.0.0.0/16", "20.0.0.0/8"] {
        network.add_statics(0, &[prefix]);
        network.set(&[0], "redistribute static");
    }
    network.assert_each_restarts_unnoticed();
}

#[test]
fn digests_are_accepted_at_once_and_a_starting_routers_high_metric_does_not_return() {
    let digests = "ip ospf authentication message-digest\nip ospf message-digest-key 1 md5 secret";
    let mut network = Network::chain(3, &format!("{POINT_TO_POINT}\n{digests}"));
    network.set(&[1], "max-metric router-lsa on-startup 30");
    network.run_for(30);
    network.assert_each_restarts_unnoticed();

    // One whose numbers have fallen is heard again after a dead interval.
    network.assert_unnoticed(|network| {
        network.prepare(0);
        network.restart(0);
        let helper = network.nodes[1].router.instances.values_mut().next().unwrap();
        let neighbors = helper.interfaces.values_mut().flat_map(|own| &mut own.neighbors);
        neighbors.filter(|it| it.help.is_some()).for_each(|it| it.sequences = [u32::MAX; 2]);
        assert_eq!(network.outcome(0, 6), Ok(()));
    });
}

#[test]
fn links_do_not_wait_for_ldp_again() {
    let mut network = triangle(POINT_TO_POINT, "router ospf\nmpls ldp-sync");
    network.assert_each_restarts_unnoticed();
    network.set(&[0, 1], "mpls ldp-sync holddown 20");
    network.run_for(20);
    assert_eq!(network.route(0, "1.1.1.2/32").unwrap().metric, 10);
    network.assert_each_restarts_unnoticed();
    set_ldp(&mut network, 0, true);
    network.assert_each_restarts_unnoticed();
}

fn helper_keeps_its_bfd_session<V: Version>() {
    let mut network = Net::<V>::chain(2, &format!("{POINT_TO_POINT}\nip ospf bfd"));
    let before = network.nodes[0].subscriptions.clone();
    assert!(before.iter().any(|it| matches!(it, Subscription::Bfd(_))));
    network.restart(1);
    for _ in 0..500 {
        network.run(Duration::from_millis(1));
        assert_eq!(network.nodes[0].subscriptions, before);
    }
    assert_eq!(network.nodes[1].subscriptions.len(), before.len());
}

fn one_restart_may_follow_another_at_any_time<V: Version>() {
    let mut network = Net::<V>::chain(3, POINT_TO_POINT);
    for millis in (0..70).chain([120, 200, 500, 900, 1500]) {
        network.assert_unnoticed(|network| {
            network.restart(1);
            network.run(Duration::from_millis(millis));
            network.restart(1);
            assert_eq!(network.outcome(1, 3), Ok(()), "after {millis} ms");
        });
    }
}

fn prepared_restart_may_outlast_the_dead_interval<V: Version>() {
    let mut network = Net::<V>::new(4, 1);
    network.connect(&[0, 1, 2], BROADCAST);
    network.connect(&[2, 3], POINT_TO_POINT);
    network.converge();
    network.set(&[0, 1, 2, 3], "graceful-restart helper planned-only");
    for r in 0..4 {
        network.assert_unnoticed(|network| {
            network.prepare(r);
            network.act(r, |router, now| assert!(router.shut_down(now)));
            network.kill(r);
            network.run_for(100);
            network.revive(r);
            assert_eq!(network.outcome(r, 2), Ok(()));
        });
    }
}

fn preparation_lapses_and_stopping_is_then_polite_again<V: Version>() {
    let mut network = Net::<V>::chain(2, POINT_TO_POINT);
    network.set(&[0], "graceful-restart grace-period 30");
    network.assert_unnoticed(|network| {
        network.prepare(0);
        assert!(network.helps(1));
        network.run_for(30);
    });
    network.act(0, |router, now| assert!(!router.shut_down(now)));
    network.run(MOMENT);
    assert!(!network.reaches(1, 0) && network.nodes[0].fib.is_empty());
}

fn stopping_in_the_middle_of_a_restart_is_polite<V: Version>() {
    for millis in [2, 52, 55, 500] {
        let mut network = Net::<V>::chain(2, POINT_TO_POINT);
        network.kill(0);
        network.start_successor(0);
        network.run(Duration::from_millis(millis));
        assert!(network.helps(1));
        network.act(0, |router, now| assert!(!router.shut_down(now)));
        network.run(MOMENT);
        assert!(!network.helps(1) && !network.reaches(1, 0), "after {millis} ms");
    }
}

fn restart_becomes_an_ordinary_one_when_it_must<V: Version>() {
    type Mishap<V> = fn(&mut Net<V>);
    let cases: [(Mishap<V>, _, _); 6] = [
        (
            |it| it.set_without_delay(0, "no graceful-restart helper enable"),
            Failure::Inconsistent,
            2,
        ),
        (|it| it.set_carrier(0, false), Failure::Inconsistent, 2),
        (|it| it.change_port(1, 0, |port| port.up = false), Failure::LinkGone, 2),
        (|it| it.kill(0), Failure::Silence, 5),
        (|it| it.tell(1, &FibEvent::Connected), Failure::ForwardingLost, 1),
        (|it| it.set_without_delay(1, "no graceful-restart"), Failure::Disabled, 1),
    ];
    for (mishap, failure, seconds) in cases {
        let mut network = Net::<V>::chain(3, POINT_TO_POINT);
        network.connect(&[0, 2], POINT_TO_POINT);
        network.converge();
        network.restart(1);
        mishap(&mut network);
        let outcome = network.outcome(1, seconds);
        // Either end's word of a cut link may come first.
        let is_cut = !network.nodes[0].router.ports.values().all(|port| port.up);
        assert!(
            outcome == Err(failure) || is_cut && outcome == Err(Failure::LinkGone),
            "{failure}"
        );
        network.run_for(15);
        assert!(!network.helps(2) && network.reaches(2, 1));
        let live = |lsa: &Lsa| V::is_grace(lsa.header.key) && !lsa.header.is_max_age();
        assert!(!network.lsas(2).values().any(live));
    }
}

fn restart_ends_if_nobody_remembers_nobody_answers_or_time_is_up<V: Version>() {
    let mut network = Net::<V>::chain(2, POINT_TO_POINT);
    network.kill(0);
    network.act(1, |router, now| router.clear_process(now, "default".parse().unwrap()));
    network.revive(0);
    assert_eq!(network.outcome(0, 1), Err(Failure::Forgotten));
    network.converge();

    network.set(&[0], "graceful-restart grace-period 20");
    network.kill(0);
    network.start_successor(0);
    network.run_for(5);
    let shown = |it: &Net<V>| Summary(state::instance(it.instance(0), &Default::default(), it.now));
    assert_says(&shown(&network), &["grace period 20 secs", "in progress, 15.000s left"]);
    network.run_for(15);
    network.tell(0, &FibEvent::Answered);
    assert_eq!(network.outcome(0, 0), Err(Failure::Expired));
    assert_says(&shown(&network), &["Graceful restart failed: the grace period has ended"]);

    network.segments[0].silent = true;
    network.restart(0);
    assert_eq!(network.outcome(0, 5), Err(Failure::Silence));
}

fn with_no_graceful_restart_a_successor_starts_afresh<V: Version>() {
    let mut network = Net::<V>::chain(2, POINT_TO_POINT);
    network.set(&[0], "graceful-restart grace-period 60\nno graceful-restart");
    network.act(0, |router, now| assert!(!router.prepare_restart(now)));
    network.restart(0);
    network.converge();
    assert_eq!(
        (network.instance(0).cx.restart, network.instance(1).cx.last_help),
        (Restart::None, None)
    );
}

/// Restarts that overlap, with lost packets and cut links, need not be graceful. They must end.
fn any_series_of_restarts_ends_in_the_tables_of_a_cold_start<V: Version>() {
    for seed in 0..20 {
        let mut network = row::<V>(&[1, 0, 0, 2]);
        network.connect(&[1, 2, 3], BROADCAST);
        network.add_statics(4, &["20.0.0.0/8"]);
        network.set(&[4], "redistribute static");
        network.run_for(10);
        let tables = |it: &Net<V>| Vec::from_iter(it.nodes.iter().map(|node| node.fib.clone()));
        let before = tables(&network);
        let mut random = fastrand::Rng::with_seed(seed);
        network.loss = random.f32() / 5.0;
        for _ in 0..20 {
            let (r, segment) = (random.usize(..5), random.usize(..5));
            match random.u8(..4) {
                0 => network.set_carrier(segment, random.bool()),
                1 => network.act(r, |router, now| _ = router.prepare_restart(now)),
                _ => network.restart(r),
            }
            network.run(Duration::from_millis(1 << random.u8(..13)));
        }
        network.loss = 0.0;
        (0..5).for_each(|segment| network.set_carrier(segment, true));
        network.run_for(150);
        for (r, node) in network.nodes.iter().enumerate() {
            assert!(!node.router.is_restarting() && !network.helps(r), "seed {seed}");
        }
        network.nodes.iter_mut().for_each(|it| it.fib.retain(|to, _| !it.stale.contains(to)));
        let costs = |all: Vec<_>| {
            let of = |fib: std::collections::BTreeMap<_, weft_types::Route>| {
                Vec::from_iter(fib.into_iter().map(|(to, it)| (to, it.metric, it.next_hops)))
            };
            Vec::from_iter(all.into_iter().map(of))
        };
        assert!(costs(tables(&network)) == costs(before), "seed {seed}:\n{}", network.describe());
    }
}

in_both_versions!(
    nobody_notices_on_point_to_point_links,
    every_role_on_a_broadcast_network_is_taken_up_again,
    nobody_notices_on_networks_without_multicast,
    summaries_ranges_and_translations_stay,
    virtual_links_come_back_too,
    edges_keep_the_vpns_routes_and_their_sham_link,
    redistributed_routes_are_awaited_and_those_that_have_gone_are_flushed,
    helper_keeps_its_bfd_session,
    one_restart_may_follow_another_at_any_time,
    prepared_restart_may_outlast_the_dead_interval,
    preparation_lapses_and_stopping_is_then_polite_again,
    stopping_in_the_middle_of_a_restart_is_polite,
    restart_becomes_an_ordinary_one_when_it_must,
    restart_ends_if_nobody_remembers_nobody_answers_or_time_is_up,
    with_no_graceful_restart_a_successor_starts_afresh,
    any_series_of_restarts_ends_in_the_tables_of_a_cold_start,
);
