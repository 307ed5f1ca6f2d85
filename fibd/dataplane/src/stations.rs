//! Where a bridge has heard each MAC address from (RFC 4762 §4.2).

use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::{InterfaceId, Mac};

/// A full table is searched for silent stations no more often than this.
const SWEEP_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Learning {
    pub most_addresses: usize,
    pub ageing: Duration,
    pub floods_a_second: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Station {
    pub mac: Mac,
    pub interface: InterfaceId,
    pub age: Duration,
}

/// A silent station counts for nothing, but stays until its room is needed: so there is no timer.
#[derive(Default)]
pub(crate) struct Stations {
    heard: HashMap<Mac, (InterfaceId, Instant)>,
    next_sweep: Option<Instant>,
}

impl Stations {
    /// False if there is no room.
    pub(crate) fn learn(
        &mut self,
        mac: Mac,
        at: InterfaceId,
        rules: &Learning,
        now: Instant,
    ) -> bool {
        if let Some(known) = self.heard.get_mut(&mac) {
            *known = (at, now);
            return true;
        }
        if self.heard.len() >= rules.most_addresses && self.next_sweep <= Some(now) {
            self.next_sweep = Some(now + SWEEP_PAUSE);
            self.heard.retain(|_, (_, heard)| now < *heard + rules.ageing);
        }
        let has_room = self.heard.len() < rules.most_addresses;
        if has_room {
            self.heard.insert(mac, (at, now));
        }
        has_room
    }

    pub(crate) fn find(&self, mac: Mac, rules: &Learning, now: Instant) -> Option<InterfaceId> {
        self.heard.get(&mac).filter(|(_, heard)| now < *heard + rules.ageing).map(|(at, _)| *at)
    }

    pub(crate) fn forget(&mut self, mac: Mac, behind: InterfaceId) {
        if self.heard.get(&mac).is_some_and(|(at, _)| *at == behind) {
            self.heard.remove(&mac);
        }
    }

    pub(crate) fn keep(&mut self, is_kept: impl Fn(InterfaceId) -> bool) {
        self.heard.retain(|_, (at, _)| is_kept(*at));
    }

    /// A table that is over a new limit starts afresh.
    pub(crate) fn fit(&mut self, rules: &Learning) {
        if self.heard.len() > rules.most_addresses {
            *self = Self::default();
        }
    }

    pub(crate) fn list(&self, rules: &Learning, now: Instant) -> impl Iterator<Item = Station> {
        let all = self.heard.iter().map(move |(&mac, &(interface, heard))| Station {
            mac,
            interface,
            age: now.saturating_duration_since(heard),
        });
        all.filter(|station| station.age < rules.ageing)
    }
}
