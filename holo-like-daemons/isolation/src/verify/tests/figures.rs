//! The example designs, with the verdicts of the paper's §II.

use serde_json::json;

use super::*;
use Isolation::{None, Strong, Weak};

fn figure(number: u8) -> Design {
    let path = format!("{}/../../labs/designs/figure-{number}.yml", env!("CARGO_MANIFEST_DIR"));
    Design { file: format!("figure-{number}.yml"), ..Design::read(path.as_ref()).unwrap() }
}

/// With per-site tables and each filter, and with source/destination tables.
fn levels(design: &Design) -> [Isolation; 4] {
    std::array::from_fn(|column| {
        let verdict = verdict(design, COLUMNS[column]);
        assert!(verdict.is_disjoint() && verdict.holds(Property::Connectivity));
        verdict.isolation()
    })
}

fn arrivals(design: &Design, mode: Mode, from: &str, source: &str, to: &str) -> Vec<String> {
    let from =
        design.class_ids().find(|it| design[design[*it].site].name.as_str() == from).unwrap();
    let network = Network::new(design).unwrap();
    let arrivals = network.arrivals(mode, from, source.parse().unwrap(), to.parse().unwrap());
    arrivals.into_iter().map(|class| design.class_name(class)).collect()
}

fn required(words: &str) -> Vec<Requirement> {
    words.split(',').map(|word| word.parse().unwrap()).collect()
}

#[test]
fn figure_2_keeps_sites_without_a_common_vpn_apart() {
    let design = figure(2);
    assert_eq!(levels(&design), [Weak, Strong, Strong, Strong]);
    assert!(arrivals(&design, Mode::default(), "s1", "10.1.0.1", "10.3.0.1").is_empty());
}

#[test]
fn figure_3_uses_one_prefix_twice() {
    let design = figure(3);
    assert_eq!(levels(&design), [Weak, Strong, Strong, Strong]);
    assert_eq!(arrivals(&design, Mode::default(), "s1", "10.1.0.1", "10.3.0.1"), ["s4/uplink"]);
    assert_eq!(arrivals(&design, Mode::default(), "s2", "10.2.0.1", "10.3.0.1"), ["s3/uplink"]);
}

#[test]
fn figure_5_leaks_one_way_despite_a_weak_filter() {
    let design = figure(5);
    assert_eq!(levels(&design), [Weak, Weak, Strong, Strong]);
    let leaks =
        |filter, source| !arrivals(&design, per_site(filter), "s2", source, "10.3.0.1").is_empty();
    assert!(leaks(Filter::None, "10.5.0.1") && !leaks(Filter::Weak, "10.5.0.1"));
    assert!(leaks(Filter::Weak, "10.4.0.1") && !leaks(Filter::Strong, "10.4.0.1"));
}

#[test]
fn figure_6_leaks_both_ways_despite_any_filter() {
    let design = figure(6);
    assert_eq!(levels(&design), [None, None, None, Strong]);
    let verdict = verdict(&design, per_site(Filter::Strong));
    let json = Report::new(&design, &verdict, &required("strong")).json();
    let expected = json!({
        "property": "weak_isolation",
        "message": "no VPN has both addresses, yet packets pass both ways",
        "packet": {"from": "s1/uplink", "source": "10.1.1.1", "destination": "10.2.2.1", "to": "s2/uplink"},
        "lines": [8, 15],
        "remedy": "--forwarding source-destination",
    });
    assert_eq!(json["violations"][0], expected);
    assert_eq!(
        [&json["isolation"], &json["ssaa"], &json["union"]],
        [&json!("none"), &json!(true), &json!(false)]
    );
}

#[test]
fn manual_shows_what_is_printed() {
    let design = figure(5);
    let verdict = verdict(&design, per_site(Filter::Weak));
    let text = Report::new(&design, &verdict, &required("strong")).to_string();
    assert!(include_str!("../../../../../docs/isolation.md").contains(&text), "{text}");
}

#[test]
fn level_also_requires_that_the_vpns_work() {
    let clash =
        design("sites: {a: {c: {exposes: {v: 10.0.0.0/8}}}, b: {c: {exposes: {v: 10.0.0.0/9}}}}");
    let passes = |design: &Design, words| {
        Report::new(design, &verdict(design, Mode::default()), &required(words)).passes()
    };
    assert!(!passes(&clash, "weak") && !passes(&clash, "none") && passes(&clash, "weak-isolation"));
    assert!(passes(&figure(5), "weak,SYMMETRIC") && !passes(&figure(5), "weak,union"));
    assert!(passes(&figure(6), "disjoint,connectivity") && !passes(&figure(6), "weak"));
    assert!("strongest".parse::<Requirement>().is_err());
}

#[test]
fn shape_is_a_violation_only_if_required() {
    let design = figure(2);
    let verdict = verdict(&design, per_site(Filter::Weak));
    for (words, listed, empty) in
        [("strong", "notes", "violations"), ("simple", "violations", "notes")]
    {
        let json = Report::new(&design, &verdict, &required(words)).json();
        assert_eq!((&json[listed][0]["lines"], &json[empty]), (&json!([13, 14]), &json!([])));
    }
}
