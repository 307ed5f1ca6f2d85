//! `weft verify` on running routers.

use std::collections::BTreeSet;
use std::fs;

use serde_json::Value;

use crate::harness::{Lab, assert_has, project, succeed, until};

const DESIGN: &str = "
provider: {as: 65000}
vpns:
  intranet: {target: '65000:1'}
sites:
  factory:
    uplink:
      attach: pe1:eth1
      exposes: {intranet: [10.1.0.0/16, 'fd00:1::/32'], suppliers: [10.1.9.0/24]}
  office:
    uplink: {attach: 'pe2:eth1', exposes: {intranet: [10.2.0.0/16, 'fd00:2::/32']}}
  shop:
    uplink: {attach: 'pe1:eth2', routing: bgp, exposes: {intranet: [10.3.0.0/16]}}
  supplier:
    uplink: {attach: 'pe2:eth2', exposes: {suppliers: [10.4.0.0/16]}}
";

/// The exit status, and all that was printed.
fn verify(lab: &Lab, arguments: &[&str]) -> (i32, String) {
    let output =
        lab.weft().current_dir(lab.folder()).arg("verify").args(arguments).output().unwrap();
    let text = [output.stdout, output.stderr].concat();
    (output.status.code().unwrap(), String::from_utf8(text).unwrap())
}

fn report(lab: &Lab, arguments: &[&str]) -> (i32, Value) {
    let (status, text) = verify(lab, &[arguments, &["--json"]].concat());
    (status, serde_json::from_str(&text).unwrap_or(text.into()))
}

/// Waits until the differences are these, each as `kind router vrf`, and gives them.
fn eventually_differs(lab: &Lab, expected: &[&str]) -> Value {
    let are_these = |(status, report): &(i32, Value)| {
        let line = |it: &Value| {
            ["kind", "router", "vrf"].map(|key| it[key].as_str().unwrap_or("-")).join(" ")
        };
        let found =
            BTreeSet::from_iter(report["differences"].as_array().into_iter().flatten().map(line));
        *status == i32::from(!expected.is_empty())
            && found == expected.iter().map(|it| it.to_string()).collect()
    };
    let audit = || report(lab, &["audited.yml", "--live", "--lab", "audited"]);
    until(&format!("the audit finds {expected:?}"), audit, are_these).1["differences"].take()
}

#[test]
#[ignore = "needs ip and ping"]
fn the_live_audit_finds_what_is_changed_by_hand_and_names_the_router_and_the_vrf() {
    let lab = Lab::named("audited");
    fs::write(lab.folder().join("audited.yml"), DESIGN).unwrap();
    succeed(lab.weft().current_dir(lab.folder()).args([
        "compile",
        "audited.yml",
        "-o",
        "out",
        "--lab",
    ]));
    succeed(lab.weft().args(["lab", "up"]).arg(lab.folder().join("out/lab.yml")));
    eventually_differs(&lab, &[]);
    let [pe1, pe2] = ["pe1", "pe2"].map(|name| lab.node(name));
    let family = |vrf| format!("router bgp 65000 vrf {vrf}-uplink\naddress-family ipv4 unicast");

    pe2.configure(&format!("{}\nrt vpn import 65000:11", family("office")));
    let found =
        eventually_differs(&lab, &["target pe2 office-uplink", "missing-route pe2 office-uplink"]);
    assert_eq!([&found[0]["found"], &found[0]["expected"]], ["65000:11", "65000:1"]);
    assert_eq!(found[0]["file"], Value::Null);
    let (status, text) = verify(&lab, &["audited.yml", "--lab", "audited"]);
    assert_eq!(status, 1);
    assert_has(&text, "pe2 vrf office-uplink: it imports 65000:11, where VPN intranet has 65000:1");
    // The files have not changed.
    assert_eq!(verify(&lab, &["audited.yml", "--configs", "out"]).0, 0);
    pe2.configure(&format!("{}\nrt vpn import 65000:1", family("office")));
    eventually_differs(&lab, &[]);

    // Only the second lookup, on the far router, shows this.
    pe2.configure(
        "ip route 10.4.0.0/17 blackhole vrf supplier-uplink\n\
                   ip prefix-list supplier-uplink.export.ipv4.1 seq 1 deny 10.4.0.0/17",
    );
    let found = eventually_differs(
        &lab,
        &["missing-route pe1 factory-uplink", "blocked pe2 supplier-uplink"],
    );
    assert_eq!(found[0]["prefix"], "10.4.0.0/17");
    pe2.configure("no ip route 10.4.0.0/17 blackhole vrf supplier-uplink");
    eventually_differs(&lab, &[]);

    let leak = "ip route 10.2.0.0/16 office-uplink vrf supplier-uplink nexthop-vrf office-uplink";
    pe2.configure(leak);
    eventually_differs(&lab, &["stray-route pe2 supplier-uplink"]);
    pe2.configure("vrf supplier-uplink\nno isolation");
    let found = eventually_differs(
        &lab,
        &["leak pe2 supplier-uplink", "weak-enforcement pe2 supplier-uplink"],
    );
    for packet in found.as_array().unwrap().iter().map(|it| &it["packet"]) {
        let [source, destination] =
            ["source", "destination"].map(|key| packet[key].as_str().unwrap());
        let path = ["pe2", "--vrf", "supplier-uplink", source, destination, "--json"];
        let trace =
            || serde_json::from_str::<Value>(&succeed(lab.command("trace").args(path))).unwrap();
        let to = &packet["to"];
        until(&format!("{packet} arrives"), trace, |it| {
            it["verdict"] == "delivered"
                && (&it["node"], &it["interface"]) == (&to["router"], &to["interface"])
        });
    }

    pe1.configure("vrf shop-uplink\nfilter in 10 deny protocol tcp");
    let (status, text) = verify(&lab, &["audited.yml", "--lab", "audited"]);
    assert_eq!(status, 2, "{text}");
    assert_has(&text, "unmodelled: pe1 vrf shop-uplink: `filter in 10 deny protocol tcp`");
}

#[test]
#[ignore = "needs ip"]
fn running_routers_reach_what_their_config_foretells() {
    for name in ["extranet", "option-b"] {
        let (lab, folder) = (Lab::up(name), project("labs").join(name));
        let (status, foretold) = report(&lab, &["--configs", folder.to_str().unwrap()]);
        assert!(status == 0 && foretold["reach"][0].is_object(), "{foretold:#}");
        let live = || report(&lab, &["--lab", name]);
        until(&format!("{:#}", foretold["reach"]), live, |(status, it)| {
            *status == 0 && it["reach"] == foretold["reach"]
        });

        let run_dir = |node| format!("labs/{name}/nodes/{node}/weft");
        let (status, text) = verify(&lab, &["--live", &run_dir("pe1")]);
        assert_eq!(status, 2, "{text}");
        assert_has(&text, "a router that was not read");
        let (status, text) = verify(&lab, &["--live", &run_dir("pe1"), &run_dir("pe9")]);
        assert_eq!(status, 2, "{text}");
        assert_has(&text, "fibd is not running");
    }
}
