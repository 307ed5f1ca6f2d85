//! Config is a value: the way to it does not matter.

use std::collections::BTreeSet;
use std::fs;

use serde_json::{Value, json};
use weft_config::{Document, Editor, Source};

use crate::baseline::empty_config;
use crate::harness::provider::{core, edge};
use crate::harness::{Lab, Node, Topology, assert_has, until};

fn loaded(text: &str) -> Document {
    let mut config = empty_config();
    config
        .load(Source::new("printed", text))
        .unwrap_or_else(|problems| panic!("{problems}\n{text}"));
    config
}

#[test]
fn whatever_is_typed_prints_as_config_that_loads_back_the_same() {
    let (mut random, examples) =
        (fastrand::Rng::with_seed(weft_testkit::seed()), empty_config().grammar().examples());
    let mut lines = BTreeSet::new();
    for _ in 0..40 {
        let (mut config, some) = (empty_config(), random.choose_multiple(&examples, 150));
        for _ in 0..300 {
            let (line, headers) = random.choice(&some).unwrap().split_last().unwrap();
            let line = if random.u8(..4) == 0 { format!("no {line}") } else { line.clone() };
            let mut next = config.clone();
            let mut editor = Editor::new(&mut next);
            if headers.iter().chain([&line]).all(|line| editor.enter(line).is_ok()) {
                config = next;
            }
        }
        let (printed, again) = (config.with_keys(), loaded(&config.with_keys()));
        assert_eq!((config.diff(&again), again.with_keys()), (String::new(), printed.clone()));
        assert_eq!(config.check().is_ok(), again.check().is_ok());
        lines.extend(printed.lines().map(String::from));
    }
    assert!(lines.len() > examples.len() / 3, "{} of {}", lines.len(), examples.len());
}

/// Each line has a `no` form, or another line that takes its place.
const CHANGES: &[&str] = &[
    "interface lo1 vrf red; ip address 10.9.1.1/32",
    "interface lo1 vrf blue",
    "interface lo1 vrf green",
    "interface lo2 vrf green; ip address 10.9.2.1/32",
    "interface lo3; ip address 10.255.1.1/32",
    "interface lo3; shutdown",
    "interface eth1; ip ospf cost 77",
    "interface eth1.7 vrf red; ip address 10.7.0.1/24",
    "interface eth1.7 vrf blue",
    "no vrf green",
    "no interface lo1",
    "no interface lo2",
    "vrf red; ip router-id 9.9.9.9",
    "vrf red; ip route 10.8.0.0/16 blackhole",
    "vrf red; maximum-routes 1000",
    "vrf blue; ip route 10.8.0.0/16 10.7.0.2",
    "vrf green; ip route 10.6.0.0/16 reject",
    "ip prefix-list p seq 5 permit 10.8.0.0/16",
    "route-map m permit 5; match ip address prefix-list p",
    "route-map m permit 5; set metric 9",
    "router ospf; redistribute connected",
    "router ospf vrf red; network 10.9.0.0/16 area 0",
    "router rip vrf blue; redistribute static",
    "mpls lsp 77 10.0.1.2 implicit-null",
    "router bgp 65000 vrf red; address-family ipv4 unicast; redistribute static",
    "router bgp 65000 vrf red; address-family ipv4 unicast; route-map vpn export m",
    "router bgp 65000 vrf red; address-family ipv4 unicast; rt vpn import 65000:2",
    "router bgp 65000 vrf red; address-family ipv4 unicast; rd vpn export 65000:7",
    "router bgp 65000 vrf red; address-family ipv4 unicast; label vpn export 500",
    "router bgp 65000 vrf red; address-family ipv4 unicast; label vpn export auto",
    "router bgp 65000 vrf blue; address-family ipv4 unicast; redistribute static route-map m",
    "router bgp 65000 vrf blue; address-family ipv4 unicast; rt vpn export 65000:1 65000:2",
    "router bgp 65000 vrf blue; address-family ipv4 unicast; label vpn export 501",
    "router bgp 65000 vrf blue; address-family ipv4 unicast; export vpn",
];

/// Without what depends on the time, or on which numbers happened to be free.
fn timeless(value: Value) -> Value {
    const FLEETING: [&str; 5] = ["uptime", "vrfId", "id", "interfaceIndex", "version"];
    let is_dynamic = |label: &str| label.parse::<u32>().is_ok_and(|it| it >= 100_000);
    match value {
        Value::Object(map) => {
            let kept = map.into_iter().filter(|(key, _)| !FLEETING.contains(&&**key));
            let pairs = kept.map(|(key, it)| {
                json!([if is_dynamic(&key) { "dynamic" } else { &key }, timeless(it)])
            });
            let mut pairs = Vec::from_iter(pairs);
            pairs.sort_by_key(Value::to_string);
            pairs.into()
        }
        Value::Array(all) => all.into_iter().map(timeless).collect(),
        number if is_dynamic(&number.to_string()) => "dynamic".into(),
        other => other,
    }
}

/// Gives whether it was taken.
pub(crate) fn change_at_random(pe1: Node<'_>, random: &mut fastrand::Rng) -> bool {
    let mut lines = Vec::from_iter(random.choice(CHANGES).unwrap().split("; ").map(String::from));
    let last = lines.last_mut().unwrap();
    if random.u8(..3) == 0 && !last.starts_with("no ") {
        last.insert_str(0, "no ");
    }
    pe1.try_shell(&format!("configure\n{}", lines.join("\n"))).is_ok()
}

pub(crate) fn assert_same_tables(warm: &Lab, cold: &Lab, routers: &[&str]) {
    cold.node("pe1").eventually_shows("show ip route vrf blue", "B>  192.168.2.0/24");
    let table = |lab: &Lab, router, command| {
        let shown = lab.node(router).try_shell(&format!("{command} json"));
        shown.map(|it| timeless(serde_json::from_str(&it).unwrap()).to_string())
    };
    let difference = || {
        let commands = ["show vrf", "show ip route vrf all", "show mpls table"];
        let all = routers.iter().flat_map(|router| commands.map(|command| (*router, command)));
        let mut pairs =
            all.map(|(router, it)| (router, table(warm, router, it), table(cold, router, it)));
        pairs.find(|(_, warm, cold)| warm != cold || warm.is_err())
    };
    until("the tables are those of a cold start", difference, Option::is_none);
    assert_eq!(cold.node("pe1").shell("sh run"), warm.node("pe1").shell("sh run"));
}

fn pair(config: &str) -> Lab {
    let far =
        core(2, &[1]) + &edge(2, 1, 2) + "interface lo1 vrf blue\n ip address 192.168.2.9/24\n";
    Topology::new().weft("pe1", config).weft("pe2", &far).link("pe1:eth1", "pe2:eth1").up()
}

#[test]
fn any_series_of_changes_ends_in_the_state_of_a_cold_start() {
    let mut random = fastrand::Rng::with_seed(weft_testkit::seed());
    let warm = pair(&(core(1, &[1]) + &edge(1, 2, 1)));
    let pe1 = warm.node("pe1");
    for _ in 0..3 {
        let taken = (0..30).filter(|_| change_at_random(pe1, &mut random)).count();
        assert!(taken >= 20, "only {taken} changes were taken");
        pe1.shell("write");
        let cold = pair(&fs::read_to_string(warm.folder().join("pe1/frr.conf")).unwrap());
        assert_same_tables(&warm, &cold, &["pe1", "pe2"]);
    }
}

#[test]
fn a_vrf_goes_whole_as_its_interface_moves_and_nothing_alters_a_distinguisher() {
    let own = "interface lo1 vrf red\n ip address 10.9.1.1/32\ninterface lo2 vrf blue\n ip address 10.9.2.1/32\n";
    let lab = pair(&(core(1, &[1]) + &edge(1, 2, 1) + own));
    let (pe1, pe2) = (lab.node("pe1"), lab.node("pe2"));
    let advertised = |rd: u8, prefix: &str| {
        let shown =
            pe2.eventually_shows(&format!("show bgp ipv4 vpn rd 65000:{rd} {prefix}"), "RT:");
        assert_has(&shown, &format!("RT:65000:{rd}"));
    };
    advertised(1, "10.9.1.1/32");
    pe1.shell(
        "configure private\nno router bgp 65000 vrf red\nno interface eth8\ninterface lo1 vrf blue\nexit\n\
         no vrf red\ncommit",
    );
    advertised(2, "10.9.1.1/32");
    pe2.eventually_lacks("show bgp ipv4 vpn rd 65000:1", "10.9.1.1");
    for command in
        ["sh run", "show vrf", "show ip route vrf all", "show mpls table", "show bgp vrf all"]
    {
        assert!(
            !pe1.shell(command)
                .split_whitespace()
                .any(|it| it.trim_matches([':', ',', ')']) == "red"),
            "{command}"
        );
    }

    lab.set_link("pe1:eth1", "down");
    pe1.configure(
        "router bgp 65000 vrf blue\nbgp router-id 9.9.9.9\nvrf blue\nip router-id 9.9.9.8",
    );
    pe1.configure("interface lo2\nip address 10.9.3.1/32");
    lab.set_link("pe1:eth1", "up");
    advertised(2, "10.9.3.1/32");
    assert!(!pe2.shell("show bgp ipv4 vpn").contains("Distinguisher: 9.9.9."));
}
