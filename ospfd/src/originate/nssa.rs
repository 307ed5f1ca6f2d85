//! Not-so-stubby areas: our NSSA-LSAs, and the translation of others' (RFC 3101).

use std::time::Duration;

use super::redistribute::{condense, members};
use crate::context::{Timer, Translator};
use crate::instance::Instance;
use crate::packet::AreaId;
use crate::routing::path::{Path, Source};
use crate::settings::{AreaType, ExternalMetric, TranslatorRole};
use crate::version::{External, Prefix, Version, is_default};

/// TranslatorStabilityInterval
const STABILITY: Duration = Duration::from_secs(40);

impl<V: Version> Instance<V> {
    /// §2.3, §2.4. `own` is what we would say of the prefix in an AS-external-LSA.
    pub(super) fn nssa_external(
        &self,
        prefix: Prefix<V>,
        area: AreaId,
        own: Option<External<V>>,
    ) -> Option<External<V>> {
        let default = self.cx.settings.area(area).nssa_default.filter(|_| is_default::<V>(prefix));
        let lsa = default.map(|metric| External::new(prefix, metric)).or(own)?;
        let on_link = lsa.forward.filter(|gateway| self.area_of_gateway(*gateway) == Some(area));
        if self.topology.border || self.has_normal_area() {
            return Some(External { forward: on_link, ..lsa });
        }
        let forward = on_link.or(self.topology.areas.get(&area)?.address);
        Some(External { forward, propagate: forward.is_some(), ..lsa })
    }

    // §3.1
    pub(crate) fn elect_translators(&mut self) {
        let (cx, topology) = (&mut self.cx, &self.topology);
        for (id, area) in &mut cx.areas {
            let outranked = topology.routers.iter().any(|(&(other, there), to)| {
                let rival = there == *id && to.flags.border;
                let stronger = to.flags.translator || other > cx.router_id;
                rival && stronger && topology.boundary_router(other).is_some()
            });
            area.translator = match (cx.settings.area(*id).translator, area.translator) {
                _ if area.area_type != AreaType::Nssa || !topology.border => Translator::Disabled,
                (TranslatorRole::Never, _) => Translator::Disabled,
                (TranslatorRole::Always, _) => Translator::Enabled,
                _ if !outranked => Translator::Elected,
                // It seemed to be elected only while it had not heard of its rivals.
                _ if cx.restart.is_learning() => Translator::Disabled,
                (_, Translator::Elected) => Translator::Deposed(cx.now + STABILITY),
                (_, Translator::Deposed(until)) if until > cx.now => Translator::Deposed(until),
                _ => Translator::Disabled,
            };
            if let Translator::Deposed(until) = area.translator {
                cx.timers.hasten(Timer::Lapse, until);
            }
        }
    }

    fn translatable(&self, path: &Path<V>) -> Option<External<V>> {
        let Source::Nssa(lsa) = path.source else { return None };
        let translates = self.cx.areas.get(&path.area)?.translator != Translator::Disabled;
        (translates && lsa.propagate && lsa.forward.is_some()).then_some(lsa)
    }

    // §3.2
    pub(super) fn translation(&self, prefix: Prefix<V>) -> Option<External<V>> {
        let settings = &self.cx.settings;
        let single = || {
            let path = self.table.networks.get(&prefix)?;
            let (area, lsa) = (settings.area(path.area), self.translatable(path)?);
            let forward = lsa.forward.filter(|_| !area.suppress_forward);
            let lsa = External { forward, propagate: false, ..lsa };
            area.nssa_ranges.around(prefix).is_none().then_some(lsa)
        };
        settings.areas.keys().find_map(|area| self.nssa_range(prefix, *area)).or_else(single)
    }

    fn nssa_range(&self, prefix: Prefix<V>, area: AreaId) -> Option<External<V>> {
        let ranges = &self.cx.settings.area(area).nssa_ranges;
        let range = ranges.advertised(prefix)?;
        let paths = members::<V, _>(&self.table.networks, ranges, prefix).map(|(_, path)| path);
        let lsas = paths.filter(|path| path.area == area).filter_map(|path| {
            let lsa = self.translatable(path)?;
            let ExternalMetric { type2, value } = lsa.metric;
            let value = if type2 { value + 1 } else { path.cost };
            Some(External { metric: ExternalMetric { type2, value }, ..lsa })
        });
        condense(prefix, range, lsas)
    }
}
