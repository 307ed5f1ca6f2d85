//! FRR's files: lines that Weft lacks, and ports that only Linux binds.

use super::*;

fn frr(n: u8) -> String {
    format!(
        "\
frr version 10.2
ip nht resolve-via-default
!
vrf blue
 ip route 172.16.{n}.0/24 10.0.{n}.2
 exit-vrf
!
interface eth0
 ip address 10.9.0.{n}/24
 ip router isis core
 isis network point-to-point
exit
!
interface eth1
 ip address 10.0.{n}.1/24
 no ipv6 nd suppress-ra
exit
!
router isis core
 net 49.0001.0000.0000.000{n}.00
 redistribute ipv4 connected level-2
exit
!
router bgp 100
 bgp dampening
 neighbor 10.9.0.9 remote-as 100
 neighbor 10.9.0.9 capability extended-nexthop
 address-family ipv4 multicast
  neighbor 10.9.0.9 activate
 exit-address-family
 address-family ipv4 vpn
  neighbor 10.9.0.9 activate
 exit-address-family
exit
!
router bgp 100 vrf blue
 address-family ipv4 unicast
  redistribute connected
  redistribute static route-map own
  label vpn export auto
  rd vpn export 100:{n}
  rt vpn both 100:1
  export vpn
  import vpn
 exit-address-family
exit
!
route-map own permit 10
 set atomic-aggregate
exit
!
route-map unused permit 10
 match rpki valid
exit
"
    )
}

fn pair() -> Configs {
    Configs::of(&[("r1/frr.conf", &frr(1)), ("r2/frr.conf", &frr(2))])
}

#[test]
fn lines_that_cannot_matter_are_passed_over_and_a_gateway_tells_its_port() {
    let expected = [
        "r1/blue > r2/blue 10.0.2.0/24",
        "r1/blue > r2/blue 172.16.2.0/24",
        "r2/blue > r1/blue 10.0.1.0/24",
        "r2/blue > r1/blue 172.16.1.0/24",
    ];
    assert_ways(&pair().reach(), &expected);
}

#[test]
fn a_line_that_could_matter_and_is_not_modelled_leaves_no_verdict() {
    for (after, line, vrf) in [
        ("  redistribute connected", "  redistribute kernel", "-"),
        ("  redistribute connected", "  rt vpn import 100:x", "-"),
        ("  redistribute connected", "  sid vpn export auto", "-"),
        (" set atomic-aggregate", " match rpki valid", "blue"),
        (" bgp dampening", " address-family l2vpn evpn", "-"),
        ("address-family ipv4 vpn", "  neighbor 10.9.0.9 route-map unused out", "-"),
        ("vrf blue", " vni 100", "blue"),
        ("vrf blue", " ip route 10.7.0.0/16 10.0.1.2 table 5", "blue"),
        ("vrf blue", " ip route 10.7.0.0/16 10.0.1.2 label 100", "blue"),
        ("vrf blue", " ip route 10.7.0.0/16 172.16.2.1", "blue"),
        ("vrf blue", " filter in 10 deny", "blue"),
        ("interface eth1", " pbr-policy steer", "blue"),
        ("frr version 10.2", "ip prefix-list L permit 10.0.0.0/33", "-"),
        ("frr version 10.2", "l2vpn office type vpls", "-"),
        ("frr version 10.2", "ip rout3 10.0.0.0/8 eth1 vrf blue", "-"),
    ] {
        let report = pair().with("r1/frr.conf", after, &format!("{after}\n{line}")).reach();
        let number = frr(1).lines().position(|it| it.ends_with(after)).unwrap() + 2;
        let gap = items(&report, "gaps").first().unwrap_or_else(|| panic!("{line} is skipped"));
        assert!(vrf == "-" || gap["vrf"] == vrf, "{gap:#}");
        assert_eq!((&gap["router"], &gap["line"]), (&"r1".into(), &number.into()), "{gap:#}");
        assert_eq!((&report["complete"], &report["passed"]), (&false.into(), &false.into()));
    }
}

#[test]
fn weft_binds_no_port_by_itself() {
    let configs = Configs::of(&[("r1/weft.conf", &frr(1)), ("r2/frr.conf", &frr(2))]);
    assert!(ways(&configs.reach()).iter().all(|way| !way.contains("> r1")));
}

#[test]
fn a_route_that_is_exported_but_never_advertised_leaves_no_verdict() {
    let configs = pair().with("r1/frr.conf", "atomic-aggregate", "community no-advertise");
    assert_eq!(listed(&configs.reach(), "gaps"), ["unmodelled r1/blue"]);
}

#[test]
fn a_map_cannot_be_foreseen_if_it_asks_for_what_a_site_chooses() {
    let tagged = || pair().with("r1/frr.conf", " set atomic-aggregate", " match tag 7");
    assert!(tagged().reach()["complete"] == true && ways(&tagged().reach()).len() == 3);
    let ospf = "redistribute ospf route-map own\n  label vpn export auto";
    let configs = tagged().with("r1/frr.conf", "label vpn export auto", ospf);
    let configs =
        configs.with("r1/frr.conf", "!\n", "router ospf vrf blue\n network 10.0.1.0/24 area 0\n");
    assert_eq!(listed(&configs.reach(), "gaps"), ["unmodelled r1/blue"]);
}

#[test]
fn a_design_tells_the_port_that_nothing_else_does() {
    let configs = pair().with("r1/frr.conf", " ip route 172.16.1.0/24 10.0.1.2\n", "");
    assert_eq!(listed(&configs.reach(), "gaps"), ["unmodelled r1/blue"]);
    let design = "sites:
      a: {up: {attach: 'r1:eth1', exposes: {blue: [10.0.1.0/24]}}}
      b: {up: {exposes: {blue: [10.0.2.0/24, 172.16.2.0/24]}}}";
    assert_differs(&configs.against(design, Isolation::Weak), &[]);
}

/// Both customers have the same addresses.
#[test]
#[ignore = "needs WEFT_OUTSIDE"]
fn someone_elses_lab_keeps_its_two_customers_apart() {
    let labs = weft_testkit::outside().join("frr-labs");
    let expected = [
        "r1/blue > r3/blue 10.0.3.0/24",
        "r1/blue > r3/blue 192.168.2.0/24",
        "r1/red > r3/red 10.0.5.0/24",
        "r1/red > r3/red 192.168.2.0/24",
        "r3/blue > r1/blue 10.0.2.0/24",
        "r3/blue > r1/blue 192.168.1.0/24",
        "r3/red > r1/red 10.0.4.0/24",
        "r3/red > r1/red 192.168.1.0/24",
    ];
    let report = |name, design| audit(&labs.join(name), design, Isolation::Weak).unwrap().json();
    assert_ways(&report("mpls_frr_vrf", None), &expected);
    assert_ways(&report("mpls_frr_ldp", None), &[]);
    assert_ways(&report("mpls_frr_static", None), &[]);
    let design = "sites:
      four: {up: {exposes: {one: [192.168.1.0/24, 10.0.2.0/24]}}}
      five: {up: {exposes: {one: [192.168.2.0/24, 10.0.3.0/24]}}}
      six: {up: {exposes: {other: [192.168.1.0/24, 10.0.4.0/24]}}}
      seven: {up: {exposes: {other: [192.168.2.0/24, 10.0.5.0/24]}}}";
    assert_differs(&report("mpls_frr_vrf", Some(design)), &[]);
}
