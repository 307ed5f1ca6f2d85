//! Config: what it means, what is refused, and that its history does not matter.

use weft_config::Source;
use weft_types::Afi;

use super::network::Network;
use super::node::{FAMILY, document, eth, id};
use crate::api::{config, labels, state};
use crate::config::{Config, Draft, HelloTimers};
use crate::discovery::Channel;

fn parse(text: &str) -> Result<Config, String> {
    let mut document = document();
    let config = document.load(Source::new("test", text)).and_then(|_| document.build::<Draft>());
    config.map(|draft| draft.config).map_err(|problems| problems.to_string())
}

#[test]
fn the_innermost_setting_wins() {
    let config = parse(
        "mpls ldp
          discovery hello interval 2
          discovery hello holdtime 20
          discovery targeted-hello interval 7
          neighbor 1.1.1.1 session holdtime 45
          address-family ipv4
           discovery hello holdtime 30
           session holdtime 90
           interface eth0
           interface eth1
            discovery hello interval 3",
    )
    .unwrap();
    let timers = |interval| HelloTimers { interval, holdtime: 30 };
    assert_eq!([0, 1].map(|l| config.timers(Channel::Link(eth(l), Afi::Ipv4))), [2, 3].map(timers));
    assert_eq!(
        config.timers(Channel::Target(id(0).into())),
        HelloTimers { interval: 7, holdtime: 45 }
    );
    assert_eq!([0, 1].map(|r| config.terms(id(r), Afi::Ipv4).holdtime), [45, 90]);
    let message = config::message(&config);
    assert_eq!(message.neighbors[0].session_holdtime, Some(45));
    assert_eq!(message.ipv4.unwrap().interfaces[1].hello.unwrap().interval, Some(3));
}

#[test]
fn bad_lines_are_refused_with_the_reason() {
    for (line, complaint) in [
        ("install allow-broken-lsps", "installing broken LSPs"),
        ("discovery transport-address 2001:db8::1", "of the other family"),
        ("address-family ipv6\nneighbor 1.1.1.1 targeted", "of the other family"),
        ("address-family ipv6\nneighbor fe80::1 targeted", "not a unicast address"),
        (&format!("neighbor 1.1.1.1 password {}", "x".repeat(81)), "at most 80 bytes"),
        ("loop-detection limit 255", "1 to 254"),
        ("router-id 224.0.0.1", "not a unicast address"),
        ("session holdtime 14", "15 to 65535"),
    ] {
        let error = parse(&format!("{FAMILY}\n{line}")).unwrap_err();
        assert!(error.contains(complaint), "{error}");
    }
}

/// All that router 1 shows, but for times, counters, errors and the values of labels.
fn summary(network: &Network) -> Vec<String> {
    let (node, now) = (&network.nodes[1], network.now);
    let mut lines = vec![format!("{:?} {:?}", node.subscriptions, node.listening)];
    let instance = state::instance(&node.instance, now);
    for link in instance.interfaces.into_iter().chain(instance.targets) {
        let heard = Vec::from_iter(link.adjacencies.iter().map(|own| (&own.lsr_id, own.holdtime)));
        lines.push(format!(
            "{} {:?} {} {heard:?}",
            link.name, link.down_reason, link.hello_interval
        ));
    }
    for own in state::neighbors(&node.instance, now) {
        let terms = own.session.map(|session| (session.holdtime, session.min_ttl));
        lines.push(format!("{} {} {terms:?} {:?}", own.lsr_id, own.state, own.addresses));
    }
    for own in labels::bindings(&node.instance, None).0 {
        lines.push(format!("{} {:?} {:?}", own.prefix, own.withheld_reason, own.advertised_to));
    }
    for (r, node) in network.nodes.iter().enumerate() {
        lines.push(format!("{r}: {:?}, {} labels", node.peers(), node.pool.taken.len()));
        for (prefix, binding) in &node.bindings {
            let gateways = Vec::from_iter(binding.remote.iter().map(|(gateway, _)| gateway));
            lines.push(format!("{r}: {prefix} {gateways:?}"));
        }
    }
    lines
}

#[test]
fn any_series_of_changes_ends_as_a_cold_start_does() {
    let changes = [
        ("", "mpls ldp"),
        ("mpls ldp", "address-family ipv4"),
        ("mpls ldp", "router-id 7.7.7.7"),
        ("mpls ldp", "ordered-control"),
        ("mpls ldp", "discovery hello holdtime 9"),
        ("mpls ldp", "neighbor 1.1.1.1 session holdtime 20"),
        ("mpls ldp", "neighbor 1.1.1.3 ttl-security hops 2"),
        (FAMILY, "discovery transport-address 1.1.1.2"),
        (FAMILY, "discovery hello interval 1"),
        (FAMILY, "session holdtime 60"),
        (FAMILY, "ttl-security disable"),
        (FAMILY, "interface eth0"),
        (FAMILY, "interface eth1"),
        (FAMILY, "interface lo"),
        ("mpls ldp", "conservative-retention"),
        ("mpls ldp", "downstream-on-demand"),
        ("mpls ldp", "neighbor 1.1.1.1 password secret"),
        (FAMILY, "neighbor 1.1.1.1 targeted"),
        (FAMILY, "label local allocate for near"),
        (FAMILY, "label local advertise explicit-null"),
        (FAMILY, "label local advertise to near"),
        (FAMILY, "label remote accept for near"),
        ("", "access-list near seq 5 permit 1.1.1.0/31"),
        ("", "access-list near seq 9 permit 1.1.1.3/32"),
    ];
    let mut random = fastrand::Rng::with_seed(weft_testkit::seed());
    for _ in 0..100 {
        let mut changed = Network::chain(3, "");
        for _ in 0..random.usize(1..40) {
            let (block, line) = changes[random.usize(..changes.len())];
            let no = if random.u8(..4) == 0 { "no " } else { "" };
            changed.configure(1, &format!("{block}\n{line}\nend"));
            changed.configure(1, &format!("{block}\n{no}{line}"));
            changed.run_for(random.u64(..3));
        }
        let text = changed.nodes[1].document.to_string();
        let mut cold = Network::unconfigured(3, &[&[0, 1], &[1, 2]]);
        cold.configure(0, &format!("{FAMILY}\ninterface eth0"));
        cold.configure(1, &text);
        cold.configure(2, &format!("{FAMILY}\ninterface eth1"));
        [&mut changed, &mut cold].into_iter().for_each(|network| network.run_for(60));
        assert_eq!(summary(&changed), summary(&cold), "{text}");
    }
}
