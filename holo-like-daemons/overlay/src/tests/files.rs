//! Overlay files, and where their nodes go.

use std::collections::BTreeMap;
use std::pin::pin;

use futures_util::FutureExt;
use weft_config::Source;

use super::site::{PATIENT, name, run, spec};
use crate::controller::api::Api;
use crate::plan::{Site, place};
use crate::spec::Spec;

#[test]
fn each_shape_has_its_links() {
    for (shape, routers, expected) in [
        ("ring", 4, "r1-r2 r1-r4 r2-r3 r3-r4"),
        ("ring", 2, "r1-r2"),
        ("ring", 1, ""),
        ("line", 3, "r1-r2 r2-r3"),
        ("star", 4, "r1-r2 r1-r3 r1-r4"),
        ("mesh", 3, "r1-r2 r1-r3 r2-r3"),
        ("line, hosts: 2", 4, "r1-r2 r1-h1 r2-r3 r3-r4 r3-h2"),
        ("line, links: [{between: [r3, r1]}, {between: [h7, r2]}]", 3, "r1-r2 r1-r3 r2-r3 r2-h7"),
    ] {
        let links = spec(&format!("{{name: a, routers: {routers}, topology: {shape}}}")).links;
        assert_eq!(
            Vec::from_iter(links.keys().map(|[a, b]| format!("{a}-{b}"))).join(" "),
            expected
        );
    }
}

#[test]
fn a_bad_file_is_refused_with_its_line_and_the_reason() {
    let ring = "name: a\ntopology: ring\nrouters: 3";
    let members = |list| format!("{ring}\nnodes:\n  r1: {{at: m1, members: [{list}]}}");
    for (text, line, reason) in [
        ("name: <script>".into(), 1, "is not a name"),
        ("name: \"a\\nrouter ospf\"".into(), 1, "is not a name"),
        ("name: 7up".into(), 1, "begins with a letter"),
        (format!("{ring}\ncolour: red"), 4, "colour"),
        (format!("{ring}\nrouting: isis"), 4, "isis"),
        (format!("{ring}\nbandwidth: 5"), 4, "is not a rate"),
        (format!("{ring}\ncipher: aes-256-gcm"), 4, "needs `encrypt"),
        (format!("{ring}\naddresses: 224.0.0.0/16"), 4, "not a unicast network"),
        (format!("{ring}\nlinks:\n- between: [r1, r1]"), 5, "to itself"),
        (format!("{ring}\nlinks:\n- between: [r1, r01]"), 5, "is not a node"),
        (format!("{ring}\nlinks:\n- between: [r1, r4]\n- between: [r4, r1]"), 6, "given twice"),
        (members("{port: eth5, address: 10.0.1.1/24}"), 5, "overlaps 10.0.0.0/16"),
        (members("{port: eth5, address: 10.1.1.0/24}"), 5, "cannot be a router's address"),
        (members("{port: 'a b', address: 10.1.1.1/24}"), 5, "cannot name an interface"),
        ("name: a\nrouters: 3".into(), 2, "needs a `topology`"),
        ("name: a\ntopology: ring\nrouters: 5000".into(), 3, "the most is 4096"),
        ("name: a\ntopology: mesh\nrouters: 4096".into(), 0, "at most 8192 links"),
        ("name: a".into(), 0, "it has no nodes"),
        (format!("{ring}\nnodes: {{r9: }}"), 0, "no path joins r1 and r9"),
        (format!("{ring}\nlinks: [{{between: [h1, h2]}}]"), 0, "h1 is a host"),
        ("{name: a, topology: ring, routers: 30, routing: rip}".into(), 0, "15 hops apart"),
        ("{name: a, topology: ring, routers: 708, routing: static}".into(), 0, "static routes"),
        (format!("{ring}\nprogram: a.py"), 4, "begins with `#!`"),
        (format!("{ring}\nprogram: '#!{}'", "a".repeat(256 << 10)), 4, "over 256 KiB"),
    ] {
        let error = Spec::parse(&Source::new("file", &text), |_| Ok("print()".into()))
            .unwrap_err()
            .to_string();
        assert!(error.contains(reason), "{text}\n{error}");
        assert!(line == 0 || error.contains(&format!("file:{line}:")), "{text}\n{error}");
    }
}

#[test]
fn a_controller_does_other_work_while_it_checks_a_large_graph() {
    run(async {
        let site = super::site::Site::new(0);
        let api = Api::new(site.controller(PATIENT).await.controller.clone());
        let mut check =
            pin!(api.parse("{name: a, topology: star, routers: 400, routing: rip}", None));
        assert!(check.as_mut().now_or_never().is_none());
        check.await.unwrap();
    });
}

#[test]
fn nodes_are_spread_evenly_away_from_their_neighbors_and_stay_when_a_machine_goes() {
    let site = Site { nodes: 100, ..Site::default() };
    let mut sites: BTreeMap<_, _> =
        (1..=5).map(|m| (name(&format!("m{m}")), site.clone())).collect();
    let ring = spec("{name: a, topology: ring, routers: 50}");
    let homes = place(&ring, &BTreeMap::new(), &sites).unwrap();
    assert!(sites.keys().all(|site| homes.values().filter(|it| *it == site).count() == 10));
    assert!(ring.links.keys().all(|[a, b]| homes[a] != homes[b]));

    sites.remove(&name("m2"));
    let later = place(&ring, &homes, &sites).unwrap();
    assert!(homes.iter().all(|(node, old)| (later[node] == *old) == (*old != name("m2"))));
}

#[test]
fn an_overlay_is_the_same_however_it_was_saved() {
    let text = "# café\nname: a\nnodes:\n  r1:\n    at: m1\n    members:\n      - port: eth1\n        \
                address: 20.0.0.1/24\n  r2:\nlinks:\n  - between: [r1, r2]\n    bandwidth: 1mbit\n";
    let read = |source: &Source| Spec::parse(source, |name| Err(name.into()));
    let expected = read(&Source::new("", text)).unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    for (way, bytes) in weft_testkit::as_people_save(text) {
        std::fs::write(&file, bytes).unwrap();
        assert_eq!(read(&Source::read(file.path()).unwrap()).expect(way), expected, "{way}");
    }
    let error = read(&Source::new("", "name: a\ntopology: ring\nrouters: \"4\"")).unwrap_err();
    assert!(error.to_string().contains("without quotes"), "{error}");
}
