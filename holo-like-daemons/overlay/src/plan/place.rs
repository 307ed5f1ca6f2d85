//! Which machine each node goes to.

use std::collections::{BTreeMap, BTreeSet};

use crate::spec::{Graph, Spec};
use crate::words::{Name, NodeName, Rate};

/// A machine, or a node of the overlay beneath, with what it has free for this overlay.
#[derive(Clone, Debug, Default)]
pub(crate) struct Site {
    pub nodes: usize,
    /// In bit/s.
    pub bandwidth: u64,
    pub ports: BTreeSet<String>,
    /// The nodes of other overlays.
    pub load: usize,
}

struct Placer<'a> {
    spec: &'a Spec,
    graph: Graph,
    sites: &'a BTreeMap<Name, Site>,
    placed: BTreeMap<NodeName, Name>,
    /// Each site's nodes, and all that their links could reserve.
    used: BTreeMap<&'a Name, (usize, u64)>,
}

/// A node stays where it is if it can. The others go where this overlay has fewest, away from
/// their neighbours, so that the loss of a machine cuts as little as it can.
pub(crate) fn place(
    spec: &Spec,
    old: &BTreeMap<NodeName, Name>,
    sites: &BTreeMap<Name, Site>,
) -> Result<BTreeMap<NodeName, Name>, String> {
    let graph = Graph::new(spec.nodes.keys().copied(), spec.links.keys().copied());
    let mut placer = Placer { spec, graph, sites, placed: BTreeMap::new(), used: BTreeMap::new() };
    let mut homeless = Vec::new();
    for (&node, wish) in &spec.nodes {
        let home = wish.at.as_ref().or(old.get(&node)).and_then(|it| sites.get_key_value(it));
        match (home, &wish.at, &spec.settings.on) {
            (Some((site, _)), ..) => placer.put(node, site),
            (None, None, _) => homeless.push(node),
            (None, Some(at), None) => {
                return Err(format!("{node} is to be at {at}, and no such machine offers room"));
            }
            (None, Some(at), Some(on)) => {
                return Err(format!("{node} is to be at {at}, and {on} has no such node"));
            }
        }
    }
    for node in homeless {
        placer.put(node, placer.best_site(node)?);
    }
    placer.check().map(|()| placer.placed)
}

impl<'a> Placer<'a> {
    fn demand(&self, node: NodeName) -> u64 {
        let rate = |other: &NodeName| self.spec.links.get(&[node.min(*other), node.max(*other)]);
        self.graph.neighbors(node).iter().filter_map(rate).map(|rate| rate.bits()).sum()
    }

    fn put(&mut self, node: NodeName, site: &'a Name) {
        let demand = self.demand(node);
        let (count, reserved) = self.used.entry(site).or_default();
        (*count, *reserved) = (*count + 1, *reserved + demand);
        self.placed.insert(node, site.clone());
    }

    fn best_site(&self, node: NodeName) -> Result<&'a Name, String> {
        let beside: BTreeSet<_> =
            self.graph.neighbors(node).iter().filter_map(|it| self.placed.get(it)).collect();
        let (demand, is_nested) = (self.demand(node), self.spec.settings.on.is_some());
        let ranked = self.sites.iter().filter_map(|(name, site)| {
            let (count, reserved) = self.used.get(name).copied().unwrap_or_default();
            let (is_short, is_beside) = (reserved + demand > site.bandwidth, beside.contains(name));
            // By length first, so that m2 comes before m10.
            let rank = (
                is_beside && is_nested,
                is_short,
                count,
                is_beside,
                site.load,
                name.as_str().len(),
            );
            (count < site.nodes).then_some((rank, name))
        });
        ranked.min().map(|(_, name)| name).ok_or_else(|| {
            let room: usize = self.sites.values().map(|site| site.nodes).sum();
            match self.sites.len() {
                0 => "no machine offers room for it".into(),
                count => format!(
                    "it has {} nodes, and the {count} machines that answer have room for {room}",
                    self.spec.nodes.len()
                ),
            }
        })
    }

    fn check(&self) -> Result<(), String> {
        let mut reserved: BTreeMap<&Name, u64> = BTreeMap::new();
        for ([a, b], rate) in &self.spec.links {
            let ends = [a, b].map(|end| &self.placed[end]);
            match &self.spec.settings.on {
                Some(on) if ends[0] == ends[1] => {
                    return Err(format!(
                        "{a} and {b} have a link, and cannot both lie on {} of {on}",
                        ends[0]
                    ));
                }
                Some(on) if rate.bits() > 0 => {
                    return Err(format!(
                        "links on another overlay cannot reserve bandwidth: reserve it in {on}"
                    ));
                }
                _ if ends[0] == ends[1] => {}
                _ => ends
                    .into_iter()
                    .for_each(|site| *reserved.entry(site).or_default() += rate.bits()),
            }
        }
        for (name, site) in self.sites {
            let (count, needed) = (
                self.used.get(name).map_or(0, |it| it.0),
                reserved.get(name).copied().unwrap_or(0),
            );
            if count > site.nodes {
                return Err(format!(
                    "{name} would have {count} nodes, and has room for {}",
                    site.nodes
                ));
            } else if needed > site.bandwidth {
                let [needed, free] = [needed, site.bandwidth].map(Rate::from_bits);
                return Err(format!("its links need {needed} at {name}, which has {free} free"));
            }
        }
        let mut taken = BTreeSet::new();
        for (node, wish) in &self.spec.nodes {
            let (name, site) = (&self.placed[node], &self.sites[&self.placed[node]]);
            for port in wish.members.iter().map(|member| &member.port) {
                if !site.ports.contains(port) || !taken.insert((name, port)) {
                    return Err(format!(
                        "{node} needs the port {port}, and {name} has no such port free"
                    ));
                }
            }
        }
        Ok(())
    }
}
