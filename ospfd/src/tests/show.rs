//! State, through the API's messages, as text and JSON.

use std::time::Instant;

use serde_json::json;
use weft_types::{Protocol, Target};

use super::network::{BROADCAST, Net, Network, foreign};
use crate::api::{interface, lsa, state};
use crate::instance::Instance;
use crate::show::database::Database;
use crate::show::interface::Interfaces;
use crate::show::neighbor::Neighbors;
use crate::show::route::Routes;
use crate::show::summary::Summary;
use crate::show::v3::Six;
use crate::show::{Report, queries};
use crate::v2::V2;
use crate::v3::V3;

/// Router 0 has one good neighbour with many external routes, and one whose hellos are wrong.
fn network() -> Network {
    let mut network = Network::chain(2, BROADCAST);
    network.configure(1, "router ospf\nredistribute static");
    for n in 0..600 {
        let prefix = format!("20.{}.{}.0/24", n / 256, n % 256).parse().unwrap();
        network.add_route(1, prefix, Protocol::Static, Target::Lookup);
    }
    network.connect(&[0, 1], "ip ospf area 0\nip ospf hello-interval 10");
    network.configure(1, "interface eth1\nip ospf hello-interval 60");
    network.run_for(5);
    network
}

pub(super) fn pages<K: Copy, T>(
    network: &Network,
    page: impl Fn(&Instance<V2>, Instant, Option<K>) -> Vec<(K, T)>,
) -> Vec<T> {
    let (mut items, mut after) = (Vec::new(), None);
    loop {
        let page = page(network.instance(0), network.now, after);
        let Some((last, _)) = page.last() else { return items };
        after = Some(*last);
        items.extend(page.into_iter().map(|(_, item)| item));
    }
}

#[track_caller]
pub(super) fn assert_says(report: &impl Report, phrases: &[&str]) {
    let mut text = Vec::new();
    report.text(&mut text).unwrap();
    let text = String::from_utf8(text).unwrap();
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    for phrase in phrases {
        assert!(words.contains(phrase), "no `{phrase}` in:\n{text}");
    }
}

#[test]
fn neighbors_and_the_reason_for_a_missing_one_are_shown() {
    let network = network();
    let list = pages(&network, interface::interfaces);
    let interfaces = Interfaces { router_id: "1.1.1.1".into(), list: list.clone(), missing: None };
    let json = &interfaces.json()["interfaces"];
    assert_eq!(
        (&json["eth0"]["state"], &json["eth0"]["drId"]),
        (&json!("Backup"), &json!("1.1.1.2"))
    );
    assert_eq!(json["eth1"]["discards"], json!({ "hello-interval-mismatch": 1 }));
    assert_says(&interfaces, &["Discarded: hello-interval-mismatch 1", "LOOPBACK, Cost: 0"]);

    let mut neighbors = Neighbors { interfaces: list, detail: false, bare: false };
    assert_eq!(neighbors.json()["neighbors"]["1.1.1.2"][0]["nbrState"], "Full/DR");
    assert_says(&neighbors, &["1.1.1.2 1 Full/DR", "hello-interval-mismatch from 10.0.1.2"]);
    neighbors.detail = true;
    assert_says(&neighbors, &["DR is 10.0.0.2, BDR is 10.0.0.1"]);

    let strays = &network.nodes[0].router.strays;
    let summary = Summary(state::instance(network.instance(0), strays, network.now));
    assert_eq!(summary.json()["areas"]["0.0.0.0"]["nbrFullAdjacentCounter"], 1);
    assert_says(&summary, &["external LSA 600", "hello-interval-mismatch 1"]);
}

#[test]
fn database_and_routes_are_shown_whole() {
    let network = network();
    let lsas = pages(&network, lsa::lsas);
    let mut database = Database { router_id: "1.1.1.1".into(), lsas, detail: false };
    let json = database.json();
    assert_eq!(json["areas"]["0.0.0.0"]["routerLinkStatesCount"], 2);
    assert_eq!(json["asExternalLinkStatesCount"], 600);
    assert_says(&database, &["Net Link States (Area 0.0.0.0)", "E2 20.2.87.0/24 [0x0]"]);
    database.detail = true;
    let links = &database.json()["routerLinkStates"]["areas"]["0.0.0.0"][0]["routerLinks"];
    assert_eq!(links["link0"]["designatedRouterAddress"], "10.0.0.2");
    assert_says(&database, &["Attached Router: 1.1.1.1", "Metric Type: E2 Metric: 20"]);

    let routes = Routes(pages(&network, state::routes));
    assert_eq!(routes.0.len(), 605);
    let hops = json!([{ "ip": "10.0.0.2", "via": "eth0" }]);
    let external =
        json!({ "routeType": "N E2", "cost": 10, "type2cost": 20, "tag": 0, "nexthops": hops });
    assert_eq!(routes.json()["20.0.0.0/24"], external);
    assert_says(&routes, &["R 1.1.1.2 [10] area: 0.0.0.0, ASBR via 10.0.0.2, eth0"]);
}

#[test]
fn ospfv3_edge_shows_its_domain_and_the_dn_bit() {
    let mut network = Net::<V3>::with_vrfs(&["red"], 1);
    let mut route = foreign(Protocol::Bgp, Target::Lookup);
    route.detail.backbone_as = "65000".parse().ok();
    network.set_route(0, "20.0.0.0/8".parse().unwrap(), Some(route));
    network.set(&[0], "domain-id 65000:1\nredistribute bgp");
    let (instance, strays) = (network.instance(0), &network.nodes[0].router.strays);
    let summary = Six(Summary(state::instance(instance, strays, network.now)));
    assert_eq!(summary.json()["domainId"], "0005:fde800000001");
    assert_says(&summary, &["is an ABR", "is an ASBR", "route tag none"]);

    let lsas = lsa::lsas(instance, network.now, None).into_iter().map(|(_, lsa)| lsa).collect();
    let database = Six(Database { router_id: "1.1.1.1".into(), lsas, detail: true });
    assert_eq!(database.json()["asScopedLinkStateDb"][0]["lsa"][0]["downBit"], true);
    assert_says(&database, &["Network: 2001:db8::1400:0/104, DN"]);
}

#[test]
fn keywords_are_not_taken_for_names() {
    let patterns: Vec<_> = queries().into_iter().map(|query| query.pattern).collect();
    for (command, argument, other) in [
        ("show ip ospf neighbor detail json", "detail", "interface"),
        ("show ip ospf interface json", "json", "interface"),
        ("show ip ospf vrf all route", "all", "vrf"),
        ("show ip ospf database router self-originate", "own", "id"),
        ("clear ip ospf neighbor 1.1.1.1", "id", "process"),
    ] {
        let (_, args) = weft_config::choose(&patterns, command).unwrap();
        assert!(args.has(argument) && !args.has(other), "{command}");
    }
}
