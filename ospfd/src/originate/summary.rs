//! What a border router tells an area of a prefix (RFC 2328 §12.4.3, RFC 3101 §2.7).

use super::redistribute::members;
use crate::instance::Instance;
use crate::packet::{AreaId, BACKBONE, INFINITY};
use crate::routing::path::PathType;
use crate::settings::AreaType;
use crate::version::{Advertisement, Prefix, Version, is_default};

impl<V: Version> Instance<V> {
    pub(super) fn summary(&self, prefix: Prefix<V>, area: AreaId) -> Option<Advertisement<V>> {
        let settings = self.cx.settings.area(area);
        let metric = if !self.topology.border {
            return None;
        } else if is_default::<V>(prefix) && self.gives_default(area) {
            settings.default_cost
        } else if settings.no_summary {
            return None;
        } else {
            self.internal_cost(prefix, area).or_else(|| {
                self.backbone_summary(prefix).filter(|_| self.passes(prefix, None, area))
            })?
        };
        // RFC 4577 §4.2.5.1
        let down = self.cx.settings.domain.is_some();
        (metric < INFINITY).then_some(Advertisement::Network { prefix, metric, down })
    }

    /// An NSSA gets all that a VPN's backbone knows, and so needs no default route towards that.
    fn gives_default(&self, area: AreaId) -> bool {
        let settings = self.cx.settings.area(area);
        match settings.area_type {
            AreaType::Normal => false,
            AreaType::Stub => true,
            AreaType::Nssa => {
                settings.no_summary
                    || self.topology.joins_backbone && settings.nssa_default.is_none()
            }
        }
    }

    /// The filters of the network's own area, if that is one of ours, and of the area to be told.
    fn passes(&self, prefix: Prefix<V>, home: Option<AreaId>, to: AreaId) -> bool {
        let outward = home.into_iter().flat_map(|home| &self.cx.settings.area(home).outward);
        outward.chain(&self.cx.settings.area(to).inward).all(|list| list.permits(prefix.into()))
    }

    /// As in FRR, filters judge a range's networks, and not the range.
    fn has_passing_member(&self, range: Prefix<V>, home: AreaId, to: AreaId) -> bool {
        let ranges = &self.cx.settings.area(home).ranges;
        members::<V, _>(&self.topology.networks, ranges, range)
            .any(|(prefix, path)| path.area == home && self.passes(*prefix, Some(home), to))
    }

    fn internal_cost(&self, prefix: Prefix<V>, area: AreaId) -> Option<u32> {
        // A transit area must know the backbone's networks one by one.
        let transit = self.topology.areas.get(&area)?.transit;
        let condenses = |from| from != area && !(from == BACKBONE && transit);
        let ranges = self
            .advertised_ranges(prefix)
            .filter(|(from, _)| condenses(*from) && self.has_passing_member(prefix, *from, area));
        let path = self.table.networks.get(&prefix).filter(|path| {
            let in_range = path.kind == PathType::IntraArea
                && self.cx.settings.area(path.area).ranges.around(prefix).is_some();
            let home = (path.kind == PathType::IntraArea).then_some(path.area);
            path.is_news_to(area)
                && !(in_range && condenses(path.area))
                && self.passes(prefix, home, area)
        });
        ranges.map(|(_, cost)| cost).chain(path.map(|path| path.cost)).min()
    }
}
