//! Tunnels whose outer packets the machine's own kernel carries, through its UDP sockets.

use std::net::{IpAddr, SocketAddr};

use super::links::Parcel;
use super::{Link, Origin, Pass, Sender, Step};
use crate::drops::Verdict;
use crate::taps::Sample;
use crate::wire::ethernet;
use crate::wire::ip::{self, Header, Ip, UDP};
use crate::wire::transport::UDP_HEADER;
use crate::{DropReason, Ends, Mac, VrfId};

/// What a UDP socket gives and takes. Both ends of a tunnel have the same port.
#[derive(Clone, Copy)]
pub(crate) struct Datagram<'a> {
    pub(crate) socket: SocketAddr,
    pub(crate) peer: IpAddr,
    /// The DSCP and the ECN bits.
    pub(crate) class: u8,
    pub(crate) payload: &'a [u8],
}

impl<'a> Datagram<'a> {
    /// An outer packet keeps its headers up to here, so that a scheduler can count and mark them.
    pub(crate) fn of_packet(packet: &'a [u8]) -> Option<Self> {
        let ip = Ip::parse(packet).ok()?;
        Some(Self {
            socket: SocketAddr::new(ip.source, ip.ports()?[1]),
            peer: ip.destination,
            class: ip::class(packet),
            payload: ip.payload().get(UDP_HEADER..)?,
        })
    }
}

impl Pass<'_> {
    pub(crate) fn receive_datagram(&mut self, datagram: Datagram) {
        let Datagram { socket, peer, class, payload } = datagram;
        let origin = Origin::new(VrfId::DEFAULT, None, Sender::Neighbor);
        let ends = Ends { vrf: VrfId::MACHINE, source: socket.ip(), destination: peer };
        // As on a port, a stranger's packet gets no further than this, and moves no replay window.
        let verdict = match self.tables.has_tunnel(ends) {
            true => self.accept_udp(origin, (ends, class), socket.port(), payload),
            false => Err(DropReason::NoTunnel),
        };
        self.settle(origin, verdict, Sample::Missing);
    }

    /// `packet` has room for its IP header.
    pub(super) fn send_by_machine(
        &mut self,
        origin: Origin,
        header: Header,
        packet: &mut [u8],
    ) -> Verdict {
        let ip = Header { protocol: UDP, ..header }.write(packet, true)?;
        let is_shaped = |id: &_| self.tables.qos(*id).is_some() && !self.stays_on_machine(&ip);
        let Some(id) = self.tables.machine().filter(is_shaped) else {
            self.hand_to_machine(ip.bytes);
            return Ok(());
        };
        let mut bytes = self.state.buffers.take();
        bytes.extend_from_slice(ip.bytes);
        let (at, ethertype) = (self.now, ethernet::ethertype_of(ip.afi()));
        let (to, ticket) = (Mac::default(), self.state.carried);
        self.offer(id, Parcel { origin, at, ethertype, bytes, to, ticket, mark: None })
    }

    fn stays_on_machine(&self, ip: &Ip) -> bool {
        let far_end = Ends { vrf: VrfId::MACHINE, source: ip.destination, destination: ip.source };
        ip.destination.is_loopback() || self.tables.has_tunnel(far_end)
    }

    pub(super) fn hand_to_machine(&mut self, packet: &[u8]) {
        if self.is_tracing()
            && let Ok(ip) = Ip::parse(packet)
        {
            self.note(|| Step::Machine(ip.destination));
        }
        self.state.outbox.push(Link::Machine, |frame| frame.extend_from_slice(packet));
    }
}
