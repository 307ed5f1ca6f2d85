//! What is done to the packets of an interface or a VRF, besides routing them.

use std::sync::Arc;

use foldhash::HashMap;

use crate::rules::{Doubt, Flow, TRAFFIC_CLASSES};
use crate::{ClassSpec, InterfaceId, Matcher, Rule, Rules, VrfId};

/// A VRF's has only filters.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub filter_in: Option<Arc<Rules<Action>>>,
    pub filter_out: Option<Arc<Rules<Action>>>,
    pub classifier: Option<Arc<Rules<VrfId>>>,
    pub mss: Option<Mss>,
    /// Its queues and counts last for as long as it is the same one.
    pub qos: Option<Arc<Qos>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Permit,
    Deny,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mss {
    AtMost(u16),
    FromMtu,
}

#[derive(Debug)]
pub struct Qos {
    /// In bit/s.
    pub(crate) bandwidth: u64,
    pub(crate) classes: Vec<ClassSpec>,
    /// So many of the first classes are those of the tree that this one replaces.
    pub(crate) unchanged: usize,
    rules: Ranked,
    /// Apart from those, since a packet may be in several tunnels.
    rules_by_tunnel: HashMap<InterfaceId, Ranked>,
}

/// Each rule with its place among all of a scheduler's.
type Ranked = Rules<(usize, Placing)>;

/// Which packets a class takes.
#[derive(Clone, Debug)]
pub struct Placement {
    pub matcher: Matcher,
    /// Only those that this router has put into it, at any depth.
    pub tunnel: Option<InterfaceId>,
    pub placing: Placing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placing {
    pub class: usize,
    /// A DSCP.
    pub mark: u8,
}

impl Qos {
    /// The first of `placements` that fits places a packet.
    pub fn new(bandwidth: u64, classes: Vec<ClassSpec>, placements: Vec<Placement>) -> Self {
        let mut lists = HashMap::<_, Vec<_>>::default();
        for (rank, Placement { matcher, tunnel, placing }) in placements.into_iter().enumerate() {
            // A class that goes by a DSCP alone is known under labels too.
            let only = |dscp| Matcher { dscp: Some(dscp), ..Matcher::default() };
            let dscp = matcher.dscp.filter(|dscp| matcher == only(*dscp));
            let for_labels = dscp.map(|dscp| only(TRAFFIC_CLASSES + (dscp >> 3)));
            let rules = [matcher].into_iter().chain(for_labels);
            lists.entry(tunnel).or_default().extend(rules.map(|it| Rule::new(it, (rank, placing))));
        }
        let rules = Rules::new(lists.remove(&None).unwrap_or_default());
        let others = lists.into_iter().filter_map(|(id, list)| Some((id?, Rules::new(list))));
        Self { bandwidth, classes, unchanged: 0, rules, rules_by_tunnel: others.collect() }
    }

    /// Its first classes go on with the counts that they had.
    pub fn keeping_counts(self, unchanged: usize) -> Self {
        Self { unchanged, ..self }
    }

    pub(crate) fn place(&self, flow: &Flow, tunnels: &[InterfaceId]) -> Option<Placing> {
        let lists = tunnels.iter().filter_map(|id| self.rules_by_tunnel.get(id));
        let found =
            lists.chain([&self.rules]).filter_map(|it| it.find(flow, Doubt::Fails, |_| true));
        found.map(|rule| rule.action).min_by_key(|(rank, _)| *rank).map(|(_, placing)| placing)
    }
}
