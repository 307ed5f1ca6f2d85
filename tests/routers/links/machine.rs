//! Routers with no ports, whose tunnels use their machines' own network, as an overlay's do.
//!
//! ```text
//!        m1           m2
//!   a ---- b ---------- c      a and b are VRFs of one router
//!   +-------------------+
//! ```

use std::fs;

use serde_json::json;

use super::network::key;
use crate::harness::{Lab, Topology, assert_has, until};

const NEAR: [&str; 2] = ["192.0.2.1", "192.0.2.2"];
const NEAR6: [&str; 2] = ["2001:db8::1", "2001:db8::2"];
const ITSELF: [&str; 2] = ["127.0.0.1"; 2];

/// A node's name and number.
type End = (&'static str, u8);
const A: End = ("a", 1);
const B: End = ("b", 2);
const C: End = ("c", 3);

fn profile((near, n): End, (far, f): End) -> String {
    let keys =
        |from: u8, to: u8| format!("spi 0x1{from}{to} key {}", key("128", (from + 2 * to) % 5));
    format!(
        "esp-profile {near}{far}\n cipher aes-128-gcm\n outbound {}\n inbound {}\nexit\n",
        keys(n, f),
        keys(f, n)
    )
}

/// The lines that make an interface the near end of a link.
fn tunnel((_, n): End, (_, f): End, mut ends: [&str; 2]) -> String {
    if n > f {
        ends.reverse();
    }
    format!(
        " tunnel mode gre-udp\n tunnel vrf host\n tunnel key {f}{n} remote {n}{f}\n tunnel mtu 1400\n \
         tunnel source {}\n tunnel destination {}\n",
        ends[0], ends[1]
    )
}

fn addressed((_, n): End, (_, f): End) -> String {
    format!(" ip address 10.1.{}.{n}/24\n ip ospf area 0\n ip ospf hello-interval 1\nexit\n", n + f)
}

fn link(near: End, far: End, ends: [&str; 2], lines: &str) -> String {
    let head = format!("interface {0}{1} vrf {0}\n{lines}", near.0, far.0);
    head + &tunnel(near, far, ends) + &addressed(near, far)
}

fn node((name, n): End, lines: &str) -> String {
    format!(
        "vrf {name}\n{lines}exit-vrf\ninterface lo{n} vrf {name}\n ip address 10.0.0.{n}/32\n \
         ip ospf area 0\nexit\nrouter ospf vrf {name}\nexit\n"
    )
}

/// The machines get their addresses after their routers have started.
fn machines(configs: [String; 2]) -> Lab {
    let lab = Topology::new().weft("m1", &configs[0]).weft("m2", &configs[1]);
    let lab = lab.link("m1:eth1", "m2:eth1").up();
    lab.node("m1").eventually_shows("show tunnels", "the machine has no address 192.0.2.1");
    for (n, machine) in [(1, "m1"), (2, "m2")] {
        lab.node(machine).run(&format!(
            "ip link set eth1 up && ip addr add 192.0.2.{n}/24 dev eth1 && \
             ip addr add 2001:db8::{n}/64 dev eth1 nodad"
        ));
    }
    lab
}

/// a and b are joined under ESP, b and c over IPv4, and c and a over IPv6.
fn ring(vrf_lines: &str) -> Lab {
    let protected = |near: End, far: End| {
        let protection = format!(" tunnel protection {}{}\n", near.0, far.0);
        profile(near, far) + &link(near, far, ITSELF, &protection)
    };
    let m1 = [
        node(A, vrf_lines),
        node(B, vrf_lines),
        protected(A, B),
        protected(B, A),
        link(B, C, NEAR, ""),
        link(A, C, NEAR6, ""),
    ];
    let m2 = [node(C, vrf_lines), link(C, B, NEAR, ""), link(C, A, NEAR6, "")];
    let lab = machines([m1.concat(), m2.concat()]);
    for (near, far) in [(A, B), (B, A), (B, C), (C, B), (C, A), (A, C)] {
        let route = || lab.node(machine_of(near)).route(near.0, &format!("10.0.0.{}/32", far.1));
        let name = format!("{}{}", near.0, far.0);
        until(&name, route, |route| route["nexthops"][0]["interfaceName"] == name);
    }
    lab
}

fn machine_of(end: End) -> &'static str {
    if end == C { "m2" } else { "m1" }
}

#[test]
#[ignore = "needs ping, ip, ss, perl and iperf3"]
fn ring_runs_on_the_machines_sockets_and_says_why_one_cannot_open() {
    let lab = ring("");
    let [m1, m2] = [lab.node("m1"), lab.node("m2")];
    m1.vrf("a").exchanges_tcp_with(m1.vrf("b"), "10.0.0.2");
    m1.vrf("a").exchanges_tcp_with(m2.vrf("c"), "10.0.0.3");
    assert!(!m2.run("ss -uan").contains(":4500"));
    assert_has(&m1.shell("show tunnels bc"), "32 remote 23");

    // The class comes before its tunnel does.
    m1.configure("no interface bc");
    m1.configure(
        "interface host\nqos bandwidth 10mbit\nqos class x rate 5000kbit match tunnel bc\nexit",
    );
    let hold = "perl -MIO::Socket -e '$s = IO::Socket::INET->new(Proto => q(udp), \
                LocalAddr => q(192.0.2.1:4754)) or die; sleep 100'";
    let holder = m1.spawn(hold);
    until("the port is held", || m1.run("ss -uan"), |it| it.contains("192.0.2.1:4754"));
    m1.configure(&link(B, C, NEAR, ""));
    m1.eventually_shows("show tunnels bc", "another program has UDP port 4754 of 192.0.2.1");
    drop(holder);
    let sent = || {
        m1.vrf("b").eventually_reaches("10.1.5.3");
        m1.json("show qos host")["host"]["classes"]["x"]["sentPackets"].clone()
    };
    until("the class has the tunnel's packets", sent, |it| it.as_u64() > Some(0));

    m1.run("ip addr del 192.0.2.1/24 dev eth1");
    m1.eventually_shows("show tunnels bc", "the machine has no address 192.0.2.1");
    m1.vrf("b").eventually_reaches("10.0.0.3");
}

#[test]
#[ignore = "needs ip and perl"]
fn every_member_of_a_group_gets_a_packet_once() {
    let lab = ring(" ip multicast flood\n");
    let socket = "perl -MSocket=:all -e '$| = 1; socket S, AF_INET, SOCK_DGRAM, 0; \
                  $group = inet_aton q(239.1.2.3); $to = pack_sockaddr_in 7000, $group;";
    let members = [A, B, C].map(|end| {
        let (node, log) = (lab.node(machine_of(end)).vrf(end.0), lab.folder().join(end.0));
        let member = node.spawn(&format!(
            "{socket} bind S, $to or die; setsockopt S, IPPROTO_IP, IP_ADD_MEMBERSHIP, \
             pack_ip_mreq $group, INADDR_ANY or die; print q(+); print while sysread S, $_, 9' >{}",
            log.display()
        ));
        (member, log)
    });
    let expect = |text: &str| {
        for (_, log) in &members {
            until(text, || fs::read_to_string(log).unwrap_or_default(), |it| it == text);
        }
    };
    let mut text = "+".to_string();
    expect(&text);
    for end in [A, B, C, A] {
        lab.node(machine_of(end)).vrf(end.0).run(&format!(
            "{socket} setsockopt S, IPPROTO_IP, IP_MULTICAST_TTL, 9; send S, q({}), 0, $to or die'",
            end.0
        ));
        text += end.0;
        expect(&text);
    }
    let strays = || ["m1", "m2"].map(|it| lab.node(it).drops("not-reverse-path")).iter().sum();
    until("the copies that meet are dropped", strays, |count: &u64| *count == 8);
}

#[test]
#[ignore = "needs ping and ip"]
fn vpn_id_links_with_their_own_addresses_join_one_router_to_itself() {
    let link = |near: End, far: End, ends| {
        let (vrf, name) = (near.0, format!("{}{}", near.0, far.0));
        format!(
            "interface t{name}\n{}exit\ninterface {name} vrf {vrf}\n vpn-id link t{name}\n{}",
            tunnel(near, far, ends),
            addressed(near, far)
        )
    };
    let edge = |near @ (vrf, n): End, far @ (other, f): End| {
        profile(near, far)
            + &format!(
                "interface gre vrf red\n ip address 10.255.0.{n}/24\n tunnel source 10.0.0.{n}\n \
                 tunnel vrf {vrf}\n tunnel protection {vrf}{other}\n tunnel destination 10.0.0.{f}\n"
            )
    };
    let [a, b, c] = [A, B, C].map(|end| node(end, " vpn-id 7\n"));
    let m1 = [a, b, link(A, B, ITSELF), link(B, A, ITSELF), link(B, C, NEAR), edge(A, C)];
    let lab = machines([m1.concat(), [c, link(C, B, NEAR), edge(C, A)].concat()]);
    let m1 = lab.node("m1");
    m1.vrf("red").eventually_reaches("-s 1400 10.255.0.3");
    assert_eq!(m1.json("show tunnels gre")["gre"]["mtu"], json!(1400 - 4 - 24 - 37));

    m1.configure("interface tab\nip address 10.9.0.1/30");
    m1.eventually_shows("show interface ab", "need tab to be a tunnel that has none");
}
