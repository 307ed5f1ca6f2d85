//! What every machine should hold.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use prost::Message;
use weft_proto::v1::{AgentOffer, OverlayPart};

use super::compute;
use crate::agent::holdings::digest;
use crate::plan::{Machines, Plan, Plans, family, parts};
use crate::words::Name;

/// A copy is cheap, so a change can be tried on one.
#[derive(Clone)]
pub(crate) struct Intent {
    pub plans: Plans,
    pub machines: Machines,
    store: u64,
    lease: u32,
    /// By overlay.
    parts: BTreeMap<Name, Arc<Parts>>,
}

/// By machine, each with its digest.
type Parts = BTreeMap<Name, (OverlayPart, Vec<u8>)>;

/// How a machine's holdings differ from what they should be.
#[derive(Default)]
pub(crate) struct Drift<'a> {
    pub unwanted: Vec<String>,
    /// Each after the one beneath it.
    pub missing: Vec<&'a OverlayPart>,
}

impl Drift<'_> {
    pub(crate) fn is_none(&self) -> bool {
        self.unwanted.is_empty() && self.missing.is_empty()
    }
}

impl Intent {
    pub(crate) async fn new(
        plans: Plans,
        machines: Machines,
        store: u64,
        lease: u32,
    ) -> Result<Self, String> {
        let intent = Self { plans, machines, store, lease, parts: BTreeMap::new() };
        let names = Vec::from_iter(intent.plans.keys().cloned());
        intent.refreshed(names).await
    }

    async fn refreshed(mut self, names: Vec<Name>) -> Result<Self, String> {
        compute(move || self.refresh(&names).map(|()| self)).await
    }

    fn refresh(&mut self, names: &[Name]) -> Result<(), String> {
        for name in names {
            self.parts.remove(name);
            let Some(plan) = self.plans.get(name) else { continue };
            plan.check_footing(&self.plans)?;
            let parts = parts(plan, &self.plans, &self.machines, self.lease)?.into_iter().map(
                |(machine, part)| {
                    let digest = digest(&part.encode_to_vec());
                    (machine, (part, digest))
                },
            );
            self.parts.insert(name.clone(), Arc::new(parts.collect()));
        }
        Ok(())
    }

    pub(crate) async fn with_plan(&self, name: &Name, plan: Option<Plan>) -> Result<Self, String> {
        let mut next = self.clone();
        next.plans.remove(name);
        next.plans.extend(plan.map(|plan| (name.clone(), Arc::new(plan))));
        let names = family(&next.plans, name);
        next.refreshed(names).await
    }

    pub(crate) async fn with_machine(
        &self,
        name: &Name,
        machine: crate::plan::Machine,
    ) -> Result<Self, String> {
        let mut next = self.clone();
        next.machines.insert(name.clone(), machine);
        next.refreshed(self.overlays_on(name).cloned().collect()).await
    }

    pub(crate) fn machines_of(&self, overlay: &Name) -> BTreeSet<Name> {
        self.parts.get(overlay).into_iter().flat_map(|parts| parts.keys().cloned()).collect()
    }

    pub(crate) fn overlays_on(&self, machine: &Name) -> impl Iterator<Item = &Name> {
        self.parts.iter().filter(|(_, parts)| parts.contains_key(machine)).map(|(name, _)| name)
    }

    /// In the overlays named, or in all.
    pub(crate) fn drift(
        &self,
        machine: &Name,
        offer: &AgentOffer,
        only: Option<&[Name]>,
    ) -> Drift<'_> {
        let matters =
            |name: &str| only.is_none_or(|names| names.iter().any(|it| it.as_str() == name));
        let ours =
            offer.holdings.iter().filter(|it| it.store == self.store && matters(&it.overlay));
        let mut held: BTreeMap<_, _> = ours.map(|it| (it.overlay.as_str(), &it.digest)).collect();
        let mut missing = Vec::new();
        for (name, parts) in self.parts.iter().filter(|(name, _)| matters(name.as_str())) {
            if let Some((part, digest)) = parts.get(machine)
                && held.remove(name.as_str()).is_none_or(|own| own != digest)
            {
                missing.push((self.plans.get(name).map(|plan| plan.wrappings(&self.plans)), part));
            }
        }
        missing.sort_by_key(|(depth, _)| *depth);
        Drift {
            unwanted: held.into_keys().map(Into::into).collect(),
            missing: missing.into_iter().map(|(_, part)| part).collect(),
        }
    }
}
