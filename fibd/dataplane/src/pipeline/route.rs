//! Routing an IP packet, and choosing among equal-cost paths.

use std::hash::{BuildHasher, Hash, Hasher};

use super::egress::{Exit, Shim};
use super::{Origin, Pass, Sender, Step};
use crate::drops::Verdict;
use crate::tables::Role;
use crate::wire::address::{is_link_local, is_martian};
use crate::wire::icmp::Error;
use crate::wire::ip::{Ip, TCP, UDP};
use crate::wire::mpls;
use crate::{DropReason, Entry, Path, Target};

/// How many VRFs one packet may be looked up in.
const LOOKUPS: usize = 4;

impl<'a> Pass<'a> {
    pub(super) fn route(&mut self, origin: Origin, ip: &Ip) -> Verdict {
        if is_martian(ip.destination) {
            return Err(DropReason::MartianDestination);
        }
        let mut id = origin.vrf;
        for lookup in 0..LOOKUPS {
            let vrf = self.tables.vrf(id);
            let role = vrf.and_then(|vrf| vrf.role(ip.destination));
            let is_guarded = lookup == 0 && vrf.is_some_and(|vrf| vrf.guard.is_some());
            let is_for_us = role == Some(Role::Own);
            let source = if is_guarded { self.check_source(origin, ip, is_for_us)? } else { None };
            match role {
                Some(Role::Own) => return self.deliver(origin.moved_to(id), ip),
                // RFC 2644
                Some(Role::Broadcast) => return Err(DropReason::DirectedBroadcast),
                None => {}
            }
            if origin.is_remote() {
                self.check_transit(origin, ip)?;
            }
            let route = vrf.and_then(|vrf| vrf.lookup(ip.destination));
            self.note(|| Step::Lookup {
                vrf: id,
                address: ip.destination,
                prefix: vrf.and_then(|vrf| vrf.prefix_of(ip.destination)),
            });
            let Some(entry) = route else {
                return self.refuse(origin, ip, Error::NoRoute, DropReason::NoRoute);
            };
            if let Some(source) = source {
                self.check_pair(origin, ip, source, entry)?;
            }
            let Some(path) = self.choose(entry, |hasher| hash_flow(hasher, ip)) else {
                return self.refuse(origin, ip, Error::NoRoute, DropReason::NoPath);
            };
            self.note_path(entry, path);
            let (interface, next_hop) = match path.target {
                Target::Neighbor(interface, address) => (interface, address),
                Target::Attached(interface) => (interface, ip.destination),
                Target::Lookup(next) => {
                    id = next;
                    continue;
                }
                Target::Local => return self.deliver(origin.moved_to(id), ip),
                Target::Blackhole => return Err(DropReason::Blackhole),
                Target::Reject => {
                    return self.refuse(origin, ip, Error::Rejected, DropReason::Rejected);
                }
            };
            if origin.is_remote() && ip.ttl <= 1 {
                return self.refuse(origin, ip, Error::TimeExceeded, DropReason::TtlExpired);
            }
            let ttl = ip.ttl - u8::from(origin.is_remote());
            // Routers further on must know our protocols under their labels.
            let class = if origin.is_remote() || ip.is_icmp() { 0 } else { ip.dscp() >> 3 };
            let shim = Shim { ttl: self.tables.label_ttl(ttl), class, ..Shim::of(path, entry) };
            let ip = if ttl == ip.ttl { ip } else { &Ip { ttl, ..*ip } };
            return self.send_ip(origin, &Exit { interface, next_hop }, shim, ip);
        }
        Err(DropReason::LookupLoop)
    }

    fn check_transit(&mut self, origin: Origin, ip: &Ip) -> Verdict {
        if !self.tables.forwards(ip.afi()) {
            Err(DropReason::ForwardingOff)
        } else if is_link_local(ip.source) || is_link_local(ip.destination) {
            self.refuse(origin, ip, Error::BeyondScope, DropReason::BeyondScope)
        } else if origin.sender == Sender::Broadcaster {
            // RFC 1812 §5.3.4
            Err(DropReason::BeyondScope)
        } else {
            Ok(())
        }
    }

    pub(super) fn is_up(&self, path: &Path) -> bool {
        path.target.interface().is_none_or(|id| self.tables.port(id).is_some())
    }

    /// The flow's path. If that is down the flow takes another, and other flows stay where they are.
    pub(super) fn choose(
        &self,
        entry: Entry,
        flow: impl FnOnce(&mut dyn Hasher),
    ) -> Option<&'a Path> {
        let is_up = |path: &&Path| self.is_up(path);
        let paths = self.tables.paths(entry);
        if paths.len() <= 1 {
            return paths.first().filter(is_up);
        }
        let mut hasher = self.state.hasher.build_hasher();
        flow(&mut hasher);
        let hash = hasher.finish();
        let (first, second) = (hash as u32 as usize, (hash >> 32) as usize);
        paths.get(first % paths.len()).filter(is_up).or_else(|| {
            let mut up = paths.iter().filter(is_up);
            up.nth(second.checked_rem(up.clone().count())?)
        })
    }
}

pub(super) fn hash_flow(mut hasher: &mut dyn Hasher, ip: &Ip) {
    // Only the first fragment has ports, and all must take one path.
    let has_ports = matches!(ip.protocol, TCP | UDP) && ip.fragment.is_none();
    let ports = ip.payload().first_chunk::<4>().filter(|_| has_ports);
    (ip.source, ip.destination, ip.protocol, ports).hash(&mut hasher);
}

pub(super) fn hash_labelled_flow(hasher: &mut dyn Hasher, stack: &[u8], payload: &[u8]) {
    mpls::entries(stack).for_each(|entry| hasher.write_u32(entry.label.get()));
    if let Ok(ip) = Ip::parse(payload) {
        hash_flow(hasher, &ip);
    }
}
