//! A site in one VPN that announces a part of a site in another.

use serde_json::json;

use crate::harness::traffic::counter;
use crate::harness::{Lab, assert_has};

#[test]
#[ignore = "needs ping and ip"]
fn a_longer_prefix_draws_another_vpns_traffic_unless_overlaps_are_rejected() {
    const RED2: &str = "192.168.2.2";
    const STOLEN: &str = "192.168.2.0/25";
    let lab = Lab::up("extranet");
    let [pe1, pe2, red1, red2, blue2] =
        ["pe1", "pe2", "red1", "red2", "blue2"].map(|it| lab.node(it));
    red1.eventually_reaches(RED2);
    let hearers = || {
        let echoes = || [red2, blue2].map(|host| counter(host, "IcmpInEchos"));
        let before = echoes();
        red1.eventually_reaches(RED2);
        let after = echoes();
        [after[0] > before[0], after[1] > before[1]]
    };

    // Blue2 shares the extranet with red1, and no VPN with red2.
    blue2.run(&format!("ip addr add {RED2}/32 dev lo"));
    pe2.configure(&format!("ip route {STOLEN} 192.168.4.2 vrf blue"));
    pe2.configure("router bgp 64500 vrf blue\naddress-family ipv4 unicast\nredistribute static");
    pe1.eventually_shows("show ip route vrf red", STOLEN);
    assert_eq!(hearers(), [false, true]);
    let overlap = json!({
        "later": {"prefix": STOLEN, "site": "rd 10.255.0.2:2 at 10.255.0.2"},
        "earlier": {"prefix": "192.168.2.0/24", "site": "rd 10.255.0.2:1 at 10.255.0.2"},
        "rejected": false,
    });
    let all = pe1.json("show bgp vrf all overlaps");
    assert_eq!(
        [&all["red"]["overlaps"], &all["green"]["overlaps"]],
        [&json!([overlap]), &json!([])]
    );

    pe1.configure("vrf red\noverlap reject");
    pe1.eventually_lacks("show ip route vrf red", STOLEN);
    assert_eq!(hearers(), [true, false]);
    assert_has(&pe1.shell("show bgp vrf red overlaps"), "rejected");
    assert_has(&pe1.shell("show running-config"), "vrf red\n overlap reject\n");

    let log = pe1.run("cat /run/log");
    let line = "192.168.2.0/25 from rd 10.255.0.2:2 at 10.255.0.2 overlaps 192.168.2.0/24 from rd 10.255.0.2:1";
    assert_eq!(log.matches(line).count(), 1, "{log}");
}
