//! Where OSPF and RIP run, and what they let in.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use weft_config::Line;
use weft_policy::{Filter, Policy};
use weft_types::{Afi, IfName, Protocol};

use super::statements::{Outcome, applied};
use super::{Applied, Interface, Scope, Setup};

pub(in crate::audit) struct Igp {
    pub(in crate::audit) protocol: Protocol,
    pub(in crate::audit) afi: Afi,
    pub(in crate::audit) networks: Vec<IpNet>,
    pub(in crate::audit) ports: BTreeSet<IfName>,
    /// `None` stands for all.
    passive: BTreeSet<Option<IfName>>,
    pub(in crate::audit) filters: Vec<(Option<IfName>, Filter)>,
    pub(in crate::audit) maps: BTreeMap<IfName, Applied>,
}

impl Igp {
    pub(in crate::audit) fn runs_on(&self, name: IfName, interface: &Interface) -> bool {
        let is_covered =
            |it: &IpNet| self.networks.iter().any(|network| network.contains(&it.addr()));
        self.ports.contains(&name)
            || interface.addresses.iter().any(is_covered)
            || self.protocol == Protocol::Ospf && interface.ospf.contains(&self.afi)
    }

    /// RIP listens even where it is passive.
    pub(in crate::audit) fn listens_on(&self, name: IfName, interface: &Interface) -> bool {
        let by_router = self.passive.contains(&None) || self.passive.contains(&Some(name));
        let is_passive = interface.ospf_is_passive.get(&self.afi).copied().unwrap_or(by_router);
        self.runs_on(name, interface) && !(is_passive && self.protocol == Protocol::Ospf)
    }
}

impl Setup {
    pub(super) fn add_igp(&mut self, line: &Line<'_>, name: &str) -> Outcome {
        let Ok(protocol) = name.parse::<Protocol>() else { return Ok(()) };
        let afi = if protocol.name_in(Afi::Ipv4) == name { Afi::Ipv4 } else { Afi::Ipv6 };
        let (networks, ports, passive, filters, maps) = Default::default();
        self.vrf(line)?.igps.push(Igp { protocol, afi, networks, ports, passive, filters, maps });
        Ok(())
    }

    pub(super) fn take_igp(
        &mut self,
        line: &Line<'_>,
        words: &[&str],
        policy: &mut Policy,
    ) -> Outcome {
        let Some(igp) = self.vrf(line)?.igps.last_mut() else { return Ok(()) };
        let is_inbound = line.text("way") == Some("in");
        match words {
            ["network" | "interface", what, ..] => match what.parse() {
                Ok(network) => igp.networks.push(network),
                Err(_) => igp.ports.extend(what.parse::<IfName>()),
            },
            ["passive-interface", "default"] => _ = igp.passive.insert(None),
            ["passive-interface", port] => igp.passive.extend(port.parse().map(Some)),
            ["distribute-list", ..] | ["ipv6", "distribute-list", ..] if is_inbound => {
                let list = match line.has("by_prefix") {
                    true => policy.prefix_list(line, "list", igp.afi),
                    false => policy.access_list(line, "list", igp.afi),
                };
                let port = line.optional("port")?;
                igp.filters.extend(list.map(|list| (port, list)));
            }
            ["route-map", ..] if is_inbound => {
                let port = line.get("port")?;
                igp.maps.extend(applied(line, policy)?.map(|map| (port, map)));
            }
            ["distance", "255", ..] => {
                self.doubt(line, Scope::Vrf(line.vrf()?), false, "it makes routes unusable");
            }
            _ => {}
        }
        Ok(())
    }
}
