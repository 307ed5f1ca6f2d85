//! Linux and FRR as routers of the backbone, in a guest kernel.

use crate::harness::provider::{FAR_HOST, assert_carries_both_customers, chain, core};

#[test]
#[ignore = "needs root, user-mode-linux, FRR, ping, traceroute, iperf3 and tshark"]
fn customers_cross_linux_as_a_p_router_and_as_the_far_pe() {
    let lab = chain(["weft", "linux+frr", "weft", "linux+frr"], 1600).up();
    assert_carries_both_customers(&lab);
    let hops = ["192.168.1.1 0", "?", "10.0.2.3 2", "?", "192.168.2.2 0"];
    lab.node("red1").eventually_traces(FAR_HOST, &hops);
}

#[test]
#[ignore = "needs root, user-mode-linux, FRR, ping, iperf3 and tshark"]
fn customers_cross_linux_in_a_core_with_no_room_for_labels() {
    let lab = chain(["weft", "linux+frr", "weft", "weft"], 1500).up();
    assert_carries_both_customers(&lab);
    // Linux has no LSP ping, but passes its requests on.
    let trace =
        lab.node("pe1").eventually_shows("traceroute mpls vrf red 192.168.2.0/24", "egress");
    assert!(trace.contains(" 1  *\n 2  10.255.0.3 "), "{trace}");
}

#[test]
#[ignore = "needs root, user-mode-linux, FRR, ping, traceroute, iperf3 and tshark"]
fn a_neighbor_that_asks_for_explicit_null_gets_it() {
    let far_pe = (core(4, &[3]) + &crate::harness::provider::edge(4, 1, 2)).replace(
        "  discovery transport-address",
        "  label local advertise explicit-null\n  discovery transport-address",
    );
    let lab = chain(["weft"; 4], 1600).router("pe2", "linux+frr", &far_pe).up();
    lab.node("red1").eventually_reaches(FAR_HOST);
    let mut capture = lab.capture("p2:eth2");
    lab.node("red1").eventually_reaches(FAR_HOST);
    assert_eq!(capture.frames("icmp.type == 8", &["mpls.bottom"]).pop().unwrap(), "0,1");
    assert_ne!(capture.frames("icmp.type == 8 && mpls.label == 0", &[]).len(), 0);
    let hops = ["192.168.1.1 0", "10.0.1.2 2", "10.0.2.3 2", "?", "192.168.2.2 0"];
    lab.node("red1").eventually_traces(FAR_HOST, &hops);
}
