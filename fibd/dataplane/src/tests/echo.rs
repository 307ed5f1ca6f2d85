//! Which of LSP ping's packets reach fibd, and how its own leave.

use std::net::{IpAddr, Ipv4Addr};

use weft_types::Afi;

use super::packets::*;
use super::router::*;
use crate::DropReason::*;
use crate::wire::ethernet;
use crate::*;

const WIRE: InterfaceId = InterfaceId(4);

fn loopback(afi: Afi, host: u8) -> IpAddr {
    let address = Ipv4Addr::new(127, 0, 0, host);
    either(afi, address.into(), address.to_ipv6_mapped().into())
}

fn echo(afi: Afi) -> Echo {
    Echo {
        is_on_channel: false,
        source: at(afi, 100, 2),
        destination: loopback(afi, 1),
        class: 0,
        ports: [4000, ECHO_PORT],
        message: pattern(48).into(),
    }
}

fn request(echo: &Echo) -> Packet {
    let ethertype = ethernet::ethertype_of(Afi::of(echo.source));
    Packet { ethertype, bytes: echo.bytes(false).unwrap() }
}

/// Label 40 is a pseudowire's, whose circuit is `BLUE_PORT`.
fn pe(has_control_word: bool) -> Router {
    let mut router = Router::with_remote_site();
    router.lsp(21, &[Target::Lookup(RED).into()]);
    router.lsp(23, &[via(RED_PORT, "")]);
    router.lsp(40, &[Target::Attached(WIRE).into()]);
    router.lsp(50, &[via(EAST, "60")]);
    let member = Interface {
        addresses: Vec::new(),
        bridge: Some(BridgeId(0)),
        mpls: false,
        ..interface(WEST)
    };
    let framing = Framing::Pseudowire(Pseudowire { has_control_word, is_tagged: false });
    router.edit(|tables| {
        tables.set_interface(BLUE_PORT, member.clone());
        tables.set_interface(WIRE, Interface { framing, ..member });
    });
    router
}

#[track_caller]
fn heard(router: &mut Router, packet: &Packet) -> HeardEcho {
    assert!(router.receive(WEST, packet).is_empty());
    router.expect_drops(&[]);
    let [heard] = router.pipeline.echoes.take().try_into().expect("exactly one");
    heard
}

#[test]
fn requests_are_taken_where_their_path_or_their_ttl_ends() {
    for afi in Afi::ALL {
        let (mut router, echo) = (pe(false), echo(afi));
        assert_eq!(heard(&mut router, &request(&echo)).echo, echo);
        let stacks: [(&[u32], _); 6] =
            [(&[0], 9), (&[21], 9), (&[1, 50], 9), (&[50, 77], 1), (&[999], 1), (&[40], 1)];
        for (labels, ttl) in stacks {
            let heard = heard(&mut router, &request(&echo).under(labels, ttl));
            assert_eq!((&heard.echo, heard.interface, heard.is_request), (&echo, WEST, true));
            assert!(heard.labels().eq(labels.iter().map(|it| (label(*it), ttl))));
        }
        let mut to_one_port = request(&echo).under(&[0, 23], 9);
        to_one_port.bytes[7] = 1;
        heard(&mut router, &to_one_port);

        only(router.receive(WEST, &request(&echo).under(&[50], 2)), EAST);
        assert!(router.pipeline.echoes.take().is_empty());
    }
}

#[test]
fn a_pseudowires_channel_is_the_routers_only_if_it_has_the_control_word() {
    for afi in Afi::ALL {
        let echo = Echo { is_on_channel: true, ..echo(afi) };
        let packet = request(&echo).under(&[40], 9);
        assert_eq!(heard(&mut pe(true), &packet).echo, echo);
        // Without the word, the same bytes are a customer's frame.
        only(pe(false).receive(WEST, &packet), BLUE_PORT);
    }
}

#[test]
fn a_customers_requests_are_ignored_and_never_enter_the_core() {
    for afi in Afi::ALL {
        let mut router = pe(false);
        let everything = ipnet::IpNet::new(at(afi, 0, 0), 0).unwrap();
        let entry = router.entry(&[via(EAST, "300")], Some(77));
        router.edit(|tables| tables.set_route(RED, everything, entry));
        let own = Echo { source: at(afi, 1, 2), ..echo(afi) };
        router.drops_silently(RED_PORT, &request(&own).ttl(64), MartianDestination);
        router.drops_silently(RED_PORT, &request(&own).under(&[50], 1), MplsDisabled);
        let to_the_pe = request(&Echo { destination: at(afi, 1, 1), ..own.clone() });
        router.refuses(RED_PORT, &to_the_pe, NoListener).expect_icmp([3, 3], [1, 4]);

        // A customer with labels, and one of the default VRF.
        router.alter(RED_PORT, |port| port.mpls = true);
        router.drops_silently(RED_PORT, &request(&own), MartianDestination);
        router.drops_silently(RED_PORT, &request(&own).under(&[21], 1), MartianDestination);
        router.drops_silently(RED_PORT, &request(&own).under(&[50], 1), ForeignLabel);
        router.alter(WEST, |port| port.mpls = false);
        router.drops_silently(WEST, &request(&echo(afi)), MartianDestination);
        assert!(router.pipeline.echoes.take().is_empty());
    }
}

#[test]
fn a_flood_of_requests_is_limited_and_does_not_stop_replies() {
    let (mut router, afi) = (pe(false), Afi::Ipv4);
    router.receive_all(WEST, &vec![request(&echo(afi)); 300]);
    assert_eq!(router.pipeline.echoes.take().len(), 100);
    router.expect_drops(&[(LspEchoRateLimit, 200)]);
    let reply = request(&Echo { destination: at(afi, 100, 1), ..echo(afi) });
    assert!(!heard(&mut router, &reply).is_request);
    router.wait(1);
    heard(&mut router, &request(&echo(afi)));
}

#[test]
fn a_request_leaves_with_each_labels_own_ttl_and_is_never_cut_up() {
    for afi in Afi::ALL {
        let mut router = pe(false);
        let labels = vec![(label(300), 7), (label(77), 1)];
        let along = Departure::Along { interface: EAST, next_hop: at(afi, 101, 2), labels };
        let sent = only(router.run(|pass| pass.send_echo(&echo(afi), &along).unwrap()), EAST);
        let stack: Vec<_> = sent.stack().iter().map(|it| (it.label.get(), it.ttl)).collect();
        assert_eq!((stack, sent.ip().ttl), (vec![(300, 7), (77, 1)], 1));
        assert_eq!(sent.ip().payload_at, either(afi, 24, 48));
        let large = Echo { message: pattern(1470).into(), ..echo(afi) };
        router.run(|pass| assert_eq!(pass.send_echo(&large, &along), Err(TooBig)));
    }
}

#[test]
fn each_destination_is_foretold_the_leg_that_it_takes() {
    for afi in Afi::ALL {
        let mut router = pe(false);
        router.lsp(50, &[via(EAST, "60"), via(EAST, "61"), via(WEST, "62")]);
        let heard = heard(&mut router, &request(&echo(afi)).under(&[50, 77], 1));
        let (among, mut legs) = (Vec::from_iter((0..32).map(|it| loopback(afi, it))), Vec::new());
        router.run(|pass| legs = pass.legs(&heard, label(50), &among));
        assert_eq!(legs.iter().filter(|leg| !leg.destinations.is_empty()).count(), 3);
        for Leg { path, destinations } in legs {
            for destination in destinations {
                let packet = request(&Echo { destination, ..echo(afi) }).under(&[50, 77], 2);
                assert_eq!(router.receive(WEST, &packet)[0].labels(), [path.labels[0].get(), 77]);
            }
        }
    }
}
