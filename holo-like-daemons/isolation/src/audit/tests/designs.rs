//! Networks that were written by hand, against their designs.

use serde_json::json;

use super::*;
use Isolation::{Strong, Weak};

const DESIGN: &str = "sites:
  a: {up: {exposes: {sales: [10.1.0.0/24]}}}
  b: {up: {exposes: {sales: [10.2.0.0/24]}}}
  c: {up: {exposes: {sales: [10.3.0.0/24]}}}
  d: {up: {exposes: {plant: [10.4.0.0/24]}}}
  e: {up: {exposes: {plant: [10.5.0.0/24]}}}
";

/// Neither its names nor its targets are the design's.
fn network() -> Configs {
    let (red, blue) =
        (|n| site("red", n, "rt vpn both 7:10"), |n| site("blue", n, "rt vpn both 7:20"));
    let (one, two) = (pe(&[&red(1), &blue(4)]), pe(&[&red(2), &blue(5)]));
    Configs::of(&[("pe1.conf", &one), ("pe2.conf", &two), ("pe3.conf", &pe(&[&red(3)]))])
}

fn first<'a>(report: &'a Value, kind: &str) -> &'a Value {
    items(report, "differences").iter().find(|it| it["kind"] == kind).unwrap()
}

#[test]
fn a_network_may_have_names_and_targets_of_its_own_unless_they_are_pinned() {
    assert_differs(&network().against(DESIGN, Weak), &[]);
    let pinned = format!("{DESIGN}vpns: {{plant: {{target: '7:21'}}}}");
    assert_differs(&network().against(&pinned, Weak), &["target pe1/blue", "target pe2/blue"]);
}

#[test]
fn a_mistyped_target_is_told_by_what_the_other_members_agree_on() {
    let report = network()
        .with("pe2.conf", "both 7:10", "export 7:10\n  rt vpn import 7:1")
        .against(DESIGN, Weak);
    assert_differs(&report, &["target pe2/red", "missing-route pe2/red"]);
    let target = first(&report, "target");
    let said = ["direction", "found", "expected", "vpn", "line"].map(|key| &target[key]);
    assert_eq!(json!(said), json!(["import", "7:1", "7:10", "sales", 15]));
    assert!(target["file"].as_str().unwrap().ends_with("pe2.conf"));
}

#[test]
fn a_leak_comes_with_its_packet_unless_isolation_stops_it() {
    let configs = network().with("pe3.conf", "both 7:10", "export 7:10\n  rt vpn import 7:10 7:20");
    let report = configs.against(DESIGN, Weak);
    assert_differs(&report, &["target pe3/red", "leak pe3/red"]);
    let packet = &first(&report, "leak")["packet"];
    let said = [
        &packet["from"]["class"],
        &packet["source"],
        &packet["destination"],
        &packet["to"]["class"],
    ];
    assert_eq!(json!(said), json!(["c/up", "10.3.0.9", "10.4.0.9", "d/up"]));

    let guarded = configs.with("pe3.conf", "interface", "vrf red\n isolation strong\ninterface");
    assert_differs(&guarded.against(DESIGN, Weak), &["target pe3/red", "stray-route pe3/red"]);
}

#[test]
fn a_more_specific_route_draws_part_of_a_site_away() {
    let grab = "redistribute static\n  rt vpn both 7:10\nip route 10.1.0.128/25 10.3.0.2 vrf red";
    let report = network().with("pe3.conf", "rt vpn both 7:10", grab).against(DESIGN, Weak);
    let expected =
        ["leak pe1/red", "leak pe2/red", "missing-route pe2/red", "missing-route pe3/red"];
    assert_differs(&report, &expected);
    assert_eq!(first(&report, "missing-route")["prefix"], "10.1.0.128/25");
}

#[test]
fn classes_vrfs_and_ports_that_lack_their_counterpart_are_named() {
    let more = format!("{DESIGN}  f: {{up: {{exposes: {{plant: [10.6.0.0/24]}}}}}}");
    let report = network().against(&more, Weak);
    assert_differs(&report, &["missing-vrf -/-"]);
    assert_eq!(first(&report, "missing-vrf")["line"], 7);

    let spy =
        site("spy", 8, "rt vpn import 7:20") + &site("other", 9, "rt vpn both 7:30") + "interface";
    let report = network().with("pe3.conf", "interface", &spy).against(DESIGN, Weak);
    assert_differs(&report, &["extra-vrf pe3/spy"]);
    assert_eq!(first(&report, "extra-vrf")["packet"]["to"]["class"], "d/up");

    let attached = DESIGN.replace("c: {up: {", "c: {up: {attach: 'pe3:eth3', ");
    let configs = network().with("pe3.conf", "interface", "interface eth7 vrf red\ninterface");
    assert_differs(&configs.against(&attached, Weak), &["extra-port pe3/red"]);
}

#[test]
fn two_sites_may_share_a_vrf() {
    let both = pe(&[
        &site("red", 1, "rt vpn both 7:10"),
        "interface eth2 vrf red\n ip address 10.2.0.1/24\n",
    ]);
    let configs = Configs::of(&[
        ("pe1.conf", &both),
        ("pe3.conf", &pe(&[&site("red", 3, "rt vpn both 7:10")])),
    ]);
    let sales: Vec<_> = DESIGN.lines().take(4).collect();
    assert_differs(&configs.against(&sales.join("\n"), Weak), &[]);
    let apart = sales.join("\n").replace("sales: [10.2", "plant: [10.2");
    let kinds = listed(&configs.against(&apart, Weak), "differences");
    assert!(
        kinds.contains(&"leak pe1/red".into()) && kinds.contains(&"leak pe3/red".into()),
        "{kinds:?}"
    );
}

#[test]
fn strong_isolation_needs_every_vrf_to_check_its_sources() {
    let guard = "vrf red\n isolation source-filter weak\nvrf blue\n isolation strong\ninterface";
    let configs =
        network().with("pe1.conf", "interface", guard).with("pe2.conf", "interface", guard);
    let report = configs.against(DESIGN, Strong);
    assert_eq!(listed(&report, "differences"), ["weak-enforcement pe3/red"]);
    assert_eq!(first(&report, "weak-enforcement")["packet"]["source"], "1.0.0.9");
}

#[test]
fn a_site_that_may_announce_anything_is_a_leak() {
    let peer = "both 7:20\n no bgp ebgp-requires-policy\n neighbor 10.5.0.2 remote-as 1";
    let configs = network().with("pe2.conf", "both 7:20", peer);
    assert_differs(&configs.against(DESIGN, Weak), &["leak pe1/blue", "weak-enforcement pe2/blue"]);
    let filter = "remote-as 1\n neighbor 10.5.0.2 prefix-list L in\nip prefix-list L permit 10.5.0.0/24 le 32";
    assert_differs(&configs.with("pe2.conf", "remote-as 1", filter).against(DESIGN, Weak), &[]);
}

/// The services go out by one target and come back by another, and `import vrf` has none.
#[test]
fn reach_is_judged_and_not_the_way_that_it_is_numbered() {
    let design = "sites:
      red1: {up: {exposes: {red: [192.168.1.0/24], extra: [192.168.1.0/24], s1: [192.168.1.0/24]}}}
      red2: {up: {exposes: {red: [192.168.2.0/24], s2: [192.168.2.0/24]}}}
      blue1: {up: {exposes: {blue: [192.168.3.0/24], s3: [192.168.3.0/24]}}}
      blue2: {up: {exposes: {blue: [192.168.4.0/24], extra: [192.168.4.0/24], s4: [192.168.4.0/24]}}}
      green: {up: {exposes: {local: [192.168.5.0/24], net: [192.168.5.0/24]}}}
      yellow: {up: {exposes: {local: [192.168.6.0/24]}}}
      internet: {up: {exposes: {net: [203.0.113.0/24]}}}
      services: {up: {exposes: {s1: LAN, s2: LAN, s3: LAN, s4: LAN}}}";
    let design = design.replace("LAN", "[198.51.100.0/24]");
    assert_differs(&audit(&lab("extranet"), Some(&design), Weak).unwrap().json(), &[]);
}

#[test]
fn a_design_that_is_not_disjoint_is_refused() {
    let design = DESIGN.replace("10.2.0.0/24", "10.1.0.0/25");
    let error = audit(network().0.path(), Some(&design), Weak).err().unwrap();
    assert!(error.to_string().contains("not disjoint"), "{error}");
}
