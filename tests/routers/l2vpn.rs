//! Pseudowires and VPLS, in labs/l2vpn.

use serde_json::Value;

use crate::harness::traffic::assert_apart;
use crate::harness::{Lab, Node, assert_has, until};

const SECOND: &str = "192.168.0.2";
const SECONDS_MAC: &str = "02:77:ef:70:00:02";
/// The PEs' labels. Left to guess whether there is a control word, tshark goes by MAC addresses.
const PSEUDOWIRES: &[&str] = &["-d", "mpls.label==16-10999,pwethcw"];

/// The member of `office` behind which a PE has heard the second host.
fn place_of_second(pe: Node<'_>) -> Value {
    pe.json("show l2vpn mac office")["office"][SECONDS_MAC]["interface"].take()
}

#[test]
#[ignore = "needs ping, ip, ss, iperf3 and tshark"]
fn three_sites_share_one_ethernet() {
    let lab = Lab::up("l2vpn");
    let [pe1, office1, office2, office3] =
        ["pe1", "office1", "office2", "office3"].map(|it| lab.node(it));
    let mut core = lab.capture("p:eth1");
    for (host, target) in [(office1, SECOND), (office1, "192.168.0.3"), (office3, SECOND)] {
        host.eventually_reaches(&format!("-M do -s 1472 {target}"));
    }
    assert_has(&pe1.shell("show l2vpn bridge office"), "control word");

    // OSPF in a VLAN of the customer's, and a line whose ends have different VLANs.
    for target in ["172.16.0.2", "172.17.0.2"] {
        lab.node("ce1").vrf("default").eventually_reaches(&format!("-M do -s 1472 {target}"));
    }
    for vlan in [10, 100] {
        let filter = format!("pwethcw && vlan.id == {vlan} && icmp");
        assert!(!core.frames_with(PSEUDOWIRES, &filter, &[]).is_empty());
    }
    let faults = "pwethcw && (_ws.malformed || _ws.expert.severity == error)";
    assert_eq!(core.frames_with(PSEUDOWIRES, faults, &[]), [""; 0]);

    let mut bystander = lab.capture("office3:eth1");
    office1.exchanges_tcp_with(office2, SECOND);
    assert_apart(&lab, &[["office1", "office2"], ["rival1", "rival2"]], SECOND);
    assert_eq!(bystander.frames("tcp || udp", &[]), [""; 0], "learnt unicast is not flooded");
    assert_eq!(place_of_second(pe1), "mpw2");
    assert_has(&pe1.shell("show l2vpn mac"), SECONDS_MAC);

    // The second host leaves its site, and turns up at the third.
    lab.set_link("office2:eth1", "down");
    lab.node("pe2").eventually_shows("show l2vpn bridge office", "down: no carrier");
    until("pe2 withdraws its address", || place_of_second(pe1), Value::is_null);
    office3.run(&format!(
        "ip link set eth1 address {SECONDS_MAC} && ip addr flush dev eth1 && ip addr add {SECOND}/24 dev eth1"
    ));
    office3.eventually_reaches("192.168.0.1");
    office1.eventually_reaches(SECOND);
    assert_eq!(place_of_second(pe1), "mpw3");
    assert_eq!(pe1.json("show l2vpn mac rival")["rival"][SECONDS_MAC]["interface"], "rival2");

    // A limit and a class take hold in a running VPN, and a lost path is told.
    pe1.configure("interface eth1\nqos bandwidth 100mbit\nqos class office rate 10mbit mark ef match l2vpn office");
    let mut core = lab.capture("p:eth1");
    office1.eventually_reaches(SECOND);
    assert_eq!(
        core.frames_with(PSEUDOWIRES, "icmp.type == 8", &["mpls.exp"]).pop().unwrap(),
        "5,5"
    );
    pe1.configure("l2vpn rival type vpls\nmac limit 1");
    pe1.shell("clear l2vpn mac rival");
    lab.node("rival1").assert_cannot_reach(SECOND);
    until("the limit drops a frame", || pe1.drops("mac-limit"), |count| *count > 0);
    lab.set_link("p:eth2", "down");
    for vpn in ["line", "rival"] {
        pe1.eventually_shows(&format!("show l2vpn bridge {vpn}"), "down: no labelled path");
    }
    lab.set_link("p:eth2", "up");
    lab.node("ce1").vrf("default").eventually_reaches("172.17.0.2");
    pe1.eventually_lacks("show l2vpn bridge", "down");
}
