//! From one config to the next.

use std::net::Ipv4Addr;
use std::time::Instant;

use weft_types::{Afi, VrfName};

use super::{SWEEP_DELAY, Speaker, within};
use crate::config::{self, Config, Router, UpdateSource};
use crate::event::{Outbox, Unlabelled};
use crate::neighbor::{Local, Neighbor, NeighborId, Obstacle};
use crate::packet::AfiSafi;
use crate::rib::Identity;

impl Speaker {
    pub(crate) fn configure(&mut self, now: Instant, config: Config, out: &mut Outbox) {
        let (neighbors, mut turn) = self.turn(now, out);
        let is_gone = |(vrf, address): &NeighborId, _: &mut Neighbor| {
            config.routers.get(vrf).and_then(|router| router.neighbor(*address)).is_none()
        };
        neighbors.extract_if(.., is_gone).for_each(|(_, neighbor)| neighbor.remove(&mut turn));
        let old = std::mem::replace(&mut self.config, config);
        for vrf in old.routers.keys().filter(|vrf| !self.config.routers.contains_key(vrf)) {
            self.rib.remove_vrf(*vrf);
            self.refused.remove(vrf);
        }
        self.labels.retain(|(vrf, choice), _| {
            let wants = |it: &Router| {
                Afi::ALL.iter().any(|afi| it.unicast[*afi].vpn.wanted_label() == Some(*choice))
            };
            self.config.routers.get(vrf).is_some_and(wants)
        });
        for vrf in self.config.routers.keys().copied().collect::<Vec<_>>() {
            self.reconcile(now, vrf, out);
        }
        Afi::ALL.into_iter().for_each(|afi| self.reconcile_retention(afi, &old));

        let backbone = self.config.routers.get(&VrfName::DEFAULT);
        let asks =
            |it: &&Router| it.callers().any(|(_, it)| it.families().contains(AfiSafi::Constraint));
        self.rib.ask_for_targets(backbone.filter(asks).map(|router| router.asn));
        self.directory.has_changed = true;
        self.sweep_at.get_or_insert(now + SWEEP_DELAY);
    }

    /// VPN routes that were dropped must be asked for when a VRF comes to want them.
    fn reconcile_retention(&mut self, afi: Afi, old: &Config) {
        self.rib.drop_unimported(afi, self.config.drops_unimported(afi));
        let has_gained = || !self.config.imported(afi).is_subset(&old.imported(afi));
        if old.drops_unimported(afi) && (!self.config.drops_unimported(afi) || has_gained()) {
            let neighbors = self.neighbors.range_mut(within(VrfName::DEFAULT));
            neighbors.for_each(|(_, neighbor)| neighbor.ask_again(AfiSafi::vpn(afi)));
        }
    }

    pub(super) fn reconcile(&mut self, now: Instant, vrf: VrfName, out: &mut Outbox) {
        let Some(router) = self.config.routers.get(&vrf) else { return };
        let backbone = self.config.routers.get(&VrfName::DEFAULT).unwrap_or(router);
        let identity = Identity {
            asn: Some(router.asn),
            router_id: self.router_id(vrf),
            backbone_as: Some(backbone.asn),
            selection: router.selection,
            rejects_overlaps: self.config.rejects_overlaps.contains(&vrf),
        };
        Afi::ALL
            .into_iter()
            .for_each(|afi| self.rib.configure(vrf, afi, &router.unicast[afi], identity));
        let dynamic = self.neighbors.range(within(vrf)).map(|((_, address), _)| address);
        let dynamic = dynamic.filter(|address| !router.neighbors.contains_key(address));
        let addresses: Vec<_> = router.neighbors.keys().chain(dynamic).copied().collect();
        self.apply_labels(vrf);
        addresses
            .into_iter()
            .for_each(|address| _ = self.reconcile_neighbor(now, (vrf, address), out));
    }

    pub(super) fn apply_labels(&mut self, vrf: VrfName) {
        for (afi, router) in
            Afi::ALL.into_iter().zip(self.config.routers.get(&vrf).into_iter().cycle())
        {
            let label =
                router.unicast[afi].vpn.wanted_label().and_then(|it| self.labels.get(&(vrf, it)));
            self.rib.set_label(vrf, afi, label.cloned().unwrap_or(Err(Unlabelled::Awaited)));
        }
    }

    pub(super) fn reconcile_neighbor(
        &mut self,
        now: Instant,
        id @ (vrf, address): NeighborId,
        out: &mut Outbox,
    ) -> Option<()> {
        let router = self.config.routers.get(&vrf)?;
        let mut config = router.neighbor(address)?.clone();
        let (is_dynamic, logs_changes) =
            (!router.neighbors.contains_key(&address), router.log_neighbor_changes);
        config.passive |= is_dynamic;
        let local = self.local(id, router, &config);
        self.agenda.mark(vrf);
        let (neighbors, mut turn) = self.turn(now, out);
        turn.rib.track(vrf, address);
        let neighbor = neighbors.entry(id).or_insert_with(|| Neighbor::new(id, config.clone()));
        (neighbor.is_dynamic, neighbor.logs_changes) = (is_dynamic, logs_changes);
        neighbor.configure(config, local, &mut turn);
        Some(())
    }

    pub(crate) fn router_id(&self, vrf: VrfName) -> Option<Ipv4Addr> {
        self.config.routers.get(&vrf)?.router_id.or(self.router_ids.get(&vrf).copied())
    }

    fn local(
        &self,
        (vrf, address): NeighborId,
        router: &Router,
        config: &config::Neighbor,
    ) -> Result<Local, Obstacle> {
        let source = match config.update_source {
            _ if config.shutdown.is_some() => return Err(Obstacle::Shutdown),
            _ if config.remote_as.is_none() => return Err(Obstacle::NoRemoteAs),
            _ if config.families().is_empty() => return Err(Obstacle::NoFamily),
            Some(UpdateSource::Interface(name)) => {
                Some(self.interfaces.source(vrf, name, address).ok_or(Obstacle::NoSource)?)
            }
            Some(UpdateSource::Address(source)) => Some(source),
            None => None,
        };
        let router_id = self.router_id(vrf).ok_or(Obstacle::NoRouterId)?;
        Ok(Local {
            router_id,
            source,
            cluster_id: router.cluster_id.unwrap_or(router_id),
            selection: router.selection,
            reflects_between_clients: router.reflects_between_clients,
            edits_reflected: router.edits_reflected,
            restart: router.restart,
        })
    }
}
