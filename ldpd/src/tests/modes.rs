//! Control, advertisement and retention in all their combinations, and loop detection.

use std::collections::BTreeSet;

use weft_runtime::FibEvent;
use weft_types::{Label, Protocol, Target};

use super::network::Network;
use super::node::{FAMILY, address, eth, host, id, route};
use super::puppet::{
    BY_PEER, CALLER, ELSEWHERE, INIT, Puppet, answer, mapping, one, prefix, request, statuses,
};
use crate::bindings::{LABEL_RETRY, REST};
use crate::event::Event;
use crate::packet::{
    Attributes, Fec, Init, Kind, Message, Notification, Reference, Selection, Status,
};

const SWITCHES: [&str; 4] =
    ["ordered-control", "downstream-on-demand", "conservative-retention", "loop-detection"];

fn mode(bits: usize) -> String {
    let set = SWITCHES.iter().enumerate().filter(|(bit, _)| bits >> bit & 1 != 0);
    set.map(|(_, line)| format!("{line}\n")).collect()
}

fn random_network(random: &mut fastrand::Rng, config: &str) -> Network {
    let count = random.usize(4..10);
    let mut links = Vec::from_iter((1..count).map(|r| vec![random.usize(..r), r]));
    for _ in 0..count / 2 {
        let size = random.usize(2..4);
        links.push(random.choose_multiple(0..count, size));
    }
    let mut network = Network::new(count, &Vec::from_iter(links.iter().map(|l| &l[..])), config);
    network.disorder = Some(random.fork());
    network
}

fn assert_sound_through_failures(mut network: Network, random: &mut fastrand::Rng) {
    for _ in 0..12 {
        let l = random.usize(..network.links.len());
        network.set_link(l, !network.links[l].1);
        let stale = random.u64(..3);
        network.run_for(stale);
        network.run_igp();
        // A request that was refused meanwhile waits as long again.
        network.run_for(2 + 2 * stale);
        network.assert_paths_follow_routes();
    }
    network.flap(random);
    network.run_for(REST.as_secs());
    network.assert_paths_follow_routes();
    for (r, node) in network.nodes.iter().enumerate() {
        let in_use: BTreeSet<_> = node.bindings.values().filter_map(|own| own.local).collect();
        assert_eq!(node.pool.taken, in_use);
        assert_eq!(in_use.len(), node.routes.keys().filter(|it| it.addr().is_ipv4()).count() - 1);
        for other in node.peers().into_iter().map(|id| usize::from(id.octets()[3]) - 1) {
            assert_both_agree(&network, r, other);
        }
    }
}

/// What one holds of the other's labels is what the other believes, and no more than it may keep.
fn assert_both_agree(network: &Network, r: usize, other: usize) {
    let (taker, giver) = (&network.nodes[r].instance, &network.nodes[other].instance);
    let peer = taker.neighbors[&id(other)].peer.as_ref().unwrap();
    let mut sent = giver.neighbors[&id(r)].peer.as_ref().unwrap().upstream.sent.clone();
    if taker.config.mode.loop_limit.is_some() {
        sent.retain(|prefix, _| peer.downstream.received.contains_key(prefix));
    }
    assert_eq!(peer.downstream.received, sent, "{r} of {other}");
    for prefix in sent.keys().filter(|_| taker.config.mode.is_conservative) {
        assert!(peer.profile.is_next_hop(taker.bindings.route(*prefix), &taker.config));
    }
}

#[test]
fn every_mode_keeps_its_paths_through_failures_and_leaks_no_label() {
    let mut random = fastrand::Rng::with_seed(weft_testkit::seed());
    for config in (0..16).chain(0..16).map(mode) {
        println!("{config:?}");
        assert_sound_through_failures(random_network(&mut random, &config), &mut random);
    }
}

#[test]
fn routers_in_different_modes_work_together() {
    let mut random = fastrand::Rng::with_seed(weft_testkit::seed());
    for _ in 0..16 {
        let mut network = random_network(&mut random, "");
        for r in 0..network.nodes.len() {
            network.configure(r, &format!("mpls ldp\n{}", mode(random.usize(..16))));
        }
        network.run_for(5);
        assert_sound_through_failures(network, &mut random);
    }
}

fn on_demand(config: &str) -> Puppet {
    let init = Init { on_demand: true, ..INIT };
    Puppet::negotiated(&format!("downstream-on-demand\n{config}"), init)
}

fn refusal(status: Status, id: u32) -> Message {
    Message::Notification(Notification::new(status, Reference { id, kind: Kind::Request as u16 }))
}

fn path(hops: u8, routers: &[usize]) -> Attributes {
    Attributes {
        hops: Some(hops),
        path: routers.iter().map(|r| id(*r)).collect(),
        passengers: vec![],
    }
}

#[test]
fn labels_are_on_demand_only_if_both_propose_it() {
    assert_eq!(on_demand("").route(prefix(0), ELSEWHERE), []);
    let mut puppet = Puppet::operational("downstream-on-demand");
    assert!(matches!(puppet.route(prefix(0), BY_PEER)[..], [Message::Mapping { .. }]));
}

#[test]
fn a_request_goes_to_the_next_hop_and_is_aborted_when_that_changes() {
    let mut puppet = on_demand("");
    assert_eq!(puppet.route(prefix(0), BY_PEER), [request(prefix(0))]);
    let abort = Message::Abort { prefix: prefix(0), request: puppet.last_id() };
    assert_eq!(puppet.route(prefix(0), ELSEWHERE), [abort]);
}

#[test]
fn a_refused_request_is_repeated_ever_more_slowly() {
    let mut puppet = on_demand("");
    puppet.route(prefix(0), BY_PEER);
    for (status, pause) in [(Status::NO_ROUTE, 250), (Status::LOOP_DETECTED, 500)] {
        assert_eq!(puppet.say(&[refusal(status, puppet.last_id())]), []);
        assert_eq!((puppet.wait(pause - 1), puppet.wait(1)), (vec![], vec![request(prefix(0))]));
    }
    puppet.say(&[mapping(prefix(0), 100)]);
    assert_eq!((puppet.wait(50_000), puppet.label(prefix(0))), (vec![], Some(100)));

    let said = puppet.say(&[Message::Withdraw(one(prefix(0), 100))]);
    assert_eq!(said, [Message::Release(one(prefix(0), 100)), request(prefix(0))]);
}

#[test]
fn a_peer_without_labels_is_not_asked_until_it_has_some() {
    let mut puppet = on_demand("");
    puppet.route(prefix(0), BY_PEER);
    puppet.say(&[refusal(Status::NO_LABEL_RESOURCES, puppet.last_id())]);
    assert_eq!((puppet.route(prefix(1), BY_PEER), puppet.wait(50_000)), (vec![], vec![]));
    let said = puppet.say(&[Message::Notification(Status::LABEL_RESOURCES_AVAILABLE.into())]);
    assert_eq!(said, [0, 1].map(|n| request(prefix(n))));
}

#[test]
fn a_peer_is_told_when_our_labels_run_out_and_when_they_are_back() {
    let mut puppet = on_demand("");
    puppet.node.pool.free.clear();
    puppet.route(prefix(0), ELSEWHERE);
    assert_eq!(puppet.say(&[request(prefix(0))]), []);
    assert_eq!(
        puppet.wait(LABEL_RETRY.as_millis() as u64),
        [refusal(Status::NO_LABEL_RESOURCES, 1)]
    );
    puppet.node.pool.free.push_back(Label::from_bits(77));
    let said = puppet.tell(Event::Fib(FibEvent::LabelsAvailable));
    assert_eq!(statuses(&said), [Status::LABEL_RESOURCES_AVAILABLE]);
}

#[test]
fn conservative_retention_gives_back_a_label_and_asks_for_it_when_it_is_needed() {
    let mut puppet = Puppet::operational("conservative-retention");
    puppet.route(prefix(0), ELSEWHERE);
    let release = || Message::Release(one(prefix(0), 100));
    assert_eq!(puppet.say(&[mapping(prefix(0), 100)]), [release()]);
    assert_eq!(puppet.route(prefix(0), BY_PEER), [request(prefix(0))]);

    // This one may have been sent before the release arrived.
    puppet.say(&[mapping(prefix(0), 100)]);
    assert_eq!(puppet.label(prefix(0)), None);
    puppet.say(&[answer(prefix(0), 100, Some(puppet.last_id()), Attributes::default())]);
    assert_eq!(puppet.label(prefix(0)), Some(100));
    assert_eq!(puppet.route(prefix(0), ELSEWHERE), [release()]);
    assert_eq!(puppet.label(prefix(0)), None);
}

#[test]
fn an_answer_is_not_trusted_if_a_release_has_followed_the_request() {
    for selection in [one(prefix(0), 100), Selection::new(Fec::Wildcard, None)] {
        let mut puppet = Puppet::operational("conservative-retention");
        puppet.route(prefix(0), ELSEWHERE);
        puppet.say(&[mapping(prefix(0), 100)]);
        assert_eq!(puppet.route(prefix(0), BY_PEER), [request(prefix(0))]);
        let reply = |id| [answer(prefix(0), 100, Some(id), Attributes::default())];
        let first = puppet.last_id();

        // The peer takes the first release for the answer to this, and the second for its mapping.
        let said = puppet.say(&[Message::Withdraw(selection.clone())]);
        assert_eq!(said, [Message::Release(selection)]);
        assert_eq!(puppet.say(&reply(first)), [request(prefix(0))]);
        assert_eq!(puppet.label(prefix(0)), None);
        puppet.say(&reply(puppet.last_id()));
        assert_eq!(puppet.label(prefix(0)), Some(100));
    }
}

#[test]
fn a_mapping_or_a_request_that_has_looped_is_refused() {
    for attributes in [path(3, &[CALLER, 1]), path(4, &[]), path(0, &[5, 6, 7, 8])] {
        let mut puppet = Puppet::operational("loop-detection limit 3");
        puppet.route(prefix(0), ELSEWHERE);
        puppet.say(&[answer(prefix(0), 100, None, path(3, &[5, 6, 7]))]);
        assert_eq!(puppet.label(prefix(0)), Some(100));
        let said = puppet.say(&[answer(prefix(0), 100, None, attributes.clone())]);
        let release = Selection { reason: Some(Status::LOOP_DETECTED), ..one(prefix(0), 100) };
        assert_eq!((&said[0], puppet.label(prefix(0))), (&Message::Release(release), None));
        let said = puppet.say(&[Message::Request(Fec::Prefixes(vec![prefix(0)]), attributes)]);
        assert_eq!(statuses(&said), [Status::LOOP_DETECTED]);
    }
}

#[test]
fn hop_counts_and_paths_grow_from_the_egress() {
    let network = Network::chain(4, "loop-detection");
    let heard = |r: usize| {
        let peer = network.nodes[r].instance.neighbors[&id(r + 1)].peer.as_ref().unwrap();
        peer.downstream.attributes[&host(3)].clone()
    };
    assert_eq!([2, 1, 0].map(heard), [path(1, &[]), path(2, &[2]), path(3, &[1, 2])]);
}

#[test]
fn a_routing_loop_gets_no_loop_of_labels_and_the_path_returns_with_the_route() {
    for bits in 0..8 {
        let links: &[&[usize]] = &[&[0, 1], &[1, 2], &[2, 0], &[2, 3]];
        let mut network = Network::new(4, links, &mode(bits | 8));
        for r in 0..3 {
            let next = Target::Neighbor(address(r, (r + 1) % 3), eth(r));
            network.nodes[r].set_route(network.now, host(3), Some(route(Protocol::Static, [next])));
        }
        network.deliver();
        for _ in 0..10 {
            network.run_for(1);
            let has_label = |r: usize| network.nodes[r].label_for(host(3), address(r, (r + 1) % 3));
            assert!((0..3).any(|r| has_label(r).is_none()), "{}", mode(bits));
        }
        network.run_igp();
        network.run_for(30);
        network.assert_paths_follow_routes();
    }
}

#[test]
fn a_change_of_retention_keeps_the_session() {
    let mut network = Network::new(3, &[&[0, 1], &[1, 2], &[0, 2]], "");
    let liberal = network.nodes[0].bindings.clone();
    network.configure(0, &format!("{FAMILY}\nconservative-retention"));
    assert_eq!(network.nodes[0].bindings[&host(1)].remote.len(), 1);
    network.configure(0, &format!("{FAMILY}\nno conservative-retention"));
    assert_eq!((&network.nodes[0].bindings, network.last_error(0, 1)), (&liberal, "none"));
}
