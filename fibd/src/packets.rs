//! The protocols' packets, between their daemons and the data plane.

use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;
use tracing::warn;
use weft_dataplane::{ControlPacket, DropReason, News, Scope, Service, VrfId};
use weft_runtime::FairPackets;
use weft_types::{Afi, IfName, Packet, Protocol, Subscription, VrfName};

use crate::clients::Owner;
use crate::daemon::Fibd;

/// From the worker to the control thread.
#[derive(Default)]
pub(crate) struct Upcalls {
    packets: Mutex<FairPackets<VrfId, ControlPacket>>,
    /// There are packets, or news.
    pub(crate) wake: Notify,
}

impl Upcalls {
    fn packets(&self) -> MutexGuard<'_, FairPackets<VrfId, ControlPacket>> {
        self.packets.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn offer(&self, packet: ControlPacket) -> bool {
        let is_taken = self.packets().push(packet.vrf, packet.payload.len(), packet);
        self.wake.notify_one();
        is_taken
    }

    fn batch(&self) -> Vec<ControlPacket> {
        let mut packets = self.packets();
        let batch = packets.batch();
        if !packets.is_empty() {
            self.wake.notify_one();
        }
        batch
    }
}

/// The packets that a protocol gets through fibd.
fn service(protocol: Protocol, afi: Afi) -> Option<Service> {
    match (protocol, afi) {
        (Protocol::Ospf, _) => Some(Service::Ip(89)),
        (Protocol::Rip, Afi::Ipv4) => Some(Service::Udp(520)),
        (Protocol::Rip, Afi::Ipv6) => Some(Service::Udp(521)),
        (Protocol::Ldp, _) => Some(Service::Udp(646)),
        (Protocol::Connected | Protocol::Static | Protocol::Bgp | Protocol::Program, _) => None,
    }
}

impl Fibd {
    pub(crate) fn refresh_wanted_packets(&self, name: IfName) {
        if let Some(own) = self.interfaces.by_name.get(&name) {
            self.want(own.state.vrf, own.id.into(), |afi| Subscription::Packets(name, afi));
        }
    }

    pub(crate) fn refresh_backbone_packets(&self, vrf: VrfName) {
        if let Some(id) = self.rib.vrf_id(vrf).filter(|_| self.vrfs.contains_key(&vrf)) {
            self.want(vrf, Scope::Vrf(id), |afi| Subscription::BackbonePackets(vrf, afi));
        }
    }

    /// Has the data plane hand up the packets of those protocols whose owners have subscribed.
    fn want(&self, vrf: VrfName, at: Scope, subscription: impl Fn(Afi) -> Subscription) {
        self.dataplane.edit(|tables| {
            for (protocol, afi) in
                Protocol::ALL.into_iter().flat_map(|own| Afi::ALL.map(|afi| (own, afi)))
            {
                let Some(service) = service(protocol, afi) else { continue };
                let client = self.clients.attached.get(&self.clients.owner(protocol, vrf));
                let wanted =
                    client.is_some_and(|own| own.subscriptions.contains(&subscription(afi)));
                tables.set_wanted(at, afi, service, wanted);
            }
        });
    }

    /// A packet for an interface that has just gone, or moved, is lost as it would be on a wire.
    pub(crate) fn send_packet(&mut self, owner: Owner, packet: Packet) {
        let Packet { vrf: name, source, destination, ttl, transport, payload, .. } = packet;
        let Some(vrf) = self.rib.vrf_id(name).filter(|_| self.clients.serves(owner, name)) else {
            return;
        };
        let interface = match packet.interface.map(|own| self.interfaces.by_name.get(&own)) {
            Some(Some(interface)) if interface.state.vrf == name => Some(interface.id),
            Some(_) => return,
            None => None,
        };
        self.outgoing.push(ControlPacket {
            vrf,
            interface,
            source,
            destination,
            ttl,
            transport,
            payload,
        });
    }

    pub(crate) fn take_upcalls(&mut self) {
        for news in self.dataplane.take_news() {
            match news {
                News::Bfd(id) => self.follow_bfd(id),
                News::Echoes => self.take_echoes(),
                News::Esp => self.renew_esp(),
                News::OverRate(id) => {
                    if let Some(vrf) = self.rib.vrf_name(id) {
                        warn!(
                            "VRF {vrf} gets protocol packets above its rate: the excess is dropped"
                        );
                    }
                }
            }
        }
        for packet in self.upcalls.batch() {
            let vrf = packet.vrf;
            match self.deliver(packet) {
                Some(true) => {}
                Some(false) => self.dataplane.count_drop(vrf, DropReason::ControlQueueFull),
                None => self.dataplane.count_drop(vrf, DropReason::NoListener),
            }
        }
    }

    /// Whether its daemon had room; `None` if that, or its interface, has gone meanwhile.
    fn deliver(&mut self, packet: ControlPacket) -> Option<bool> {
        let ControlPacket { source, destination, ttl, transport, payload, .. } = packet;
        let vrf = self.rib.vrf_name(packet.vrf)?;
        let interface = match packet.interface {
            Some(id) => {
                let name = self.interfaces.name(id)?;
                self.interfaces.by_name.get(&name).filter(|own| own.state.vrf == vrf)?;
                Some(name)
            }
            None => None,
        };
        let kind = Service::from(transport);
        let packet = Packet { vrf, interface, source, destination, ttl, transport, payload };
        if kind.is_spare() {
            return self.deliver_to_program(kind, packet);
        }
        let protocol =
            Protocol::ALL.into_iter().find(|own| service(*own, Afi::of(source)) == Some(kind))?;
        let client = self.clients.attached.get_mut(&self.clients.owner(protocol, vrf))?;
        Some(client.deliver(packet))
    }
}
