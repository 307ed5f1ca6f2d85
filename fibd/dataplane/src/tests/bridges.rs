//! Layer 2 VPNs. `OFFICE` has the circuits `LAN` and `TAGGED`, and the pseudowires `NEAR` and `FAR`.
//! `RIVAL` has the circuit `RIVALS_VLAN` and the pseudowire `RIVALS_WIRE`.

use std::sync::Arc;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use weft_testkit::{captures, dissect};
use weft_types::Afi::Ipv4;

use super::filters::{rules, to_port};
use super::packets::*;
use super::qos;
use super::router::*;
use crate::DropReason::*;
use crate::pipeline::{Frame, Link};
use crate::wire::ethernet::{self, SERVICE_VLAN, Tag};
use crate::wire::ip::{self, TCP};
use crate::wire::mpls;
use crate::wire::offload::Offload;
use crate::wire::transport::ACK;
use crate::*;

const OFFICE: BridgeId = BridgeId(0);
const RIVAL: BridgeId = BridgeId(1);

pub(super) const LAN: InterfaceId = InterfaceId(4);
pub(super) const TRUNK: InterfaceId = InterfaceId(5);
/// The number of each of these is its VLAN, or its label at this end. The far end's is 100 more.
pub(super) const TAGGED: InterfaceId = InterfaceId(10);
const RIVALS_VLAN: InterfaceId = InterfaceId(11);
pub(super) const NEAR: InterfaceId = InterfaceId(21);
const FAR: InterfaceId = InterfaceId(22);
const RIVALS_WIRE: InterfaceId = InterfaceId(23);

const USUAL: Pseudowire = Pseudowire { has_control_word: true, is_tagged: false };
const LEARNING: Learning =
    Learning { most_addresses: 100, ageing: Duration::from_secs(300), floods_a_second: 1000 };
const ALL: Mac = Mac::BROADCAST;
const ANN: Mac = Mac([2, 0, 0, 0, 0xaa, 1]);
const BOB: Mac = Mac([2, 0, 0, 0, 0xaa, 2]);
const EVE: Mac = Mac([2, 0, 0, 0, 0xaa, 3]);

fn member(bridge: BridgeId, framing: Framing) -> Interface {
    let (addresses, bridge) = (Vec::new(), Some(bridge));
    Interface { addresses, mpls: false, framing, bridge, ..interface(WEST) }
}

fn set(router: &mut Router, id: InterfaceId, interface: Interface) {
    assert!(router.edit(|tables| tables.set_interface(id, interface)).is_empty());
}

fn set_wire(router: &mut Router, id: InterfaceId, bridge: BridgeId, wire: Pseudowire) {
    set(router, id, member(bridge, Framing::Pseudowire(wire)));
    router.lsp(id.0, &[Target::Attached(id).into()]);
    let entry = router.entry(&[via(EAST, "300")], Some(id.0 + 100));
    router.edit(|tables| tables.set_pseudowire(id, Some(entry)));
}

fn learn_by(router: &mut Router, learning: Learning) {
    router.edit(|tables| tables.set_learning(OFFICE, Some(learning)));
}

/// `OFFICE` as a wire between `LAN` and `NEAR`.
fn point_to_point(wire: Pseudowire) -> Router {
    let mut router = Router::new();
    router.alter(EAST, |port| port.mtu = 1600);
    set(&mut router, LAN, member(OFFICE, Framing::Untagged));
    set_wire(&mut router, NEAR, OFFICE, wire);
    router
}

pub(super) fn bridged() -> Router {
    let mut router = point_to_point(USUAL);
    set(&mut router, TRUNK, Interface { bridge: None, ..member(OFFICE, Framing::Trunk) });
    for (id, bridge) in [(TAGGED, OFFICE), (RIVALS_VLAN, RIVAL)] {
        let vlan = Vlan { port: TRUNK, id: id.0 as u16 };
        set(&mut router, id, member(bridge, Framing::Tagged(vlan)));
        router.edit(|tables| tables.set_learning(bridge, Some(LEARNING)));
    }
    set_wire(&mut router, FAR, OFFICE, USUAL);
    set_wire(&mut router, RIVALS_WIRE, RIVAL, USUAL);
    router
}

fn sized(from: Mac, to: Mac, len: usize) -> Vec<u8> {
    Packet::sized(at(Ipv4, 7, 1), at(Ipv4, 7, 2), len).frame(from, to)
}

pub(super) fn frame(from: Mac, to: Mac) -> Vec<u8> {
    sized(from, to, 100)
}

pub(super) fn tagged(tag: Tag, frame: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    ethernet::write_tagged(&mut bytes, tag, frame).unwrap();
    bytes
}

/// As the kernel gives it, with its first tag apart.
pub(super) fn on_port(router: &mut Router, port: InterfaceId, frame: &[u8]) -> Vec<Sent> {
    let mut untagged = Vec::new();
    let tag = ethernet::write_untagged(&mut untagged, frame).ok();
    let bytes = if tag.is_some() { &untagged } else { frame };
    router.run(|pass| pass.receive(port, Frame { bytes, offload: Offload::default(), tag }))
}

fn labelled(router: &mut Router, labels: &[u32], payload: &[u8]) -> Vec<Sent> {
    router.receive(WEST, &Packet { ethertype: 0, bytes: payload.into() }.under(labels, 9))
}

pub(super) fn arrive(router: &mut Router, by: InterfaceId, frame: &[u8]) -> Vec<Sent> {
    match by {
        LAN => on_port(router, LAN, frame),
        TAGGED | RIVALS_VLAN => on_port(router, TRUNK, &tagged(Tag::of(by.0 as u16), frame)),
        _ => labelled(router, &[by.0], &[&[0; 4], frame].concat()),
    }
}

fn under_labels(sent: &Sent) -> &[u8] {
    mpls::split(&sent.bytes[ethernet::HEADER..]).unwrap().1
}

/// The members by which a frame leaves, each time just as it came.
#[track_caller]
fn exits(router: &mut Router, by: InterfaceId, frame: &[u8]) -> Vec<InterfaceId> {
    let exit = |sent: &Sent| {
        let (id, left) = match sent.link {
            Link::Port(LAN) => (LAN, sent.bytes.clone()),
            Link::Port(TRUNK) => {
                let mut left = Vec::new();
                let tag = ethernet::write_untagged(&mut left, &sent.bytes).unwrap();
                (InterfaceId(tag.control.into()), left)
            }
            _ => {
                assert_eq!((sent.link, sent.labels()[0]), (Link::Port(EAST), 300));
                let left = under_labels(sent).strip_prefix(&[0; 4]).unwrap();
                (InterfaceId(sent.labels()[1] - 100), left.into())
            }
        };
        assert_eq!(left, frame);
        id
    };
    let mut exits: Vec<_> = arrive(router, by, frame).iter().map(exit).collect();
    exits.sort();
    exits
}

fn stations(router: &mut Router) -> Vec<(Mac, InterfaceId)> {
    let mut all = Vec::new();
    router.run(|pass| all.extend(pass.stations(OFFICE).map(|it| (it.mac, it.interface))));
    all.sort();
    all
}

#[test]
fn a_wire_carries_any_frame_with_or_without_the_control_word() {
    for (has_control_word, word) in [(true, &[0; 4][..]), (false, &[])] {
        let mut router = point_to_point(Pseudowire { has_control_word, ..USUAL });
        let stp = Packet { ethertype: 38, bytes: pattern(46) };
        for frame in [
            frame(ANN, interface(WEST).mac),
            frame(ANN, Mac([0x45, 0, 0, 0, 0, 1])),
            stp.frame(ANN, Mac([1, 0x80, 0xc2, 0, 0, 0])),
            tagged(Tag::of(0).at(5), &frame(ANN, BOB)),
            tagged(
                Tag { ethertype: SERVICE_VLAN, control: 7 },
                &tagged(Tag::of(8), &frame(ANN, BOB)),
            ),
        ] {
            let sent = only(on_port(&mut router, LAN, &frame), EAST);
            let stack = sent.stack().into_iter().map(|it| (it.label.get(), it.ttl, it.class));
            assert_eq!(Vec::from_iter(stack), [(300, 255, 0), (121, 255, 0)]);
            assert_eq!(under_labels(&sent), [word, &frame].concat());
            for labels in [&[21][..], &[0, 21]] {
                assert_eq!(
                    only(labelled(&mut router, labels, under_labels(&sent)), LAN).bytes,
                    frame
                );
            }
        }
        router.expect_drops(&[]);
        assert_eq!(stations(&mut router), []);
    }
}

#[test]
fn the_control_words_reserved_bits_are_ignored_and_what_is_no_data_is_dropped() {
    let (mut router, frame) = (point_to_point(USUAL), frame(ANN, BOB));
    let behind = |word: [u8; 4]| [&word[..], &frame].concat();
    assert_eq!(only(labelled(&mut router, &[21], &behind([0x0f, 0xff, 0, 9])), LAN).bytes, frame);
    let pause = Packet { ethertype: ethernet::FLOW_CONTROL, bytes: pattern(46) }.frame(ANN, ALL);
    for (labels, payload, reason) in [
        (&[21][..], behind([0x45, 0, 0, 0]), Malformed),
        (&[21], vec![0; 17], Malformed),
        (&[21, 21], behind([0; 4]), LabelNotBottom),
        (&[21], [&[0; 4][..], &pause].concat(), BeyondScope),
    ] {
        assert!(labelled(&mut router, labels, &payload).is_empty());
        router.expect_drops(&[(reason, 1)]);
    }
    assert_eq!(exits(&mut router, LAN, &pause), []);
}

#[test]
fn a_tagged_wire_has_the_providers_tag_with_its_priority_over_the_customers() {
    let mut router = bridged();
    set_wire(&mut router, NEAR, OFFICE, Pseudowire { is_tagged: true, ..USUAL });
    let wired = |tag, frame: &[u8]| [&[0; 4][..], &tagged(tag, frame)].concat();
    let (out, back) =
        (tagged(Tag::of(77), &frame(ANN, BOB)), tagged(Tag::of(77), &frame(BOB, ANN)));
    labelled(&mut router, &[21], &wired(Tag::of(999), &back));

    let sent = only(on_port(&mut router, TRUNK, &tagged(Tag::of(10).at(5), &out)), EAST);
    assert_eq!(under_labels(&sent), wired(Tag::of(10).at(5), &out));
    let sent = only(labelled(&mut router, &[21], &wired(Tag::of(999).at(3), &back)), TRUNK);
    assert_eq!(sent.bytes, tagged(Tag::of(10).at(3), &back));

    // RFC 4448 §4.4.1: a port's frames get a dummy.
    assert_eq!(under_labels(&only(arrive(&mut router, LAN, &out), EAST)), wired(Tag::of(0), &out));
    assert_eq!(only(labelled(&mut router, &[21], &wired(Tag::of(0), &back)), LAN).bytes, back);
    assert_eq!(exits(&mut router, NEAR, &frame(BOB, ANN)), []);
    router.expect_drops(&[(Malformed, 1)]);
}

#[test]
fn floods_reach_every_other_member_but_never_go_from_wire_to_wire() {
    let mut router = bridged();
    for to in [ALL, EVE, Mac([1, 0, 0x5e, 0, 0, 5])] {
        for frame in [frame(ANN, to), tagged(Tag::of(11), &frame(ANN, to))] {
            assert_eq!(exits(&mut router, LAN, &frame), [TAGGED, NEAR, FAR]);
            assert_eq!(exits(&mut router, TAGGED, &frame), [LAN, NEAR, FAR]);
            assert_eq!(exits(&mut router, NEAR, &frame), [LAN, TAGGED]);
        }
    }
    router.expect_drops(&[]);
    assert_eq!(exits(&mut router, FAR, &frame(BOB, ANN)), []);
    router.expect_drops(&[(SameSide, 1)]);
}

#[test]
fn a_station_is_learnt_followed_when_it_moves_and_forgotten_when_silent() {
    let mut router = bridged();
    for place in [NEAR, TAGGED, FAR] {
        arrive(&mut router, place, &frame(BOB, ALL));
        assert_eq!(exits(&mut router, LAN, &frame(ANN, BOB)), [place]);
        assert_eq!(exits(&mut router, place, &frame(BOB, ANN)), [LAN]);
    }
    assert_eq!(exits(&mut router, LAN, &frame(EVE, ANN)), []);
    assert_eq!(exits(&mut router, LAN, &frame(ALL, ANN)), []);
    router.expect_drops(&[(MartianSource, 1), (SameSide, 1)]);
    router.wait(299);
    assert_eq!(exits(&mut router, LAN, &frame(ANN, BOB)), [FAR]);
    router.wait(1);
    assert_eq!(exits(&mut router, LAN, &frame(ANN, BOB)), [TAGGED, NEAR, FAR]);
    assert_eq!(stations(&mut router), [(ANN, LAN)]);
}

#[test]
fn stations_go_with_their_member_and_when_their_far_end_withdraws_them() {
    let mut router = bridged();
    let meet = |router: &mut Router| {
        for (mac, place) in [(ANN, LAN), (BOB, NEAR), (EVE, FAR)] {
            arrive(router, place, &frame(mac, ALL));
        }
    };
    for (macs, left) in
        [(&[ANN, BOB, EVE][..], &[(ANN, LAN), (EVE, FAR)][..]), (&[], &[(BOB, NEAR)])]
    {
        meet(&mut router);
        router.run(|pass| pass.withdraw_stations(NEAR, macs));
        assert_eq!(stations(&mut router), left);
    }
    meet(&mut router);
    set(&mut router, NEAR, Interface { up: false, ..member(OFFICE, Framing::Pseudowire(USUAL)) });
    assert_eq!(exits(&mut router, LAN, &frame(ANN, BOB)), [TAGGED, FAR]);
    set(&mut router, LAN, member(RIVAL, Framing::Untagged));
    assert_eq!(stations(&mut router), [(EVE, FAR)]);
    router.edit(|tables| tables.remove_interface(FAR));
    assert_eq!(stations(&mut router), []);
}

#[test]
fn customers_with_the_same_addresses_are_kept_apart_and_have_limits_of_their_own() {
    let mut router = bridged();
    learn_by(&mut router, Learning { most_addresses: 2, floods_a_second: 50, ..LEARNING });
    assert_eq!(exits(&mut router, NEAR, &frame(BOB, ALL)), [LAN, TAGGED]);
    let floods = (0..100).filter(|_| !exits(&mut router, LAN, &frame(ANN, EVE)).is_empty());
    assert_eq!(floods.count(), 4, "a tenth of a second's worth");
    assert_eq!(exits(&mut router, LAN, &frame(EVE, BOB)), []);
    router.expect_drops(&[(MacLimit, 1), (FloodLimit, 96)]);

    assert_eq!(exits(&mut router, RIVALS_VLAN, &frame(BOB, ALL)), [RIVALS_WIRE]);
    assert_eq!(exits(&mut router, RIVALS_WIRE, &frame(EVE, ANN)), [RIVALS_VLAN]);
    assert_eq!(exits(&mut router, RIVALS_WIRE, &frame(ANN, BOB)), [RIVALS_VLAN]);
    assert_eq!(exits(&mut router, LAN, &frame(ANN, BOB)), [NEAR]);

    router.wait(300);
    assert_eq!(exits(&mut router, LAN, &frame(EVE, BOB)), [TAGGED, NEAR, FAR]);
    arrive(&mut router, LAN, &frame(ANN, ALL));
    learn_by(&mut router, Learning { most_addresses: 1, ..LEARNING });
    assert_eq!(stations(&mut router), []);
    router.expect_drops(&[]);
}

#[test]
fn a_customers_own_tag_cannot_lead_into_another_vlan_of_its_port() {
    let mut router = bridged();
    set(&mut router, TRUNK, member(OFFICE, Framing::Untagged));
    on_port(&mut router, TRUNK, &frame(ANN, ALL));
    let inner = |vlan| tagged(Tag::of(vlan), &frame(BOB, ANN));
    assert_eq!(only(arrive(&mut router, NEAR, &inner(12)), TRUNK).bytes, inner(12));
    for frame in [inner(11), tagged(Tag::of(0), &inner(11))] {
        assert!(arrive(&mut router, NEAR, &frame).is_empty());
        router.expect_drops(&[(ForeignVlan, 1)]);
    }
}

#[test]
fn nothing_is_routed_or_switched_between_a_bridge_and_the_rest() {
    let mut router = bridged();
    router.route(CORE, 7, &[Target::Attached(NEAR).into()]);
    router.drops_silently(WEST, &Packet::udp(at(Ipv4, 100, 2), at(Ipv4, 7, 2)), Bridged);
    router.alter(RED_PORT, |port| port.mpls = true);
    let forged = Packet { ethertype: 0, bytes: [&[0; 4][..], &frame(EVE, ALL)].concat() };
    router.drops_silently(RED_PORT, &forged.clone().under(&[21], 9), ForeignLabel);

    for packet in [Packet::ping(at(Ipv4, 100, 2), at(Ipv4, 100, 1), 8), forged.under(&[23], 9)] {
        let frame = packet.frame(ANN, interface(WEST).mac);
        assert_eq!(exits(&mut router, LAN, &frame), [TAGGED, NEAR, FAR]);
    }
}

#[test]
fn a_frame_must_fit_the_vpn_the_circuit_and_the_backbone() {
    let mut router = bridged();
    let with_tag = |len| tagged(Tag::of(77), &sized(ANN, ALL, len));
    assert_eq!(exits(&mut router, LAN, &sized(ANN, ALL, 1500)), [TAGGED, NEAR, FAR]);
    assert_eq!(exits(&mut router, LAN, &with_tag(1496)), [TAGGED, NEAR, FAR]);
    assert_eq!(exits(&mut router, LAN, &with_tag(1500)), [NEAR, FAR]);
    assert_eq!(exits(&mut router, NEAR, &with_tag(1500)), [LAN]);
    assert_eq!(exits(&mut router, LAN, &sized(ANN, ALL, 1501)), []);
    router.expect_drops(&[(TooBig, 4), (TooBig, 1)]);
    for (mtu, expected) in [(1526, &[TAGGED, NEAR, FAR][..]), (1525, &[TAGGED])] {
        router.alter(EAST, |port| port.mtu = mtu);
        assert_eq!(exits(&mut router, LAN, &sized(ANN, ALL, 1500)), expected);
    }
}

#[test]
fn a_large_frame_is_cut_up_and_keeps_the_customers_tag() {
    let mut router = point_to_point(USUAL);
    let bytes = &Packet::tcp(at(Ipv4, 7, 1), at(Ipv4, 7, 2), ACK, &pattern(3000)).frame(ANN, BOB);
    let offload = Offload { checksum: None, segments: Some((TCP, 1460)) };
    let sent =
        router.run(|pass| pass.receive(LAN, Frame { bytes, offload, tag: Some(Tag::of(7)) }));
    let segment = |sent: &Sent| {
        let frame = &under_labels(sent)[4..];
        assert!(ethernet::tags(frame).eq([Tag::of(7)]));
        let ip = ip::Ip::parse(ethernet::beneath_tags(frame).unwrap().1).unwrap();
        ip.payload_sum().verify().unwrap();
        ip.payload()[20..].to_vec()
    };
    assert_eq!((sent.len(), sent.iter().flat_map(segment).collect()), (3, pattern(3000)));
}

#[test]
fn classes_go_by_the_vpn_and_its_packets_and_no_customer_passes_for_a_protocol() {
    let mut router = bridged();
    let class = ClassSpec { parent: None, rate: 300_000, ceiling: None, delay: None };
    let rule = |dscp, class, mark| {
        let matcher = Matcher { vrf: Some(OFFICE.as_customer()), dscp, ..Matcher::default() };
        Placement { matcher, tunnel: None, placing: Placing { class, mark } }
    };
    let rules = vec![rule(Some(46), 0, 46), rule(None, 1, 10)];
    let qos = Some(Arc::new(Qos::new(1_000_000, vec![class; 2], rules)));
    for id in [EAST, TRUNK] {
        let policy = Policy { qos: qos.clone(), ..Policy::default() };
        router.edit(|tables| tables.set_policy(id.into(), Some(policy)));
    }
    let marked = |dscp: u8| {
        let mut frame = frame(ANN, BOB);
        ip::set_class(&mut frame[ethernet::HEADER..], dscp << 2);
        frame
    };
    assert_eq!(exits(&mut router, NEAR, &frame(BOB, ALL)), [LAN, TAGGED]);
    let not_ip = Packet { ethertype: ethernet::ARP, bytes: pattern(46) }.frame(ANN, BOB);
    for (by, frame, class) in [
        (LAN, marked(46), 5),
        (LAN, marked(48), 1),
        (TAGGED, not_ip, 1),
        (RIVALS_VLAN, marked(48), 0),
    ] {
        router.wait(1);
        let sent = only(arrive(&mut router, by, &frame), EAST);
        assert_eq!(Vec::from_iter(sent.stack().iter().map(|it| it.class)), [class; 2]);
        assert_eq!(under_labels(&sent)[4..], frame);
    }
    assert_eq!(qos::sent(&router, EAST), [1, 2, 1, 0]);
    assert_eq!(qos::sent(&router, TRUNK), [0, 1, 0, 0]);
}

#[test]
fn a_members_filters_judge_the_packets_under_any_tags() {
    let mut router = point_to_point(USUAL);
    let deny = rules([(to_port(2000), Action::Deny)]);
    let policy = Policy { filter_in: deny.clone(), filter_out: deny, ..Policy::default() };
    router.edit(|tables| tables.set_policy(LAN.into(), Some(policy)));
    let other = Packet::udp_with(at(Ipv4, 7, 1), at(Ipv4, 7, 2), (1, 2), b"hello").frame(ANN, BOB);
    for (by, to) in [(LAN, NEAR), (NEAR, LAN)] {
        assert_eq!(exits(&mut router, by, &other), [to]);
        assert_eq!(exits(&mut router, by, &tagged(Tag::of(7), &frame(ANN, BOB))), []);
        assert_eq!(exits(&mut router, by, &other[..40]), []);
        router.expect_drops(&[(Malformed, 1), (Filtered, 1)]);
    }
}

proptest! {
    #![proptest_config(weft_testkit::seeded(200))]

    #[test]
    fn any_bytes_leave_unchanged_and_in_their_own_vpn(
        frames in vec((select(vec![LAN, TAGGED, NEAR]), vec(select(vec![0u8, 2, 8, 11, 0x45, 0x81, 0xff]), 12..40)), 40),
    ) {
        let mut router = bridged();
        for (by, frame) in frames {
            let exits = exits(&mut router, by, &frame);
            prop_assert!(![by, RIVALS_VLAN, RIVALS_WIRE].iter().any(|id| exits.contains(id)));
        }
    }
}

/// Their frames also go back as those routers wrote them.
#[test]
#[ignore = "needs WEFT_OUTSIDE and tshark"]
fn other_routers_pseudowires_give_the_frames_that_tshark_shows() {
    for capture in captures("pwethcw") {
        let (mut router, words) = (point_to_point(USUAL), dissect(&capture, "pwethcw"));
        for label in [18, 19] {
            router.lsp(label, &[Target::Local.into()]);
        }
        router.lsp(16, &[Target::Attached(NEAR).into()]);
        let (frames, headers) = (dissect(&capture, "frame"), dissect(&capture, "eth"));
        assert!(!words.is_empty());
        for word in words {
            let whole = &frames.iter().find(|it| it.frame == word.frame).unwrap().bytes;
            let packet =
                Packet { ethertype: ethernet::MPLS, bytes: whole[ethernet::HEADER..].into() };
            let sent = only(router.receive(WEST, &packet), LAN);
            let inner = headers.iter().rfind(|it| it.frame == word.frame).unwrap();
            let ours =
                [sent.ethernet().source, sent.ethernet().destination].map(|it| it.to_string());
            assert_eq!(ours, ["eth.src", "eth.dst"].map(|name| inner.first(name).unwrap()));
            let back = only(on_port(&mut router, LAN, &sent.bytes), EAST);
            assert_eq!(under_labels(&back), mpls::split(&packet.bytes).unwrap().1);
        }
    }
}
