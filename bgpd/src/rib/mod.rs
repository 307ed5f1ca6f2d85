//! All routes: a table for each VRF and address family, the VPN tables that join them, and the
//! table of the targets that each router wants.
//!
//! A change only marks its destination. [`Rib::work`] then chooses, exports and installs, a bounded
//! number at a time.
//!
//! | | |
//! |---|---|
//! | `table`, `index`, `bits`, `path` | the stores |
//! | `link`, `intake` | a peer's part in a table, and what is taken from it |
//! | `local`, `aggregate` | what this router originates |
//! | `work`, `decision`, `next_hops` | the choice, and what it needs of fibd |
//! | `import`, `export` | from one table to another |
//! | `site`, `overlap/` | whose a path is, and whether another site has its addresses |
//! | `audience`, `outbound`, `batch`, `constraint` | what each peer is told |
//! | `policy`, `explain` | routes as route maps see them; reasons for `show` |

mod aggregate;
mod audience;
mod batch;
mod bits;
mod constraint;
mod decision;
mod explain;
mod export;
mod import;
mod index;
mod intake;
mod link;
mod local;
mod next_hops;
mod outbound;
mod overlap;
mod path;
mod policy;
mod site;
mod table;
mod work;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use foldhash::HashMap;
use ipnet::IpNet;
use weft_types::{Afi, Asn, Label, RouteTarget, VrfName};

use crate::config::{PerAfi, Selection, Unicast};
use crate::event::{Action, Outbox, Unlabelled};
use crate::packet::{AfiSafi, Key};
pub(crate) use audience::Audience;
pub(crate) use decision::{Unusable, cost, lacks_label_path};
pub(crate) use explain::Verdict;
pub(crate) use intake::{Intake, Refusal};
pub(crate) use local::Foreign;
pub(crate) use next_hops::Reachability;
pub(crate) use outbound::{Outbound, Queue};
pub(crate) use overlap::{Origin, Overlap};
pub(crate) use path::{Path, Sender, SessionId, Source};
pub(crate) use table::{Slot, Table};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum TableId {
    Constraint,
    Vpn(Afi),
    Unicast(VrfName, Afi),
}

impl TableId {
    pub(crate) fn of(vrf: VrfName, family: AfiSafi) -> Self {
        match family {
            AfiSafi::Constraint => Self::Constraint,
            _ if family.is_vpn() => Self::Vpn(family.afi()),
            _ => Self::Unicast(vrf, family.afi()),
        }
    }
}

/// What a VRF's tables need to know of their router.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Identity {
    pub(crate) asn: Option<Asn>,
    pub(crate) router_id: Option<Ipv4Addr>,
    /// The AS of the default VRF, which OSPF needs for its VPN route tag.
    pub(crate) backbone_as: Option<Asn>,
    pub(crate) selection: Selection,
    pub(crate) rejects_overlaps: bool,
}

/// One address family of a VRF, apart from its table.
#[derive(Default)]
struct Vrf {
    config: Unicast,
    identity: Identity,
    /// What fibd has selected from other protocols.
    foreign: BTreeMap<IpNet, Foreign>,
    aggregates: aggregate::Aggregates,
    /// Only while fibd forwards it.
    label: Option<Label>,
    /// Why there is none.
    unlabelled: Unlabelled,
    /// Those of the exported routes that have one for their next hop.
    hop_labels: HashMap<Slot, next_hops::LocalLabel>,
    /// The work is to give fibd each route, changed or not.
    reinstalling: bool,
}

/// What waits while this router restarts (RFC 4724 §4.1). Memberships never do: peers need them
/// before they can give their routes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Hold {
    #[default]
    Nothing,
    Updates,
    Selection,
}

#[derive(Default)]
pub(crate) struct Rib {
    pub(crate) actions: Outbox,
    pub(crate) hold: Hold,
    tables: HashMap<TableId, Box<Table>>,
    vrfs: HashMap<(VrfName, Afi), Vrf>,
    pool: path::Pool,
    next_hops: next_hops::NextHops,

    importers: HashMap<(Afi, RouteTarget), BTreeSet<VrfName>>,
    /// The VRFs that have each in an `import vrf`.
    borrowers: HashMap<(VrfName, Afi), BTreeSet<VrfName>>,
    drops_unimported: PerAfi<bool>,
    memberships: BTreeSet<Key>,

    /// The tables that may have work, and those that may have waiting slots.
    busy: BTreeSet<TableId>,
    waiting: BTreeSet<TableId>,
    last_vrf: Option<TableId>,
    /// The VRFs that wait for their label.
    unlabelled: BTreeSet<(VrfName, Afi)>,
    has_answers: bool,
    /// The VRFs in which the way to a next hop has changed.
    moved: BTreeSet<VrfName>,
    /// Some VRF has new terms, so the work on the VPN table is to offer each path again.
    reimporting: PerAfi<bool>,
    interests_are_outdated: bool,
    /// How many each VRF has had since its log was last summed up.
    pub(crate) recent_overlaps: BTreeMap<VrfName, usize>,
}

impl Rib {
    pub(crate) fn new() -> Self {
        let ids = [TableId::Constraint, TableId::Vpn(Afi::Ipv4), TableId::Vpn(Afi::Ipv6)];
        Self { tables: ids.into_iter().map(|id| (id, Box::default())).collect(), ..Self::default() }
    }

    pub(crate) fn table(&self, id: TableId) -> Option<&Table> {
        self.tables.get(&id).map(|table| &**table)
    }

    /// Lends a table for a change that may reach other tables, and may leave work.
    fn with_table<T>(
        &mut self,
        id: TableId,
        change: impl FnOnce(&mut Self, &mut Table) -> T,
    ) -> Option<T> {
        let mut table = self.tables.remove(&id)?;
        let result = change(self, &mut table);
        if !table.dirty.is_empty() {
            self.busy.insert(id);
        }
        self.tables.insert(id, table);
        Some(result)
    }

    fn reconsider(&mut self, id: TableId) {
        self.with_table(id, |_, table| table.reconsider_all());
    }

    fn vrf(&self, id: TableId) -> Option<&Vrf> {
        let TableId::Unicast(name, afi) = id else { return None };
        self.vrfs.get(&(name, afi))
    }

    pub(crate) fn configure(
        &mut self,
        name: VrfName,
        afi: Afi,
        config: &Unicast,
        identity: Identity,
    ) {
        let (id, vrf) = (TableId::Unicast(name, afi), self.vrfs.entry((name, afi)).or_default());
        self.tables.entry(id).or_default();
        if (&vrf.config, vrf.identity) == (config, identity) {
            return;
        }
        let old = std::mem::replace(&mut vrf.config, config.clone());
        let was = std::mem::replace(&mut vrf.identity, identity);
        vrf.reinstalling |=
            (was.backbone_as, old.installing) != (identity.backbone_as, config.installing);
        if vrf.reinstalling || was.selection != identity.selection {
            self.reconsider(id);
        }
        if name.is_default() && was.selection != identity.selection {
            [TableId::Vpn(afi), TableId::Constraint].into_iter().for_each(|id| self.reconsider(id));
        }
        // Unless it takes part in VPNs, the default table has no sites, and may hold the Internet.
        let takes_routes = config.vpn.import || !config.leaks.sources.is_empty();
        let has_sites = !name.is_default() || takes_routes || identity.rejects_overlaps;
        self.with_table(id, |_, it| {
            it.watch_overlaps(has_sites.then_some(identity.rejects_overlaps))
        });
        self.reconcile_imports(name, afi, &old, config);
        self.reconcile_exports(name, afi, &old.vpn, &config.vpn);
        self.reconcile_local(name, afi, &old);
        if old.aggregates != config.aggregates || was != identity {
            self.reconcile_aggregates(name, afi, &old);
        }
    }

    /// Its sessions must have been detached.
    pub(crate) fn remove_vrf(&mut self, name: VrfName) {
        for afi in Afi::ALL {
            self.configure(name, afi, &Unicast::default(), Identity::default());
            self.vrfs.remove(&(name, afi));
            self.unlabelled.remove(&(name, afi));
            self.waiting.remove(&TableId::Unicast(name, afi));
            let Some(table) = self.tables.remove(&TableId::Unicast(name, afi)) else { continue };
            for key in table.slots().map(|slot| table.key(slot)) {
                self.lend(name, afi, key, None);
                self.actions.push(Action::Route(name, key.prefix, None));
            }
        }
    }

    /// Gives fibd all of a VRF's routes again.
    pub(crate) fn reinstall(&mut self, name: VrfName) {
        for afi in Afi::ALL {
            self.vrfs.entry((name, afi)).and_modify(|vrf| vrf.reinstalling = true);
            self.tell_imports(name, afi);
            self.tell_distinguisher(name, afi);
            self.reconsider(TableId::Unicast(name, afi));
        }
    }

    fn may_write(&self, id: TableId) -> bool {
        self.hold == Hold::Nothing || id == TableId::Constraint
    }

    /// The End-of-RIB comes after all that the work will bring.
    fn may_end(&self, id: TableId) -> bool {
        if id == TableId::Constraint { !self.busy.contains(&id) } else { !self.has_work(true) }
    }

    /// Whether `updates_for` has something to do. Without `may_end`, the End-of-RIB waits.
    pub(crate) fn has_updates_for(&self, id: TableId, peer: IpAddr, may_end: bool) -> bool {
        let outbound = self.table(id).and_then(|table| table.link(peer)?.outbound.as_ref());
        self.may_write(id)
            && outbound.is_some_and(|it| {
                it.is_behind() || it.owes_end_of_rib && may_end && self.may_end(id)
            })
    }

    pub(crate) fn updates_for(
        &mut self,
        id: TableId,
        peer: IpAddr,
        may_end: bool,
    ) -> Option<Queue> {
        let may_end = may_end && self.may_end(id);
        let is_due = self.has_updates_for(id, peer, may_end);
        self.tables.get_mut(&id).filter(|_| is_due)?.updates_for(peer, may_end)
    }
}
