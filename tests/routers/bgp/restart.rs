//! Graceful restart (RFC 4724).

use std::time::Instant;

use serde_json::json;

use super::star::{
    ROUTER, SESSION, Star, bird_config, bird_forgets, bird_sees, configure_bgp, established,
    neighbors, routes,
};
use crate::harness::provider::{core, vpn_session};
use crate::harness::traffic::Pings;
use crate::harness::{Lab, Node, Topology, assert_has, eventually, until};

/// Kills a Weft router's bgpd, which never learns of what happens `meanwhile`, and waits until fibd
/// has let go of the routes that it left. It has no label then that it did not have before.
pub(crate) fn restart_bgpd(router: Node<'_>, meanwhile: impl FnOnce()) {
    let pid = || router.run("cat /run/weft/bgpd.pid");
    let labels = || {
        let table = router.shell("show mpls table");
        let own = table.lines().filter(|line| line.contains(" BGP "));
        Vec::from_iter(own.filter_map(|line| line.split_whitespace().next()?.parse::<u32>().ok()))
    };
    let (first, old) = (pid(), labels());
    router.run(&format!("kill -STOP {first}"));
    meanwhile();
    router.run(&format!("kill -KILL {first}"));
    until("bgpd is started again", pid, |now| !now.is_empty() && *now != first);
    router.eventually_shows("show bgp vrf all neighbors", "= Established");
    router.eventually_lacks("show ip route vrf all", "stale");
    let new = labels();
    assert!(new.iter().all(|label| old.contains(label)), "{old:?} became {new:?}");
}

/// The sites frr and bird, at pe1 and pe2, whose routes pass through a BIRD reflector behind pe1.
fn two_sites() -> Lab {
    let pe = |n: u8, links: &[u8]| {
        format!(
            "{}{}interface eth5 vrf red\n ip address 172.16.{n}.1/24\nrouter bgp 65000 vrf red\n \
             no bgp ebgp-requires-policy\n neighbor 172.16.{n}.2 remote-as 6510{n}\n \
             address-family ipv4 unicast\n  label vpn export auto\n  rd vpn export 65000:{n}\n  \
             rt vpn both 65000:1\n  export vpn\n  import vpn\n",
            core(n, links),
            vpn_session(n, 9)
        )
    };
    let to_reflector = "interface eth2\n ip address 10.0.9.1/24\nip route 10.255.0.9/32 10.0.9.2\n\
                        router ospf\n redistribute static\n";
    let frr = "interface eth1\n ip address 172.16.1.2/24\n\
        interface lo\n ip address 192.168.1.1/32\n\
        router bgp 65101\n no bgp ebgp-requires-policy\n no bgp network import-check\n \
        neighbor 172.16.1.1 remote-as 65000\n neighbor 172.16.1.1 timers connect 1\n \
        address-family ipv4 unicast\n  network 192.168.1.1/32\n  network 10.99.1.0/24\n";
    let bird = routes("spare", &[("10.99.2.0/24", "")])
        + "router id 192.168.2.1; protocol device {}
        protocol direct { ipv4; interface \"lo\"; }
        protocol kernel { ipv4 { export where source = RTS_BGP; }; }
        protocol bgp weft {
            local as 65102; neighbor 172.16.2.1 as 65000; connect delay time 1;
            ipv4 { import all; export all; };
        }";
    let reflector = "router id 10.255.0.9; vpn4 table vpns; protocol device {}
        protocol static { ipv4; route 10.255.0.0/24 via 10.0.9.1; }
        template bgp edge {
            local 10.255.0.9 as 65000; rr client; graceful restart on; connect delay time 1;
            vpn4 mpls { table vpns; igp table master4; import all; export all; };
        }
        protocol bgp pe1 from edge { neighbor 10.255.0.1 as 65000; }
        protocol bgp pe2 from edge { neighbor 10.255.0.2 as 65000; }";
    let lab = Topology::new();
    let node = |name, config, exec: &[&str]| {
        let file = lab.file(name, config);
        json!({"kind": "bird", "startup-config": file, "exec": exec})
    };
    let bird = node(
        "bird",
        &bird,
        &["ip addr add 172.16.2.2/24 dev eth1", "ip addr add 192.168.2.1/32 dev lo"],
    );
    let reflector = node(
        "rr",
        reflector,
        &[
            "ip addr add 10.0.9.2/24 dev eth1",
            "ip addr add 10.255.0.9/32 dev lo",
            "ip route add default via 10.0.9.1",
        ],
    );
    (lab.weft("pe1", &(pe(1, &[1]) + to_reflector)).weft("pe2", &pe(2, &[1])))
        .router("frr", "frr", frr)
        .node("bird", bird)
        .node("rr", reflector)
        .link_with_mtu("pe1:eth1", "pe2:eth1", 1600)
        .link("pe1:eth2", "rr:eth1")
        .link("pe1:eth5", "frr:eth1")
        .link("pe2:eth5", "bird:eth1")
        .up()
}

#[test]
#[ignore = "needs FRR, BIRD and ping"]
fn a_pe_whose_bgpd_is_killed_loses_no_packet_and_keeps_no_stale_route() {
    let lab = two_sites();
    let [frr, bird, pe1, pe2] = ["frr", "bird", "pe1", "pe2"].map(|name| lab.node(name));
    bird_sees(bird, "10.99.1.0/24", &[]);
    frr.eventually_shows("show ip route", "10.99.2.0/24");
    let pings = Pings::start(frr, "-I 192.168.1.1 192.168.2.1");

    // A route goes unseen, so only the sweep at the end of the restart can remove it.
    restart_bgpd(pe1, || {
        frr.configure("router bgp 65101\naddress-family ipv4 unicast\nno network 10.99.1.0/24");
    });
    bird_forgets(bird, "10.99.1.0/24");
    pe1.eventually_lacks("show ip route vrf red", "10.99.1.0/24");
    restart_bgpd(pe2, || drop(bird.shell("disable spare")));
    frr.eventually_lacks("show ip route", "10.99.2.0/24");
    pe2.eventually_lacks("show ip route vrf red", "10.99.2.0/24");
    pings.assert_none_lost();
}

#[test]
#[ignore = "needs FRR and BIRD"]
fn a_restarting_neighbors_routes_are_kept_until_it_has_returned_or_its_time_is_up() {
    let (kept, dropped, frrs) = ("10.1.1.0/24", "10.1.2.0/24", "10.2.1.0/24");
    let restarter = |prefixes: &[(&str, &str)]| {
        routes("sites", prefixes)
            + "protocol bgp weft from to_weft {
                graceful restart on;
                ipv4 { import all; export all; };
            }"
    };
    let frr = "bgp graceful-restart\nbgp graceful-restart restart-time 8\n\
               address-family ipv4 unicast\nnetwork 10.2.1.0/24";
    let star = Star::new()
        .bird("bird", 1, 65001, &restarter(&[(kept, ""), (dropped, "")]))
        .frr("frr", 2, 65002, frr)
        .bird("judge", 3, 65003, SESSION);
    let second = star.lab.file("second.conf", &bird_config(1, 65001, &restarter(&[(kept, "")])));
    let lab = star.up(&format!(
        "{ROUTER}{}neighbor 10.0.2.2 shutdown\n\
         interface lo1 vrf red\n ip address 192.168.1.1/32\n\
         router bgp 64500 vrf red\n address-family ipv4 unicast\n  import vrf default\n",
        neighbors(&[(1, 65001), (2, 65002), (3, 65003)])
    ));
    let [weft, bird, frr, judge] = ["weft", "bird", "frr", "judge"].map(|name| lab.node(name));
    // FRR has read all of its config by now, so its first OPEN offers graceful restart.
    configure_bgp(&lab, "no neighbor 10.0.2.2 shutdown");
    for prefix in [kept, dropped, frrs] {
        bird_sees(judge, prefix, &[]);
        weft.eventually_shows("show ip route vrf red", prefix);
    }
    let withdrawals = || {
        let all = judge.shell("show protocols all weft");
        let line = all.lines().find(|line| line.contains("Import withdraws:")).unwrap();
        line.split_whitespace().last().unwrap().to_string()
    };

    bird.shell("graceful restart");
    weft.eventually_lacks("show bgp neighbors 10.0.1.2", "= Established");
    assert_has(&weft.shell("show ip route vrf red"), dropped);
    assert_eq!(withdrawals(), "0");
    let start = format!("bird -R -s /run/bird/bird.ctl -c '{}' >>/run/log 2>&1", second.display());
    eventually("BIRD starts again", || bird.try_run(&start));
    bird_forgets(judge, dropped);
    bird_sees(judge, kept, &[]);
    assert_eq!(withdrawals(), "1");

    // FRR does not return.
    established(frr, "10.0.2.1");
    let killed = Instant::now();
    frr.run("kill -KILL $(cat /run/frr/bgpd.pid)");
    bird_forgets(judge, frrs);
    assert!(killed.elapsed().as_secs() >= 8);
    weft.eventually_lacks("show ip route vrf red", frrs);

    // A session that is ended on purpose leaves nothing behind.
    configure_bgp(&lab, "neighbor 10.0.1.2 shutdown");
    bird_forgets(judge, kept);
}
