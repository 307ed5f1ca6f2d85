//! What `weft compile` writes for random designs, as it is and with one line changed.

use std::process::ExitCode;

use clap::Parser;
use fastrand::Rng;
use serde_json::{Map, json};

use super::*;
use crate::Compile;
use crate::verify::{Filter, Forwarding, Mode};

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    compile: Compile,
}

/// Each class has addresses of its own, and exposes them, or parts of them, to some of four VPNs.
fn random_design(random: &mut Rng) -> String {
    let (mut sites, mut n) = (Map::new(), 0);
    for site in 0..random.usize(3..7) {
        let mut classes = Map::new();
        for class in 0..1 + usize::from(random.u8(..4) == 0) {
            n += 1;
            let parts = [
                format!("10.{n}.0.0/16"),
                format!("10.{n}.1.0/24"),
                format!("10.{n}.1.64/26"),
                format!("10.{n}.2.0/24"),
                format!("fd00:{n}::/32"),
                format!("fd00:{n}:1::/48"),
            ];
            let mut exposes = Map::new();
            for _ in 0..random.usize(1..4) {
                let count = random.usize(1..3);
                let prefixes = random.choose_multiple(parts.iter(), count);
                exposes.insert(format!("v{}", random.u8(..4)), json!(prefixes));
            }
            let (pe, homes) = (random.u8(..3), 1 + u8::from(random.u8(..4) == 0));
            let attach: Vec<_> =
                (0..homes).map(|more| format!("pe{}:eth{n}", (pe + more) % 3)).collect();
            let routing = ["static", "ospf", "rip", "bgp"][random.usize(..4)];
            classes.insert(
                format!("c{class}"),
                json!({"attach": attach, "routing": routing, "exposes": exposes}),
            );
        }
        sites.insert(format!("s{site}"), classes.into());
    }
    json!({"sites": sites}).to_string()
}

fn compiled(design: &str, options: &[&str]) -> Configs {
    let configs = Configs::of(&[("design.yml", design)]);
    let [file, folder] =
        ["design.yml", "out"].map(|it| configs.0.path().join(it).display().to_string());
    let arguments = Arguments::parse_from(["compile", &file, "-o", &folder].iter().chain(options));
    assert_eq!(arguments.compile.run(), ExitCode::SUCCESS, "{design}");
    configs
}

#[test]
fn the_audit_of_compiled_config_agrees_with_the_verifier_on_what_is_enforced() {
    let mut random = Rng::with_seed(weft_testkit::seed());
    let per_site = |filter| Mode { forwarding: Forwarding::PerSite, filter };
    let strong = Mode { forwarding: Forwarding::SourceDestination, filter: Filter::None };
    let mut levels = BTreeSet::new();
    for round in 0..40 {
        let (options, mode) = [
            (["--isolation", "strong"], strong),
            (["--isolation", "strong-filter"], per_site(Filter::Strong)),
            (["--isolation", "weak-filter"], per_site(Filter::Weak)),
            (["--isolation", "none"], per_site(Filter::None)),
            (["--target", "frr"], per_site(Filter::None)),
        ][round % 5];
        let text = random_design(&mut random);
        let design = Design::parse(&Source::new("", &text)).unwrap();
        let level = verify::Network::new(&design).unwrap().verify(mode).isolation();
        let configs = compiled(&text, &options);
        for required in [Isolation::Weak, Isolation::Strong] {
            let report = configs.against(&text, required);
            let mut kinds = items(&report, "differences").iter().map(|it| &it["kind"]);
            let is_right =
                report["passed"] == (level >= required) && kinds.all(|it| it == "weak-enforcement");
            assert!(
                is_right && items(&report, "warnings").is_empty(),
                "{options:?} {required}\n{text}\n{report:#}"
            );
        }
        levels.insert(level);
    }
    assert_eq!(levels.len(), 3);
}

#[test]
fn each_kind_of_change_is_found_at_its_router_and_vrf() {
    let mut random = Rng::with_seed(weft_testkit::seed());
    // The class `x/up` is in VPN v0 with `y/up`, and not in the VPN of `z/up`.
    let known = json!({
        "x": {"up": {"attach": "pe0:eth90", "exposes": {"v0": ["10.90.0.0/16"]}}},
        "y": {"up": {"attach": "pe1:eth91", "exposes": {"v0": ["10.91.0.0/16"]}}},
        "z": {"up": {"attach": "pe2:eth92", "exposes": {"apart": ["10.92.0.0/16"]}}},
    });
    let family = "router bgp 65000 vrf x-up\n address-family ipv4 unicast\n";
    let map = "route-map x-up.export.ipv4 permit 1\n";
    let unguarded = "vrf x-up\n no isolation\n";
    for (change, expected) in [
        (format!("{family}rt vpn import 1:11"), &["target pe0/x-up", "missing-route pe0/x-up"][..]),
        (format!("{family}rt vpn import 1:1 1:2"), &["target pe0/x-up", "stray-route pe0/x-up"]),
        (
            format!("{family}rt vpn import 1:1 1:2\n{unguarded}"),
            &["target pe0/x-up", "leak pe0/x-up"],
        ),
        (format!("{family}rt vpn import 1:1 9:9"), &["target pe0/x-up"]),
        (format!("{family}no import vpn"), &["target pe0/x-up", "missing-route pe0/x-up"]),
        (
            format!("{map}set extcommunity rt 1:11"),
            &["target pe0/x-up", "missing-route pe1/y-up", "blocked pe0/x-up"],
        ),
        (format!("{map}set extcommunity rt 1:1 1:2"), &["target pe0/x-up", "leak pe2/z-up"]),
        (format!("{family}no redistribute static"), &["missing-route pe1/y-up"]),
        ("ip route 10.90.7.0/24 blackhole vrf x-up".into(), &["missing-route pe1/y-up"]),
        ("interface eth90\n shutdown".into(), &["missing-route pe1/y-up"]),
        ("interface eth90 vrf default".into(), &["missing-vrf pe0/-", "extra-vrf pe0/x-up"]),
        ("interface eth99 vrf x-up".into(), &["extra-port pe0/x-up"]),
        (site("spy", 99, "rt vpn import 1:2"), &["extra-vrf pe0/spy"]),
        (unguarded.into(), &["weak-enforcement pe0/x-up"]),
    ] {
        let mut design: Value = serde_json::from_str(&random_design(&mut random)).unwrap();
        design["sites"].as_object_mut().unwrap().extend(known.as_object().unwrap().clone());
        design["vpns"] = json!({"v0": {"target": "1:1"}, "apart": {"target": "1:2"}});
        design["provider"] = json!({"as": 65000});
        let design = design.to_string();
        let configs = compiled(&design, &[]);
        let file = configs.0.path().join("out/pe0/weft.conf");
        fs::write(&file, format!("{}{change}\n", fs::read_to_string(&file).unwrap())).unwrap();
        let report = configs.against(&design, Isolation::Strong);
        let found = listed(&report, "differences");
        assert!(
            expected.iter().all(|it| found.contains(&it.to_string())),
            "{change}\n{found:?}\n{report:#}"
        );
        let mut targets = found.iter().filter(|it| it.starts_with("target"));
        assert!(
            targets.all(|it| it == "target pe0/x-up") && report["complete"] == true,
            "{change}\n{report:#}"
        );
    }
}

#[test]
fn a_mesh_is_held_and_told_once_and_not_for_each_pair_of_its_sites() {
    let site = |n: usize| {
        let prefixes = [format!("10.{}.{}.0/24", n / 256, n % 256)];
        let exposes = json!({"services": prefixes, format!("v{}", n / 4): prefixes});
        (
            format!("s{n}"),
            json!({"up": {"attach": format!("pe{}:eth{n}", n % 3), "exposes": exposes}}),
        )
    };
    let design = json!({"sites": Map::from_iter((0..200).map(site))}).to_string();
    let configs = compiled(&design, &[]);
    let report = audit(configs.0.path(), None, Isolation::Strong).unwrap();
    let routes: usize = report.network.feeds.iter().map(|feed| feed.routes.iter().count()).sum();
    let json = report.json();
    let rows: usize = items(&json, "reach").iter().map(|group| items(group, "members").len()).sum();
    assert_eq!((routes, rows), (400, 400));
    assert!(report.to_string().contains("  and 160 more\n"));
}
