//! Filters, and the classification of a shared port.

use std::sync::Arc;

use weft_types::Afi::{self, Ipv4, Ipv6};

use super::packets::*;
use super::router::*;
use crate::Action::{Deny, Permit};
use crate::DropReason::*;
use crate::wire::ip::{Header, UDP};
use crate::*;

pub(super) fn rules<A>(rules: impl IntoIterator<Item = (Matcher, A)>) -> Option<Arc<Rules<A>>> {
    Some(Arc::new(Rules::new(
        rules.into_iter().map(|(it, action)| Rule::new(it, action)).collect(),
    )))
}

pub(super) fn to_port(port: u16) -> Matcher {
    Matcher { protocol: Some(UDP), destination_ports: Some(port..=port), ..Matcher::default() }
}

fn guarded(at: impl Into<Scope>, policy: Policy) -> Router {
    let mut router = Router::with_remote_site();
    router.lsp(21, &[Target::Lookup(RED).into()]);
    router.lsp(22, &[via(RED_PORT, "implicit-null")]);
    router.edit(|tables| tables.set_policy(at.into(), Some(policy)));
    router
}

fn outward(afi: Afi, port: u16) -> Packet {
    Packet::udp_with(at(afi, 1, 2), at(afi, 9, 9), (1000, port), &pattern(400))
}

fn inward(afi: Afi, port: u16) -> Packet {
    Packet::udp_with(at(afi, 9, 9), at(afi, 1, 2), (1000, port), b"hello")
}

#[test]
fn ports_and_vrfs_filter_each_way_and_count() {
    let places = [(Scope::Interface(RED_PORT), true), (Scope::Vrf(RED), false)];
    for ((at, is_port), afi) in places.into_iter().flat_map(|it| Afi::ALL.map(|afi| (it, afi))) {
        let (from_site, to_site) = (rules([(to_port(69), Deny)]), rules([(to_port(70), Deny)]));
        let (filter_in, filter_out) =
            if is_port { (from_site.clone(), to_site) } else { (to_site, from_site.clone()) };
        let mut router = guarded(at, Policy { filter_in, filter_out, ..Policy::default() });
        router.drops_silently(RED_PORT, &outward(afi, 69), Filtered);
        only(router.receive(RED_PORT, &outward(afi, 70)), EAST);
        for label in [21, 22] {
            router.drops_silently(WEST, &inward(afi, 70).under(&[label], 9), Filtered);
            only(router.receive(WEST, &inward(afi, 69).under(&[label], 9)), RED_PORT);
        }
        assert_eq!(
            from_site.unwrap().rules()[0].counts(),
            (1, outward(afi, 69).bytes.len() as u64)
        );
    }
}

#[test]
fn later_fragment_cannot_slip_past_a_rule() {
    let lists =
        [vec![(to_port(69), Deny)], vec![(to_port(53), Permit), (Matcher::default(), Deny)]];
    for (list, afi) in lists.into_iter().flat_map(|it| Afi::ALL.map(|afi| (it.clone(), afi))) {
        let mut router = guarded(RED_PORT, Policy { filter_in: rules(list), ..Policy::default() });
        let [good, bad] = [53, 69].map(|port| outward(afi, port).fragments(200));
        router.drops_silently(RED_PORT, &good[1], Filtered);
        assert_eq!(router.receive_all(RED_PORT, &good).len(), good.len());
        bad.iter().for_each(|piece| router.drops_silently(RED_PORT, piece, Filtered));
    }
}

#[test]
fn extension_headers_hide_nothing() {
    let mut router =
        guarded(RED_PORT, Policy { filter_in: rules([(to_port(69), Deny)]), ..Policy::default() });
    let (options, udp) = ([60, 0, 1, 4, 0, 0, 0, 0].repeat(9), outward(Ipv6, 69));
    let payload = [&options, &[UDP, 0, 1, 4, 0, 0, 0, 0][..], udp.ip().payload()].concat();
    let packet = Packet::new(Header { protocol: 60, ..udp.ip().header() }, &payload);
    router.drops_silently(RED_PORT, &packet, Filtered);
}

#[test]
fn discovery_passes_a_filter_that_denies_all() {
    let all = rules([(Matcher::default(), Deny)]);
    let mut router =
        guarded(RED_PORT, Policy { filter_in: all.clone(), filter_out: all, ..Policy::default() });
    assert!(
        router.receive(RED_PORT, &answer(RED_PORT, at(Ipv6, 1, 2), mac(RED_PORT, 2))).is_empty()
    );
    router.expect_drops(&[]);
    router.drops_silently(RED_PORT, &outward(Ipv6, 53), Filtered);
}

#[test]
fn shared_port_sorts_packets_into_vrfs_and_lets_only_their_answers_out() {
    let classifier = rules([(to_port(80), BLUE), (Matcher::default(), RED)]);
    let mut router = guarded(WEST, Policy { classifier, ..Policy::default() });
    router.route(CORE, 50, &[via(WEST, "")]);
    let server = at(Ipv4, 1, 2);
    // One client is on the link, and one behind a router there.
    for net in [100, 50] {
        let client = at(Ipv4, net, 2);
        for (vrf, port, service, others) in [(BLUE, BLUE_PORT, 80, 81), (RED, RED_PORT, 81, 80)] {
            router.route(vrf, net, &[Target::Attached(WEST).into()]);
            only(
                router.receive(WEST, &Packet::udp_with(client, server, (999, service), b"?")),
                port,
            );
            let answer = |from| Packet::udp_with(server, client, (from, 999), b"!");
            assert_eq!(
                only(router.receive(port, &answer(service)), WEST).ethernet().destination,
                mac(WEST, 2)
            );
            router.drops_silently(port, &answer(others), Misclassified);
        }
    }
    router.drops_silently(EAST, &Packet::udp(at(Ipv4, 101, 2), at(Ipv4, 100, 2)), Misclassified);
    let (client, own) = (at(Ipv4, 100, 2), at(Ipv4, 100, 1));
    only(router.receive(WEST, &Packet::ping(client, own, 8)), WEST).expect_icmp([0, 0], [129, 0]);
    assert_eq!(
        router.refuses(WEST, &Packet::udp(client, at(Ipv4, 77, 7)), NoRoute).ip().source,
        own
    );
    router.drops_silently(
        WEST,
        &Packet::sized(client, server, 400).fragments(200)[1],
        Misclassified,
    );
}
