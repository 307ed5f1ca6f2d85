//! Graceful restart of OSPF (RFC 3623, RFC 5187), and a restart of ripd.

use serde_json::{Value, json};

use crate::harness::provider::{FAR_HOST, core, vpn_session};
use crate::harness::traffic::Pings;
use crate::harness::{Lab, Node, Topology, assert_has, until};

const PREPARE: &str = "graceful-restart prepare ip ospf\ngraceful-restart prepare ipv6 ospf";

/// Ends a daemon by a signal, and waits for `weft run` to start another.
fn replace(router: Node<'_>, daemon: &str, signal: &str) {
    let pid = || router.run(&format!("cat /run/weft/{daemon}.pid"));
    let first = pid();
    router.run(&format!("kill -{signal} {first}"));
    until("it is started again", pid, |now| !now.is_empty() && *now != first);
}

/// Each of `instances` is what follows `show`.
#[track_caller]
fn restart_ospfd(router: Node<'_>, signal: &str, instances: &[&str]) {
    replace(router, "ospfd", signal);
    for instance in instances {
        let state = || router.try_shell(&format!("show {instance}")).unwrap_or_default();
        let is_over = |it: &String| it.contains("Router ID") && !it.contains("in progress");
        assert_has(&until("the restart ends", state, is_over), "Graceful restart completed");
    }
}

/// h1, ce1, pe1, p, pe2, ce2 and h2 in a row. The first site has OSPF, and the second RIP.
fn two_sites() -> Lab {
    const OSPF: &str = "ip ospf area 0\nip ospf network point-to-point\nip ospf bfd profile patient\n\
        ip ospf authentication message-digest\nip ospf message-digest-key 1 md5 secret";
    const PATIENT_BFD: &str = "bfd\nprofile patient\ndetect-multiplier 50\n";
    let pe = |n: u8, link: u8, protocol: &str| {
        format!(
            "{}{}router ospf\nmpls ldp-sync\nrouter bgp 65000 vrf red\n\
             address-family ipv4 unicast\nredistribute {protocol}\nlabel vpn export auto\n\
             rd vpn export 65000:{n}\nrt vpn both 65000:1\nexport vpn\nimport vpn\n\
             interface eth5 vrf red\nip address 172.16.{link}.1/24\n",
            core(n, &[link]),
            vpn_session(n, 4 - n)
        )
    };
    let ce = |site: u8| {
        format!(
            "interface eth2\nip address 192.168.{site}.1/24\n\
             interface eth1\nip address 172.16.{site}.2/24\n"
        )
    };
    let pe1 = pe(1, 1, "ospf") + OSPF + "\nrouter ospf vrf red\nredistribute bgp\n" + PATIENT_BFD;
    let pe2 = pe(3, 2, "rip") + "router rip vrf red\nnetwork eth5\nredistribute bgp metric 1\n";
    (Topology::new().weft("pe1", &pe1).weft("pe2", &pe2))
        .weft("p", &(core(2, &[1, 2]) + "router ospf\nmpls ldp-sync\n"))
        .weft("ce1", &(ce(1) + OSPF + "\nrouter ospf\nredistribute connected\n" + PATIENT_BFD))
        .weft("ce2", &(ce(2) + "router rip\nnetwork 0.0.0.0/0\n"))
        .host("h1", &[("192.168.1.2/24", "192.168.1.1")])
        .host("h2", &[("192.168.2.2/24", "192.168.2.1")])
        .link("h1:eth1", "ce1:eth2")
        .link("ce1:eth1", "pe1:eth5")
        .link_with_mtu("pe1:eth1", "p:eth1", 1600)
        .link_with_mtu("p:eth2", "pe2:eth1", 1600)
        .link("pe2:eth5", "ce2:eth1")
        .link("ce2:eth2", "h2:eth1")
        .up()
}

/// What a Weft router has of each of its neighbours in the default VRF.
fn neighbors(router: Node<'_>, key: &str) -> Vec<Value> {
    let all = router.json("show ip ospf neighbor detail");
    let lists = all["neighbors"].as_object().into_iter().flat_map(|it| it.values());
    lists.map(|list| list[0][key].clone()).collect()
}

/// A neighbour that has yet to acknowledge a change is not helped.
fn await_calm(routers: &[Node<'_>]) {
    for router in routers {
        let unacknowledged = || neighbors(*router, "linkStateRetransmissionListCounter");
        until("all is acknowledged", unacknowledged, |all| all.iter().all(|it| it == 0));
    }
}

#[test]
#[ignore = "needs ping"]
fn a_vpn_loses_no_packet_when_ospfd_or_ripd_is_killed() {
    let lab = two_sites();
    let [h1, ce1, pe1, p, pe2, ce2] =
        ["h1", "ce1", "pe1", "p", "pe2", "ce2"].map(|name| lab.node(name));
    h1.eventually_reaches(FAR_HOST);
    for router in [pe1, p, pe2] {
        router.eventually_lacks("show ip ospf mpls ldp-sync", "65535");
        router.eventually_lacks("show ip ospf database router", "65535");
    }
    ce1.eventually_shows("show bfd peers", "Status: up");
    let pings = Pings::start(h1, FAR_HOST);
    let both = ["ip ospf", "ip ospf vrf red"];
    for (router, instances) in [(pe1, &both[..]), (p, &both[..1]), (ce1, &both[..1])] {
        await_calm(&[ce1, pe1, p, pe2]);
        restart_ospfd(router, "KILL", instances);
        router.eventually_lacks("show ip route vrf all", "stale");
    }
    replace(pe2, "ripd", "KILL");
    pe2.eventually_shows("show ip rip vrf red", "192.168.2.0/24");
    pe2.eventually_lacks("show ip route vrf all", "stale");
    pe1.shell("graceful-restart prepare ip ospf");
    ce1.eventually_shows("show ip ospf graceful-restart helper detail", "Software restart");
    restart_ospfd(pe1, "TERM", &both);
    pings.assert_none_lost();

    // Without that, stopping withdraws the routes. No successor comes while `weft run` is paused.
    let [one, two] = ["192.168.1.0/24", "192.168.2.0/24"];
    for (pe, daemon, ce, near, far) in [(pe2, "ripd", ce2, two, one), (pe1, "ospfd", ce1, one, two)]
    {
        ce.eventually_shows("show ip route", far);
        let supervisor = pe.run("cat /run/weft/weft.pid");
        pe.run(&format!("kill -STOP {}; kill $(cat /run/weft/{daemon}.pid)", supervisor.trim()));
        let stopped = std::time::Instant::now();
        ce.eventually_lacks("show ip route", far);
        pe.eventually_lacks("show ip route vrf red", near);
        assert!(stopped.elapsed().as_secs() < 30, "only a timer has removed it");
        pe.run(&format!("kill -CONT {supervisor}"));
        h1.eventually_reaches(FAR_HOST);
    }
}

/// Router N, with both versions on these ports. Link L has 10.0.L.N, and link 2 an election.
fn dual_stack(n: u8, links: &[u8], is_frr: bool) -> String {
    let mut config =
        format!("interface lo\n ip address 10.255.0.{n}/32\n ipv6 address 2001:db8::{n}/128\n");
    for (ip, ospf) in [("ip", "ospf"), ("ipv6", "ospf6")] {
        config += &format!("interface lo\n {ip} {ospf} area 0\n");
        for link in links {
            config += &format!("interface eth{link}\n ip address 10.0.{link}.{n}/24\n");
            let kind = if *link == 2 { "broadcast" } else { "point-to-point" };
            let (network, priority) =
                (format!("network {kind}"), format!("priority {}", u8::from(!is_frr)));
            let timers = ["hello-interval 1", "dead-interval 8", "retransmit-interval 3"];
            for line in timers.into_iter().chain([&*network, &*priority, "area 0"]) {
                config += &format!(" {ip} {ospf} {line}\n");
            }
        }
        config += &format!("router {ospf}\n {ospf} router-id 10.255.0.{n}\n");
        config += " timers lsa min-arrival 0\n";
        if is_frr {
            config += " graceful-restart\n graceful-restart helper enable\n";
        }
        config += "exit\n";
    }
    config
        + "router ospf\n capability opaque\n timers throttle lsa all 0\nexit\n\
           interface eth1\n ip ospf authentication message-digest\n \
           ip ospf message-digest-key 1 md5 secret\n"
}

/// Stops both of FRR's OSPF daemons, and starts them again as they were.
fn restart_frr(router: Node<'_>) {
    router.run(
        "vtysh -c 'show running-config' >/run/frr/saved.conf
         for daemon in ospfd ospf6d; do
             pid=$(cat /run/frr/$daemon.pid); start=$(tr '\\0' ' ' </proc/$pid/cmdline)
             kill $pid
             while grep -qs . /proc/$pid/cmdline; do sleep 0.05; done
             $start >/dev/null 2>&1
         done
         vtysh -f /run/frr/saved.conf || true",
    );
}

#[test]
#[ignore = "needs FRR, tshark and ping"]
fn frr_helps_our_ospf_to_restart_and_we_help_its() {
    let lab = (Topology::new().weft("weft", &dual_stack(2, &[1, 2], false)))
        .router("a", "frr", &dual_stack(1, &[1], true))
        .router("b", "frr", &dual_stack(3, &[2], true))
        .link("a:eth1", "weft:eth1")
        .link("weft:eth2", "b:eth2")
        .up();
    let [a, weft, b] = ["a", "weft", "b"].map(|name| lab.node(name));
    let versions = ["ip ospf", "ipv6 ospf6"];
    let helper = |version| format!("show {version} graceful-restart helper");
    // With `json`, this corrupts the memory of FRR 8.4's ospf6d.
    let has_helped = |router: Node<'_>| {
        for version in versions {
            router.eventually_shows(&helper(version), "Successful graceful restart");
        }
    };
    let pings = [
        Pings::start(a, "-I 10.255.0.1 10.255.0.3"),
        Pings::start(b, "-I 2001:db8::3 2001:db8::1"),
    ];
    let mut captures = ["a:eth1", "b:eth2"].map(|port| lab.capture(port));
    await_calm(&[weft, a, b]);
    restart_ospfd(weft, "KILL", &versions);
    [a, b].into_iter().for_each(has_helped);
    weft.shell(PREPARE);
    restart_ospfd(weft, "TERM", &versions);

    let helps = |count| {
        for version in versions {
            let active = || weft.json(&helper(version))["activeRestarterCnt"].clone();
            until(&format!("Weft helps {count}"), active, |it| *it == json!(count));
        }
    };
    await_calm(&[weft, a, b]);
    b.shell(PREPARE);
    helps(1);
    restart_frr(b);
    helps(0);
    has_helped(weft);
    pings.into_iter().for_each(Pings::assert_none_lost);

    // No adjacency changes its state when fibd is replaced.
    let changes = || neighbors(weft, "stateChangeCounter");
    let before = changes();
    replace(weft, "fibd", "KILL");
    a.eventually_reaches("-I 10.255.0.1 10.255.0.3");
    assert_eq!((before.len(), changes()), (2, before));

    for (capture, address) in captures.iter_mut().zip(["", "10.0.2.2"]) {
        let ours = "ospf.srcrouter == 10.255.0.2";
        let fields = ["ospf.v2.grace.period", "ospf.v2.grace.reason", "ospf.v2.grace.ip"];
        let graces = capture.frames(&format!("{ours} && ospf.v2.grace"), &fields);
        for reason in [0, 1] {
            assert!(graces.contains(&format!("120 {reason} {address}")), "{graces:?}");
        }
        // Of OSPFv3's, tshark 4.0 reads only the header.
        let fields = ["ospf.v3.lsa", "ospf.lsa.length"];
        let headers = capture.frames(&format!("{ours} && ospf.v3.lsa == 11"), &fields);
        assert!(headers.contains(&"0x000b 36".into()), "{headers:?}");
        let mut faults = capture.faults(ours);
        faults.retain(|it| it.splitn(3, ' ').nth(2) != Some("Unknown LSA Type 11"));
        assert_eq!(faults, [""; 0]);
    }
}
