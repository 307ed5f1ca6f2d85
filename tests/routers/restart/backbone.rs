//! A VPN and a pseudowire go on while fibd, ldpd or bgpd of a PE or a P router is killed.

use serde_json::{Value, json};

use crate::harness::provider::{FAR_HOST, core, edge, with_customers};
use crate::harness::traffic::Pings;
use crate::harness::{Lab, Node, Topology, assert_has, eventually, until};

const ROUTERS: [&str; 3] = ["pe1", "p", "pe2"];
const FAR_OFFICE: &str = "192.168.0.2";

pub(super) fn pid(router: Node<'_>, daemon: &str) -> String {
    router.run(&format!("cat /run/weft/{daemon}.pid")).trim().into()
}

/// Returns once its successor answers.
pub(super) fn replace(router: Node<'_>, daemon: &str, signal: &str) {
    let first = pid(router, daemon);
    router.run(&format!("kill -{signal} {first}"));
    until("it is started again", || pid(router, daemon), |now| !now.is_empty() && *now != first);
    router.eventually_shows("show daemons", daemon);
}

pub(super) fn logged(router: Node<'_>, text: &str) -> usize {
    router.run("cat /run/log").matches(text).count()
}

/// OSPF follows LDP and BFD, and BGP has BFD too. A busy machine is no failure.
fn router(n: u8, links: &[u8]) -> String {
    let ports = (1..=links.len()).map(|n| format!("interface eth{n}\n ip ospf bfd profile calm\n"));
    core(n, links)
        + &String::from_iter(ports)
        + "router ospf\n mpls ldp-sync\nbfd\n profile calm\n  detect-multiplier 20\n"
}

fn pe(n: u8, link: u8, peer: u8) -> String {
    router(n, &[link])
        + &edge(n, peer, link)
        + &format!(
            "router bgp 65000\n neighbor 10.255.0.{peer} bfd profile calm\n\
             router bgp 65000 vrf blue\n address-family ipv4 unicast\n  label vpn export 7000\n\
             l2vpn office type vpls\n member interface eth5\n member pseudowire mpw1\n  \
             neighbor lsr-id 10.255.0.{peer}\n  pw-id 1\n"
        )
}

fn backbone() -> Lab {
    let office =
        |n| json!({"kind": "linux", "exec": [format!("ip addr add 192.168.0.{n}/24 dev eth1")]});
    with_customers(Topology::new())
        .weft("pe1", &pe(1, 1, 3))
        .weft("p", &router(2, &[1, 2]))
        .weft("pe2", &pe(3, 2, 1))
        .node("office1", office(1))
        .node("office2", office(2))
        .link_with_mtu("pe1:eth1", "p:eth1", 1600)
        .link_with_mtu("p:eth2", "pe2:eth1", 1600)
        .link("office1:eth1", "pe1:eth5")
        .link("office2:eth1", "pe2:eth5")
        .up()
}

fn await_sessions(lab: &Lab) {
    for router in ROUTERS.map(|name| lab.node(name)) {
        let count =
            |command, word| router.try_shell(command).unwrap_or_default().matches(word).count();
        let counts = || {
            [count("show mpls ldp neighbor", "OPERATIONAL"), count("show bfd peers", "Status: up")]
        };
        until("its LDP and BFD sessions are up", counts, |it| *it == [2, 2]);
        router.eventually_lacks("show ip ospf mpls ldp-sync", "not achieved");
        router.eventually_lacks("show mpls ldp igp-sync", "its labels");
    }
    lab.node("pe1").eventually_shows("show bgp neighbors", "= Established");
}

/// Where every label leads, and each interface's index.
fn tables(lab: &Lab) -> [(String, Vec<Value>); 3] {
    ROUTERS.map(|name| {
        let interfaces = lab.node(name).json("show interface");
        let indexes = interfaces.as_object().unwrap().values().map(|it| it["index"].clone());
        (lab.node(name).shell("show mpls table"), indexes.collect())
    })
}

#[test]
#[ignore = "needs ip, ping, ss and tshark"]
fn killing_fibd_costs_under_a_second_and_ldpd_or_bgpd_nothing() {
    let lab = backbone();
    let [pe1, p, pe2] = ROUTERS.map(|name| lab.node(name));
    let flows = [("red1", FAR_HOST), ("blue1", FAR_HOST), ("office1", FAR_OFFICE)];
    let start_pings = || flows.map(|(host, target)| Pings::start(lab.node(host), target));
    // It comes last, and would come first in a cold start.
    pe1.configure("interface blue vrf blue\nip address 172.16.0.1/32");
    await_sessions(&lab);
    drop(start_pings());
    let before = tables(&lab);
    let _program = pe1.vrf("red").spawn("sleep 300");
    let network = || pe1.vrf("red").run("readlink /proc/self/ns/net; ip -br address");
    let first_network = network();

    let connections = || {
        [pe1, p].map(|it| {
            it.vrf("default").run("ss -Htn state established | awk '{print $3, $4}' | sort")
        })
    };
    let (first_connections, news) = (connections(), || {
        ROUTERS.map(|it| {
            [logged(lab.node(it), "session is down"), logged(lab.node(it), "highest cost")]
        })
    });
    let first_news = news();
    for router in [pe1, p] {
        let pings = start_pings();
        replace(router, "fibd", "KILL");
        until("it has recovered", || logged(router, "recovered in"), |count| *count == 1);
        let lost = pings.map(|it| it.lost().len());
        eprintln!("pings lost with fibd: {lost:?}");
        assert!(lost.iter().all(|count| *count < 50), "lost: {lost:?}");
    }
    await_sessions(&lab);
    assert_eq!((connections(), network(), news()), (first_connections, first_network, first_news));
    assert_eq!(ROUTERS.map(|it| logged(lab.node(it), "has failed")), [0; 3], "BFD");
    assert_eq!(tables(&lab), before);
    pe1.vrf("red").eventually_reaches(FAR_HOST);

    let (pings, mut capture) = (start_pings(), lab.capture("p:eth1"));
    for router in [pe1, p] {
        replace(router, "ldpd", "KILL");
        await_sessions(&lab);
    }
    assert_has(&pe1.shell("show mpls ldp graceful-restart"), "Restarting for");
    assert_eq!(pe2.json("show mpls ldp graceful-restart")["neighbors"][0]["state"], "recovering");
    replace(pe1, "bgpd", "KILL");
    pe1.eventually_lacks("show ip route vrf all", "stale");
    pings.into_iter().for_each(Pings::assert_none_lost);
    assert_eq!(tables(&lab), before);
    let fields =
        ["flag_l", "reconn_to", "recovery_time"].map(|it| format!("ldp.msg.tlv.ft_sess.{it}"));
    let inits = "ldp.msg.type == 0x200 && ip.src == 10.255.0.1 && ip.dst == 10.255.0.2";
    let offer = capture.frames(inits, &fields.each_ref().map(String::as_str)).remove(0);
    let recovery: u32 = offer.strip_prefix("1 120000 ").expect(&offer).parse().unwrap();
    assert!((1..120_000).contains(&recovery), "{offer}");
    assert_eq!(capture.faults("ldp"), [""; 0]);
    let is_diverted = "ospf.lsa.router.metric0 == 65535";
    assert_eq!(capture.frames(is_diverted, &[]), [""; 0]);

    // SIGTERM is no restart.
    let kept = logged(p, "labels are kept");
    pe1.run(&format!("kill {}", pid(pe1, "weft")));
    eventually("it stops", || pe1.try_run("flock -n /run/weft/weft.pid true"));
    until("LDP is shut down", || logged(p, "received Shutdown"), |count| *count == 1);
    assert_eq!(logged(p, "labels are kept"), kept);
    assert_has(&pe2.shell("show bgp neighbors").to_lowercase(), "administrative shutdown");
    pe2.eventually_lacks("show bgp ipv4 vpn", "192.168.1.0/24");
}
