//! Keeping an instance's interfaces in line with fibd's ports, and with its virtual and sham links.

use weft_types::Family;

use crate::context::{Area, InterfaceId, Translator};
use crate::database::{ALL_TYPES, Scope, places};
use crate::instance::Instance;
use crate::interface::Interface;
use crate::link::Link;
use crate::neighbor::NeighborEvent;
use crate::packet::AreaId;
use crate::settings::{Addressing, Attachment, LinkName, NetworkType, Parameters, Port};
use crate::version::{Prefix, Version};

/// Small enough for any path.
const TUNNEL_MTU: u16 = 1280;
/// Keeps a tunnel's index apart from those of ports.
const TUNNEL_INDEX: u32 = 1 << 31;

impl<V: Version> Instance<V> {
    pub(crate) fn on_port(&self, name: LinkName) -> impl Iterator<Item = &Interface<V>> {
        self.ports.get(&name).into_iter().flatten().map(|id| &*self.interfaces[id])
    }

    /// Runs on the port as described, or with `None` no longer does.
    pub(crate) fn set_port(&mut self, name: LinkName, port: Option<Port<V>>) {
        let Port { up, interfaces } = port.unwrap_or(Port { up: false, interfaces: Vec::new() });
        let stays = |link: &Link<V>| interfaces.iter().any(|(new, ..)| *new == link.attachment);
        let gone = self.on_port(name).filter(|old| !stays(&old.link)).map(|old| old.link.id);
        gone.collect::<Vec<_>>().into_iter().for_each(|id| self.remove_interface(id));
        for (attachment, parameters, addressing) in interfaces {
            let known = self.on_port(name).find(|old| old.link.attachment == attachment);
            let id = known.map(|known| known.link.id).unwrap_or_else(|| {
                self.last_id.0 += 1;
                let (parameters, addressing) = (parameters.clone(), addressing.clone());
                self.add_interface(Link::new(
                    self.last_id,
                    name,
                    attachment,
                    parameters,
                    addressing,
                ))
            });
            self.with_interface(id, |interface, cx| {
                interface.set_parameters(cx, &parameters);
                interface.set_addressing(cx, &addressing);
                match up {
                    true => interface.start(cx),
                    false => interface.stop(cx, NeighborEvent::LinkDown),
                }
            });
        }
    }

    fn add_interface(&mut self, link: Link<V>) -> InterfaceId {
        let (id, Attachment { area, area_type, .. }) = (link.id, link.attachment);
        self.ports.entry(link.name).or_default().push(id);
        self.interfaces.insert(id, Box::new(Interface { link, neighbors: Vec::new() }));
        let new = Area { area_type, interfaces: 0, translator: Translator::Disabled };
        self.cx.areas.entry(area).or_insert(new).interfaces += 1;
        self.cx.schedule_review();
        id
    }

    pub(crate) fn remove_interface(&mut self, id: InterfaceId) {
        let area = self.interfaces[&id].link.attachment.area;
        let last = self.cx.areas.get_mut(&area).is_some_and(|area| {
            area.interfaces -= 1;
            area.interfaces == 0
        });
        let scopes =
            [Some(Scope::Link(id)), last.then_some(Scope::Area(area))].into_iter().flatten();
        scopes.clone().for_each(|scope| self.withdraw(places(scope, ALL_TYPES)));
        self.flush(self.interfaces[&id].link.grace_place(&self.cx));
        let Some(mut interface) = self.interfaces.remove(&id) else { return };
        interface.take_leave(&mut self.cx);
        interface.stop(&mut self.cx, NeighborEvent::Reconfigured);
        let siblings = self.ports.entry(interface.link.name).or_default();
        siblings.retain(|other| *other != id);
        if siblings.is_empty() {
            self.ports.remove(&interface.link.name);
        }
        let lsas = scopes.flat_map(|scope| self.cx.database.range(places(scope, ALL_TYPES)));
        self.forget(lsas.map(|(place, _)| place).collect());
        if last {
            self.cx.areas.remove(&area);
        }
        self.cx.topology_changed();
    }

    /// Removes the interfaces that the settings have overtaken. An area whose type has changed
    /// starts afresh.
    pub(crate) fn remove_outdated_interfaces(&mut self) {
        let settings = &self.cx.settings;
        let outdated = self.interfaces().map(|interface| &interface.link).filter(|link| {
            link.attachment.area_type != settings.area(link.attachment.area).area_type
                || link.is_tunnel() && !settings.tunnels.contains_key(&link.name)
        });
        let outdated: Vec<_> = outdated.map(|link| link.id).collect();
        outdated.into_iter().for_each(|id| self.remove_interface(id));
    }

    pub(crate) fn update_tunnels(&mut self) {
        for (name, (area, parameters)) in self.cx.settings.tunnels.clone() {
            self.set_port(name, self.tunnel(name, area, parameters));
        }
    }

    /// RFC 2328 §15, RFC 4577 §4.2.7, RFC 6565 §5
    fn tunnel(&self, name: LinkName, area: AreaId, mut parameters: Parameters) -> Option<Port<V>> {
        let (network, index, ends) = match name {
            LinkName::Port(_) => return None,
            LinkName::Virtual { transit, peer } => {
                let path = self.topology.virtual_links.get(&name);
                let path = path.and_then(|path| Some((path.cost.try_into().ok()?, path.ends)));
                parameters.cost = path.map_or(0, |(cost, _)| cost);
                let index = peer.to_bits() ^ transit.to_bits().rotate_left(16);
                (NetworkType::Virtual, index, path.map(|(_, ends)| ends))
            }
            LinkName::Sham { local, remote } => {
                let up = self.imports.reachable.contains(&remote);
                let (local, remote) = (V::Family::address(local)?, V::Family::address(remote)?);
                // All of the address counts: IPv6 ends may differ only in their first bits.
                let index = V::ids(Prefix::<V>::from(remote)).next()?.to_bits();
                (NetworkType::Sham, index, up.then_some([local, remote]))
            }
        };
        let attachment = Attachment {
            address: V::UNSPECIFIED,
            prefix: V::DEFAULT_ROUTE,
            index: index | TUNNEL_INDEX,
            area,
            area_type: self.cx.settings.area(area).area_type,
            network,
            passive: false,
            mtu: TUNNEL_MTU,
        };
        let addressing = Addressing { subnets: Vec::new(), peers: Vec::new(), ends };
        Some(Port { up: ends.is_some(), interfaces: vec![(attachment, parameters, addressing)] })
    }
}
