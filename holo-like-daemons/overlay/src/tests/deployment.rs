//! What machines are given, and what is refused.

use std::collections::BTreeSet;

use super::site::{PATIENT, Site, name, run, spec, until};
use crate::controller::Timing;

const RING: &str = "name: ring\ntopology: ring\nrouters: 6\n";

fn lines_with(configs: &[String], part: &str) -> BTreeSet<String> {
    configs
        .iter()
        .flat_map(|it| it.lines())
        .filter(|line| line.contains(part))
        .map(Into::into)
        .collect()
}

#[test]
fn every_kind_of_overlay_gives_config_that_the_daemons_take_and_goes_without_a_trace() {
    run(async {
        let site = Site::new(2);
        let running = site.controller(PATIENT).await;
        let empty = [0, 1].map(|m| std::fs::read(site.state_file(m)).unwrap());
        for (routing, encrypt) in ["static", "rip", "ospf"]
            .into_iter()
            .flat_map(|it| ["none", "hop", "edge"].map(|own| (it, own)))
        {
            let common =
                format!("routing: {routing}\nencrypt: {encrypt}\ntopology: ring\nrouters: 3");
            let member = "nodes: {r2: {at: m1, members: [{port: eth5, address: 192.168.1.1/24}]}}";
            running
                .apply(&format!("name: low\n{common}\nhosts: 2\nbandwidth: 1mbit\n{member}"))
                .await
                .unwrap();
            running.apply(&format!("name: high\non: low\n{common}")).await.unwrap();
            assert_eq!(
                running.destroy("low").await.unwrap_err(),
                "high lies on low: destroy that first"
            );
            assert_eq!(lines_with(&site.configs(), "outbound").is_empty(), encrypt == "none");
            for overlay in ["high", "low"] {
                running.destroy(overlay).await.unwrap();
            }
            assert!(site.is_clean());
            assert_eq!([0, 1].map(|m| std::fs::read(site.state_file(m)).unwrap()), empty);
        }
    });
}

#[test]
fn under_edge_encryption_the_core_has_no_keys() {
    run(async {
        let site = Site::new(3);
        let places = "nodes: {h1: {at: m1}, h2: {at: m2}, r1: {at: m3}, r2: {at: m3}}";
        let text =
            format!("name: a\ntopology: line\nrouters: 2\nhosts: 2\nencrypt: edge\n{places}");
        site.controller(PATIENT).await.apply(&text).await.unwrap();
        assert_eq!(
            Vec::from_iter(site.configs().iter().map(|it| it.matches("outbound").count())),
            [1, 1, 0]
        );
    });
}

#[test]
fn a_change_leaves_the_rest_of_an_overlay_as_it_was() {
    run(async {
        let site = Site::new(3);
        let running = site.controller(PATIENT).await;
        running.apply(&format!("{RING}encrypt: hop")).await.unwrap();
        let (before, homes) = (site.configs(), running.homes("ring").await);
        running
            .apply(&format!("{RING}encrypt: hop\nlinks: [{{between: [r1, r7]}}]"))
            .await
            .unwrap();
        assert_eq!(running.homes("ring").await[..6], homes);
        for (part, more) in [("outbound", 2), (" ip address", 3)] {
            let (old, new) = (lines_with(&before, part), lines_with(&site.configs(), part));
            assert!(old.is_subset(&new) && new.len() == old.len() + more, "{part}");
        }
        running.apply(&format!("{RING}encrypt: hop")).await.unwrap();
        assert_eq!(site.configs(), before);
    });
}

#[test]
fn a_request_that_cannot_be_met_changes_nothing_and_says_what_is_lacking() {
    run(async {
        let site = Site::with_limits(3, |m, limits| {
            (limits.max_nodes, limits.max_overlays) = (10, 2);
            limits.allowed = vec![name(if m < 2 { "ann" } else { "bob" })];
        });
        let running = site.controller(PATIENT).await;
        let member = "{r1: {at: m1, members: [{port: eth5, address: 192.168.1.1/24}]}}";
        let pair = |name| format!("name: {name}\ntopology: line\nrouters: 2\n");
        running
            .apply(&format!("{}bandwidth: 60mbit\nnodes: {member}", pair("first")))
            .await
            .unwrap();
        let before = site.configs();
        for (text, reason) in [
            (
                format!("{}bandwidth: 31mbit", pair("a")),
                "its links need 31mbit at m1, which has 30mbit free",
            ),
            (
                "{name: a, topology: ring, routers: 19}".into(),
                "the 2 machines that answer have room for 18",
            ),
            (
                format!("{}nodes: {{r1: {{at: m3}}}}", pair("a")),
                "its owner does not allow this requester",
            ),
            (
                format!("{}nodes: {member}", pair("a")),
                "r1 needs the port eth5, and m1 has no such port free",
            ),
            (format!("{RING}addresses: 10.0.0.0/28"), "10.0.0.0/28 is too small"),
            (pair("owners"), "its owner has a VRF called owners-r1"),
            (format!("{}on: none", pair("a")), "there is no overlay called none"),
            (format!("{}on: first\nbandwidth: 1mbit", pair("a")), "reserve it in first"),
            ("{name: a, topology: mesh, routers: 3, on: first}".into(), "cannot both lie on"),
        ] {
            let error = running.apply(&text).await.unwrap_err();
            assert!(error.contains(reason), "{text}\n{error}");
            assert_eq!(
                (site.configs(), running.controller.list().overlays.len()),
                (before.clone(), 1)
            );
        }
        running.apply(&pair("second")).await.unwrap();
        assert!(
            running.apply(&pair("third")).await.unwrap_err().contains("no machine offers room")
        );

        let (controller, bob) = (&running.controller, name("bob"));
        let again = controller.apply(spec(&pair("first")), &name("ann"), true, &|_| ()).await;
        assert_eq!(again.unwrap_err(), "there is an overlay called first");
        let foreign = controller.apply(spec(&pair("first")), &bob, false, &|_| ()).await;
        assert_eq!(foreign.unwrap_err(), "first belongs to ann");
        assert_eq!(
            controller.destroy(&name("first"), &bob, &|_| ()).await.unwrap_err(),
            "first belongs to ann"
        );
        controller.destroy(&name("first"), &name("admin"), &|_| ()).await.unwrap();
    });
}

#[test]
fn keys_change_and_each_is_accepted_for_as_long_as_it_is_sent() {
    run(async {
        let site = Site::new(2);
        let running = site.controller(Timing { lease: 600, dead_after: 1 }).await;
        running
            .apply("{name: a, topology: line, routers: 2, encrypt: hop, rotate: 1}")
            .await
            .unwrap();
        let mut sent = BTreeSet::new();
        let watch = || {
            let configs = site.configs();
            for (near, far) in [(0, 1), (1, 0)] {
                let key =
                    configs[near].lines().find_map(|line| line.strip_prefix(" outbound")).unwrap();
                assert!(configs[far].contains(&format!(" inbound{key}")));
                sent.insert(key.split_whitespace().last().unwrap().to_string());
            }
            sent.len() >= 6
        };
        until("keys have changed twice", watch).await;
    });
}
