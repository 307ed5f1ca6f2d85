//! A PE router to test, with a resolved neighbour at host 2 of each link.
//!
//! | Interface | VRF | Net |
//! |---|---|---|
//! | `WEST`, `EAST` | default, with MPLS | 100, 101 |
//! | `RED_PORT`, `BLUE_PORT` | `RED`, `BLUE` | both 1 |

use std::net::IpAddr;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use weft_types::Afi;

use super::packets::{Packet, at, either, label, mac, subnet};
use crate::pipeline::{Frame, Link, Pass, Pipeline};
use crate::wire::arp::Arp;
use crate::wire::ethernet::{self, Ethernet};
use crate::wire::ip::Ip;
use crate::wire::ndp::{Kind, Ndp};
use crate::wire::offload::{self, Offload};
use crate::wire::{icmp, mpls};
use crate::*;

pub(super) const CORE: VrfId = VrfId::DEFAULT;
pub(super) const RED: VrfId = VrfId(1);
pub(super) const BLUE: VrfId = VrfId(2);
pub(super) const WEST: InterfaceId = InterfaceId(0);
pub(super) const EAST: InterfaceId = InterfaceId(1);
pub(super) const RED_PORT: InterfaceId = InterfaceId(2);
pub(super) const BLUE_PORT: InterfaceId = InterfaceId(3);
pub(super) const CONTROL_QUEUE: usize = 8;

const LINKS: [(VrfId, u8); 4] = [(CORE, 100), (CORE, 101), (RED, 1), (BLUE, 1)];

pub(super) fn interface(id: InterfaceId) -> Interface {
    let (vrf, net) = LINKS[id.0 as usize];
    let link_local = IpNet::new(mac(id, 1).link_local().into(), 64).unwrap();
    let addresses = vec![subnet(Afi::Ipv4, net), subnet(Afi::Ipv6, net), link_local];
    let mpls = vrf == CORE;
    Interface {
        vrf,
        addresses,
        mac: mac(id, 1),
        mtu: 1500,
        up: true,
        mpls,
        loopback: false,
        framing: Framing::Untagged,
        bridge: None,
    }
}

/// The path through a link's neighbour, with labels as config writes them.
pub(super) fn via(id: InterfaceId, labels: &str) -> Path {
    let labels = if labels.is_empty() { Default::default() } else { labels.parse().unwrap() };
    Path { labels, target: Target::Neighbor(id, at(Afi::Ipv4, LINKS[id.0 as usize].1, 2)) }
}

/// What a station says when the router has asked for it.
pub(super) fn answer(id: InterfaceId, address: IpAddr, station: Mac) -> Packet {
    match (address, interface(id).source_for(address).unwrap()) {
        (IpAddr::V4(address), IpAddr::V4(router)) => {
            let bytes = Arp::request(mac(id, 1), router, address).reply(station).bytes();
            Packet { ethertype: ethernet::ARP, bytes }
        }
        (IpAddr::V6(target), router) => {
            let kind = Kind::Advertisement { router: false, solicited: true, overrides: true };
            Packet::of_ip(Ndp { kind, target, mac: Some(station) }.packet(address, router).unwrap())
        }
        _ => unreachable!(),
    }
}

#[derive(Debug)]
pub(super) struct Sent {
    pub(super) link: Link,
    pub(super) bytes: Vec<u8>,
}

impl Sent {
    pub(super) fn ethernet(&self) -> Ethernet {
        Ethernet::parse(&self.bytes).unwrap().0
    }

    fn split(&self) -> (&[u8], &[u8]) {
        match Ethernet::parse(&self.bytes).unwrap() {
            (Ethernet { ethertype: ethernet::MPLS, .. }, packet) => mpls::split(packet).unwrap(),
            (_, packet) => (&[], packet),
        }
    }

    pub(super) fn stack(&self) -> Vec<mpls::StackEntry> {
        mpls::entries(self.split().0).collect()
    }

    pub(super) fn labels(&self) -> Vec<u32> {
        self.stack().iter().map(|entry| entry.label.get()).collect()
    }

    pub(super) fn ip(&self) -> Ip<'_> {
        Ip::parse(self.split().1).unwrap()
    }

    pub(super) fn arp(&self) -> Arp {
        Arp::parse(self.split().1).unwrap()
    }

    /// Whom an ARP request or neighbour solicitation asks for.
    pub(super) fn asks_for(&self) -> Option<IpAddr> {
        match self.ethernet().ethertype {
            ethernet::ARP => Some(self.arp().target.into()),
            _ if Ndp::is_in(&self.ip()) => Some(Ndp::parse(&self.ip()).unwrap().target.into()),
            _ => None,
        }
    }

    /// Checks an ICMP message's type and code, and gives the word that follows them.
    #[track_caller]
    pub(super) fn expect_icmp(&self, ipv4: [u8; 2], ipv6: [u8; 2]) -> u32 {
        let ip = self.ip();
        assert!(ip.is_icmp());
        let message = icmp::message(&ip).unwrap();
        assert_eq!(message[..2], either(ip.afi(), ipv4, ipv6));
        u32::from_be_bytes(message[4..8].try_into().unwrap())
    }
}

/// The only frame, which must have left by that port.
#[track_caller]
pub(super) fn only(sent: Vec<Sent>, port: InterfaceId) -> Sent {
    let [frame] = sent.try_into().expect("exactly one frame");
    assert_eq!(frame.link, Link::Port(port));
    frame
}

/// The payload that these fragments carry together.
pub(super) fn joined(sent: &[Sent]) -> Vec<u8> {
    let mut payload = Vec::new();
    for (index, frame) in sent.iter().enumerate() {
        let fragment = frame.ip().fragment.expect("a fragment");
        assert_eq!((fragment.offset, fragment.more), (payload.len(), index + 1 < sent.len()));
        assert_eq!(fragment.id, sent[0].ip().fragment.unwrap().id);
        payload.extend(frame.ip().payload());
    }
    payload
}

pub(super) struct Router {
    tables: Tables,
    pub(super) pipeline: Pipeline,
    pub(super) now: Instant,
    pub(super) control: Receiver<ControlPacket>,
    path_lists: u32,
}

impl Router {
    pub(super) fn new() -> Self {
        Self::seeded(1)
    }

    pub(super) fn seeded(seed: u64) -> Self {
        let (sender, control) = mpsc::sync_channel(CONTROL_QUEUE);
        let pipeline = Pipeline::new(seed, Box::new(move |packet| sender.try_send(packet).is_ok()));
        let (tables, now) = (Tables::default(), Instant::now());
        let mut router = Self { tables, pipeline, now, control, path_lists: 0 };
        for (id, (vrf, net)) in (0..).map(InterfaceId).zip(LINKS) {
            router.edit(|tables| tables.set_interface(id, interface(id)));
            router.route(vrf, net, &[Target::Attached(id).into()]);
            let link_local = mac(id, 2).link_local().into();
            for peer in [at(Afi::Ipv4, net, 2), at(Afi::Ipv6, net, 2), link_local] {
                router.entry(&[Target::Neighbor(id, peer).into()], None);
                router.receive(id, &answer(id, peer, mac(id, 2)));
            }
        }
        router.expect_drops(&[]);
        router
    }

    pub(super) fn run(&mut self, work: impl FnOnce(&mut Pass)) -> Vec<Sent> {
        work(&mut Pass { tables: &self.tables, state: &mut self.pipeline, now: self.now });
        let mut sent = Vec::new();
        self.pipeline.outbox.drain(|link, frames| {
            sent.extend(frames.map(|bytes| Sent { link, bytes: bytes[offload::HEADER..].into() }));
        });
        sent
    }

    pub(super) fn edit(&mut self, change: impl FnOnce(&mut Tables)) -> Vec<Sent> {
        change(&mut self.tables);
        let changes = self.tables.take_changes();
        self.run(|pass| changes.into_iter().for_each(|change| pass.apply(change)))
    }

    pub(super) fn trace(&mut self, start: Start) -> Trace {
        self.pipeline.trace(&self.tables, self.now, start)
    }

    pub(super) fn alter(
        &mut self,
        id: InterfaceId,
        change: impl FnOnce(&mut Interface),
    ) -> Vec<Sent> {
        let mut interface = interface(id);
        change(&mut interface);
        self.edit(|tables| tables.set_interface(id, interface))
    }

    pub(super) fn entry(&mut self, paths: &[Path], service: Option<u32>) -> Entry {
        self.path_lists += 1;
        let id = PathListId(self.path_lists);
        self.edit(|tables| tables.set_path_list(id, paths));
        Entry::new(id, service.map(label))
    }

    /// Routes a net in both families.
    pub(super) fn set_routes(&mut self, vrf: VrfId, net: u8, entry: Entry) {
        self.edit(|tables| _ = Afi::ALL.map(|afi| tables.set_route(vrf, subnet(afi, net), entry)));
    }

    pub(super) fn route(&mut self, vrf: VrfId, net: u8, paths: &[Path]) {
        let entry = self.entry(paths, None);
        self.set_routes(vrf, net, entry);
    }

    /// Puts net 9 of `RED` beyond `EAST`, under labels 300 and 77.
    pub(super) fn with_remote_site() -> Self {
        let mut router = Self::new();
        let entry = router.entry(&[via(EAST, "300")], Some(77));
        router.set_routes(RED, 9, entry);
        router
    }

    pub(super) fn lsp(&mut self, incoming: u32, paths: &[Path]) {
        let entry = self.entry(paths, None);
        self.edit(|tables| tables.set_label(label(incoming), entry));
    }

    pub(super) fn receive_frame(
        &mut self,
        id: InterfaceId,
        bytes: &[u8],
        offload: Offload,
    ) -> Vec<Sent> {
        self.run(|pass| pass.receive(id, Frame { bytes, offload, tag: None }))
    }

    /// A packet from the link's neighbour.
    pub(super) fn receive(&mut self, id: InterfaceId, packet: &Packet) -> Vec<Sent> {
        self.receive_frame(id, &packet.frame(mac(id, 2), mac(id, 1)), Offload::default())
    }

    pub(super) fn receive_all(&mut self, id: InterfaceId, packets: &[Packet]) -> Vec<Sent> {
        packets.iter().flat_map(|packet| self.receive(id, packet)).collect()
    }

    pub(super) fn wait(&mut self, seconds: u64) -> Vec<Sent> {
        let (end, mut sent) = (self.now + Duration::from_secs(seconds), Vec::new());
        while let Some(deadline) = self.pipeline.next_deadline().filter(|due| *due <= end) {
            self.now = deadline;
            sent.extend(self.run(|pass| pass.expire()));
        }
        self.now = end;
        sent
    }

    /// Checks the drops since the last check, wherever they were counted.
    #[track_caller]
    pub(super) fn expect_drops(&mut self, expected: &[(DropReason, u64)]) {
        let drops = self.pipeline.drops().into_iter().map(|drop| (drop.reason, drop.packets));
        assert_eq!(drops.collect::<Vec<_>>(), expected);
        self.pipeline.clear_drops();
    }

    #[track_caller]
    pub(super) fn drops_silently(&mut self, id: InterfaceId, packet: &Packet, reason: DropReason) {
        let sent = self.receive(id, packet);
        assert!(sent.is_empty(), "{sent:?}");
        self.expect_drops(&[(reason, 1)]);
    }

    /// The error that comes back out of the same port.
    #[track_caller]
    pub(super) fn refuses(&mut self, id: InterfaceId, packet: &Packet, reason: DropReason) -> Sent {
        let error = only(self.receive(id, packet), id);
        self.expect_drops(&[(reason, 1)]);
        error
    }
}
