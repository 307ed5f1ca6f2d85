//! The parts that a machine holds, its owner's limits on them, and the file that keeps them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use prost::Message;
use weft_proto::v1::agent_offer::Holding;
use weft_proto::v1::{AgentAssignment, AgentAuthority, AgentState, OverlayPart};

use super::render::{Layers, Rendering, render};
use super::{Limits, Underlay};
use crate::words::{Rate, random};

const FORMAT: &[u8] = b"weft-agent-state 1\n";

#[derive(Clone)]
pub(crate) struct Holdings {
    pub incarnation: u64,
    pub by_name: BTreeMap<String, Arc<Held>>,
}

pub(crate) struct Held {
    pub authority: AgentAuthority,
    pub part: OverlayPart,
    pub summary: Holding,
    pub rendering: Rendering,
    pub turns: weft_access::Turns,
}

pub(crate) fn digest(bytes: &[u8]) -> Vec<u8> {
    ring::digest::digest(&ring::digest::SHA256, bytes).as_ref().into()
}

impl Held {
    pub(crate) fn new(assignment: AgentAssignment, underlay: &Underlay) -> Result<Self> {
        let (authority, part) =
            assignment.authority.zip(assignment.part).context("it is incomplete")?;
        let nodes: BTreeSet<_> =
            part.routers.iter().filter_map(|it| Some(&it.table.as_ref()?.node)).collect();
        let rendering = render(&part, underlay)?;
        let summary = Holding {
            overlay: part.name.clone(),
            store: authority.store,
            number: part.number,
            digest: digest(&part.encode_to_vec()).into(),
            nodes: nodes.len() as u32,
            programs: rendering.programs.len() as u32,
            bandwidth: part.tunnels.iter().fold(0, |sum, it| it.bandwidth.saturating_add(sum)),
            ports: part
                .routers
                .iter()
                .flat_map(|it| &it.members)
                .map(|it| it.port.clone())
                .collect(),
        };
        Ok(Self { authority, rendering, part, summary, turns: Arc::default() })
    }
}

impl Holdings {
    /// Without a file, a new incarnation, which is saved at once.
    pub(crate) fn load(path: &Path, underlay: &Underlay) -> Result<Self> {
        let bytes = match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let new =
                    Self { incarnation: u64::from_be_bytes(random()?), by_name: BTreeMap::new() };
                return new.save(path).map(|()| new);
            }
            other => other?,
        };
        let rest = bytes.strip_prefix(FORMAT).context("it is not an agent's state of format 1")?;
        let (body, sum) = rest.split_last_chunk::<32>().context("it is cut short")?;
        ensure!(digest(body) == sum, "it is corrupt");
        let AgentState { incarnation, assignments } = AgentState::decode(body)?;
        let held =
            |it| Held::new(it, underlay).map(|held| (held.part.name.clone(), Arc::new(held)));
        Ok(Self { incarnation, by_name: assignments.into_iter().map(held).collect::<Result<_>>()? })
    }

    pub(crate) fn save(&self, path: &Path) -> Result<()> {
        let assignment = |held: &Arc<Held>| AgentAssignment {
            authority: Some(held.authority),
            part: Some(held.part.clone()),
        };
        let assignments = self.by_name.values().map(assignment).collect();
        let body = AgentState { incarnation: self.incarnation, assignments }.encode_to_vec();
        let write = || {
            let folder = path.parent().unwrap_or(Path::new("."));
            let mut draft = tempfile::NamedTempFile::new_in(folder)?;
            draft.write_all(&[FORMAT, &body, &digest(&body)].concat())?;
            draft.as_file().sync_all()?;
            draft.persist(path)?;
            fs::File::open(folder)?.sync_all()
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }

    pub(crate) fn summaries(&self) -> impl Iterator<Item = &Holding> {
        self.by_name.values().map(|held| &held.summary)
    }

    /// Drops the parts whose carriers have gone.
    pub(crate) fn prune(&mut self) {
        while let Some(name) =
            self.by_name.iter().find(|(_, held)| !self.carries(held)).map(|it| it.0.clone())
        {
            self.by_name.remove(&name);
        }
    }

    fn carries(&self, held: &Held) -> bool {
        let beneath = held.part.on.as_ref().and_then(|on| self.by_name.get(on));
        let beneath = beneath.filter(|it| it.authority.store == held.authority.store);
        held.rendering
            .carriers
            .iter()
            .all(|vrf| beneath.is_some_and(|it| it.rendering.vrfs.contains(vrf)))
    }

    /// With this part in place of its earlier self, if the limits allow it.
    pub(crate) fn with(&self, held: Held, limits: &Limits) -> Result<Self> {
        let (new, mut next) = (held.summary.clone(), self.clone());
        ensure!(
            limits.allows(&held.part.requester),
            "its owner does not allow {:?}",
            held.part.requester
        );
        ensure!(held.part.lease > 0, "it has no lease");
        let old = next
            .by_name
            .remove(&new.overlay)
            .map(|it| it.summary.clone())
            .unwrap_or(Holding { store: new.store, ..Holding::default() });
        ensure!(
            old.store == new.store,
            "another controller has an overlay called {} here",
            new.overlay
        );
        ensure!(next.carries(&held), "it lacks the nodes of the overlay beneath");
        if let Some(other) = next.summaries().find(|it| it.number == new.number) {
            bail!("{} has the number {} here", other.overlay, new.number);
        }
        let mut taken: BTreeSet<_> = next.summaries().flat_map(|it| &it.ports).collect();
        for port in &new.ports {
            ensure!(
                limits.ports.iter().any(|it| it.as_str() == port) && taken.insert(port),
                "the port {port} is not free"
            );
        }
        // Limits that were lowered since refuse only what grows.
        let nodes = next.summaries().fold(new.nodes, |sum, it| sum + it.nodes);
        let bandwidth =
            next.summaries().fold(new.bandwidth, |sum, it| sum.saturating_add(it.bandwidth));
        ensure!(
            old.number != 0 || next.by_name.len() < limits.max_overlays as usize,
            "it holds its limit of {} overlays",
            limits.max_overlays
        );
        ensure!(
            new.nodes <= old.nodes || nodes <= limits.max_nodes,
            "it would pass its limit of {} nodes",
            limits.max_nodes
        );
        ensure!(
            new.bandwidth <= old.bandwidth || bandwidth <= limits.reservable(),
            "links would reserve {}, and its limit is {}",
            Rate::from_bits(bandwidth),
            Rate::from_bits(limits.reservable())
        );
        let (programs, allowance) =
            (next.summaries().fold(new.programs, |sum, it| sum + it.programs), &limits.programs);
        ensure!(
            new.programs <= old.programs || allowance.allows(&held.part.requester),
            "its owner does not allow the programs of {}",
            held.part.requester
        );
        ensure!(
            new.programs <= old.programs || programs <= allowance.max_programs,
            "it would pass its limit of {} programs",
            allowance.max_programs
        );
        next.by_name.insert(new.overlay, Arc::new(held));
        next.prune();
        Ok(next)
    }

    pub(crate) fn layers(&self, limits: &Limits, underlay: &Underlay) -> Layers {
        let mut layers = Layers::default();
        for held in self.by_name.values() {
            layers.iter_mut().zip(&held.rendering.layers).for_each(|(all, own)| *all += own);
        }
        // A real port's rate is for its owner to say.
        if let Some(rate) =
            limits.bandwidth.filter(|_| !self.by_name.is_empty() && underlay.uses_host())
        {
            layers[0] += &format!("interface host\n qos bandwidth {rate}\nexit\n");
        }
        layers
    }
}
