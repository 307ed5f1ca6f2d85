//! What a speaker does by itself: the tables' work, the timers and the writing.

use std::time::{Duration, Instant};

use weft_types::VrfName;

use super::restart::{Progress, Restart};
use super::{SWEEP_DELAY, Speaker, within};
use crate::config::{self, RestartRole, Router};
use crate::event::Outbox;
use crate::neighbor::Neighbor;
use crate::packet::AfiSafi;
use crate::rib::Hold;

/// Destinations in one turn: a few milliseconds' worth.
const BUDGET: usize = 8192;

impl Speaker {
    /// Does a bounded part of what the tables have to do, less what makes routes for a fibd that
    /// is behind.
    pub(crate) fn work(&mut self, now: Instant, may_install: bool) {
        if self.rib.has_work(may_install) {
            self.rib.work(BUDGET, may_install, |vrf| self.agenda.mark(vrf));
            self.sweep_at.get_or_insert(now + SWEEP_DELAY);
        }
    }

    /// Runs the timers, and writes to each session that has room. Due after any other call.
    pub(crate) fn poll(&mut self, now: Instant, out: &mut Outbox) {
        while let Some(next) = self.restart.next(now, self) {
            self.enter(next);
        }
        if std::mem::take(&mut self.directory.has_changed) {
            self.rib.ask_for_everything(self.relays_blindly());
            self.sweep_at.get_or_insert(now + SWEEP_DELAY);
        }
        self.agenda.take(now).into_iter().for_each(|vrf| self.attend(vrf, now, out));
        self.sweep(now);
        out.append(&mut self.rib.actions);
    }

    fn attend(&mut self, vrf: VrfName, now: Instant, out: &mut Outbox) {
        let (neighbors, mut turn) = self.turn(now, out);
        for (_, neighbor) in neighbors.range_mut(within(vrf)) {
            if neighbor.next_deadline().is_some_and(|at| at <= now) {
                neighbor.expire_timers(&mut turn);
            }
            neighbor.enforce_limits(&mut turn);
            neighbor.write(&mut turn);
        }
        let spent = neighbors.extract_if(within(vrf), |_, it| it.is_spent());
        spent.for_each(|(_, neighbor)| neighbor.remove(&mut turn));

        let all = || self.neighbors.range(within(vrf)).map(|(_, neighbor)| neighbor);
        let due =
            |it: &Neighbor| if it.can_write(&self.rib) { Some(now) } else { it.next_deadline() };
        let lingers = all().any(|it| it.is_owed_end_of_rib(&self.rib));
        self.agenda.schedule(vrf, all().filter_map(due).min(), lingers);
    }

    /// When `poll` is next due.
    pub(crate) fn next_deadline(&self, now: Instant) -> Option<Instant> {
        let is_due = !self.rib.actions.is_empty()
            || self.directory.has_changed
            || self.restart.next(now, self).is_some();
        let all = [self.agenda.next_deadline(now), self.sweep_at, self.restart.deadline()];
        all.into_iter().flatten().chain(is_due.then_some(now)).min()
    }

    fn sweep(&mut self, now: Instant) {
        let is_time = self.sweep_at.take_if(|at| *at <= now).is_some();
        if is_time {
            self.rib.log_further_overlaps();
        }
        if is_time || self.rib.is_worth_sweeping() {
            self.rib.sweep(|id| self.neighbors.contains_key(id));
        }
        if is_time && self.rib.sweep_labels() || self.rib.has_new_attributes() {
            self.sweep_at.get_or_insert(now + SWEEP_DELAY);
        }
    }

    fn backbone(&self) -> impl Iterator<Item = &Neighbor> {
        self.neighbors.range(within(VrfName::DEFAULT)).map(|(_, neighbor)| neighbor)
    }

    /// Whether VPN routes pass through this router to a peer whose wishes it does not know: one
    /// that cannot tell them, or any that has yet to come back after a restart.
    fn relays_blindly(&self) -> bool {
        let relays = |(_, it): (_, &config::Neighbor)| {
            let mut vpns = it.families().those(AfiSafi::is_vpn).iter();
            vpns.any(|family| it.is_external() || it.terms(family).is_client)
        };
        let is_constrained = |it: &Neighbor| it.families().contains(AfiSafi::Constraint);
        let is_mute =
            |it: &Neighbor| it.families().iter().any(AfiSafi::is_vpn) && !is_constrained(it);
        let router = self.config.routers.get(&VrfName::DEFAULT);
        self.backbone().any(is_constrained)
            && router.is_some_and(|it| it.callers().any(relays))
            && (self.rib.hold != Hold::Nothing || self.backbone().any(is_mute))
    }

    pub(super) fn begin_restart(&mut self, now: Instant) {
        let restarts = |it: &&Router| it.callers().any(|(_, it)| it.restart == RestartRole::Both);
        let routers = || self.config.routers.values().filter(restarts);
        let is_fresh = self.neighbors.values().all(|it| it.history.established == 0);
        if let Some(seconds) = routers().map(|it| it.restart.defer_time).max().filter(|_| is_fresh)
        {
            tracing::info!("restarting gracefully");
            let has_ranges = routers().any(|router| !router.listen_ranges.is_empty());
            self.enter(Restart::begin(now, Duration::from_secs(seconds.into()), has_ranges));
        }
    }

    fn enter(&mut self, step: Restart) {
        (self.restart, self.rib.hold, self.directory.has_changed) = (step, step.hold(), true);
        self.config.routers.keys().for_each(|vrf| self.agenda.mark(*vrf));
    }
}

impl Progress for Speaker {
    fn has_heard_everyone(&self) -> bool {
        self.neighbors.values().all(Neighbor::has_told_all)
    }

    fn has_selected(&self) -> bool {
        !self.rib.has_work(true) && !self.rib.awaits_fibd()
    }

    fn has_told_of_labels(&self) -> bool {
        self.rib.hold == Hold::Nothing
            && !self.rib.has_work(true)
            && self.backbone().all(|it| !it.may_have_old_labels(&self.rib))
    }
}
