//! Layer 2 VPNs: their bridges, and whether each pseudowire can carry frames.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use slab::Slab;
use weft_dataplane::{self as dataplane, BridgeId, Framing, Learning, Mac};
use weft_types::{
    FarLabel, IfName, L2vpnName, MacAddress, NextHop, Protocol, Signal, Target, VrfName,
};

use crate::clients::Topic;
use crate::config::Config;
use crate::daemon::{Fibd, keys};
use crate::interfaces::Interface;
use crate::kernel::ports::Port;
use crate::rib::News;

#[derive(Default)]
pub(crate) struct Bridges {
    ids: BTreeMap<L2vpnName, BridgeId>,
    slab: Slab<()>,
    /// What LDP has said. True while that is stale.
    signals: BTreeMap<IfName, (Signal, bool)>,
    /// Every name is `Some`, so that `None` marks the start of an address's.
    by_far_end: BTreeSet<(IpAddr, Option<IfName>)>,
}

impl Bridges {
    pub(crate) fn id(&self, name: L2vpnName) -> Option<BridgeId> {
        self.ids.get(&name).copied()
    }

    pub(crate) fn mark_stale(&mut self) {
        self.signals.values_mut().for_each(|(_, is_stale)| *is_stale = true);
    }

    pub(crate) fn far_labels(&self) -> impl Iterator<Item = (IfName, FarLabel)> {
        self.signals.iter().filter_map(|(name, (signal, _))| Some((*name, *signal.as_ref().ok()?)))
    }

    pub(crate) fn signal_count(&self) -> usize {
        self.signals.len()
    }
}

impl Fibd {
    /// Before the interfaces are refreshed, so that each finds its bridge.
    pub(crate) fn add_bridges(&mut self, old: &Config) {
        let Bridges { ids, slab, .. } = &mut self.bridges;
        for (name, vpn) in &self.config.l2vpns.by_name {
            if old.l2vpns.by_name.get(name).is_some_and(|old| old.learning == vpn.learning) {
                continue;
            }
            let id = *ids.entry(*name).or_insert_with(|| BridgeId(slab.insert(()) as u32));
            let learning = vpn.learning.map(|it| Learning {
                most_addresses: it.most_addresses as usize,
                ageing: Duration::from_secs(it.ageing_seconds.into()),
                floods_a_second: it.floods_a_second,
            });
            self.dataplane.edit(|tables| tables.set_learning(id, learning));
        }
        let wires = self.config.l2vpns.pseudowires();
        let wanted =
            wires.filter_map(|(name, it)| Some((it.far_end().ok()?, Some(name)))).collect();
        let known = std::mem::replace(&mut self.bridges.by_far_end, wanted);
        for key @ (address, _) in known.symmetric_difference(&self.bridges.by_far_end) {
            self.rib.track(VrfName::DEFAULT, *address, !known.contains(key));
        }
    }

    /// After that, when they have no members left.
    pub(crate) fn remove_bridges(&mut self, old: &Config) {
        let new = &self.config.l2vpns.by_name;
        for name in keys(&old.l2vpns.by_name, new).into_iter().filter(|it| !new.contains_key(it)) {
            if let Some(id) = self.bridges.ids.remove(&name) {
                self.bridges.slab.remove(id.0 as usize);
                self.dataplane.edit(|tables| tables.set_learning(id, None));
            }
        }
    }

    pub(crate) fn set_signal(&mut self, name: IfName, signal: Option<Signal>) {
        match signal {
            Some(signal) => self.bridges.signals.insert(name, (signal, false)),
            None => self.bridges.signals.remove(&name),
        };
        self.refresh_interface(name);
    }

    pub(crate) fn sweep_signals(&mut self) {
        let stale = self.bridges.signals.iter().filter(|(_, (_, is_stale))| *is_stale);
        let names: Vec<_> = stale.map(|(name, _)| *name).collect();
        names.into_iter().for_each(|name| self.set_signal(name, None));
    }

    /// Sees to the pseudowires whose far end has been lost or found.
    pub(crate) fn follow_pseudowires(&mut self) {
        if self.bridges.by_far_end.is_empty() {
            return;
        }
        let moved = self.rib.news.iter().filter_map(|news| match *news {
            News::Reach(VrfName::DEFAULT, address) => Some(address),
            _ => None,
        });
        let to = |address| {
            let later = self.bridges.by_far_end.range((address, None)..);
            later.map_while(move |(own, name)| name.filter(|_| *own == address))
        };
        let names: BTreeSet<_> = moved.flat_map(to).collect();
        names.into_iter().for_each(|name| self.refresh_interface(name));
        self.rib.settle();
    }

    /// How a pseudowire is to be sent on, or why it cannot be.
    pub(crate) fn far_label(&self, name: IfName) -> Signal {
        let (_, wire) = self.config.l2vpns.pseudowire(name).ok_or("it is in no l2vpn")?;
        let (far_end, id) = (wire.far_end()?, wire.id.unwrap_or(0));
        let far = match (wire.labels, self.bridges.signals.get(&name)) {
            (Some(labels), _) => {
                let has_control_word = !wire.shuns_control_word;
                FarLabel { far_end, id, label: labels.remote, has_control_word }
            }
            (None, Some((Err(reason), _))) => return Err(reason.clone()),
            (None, Some((Ok(far), _))) if (far.far_end, far.id) == (far_end, id) => *far,
            (None, _) => return Err("LDP has not signalled it".into()),
        };
        match self.rib.reach(VrfName::DEFAULT, far_end) {
            Some(reach) if reach.labelled => Ok(far),
            _ => Err(format!("no labelled path to {far_end}")),
        }
    }

    /// What stands for a pseudowire's port, how its packets look, and where they go.
    pub(crate) fn pseudowire_port(
        &self,
        name: IfName,
    ) -> (Result<Port, String>, Framing, Option<NextHop>) {
        let (far, vpn) = (self.far_label(name), self.config.l2vpns.owner(name).map(|it| it.1));
        let framing = Framing::Pseudowire(dataplane::Pseudowire {
            has_control_word: far.as_ref().is_ok_and(|far| far.has_control_word),
            is_tagged: vpn.is_some_and(|vpn| vpn.is_tagged),
        });
        let hop = far.as_ref().ok().map(|far| NextHop {
            labels: far.label.into(),
            ..Target::LabelPath(far.far_end).into()
        });
        let mtu = vpn.map_or(0, |vpn| vpn.mtu.into());
        (far.map(|_| Port { mtu, enabled: true, carrier: true, ..Port::default() }), framing, hop)
    }

    /// Tells LDP which stations a circuit is about to take away, so that other PEs forget them.
    pub(crate) fn report_lost_stations(&mut self, name: IfName, old: &Interface) {
        let (Some(bridge), Some(ldp)) =
            (old.bridge, self.clients.attached.get_mut(&(Protocol::Ldp, None)))
        else {
            return;
        };
        let own = self.dataplane.stations(bridge).into_iter().filter(|it| it.interface == old.id);
        let lost: Vec<_> = own.map(|station| station.mac.0).collect();
        if !lost.is_empty() {
            ldp.lost_stations.insert(name, lost);
            ldp.tell(Topic::LostStations(name));
        }
    }

    pub(crate) fn withdraw_stations(&self, pseudowire: IfName, macs: &[MacAddress]) {
        if let Some(interface) = self.interfaces.by_name.get(&pseudowire) {
            let macs: Vec<_> = macs.iter().copied().map(Mac).collect();
            self.dataplane.withdraw_stations(interface.id, &macs);
        }
    }
}
