//! Whether two paths to equal or nested prefixes overlap.

use std::collections::BTreeSet;
use std::rc::Rc;

use ipnet::IpNet;
use weft_types::{Asn, RouteTarget, Site};

use super::Origin;
use crate::rib::path::{Home, Path, Source};
use crate::rib::{Rib, Slot, Table, TableId, export};

#[derive(Clone, Copy)]
pub(super) struct Held<'a> {
    pub(super) slot: Slot,
    pub(super) path: &'a Path,
}

/// Whether a path says that its prefix is at its site. It does so even while its next hop is
/// unreachable, or a flap in the core would hand the prefix over.
pub(super) fn is_claim(prefix: IpNet, path: &Path) -> bool {
    prefix.prefix_len() > 0
        && path.shared.refusal.is_none()
        && !matches!(path.shared.source, Source::Aggregate | Source::Network { confirmed: false })
}

pub(super) fn held(table: &Table, slot: Slot) -> impl Iterator<Item = Held<'_>> {
    let claims = table.paths(slot).iter().filter(move |it| is_claim(table.key(slot).prefix, it));
    claims.map(move |path| Held { slot, path })
}

pub(super) struct Claims<'a> {
    pub(super) rib: &'a Rib,
    pub(super) id: TableId,
    pub(super) table: &'a Table,
}

impl Claims<'_> {
    pub(super) fn overlap(&self, one: Held<'_>, other: Held<'_>) -> bool {
        let (outer, inner) =
            if self.prefix(one) < self.prefix(other) { (one, other) } else { (other, one) };
        // A dual-homed site's prefixes nest freely in one that both its origins have.
        let is_shared = |twin| self.is_one_site(twin, inner) && self.are_twins(twin, outer);
        !self.is_one_site(outer, inner) && !held(self.table, outer.slot).any(is_shared)
    }

    /// Whether two paths to one prefix are of one site, which may be dual-homed and have no SoO.
    pub(super) fn are_twins(&self, one: Held<'_>, other: Held<'_>) -> bool {
        self.is_one_site(one, other)
            || self.likeness(one).is_some_and(|own| Some(own) == self.likeness(other))
    }

    pub(super) fn origin(&self, held: Held<'_>) -> Option<Origin> {
        Some(Origin { prefix: self.prefix(held), site: self.site(held)? })
    }

    fn prefix(&self, held: Held<'_>) -> IpNet {
        self.table.key(held.slot).prefix
    }

    fn is_one_site(&self, one: Held<'_>, other: Held<'_>) -> bool {
        self.rib.site_of(self.id, one.path) == self.rib.site_of(self.id, other.path)
            || self.site(one) == self.site(other)
            || self.belongs_to(one, other.path)
            || self.belongs_to(other, one.path)
    }

    /// Whether a route of this router is the link to a neighbour, leads to it, or leads nowhere.
    fn belongs_to(&self, own: Held<'_>, learned: &Path) -> bool {
        let (Source::Network { .. } | Source::Redistributed(_), Some(giver)) =
            (&own.path.shared.source, learned.giver())
        else {
            return false;
        };
        let (prefix, addresses) =
            (self.prefix(own), [giver.address, learned.shared.attributes.next_hop]);
        let foreign = self.rib.vrf(self.id).and_then(|vrf| vrf.foreign.get(&prefix));
        match foreign.map(|it| (it.route.next_hop, it.route.interface)) {
            Some((Some(gateway), _)) => addresses.contains(&gateway),
            Some((None, Some(_))) => addresses.iter().any(|address| prefix.contains(address)),
            _ => true,
        }
    }

    fn site(&self, held: Held<'_>) -> Option<Site> {
        let exported = self.exported(held).and_then(|path| self.rib.site_of(self.id, &path));
        let origin = exported.filter(|site| matches!(site, Site::Origin(_)));
        origin.or_else(|| self.rib.site_of(self.id, held.path))
    }

    /// What tells a site without an SoO: its targets, and the AS that its route began in.
    fn likeness(&self, held: Held<'_>) -> Option<(BTreeSet<RouteTarget>, Option<Asn>)> {
        let exported = self.exported(held);
        let attributes = &exported.as_ref().unwrap_or(held.path).shared.attributes;
        let has_origin = matches!(self.site(held), Some(Site::Origin(_)));
        (!has_origin).then(|| (attributes.route_targets().collect(), attributes.as_path.origin()))
    }

    /// A VRF's own path gets its targets, and perhaps its SoO, only as it leaves.
    fn exported(&self, held: Held<'_>) -> Option<Path> {
        let TableId::Unicast(vrf, _) = self.id else { return None };
        let vpn = &self.rib.vrf(self.id).filter(|_| !held.path.is_imported())?.config.vpn;
        let (own, home) = ((*held.path.shared).clone(), Home { vrf, via: None });
        let shared = export::for_vpn(vpn, own, home, self.table.key(held.slot))?;
        Some(Path::plain(Rc::new(shared)))
    }
}
