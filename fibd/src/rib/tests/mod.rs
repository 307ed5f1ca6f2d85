//! The RIB is judged by what it leaves in the data plane.

mod isolation;

use proptest::prelude::*;
use weft_dataplane as dataplane;
use weft_types::{Detail, Discard, LabelStack, Lsp, NextHop, Route, Target};

use super::*;

const DEFAULT: VrfName = VrfName::DEFAULT;
const PE: &str = "10.42.42.2";

/// A RIB with ports eth1 to eth3 on 10.0.N.1/24, and the outcome of its edits.
#[derive(Default)]
struct Router {
    rib: Rib,
    lists: HashMap<PathListId, Vec<Path>>,
    routes: HashMap<(VrfId, IpNet), Entry>,
    labels: BTreeMap<Label, Entry>,
    memberships: HashMap<MembershipId, Membership>,
    guards: HashMap<VrfId, Option<Guard>>,
}

fn parse<T: std::str::FromStr<Err: std::fmt::Debug>>(text: &str) -> T {
    text.parse().unwrap()
}

fn labelled(target: Target, labels: &[u32]) -> NextHop {
    let labels = LabelStack::new(labels.iter().copied().map(Label::from_bits)).unwrap();
    NextHop { labels, ..target.into() }
}

fn neighbor(port: u32) -> NextHop {
    Target::Neighbor(parse(&format!("10.0.{port}.2")), parse(&format!("eth{port}"))).into()
}

fn via(gateway: &str) -> NextHop {
    Target::Recursive(parse(gateway)).into()
}

fn to_pe(label: u32) -> NextHop {
    NextHop { vrf: Some(DEFAULT), ..labelled(Target::LabelPath(parse(PE)), &[label]) }
}

impl Router {
    fn new() -> Self {
        let mut router = Self::default();
        router.rib.set_vrf(DEFAULT, true);
        router.rib.set_vrf(parse("red"), true);
        (1..=3).for_each(|port| _ = router.port(port, true));
        router
    }

    /// Gives the edits that the changes so far have caused.
    fn settle(&mut self) -> Vec<Edit> {
        self.rib.settle();
        let edits = std::mem::take(&mut self.rib.edits);
        for edit in &edits {
            match *edit {
                Edit::PathList(id, Some(ref paths)) => _ = self.lists.insert(id, paths.clone()),
                Edit::PathList(id, None) => _ = self.lists.remove(&id),
                Edit::Route(vrf, to, Some(entry)) => _ = self.routes.insert((vrf, to), entry),
                Edit::Route(vrf, to, None) => _ = self.routes.remove(&(vrf, to)),
                Edit::Label(label, Some(entry)) => _ = self.labels.insert(label, entry),
                Edit::Label(label, None) => _ = self.labels.remove(&label),
                Edit::Membership(id, Some(ref it)) => _ = self.memberships.insert(id, *it.clone()),
                Edit::Membership(id, None) => _ = self.memberships.remove(&id),
                Edit::Guard(vrf, guard) => _ = self.guards.insert(vrf, guard),
                Edit::Pseudowire(..) => {}
                Edit::RemoveVrf(id) => assert!(self.routes.keys().all(|(vrf, _)| *vrf != id)),
            }
        }
        edits
    }

    fn port(&mut self, port: u32, up: bool) -> Vec<Edit> {
        let (id, addresses) = (InterfaceId(port), vec![parse(&format!("10.0.{port}.1/24"))]);
        let link =
            Link { id, vrf: DEFAULT, up, loopback: false, mpls: true, transport: None, addresses };
        self.rib.set_link(parse(&format!("eth{port}")), Some(link));
        self.settle()
    }

    /// No next hops withdraw it.
    fn route(
        &mut self,
        vrf: &str,
        prefix: &str,
        protocol: Protocol,
        hops: &[NextHop],
    ) -> Vec<Edit> {
        let distance = match protocol {
            Protocol::Static => 1,
            Protocol::Ospf => 110,
            _ => 200,
        };
        let (next_hops, detail) = (hops.to_vec(), Detail::default());
        let route = [Route { protocol, distance, metric: 0, tag: 0, next_hops, detail }];
        self.rib.set_routes(parse(vrf), parse(prefix), protocol, &route[..hops.len().min(1)]);
        self.settle()
    }

    /// The labels that the neighbours on some ports want.
    fn bind(&mut self, prefix: &str, local: u32, remote: &[(u32, u32)]) {
        let gateway = |port| weft_types::Gateway {
            address: neighbor(port).target.gateway().unwrap(),
            link: None,
        };
        let remote = remote.iter().map(|&(port, label)| (gateway(port), Label::from_bits(label)));
        let binding = Binding { local: Label::new(local), remote: remote.collect() };
        self.rib.set_binding(parse(prefix), Some(binding));
        self.settle();
    }

    /// Each path as its gateway and all of its labels.
    fn describe(&self, entry: Option<&Entry>) -> Vec<String> {
        let Some(entry) = entry else { return Vec::new() };
        let describe = |path: &Path| {
            let labels = path.labels.iter().copied().chain(entry.label());
            let labels: String = labels.map(|label| format!(" {}", label.get())).collect();
            match path.target {
                dataplane::Target::Neighbor(_, gateway) => format!("{gateway}{labels}"),
                other => format!("{other:?}{labels}"),
            }
        };
        self.lists[&entry.paths()].iter().map(describe).collect()
    }

    fn paths(&self, vrf: &str, prefix: &str) -> Vec<String> {
        self.describe(self.routes.get(&(self.rib.vrf_id(parse(vrf)).unwrap(), parse(prefix))))
    }

    fn label(&self, label: u32) -> Vec<String> {
        self.describe(self.labels.get(&Label::from_bits(label)))
    }

    fn objections(&self, vrf: &str, prefix: &str) -> Vec<String> {
        let views = self.rib.view_routes(parse(vrf), parse(prefix));
        views.into_iter().filter_map(|view| view.objection).collect()
    }
}

/// Two equal-cost legs to the PE, each with a label of its own.
fn diamond() -> Router {
    let mut router = Router::new();
    router.route("default", "10.42.42.2/32", Protocol::Ospf, &[neighbor(1), neighbor(2)]);
    router.bind("10.42.42.2/32", 500, &[(1, 101), (2, 102), (3, 103)]);
    router
}

#[test]
fn default_route_leads_to_a_gateway_only_if_asked() {
    let mut router = Router::new();
    router.route("default", "0.0.0.0/0", Protocol::Ospf, &[neighbor(1)]);
    router.route("default", "10.9.0.0/16", Protocol::Static, &[via(PE)]);
    let [v4, v6] = weft_types::Afi::ALL;
    for (families, paths) in [(&[v6][..], &[][..]), (&[v4], &["10.0.1.2"]), (&[], &[])] {
        router.rib.resolve_by_default(DEFAULT, families);
        router.settle();
        assert_eq!(router.paths("default", "10.9.0.0/16"), paths);
    }
}

#[test]
fn a_tunnel_carries_a_vpns_label_only_if_it_is_known_to_end_at_the_pe() {
    for (far, protocol, expected) in [
        (PE, None, &["10.42.42.2 77"][..]),
        ("192.0.2.2", Some(Protocol::Static), &["10.0.4.2 77"]),
        ("192.0.2.2", Some(Protocol::Ospf), &[]),
    ] {
        let mut router = Router::new();
        router.port(4, true);
        let link = Link {
            transport: Some((DEFAULT, parse(far))),
            ..router.rib.links[&parse::<IfName>("eth4")].clone()
        };
        router.route("red", "10.9.0.0/16", Protocol::Bgp, &[to_pe(77)]);
        router.route("default", "10.42.0.0/16", Protocol::Bgp, &[via(PE)]);
        protocol.inspect(|it| _ = router.route("default", "10.42.42.2/32", *it, &[neighbor(4)]));
        router.rib.set_link(parse("eth4"), Some(link));
        router.settle();
        assert_eq!(router.paths("red", "10.9.0.0/16"), expected);
        // Or the tunnel would become the route to its own end.
        assert_eq!(router.paths("default", "10.42.0.0/16").is_empty(), protocol.is_none());
    }
}

#[test]
fn the_lowest_distance_wins_while_it_is_usable() {
    let mut router = Router::new();
    router.route("default", "10.9.0.0/16", Protocol::Ospf, &[neighbor(2)]);
    router.route("default", "10.9.0.0/16", Protocol::Static, &[neighbor(1)]);
    assert_eq!(router.paths("default", "10.9.0.0/16"), ["10.0.1.2"]);
    assert_eq!(
        router.objections("default", "10.9.0.0/16"),
        ["static with distance 1 is preferred"]
    );
    router.port(1, false);
    assert_eq!(router.paths("default", "10.9.0.0/16"), ["10.0.2.2"]);
    assert_eq!(router.objections("default", "10.9.0.0/16"), ["eth1 is down"]);
}

#[test]
fn a_recursive_route_follows_the_longest_prefix_but_never_the_default() {
    let mut router = Router::new();
    router.route("default", "0.0.0.0/0", Protocol::Static, &[neighbor(3)]);
    router.route("default", "10.9.0.0/16", Protocol::Static, &[via(PE)]);
    assert_eq!(router.objections("default", "10.9.0.0/16"), ["no route to 10.42.42.2"]);
    router.route("default", "10.42.0.0/16", Protocol::Ospf, &[neighbor(1)]);
    assert_eq!(router.paths("default", "10.9.0.0/16"), ["10.0.1.2"]);
    router.route("default", "10.42.42.0/24", Protocol::Ospf, &[neighbor(2)]);
    assert_eq!(router.paths("default", "10.9.0.0/16"), ["10.0.2.2"]);
}

#[test]
fn routes_that_rest_on_each_other_fall_with_their_last_support() {
    let mut router = Router::new();
    router.route("default", "10.8.0.0/15", Protocol::Ospf, &[neighbor(1)]);
    router.route("default", "10.8.0.0/16", Protocol::Static, &[via("10.9.0.1")]);
    router.route("default", "10.9.0.0/16", Protocol::Static, &[via("10.8.0.1")]);
    assert_eq!(router.paths("default", "10.8.0.0/16"), ["10.0.1.2"]);
    router.route("default", "10.8.0.0/15", Protocol::Ospf, &[]);
    assert_eq!(router.paths("default", "10.8.0.0/16"), [""; 0]);
    assert_eq!(router.paths("default", "10.9.0.0/16"), [""; 0]);
}

#[test]
fn each_leg_of_a_diamond_has_its_own_transport_label() {
    let mut router = diamond();
    router.route("red", "10.2.0.0/24", Protocol::Bgp, &[to_pe(666)]);
    assert_eq!(router.paths("red", "10.2.0.0/24"), ["10.0.1.2 101 666", "10.0.2.2 102 666"]);
    assert_eq!(router.label(500), ["10.0.1.2 101", "10.0.2.2 102"]);

    router.bind("10.42.42.2/32", 500, &[(2, 102)]);
    assert_eq!(router.paths("red", "10.2.0.0/24"), ["10.0.2.2 102 666"]);
    assert_eq!(router.label(500), ["10.0.2.2 102"]);
}

#[test]
fn a_label_is_no_news_of_its_route() {
    let mut router = diamond();
    router.rib.news.clear();
    router.bind("10.42.42.2/32", 500, &[(2, 102)]);
    assert!(!router.rib.news.iter().any(|news| matches!(news, News::Route(..))));
}

#[test]
fn a_vpn_route_needs_a_label_for_the_very_address_of_its_pe() {
    let mut router = Router::new();
    router.route("red", "10.2.0.0/24", Protocol::Bgp, &[to_pe(666)]);
    router.route("default", "10.42.42.0/24", Protocol::Ospf, &[neighbor(1)]);
    router.bind("10.42.42.0/24", 501, &[(1, 99)]);
    assert_eq!(router.objections("red", "10.2.0.0/24"), ["no labelled path to 10.42.42.2"]);
    router.route("default", "10.42.42.2/32", Protocol::Ospf, &[neighbor(1)]);
    assert_eq!(router.paths("red", "10.2.0.0/24"), [""; 0]);
    router.bind("10.42.42.2/32", 500, &[(1, 101)]);
    assert_eq!(router.paths("red", "10.2.0.0/24"), ["10.0.1.2 101 666"]);
    router.bind("10.42.42.2/32", 500, &[]);
    assert_eq!(router.paths("red", "10.2.0.0/24"), [""; 0]);
}

#[test]
fn a_change_in_the_core_touches_no_vpn_route() {
    let mut router = diamond();
    for n in 0..200 {
        router.route("red", &format!("10.2.{n}.0/24"), Protocol::Bgp, &[to_pe(1000 + n)]);
    }
    let red = router.rib.vrf_id(parse("red")).unwrap();
    let mut edits = router.port(1, false);
    edits.extend(router.route("default", "10.42.42.2/32", Protocol::Ospf, &[neighbor(3)]));
    assert!(!edits.iter().any(|edit| matches!(edit, Edit::Route(vrf, ..) if *vrf == red)));
    assert!(edits.len() < 40, "{edits:#?}");
    assert_eq!(router.paths("red", "10.2.7.0/24"), ["10.0.3.2 103 1007"]);
}

#[test]
fn a_sweep_takes_only_what_was_not_given_again() {
    let mut router = diamond();
    for prefix in ["10.2.0.0/24", "10.3.0.0/24"] {
        router.route("red", prefix, Protocol::Bgp, &[to_pe(666)]);
    }
    let lsp = Lsp { next_hops: vec![NextHop { vrf: Some(parse("red")), ..Target::Lookup.into() }] };
    router.rib.set_lsp(Label::from_bits(777), Protocol::Bgp, Some(&lsp));
    router.rib.mark_stale(Protocol::Bgp, |_| true);
    router.route("red", "10.2.0.0/24", Protocol::Bgp, &[to_pe(666)]);
    assert_eq!([router.paths("red", "10.3.0.0/24").len(), router.label(777).len()], [2, 1]);
    router.rib.sweep(Protocol::Bgp, |_| true);
    router.settle();
    assert_eq!([router.paths("red", "10.3.0.0/24").len(), router.label(777).len()], [0, 0]);
    assert_eq!([router.paths("red", "10.2.0.0/24").len(), router.label(500).len()], [2, 2]);
}

#[test]
fn a_label_of_a_deleted_vrf_does_not_lead_into_its_successor() {
    let mut router = Router::new();
    let lsp = Lsp { next_hops: vec![NextHop { vrf: Some(parse("red")), ..Target::Lookup.into() }] };
    router.rib.set_lsp(Label::from_bits(777), Protocol::Bgp, Some(&lsp));
    router.rib.set_vrf(parse("red"), false);
    router.rib.set_vrf(parse("blue"), true);
    router.settle();
    assert_eq!(router.label(777), [""; 0]);
}

#[test]
fn routes_beyond_the_maximum_wait_for_room_in_that_vrf_alone() {
    let mut router = diamond();
    let (red, prefixes) =
        (parse("red"), ["10.2.0.0/24", "10.2.1.0/24", "10.2.2.0/24", "10.2.3.0/24"]);
    let installed =
        |router: &Router, vrf| prefixes.map(|to| u8::from(!router.paths(vrf, to).is_empty()));
    router.rib.set_maximum(red, Some(2));
    for prefix in prefixes.iter().chain(&prefixes) {
        router.route("red", prefix, Protocol::Bgp, &[to_pe(666)]);
        router.route("default", prefix, Protocol::Ospf, &[neighbor(1)]);
    }
    assert_eq!([installed(&router, "red"), installed(&router, "default")], [[1, 1, 0, 0], [1; 4]]);
    assert_eq!(router.objections("red", prefixes[3]), ["the VRF has its maximum-routes"]);
    assert_eq!(router.rib.filled, [(red, 2)]);

    router.route("red", prefixes[0], Protocol::Bgp, &[]);
    assert_eq!(installed(&router, "red"), [0, 1, 1, 0]);
    for (maximum, expected) in [(Some(1), [0, 1, 0, 0]), (None, [0, 1, 1, 1])] {
        router.rib.set_maximum(red, maximum);
        router.settle();
        assert_eq!(installed(&router, "red"), expected);
    }
}

#[test]
fn only_so_many_routes_wait() {
    let mut router = diamond();
    let (red, most) = (parse("red"), quota::MOST_WAITING);
    router.rib.set_maximum(red, Some(1));
    for n in 0..most as u32 + 10 {
        router.route(
            "red",
            &format!("{}/32", std::net::Ipv4Addr::from(0x0b00_0000 + n)),
            Protocol::Bgp,
            &[to_pe(666)],
        );
    }
    assert_eq!(router.rib.prefix_count(red, weft_types::Afi::Ipv4), most + 1);
    assert_eq!(router.rib.quota(red).unwrap().forgotten, 9);
}

const PREFIXES: [&str; 5] =
    ["10.42.42.2/32", "10.42.42.0/24", "10.42.0.0/16", "10.9.0.0/16", "10.9.0.1/32"];

/// The latest value of each thing that can be set, by its kind and number.
type Inputs = BTreeMap<(u8, usize), usize>;

fn set(router: &mut Router, (kind, which): (u8, usize), value: usize) {
    let prefix = PREFIXES[which];
    let hops = [
        vec![],
        vec![neighbor(1)],
        vec![neighbor(2), neighbor(3)],
        vec![via(PE)],
        vec![via("10.9.0.1")],
        vec![labelled(Target::Recursive(parse("10.0.3.2")), &[44])],
        vec![Target::Discard(Discard::Silent).into()],
        vec![to_pe(666)],
    ];
    let remote: Vec<_> =
        (1..=3).filter(|n| value >> (n - 1) & 1 == 1).map(|n| (n, 100 + n)).collect();
    match kind {
        0 => _ = router.port(which as u32 % 3 + 1, value.is_multiple_of(2)),
        1 => _ = router.route("default", prefix, Protocol::Static, &hops[value]),
        2 => _ = router.route("default", prefix, Protocol::Ospf, &hops[value % 3]),
        3 => _ = router.route("red", prefix, Protocol::Bgp, &hops[value]),
        _ => router.bind(prefix, 500 + which as u32, &remote),
    }
}

fn forwarding(router: &Router) -> Vec<Vec<String>> {
    let routes =
        ["default", "red"].into_iter().flat_map(|vrf| PREFIXES.map(|to| router.paths(vrf, to)));
    routes.chain((500..505).map(|label| router.label(label))).collect()
}

proptest! {
    #![proptest_config(weft_testkit::seeded(1000))]

    #[test]
    fn any_history_forwards_as_a_cold_start_does_and_leaks_nothing(
        changes in prop::collection::vec(((0..5u8, 0..5usize), 0..8usize), 0..40),
    ) {
        let (mut lived, mut cold, mut inputs) = (Router::new(), Router::new(), Inputs::new());
        for ((kind, which), value) in changes {
            let key = (kind, if kind == 0 { which % 3 } else { which });
            set(&mut lived, key, value);
            inputs.insert(key, value);
        }
        inputs.into_iter().for_each(|(key, value)| set(&mut cold, key, value));
        prop_assert_eq!(forwarding(&lived), forwarding(&cold));
        prop_assert_eq!(lived.lists.len(), cold.lists.len());
        prop_assert_eq!(lived.rib.anchors.len(), cold.rib.anchors.len());
    }
}
