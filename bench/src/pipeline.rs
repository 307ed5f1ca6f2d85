//! The pipeline alone, on frames in memory.

use std::hint::black_box;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use anyhow::{Result, ensure};
use ipnet::{IpNet, Ipv4Net};
use weft_dataplane::{
    Ends, Entry, Framing, Guard, InMemory, Interface, InterfaceId, Mac, Membership, MembershipId,
    Path, PathListId, Tables, Target, Tunnel, TunnelMode, VrfId,
};

use weft_types::{Label, RouteTarget};

use crate::forwarding::on_one_core;
use crate::links::in_turn;

const IN: InterfaceId = InterfaceId(0);
const OUT: InterfaceId = InterfaceId(1);
const ROUTES: u32 = 1000;
const BATCH: usize = 64;
const PASSES: usize = 1000;

/// What the router does with a packet.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Work {
    Plain,
    Gre,
    /// From a site into the backbone.
    Vpn,
    /// The same under `isolation strong`, where each route is in two of a hundred VPNs.
    Isolated,
}

pub(crate) fn run() -> Result<()> {
    let work = [Work::Plain, Work::Gre, Work::Vpn, Work::Isolated];
    let rates = on_one_core(|| in_turn(9, &work, |work| work.mpps()))?;
    for (work, rate) in work.iter().zip(rates) {
        println!("{work:?}: {rate:.2} Mpps, {:.0} ns a packet", 1e3 / rate);
    }
    let [.., vpn, isolated] = rates;
    println!("Isolation keeps {:.2} of the rate", isolated / vpn);
    ensure!(isolated / vpn >= 0.75, "the goal is 0.75");
    Ok(())
}

impl Work {
    fn mpps(self) -> Result<f64> {
        let mut router = InMemory::default();
        router.edit(|tables| self.configure(tables));
        router.forward(OUT, &[arp_reply(OUT)], |_, _| {});
        let frames: Vec<_> = (0..ROUTES).map(|n| self.frame(n)).collect();

        let (start, mut sent) = (Instant::now(), 0);
        for batch in (0..PASSES).flat_map(|_| frames.chunks(BATCH)) {
            router.forward(IN, batch, |port, frame| {
                sent += usize::from(port == OUT && black_box(frame).len() >= batch[0].len());
            });
        }
        let seconds = start.elapsed().as_secs_f64();
        ensure!(sent == PASSES * frames.len(), "{self:?}: only {sent} packets were forwarded");
        Ok(sent as f64 / seconds / 1e6)
    }

    fn configure(self, tables: &mut Tables) {
        if matches!(self, Self::Vpn | Self::Isolated) {
            Self::Plain.configure(tables);
            return add_vpns(tables, self == Self::Isolated);
        }
        for id in [IN, OUT] {
            let link = IpNet::new_assert(on_link(id, 1), 24);
            tables.set_interface(id, Interface { addresses: vec![link], ..port(id) });
            tables.set_path_list(PathListId(id.0), &[Target::Attached(id).into()]);
            tables.set_route(VrfId::DEFAULT, link, Entry::new(PathListId(id.0), None));
        }
        let onward: Path = match self {
            Self::Gre => Target::Attached([IN, OUT].map(|id| add_tunnel(tables, id))[1]).into(),
            _ => Target::Neighbor(OUT, on_link(OUT, 2)).into(),
        };
        tables.set_path_list(PathListId(2), &[onward]);
        // Only a gateway's unasked ARP reply is taken.
        tables.set_path_list(PathListId(5), &[Target::Neighbor(OUT, on_link(OUT, 2)).into()]);

        for n in 0..ROUTES {
            tables.set_route(VrfId::DEFAULT, far_net(n), Entry::new(PathListId(2), None));
        }
    }

    fn frame(self, n: u32) -> Vec<u8> {
        let mut packet = ipv4(near_net(n).addr(), far_net(n).addr(), 17, &[0; 26]);
        if self == Self::Gre {
            let gre = [&[0x20, 0, 8, 0, 0, 0, 0, 1], &packet[..]].concat();
            packet = ipv4(host(IN, 2), host(IN, 1), 47, &gre);
        }
        [&mac(IN, 1).0[..], &mac(IN, 2).0, &[8, 0], &packet].concat()
    }
}

fn port(id: InterfaceId) -> Interface {
    Interface {
        vrf: VrfId::DEFAULT,
        addresses: Vec::new(),
        mac: mac(id, 1),
        mtu: 1500,
        up: true,
        mpls: false,
        loopback: false,
        framing: Framing::Untagged,
        bridge: None,
    }
}

fn add_vpns(tables: &mut Tables, is_isolated: bool) {
    const VPNS: u32 = 100;
    let (vrf, to_site, to_pe) = (VrfId(1), PathListId(3), PathListId(4));
    let addresses = vec![IpNet::new_assert(on_link(IN, 1), 24)];
    tables.set_interface(IN, Interface { vrf, addresses, ..port(IN) });
    tables.set_guard(vrf, is_isolated.then_some(Guard::Pair));
    tables.set_path_list(to_site, &[Target::Neighbor(IN, on_link(IN, 2)).into()]);
    let (labels, target) = (Label::from_bits(16).into(), Target::Neighbor(OUT, on_link(OUT, 2)));
    tables.set_path_list(to_pe, &[Path { labels, target }]);
    for n in 0..VPNS {
        let targets = [n, n + 1].map(|n| RouteTarget::from_community(2 << 48 | u64::from(n)));
        let targets = || targets.into_iter().flatten();
        tables.set_membership(MembershipId(n), Some(Membership::new(targets(), targets())));
    }
    for n in 0..ROUTES {
        let [near, far] = [n % (VPNS - 1), n % (VPNS - 1) + 1].map(|n| Some(MembershipId(n)));
        tables.set_route(vrf, near_net(n), Entry::new(to_site, None).with_membership(near));
        tables.set_route(vrf, far_net(n), Entry::new(to_pe, Label::new(17)).with_membership(far));
    }
}

fn add_tunnel(tables: &mut Tables, over: InterfaceId) -> InterfaceId {
    let (source, destination) = (on_link(over, 1), on_link(over, 2));
    let ends = Ends { vrf: VrfId::DEFAULT, source, destination };
    let tunnel =
        Tunnel { ends, mode: TunnelMode::Gre, key: Some(1), remote_key: None, protection: None };
    let (id, framing) = (InterfaceId(over.0 + 2), Framing::Tunnel { tunnel, has_fixed_mtu: false });
    tables.set_interface(id, Interface { framing, ..port(id) });
    id
}

fn mac(link: InterfaceId, host: u8) -> Mac {
    Mac([2, 0, 0, 0, link.0 as u8, host])
}

fn host(link: InterfaceId, host: u8) -> Ipv4Addr {
    Ipv4Addr::new(192, 168, link.0 as u8, host)
}

fn on_link(link: InterfaceId, n: u8) -> IpAddr {
    host(link, n).into()
}

fn near_net(n: u32) -> Ipv4Net {
    Ipv4Net::new_assert((0x0a00_0001 + (n << 8)).into(), 24)
}

fn far_net(n: u32) -> Ipv4Net {
    near_net(n + (1 << 15))
}

fn arp_reply(link: InterfaceId) -> Vec<u8> {
    let [own, peer] = [1, 2].map(|n| [&mac(link, n).0[..], &host(link, n).octets()].concat());
    [&own[..6], &peer[..6], &[8, 6, 0, 1, 8, 0, 6, 4, 0, 2], &peer, &own].concat()
}

fn ipv4(source: Ipv4Addr, destination: Ipv4Addr, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let start = [0x45, 0, 0, 20 + payload.len() as u8, 0, 0, 0, 0, 64, protocol, 0, 0];
    let mut packet = [&start[..], &source.octets(), &destination.octets(), payload].concat();
    let words = packet[..20].as_chunks().0.iter().map(|word| u32::from(u16::from_be_bytes(*word)));
    let checksum = !((words.sum::<u32>() % 0xffff) as u16);
    packet[10..12].copy_from_slice(&checksum.to_be_bytes());
    packet
}
