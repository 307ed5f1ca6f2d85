//! Paths, and the pool in which they share their attributes.

use std::cell::OnceCell;
use std::hash::{BuildHasher, Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;

use weft_types::{Asn, Label, LabelStack, NextHop, Protocol, Target, VrfName};

use super::intake::Refusal;
use super::next_hops::Tracked;
use super::overlap::Standing;
use super::table::Slot;
use crate::packet::{AfiSafi, Attributes};

/// FRR's, for a route that this router originates.
const LOCAL_WEIGHT: u16 = 32768;

/// One TCP connection, and the session on it. Never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SessionId(pub(crate) u64);

/// A session, as the source of one family's routes.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Sender {
    pub(crate) session: SessionId,
    pub(crate) family: AfiSafi,
    pub(crate) vrf: VrfName,
    pub(crate) address: IpAddr,
    pub(crate) asn: Asn,
    pub(crate) router_id: Ipv4Addr,
    pub(crate) external: bool,
    /// In another member of our confederation.
    pub(crate) is_fellow: bool,
    pub(crate) is_client: bool,
    /// A client of this route server.
    pub(crate) is_served: bool,
    pub(crate) must_be_connected: bool,
}

impl Hash for Sender {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.session.hash(state);
    }
}

/// Where a route that has left its VRF leads.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Home {
    pub(crate) vrf: VrfName,
    /// Its next hop there, if it has just one.
    pub(super) via: Option<NextHop>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Source {
    /// It is not `confirmed` while the import check finds no route.
    Network {
        confirmed: bool,
    },
    Redistributed(Protocol),
    Aggregate,
    /// A VPN route made from one of a VRF of this router.
    Export(Box<Home>),
    /// By `import vrf`.
    Leak(Box<Home>),
    Peer(Rc<Sender>),
}

/// Each has one path to a destination; a peer with ADD-PATH, one for each id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Owner {
    Local,
    Aggregate,
    Export(VrfName),
    Leak(VrfName),
    Peer(IpAddr),
}

impl Source {
    pub(crate) fn sender(&self) -> Option<&Rc<Sender>> {
        if let Self::Peer(sender) = self { Some(sender) } else { None }
    }

    pub(crate) fn is_internal(&self) -> bool {
        self.sender().is_some_and(|sender| !sender.external)
    }

    pub(super) fn owner(&self) -> Owner {
        match self {
            Self::Network { .. } | Self::Redistributed(_) => Owner::Local,
            Self::Aggregate => Owner::Aggregate,
            Self::Export(home) => Owner::Export(home.vrf),
            Self::Leak(home) => Owner::Leak(home.vrf),
            Self::Peer(sender) => Owner::Peer(sender.address),
        }
    }
}

/// All that the routes of one update have in common.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Shared {
    pub(crate) source: Source,
    pub(crate) attributes: Attributes,
    pub(crate) weight: u16,
    /// Beneath each path's own label.
    pub(crate) inner_labels: Option<Box<LabelStack>>,
    /// It is kept only for the day that policy changes.
    pub(crate) refusal: Option<Refusal>,
    /// As it came, if policy has changed or refused it.
    pub(crate) received: Option<Rc<Shared>>,
    pub(super) tracked: Cache,
}

/// How the next hop is reached, which is no part of a route's identity.
#[derive(Debug, Default)]
pub(super) struct Cache(pub(super) OnceCell<Rc<Tracked>>);

/// A copy may be given another next hop.
impl Clone for Cache {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl PartialEq for Cache {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Cache {}

impl Hash for Cache {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl Shared {
    pub(super) fn new(source: Source, attributes: Attributes) -> Self {
        let weight = if source.sender().is_some() { 0 } else { LOCAL_WEIGHT };
        let (inner_labels, refusal, received, tracked) = Default::default();
        Self { source, attributes, weight, inner_labels, refusal, received, tracked }
    }
}

/// What the last choice made of a path. The greater, the more must hear when it changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    /// Or new.
    Unused,
    Spare,
    Multipath,
    Best,
}

#[derive(Clone, Debug)]
pub(crate) struct Path {
    pub(crate) shared: Rc<Shared>,
    /// Implicit null if there is none.
    pub(crate) label: Label,
    /// The sender's, by ADD-PATH.
    pub(crate) id: u32,
    /// In a VRF, the place in the VPN table of the path that this is a copy of.
    pub(super) imported_from: Option<Slot>,
    pub(super) role: Role,
    pub(super) standing: Standing,
}

pub(super) type PathId = (Owner, u32, Option<Slot>);

impl Path {
    pub(super) fn new(shared: Rc<Shared>, label: Label, id: u32) -> Self {
        Self {
            shared,
            label,
            id,
            imported_from: None,
            role: Role::Unused,
            standing: Standing::Unjudged,
        }
    }

    pub(super) fn plain(shared: Rc<Shared>) -> Self {
        Self::new(shared, Label::IMPLICIT_NULL, 0)
    }

    pub(super) fn identity(&self) -> PathId {
        (self.shared.source.owner(), self.id, self.imported_from)
    }

    pub(crate) fn is_imported(&self) -> bool {
        self.imported_from.is_some() || matches!(self.shared.source, Source::Leak(_))
    }

    /// The session that put it into the table that it is in.
    pub(crate) fn giver(&self) -> Option<&Rc<Sender>> {
        self.shared.source.sender().filter(|_| self.imported_from.is_none())
    }

    /// Where its packets go; `None` for a route that is fibd's own.
    pub(super) fn forwarding(&self) -> Option<NextHop> {
        let Shared { source, attributes, inner_labels, .. } = &*self.shared;
        let inner = inner_labels.as_deref().copied().unwrap_or_default();
        Some(match source {
            Source::Network { .. } | Source::Redistributed(_) => return None,
            Source::Aggregate => Target::Discard(weft_types::Discard::Silent).into(),
            Source::Export(home) | Source::Leak(home) => {
                home.via.unwrap_or(NextHop { vrf: Some(home.vrf), ..Target::Lookup.into() })
            }
            Source::Peer(sender) if sender.family.has_labels() => NextHop {
                target: Target::LabelPath(attributes.next_hop),
                vrf: Some(sender.vrf),
                labels: LabelStack::from(self.label).over(&inner)?,
            },
            Source::Peer(_) => Target::Recursive(attributes.next_hop).into(),
        })
    }
}

impl PartialEq for Path {
    fn eq(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.shared, &other.shared)
            && (self.label, self.id, self.imported_from)
                == (other.label, other.id, other.imported_from)
    }
}

/// Holds each [`Shared`] once, so that paths compare and group by address.
#[derive(Default)]
pub(super) struct Pool {
    sets: hashbrown::HashTable<(u32, Rc<Shared>)>,
    hasher: foldhash::fast::RandomState,
    len_after_sweep: usize,
}

/// Each entry keeps its hash, so that the table grows without reading a million sets.
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Pool {
    pub(super) fn intern(&mut self, shared: Shared) -> Rc<Shared> {
        let hash = self.hasher.hash_one(&shared) as u32;
        let is_it = |(own, it): &(u32, Rc<Shared>)| *own == hash && **it == shared;
        let entry = self.sets.entry(spread(hash), is_it, |(hash, _)| spread(*hash));
        entry.or_insert_with(|| (hash, Rc::new(shared))).get().1.clone()
    }

    pub(super) fn len(&self) -> usize {
        self.sets.len()
    }

    pub(super) fn has_grown(&self) -> bool {
        self.sets.len() > self.len_after_sweep
    }

    /// Whether it has grown enough to pay for a sweep.
    pub(super) fn has_doubled(&self) -> bool {
        self.sets.len() > 2 * self.len_after_sweep + 1024
    }

    /// Forgets what no path uses. True if that may have left more unused.
    pub(super) fn sweep(&mut self) -> bool {
        let mut has_freed_more = false;
        self.sets.retain(|(_, shared)| {
            let is_used = Rc::strong_count(shared) > 1;
            has_freed_more |= !is_used && shared.received.is_some();
            is_used
        });
        self.len_after_sweep = self.sets.len();
        has_freed_more
    }
}
