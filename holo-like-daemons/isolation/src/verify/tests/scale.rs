//! What keeps large designs within bounds.

use super::*;

#[test]
fn list_is_cut_but_has_every_failed_property() {
    let site =
        |n| format!(" s{n}: {{c: {{exposes: {{v: 10.{n}.0.0/16, w: 10.{}.1.0/24}}}}}}\n", n + 1);
    let late = " a: {c: {exposes: {x: '::/0'}}}\n b: {c: {exposes: {x: '::/0'}}}\n";
    let design = design(&format!("sites:\n{}{late}", (0..50).map(site).collect::<String>()));
    let verdict = verdict(&design, Mode::default());
    let count = |property| verdict.violations.iter().filter(|it| it.property == property).count();
    assert_eq!(Property::ALL.map(count), [1, 10, 10, 10, 10, 10, 10, 0, 1, 1, 1]);
    assert!(verdict.is_cut);
}

#[test]
fn prefixes_cannot_inherit_without_bound() {
    let pair = |n| format!("a{n}: 10.0.0.0/8, b{n}: 10.{}.{}.0/24, ", n / 256, n % 256);
    let exposes: String = (0..4500).map(pair).collect();
    let design = design(&format!("sites:\n hub:\n  c: {{exposes: {{{exposes}}}}}"));
    let error = Network::new(&design).err().unwrap().to_string();
    assert!(
        error.starts_with("design.yml:3: nested prefixes") && error.contains("hub/c"),
        "{error}"
    );
}

#[test]
fn a_site_in_every_vpn_is_not_held_against_every_other() {
    let spoke = |n| format!(" s{n}: {{c: {{exposes: {{v{n}: 10.{n}.0.0/16}}}}}}\n");
    let hub: String = (0..200).map(|n| format!("v{n}: 20.{n}.0.0/16, ")).collect();
    let spokes: String = (0..200).map(spoke).collect();
    let design = design(&format!("sites:\n{spokes} hub: {{c: {{exposes: {{{hub}}}}}}}"));
    let space = Space::new(&design, Afi::Ipv4).unwrap();
    let peers = Peers::new(&space);
    for zone in &space.zones {
        let open = space.open_to(Mode::default(), zone);
        assert_eq!(peers.acquaintances(zone, open, |_| true).count(), 0);
    }
}
