//! ARP (RFC 826) and neighbour discovery (RFC 4861): the messages around the neighbour cache.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use weft_types::Afi;

use super::egress::Exit;
use super::{Origin, Pass};
use crate::DropReason::{self, BadDiscovery, InterfaceDown, OtherHost};
use crate::drops::Verdict;
use crate::neighbor::{Action, Cache, Claim};
use crate::tables::Role;
use crate::taps::Sample;
use crate::wire::address::is_unicast;
use crate::wire::arp::{Arp, Operation};
use crate::wire::ethernet::{self, Ethernet};
use crate::wire::icmp::Error;
use crate::wire::ip::Ip;
use crate::wire::mpls;
use crate::wire::ndp::{self, Kind, Ndp};
use crate::{Interface, InterfaceId, Mac, Scope};

impl<'a> Pass<'a> {
    fn ethernet(&self, id: InterfaceId) -> Option<&'a Interface> {
        self.tables.port(id).filter(|port| !port.is_virtual() && port.bridge.is_none())
    }

    pub(super) fn receive_arp(
        &mut self,
        id: InterfaceId,
        port: &Interface,
        bytes: &[u8],
    ) -> Verdict {
        let arp = Arp::parse(bytes)?;
        let (sender, target) = (IpAddr::V4(arp.sender), IpAddr::V4(arp.target));
        // A port without an IPv4 address borrows those of its VRF.
        let is_ours = |address| match port.source_for(address) {
            Some(_) => port.owns(address),
            None => {
                self.tables.vrf(port.vrf).is_some_and(|vrf| vrf.role(address) == Some(Role::Own))
            }
        };
        // RFC 5227 §2.1.1: a probe comes from no address.
        if !arp.sender_mac.is_station() || !(is_unicast(sender) || sender.is_unspecified()) {
            return Err(BadDiscovery);
        }
        if is_ours(sender) {
            return Err(DropReason::MartianSource);
        }
        let (is_request, for_us) = (arp.operation == Operation::Request, is_ours(target));
        if is_request && for_us {
            self.send_to(id, arp.sender_mac, ethernet::ARP, &arp.reply(port.mac).bytes());
            self.admit_asker(id, port, sender);
        }
        let solicited = !is_request && arp.target_mac == port.mac;
        self.learn(id, sender, Claim { mac: Some(arp.sender_mac), solicited, overrides: true });
        if is_request && !for_us && sender != target { Err(OtherHost) } else { Ok(()) }
    }

    pub(super) fn receive_ndp(&mut self, id: InterfaceId, ip: &Ip) -> Verdict {
        let port = self.ethernet(id).ok_or(DropReason::NoListener)?;
        let Ndp { kind, target, mac } = Ndp::parse(ip)?;
        match (kind, port.owns(target.into())) {
            (Kind::Solicitation, false) => Err(OtherHost),
            (Kind::Advertisement { .. }, true) => Err(DropReason::MartianSource),
            (Kind::Advertisement { solicited, overrides, .. }, false) => {
                self.learn(id, target.into(), Claim { mac, solicited, overrides });
                Ok(())
            }
            // RFC 4861 §7.2.4: someone is checking whether the address is free.
            (Kind::Solicitation, true) if ip.source.is_unspecified() => {
                self.announce(id, port, target.into())
            }
            (Kind::Solicitation, true) => {
                let answer = Ndp { kind: self.advertisement(true), target, mac: Some(port.mac) };
                let answer = answer.packet(target.into(), ip.source)?;
                let Some(mac) = mac else {
                    return self.send_on_link(Origin::router(port.vrf), id, &Ip::parse(&answer)?);
                };
                self.send_to(id, mac, ethernet::IPV6, &answer);
                self.admit_asker(id, port, ip.source);
                self.learn(
                    id,
                    ip.source,
                    Claim { mac: Some(mac), solicited: false, overrides: true },
                );
                Ok(())
            }
        }
    }

    /// Whoever asks for us is about to be spoken to. It gets its answer even if there is no room.
    fn admit_asker(&mut self, id: InterfaceId, port: &Interface, address: IpAddr) {
        if port.is_on_link(address) {
            _ = self.admit(id, address);
        }
    }

    fn admit(&mut self, id: InterfaceId, address: IpAddr) -> Verdict {
        let tables = self.tables;
        self.with_cache(id, |cache, now| cache.admit(address, |it| tables.is_gateway(id, it), now))
    }

    fn learn(&mut self, id: InterfaceId, address: IpAddr, claim: Claim) {
        self.with_cache(id, |cache, now| cache.learn(address, claim, now));
    }

    pub(super) fn hold(&mut self, origin: Origin, exit: Exit, frame: Vec<u8>) -> Verdict {
        self.admit(exit.interface, exit.next_hop)?;
        self.with_cache(exit.interface, |cache, now| {
            cache.hold(exit.next_hop, frame, (origin, now), now)
        })
    }

    pub(super) fn resolve_gateway(&mut self, id: InterfaceId, address: IpAddr) {
        let wanted = self.ethernet(id).is_some() && self.tables.is_gateway(id, address);
        if wanted && self.admit(id, address).is_ok() {
            self.with_cache(id, |cache, now| cache.resolve(address, now));
        }
    }

    pub(super) fn expire_neighbors(&mut self, id: InterfaceId) {
        let tables = self.tables;
        self.with_cache(id, |cache, now| cache.expire(|it| tables.is_gateway(id, it), now));
    }

    pub(crate) fn clear_neighbors(&mut self, id: InterfaceId) {
        self.flush(id, DropReason::NeighborUnreachable);
        self.tables.gateways(id).for_each(|address| self.resolve_gateway(id, address));
    }

    /// With nothing `before`, the link is taken to know nothing of us.
    pub(crate) fn interface_changed(&mut self, id: InterfaceId, before: Option<&Interface>) {
        let Some(port) = self.ethernet(id) else { return self.flush(id, InterfaceDown) };
        let before = before.filter(|it| it.up && (it.vrf, it.mac) == (port.vrf, port.mac));
        if before.is_none() {
            self.flush(id, InterfaceDown);
        }
        let addresses = port.addresses.iter().map(|own| own.addr());
        for address in addresses.filter(|address| !before.is_some_and(|it| it.owns(*address))) {
            let verdict = self.announce(id, port, address);
            self.settle(Origin::router(port.vrf), verdict, Sample::Missing);
        }
        self.tables.gateways(id).for_each(|address| self.resolve_gateway(id, address));
    }

    fn flush(&mut self, id: InterfaceId, reason: DropReason) {
        if self.state.interfaces.get(id).is_some() {
            let held = self.with_cache(id, |cache, _| cache.clear());
            self.state.count(Scope::Interface(id), reason, held as u64);
        }
    }

    /// Uses an interface's cache, and then does what it asks for.
    fn with_cache<R>(
        &mut self,
        id: InterfaceId,
        work: impl FnOnce(&mut Cache<(Origin, Instant)>, Instant) -> R,
    ) -> R {
        let cache = &mut self.state.interfaces.get_or_default(id).neighbors;
        let result = work(cache, self.now);
        self.state.timers.set(Scope::Interface(id), cache.deadline());
        for action in cache.take_actions() {
            match action {
                Action::Solicit(address, mac) => {
                    if let Err(reason) = self.solicit(id, address, mac) {
                        self.state.count(Scope::Interface(id), reason, 1);
                    }
                }
                Action::Release(mac, held) => {
                    self.emit(id, |frame| frame.extend(mac.0.iter().chain(&held[mac.0.len()..])));
                }
                Action::Abandon(held, (origin, since)) => self.abandon(&held, origin, since),
            }
        }
        result
    }

    fn abandon(&mut self, frame: &[u8], origin: Origin, since: Instant) {
        // The id may be another customer's by now.
        if self.state.vrfs.get_or_default(origin.vrf).vacated >= Some(since) {
            return;
        }
        let packet = Ethernet::parse(frame).and_then(|(header, packet)| match header.ethertype {
            ethernet::MPLS => Ip::parse(mpls::split(packet)?.1),
            _ => Ip::parse(packet),
        });
        if let Ok(ip) = packet {
            self.report(origin, &ip, Error::HostUnreachable);
        }
        self.settle(origin, Err(DropReason::NeighborUnreachable), Sample::Frame(None, frame));
    }

    fn solicit(&mut self, id: InterfaceId, address: IpAddr, known: Option<Mac>) -> Verdict {
        let port = self.tables.port(id).ok_or(InterfaceDown)?;
        match address {
            IpAddr::V4(target) => {
                let sender = match self.tables.source_for(port.vrf, Some(id), address) {
                    Some(IpAddr::V4(sender)) => sender,
                    _ => Ipv4Addr::UNSPECIFIED,
                };
                let request = Arp::request(port.mac, sender, target).bytes();
                self.send_to(id, known.unwrap_or(Mac::BROADCAST), ethernet::ARP, &request);
            }
            IpAddr::V6(target) => {
                let group = IpAddr::V6(ndp::solicited_node(target));
                let source = port.source_for(address).or_else(|| port.source_for(group));
                let source = source.ok_or(DropReason::NoSourceAddress)?;
                let request = Ndp { kind: Kind::Solicitation, target, mac: Some(port.mac) };
                let request =
                    request.packet(source, if known.is_some() { address } else { group })?;
                let mac = known.or(Mac::of_group(group)).unwrap_or(Mac::BROADCAST);
                self.send_to(id, mac, ethernet::IPV6, &request);
            }
        }
        Ok(())
    }

    /// RFC 5227 §2.3, RFC 4861 §7.2.6
    fn announce(&mut self, id: InterfaceId, port: &Interface, address: IpAddr) -> Verdict {
        match address {
            IpAddr::V4(own) => {
                let announcement = Arp::request(port.mac, own, own).bytes();
                self.send_to(id, Mac::BROADCAST, ethernet::ARP, &announcement);
                Ok(())
            }
            IpAddr::V6(target) => {
                let message = Ndp { kind: self.advertisement(false), target, mac: Some(port.mac) };
                let packet = message.packet(address, ndp::ALL_NODES.into())?;
                self.send_on_link(Origin::router(port.vrf), id, &Ip::parse(&packet)?)
            }
        }
    }

    fn advertisement(&self, solicited: bool) -> Kind {
        Kind::Advertisement { router: self.tables.forwards(Afi::Ipv6), solicited, overrides: true }
    }

    fn send_to(&mut self, id: InterfaceId, destination: Mac, ethertype: u16, packet: &[u8]) {
        if let Some(port) = self.tables.port(id) {
            let header = Ethernet { destination, source: port.mac, ethertype }.bytes();
            self.emit(id, |frame| frame.extend(header.iter().chain(packet)));
        }
    }
}
