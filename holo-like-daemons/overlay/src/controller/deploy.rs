//! Making, changing and destroying overlays.
//!
//! The store changes last when an overlay is made, and first when it is destroyed. Whatever a crash
//! leaves on the machines is therefore something that the store lacks, and the upkeep removes it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use weft_proto::v1::overlay_invitation::Body;
use weft_proto::v1::{AgentOffer, OverlayProgress};

use super::Controller;
use super::fleet::Outcome;
use super::intent::Intent;
use crate::plan::{Keys, MAX_NUMBER, Plan, Site, family, place};
use crate::spec::Spec;
use crate::words::{Name, NodeName, random, wall_clock};

pub(crate) type Progress<'a> = &'a (dyn Fn(OverlayProgress) + Send + Sync);
pub(crate) type Offers = BTreeMap<Name, AgentOffer>;

/// An invitation must fit in a datagram.
const MOST_INVITED_BY_NAME: usize = 8;
const MOST_TROUBLES_TOLD: usize = 8;

fn step(step: &str, done: usize, total: usize) -> OverlayProgress {
    OverlayProgress { step: step.into(), done: done as u32, total: total as u32 }
}

fn invitation(spec: &Spec, requester: &Name) -> Body {
    let named: Option<BTreeSet<_>> =
        spec.nodes.values().map(|it| it.at.as_ref().map(Name::to_string)).collect();
    Body {
        requester: requester.to_string(),
        overlay: spec.settings.name.to_string(),
        machines: named
            .filter(|it| it.len() <= MOST_INVITED_BY_NAME)
            .into_iter()
            .flatten()
            .collect(),
        bandwidth: spec.links.values().map(|rate| rate.bits()).min().unwrap_or(0),
        program: spec.settings.program.is_some(),
        ..Body::default()
    }
}

/// Cuts an offer down to the nodes for which the machine would run a program too.
fn fit_programs(offer: &mut AgentOffer, overlay: &Name, requester: &Name) -> Outcome<()> {
    let others = offer.holdings.iter().filter(|it| it.overlay != overlay.as_str());
    let room = others.fold(offer.max_programs, |room, it| {
        room.saturating_add(it.nodes).saturating_sub(it.programs)
    });
    let is_allowed = offer.programmers.iter().any(|it| it == requester.as_str());
    offer.max_nodes = if is_allowed { room.min(offer.max_nodes) } else { 0 };
    is_allowed.then_some(()).ok_or_else(|| format!("it runs no programs of {requester}"))
}

/// What a machine has free for an overlay, if it will take one.
fn site(offer: &AgentOffer, overlay: &Name) -> Option<Site> {
    let others = || offer.holdings.iter().filter(|it| it.overlay != overlay.as_str());
    let load = others().map(|it| it.nodes as usize).sum();
    let ports = offer.ports.iter().filter(|port| !others().any(|it| it.ports.contains(port)));
    let site = Site {
        nodes: (offer.max_nodes as usize).saturating_sub(load),
        bandwidth: others().fold(offer.bandwidth, |free, it| free.saturating_sub(it.bandwidth)),
        ports: ports.cloned().collect(),
        load,
    };
    (others().count() < offer.holdings.len().max(offer.max_overlays as usize)).then_some(site)
}

/// An overlay on another has that one's nodes for its machines.
fn sites(intent: &Intent, spec: &Spec, offers: &Offers) -> BTreeMap<Name, Site> {
    let name = &spec.settings.name;
    let Some(parent) = spec.settings.on.as_ref().and_then(|on| intent.plans.get(on)) else {
        return offers
            .iter()
            .filter_map(|(machine, offer)| Some((machine.clone(), site(offer, name)?)))
            .collect();
    };
    let carriers =
        parent.tables().into_values().filter(|table| !table.is_core).filter_map(|table| {
            let offer = offers.get(parent.machine(table.node, &intent.plans)?)?;
            Some((table.node.to_string().parse().ok()?, Site { load: 0, ..site(offer, name)? }))
        });
    carriers.collect()
}

impl Controller {
    /// Finds machines, and a place for each node. Nodes on `stranded` machines stay there if they are
    /// bound to them.
    async fn find_homes(
        &self,
        spec: &Spec,
        requester: &Name,
        stranded: &BTreeSet<Name>,
        enough: usize,
    ) -> Outcome<(BTreeMap<NodeName, Name>, Offers)> {
        let (mut offers, mut troubles) =
            self.fleet.seek(requester, invitation(spec, requester), enough).await;
        for (name, offer) in offers.iter_mut().filter(|_| spec.settings.program.is_some()) {
            let refusal = fit_programs(offer, &spec.settings.name, requester).err();
            troubles.extend(refusal.map(|reason| format!("{name}: {reason}")));
        }
        let intent = self.intent();
        let old = intent.plans.get(&spec.settings.name).into_iter().flat_map(|it| &it.nodes);
        let mut homes: BTreeMap<_, _> = old.map(|(name, it)| (*name, it.site.clone())).collect();
        homes.retain(|_, site| !stranded.contains(site));

        let mut sites = sites(&intent, spec, &offers);
        for name in stranded {
            let bound = || spec.nodes.values().filter(|node| node.at.as_ref() == Some(name));
            let ports = bound().flat_map(|node| &node.members).map(|it| it.port.clone()).collect();
            sites.insert(
                name.clone(),
                Site { nodes: bound().count(), bandwidth: u64::MAX, ports, load: 0 },
            );
        }
        let homes = place(spec, &homes, &sites).map_err(|reason| {
            troubles
                .iter()
                .take(MOST_TROUBLES_TOLD)
                .fold(reason, |all, one| format!("{all}\n  {one}"))
        })?;
        Ok((homes, offers))
    }

    /// Settles where everything goes.
    pub(super) async fn plan(
        &self,
        spec: Spec,
        requester: &Name,
        stranded: &BTreeSet<Name>,
    ) -> Outcome<Plan> {
        // Room that is promised already must not be offered again.
        self.record_machines().await?;
        self.mend().await;
        let (homes, offers) =
            match self.find_homes(&spec, requester, stranded, spec.nodes.len()).await {
                // The nearest machines were enough in number, but will not do.
                Err(_) if self.fleet.invites() => {
                    self.find_homes(&spec, requester, stranded, usize::MAX).await?
                }
                outcome => outcome?,
            };
        self.record_machines().await?;
        let intent = self.intent();
        let old = intent.plans.get(&spec.settings.name).map(|plan| &**plan);
        let (number, keys) = match old {
            Some(old) => (old.number, old.keys.clone()),
            None => {
                let held = offers.values().flat_map(|it| &it.holdings).map(|it| it.number);
                let taken: BTreeSet<_> =
                    held.chain(intent.plans.values().map(|it| it.number.into())).collect();
                let number = (1..=MAX_NUMBER).find(|it| !taken.contains(&u32::from(*it)));
                let secret = random().map_err(|error| error.to_string())?;
                (
                    number.ok_or("every VPN number is taken")?,
                    Keys::new(secret, wall_clock().as_secs()),
                )
            }
        };
        Plan::new(spec, homes, (requester.clone(), number, keys), old)
    }

    pub(crate) async fn apply(
        &self,
        spec: Spec,
        caller: &Name,
        must_be_new: bool,
        progress: Progress<'_>,
    ) -> Outcome<()> {
        let _turn = self.turn.lock().await;
        let (name, plans) = (spec.settings.name.clone(), self.intent().plans.clone());
        let old = plans.get(&name);
        match old {
            Some(_) if must_be_new => return Err(format!("there is an overlay called {name}")),
            Some(_) if self.plan_for(&name, caller)?.settings.on != spec.settings.on => {
                return Err(format!("{name} cannot change what it lies on: destroy it first"));
            }
            _ => {}
        }
        if let Some(on) = &spec.settings.on {
            self.plan_for(on, caller)?;
        }
        progress(step("finding machines", 0, 0));
        let plan =
            self.plan(spec, old.map_or(caller, |old| &old.requester), &BTreeSet::new()).await?;
        let before = self.intent();
        let after = before.with_plan(&name, Some(plan)).await?;

        let (names, needed) = (family(&after.plans, &name), after.machines_of(&name));
        let all = &needed | &self.answering(before.machines_of(&name));
        let failures =
            self.bring_into_line(&after, &all, Some(&names), ("deploying", progress)).await;
        // A machine that only had something to give up can do that later.
        let outcome = match failures.into_iter().find(|(machine, _)| needed.contains(machine)) {
            Some((machine, reason)) => Err(format!("{machine}: {reason}")),
            None => self.commit(&name, after).await,
        };
        if outcome.is_err() {
            self.bring_into_line(&before, &all, Some(&names), ("rolling back", progress)).await;
        }
        outcome
    }

    pub(crate) async fn destroy(
        &self,
        name: &Name,
        caller: &Name,
        progress: Progress<'_>,
    ) -> Outcome<()> {
        let _turn = self.turn.lock().await;
        let before = self.intent();
        self.plan_for(name, caller)?;
        if let Some(other) = family(&before.plans, name).get(1) {
            return Err(format!("{other} lies on {name}: destroy that first"));
        }
        self.commit(name, before.with_plan(name, None).await?).await?;
        let (all, only) = (before.machines_of(name), std::slice::from_ref(name));
        let machines = self.answering(all.clone());
        let failures = self
            .bring_into_line(&self.intent(), &machines, Some(only), ("removing", progress))
            .await;
        for machine in all.iter().filter(|it| !machines.contains(it) || failures.contains_key(it)) {
            progress(step(
                &format!("{machine} lets go when it answers again, or its lease ends"),
                0,
                0,
            ));
        }
        Ok(())
    }

    fn answering(&self, mut machines: BTreeSet<Name>) -> BTreeSet<Name> {
        let contacts = self.fleet.contacts();
        machines.retain(|name| contacts.get(name).is_some_and(|it| it.offer.is_ok()));
        machines
    }

    /// Makes an intent ours, which differs in this one plan.
    pub(super) async fn commit(&self, name: &Name, intent: Intent) -> Outcome<()> {
        let plan = intent.plans.get(name).map(|plan| &**plan);
        self.store.put_plan(name, plan).await.map_err(|error| format!("{error:#}"))?;
        *self.intent.lock() = Arc::new(intent);
        Ok(())
    }

    /// A machine is in the store before it is given anything, so that a successor knows to call it.
    pub(super) async fn record_machines(&self) -> Outcome<()> {
        for (name, contact) in self.fleet.contacts() {
            let intent = self.intent();
            if let Some(machine) =
                contact.machine().filter(|it| intent.machines.get(&name) != Some(it))
            {
                let next = intent.with_machine(&name, machine.clone()).await?;
                self.store
                    .put_machine(&name, Some(&machine))
                    .await
                    .map_err(|error| format!("{error:#}"))?;
                *self.intent.lock() = Arc::new(next);
            }
        }
        Ok(())
    }

    /// All machines at once. Gives the failures.
    pub(super) async fn bring_into_line(
        &self,
        intent: &Intent,
        machines: &BTreeSet<Name>,
        only: Option<&[Name]>,
        (doing, progress): (&str, Progress<'_>),
    ) -> BTreeMap<Name, String> {
        let mut work = FuturesUnordered::new();
        for name in machines {
            work.push(async move { (name.clone(), self.correct(intent, name, only).await) });
        }
        let mut failures = BTreeMap::new();
        progress(step(doing, 0, machines.len()));
        while let Some((name, outcome)) = work.next().await {
            failures.extend(outcome.err().map(|reason| (name, reason)));
            progress(step(doing, machines.len() - work.len(), machines.len()));
        }
        failures
    }

    /// One part that fails does not keep the others back.
    async fn correct(&self, intent: &Intent, machine: &Name, only: Option<&[Name]>) -> Outcome<()> {
        let offer = self.fleet.greet(machine, None).await?;
        if intent.machines.get(machine).is_some_and(|it| it.incarnation != offer.incarnation) {
            return Err("it has lost its state, and must not have its old keys again".into());
        }
        let (drift, mut outcome) = (intent.drift(machine, &offer, only), Ok(()));
        for overlay in &drift.unwanted {
            outcome = outcome.and(self.fleet.remove(machine, overlay).await);
        }
        for part in &drift.missing {
            outcome = outcome.and(self.fleet.apply(machine, (*part).clone()).await);
        }
        outcome.and(self.fleet.greet(machine, None).await.map(drop))
    }
}
