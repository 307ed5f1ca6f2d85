//! The LSAs of an instance, of all scopes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::ops::{Bound, RangeBounds};
use std::time::Instant;

use crate::context::InterfaceId;
use crate::packet::{AreaId, BACKBONE, Lsa, LsaHeader, LsaKey, LsaType, RouterId};

/// No neighbour can make a database larger than these.
pub(crate) const MAX_LSAS: usize = 1_000_000;
const MAX_BYTES: usize = 128 << 20;

/// Where an LSA is flooded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Scope {
    Area(AreaId),
    Link(InterfaceId),
    Domain,
}

/// Names an LSA within an instance.
pub(crate) type Place = (Scope, LsaKey);

const fn place(scope: Scope, kind: LsaType, id: Ipv4Addr) -> Place {
    (scope, LsaKey { kind, id, router: id })
}

pub(crate) const FIRST_PLACE: Place =
    place(Scope::Area(BACKBONE), ALL_TYPES[0], Ipv4Addr::UNSPECIFIED);
pub(crate) const LAST_PLACE: Place = place(Scope::Domain, ALL_TYPES[1], Ipv4Addr::BROADCAST);

/// The places of a scope's LSAs whose types lie between these two.
pub(crate) fn places(scope: Scope, [first, last]: [LsaType; 2]) -> impl RangeBounds<Place> {
    place(scope, first, Ipv4Addr::UNSPECIFIED)..=place(scope, last, Ipv4Addr::BROADCAST)
}

pub(crate) const ALL_TYPES: [LsaType; 2] = [LsaType(0), LsaType(u16::MAX)];

/// What follows a key, or with `None` everything.
pub(crate) fn following<K>(key: Option<K>) -> (Bound<K>, Bound<K>) {
    (key.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Local,
    Flooded,
    /// In answer to our request.
    Requested,
}

pub(crate) struct Entry {
    /// With the age that it had when it was installed.
    pub lsa: Lsa,
    pub origin: Origin,
    /// Whether it only says again what the instance before it did.
    pub is_refresh: bool,
    pub installed: Instant,
    /// When it last went to a single neighbour that lacked it.
    pub answered: Option<Instant>,
}

impl Entry {
    pub(crate) fn header(&self, now: Instant) -> LsaHeader {
        self.lsa.header.older_by((now - self.installed).as_secs())
    }

    pub(crate) fn aged(&self, now: Instant) -> Lsa {
        Lsa { header: self.header(now), body: self.lsa.body.clone() }
    }

    /// Whether it has been flooded at MaxAge, and only waits to be removed.
    pub(crate) fn is_flushed(&self) -> bool {
        self.lsa.header.is_max_age()
    }
}

pub(crate) struct Database {
    owner: RouterId,
    entries: BTreeMap<Place, Entry>,
    flushed: BTreeSet<Place>,
    bytes: usize,
    /// How many LSAs of other routers are live, and how many flushed.
    foreign: [usize; 2],
}

impl Database {
    pub(crate) fn new(owner: RouterId) -> Self {
        Self {
            owner,
            entries: BTreeMap::new(),
            flushed: BTreeSet::new(),
            bytes: 0,
            foreign: [0; 2],
        }
    }

    pub(crate) fn get(&self, place: Place) -> Option<&Entry> {
        self.entries.get(&place)
    }

    pub(crate) fn range<R: RangeBounds<Place>>(
        &self,
        places: R,
    ) -> impl Iterator<Item = (Place, &Entry)> {
        self.entries.range(places).map(|(place, entry)| (*place, entry))
    }

    /// The LSAs of a type that count in the calculation of routes.
    pub(crate) fn live(&self, scope: Scope, kind: LsaType) -> impl Iterator<Item = &Lsa> {
        let entries = self.range(places(scope, [kind; 2])).map(|(_, entry)| entry);
        entries.filter(|entry| !entry.is_flushed()).map(|entry| &entry.lsa)
    }

    pub(crate) fn flushed(&self, after: Option<Place>) -> impl Iterator<Item = Place> {
        self.flushed.range(following(after)).copied()
    }

    /// How many live LSAs other routers have here.
    pub(crate) fn foreign(&self) -> usize {
        self.foreign[0]
    }

    pub(crate) fn foreign_with_flushed(&self) -> usize {
        self.foreign.iter().sum()
    }

    fn tally(&mut self, header: &LsaHeader) -> Option<&mut usize> {
        let count = &mut self.foreign[usize::from(header.is_max_age())];
        (header.key.router != self.owner).then_some(count)
    }

    pub(crate) fn has_room_for(&self, scope: Scope, lsa: &Lsa) -> bool {
        match self.get((scope, lsa.header.key)) {
            Some(old) if lsa.body.len() <= old.lsa.body.len() => true,
            None if self.entries.len() >= MAX_LSAS => false,
            _ => self.bytes + lsa.body.len() <= MAX_BYTES,
        }
    }

    /// Returns the instance that it replaces.
    pub(crate) fn insert(
        &mut self,
        now: Instant,
        scope: Scope,
        lsa: Lsa,
        origin: Origin,
    ) -> Option<Entry> {
        let place = (scope, lsa.header.key);
        let old = self.remove(place);
        if lsa.header.is_max_age() {
            self.flushed.insert(place);
        }
        self.bytes += lsa.body.len();
        if let Some(count) = self.tally(&lsa.header) {
            *count += 1;
        }
        let is_refresh = old.as_ref().and_then(|old| old.lsa.live_content()) == lsa.live_content();
        let entry = Entry { lsa, origin, is_refresh, installed: now, answered: None };
        self.entries.insert(place, entry);
        old
    }

    pub(crate) fn remove(&mut self, place: Place) -> Option<Entry> {
        let entry = self.entries.remove(&place)?;
        self.flushed.remove(&place);
        self.bytes -= entry.lsa.body.len();
        if let Some(count) = self.tally(&entry.lsa.header) {
            *count -= 1;
        }
        Some(entry)
    }

    pub(crate) fn note_answered(&mut self, now: Instant, place: Place) {
        if let Some(entry) = self.entries.get_mut(&place) {
            entry.answered = Some(now);
        }
    }
}
