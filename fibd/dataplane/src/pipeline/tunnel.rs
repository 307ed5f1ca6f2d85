//! Into tunnels and out of them: GRE, IP in IP, GRE in UDP, and ESP around any of these.

use std::hash::{BuildHasher, Hasher};
use std::time::Duration;

use super::route::hash_labelled_flow;
use super::{Origin, Pass, Sender};
use crate::DropReason::{self, Malformed, NestedTooDeep, NoTunnel};
use crate::drops::Verdict;
use crate::taps::Sample;
use crate::wire::gre::{self, Gre};
use crate::wire::ip::{self, CONGESTED, ESP, GRE, Header, Ip, NETWORK_CONTROL, UDP};
use crate::wire::mpls::{self, StackEntry};
use crate::wire::transport::{self, UDP_HEADER, Udp};
use crate::wire::{ethernet, icmp};
use crate::{Ends, Fate, InterfaceId, NESTING, Point, ProfileId, Tunnel, TunnelMode, VrfId, esp};

/// What IP can carry directly (RFC 2003, RFC 4213, RFC 4023 §3).
const IN_IP: [(u8, u16); 3] = [(4, ethernet::IPV4), (41, ethernet::IPV6), (137, ethernet::MPLS)];
/// RFC 8086 §3.2.1
const ENTROPY_PORTS: u16 = 0xc000;
/// RFC 1191 §6.3
const PATH_MTU_LIFETIME: Duration = Duration::from_secs(600);

/// The ends that an outer packet has come by, and its DSCP and ECN bits.
type Outer = (Ends, u8);

impl Pass<'_> {
    /// Sends a packet through a tunnel. With a `mark`, that is the outer DSCP.
    pub(super) fn encapsulate(
        &mut self,
        origin: Origin,
        (tunnel, has_fixed_mtu): (&Tunnel, bool),
        (ethertype, inner): (u16, &[u8]),
        mark: Option<u8>,
    ) -> Verdict {
        if origin.wrapped >= NESTING {
            return Err(NestedTooDeep);
        }
        let Ends { vrf, source, destination } = tunnel.ends;
        let class = class_of(ethertype, inner)?;
        // A customer must not pass for the backbone's routing protocols.
        let is_usurped =
            origin.is_remote() && origin.vrf != VrfId::DEFAULT && class >= NETWORK_CONTROL;
        let mark = mark.or(is_usurped.then_some(0));
        // The machine is no VRF: what is lost there counts against the inner packet's.
        let outer_vrf = if vrf == VrfId::MACHINE { origin.vrf } else { vrf };
        let origin = Origin { wrapped: origin.wrapped + 1, ..Origin::router(outer_vrf) };
        let class = mark.map_or(class, |mark| mark << 2 | class & CONGESTED);
        let id = self.next_datagram_id(outer_vrf, destination) as u16;
        let header = Header { class, id, ..Header::new(source, destination, GRE) };
        self.with_buffer(|pass, packet| {
            let protocol = pass.wrap(packet, header, tunnel, ethertype, inner)?;
            if vrf == VrfId::MACHINE {
                return pass.send_by_machine(origin, header, packet);
            }
            let path_mtu = pass.path_mtu(tunnel.ends).unwrap_or(usize::MAX);
            let may_fragment = has_fixed_mtu || packet.len() > path_mtu;
            let outer = Header { protocol, ..header }.write(packet, may_fragment)?;
            if outer.bytes.len() <= path_mtu {
                return pass.route(origin, &outer);
            }
            pass.for_each_fragment(origin, &outer, path_mtu, |pass, header, data| {
                pass.route(origin, &Ip::parse(&[header, data].concat())?)
            })
        })
    }

    /// Leaves room for the IP header, writes all that follows, and gives the protocol of that.
    fn wrap(
        &mut self,
        packet: &mut Vec<u8>,
        header: Header,
        tunnel: &Tunnel,
        ethertype: u16,
        inner: &[u8],
    ) -> Result<u8, DropReason> {
        let udp = if tunnel.mode == TunnelMode::GreUdp { UDP_HEADER } else { 0 };
        let esp_at = header.len() + udp;
        let plain_at =
            if tunnel.protection.is_some() { esp_at + esp::HEADER } else { header.len() };
        packet.resize(plain_at + udp, 0);
        if tunnel.mode != TunnelMode::Ipip {
            gre::write_header(packet, ethertype, tunnel.remote_key.or(tunnel.key));
        }
        packet.extend_from_slice(inner);
        // RFC 3948 §2.1: under ESP, IPv4 does without UDP's checksum. A socket makes its own.
        let is_summed = tunnel.protection.is_none() || header.source.is_ipv6();
        let is_summed = is_summed && tunnel.ends.vrf != VrfId::MACHINE;
        let summed = is_summed.then_some(Header { protocol: UDP, ..header });
        let protocol = match tunnel.mode {
            TunnelMode::Gre => GRE,
            TunnelMode::Ipip => IN_IP.iter().find(|it| it.1 == ethertype).ok_or(Malformed)?.0,
            TunnelMode::GreUdp => {
                let ports = [self.entropy(ethertype, inner), gre::UDP_PORT];
                transport::write_udp(&mut packet[plain_at..], ports, summed)?;
                UDP
            }
        };
        let Some(profile) = tunnel.protection else { return Ok(protocol) };
        self.state.esp.seal(profile, protocol, packet, esp_at)?;
        if protocol != UDP {
            return Ok(ESP);
        }
        transport::write_udp(&mut packet[header.len()..], [esp::UDP_PORT; 2], summed)?;
        Ok(UDP)
    }

    fn entropy(&self, ethertype: u16, inner: &[u8]) -> u16 {
        let labelled = mpls::split(inner).ok().filter(|_| ethertype == ethernet::MPLS);
        let (stack, payload) = labelled.unwrap_or((&[], inner));
        let mut hasher = self.state.hasher.build_hasher();
        hash_labelled_flow(&mut hasher, stack, payload);
        hasher.finish() as u16 | ENTROPY_PORTS
    }

    /// `None` if the packet is of no kind that tunnels have, or none joins its two addresses.
    pub(super) fn decapsulate(&mut self, origin: Origin, ip: &Ip) -> Option<Verdict> {
        let ends = Ends { vrf: origin.vrf, source: ip.destination, destination: ip.source };
        origin.entrance()?;
        let outer = (ends, ip::class(ip.bytes));
        if ip.protocol == GRE || IN_IP.iter().any(|it| it.0 == ip.protocol) {
            let verdict = self.unwrap(origin, outer, None, ip.protocol, ip.payload());
            return (verdict.is_ok() || self.tables.has_tunnel(ends)).then_some(verdict);
        }
        if !self.tables.has_tunnel(ends) {
            return None;
        }
        Some(match (ip.protocol, ip.ports()) {
            (ESP, _) => self.decrypt(origin, outer, ip.payload()),
            (UDP, Some([_, port @ (esp::UDP_PORT | gre::UDP_PORT)])) => {
                Udp::parse(ip).and_then(|udp| self.accept_udp(origin, outer, port, udp.payload))
            }
            _ => return None,
        })
    }

    /// What has come to GRE's port, or to ESP's.
    pub(super) fn accept_udp(
        &mut self,
        origin: Origin,
        outer: Outer,
        port: u16,
        payload: &[u8],
    ) -> Verdict {
        match (port, payload) {
            // RFC 3948 §2.3: a keepalive for a NAT.
            (esp::UDP_PORT, [0xff]) => Ok(()),
            (esp::UDP_PORT, _) => self.decrypt(origin, outer, payload),
            _ => self.unwrap(origin, outer, None, UDP, payload),
        }
    }

    fn decrypt(&mut self, origin: Origin, outer: Outer, sealed: &[u8]) -> Verdict {
        self.with_buffer(|pass, packet| {
            packet.extend_from_slice(sealed);
            let (profile, protocol, plain) = pass.state.esp.open(packet)?;
            let payload = match (protocol, &packet[plain]) {
                // RFC 3948 §3.1.2: a NAT may have spoilt the checksum, and ESP has done its job.
                (UDP, [_, _, high, low, _, _, _, _, gre @ ..])
                    if [*high, *low] == gre::UDP_PORT.to_be_bytes() =>
                {
                    gre
                }
                (UDP, _) => return Err(NoTunnel),
                (_, payload) => payload,
            };
            pass.unwrap(origin, outer, Some(profile), protocol, payload)
        })
    }

    /// `payload` follows the UDP header, if `protocol` is that.
    fn unwrap(
        &mut self,
        origin: Origin,
        (ends, class): Outer,
        protection: Option<ProfileId>,
        protocol: u8,
        payload: &[u8],
    ) -> Verdict {
        let (mode, Gre { ethertype, key, payload }) = match protocol {
            GRE => (TunnelMode::Gre, Gre::parse(payload)?),
            UDP => (TunnelMode::GreUdp, Gre::parse(payload)?),
            _ => {
                let (_, ethertype) = *IN_IP.iter().find(|it| it.0 == protocol).ok_or(NoTunnel)?;
                (TunnelMode::Ipip, Gre { ethertype, key: None, payload })
            }
        };
        let tunnel = Tunnel { ends, mode, key, remote_key: None, protection };
        let id = self.tables.tunnel(tunnel).ok_or(NoTunnel)?;
        if origin.unwrapped >= NESTING {
            return Err(NestedTooDeep);
        }
        // RFC 2784 §3.1
        let is_flat = self.tables.port(id).is_some_and(|port| port.vrf == ends.vrf);
        if is_flat
            && ethertype != ethernet::MPLS
            && Ip::parse(payload)?.destination == ends.destination
        {
            return Err(DropReason::MartianDestination);
        }
        if class & CONGESTED != CONGESTED || ethertype == ethernet::MPLS {
            return self.emerge(origin, id, ethertype, payload);
        }
        // RFC 6040 §4.2
        let inner = Ip::parse(payload)?;
        if inner.header().class & CONGESTED == 0 {
            return Err(DropReason::Congested);
        }
        let mut marked = inner.bytes.to_vec();
        ip::set_class(&mut marked, inner.header().class | CONGESTED);
        self.emerge(origin, id, ethertype, &marked)
    }

    fn emerge(&mut self, outer: Origin, id: InterfaceId, ethertype: u16, packet: &[u8]) -> Verdict {
        let port = self.tables.port(id).ok_or(DropReason::InterfaceDown)?;
        let origin = Origin::new(port.vrf, Some(id), Sender::Neighbor);
        let origin = Origin { wrapped: outer.wrapped, unwrapped: outer.unwrapped + 1, ..origin };
        self.state.interfaces.get_or_default(id).counters.received(packet.len());
        let sample = Sample::Packet(ethertype, packet);
        self.state.taps.show(Point::Interface(id), Fate::Received, sample);
        let verdict = self.accept_packet(origin, port, ethertype, packet);
        self.settle(origin, verdict, sample);
        Ok(())
    }

    /// Heeds a router that has found an outer packet too big (RFC 2003 §5.1).
    pub(super) fn learn_path_mtu(&mut self, origin: Origin, ip: &Ip) {
        let Some((mtu, [source, destination])) = icmp::too_big(ip) else { return };
        let ends = Ends { vrf: origin.vrf, source, destination };
        let mtu = mtu.max(if source.is_ipv4() { 576 } else { ip::LEAST_V6_MTU });
        if origin.entrance().is_some()
            && self.tables.has_tunnel(ends)
            && self.path_mtu(ends).is_none_or(|known| mtu < known)
        {
            let (now, known) = (self.now, &mut self.state.path_mtus);
            known.retain(|_, (_, deadline)| now < *deadline);
            known.insert(ends, (mtu, now + PATH_MTU_LIFETIME));
        }
    }

    #[inline(always)]
    pub(crate) fn path_mtu(&self, ends: Ends) -> Option<usize> {
        let (mtu, deadline) = self.state.path_mtus.get(&ends)?;
        (self.now < *deadline).then_some(*mtu)
    }
}

/// The DSCP and ECN bits of a packet, or what its top label has of them.
fn class_of(ethertype: u16, packet: &[u8]) -> Result<u8, DropReason> {
    match ethertype {
        ethernet::MPLS => Ok(StackEntry::parse(packet)?.0.class << 5),
        _ => Ok(ip::class(packet)),
    }
}
