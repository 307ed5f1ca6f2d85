//! What the pipeline remembers from one batch to the next.

use std::collections::BTreeSet;
use std::hash::Hash;
use std::net::IpAddr;
use std::time::Instant;

use foldhash::HashMap;
use foldhash::quality::FixedState;

use super::bfd::Sessions;
use super::bridge::BridgeState;
use super::echo::Echoes;
use super::links::Buffers;
use super::outbox::Outbox;
use super::qos::{Shaper, Ticket};
use super::{Origin, Step};
use crate::control::Upcall;
use crate::drops::Drops;
use crate::esp::Associations;
use crate::id::Slots;
use crate::limit::Limit;
use crate::neighbor::Cache;
use crate::reassembly::Reassembly;
use crate::rules::Flows;
use crate::taps::{Sample, Taps};
use crate::{
    BridgeId, DropCount, DropReason, Ends, Fate, InterfaceId, Mac, Neighbor, News, Point, QosStats,
    Scope, VrfId,
};

/// Whole Ethernet frames, counted after large ones have been cut up. A port's include those of its
/// subinterfaces, with their tags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub received_packets: u64,
    pub received_bytes: u64,
    pub sent_packets: u64,
    pub sent_bytes: u64,
}

impl Counters {
    pub(super) fn received(&mut self, len: usize) {
        self.received_packets += 1;
        self.received_bytes += len as u64;
    }

    pub(super) fn sent(&mut self, len: usize) {
        self.sent_packets += 1;
        self.sent_bytes += len as u64;
    }
}

#[derive(Default)]
pub(super) struct InterfaceState {
    pub(super) counters: Counters,
    /// When it last changed its VRF or its framing.
    pub(super) since: Option<Instant>,
    /// A held frame is noted with its origin and its time.
    pub(super) neighbors: Cache<(Origin, Instant)>,
    drops: Drops,
}

/// Each kind of traffic has its own limit, so that a flood of one does not stop another.
#[derive(Default)]
pub(super) struct VrfState {
    pub(super) errors: Limit<1_000, 100>,
    pub(super) too_big_errors: Limit<1_000, 100>,
    pub(super) echoes: Limit<50_000, 1_000>,
    pub(super) control: Limit<10_000, 5_000>,
    /// How many packets `control` has refused.
    pub(super) over_rate: u64,
    pub(super) host_stack: Limit<250_000, 10_000>,
    pub(super) copies: Limit<500_000, 20_000>,
    pub(super) reassembly: Reassembly,
    pub(super) datagrams_sent: u32,
    /// When the id's last owner was removed.
    pub(super) vacated: Option<Instant>,
    drops: Drops,
}

/// At most one deadline a key.
pub(super) struct Timers<K> {
    queue: BTreeSet<(Instant, K)>,
    deadlines: HashMap<K, Instant>,
}

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self { queue: BTreeSet::new(), deadlines: HashMap::default() }
    }
}

impl<K: Copy + Ord + Hash> Timers<K> {
    fn first(&self) -> Option<Instant> {
        self.queue.first().map(|(deadline, _)| *deadline)
    }

    pub(super) fn set(&mut self, key: K, deadline: Option<Instant>) {
        let old = match deadline {
            Some(deadline) => self.deadlines.insert(key, deadline),
            None => self.deadlines.remove(&key),
        };
        if old != deadline {
            old.inspect(|old| _ = self.queue.remove(&(*old, key)));
            self.queue.extend(deadline.map(|deadline| (deadline, key)));
        }
    }

    /// A timer stays due until it is set again.
    pub(super) fn due(&self, now: Instant) -> Option<K> {
        self.queue.first().filter(|(deadline, _)| *deadline <= now).map(|(_, key)| *key)
    }
}

pub(crate) struct Pipeline {
    pub(crate) outbox: Outbox,
    pub(super) interfaces: Slots<InterfaceId, InterfaceState>,
    pub(super) vrfs: Slots<VrfId, VrfState>,
    pub(super) bridges: Slots<BridgeId, BridgeState>,
    /// An interface's is for neighbours, a VRF's for reassembly.
    pub(super) timers: Timers<Scope>,
    pub(crate) bfd: Sessions,
    pub(crate) esp: Associations,
    pub(crate) echoes: Echoes,
    pub(crate) news: BTreeSet<News>,
    pub(crate) taps: Taps,
    pub(super) upcall: Upcall,
    pub(super) hasher: FixedState,
    /// Holds one segment of a large frame.
    pub(super) scratch: Vec<u8>,
    pub(super) buffers: Buffers,
    pub(super) flows: Flows,
    /// What routers on the way have reported, and until when it holds.
    pub(super) path_mtus: HashMap<Ends, (usize, Instant)>,
    pub(super) shapers: HashMap<InterfaceId, Shaper>,
    /// When each scheduler has more to send.
    pub(super) releases: Timers<InterfaceId>,
    /// That of the packet which is being put into a tunnel or a pseudowire.
    pub(super) carried: Option<Ticket>,
    /// Who sent the frame in hand, if that is to a group.
    pub(super) broadcaster: Mac,
    /// The labels of the packet in hand, if their TTL has run out.
    pub(super) expired: Vec<u8>,
    /// Only if this pipeline was made for a trace.
    pub(super) steps: Option<Vec<Step>>,
}

impl Pipeline {
    /// Routers in a row need different seeds, or they would all split flows the same way.
    pub(crate) fn new(seed: u64, upcall: Upcall) -> Self {
        Self {
            outbox: Outbox::default(),
            interfaces: Slots::default(),
            vrfs: Slots::default(),
            bridges: Slots::default(),
            timers: Timers::default(),
            bfd: Sessions::default(),
            esp: Associations::default(),
            echoes: Echoes::default(),
            news: BTreeSet::new(),
            taps: Taps::default(),
            upcall,
            hasher: FixedState::with_seed(seed),
            scratch: Vec::new(),
            buffers: Buffers::default(),
            flows: Flows::default(),
            path_mtus: HashMap::default(),
            shapers: HashMap::default(),
            releases: Timers::default(),
            carried: None,
            broadcaster: Mac::default(),
            expired: Vec::new(),
            steps: None,
        }
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        [self.timers.first(), self.bfd.timers.first(), self.releases.first()]
            .into_iter()
            .flatten()
            .min()
    }

    pub(super) fn discard(&mut self, scope: Scope, reason: DropReason, sample: Sample) {
        self.drops_of(scope).add(reason, 1);
        self.taps.show(Point::Drops, Fate::Dropped { scope, reason, packets: 1 }, sample);
    }

    /// For drops whose packets are not at hand.
    pub(crate) fn count(&mut self, scope: Scope, reason: DropReason, packets: u64) {
        self.drops_of(scope).add(reason, packets);
        if packets > 0 {
            self.taps.show(Point::Drops, Fate::Dropped { scope, reason, packets }, Sample::Missing);
        }
    }

    pub(super) fn drops_of(&mut self, scope: Scope) -> &mut Drops {
        match scope {
            Scope::Interface(id) => &mut self.interfaces.get_or_default(id).drops,
            Scope::Vrf(id) => &mut self.vrfs.get_or_default(id).drops,
        }
    }

    pub(super) fn forget(&mut self, scope: Scope, now: Instant) {
        self.timers.set(scope, None);
        match scope {
            Scope::Interface(id) => _ = self.interfaces.remove(id),
            Scope::Vrf(id) => {
                self.vrfs.insert(id, VrfState { vacated: Some(now), ..VrfState::default() });
            }
        }
    }

    pub(crate) fn neighbors(&self, now: Instant) -> Vec<Neighbor> {
        self.interfaces.iter().flat_map(|(id, state)| state.neighbors.list(id, now)).collect()
    }

    pub(crate) fn mac_of(&self, id: InterfaceId, address: IpAddr, now: Instant) -> Option<Mac> {
        self.interfaces
            .get(id)?
            .neighbors
            .list(id, now)
            .into_iter()
            .find(|it| it.address == address)?
            .mac
    }

    pub(crate) fn counters(&self, id: InterfaceId) -> Counters {
        self.interfaces.get(id).map(|state| state.counters).unwrap_or_default()
    }

    pub(crate) fn clear_counters(&mut self, id: InterfaceId) {
        if let Some(state) = self.interfaces.get_mut(id) {
            state.counters = Counters::default();
        }
        if let Some(shaper) = self.shapers.get_mut(&id) {
            shaper.scheduler.clear_stats();
        }
    }

    pub(crate) fn qos_stats(&self, id: InterfaceId, now: Instant) -> Option<QosStats> {
        Some(self.shapers.get(&id)?.scheduler.stats(now))
    }

    pub(crate) fn drops(&self) -> Vec<DropCount> {
        let interfaces = self.interfaces.iter().map(|(id, it)| (Scope::Interface(id), &it.drops));
        let vrfs = self.vrfs.iter().map(|(id, it)| (Scope::Vrf(id), &it.drops));
        interfaces.chain(vrfs).flat_map(|(scope, drops)| drops.counts(scope)).collect()
    }

    pub(crate) fn over_rate(&self, id: VrfId) -> u64 {
        self.vrfs.get(id).map_or(0, |state| state.over_rate)
    }

    pub(crate) fn clear_drops(&mut self) {
        self.interfaces.values_mut().for_each(|state| state.drops = Drops::default());
        self.vrfs
            .values_mut()
            .for_each(|state| (state.drops, state.over_rate) = Default::default());
    }
}
