//! `isolation` in config that was written by hand, and traces of made-up packets.

use serde_json::{Value, json};

use crate::bgp::restart::restart_bgpd;
use crate::harness::provider::FAR_HOST;
use crate::harness::traffic::{Pings, counter};
use crate::harness::{Lab, assert_has, succeed, until};

fn trace(lab: &Lab, arguments: &str) -> Value {
    let text = succeed(lab.command("trace").args(arguments.split(' ')).arg("--json"));
    serde_json::from_str(&text).unwrap()
}

fn routers(trace: &Value) -> Vec<&str> {
    trace["hops"].as_array().unwrap().iter().map(|hop| hop["node"].as_str().unwrap()).collect()
}

#[test]
#[ignore = "needs ping and ip"]
fn an_extranet_keeps_to_its_vpns_as_routes_change_and_bgpd_restarts() {
    const BLUE2: &str = "192.168.4.2";
    let lab = Lab::up("extranet");
    let [pe1, pe2, red1, blue2] = ["pe1", "pe2", "red1", "blue2"].map(|it| lab.node(it));
    // Red's own VPN has this network, and the extranet has not.
    red1.run("ip addr add 172.20.0.2/32 dev eth1");
    pe1.configure("ip route 172.20.0.0/16 192.168.1.2 vrf red");
    pe1.configure("router bgp 64500 vrf red\naddress-family ipv4 unicast\nredistribute static");
    let from_inside = |to: &str| format!("-I 172.20.0.2 {to}");
    red1.eventually_reaches(BLUE2);
    red1.eventually_reaches(&from_inside("192.168.2.2"));
    let arrives = || {
        let before = counter(blue2, "IcmpInEchos");
        let _ = red1.ping(&from_inside(BLUE2));
        counter(blue2, "IcmpInEchos") > before
    };
    assert!(arrives());

    let strong = "isolation strong\nisolation pair 64500:200 64500:201";
    pe1.configure(&format!("vrf red\n{strong}"));
    pe2.configure(&format!("vrf red\n{strong}\nvrf blue\n{strong}\nvrf services\n{strong}"));
    assert!(!arrives());
    let drop = &pe1.json("show isolation")["red"]["drops"][0];
    let facts = ["reason", "lastSource", "lastDestination"].map(|key| &drop[key]);
    assert_eq!(facts, ["isolated", "172.20.0.2", BLUE2]);
    for allowed in [BLUE2, "198.51.100.2", "192.168.1.1", &from_inside("192.168.2.2")] {
        red1.eventually_reaches(allowed);
    }
    assert_has(
        &pe1.shell("show packet-path vrf red 172.20.0.2 192.168.4.2"),
        "Dropped as isolated",
    );
    assert_eq!(
        pe1.json("show packet-path vrf red 192.168.2.2 192.168.4.2")["reason"],
        "spoofed-source"
    );
    let allowed = trace(&lab, "pe1 --vrf red 192.168.1.2 192.168.4.2");
    assert_eq!(routers(&allowed), ["pe1", "rr", "pe2"]);
    assert_eq!([&allowed["verdict"], &allowed["interface"]], ["delivered", "eth3"]);

    let pings = Pings::start(red1, BLUE2);
    restart_bgpd(pe1, || ());
    pings.assert_none_lost();

    pe1.configure("ip prefix-list offered permit 172.20.0.0/16");
    red1.eventually_reaches(&from_inside(BLUE2));
    let routes = &pe1.json("show isolation vrf red routes")["red"]["routes"];
    assert_eq!(routes["172.20.0.0/16"]["targets"], json!(["64500:1", "64500:100", "64500:201"]));
}

#[test]
#[ignore = "needs ping"]
fn a_trace_goes_through_tunnels_tags_and_ciphers() {
    let lab = Lab::of_file("vpn-id", "labs/vpn-id.yml");
    lab.node("red1").eventually_reaches(FAR_HOST);
    let red = || trace(&lab, &format!("pe1 --vrf red 192.168.1.2 {FAR_HOST}"));
    until("red takes its own path", red, |it| routers(it) == ["pe1", "north", "pe2"]);
    assert_eq!(red()["verdict"], "delivered");
    assert_has(&red().to_string(), "under ESP");
    lab.node("red1").ping(FAR_HOST).unwrap();
    assert_eq!(lab.node("pe2").drops("esp-replay"), 0);
}
