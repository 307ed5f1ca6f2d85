//! One table: destinations in numbered slots, each with its paths, and the peers that share it.
//!
//! What is known of a slot lies in columns, so that most of it costs a bit.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::ops::Range;

use foldhash::HashMap;

use super::bits::Bits;
use super::index::Index;
use super::link::Link;
use super::next_hops::LocalLabel;
use super::overlap::{Overlaps, Standing};
use super::path::{Path, PathId, Role};
use crate::packet::Key;

/// A destination's number. It stays the same while the destination has a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Slot(NonZeroU32);

impl Slot {
    pub(super) fn at(index: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(index as u32))
    }

    pub(super) fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// No larger than the one path that most destinations have.
enum Paths {
    One(Path),
    Other(Box<[Path]>),
}

impl Default for Paths {
    fn default() -> Self {
        Self::Other(Box::default())
    }
}

impl Paths {
    fn as_mut(&mut self) -> &mut [Path] {
        match self {
            Self::One(path) => std::slice::from_mut(path),
            Self::Other(paths) => paths,
        }
    }

    fn push(&mut self, new: Path) {
        *self = match std::mem::take(self) {
            Self::Other(none) if none.is_empty() => Self::One(new),
            Self::One(path) => Self::Other([path, new].into()),
            Self::Other(paths) => Self::Other(paths.into_iter().chain([new]).collect()),
        };
    }

    fn remove(&mut self, position: usize) -> Path {
        let mut paths = match std::mem::take(self) {
            Self::One(path) => return path,
            Self::Other(paths) => paths.into_vec(),
        };
        let path = paths.swap_remove(position);
        *self = <[_; 1]>::try_from(paths)
            .map_or_else(|it| Self::Other(it.into()), |[it]| Self::One(it));
        path
    }
}

#[derive(Default)]
pub(crate) struct Table {
    index: Index,
    /// After a choice, the best is the first.
    paths: Vec<Paths>,
    /// The greatest role in which something has changed since the last choice.
    news: Vec<Role>,
    /// Where the choice is to be made again.
    pub(super) dirty: Bits,
    /// Where it is to be made when fibd has told of a next hop or granted a label.
    pub(super) waiting: Bits,
    /// Another table has a route made from this one.
    pub(super) exported: Bits,
    /// An aggregate stands in for it.
    pub(super) suppressed: Bits,
    /// Ours, for a path that we pass on as its next hop.
    pub(super) local_labels: HashMap<Slot, LocalLabel>,
    /// The default route's, while some peer is given one whatever the table has.
    pub(super) pinned: Option<Slot>,
    pub(super) links: BTreeMap<IpAddr, Link>,
    pub(super) overlaps: Option<Box<Overlaps>>,
    /// Some paths may have lost their session, or be due to pass policy again.
    pub(super) is_under_review: bool,
}

impl Table {
    pub(crate) fn len(&self) -> usize {
        self.index.len() - usize::from(self.pinned.is_some_and(|it| self.paths(it).is_empty()))
    }

    pub(super) fn contains(&self, slot: Slot) -> bool {
        self.index.is_used(slot)
    }

    /// How many slots there are, used or free.
    pub(super) fn extent(&self) -> usize {
        self.index.slots()
    }

    pub(crate) fn key(&self, slot: Slot) -> Key {
        self.index.key(slot)
    }

    pub(crate) fn find(&self, key: Key) -> Option<Slot> {
        self.index.find(key)
    }

    pub(crate) fn paths(&self, slot: Slot) -> &[Path] {
        match self.paths.get(slot.index()) {
            Some(Paths::One(path)) => std::slice::from_ref(path),
            Some(Paths::Other(paths)) => paths,
            None => &[],
        }
    }

    pub(crate) fn best(&self, slot: Slot) -> Option<&Path> {
        self.paths(slot).first().filter(|path| path.role == Role::Best)
    }

    pub(crate) fn local_label(&self, slot: Slot) -> Option<weft_types::Label> {
        self.local_labels.get(&slot)?.value
    }

    pub(crate) fn is_suppressed(&self, slot: Slot) -> bool {
        self.suppressed.contains(slot)
    }

    pub(super) fn news(&self, slot: Slot) -> Role {
        self.news.get(slot.index()).copied().unwrap_or(Role::Unused)
    }

    /// The slots in use within a range; `None` past the last.
    pub(crate) fn part(&self, range: Range<usize>) -> Option<impl Iterator<Item = Slot>> {
        (range.start < self.extent()).then(|| range.map(Slot::at).filter(|it| self.contains(*it)))
    }

    pub(crate) fn slots(&self) -> impl Iterator<Item = Slot> {
        self.part(0..self.extent()).into_iter().flatten()
    }

    pub(super) fn find_or_add(&mut self, key: Key) -> Slot {
        let slot = self.index.find_or_add(key);
        if slot.index() == self.paths.len() {
            self.paths.push(Paths::default());
            self.news.push(Role::Unused);
        }
        slot
    }

    /// Gives the path that it replaces.
    pub(super) fn insert(&mut self, slot: Slot, path: Path) -> Option<Path> {
        let position = self.paths(slot).iter().position(|old| old.identity() == path.identity());
        if position.is_some_and(|position| self.paths(slot)[position] == path) {
            return Some(path);
        }
        self.count(&path, 1);
        self.touch(slot);
        // New attributes do not make a path a newcomer.
        let standing = position.map_or(Standing::Unjudged, |it| self.paths(slot)[it].standing);
        let (paths, path) =
            (&mut self.paths[slot.index()], Path { role: Role::Unused, standing, ..path });
        let Some(position) = position else {
            paths.push(path);
            return None;
        };
        let old = std::mem::replace(&mut paths.as_mut()[position], path);
        self.report(slot, old.role);
        self.count(&old, -1);
        Some(old)
    }

    /// Adds or replaces the path with this identity, or removes it.
    pub(super) fn set(&mut self, key: Key, identity: PathId, path: Option<Path>) {
        match path {
            Some(path) => {
                let slot = self.find_or_add(key);
                self.insert(slot, path)
            }
            None => self.find(key).and_then(|slot| self.remove(slot, identity)),
        };
    }

    pub(super) fn remove(&mut self, slot: Slot, identity: PathId) -> Option<Path> {
        let position = self.paths(slot).iter().position(|path| path.identity() == identity)?;
        self.dirty.insert(slot);
        Some(self.remove_at(slot, position))
    }

    /// The last path takes its place. The caller sees to the choice.
    pub(super) fn remove_at(&mut self, slot: Slot, position: usize) -> Path {
        let path = self.paths[slot.index()].remove(position);
        self.overlaps.iter_mut().for_each(|overlaps| overlaps.changed.insert(slot));
        self.report(slot, path.role);
        self.count(&path, -1);
        path
    }

    /// Something about one of its paths is new.
    pub(super) fn touch(&mut self, slot: Slot) {
        self.dirty.insert(slot);
        self.overlaps.iter_mut().for_each(|overlaps| overlaps.changed.insert(slot));
    }

    pub(super) fn standings(&mut self, slot: Slot) -> impl Iterator<Item = &mut Standing> {
        self.paths[slot.index()].as_mut().iter_mut().map(|path| &mut path.standing)
    }

    fn count(&mut self, path: &Path, change: isize) {
        if let Some(giver) = path.giver()
            && let Some(link) = self.links.get_mut(&giver.address)
            && link.intake.sender.session == giver.session
        {
            let is_refused = path.shared.refusal.is_some();
            let count = if is_refused { &mut link.refused } else { &mut link.accepted };
            *count = count.saturating_add_signed(change);
        }
    }

    pub(super) fn report(&mut self, slot: Slot, role: Role) {
        let news = &mut self.news[slot.index()];
        *news = role.max(*news);
    }

    /// Records the outcome of a choice, a role for each path.
    pub(super) fn assign(&mut self, slot: Slot, roles: &[Role]) {
        let (paths, news) = (self.paths[slot.index()].as_mut(), &mut self.news[slot.index()]);
        for (path, role) in paths.iter_mut().zip(roles).filter(|(path, role)| path.role != **role) {
            *news = std::mem::replace(&mut path.role, *role).max(*role).max(*news);
        }
        if let Some(best) = roles.iter().position(|role| *role == Role::Best) {
            paths.swap(0, best);
        }
    }

    /// Queues the news of a slot for the peers whom it concerns, and gives it.
    pub(super) fn publish(&mut self, slot: Slot) -> Role {
        let news = std::mem::replace(&mut self.news[slot.index()], Role::Unused);
        if news > Role::Unused {
            let mut links = std::mem::take(&mut self.links);
            links.values_mut().for_each(|link| link.note(self, slot, news));
            self.links = links;
        }
        news
    }

    /// Frees the slot of a destination without paths, once no peer is left to be told of that.
    pub(super) fn release(&mut self, slot: Slot) {
        let is_spent = self.paths(slot).is_empty()
            && self.contains(slot)
            && self.news(slot) == Role::Unused
            && !self.dirty.contains(slot)
            && self.pinned != Some(slot)
            && !self.links.values().any(|link| link.has_heard_of(slot));
        if is_spent {
            self.index.remove(slot);
        }
    }

    pub(super) fn reconsider_all(&mut self) {
        self.dirty.fill(self.extent());
    }

    pub(super) fn review_all(&mut self) {
        self.is_under_review = true;
        self.reconsider_all();
    }

    pub(crate) fn link(&self, peer: IpAddr) -> Option<&Link> {
        self.links.get(&peer)
    }
}

const _: () = assert!(size_of::<Paths>() == 24);
