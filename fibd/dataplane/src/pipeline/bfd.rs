//! BFD's sessions on the wire: single-hop (RFC 5881) and multihop (RFC 5883).

use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Instant;

use bytes::Bytes;
use foldhash::HashMap;
use weft_types::Transport;

use super::state::Timers;
use super::{Origin, Pass};
use crate::DropReason::{BfdNoSession, BfdRateLimit, BfdTtl, InterfaceDown, NoRoute};
use crate::bfd::{Control, Endpoints, Session, Settings, Status};
use crate::drops::Verdict;
use crate::id::Slots;
use crate::wire::bfd::{MULTIHOP_PORT, SINGLE_HOP_PORT};
use crate::wire::ip::Ip;
use crate::wire::transport::Udp;
use crate::{BfdId, ControlPacket, InterfaceId, News, VrfId};

/// RFC 5881 §4
const FIRST_SOURCE_PORT: u16 = 49152;

/// What tells a session's packets from others until the peer knows its discriminator.
type Key = (VrfId, Option<InterfaceId>, IpAddr, Option<IpAddr>);

fn key(ends: Endpoints) -> Key {
    (ends.vrf, ends.interface, ends.peer, ends.local.filter(|_| ends.interface.is_none()))
}

#[derive(Default)]
pub(crate) struct Sessions {
    by_id: Slots<BfdId, (Endpoints, Session)>,
    by_key: HashMap<Key, BfdId>,
    by_discriminator: HashMap<u32, BfdId>,
    pub(super) timers: Timers<BfdId>,
    drawn: u64,
}

impl Sessions {
    pub(crate) fn status(&self, id: BfdId) -> Option<Status> {
        self.by_id.get(id).map(|(_, session)| session.status)
    }

    pub(crate) fn clear_counters(&mut self) {
        self.by_id
            .values_mut()
            .for_each(|(_, session)| session.status.counters = Default::default());
    }

    fn add(&mut self, id: BfdId, ends: Endpoints, session: Session) {
        self.by_discriminator.insert(session.status.discriminator, id);
        self.by_key.insert(key(ends), id);
        self.by_id.insert(id, (ends, session));
    }

    /// Random, and unique in the router (RFC 5880 §6.8.1).
    fn draw_discriminator(&mut self, hasher: &impl BuildHasher) -> u32 {
        loop {
            self.drawn += 1;
            let number = hasher.hash_one(self.drawn) as u32;
            if number != 0 && !self.by_discriminator.contains_key(&number) {
                return number;
            }
        }
    }
}

impl Pass<'_> {
    pub(crate) fn set_bfd(&mut self, id: BfdId, ends: Endpoints, settings: Settings) {
        if self.state.bfd.by_id.get(id).is_some_and(|(old, _)| key(*old) != key(ends)) {
            self.remove_bfd(id);
        }
        let sessions = &mut self.state.bfd;
        if let Some((old, _)) = sessions.by_id.get_mut(id) {
            *old = ends;
        } else {
            let discriminator = sessions.draw_discriminator(&self.state.hasher);
            sessions.add(id, ends, Session::new(discriminator, settings, self.now));
        }
        self.drive_bfd(id, |session, now| session.configure(settings, now));
    }

    pub(crate) fn resume_bfd(
        &mut self,
        id: BfdId,
        ends: Endpoints,
        settings: Settings,
        pair: [u32; 2],
    ) {
        let sessions = &mut self.state.bfd;
        if sessions.by_id.get(id).is_none() && !sessions.by_discriminator.contains_key(&pair[0]) {
            sessions.add(id, ends, Session::resume(pair, settings, self.now));
            self.drive_bfd(id, |_, _| {});
        }
    }

    /// The peer is told, so that it does not take the silence for a failure.
    pub(crate) fn remove_bfd(&mut self, id: BfdId) {
        self.drive_bfd(id, |session, now| {
            session.configure(Settings { shutdown: true, ..session.status.settings }, now);
        });
        let sessions = &mut self.state.bfd;
        if let Some((ends, session)) = sessions.by_id.remove(id) {
            sessions.by_key.remove(&key(ends));
            sessions.by_discriminator.remove(&session.status.discriminator);
            sessions.timers.set(id, None);
        }
    }

    pub(super) fn expire_bfd(&mut self) {
        while let Some(id) = self.state.bfd.timers.due(self.now) {
            self.drive_bfd(id, |_, _| {});
        }
    }

    pub(super) fn receive_bfd(&mut self, origin: Origin, ip: &Ip) -> Verdict {
        let udp = Udp::parse(ip)?;
        let packet = Control::parse(udp.payload)?;
        let link = match udp.destination {
            SINGLE_HOP_PORT => Some(origin.arrival().ok_or(BfdNoSession)?),
            _ => None,
        };
        let sessions = &mut self.state.bfd;
        let by_key = |local| sessions.by_key.get(&(origin.vrf, link, ip.source, local));
        let id = match packet.your_discriminator {
            0 => by_key(Some(ip.destination)).or_else(|| by_key(None)),
            known => sessions.by_discriminator.get(&known),
        };
        let id = *id.ok_or(BfdNoSession)?;
        // A discriminator, guessed or overheard, must not reach into another VRF or link.
        let found = sessions.by_id.get_mut(id);
        let found = found.filter(|(ends, _)| (ends.vrf, ends.interface) == (origin.vrf, link));
        let (_, session) = found.ok_or(BfdNoSession)?;
        // RFC 5881 §5
        if ip.ttl < link.map_or(session.status.settings.minimum_ttl, |_| u8::MAX) {
            session.status.last_error = Some(BfdTtl);
            return Err(BfdTtl);
        }
        if !session.admits(packet, self.now) {
            return Err(BfdRateLimit);
        }
        self.drive_bfd(id, |session, now| session.receive(packet, now));
        Ok(())
    }

    /// Tells a session of something, and then does what it asks for.
    fn drive_bfd(&mut self, id: BfdId, tell: impl FnOnce(&mut Session, Instant)) {
        let Some((ends, mut session)) = self.state.bfd.by_id.remove(id) else { return };
        let before = session.status.outcome;
        tell(&mut session, self.now);
        while let Some(packet) = session.advance(self.now) {
            match self.send_bfd(id, ends, packet) {
                Ok(()) => {
                    session.status.counters.sent += 1;
                    session.status.last_error.take_if(|error| *error != BfdTtl);
                }
                Err(reason) => session.status.last_error = Some(reason),
            }
        }
        if session.status.outcome != before {
            self.state.news.insert(News::Bfd(id));
        }
        self.state.bfd.timers.set(id, session.deadline());
        self.state.bfd.by_id.insert(id, (ends, session));
    }

    fn send_bfd(&mut self, id: BfdId, ends: Endpoints, packet: Control) -> Verdict {
        let Endpoints { vrf, interface, local, peer } = ends;
        // A session with no way out shows why, and adds nothing to the drops.
        let exit = match interface {
            Some(id) => self.tables.port(id).map(|_| Some(id)).ok_or(InterfaceDown)?,
            None => {
                let entry = self.tables.vrf(vrf).and_then(|vrf| vrf.lookup(peer)).ok_or(NoRoute)?;
                self.tables.paths(entry).first().and_then(|path| path.target.interface())
            }
        };
        let none = if peer.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        self.send_control(&ControlPacket {
            vrf,
            interface,
            source: local.or_else(|| self.tables.source_for(vrf, exit, peer)).unwrap_or(none),
            destination: peer,
            ttl: u8::MAX,
            transport: Transport::Udp {
                source: FIRST_SOURCE_PORT | id.0 as u16,
                destination: interface.map_or(MULTIHOP_PORT, |_| SINGLE_HOP_PORT),
            },
            payload: Bytes::copy_from_slice(&packet.bytes()),
        })
    }
}
