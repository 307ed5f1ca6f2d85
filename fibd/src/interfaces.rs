//! Interfaces: config and the kernel's ports joined, and told to all who need to know.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr};

use ipnet::{IpNet, Ipv6Net};
use slab::Slab;
use tracing::{info, warn};
use weft_dataplane::{
    self as dataplane, BridgeId, Framing, HostLink, InterfaceId, Mac, Vlan, VpnLink, ring_frames,
};
use weft_types::{self as types, Afi, IfName, NextHop, Subscription, VrfName};

use crate::clients::Topic;
use crate::config::policy::Place;
use crate::config::{self, is_link_local};
use crate::daemon::Fibd;
use crate::kernel::host::Veth;
use crate::kernel::ports::Port;
use crate::rib::Link;

const LOOPBACK_MTU: u32 = 65_536;
const VPN_TAG: u32 = 4;
const SHUT_DOWN: &str = "shut down";
const LEAST_IPV6_MTU: u32 = 1280;

#[derive(Default)]
pub(crate) struct Interfaces {
    pub(crate) by_name: BTreeMap<IfName, Interface>,
    /// Every name is `Some`, so that `None` marks the start of a VRF's.
    by_vrf: BTreeSet<(VrfName, Option<IfName>)>,
    names: Slab<IfName>,
    /// Those in use, and those that the last fibd gave: OSPF tells them to its neighbours.
    indexes: BTreeSet<u32>,
    reserved_indexes: BTreeMap<IfName, u32>,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Interface {
    pub(crate) id: InterfaceId,
    pub(crate) state: types::Interface,
    pub(crate) mac: Mac,
    pub(crate) mpls: bool,
    /// Why it is down.
    pub(crate) trouble: Option<String>,
    pub(crate) framing: Framing,
    pub(crate) bridge: Option<BridgeId>,
    /// For a pseudowire, where it sends.
    far_end: Option<NextHop>,
    /// If it is a tunnel that may carry VPNs' labels by itself: its far end, and the VRF of that.
    transport: Option<(VrfName, IpAddr)>,
    attached: Option<Attached>,
}

/// A port that the data plane has open.
#[derive(Clone, Copy, PartialEq)]
struct Attached {
    /// The kernel's.
    index: u32,
    tenure: u32,
    ring_frames: usize,
    is_promiscuous: bool,
}

impl Interfaces {
    pub(crate) fn name(&self, id: InterfaceId) -> Option<IfName> {
        self.names.get(id.0 as usize).copied()
    }

    pub(crate) fn new_id(&mut self, name: IfName) -> InterfaceId {
        InterfaceId(self.names.insert(name) as u32)
    }

    pub(crate) fn reserve_index(&mut self, name: IfName, index: u32) {
        if index != 0 && self.indexes.insert(index) {
            self.reserved_indexes.insert(name, index);
        }
    }

    fn new_index(&mut self, name: IfName, id: InterfaceId) -> u32 {
        let reserved = self.reserved_indexes.remove(&name);
        reserved.or_else(|| (id.0 + 1..).find(|index| self.indexes.insert(*index))).unwrap_or(0)
    }

    pub(crate) fn of_vrf(&self, vrf: VrfName) -> impl Iterator<Item = (IfName, &Interface)> {
        let names = self
            .by_vrf
            .range((vrf, None)..)
            .map_while(move |(own, name)| name.filter(|_| *own == vrf));
        names.filter_map(|name| Some((name, self.by_name.get(&name)?)))
    }

    fn replace(&mut self, name: IfName, new: Option<Interface>) {
        if let Some(old) = self.by_name.remove(&name) {
            self.by_vrf.remove(&(old.state.vrf, Some(name)));
            if new.is_none() {
                self.indexes.remove(&old.state.index);
            }
        }
        if let Some(new) = new {
            self.by_vrf.insert((new.state.vrf, Some(name)));
            self.by_name.insert(name, new);
        }
    }
}

fn trouble(config: &config::Interface, port: &Result<Port, String>) -> Option<String> {
    match port {
        _ if config.shutdown => Some(SHUT_DOWN.into()),
        Err(reason) => Some(reason.clone()),
        Ok(port) if !port.enabled => Some("the kernel's link is set down".into()),
        Ok(port) if !port.carrier && !config.ignores_carrier => Some("no carrier".into()),
        Ok(_) => None,
    }
}

/// A port speaks IPv6 once config gives it an IPv6 address, or a protocol wants it to.
fn addresses(config: &config::Interface, port: &Port, wants_ipv6: bool) -> Vec<IpNet> {
    let mut addresses: Vec<_> = config.addresses.iter().copied().collect();
    let has_ipv6 = wants_ipv6 || addresses.iter().any(|address| address.addr().is_ipv6());
    let has_link_local = addresses.iter().any(|address| is_link_local(address.addr()));
    if has_ipv6 && !has_link_local && !config.loopback && port.mtu >= LEAST_IPV6_MTU {
        let address: Ipv6Addr = port.mac.link_local();
        addresses.extend(Ipv6Net::new(address, 64).map(IpNet::V6));
    }
    addresses
}

impl Fibd {
    /// Brings an interface in line with config, its port, and the daemons' wishes.
    pub(crate) fn refresh_interface(&mut self, name: IfName) {
        let old = self.interfaces.by_name.get(&name).cloned();
        let new = self
            .config
            .interfaces
            .get(&name)
            .cloned()
            .map(|config| self.derive(name, &config, old.as_ref()));
        if old == new {
            return;
        }
        let joined = |it: &Interface| it.bridge.filter(|_| it.state.up);
        let is_circuit = |it: &&Interface| !matches!(it.framing, Framing::Pseudowire(_));
        if let Some(old) = old
            .as_ref()
            .filter(is_circuit)
            .filter(|old| joined(old).is_some() && joined(old) != new.as_ref().and_then(joined))
        {
            self.report_lost_stations(name, old);
        }
        let [was, is] = [&old, &new].map(|it| it.as_ref().and_then(|it| it.far_end));
        if let Some(interface) = new.as_ref().or(old.as_ref()).filter(|_| was != is) {
            self.rib.set_pseudowire(interface.id, is);
        }
        let vrf = new.as_ref().and_then(|new| self.rib.vrf_id(new.state.vrf));
        match (&old, new.as_ref().zip(vrf)) {
            (_, Some((new, vrf))) => {
                let types::Interface { up, loopback, mtu, ref addresses, .. } = new.state;
                let (addresses, mac, mpls) = (addresses.clone(), new.mac, new.mpls);
                let interface = dataplane::Interface {
                    vrf,
                    addresses,
                    mac,
                    mtu,
                    up,
                    mpls,
                    loopback,
                    framing: new.framing,
                    bridge: new.bridge,
                };
                let policy = self.policies.get(&Place::Interface(name)).filter(|_| old.is_none());
                self.dataplane.edit(|tables| {
                    tables.set_interface(new.id, interface);
                    policy.inspect(|it| tables.set_policy(new.id.into(), Some((*it).clone())));
                });
            }
            (Some(old), None) => {
                self.dataplane.edit(|tables| tables.remove_interface(old.id));
                self.dataplane.detach_port(old.id);
                self.removed_interfaces.push(old.id);
            }
            (None, None) => {}
        }
        if let Some(new) =
            new.as_ref().filter(|new| old.as_ref().is_some_and(|old| new.is_worth_logging(old)))
        {
            match &new.trouble {
                Some(trouble) => info!("{name} is down: {trouble}"),
                None => info!("{name} is up"),
            }
        }
        self.rib.set_link(name, new.as_ref().map(Interface::link));
        let vrfs =
            [&old, &new].map(|interface| interface.as_ref().map(|interface| interface.state.vrf));
        for (interface, is_member) in [(&old, false), (&new, true)] {
            interface.iter().for_each(|it| self.follow_program(it.state.vrf, it.id, is_member));
        }
        self.interfaces.replace(name, new);
        self.clients.tell_all(Topic::Interface(name));
        self.refresh_wanted_packets(name);
        for vrf in vrfs.into_iter().flatten() {
            self.relink_host_stack(vrf);
            self.refresh_bfd_on(vrf, name);
        }
        self.have_links_changed = true;
        self.config.riders(name).into_iter().for_each(|name| self.refresh_interface(name));
    }

    /// Ids are given out again only once no path list can still name them.
    pub(crate) fn free_interface_ids(&mut self) {
        for id in self.removed_interfaces.drain(..) {
            self.interfaces.names.try_remove(id.0 as usize);
        }
    }

    fn derive(
        &mut self,
        name: IfName,
        config: &config::Interface,
        old: Option<&Interface>,
    ) -> Interface {
        let id = old.map_or_else(|| self.interfaces.new_id(name), |old| old.id);
        let index = old.map_or_else(|| self.interfaces.new_index(name, id), |old| old.state.index);
        let mut attached = old.and_then(|old| old.attached);
        let parent = config
            .vlan
            .and_then(|(port, tag)| Some((port, self.interfaces.by_name.get(&port)?, tag)));
        let carrier = config.carrier.and_then(|carrier| self.interfaces.by_name.get(&carrier));
        if config.is_virtual() && attached.take().is_some() {
            self.dataplane.detach_port(id);
        }
        let mut far_end = None;
        let (port, trouble, framing) = match parent {
            _ if config.is_pseudowire => {
                let (port, framing, hop) = self.pseudowire_port(name);
                far_end = hop;
                (port.clone().unwrap_or_default(), trouble(config, &port), framing)
            }
            _ if config.is_virtual() => {
                let (port, framing) = match &config.tunnel {
                    Some(tunnel) => self.tunnel_port(name, tunnel),
                    None => self.vpn_link_port(config),
                };
                (port.clone().unwrap_or_default(), trouble(config, &port), framing)
            }
            Some((port, parent, tag)) => {
                let inherited = match &parent.trouble {
                    _ if self.config.interfaces.get(&port).is_some_and(|it| it.is_virtual()) => {
                        Some(format!("{port} is no port"))
                    }
                    trouble => trouble.as_ref().map(|why| format!("{port} is down: {why}")),
                };
                let trouble = if config.shutdown { Some(SHUT_DOWN.into()) } else { inherited };
                let types::Interface { mtu, speed, .. } = parent.state;
                let framing = Framing::Tagged(Vlan { port: parent.id, id: tag });
                (Port { mac: parent.mac, mtu, speed, ..Port::default() }, trouble, framing)
            }
            None => {
                let port = self.attach(name, id, config, &mut attached);
                let trouble = trouble(config, &port);
                let framing = if config.is_implied { Framing::Trunk } else { Framing::Untagged };
                (port.unwrap_or_default(), trouble, framing)
            }
        };
        let state = types::Interface {
            vrf: config.vrf,
            index,
            up: trouble.is_none(),
            loopback: config.loopback,
            mtu: port.mtu,
            speed: config.bandwidth.unwrap_or(port.speed),
            point_to_point: config.tunnel.is_some()
                || carrier.is_some_and(|it| it.state.point_to_point),
            ldp_synchronized: self.clients.is_synchronized(name),
            addresses: match config.carrier {
                _ if config.l2vpn.is_some() => Vec::new(),
                Some(_) if !config.addresses.is_empty() => Vec::from_iter(config.addresses.clone()),
                Some(_) => {
                    let lent = carrier
                        .filter(|_| trouble.is_none())
                        .into_iter()
                        .flat_map(|it| &it.state.addresses);
                    lent.copied().filter(|it| it.addr().is_ipv4()).collect()
                }
                None => {
                    let wants_ipv6 =
                        self.clients.want(Subscription::Packets(name, Afi::Ipv6), config.vrf);
                    addresses(config, &port, wants_ipv6)
                }
            },
        };
        // A protocol's word does not open a customer's port to labels.
        let mpls = config.mpls.unwrap_or_else(|| {
            config.vrf.is_default()
                && config.l2vpn.is_none()
                && self.clients.want(Subscription::Mpls(name), config.vrf)
        });
        let tunnel = config.tunnel.as_ref().filter(|_| config.mpls == Some(true));
        let transport = tunnel.and_then(|tunnel| Some((tunnel.vrf, tunnel.destination?)));
        let bridge = config.l2vpn.and_then(|name| self.bridges.id(name));
        Interface {
            id,
            state,
            mac: port.mac,
            mpls,
            trouble,
            framing,
            bridge,
            far_end,
            transport,
            attached,
        }
    }

    /// What stands for a VPN-ID link's port, or why there is none; and how its packets look.
    fn vpn_link_port(&self, config: &config::Interface) -> (Result<Port, String>, Framing) {
        let found = |name: IfName| {
            let id = self.config.vrfs.get(&config.vrf).and_then(|vrf| vrf.vpn_id);
            let id = id.ok_or_else(|| format!("VRF {} has no `vpn-id`", config.vrf))?;
            let carrier = self.interfaces.by_name.get(&name);
            let carrier = carrier.ok_or_else(|| format!("{name} is not configured"))?;
            let types::Interface { vrf, loopback, mtu, speed, .. } = carrier.state;
            if carrier.trouble.is_some() {
                return Err(format!("{name} is down"));
            }
            if loopback || !vrf.is_default() || carrier.framing == Framing::Trunk {
                return Err(format!("{name} is no link of the default VRF"));
            }
            // No one would answer ARP for them on Ethernet.
            let is_bare_tunnel = matches!(carrier.framing, Framing::Tunnel { .. })
                && !carrier.state.addresses.iter().any(|it| it.addr().is_ipv4());
            if !config.addresses.is_empty() && !is_bare_tunnel {
                return Err(format!("its own addresses need {name} to be a tunnel that has none"));
            }
            let mtu = mtu.saturating_sub(VPN_TAG);
            let port = Port {
                mac: carrier.mac,
                mtu,
                speed,
                enabled: true,
                carrier: true,
                ..Port::default()
            };
            Ok((port, Framing::VpnId(VpnLink { carrier: carrier.id, id })))
        };
        match config.carrier.map_or_else(|| Err("it has no carrier".into()), found) {
            Ok((port, framing)) => (Ok(port), framing),
            Err(reason) => (Err(reason), Framing::Trunk),
        }
    }

    /// Gives the data plane the interface's port. A ring grows with the subinterfaces, and never shrinks.
    fn attach(
        &self,
        name: IfName,
        id: InterfaceId,
        config: &config::Interface,
        attached: &mut Option<Attached>,
    ) -> Result<Port, String> {
        let port = match self.ports.states.borrow().get(&name) {
            _ if config.loopback => {
                Ok(Port { mtu: LOOPBACK_MTU, enabled: true, carrier: true, ..Port::default() })
            }
            Some(state) => state.clone(),
            None => Err("the kernel has no such port".into()),
        };
        let index = port.as_ref().ok().filter(|_| !config.loopback).map(|port| port.index);
        if attached.take_if(|old| Some(old.index) != index).is_some() {
            self.dataplane.detach_port(id);
        }
        let ring_frames =
            ring_frames(config.subinterfaces.into()).max(attached.map_or(0, |it| it.ring_frames));
        let is_promiscuous = self.config.is_bridged(name);
        let tenure = port.as_ref().map_or(0, |port| port.tenure);
        let wanted = index.map(|index| Attached { index, tenure, ring_frames, is_promiscuous });
        if let Some(index) = index.filter(|_| wanted != *attached) {
            match self.dataplane.attach_port(id, index, ring_frames, is_promiscuous) {
                Ok(()) => *attached = wanted,
                Err(error) if attached.is_some() => {
                    warn!("cannot open {name} anew: {error}")
                }
                Err(error) => return Err(format!("cannot open the port: {error}")),
            }
        }
        port
    }

    /// `None` if there is no such VRF. Otherwise its stack hears of all changes from now on.
    pub(crate) fn interfaces_to_mirror(
        &mut self,
        vrf: VrfName,
    ) -> Option<BTreeMap<IfName, types::Interface>> {
        if !self.config.vrfs.contains_key(&vrf) {
            self.link_host_stack(vrf, None);
            return None;
        }
        self.hosts.veths.entry(vrf).or_default();
        let up = self.interfaces.of_vrf(vrf).filter(|(_, it)| it.state.up && it.bridge.is_none());
        Some(up.map(|(name, interface)| (name, interface.state.clone())).collect())
    }

    /// The stack follows a little later, but no veth may lead to the wrong VRF meanwhile.
    pub(crate) fn relink_host_stack(&mut self, vrf: VrfName) {
        if let Some(veths) = self.hosts.veths.get(&vrf).cloned() {
            self.link_host_stack(vrf, Some(veths));
            self.hosts.touch(vrf);
        }
    }

    pub(crate) fn link_host_stack(&mut self, vrf: VrfName, veths: Option<Vec<Veth>>) {
        let id = self.configured_vrf(vrf);
        let link = |veth: &Veth| {
            let own = |name| self.interfaces.by_name.get(&name).filter(|own| own.state.vrf == vrf);
            let mirrors = match veth.mirrors {
                Some(name) => Some(own(name)?.id),
                None => None,
            };
            Some((veth.hub_index, HostLink { vrf: id?, mirrors, mtu: veth.mtu }))
        };
        let links: Vec<_> = veths.iter().flatten().filter_map(link).collect();
        let old = match veths {
            Some(veths) => self.hosts.veths.insert(vrf, veths),
            None => self.hosts.veths.remove(&vrf),
        };
        self.dataplane.edit(|tables| {
            old.iter().flatten().for_each(|veth| tables.remove_host_link(veth.hub_index));
            links.into_iter().for_each(|(index, link)| tables.set_host_link(index, link));
        });
    }
}

impl Interface {
    pub(crate) fn has_on_link(&self, address: IpAddr) -> bool {
        !self.state.loopback && self.state.addresses.iter().any(|own| own.contains(&address))
    }

    /// A port's line speaks for its thousands of subinterfaces.
    fn is_worth_logging(&self, old: &Self) -> bool {
        let is_shut = |own: &Self| own.trouble.as_deref() == Some(SHUT_DOWN);
        match self.framing {
            Framing::Tagged(_) => is_shut(self) != is_shut(old),
            _ => self.trouble != old.trouble,
        }
    }

    fn link(&self) -> Link {
        let types::Interface { vrf, up, loopback, ref addresses, .. } = self.state;
        Link {
            id: self.id,
            vrf,
            up,
            loopback,
            mpls: self.mpls,
            transport: self.transport,
            addresses: addresses.clone(),
        }
    }
}
