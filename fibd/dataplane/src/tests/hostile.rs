//! Whatever arrives, the pipeline goes on, sends only sound frames, and keeps a customer in.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use weft_types::Afi;

use super::packets::*;
use super::router::*;
use crate::pipeline::{Frame, Link};
use crate::wire::ethernet;
use crate::wire::ip::{self, Header, TCP, UDP};
use crate::wire::offload::Offload;
use crate::{HostLink, Service, Target};

fn samples() -> Vec<Packet> {
    let of_family = |afi| {
        let (peer, own, far) = (at(afi, 1, 2), at(afi, 1, 1), at(afi, 9, 9));
        let mut packets = Packet::ping(peer, own, 200).fragments(160);
        packets.extend([
            Packet::ping(peer, own, 8),
            Packet::udp(peer, own),
            Packet::udp(peer, at(afi, 1, 9)),
            Packet::udp_with(
                peer,
                address(either(afi, "127.0.0.1", "::ffff:127.0.0.1")),
                (9, 3503),
                b"",
            ),
            Packet::tcp(peer, own, 2, b"data"),
            Packet::tcp(peer, far, 16, &pattern(1600)),
            Packet::new(
                Header::new(peer, own, 60),
                &[[60, 0, 0, 0, 0, 0, 0, 0], [44, 0, 0, 0, 0, 0, 0, 0], [44, 0, 0, 1, 0, 0, 0, 0]]
                    .concat(),
            ),
            answer(RED_PORT, peer, mac(RED_PORT, 9)),
        ]);
        packets
    };
    Afi::ALL.into_iter().flat_map(of_family).collect()
}

fn frames() -> impl Strategy<Value = (Packet, Offload)> {
    let labels =
        select(vec![vec![], vec![], vec![], vec![21], vec![0, 21], vec![50], vec![51, 50]]);
    let edits = vec((0..64usize, any::<u8>()), 0..4);
    let cut = prop::option::weighted(0.2, any::<Index>());
    let mutated = (select(samples()), labels, 0..4u8, edits, cut).prop_map(
        |(mut packet, labels, ttl, edits, cut)| {
            for (at, byte) in edits {
                let at = at % packet.bytes.len();
                packet.bytes[at] = byte;
            }
            packet.bytes.truncate(cut.map_or(usize::MAX, |cut| cut.index(packet.bytes.len())));
            // Mend the length and checksum, or little would get past the first check.
            if packet.bytes.len() >= 60 || packet.bytes.len() >= 20 && packet.bytes[0] == 0x45 {
                let len = packet.bytes.len();
                ip::set_len(&mut packet.bytes, len).unwrap();
            }
            if labels.is_empty() { packet } else { packet.under(&labels, ttl) }
        },
    );
    let ethertypes = select(vec![ethernet::IPV4, ethernet::IPV6, ethernet::ARP, ethernet::MPLS]);
    let random = (ethertypes, vec(any::<u8>(), 0..100))
        .prop_map(|(ethertype, bytes)| Packet { ethertype, bytes });
    let checksum = prop::option::weighted(0.1, (0..100usize, 0..20usize));
    let segments = prop::option::weighted(0.1, (select(vec![TCP, UDP]), 0..2000usize));
    let offload =
        (checksum, segments).prop_map(|(checksum, segments)| Offload { checksum, segments });
    (prop_oneof![5 => mutated, 1 => random], offload)
}

proptest! {
    #![proptest_config(weft_testkit::seeded(300))]

    #[test]
    fn random_and_mutated_frames(frames in vec(frames(), 40), mtu in 0..1600u32) {
        let mut router = Router::with_remote_site();
        router.lsp(21, &[Target::Lookup(RED).into()]);
        router.lsp(50, &[via(EAST, "60/61"), via(EAST, "")]);
        router.lsp(51, &[via(EAST, "implicit-null"), Target::Attached(EAST).into()]);
        router.alter(EAST, |port| port.mtu = mtu);
        router.edit(|tables| {
            tables.set_host_link(40, HostLink { vrf: RED, mirrors: None, mtu });
            tables.set_wanted(RED_PORT, Afi::Ipv4, Service::Udp(2000), true);
        });
        let fits = |frame: &Sent| match frame.link {
            Link::Port(EAST) | Link::Host { .. } if frame.ethernet().ethertype != ethernet::ARP => {
                frame.bytes.len() <= ethernet::HEADER + mtu.max(72) as usize
            }
            link => link != Link::Port(BLUE_PORT) && frame.bytes.len() <= 1514,
        };
        for (packet, offload) in frames {
            let bytes = |id| packet.frame(mac(id, 2), mac(id, 1));
            let mut sent = router.receive_frame(WEST, &bytes(WEST), offload);
            sent.extend(router.receive_frame(RED_PORT, &bytes(RED_PORT), offload));
            let frame = Frame { bytes: &bytes(RED_PORT), offload, tag: None };
            sent.extend(router.run(|pass| pass.receive_from_host(40, frame)));
            prop_assert!(sent.iter().all(fits), "{sent:?}");
            let blue = router.receive_frame(BLUE_PORT, &bytes(BLUE_PORT), offload);
            prop_assert!(blue.iter().all(|frame| frame.link == Link::Port(BLUE_PORT)));
        }
        router.wait(60);
    }
}
