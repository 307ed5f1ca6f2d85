//! What a controller does unasked: it renews leases, mends parts, moves nodes and changes keys.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::Controller;
use super::fleet::Outcome;
use crate::plan::Plan;
use crate::words::{Name, wall_clock};

impl Controller {
    /// Each machine at its own pace, so that a silent one delays no other's lease.
    pub(super) async fn renew_leases(&self) {
        let (mut calls, mut called) = (FuturesUnordered::new(), BTreeSet::new());
        let mut ticks = tokio::time::interval(self.timing.pace());
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                Some(name) = calls.next() => { called.remove(&name); }
                _ = ticks.tick() => {
                    for name in self.fleet.contacts().into_keys().filter(|it| called.insert(it.clone())) {
                        calls.push(async move {
                            _ = self.fleet.greet(&name, None).await;
                            name
                        });
                    }
                }
            }
        }
    }

    pub(super) async fn keep_up(&self) {
        let mut next_move = Instant::now();
        loop {
            sleep(self.timing.pace()).await;
            let _turn = self.turn.lock().await;
            if let Err(reason) = self.maintain(&mut next_move).await {
                warn!("{reason}");
            }
            self.mend().await;
        }
    }

    async fn maintain(&self, next_move: &mut Instant) -> Outcome<()> {
        self.record_machines().await?;
        let dead = self.fleet.silent_for(self.timing.dead_after());
        if !dead.is_empty() && *next_move <= Instant::now() {
            // A move that finds no room has sent invitations, which are not for every moment.
            if !self.evacuate(&dead).await? {
                *next_move = Instant::now() + self.timing.dead_after();
            }
        }
        self.forget_machines().await?;
        self.change_keys().await
    }

    /// False if some nodes have found no room.
    async fn evacuate(&self, dead: &BTreeSet<Name>) -> Outcome<bool> {
        let mut is_done = true;
        for (name, plan) in
            self.intent().plans.iter().filter(|(_, plan)| plan.settings.on.is_none())
        {
            if !plan.nodes.values().any(|node| node.wish.at.is_none() && dead.contains(&node.site))
            {
                continue;
            }
            let moved = async {
                let plan = self.plan(plan.spec(), &plan.requester, dead).await?;
                self.intent().with_plan(name, Some(plan)).await
            };
            match moved.await {
                Ok(next) => {
                    self.commit(name, next).await?;
                    info!("nodes of {name} move off machines that are silent");
                }
                Err(reason) => {
                    is_done = false;
                    warn!("nodes of {name} are on a silent machine, and cannot move: {reason}");
                }
            }
        }
        Ok(is_done)
    }

    async fn forget_machines(&self) -> Outcome<()> {
        let gone = self.fleet.silent_for(self.timing.forgotten_after());
        for name in gone.iter().filter(|it| self.intent().overlays_on(it).next().is_none()) {
            self.store.put_machine(name, None).await.map_err(|error| format!("{error:#}"))?;
            Arc::make_mut(&mut self.intent.lock()).machines.remove(name);
            self.fleet.forget(name);
            info!("{name} is forgotten until it answers an invitation");
        }
        Ok(())
    }

    async fn change_keys(&self) -> Outcome<()> {
        for (name, plan) in &self.intent().plans {
            let keys = plan.keys.advanced(&plan.settings, wall_clock().as_secs());
            if let Some(keys) = keys.filter(|_| self.lagging(name).is_empty()) {
                let plan = Plan { keys, ..Plan::clone(plan) };
                self.commit(name, self.intent().with_plan(name, Some(plan)).await?).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn mend(&self) {
        let (intent, contacts) = (self.intent(), self.fleet.contacts());
        let is_adrift = |name: &Name| {
            contacts[name].offer.as_ref().is_ok_and(|it| !intent.drift(name, it, None).is_none())
        };
        let adrift = contacts.keys().filter(|name| is_adrift(name)).cloned().collect();
        let failures = self.bring_into_line(&intent, &adrift, None, ("", &|_| ())).await;
        let earlier = std::mem::replace(&mut *self.failures.lock(), failures.clone());
        for (machine, reason) in
            failures.iter().filter(|(name, reason)| earlier.get(name) != Some(reason))
        {
            warn!("{machine} cannot be given its parts: {reason}");
        }
    }

    /// The machines that do not have their part of an overlay, each with the reason.
    pub(super) fn lagging(&self, overlay: &Name) -> BTreeMap<Name, String> {
        let (intent, contacts) = (self.intent(), self.fleet.contacts());
        let lack = |machine: Name| {
            let reason = match &contacts.get(&machine)?.offer {
                Err(reason) => reason.clone(),
                Ok(offer)
                    if intent
                        .drift(&machine, offer, Some(std::slice::from_ref(overlay)))
                        .is_none() =>
                {
                    return None;
                }
                Ok(_) => self
                    .failures
                    .lock()
                    .get(&machine)
                    .cloned()
                    .unwrap_or("its part is on its way".into()),
            };
            Some((machine, reason))
        };
        intent.machines_of(overlay).into_iter().filter_map(lack).collect()
    }
}
