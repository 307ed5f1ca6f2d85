//! Addresses, mappings, withdrawals, releases and requests, message by message.

use ipnet::IpNet;
use weft_runtime::FibEvent;
use weft_types::Label;

use super::node::{address, eth, port};
use super::puppet::{
    BY_PEER, CALLER, ELSEWHERE, Puppet, answer, mapping, one, prefix, request, statuses,
};
use crate::bindings::REST;
use crate::discard::Discard;
use crate::event::{Event, Tcp};
use crate::packet::{Fec, Message, Selection, Status};
use crate::peer::{MAX_ADDRESSES, MAX_MAPPINGS};

/// Gives the router a route, and the label that it advertises for it.
fn learn(puppet: &mut Puppet, prefix: IpNet) -> u32 {
    let said = puppet.route(prefix, ELSEWHERE);
    let label = puppet.node.offer(prefix).unwrap().get();
    assert_eq!(said, [mapping(prefix, label)]);
    label
}

fn is_taken_after_rest(puppet: &mut Puppet, label: u32) -> bool {
    puppet.wait(REST.as_millis() as u64);
    puppet.node.pool.taken.contains(&Label::from_bits(label))
}

#[test]
fn a_label_is_freed_only_after_its_release_and_a_rest() {
    let mut puppet = Puppet::operational("");
    let (early, late) = (learn(&mut puppet, prefix(0)), learn(&mut puppet, prefix(1)));
    assert_eq!(puppet.route(prefix(0), None), [Message::Withdraw(one(prefix(0), early))]);
    puppet.route(prefix(1), None);
    puppet.say(&[Message::Release(one(prefix(0), early))]);
    assert!(puppet.node.pool.taken.contains(&Label::from_bits(early)));
    assert!(is_taken_after_rest(&mut puppet, late));
    assert!(!puppet.node.pool.taken.contains(&Label::from_bits(early)));
    puppet.say(&[Message::Release(Selection::new(Fec::Wildcard, None))]);
    assert!(!is_taken_after_rest(&mut puppet, late));
    assert!(!puppet.node.bindings.contains_key(&prefix(1)));
}

#[test]
fn a_late_release_does_not_undo_the_mapping_sent_since() {
    let mut puppet = Puppet::operational("");
    let label = learn(&mut puppet, prefix(0));
    puppet.route(prefix(0), None);
    assert_eq!(learn(&mut puppet, prefix(0)), label);
    puppet.say(&[Message::Release(one(prefix(0), label))]);
    assert_eq!(puppet.route(prefix(0), None), [Message::Withdraw(one(prefix(0), label))]);
}

#[test]
fn a_mapping_that_the_peer_gives_back_is_neither_repeated_nor_withdrawn() {
    let mut puppet = Puppet::operational("");
    let label = learn(&mut puppet, prefix(0));
    assert_eq!(puppet.say(&[Message::Release(one(prefix(0), label))]), []);
    assert_eq!(puppet.route(prefix(0), Some((1, 8))), []);
    assert_eq!(puppet.route(prefix(0), None), []);
    assert!(!is_taken_after_rest(&mut puppet, label));
}

#[test]
fn mappings_are_retained_until_withdrawn_singly_or_by_wildcard() {
    let mut puppet = Puppet::operational("");
    puppet.say(&[(0, 0), (1, 3), (2, 3), (3, 100)].map(|(n, label)| mapping(prefix(n), label)));
    (0..4).for_each(|n| _ = puppet.route(prefix(n), BY_PEER));
    let wildcard = |label| Selection::new(Fec::Wildcard, label);
    for (selection, left) in [
        (one(prefix(3), 99), [Some(0), Some(3), Some(3), Some(100)]),
        (one(prefix(3), 100), [Some(0), Some(3), Some(3), None]),
        (wildcard(Some(Label::IMPLICIT_NULL)), [Some(0), None, None, None]),
        (wildcard(None), [None; 4]),
    ] {
        let said = puppet.say(&[Message::Withdraw(selection.clone())]);
        assert_eq!(said, [Message::Release(selection)]);
        assert_eq!([0, 1, 2, 3].map(|n| puppet.label(prefix(n))), left);
    }
}

#[test]
fn a_label_that_is_replaced_is_released() {
    let mut puppet = Puppet::operational("");
    puppet.route(prefix(0), BY_PEER);
    let said = puppet.say(&[100, 100, 200].map(|label| mapping(prefix(0), label)));
    assert_eq!(said, [Message::Release(one(prefix(0), 100))]);
    assert_eq!(puppet.label(prefix(0)), Some(200));
}

#[test]
fn address_messages_tie_gateways_on_ldp_interfaces_to_the_peer() {
    let mut puppet = Puppet::operational("");
    let gateways = vec![address(0, 50), address(9, 50)];
    let labels = |puppet: &Puppet| [0, 9].map(|l| puppet.node.label_for(prefix(l), address(l, 50)));
    for l in [0, 9] {
        puppet.route(prefix(l), Some((l, 50)));
        puppet.say(&[mapping(prefix(l), 100)]);
    }
    assert_eq!(labels(&puppet), [None, None]);
    puppet.say(&[Message::Address(gateways.clone())]);
    assert_eq!(labels(&puppet), [Label::new(100), None]);
    puppet.say(&[Message::AddressWithdraw(gateways)]);
    assert_eq!(labels(&puppet), [None, None]);
}

#[test]
fn our_addresses_come_and_go_with_their_interfaces() {
    let mut puppet = Puppet::operational("");
    let own = address(5, 1);
    let mut set = |up| puppet.tell(Event::Fib(FibEvent::Interface(eth(5), Some(port(own, up)))));
    assert_eq!(set(true), [Message::Address(vec![own])]);
    assert_eq!(set(false), [Message::AddressWithdraw(vec![own])]);
}

#[test]
fn a_request_gets_a_label_or_the_reason_why_not() {
    let mut puppet = Puppet::operational("");
    let label = learn(&mut puppet, prefix(0));
    puppet.route(prefix(1), BY_PEER);
    let answer = answer(prefix(0), label, Some(2), Default::default());
    assert_eq!(puppet.say(&[Message::Keepalive, request(prefix(0))]), [answer]);
    assert_eq!(puppet.say(&[Message::Abort { prefix: prefix(0), request: 2 }]), []);
    let refusals = puppet.say(&[request(prefix(1)), request(prefix(2))]);
    assert_eq!(statuses(&refusals), [Status::LOOP_DETECTED, Status::NO_ROUTE]);
}

#[test]
fn a_request_waits_in_ordered_control_until_it_is_met_aborted_or_hopeless() {
    let mut puppet = Puppet::operational("ordered-control");
    (0..3).for_each(|n| _ = puppet.route(prefix(n), ELSEWHERE));
    assert_eq!(puppet.say(&[0, 1, 2].map(|n| request(prefix(n)))), []);

    assert_eq!(puppet.say(&[Message::Abort { prefix: prefix(0), request: 9 }]), []);
    let said = puppet.say(&[Message::Abort { prefix: prefix(0), request: 1 }]);
    assert_eq!(statuses(&said), [Status::REQUEST_ABORTED]);
    assert!(matches!(said[0], Message::Notification(own) if own.request == Some(1)));

    assert_eq!(statuses(&puppet.route(prefix(1), None)), [Status::NO_ROUTE]);
    let said = puppet.route(prefix(2), Some((9, 9)));
    assert!(matches!(said[..], [Message::Mapping { request: Some(3), .. }]), "{said:?}");
}

#[test]
fn a_fec_is_advertised_once_fibd_has_a_label_for_it() {
    let mut puppet = Puppet::operational("");
    puppet.node.pool.free.clear();
    assert_eq!(puppet.route(prefix(0), ELSEWHERE), []);
    puppet.node.pool.free.push_back(Label::from_bits(77));
    assert_eq!(puppet.tell(Event::Fib(FibEvent::LabelsAvailable)), [mapping(prefix(0), 77)]);
}

#[test]
fn a_slow_reader_gets_the_latest_state_and_not_the_history() {
    let mut puppet = Puppet::operational("");
    puppet.is_reading = false;
    (0..8000).for_each(|n| _ = puppet.route(prefix(n), ELSEWHERE));
    (0..7999).for_each(|n| _ = puppet.route(prefix(n), None));
    assert!(puppet.neighbor().session().unwrap().writer.len() < 70_000);
    puppet.is_reading = true;
    let said = puppet.tcp(Tcp::Sent);
    assert!(said.len() < 5000, "{} messages", said.len());
    let sent = &puppet.neighbor().peer.as_ref().unwrap().upstream.sent;
    assert_eq!(Vec::from_iter(sent.range(prefix(0)..).map(|(prefix, _)| *prefix)), [prefix(7999)]);
}

#[test]
fn a_peer_that_asks_without_reading_is_cut_off() {
    let mut puppet = Puppet::operational("");
    puppet.is_reading = false;
    let selection = Selection::new(Fec::Prefixes((0..500).map(prefix).collect()), None);
    let bytes =
        super::wire::written(super::node::id(CALLER).into(), &[Message::Withdraw(selection)]);
    let event = || Event::Tcp(puppet.connection.unwrap(), Tcp::Received(bytes.clone()));
    (0..4300).for_each(|_| puppet.node.handle(puppet.now, event()));
    let error = puppet.neighbor().last_error.as_deref();
    assert_eq!(error, Some("sent Shutdown: the peer does not read"));
}

#[test]
fn endless_mappings_are_given_back_and_endless_addresses_end_the_session() {
    let mut puppet = Puppet::operational("");
    for prefixes in Vec::from_iter((0..MAX_MAPPINGS).map(prefix)).chunks(500) {
        let (prefixes, label) = (prefixes.to_vec(), Label::IMPLICIT_NULL);
        assert_eq!(
            puppet.say(&[Message::Mapping {
                prefixes,
                label,
                request: None,
                attributes: Default::default()
            }]),
            []
        );
    }
    let excess = prefix(MAX_MAPPINGS);
    assert_eq!(puppet.say(&[mapping(excess, 100)]), [Message::Release(one(excess, 100))]);
    assert_eq!(puppet.neighbor().counters().discards.get(Discard::TooManyMappings), 1);

    let addresses = Vec::from_iter((0..MAX_ADDRESSES).map(|n| prefix(n).addr()));
    let messages = Vec::from_iter(addresses.chunks(1000).map(|own| Message::Address(own.to_vec())));
    assert_eq!(statuses(&puppet.say(&messages)), [Status::SHUTDOWN]);
}
