//! Switching a labelled packet (RFC 3031, RFC 3032), with TTLs in RFC 3443's uniform model.

use weft_types::Label;

use super::egress::{Exit, Shim};
use super::route::hash_labelled_flow;
use super::{Origin, Pass, Sender, Step};
use crate::drops::Verdict;
use crate::taps::Sample;
use crate::wire::ethernet;
use crate::wire::icmp::Error;
use crate::wire::ip::Ip;
use crate::wire::mpls::{self, StackEntry};
use crate::{DropReason, Echo, Framing, Interface, Path, Scope, Target, VrfId};

impl Pass<'_> {
    pub(super) fn switch(&mut self, origin: Origin, packet: &[u8]) -> Verdict {
        let (stack, payload) = mpls::split(packet)?;
        // RFC 3032 §2.4.2: only the top entry's TTL counts, however many are popped.
        let ttl = StackEntry::parse(stack)?.0.ttl;
        let mut kept = stack;
        while let Ok((popped, under)) = StackEntry::parse(kept) {
            kept = under;
            self.note(|| Step::Label(popped.label));
            // RFC 8029 §4.4: before the lookup, since the label may be what is wrong.
            if (popped.ttl <= 1 || popped.label == Label::ROUTER_ALERT)
                && let Some(verdict) = self.take_request(origin, stack, payload)
            {
                return verdict;
            }
            // RFC 4182: anywhere in the stack.
            if matches!(popped.label, Label::IPV4_EXPLICIT_NULL | Label::IPV6_EXPLICIT_NULL) {
                continue;
            }
            let entry = self.tables.label(popped.label).ok_or(DropReason::UnknownLabel)?;
            let path = self.choose(entry, |hasher| hash_labelled_flow(hasher, stack, payload));
            let path = path.ok_or(DropReason::NoPath)?;
            self.note_path(entry, path);
            if origin.vrf != VrfId::DEFAULT && !self.may_switch(origin.vrf, path.target) {
                return Err(DropReason::ForeignLabel);
            }
            let (interface, next_hop) = match path.target {
                Target::Neighbor(interface, address) => (interface, address),
                Target::Attached(id) => match self.tables.port(id) {
                    Some(port @ &Interface { framing: Framing::Pseudowire(wire), .. }) => {
                        if !popped.bottom {
                            return Err(DropReason::LabelNotBottom);
                        }
                        // RFC 5085 §5.1.1
                        if let (true, [0x10, ..]) = (wire.has_control_word, payload)
                            && let Some(verdict) = self.take_request(origin, stack, payload)
                        {
                            return verdict;
                        }
                        self.receive_on_pseudowire(origin, (id, port), wire, payload);
                        return Ok(());
                    }
                    _ => (id, Ip::parse(payload)?.destination),
                },
                Target::Lookup(vrf) if popped.bottom => {
                    let is_from_backbone = origin.vrf != vrf;
                    let inner = Origin { is_from_backbone, ..origin.moved_to(vrf) };
                    let verdict = self.accept_popped([origin, inner], stack, payload, ttl);
                    self.settle(inner, verdict, Sample::Packet(ethernet::MPLS, packet));
                    return Ok(());
                }
                Target::Local | Target::Lookup(VrfId::DEFAULT) => continue,
                // A label under a VPN's own would be a way out of that VPN.
                Target::Lookup(_) => return Err(DropReason::LabelNotBottom),
                Target::Blackhole => return Err(DropReason::Blackhole),
                Target::Reject => return Err(DropReason::Rejected),
            };
            // RFC 3031 §3.22: the labels underneath would mean something else to that neighbour.
            if path.labels.is_empty() && entry.label().is_none() && !popped.bottom {
                return Err(DropReason::UnlabelledPath);
            }
            let exit = &Exit { interface, next_hop };
            let shim = Shim { kept, class: popped.class, ..Shim::of(path, entry) };
            if ttl <= 1 {
                self.under_expired(stack, |pass| pass.report_expiry(origin, exit, shim, payload));
                return Err(DropReason::LabelTtlExpired);
            }
            if self.state.taps.is_any_open() {
                self.capture_switched(origin.vrf, interface, payload);
            }
            let vrf = self.vrf_beyond(path.target).filter(|vrf| *vrf != origin.vrf);
            if let Some(vrf) = vrf.filter(|vrf| self.tables.policy(Scope::Vrf(*vrf)).is_some()) {
                self.filter_in(Scope::Vrf(vrf), vrf, &Ip::parse(payload)?)?;
            }
            let origin = Origin { sender: Sender::Unknown, ..origin };
            return self.send_switched(origin, exit, Shim { ttl: ttl - 1, ..shim }, payload);
        }
        self.accept_popped([origin; 2], stack, payload, ttl)
    }

    /// A customer's label must stay in its VRF (RFC 4364 §13.1), and not get round its isolation.
    fn may_switch(&self, id: VrfId, target: Target) -> bool {
        let is_guarded = self.tables.vrf(id).is_some_and(|vrf| vrf.guard.is_some());
        target == Target::Lookup(id) || !is_guarded && self.vrf_beyond(target) == Some(id)
    }

    fn vrf_beyond(&self, target: Target) -> Option<VrfId> {
        match target {
            Target::Lookup(vrf) => Some(vrf),
            _ => Some(self.tables.port(target.interface()?)?.vrf),
        }
    }

    /// The origins are those of the labels and of the packet under them.
    #[inline(always)]
    fn accept_popped(
        &mut self,
        [outer, origin]: [Origin; 2],
        stack: &[u8],
        payload: &[u8],
        ttl: u8,
    ) -> Verdict {
        let ip = &popped_ip(payload, ttl)?;
        if Echo::is_request(ip)
            && let Some(verdict) = self.take_request(outer, stack, payload)
        {
            return verdict;
        }
        if ttl <= 1 {
            return self.under_expired(stack, |pass| pass.accept_ip(origin, ip));
        }
        self.accept_ip(origin, ip)
    }

    /// A time-exceeded error that `work` sends tells of the stack.
    #[cold]
    fn under_expired<R>(&mut self, stack: &[u8], work: impl FnOnce(&mut Self) -> R) -> R {
        self.state.expired.splice(.., stack.iter().copied());
        let result = work(self);
        self.state.expired.clear();
        result
    }

    fn send_switched(
        &mut self,
        origin: Origin,
        exit: &Exit,
        shim: Shim,
        payload: &[u8],
    ) -> Verdict {
        if shim.len() == 0 {
            self.send_ip(origin, exit, shim, &popped_ip(payload, shim.ttl)?)
        } else if payload.len() <= self.room(exit.interface, shim)? {
            self.transmit(origin, exit, ethernet::MPLS, |frame| {
                shim.write(frame);
                frame.extend_from_slice(payload);
            })
        } else {
            self.send_ip(origin, exit, shim, &Ip::parse(payload).map_err(|_| DropReason::TooBig)?)
        }
    }

    /// The error is routed from here only if we can tell whose the packet is. Even a lone label may
    /// be a VPN's, and an error routed in the default VRF would quote the packet to a stranger. So
    /// the packet counts as the default VRF's only if a route there, not the default one, would send
    /// it to the same neighbour under the same labels, and another leads to its source.
    fn report_expiry(&mut self, origin: Origin, exit: &Exit, shim: Shim, payload: &[u8]) {
        let (Some(port), Ok(ip)) = (self.tables.port(exit.interface), Ip::parse(payload)) else {
            return;
        };
        let route = self
            .tables
            .vrf(port.vrf)
            .filter(|vrf| vrf.lookup(ip.source).is_some())
            .and_then(|vrf| vrf.prefix_of(ip.destination).zip(vrf.lookup(ip.destination)));
        let routed_alike = route.is_some_and(|(prefix, route)| {
            let is_alike = |other: &Path| {
                other.target == Target::Neighbor(exit.interface, exit.next_hop)
                    && Shim::of(other, route).pushed().eq(shim.pushed())
            };
            prefix.prefix_len() > 0 && self.tables.paths(route).iter().any(is_alike)
        });
        if shim.kept.is_empty() && (port.vrf != VrfId::DEFAULT || routed_alike) {
            self.report(origin.moved_to(port.vrf), &ip, Error::TimeExceeded);
        } else {
            self.report_onward(origin, exit, shim, &ip, Error::TimeExceeded);
        }
    }
}

/// The last label's TTL passes to the packet, but never raises it: the ingress may not have taken
/// the label's TTL from the packet.
fn popped_ip(payload: &[u8], ttl: u8) -> Result<Ip<'_>, DropReason> {
    Ip::parse(payload).map(|ip| Ip { ttl: ip.ttl.min(ttl), ..ip })
}
