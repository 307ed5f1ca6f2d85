//! Who reaches whom, with no design.

use super::*;

fn reach_in(folder: &Path) -> Value {
    audit(folder, None, Isolation::Strong).unwrap().json()
}

/// The pairs are those that the lab's own test pings.
#[test]
fn the_extranet_joins_the_vrfs_that_its_hosts_show() {
    let joined = [
        ["pe1/red", "pe2/red"],
        ["pe1/blue", "pe2/blue"],
        ["pe1/red", "pe2/blue"],
        ["pe1/red", "pe2/services"],
        ["pe2/red", "pe2/services"],
        ["pe1/blue", "pe2/services"],
        ["pe2/blue", "pe2/services"],
        ["pe1/green", "pe1/yellow"],
        ["pe1/green", "pe1/default"],
    ];
    let report = reach_in(&lab("extranet"));
    let pair = |way: String| way.rsplit_once(' ').unwrap().0.to_string();
    let expected = joined.iter().flat_map(|[a, b]| [format!("{a} > {b}"), format!("{b} > {a}")]);
    assert_eq!(BTreeSet::from_iter(ways(&report).into_iter().map(pair)), expected.collect());
    assert!(ways(&report).iter().all(|way| !way.contains("default 10.")), "{report:#}");
    let mut members = items(&report, "reach").iter().flat_map(|group| items(group, "members"));
    assert!(members.all(|member| member["way"] == "both"), "{report:#}");
    assert_eq!(
        (&report["warnings"], &report["gaps"]),
        (&Value::Array(vec![]), &Value::Array(vec![]))
    );
}

#[test]
fn spokes_reach_only_the_hub_and_are_reached_from_its_other_vrf() {
    let report = reach_in(&lab("hub-and-spoke"));
    let expected = [
        "pe1/spoke1 > pe2/to-hub 0.0.0.0/0?",
        "pe1/spoke2 > pe2/to-hub 0.0.0.0/0?",
        "pe2/to-spokes > pe1/spoke1 192.168.1.0/24",
        "pe2/to-spokes > pe1/spoke2 192.168.2.0/24",
    ];
    assert_ways(&report, &expected);
    let mut members = items(&report, "reach").iter().flat_map(|group| items(group, "members"));
    assert!(members.all(|member| member["way"] == "one"));
    assert_eq!(listed(&report, "warnings"), ["unfiltered-site pe2/to-hub"]);
}

#[test]
fn the_projects_other_labs_are_modelled_whole() {
    for name in ["demo", "dual-homed", "ebgp-sites", "vpnv6", "option-b", "option-c"] {
        let report = reach_in(&lab(name));
        assert!(report["complete"] == true && !ways(&report).is_empty(), "{name}: {report:#}");
    }
}

/// The hub's label leads to a lookup, which turns one spoke's packets round to the other.
#[test]
fn a_second_lookup_joins_spokes_unless_each_next_hop_has_a_label() {
    let spoke = "rt vpn import 1:2; rt vpn export 1:1";
    let hub = site(
        "hub",
        3,
        "rt vpn import 1:1; rt vpn export 1:2; no redistribute connected; redistribute static",
    );
    let configs = Configs::of(&[
        ("pe1.conf", &pe(&[&site("a", 1, spoke), &site("b", 2, spoke)])),
        ("pe2.conf", &pe(&[&hub, "ip route 0.0.0.0/0 10.3.0.2 vrf hub\n"])),
    ]);
    let turned = "pe1/a > pe1/b 10.2.0.0/24";
    assert!(ways(&configs.reach()).contains(turned));
    let mode = "label vpn export allocation-mode per-nexthop\n  export vpn";
    let after = ways(&configs.with("pe2.conf", "  export vpn", mode).reach());
    assert!(!after.contains(turned) && after.contains("pe1/a > pe2/hub 0.0.0.0/0"), "{after:?}");
}

#[test]
fn each_source_of_routes_and_each_filter_counts() {
    let listener = site("ear", 9, "rt vpn import 1:1; no export vpn");
    let heard = |family: &str, more: &str| {
        let own = site("a", 1, &format!("rt vpn export 1:1; no redistribute connected; {family}"));
        let lists = "ip prefix-list L permit 172.16.0.0/16 le 24\nip prefix-list L permit 172.17.1.0/24\n\
                     route-map M permit 10\n match ip address prefix-list L\n";
        let report = Configs::of(&[
            ("pe1.conf", &pe(&[&own, lists, more])),
            ("pe2.conf", &pe(&[&listener])),
        ])
        .reach();
        assert_eq!(report["complete"], true, "{report:#}");
        let ways = ways(&report);
        Vec::from_iter(ways.iter().map(|way| way.rsplit(' ').next().unwrap())).join(" ")
    };
    let statics = "vrf a\n ip route 172.16.1.0/24 10.1.0.2\n ip route 172.18.0.0/24 172.16.1.1\n \
                   ip route 172.19.0.0/24 10.7.7.7\n ip route 172.20.0.0/24 blackhole\n";
    assert_eq!(heard("redistribute static", statics), "172.16.1.0/24 172.18.0.0/24");
    assert_eq!(heard("redistribute static route-map M", statics), "172.16.1.0/24");
    assert_eq!(heard("redistribute static; route-map vpn export M", statics), "172.16.1.0/24");
    assert_eq!(heard("network 10.1.0.0/24; network 10.5.0.0/24", ""), "10.1.0.0/24");
    // The aggregate leads to a lookup, which finds the link though that is not exported.
    let summary = "network 172.16.1.0/24; aggregate-address 0.0.0.0/0 summary-only";
    assert_eq!(heard(summary, statics), "10.1.0.0/24 172.16.1.0/24 172.18.0.0/24");
    assert_eq!(heard("redistribute connected", "interface eth1\n shutdown\n"), "");
    assert_eq!(heard("redistribute connected; no label vpn export", ""), "");
    assert_eq!(heard("redistribute connected", "no ip forwarding\n"), "");
    assert_eq!(heard("redistribute connected", "no router bgp 65000\n"), "");

    let (listed, ospf) =
        ("172.16.0.0/16? 172.17.1.0/24?", "router ospf vrf a\n network 10.0.0.0/8 area 0\n");
    assert_eq!(heard("redistribute ospf", ospf), "0.0.0.0/0? 10.1.0.0/24");
    assert_eq!(
        heard("redistribute ospf", &format!("{ospf} passive-interface eth1\n")),
        "10.1.0.0/24"
    );
    assert_eq!(heard("redistribute ospf route-map M", ospf), listed);
    assert_eq!(
        heard(
            "redistribute rip",
            "router rip vrf a\n network eth1\n distribute-list prefix L in\n"
        ),
        listed
    );
    let peer = "router bgp 65000 vrf a\n neighbor ce peer-group\n neighbor ce remote-as 1\n neighbor 10.1.0.2 peer-group ce\n";
    assert_eq!(heard("import vpn", peer), "", "RFC 8212");
    assert_eq!(heard("import vpn", &format!("{peer} neighbor ce prefix-list L in\n")), listed);
}

#[test]
fn an_import_map_sets_one_vrf_apart_from_the_others() {
    let both = "rt vpn both 1:1";
    let picky = site("c", 3, "rt vpn both 1:1; route-map vpn import M");
    let map = "ip prefix-list L permit 10.1.0.0/24\nroute-map M permit 10\n match ip address prefix-list L\n";
    let all = ways(
        &Configs::of(&[("pe.conf", &pe(&[&site("a", 1, both), &site("b", 2, both), &picky, map]))])
            .reach(),
    );
    assert!(all.len() == 5 && !all.contains("pe/c > pe/b 10.2.0.0/24"), "{all:?}");
}

#[test]
fn a_static_route_leaks_one_way() {
    let leak = "ip route 10.2.0.0/16 far vrf a nexthop-vrf far\n";
    let config = pe(&[&site("a", 1, "no export vpn"), &site("far", 2, "no export vpn"), leak]);
    assert_ways(&Configs::of(&[("pe.conf", &config)]).reach(), &["pe/a > pe/far 10.2.0.0/24"]);
}

#[test]
fn isolation_stops_a_spoke_until_its_targets_are_paired() {
    let spoke = site("a", 1, "rt vpn import 1:2; rt vpn export 1:1");
    let hub = site("hub", 2, "rt vpn import 1:1; rt vpn export 1:2");
    let configs = Configs::of(&[("pe.conf", &pe(&[&spoke, &hub, "vrf a\n isolation strong\n"]))]);
    let back = "pe/hub > pe/a 10.1.0.0/24";
    assert_ways(&configs.reach(), &[back]);
    let paired = configs.with("pe.conf", "strong", "strong\n isolation pair 1:2 1:1");
    assert_ways(&paired.reach(), &[back, "pe/a > pe/hub 10.2.0.0/24"]);
}

#[test]
fn lone_targets_overlaps_and_shared_distinguishers_draw_warnings() {
    let one = pe(&[
        &site("a", 1, "rt vpn both 1:1"),
        &site("b", 2, "rt vpn export 1:7; rd vpn export 1:1"),
    ]);
    let other = pe(&[&site("a", 1, "rt vpn import 1:1 1:8; rt vpn export 1:1")]);
    let report = Configs::of(&[("pe1.conf", &one), ("pe2.conf", &other)]).reach();
    let expected =
        ["unused-target pe2/a", "unused-target pe1/b", "shared-rd pe1/b", "overlap pe1/a"];
    assert_eq!(listed(&report, "warnings"), expected);
}

#[test]
fn a_router_is_a_file_or_a_folder_and_other_input_is_refused() {
    let (a, b) = (site("a", 1, "rt vpn both 1:1"), site("a", 2, "rt vpn both 1:1"));
    let (ports, bgp) = a.split_at(a.find("router").unwrap());
    let files = [
        ("east/pe1/fibd.conf", ports),
        ("east/pe1/bgpd.conf", &pe(&[bgp])),
        ("x.conf", &pe(&[&b, "hostname pe2\n"])),
    ];
    assert_ways(
        &Configs::of(&files).reach(),
        &["pe1/a > pe2/a 10.2.0.0/24", "pe2/a > pe1/a 10.1.0.0/24"],
    );

    let refusal = |files: &[(&str, &str)], cause: &str| {
        let error = audit(Configs::of(files).0.path(), None, Isolation::Strong).err().unwrap();
        assert!(error.to_string().contains(cause), "{error}");
    };
    refusal(&[("notes.txt", "")], "has no router's config");
    refusal(&[("bird.conf", "protocol device {}\n")], "no file is Weft's config or FRR's");
    refusal(
        &[("pe.conf", &a), ("bird.conf", "vpn4 table vpns;\n")],
        "neither Weft's config nor FRR's",
    );
    let with_site = Configs::of(&[("pe.conf", &a), ("bird.conf", "protocol device {}\n")]);
    assert_eq!(listed(&with_site.reach(), "warnings"), ["skipped -/-"]);
    refusal(&[("a/pe.conf", &a), ("b/pe.conf", &b)], "two routers are called pe");
    let twice = [a.as_str(), &site("b", 2, "import vrf b")].concat();
    refusal(&[("pe.conf", &twice)], "a VRF cannot import itself");
}
