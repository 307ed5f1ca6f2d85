//! Ports that come and go.

use crate::harness::{Node, Topology, until};

/// All that fibd changes of a port.
pub(super) fn settings(node: Node<'_>, port: &str) -> String {
    node.run(&format!(
        "cd /proc/sys/net; cat ipv6/conf/{port}/disable_ipv6 ipv4/conf/{port}/rp_filter \
         ipv4/conf/{port}/arp_ignore ipv4/conf/{port}/forwarding; \
         tc qdisc show dev {port} ingress; ip link show {port} | grep -c '[<,]UP[,>]'; true"
    ))
}

#[test]
#[ignore = "needs ip, ping and unshare"]
fn a_port_may_appear_late_vanish_be_renamed_and_come_back() {
    let lab = Topology::new().weft("r", "interface eth7\n ip address 10.0.7.1/24\n").up();
    let r = lab.node("r");
    // The node's own kernel is the host at the far end.
    let plug = |name: &str| {
        r.run(&format!("ip link add {name} address 02:00:00:00:00:07 type veth peer far"));
    };
    let assert_serves = || {
        r.run("ip addr replace 10.0.7.2/24 dev far; ip link set far up");
        r.eventually_reaches("10.0.7.1");
    };
    let assert_is_missed = || r.eventually_shows("show interface eth7", "no such port");
    assert_is_missed();
    plug("eth7");
    assert_serves();
    let taken = settings(r, "eth7");
    r.run("ip link del eth7");
    assert_is_missed();

    plug("spare");
    r.run("echo 2 >/proc/sys/net/ipv4/conf/spare/arp_ignore");
    let untouched = settings(r, "spare");
    r.run("ip link set spare name eth7");
    assert_serves();
    r.run("ip link set eth7 down; ip link set eth7 name spare");
    assert_is_missed();
    until("it is given back", || settings(r, "spare"), |now| *now == untouched);
    r.run("ip link set spare name eth7");
    assert_serves();

    // It leaves the namespace, and is back with the same index before fibd looks.
    r.run(
        "kill -STOP $(cat /run/weft/fibd.pid); unshare -n sh -c \
         \"nsenter -t $$ -n ip link set eth7 netns \\$\\$ && ip link set eth7 netns $$\" && \
         kill -CONT $(cat /run/weft/fibd.pid)",
    );
    assert_serves();
    assert_eq!(settings(r, "eth7"), taken);
}
