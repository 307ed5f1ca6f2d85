//! The tools that find a broken path: traceroute through the core, and LSP ping.

use crate::harness::provider::{FAR_HOST, chain, core, edge};
use crate::harness::{Lab, Node, Topology, assert_has, until};

const FAR_HOST6: &str = "2001:db8:2::2";
const FAULTS: &str = "_ws.malformed || _ws.expert.severity >= warning";

/// What a PE has besides `edge`: IPv6 for red.
fn extras(peer: u8, site: u8) -> String {
    format!(
        "interface eth8\n ipv6 address 2001:db8:{site}::1/64\nexit\n\
         router bgp 65000\n address-family ipv6 vpn\n  neighbor 10.255.0.{peer} activate\n \
         exit-address-family\nexit\n\
         router bgp 65000 vrf red\n address-family ipv6 unicast\n  redistribute connected\n  \
         label vpn export auto\n  rd vpn export 65000:6\n  rt vpn both 65000:1\n  export vpn\n  \
         import vpn\n exit-address-family\nexit\n"
    )
}

/// `more` gives the rest of a PE's config, by its number and its peer's.
fn dual_stack_chain(more: impl Fn(u8, u8) -> String) -> Topology {
    let mut lab = chain(["weft"; 4], 1600);
    for (n, peer, link, site) in [(1, 4, 1, 1), (4, 1, 3, 2)] {
        let config = core(n, &[link]) + &edge(n, peer, site) + &extras(peer, site) + &more(n, peer);
        let ipv4 = (&*format!("192.168.{site}.2/24"), &*format!("192.168.{site}.1"));
        let ipv6 = (&*format!("2001:db8:{site}::2/64 nodad"), &*format!("2001:db8:{site}::1"));
        lab = lab.weft(&format!("pe{site}"), &config).host(&format!("red{site}"), &[ipv4, ipv6]);
    }
    lab
}

#[test]
#[ignore = "needs ping, traceroute and tshark"]
fn a_customers_traceroute_shows_every_core_router_with_its_labels_unless_they_are_hidden() {
    let lab = dual_stack_chain(|_, _| String::new()).up();
    lab.node("red1").eventually_reaches(FAR_HOST);
    lab.node("red1").eventually_reaches(FAR_HOST6);
    let (host, pe1) = (lab.node("red1"), lab.node("pe1"));
    let (mut near, mut other) = (lab.capture("red1:eth1"), lab.capture("blue1:eth1"));
    let ipv4 = ["192.168.1.1 0", "10.0.1.2 2", "10.0.2.3 2", "192.168.2.1 1", "192.168.2.2 0"];
    host.eventually_traces(FAR_HOST, &ipv4);
    let [first, far_pe, last] = ["2001:db8:1::1 0", "2001:db8:2::1 1", "2001:db8:2::2 0"];
    let ipv6 = [first, "::10.0.1.2 2", "::10.0.2.3 2", far_pe, last];
    host.eventually_traces(FAR_HOST6, &ipv6);

    let route = pe1.route("red", "192.168.2.0/24");
    let labels = route["nexthops"].as_array().unwrap().last().unwrap()["labels"].clone();
    let from_p1 = "ip.src == 10.0.1.2 && icmp.ext.checksum.status == 1";
    let told = near.frames(from_p1, &["icmp.mpls.label"]).pop().unwrap();
    assert_eq!(format!("[{told}]"), labels.to_string());
    assert_eq!(near.frames(&format!("(icmp || icmpv6) && ({FAULTS})"), &[]), [""; 0]);
    assert_eq!(other.frames("icmp || icmpv6.type == 3", &[]), [""; 0]);
    let own = pe1.shell(&format!("traceroute vrf red {FAR_HOST}"));
    assert_has(&own, &format!("label {}", told.replace(',', "/")));

    pe1.configure("no mpls ip propagate-ttl");
    host.eventually_traces(FAR_HOST, &["192.168.1.1 0", "192.168.2.1 0", "192.168.2.2 0"]);
    host.eventually_traces(FAR_HOST6, &[first, "2001:db8:2::1 0", last]);
}

/// Two static pseudowires, with the control word and without.
fn pseudowires(n: u8, peer: u8) -> String {
    let wire = |(wire, word)| {
        format!(
            "l2vpn wire{wire} type vpws\n member interface eth9.{wire}\n \
             member pseudowire mpw{wire}\n  neighbor lsr-id 10.255.0.{peer}\n  pw-id {wire}\n  \
             control-word {word}\n  label local {n}0{wire} remote {peer}0{wire}\n exit\nexit\n"
        )
    };
    [(1, "include"), (2, "exclude")].map(wire).concat()
}

/// The routers that answer a trace, a line for each path.
#[track_caller]
fn paths(from: Node<'_>, subject: &str) -> Vec<String> {
    let text = from.shell(&format!("traceroute mpls {subject}"));
    let routers = |path: &str| {
        let hops = path.lines().skip(2).filter_map(|line| line.split_whitespace().nth(1));
        hops.collect::<Vec<_>>().join(" ")
    };
    text.split("Path ").skip(1).map(routers).collect()
}

#[track_caller]
fn eventually_fails(from: Node<'_>, command: &str, fault: &str) {
    let has_fault = |it: &Result<_, String>| it.as_ref().is_err_and(|text| text.contains(fault));
    let _ = until(&format!("{command} says {fault:?}"), || from.try_shell(command), has_fault);
}

/// Sends a request of pe1's for pseudowire 1 out of a node's port, to a port of pe2. `framing` is
/// what follows the MAC addresses, in hex.
fn forge(lab: &Lab, (node, port): (&str, &str), to: &str, framing: &str, reply_mode: u8) {
    let mac = lab.node("pe2").json(&format!("show interface {to}"))[to]["hardwareAddress"].take();
    let mac = mac.as_str().unwrap().replace(':', "");
    let ip_and_udp = "45000054 00000000 01112f99 0aff0001 7f000001 0fa00daf 00400000";
    let header = format!("00010000 01{reply_mode:02x}0000 00000007 00000001 {:032}", 0);
    let fec = "00010014 000a000e 0aff0001 0aff0004 00000001 00050000";
    let frame =
        format!("{mac} 020000000001 {framing} {ip_and_udp} {header} {fec}").replace(' ', "");
    lab.node(node).run(&format!(
        r#"perl -e 'socket S, 17, 3, 0 or die $!; send S, pack("H*", shift), 0, pack "Sni x12", 17, 0, shift
           or die $!' {frame} $(ip -o link show {port} | cut -d: -f1)"#
    ));
}

/// Requests such as other makes of router send are answered as they ask, and a customer's is not.
fn assert_answers_only_the_core(lab: &Lab) {
    let mut capture = lab.capture("pe2:eth1");
    forge(lab, ("red2", "eth1"), "eth8", "0800", 2);
    until("it is dropped", || lab.node("pe2").drops("martian-destination"), |count| *count == 1);
    for reply_mode in [1, 3, 4] {
        forge(lab, ("p2", "eth2"), "eth1", "8847 001911ff 10000021", reply_mode);
    }
    // Requests are answered in their order.
    lab.node("pe1").shell("ping mpls 10.255.0.4/32 count 1");
    let fields =
        ["mpls_echo.reply_mode", "mpls_echo.return_code", "ip.opt.ra", "pwach.channel_type"];
    let replies =
        capture.frames("mpls_echo.msg_type == 2 && udp.dstport == 4000 && !icmp", &fields);
    assert_eq!(replies, ["3 3 0 ", "4 3  0x0021"]);
}

#[test]
#[ignore = "needs ip, ping, perl and tshark"]
fn lsp_ping_follows_every_path_and_names_the_router_that_breaks_one() {
    let near =
        "interface eth1\n ipv6 address fd00::1/64\nexit\nipv6 route fd01::2/128 fd00::2 label 70\n";
    let far = "interface eth1\n ipv6 address fd00::2/64\nexit\n\
               interface lo\n ipv6 address fd01::2/128\nexit\nmpls lsp 70 vrf default\n";
    let lab = dual_stack_chain(|n, peer| pseudowires(n, peer) + if n == 1 { near } else { "" })
        .weft("p1", &(core(2, &[1, 2, 4]) + far))
        .weft("p2", &core(3, &[2, 3, 4]))
        .link_with_mtu("p1:eth3", "p2:eth3", 1550)
        .up();
    let [pe1, p1, p2, pe2] = ["pe1", "p1", "p2", "pe2"].map(|name| lab.node(name));
    lab.node("red1").eventually_reaches(FAR_HOST);
    lab.node("red1").eventually_reaches(FAR_HOST6);
    pe1.eventually_shows("traceroute mpls 10.255.0.4/32", "Path 2");
    pe1.eventually_shows("ping mpls pseudowire mpw1 count 1", "1 received");

    let mut capture = lab.capture("pe1:eth1");
    let mut customer = lab.capture("red2:eth1");
    let whole = "10.255.0.2 10.255.0.3 10.255.0.4";
    for (subject, expected) in [
        ("ipv4 10.255.0.4/32", &[whole; 2][..]),
        ("vrf red 192.168.2.0/24", &[whole; 2]),
        ("vrf red 2001:db8:2::2", &[whole; 2]),
        ("pseudowire mpw1", &[whole]),
        ("pseudowire mpw2", &[whole; 2]),
        ("10.255.0.2", &["10.255.0.2"]),
        ("ipv6 fd01::2/128", &["fd01::2"]),
    ] {
        assert_has(&pe1.shell(&format!("ping mpls {subject} count 1 size 1500")), "1 received");
        assert_eq!(paths(pe1, subject), expected, "{subject}");
    }
    assert_eq!(customer.frames("udp || mpls", &[]), [""; 0]);
    assert_eq!(capture.frames(&format!("udp.port == 3503 && ({FAULTS})"), &[]), [""; 0]);
    for filter in [
        "mpls_echo.tlv.fec.ldp_ipv4 == 10.255.0.4 && ip.opt.ra == 0 && ip.len == 1500",
        "mpls_echo.tlv.fec.vpn_ipv4 == 192.168.2.0 && mpls_echo.tlv.fec.vpn_len == 24",
        "mpls_echo.tlv.fec.vpn_ipv6 == 2001:db8:2:: && mpls.ttl == 255 && mpls.ttl == 1",
        "mpls_echo.tlv.fec.l2cid_vcid == 1 && pwach.channel_type == 0x21",
        "mpls_echo.tlv.fec.l2cid_vcid == 2 && !pwach && mpls.ttl == 255 && mpls.ttl == 1",
        "mpls_echo.tlv.fec.gen_ipv6 == fd01::2 && ipv6.opt.router_alert == 69",
        "mpls_echo.return_code == 8 && mpls_echo.tlv.dd_map.int_ip == 10.0.4.3",
        "mpls_echo.return_code == 3 && ip.src == 10.255.0.4",
    ] {
        assert_ne!(capture.frames(filter, &[]).len(), 0, "{filter}");
    }

    assert_answers_only_the_core(&lab);

    let trace = "traceroute mpls 10.255.0.4/32";
    let mut capture = lab.capture("pe1:eth1");
    for (router, wrong, fault) in [
        (p1, "10.0.2.3 label 999", "10.255.0.2 (10.0.1.2) sends label 999 to 10.0.2.3, which has"),
        (p2, "10.0.3.4 label 999", ".3) sends label 999 to 10.0.3.4, which has given another"),
        (pe1, "10.0.1.2 label 999", "this router sends label 999 to 10.0.1.2, which has"),
        (p2, "blackhole", "has no entry for the label of 10.255.0.4/32"),
        (p2, "10.0.2.2", "the path loops back to 10.255.0.2"),
    ] {
        router.configure(&format!("ip route 10.255.0.4/32 {wrong}"));
        eventually_fails(pe1, trace, fault);
        router.configure(&format!("no ip route 10.255.0.4/32 {wrong}"));
    }
    assert_eq!(capture.frames(&format!("udp.port == 3503 && ({FAULTS})"), &[]), [""; 0]);
    pe1.eventually_shows(trace, "egress");

    let expects = "10.255.0.4 (10.0.3.4) expects another label or framing for";
    pe1.configure("l2vpn wire2 type vpws\nmember pseudowire mpw2\nlabel local 102 remote 401");
    eventually_fails(pe1, "ping mpls pseudowire mpw2 count 1", &format!("{expects} pseudowire 2"));
    pe1.configure("l2vpn wire1 type vpws\nmember pseudowire mpw1\ncontrol-word exclude");
    eventually_fails(pe1, "ping mpls pseudowire mpw1 count 1", &format!("{expects} pseudowire 1"));

    // pe1 does not hear that red's route distinguisher has passed to blue, which has the same prefix.
    let (ping, signal) = ("ping mpls vrf red 192.168.2.0/24 count 1", "$(cat /run/weft/bgpd.pid)");
    pe1.eventually_shows(ping, "1 received");
    pe1.run(&format!("kill -STOP {signal}"));
    let export = |vrf, rd| {
        pe2.configure(&format!(
            "router bgp 65000 vrf {vrf}\naddress-family ipv4 unicast\nrd vpn export {rd}"
        ))
    };
    export("red", "65000:9");
    eventually_fails(pe1, ping, "has given no label for 192.168.2.0/24 with RD 65000:1");
    export("blue", "65000:1");
    eventually_fails(pe1, ping, &format!("{expects} 192.168.2.0/24"));
    pe1.run(&format!("kill -CONT {signal}"));

    pe2.configure("no mpls ldp");
    eventually_fails(pe1, trace, "has no label from 10.0.3.4 for 10.255.0.4/32");
    for (command, complaint) in [
        ("ping mpls 10.9.9.9/32", "VRF default has no route to 10.9.9.9/32"),
        ("ping mpls vrf red 192.168.1.0/24", "192.168.1.0/24 is connected"),
        ("ping mpls pseudowire eth1", "there is no pseudowire eth1"),
        ("ping mpls 10.255.0.3/32 source 10.9.9.9", "10.9.9.9 is not an address of this router"),
        ("ping mpls 10.255.0.3/32 size 2000", "exceeds the link's MTU"),
    ] {
        assert_has(&pe1.try_shell(command).unwrap_err(), complaint);
    }
}
