//! Installing an LSA and flooding it reliably (RFC 2328 §13.2, §13.3, §13.6, §13.7).

use std::time::{Duration, Instant};

use crate::context::{Context, NeighborId, NeighborTimer};
use crate::database::{Entry, Origin, Scope};
use crate::discard::Discard;
use crate::instance::Instance;
use crate::interface::{Interface, InterfaceState};
use crate::link::{BURST, BURST_PAUSE, Link};
use crate::neighbor::{Neighbor, NeighborState};
use crate::packet::{Lsa, LsaHeader, LsaKey};
use crate::timers::seconds;
use crate::version::Version;

/// The standard MinLSArrival, and a margin.
const ARRIVAL_GAP: Duration = Duration::from_millis(1100);

impl<V: Version> Instance<V> {
    /// Returns whether the LSA is flooded back out of the interface on which it came.
    pub(crate) fn install(
        &mut self,
        scope: Scope,
        lsa: Lsa,
        origin: Origin,
        sender: Option<NeighborId>,
    ) -> bool {
        let (now, header) = (self.cx.now, lsa.header);
        let old = self.cx.database.insert(now, scope, lsa.clone(), origin);

        // §13.2
        let before = old.as_ref().filter(|old| !old.is_flushed()).map(|old| &old.lsa);
        let after = Some(&lsa).filter(|_| !header.is_max_age());
        if before.map(Lsa::content) != after.map(Lsa::content) {
            self.lsa_changed((scope, header.key), before, after);
            self.stop_helping_for((scope, header.key), sender);
        }
        let cx = &mut self.cx;
        cx.schedule_ageing(&header);

        // A neighbour drops an instance that comes hard on the heels of the last. Trying again as
        // soon as it will listen saves most of a retransmission interval.
        let last_sent = |old: Entry| old.answered.unwrap_or(old.installed);
        let retry = old.map(|old| last_sent(old) + ARRIVAL_GAP).filter(|retry| *retry > now);

        let mut flooded_back = false;
        for interface in self.interfaces.values_mut() {
            if interface.link.carries(scope) {
                flooded_back |= interface.flood(cx, &header, sender, retry);
            }
        }
        flooded_back
    }
}

impl<V: Version> Interface<V> {
    /// §13.3. Returns whether the LSA came in on this interface and also goes out on it.
    fn flood(
        &mut self,
        cx: &mut Context,
        header: &LsaHeader,
        sender: Option<NeighborId>,
        retry: Option<Instant>,
    ) -> bool {
        let (link, key) = (&mut self.link, header.key);
        let due = retry.unwrap_or(cx.now + seconds(link.parameters.retransmit_interval));
        let mut needed = false;
        for neighbor in &mut self.neighbors {
            neighbor.retransmissions.remove(&key);
            // (1b)
            let recency = neighbor.exchange.requests.get(&key).map(|theirs| header.recency(theirs));
            if recency.is_some_and(|recency| recency.is_ge()) {
                neighbor.request_satisfied(cx, link, key);
            }
            if neighbor.state >= NeighborState::Exchange
                && recency.is_none_or(|recency| recency.is_gt())
                && sender != Some(neighbor.id)
                && V::is_understood(key.kind, neighbor.options)
            {
                neighbor.await_ack(cx, key, due);
                needed = true;
            }
        }
        // (3), (4)
        let sender = sender.filter(|sender| sender.interface == link.id);
        let left_to_designated = sender.is_some_and(|sender| {
            link.designated.includes(sender.identity) || link.state == InterfaceState::Backup
        });
        if !needed || left_to_designated {
            link.to_flood.remove(&key);
            return false;
        }
        link.flood_soon(cx, key);
        sender.is_some()
    }
}

impl<V: Version> Neighbor<V> {
    pub(crate) fn await_ack(&mut self, cx: &mut Context, key: LsaKey, due: Instant) {
        self.retransmissions.insert(key, due);
        cx.timers.hasten(self.timer(NeighborTimer::Retransmit), due);
    }

    // §13.6
    pub(crate) fn retransmit(&mut self, cx: &mut Context, link: &Link<V>) {
        let again = cx.now + seconds(link.parameters.retransmit_interval);
        let mut keys = Vec::new();
        let overdue = self.retransmissions.iter_mut().filter(|(_, due)| **due <= cx.now);
        for (key, due) in overdue.take(BURST) {
            keys.push(*key);
            *due = again;
        }
        link.send_lsas(cx, link.towards(self.address), keys);
        if let Some(next) = self.retransmissions.values().min() {
            cx.timers
                .set(self.timer(NeighborTimer::Retransmit), *next.max(&(cx.now + BURST_PAUSE)));
        }
    }

    // §13.7
    pub(crate) fn receive_acks(
        &mut self,
        cx: &Context,
        link: &Link<V>,
        acks: &[LsaHeader],
    ) -> Result<(), Discard> {
        self.require_adjacency()?;
        for ack in acks {
            let ours = link.lookup(cx, ack.key);
            if ours.is_some_and(|ours| ack.recency(&ours.header(cx.now)).is_eq()) {
                self.retransmissions.remove(&ack.key);
            }
        }
        Ok(())
    }
}
