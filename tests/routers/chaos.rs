//! Kills, pauses, cuts, loss and changes, in a seeded order. `WEFT_CHAOS_SECONDS` makes it go on for
//! that long, and then also judges memory and descriptors.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::harness::provider::{self, FAR_HOST, edge, with_customers};
use crate::harness::traffic::counter;
use crate::harness::{Lab, Node, Topology, eventually};
use crate::order::{assert_same_tables, change_at_random};

const ROUTERS: [&str; 4] = ["pe1", "p1", "p2", "pe2"];
/// The others live on, so that what they leak adds up.
const MORTALS: [&str; 2] = ["pe1", "p1"];
const LINKS: [&str; 4] = ["pe1:eth1", "pe1:eth2", "pe2:eth1", "pe2:eth2"];
const BLOWS_A_ROUND: usize = 16;

const LOSS: &str = "nft 'add table bridge loss; add chain bridge loss some { type filter hook forward priority 0; }; \
                    add rule bridge loss some numgen random mod 100 < 30 drop'";
/// Red only pings, and blue only sends UDP, so each host's counters show what has come to it.
const DATAGRAMS: &str = "perl -MIO::Socket::INET -e '$s = IO::Socket::INET->new(Proto => \"udp\"); \
    for (1..500000) { $s->send(1, 0, pack_sockaddr_in(9, inet_aton(\"192.168.2.2\"))); select undef, undef, undef, 0.02 }'";

/// A label that is no longer needed rests for as long as a neighbour might keep it.
fn core(n: u8, links: &[u8]) -> String {
    provider::core(n, links)
        + "mpls ldp\n graceful-restart timers recovery 15\n graceful-restart timers reconnect 15\nexit\n"
}

/// A diamond, with a bridge that can lose packets between pe1 and p2.
fn diamond(pe1: &str) -> Lab {
    with_customers(Topology::new())
        .weft("pe1", pe1)
        .weft("p1", &core(2, &[1, 3]))
        .weft("p2", &core(3, &[2, 4]))
        .weft("pe2", &(core(4, &[3, 4]) + &edge(4, 1, 2)))
        .node("wire", json!({"kind": "bridge"}))
        .link("pe1:eth1", "p1:eth1")
        .link("pe1:eth2", "wire:eth1")
        .link("wire:eth2", "p2:eth1")
        .link("p1:eth2", "pe2:eth1")
        .link("p2:eth2", "pe2:eth2")
        .up()
}

/// It may be dead already, and not yet started again.
fn signal(router: Node<'_>, daemon: &str, signal: &str) {
    _ = router.try_run(&format!(
        "! flock -n /run/weft/{daemon}.pid true && kill -{signal} $(cat /run/weft/{daemon}.pid)"
    ));
}

fn strike(lab: &Lab, random: &mut fastrand::Rng) {
    let (name, daemon) = (
        random.choice(MORTALS).unwrap(),
        random.choice(["fibd", "ospfd", "ldpd", "bgpd"]).unwrap(),
    );
    let (router, link) = (lab.node(name), random.choice(LINKS).unwrap());
    let (blow, time) = (random.u8(..6), Duration::from_millis(random.u64(..800)));
    println!("blow {blow} for {time:?}: {daemon} of {name}, or {link}");
    match blow {
        0 | 1 => signal(router, daemon, "KILL"),
        2 => signal(router, daemon, "STOP"),
        3 => lab.set_link(link, "down"),
        4 => _ = lab.node("wire").run(LOSS),
        _ => _ = change_at_random(lab.node("pe1"), random),
    }
    std::thread::sleep(time);
    match blow {
        2 => signal(router, daemon, "CONT"),
        3 => lab.set_link(link, "up"),
        4 => _ = lab.node("wire").run("nft flush ruleset"),
        _ => {}
    }
}

/// The KiB of memory, and the descriptors, of all routers' processes.
fn usage(lab: &Lab) -> [u64; 2] {
    let script = "for p in $(cat /run/weft/*.pid); do echo $(grep RssAnon /proc/$p/status) $(ls /proc/$p/fd | wc -l); done";
    let lines = String::from_iter(ROUTERS.map(|name| lab.node(name).run(script)));
    [1, 3].map(|column| {
        lines.lines().map(|it| it.split(' ').nth(column).unwrap().parse::<u64>().unwrap()).sum()
    })
}

#[test]
#[ignore = "needs ping, ip, perl and nft"]
fn each_round_ends_in_the_tables_of_a_cold_start_and_no_packet_strays() {
    let seconds = std::env::var("WEFT_CHAOS_SECONDS").map_or(0, |it| it.parse().unwrap());
    let (mut random, start) = (fastrand::Rng::with_seed(weft_testkit::seed()), Instant::now());
    let lab = diamond(&(core(1, &[1, 2]) + &edge(1, 4, 1)));
    lab.node("red1").eventually_reaches(FAR_HOST);
    let _traffic = [
        lab.node("red1").spawn(&format!("ping -q -i 0.02 -c 500000 {FAR_HOST}")),
        lab.node("blue1").spawn(DATAGRAMS),
    ];
    let mut usages = Vec::new();
    while usages.is_empty() || start.elapsed().as_secs() < seconds {
        (0..BLOWS_A_ROUND).for_each(|_| strike(&lab, &mut random));
        eventually("all of pe1 is back", || lab.node("pe1").try_shell("write"));
        let cold = diamond(&std::fs::read_to_string(lab.folder().join("pe1/frr.conf")).unwrap());
        assert_same_tables(&lab, &cold, &ROUTERS);
        for (host, foreign) in
            [("red", "UdpNoPorts"), ("blue", "IcmpInEchos"), ("blue", "IcmpInEchoReps")]
        {
            assert_eq!(
                [1, 2].map(|site| counter(lab.node(&format!("{host}{site}")), foreign)),
                [0; 2],
                "{host}"
            );
        }
        usages.push(usage(&lab));
        println!("round {} after {:?}: {:?}", usages.len(), start.elapsed(), usages.last());
    }
    assert!(
        counter(lab.node("red2"), "IcmpInEchos") > 0
            && counter(lab.node("blue2"), "UdpNoPorts") > 0
    );
    if seconds > 0 {
        // The first half fills the logs' rings and the allocator's pools.
        let most =
            |part: &[[u64; 2]]| [0, 1].map(|which| part.iter().map(|it| it[which]).max().unwrap());
        let [early, late] = [&usages[..usages.len() / 2], &usages[usages.len() / 2..]].map(most);
        assert!(
            late[0] <= early[0] * 11 / 10 && late[1] <= early[1] * 21 / 20,
            "{early:?}, then {late:?}"
        );
    }
}
