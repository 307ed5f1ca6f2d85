//! What an operator sees.

use serde_json::json;
use weft_runtime::FibEvent;

use super::node::address;
use super::puppet::{CALLEE, CALLER, Puppet, hello, mapping, packet, prefix};
use crate::api::{labels, state};
use crate::event::Event;
use crate::packet::Hello;
use crate::show::{View, binding, discovery, neighbor, queries};

/// One session is up, one has no route, and one router's hellos are wrong.
fn router() -> Puppet {
    let mut puppet = Puppet::operational("interface lo\ninterface eth8");
    puppet.route(prefix(0), Some((0, CALLER)));
    puppet.say(&Vec::from_iter((0..600).map(|n| mapping(prefix(n), 100 + n as u32))));
    let targeted = packet(7, Hello { is_targeted: true, ..hello(7) });
    for packet in [packet(CALLEE, Hello { holdtime: 0, ..hello(CALLEE) }), targeted] {
        puppet.tell(Event::Fib(FibEvent::Packet(packet)));
    }
    puppet.wait(6000);
    puppet
}

/// Its lines, with single spaces.
#[track_caller]
pub(super) fn assert_has_lines(view: &impl View, wanted: &[&str]) {
    let mut bytes = Vec::new();
    view.write(&mut bytes).unwrap();
    let text = String::from_utf8_lossy(&bytes);
    for line in wanted {
        let is_it = |own: &str| own.split_whitespace().eq(line.split(' '));
        assert!(text.lines().any(is_it), "no `{line}` in:\n{text}");
    }
}

#[test]
fn every_command_has_a_valid_pattern() {
    assert_eq!(queries().len(), 9);
}

#[test]
fn neighbors_are_shown_with_what_keeps_them_down() {
    let puppet = router();
    let list = state::neighbors(&puppet.node.instance, puppet.now);
    let (brief, detail) = (neighbor::Neighbors(list.clone()), neighbor::Detail(list));
    assert_has_lines(
        &brief,
        &[
            "ipv4 1.1.1.3 OPERATIONAL 1.1.1.3 00:00:06",
            "1.1.1.1: Waiting for: a route to its transport address",
            "1.1.1.1: Last error: no answer from the transport address",
        ],
    );
    let expected = json!({
        "addressFamily": "ipv4", "neighborId": "1.1.1.3", "state": "OPERATIONAL",
        "transportAddress": "1.1.1.3", "upTime": "00:00:06",
    });
    assert_eq!(brief.to_json()["neighbors"][1], expected);
    assert_has_lines(
        &detail,
        &["TCP connection: 1.1.1.2:646 - 1.1.1.3:9", "- Label Mapping Messages: 3/600"],
    );
    let json = &detail.to_json()["1.1.1.3"];
    assert_eq!((&json["sessionHoldtime"], &json["keepAliveInterval"]), (&json!(180), &json!(60)));
    assert_eq!(json["receivedMessages"][5], json!({ "labelMapping": 600 }));
}

#[test]
fn interfaces_are_shown_with_their_adjacencies_and_discards() {
    let puppet = router();
    let instance = || state::instance(&puppet.node.instance, puppet.now);
    let interfaces = discovery::Interfaces(instance());
    assert_has_lines(
        &interfaces,
        &[
            "ipv4 eth0 ACTIVE 00:00:06 5/65535 2",
            "ipv4 lo ACTIVE 00:00:06 5/65535 0",
            "eth0: Discarded: wrong-destination 1",
            "eth0: Last error: hello from 10.0.0.8: wrong-destination",
            "eth8: Down: it is not an interface of the default VRF",
        ],
    );
    assert_eq!(interfaces.to_json()["eth0: ipv4"]["discards"], json!({ "wrong-destination": 1 }));

    let (brief, detail) = (discovery::Adjacencies(instance()), discovery::Detail(instance()));
    assert_has_lines(&brief, &["ipv4 1.1.1.1 Link eth0 15"]);
    assert_eq!(brief.to_json()["adjacencies"][0]["helloHoldtime"], 15);
    assert_has_lines(&detail, &["LSR Id: 1.1.1.2:0", "Hello hold time: 15 secs (due in 9 secs)"]);
    let source = &detail.to_json()["interfaces"]["eth0"]["adjacencies"][1]["sourceAddress"];
    assert_eq!(*source, address(0, CALLER).to_string());
}

#[test]
fn bindings_are_listed_once_each_over_several_pages() {
    let (puppet, mut list, mut after) = (router(), Vec::new(), None);
    while let (page, last @ Some(_)) = labels::bindings(&puppet.node.instance, after) {
        list.extend(page);
        after = last;
    }
    assert_eq!(list.len(), 602);
    let (brief, detail) = (binding::Bindings(list.clone()), binding::Detail(list));
    assert_has_lines(
        &brief,
        &["ipv4 1.1.1.2/32 0.0.0.0 imp-null - no", "ipv4 20.0.2.87/32 1.1.1.3 - 699 no"],
    );
    let expected = json!({
        "addressFamily": "ipv4", "prefix": "20.0.0.0/32", "neighborId": "1.1.1.3",
        "localLabel": "20001", "remoteLabel": "100", "inUse": 1,
    });
    assert_eq!(brief.to_json()["bindings"][2], expected);
    assert_has_lines(&detail, &["Advertised to: 1.1.1.3", "Not advertised: there is no route"]);
    assert_eq!(detail.to_json()["20.0.0.0/32"]["remoteLabels"][0]["label"], "100");
}
