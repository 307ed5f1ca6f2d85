//! LDP's modes with real traffic, and its extensions against FRR.

use serde_json::Value;

use crate::harness::provider::{FAR_HOST, chain, core, ldp};
use crate::harness::traffic::labels;
use crate::harness::{Capture, Lab, Node, Topology, assert_has, until};

const ROUTERS: [&str; 4] = ["pe1", "p1", "p2", "pe2"];
const FAMILY: &str = "mpls ldp\naddress-family ipv4";
const WIRE: &str = "l2vpn office type vpls\nmember pseudowire mpw1";

fn assert_well_formed(capture: &mut Capture, sender: u8, kinds: &[&str]) {
    let ours = format!("ldp.hdr.ldpid.lsr == 10.255.0.{sender}");
    assert_eq!(capture.faults(&ours), [""; 0]);
    let seen = capture.frames(&ours, &["ldp.msg.type"]).join(",");
    kinds.iter().for_each(|kind| assert_has(&seen, kind));
}

#[test]
#[ignore = "needs ping and tshark"]
fn every_mode_carries_a_vpn() {
    let lab = chain(["weft"; 4], 1600).up();
    let mut capture = lab.capture("p1:eth2");
    let switches = ["ordered-control", "downstream-on-demand", "conservative-retention"];
    for mode in 0..8 {
        let is_on = |switch: usize| mode >> switch & 1 != 0;
        let lines =
            (0..3).filter(|it| is_on(*it)).map(|it| switches[it]).collect::<Vec<_>>().join("\n");
        // No label may be left of the mode before.
        ROUTERS.iter().for_each(|name| lab.node(name).configure("no mpls ldp"));
        lab.node("red1").assert_cannot_reach(FAR_HOST);
        for (name, (n, ports)) in ROUTERS.iter().zip([(1, 1), (2, 2), (3, 2), (4, 1)]) {
            let ldp = ldp(n, ports);
            lab.node(name).configure(&format!("mpls ldp\nloop-detection\n{lines}\nexit\n{ldp}"));
        }
        lab.node("red1").eventually_reaches(FAR_HOST);

        let p1 = lab.node("p1");
        let expected = if is_on(1) { "Downstream-on-Demand" } else { "Downstream-Unsolicited" };
        assert_eq!(
            p1.json("show mpls ldp neighbor detail")["10.255.0.3"]["advertisement"],
            expected
        );
        let far = || p1.json("show mpls ldp binding 10.255.0.4/32 detail")["10.255.0.4/32"].clone();
        let far = until("the path is known", far, |it| it.to_string().contains(r#""hopCount":2"#));
        assert_eq!(far["remoteLabels"][0]["pathVector"], serde_json::json!(["10.255.0.3"]));
    }
    assert_well_formed(&mut capture, 2, &["0x0400", "0x0401", "0x0403"]);

    assert_eq!(labels(&lab, "red1", FAR_HOST, "pe2:eth1").len(), 1);
    lab.node("pe2").configure(&format!("{FAMILY}\nlabel local advertise explicit-null"));
    let stack = || labels(&lab, "red1", FAR_HOST, "pe2:eth1");
    until("the last hop has explicit null", stack, |it| it.len() == 2 && it[0] == 0);
}

fn pseudowire(far: u8) -> String {
    format!(
        "mpls ldp\n neighbor 10.255.0.{far} password sesame\n discovery targeted-hello interval 1\nexit\n\
         l2vpn office type vpls\n member interface eth5\n member pseudowire mpw1\n  \
         neighbor lsr-id 10.255.0.{far}\n  pw-id 100\n exit\nexit\n"
    )
}

/// Waits until each end has the other's label, with this C bit.
fn assert_agree(weft: Node<'_>, frr: Node<'_>, control_word: u8) {
    let ends = || {
        let binding = |node: Node<'_>, key| node.json("show l2vpn atom binding")[key].clone();
        [binding(weft, "10.255.0.3: 100"), binding(frr, "10.255.0.1: 100")]
    };
    until("the ends agree", ends, |[a, b]: &[Value; 2]| {
        [(a, b), (b, a)].iter().all(|(near, far)| {
            near["remoteLabel"].is_u64()
                && near["remoteLabel"] == far["localLabel"]
                && near["remoteControlWord"] == control_word
        })
    });
}

#[test]
#[ignore = "needs FRR and tshark"]
fn frr_signals_a_pseudowire_over_a_targeted_session_with_md5() {
    let lab = (Topology::new().weft("pe1", &(core(1, &[1]) + &pseudowire(3))))
        .weft("p", &core(2, &[1, 2]))
        .router("pe2", "frr", &(core(3, &[2]) + &pseudowire(1)))
        .host("site", &[])
        .link("pe1:eth1", "p:eth1")
        .link("p:eth2", "pe2:eth1")
        .link("site:eth1", "pe1:eth5")
        .link("site:eth2", "pe2:eth5")
        .link("site:eth3", "pe2:mpw1")
        .up();
    let (weft, frr, mut capture) = (lab.node("pe1"), lab.node("pe2"), lab.capture("pe1:eth1"));
    assert_agree(weft, frr, 1);
    for (node, far) in [(weft, "10.255.0.3"), (frr, "10.255.0.1")] {
        let neighbor = &node.json("show mpls ldp neighbor detail")[far];
        assert_eq!(neighbor["authentication"], "TCP MD5 Signature");
        assert_has(&neighbor["discoverySources"].to_string(), "targeted");
    }
    // It signals, and says truly that Linux cannot forward for it.
    weft.eventually_shows("show l2vpn atom vc", "the peer's status is: not forwarding");

    weft.configure(&format!("{WIRE}\ncontrol-word exclude"));
    assert_agree(weft, frr, 0);
    weft.configure("l2vpn office type vpls\nmtu 1600");
    weft.eventually_shows("show l2vpn atom vc", "its MTU is 1600 here, and 1500 at the peer");
    frr.eventually_shows("show l2vpn atom binding", "mtu mismatch");
    weft.configure("l2vpn office type vpls\nno mtu");
    lab.set_link("site:eth1", "down");
    frr.eventually_shows("show l2vpn atom binding", "remote not forwarding");

    weft.configure("mpls ldp\nneighbor 10.255.0.3 password wrong");
    weft.eventually_shows("show l2vpn atom vc", "there is no LDP session with 10.255.0.3");
    weft.configure(&format!(
        "mpls ldp\nneighbor 10.255.0.3 password sesame\n{WIRE}\nno control-word"
    ));
    assert_agree(weft, frr, 1);
    frr.configure(&format!("{WIRE}\ncontrol-word exclude"));
    assert_agree(weft, frr, 0);

    let unsigned = "tcp.port == 646 && ip.addr == 10.255.0.3 && tcp.len > 0 && !tcp.options.md5";
    assert_eq!(capture.frames(unsigned, &[]), [""; 0]);
    assert_well_formed(&mut capture, 1, &["0x0200", "0x0400", "0x0402"]);
}

fn dual_stack(n: u8, links: &[u8]) -> String {
    let mut config = core(n, links)
        + &format!("ipv6 forwarding\nrouter ospf6\n ospf6 router-id 10.255.0.{n}\nexit\n")
        + &format!("interface lo\n ipv6 address 2001:db8::{n}/128\n ipv6 ospf6 area 0\nexit\n");
    let mut interfaces = String::new();
    for port in 1..=links.len() {
        interfaces += &format!("  interface eth{port}\n  exit\n");
        config += &format!(
            "interface eth{port}\n ipv6 ospf6 area 0\n ipv6 ospf6 network point-to-point\n \
             ipv6 ospf6 hello-interval 1\n ipv6 ospf6 dead-interval 20\nexit\n"
        );
    }
    config
        + &format!(
            "mpls ldp\n address-family ipv6\n  discovery transport-address 2001:db8::{n}\n\
             {interfaces} exit-address-family\nexit\n"
        )
}

/// Waits until a router uses a neighbour's label for a prefix, and gives it.
fn label_in_use(lab: &Lab, name: &str, prefix: &str) -> String {
    let find = || {
        let table = lab.node(name).json("show mpls ldp binding");
        let mut rows = table["bindings"].as_array()?.iter();
        let row = rows.find(|it| it["prefix"] == prefix && it["inUse"] == 1)?;
        row["remoteLabel"].as_str().map(String::from)
    };
    until(&format!("{name} has a label for {prefix}"), find, Option::is_some).unwrap()
}

#[test]
#[ignore = "needs FRR, ping and tshark"]
fn frr_shares_both_families_and_answers_requests() {
    let lab = (Topology::new().weft("near", &dual_stack(1, &[1])))
        .weft("p", &dual_stack(2, &[1, 2]))
        .router("far", "frr", &dual_stack(3, &[2]))
        .link("near:eth1", "p:eth1")
        .link("p:eth2", "far:eth1")
        .up();
    let (p, mut capture) = (lab.node("p"), lab.capture("p:eth2"));
    for prefix in ["10.255.0.1/32", "2001:db8::1/128"] {
        let theirs = label_in_use(&lab, "far", prefix);
        assert_eq!(
            p.json(&format!("show mpls ldp binding {prefix} detail"))[prefix]["localLabel"],
            theirs
        );
    }
    let detail = p.eventually_shows("show mpls ldp neighbor 10.255.0.3 detail", "Typed Wildcard");
    assert_has(&detail, "TCP connection: 2001:db8::2:");
    let capabilities = lab.node("far").shell("show mpls ldp neighbor capabilities");
    assert_eq!(capabilities.matches("Unrecognized Notification").count(), 2, "sent and received");

    let label = label_in_use(&lab, "near", "2001:db8::3/128");
    let mut first_hop = lab.capture("near:eth1");
    lab.node("near").eventually_shows("ping 2001:db8::3 source 2001:db8::1 count 1", "1 received");
    assert_eq!(first_hop.frames("icmpv6.type == 128", &["mpls.label"]).pop(), Some(label));

    lab.node("near").eventually_shows("ping mpls 2001:db8::2/128", "5 received");

    // What is released is fetched again: all by typed wildcard, and one by a request.
    let spare = "show mpls ldp binding 10.255.0.1/32 detail";
    p.eventually_shows(spare, "Remote binding: 10.255.0.3");
    p.configure("mpls ldp\nconservative-retention");
    p.eventually_lacks(spare, "Remote binding: 10.255.0.3");
    p.configure("mpls ldp\nno conservative-retention");
    p.eventually_shows(spare, "Remote binding: 10.255.0.3");
    p.configure("mpls ldp\nconservative-retention");
    lab.node("far").configure("interface lo\nip address 192.0.2.3/32");
    p.configure("ip route 192.0.2.3/32 10.0.2.3");
    assert_eq!(label_in_use(&lab, "p", "192.0.2.3/32"), "imp-null");
    p.configure("mpls ldp\nwait-for-sync 1");
    p.eventually_lacks("show mpls ldp igp-sync json", "labelExchangeNotComplete");
    assert_well_formed(&mut capture, 2, &["0x0100", "0x0401", "0x0403"]);
}
