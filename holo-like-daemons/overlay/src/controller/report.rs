//! A controller's state as messages.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use weft_proto::v1::{self, overlay, overlay_machines};

use super::Controller;
use super::fleet::Outcome;
use crate::plan::Plan;
use crate::words::{Name, NodeName};

fn unknown(name: &Name) -> String {
    format!("there is no overlay called {name}")
}

impl Controller {
    fn summary(&self, plan: &Plan) -> v1::Overlay {
        let (settings, hosts) =
            (&plan.settings, plan.nodes.keys().filter(|it| it.is_host()).count());
        let lagging = self
            .lagging(&settings.name)
            .into_iter()
            .map(|(machine, why)| format!("{machine}: {why}"));
        v1::Overlay {
            name: settings.name.to_string(),
            on: settings.on.as_ref().map(Name::to_string),
            requester: plan.requester.to_string(),
            routing: settings.routing.to_string(),
            encrypt: settings.encrypt.to_string(),
            cipher: settings.cipher.to_string(),
            addresses: settings.addresses.to_string(),
            routers: (plan.nodes.len() - hosts) as u32,
            hosts: hosts as u32,
            machines: self
                .intent()
                .machines_of(&settings.name)
                .iter()
                .map(Name::to_string)
                .collect(),
            trouble: lagging.reduce(|all, one| format!("{all}; {one}")),
            key_changes: plan.keys.epoch,
            ..v1::Overlay::default()
        }
    }

    pub(crate) fn list(&self) -> v1::Overlays {
        v1::Overlays {
            overlays: self.intent().plans.values().map(|plan| self.summary(plan)).collect(),
        }
    }

    pub(crate) async fn show(&self, name: &Name) -> Outcome<v1::Overlay> {
        let (intent, contacts) = (self.intent(), self.fleet.contacts());
        let plan = intent.plans.get(name).ok_or_else(|| unknown(name))?;
        let machines = intent
            .machines_of(name)
            .into_iter()
            .filter(|it| contacts.get(it).is_some_and(|it| it.offer.is_ok()));
        let reports = join_all(
            machines.map(async |it| Some((self.fleet.inspect(&it, name).await.ok()?, it))),
        )
        .await;
        let (reports, running): (Vec<_>, Vec<_>) = reports.into_iter().flatten().unzip();
        let programs = reports.iter().flat_map(|it| it.programs.clone()).collect();
        let tunnels = reports.into_iter().flat_map(|it| it.tunnels);
        let tunnels: BTreeMap<_, _> = tunnels.map(|it| ((it.link, it.second), it)).collect();

        let nodes =
            plan.nodes.iter().zip(plan.tables().into_values()).map(|((name, node), table)| {
                let machine = plan.machine(*name, &intent.plans);
                overlay::Node {
                    name: name.to_string(),
                    machine: machine.map(Name::to_string).unwrap_or_default(),
                    vrf: table
                        .vrf(&plan.settings.name)
                        .map(|it| it.to_string())
                        .unwrap_or_default(),
                    address: plan.address(*name).to_string(),
                    on: plan.settings.on.as_ref().map(|_| node.site.to_string()),
                    up: machine.is_some_and(|it| running.contains(it)),
                    members: node
                        .wish
                        .members
                        .iter()
                        .map(|it| format!("{} {}", it.port, it.address))
                        .collect(),
                }
            });
        let links = plan.links.iter().filter(|(_, link)| !link.is_sealed).map(|(index, link)| {
            let ends = [false, true].map(|second| tunnels.get(&((*index).into(), second)));
            overlay::Link {
                ends: link.ends.map(|it| it.to_string()).into(),
                addresses: plan.link_addresses(*index).map(|it| it.addr().to_string()).into(),
                bandwidth: link.bandwidth.bits(),
                microseconds: ends[0].and_then(|it| it.microseconds),
                sent_bytes: ends.map(|end| end.map_or(0, |it| it.sent_bytes)).into(),
            }
        });
        Ok(v1::Overlay {
            nodes: nodes.collect(),
            links: links.collect(),
            programs,
            ..self.summary(plan)
        })
    }

    pub(crate) async fn routes(&self, name: &Name, node: NodeName) -> Outcome<v1::FibRoutes> {
        let intent = self.intent();
        let plan = intent.plans.get(name).ok_or_else(|| unknown(name))?;
        let found = plan.machine(node, &intent.plans).zip(plan.tables().remove(&node));
        let (machine, table) = found.ok_or_else(|| format!("{name} has no node {node}"))?;
        self.fleet
            .routes(machine, name, table)
            .await
            .map_err(|reason| format!("{machine}: {reason}"))
    }

    pub(crate) fn machines(&self) -> v1::OverlayMachines {
        let machines = self.fleet.contacts().into_iter().map(|(name, contact)| {
            let offer = contact.offer.clone().unwrap_or_default();
            overlay_machines::Machine {
                name: name.to_string(),
                address: contact.address.to_string(),
                trouble: contact.offer.err(),
                overlays: offer.holdings.len() as u32,
                nodes: offer.holdings.iter().fold(0, |sum, it| it.nodes.saturating_add(sum)),
                reserved: offer.holdings.iter().fold(0, |sum, it| it.bandwidth.saturating_add(sum)),
                reservable: offer.bandwidth,
            }
        });
        v1::OverlayMachines { machines: machines.collect() }
    }
}
