//! Config: what is refused, and that its history does not matter.

use weft_config::Source;
use weft_types::{Afi, Protocol};

use super::network::*;
use crate::config::Config;

/// A block, and a line in it that has a `no` form.
const LINES: &[(&str, &str)] = &[
    ("router rip", "version 1"),
    ("router rip", "network 0.0.0.0/0"),
    ("router rip", "network eth0"),
    ("router rip", "passive-interface eth1"),
    ("router rip", "neighbor 10.0.1.3"),
    ("router rip", "route 172.17.1.0/24"),
    ("router rip", "default-information originate"),
    ("router rip", "redistribute static"),
    ("router rip", "default-metric 4"),
    ("router rip", "distance 90"),
    ("router rip", "allow-ecmp"),
    ("router rip", "distribute-list list in eth0"),
    ("router rip", "distribute-list list out"),
    ("router rip", "offset-list list out 3"),
    ("router rip", "timers basic 20 150 60"),
    ("router ripng", "network ::/0"),
    ("router ripng", "network eth1"),
    ("router ripng", "aggregate-address 2001:db8::/64"),
    ("router ripng", "passive-interface default"),
    ("interface eth0", "ip rip send version 1 2"),
    ("interface eth0", "ip rip receive version 1"),
    ("interface eth0", "ip rip bfd"),
    ("interface eth1", "ip rip split-horizon poisoned-reverse"),
    ("interface eth1", "ip rip authentication mode text"),
    ("", "access-list list seq 5 permit 1.1.1.0/24"),
    ("", "router rip"),
    ("", "router ripng"),
];

fn chain() -> Network {
    let mut network = Network::new(3, &[&[0, 1], &[1, 2]], 1);
    network.set_foreign(1, "172.16.0.0/24", Some(foreign(Protocol::Static, 1)));
    network
}

#[test]
fn any_order_of_changes_ends_as_a_cold_start_does() {
    for seed in (0..30).map(|case| weft_testkit::seed() * 100 + case) {
        let (mut changed, mut random) = (chain(), fastrand::Rng::with_seed(seed));
        for _ in 0..40 {
            let (block, line) = random.choice(LINES).unwrap();
            let lines = format!("{block}\n{}{line}", if random.u8(..3) == 0 { "no " } else { "" });
            // What is not there cannot always be removed.
            if changed.nodes[1].document.clone().load(Source::new("", &lines)).is_ok() {
                changed.configure(1, &lines);
            }
            changed.run(random.u64(..3));
        }
        let (mut cold, config) = (chain(), changed.nodes[1].document.part_for("ripd"));
        cold.nodes[1].document = document();
        cold.configure(1, &config);
        changed.run(400);
        cold.run(400);
        for (changed, cold) in changed.nodes.iter().zip(&cold.nodes) {
            assert_eq!(changed.fib, cold.fib, "seed {seed}:\n{config}");
            assert_eq!(changed.subscriptions, cold.subscriptions, "seed {seed}:\n{config}");
        }
    }
}

#[test]
fn a_router_that_stops_poisons_its_routes_and_leaves_nothing_behind() {
    let mut network =
        Network::chain(3, "router rip\nredistribute static\ninterface eth0\nip rip bfd");
    network.act(1, |router| router.configure(Config::default()));
    network.run(1);
    assert!(network.nodes.iter().all(|node| node.fib.is_empty()));
    assert_eq!(network.nodes[1].subscriptions, [].into());
    assert_eq!(network.nodes[1].router.next_deadline(), None);
}

#[test]
fn clearing_drops_what_is_stale_and_learns_the_rest_again() {
    let mut network = Network::chain(2, "");
    network.hear("10.0.0.9", &response(&[rte("9.0.0.0/8", 1)]));
    network.act(0, |it| _ = it.with_instance((VRF, Afi::Ipv4), crate::instance::Instance::clear));
    network.run(1);
    assert_eq!(["9.0.0.0/8", "1.1.1.2/32"].map(|it| network.metric(0, it)), [None, Some(2)]);
}

#[test]
fn a_new_fibd_is_told_all_routes_again() {
    let mut network = Network::chain(3, "");
    let routes = std::mem::take(&mut network.nodes[0].fib);
    network.act(0, |router| router.replay());
    assert_eq!((routes.len(), &routes), (6, &network.nodes[0].fib));
}

#[test]
fn what_cannot_work_is_refused() {
    let cases = [
        ("router rip\nredistribute isis", "this source of routes"),
        ("router rip\nroute 224.0.0.0/4", "RIP cannot carry this prefix"),
        ("interface eth0\nip rip authentication string 12345678901234567", "too long"),
        (
            "interface eth0\nip rip authentication string a\nip rip authentication key-chain b",
            "both a string and a key chain",
        ),
    ];
    for (lines, error) in cases {
        let mut document = document();
        let built = document.load(Source::new("", lines)).and_then(|_| document.build::<Config>());
        let problems = built.unwrap_err().to_string();
        assert!(problems.contains(error), "{problems}");
    }
}

#[test]
fn a_secret_without_a_mode_is_warned_of() {
    let (mode, secret) = ("ip rip authentication mode md5", "ip rip authentication string a");
    for (lines, count) in [(secret.into(), 1), (format!("{mode}\n{secret}"), 0)] {
        let mut document = document();
        document.load(Source::new("", &format!("interface eth0\n{lines}"))).unwrap();
        assert_eq!(document.warnings().len(), count, "{lines}");
    }
}
