//! Receiving link state updates (RFC 2328 §13), and acknowledging them (§13.5).

use std::cmp::Ordering::{Equal, Greater, Less};
use std::collections::BTreeSet;

use crate::context::{NeighborId, Timer};
use crate::database::Origin;
use crate::discard::Discard;
use crate::instance::Instance;
use crate::interface::InterfaceState;
use crate::link::Link;
use crate::neighbor::{Neighbor, NeighborEvent};
use crate::packet::{INITIAL_SEQUENCE, Lsa, LsaHeader, LsaKey, MAX_SEQUENCE};
use crate::version::Version;

/// Bounds on the LSAs that are held for a neighbour because they came too soon.
const MAX_EARLY_LSAS: usize = 32;
const MAX_EARLY_LSA_SIZE: u16 = 1500;

/// What goes straight back to the sender of an update.
#[derive(Default)]
struct Reply {
    acks: Vec<LsaHeader>,
    more_recent: BTreeSet<LsaKey>,
}

impl<V: Version> Instance<V> {
    pub(crate) fn receive_update(&mut self, id: NeighborId, lsas: Vec<Lsa>) -> Result<(), Discard> {
        let (_, neighbor, _) = self.neighbor(id)?;
        // One that is restarting may start again, or give up, before it is adjacent.
        if neighbor.help.is_none() || !lsas.iter().all(|lsa| V::is_grace(lsa.header.key)) {
            neighbor.require_adjacency()?;
        }
        let mut reply = Reply::default();
        for lsa in lsas {
            match self.receive_lsa(id, lsa, &mut reply) {
                Ok(()) => {}
                Err(reason @ (Discard::BadRequest | Discard::MaxLsa)) => return Err(reason),
                Err(reason) => {
                    let (_, neighbor, link) = self.neighbor(id)?;
                    link.discard(neighbor.address, reason);
                }
            }
        }
        let (cx, neighbor, link) = self.neighbor(id)?;
        link.send_acks(cx, link.towards(neighbor.address), &reply.acks);
        neighbor.answer(cx, link, reply.more_recent);
        Ok(())
    }

    pub(crate) fn reconsider(&mut self, id: NeighborId) {
        let Ok((_, neighbor, _)) = self.neighbor(id) else { return };
        let lsas = std::mem::take(&mut neighbor.early).into_values().collect();
        if let (Err(reason), Ok((_, neighbor, link))) =
            (self.receive_update(id, lsas), self.neighbor(id))
        {
            link.discard(neighbor.address, reason);
        }
    }

    /// The numbers are those of the steps in §13.
    fn receive_lsa(&mut self, id: NeighborId, lsa: Lsa, reply: &mut Reply) -> Result<(), Discard> {
        // (1) to (3)
        if !lsa.has_valid_checksum() {
            return Err(Discard::LsaBadChecksum);
        }
        let header = lsa.header;
        let key = header.key;
        let (cx, neighbor, link) = self.neighbor(id)?;
        let scope = link.scope(key.kind)?;
        if header.sequence < INITIAL_SEQUENCE || !V::is_well_formed(&lsa) {
            return Err(Discard::LsaMalformed);
        }
        let requested = neighbor.exchange.requests.contains_key(&key);
        let recently = |then| cx.now - then < cx.settings.min_arrival;

        let ours = cx.database.get((scope, key));
        match ours.map(|ours| (ours, header.recency(&ours.header(cx.now)))) {
            // (4)
            None => {
                let unwanted = header.is_max_age() && !self.is_synchronizing();
                if unwanted {
                    reply.acks.push(header);
                    return Ok(());
                }
            }
            // The hello that follows a grace-LSA would not wait for it.
            Some((_, Greater)) if V::is_grace(key) => {}
            // (5a)
            Some((ours, Greater))
                if ours.origin == Origin::Flooded && !requested && recently(ours.installed) =>
            {
                // Holding it back limits the rate as well as dropping it would, and saves waiting
                // for a retransmission: FRR often sends two instances in one packet.
                if neighbor.early.len() >= MAX_EARLY_LSAS || header.length > MAX_EARLY_LSA_SIZE {
                    return Err(Discard::LsaTooSoon);
                }
                cx.timers.hasten(Timer::Reconsider(id), ours.installed + cx.settings.min_arrival);
                neighbor.early.insert(key, lsa);
                return Ok(());
            }
            Some((_, Greater)) => {}
            // (6)
            Some(_) if requested => {
                neighbor.handle(cx, link, NeighborEvent::BadRequest);
                return Err(Discard::BadRequest);
            }
            // (7)
            Some((_, Equal)) => {
                if neighbor.retransmissions.remove(&key).is_none() {
                    reply.acks.push(header);
                } else if backs_up(link, neighbor) {
                    link.acknowledge_soon(cx, header);
                }
                return Ok(());
            }
            // (8)
            Some((ours, Less)) => {
                let wrapping = ours.is_flushed() && ours.lsa.header.sequence == MAX_SEQUENCE;
                if !wrapping && !ours.answered.is_some_and(recently) {
                    reply.more_recent.insert(key);
                }
                return Err(Discard::LsaStale);
            }
        }

        // (5b) to (5f)
        if !self.cx.database.has_room_for(scope, &lsa) {
            return Err(Discard::DatabaseFull);
        }
        let origin = if requested { Origin::Requested } else { Origin::Flooded };
        if V::is_grace(key) && key.router != self.cx.router_id {
            self.with_interface(id.interface, |interface, cx| interface.receive_grace(cx, &lsa));
        }
        let flooded_back = self.install(scope, lsa, origin, Some(id));
        let (cx, neighbor, link) = self.neighbor(id)?;
        if !flooded_back && (link.state != InterfaceState::Backup || backs_up(link, neighbor)) {
            link.acknowledge_soon(cx, header);
        }
        if key.router == self.cx.router_id || self.is_about_us(key) {
            self.originate((scope, key));
        }
        self.enforce_limit(0)
    }
}

/// Whether we are the backup, and the neighbour the designated router.
fn backs_up<V: Version>(link: &Link<V>, neighbor: &Neighbor<V>) -> bool {
    link.state == InterfaceState::Backup && link.designated.router == Some(neighbor.id.identity)
}
