//! The summary, external and NSSA LSAs about one prefix, which all have one id.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use weft_types::Family;

use crate::database::{Scope, following};
use crate::instance::Instance;
use crate::packet::{Content, LsaKey, LsaType};
use crate::settings::AreaType;
use crate::version::{Advertisement, Prefix, Version};

pub(crate) struct Announced<V: Version> {
    ids: BTreeMap<Prefix<V>, Ipv4Addr>,
    holders: BTreeMap<Ipv4Addr, Prefix<V>>,
    /// Those whose members have changed. They wait until no other prefix does.
    aggregates: BTreeSet<Prefix<V>>,
}

impl<V: Version> Announced<V> {
    pub(crate) fn new() -> Self {
        Self { ids: BTreeMap::new(), holders: BTreeMap::new(), aggregates: BTreeSet::new() }
    }

    pub(crate) fn next_prefix(&self, after: Prefix<V>) -> Option<Prefix<V>> {
        self.ids.range(following(Some(after))).next().map(|(prefix, _)| *prefix)
    }

    /// Returns the prefix's id, and the prefix that has had to give it up. Only a host route, which
    /// has no other choice, takes one away.
    fn assign(&mut self, prefix: Prefix<V>) -> Option<(Ipv4Addr, Option<Prefix<V>>)> {
        if let Some(id) = self.ids.get(&prefix) {
            return Some((*id, None));
        }
        let only = || V::ids(prefix).next().filter(|_| V::ids(prefix).nth(1).is_none());
        let id = V::ids(prefix).find(|id| !self.holders.contains_key(id)).or_else(only)?;
        let evicted = self.holders.insert(id, prefix).inspect(|old| _ = self.ids.remove(old));
        self.ids.insert(prefix, id);
        Some((id, evicted))
    }

    fn release(&mut self, prefix: Prefix<V>) -> Option<Ipv4Addr> {
        self.ids.remove(&prefix).inspect(|id| _ = self.holders.remove(id))
    }
}

impl<V: Version> Instance<V> {
    /// Gives each prefix the id that it had before a graceful restart (RFC 5187 §3.1).
    pub(crate) fn adopt_ids(&mut self) {
        let entries = self.cx.database.range(..);
        let ours =
            entries.filter(|((_, key), it)| key.router == self.cx.router_id && !it.is_flushed());
        let Announced { ids, holders, .. } = &mut self.announced;
        for ((_, key), entry) in ours {
            let prefix = match V::advertisement(&entry.lsa) {
                Some(Advertisement::Network { prefix, .. }) => prefix,
                Some(Advertisement::External(external)) => external.prefix,
                _ => continue,
            };
            if !ids.contains_key(&prefix) && !holders.contains_key(&key.id) {
                ids.insert(prefix, key.id);
                holders.insert(key.id, prefix);
            }
        }
    }

    /// The prefix's path, or another protocol's route to it, may have changed.
    pub(crate) fn prefix_changed(&mut self, prefix: Prefix<V>) {
        let settings = &self.cx.settings;
        let lists = settings.areas.values().map(|area| &area.nssa_ranges);
        let around = lists.chain([&settings.summary_addresses]).filter_map(|it| it.around(prefix));
        self.announced.aggregates.extend(around.filter_map(V::Family::prefix));
        if !self.announced.aggregates.contains(&prefix) {
            self.announce(prefix);
        }
    }

    pub(crate) fn update_aggregates(&mut self) {
        for prefix in std::mem::take(&mut self.announced.aggregates) {
            self.announce(prefix);
        }
    }

    /// Every LSA that we could have about the prefix, and what it should be.
    fn announcements(&self, prefix: Prefix<V>) -> Vec<(Scope, LsaType, Option<Content>)> {
        let own = self.own_external(prefix);
        let mut all = Vec::new();
        for (&id, area) in &self.cx.areas {
            let active = self.topology.areas.contains_key(&id);
            let mut add = |kind, advertisement: Option<_>| {
                let content = advertisement.filter(|_| active);
                all.push((
                    Scope::Area(id),
                    kind,
                    content.map(|it| V::announce(&it, area.area_type)),
                ));
            };
            add(V::SUMMARY, self.summary(prefix, id));
            if area.area_type == AreaType::Nssa {
                add(V::NSSA, self.nssa_external(prefix, id, own).map(Advertisement::External));
            }
        }
        let external = own.or_else(|| self.translation(prefix)).filter(|_| self.has_normal_area());
        let content = |it| V::announce(&Advertisement::External(it), AreaType::Normal);
        all.push((Scope::Domain, V::EXTERNAL, external.map(content)));
        all
    }

    pub(super) fn has_normal_area(&self) -> bool {
        self.topology.areas.values().any(|area| area.area_type == AreaType::Normal)
    }

    fn announce(&mut self, prefix: Prefix<V>) {
        let announcements = self.announcements(prefix);
        let (id, evicted) = if announcements.iter().all(|(.., content)| content.is_none()) {
            let Some(id) = self.announced.release(prefix) else { return };
            (id, None)
        } else if let Some(assigned) = self.announced.assign(prefix) {
            assigned
        } else {
            return tracing::warn!("{prefix} is not advertised: others have all of its LSA ids");
        };
        for (scope, kind, content) in announcements {
            self.want((scope, LsaKey { kind, id, router: self.cx.router_id }), content);
        }
        evicted.into_iter().for_each(|other| self.announce(other));
    }
}
