//! State, through the API's messages, as text and JSON.

use serde_json::{Value, json};
use weft_config::Args;

use super::network::{Network, site, vrf};
use super::vpn::backbone;
use crate::api::{self, Selection};
use crate::show::routes::{Listing, request};
use crate::show::{neighbors, overlaps, queries, summary};

fn parse(command: &str) -> (&'static str, Args) {
    let (helps, patterns): (Vec<_>, Vec<_>) =
        queries().into_iter().map(|it| (it.help, it.pattern)).unzip();
    let (index, args) =
        weft_config::choose(&patterns, command).unwrap_or_else(|it| panic!("{command}: {it}"));
    (helps[index], args)
}

impl Network {
    /// A command's text and JSON, with all but gRPC between it and the speaker.
    pub(super) fn show(&self, r: u8, command: &str) -> (String, Value) {
        let (speaker, (help, args), mut text) =
            (&self.nodes[&r].speaker, parse(command), Vec::new());
        let name = args.text("vrf").unwrap_or("default");
        let instance = api::instance(speaker, vrf(name), self.now).unwrap();
        let json = if help.contains("routes") {
            let selection = Selection::try_from(request(name, &args)).unwrap();
            let mut keys = selection.keys(speaker, 0..1024).unwrap().unwrap_or_default();
            selection.arrange(&mut keys);
            let mut listing = Listing::new(&instance, &args);
            for destination in
                keys.into_iter().filter_map(|key| selection.destination(speaker, key))
            {
                listing.add(&mut text, &destination).unwrap();
            }
            listing.finish(&mut text).map(|()| match args.has("json") {
                true => serde_json::from_slice(&text).unwrap(),
                false => Value::Null,
            })
        } else if command.contains("overlaps") {
            overlaps::list(&mut text, api::overlaps(speaker, vrf(name)).unwrap().next().unwrap())
        } else if command.contains("summary") {
            summary::summarize(&mut text, &instance, &args)
        } else {
            neighbors::describe(&mut text, &instance, &args)
        };
        (String::from_utf8(text).unwrap(), json.unwrap())
    }

    #[track_caller]
    pub(super) fn assert_shows(&self, r: u8, command: &str, phrases: &[&str]) {
        let (text, _) = self.show(r, command);
        let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
        for phrase in phrases {
            assert!(words.contains(phrase), "no `{phrase}` in:\n{text}");
        }
    }
}

/// Router 1 has a good neighbour, one that is not there, and one that has another AS in mind.
fn network() -> Network {
    let red = |rd, lines| site("red", rd, "100:1", lines);
    let far = red("1:2", "network 2.0.0.0/8; network 2.0.0.0/16; network 2.2.0.0/16");
    let mut network = backbone(&[red("1:1", "network 1.0.0.0/8"), far]);
    network.configure(
        1,
        "router bgp 100; neighbor 10.0.0.3 remote-as 100; neighbor 10.0.0.4 remote-as 4",
    );
    network.configure(4, "router bgp 44; neighbor 10.0.0.1 remote-as 100");
    network.run_for(5);
    network
}

#[test]
fn summary_says_why_each_session_is_down() {
    let network = network();
    let reasons = ["10.0.0.3: cannot connect: refused", "Bad Peer AS (AS 44)"];
    network.assert_shows(1, "show bgp summary", &reasons);
    network.assert_shows(
        1,
        "show ip bgp summary",
        &["IPv4 VPN Summary", "identifier 10.0.0.1, local AS number 100"],
    );
    let json = network.show(1, "show bgp summary json").1;
    assert_eq!(json["ipv4Unicast"]["failedPeers"], 2);
    let peer = &json["ipv4Vpn"]["peers"]["10.0.0.2"];
    assert_eq!(
        json!([peer["state"], peer["pfxRcd"], peer["pfxSnt"]]),
        json!(["Established", 3, 1])
    );
    assert_eq!(network.show(1, "show bgp ipv4 vpn summary json").1, json["ipv4Vpn"]);
}

#[test]
fn neighbors_are_shown_with_their_counters() {
    let network = network();
    let phrases = [
        "BGP neighbor is 10.0.0.2, remote AS 100, local AS 100, internal link",
        "IPv4 VPN: 3 accepted prefixes, 1 sent",
        ": OPEN Message Error/Bad Peer AS",
    ];
    network.assert_shows(1, "show bgp neighbors", &phrases);
    let json = &network.show(1, "show bgp neighbors json").1["10.0.0.2"];
    assert_eq!(
        json!([json["bgpState"], json["bgpTimerHoldTimeMsecs"]]),
        json!(["Established", 180_000])
    );
    assert_eq!(json["addressFamilyInfo"]["ipv4Vpn"]["acceptedPrefixCounter"], 3);
}

#[test]
fn tables_are_shown_in_order_with_labels_and_targets() {
    let network = network();
    let rows = "Route Distinguisher: 1:1 *> 1.0.0.0/8 0.0.0.0 0 32768 i EC{RT:100:1}, label=100 \
        Route Distinguisher: 1:2 *>i2.0.0.0/8 10.0.0.2 0 100 0 i EC{RT:100:1}, label=200";
    network.assert_shows(1, "show bgp ipv4 vpn", &[rows, "Displayed 4 routes and 4 total paths"]);
    network.assert_shows(1, "show bgp ipv4 vpn rd 1:2", &["Displayed 3 routes"]);
    network.assert_shows(1, "show bgp", &["No BGP prefixes"]);
    let json = network.show(1, "show bgp ipv4 vpn json").1;
    let path = &json["routes"]["routeDistinguishers"]["1:2"]["2.0.0.0/8"][0];
    assert_eq!(
        json!([path["valid"], path["bestpath"], path["nexthops"][0]["ip"]]),
        json!([true, true, "10.0.0.2"])
    );
    let json = network.show(1, "show bgp vrf red ipv4 unicast json").1;
    assert_eq!(json["routes"]["2.2.0.0/16"][0]["remoteLabel"], 200);
}

#[test]
fn one_route_is_found_by_its_prefix_or_by_an_address() {
    let network = network();
    let phrases =
        ["entry for 1:2:2.0.0.0/8", "Imported into: red", "to 10.0.0.2: it came from there"];
    network.assert_shows(1, "show bgp ipv4 vpn rd all 2.0.0.0/8", &phrases);
    network.assert_shows(1, "show bgp ipv4 vpn 1.2.3.4", &["Advertised to: 10.0.0.2"]);
    network.assert_shows(1, "show bgp vrf red 9.0.0.0/8", &["Network not in table"]);
    for (address, prefix) in
        [("2.0.0.1", "2.0.0.0/16"), ("2.2.0.1", "2.2.0.0/16"), ("2.3.0.1", "2.0.0.0/8")]
    {
        let json = network.show(1, &format!("show bgp vrf red {address} json")).1;
        assert_eq!(
            json!([json["prefix"], json["paths"][0]["importedFrom"]]),
            json!([prefix, "1:2"])
        );
    }
}

#[test]
fn neighbors_routes_are_shown_as_it_sees_them() {
    let network = network();
    let command = |what| format!("show bgp ipv4 vpn neighbors 10.0.0.2 {what}");
    network.assert_shows(
        1,
        &command("advertised-routes"),
        &["1.0.0.0/8 10.0.0.1 0 100", "Displayed 1"],
    );
    network.assert_shows(1, &command("routes"), &["Displayed 3"]);
}

#[test]
fn keywords_are_not_taken_for_names() {
    for (command, argument, other) in [
        ("show bgp vrf all summary", "all", "vrf"),
        ("show bgp ipv4 vpn rd all", "safi", "all"),
        ("clear bgp vrf red 10.0.0.2 soft in", "in", "out"),
        ("clear ip bgp * soft", "soft", "peer"),
    ] {
        let (_, args) = parse(command);
        assert!(args.has(argument) && !args.has(other), "{command}");
    }
}
