//! The statements of interfaces, VRFs and static routes.

use weft_config::{Line, Problem};
use weft_policy::Policy;
use weft_types::{Afi, VrfName};

use super::{Applied, Interface, Scope, Setup, Static, VrfSetup, place};
use crate::audit::network::Mode;

pub(super) type Outcome = Result<(), Problem>;

impl Setup {
    pub(super) fn take(&mut self, line: &Line<'_>, policy: &mut Policy) -> Outcome {
        let text = line.without(&[]);
        let words: Vec<_> = text[line.no().len()..].split(' ').collect();
        match (line.block(), &words[..]) {
            ("Global", ["frr", "version", ..]) => self.is_frr = true,
            ("Global", ["frr", "defaults", profile]) => {
                self.is_datacenter = *profile == "datacenter"
            }
            ("Global", [family, "forwarding"]) if !line.is_on() => {
                self.unforwarded.insert(afi_named(family));
            }
            ("Global", ["vrf", _]) => _ = self.vrf(line)?,
            ("Global", ["interface", ..]) => {
                let vrf = line.optional("interface_vrf")?.unwrap_or_default();
                self.vrf_named(vrf, line);
                self.interface(line)?.vrf = vrf;
            }
            ("Global", ["l2vpn", ..]) => {
                self.doubt(line, Scope::Router, true, "frames are not followed over layer 2 VPNs");
            }
            ("Global" | "vrf", ["ip" | "ipv6", "route", ..]) => self.add_static(line)?,
            ("router ospf" | "router ospf6", ["redistribute", "kernel", ..]) => {}
            (_, ["redistribute", "kernel", ..]) => {
                self.doubt(line, Scope::Vrf(line.vrf()?), true, "the kernel's routes are unknown");
            }
            ("Global", ["router", "bgp", ..])
            | ("router bgp" | "router bgp, address-family", _) => {
                self.take_bgp(line, &words, policy)?;
            }
            ("Global", ["router", protocol, ..]) => self.add_igp(line, protocol)?,
            ("router ospf" | "router ospf6" | "router rip" | "router ripng", _) => {
                self.take_igp(line, &words, policy)?;
            }
            ("interface", _) => self.take_interface(line, &words)?,
            ("vrf", _) => self.take_vrf(line, &words)?,
            ("route-map", ["set", "extcommunity", "rt", ..]) => {
                let targets = line.list("values")?.into_iter().map(|target| (target, place(line)));
                self.set_targets.entry(line.get("route_map")?).or_default().extend(targets);
            }
            _ => {}
        }
        Ok(())
    }

    fn take_interface(&mut self, line: &Line<'_>, words: &[&str]) -> Outcome {
        let (scope, interface) = (Scope::Interface(line.get("interface")?), self.interface(line)?);
        match words {
            ["ip" | "ipv6", "address", _] => interface.addresses.push(line.get("address")?),
            ["shutdown"] => interface.is_down = true,
            [family, "ospf" | "ospf6", "area", _] => _ = interface.ospf.insert(afi_named(family)),
            [family, "ospf" | "ospf6", "passive"] => {
                interface.ospf_is_passive.insert(afi_named(family), line.is_on());
            }
            ["filter", ..] => self.doubt(line, scope, true, FILTERS),
            ["classify", ..] => self.doubt(line, Scope::Router, true, "VRFs share this port"),
            ["tunnel", "destination", _] | ["vpn-id", "link", _] => {
                self.doubt(line, scope, true, "packets are not followed over virtual links");
            }
            ["mpls", "enable" | "bgp", ..] if !interface.vrf.is_default() => {
                self.doubt(line, scope, true, "the site may send labelled packets");
            }
            _ => {}
        }
        Ok(())
    }

    fn take_vrf(&mut self, line: &Line<'_>, words: &[&str]) -> Outcome {
        let guard = &mut self.vrf(line)?.guard;
        match words {
            ["isolation", "pair", ..] => {
                let (one, other) = (line.get("one")?, line.get("other")?);
                guard.pairs.extend([(one, other), (other, one)]);
            }
            ["isolation", mode @ ..] => {
                guard.place = place(line);
                guard.mode = match mode {
                    ["source-filter", "weak"] => Mode::WeakFilter,
                    ["source-filter", _] => Mode::StrongFilter,
                    _ => Mode::Strong,
                };
            }
            ["filter", ..] => self.doubt(line, Scope::Vrf(line.vrf()?), true, FILTERS),
            _ => {}
        }
        Ok(())
    }

    fn add_static(&mut self, line: &Line<'_>) -> Outcome {
        if line.has("labels") {
            self.doubt(line, Scope::Vrf(line.vrf()?), false, "static labels are not followed");
            return Ok(());
        }
        let route = Static {
            prefix: line.get("prefix")?,
            gateway: line.optional("gateway")?,
            port: line.optional("out")?,
            via: line.optional("via_vrf")?.unwrap_or(line.vrf()?),
            distance: line.optional("distance")?.unwrap_or(1),
            tag: line.optional("tag")?.unwrap_or(0),
            place: place(line),
        };
        self.vrf(line)?.statics.push(route);
        Ok(())
    }

    pub(super) fn vrf(&mut self, line: &Line<'_>) -> Result<&mut VrfSetup, Problem> {
        Ok(self.vrf_named(line.vrf()?, line))
    }

    fn vrf_named(&mut self, name: VrfName, line: &Line<'_>) -> &mut VrfSetup {
        self.vrfs
            .entry(name)
            .or_insert_with(|| VrfSetup { place: place(line), ..Default::default() })
    }

    fn interface(&mut self, line: &Line<'_>) -> Result<&mut Interface, Problem> {
        Ok(self.interfaces.entry(line.get("interface")?).or_default())
    }
}

const FILTERS: &str = "packet filters are not taken into account";

pub(super) fn afi_named(word: &str) -> Afi {
    if word.starts_with("ipv6") { Afi::Ipv6 } else { Afi::Ipv4 }
}

/// The route map that a line names, if it names one.
pub(super) fn applied(line: &Line<'_>, policy: &mut Policy) -> Result<Option<Applied>, Problem> {
    Ok(policy.route_map(line, "map")?.map(|map| Applied { map, place: place(line) }))
}
