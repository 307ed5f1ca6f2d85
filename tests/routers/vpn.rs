//! BGP/MPLS VPNs among Weft routers.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::harness::provider::{self, FAR_HOST, assert_carries_both_customers, chain, core, edge};
use crate::harness::{Lab, Topology, assert_has, until};

const WEFT: [&str; 4] = ["weft"; 4];
const FAR_SITE: &str = "192.168.2.0/24";

fn converged() -> Lab {
    let lab = chain(WEFT, 1600).up();
    lab.node("red1").eventually_reaches(FAR_HOST);
    lab
}

#[test]
#[ignore = "needs ping, ss, iperf3 and tshark"]
fn two_customers_with_the_same_addresses_cross_the_backbone() {
    let lab = chain(WEFT, 1600).up();
    assert_carries_both_customers(&lab);
    lab.node("red1").eventually_reaches(&format!("-M do -s 1472 {FAR_HOST}"));
}

#[test]
#[ignore = "needs ping, ss, iperf3 and tshark"]
fn a_core_with_no_room_for_labels_fragments_or_tells_the_mtu() {
    let lab = chain(WEFT, 1500).up();
    let host = lab.node("red1");
    host.eventually_reaches(FAR_HOST);
    assert_has(&host.ping(&format!("-M do -s 1472 {FAR_HOST}")).unwrap_err(), "mtu = 1492");
    host.eventually_reaches(&format!("-M do -s 1464 {FAR_HOST}"));
    host.run("ip route flush cache");
    assert_carries_both_customers(&lab);
}

#[test]
#[ignore = "needs ping"]
fn a_customer_reaches_no_address_of_the_core() {
    let lab = converged();
    for address in ["10.255.0.1", "10.0.1.1", "10.0.1.2", "10.255.0.4"] {
        assert_has(&lab.node("red1").ping(address).unwrap_err(), "Unreachable");
    }
}

#[test]
#[ignore = "needs ping"]
fn a_route_whose_targets_match_no_vrf_is_installed_nowhere() {
    let lab = converged();
    let pe1 = lab.node("pe1");
    lab.node("pe2").configure(
        "interface lo5 vrf green\nip address 172.16.5.1/32\nrouter bgp 65000 vrf green\n\
         address-family ipv4 unicast\nredistribute connected\nlabel vpn export auto\n\
         rd vpn export 65000:1000\nrt vpn both 192.0.2.1:9\nexport vpn",
    );
    pe1.eventually_shows("show bgp ipv4 vpn", "172.16.5.1/32");
    assert!(!pe1.shell("show ip route vrf all").contains("172.16.5.1"));

    pe1.configure(
        "router bgp 65000 vrf blue\naddress-family ipv4 unicast\nrt vpn import 192.0.2.1:9",
    );
    pe1.eventually_shows("show ip route vrf blue", "172.16.5.1/32");
    assert!(!pe1.shell("show ip route\nshow ip route vrf red").contains("172.16.5.1"));
}

#[test]
#[ignore = "needs ping"]
fn a_vpn_route_is_used_only_while_ldp_gives_a_path_to_its_pe() {
    let lab = chain(WEFT, 1600).weft("pe1", &(provider::ospf(1, &[1]) + &edge(1, 4, 1))).up();
    let (pe1, host) = (lab.node("pe1"), lab.node("red1"));
    let is_unused = || {
        pe1.eventually_shows(&format!("show bgp ipv4 vpn {FAR_SITE}"), "no labelled path");
        until("the route is unused", || pe1.route("red", FAR_SITE), Value::is_null);
        assert_has(&host.ping(FAR_HOST).unwrap_err(), "Unreachable");
    };
    is_unused();
    pe1.configure(&provider::ldp(1, 1));
    host.eventually_reaches(FAR_HOST);
    pe1.configure("no mpls ldp");
    is_unused();
}

#[test]
#[ignore = "needs ping and tshark"]
fn each_leg_of_a_diamond_carries_its_own_transport_label() {
    let block = |first| format!("mpls label dynamic-block {first} {}\n", first + 9999);
    let lab = provider::with_customers(Topology::new())
        .weft("pe1", &(core(1, &[1, 2]) + &edge(1, 4, 1)))
        .weft("p1", &(block(20_000) + &core(2, &[1, 3])))
        .weft("p2", &(block(30_000) + &core(3, &[2, 4])))
        .weft("pe2", &(core(4, &[3, 4]) + &edge(4, 1, 2)))
        .link("pe1:eth1", "p1:eth1")
        .link("pe1:eth2", "p2:eth1")
        .link("p1:eth2", "pe2:eth1")
        .link("p2:eth2", "pe2:eth2")
        .up();
    let legs = || {
        let hops = lab.node("pe1").route("red", FAR_SITE)["nexthops"].clone();
        hops.as_array().into_iter().flatten().filter(|hop| hop["fib"] == true).count()
    };
    until("both legs are in use", legs, |legs| *legs == 2);
    lab.node("red1").eventually_reaches(FAR_HOST);

    let captures = ["p1", "p2"].map(|router| (router, lab.capture(&format!("{router}:eth1"))));
    let mut far = lab.capture("red2:eth1");
    let flows = format!("for port in $(seq 7001 7064); do echo >/dev/udp/{FAR_HOST}/$port; done");
    lab.node("red1").run(&format!("bash -c '{flows}'"));
    let received = || lab.node("red2").run("grep Udp: /proc/net/snmp | tail -1 | cut -d' ' -f3");
    until("every flow arrives", received, |closed_ports| closed_ports == "64\n");
    assert_eq!(far.frames("udp && !icmp", &[]).len(), 64);
    for (router, mut capture) in captures {
        let table = lab.node(router).json("show mpls table");
        let entry =
            table.as_object().unwrap().values().find(|lsp| lsp["prefix"] == "10.255.0.4/32");
        let stacks = capture.frames("udp.dstport > 7000 && !icmp", &["mpls.label"]);
        let tops: BTreeSet<_> = stacks.iter().filter_map(|stack| stack.split(',').next()).collect();
        assert_eq!(tops, [&*entry.unwrap()["inLabel"].to_string()].into());
    }

    lab.set_link("p1:eth2", "down");
    until("one leg is left", legs, |legs| *legs == 1);
    lab.node("red1").eventually_reaches(FAR_HOST);
}

#[test]
#[ignore = "needs ping and tshark"]
fn a_withdrawal_bears_the_label_0x800000() {
    let lab = converged();
    let mut capture = lab.capture("pe1:eth1");
    lab.set_link("red2:eth1", "down");
    until("the route goes", || lab.node("pe1").route("red", FAR_SITE), Value::is_null);
    // 112 bits: that label, the RD 65000:1 and 192.168.2.
    let nlri = "70:80:00:00:00:00:fd:e8:00:00:00:01:c0:a8:02";
    let filter = format!("bgp.update.path_attribute.mp_unreach_nlri && frame contains {nlri}");
    assert_ne!(capture.frames(&filter, &[]).len(), 0);
    lab.node("blue1").eventually_reaches(FAR_HOST);
}

#[test]
#[ignore = "needs ping and tshark"]
fn control_traffic_under_explicit_null_reaches_the_daemons() {
    let lab = converged();
    lab.node("p1").configure(
        "ip route 10.255.0.1/32 10.0.1.1 label explicit-null\nmpls lsp 50 10.0.1.1 explicit-null",
    );
    lab.node("p2").configure("ip route 10.255.0.1/32 10.0.2.2 label 50");
    let mut capture = lab.capture("pe1:eth1");
    let pe1 = lab.node("pe1");
    pe1.shell("clear mpls ldp neighbor\nclear bgp *");
    pe1.eventually_shows("show mpls ldp neighbor", "OPERATIONAL");
    lab.node("red1").eventually_reaches(FAR_HOST);
    for message in ["ldp.msg.type == 0x200", "bgp.type == 1", "icmp.type == 0"] {
        let labelled = capture.frames(&format!("mpls.label == 0 && {message}"), &[]);
        assert_ne!(labelled.len(), 0, "{message}");
    }
}

#[test]
#[ignore = "needs ping"]
fn ttl_counts_every_router_of_the_core() {
    let lab = converged();
    assert_has(&lab.node("red1").eventually_reaches(FAR_HOST), "ttl=60");
}

#[test]
#[ignore = "needs ping"]
fn every_show_command_has_text_and_json() {
    let lab = converged();
    let pe1 = lab.node("pe1");
    for (command, word) in [
        ("interface", "eth8"),
        ("interface brief", "192.168.1.1/24"),
        ("vrf", "blue"),
        ("ip route vrf all", FAR_SITE),
        ("ip route summary", "ospf"),
        ("arp", "10.0.1.2"),
        ("mpls table", "10.255.0.4/32"),
        ("ip ospf", "10.255.0.1"),
        ("ip ospf interface", "eth1"),
        ("ip ospf neighbor", "10.255.0.2"),
        ("ip ospf database", "10.255.0.3"),
        ("ip ospf route", "10.0.3.0/24"),
        ("mpls ldp discovery", "10.255.0.2"),
        ("mpls ldp interface", "eth1"),
        ("mpls ldp neighbor", "OPERATIONAL"),
        ("mpls ldp binding", "10.255.0.4/32"),
        ("bgp summary", "10.255.0.4"),
        ("bgp neighbors", "Established"),
        ("bgp ipv4 vpn", "65000:1"),
        ("bgp vrf red ipv4 unicast", FAR_SITE),
    ] {
        assert_has(&pe1.shell(&format!("show {command}")), word);
        assert_has(&pe1.json(&format!("show {command}")).to_string(), word);
    }
    assert_eq!(pe1.route("red", FAR_SITE)["routeTargets"], json!(["65000:1"]));
    assert_has(&pe1.shell(&format!("ping {FAR_HOST} vrf red count 1")), "1 received");
    assert_has(&pe1.shell("traceroute 10.255.0.4"), " 2  10.0.2.3");
}
