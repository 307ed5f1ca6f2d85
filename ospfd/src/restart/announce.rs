//! Our grace-LSAs (§2.1, §5), and the roles that we take up again.

use super::Restart;
use crate::context::{Context, NeighborId, Timer};
use crate::database::{Origin, Place, Scope};
use crate::instance::Instance;
use crate::interface::{Interface, InterfaceState};
use crate::link::Link;
use crate::packet::{Designated, Grace, INITIAL_SEQUENCE, Lsa, MAX_SEQUENCE};
use crate::timers::seconds;
use crate::version::{Address, Version};

impl<V: Version> Link<V> {
    pub(crate) fn grace_place(&self, cx: &Context) -> Place {
        let any = Grace { period: 0, reason: Grace::UNKNOWN, address: None };
        (Scope::Link(self.id), V::grace(cx.router_id, self, any).0)
    }

    /// Neighbours may still have the LSA of an earlier restart, and there is no adjacency over
    /// which to learn of that. So its sequence number counts the clock's tenths of a second.
    fn grace_lsa(&self, cx: &Context, period: u32, reason: u8) -> Lsa {
        let (key, content) = V::grace(cx.router_id, self, Grace { period, reason, address: None });
        let ticks = cx.clock.since_1970().as_millis() / 100 % MAX_SEQUENCE as u128;
        let next = self.lookup(cx, key).map(|last| last.lsa.header.sequence.saturating_add(1));
        let sequence = (INITIAL_SEQUENCE + ticks as i32).max(next.unwrap_or(INITIAL_SEQUENCE));
        Lsa::seal(key, sequence, content)
    }

    /// It goes before anything that would tell a neighbour that we have lost its adjacency (§5).
    /// Before a farewell it is flushed, or the neighbour would take that for the same.
    pub(crate) fn repeat_grace(&self, cx: &mut Context, destination: Address<V>) {
        if !matches!(cx.restart, Restart::Prepared(_) | Restart::Over(_)) {
            self.send_lsas(cx, destination, [self.grace_place(cx).1]);
        }
    }

    /// §2 (3). A backup does likewise, on the word of the designated router: nothing else would
    /// end its wait.
    pub(crate) fn resume_role(&mut self, cx: &Context, sender: NeighborId, said: Designated) {
        let (is_router, is_backup) = said.roles(self.identity(cx));
        if cx.restart.is_learning()
            && self.state == InterfaceState::Waiting
            && (is_router || is_backup && said.router == Some(sender.identity))
        {
            (self.designated, self.election_due) = (said, true);
        }
    }
}

impl<V: Version> Interface<V> {
    /// §5, for an interface that has just come up.
    pub(crate) fn announce_restart(&mut self, cx: &mut Context) {
        let Restart::Learning { until, .. } = cx.restart else { return };
        if !self.link.speaks() {
            return;
        }
        let left = until.saturating_duration_since(cx.now).as_secs_f32().ceil() as u32;
        let lsa = self.link.grace_lsa(cx, left, Grace::UNKNOWN);
        cx.database.insert(cx.now, Scope::Link(self.link.id), lsa, Origin::Local);
        for destination in self.hello_destinations(cx) {
            self.link.repeat_grace(cx, destination);
        }
        // The first hello keeps its distance, since a busy neighbour may read hellos first.
        self.link.last_hello = Some(cx.now);
    }
}

impl<V: Version> Instance<V> {
    /// §2.1. Returns whether the instance is prepared.
    pub(crate) fn prepare_restart(&mut self) -> bool {
        let period = self.cx.settings.graceful.period;
        let Some(period) = period.filter(|_| !self.cx.restart.is_under_way()) else { return false };
        let until = self.cx.now + seconds(period);
        self.cx.restart = Restart::Prepared(until);
        self.cx.timers.set(Timer::Restart, until);
        let links = self.interfaces().map(|it| &it.link).filter(|link| link.speaks());
        let lsas = links.map(|it| (it.id, it.grace_lsa(&self.cx, period.into(), Grace::RESTART)));
        for (id, lsa) in lsas.collect::<Vec<_>>() {
            self.install(Scope::Link(id), lsa, Origin::Local, None);
            // There may be no other turn.
            self.with_interface(id, |interface, cx| interface.link.flood_all(cx));
        }
        true
    }
}
