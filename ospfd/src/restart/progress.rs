//! Holding our adjacencies against the LSAs that we had before the restart (§2.2).

use std::net::Ipv4Addr;
use std::time::Instant;

use super::{Failure, Outcome};
use crate::instance::Instance;
use crate::interface::Interface;
use crate::neighbor::NeighborState;
use crate::packet::{AreaId, BACKBONE, RouterId};
use crate::routing::topology::graph;
use crate::settings::LinkName;
use crate::timers::seconds;
use crate::version::{Edge, Graph, Version, VertexId};

/// The worst sorts last.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Progress {
    Restored,
    /// No neighbour has told us what an area was like. There may be none.
    Unheard,
    Awaited,
}

impl Progress {
    fn of(is_restored: bool) -> Self {
        if is_restored { Self::Restored } else { Self::Awaited }
    }
}

/// Whether a vertex that we have an LSA for has no edge to another.
fn disowns<V: Version>(graph: &Graph<V>, from: VertexId, to: VertexId) -> bool {
    graph.get(&from).is_some_and(|it| it.edges.binary_search_by_key(&to, |edge| edge.to).is_err())
}

impl<V: Version> Interface<V> {
    fn is_full_with(&self, router: RouterId) -> bool {
        self.full_neighbors().any(|neighbor| neighbor.router_id == router)
    }

    /// Of the network to which our router-LSA links this interface.
    fn network_progress(
        &self,
        graph: &Graph<V>,
        us: RouterId,
        (network, designated): (VertexId, Ipv4Addr),
    ) -> Result<Progress, Failure> {
        let mut declared = self.neighbors.iter().filter_map(|neighbor| neighbor.declared.router);
        if declared.any(|other| other != designated) {
            return Err(Failure::Inconsistent);
        }
        match self.transit().filter(|(present, _)| *present == designated) {
            None => return Ok(Progress::Awaited),
            Some((_, Some(_))) => return Ok(Progress::Restored),
            Some((_, None)) => {}
        }
        let mut is_restored = true;
        for edge in &graph.get(&network).ok_or(Failure::Forgotten)?.edges {
            match edge.to {
                member if disowns(graph, member, network) => return Err(Failure::Inconsistent),
                VertexId::Router(id) => is_restored &= id == us || self.is_full_with(id),
                VertexId::Network(..) => {}
            }
        }
        Ok(Progress::of(is_restored))
    }
}

impl<V: Version> Instance<V> {
    /// A neighbour that has been silent until then is dead, and no LSA would say so.
    pub(super) fn end_of_patience(&self) -> Instant {
        let links = self.interfaces().map(|it| &it.link).filter(|link| !link.attachment.passive);
        self.started + seconds(links.map(|link| link.parameters.dead_interval).max().unwrap_or(0))
    }

    /// `None` while the restart goes on.
    pub(super) fn verdict(&self) -> Option<Outcome> {
        let (active, mut progress) = (self.active(), Progress::Restored);
        for area in self.cx.areas.keys() {
            match self.area_progress(*area, active.get(area).map_or(&[], Vec::as_slice)) {
                Ok(there) => progress = progress.max(there),
                Err(failure) => return Some(Err(failure)),
            }
        }
        let forming = NeighborState::ExStart..NeighborState::Full;
        let is_patient = self.cx.now < self.end_of_patience()
            || self.neighbors().any(|neighbor| forming.contains(&neighbor.state));
        match progress {
            Progress::Restored => Some(Ok(())),
            _ if is_patient => None,
            Progress::Unheard if self.neighbors().next().is_some() => Some(Ok(())),
            Progress::Unheard | Progress::Awaited => Some(Err(Failure::Silence)),
        }
    }

    fn area_progress(&self, area: AreaId, up: &[&Interface<V>]) -> Result<Progress, Failure> {
        let (graph, us) = (graph(&self.cx, area, up), self.cx.router_id);
        // A virtual link is down until the area that it runs through has been learnt.
        let virtual_peers = self.cx.settings.tunnels.keys().filter_map(|name| match *name {
            LinkName::Virtual { peer, .. } if area == BACKBONE => Some(VertexId::Router(peer)),
            _ => None,
        });
        let Some(earlier) = graph.get(&VertexId::Router(us)) else {
            if up.iter().any(|own| own.full_neighbors().next().is_some()) {
                return Err(Failure::Forgotten);
            }
            let may_hear = up.iter().any(|own| own.link.speaks()) || virtual_peers.count() > 0;
            return Ok(if may_hear { Progress::Unheard } else { Progress::Restored });
        };
        let mut by_link_data = up.to_vec();
        by_link_data.sort_by_key(|own| V::link_data(&own.link));
        let edge_progress = |&Edge { to, link_data, .. }: &Edge<V>| {
            if disowns(&graph, to, VertexId::Router(us)) {
                return Err(Failure::Inconsistent);
            }
            let first = by_link_data.partition_point(|own| V::link_data(&own.link) < link_data);
            let mut own = by_link_data[first..].iter();
            let is_its = |own: &&&Interface<V>| V::link_data(&own.link) == link_data;
            match (own.clone().next().filter(is_its), to) {
                (None, _) if virtual_peers.clone().any(|peer| peer == to) => Ok(Progress::Awaited),
                (None, _) => Err(Failure::LinkGone),
                (Some(_), VertexId::Router(id)) => {
                    Ok(Progress::of(own.by_ref().take_while(is_its).any(|it| it.is_full_with(id))))
                }
                (Some(own), VertexId::Network(id, router)) => {
                    own.network_progress(&graph, us, (to, router.unwrap_or(id)))
                }
            }
        };
        let mut all = earlier.edges.iter().map(edge_progress);
        all.try_fold(Progress::Restored, |worst, progress| Ok(worst.max(progress?)))
    }

    /// A link that was in use before the restart does not wait for LDP again.
    pub(super) fn adopt_costs(&mut self) {
        let mut in_use = Vec::new();
        for (area, up) in self.active() {
            let held = up.iter().map(|own| &own.link).filter(|link| link.is_held_down());
            let held: Vec<_> = held.collect();
            if held.is_empty() {
                continue;
            }
            let earlier = graph(&self.cx, area, &up).remove(&VertexId::Router(self.cx.router_id));
            for edge in earlier.iter().flat_map(|it| &it.edges).filter(|it| it.cost < u16::MAX) {
                let links = held.iter().filter(|link| V::link_data(link) == edge.link_data);
                in_use.extend(links.map(|link| link.id));
            }
        }
        for id in in_use {
            self.with_interface(id, |interface, cx| interface.link.skip_holddown(cx));
        }
    }
}
