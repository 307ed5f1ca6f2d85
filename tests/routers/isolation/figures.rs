//! The paper's two designs that leak.

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::Value;

use super::compiled::{assert_allowed_pairs_talk, example, start, stopped};
use crate::harness::traffic::counter;
use crate::harness::{Lab, WEFT, until};

/// The sending host, the source, the destination and the receiving host.
type Packet = [String; 4];

/// Those that the verifier finds with each source filter. A filter only takes packets away.
fn leaks(figure: &str) -> BTreeSet<Packet> {
    let mut packets = BTreeSet::new();
    for filter in ["none", "weak", "strong"] {
        let mut verify = Command::new(WEFT);
        verify.arg("verify").arg(example(figure)).args(["--json", "--source-filter", filter]);
        let verdict: Value = serde_json::from_slice(&verify.output().unwrap().stdout).unwrap();
        for violation in verdict["violations"].as_array().unwrap() {
            let part = |key| violation["packet"][key].as_str().unwrap().replace('/', "-");
            packets.insert(["from", "source", "destination", "to"].map(part));
        }
    }
    packets
}

/// Nobody waits for the answer: some leaks are one way.
fn send(lab: &Lab, [from, source, destination, to]: &Packet) {
    lab.node(to).run(&format!("ip addr replace {destination}/32 dev eth1"));
    // If the host kept a forged source, it would refuse another's packets from there.
    let address = format!("{source}/32 dev lo");
    let ping = format!("ping -n -c 1 -W 0.01 -I {source} {destination}");
    lab.node(from).run(&format!("ip addr add {address} && {{ {ping}; ip addr del {address}; }}"));
}

fn leaks_until_it_is_enforced(figure: &'static str) {
    let (design, leaks) = (example(figure), leaks(figure));
    assert!(leaks.len() >= 2, "{leaks:?}");
    for isolation in ["none", "strong"] {
        let lab = Lab::named(figure);
        start(&lab, &design, isolation);
        assert_allowed_pairs_talk(&lab, &design, |_| true);
        for packet in &leaks {
            let counts = || [counter(lab.node(&packet[3]), "IcmpInEchos"), stopped(&lab)];
            let mut expected = counts();
            expected[usize::from(isolation == "strong")] += 1;
            send(&lab, packet);
            let what = format!("{packet:?} is counted among the arrived or the stopped");
            until(&format!("{what}, as {expected:?}"), counts, |counts| *counts == expected);
        }
    }
}

#[test]
#[ignore = "needs ping and ip"]
fn figure_5_leaks_the_verifiers_packets_until_isolation_is_enforced() {
    leaks_until_it_is_enforced("figure-5");
}

#[test]
#[ignore = "needs ping and ip"]
fn figure_6_leaks_the_verifiers_packets_until_isolation_is_enforced() {
    leaks_until_it_is_enforced("figure-6");
}
