//! VPNs other than the full mesh.

use serde_json::Value;

use super::restart::restart_bgpd;
use crate::harness::provider::FAR_HOST;
use crate::harness::traffic::{Pings, counter, labels, send_flows};
use crate::harness::{Lab, Topology, assert_has, until};

#[test]
#[ignore = "needs ping"]
fn overlapping_vpns_join_the_hosts_that_they_name_and_no_others() {
    const HOSTS: [(&str, &str); 8] = [
        ("red1", "192.168.1.2"),
        ("red2", "192.168.2.2"),
        ("blue1", "192.168.3.2"),
        ("blue2", "192.168.4.2"),
        ("green", "192.168.5.2"),
        ("yellow", "192.168.6.2"),
        ("services", "198.51.100.2"),
        ("internet", "203.0.113.2"),
    ];
    const JOINED: [[&str; 2]; 9] = [
        ["red1", "red2"],
        ["blue1", "blue2"],
        ["red1", "blue2"],
        ["red1", "services"],
        ["red2", "services"],
        ["blue1", "services"],
        ["blue2", "services"],
        ["green", "yellow"],
        ["green", "internet"],
    ];
    let lab = Lab::up("extranet");
    let pairs = HOSTS.iter().flat_map(|(from, _)| HOSTS.map(|(to, address)| (*from, to, address)));
    let (joined, apart): (Vec<_>, Vec<_>) = (pairs.filter(|(from, to, _)| from != to))
        .partition(|(from, to, _)| JOINED.contains(&[from, to]) || JOINED.contains(&[to, from]));
    for (from, _, address) in joined {
        lab.node(from).eventually_reaches(address);
    }
    // A lost reply would not show that the request was stopped.
    let is_stopped = |from, address: &str| {
        let refusal = || lab.node(from).ping(address).expect_err(from);
        until(&format!("{from} has no route to {address}"), refusal, |it| {
            it.contains("Unreachable")
        });
    };
    for (from, _, address) in apart {
        is_stopped(from, address);
    }
    lab.node("red2").eventually_reaches("172.16.0.1");
    is_stopped("blue2", "172.16.0.1");
    is_stopped("green", "10.255.0.1");

    // One of several targets is taken off a route: by its route map, and then by config.
    let [pe1, pe2] = ["pe1", "pe2"].map(|name| lab.node(name));
    pe1.configure("route-map extranet permit 10\nno set extcommunity rt");
    pe2.eventually_lacks("show ip route vrf blue", "192.168.1.0/24");
    is_stopped("blue2", "192.168.1.2");
    let blue = "router bgp 64500 vrf blue\naddress-family ipv4 unicast";
    pe2.configure(&format!("{blue}\nrt vpn export 64500:2 64500:201"));
    pe1.eventually_lacks("show ip route vrf red", "192.168.4.0/24");
    is_stopped("red1", "192.168.4.2");
    lab.node("red2").eventually_reaches("192.168.1.2");
    lab.node("blue1").eventually_reaches("192.168.4.2");

    pe2.configure(&format!(
        "ip prefix-list services permit 198.51.100.0/24\nroute-map no-services deny 10\n\
         match ip address prefix-list services\nroute-map no-services permit 20\n\
         {blue}\nroute-map vpn import no-services"
    ));
    pe2.eventually_lacks("show ip route vrf blue", "198.51.100.0/24");
    is_stopped("blue2", "198.51.100.2");
    lab.node("blue2").eventually_reaches("192.168.3.2");
}

#[test]
#[ignore = "needs FRR, ip and ping"]
fn spokes_reach_each_other_only_through_the_hub() {
    let lab = Lab::up("hub-and-spoke");
    let spoke = lab.node("spoke1");
    spoke.eventually_reaches("192.168.9.2");
    // pe1, rr and pe2, the hub, and those three again.
    assert_has(&spoke.eventually_reaches(FAR_HOST), "ttl=57");
    let forwarded = || counter(lab.node("hub"), "IpForwDatagrams");
    let before = forwarded();
    send_flows(spoke, FAR_HOST);
    until("the hub forwards the flows", forwarded, |now| *now >= before + 64);

    lab.set_link("hub:eth2", "down");
    lab.node("pe1").eventually_lacks("show ip route vrf spoke1", "192.168.2.0/24");
    spoke.assert_cannot_reach(FAR_HOST);
}

fn paths_in_use(lab: &Lab, router: &str, prefix: &str) -> usize {
    let hops = lab.node(router).route("red", prefix)["nexthops"].take();
    hops.as_array().into_iter().flatten().filter(|hop| hop["fib"] == true).count()
}

#[test]
#[ignore = "needs BIRD, ip, ping and tshark"]
fn a_dual_homed_site_gets_flows_through_both_its_pes() {
    let lab = Lab::up("dual-homed");
    let [h1, pe1] = ["h1", "pe1"].map(|name| lab.node(name));
    let uses = |count| {
        let paths = || paths_in_use(&lab, "pe1", "192.168.2.0/24");
        until(&format!("pe1 uses {count} paths"), paths, |paths| *paths == count);
    };
    // How many of 64 flows enter the site from pe2, and from pe3.
    let shares = || {
        h1.eventually_reaches(FAR_HOST);
        let arrived = || counter(lab.node("h2"), "UdpNoPorts");
        let (before, captures) = (arrived(), ["ce:eth1", "ce:eth2"].map(|port| lab.capture(port)));
        send_flows(h1, FAR_HOST);
        until("every flow arrives", arrived, |now| *now == before + 64);
        captures.map(|mut capture| capture.frames("udp && !icmp", &[]).len())
    };
    uses(2);
    let [by_pe2, by_pe3] = shares();
    assert!(by_pe2 > 8 && by_pe3 > 8, "{by_pe2} and {by_pe3}");

    lab.node("rr").configure("interface eth3\nip ospf cost 1000");
    uses(1);
    assert_eq!(shares(), [64, 0]);

    let [lan, other_lan, branch] = [FAR_HOST, "192.168.3.1", "192.168.4.1"]
        .map(|target| labels(&lab, "h1", target, "pe2:eth1"));
    assert_eq!((lan.len(), &lan), (1, &other_lan));
    assert_ne!(lan, branch);

    let pings = Pings::start(h1, "192.168.4.1");
    restart_bgpd(lab.node("pe2"), || ());
    restart_bgpd(lab.node("rr"), || ());
    pe1.eventually_lacks("show bgp neighbors", "Its stale routes go");
    pings.assert_none_lost();

    lab.set_link("ce:eth1", "down");
    pe1.eventually_lacks("show bgp ipv4 vpn rd 10.255.0.2:1", "192.168.2.0/24");
    h1.eventually_reaches(FAR_HOST);
    h1.eventually_reaches("192.168.4.1");
}

#[test]
#[ignore = "needs ip and ping"]
fn a_prefix_imported_from_two_vrfs_uses_both_though_its_gateways_have_one_address() {
    let side = |name: &str, port: u8| {
        format!(
            "interface eth{port} vrf {name}\n ip address 10.0.1.1/24\n\
             ip route 10.9.0.0/24 10.0.1.2 vrf {name}\nrouter bgp 64500 vrf {name}\n \
             address-family ipv4 unicast\n  redistribute static\n  import vrf red\n"
        )
    };
    let config = "interface eth1 vrf red\n ip address 192.168.1.1/24\nrouter bgp 64500\n\
         router bgp 64500 vrf red\n address-family ipv4 unicast\n  redistribute connected\n  \
         import vrf left\n  import vrf right\n";
    let mut lab = Topology::new()
        .weft("pe", &[config, &side("left", 2), &side("right", 3)].concat())
        .host("client", &[("192.168.1.2/24", "192.168.1.1")])
        .link("pe:eth1", "client:eth1");
    for (name, port) in [("left", "pe:eth2"), ("right", "pe:eth3")] {
        lab = lab.host(name, &[("10.0.1.2/24", "10.0.1.1")]).link(port, &format!("{name}:eth1"));
    }
    let lab = lab.up();
    let servers = ["left", "right"].map(|name| lab.node(name));
    until("both are used", || paths_in_use(&lab, "pe", "10.9.0.0/24"), |paths| *paths == 2);
    for server in servers {
        server.run("ip addr add 10.9.0.1/32 dev lo");
        server.eventually_reaches("10.0.1.1");
    }
    lab.node("client").eventually_reaches("10.9.0.1");
    send_flows(lab.node("client"), "10.9.0.1");
    let arrived = || servers.map(|server| counter(server, "UdpNoPorts"));
    let [left, right] = until("every flow arrives", arrived, |[left, right]| left + right == 64);
    assert!(left > 8 && right > 8, "{left} and {right}");

    lab.node("pe").configure("no router bgp 64500 vrf left\nno router bgp 64500 vrf right");
    until("the route goes", || lab.node("pe").route("red", "10.9.0.0/24"), Value::is_null);
}
