//! All that fibd has decided. The pipeline only reads it.

mod interface;
mod isolation;
mod path;
mod policy;
mod tunnel;
mod vrf;

use std::collections::BTreeSet;
use std::hash::Hash;
use std::mem;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use ipnet::IpNet;
use weft_types::{Afi, Label};

pub use interface::{Framing, HOST_MAC, HostLink, Interface, Pseudowire, Vlan, VpnLink};
pub use isolation::{Guard, Membership};
pub use path::{Entry, Path, Target};
pub use policy::{Action, Mss, Placement, Placing, Policy, Qos};
pub use tunnel::{Ends, NESTING, Tunnel, TunnelMode};
use vrf::Counted;
pub(crate) use vrf::{Role, Vrf};

use crate::id::Slots;
use crate::wire::address::is_link_scoped;
use crate::{BridgeId, InterfaceId, Learning, MembershipId, PathListId, Scope, Service, VrfId};

/// Anything may name what does not exist yet, or no longer does: packets that go that way are
/// dropped and counted. A VRF exists as soon as it is named.
#[derive(Default)]
pub struct Tables {
    vrfs: Slots<VrfId, Vrf>,
    interfaces: Slots<InterfaceId, Interface>,
    labels: HashMap<Label, Entry>,
    path_lists: Slots<PathListId, Box<[Path]>>,
    memberships: Slots<MembershipId, Membership>,
    /// The neighbours that paths go through.
    gateways: Slots<InterfaceId, Counted<IpAddr>>,
    wanted: HashMap<Scope, Vec<(Afi, Service)>>,
    /// The subinterfaces.
    vlans: HashMap<Vlan, InterfaceId>,
    tunnels: HashMap<Tunnel, InterfaceId>,
    tunnel_ends: Counted<Ends>,
    machine: Option<InterfaceId>,
    vpn_links: HashMap<VpnLink, InterfaceId>,
    learning: Slots<BridgeId, Learning>,
    members: Slots<BridgeId, BTreeSet<InterfaceId>>,
    /// Where each pseudowire's frames go.
    pseudowires: Slots<InterfaceId, Entry>,
    interface_policies: Slots<InterfaceId, Box<Policy>>,
    vrf_policies: Slots<VrfId, Box<Policy>>,
    host_links: HashMap<u32, HostLink>,
    host_link_indexes: HashMap<(VrfId, Option<InterfaceId>), u32>,
    forwarding_off: [bool; 2],
    hides_core: bool,
    changes: Vec<Change>,
}

/// An edit that the pipeline has to act on.
pub(crate) enum Change {
    Interface { id: InterfaceId, before: Option<Interface> },
    InterfaceRemoved { id: InterfaceId, bridge: Option<BridgeId> },
    Bridge(BridgeId),
    Policy(InterfaceId),
    VrfRemoved(VrfId),
    NewGateway(InterfaceId, IpAddr),
}

impl Tables {
    /// Adds or replaces an interface. New addresses are announced to its link, and its neighbours
    /// are forgotten when it goes down or moves to another VRF.
    pub fn set_interface(&mut self, id: InterfaceId, interface: Interface) {
        if self.interfaces.get(id) == Some(&interface) {
            return;
        }
        let before = self.take_interface(id);
        if interface.up && interface.framing != Framing::Machine {
            self.vrfs.get_or_default(interface.vrf).join(id, &interface);
        }
        match interface.framing {
            Framing::Untagged | Framing::Trunk | Framing::Pseudowire(_) => {}
            Framing::Machine => self.machine = Some(id),
            Framing::Tagged(vlan) => _ = self.vlans.insert(vlan, id),
            Framing::VpnId(link) => _ = self.vpn_links.insert(link, id),
            Framing::Tunnel { tunnel, .. } => {
                self.tunnels.insert(tunnel.as_received(), id);
                self.tunnel_ends.add(tunnel.ends);
            }
        }
        if let Some(bridge) = interface.bridge {
            self.members.get_or_default(bridge).insert(id);
        }
        self.interfaces.insert(id, interface);
        self.changes.push(Change::Interface { id, before });
    }

    /// Its neighbours, counters and wanted packets go with it; its port is detached separately.
    pub fn remove_interface(&mut self, id: InterfaceId) {
        let bridge = self.take_interface(id).and_then(|it| it.bridge);
        self.wanted.remove(&Scope::Interface(id));
        self.interface_policies.remove(id);
        self.changes.push(Change::InterfaceRemoved { id, bridge });
    }

    /// Removes a VRF's routes and counters. Before its id is used again, fibd must also remove or
    /// change what names it: interfaces, host links and `Lookup` paths.
    pub fn remove_vrf(&mut self, id: VrfId) {
        if let Some(vrf) = self.vrfs.get_mut(id) {
            vrf.clear();
        }
        self.wanted.remove(&Scope::Vrf(id));
        self.vrf_policies.remove(id);
        self.changes.push(Change::VrfRemoved(id));
    }

    /// It goes when its interface or VRF does.
    pub fn set_policy(&mut self, at: Scope, policy: Option<Policy>) {
        match at {
            Scope::Vrf(id) => self.vrf_policies.set(id, policy.map(Box::new)),
            Scope::Interface(id) => {
                self.interface_policies.set(id, policy.map(Box::new));
                self.changes.push(Change::Policy(id));
            }
        }
    }

    /// A bridge that does not learn gives each frame to all its other members.
    pub fn set_learning(&mut self, id: BridgeId, learning: Option<Learning>) {
        self.learning.set(id, learning);
        self.changes.push(Change::Bridge(id));
    }

    /// `entry` has the far end's label.
    pub fn set_pseudowire(&mut self, id: InterfaceId, entry: Option<Entry>) {
        self.pseudowires.set(id, entry);
    }

    /// What a VRF asks of the packets that its interfaces take in.
    pub fn set_guard(&mut self, vrf: VrfId, guard: Option<Guard>) {
        self.vrfs.get_or_default(vrf).guard = guard;
    }

    /// `ip multicast flood`
    pub fn set_flooding(&mut self, vrf: VrfId, on: bool) {
        self.vrfs.get_or_default(vrf).floods = on;
    }

    pub fn set_membership(&mut self, id: MembershipId, membership: Option<Membership>) {
        self.memberships.set(id, membership);
    }

    /// `ip forwarding` and `ipv6 forwarding`, for all VRFs. Both are on at first.
    pub fn set_forwarding(&mut self, afi: Afi, on: bool) {
        self.forwarding_off[afi as usize] = !on;
    }

    /// `mpls ip propagate-ttl`, which is on at first.
    pub fn set_ttl_propagation(&mut self, on: bool) {
        self.hides_core = !on;
    }

    /// Adds or replaces a path list, and so moves every route and label that rides on it. Paths
    /// whose interface is down are passed over.
    pub fn set_path_list(&mut self, id: PathListId, paths: &[Path]) {
        for (interface, address) in gateways_of(paths) {
            if self.gateways.get_or_default(interface).add(address) {
                self.changes.push(Change::NewGateway(interface, address));
            }
        }
        self.remove_path_list(id);
        self.path_lists.insert(id, paths.into());
    }

    pub fn remove_path_list(&mut self, id: PathListId) {
        for (interface, address) in gateways_of(&self.path_lists.remove(id).unwrap_or_default()) {
            self.gateways.get_or_default(interface).remove(address);
        }
    }

    pub fn set_route(&mut self, vrf: VrfId, prefix: impl Into<IpNet>, entry: Entry) {
        self.vrfs.get_or_default(vrf).set_route(prefix.into(), Some(entry));
    }

    pub fn remove_route(&mut self, vrf: VrfId, prefix: impl Into<IpNet>) {
        if let Some(vrf) = self.vrfs.get_mut(vrf) {
            vrf.set_route(prefix.into(), None);
        }
    }

    /// A packet that arrives with `label` on top loses it, and follows `entry`. The explicit nulls
    /// need no entry.
    pub fn set_label(&mut self, label: Label, entry: Entry) {
        self.labels.insert(label, entry);
    }

    pub fn remove_label(&mut self, label: Label) {
        self.labels.remove(&label);
    }

    /// Whether such packets go to the control plane. An interface's are those that arrive on it for
    /// a group, a broadcast address or any address of this router in its VRF. A VRF's are those
    /// that come from the backbone, under its own label, for one of its addresses.
    pub fn set_wanted(&mut self, at: impl Into<Scope>, afi: Afi, service: Service, wanted: bool) {
        let at = at.into();
        if let Some(services) = self.wanted.get_mut(&at) {
            services.retain(|other| *other != (afi, service));
        }
        if wanted {
            self.wanted.entry(at).or_default().push((afi, service));
        }
    }

    /// `ifindex` is that of the veth's far end, in the namespace of the host socket.
    pub fn set_host_link(&mut self, ifindex: u32, link: HostLink) {
        self.remove_host_link(ifindex);
        self.host_links.insert(ifindex, link);
        if let Some(displaced) = self.host_link_indexes.insert((link.vrf, link.mirrors), ifindex) {
            self.host_links.remove(&displaced);
        }
    }

    pub fn remove_host_link(&mut self, ifindex: u32) {
        if let Some(link) = self.host_links.remove(&ifindex) {
            self.host_link_indexes.remove(&(link.vrf, link.mirrors));
        }
    }

    fn take_interface(&mut self, id: InterfaceId) -> Option<Interface> {
        let interface = self.interfaces.remove(id)?;
        if let Some(bridge) = interface.bridge {
            self.members.get_or_default(bridge).remove(&id);
        }
        match interface.framing {
            Framing::Untagged | Framing::Trunk | Framing::Pseudowire(_) => {}
            Framing::Machine => self.machine = None,
            Framing::Tagged(vlan) => vacate(&mut self.vlans, vlan, id),
            Framing::VpnId(link) => vacate(&mut self.vpn_links, link, id),
            Framing::Tunnel { tunnel, .. } => {
                vacate(&mut self.tunnels, tunnel.as_received(), id);
                self.tunnel_ends.remove(tunnel.ends);
            }
        }
        if interface.up {
            self.vrfs.get_or_default(interface.vrf).leave(id, &interface);
        }
        Some(interface)
    }
}

/// The pipeline's side.
impl Tables {
    pub(crate) fn take_changes(&mut self) -> Vec<Change> {
        mem::take(&mut self.changes)
    }

    pub(crate) fn vrf(&self, id: VrfId) -> Option<&Vrf> {
        self.vrfs.get(id)
    }

    /// The interface, if frames can pass through it.
    pub(crate) fn port(&self, id: InterfaceId) -> Option<&Interface> {
        self.interfaces.get(id).filter(|interface| interface.up && !interface.loopback)
    }

    pub(crate) fn subinterface(&self, vlan: Vlan) -> Option<InterfaceId> {
        self.vlans.get(&vlan).copied()
    }

    pub(crate) fn tunnel(&self, tunnel: Tunnel) -> Option<InterfaceId> {
        self.tunnels.get(&tunnel).copied()
    }

    pub(crate) fn has_tunnel(&self, ends: Ends) -> bool {
        self.tunnel_ends.contains(&ends)
    }

    pub(crate) fn machine(&self) -> Option<InterfaceId> {
        self.machine
    }

    pub(crate) fn vpn_link(&self, link: VpnLink) -> Option<InterfaceId> {
        self.vpn_links.get(&link).copied()
    }

    pub(crate) fn learning(&self, id: BridgeId) -> Option<&Learning> {
        self.learning.get(id)
    }

    pub(crate) fn members(&self, id: BridgeId) -> impl Iterator<Item = InterfaceId> {
        self.members.get(id).into_iter().flatten().copied()
    }

    pub(crate) fn pseudowire(&self, id: InterfaceId) -> Option<Entry> {
        self.pseudowires.get(id).copied()
    }

    pub(crate) fn policy(&self, at: Scope) -> Option<&Policy> {
        match at {
            Scope::Interface(id) => self.interface_policies.get(id).map(Box::as_ref),
            Scope::Vrf(id) => self.vrf_policies.get(id).map(Box::as_ref),
        }
    }

    pub(crate) fn qos(&self, id: InterfaceId) -> Option<&Arc<Qos>> {
        self.policy(id.into())?.qos.as_ref()
    }

    pub(crate) fn label(&self, label: Label) -> Option<Entry> {
        self.labels.get(&label).copied()
    }

    pub(crate) fn paths(&self, entry: Entry) -> &[Path] {
        self.path_lists.get(entry.paths()).map_or(&[], |paths| paths)
    }

    pub(crate) fn membership(&self, entry: Entry) -> Option<&Membership> {
        self.memberships.get(entry.membership())
    }

    pub(crate) fn gateways(&self, interface: InterfaceId) -> impl Iterator<Item = IpAddr> {
        self.gateways.get(interface).into_iter().flat_map(Counted::iter).copied()
    }

    pub(crate) fn is_gateway(&self, interface: InterfaceId, address: IpAddr) -> bool {
        self.gateways.get(interface).is_some_and(|gateways| gateways.contains(&address))
    }

    pub(crate) fn is_wanted(&self, at: Scope, afi: Afi, service: Service) -> bool {
        self.wanted.get(&at).is_some_and(|services| services.contains(&(afi, service)))
    }

    pub(crate) fn forwards(&self, afi: Afi) -> bool {
        !self.forwarding_off[afi as usize]
    }

    /// For the labels pushed on a packet with this TTL (RFC 3443 §3.1, §3.2).
    pub(crate) fn label_ttl(&self, ttl: u8) -> u8 {
        if self.hides_core { u8::MAX } else { ttl }
    }

    pub(crate) fn host_link(&self, ifindex: u32) -> Option<HostLink> {
        self.host_links.get(&ifindex).copied()
    }

    pub(crate) fn host_link_for(
        &self,
        vrf: VrfId,
        mirrors: Option<InterfaceId>,
    ) -> Option<(u32, HostLink)> {
        let ifindex = *self.host_link_indexes.get(&(vrf, mirrors))?;
        Some((ifindex, self.host_link(ifindex)?))
    }

    /// An address of the VRF from which to speak to `peer`; the interface's, if it has one.
    pub(crate) fn source_for(
        &self,
        vrf: VrfId,
        interface: Option<InterfaceId>,
        peer: IpAddr,
    ) -> Option<IpAddr> {
        let of = |id| self.interfaces.get(id).filter(|it| it.vrf == vrf)?.source_for(peer);
        interface.and_then(of).or_else(|| {
            let others = self.vrf(vrf)?.interfaces.iter();
            others.filter_map(|id| of(*id)).find(|address| !is_link_scoped(*address))
        })
    }
}

/// Another interface may have taken the key over.
fn vacate<K: Hash + Eq>(owners: &mut HashMap<K, InterfaceId>, key: K, id: InterfaceId) {
    if owners.get(&key) == Some(&id) {
        owners.remove(&key);
    }
}

fn gateways_of(paths: &[Path]) -> impl Iterator<Item = (InterfaceId, IpAddr)> {
    paths.iter().filter_map(|path| match path.target {
        Target::Neighbor(interface, address) => Some((interface, address)),
        _ => None,
    })
}
