use weft_config::{Dialect, Document, Grammar, Source};

use super::*;

pub(super) fn build(text: &str) -> Result<Config, String> {
    let mut document = Document::new(Grammar::new([Dialect::of::<Config>("fibd")]));
    document.load(Source::new("fibd.conf", text)).map_err(|problems| problems.to_string())?;
    document.build().map_err(|problems| problems.to_string())
}

#[track_caller]
pub(super) fn assert_refused(text: &str, reason: &str) {
    let error = build(text).expect_err(text);
    assert!(error.contains(reason), "{text}\n{error}");
}

#[test]
fn an_option_of_a_route_is_never_taken_for_an_interface() {
    for (rest, reason) in [
        ("10.0.0.2 table 5", "not support `table`"),
        ("10.0.0.2 eth1 tag 3 table 5000", "not support `table`"),
        ("table 5", "not support `table`"),
        ("10.0.0.2 color 7", "not support `color`"),
        ("10.0.0.2 weight 7", "not support `weight`"),
        ("10.0.0.2 tag", "`tag` is an option"),
        ("10.0.0.2 vrf", "`vrf` is an option"),
    ] {
        assert_refused(&format!("ip route 10.9.0.0/16 {rest}"), reason);
        assert_refused(&format!("vrf red\n ip route 10.9.0.0 255.255.0.0 {rest}"), reason);
    }
}

#[test]
fn a_mask_stands_for_a_length() {
    let routes =
        |text| build(text).unwrap().vrfs.into_values().map(|vrf| vrf.routes).collect::<Vec<_>>();
    let plain = routes("ip route 10.9.0.0/16 10.0.0.2 7 vrf red");
    assert_eq!(routes("ip route 10.9.0.0 255.255.0.0 10.0.0.2 7 vrf red"), plain);
    assert_eq!(routes("vrf red\n ip route 10.9.0.0 255.255.0.0 10.0.0.2 7"), plain);
    assert_eq!(routes("ip route 0.0.0.0/0 eth1\nno ip route 0.0.0.0 0.0.0.0 eth1"), routes(""));
    assert_refused("ip route 10.9.0.0 255.0.255.0 10.0.0.2", "not a network mask");
}

#[test]
fn lines_that_describe_weft_are_accepted_and_their_opposites_refused() {
    let text =
        "no ip nht resolve-via-default\ninterface eth1\n ipv6 nd suppress-ra\n mpls\n mpls disable";
    assert_eq!(build(text).unwrap().interfaces[&"eth1".parse().unwrap()].mpls, Some(false));
    assert_refused("ipv6 route ::/0 from 2001:db8::/32 eth1", "static routes by source");
    assert_refused("interface eth1\n no ipv6 nd suppress-ra", "router advertisements");
}

#[test]
fn bgps_mpls_lines_let_labels_in_unless_mpls_is_disabled() {
    let mpls = |lines: String| {
        let config = build(&format!("interface eth1\n {lines}")).unwrap();
        config.interfaces[&"eth1".parse().unwrap()].mpls
    };
    for line in ["mpls bgp forwarding", "mpls bgp l3vpn-multi-domain-switching"] {
        assert_eq!(mpls(line.into()), Some(true));
        assert_eq!(mpls(format!("{line}\n no {line}")), None);
        assert_eq!(mpls(format!("mpls disable\n {line}")), Some(false));
    }
}

#[test]
fn a_subinterface_implies_its_port() {
    let config = build(
        "interface eth1.20 vrf blue\ninterface eth10.5\ninterface eth1.4094\ninterface eth10",
    )
    .unwrap();
    let [eth1, eth10] = ["eth1", "eth10"].map(|name| name.parse().unwrap());
    assert_eq!([eth1, eth10].map(|port| config.interfaces[&port].is_implied), [true, false]);
    assert_eq!(format!("{:?}", config.riders(eth1)), "[eth1.20, eth1.4094]");
    for name in ["eth1.0", "eth1.4095", "eth1.010", "eth1.", "eth1.99999"] {
        assert_refused(&format!("interface {name}"), "not a VLAN");
    }
    assert_refused("interface eth1.5.6", "stacked");
    assert_refused("interface lo1.5", "loopback");
    assert_refused("vrf red\ninterface red.5", "loopback");
}

#[test]
fn a_bfd_peer_has_its_own_settings_over_its_profiles() {
    let config = build(
        "bfd\n profile fast\n  receive-interval 50\n  transmit-interval 50\n  passive-mode\n exit\n\
         peer 10.0.0.2 vrf red interface eth1\n  profile fast\n  transmit-interval 70\n  no shutdown\n  no echo-mode",
    );
    let bfd = config.unwrap().bfd;
    let (peer, own) = bfd.peers.first_key_value().unwrap();
    let settings = own.over(bfd.profiles[&own.profile.unwrap()].over(Default::default()));
    assert_eq!((peer.vrf.as_str(), peer.interface.unwrap().as_str()), ("red", "eth1"));
    assert_eq!((settings.transmit, settings.receive, settings.passive), (70_000, 50_000, true));
}

#[test]
fn what_bfd_lacks_or_cannot_do_is_refused() {
    for (text, reason) in [
        ("bfd\n peer 10.0.0.2\n  echo-mode", "echo mode"),
        ("bfd\n profile p\n  authentication key-chain k", "BFD authentication"),
        ("bfd\n peer 10.0.0.2 multihop", "needs its own address"),
        ("bfd\n peer 10.0.0.2\n  minimum-ttl 9", "must be 255"),
        ("bfd\n peer fe80::2", "ambiguous"),
        ("ip route 10.9.0.0/16 eth1 bfd", "needs a gateway"),
        ("ip route 10.9.0.0/16 10.0.0.2 bfd profile", "incomplete"),
    ] {
        assert_refused(text, reason);
    }
}

#[test]
fn bad_tunnels_rules_and_classes_are_refused_with_the_reason() {
    let ends = "tunnel source 10.0.0.1; tunnel destination 10.0.0.2;";
    let to_itself = "tunnel mode gre-udp; tunnel vrf host; tunnel source 127.0.0.1; tunnel destination 127.0.0.1;";
    let qos = "qos bandwidth 20mbit; qos class a rate 15mbit match source 10.0.0.0/8;";
    for (lines, reason) in [
        ("tunnel source 10.0.0.1; tunnel destination 2001:db8::1", "no tunnel leads"),
        (&format!("{ends} interface b vrf red; {ends}"), "has the same ends and key"),
        (
            &format!(
                "{ends} tunnel protection p; interface b vrf red; tunnel protection p; {ends} tunnel source 10.0.0.3"
            ),
            "has the same profile and key",
        ),
        ("tunnel mode ipip; tunnel key 1", "has no keys"),
        ("tunnel source 224.0.0.1", "cannot end a tunnel"),
        ("interface eth1.5; tunnel key 1", "a VLAN's"),
        ("interface lo; filter in 1 deny", "crosses a loopback"),
        ("vpn-id link eth2", "have no tag"),
        ("interface a vrf red; ipv6 address 2001:db8::1/64; vpn-id link eth2", "no IPv6"),
        (
            "interface x vrf a; vpn-id link eth2; interface y vrf b; vpn-id link eth2; \
             vrf a; vpn-id 1; vrf b; vpn-id 1",
            "x and y have the same carrier and number",
        ),
        (&format!("tunnel vrf host; {ends}"), "only GRE in UDP"),
        ("tunnel source 127.0.0.1; tunnel destination 127.0.0.2", "`tunnel vrf host` first"),
        (&format!("{to_itself} tunnel key 1"), "give two keys"),
        (&format!("{to_itself} tunnel key 1 remote 1"), "give two keys"),
        (&format!("{to_itself} tunnel destination 10.0.0.1"), "a routed source"),
        ("tunnel source ::ffff:10.0.0.1", "write it as IPv4"),
        ("vrf host", "the machine's own"),
        ("interface a vrf host", "the machine's own"),
        ("interface host vrf red", "only `qos` lines"),
        ("interface host.5", "only `qos` lines"),
        ("interface host; shutdown", "only `qos` lines"),
        ("interface host; filter in 1 deny", "only `qos` lines"),
        ("l2vpn a type vpls; member interface host", "only `qos` lines"),
        (
            "qos bandwidth 9mbit; qos class a rate 2mbit match tunnel x; \
             qos class a/b rate 1mbit match tunnel y",
            "not within",
        ),
        ("filter in 1 deny destination-port 80", "ports need a protocol"),
        ("filter in 1 deny protocol tcp source-port 9-8", "not a port"),
        ("filter in 1 deny source 10.1.0.2", "not a prefix"),
        ("filter in 1 deny dscp af51", "not a DSCP"),
        ("classify 1 vrf red source 10.0.0.0/8 destination ::/0", "both families"),
        ("qos class a rate 1mbit", "need a `qos bandwidth`"),
        ("qos bandwidth 20", "not a rate"),
        (
            &format!("{qos} qos class b rate 5.5mbit"),
            "come to 20.5mbit, and the interface has 20mbit",
        ),
        (&format!("{qos} qos class a/b rate 16mbit"), "come to 16mbit, and a has 15mbit"),
        (&format!("{qos} qos class b/c rate 1mbit"), "there is no class b"),
        (&format!("{qos} qos class b rate 2mbit ceiling 1mbit"), "below the rate"),
        (&format!("{qos} qos class b rate 2mbit delay 1us"), "needs at least"),
        (&format!("{qos} qos class a/b rate 1mbit match source 11.0.0.0/8"), "not within"),
    ] {
        assert_refused(&format!("interface eth1; {lines}").replace(';', "\n"), reason);
    }
}

#[test]
fn default_vrf_floods_by_either_spelling() {
    let floods = |text| build(text).unwrap().vrfs[&VrfName::DEFAULT].floods;
    assert!(floods("ip multicast flood") && floods("vrf default\n ip multicast flood"));
    assert!(!floods("vrf red\n ip multicast flood"));
    assert!(!floods("vrf default\n ip multicast flood\nexit-vrf\nno ip multicast flood"));
}

#[test]
fn classes_inherit_and_the_most_particular_is_tried_first() {
    let config = build(
        "interface eth1
         qos bandwidth 20mbit
         qos class a rate 5mbit mark af11 match vrf red
         qos class a/voice rate 1mbit ceiling 2mbit delay 5ms match dscp ef
         qos class a/web rate 1mbit match protocol tcp destination-port 80
         qos class b rate 1mbit match vrf red protocol udp
         qos class c rate 1mbit
         qos class c/all rate 1mbit match",
    );
    let qos = config.unwrap().policies.into_values().next().unwrap().qos.unwrap();
    let order = qos.precedence().into_iter().map(|index| &qos.classes[index]);
    let facts: Vec<_> =
        order.map(|it| (it.name.as_str(), it.customer.is_some(), it.mark)).collect();
    let (af11, ef) = (Some(10), Some(46));
    let expected =
        [("b", true, None), ("a/web", true, af11), ("a/voice", true, ef), ("a", true, af11)];
    assert_eq!(facts, [&expected[..], &[("c/all", false, None)]].concat());
}

#[test]
fn number_or_name_is_enough_to_remove_a_rule_or_a_class() {
    let base = "vrf red\ninterface eth1\n qos bandwidth 2mbit\n filter in 1 deny\n";
    let lines = "classify 1 vrf red\n qos class a rate 1mbit\n no classify 1\n no qos class a";
    assert_eq!(build(&format!("{base}{lines}")).unwrap().policies, build(base).unwrap().policies);
}

#[test]
fn classifying_gives_the_vrf_a_way_back() {
    let routes = |lines: &str| {
        let config = build(&format!("interface eth1\n ip address 10.1.0.1/24\n{lines}")).unwrap();
        config.vrfs.into_values().map(|vrf| vrf.routes).collect::<Vec<_>>()
    };
    assert_eq!(
        routes(
            "classify 1 vrf red source 10.5.0.0/16\nclassify 2 vrf red dscp ef\nclassify 3 vrf red"
        ),
        routes(
            "ip route 10.5.0.0/16 eth1 vrf red nexthop-vrf default
             ip route 10.1.0.0/24 eth1 vrf red nexthop-vrf default"
        )
    );
}
