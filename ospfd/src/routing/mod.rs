//! The routing table (RFC 2328 §16). The areas' trees are calculated at one go. All that hangs
//! from them is brought up to date one prefix at a time, and only so many prefixes in a turn.

mod choice;
pub(crate) mod path;
mod spf;
pub(crate) mod topology;

use std::collections::{BTreeMap, BTreeSet};

use self::path::Path;
use self::topology::Topology;
use crate::context::{Output, Timer};
use crate::database::{LAST_PLACE, Place, Scope, following};
use crate::instance::Instance;
use crate::packet::Lsa;
use crate::settings::Settings;
use crate::version::{Advertisement, Prefix, Version};

const PREFIXES_PER_TURN: usize = 128;

pub(crate) struct Table<V: Version> {
    pub networks: BTreeMap<Prefix<V>, Path<V>>,
    /// Other routers' summary and external LSAs, by their prefixes.
    claims: BTreeSet<(Prefix<V>, Place)>,
    /// How many of those have a forwarding address, and so depend on other prefixes.
    forwarded: usize,
    stale: BTreeSet<Prefix<V>>,
    /// How far a pass over all prefixes has come.
    sweep: Option<Prefix<V>>,
    /// Whether another pass is to follow.
    sweep_due: bool,
}

impl<V: Version> Table<V> {
    pub(crate) fn new() -> Self {
        Self {
            networks: BTreeMap::new(),
            claims: BTreeSet::new(),
            forwarded: 0,
            stale: BTreeSet::new(),
            sweep: None,
            sweep_due: false,
        }
    }
}

impl<V: Version> Instance<V> {
    /// §13.2. Each of the two is `None` unless it is live.
    pub(crate) fn lsa_changed(&mut self, place: Place, before: Option<&Lsa>, after: Option<&Lsa>) {
        let (scope, key) = place;
        let ours = key.router == self.cx.router_id;
        if V::TOPOLOGY.contains(&key.kind) {
            self.cx.schedule_spf();
            if matches!(scope, Scope::Link(_)) {
                self.cx.schedule_review();
            }
        } else if !ours {
            before.into_iter().for_each(|lsa| self.index(place, lsa, false));
            after.into_iter().for_each(|lsa| self.index(place, lsa, true));
        }
    }

    fn index(&mut self, place: Place, lsa: &Lsa, live: bool) {
        let table = &mut self.table;
        let prefix = match V::advertisement(lsa) {
            None => return,
            Some(Advertisement::BoundaryRouter { .. }) => return self.cx.schedule_spf(),
            Some(Advertisement::Network { prefix, .. }) => {
                if table.forwarded > 0 {
                    self.cx.schedule_spf();
                }
                prefix
            }
            Some(Advertisement::External(external)) => {
                let one = usize::from(external.forward.is_some());
                table.forwarded = if live { table.forwarded + one } else { table.forwarded - one };
                external.prefix
            }
        };
        match live {
            true => table.claims.insert((prefix, place)),
            false => table.claims.remove(&(prefix, place)),
        };
        self.reconsider_prefix(prefix);
    }

    pub(crate) fn reconsider_prefix(&mut self, prefix: Prefix<V>) {
        self.table.stale.insert(prefix);
        self.cx.schedule(Timer::Prefixes);
    }

    pub(crate) fn calculate(&mut self) {
        self.cx.spf_pace.ran(self.cx.now);
        self.spf_runs += 1;
        self.topology = Topology::new(&self.cx, &self.active());
        self.elect_translators();
        self.table.sweep_due = true;
        self.cx.schedule(Timer::Prefixes);
        self.cx.schedule_review();
        if self.cx.restart.is_learning() {
            self.cx.schedule(Timer::Restart);
        }
    }

    /// Takes a turn at the prefixes whose routes or LSAs may be out of date.
    pub(crate) fn update_prefixes(&mut self) {
        // RFC 3623 §2 (2). A pass over all prefixes follows the restart.
        if self.cx.restart.is_learning() {
            self.table.stale.clear();
            return self.update_tunnels();
        }
        for _ in 0..PREFIXES_PER_TURN / 2 {
            let prefixes = [self.table.stale.pop_first(), self.next_in_sweep()];
            if prefixes == [None; 2] {
                self.table.stale = BTreeSet::new();
                self.update_aggregates();
                self.finish_restart();
                // A virtual link's packets need the routes that have now been given to fibd.
                return self.update_tunnels();
            }
            for prefix in prefixes.into_iter().flatten() {
                self.set_path(prefix, self.best_path(prefix));
                self.prefix_changed(prefix);
            }
        }
        self.cx.schedule(Timer::Prefixes);
    }

    /// A pass ends before the next begins, or a restless area could starve the last prefixes.
    fn next_in_sweep(&mut self) -> Option<Prefix<V>> {
        let Table { networks, claims, sweep, sweep_due, .. } = &mut self.table;
        let Some(after) = *sweep else {
            *sweep = std::mem::take(sweep_due).then_some(V::DEFAULT_ROUTE);
            return *sweep;
        };
        let rest = following(Some(after));
        let candidates = [
            networks.range(rest).next().map(|(prefix, _)| *prefix),
            claims.range((after, LAST_PLACE)..).map(|(prefix, _)| *prefix).find(|it| *it > after),
            self.topology.next_prefix(after),
            self.imports.routes.range(rest).next().map(|(prefix, _)| *prefix),
            self.announced.next_prefix(after),
        ];
        *sweep = candidates.into_iter().flatten().min();
        sweep.or_else(|| self.next_in_sweep())
    }

    /// Tells fibd, if it makes a difference there.
    fn set_path(&mut self, prefix: Prefix<V>, path: Option<Path<V>>) {
        let old = match path.clone() {
            Some(path) => self.table.networks.insert(prefix, path),
            None => self.table.networks.remove(&prefix),
        };
        if old != path {
            let cx = &mut self.cx;
            let [old, new] = [old, path].map(|path| path?.route(cx.router_id, &cx.settings));
            if old != new {
                cx.out.push(Output::Route(cx.vrf, prefix.into(), new));
            }
        }
    }

    /// Tells fibd of the routes that differ from what other settings gave, or without any of all.
    pub(crate) fn restate_routes(&mut self, old: Option<&Settings>) {
        let cx = &mut self.cx;
        for (prefix, path) in &self.table.networks {
            let route = path.route(cx.router_id, &cx.settings);
            if route != old.and_then(|old| path.route(cx.router_id, old)) {
                cx.out.push(Output::Route(cx.vrf, (*prefix).into(), route));
            }
        }
    }

    pub(crate) fn withdraw_routes(&mut self) {
        while let Some((&prefix, _)) = self.table.networks.first_key_value() {
            self.set_path(prefix, None);
        }
    }
}
