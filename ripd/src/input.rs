//! Requests and responses from neighbours (§3.9, RFC 2080 §2.4).

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use weft_types::{BfdState, Packet, Transport};

use crate::context::{Context, protocol_name};
use crate::discard::Discard;
use crate::instance::Instance;
use crate::link::Link;
use crate::packet::ENTRY_LENGTH;
use crate::table::{Destination, Path};
use crate::voice::Voice;
use crate::wire::{self, Body, Entry, HOP_LIMIT, INFINITY, Message, Offer, Version, is_link_local};

/// An instance reads at most 100,000 entries a second, and as many at once. fibd limits a VRF's
/// packets, but full ones could still take all of the process's time.
const COST_OF_ENTRY: Duration = Duration::from_micros(10);
const MOST_DEBT: Duration = Duration::from_secs(1);

impl Link {
    /// The voice that answers a router's requests: its own, or else that of its subnet (§4.6).
    fn voice_for(&mut self, from: IpAddr, version: Version) -> Result<&mut Voice, Discard> {
        if !self.settings.send.contains(&version) {
            return Err(Discard::WrongVersion);
        }
        let reaches = |voice: &&mut Voice| {
            let it = voice.audience;
            let is_among = it.is_group && (version == Version::Ng || it.subnet.contains(&from));
            it.version == version && (is_among || it.address.ip() == from)
        };
        let silent = match self.settings.passive {
            true => Discard::InterfacePassive,
            false => Discard::InterfaceNotEnabled,
        };
        self.voices.iter_mut().filter(reaches).min_by_key(|it| it.audience.is_group).ok_or(silent)
    }
}

impl Instance {
    pub(crate) fn receive(&mut self, cx: &mut Context, packet: &Packet) {
        let Some(index) = packet.interface.and_then(|name| self.find(name).ok()) else {
            return self.discards.add(Discard::InterfaceNotEnabled, 1);
        };
        self.links[index].received += 1;
        if let Err(reason) = self.charge(cx.now, packet).and_then(|()| self.read(cx, index, packet))
        {
            let link = &mut self.links[index];
            link.count(reason, packet.source);
            if let Some(neighbor) = link.neighbor(packet.source) {
                neighbor.bad_packets += u64::from(!reason.is_routine());
            }
        }
    }

    fn charge(&mut self, now: Instant, packet: &Packet) -> Result<(), Discard> {
        if self.in_debt_until >= now + MOST_DEBT {
            return Err(Discard::RateLimit);
        }
        let entries = (packet.payload.len() / ENTRY_LENGTH) as u32;
        self.in_debt_until = self.in_debt_until.max(now) + COST_OF_ENTRY * entries;
        Ok(())
    }

    fn read(&mut self, cx: &mut Context, index: usize, packet: &Packet) -> Result<(), Discard> {
        let Transport::Udp { source: port, .. } = packet.transport else {
            return Err(Discard::WrongPort);
        };
        let (link, from) = (&mut self.links[index], packet.source);
        let settings = &link.settings;
        let subnet = match settings.subnet_of(from) {
            _ if !settings.up => return Err(Discard::InterfaceDown),
            _ if settings.is_own(from) => return Err(Discard::OwnAddress),
            subnet => subnet.ok_or(Discard::SourceNotOnLink)?,
        };
        let authentication = &settings.config.authentication;
        let Message { version, stamp, body } =
            wire::decode(cx, &packet.payload, subnet, settings.receive, authentication)?;
        link.neighbor(from).map_or(Ok(()), |neighbor| neighbor.check_sequence(stamp))?;
        let sender = SocketAddr::new(from, port);
        let entries = match body {
            Body::TableRequest => {
                link.voice_for(from, version)?.answer(sender)?;
                self.has_output = true;
                return Ok(());
            }
            // What we have yet to hear of would be called unreachable.
            Body::Request(_) if self.listening_until.is_some() => return Ok(()),
            Body::Request(entries) => return self.look_up(cx, index, sender, version, entries),
            Body::Response(entries) => entries,
        };

        let is_ng = version == Version::Ng;
        if port != wire::port(self.afi) {
            return Err(Discard::WrongPort);
        } else if is_ng && !is_link_local(from) {
            return Err(Discard::SourceNotOnLink);
        } else if is_ng && packet.destination.is_multicast() && packet.ttl != HOP_LIMIT {
            return Err(Discard::WrongHopLimit);
        }
        self.has_output |= link.settings.config.bfd && link.neighbor(from).is_none();
        let neighbor = link.meet(cx, self.config.log_neighbors, from, version)?;
        neighbor.check_sequence(stamp)?;
        if neighbor.bfd == BfdState::Failed {
            return Err(Discard::BfdFailed);
        }
        (neighbor.heard_at, neighbor.version) = (cx.now, version);
        self.audit.due_by(cx.now + self.config.timers.timeout);
        for entry in entries {
            if let Err(reason) = entry.and_then(|entry| self.learn(cx, index, from, entry)) {
                let link = &mut self.links[index];
                link.count(reason, from);
                if let Some(neighbor) = link.neighbor(from) {
                    neighbor.bad_routes += u64::from(!reason.is_routine());
                }
            }
        }
        Ok(())
    }

    /// Answers a request for some routes. Split horizon does not apply (§3.9.1), but filters do.
    fn look_up(
        &mut self,
        cx: &mut Context,
        index: usize,
        sender: SocketAddr,
        version: Version,
        entries: Vec<Result<Entry, Discard>>,
    ) -> Result<(), Discard> {
        let link = &mut self.links[index];
        let (audience, name) = (link.voice_for(sender.ip(), version)?.audience, link.settings.name);
        let offer = |prefix| self.config.export(name, self.table.get(&prefix)?.candidate(prefix)?);
        let mut answers = Vec::new();
        for entry in entries {
            match entry {
                Ok((prefix, _)) => {
                    answers.push((prefix, offer(prefix).unwrap_or(Offer::UNREACHABLE)));
                }
                Err(reason) => link.count(reason, sender.ip()),
            }
        }
        link.respond(cx, audience, sender, answers);
        Ok(())
    }

    /// §3.9.2. An offer that is refused still takes the place of the neighbour's last one.
    fn learn(
        &mut self,
        cx: &mut Context,
        index: usize,
        from: IpAddr,
        (prefix, mut heard): Entry,
    ) -> Result<(), Discard> {
        let settings = &self.links[index].settings;
        let link = settings.name;
        // §4.4
        heard.next_hop = heard.next_hop.filter(|hop| settings.subnet_of(*hop).is_some());
        let worth = match heard.next_hop {
            _ if !heard.is_reachable() => Ok(heard),
            Some(hop) if settings.is_own(hop) => Err(Discard::OwnNextHop),
            _ => self.config.import(link, from, prefix, heard).ok_or(Discard::Filtered),
        };
        let Offer { metric, tag, .. } = worth.unwrap_or(Offer::UNREACHABLE);
        if !self.table.get(&prefix).is_some_and(Destination::is_learnt) {
            if metric == INFINITY {
                return worth.map(drop);
            }
            self.check_room(prefix)?;
        }
        let distance = self.config.distance_of(from, Some(prefix));
        let path = Path { link, from, heard, heard_at: cx.now, metric, tag, distance };
        let timeout = self.config.timers.timeout;
        if self.revise(cx, prefix, |destination| destination.hear(path, timeout)) {
            self.wants_alternatives |= self.links.iter().flat_map(|it| &it.neighbors).count() > 1;
        }
        worth.map(drop)
    }

    fn check_room(&mut self, prefix: IpNet) -> Result<(), Discard> {
        let limit = self.config.max_routes;
        if self.learnt < limit || self.own.contains_key(&prefix) {
            return Ok(());
        }
        if !std::mem::replace(&mut self.has_overflowed, true) {
            let (protocol, vrf) = (protocol_name(self.afi), self.vrf);
            tracing::warn!("{protocol} in VRF {vrf} has reached its limit of {limit} routes");
        }
        Err(Discard::TableFull)
    }
}
