//! The packets of a program's own protocol.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use tokio::sync::mpsc;
use tonic::Status;
use weft_dataplane::{InterfaceId, Scope, Service};
use weft_proto::v1::vpn_transport::Kind;
use weft_proto::v1::{VpnListener, VpnPacket, VpnTransport};
use weft_proto::{checked, optional_text};
use weft_types::{Afi, Packet, Protocol, Transport, VrfName};

use super::invalid;
use crate::daemon::Fibd;

const MOST_LISTENERS: usize = 8;
const MOST_WAITING: usize = 64;
const LARGEST_PAYLOAD: usize = 9000;

fn read_service(transport: Option<VpnTransport>) -> Result<Service, Status> {
    let service = match transport.and_then(|it| it.kind) {
        Some(Kind::IpProtocol(number)) => number.try_into().ok().map(Service::Ip),
        Some(Kind::UdpPort(port)) => port.try_into().ok().map(Service::Udp),
        None => None,
    };
    service.filter(|it| it.is_spare()).ok_or_else(|| {
        invalid("transport: use IP protocol 253 or 254, or a UDP port over 1023 that is not Weft's")
    })
}

impl Fibd {
    pub(super) fn send_for_program(&mut self, packet: VpnPacket) -> Result<(), Status> {
        let (vrf, service) = (self.router(&packet.router)?, read_service(packet.transport)?);
        let destination: IpAddr = checked("destination", &packet.destination)?;
        let interface = packet.interface.map(|it| self.own_interface(vrf, &it)).transpose()?;
        if !packet.source.is_empty() {
            return Err(invalid("source: leave it out, since the router picks its own"));
        } else if packet.payload.len() > LARGEST_PAYLOAD {
            return Err(invalid(format!("payload: the most is {LARGEST_PAYLOAD} bytes")));
        } else if destination.is_multicast() && interface.is_none() {
            return Err(invalid("interface: a multicast packet needs one"));
        }
        let ttl = if packet.ttl == 0 { Ok(64) } else { packet.ttl.try_into() };
        let packet = Packet {
            vrf,
            interface,
            source: match destination {
                IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
                IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
            },
            destination,
            ttl: ttl.map_err(|_| invalid("ttl: use 1 to 255"))?,
            transport: match service {
                Service::Ip(protocol) => Transport::Ip(protocol),
                Service::Udp(port) => Transport::Udp { source: port, destination: port },
            },
            payload: packet.payload,
        };
        self.send_packet((Protocol::Program, None), packet);
        Ok(())
    }

    pub(super) fn listen_for_program(
        &mut self,
        listener: &VpnListener,
    ) -> Result<mpsc::Receiver<Result<VpnPacket, Status>>, Status> {
        let (vrf, service) = (self.router(&listener.router)?, read_service(listener.transport)?);
        let listeners = &mut self.programs.of(vrf).listeners;
        if listeners.len() >= MOST_LISTENERS && !listeners.contains_key(&service) {
            let message = format!("a router has at most {MOST_LISTENERS} listeners");
            return Err(Status::resource_exhausted(message));
        }
        let (sender, packets) = mpsc::channel(MOST_WAITING);
        listeners.insert(service, sender);
        self.want_for_program(vrf, service, true);
        Ok(packets)
    }

    pub(super) fn want_for_program(&self, vrf: VrfName, service: Service, wanted: bool) {
        let interfaces = self.interfaces.of_vrf(vrf).map(|(_, own)| own.id.into());
        self.want_at(interfaces.chain(self.rib.vrf_id(vrf).map(Scope::Vrf)), service, wanted);
    }

    /// For an interface that has joined a VRF, or has left it.
    pub(crate) fn follow_program(&self, vrf: VrfName, id: InterfaceId, is_member: bool) {
        for service in self.programs.by_vrf.get(&vrf).iter().flat_map(|it| it.listeners.keys()) {
            self.want_at([id.into()].into_iter(), *service, is_member);
        }
    }

    fn want_at(&self, scopes: impl Iterator<Item = Scope>, service: Service, wanted: bool) {
        self.dataplane.edit(|tables| {
            scopes
                .for_each(|at| _ = Afi::ALL.map(|afi| tables.set_wanted(at, afi, service, wanted)))
        });
    }

    /// Whether the program had room; `None` if none listens.
    pub(crate) fn deliver_to_program(&self, service: Service, packet: Packet) -> Option<bool> {
        let listener = self.programs.by_vrf.get(&packet.vrf)?.listeners.get(&service)?;
        let kind = match service {
            Service::Ip(protocol) => Kind::IpProtocol(protocol.into()),
            Service::Udp(port) => Kind::UdpPort(port.into()),
        };
        let packet = VpnPacket {
            router: packet.vrf.to_string(),
            transport: Some(VpnTransport { kind: Some(kind) }),
            interface: optional_text(packet.interface),
            source: packet.source.to_string(),
            destination: packet.destination.to_string(),
            ttl: packet.ttl.into(),
            payload: packet.payload,
        };
        Some(packet.payload.len() <= LARGEST_PAYLOAD && listener.try_send(Ok(packet)).is_ok())
    }
}
