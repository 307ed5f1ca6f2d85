//! Pseudowire signalling, between two routers and against a scripted peer.

use weft_runtime::FibEvent;
use weft_types::{IfName, Interface, Label, Signal};

use super::network::Network;
use super::node::{FAMILY, Node, address, eth, id, id6, port};
use super::puppet::{CALLER, Puppet, statuses};
use super::show::assert_has_lines;
use crate::api::labels;
use crate::bindings::REST;
use crate::packet::pseudowire::ETHERNET;
use crate::packet::{Faults, Fec, FecType, Message, PwFec, PwMapping, Selection, Status};
use crate::show::{View, pseudowire};

const CIRCUIT: usize = 9;
const VPN: &str = "l2vpn office type vpls";
const WIRE: &str = "l2vpn office type vpls\nmember pseudowire mpw1";
const FEC: PwFec = PwFec { has_control_word: true, kind: ETHERNET, group: 7, id: Some(1) };
const THEIRS: PwMapping = PwMapping {
    fec: FEC,
    label: Label::from_bits(500),
    mtu: Some(1500),
    vccv: None,
    faults: Some(Faults::NONE),
    request: None,
};

pub(super) fn l2vpn(to: usize, of_vpn: &str, of_wire: &str) -> String {
    let wire = format!("{WIRE}\nneighbor lsr-id {}\npw-id 1\n{of_wire}", id(to));
    format!("{VPN}\nmember interface eth{CIRCUIT}\n{of_vpn}\n{wire}")
}

fn name() -> IfName {
    "mpw1".parse().unwrap()
}

/// The pseudowires are interfaces of fibd's too.
fn set_circuit(node: &mut Node, now: std::time::Instant, up: bool) {
    for name in [eth(CIRCUIT), name(), "mpw2".parse().unwrap()] {
        node.set_port(now, name, Interface { addresses: vec![], ..port(address(0, 0), up) });
    }
}

/// Routers 0 and 2, with a P router between them.
pub(super) fn pair(of_vpn: [&str; 2], of_wire: [&str; 2]) -> Network {
    let mut network = Network::chain(3, "");
    for (side, r) in [0, 2].into_iter().enumerate() {
        set_circuit(&mut network.nodes[r], network.now, true);
        network.configure(r, &l2vpn(2 - r, of_vpn[side], of_wire[side]));
    }
    network
}

fn signal(node: &Node) -> Signal {
    node.signals[&name()].clone()
}

/// Whether it has the control word.
#[track_caller]
fn assert_up(network: &Network) -> bool {
    let [near, far] = [0, 2].map(|r| {
        let far = signal(&network.nodes[r]).unwrap();
        assert_eq!(network.nodes[2 - r].wire_labels, [(far.label, name())].into());
        assert_eq!((far.far_end, far.id), (id(2 - r).into(), 1));
        far.has_control_word
    });
    assert_eq!(near, far);
    near
}

fn reasons(network: &Network) -> [String; 2] {
    [0, 2].map(|r| signal(&network.nodes[r]).unwrap_err())
}

fn puppet(of_wire: &str) -> (Puppet, PwMapping) {
    let mut puppet = Puppet::operational("");
    set_circuit(&mut puppet.node, puppet.now, true);
    let said = puppet.configure(&l2vpn(CALLER, "", of_wire));
    let [Message::PwMapping(ours)] = said[..] else { panic!("{said:?}") };
    (puppet, ours)
}

#[test]
fn a_pseudowire_brings_up_its_own_session_at_once_and_goes_down_with_it() {
    let mut network = pair(["", ""], ["", ""]);
    assert!(assert_up(&network));
    network.no_segments.insert(2);
    // The session's hold time, and then that for a restart.
    network.run_for(181 + 120);
    assert_eq!(reasons(&network)[0], "there is no LDP session with 1.1.1.3");
    network.no_segments.clear();
    network.run_for(60);
    assert_up(&network);
}

#[test]
fn the_control_word_is_renegotiated_as_the_ends_change_their_minds() {
    let mut random = fastrand::Rng::with_seed(weft_testkit::seed());
    let (mut network, mut wants) = (pair(["", ""], ["", ""]), [true; 2]);
    network.disorder = Some(random.fork());
    for _ in 0..300 {
        let changes = random.usize(1..4);
        for _ in 0..changes {
            let side = random.usize(..2);
            wants[side] = random.bool();
            let line = format!("control-word {}", if wants[side] { "include" } else { "exclude" });
            if random.u8(..4) == 0 {
                network.nodes[2 * side].configure(network.now, &format!("{WIRE}\nshutdown"));
            }
            network.nodes[2 * side].configure(network.now, &format!("{WIRE}\n{line}\nno shutdown"));
        }
        network.deliver();
        let has_it = assert_up(&network);
        // Changes that cross may settle without it, until it is next asked for.
        if changes > 1 && wants == [true; 2] && !has_it {
            network.configure(0, &format!("{WIRE}\ncontrol-word exclude"));
            network.configure(0, &format!("{WIRE}\ncontrol-word include"));
        }
        assert_eq!(assert_up(&network), wants == [true; 2]);
    }
}

#[test]
fn a_pseudowire_that_is_down_says_why() {
    let mtu = "its MTU is 9000 here, and 1500 at the peer";
    let kind = "its type is Ethernet Tagged here, and Ethernet at the peer";
    let unanswered = "the peer has advertised no label for it";
    for (of_vpn, of_wire, reason) in [
        ("mtu 9000", "", mtu),
        ("vc type ethernet-tagged", "", kind),
        ("", "pw-id 2", unanswered),
        ("", "shutdown", "it is shut down"),
        ("", "no mpls ldp", "LDP is not running: there is no `address-family` under `mpls ldp`"),
    ] {
        assert_eq!(reasons(&pair([of_vpn, ""], [of_wire, ""]))[0], reason);
    }
}

#[test]
fn a_pseudowire_that_only_ldpd_knows_is_down_at_both_ends() {
    let mut network = pair(["", ""], ["", ""]);
    network.nodes[0].tell(network.now, FibEvent::Interface(name(), None));
    network.deliver();
    assert_eq!(
        reasons(&network),
        ["fibd's config lacks it", "the peer's status is: not forwarding"]
    );
    set_circuit(&mut network.nodes[0], network.now, true);
    network.deliver();
    assert_up(&network);
}

#[test]
fn a_pseudowire_between_dual_stack_routers_asks_for_an_address_of_the_preferred_family() {
    let ipv6 = |r| format!("mpls ldp\naddress-family ipv6\ndiscovery transport-address {}", id6(r));
    let mut network = pair(["", ""], [&ipv6(0), &ipv6(2)]);
    network.configure(0, "no mpls ldp");
    network.configure(0, &format!("{FAMILY}\ninterface eth0\n{}", ipv6(0)));
    network.run_for(60);
    let hint = "with 1.1.1.3; if it is dual-stack too, give its IPv6 `neighbor address`";
    assert!(reasons(&network)[0].ends_with(hint), "{:?}", reasons(&network));
    for r in [0, 2] {
        network.configure(r, "mpls ldp\ndual-stack transport-connection prefer ipv4");
    }
    network.run_for(5);
    assert_up(&network);
}

#[test]
fn a_fault_is_told_by_status_or_else_by_withdrawing_the_label() {
    let (disable, withdrawn) = ("pw-status disable", "the peer has advertised no label for it");
    let circuit = "the peer's status is: circuit receive fault, circuit transmit fault";
    let core = "the peer's status is: core transmit fault";
    for (of_wire, told) in [
        (["", ""], [circuit, core]),
        ([disable, ""], [withdrawn; 2]),
        (["", disable], [withdrawn; 2]),
    ] {
        let mut network = pair(["", ""], of_wire);
        set_circuit(&mut network.nodes[0], network.now, false);
        network.deliver();
        assert_eq!(reasons(&network), ["no member interface is up", told[0]]);
        set_circuit(&mut network.nodes[0], network.now, true);
        network.deliver();
        assert_up(&network);

        let node = &mut network.nodes[0];
        node.has_paths = false;
        node.tell(network.now, node.reach_event(id(2).into()));
        network.deliver();
        assert_eq!(reasons(&network), ["no labelled path to 1.1.1.3", told[1]]);
    }
}

#[test]
fn a_peer_without_the_control_word_is_followed_and_one_that_insists_is_waited_for() {
    let plain =
        |it: PwMapping| PwMapping { fec: PwFec { has_control_word: false, ..it.fec }, ..it };
    let (mut puppet, ours) = self::puppet("");
    let said = puppet.say(&[Message::PwMapping(plain(THEIRS))]);
    let (fec, label) = (Fec::Pseudowire(ours.fec), Some(ours.label));
    assert_eq!(
        said[0],
        Message::Withdraw(Selection { fec, label, reason: Some(Status::WRONG_C_BIT) })
    );
    assert!(matches!(said[1..], [Message::PwMapping(new)] if new.fec == plain(ours).fec));
    assert!(!signal(&puppet.node).unwrap().has_control_word);

    let (mut puppet, _) = self::puppet("control-word exclude");
    assert_eq!(puppet.say(&[Message::PwMapping(THEIRS)]), []);
    assert_eq!(signal(&puppet.node).unwrap_err(), "the peer insists on the control word");
}

#[test]
fn a_group_or_a_wildcard_covers_the_pseudowire() {
    let group = |group| Fec::Pseudowire(PwFec { id: None, group, ..FEC });
    for (fec, is_covered) in [
        (group(7), true),
        (group(8), false),
        (Fec::Wildcard, true),
        (Fec::Typed(FecType::PSEUDOWIRES), true),
        (Fec::Typed(FecType::Pseudowire(1)), false),
    ] {
        let (mut puppet, _) = puppet("");
        puppet.say(&[Message::PwMapping(THEIRS), Message::Withdraw(Selection::new(fec, None))]);
        assert_eq!(signal(&puppet.node).is_err(), is_covered);
    }
    let (mut puppet, _) = puppet("");
    puppet.say(&[
        Message::PwMapping(THEIRS),
        Message::PwStatus(PwFec { id: None, ..FEC }, Faults(1)),
    ]);
    assert_eq!(signal(&puppet.node).unwrap_err(), "the peer's status is: not forwarding");
}

#[test]
fn a_request_is_answered_with_the_mapping_or_with_no_route() {
    let (mut puppet, ours) = puppet("");
    let ask = |fec| [Message::Request(fec, Default::default())];
    let answer = [Message::PwMapping(PwMapping { request: Some(1), ..ours })];
    assert_eq!(puppet.say(&ask(Fec::Pseudowire(FEC))), answer);
    assert_eq!(puppet.say(&ask(Fec::Typed(FecType::PSEUDOWIRES))), answer);
    let said = puppet.say(&ask(Fec::Pseudowire(PwFec { id: Some(2), ..FEC })));
    assert_eq!(statuses(&said), [Status::NO_ROUTE]);
}

#[test]
fn a_label_leads_nowhere_once_its_pseudowire_has_changed_and_is_freed_after_its_release() {
    let (mut puppet, ours) = puppet("");
    let said = puppet.configure(&format!("{WIRE}\npw-id 2"));
    let selection = Selection::new(Fec::Pseudowire(ours.fec), Some(ours.label));
    assert_eq!(said[0], Message::Withdraw(selection.clone()));
    assert!(
        puppet.node.wire_labels.len() == 1 && !puppet.node.wire_labels.contains_key(&ours.label)
    );
    puppet.wait(REST.as_millis() as u64);
    assert!(puppet.node.pool.taken.contains(&ours.label));
    puppet.say(&[Message::Release(selection)]);
    puppet.wait(REST.as_millis() as u64);
    assert!(!puppet.node.pool.taken.contains(&ours.label));
}

#[test]
fn the_stations_of_a_lost_circuit_are_withdrawn_at_the_far_end() {
    let mut network = pair(["", ""], ["", ""]);
    let macs = Vec::from_iter((0..2000u16).map(|n| [2, 0, 0, 0, (n >> 8) as u8, n as u8]));
    network.nodes[0].tell(network.now, FibEvent::LostStations(eth(CIRCUIT), macs.clone()));
    network.deliver();
    let (names, lists): (Vec<_>, Vec<_>) = network.nodes[2].withdrawn_stations.drain(..).unzip();
    assert_eq!((names, lists.concat()), (vec![name(); 3], macs));
}

#[test]
fn a_new_fibd_is_told_of_every_pseudowire() {
    let mut network = pair(["", ""], ["", ""]);
    let node = &mut network.nodes[0];
    (node.signals, node.wire_labels) = Default::default();
    node.tell(network.now, FibEvent::Connected);
    network.deliver();
    network.run_for(1);
    assert_up(&network);
}

#[test]
fn pseudowires_are_shown_with_both_ends() {
    let (mut puppet, ours) = puppet("");
    puppet.say(&[Message::PwMapping(PwMapping { mtu: Some(1600), ..THEIRS })]);
    let fixed = "member pseudowire mpw2\nneighbor address 1.1.1.9\nlabel local 16 remote 17";
    puppet.configure(&format!("{VPN}\n{fixed}\nmember pseudowire mpw3\nneighbor lsr-id 1.1.1.8"));
    let list = labels::pseudowires(&puppet.node.instance);
    let (brief, detail) = (pseudowire::Circuits(list.clone()), pseudowire::Bindings(list));
    assert_has_lines(
        &brief,
        &[
            "mpw1 1.1.1.3 1 office DOWN",
            "mpw1: its MTU is 1500 here, and 1600 at the peer",
            "mpw2: no labelled path to 1.1.1.9",
            "mpw3: it has no `pw-id`",
        ],
    );
    assert_eq!(brief.to_json()["mpw1"]["status"], "down");
    assert_has_lines(&detail, &["Cbit: 1, VC Type: Ethernet, GroupID: 7", "Remote Label: 17"]);
    let json = &detail.to_json()["1.1.1.3: 1"];
    assert_eq!(
        (&json["localLabel"], &json["remoteIfMtu"]),
        (&ours.label.get().into(), &1600.into())
    );
}
