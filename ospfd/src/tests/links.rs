//! Types of network, BFD, and LSAs that are only passed on.

use std::time::Duration;

use weft_runtime::FibEvent;
use weft_types::{BfdState, Subscription, Target};

use super::areas::row;
use super::dialect::{self, in_both_versions};
use super::network::{
    BROADCAST, Net, Network, POINT_TO_POINT, address, port_name, router_id, seal,
};
use crate::database::{Origin, Scope};
use crate::neighbor::NeighborEvent;
use crate::neighbor::NeighborState::Full;
use crate::packet::{Body, LsaKey, LsaType};
use crate::v3::V3;
use crate::version::Version;

/// Router 0 is the hub, and alone is told of the others.
pub(super) fn hub<V: Version>(kind: &str, spoke: &str) -> Net<V> {
    let mut network = Net::new(3, 1);
    network.tap = Some(Vec::new());
    network.connect(&[0, 1, 2], &format!("{BROADCAST}\nip ospf network {kind}"));
    for r in [1, 2] {
        let neighbor = dialect::neighbor::<V>(address(0, r), "poll-interval 20");
        network.configure(0, &format!("interface eth0\n{neighbor}"));
        network.configure(r, &format!("interface eth0\n{spoke}"));
    }
    network.converge();
    network
}

fn uses_multicast<V: Version>(network: &Net<V>) -> bool {
    network.tap.iter().flatten().any(|packet| packet.destination.is_multicast())
}

fn gateway<V: Version>(network: &Net<V>, r: usize, prefix: &str) -> Target {
    network.route(r, prefix).unwrap().next_hops[0].target
}

fn non_broadcast_network_elects_and_polls_without_multicast<V: Version>() {
    let mut network = hub::<V>("non-broadcast", "ip ospf priority 0");
    assert_eq!(network.originators(1, V::NETWORK), [0]);
    let direct = Target::Neighbor(address(0, 2).into(), port_name(0));
    assert_eq!(gateway(&network, 1, "1.1.1.3/32"), direct);
    assert!(!uses_multicast(&network));

    network.change_port(2, 0, |port| port.up = false);
    network.run_for(10);
    network.tap = Some(Vec::new());
    network.run_for(60);
    let to_dead =
        |packet: &&weft_types::Packet| dialect::to_v4(packet.destination) == address(0, 2);
    assert!((2..=3).contains(&network.tap.iter().flatten().filter(to_dead).count()));
    network.change_port(2, 0, |port| port.up = true);
    network.within(25, Net::all_reach_each_other);
}

fn multipoint_network_is_a_set_of_links_with_host_routes<V: Version>() {
    let network = hub::<V>("point-to-multipoint non-broadcast", "");
    let hosts = ["10.0.0.1/32 O 10", "10.0.0.3/32 O 20"];
    assert_eq!(network.table(1, "10.0.0.0/8"), hosts);
    let via_hub = Target::Neighbor(address(0, 0).into(), port_name(0));
    assert_eq!(gateway(&network, 1, "1.1.1.3/32"), via_hub);
    assert!(!uses_multicast(&network));

    let network = hub::<V>("point-to-multipoint", "");
    assert_eq!(network.states(1), [Full, Full]);
    assert_eq!(network.table(1, "1.1.1.3/32"), ["1.1.1.3/32 O 10"]);
}

fn neighbor_goes_when_bfd_fails_and_not_when_it_is_idle<V: Version>() {
    let mut network = Net::<V>::chain(2, &format!("{POINT_TO_POINT}\nip ospf bfd profile fast"));
    let session = |network: &Net<V>| {
        network.nodes[0].subscriptions.iter().find_map(|what| match what {
            Subscription::Bfd(peer) => Some(*peer),
            _ => None,
        })
    };
    let peer = session(&network).unwrap();
    assert_eq!(dialect::to_v4(peer.address), address(0, 1));
    assert_eq!((peer.interface, peer.profile), (Some(port_name(0)), "fast".parse().ok()));
    network.tell(0, &FibEvent::Bfd(peer, BfdState::Idle));
    assert_eq!(network.states(0), [Full]);

    network.segments[0].silent = true;
    network.tell(0, &FibEvent::Bfd(peer, BfdState::Failed));
    network.run(Duration::from_millis(10));
    assert!(!network.reaches(0, 1) && session(&network).is_none());
    let link = &network.instance(0).interfaces().last().unwrap().link;
    assert_eq!(link.last_loss, Some((router_id(1), NeighborEvent::BfdFailed)));

    network.segments[0].silent = false;
    network.converge();
    assert_eq!(session(&network), Some(peer));
    network.configure(0, "interface eth0\nno ip ospf bfd");
    assert!(session(&network).is_none() && network.states(0) == [Full]);
}

fn cleared_interface_comes_back<V: Version>() {
    let mut network = Net::<V>::chain(3, POINT_TO_POINT);
    let vrf = network.nodes[1].vrf;
    network.act(1, |router, now| {
        let mut clear =
            |s| router.with_instance(now, vrf, |it| it.clear_interfaces(Some(port_name(s))));
        assert_eq!((clear(0), clear(7)), (Some(true), Some(false)));
    });
    assert_eq!(network.states(1), [Full]);
    network.converge();
}

/// Router 0 originates an LSA of each type, in a row that ends with another area and a stub area.
/// Returns how many routers get each.
fn spread<V: Version, const N: usize>(kinds: [u16; N]) -> [usize; N] {
    let mut network = row::<V>(&[0, 0, 1]);
    network.nodes.extend(Net::<V>::new(5, 1).nodes.pop());
    network.connect(&[2, 4], &format!("{POINT_TO_POINT}\nip ospf area 2"));
    network.configure(4, "interface lo\nip ospf area 2");
    network.set(&[2, 4], "area 2 stub");
    let key = |kind| LsaKey { kind: LsaType(kind), id: [1, 0, 0, 7].into(), router: router_id(9) };
    let vrf = network.nodes[0].vrf;
    network.act(0, |router, now| {
        router.with_instance(now, vrf, |instance| {
            for key in kinds.map(key) {
                let scope: Scope =
                    instance.interfaces().last().unwrap().link.scope(key.kind).unwrap();
                instance.install(scope, seal(key, 1, vec![7; 8].into()), Origin::Flooded, None);
            }
        });
    });
    network.run_for(2);
    kinds.map(|kind| (1..5).filter(|r| network.lsas(*r).contains_key(&key(kind))).count())
}

#[test]
fn opaque_lsas_are_flooded_by_their_scope() {
    assert_eq!(spread::<crate::v2::V2, 3>([9, 10, 11]), [1, 2, 3]);
}

#[test]
fn unknown_v3_lsas_are_flooded_by_their_scope_only_if_they_ask() {
    assert_eq!(spread::<V3, 5>([0x8020, 0xa020, 0xc020, 0x2020, 0x4020]), [1, 2, 3, 1, 1]);
}

#[test]
fn opaque_lsa_is_kept_from_a_neighbor_that_lacks_the_option() {
    let mut network = Network::new(3, 1);
    network.connect(&[0, 1], POINT_TO_POINT);
    network.connect(&[0, 2], POINT_TO_POINT);
    network.converge();
    let instance = network.nodes[0].router.instances.values_mut().next().unwrap();
    instance.interfaces.values_mut().last().unwrap().neighbors[0].options = 2;
    let key = LsaKey { kind: LsaType(10), id: router_id(9), router: router_id(9) };
    network.inject(Body::Update(vec![seal(key, 1, vec![0; 4].into())]));
    network.run_for(7);
    assert!(network.lsas(0).contains_key(&key) && !network.lsas(2).contains_key(&key));
}

#[test]
fn v3_needs_no_global_address_on_a_link_and_takes_new_ones_in_its_stride() {
    let mut network = Net::<V3>::new(2, 1);
    network.connect(&[0, 1], BROADCAST);
    let global = network.nodes[1].router.ports[&port_name(0)].addresses[0];
    (0..2).for_each(|r| network.change_port(r, 0, |port| _ = port.addresses.remove(0)));
    network.converge();
    let changed = |network: &Net<V3>| network.instance(0).neighbors().next().unwrap().changed;
    let before = changed(&network);
    network.change_port(1, 0, |port| port.addresses.push(global));
    network.run_for(5);
    assert_eq!(gateway(&network, 0, "10.0.0.0/24"), Target::Interface(port_name(0)));
    assert_eq!(changed(&network), before);
}

in_both_versions!(
    non_broadcast_network_elects_and_polls_without_multicast,
    multipoint_network_is_a_set_of_links_with_host_routes,
    neighbor_goes_when_bfd_fails_and_not_when_it_is_idle,
    cleared_interface_comes_back,
);
