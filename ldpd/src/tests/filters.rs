//! Label filters, explicit null, capabilities, typed wildcards, End-of-LIB and synchronization.

use weft_types::{Afi, Label, Subscription};

use super::network::Network;
use super::node::{FAMILY, eth, host};
use super::puppet::{
    BY_PEER, CALLER, ELSEWHERE, INIT, Puppet, answer, mapping, one, prefix, request, statuses,
};
use super::show::assert_has_lines;
use crate::api::state;
use crate::event::Tcp;
use crate::packet::{Capabilities, Fec, FecType, Init, Message, Selection, Status};
use crate::show::{View, discovery};

const IPV4: FecType = FecType::Prefix(Afi::Ipv4);
const CAPABLE: Init = Init { capabilities: Capabilities::ALL, ..INIT };
const FIRST: &str = "access-list first permit 20.0.0.0/32";

fn all_of(kind: FecType) -> Message {
    Message::Request(Fec::Typed(kind), crate::packet::Attributes::OF_REQUEST)
}

#[test]
fn only_the_prefixes_that_are_allocated_take_a_label_and_the_others_still_use_the_peers() {
    let network = "20.1.0.0/16".parse().unwrap();
    for rule in ["host-routes".into(), format!("for first\n{FIRST}")] {
        let mut puppet = Puppet::operational(&format!("label local allocate {rule}"));
        let before = puppet.node.pool.taken.len();
        assert_eq!(puppet.route(prefix(0), BY_PEER).len(), 1);
        assert_eq!(puppet.route(network, BY_PEER), []);
        puppet.say(&[mapping(network, 100)]);
        assert_eq!((puppet.node.pool.taken.len(), puppet.label(network)), (before + 1, Some(100)));
        let said = puppet.configure("no label local allocate");
        assert!(said.contains(&mapping(network, puppet.node.offer(network).unwrap().get())));
    }
}

#[test]
fn what_a_peer_may_not_be_told_is_withdrawn_and_not_given_on_request() {
    for rule in ["for first", "to first", "to all for first"] {
        let mut puppet = Puppet::operational(&format!("{FIRST}\naccess-list all permit any"));
        puppet.route(prefix(1), ELSEWHERE);
        let label = puppet.node.offer(prefix(1)).unwrap().get();
        let said = puppet.configure(&format!("label local advertise {rule}"));
        assert!(said.contains(&Message::Withdraw(one(prefix(1), label))), "{said:?}");
        assert_eq!(statuses(&puppet.say(&[request(prefix(1))])), [Status::NO_ROUTE]);
        assert_eq!(puppet.route(prefix(0), ELSEWHERE).len(), usize::from(rule != "to first"));
    }
}

#[test]
fn a_filter_reaches_a_slow_reader_though_the_route_flaps_meanwhile() {
    let mut puppet = Puppet::operational(FIRST);
    puppet.route(prefix(1), ELSEWHERE);
    let label = puppet.node.offer(prefix(1)).unwrap().get();
    puppet.is_reading = false;
    (2..4000).for_each(|n| _ = puppet.route(prefix(n), ELSEWHERE));
    puppet.configure("label local advertise for first");
    [None, ELSEWHERE].into_iter().for_each(|via| _ = puppet.route(prefix(1), via));
    puppet.is_reading = true;
    assert!(puppet.tcp(Tcp::Sent).contains(&Message::Withdraw(one(prefix(1), label))));
}

#[test]
fn a_request_that_follows_a_wildcard_gets_an_answer_of_its_own() {
    let mut puppet = Puppet::negotiated("", CAPABLE);
    puppet.route(prefix(0), ELSEWHERE);
    let label = puppet.node.offer(prefix(0)).unwrap().get();
    let said = puppet.say(&[all_of(IPV4), request(prefix(0))]);
    assert!(said.contains(&answer(prefix(0), label, Some(2), Default::default())), "{said:?}");
}

#[test]
fn labels_that_were_filtered_are_fetched_when_the_filter_opens() {
    for (init, first) in [(CAPABLE, all_of(IPV4)), (INIT, request(host(CALLER)))] {
        let mut puppet =
            Puppet::negotiated(&format!("label remote accept for first\n{FIRST}"), init);
        (0..2).for_each(|n| _ = puppet.route(prefix(n), BY_PEER));
        let said = puppet.say(&[0, 1].map(|n| mapping(prefix(n), 100)));
        assert_eq!(said, [Message::Release(one(prefix(1), 100))]);
        assert_eq!([0, 1].map(|n| puppet.label(prefix(n))), [Some(100), None]);
        let said = puppet.configure("access-list first permit any");
        assert!(said[0] == first && said.contains(&request(prefix(1))), "{said:?}");
    }
}

#[test]
fn explicit_null_replaces_implicit_null_where_it_is_asked_for() {
    let mut puppet = Puppet::operational("");
    assert_eq!(
        puppet.configure(&format!("label local advertise explicit-null for first\n{FIRST}")),
        []
    );
    let said = puppet.configure("label local advertise explicit-null");
    assert_eq!(said, [Message::Withdraw(one(host(1), 3)), mapping(host(1), 0)]);
}

#[test]
fn end_of_lib_follows_the_last_label_for_a_peer_that_can_take_it() {
    for (init, count) in [(INIT, 0), (CAPABLE, 2)] {
        let mut puppet = Puppet::connected(CALLER, "");
        (0..5000).for_each(|n| _ = puppet.route(prefix(n), ELSEWHERE));
        let said = puppet.say(&[Message::Init(init), Message::Keepalive]);
        let endings = [IPV4, FecType::PSEUDOWIRES].map(Message::EndOfLib);
        assert!(said.ends_with(&endings[..count]));
        assert_eq!(said.iter().filter(|it| endings.contains(it)).count(), count);
    }
}

#[test]
fn a_typed_wildcard_asks_for_or_withdraws_one_family() {
    let mut puppet = Puppet::operational("");
    let (announced, withdrawn) = (Capabilities::UNRECOGNIZED_NOTIFICATION, Capabilities::NONE);
    puppet.say(&[Message::Capability { announced, withdrawn }, mapping(host(CALLER), 3)]);
    let label = puppet.node.offer(host(CALLER)).unwrap().get();
    let [ours, its] = [(1, 3), (CALLER, label)]
        .map(|(r, label)| answer(host(r), label, Some(1), Default::default()));
    assert_eq!(puppet.say(&[all_of(IPV4)]), [ours, its, Message::EndOfLib(IPV4)]);

    for (kind, left) in [(FecType::Prefix(Afi::Ipv6), Some(3)), (IPV4, None)] {
        let selection = Selection::new(Fec::Typed(kind), None);
        assert_eq!(
            puppet.say(&[Message::Withdraw(selection.clone())]),
            [Message::Release(selection)]
        );
        assert_eq!(puppet.label(host(CALLER)), left);
    }
}

#[test]
fn a_link_is_synchronized_by_end_of_lib_or_by_waiting_and_only_while_the_session_lasts() {
    let is_ready =
        |it: &Puppet| it.node.subscriptions.contains(&Subscription::Synchronized(eth(0)));
    let mut puppet = Puppet::operational("wait-for-sync 4");
    puppet.wait(1000);
    let view = discovery::Syncs(state::instance(&puppet.node.instance, puppet.now));
    assert_has_lines(&view, &["eth0 no 1.1.1.3 its labels, at most 3 secs", "eth1 no - a session"]);
    assert_eq!(view.to_json()["eth0"]["state"], "labelExchangeNotComplete");
    puppet.wait(2999);
    assert!(!is_ready(&puppet));
    puppet.wait(1);
    assert!(is_ready(&puppet));
    puppet.say(&[Message::Notification(Status::SHUTDOWN.into())]);
    assert!(!is_ready(&puppet));

    let mut puppet = Puppet::operational("");
    puppet.say(&[Message::EndOfLib(FecType::PSEUDOWIRES)]);
    assert!(!is_ready(&puppet));
    puppet.say(&[Message::EndOfLib(IPV4)]);
    assert!(is_ready(&puppet));
}

#[test]
fn paths_end_in_explicit_null() {
    let mut network = Network::chain(3, "");
    network.configure(2, &format!("{FAMILY}\nlabel local advertise explicit-null"));
    assert_eq!(network.nodes[1].bindings[&host(2)].remote[1].1, Label::IPV4_EXPLICIT_NULL);
    network.assert_paths_follow_routes();
}
