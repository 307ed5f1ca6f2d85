//! Which VPNs routes belong to.

use weft_types::{Afi, RouteTarget, Site, TargetUse};

use super::*;
use crate::config::isolation::{Isolation, Mode};

/// What the VRF is told. Target N is 1:N, and far site N has the site of origin 2:N.
#[derive(Clone, Debug)]
enum Told {
    Mode(Option<Mode>, Option<(u8, u8)>),
    Imports(Vec<u8>),
    Exports(&'static str, Vec<u8>),
    /// By this port, or discarded if that is 0.
    Own(&'static str, Option<u32>),
    Far(&'static str, Option<(u8, Vec<u8>)>),
}

fn target(n: u8) -> RouteTarget {
    parse(&format!("1:{n}"))
}

fn targets(numbers: &[u8]) -> Vec<RouteTarget> {
    numbers.iter().copied().map(target).collect()
}

/// Ports eth2 and eth3 are red's.
fn edge(told: &[Told]) -> Router {
    let (mut router, red) = (Router::new(), parse("red"));
    router.route(
        "default",
        &format!("{PE}/32"),
        Protocol::Static,
        &[labelled(neighbor(1).target, &[16])],
    );
    for port in [2, 3] {
        let name = parse(&format!("eth{port}"));
        router.rib.set_link(name, Some(Link { vrf: red, ..router.rib.links[&name].clone() }));
    }
    told.iter().for_each(|told| router.tell(told));
    router
}

impl Router {
    fn tell(&mut self, told: &Told) {
        let red = parse("red");
        match told {
            Told::Mode(mode, pair) => {
                let pairs = pair.iter().map(|&(a, b)| (target(a), target(b))).collect();
                self.rib.set_isolation(red, &Isolation { mode: *mode, pairs });
            }
            Told::Imports(all) => {
                self.rib.set_targets(red, TargetUse::Import(Afi::Ipv4), targets(all));
            }
            Told::Exports(prefix, all) => {
                self.rib.set_targets(red, TargetUse::Export(parse(prefix)), targets(all));
            }
            Told::Own(prefix, port) => {
                let discard = Target::Discard(Discard::Silent).into();
                let hop = port.map(|port| if port == 0 { discard } else { neighbor(port) });
                self.route("red", prefix, Protocol::Static, hop.as_slice());
            }
            Told::Far(prefix, from) => {
                let route = from.as_ref().map(|(site, all)| {
                    let site = Some(Site::Origin(parse(&format!("2:{site}"))));
                    let detail = Detail { route_targets: targets(all), site, ..Detail::default() };
                    let (protocol, next_hops) = (Protocol::Bgp, vec![to_pe(99)]);
                    Route { protocol, distance: 200, metric: 0, tag: 0, next_hops, detail }
                });
                self.rib.set_routes(red, parse(prefix), Protocol::Bgp, route.as_slice());
            }
        }
        self.settle();
    }

    fn membership(&self, prefix: &str) -> Option<&Membership> {
        let entry = self.routes.get(&(self.rib.vrf_id(parse("red"))?, parse(prefix)))?;
        self.memberships.get(&entry.membership())
    }

    #[track_caller]
    fn expect_vpns(&self, prefix: &str, sends_in: &[u8], receives_in: &[u8]) {
        let expected = Membership::new(targets(sends_in), targets(receives_in));
        assert_eq!(self.membership(prefix), Some(&expected), "{prefix}");
    }
}

const STRONG: Told = Told::Mode(Some(Mode::Strong), None);

#[test]
fn a_far_route_counts_the_covering_routes_of_its_own_site_alone() {
    let mut router = edge(&[
        STRONG,
        Told::Far("10.1.9.0/24", Some((1, vec![2]))),
        Told::Far("10.1.8.0/24", Some((2, vec![2]))),
        Told::Far("10.1.0.0/16", Some((1, vec![1]))),
    ]);
    router.expect_vpns("10.1.9.0/24", &[], &[1, 2]);
    router.expect_vpns("10.1.8.0/24", &[], &[2]);
    router.expect_vpns("10.1.0.0/16", &[], &[1]);
    router.tell(&Told::Far("10.1.0.0/16", None));
    router.expect_vpns("10.1.9.0/24", &[], &[2]);
}

#[test]
fn an_own_route_counts_the_exports_of_its_port_and_of_aggregates() {
    let mut router = edge(&[
        STRONG,
        Told::Imports(vec![1, 2]),
        Told::Own("10.1.0.0/16", Some(2)),
        Told::Own("10.1.9.0/24", Some(2)),
        Told::Own("10.1.8.0/24", Some(3)),
        Told::Exports("10.1.0.0/16", vec![1]),
        Told::Exports("10.1.9.0/24", vec![2, 3]),
    ]);
    router.expect_vpns("10.1.9.0/24", &[1, 2], &[1, 2, 3]);
    router.expect_vpns("10.1.8.0/24", &[], &[]);
    router.tell(&Told::Own("10.1.0.0/16", Some(0)));
    router.expect_vpns("10.1.8.0/24", &[1], &[1]);

    router.rib.set_targets(parse("red"), TargetUse::Import(Afi::Ipv4), targets(&[3]));
    assert!(router.settle().iter().all(|edit| matches!(edit, Edit::Membership(..))));
    router.expect_vpns("10.1.9.0/24", &[3], &[1, 2, 3]);
}

#[test]
fn filters_and_pairs_widen_what_a_route_sends_and_receives_in() {
    let mut router = edge(&[
        Told::Imports(vec![2]),
        Told::Own("10.1.0.0/16", Some(2)),
        Told::Exports("10.1.0.0/16", vec![1]),
        Told::Far("10.2.0.0/16", Some((1, vec![2]))),
        Told::Far("10.3.0.0/16", Some((1, vec![3]))),
    ]);
    for (mode, pair, sends_in, receives_in) in [
        (Mode::Strong, None, &[][..], &[3][..]),
        (Mode::Strong, Some((2, 1)), &[2], &[3]),
        (Mode::WeakFilter, None, &[1], &[]),
        (Mode::StrongFilter, None, &[], &[2, 3]),
    ] {
        router.tell(&Told::Mode(Some(mode), pair));
        assert_eq!(router.membership("10.1.0.0/16").unwrap().sends_in(), targets(sends_in));
        assert_eq!(router.membership("10.3.0.0/16").unwrap().receives_in(), targets(receives_in));
    }
    router.tell(&Told::Far("10.2.0.0/16", None));
    router.expect_vpns("10.3.0.0/16", &[], &[3]);
}

#[test]
fn targets_outlive_bgpd_until_they_are_swept() {
    let exports = |prefix| [Told::Own(prefix, Some(2)), Told::Exports(prefix, vec![1])];
    let start = [STRONG, Told::Imports(vec![1])];
    let mut router = edge(&[start, exports("10.1.0.0/16"), exports("10.2.0.0/16")].concat());
    router.rib.mark_stale(Protocol::Bgp, |_| true);
    router.tell(&Told::Imports(vec![1]));
    router.tell(&Told::Exports("10.1.0.0/16", vec![1]));
    router.expect_vpns("10.2.0.0/16", &[1], &[1]);
    router.rib.sweep(Protocol::Bgp, |_| true);
    router.settle();
    router.expect_vpns("10.1.0.0/16", &[1], &[1]);
    router.expect_vpns("10.2.0.0/16", &[], &[]);
}

const NESTED: [&str; 5] = ["0.0.0.0/0", "11.0.0.0/8", "11.1.0.0/16", "11.1.1.0/24", "11.2.0.0/16"];

fn any_told() -> impl Strategy<Value = Told> {
    use proptest::{collection, option, sample};
    let (prefix, numbers) = (|| sample::select(&NESTED[..]), || collection::vec(1..4u8, 0..3));
    let mode = sample::select(&[Mode::WeakFilter, Mode::StrongFilter, Mode::Strong][..]);
    prop_oneof![
        (option::weighted(0.9, mode), option::of((1..4u8, 1..4u8)))
            .prop_map(|(a, b)| Told::Mode(a, b)),
        numbers().prop_map(Told::Imports),
        (prefix(), numbers()).prop_map(|(a, b)| Told::Exports(a, b)),
        (prefix(), option::of(sample::select(&[0, 2, 3][..]))).prop_map(|(a, b)| Told::Own(a, b)),
        (prefix(), option::of((1..3u8, numbers()))).prop_map(|(a, b)| Told::Far(a, b)),
    ]
}

proptest! {
    #[test]
    fn any_history_ends_as_if_isolation_had_only_then_been_turned_on(
        history in proptest::collection::vec(any_told(), 1..40),
    ) {
        let (modes, mut others): (Vec<_>, Vec<_>) =
            history.iter().cloned().partition(|it| matches!(it, Told::Mode(..)));
        others.extend(modes.last().cloned());
        let (warm, cold) = (edge(&history), edge(&others));
        for prefix in NESTED {
            prop_assert_eq!(warm.membership(prefix), cold.membership(prefix), "{}", prefix);
        }
        prop_assert_eq!(warm.memberships.len(), cold.memberships.len());
        let guard = |it: &Router| it.guards.values().flatten().next().copied();
        prop_assert_eq!(guard(&warm), guard(&cold));
    }
}
