//! Schedulers in the pipeline. `hfsc` has the tests of the shares themselves.

use std::sync::Arc;

use weft_types::Afi::Ipv4;
use weft_types::Transport;

use super::host_stack::from_host;
use super::packets::*;
use super::router::*;
use super::tunnels::{self, VIRTUAL};
use crate::wire::ip;
use crate::*;

const EF: u8 = 46;

/// 1 Mbit/s, with a class for red's EF, one for the rest of red, and one for anyone's AF41.
fn shape(router: &mut Router, id: InterfaceId) {
    let class = ClassSpec { parent: None, rate: 300_000, ceiling: None, delay: None };
    let rule = |vrf, dscp, class, mark| {
        let matcher = Matcher { vrf, dscp, ..Matcher::default() };
        Placement { matcher, tunnel: None, placing: Placing { class, mark } }
    };
    let rules = vec![
        rule(Some(RED), Some(EF), 0, EF),
        rule(Some(RED), None, 1, 10),
        rule(None, Some(34), 2, 34),
    ];
    let qos = Some(Arc::new(Qos::new(1_000_000, vec![class; 3], rules)));
    router.edit(|tables| tables.set_policy(id.into(), Some(Policy { qos, ..Policy::default() })));
}

fn marked(dscp: u8, len: usize) -> Packet {
    let mut packet = Packet::sized(at(Ipv4, 1, 2), at(Ipv4, 9, 9), len);
    ip::set_class(&mut packet.bytes, dscp << 2);
    packet
}

/// The packets of the three classes, of unmatched traffic, and of the protocols.
pub(super) fn sent(router: &Router, id: InterfaceId) -> Vec<u64> {
    let stats = router.pipeline.qos_stats(id, router.now).unwrap();
    stats.classes.iter().chain([&stats.default, &stats.control]).map(|it| it.sent_packets).collect()
}

fn pass(router: &mut Router, id: InterfaceId, packet: &Packet) -> Sent {
    let mut sent = router.receive(id, packet);
    sent.extend(router.wait(1));
    only(sent, EAST)
}

#[test]
fn class_travels_on_in_the_labels_and_leaves_the_customers_header_alone() {
    let mut router = Router::with_remote_site();
    shape(&mut router, EAST);
    for (dscp, class) in [(EF, 5), (0, 1), (56, 1)] {
        let sent = pass(&mut router, RED_PORT, &marked(dscp, 100));
        assert_eq!(sent.stack().iter().map(|it| it.class).collect::<Vec<_>>(), [class; 2]);
        assert_eq!(sent.ip().dscp(), dscp);
    }
    router.lsp(50, &[via(EAST, "60")]);
    for class in [4, 5, 6] {
        let mut packet = marked(34, 100).under(&[50, 77], 9);
        crate::wire::mpls::set_class(&mut packet.bytes, class);
        assert_eq!(pass(&mut router, WEST, &packet).stack()[0].class, class);
    }
    assert_eq!(sent(&router, EAST), [1, 2, 1, 1, 1]);
}

#[test]
fn class_is_chosen_before_a_tunnel_hides_it() {
    for shaped in [EAST, VIRTUAL] {
        let mut router = tunnels::with(tunnels::keyed(Ipv4));
        shape(&mut router, shaped);
        for (dscp, outer) in [(EF, EF), (56, 10)] {
            assert_eq!(pass(&mut router, RED_PORT, &marked(dscp, 100)).ip().dscp(), outer);
        }
        let hello = ControlPacket {
            vrf: RED,
            interface: Some(VIRTUAL),
            source: at(Ipv4, 1, 1),
            destination: address("224.0.0.5"),
            ttl: 1,
            transport: Transport::Ip(89),
            payload: pattern(40).into(),
        };
        assert_eq!(
            only(router.run(|pass| pass.send_control(&hello).unwrap()), EAST).ip().dscp(),
            48
        );
        assert_eq!(sent(&router, shaped), [1, 1, 0, 0, 1]);
    }
}

#[test]
fn no_program_gets_into_the_lane_of_the_protocols() {
    let mut router = Router::with_remote_site();
    router.edit(|tables| tables.set_host_link(40, HostLink { vrf: RED, mirrors: None, mtu: 1500 }));
    shape(&mut router, EAST);
    let (source, destination) = (at(Ipv4, 1, 1), at(Ipv4, 9, 9));
    for (protocol, port, lanes) in [(17, 179, [1, 0]), (6, 180, [2, 0]), (6, 179, [2, 1])] {
        let header = ip::Header::new(source, destination, protocol);
        let bytes =
            header.packet(&[[4, 0, 0, port], [0; 4], [0; 4], [80, 2, 0, 0], [0; 4]].concat());
        from_host(&mut router, 40, &Packet { bytes: bytes.unwrap(), ..marked(0, 100) });
        router.wait(1);
        assert_eq!(sent(&router, EAST), [0, lanes[0], 0, 0, lanes[1]]);
    }
    let (transport, payload) = (Transport::Ip(253), pattern(40).into());
    let own = ControlPacket {
        vrf: RED,
        interface: None,
        source,
        destination,
        ttl: 9,
        transport,
        payload,
    };
    router.run(|pass| pass.send_control(&own).unwrap());
    assert_eq!(sent(&router, EAST), [0, 3, 0, 0, 1]);
}

#[test]
fn flood_is_paced_and_bounded_and_what_waits_outlives_a_new_tree() {
    let mut router = Router::with_remote_site();
    shape(&mut router, EAST);
    let at_once = router.receive_all(RED_PORT, &vec![marked(0, 1000); 100]).len() as u64;
    let waiting = router.pipeline.qos_stats(EAST, router.now).unwrap().classes[1].queued_packets;
    assert!(at_once <= 2 && waiting == 16, "{at_once}, {waiting}");
    router.expect_drops(&[(DropReason::QueueFull, 100 - at_once - waiting)]);
    assert_eq!(router.edit(|tables| tables.set_policy(EAST.into(), None)).len(), 16);
}

#[test]
fn what_waits_is_dropped_when_its_port_goes_to_another_customer() {
    let mut router = Router::new();
    router.lsp(21, &[Target::Lookup(RED).into()]);
    shape(&mut router, RED_PORT);
    let packet = Packet::sized(at(Ipv4, 9, 9), at(Ipv4, 1, 2), 1000).under(&[21], 9);
    router.receive_all(WEST, &vec![packet; 10]);
    router.now += std::time::Duration::from_micros(1);
    let mut sent = router.alter(RED_PORT, |port| port.vrf = BLUE);
    sent.extend(router.wait(1));
    assert!(sent.iter().all(|it| it.bytes.len() < 1000));
}
