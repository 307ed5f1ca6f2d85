//! IPv4 multicast by reverse path forwarding (Dalal and Metcalfe, 1978), with no pruning.

use std::net::IpAddr;

use weft_types::Afi;

use super::egress::{Exit, Shim};
use super::{Origin, Pass, Sender};
use crate::DropReason::{self, MulticastLimit, NotReversePath};
use crate::drops::Verdict;
use crate::taps::Sample;
use crate::wire::address::{is_link_local, is_unicast};
use crate::wire::ip::Ip;
use crate::{Framing, InterfaceId, Target, VrfId};

/// It speaks of one link, though its reports go to the group itself (RFC 2236 §9).
const IGMP: u8 = 2;

/// What one packet's copies may come to.
const MOST_COPIES: usize = 1024;
const MOST_BYTES: usize = 2 << 20;

impl Pass<'_> {
    #[inline(always)]
    pub(super) fn is_flooded(&self, vrf: VrfId, ip: &Ip) -> bool {
        let IpAddr::V4(group) = ip.destination else { return false };
        // RFC 5771 §4
        group.is_multicast()
            && !matches!(group.octets(), [224, 0, 0, _])
            && ip.protocol != IGMP
            && self.tables.vrf(vrf).is_some_and(|vrf| vrf.floods)
    }

    #[inline(never)]
    pub(super) fn flood_arrival(&mut self, origin: Origin, ip: &Ip) -> Verdict {
        if !is_unicast(ip.source) || is_link_local(ip.source) {
            return Err(DropReason::BeyondScope);
        }
        if self.check_source(origin, ip, false)?.is_some() {
            // A group has no route, and so is in none of the source's VPNs.
            return Err(DropReason::Isolated);
        }
        self.check_reverse_path(origin, ip.source)?;
        let verdict = self.copy_to_host(origin, ip);
        self.settle(origin, verdict, Sample::Ip(ip.bytes));
        self.flood(origin, ip)
    }

    fn check_reverse_path(&mut self, origin: Origin, source: IpAddr) -> Verdict {
        let route = self.tables.vrf(origin.vrf).and_then(|vrf| vrf.lookup(source));
        let paths = route.into_iter().flat_map(|entry| self.tables.paths(entry));
        let chosen = paths.filter(|path| self.is_up(path)).map(|path| path.target).min();
        let target =
            chosen.filter(|it| it.interface() == origin.interface).ok_or(NotReversePath)?;
        // Other routers of a shared link send their copies to it too.
        if let (Target::Neighbor(id, next_hop), Sender::Broadcaster) = (target, origin.sender) {
            let interface = match self.tables.port(id).map(|port| port.framing) {
                Some(Framing::VpnId(link)) => link.carrier,
                _ => id,
            };
            if self.mac_of(&Exit { interface, next_hop }) != Some(self.state.broadcaster) {
                return Err(NotReversePath);
            }
        }
        Ok(())
    }

    /// A program joins on the stack's default link, unless it names an interface.
    fn copy_to_host(&mut self, origin: Origin, ip: &Ip) -> Verdict {
        for mirrors in [None, origin.interface] {
            let Some((ifindex, link)) = self.tables.host_link_for(origin.vrf, mirrors) else {
                break;
            };
            if !self.state.vrfs.get_or_default(origin.vrf).host_stack.admit(self.now) {
                return Err(DropReason::HostRateLimit);
            }
            self.send_to_host(ifindex, link, ip)?;
        }
        Ok(())
    }

    /// Sends a copy by each interface of the VRF but that on which the packet has arrived.
    #[inline(never)]
    pub(super) fn flood(&mut self, origin: Origin, ip: &Ip) -> Verdict {
        let (tables, is_remote) = (self.tables, origin.is_remote());
        let carries_ip = |id: &InterfaceId| {
            tables.port(*id).is_some_and(|it| it.bridge.is_none() && it.framing != Framing::Trunk)
        };
        let all = tables.vrf(origin.vrf).into_iter().flat_map(|vrf| vrf.interfaces());
        let mut others = all.filter(|id| Some(*id) != origin.arrival());
        let most = MOST_COPIES.min(MOST_BYTES / ip.bytes.len());
        for interface in others.by_ref().take(most).filter(carries_ip) {
            if is_remote && !tables.forwards(Afi::Ipv4) {
                return Err(DropReason::ForwardingOff);
            }
            if is_remote && ip.ttl <= 1 {
                return Err(DropReason::TtlExpired);
            }
            if !self.state.vrfs.get_or_default(origin.vrf).copies.admit(self.now) {
                return Err(MulticastLimit);
            }
            let copy = Ip { ttl: ip.ttl - u8::from(is_remote), ..*ip };
            let exit = Exit { interface, next_hop: ip.destination };
            let verdict = self.send_ip(origin, &exit, Shim::default(), &copy);
            self.settle(origin, verdict, Sample::Ip(ip.bytes));
        }
        others.next().map_or(Ok(()), |_| Err(MulticastLimit))
    }
}
