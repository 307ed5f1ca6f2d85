//! Which site a path of a VRF comes from, and what fibd needs for keeping sites apart.

use std::net::IpAddr;

use weft_policy::Community;
use weft_types::{Afi, Rd, RouteTarget, Site, TargetUse, VrfName};

use super::path::{Path, Source};
use super::{Rib, TableId};
use crate::event::Action;

impl Rib {
    /// `id` is that of the VRF's table.
    pub(crate) fn site_of(&self, id: TableId, path: &Path) -> Option<Site> {
        let (TableId::Unicast(name, _), attributes) = (id, &path.shared.attributes) else {
            return None;
        };
        let origin = attributes.extended_communities.iter().find_map(|it| Community::site_in(*it));
        Some(match (origin, &path.shared.source) {
            (Some(origin), _) => Site::Origin(origin),
            (None, Source::Export(home) | Source::Leak(home)) => Site::Vrf(home.vrf),
            (None, Source::Peer(_)) if path.is_imported() => {
                Site::Remote(self.imported_from(id, path)?, attributes.next_hop.to_canonical())
            }
            (None, Source::Peer(sender)) => Site::Neighbor(sender.address),
            (None, _) => Site::Vrf(name),
        })
    }

    pub(super) fn tell_imports(&mut self, name: VrfName, afi: Afi) {
        let vpn = self.vrfs.get(&(name, afi)).map(|vrf| &vrf.config.vpn);
        let targets = vpn.into_iter().flat_map(|vpn| vpn.imported()).collect();
        self.actions.push(Action::Targets(name, TargetUse::Import(afi), targets));
    }

    pub(super) fn tell_distinguisher(&mut self, name: VrfName, afi: Afi) {
        let rd = self.vrfs.get(&(name, afi)).and_then(|vrf| vrf.config.vpn.exported_rd());
        self.actions.push(Action::Distinguisher(name, afi, rd));
    }

    /// The PEs from which paths were imported, each with its route distinguisher.
    pub(super) fn imports_of(&self, id: TableId, paths: &[&Path]) -> Vec<(IpAddr, Rd)> {
        let remote = paths.iter().filter(|path| matches!(path.shared.source, Source::Peer(_)));
        let import =
            |path: &&Path| path.forwarding()?.target.gateway().zip(self.imported_from(id, path));
        let mut imports: Vec<_> = remote.filter_map(import).collect();
        imports.sort_unstable();
        imports
    }
}

/// A packet may take any of the paths, so only the targets that all have hold for it.
pub(super) fn common_targets(paths: &[&Path]) -> Vec<RouteTarget> {
    let has = |path: &Path, target| path.shared.attributes.route_targets().any(|it| it == target);
    let Some((first, others)) = paths.split_first() else { return Vec::new() };
    let targets = first.shared.attributes.route_targets();
    targets.filter(|target| others.iter().all(|path| has(path, *target))).collect()
}
