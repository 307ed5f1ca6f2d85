//! A router whose daemons hang, or have no `weft run`.

use nix::sys::signal::Signal;

use super::backbone::{logged, pid, replace};
use super::ports::settings;
use crate::harness::provider::ldp;
use crate::harness::{Node, Topology, until};

const DAEMONS: [&str; 3] = ["fibd", "ldpd", "bgpd"];

/// For each of `DAEMONS`.
fn configs(n: u8) -> [String; 3] {
    let peer = 3 - n;
    let fibd = format!(
        "interface lo\n ip address 10.255.0.{n}/32\ninterface eth1\n ip address 10.0.1.{n}/24\n\
         ip route 10.255.0.{peer}/32 10.0.1.{peer}\n"
    );
    let bgpd = format!(
        "router bgp 65000\n no bgp network import-check\n neighbor 10.0.1.{peer} remote-as 65000\n \
         neighbor 10.0.1.{peer} timers connect 1\n address-family ipv4 unicast\n  network 10.9.{n}.0/24\n"
    );
    [fibd, ldp(n, 1), bgpd]
}

fn await_sessions(routers: [Node<'_>; 2]) {
    for router in routers {
        router.eventually_shows("show mpls ldp neighbor", "OPERATIONAL");
        router.eventually_shows("show bgp neighbors", "= Established");
    }
}

#[test]
#[ignore = "needs ip and ss"]
fn hung_daemons_are_replaced_orphans_adopted_and_ports_restored_at_the_end() {
    let topology = Topology::new();
    let files = DAEMONS.iter().zip(configs(1));
    let files =
        Vec::from_iter(files.map(|(it, text)| topology.file(&format!("r/{it}.conf"), &text)));
    let lab = (topology.weft("r", "").weft("peer", &configs(2).concat()))
        .link("r:eth1", "peer:eth1")
        .up();
    let routers @ [r, peer] = ["r", "peer"].map(|name| lab.node(name));
    let start = |what: &str| r.spawn(&format!("$WEFT {what} --run-dir /run/weft 2>>/run/log"));
    let run = || start(&format!("run --hang-limit 2 --config-dir {}/r", lab.folder().display()));
    let connections = || r.vrf("default").run("ss -Htn state established | awk '{print $3, $4}'");
    let end = |process, signal| {
        r.run(&format!("exec 3</run/weft/{process}.pid; kill -{signal} $(cat <&3); flock 3"))
    };
    end("weft", "TERM");
    let untouched = settings(r, "eth1");

    let _first = run();
    await_sessions(routers);
    assert_ne!(settings(r, "eth1"), untouched);
    replace(r, "ldpd", "STOP");
    assert_eq!(logged(r, "ldpd hangs"), 1);
    await_sessions(routers);

    let before = (DAEMONS.map(|it| pid(r, it)), connections());
    end("weft", "KILL");
    let mut second = run();
    until("all are adopted", || logged(r, "has outlived"), |count| *count == 3);
    assert_eq!(DAEMONS.map(|it| pid(r, it)), before.0);
    until("it has the host stacks", || logged(r, "found `weft run` again"), |count| *count > 0);
    replace(r, "fibd", "STOP");
    until("it has recovered", || logged(r, "recovered in"), |count| *count == 1);
    assert_eq!((connections(), logged(r, "hangs")), (before.1, 2));
    assert!(second.stop(Signal::SIGTERM).success());
    r.run("cd /run/weft; for lock in *.pid; do flock -n $lock true || exit; done");
    assert_eq!(settings(r, "eth1"), untouched);

    // Without `weft run` the host stacks go with fibd, and the sessions restart gracefully.
    let by_hand = |n: usize| start(&format!("{} -f {}", DAEMONS[n], files[n].display()));
    let [_fibd, _ldpd, _bgpd] = [0, 1, 2].map(by_hand);
    await_sessions(routers);
    peer.eventually_shows("show ip route", "10.9.1.0/24");
    let sessions = logged(peer, "the session is up");
    end("fibd", "KILL");
    let mut fibd = by_hand(0);
    until("LDP is back", || logged(peer, "the session is up"), |count| *count > sessions);
    await_sessions(routers);
    assert_eq!(peer.json("show mpls ldp graceful-restart")["neighbors"][0]["state"], "recovering");
    r.eventually_shows("show ip route", "10.9.2.0/24");
    assert!(fibd.stop(Signal::SIGTERM).success());
    assert_eq!(settings(r, "eth1"), untouched);
}
