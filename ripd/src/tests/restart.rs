//! A successor, whose predecessor's routes fibd and the neighbours still use.

use std::time::Duration;

use weft_types::{Afi, Protocol};

use super::network::*;
use crate::config::Config;

#[test]
fn no_route_changes_anywhere_when_a_router_restarts() {
    let on_each_port =
        |line: &str| String::from_iter((0..5).map(|s| format!("interface eth{s}\n{line}\n")));
    for lines in [
        String::new(),
        on_each_port("no ip rip split-horizon\nno ipv6 ripng split-horizon"),
        on_each_port("ip rip split-horizon poisoned-reverse"),
        "router rip\ntimers basic 1 3 2\nrouter ripng\ntimers basic 1 3 2".into(),
    ] {
        // In a ring of five, each prefix is offered by a near and by a far neighbour.
        let mut network = Network::new(5, &[&[0, 1], &[1, 2], &[2, 3], &[3, 4], &[4, 0]], 1);
        network.configure_all(&lines);
        network.configure_all("router rip\nredistribute bgp\nallow-ecmp\nrouter ripng\nallow-ecmp");
        network.set_foreign(0, "20.0.0.0/8", Some(foreign(Protocol::Bgp, 20)));
        network.run(100);
        let changes = |it: &Network| Vec::from_iter(it.nodes.iter().map(|node| node.changes));
        let before = changes(&network);
        for r in 0..5 {
            let table = |it: &Network| Afi::ALL.map(|afi| it.instance(r, afi).learnt);
            let learnt = table(&network);
            network.restart(r);
            network.run(200);
            assert_eq!((changes(&network), table(&network)), (before.clone(), learnt), "{lines}");
        }
        assert_eq!(network.metric(2, "20.0.0.0/8"), Some(3));
    }
}

#[test]
fn a_successor_gives_fibd_its_routes_after_a_second() {
    let mut network = Network::chain(2, "");
    let before = std::mem::take(&mut network.nodes[0].fib);
    network.restart(0);
    network.run_for(Duration::from_millis(900));
    assert!(network.nodes[0].fib.is_empty());
    network.run_for(Duration::from_millis(200));
    assert_eq!(network.nodes[0].fib, before);
}

#[test]
fn a_successor_that_is_stopped_at_once_poisons_its_routes_too() {
    let mut network = Network::chain(3, "");
    network.restart(1);
    network.run_for(Duration::from_millis(100));
    network.act(1, |router| router.configure(Config::default()));
    network.run_for(Duration::from_millis(100));
    assert!(network.nodes.iter().all(|node| node.fib.is_empty()));
}

#[test]
fn old_routes_are_kept_until_the_slowest_regular_update_is_due() {
    let time = |lines| Network::alone(lines).nodes[0].router.time_to_relearn().as_secs();
    assert_eq!([time(""), time("router ripng\ntimers basic 200 600 400")], [45, 300]);
}
