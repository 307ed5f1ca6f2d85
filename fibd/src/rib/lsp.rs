//! Incoming labels: those with next hops of their own, and LDP's, which follow a prefix's route.

use ipnet::IpNet;
use weft_dataplane::InterfaceId;
use weft_types::{Binding, Gateway, Label, Lsp, NextHop, Protocol, Target, VrfName};

use super::group::Forwarding;
use super::{Edit, News, Rib};

const DEFAULT: VrfName = VrfName::DEFAULT;

/// One protocol's wish for a label. If several want it, the first in `Protocol`'s order has it.
pub(super) struct Claim {
    pub(super) protocol: Protocol,
    pub(super) forwarding: Forwarding,
    is_stale: bool,
}

pub(super) struct Fec {
    pub(super) binding: Binding,
    /// Where the local label leads.
    pub(super) installed: Option<Forwarding>,
    is_stale: bool,
}

fn label_towards(binding: &Binding, target: Target) -> Option<Label> {
    let Target::Neighbor(address, link) = target else { return None };
    let gateway = Gateway::new(address, link);
    binding.remote.iter().find(|(own, _)| *own == gateway).map(|(_, label)| *label)
}

impl Rib {
    pub(crate) fn set_lsp(&mut self, label: Label, protocol: Protocol, lsp: Option<&Lsp>) {
        let forwarding = lsp.map(|lsp| self.hold(DEFAULT, &lsp.next_hops));
        let claims = self.claims.entry(label).or_default();
        let old =
            claims.iter().position(|claim| claim.protocol == protocol).map(|at| claims.remove(at));
        claims.extend(forwarding.map(|forwarding| Claim { protocol, forwarding, is_stale: false }));
        claims.sort_by_key(|claim| claim.protocol);
        self.news.extend(claims.iter().map(|claim| News::Lsp(label, claim.protocol)));
        self.edits
            .push(Edit::Label(label, claims.first().map(|claim| Self::entry(claim.forwarding))));
        if claims.is_empty() {
            self.claims.remove(&label);
        }
        old.into_iter().for_each(|old| self.release(DEFAULT, old.forwarding));
    }

    /// It follows the labelled paths to its far end, as a VPN's route does.
    pub(crate) fn set_pseudowire(&mut self, id: InterfaceId, hop: Option<NextHop>) {
        let forwarding = hop.map(|hop| self.hold(DEFAULT, &[hop]));
        self.edits.push(Edit::Pseudowire(id, forwarding.map(Self::entry)));
        let old = self.pseudowires.remove(&id);
        self.pseudowires.extend(forwarding.map(|it| (id, it)));
        old.into_iter().for_each(|old| self.release(DEFAULT, old));
    }

    /// The protocol whose next hops the label follows.
    pub(crate) fn lsp_holder(&self, label: Label) -> Option<Protocol> {
        Some(self.claims.get(&label)?.first()?.protocol)
    }

    pub(crate) fn lsps_of(&self, protocol: Protocol) -> impl Iterator<Item = (Label, Lsp)> {
        self.claims.iter().filter_map(move |(label, claims)| {
            let way = claims.iter().find(|claim| claim.protocol == protocol)?.forwarding;
            let hops = self.hops_of(way.group).iter().filter_map(|hop| way.complete(hop));
            Some((*label, Lsp { next_hops: hops.collect() }))
        })
    }

    pub(crate) fn ldp_bindings(&self) -> impl Iterator<Item = (IpNet, Binding)> {
        self.bindings.iter().map(|(prefix, fec)| (*prefix, fec.binding.clone()))
    }

    /// The highest of these labels that is in use.
    pub(crate) fn last_used_label(&self, range: std::ops::RangeInclusive<Label>) -> Option<Label> {
        let claimed = self.claims.range(range.clone()).next_back().map(|(label, _)| *label);
        claimed.max(self.bound_labels.range(range).next_back().map(|(label, _)| *label))
    }

    /// The caller sees to it that a local label is LDP's own.
    pub(crate) fn set_binding(&mut self, prefix: IpNet, binding: Option<Binding>) {
        let prefix = prefix.trunc();
        let local = binding.as_ref().and_then(|binding| binding.local);
        let old = match binding {
            Some(binding) => {
                // Most labels come from neighbours that the route does not lead to.
                if self.forwards_alike(prefix, &binding)
                    && let Some(fec) = self.bindings.get_mut(&prefix)
                {
                    (fec.binding, fec.is_stale) = (binding, false);
                    return;
                }
                self.bindings.insert(prefix, Fec { binding, installed: None, is_stale: false })
            }
            None => self.bindings.remove(&prefix),
        };
        // A label may have passed to another prefix before this one's loss of it is told.
        let old_label =
            old.as_ref().and_then(|fec| fec.binding.local).filter(|old| Some(*old) != local);
        if let Some(label) = old_label.filter(|label| self.bound_labels.get(label) == Some(&prefix))
        {
            self.bound_labels.remove(&label);
            self.edits.push(Edit::Label(label, None));
        }
        self.bound_labels.extend(local.map(|label| (label, prefix)));
        if self.selected(DEFAULT, prefix).is_some() {
            // Daemons see routes without LDP's labels, so there is no news.
            self.install_best(DEFAULT, prefix);
        } else {
            self.refresh_local_label(prefix);
        }
        old.and_then(|fec| fec.installed).into_iter().for_each(|old| self.release(DEFAULT, old));
    }

    /// Whether packets would go just as they do under the prefix's present binding.
    fn forwards_alike(&self, prefix: IpNet, new: &Binding) -> bool {
        let Some(old) = self.binding(DEFAULT, prefix).filter(|old| old.local == new.local) else {
            return false;
        };
        let route =
            self.selected(DEFAULT, prefix).map(|route| &self.groups[route.forwarding.group]);
        let mut paths = route.iter().flat_map(|group| &group.paths);
        paths.all(|path| label_towards(old, path.target) == label_towards(new, path.target))
            && new.local.is_none_or(|label| self.bound_labels.get(&label) == Some(&prefix))
    }

    /// A path to a prefix, with the label that its gateway wants unless it has labels already.
    pub(super) fn with_ldp_label(&self, vrf: VrfName, prefix: IpNet, path: NextHop) -> NextHop {
        let is_open = path.labels.is_empty() && path.vrf == Some(DEFAULT);
        let binding = self.binding(vrf, prefix).filter(|_| is_open);
        match binding.and_then(|binding| label_towards(binding, path.target)) {
            Some(label) => NextHop { labels: label.into(), ..path },
            None => path,
        }
    }

    pub(super) fn labelled_paths(&self, prefix: IpNet, route: Forwarding) -> Vec<NextHop> {
        self.paths(route).map(|path| self.with_ldp_label(DEFAULT, prefix, path)).collect()
    }

    pub(super) fn refresh_local_label(&mut self, prefix: IpNet) {
        let local = self.binding(DEFAULT, prefix).and_then(|binding| binding.local);
        let Some(label) = local.filter(|label| self.bound_labels.get(label) == Some(&prefix))
        else {
            return;
        };
        let route = self.selected(DEFAULT, prefix).map(|route| route.forwarding);
        let installed = route.map(|route| {
            // A leg with no label cannot carry what lies beneath this one.
            let mut paths = self.labelled_paths(prefix, route);
            if paths.iter().any(|path| !path.labels.is_empty()) {
                paths.retain(|path| !path.labels.is_empty());
            }
            self.hold(DEFAULT, &paths)
        });
        self.edits.push(Edit::Label(label, installed.map(Self::entry)));
        let fec = self.bindings.get_mut(&prefix);
        let old = fec.and_then(|fec| std::mem::replace(&mut fec.installed, installed));
        old.into_iter().for_each(|old| self.release(DEFAULT, old));
    }

    pub(super) fn mark_labels_stale(&mut self, protocol: Protocol) {
        let claims = self.claims.values_mut().flatten().filter(|claim| claim.protocol == protocol);
        claims.for_each(|claim| claim.is_stale = true);
        if protocol == Protocol::Ldp {
            self.bindings.values_mut().for_each(|fec| fec.is_stale = true);
        }
    }

    pub(super) fn has_stale_labels(&self, protocol: Protocol) -> bool {
        self.claims.values().flatten().any(|claim| claim.protocol == protocol && claim.is_stale)
            || protocol == Protocol::Ldp && self.bindings.values().any(|fec| fec.is_stale)
    }

    pub(super) fn sweep_labels(&mut self, protocol: Protocol) {
        let is_stale = |claim: &Claim| claim.protocol == protocol && claim.is_stale;
        let labels = self.claims.iter().filter(|(_, claims)| claims.iter().any(is_stale));
        for label in labels.map(|(label, _)| *label).collect::<Vec<_>>() {
            self.set_lsp(label, protocol, None);
        }
        let prefixes =
            self.bindings.iter().filter(|(_, fec)| protocol == Protocol::Ldp && fec.is_stale);
        for prefix in prefixes.map(|(prefix, _)| *prefix).collect::<Vec<_>>() {
            self.set_binding(prefix, None);
        }
    }
}
