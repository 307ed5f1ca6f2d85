//! Where an overlay's packets go, and where they do not.
//!
//! ```text
//!   a ---- m1        m2 ---- b      a and b are Linux hosts, on member ports
//!           |        |
//!           +-switch-+
//!             |    |
//!        eth1 +-m3-+ eth2           m3's tunnels use eth2, which its fibd has
//! ```

use std::fs;

use serde_json::Value;

use super::{apply, at, overlay, replace_agent, show};
use crate::harness::traffic::send_flows;
use crate::harness::{Lab, Node, Topology, assert_has, eventually, until};

const UPLINK: &str = "interface eth2\n ip address 192.0.2.33/24\n qos bandwidth 100mbit\nexit";

const NODES: &str = "topology: ring, routers: 5, bandwidth: 5mbit, nodes: {\
    r1: {at: m1, members: [{port: eth2, address: 192.168.1.1/24}]}, r2: {at: m3}, \
    r3: {at: m2, members: [{port: eth2, address: 192.168.2.1/24}]}, r4: {at: m3}, r5: {at: m3}}";

/// Each sends a datagram to a group that all have joined, and all get it once.
fn assert_multicast_arrives_once(lab: &Lab, members: &[Node<'_>]) {
    let socket = "perl -MSocket=:all -e '$| = 1; socket S, AF_INET, SOCK_DGRAM, 0; \
                  $group = inet_aton q(239.1.2.3); $to = pack_sockaddr_in 7000, $group;";
    let logs = tempfile::tempdir_in(lab.folder()).unwrap();
    let log = |n: usize| logs.path().join(n.to_string());
    let _listeners = Vec::from_iter(members.iter().enumerate().map(|(n, member)| {
        member.spawn(&format!(
            "{socket} bind S, $to or die; setsockopt S, IPPROTO_IP, IP_ADD_MEMBERSHIP, \
             pack_ip_mreq $group, INADDR_ANY or die; print q(+); print while sysread S, $_, 9' >{}",
            log(n).display()
        ))
    }));
    let read = |n| fs::read_to_string(log(n)).unwrap_or_default();
    let heard = || Vec::from_iter((0..members.len()).map(read));
    let mut expected = "+".to_string();
    // The first sends again at the end, so that a late copy of the last one's would show.
    for n in (0..members.len()).chain([0]) {
        until(&expected, heard, |all| all.iter().all(|it| *it == expected));
        members[n].run(&format!(
            "{socket} setsockopt S, IPPROTO_IP, IP_MULTICAST_TTL, 32; send S, q({n}), 0, $to or die'"
        ));
        expected += &n.to_string();
    }
    until(&expected, heard, |all| all.iter().all(|it| *it == expected));
}

/// Until each of five routers goes the short way round to every other.
fn await_ring(lab: &Lab, shown: &Value) {
    for near in 1..=5_usize {
        for far in (1..=5).filter(|far| *far != near) {
            let hops = near.abs_diff(far).min(5 - near.abs_diff(far));
            at(lab, shown, near).eventually_reaches(&format!("-t {hops} 10.0.0.{far}"));
        }
    }
}

#[test]
#[ignore = "needs ping, ip, ss, perl, iperf3 and tshark"]
fn member_subnets_reach_each_other_and_get_multicast_once_and_their_ports_are_given_back() {
    let lab = Topology::of("overlay").without("m4").without("m5");
    let lab = lab.host("a", &[("192.168.1.2/24", "192.168.1.1")]).link("a:eth1", "m1:eth2");
    let lab = lab.host("b", &[("192.168.2.2/24", "192.168.2.1")]).link("b:eth1", "m2:eth2");
    let lab = lab.link("m3:eth2", "switch:eth9").up();
    let [a, b, m1, m3] = ["a", "b", "m1", "m3"].map(|name| lab.node(name));
    m3.configure(UPLINK);
    let own_port = "--tunnel-vrf default --tunnel-address 192.0.2.33 --uplink eth2";
    let offers = [("m1", "--member-port eth2"), ("m2", "--member-port eth2"), ("m3", own_port)];
    let _agents = offers.map(|(machine, options)| {
        replace_agent(&lab, machine, "TERM", &format!("--bandwidth 100mbit {options}"))
    });
    m1.run("cd /proc/sys/net/ipv4/conf/eth2; echo 2 >rp_filter; echo 1 >arp_ignore");
    let port = || {
        m1.run(
            "ip -d link show eth2; tc qdisc show dev eth2; cd /proc/sys/net; \
             grep -r . ipv4/conf/eth2 ipv6/conf/eth2/disable_ipv6",
        )
    };
    let (before, mut kernels_port) = (port(), lab.capture("m3:eth1"));

    apply(&lab, &format!("{{name: hop, encrypt: hop, {NODES}}}")).unwrap();
    let ring = show(&lab, "hop");
    await_ring(&lab, &ring);
    assert_has(&a.eventually_reaches("192.168.2.2"), "ttl=61");
    assert_ne!(port(), before);
    a.exchanges_tcp_with(b, "192.168.2.2");
    let classes = m3.json("show qos eth2")["eth2"]["classes"].take();
    assert_eq!(classes["o1l0b"]["rate"], 5_000_000, "{classes}");
    assert!(classes["o1l0b"]["sentBytes"].as_u64() > Some(3 << 20), "{classes}");
    assert_ne!(kernels_port.frames("tcp.port == 8770", &[]), [""; 0]);
    assert_eq!(
        kernels_port.frames("udp.port in {4754, 4500} && ip.addr == 192.0.2.3", &[]),
        [""; 0]
    );
    let routers = (1..=5).map(|n| at(&lab, &ring, n));
    assert_multicast_arrives_once(&lab, &Vec::from_iter(routers.chain([a, b])));
    overlay(&lab, "destroy hop");
    until("the port is as it was", port, |now| *now == before);
    a.assert_cannot_reach("192.168.1.1");
    assert!(!m3.shell("show qos eth2").contains("o1l"));

    // Three edges, so their tunnels form a loop too.
    apply(&lab, &format!("{{name: edge, encrypt: edge, hosts: 1, {NODES}}}")).unwrap();
    let ring = show(&lab, "edge");
    let [r1, r3, h1] = [1, 3, 6].map(|n| at(&lab, &ring, n));
    for (near, far) in [(a, "192.168.2.2"), (a, "10.0.64.1"), (b, "10.0.64.1")] {
        near.eventually_reaches(far);
    }
    assert_multicast_arrives_once(&lab, &[r1, r3, h1, a, b]);
    overlay(&lab, "destroy edge");
    until("the port is as it was", port, |now| *now == before);

    assert_overlays_on_the_same_addresses_stay_apart(&lab);
}

/// Static routes send nothing of their own, so any packet that a node counts has crossed.
fn assert_overlays_on_the_same_addresses_stay_apart(lab: &Lab) {
    let nodes = "routers: 5, routing: static, nodes: {r1: {at: m1}, r2: {at: m2}}";
    for shape in ["ring", "star"] {
        apply(lab, &format!("{{name: {shape}, topology: {shape}, {nodes}}}")).unwrap();
    }
    let received = |overlay: &str| {
        let all = ["m1", "m2", "m3"].map(|it| lab.node(it).json("show interface vrf all"));
        let all = all.iter().flat_map(|it| it.as_object().unwrap().values());
        let own = all.filter(|it| it["vrfName"].as_str().unwrap().starts_with(overlay));
        own.map(|it| it["inputPackets"].as_u64().unwrap()).sum::<u64>()
    };
    // To a group, and to every other router.
    let send = |overlay: &str| {
        let vrf = format!("{overlay}-r1");
        let r1 = lab.node("m1").vrf(&vrf);
        r1.run("bash -c 'echo >/dev/udp/239.1.2.3/7000'");
        for target in ["10.0.0.2", "10.0.0.3", "10.0.0.4", "10.0.0.5"] {
            send_flows(r1, target);
            r1.eventually_reaches(target);
        }
    };
    for (own, other) in [("ring", "star"), ("star", "ring")] {
        let before = [own, other].map(received);
        send(own);
        assert!(received(own) >= before[0] + 4 * 64);
        assert_eq!(received(other), before[1], "{own}'s packets are in {other}");
    }

    // The counters do show a leak, once the machine's owner makes one.
    let (m1, before) = (lab.node("m1"), received("star"));
    m1.configure("ip route 10.0.0.99/32 10.0.0.2 vrf ring-r1 nexthop-vrf star-r1");
    eventually("the leak shows", || {
        send_flows(m1.vrf("ring-r1"), "10.0.0.99");
        Some(received("star")).filter(|now| *now > before).ok_or("nothing")
    });
}
