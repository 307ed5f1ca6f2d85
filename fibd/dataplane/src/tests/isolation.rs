//! Source filters, source/destination forwarding, and traces.

use std::sync::Arc;

use weft_types::Afi::{self, Ipv4, Ipv6};
use weft_types::RouteTarget;

use super::packets::*;
use super::router::*;
use crate::DropReason::*;
use crate::wire::ndp::ALL_NODES;
use crate::*;

fn target(n: u32) -> RouteTarget {
    format!("1:{n}").parse().unwrap()
}

/// Red's site has nets 4, 5 and 6, and far sites have 8 and 9. Even nets are in VPN 2, and odd
/// ones in VPN 1, but net 6 is in none.
fn guarded(guard: Guard) -> Router {
    let mut router = Router::new();
    let (near, far) = (via(RED_PORT, ""), via(EAST, "300"));
    router.edit(|tables| tables.set_guard(RED, Some(guard)));
    for (net, path, vpn) in [(4, near, 2), (5, near, 1), (6, near, 0), (8, far, 2), (9, far, 1)] {
        let vpns = || (vpn > 0).then(|| target(vpn));
        let (id, membership) = (MembershipId(vpn), Membership::new(vpns(), vpns()));
        router.edit(|tables| tables.set_membership(id, Some(membership)));
        let entry = router.entry(&[path], None);
        router.set_routes(RED, net, entry.with_membership(Some(id)));
    }
    router
}

#[test]
fn a_site_sends_only_from_its_own_addresses_and_within_their_vpns() {
    for afi in Afi::ALL {
        for (from, to, under_pair, under_source) in [
            (5, 9, None, None),
            (4, 8, None, None),
            (4, 9, Some(Isolated), None),
            (6, 9, Some(UnexposedSource), Some(UnexposedSource)),
            (9, 9, Some(SpoofedSource), Some(SpoofedSource)),
            (7, 9, Some(SpoofedSource), Some(SpoofedSource)),
        ] {
            let addresses = [at(afi, from, 2), at(afi, to, 9)];
            let packet = Packet::udp(addresses[0], addresses[1]);
            for (guard, expected) in [(Guard::Pair, under_pair), (Guard::Source, under_source)] {
                let mut router = guarded(guard);
                let sent = router.receive(RED_PORT, &packet);
                let count = |reason| DropCount {
                    scope: RED_PORT.into(),
                    reason,
                    packets: 1,
                    offender: Some(addresses),
                };
                assert_eq!(router.pipeline.drops(), Vec::from_iter(expected.map(count)));
                assert_eq!(sent.len(), usize::from(expected.is_none()), "{from} to {to}");
            }
        }
    }
}

#[test]
fn packets_from_the_backbone_are_not_checked() {
    let mut router = guarded(Guard::Pair);
    router.lsp(21, &[Target::Lookup(RED).into()]);
    let packet = Packet::udp(at(Ipv4, 7, 7), at(Ipv4, 6, 2)).under(&[21], 64);
    only(router.receive(EAST, &packet), RED_PORT);
}

#[test]
fn the_router_answers_its_site_and_never_a_forged_source() {
    let mut router = guarded(Guard::Pair);
    for afi in Afi::ALL {
        let own = at(afi, 1, 1);
        for from in [1, 6] {
            only(router.receive(RED_PORT, &Packet::ping(at(afi, from, 2), own, 8)), RED_PORT);
        }
        let forged = at(afi, 9, 9);
        for packet in [
            Packet::ping(forged, own, 8),
            Packet::udp(forged, own),
            Packet::udp(forged, at(afi, 7, 7)),
            Packet::udp(forged, at(afi, 8, 8)).ttl(1),
        ] {
            router.drops_silently(RED_PORT, &packet, SpoofedSource);
        }
    }
    let to_all = Packet::ping(at(Ipv6, 9, 9), ALL_NODES.into(), 8);
    router.drops_silently(RED_PORT, &to_all, SpoofedSource);
}

#[test]
fn a_sites_own_labels_lead_only_to_the_check() {
    let mut router = guarded(Guard::Pair);
    router.alter(RED_PORT, |port| port.mpls = true);
    router.lsp(21, &[Target::Lookup(RED).into()]);
    router.lsp(22, &[via(RED_PORT, "implicit-null")]);
    let packet = || Packet::udp(at(Ipv4, 4, 2), at(Ipv4, 5, 2));
    router.drops_silently(RED_PORT, &packet().under(&[21], 64), Isolated);
    router.drops_silently(RED_PORT, &packet().under(&[22], 64), ForeignLabel);
}

fn specimen(afi: Afi, from: u8, to: u8) -> Specimen {
    let (source, destination) = (at(afi, from, 2), at(afi, to, 9));
    let (protocol, ports) = (Some(17), [1, 2]);
    Specimen { source, destination, protocol, ports, dscp: 0, ttl: 64, size: 0, may_fragment: true }
}

#[test]
fn a_trace_meets_the_fate_of_a_real_packet_and_leaves_no_count() {
    let mut router = guarded(Guard::Pair);
    let rules = Arc::new(Rules::new(vec![Rule::new(Matcher::default(), Action::Permit)]));
    let policy = Policy { filter_in: Some(rules.clone()), ..Policy::default() };
    router.edit(|tables| tables.set_policy(RED_PORT.into(), Some(policy)));
    for (afi, from, to) in Afi::ALL
        .into_iter()
        .flat_map(|afi| (4..10).flat_map(move |from| [7, 8, 9].map(|to| (afi, from, to))))
    {
        let before = (rules.rules()[0].counts(), router.pipeline.counters(EAST));
        let trace = router.trace(Start::Interface(RED_PORT, specimen(afi, from, to)));
        assert_eq!((rules.rules()[0].counts(), router.pipeline.counters(EAST)), before);
        router.expect_drops(&[]);
        assert_eq!(
            trace.steps[1],
            Step::Filter { at: RED_PORT.into(), is_inbound: true, rule: Some(0) }
        );

        let real = Packet::udp_with(at(afi, from, 2), at(afi, to, 9), (1, 2), &[]);
        let sent = router.receive(RED_PORT, &real);
        match trace.fate {
            Err(reason) => router.expect_drops(&[(reason, 1)]),
            Ok(bytes) => {
                let real = only(sent, EAST);
                let traced = Sent { link: real.link, bytes: bytes.unwrap() };
                let facts = |it: &Sent| (it.labels(), it.ip().ttl, it.ip().payload().to_vec());
                assert_eq!(facts(&traced), facts(&real));
            }
        }
    }
}
