//! IPv6 VPNs over an IPv4 backbone, in labs/vpnv6.

use super::star::frr_sees;
use crate::harness::traffic::{assert_apart, labels};
use crate::harness::{Lab, Topology, assert_has};

const FAR_HOST: &str = "2001:db8:2::2";
const FAR_LAN: &str = "2001:db8:2::/64";

fn assert_carries_every_customer(lab: &Lab) {
    let customers = [["red-h1", "red-h2"], ["green-h1", "green-h2"], ["blue-h1", "blue-h2"]];
    assert_apart(lab, &customers, FAR_HOST);
    assert_eq!(labels(lab, "blue-h1", FAR_HOST, "p:eth1").len(), 2);
    lab.node("blue-h1").exchanges_tcp_with(lab.node("blue-h2"), FAR_HOST);
    frr_sees(lab.node("blue1"), "2001:db8:99::/64", "/aspath/string", "64500 65202");
    for router in ["red1", "green1"] {
        assert!(!lab.node(router).shell("show route").contains("2001:db8:99:"));
    }
}

#[test]
#[ignore = "needs FRR, BIRD, ip, ping, ss, iperf3 and tshark"]
fn ipv6_sites_on_ospf_rip_and_bgp_cross_an_ipv4_backbone() {
    let lab = Lab::up("vpnv6");
    assert_carries_every_customer(&lab);
    // RFC 6565 makes the far site another area.
    assert_has(&lab.node("red1").shell(&format!("show route {FAR_LAN}")), " IA ");
    assert_has(&lab.node("green1").shell(&format!("show route {FAR_LAN}")), "(120/3)");

    // The next hop ::ffff:10.255.0.2 is only as good as IPv4's labelled path.
    lab.node("p").configure("no mpls ldp");
    lab.node("blue1").eventually_lacks("show ipv6 route", FAR_LAN);
    lab.node("red1").eventually_lacks("show route", FAR_LAN);
}

#[test]
#[ignore = "needs root, user-mode-linux, FRR, BIRD, ip, ping, traceroute, ss, iperf3 and tshark"]
fn ipv6_sites_cross_to_linux_as_the_far_pe() {
    let lab = Topology::of("vpnv6");
    // FRR 8.4 cannot give the kernel an IPv4 gateway for an IPv6 route. Without next-hop objects it
    // installs the labels and the port, and the kernel must be told the MAC address of `::`.
    let config = format!("no zebra nexthop kernel enable\n{}", lab.config_of("pe2"));
    let lab = lab.router("pe2", "linux+frr", &config).up();
    lab.node("p").eventually_shows("show mpls ldp neighbor 10.255.0.2", "OPERATIONAL");
    let script = "ip neigh replace :: dev eth1 $(ip neigh show 10.0.2.3 | cut -d\" \" -f4,5)";
    lab.node("pe2").in_guest(script);
    assert_carries_every_customer(&lab);
    let hops = ["fd00:1::1 0", "::10.0.1.3 2", "?", "fd00:2::2 0", "2001:db8:2::2 0"];
    lab.node("blue1").eventually_traces(&format!("-s 2001:db8:1::1 {FAR_HOST}"), &hops);
}
