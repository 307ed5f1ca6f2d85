//! The messages, the answers of a made-up router, and traces through made-up replies.

use std::net::IpAddr;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use weft_dataplane::{Departure, InterfaceId};
use weft_proto::v1::LspHop;
use weft_testkit::{captures, dissect};
use weft_types::{Afi, Label, Rd};

use super::answer::{Lsr, Operation, answer};
use super::packet::*;
use super::{Probe, Reply, Start, Trace, Walk};

fn router(n: u8) -> IpAddr {
    [10, 0, 0, n].into()
}

fn labels(values: &[u32]) -> Vec<Label> {
    values.iter().copied().map(Label::from_bits).collect()
}

fn ldp(n: u8) -> Fec {
    Fec::Ldp(router(n).into())
}

fn vpn() -> Fec {
    Fec::Vpn(Rd(7), "192.168.0.0/24".parse().unwrap())
}

fn way(to: u8, values: &[u32]) -> Mapping {
    Mapping { labels: labels(values), ..Mapping::new(Link::to(router(to))) }
}

fn tlvs(body: &Body) -> Vec<u8> {
    Header::default().message(body).split_off(32)
}

fn full_body() -> Body {
    let (prefix, address) = ("2001:db8::/32".parse().unwrap(), "2001:db8::1".parse().unwrap());
    let wire = |end| Fec::Pseudowire { sender: end, remote: end, id: 100, kind: 5 };
    let mut fecs = vec![ldp(1), Fec::Ldp(prefix), vpn(), Fec::Vpn(Rd(1), prefix), Fec::Bgp(prefix)];
    fecs.extend([Fec::Generic(prefix), wire(router(1)), wire(address), Fec::Other(3, vec![1; 5])]);
    fecs.push(Fec::Nil(Label::ROUTER_ALERT));
    let mappings = vec![
        Mapping { is_ldp: true, flows: Some(Flows::many()), mtu: 1500, ..way(2, &[3, 77]) },
        Mapping { flows: Some(Flows::many()), ..Mapping::new(Link::any(Afi::Ipv6)) },
        Mapping { flows: Some(Flows::default()), wants_arrival: true, ..way(2, &[]) },
    ];
    let arrival = Some((Link::to(address), vec![0, 1, 1, 1]));
    Body { fecs, mappings, arrival, reply_class: Some(4), pad: Some(vec![2; 7]), unknown: vec![] }
}

#[test]
fn messages_are_read_as_they_were_written() {
    let header =
        Header { kind: REPLY, handle: 7, sent: 9, outcome: Code(8).at(2), ..Header::default() };
    let message = header.message(&full_body());
    let (read, rest) = Header::read(&message).unwrap();
    assert_eq!((read, Body::read(rest)), (header, Ok(full_body())));
}

#[test]
#[ignore = "needs WEFT_OUTSIDE and tshark"]
fn echo_messages_decode_to_what_tshark_shows() {
    for capture in captures("mpls-echo") {
        let layers = dissect(&capture, "mpls-echo");
        assert!(!layers.is_empty(), "{capture:?}");
        for layer in layers {
            let (header, rest) = Header::read(&layer.bytes).unwrap();
            let body = Body::read(rest).unwrap();
            let shown = |name: &str| layer.all(&format!("mpls_echo.{name}")).join(" ");
            let Header { kind, reply_mode, outcome: Outcome { code, depth }, .. } = header;
            let ours = [kind, reply_mode, code.0, depth].map(|it| it.to_string());
            assert_eq!(
                ours,
                ["msg_type", "reply_mode", "return_code", "return_subcode"].map(shown)
            );
            assert_eq!(header.sequence.to_string(), shown("sequence"));
            assert_eq!(format!("{:#010x}", header.handle), shown("sender_handle"));
            let prefix =
                format!("{}/{}", shown("tlv.fec.ldp_ipv4"), shown("tlv.fec.ldp_ipv4_mask"));
            assert_eq!(body.fecs, Vec::from_iter(prefix.parse().map(Fec::Ldp)));
            assert_eq!(header.message(&body), layer.bytes, "frame {}", layer.frame);
        }
    }
}

/// Router 2. It has label 50 for router 4, 51 for router 5 with a wrong label onward, and 21 for a VPN.
struct Fixed;

impl Lsr for Fixed {
    fn arrival(&self) -> (Link, Vec<u8>) {
        (Link::to(router(2)), Vec::new())
    }

    fn is_reached_at(&self, address: IpAddr) -> bool {
        address == router(2)
    }

    fn operation(&self, label: Label, _: Option<&Flows>) -> Option<Operation> {
        let onward = |code: Code| vec![Mapping { outcome: code.at(1), ..way(3, &[60]) }];
        match label.get() {
            21 => Some(Operation::IntoVrf("red".parse().unwrap())),
            50 => Some(Operation::Switch(onward(Code::SWITCHED))),
            51 => Some(Operation::Switch(onward(Code::WRONG_LABEL))),
            _ => None,
        }
    }

    fn check(&self, fec: &Fec, label: Label, _: &Operation) -> Result<(), Code> {
        let given = [(ldp(2), 3), (ldp(4), 50), (ldp(5), 51), (vpn(), 21)];
        let (_, own) = given.iter().find(|(own, _)| own == fec).ok_or(Code::NO_MAPPING)?;
        if label.get() == *own { Ok(()) } else { Err(Code::WRONG_LABEL) }
    }
}

fn ask(stack: &[u32], fecs: &[Fec], expected: Option<Mapping>) -> ([u8; 2], Body) {
    let request = Body { fecs: fecs.into(), mappings: Vec::from_iter(expected), ..Body::default() };
    let (Outcome { code, depth }, body) = answer(&Fixed, &labels(stack), &tlvs(&request));
    ([code.0, depth], body)
}

#[test]
fn each_disagreement_has_its_return_code_and_depth() {
    let (any, nameless) = (Link::any(Afi::Ipv4), Link::nameless(Afi::Ipv4));
    let cases: [(&[u32], &[Fec], _, _); 17] = [
        (&[], &[ldp(2)], None, [3, 1]),
        (&[21], &[ldp(2), vpn()], Some(way(2, &[3, 21])), [3, 1]),
        (&[1, 21], &[vpn()], None, [3, 1]),
        (&[0], &[ldp(2), Fec::Nil(Label::IPV4_EXPLICIT_NULL)], None, [3, 1]),
        (&[], &[ldp(9)], None, [4, 1]),
        (&[50], &[ldp(4)], Some(way(7, &[50])), [5, 1]),
        (&[50], &[ldp(4)], Some(way(2, &[51])), [5, 1]),
        (&[50], &[ldp(4)], Some(Mapping::new(nameless)), [6, 1]),
        (&[50, 77], &[ldp(4), vpn()], Some(way(2, &[50, 77])), [8, 2]),
        (&[50], &[ldp(9)], Some(Mapping::new(any)), [8, 1]),
        (&[50], &[ldp(5)], None, [10, 1]),
        (&[51], &[ldp(5)], None, [10, 1]),
        (&[21], &[ldp(4), vpn()], None, [10, 2]),
        (&[], &[ldp(2), vpn()], None, [10, 1]),
        (&[999, 21], &[ldp(4), vpn()], None, [11, 2]),
        (&[21, 50], &[ldp(4)], None, [11, 2]),
        (&[51], &[ldp(5)], Some(way(2, &[51])), [14, 0]),
    ];
    for (stack, fecs, expected, outcome) in cases {
        assert_eq!(ask(stack, fecs, expected).0, outcome, "{stack:?} for {fecs:?}");
    }
    let (_, body) = ask(&[50, 77], &[ldp(4), vpn()], Some(way(2, &[50, 77])));
    assert_eq!(body.mappings, [way(3, &[60, 77])]);
}

#[test]
fn a_bad_request_is_told_what_is_wrong_with_it() {
    let sound = tlvs(&Body { fecs: vec![ldp(2)], ..Body::default() });
    let with = |more: &[u8]| answer(&Fixed, &[], &[&sound, more].concat());
    assert_eq!(answer(&Fixed, &[], &[]).0, Code::MALFORMED.at(0));
    assert_eq!(with(&[0, 20, 0, 99, 0]).0, Code::MALFORMED.at(0));
    assert_eq!(with(&[0x80, 0, 0, 1, 9]).0, Code::EGRESS.at(1));
    let (outcome, body) = with(&[0, 99, 0, 1, 9]);
    assert_eq!(outcome, Code::NOT_UNDERSTOOD.at(0));
    assert_eq!(tlvs(&body), [0, 9, 0, 8, 0, 99, 0, 1, 9, 0, 0, 0]);
    assert_eq!(with(&[0, 3, 0, 2, DROP_PAD, 9]).1.pad, None);
    assert_eq!(with(&[0, 3, 0, 2, COPY_PAD, 9]).1.pad, Some(vec![COPY_PAD, 9]));
}

/// Traces a VPN's prefix behind router 4. `network` is given each probe, with its labels' TTLs.
fn trace(mut network: impl FnMut(&Probe, &[u8]) -> Option<(u8, Outcome, Body)>) -> Vec<LspHop> {
    let start = Start {
        source: router(1),
        fecs: vec![ldp(4), vpn()],
        way: Mapping { outcome: Code::SWITCHED.at(1), ..way(2, &[50, 21]) },
        is_on_channel: false,
        interface: InterfaceId(0),
        next_hop: router(2),
    };
    let (mut trace, mut report) = (Trace::new(vec![start], 0, 6), Vec::new());
    while let Some(probe) = trace.next(&mut report) {
        let Departure::Along { labels, .. } = &probe.departure else { unreachable!() };
        let reply = network(&probe, &Vec::from_iter(labels.iter().map(|it| it.1)));
        let took = Duration::ZERO;
        let reply = reply.map(|(n, outcome, body)| Reply { from: router(n), outcome, body, took });
        trace.hear(reply, &mut report);
    }
    report
}

fn switched(n: u8, depth: usize, mappings: Vec<Mapping>) -> Option<(u8, Outcome, Body)> {
    Some((n, Code::SWITCHED.at(depth), Body { mappings, ..Body::default() }))
}

fn faults(report: &[LspHop]) -> Vec<&str> {
    report.iter().filter_map(|hop| hop.fault.as_deref()).collect()
}

#[test]
fn a_trace_passes_a_silent_router_and_ends_after_three() {
    let report = trace(|probe, ttls| match ttls[0] {
        1 => None,
        2 => {
            assert_eq!(probe.body.mappings[0].link, Link::any(Afi::Ipv4));
            switched(3, 2, vec![way(4, &[3, 21])])
        }
        _ => None,
    });
    assert_eq!((report.len(), faults(&report)), (6, vec!["nothing answers beyond 10.0.0.3"]));
}

#[test]
fn a_trace_tells_of_a_loop_and_of_a_path_without_end() {
    let report = trace(|_, ttls| switched(2 + ttls[0] % 2, 2, Vec::new()));
    assert_eq!(faults(&report), ["the path loops back to 10.0.0.3"]);
    let report = trace(|_, ttls| switched(ttls[0], 2, Vec::new()));
    assert_eq!(faults(&report), ["the path does not end within 6 hops"]);
}

#[test]
fn a_trace_follows_a_vpn_label_beyond_the_router_that_swaps_it() {
    let report = trace(|probe, ttls| match (ttls, &probe.body.fecs[..]) {
        ([1, 1], [_, _]) => switched(2, 2, vec![way(4, &[3, 21])]),
        ([2, 1], [_, _]) => switched(4, 1, vec![way(5, &[22])]),
        ([3, 3], [Fec::Vpn(..)]) => Some((5, Code::EGRESS.at(1), Body::default())),
        other => panic!("{other:?}"),
    });
    assert!(report.last().unwrap().is_egress);
}

proptest! {
    #![proptest_config(weft_testkit::seeded(500))]

    #[test]
    fn mutated_messages_are_answered_and_traced_without_harm(
        edits in vec((any::<usize>(), any::<u8>()), 0..4),
        stack in vec(prop::sample::select(vec![0, 1, 21, 50, 51, 999]), 0..4),
        outcome in (0..16u8, 0..4usize),
    ) {
        let mutated = |body: &Body| {
            let mut bytes = tlvs(body);
            let len = bytes.len();
            edits.iter().for_each(|(at, byte)| bytes[at % len] = *byte);
            bytes
        };
        let mut request = full_body();
        request.mappings.truncate(1);
        let (_, reply) = answer(&Fixed, &labels(&stack), &mutated(&request));
        prop_assert!(Body::read(&tlvs(&reply)).is_ok());

        let body = Body::read(&mutated(&full_body())).unwrap_or_default();
        let report = trace(|probe, ttls| {
            assert!(probe.destination.is_loopback());
            Some((ttls[0], Code(outcome.0).at(outcome.1), body.clone()))
        });
        prop_assert!(report.last().is_some_and(|hop| hop.is_egress || hop.fault.is_some()));
    }
}
