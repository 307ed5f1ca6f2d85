//! Help with a neighbour's graceful restart (RFC 3623 §3).

use std::time::Duration;

use serde_json::json;
use weft_runtime::FibEvent;
use weft_types::{BfdState, Subscription};

use super::areas::row;
use super::dialect::in_both_versions;
use super::network::{Net, Network, POINT_TO_POINT, router_id, seal};
use super::show::{assert_says, pages};
use crate::api::{interface, state};
use crate::packet::{Body, Grace, LsaKey, LsaType};
use crate::restart::helper::{Exit, Refusal};
use crate::show::Report;
use crate::show::restart::Helper;
use crate::version::Version;

const TWENTY: &str = "20.0.0.0/8";

/// Router 1 has these lines. Its neighbour 0 has prepared a restart, and has gone.
fn waiting<V: Version>(lines: &str) -> Net<V> {
    let mut network = Net::chain(3, &format!("{POINT_TO_POINT}\nip ospf bfd"));
    network.set(&[2], "redistribute static");
    network.set(&[1], lines);
    network.prepare(0);
    network.kill(0);
    network.run_for(8);
    network
}

#[track_caller]
fn assert_ends<V: Version>(network: &mut Net<V>, why: Exit) {
    assert!(network.helps(1) && network.reaches(2, 0));
    network.within(2, |it| !it.reaches(2, 0));
    assert_eq!((network.instance(1).cx.last_help, network.states(1).len()), (Some(why), 1));
}

fn help_ends_with_the_grace_period_or_our_own_limit<V: Version>() {
    for (lines, seconds) in [("", 120), ("graceful-restart helper supported-grace-time 50", 50)] {
        let mut network = waiting::<V>(lines);
        network.run_for(seconds - 10);
        assert_ends(&mut network, Exit::Expired);
    }
}

fn help_ends_when_the_topology_changes_unless_that_is_turned_off<V: Version>() {
    let changes: [fn(&mut Net<V>); 3] = [
        |it| it.add_statics(2, &[TWENTY]),
        |it| it.configure(2, "interface eth1\nip ospf cost 3"),
        |it| it.configure(1, "interface lo\nip ospf cost 3"),
    ];
    for change in changes {
        let mut network = waiting::<V>("");
        change(&mut network);
        assert_ends(&mut network, Exit::TopologyChanged);

        let mut network = waiting::<V>("no graceful-restart helper strict-lsa-checking");
        change(&mut network);
        network.run_for(10);
        assert!(network.helps(1) && network.reaches(2, 0));
    }
}

fn help_outlasts_refreshes_and_what_the_neighbor_would_not_hear_of<V: Version>() {
    let mut network = row::<V>(&[1, 0]);
    network.set(&[0, 1], "area 1 stub\ngraceful-restart grace-period 1800");
    network.set(&[2], "redistribute static");
    network.run_for(600);
    network.prepare(0);
    network.kill(0);
    network.add_statics(2, &[TWENTY]);
    network.run_for(1700);
    assert!(network.route(1, TWENTY).is_some() && network.helps(1) && network.reaches(2, 0));
}

fn help_ends_when_forwarding_fails_or_it_is_turned_off<V: Version>() {
    let mut network = waiting::<V>("");
    let sessions = network.nodes[1].subscriptions.iter();
    let peer =
        sessions.filter_map(|it| if let Subscription::Bfd(it) = it { Some(*it) } else { None });
    network.tell(1, &FibEvent::Bfd(peer.min().unwrap(), BfdState::Failed));
    network.within(1, |it| !it.reaches(2, 0));
    assert_eq!(network.instance(1).cx.last_help, Some(Exit::NeighborDown));

    let mut network = waiting::<V>("");
    network.set_without_delay(1, "no graceful-restart helper enable");
    assert_ends(&mut network, Exit::Reconfigured);
}

fn help_is_given_as_the_policy_says<V: Version>() {
    for (lines, refusal) in [
        ("enable 1.1.1.1", None),
        ("enable 1.1.1.9", Some(Refusal::Disabled)),
        ("enable 1.1.1.9\ngraceful-restart helper enable", None),
        ("enable 1.1.1.1\nno graceful-restart helper enable", None),
        ("enable 1.1.1.9\nno graceful-restart helper enable 1.1.1.9", None),
        ("enable\nno graceful-restart helper enable", Some(Refusal::Disabled)),
        ("enable\nno graceful-restart", None),
        ("planned-only", Some(Refusal::Unplanned)),
    ] {
        let mut network = Net::<V>::chain(2, POINT_TO_POINT);
        network.set(&[1], &format!("graceful-restart helper {lines}"));
        network.restart(0);
        network.run(Duration::from_millis(10));
        let found = (network.instance(1).cx.last_refusal, network.helps(1));
        assert_eq!(found, (refusal, refusal.is_none()), "{lines}");
    }
}

fn neighbor_that_has_missed_a_change_is_not_helped<V: Version>() {
    let mut network = Net::<V>::chain(3, POINT_TO_POINT);
    network.kill(0);
    network.configure(2, "interface eth1\nip ospf cost 3");
    network.run_for(1);
    network.revive(0);
    network.run(Duration::from_millis(10));
    assert_eq!(network.instance(1).cx.last_refusal, Some(Refusal::TopologyChanged));
    network.converge();
}

fn router_that_is_restarting_helps_nobody<V: Version>() {
    let mut network = Net::<V>::chain(2, POINT_TO_POINT);
    network.kill(0);
    network.start_successor(0);
    network.run_for(1);
    network.prepare(1);
    assert_eq!(network.instance(0).cx.last_refusal, Some(Refusal::Restarting));
}

#[test]
fn odd_grace_lsas_are_refused_and_unknown_fields_are_passed_over() {
    let good = Grace { period: 60, reason: Grace::UPGRADE, address: None }.encode();
    let unknown = [&[0, 9, 0, 3, 1, 2, 3, 0], &good[..]].concat();
    let endless = Grace { period: u32::MAX, reason: 200, address: None }.encode();
    for (body, age, refusal) in [
        (&unknown[..], 0, None),
        (&endless[..], 0, None),
        (&good[..], 60, Some(Refusal::Expired)),
        (&good[..8], 0, Some(Refusal::Malformed)),
        (&good[8..], 0, Some(Refusal::Malformed)),
        (&[0, 1, 255, 255], 0, Some(Refusal::Malformed)),
    ] {
        let mut network = Network::chain(2, POINT_TO_POINT);
        let key = LsaKey { kind: LsaType(9), id: [3, 0, 0, 0].into(), router: router_id(1) };
        let mut lsa = seal(key, 1, body.to_vec().into());
        lsa.header.age = age;
        network.inject(Body::Update(vec![lsa]));
        let found = (network.instance(0).cx.last_refusal, network.helps(0));
        assert_eq!(found, (refusal, refusal.is_none()), "{body:?}");
    }
}

#[test]
fn help_is_shown() {
    let mut network = Network::chain(2, POINT_TO_POINT);
    network.set(&[0], "graceful-restart helper supported-grace-time 100");
    network.prepare(1);
    let instance = state::instance(network.instance(0), &Default::default(), network.now);
    let shown =
        Helper { instance, interfaces: pages(&network, interface::interfaces), detail: true };
    assert_says(&shown, &["support enabled", "graceful restart: 1", "1.1.1.2, address 10.0.0.2"]);
    let expected = json!({
        "srcAddr": "10.0.0.2",
        "routerid": "1.1.1.2",
        "interfaceName": "eth0",
        "recvdGraceInterval": 120,
        "actualGraceInterval": 100,
        "remainGracetime": 98,
        "restartReason": "Software restart",
    });
    assert_eq!(shown.json()["neighbors"]["10.0.0.2"], expected);
}

in_both_versions!(
    help_ends_with_the_grace_period_or_our_own_limit,
    help_ends_when_the_topology_changes_unless_that_is_turned_off,
    help_outlasts_refreshes_and_what_the_neighbor_would_not_hear_of,
    help_ends_when_forwarding_fails_or_it_is_turned_off,
    help_is_given_as_the_policy_says,
    neighbor_that_has_missed_a_change_is_not_helped,
    router_that_is_restarting_helps_nobody,
);
