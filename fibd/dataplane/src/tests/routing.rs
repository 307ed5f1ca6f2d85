//! Plain IP forwarding, and what keeps VRFs apart.

use std::collections::BTreeSet;

use weft_types::Afi;

use super::packets::*;
use super::router::*;
use crate::DropReason::*;
use crate::pipeline::{Frame, Link};
use crate::wire::offload::Offload;
use crate::{Counters, DropCount, Entry, Mac, Path, Scope, Target};

fn customer(afi: Afi, net: u8) -> Packet {
    Packet::udp(at(afi, 1, 2), at(afi, net, 9))
}

#[test]
fn packet_is_forwarded_with_new_mac_addresses_and_one_less_ttl() {
    for afi in Afi::ALL {
        let mut router = Router::new();
        router.pipeline.clear_counters(WEST);
        router.pipeline.clear_counters(EAST);
        let packet = Packet::udp(at(afi, 100, 2), at(afi, 101, 2));
        let mut padded = packet.clone();
        padded.bytes.extend([0; 10]);
        let sent = only(router.receive(WEST, &padded), EAST);
        assert_eq!(sent.bytes, packet.ttl(63).frame(mac(EAST, 1), mac(EAST, 2)));
        let (len, none) = (sent.bytes.len() as u64, Counters::default());
        let counters = [WEST, EAST].map(|id| router.pipeline.counters(id));
        assert_eq!(counters[0], Counters { received_packets: 1, received_bytes: len + 10, ..none });
        assert_eq!(counters[1], Counters { sent_packets: 1, sent_bytes: len, ..none });
    }
}

#[test]
fn longest_prefix_wins_until_it_is_removed() {
    for afi in Afi::ALL {
        let mut router = Router::new();
        router.route(RED, 9, &[via(WEST, "")]);
        let entry = router.entry(&[via(EAST, "")], None);
        router.edit(|tables| tables.set_route(RED, at(afi, 9, 9), entry));
        only(router.receive(RED_PORT, &customer(afi, 9)), EAST);
        router.edit(|tables| tables.remove_route(RED, at(afi, 9, 9)));
        only(router.receive(RED_PORT, &customer(afi, 9)), WEST);
    }
}

#[test]
fn customer_reaches_neither_another_vrf_nor_the_core() {
    for afi in Afi::ALL {
        let mut router = Router::with_remote_site();
        for destination in [at(afi, 9, 9), at(afi, 100, 1), at(afi, 100, 2)] {
            let packet = Packet::udp(at(afi, 1, 2), destination);
            let error = router.refuses(BLUE_PORT, &packet, NoRoute);
            error.expect_icmp([3, 0], [1, 0]);
            assert_eq!(error.ip().source, at(afi, 1, 1));
            assert_eq!(error.ip().payload()[8..], packet.bytes);
        }
    }
}

#[test]
fn replacing_a_path_list_moves_every_route_on_it() {
    let mut router = Router::new();
    let paths = router.entry(&[via(EAST, "300")], None).paths();
    for net in 10..20 {
        router.set_routes(RED, net, Entry::new(paths, Some(label(u32::from(net) + 100))));
    }
    router.edit(|tables| tables.set_path_list(paths, &[via(WEST, "400")]));
    for (net, afi) in (10..20).zip(Afi::ALL.into_iter().cycle()) {
        let sent = only(router.receive(RED_PORT, &customer(afi, net)), WEST);
        assert_eq!(sent.labels(), [400, u32::from(net) + 100]);
    }
    router.edit(|tables| tables.remove_path_list(paths));
    router.refuses(RED_PORT, &customer(Afi::Ipv4, 10), NoPath);
    assert_eq!(size_of::<Entry>(), 12);
}

#[test]
fn blackhole_is_silent_and_reject_and_expiry_are_not() {
    for afi in Afi::ALL {
        let mut router = Router::with_remote_site();
        router.route(RED, 5, &[Target::Blackhole.into()]);
        router.route(RED, 6, &[Target::Reject.into()]);
        router.drops_silently(RED_PORT, &customer(afi, 5), Blackhole);
        router.refuses(RED_PORT, &customer(afi, 6), Rejected).expect_icmp([3, 1], [1, 6]);
        let expired = customer(afi, 9).ttl(1);
        router.refuses(RED_PORT, &expired, TtlExpired).expect_icmp([11, 0], [3, 0]);
    }
}

#[test]
fn leaked_route_is_followed_and_errors_go_back_to_the_first_vrf() {
    for afi in Afi::ALL {
        let mut router = Router::with_remote_site();
        for net in [7, 8, 9] {
            router.route(BLUE, net, &[Target::Lookup(RED).into()]);
        }
        router.route(RED, 7, &[Target::Lookup(BLUE).into()]);
        let sent = only(router.receive(BLUE_PORT, &customer(afi, 9)), EAST);
        assert_eq!((sent.labels(), sent.ip().ttl), (vec![300, 77], 63));
        router.refuses(BLUE_PORT, &customer(afi, 8), NoRoute);
        router.drops_silently(BLUE_PORT, &customer(afi, 7), LookupLoop);
    }
}

#[test]
fn forwarding_switch_stops_one_family_and_spares_local_packets() {
    for (off, on) in [(Afi::Ipv4, Afi::Ipv6), (Afi::Ipv6, Afi::Ipv4)] {
        let mut router = Router::with_remote_site();
        router.edit(|tables| tables.set_forwarding(off, false));
        router.drops_silently(RED_PORT, &customer(off, 9), ForwardingOff);
        only(router.receive(RED_PORT, &customer(on, 9)), EAST);
        only(router.receive(RED_PORT, &Packet::ping(at(off, 1, 2), at(off, 1, 1), 8)), RED_PORT);
    }
}

#[test]
fn impossible_and_link_bound_addresses_are_not_forwarded() {
    let mut router = Router::new();
    let entry = router.entry(&[via(EAST, "")], None);
    for prefix in ["0.0.0.0/0", "::/0"] {
        router
            .edit(|tables| tables.set_route(CORE, prefix.parse::<ipnet::IpNet>().unwrap(), entry));
    }
    for (source, destination, reason) in [
        ("127.0.0.1", "10.9.0.9", MartianSource),
        ("0.0.0.0", "10.9.0.9", MartianSource),
        ("224.0.0.5", "10.9.0.9", MartianSource),
        ("10.101.0.1", "10.9.0.9", MartianSource),
        ("10.100.0.255", "10.9.0.9", MartianSource),
        ("::1", "2001:db8:9::9", MartianSource),
        ("ff02::1", "2001:db8:9::9", MartianSource),
        ("10.100.0.2", "127.0.0.1", MartianDestination),
        ("2001:db8:64::2", "::1", MartianDestination),
        ("10.100.0.2", "10.101.0.255", DirectedBroadcast),
        ("10.100.0.2", "10.100.0.255", NoListener),
        ("10.100.0.2", "255.255.255.255", NoListener),
        ("10.100.0.2", "239.1.1.1", NoListener),
        ("2001:db8:64::2", "ff0e::1", NoListener),
        // The router's address on another link.
        ("2001:db8:64::2", "fe80::ff:fe00:101", BeyondScope),
    ] {
        router.drops_silently(WEST, &Packet::udp(address(source), address(destination)), reason);
    }
    for (source, destination) in
        [("10.100.0.2", "169.254.1.1"), ("fe80::ff:fe00:2", "2001:db8:9::9")]
    {
        let packet = Packet::udp(address(source), address(destination));
        router.refuses(WEST, &packet, BeyondScope).expect_icmp([3, 1], [1, 2]);
    }
}

#[test]
fn frames_that_are_not_for_routing_are_counted_at_their_interface() {
    let mut router = Router::with_remote_site();
    let packet = customer(Afi::Ipv4, 9);
    let (peer, own) = (mac(RED_PORT, 2), mac(RED_PORT, 1));
    let retyped = |ethertype| Packet { ethertype, ..packet.clone() }.frame(peer, own);
    let mut corrupt = packet.frame(peer, own);
    corrupt[22] += 1;
    for (bytes, reason) in [
        (packet.frame(peer, mac(RED_PORT, 3)), OtherHost),
        (packet.frame(peer, Mac::BROADCAST), BeyondScope),
        (retyped(0x8100), VlanTagged),
        (retyped(0x88cc), UnknownEthertype),
        (retyped(0x86dd), Malformed),
        (packet.frame(peer, own)[..40].to_vec(), Malformed),
        (corrupt, BadChecksum),
    ] {
        let frame = Frame { bytes: &bytes, offload: Offload::default(), tag: None };
        assert!(router.run(|pass| pass.receive(RED_PORT, frame)).is_empty());
        let scope = Scope::Interface(RED_PORT);
        assert_eq!(
            router.pipeline.drops(),
            [DropCount { scope, reason, packets: 1, offender: None }]
        );
        router.pipeline.clear_drops();
    }
    router.alter(RED_PORT, |port| port.up = false);
    router.drops_silently(RED_PORT, &packet, InterfaceDown);
}

#[test]
fn moved_interface_leaves_no_address_in_its_old_vrf() {
    let mut router = Router::new();
    router.alter(EAST, |port| port.vrf = BLUE);
    let ping = Packet::ping(at(Afi::Ipv4, 100, 2), at(Afi::Ipv4, 101, 1), 8);
    router.edit(|tables| tables.remove_route(CORE, subnet(Afi::Ipv4, 101)));
    router.refuses(WEST, &ping, NoRoute);
    router.edit(|tables| tables.remove_vrf(RED));
    assert!(
        router.receive(RED_PORT, &Packet::udp(at(Afi::Ipv4, 1, 3), at(Afi::Ipv4, 1, 2))).is_empty()
    );
    router.expect_drops(&[(NoRoute, 1), (NoRoute, 1)]);
}

fn diamond(seed: u64) -> Router {
    let mut router = Router::seeded(seed);
    let legs: [Path; 2] = [via(WEST, "400"), via(EAST, "300")];
    let entry = router.entry(&legs, Some(77));
    router.set_routes(RED, 9, entry);
    router.lsp(50, &legs);
    router
}

fn flows(afi: Afi) -> Vec<Packet> {
    (0..200).map(|port| Packet::udp_with(at(afi, 1, 2), at(afi, 9, 9), (port, 53), b"")).collect()
}

fn links(sent: &[Sent]) -> Vec<Link> {
    sent.iter().map(|frame| frame.link).collect()
}

#[test]
fn flows_spread_over_equal_paths_and_each_leg_has_its_own_label() {
    for afi in Afi::ALL {
        let mut router = diamond(1);
        let labelled: Vec<_> = flows(afi).into_iter().map(|it| it.under(&[50, 77], 9)).collect();
        for (port, packets) in [(RED_PORT, flows(afi)), (WEST, labelled)] {
            let sent = router.receive_all(port, &packets);
            let count = |id, top| {
                sent.iter()
                    .filter(|it| it.link == Link::Port(id) && it.labels() == [top, 77])
                    .count()
            };
            assert!((70..130).contains(&count(WEST, 400)));
            assert_eq!(count(WEST, 400) + count(EAST, 300), 200);
            assert_eq!(links(&sent), links(&router.receive_all(port, &packets)));
            assert_ne!(links(&sent), links(&diamond(2).receive_all(port, &packets)));
        }
    }
}

#[test]
fn fragments_of_one_datagram_take_one_path() {
    for afi in Afi::ALL {
        let fragments = Packet::sized(at(afi, 1, 2), at(afi, 9, 9), 30_000).fragments(1280);
        let sent = diamond(1).receive_all(RED_PORT, &fragments);
        assert_eq!(sent.len(), fragments.len());
        assert_eq!(BTreeSet::from_iter(links(&sent)).len(), 1);
    }
}

#[test]
fn flows_leave_a_path_as_soon_as_its_interface_is_down() {
    let mut router = diamond(1);
    router.alter(WEST, |port| port.up = false);
    assert_eq!(links(&router.receive_all(RED_PORT, &flows(Afi::Ipv4))), [Link::Port(EAST); 200]);
    router.alter(EAST, |port| port.up = false);
    router.refuses(RED_PORT, &customer(Afi::Ipv4, 9), NoPath);
}

#[test]
fn class_e_is_neither_a_source_nor_a_destination() {
    let mut router = Router::new();
    let (host, reserved) = (at(Afi::Ipv4, 100, 2), address("240.0.0.1"));
    router.drops_silently(WEST, &Packet::udp(host, reserved), MartianDestination);
    router.drops_silently(WEST, &Packet::udp(reserved, at(Afi::Ipv4, 101, 2)), MartianSource);
}
