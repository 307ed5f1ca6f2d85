//! Config, and changes to it.

use weft_config::Source;
use weft_types::{Protocol, Target, Vrf, VrfName};

use super::network::{Network, POINT_TO_POINT, document, port_name, router_id};
use crate::neighbor::NeighborState::Full;

const CHANGES: &[(&str, &str)] = &[
    ("router ospf", "router-id 7.7.7.7"),
    ("router ospf", "redistribute static metric 7 metric-type 1"),
    ("router ospf", "redistribute static"),
    ("router ospf", "redistribute connected"),
    ("router ospf", "default-metric 33"),
    ("router ospf", "distance 90"),
    ("router ospf", "maximum-paths 1"),
    ("router ospf", "auto-cost reference-bandwidth 20000"),
    ("router ospf", "passive-interface default"),
    ("router ospf", "passive-interface eth1"),
    ("router ospf", "network 1.1.1.0/24 area 0"),
    ("router ospf", "timers throttle spf 100 200 300"),
    ("router ospf", "timers throttle lsa all 1000"),
    ("router ospf", "area 1 stub"),
    ("router ospf", "area 2 nssa"),
    ("router ospf", "area 1 range 1.0.0.0/8"),
    ("router ospf", "area 3 virtual-link 1.1.1.4"),
    ("router ospf", "area 0 authentication"),
    ("router ospf", "summary-address 20.0.0.0/7"),
    ("router ospf", "default-information originate always"),
    ("router ospf", "max-metric router-lsa administrative"),
    ("router ospf", "max-lsa 2 ignore-time 600"),
    ("interface lo", "ip ospf area 1"),
    ("interface lo", "ip ospf area 2"),
    ("interface eth0", "ip ospf bfd"),
    ("interface eth0", "ip ospf network point-to-multipoint"),
    ("", "router ospf"),
    ("interface eth0", "ip ospf area 0"),
    ("interface eth0", "ip ospf cost 3"),
    ("interface eth0", "ip ospf hello-interval 1"),
    ("interface eth1", "ip ospf dead-interval 9"),
    ("interface eth1", "ip ospf passive"),
    ("interface lo", "ip ospf network point-to-point"),
];

/// Router 0 has two equal paths to router 3, and routes to redistribute.
fn diamond() -> Network {
    let mut network = Network::new(4, 1);
    for pair in [[0, 1], [0, 2], [1, 3], [2, 3]] {
        network.connect(&pair, POINT_TO_POINT);
    }
    for (prefix, protocol) in [
        ("20.0.0.0/8", Protocol::Static),
        ("20.0.0.0/16", Protocol::Connected),
        ("10.0.0.0/24", Protocol::Connected),
    ] {
        let gateway = Target::Recursive([10, 0, 0, 99].into());
        network.add_route(0, prefix.parse().unwrap(), protocol, gateway);
    }
    network
}

#[test]
fn any_series_of_changes_ends_as_a_cold_start_does() {
    for seed in 0..25 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut warm = diamond();
        for _ in 0..30 {
            let (block, line) = random.choice(CHANGES).unwrap();
            let no = if random.u8(..3) == 0 { "no " } else { "" };
            let change = format!("{block}\n{no}{line}");
            // A `no` form with other values than the config has is refused.
            if warm.nodes[0].document.clone().load(Source::new("", &change)).is_ok() {
                warm.configure(0, &change);
            }
            warm.run(std::time::Duration::from_millis(random.u64(..2000)));
        }
        let config = warm.nodes[0].document.to_string();
        let mut cold = diamond();
        cold.act(0, |router, now| router.configure(now, Default::default()));
        cold.nodes[0].document = document();
        cold.configure(0, &config);
        warm.run_for(30);
        cold.run_for(30);
        for (warm, cold) in warm.nodes.iter().zip(&cold.nodes) {
            assert_eq!(warm.fib, cold.fib, "seed {seed}:\n{config}");
            assert_eq!(warm.subscriptions, cold.subscriptions, "seed {seed}:\n{config}");
        }
    }
}

#[test]
fn settings_take_effect_without_disturbing_neighbors() {
    let mut network = diamond();
    network.converge();
    let changes = |network: &Network| -> Vec<_> {
        network.instance(0).neighbors().map(|neighbor| neighbor.changed).collect()
    };
    let before = changes(&network);
    assert_eq!(network.route(0, "1.1.1.4/32").unwrap().next_hops.len(), 2);

    network.configure(0, "router ospf\ndistance 90\nmaximum-paths 1");
    let route = network.route(0, "1.1.1.4/32").unwrap();
    assert_eq!((route.distance, route.metric, route.next_hops.len()), (90, 20, 1));

    network.configure(0, "router ospf\nauto-cost reference-bandwidth 20000\nredistribute static");
    network.configure(0, "router ospf\ndefault-metric 33\ninterface eth0\nip ospf cost 7");
    network.run_for(5);
    assert_eq!(network.route(0, "1.1.1.2/32").unwrap().metric, 7);
    assert_eq!(network.route(0, "1.1.1.3/32").unwrap().metric, 2);
    assert_eq!(network.route(3, "20.0.0.0/8").unwrap().metric, 33);
    assert_eq!(changes(&network), before);
}

#[test]
fn stopping_flushes_our_lsas_at_once() {
    let mut network = diamond();
    network.configure(0, "router ospf\nredistribute static");
    network.converge();
    network.configure(0, "no router ospf");
    network.within(1, |network| !network.reaches(3, 0));
    network.within(3, |network| network.lsas(3).keys().all(|key| key.router != router_id(0)));
    assert!(network.nodes[0].fib.is_empty() && network.nodes[0].subscriptions.is_empty());
}

#[test]
fn instance_moves_to_another_area() {
    let mut network = Network::chain(2, POINT_TO_POINT);
    for r in [0, 1] {
        network.configure(r, "interface lo\nip ospf area 5\ninterface eth0\nip ospf area 5");
    }
    network.run_for(3);
    let path = network.route(0, "1.1.1.2/32").unwrap().detail.ospf.unwrap();
    assert_eq!(path.area.octets(), [0, 0, 0, 5]);
}

#[test]
fn interface_is_idle_in_a_vrf_until_that_has_an_instance() {
    let mut network = Network::chain(2, POINT_TO_POINT);
    let red: VrfName = "red".parse().unwrap();
    network.act(0, |router, now| router.set_vrf(now, red, Some(Vrf { router_id: None })));
    network.change_port(0, 0, |port| port.vrf = red);
    network.run_for(5);
    assert!(network.states(1).is_empty());
    assert!(network.instance(0).interfaces().all(|own| own.link.name.port() != Some(port_name(0))));

    network.configure(0, "router ospf vrf red\nrouter-id 5.5.5.5");
    network.within(1, |network| network.states(1) == [Full]);
    assert!(network.states(0).is_empty());
}

#[test]
fn bad_configs_are_refused_with_their_cause() {
    let check = |text: &str| {
        let mut document = document();
        let loaded = document.load(Source::new("ospfd.conf", text)).map(drop);
        loaded.and_then(|()| document.check()).map_err(|problems| problems.to_string())
    };
    for (config, cause) in [
        ("router ospf\nrouter-id 0.0.0.0", "cannot be a router id"),
        ("router ospf\narea 0 stub", "backbone cannot be"),
        ("router ospf6\narea 1 nssa\narea 1 stub", "cannot be both"),
        ("router ospf\narea 1 virtual-link 1.1.1.1\narea 1 stub", "cannot cross"),
        ("router ospf\narea 0 sham-link 1.1.1.1 2.2.2.2", "only a provider's edge"),
        ("router ospf vrf a\ndomain-id 1:1\ncapability vrf-lite", "only a provider's edge"),
        ("router ospf6\ndomain-id 1:1", "only a provider's edge"),
        ("router ospf6 vrf a\narea 0 sham-link 1::1 2::2\ncapability vrf-lite", "only a provider"),
        ("router ospf6 vrf a\narea 0 sham-link 1::1 fe80::2", "is link-local"),
        ("router ospf6 vrf a\ndomain-tag 7", "route tag in OSPFv3"),
        ("router ospf\nsummary-address 0.0.0.0/0", "default route"),
        ("interface a\nipv6 ospf6 neighbor 2001:db8::1", "not link-local"),
        ("router ospf vrf a\nmpls ldp-sync", "VRF a has no LDP"),
        ("router ospf vrf a\nmpls ldp-sync holddown 5", "VRF a has no LDP"),
        ("interface e vrf a\nip ospf mpls ldp-sync", "VRF a has no LDP"),
        ("interface e vrf a\ninterface e\nip ospf mpls ldp-sync holddown 5", "VRF a has no LDP"),
        ("router ospf6\nredistribute isis", "this source"),
        ("interface a\nip ospf cost 0", "out of range"),
    ] {
        let error = check(config).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
    assert_eq!(check("interface e vrf a\nno ip ospf mpls ldp-sync"), Ok(()));
}

#[test]
fn lines_print_and_are_removed_as_in_frr() {
    let link = "router ospf\narea 1 virtual-link 1.1.1.1";
    let keyed = format!("{link} authentication message-digest message-digest-key 1 md5 k");
    for (lines, left) in [
        ("router ospf\narea 1 stub no-summary\nno area 1 stub no-summary", "area 0.0.0.1 stub"),
        ("router ospf\narea 1 nssa no-summary\nno area 1 nssa", ""),
        (
            "router ospf\nmpls ldp-sync\nmpls ldp-sync holddown 5\nno mpls ldp-sync holddown",
            "mpls ldp-sync",
        ),
        ("interface a\nip ospf mpls ldp-sync holddown 5\nno ip ospf mpls ldp-sync holddown", ""),
        ("router ospf6\ninterface eth0 area 0.0.0.1", "ipv6 ospf6 area 0.0.0.1"),
        ("router ospf6\ninterface eth0 area 1\nno interface eth0 area 1", ""),
        ("interface eth0\nipv6 ospf area 2", "ipv6 ospf6 area 0.0.0.2"),
        (&format!("{keyed}\n{link} hello-interval 1\nno area 1 virtual-link 1.1.1.1"), ""),
        (
            "router ospf vrf a\narea 0 sham-link 1.1.1.1 2.2.2.2 cost 3\n\
             no area 0 sham-link 1.1.1.1 2.2.2.2",
            "",
        ),
        (
            "router ospf6 vrf a\narea 0 sham-link 1::1 2::2 cost 3\nno area 0 sham-link 1::1 2::2",
            "",
        ),
    ] {
        let mut document = document();
        document.load(Source::new("", lines)).unwrap_or_else(|error| panic!("{error}"));
        let text = document.to_string();
        let inner: Vec<_> = text.lines().filter_map(|line| line.strip_prefix(' ')).collect();
        assert_eq!(inner.join("\n"), left, "{lines}");
    }
}
