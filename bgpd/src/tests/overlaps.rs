//! Prefixes of different sites that overlap in a VRF.

use std::collections::BTreeSet;

use ipnet::IpNet;
use serde_json::json;
use weft_types::{NextHop, Protocol, Route, Target};

use super::network::{
    NONE, Network, address, foreign, in_vrf, open_router, path_by, pe, site, vrf,
};
use super::puppet::{Puppet, labelled, offer, plain};
use super::vpn::backbone;
use crate::event::Event;
use crate::packet::tests::{path, written};
use crate::packet::{self, AfiSafi, Attributes, Families, Open, Restart};

const REJECT: &str = "vrf red; overlap reject; exit-vrf;";
const SOO: u64 = 0x0003_0007_0000_0007;

/// Router 1 has VRF red, which is in several VPNs. Router 2 reflects to it the routes of sites,
/// each of which has a number, and by default a distinguisher and a VPN of its own.
struct Pe {
    network: Network,
    reflector: Puppet,
}

impl Pe {
    fn new(lines: &str) -> Self {
        let mut network = Network::new();
        let red = site("red", "1:1", "100:1", "rt vpn import 100:1 100:2 100:3 100:4");
        network.configure(1, &(pe(&[2]) + &red + lines));
        Self { reflector: Self::join(&mut network), network }
    }

    fn join(network: &mut Network) -> Puppet {
        let families: Families = [AfiSafi::Ipv4Vpn].into_iter().collect();
        let restart = Restart { is_restarting: false, seconds: 30, families, preserved: families };
        Puppet::establish_with(network, &Open { restart: Some(restart), ..offer(2, 100) })
    }

    fn give(&mut self, site: u32, prefix: &str) {
        self.give_with(site, site, prefix, |_| ());
    }

    fn give_with(&mut self, site: u32, vpn: u32, prefix: &str, edit: impl Fn(&mut Attributes)) {
        let mut attributes = self.reflector.attributes(&[&format!("100:{vpn}")]);
        edit(&mut attributes);
        let route = labelled(&format!("2:{site}"), prefix, 20 + site);
        self.reflector.announce(&mut self.network, &attributes, &[route]);
    }

    fn take(&mut self, site: u32, prefix: &str) {
        self.reflector.withdraw(&mut self.network, &[labelled(&format!("2:{site}"), prefix, 16)]);
    }

    fn configure(&mut self, lines: &str) {
        self.network.configure(1, lines);
        self.network.run_for(5);
    }

    /// Each next hop that fibd has, as `PREFIX by SITE`.
    fn used(&self) -> Vec<String> {
        let mut all = Vec::new();
        for ((_, prefix), route) in &self.network.nodes[&1].fibd.routes {
            let labels = route.next_hops.iter().map(|hop| hop.labels.to_string().parse::<u32>());
            all.extend(labels.flatten().map(|label| format!("{prefix} by {}", label - 20)));
        }
        all
    }

    fn overlaps(&self) -> Vec<String> {
        overlaps(&self.network, 1)
    }
}

fn overlaps(network: &Network, r: u8) -> Vec<String> {
    let (_, json) = network.show(r, "show bgp vrf red overlaps json");
    let pair = |it: &serde_json::Value| {
        let [later, earlier] = ["later", "earlier"].map(|key| it[key]["prefix"].as_str().unwrap());
        format!("{later} after {earlier}")
    };
    json["overlaps"].as_array().unwrap().iter().map(pair).collect()
}

fn with_soo(attributes: &mut Attributes) {
    attributes.extended_communities =
        [&attributes.extended_communities[..], &[SOO]].concat().into();
}

#[test]
fn overlap_is_shown_and_used_until_it_is_to_be_rejected() {
    let mut pe = Pe::new("");
    pe.give(2, "10.1.0.0/16");
    pe.give(3, "10.1.9.0/24");
    assert_eq!(pe.used(), ["10.1.0.0/16 by 2", "10.1.9.0/24 by 3"]);
    let overlap = json!({
        "later": {"prefix": "10.1.9.0/24", "site": "rd 2:3 at 10.0.0.2"},
        "earlier": {"prefix": "10.1.0.0/16", "site": "rd 2:2 at 10.0.0.2"},
        "rejected": false,
    });
    assert_eq!(
        pe.network.show(1, "show bgp vrf red overlaps json").1["overlaps"],
        json!([overlap])
    );

    pe.configure(REJECT);
    assert_eq!(pe.used(), ["10.1.0.0/16 by 2"]);
    let row = "10.1.9.0/24 rd 2:3 at 10.0.0.2 10.1.0.0/16 rd 2:2 at 10.0.0.2 rejected";
    pe.network.assert_shows(1, "show bgp vrf red overlaps", &[row]);
    let reason = "(overlap reject): 10.1.0.0/16 from rd 2:2 at 10.0.0.2";
    pe.network.assert_shows(1, "show bgp vrf red 10.1.9.0/24", &[reason]);

    pe.configure("vrf red; no overlap reject");
    assert_eq!(pe.used(), ["10.1.0.0/16 by 2", "10.1.9.0/24 by 3"]);
    pe.take(3, "10.1.9.0/24");
    assert_eq!(pe.overlaps(), NONE);
}

#[test]
fn later_path_waits_whether_it_is_longer_equal_or_shorter() {
    for (earlier, later) in [
        ("10.1.0.0/16", "10.1.9.0/24"),
        ("10.1.0.0/16", "10.1.0.0/16"),
        ("10.1.0.0/16", "10.0.0.0/8"),
        ("2001:db8::/32", "2001:db8::1/128"),
    ] {
        let ipv6 = "address-family ipv6 unicast; rt vpn import 100:2 100:3; import vpn;";
        let session = "router bgp 100; address-family ipv6 vpn; neighbor 10.0.0.2 activate;";
        let mut pe = Pe::new(&format!("{ipv6} {session} {REJECT}"));
        pe.give(2, earlier);
        pe.give_with(3, 3, later, |it| it.local_pref = Some(999));
        assert_eq!(pe.used(), [format!("{earlier} by 2")]);
        pe.take(2, earlier);
        assert_eq!((pe.used(), pe.overlaps()), (vec![format!("{later} by 3")], vec![]));
        pe.give(2, earlier);
        assert_eq!(pe.overlaps(), [format!("{earlier} after {later}")]);
    }
}

#[test]
fn rejected_cover_blocks_nobody_and_never_displaces_what_is_used() {
    let mut pe = Pe::new(REJECT);
    pe.give(2, "10.1.0.0/16");
    pe.give(3, "10.0.0.0/8");
    pe.give(4, "10.2.0.0/16");
    pe.take(2, "10.1.0.0/16");
    assert_eq!(pe.used(), ["10.2.0.0/16 by 4"]);
    assert_eq!(pe.overlaps(), ["10.0.0.0/8 after 10.2.0.0/16"]);
}

#[test]
fn those_that_waited_are_used_in_turn() {
    let mut pe = Pe::new(REJECT);
    pe.give(2, "10.1.0.0/16");
    pe.give(3, "10.1.9.0/24");
    pe.give(4, "10.1.0.0/16");
    pe.take(2, "10.1.0.0/16");
    assert_eq!(pe.used(), ["10.1.9.0/24 by 3"]);
}

#[test]
fn earlier_path_stays_so_through_changes_flaps_and_restarts() {
    let mut pe = Pe::new(REJECT);
    pe.give(2, "10.1.0.0/16");
    pe.give(3, "10.1.9.0/24");
    pe.give_with(2, 4, "10.1.0.0/16", with_soo);
    pe.give_with(2, 2, "10.1.0.0/16", |it| it.next_hop = address(7));
    pe.network.set_reach(1, 7, path_by(Protocol::Ospf, 20, false));
    pe.network.settle();
    assert_eq!(pe.used(), NONE);

    pe.network.post(pe.reflector.end, Event::Closed(pe.reflector.end.1, "closed".into()));
    pe.reflector = Pe::join(&mut pe.network);
    pe.give(3, "10.1.9.0/24");
    pe.give(2, "10.1.0.0/16");
    pe.reflector.send(&mut pe.network, written(|out| packet::end_of_rib(out, AfiSafi::Ipv4Vpn)));
    assert_eq!(pe.used(), ["10.1.0.0/16 by 2"]);
    assert_eq!(pe.network.nodes[&1].speaker.rib.recent_overlaps[&vrf("red")], 1);
}

#[test]
fn default_routes_aggregates_and_a_sites_own_prefixes_are_no_overlaps() {
    let mut pe = Pe::new(&format!("aggregate-address 10.0.0.0/8; {REJECT}"));
    pe.give(2, "0.0.0.0/0");
    pe.give(3, "0.0.0.0/0");
    pe.give(3, "10.1.0.0/16");
    pe.give(3, "10.1.9.0/24");
    pe.give(4, "10.2.0.0/16");
    assert_eq!((pe.used().len(), pe.overlaps()), (5, vec![]));
    pe.network.assert_shows(1, "show bgp vrf red", &["10.0.0.0/8"]);
}

#[test]
fn dual_homed_site_is_known_by_its_soo_or_by_a_prefix_that_both_origins_have() {
    let mut pe = Pe::new(REJECT);
    pe.give_with(2, 2, "10.1.0.0/16", with_soo);
    pe.give_with(3, 3, "10.1.9.0/24", with_soo);
    pe.give_with(2, 2, "10.2.0.0/16", |_| ());
    pe.give_with(3, 2, "10.2.9.0/24", |_| ());
    assert_eq!(pe.overlaps(), ["10.2.9.0/24 after 10.2.0.0/16"]);
    pe.give_with(3, 2, "10.2.0.0/16", |_| ());
    pe.give_with(2, 2, "10.2.8.0/24", |_| ());
    assert_eq!((pe.used().len(), pe.overlaps()), (6, vec![]));

    let others: [(_, fn(&mut Attributes)); 3] =
        [(3, |_| ()), (2, |it| it.as_path = path(&[9])), (2, with_soo)];
    for (vpn, edit) in others {
        pe.give_with(4, vpn, "10.2.0.0/16", edit);
        assert_eq!(pe.overlaps(), ["10.2.0.0/16 after 10.2.0.0/16"]);
    }
}

#[test]
fn own_path_is_compared_as_it_is_exported() {
    let red = |rd, lines| site("red", rd, "100:1", lines) + REJECT;
    let both = "network 10.1.0.0/16; network 10.1.9.0/24";
    let network = backbone(&[red("1:1", both), red("1:2", "network 10.1.0.0/16")]);
    assert_eq!([overlaps(&network, 1), overlaps(&network, 2)], [NONE, NONE]);

    let map = "route-map vpn export m; route-map m permit 1; set extcommunity soo 7:7";
    let [wide, narrow] = ["10.1.0.0/16", "10.1.9.0/24"].map(|it| format!("network {it}; {map}"));
    let network = backbone(&[red("1:1", &wide), red("1:2", &narrow)]);
    assert_eq!([overlaps(&network, 1), overlaps(&network, 2)], [NONE, NONE]);
}

#[test]
fn customers_rejected_path_is_neither_exported_nor_advertised() {
    let customers = "neighbor 10.0.0.5 remote-as 5; neighbor 10.0.0.6 remote-as 6";
    let mut pe = Pe::new(&(open_router("100 vrf red", customers) + REJECT));
    let thief = Puppet::establish(&mut pe.network, 5, 5);
    let mut listener = Puppet::establish(&mut pe.network, 6, 6);
    pe.give(2, "10.1.0.0/16");
    let attributes = Attributes { as_path: path(&[5]), ..thief.attributes(&[]) };
    thief.announce(&mut pe.network, &attributes, &[plain("10.1.9.0/24")]);
    let mut heard = |pe: &mut Pe| {
        pe.network.run_for(5);
        [&mut listener, &mut pe.reflector].map(|peer| {
            peer.table(&mut pe.network).keys().any(|(_, key, _)| key.prefix.prefix_len() == 24)
        })
    };
    assert_eq!(heard(&mut pe), [false, false]);
    pe.take(2, "10.1.0.0/16");
    assert_eq!(heard(&mut pe), [true, true]);
}

#[test]
fn route_that_leads_to_a_neighbor_is_of_its_site() {
    let lines = "neighbor 10.0.0.5 remote-as 5; redistribute connected; redistribute static";
    let mut pe = Pe::new(&(open_router("100 vrf red", lines) + REJECT));
    let customer = Puppet::establish(&mut pe.network, 5, 5);
    let attributes = Attributes { as_path: path(&[5]), ..customer.attributes(&[]) };
    customer.announce(&mut pe.network, &attributes, &[plain("10.0.0.0/8")]);
    let port = "eth1".parse().unwrap();
    for (prefix, protocol, target) in [
        ("10.0.0.4/30", Protocol::Connected, Target::Interface(port)),
        ("10.0.1.0/30", Protocol::Connected, Target::Interface(port)),
        ("10.5.0.0/16", Protocol::Static, Target::Neighbor(address(5), port)),
        ("10.6.0.0/16", Protocol::Static, Target::Neighbor(address(6), port)),
    ] {
        let route = Route { next_hops: vec![NextHop::from(target)], ..foreign(protocol, 0) };
        pe.network.set_whole_route(1, "red", prefix, Some(route));
    }
    pe.network.settle();
    assert_eq!(pe.overlaps(), ["10.0.1.0/30 after 10.0.0.0/8", "10.6.0.0/16 after 10.0.0.0/8"]);
}

#[test]
fn default_table_is_watched_only_while_it_imports() {
    let mut network = Network::new();
    let peers = "neighbor 10.0.0.2 remote-as 100; neighbor 10.0.0.3 remote-as 100";
    network.configure(1, &open_router("100", peers));
    for (r, prefix) in [(2, "10.0.0.0/8"), (3, "10.1.0.0/16")] {
        let peer = Puppet::establish(&mut network, r, 100);
        peer.announce(&mut network, &peer.attributes(&[]), &[plain(prefix)]);
    }
    network.configure(1, &in_vrf("red", ""));
    for (lines, count) in [("", 0), ("import vrf red", 1), ("no import vrf red", 0)] {
        network.configure(1, &format!("router bgp 100; address-family ipv4 unicast; {lines}"));
        network.settle();
        let (_, json) = network.show(1, "show bgp overlaps json");
        assert_eq!(json["overlaps"].as_array().unwrap().len(), count, "{lines}");
    }
}

#[test]
fn random_changes_give_what_a_plain_queue_would() {
    let (mut pe, mut rng) = (Pe::new(REJECT), fastrand::Rng::with_seed(weft_testkit::seed()));
    // In the order of their coming, each with whether it is used.
    let mut queue: Vec<(u32, IpNet, bool)> = Vec::new();
    for _ in 0..1500 {
        let length = rng.u8(12..=24).max(rng.u8(12..=24));
        let prefix = IpNet::new([10, rng.u8(..16), rng.u8(..), 0].into(), length).unwrap().trunc();
        let site = rng.u32(2..=4);
        if rng.u8(..4) == 0 && !queue.is_empty() {
            let (site, prefix, _) = queue.remove(rng.usize(..queue.len()));
            pe.take(site, &prefix.to_string());
        } else if queue.iter().all(|it| (it.0, it.1) != (site, prefix)) {
            queue.push((site, prefix, false));
            pe.give(site, &prefix.to_string());
        }
        let mut used: Vec<_> = queue.iter().copied().filter(|it| it.2).collect();
        for (site, own, is_used) in queue.iter_mut().filter(|it| !it.2) {
            let overlaps = |other: IpNet| own.contains(&other) || other.contains(&*own);
            *is_used = !used.iter().any(|it| it.0 != *site && overlaps(it.1));
            used.extend(is_used.then_some((*site, *own, true)));
        }
        let expected = used.iter().map(|(site, prefix, _)| format!("{prefix} by {site}"));
        assert_eq!(BTreeSet::from_iter(pe.used()), expected.collect());
    }
    assert_eq!(pe.overlaps().len(), queue.iter().filter(|it| !it.2).count());
}
