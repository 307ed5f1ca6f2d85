//! Which VPNs the addresses of a route belong to, in a VRF that keeps its VPNs apart.

use smallvec::SmallVec;
use weft_types::RouteTarget;

/// What is asked of a packet from a site, besides that its source's route leads back there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guard {
    /// Its source sends in some VPN.
    Source,
    /// Its source sends in a VPN in which its destination receives.
    Pair,
}

/// Routes share these, so a table needs no entry for each source and destination.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Membership {
    sends_in: Targets,
    receives_in: Targets,
}

/// In order.
type Targets = SmallVec<[RouteTarget; 2]>;

impl Membership {
    pub fn new(
        sends_in: impl IntoIterator<Item = RouteTarget>,
        receives_in: impl IntoIterator<Item = RouteTarget>,
    ) -> Self {
        let sorted = |mut targets: Targets| {
            targets.sort_unstable();
            targets.dedup();
            targets
        };
        Self {
            sends_in: sorted(sends_in.into_iter().collect()),
            receives_in: sorted(receives_in.into_iter().collect()),
        }
    }

    pub fn sends_in(&self) -> &[RouteTarget] {
        &self.sends_in
    }

    pub fn receives_in(&self) -> &[RouteTarget] {
        &self.receives_in
    }

    /// A VPN in which this may send to that. A site of shared services may be in thousands.
    #[inline]
    pub fn shared_with(&self, destination: &Self) -> Option<RouteTarget> {
        let (ours, theirs) = (self.sends_in(), destination.receives_in());
        let (few, many) = if ours.len() <= theirs.len() { (ours, theirs) } else { (theirs, ours) };
        let has = |target: &_| match many.len() {
            ..=8 => many.contains(target),
            _ => many.binary_search(target).is_ok(),
        };
        few.iter().copied().find(has)
    }
}
