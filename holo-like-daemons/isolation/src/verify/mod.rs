//! Decides the paper's properties for a design, exactly, and finds packets that break them.
//!
//! | | |
//! |---|---|
//! | `mode`, `property` | what is asked |
//! | `prefix`, `space` | one family of a design, as ranges of addresses |
//! | `forward` | where a packet arrives |
//! | `shape` | SIMPLE, UNION and SYMMETRIC |
//! | `leaks`, `peers` | source address assurance and isolation |
//! | `disjoint`, `connectivity`, `overlay` | overlapping prefixes, and the traffic that they draw |
//! | `violation`, `report` | what is said about it |
//!
//! One VPN may hold every site, and one site may be in every VPN. So no search walks the pairs of
//! either: each narrows down to likely packets, and has `forward` confirm them.

mod connectivity;
mod disjoint;
mod forward;
mod leaks;
mod mode;
mod overlay;
mod peers;
mod prefix;
mod property;
mod report;
mod shape;
mod space;
mod violation;

#[cfg(test)]
mod tests;

use std::net::IpAddr;

use weft_config::Problem;
use weft_types::Afi;

use crate::design::{ClassId, Design};
use peers::Peers;
use space::Space;
use violation::Violation;

pub(crate) use mode::{Filter, Forwarding, Mode};
pub(crate) use property::{Isolation, Property, Requirement};
pub(crate) use report::Report;

/// Violations of each property.
const MOST_LISTED: usize = 10;
/// One more shows that the list is cut.
const ENOUGH: usize = MOST_LISTED + 1;

/// A design, as the tables that the paper gives it.
pub(crate) struct Network<'d>([Space<'d>; 2]);

pub(crate) struct Verdict {
    mode: Mode,
    /// In the order of their properties. A property holds if it has none.
    violations: Vec<Violation>,
    is_cut: bool,
}

impl<'d> Network<'d> {
    pub(crate) fn new(design: &'d Design) -> Result<Self, Problem> {
        Ok(Self([Space::new(design, Afi::Ipv4)?, Space::new(design, Afi::Ipv6)?]))
    }

    /// Where a packet from a class may arrive: nowhere if it is dropped, and at several classes if
    /// their prefixes tie, or if its site has a choice of tables.
    pub(crate) fn arrivals(
        &self,
        mode: Mode,
        from: ClassId,
        source: IpAddr,
        destination: IpAddr,
    ) -> Vec<ClassId> {
        if source.is_ipv6() != destination.is_ipv6() {
            return Vec::new();
        }
        let space = &self.0[usize::from(source.is_ipv6())];
        space.arrivals(mode, space.zone_at(from, prefix::bits(source)), prefix::bits(destination))
    }

    pub(crate) fn verify(&self, mode: Mode) -> Verdict {
        let mut found = Vec::from_iter(shape::simple(self.0[0].design));
        found.extend(self.0.iter().find_map(shape::union));
        found.extend(self.0.iter().find_map(shape::symmetric));
        for space in self.0.iter().filter(|space| !space.lengths.is_empty()) {
            found.extend(disjoint::search(space, mode));
            found.extend(connectivity::search(space, mode));
            found.extend(leaks::search(&Peers::new(space), mode));
        }
        // SCOPE needs no search: a table has only what was exposed to its VPNs (Theorem 4.3).
        found.sort_by_key(|violation| violation.property);
        let alike = || found.chunk_by(|a, b| a.property == b.property);
        Verdict {
            mode,
            violations: alike().flat_map(|alike| alike.iter().take(MOST_LISTED)).cloned().collect(),
            is_cut: alike().any(|alike| alike.len() > MOST_LISTED),
        }
    }
}

impl Verdict {
    pub(crate) fn holds(&self, property: Property) -> bool {
        self.violations.iter().all(|violation| violation.property != property)
    }

    pub(crate) fn is_disjoint(&self) -> bool {
        self.holds(Property::DisjointA) && self.holds(Property::DisjointB)
    }

    pub(crate) fn isolation(&self) -> Isolation {
        match (self.holds(Property::WeakIsolation), self.holds(Property::StrongIsolation)) {
            (_, true) => Isolation::Strong,
            (true, false) => Isolation::Weak,
            (false, false) => Isolation::None,
        }
    }
}
