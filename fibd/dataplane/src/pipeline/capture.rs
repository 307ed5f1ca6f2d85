//! Which taps see a packet, where that takes some work. None of it runs while no tap is open.

use super::egress::{Exit, Shim};
use super::{Frame, Origin, Pass, Sender};
use crate::taps::Sample;
use crate::wire::ethernet;
use crate::wire::ip::{self, Ip};
use crate::{Fate, InterfaceId, Point, Vlan, VrfId};

impl Pass<'_> {
    /// A large frame is shown as the segments that a wire would have brought.
    #[cold]
    pub(super) fn capture_arrival(&mut self, port: InterfaceId, frame: Frame) {
        let vlan = frame.tag.and_then(|tag| Some(Vlan { port, id: tag.vlan().ok()? }));
        let subinterface = vlan.and_then(|vlan| self.tables.subinterface(vlan));
        let views = [Some((port, frame.tag)), subinterface.map(|id| (id, None))];
        for (point, tag) in views.into_iter().flatten().map(|(id, tag)| (Point::Interface(id), tag))
        {
            let (taps, scratch) = (&mut self.state.taps, &mut self.state.scratch);
            if !taps.is_open_at(point) {
                continue;
            }
            let mut show = |bytes: &[u8]| {
                taps.show(point, Fate::Received, Sample::Frame(tag, bytes));
                Ok(())
            };
            _ = frame
                .offload
                .finish(frame.bytes, scratch, &mut show)
                .or_else(|_| show(frame.bytes));
        }
    }

    /// Shows the outbox's last frame, which leaves by a port or by one of its subinterfaces.
    #[cold]
    pub(super) fn capture_departure(&mut self, port: InterfaceId, id: InterfaceId) {
        self.with_buffer(|pass, untagged| {
            let (taps, frame) = (&mut pass.state.taps, pass.state.outbox.last());
            taps.show(Point::Interface(port), Fate::Sent, Sample::Frame(None, frame));
            let point = Point::Interface(id);
            if id != port
                && taps.is_open_at(point)
                && ethernet::write_untagged(untagged, frame).is_ok()
            {
                taps.show(point, Fate::Sent, Sample::Frame(None, untagged));
            }
        });
    }

    /// If the packet is bound for the backbone: under labels, or in a tunnel of its VRF.
    #[cold]
    pub(super) fn capture_routed(&mut self, origin: Origin, exit: &Exit, shim: Shim, ip: &Ip) {
        let Some(port) = self.tables.port(exit.interface) else { return };
        let point = Point::Vrf(match shim.len() {
            1.. if origin.sender == Sender::Unknown => return,
            1.. if origin.vrf != port.vrf => origin.vrf,
            _ if port.is_virtual() => port.vrf,
            _ => return,
        });
        if self.state.taps.is_open_at(point) {
            self.with_buffer(|pass, packet| {
                ip::copy_with_ttl(packet, ip.bytes, ip.ttl);
                pass.state.taps.show(point, Fate::Sent, Sample::Ip(packet));
            });
        }
    }

    /// If its label takes the packet out of a VRF or into one, with no lookup there.
    #[cold]
    pub(super) fn capture_switched(&mut self, from: VrfId, exit: InterfaceId, payload: &[u8]) {
        let to = self.tables.port(exit).map(|port| port.vrf).filter(|to| *to != from);
        if let Some((to, ip)) = to.and_then(|to| Some((to, Ip::parse(payload).ok()?))) {
            self.state.taps.show(Point::Vrf(from), Fate::Sent, Sample::Ip(ip.bytes));
            self.state.taps.show(Point::Vrf(to), Fate::Received, Sample::Ip(ip.bytes));
        }
    }
}
