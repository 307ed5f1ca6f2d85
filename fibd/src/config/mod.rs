//! fibd's typed config, and its grammar.

pub(crate) mod bfd;
pub(crate) mod esp;
pub(crate) mod isolation;
mod l2vpn;
pub(crate) mod links;
pub(crate) mod matcher;
pub(crate) mod policy;
pub(crate) mod qos;
mod statics;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::ops::RangeInclusive;

use ipnet::IpNet;
use weft_config::{Command, Configuration, INTERFACE, Line, Problem, ROOT, VRF};
use weft_l2vpn::L2vpns;
use weft_policy::Policy;
use weft_types::{IfName, L2vpnName, Label, Lsp, VrfName};

pub(crate) use statics::Static;
use statics::out_of_default_vrf;

pub(crate) const MAX_VRFS: usize = 65_535;

#[derive(Debug)]
pub(crate) struct Config {
    pub(crate) vrfs: BTreeMap<VrfName, Vrf>,
    pub(crate) interfaces: BTreeMap<IfName, Interface>,
    pub(crate) lsps: BTreeMap<Label, Lsp>,
    pub(crate) l2vpns: L2vpns,
    pub(crate) bfd: bfd::Config,
    pub(crate) esp_profiles: BTreeMap<String, esp::Profile>,
    esp_owners: esp::Owners,
    pub(crate) policies: BTreeMap<policy::Place, policy::Policy>,
    /// Each carrier's VPN-ID links.
    vpn_links: BTreeMap<IfName, BTreeMap<VrfName, IfName>>,
    tunnel_owners: links::Owners,
    pub(crate) ipv4_forwarding: bool,
    pub(crate) ipv6_forwarding: bool,
    pub(crate) propagates_ttl: bool,
    pub(crate) dynamic_labels: RangeInclusive<Label>,
    /// fibd always runs, so it keeps the policy for the daemons that do not yet.
    policy: Policy,
    /// Each address's interface, to find one that is given twice.
    addresses: BTreeMap<(VrfName, IpAddr), IfName>,
}

#[derive(Debug, Default)]
pub(crate) struct Vrf {
    pub(crate) router_id: Option<Ipv4Addr>,
    /// A route for each distance and tag.
    pub(crate) routes: BTreeMap<IpNet, Vec<Static>>,
    pub(crate) maximum_routes: Option<u32>,
    /// The families in which a default route may lead to a next hop.
    pub(crate) resolving_by_default: Vec<weft_types::Afi>,
    pub(crate) vpn_id: Option<u16>,
    pub(crate) floods: bool,
    pub(crate) isolation: isolation::Isolation,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Interface {
    pub(crate) vrf: VrfName,
    pub(crate) loopback: bool,
    /// For a subinterface, its port and its tag.
    pub(crate) vlan: Option<(IfName, u16)>,
    pub(crate) subinterfaces: u16,
    pub(crate) tunnel: Option<Box<links::Tunnel>>,
    /// For a VPN-ID link, the interface that its packets cross.
    pub(crate) carrier: Option<IfName>,
    pub(crate) l2vpn: Option<L2vpnName>,
    pub(crate) is_pseudowire: bool,
    /// It has no block of its own: only its subinterfaces name it.
    pub(crate) is_implied: bool,
    pub(crate) description: String,
    pub(crate) addresses: BTreeSet<IpNet>,
    pub(crate) shutdown: bool,
    /// Without a word on it, the protocols decide.
    pub(crate) mpls: Option<bool>,
    pub(crate) ignores_carrier: bool,
    pub(crate) bandwidth: Option<u32>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            vrfs: [(VrfName::DEFAULT, Vrf::default())].into(),
            interfaces: BTreeMap::new(),
            lsps: BTreeMap::new(),
            l2vpns: L2vpns::default(),
            bfd: bfd::Config::default(),
            esp_profiles: BTreeMap::new(),
            esp_owners: esp::Owners::default(),
            policies: BTreeMap::new(),
            vpn_links: BTreeMap::new(),
            tunnel_owners: links::Owners::default(),
            ipv4_forwarding: true,
            ipv6_forwarding: true,
            propagates_ttl: true,
            // Well above the labels that people pick by hand.
            dynamic_labels: Label::from_bits(100_000)..=Label::MAX,
            policy: Policy::default(),
            addresses: BTreeMap::new(),
        }
    }
}

impl AsMut<Policy> for Config {
    fn as_mut(&mut self) -> &mut Policy {
        &mut self.policy
    }
}

impl Configuration for Config {
    fn commands() -> Vec<Command<Self>> {
        let router_id = |context| {
            let help = "The router id of protocols that are given none";
            Command::set(context, "[ip] router-id A.B.C.D$id", help, |config: &mut Self, line| {
                config.vrf(line.vrf()?).router_id = Some(line.get("id")?);
                Ok(())
            })
        };
        let flood = |context| {
            let help = "Send what comes to an IPv4 group on by every other interface";
            Command::set(context, "ip multicast flood", help, |config: &mut Self, line| {
                config.vrf(line.vrf()?).floods = true;
                Ok(())
            })
        };
        let own: Vec<Command<Self>> = vec![
            Command::toggle(
                ROOT,
                "ip forwarding",
                "Forward IPv4; on by default",
                |config, line| {
                    config.ipv4_forwarding = line.is_on();
                    Ok(())
                },
            ),
            Command::toggle(
                ROOT,
                "ipv6 forwarding",
                "Forward IPv6; on by default",
                |config, line| {
                    config.ipv6_forwarding = line.is_on();
                    Ok(())
                },
            ),
            Command::toggle(
                ROOT,
                "mpls ip propagate-ttl",
                "Give labels their packet's TTL, so that traceroute shows the core; on by default",
                |config, line| {
                    config.propagates_ttl = line.is_on();
                    Ok(())
                },
            ),
            router_id(ROOT),
            Command::shorthand(
                ROOT,
                "[ip] router-id A.B.C.D$id vrf VRF@of",
                "The same under `vrf`",
                |line| {
                    let (vrf, id) = (line.text("of")?, line.text("id")?);
                    Some(vec![format!("vrf {vrf}"), format!("{}router-id {id}", line.no())])
                },
            ),
            flood(ROOT),
            Command::set(
                ROOT,
                "mpls label dynamic-block LABEL$first LABEL$last",
                "The labels for LDP and `label vpn export auto`; 100000 to 1048575 by default",
                |config, line| {
                    config.dynamic_labels = line.get("first")?..=line.get("last")?;
                    if config.dynamic_labels.is_empty() {
                        return Err(line.error(
                            "last",
                            "the range is empty",
                            "give the lower end first",
                        ));
                    }
                    Ok(())
                },
            ),
            Command::vrf(|config, line| config.add_vrf(line, "vrf").map(drop)),
            router_id(VRF).rewritten(out_of_default_vrf),
            flood(VRF).rewritten(out_of_default_vrf),
            Command::set(
                VRF,
                "maximum-routes (1-4294967295)$count",
                "Install no more than this many of the protocols' routes",
                |config, line| {
                    config.vrf(line.vrf()?).maximum_routes = Some(line.get("count")?);
                    Ok(())
                },
            ),
            Command::interface(add_interface),
            Command::description(|config, line| {
                config.interface(line)?.description = line.get("text")?;
                Ok(())
            }),
            Command::set(INTERFACE, "ip address IFADDR4@address", "An IPv4 address", add_address),
            Command::shorthand(
                INTERFACE,
                "ip address IFADDR4@address label WORD$label",
                "The same; the label is dropped",
                |line| Some(vec![format!("{}ip address {}", line.no(), line.text("address")?)]),
            ),
            Command::always_on(INTERFACE, "multicast"),
            Command::set(INTERFACE, "ipv6 address IFADDR6@address", "An IPv6 address", add_address),
            Command::set(
                INTERFACE,
                "mpls <enable|disable>$state",
                "Accept labelled packets, or drop them even under LDP",
                |config, line| {
                    config.interface(line)?.mpls = Some(line.text("state") == Some("enable"));
                    Ok(())
                },
            ),
            Command::shorthand(INTERFACE, "mpls", "The same as `mpls enable`", |line| {
                Some(vec![format!("{}mpls enable", line.no())])
            }),
            Command::toggle(
                INTERFACE,
                "ipv6 nd suppress-ra",
                "Send no router advertisements; always so",
                |_, line| {
                    let refusal = Problem::new("Weft does not support router advertisements");
                    if line.is_on() { Ok(()) } else { Err(refusal.hint("remove it")) }
                },
            ),
            Command::set(INTERFACE, "mpls bgp forwarding", "Accept labelled packets", imply_mpls),
            Command::set(
                INTERFACE,
                "mpls bgp l3vpn-multi-domain-switching",
                "Accept labelled packets, as from another provider's border router",
                imply_mpls,
            ),
            Command::set(
                INTERFACE,
                "bandwidth (1-1000000)$mbits",
                "The speed, in Mbit/s, from which costs are worked out",
                |config, line| {
                    config.interface(line)?.bandwidth = Some(line.get("mbits")?);
                    Ok(())
                },
            ),
            Command::toggle(
                INTERFACE,
                "link-detect",
                "Go down with the carrier; on by default",
                |config, line| {
                    let interface = config.interface(line)?;
                    if interface.vlan.is_some() && !line.is_on() {
                        return Err(Problem::new("a subinterface follows its port")
                            .hint("put this on the port"));
                    }
                    interface.ignores_carrier = !line.is_on();
                    Ok(())
                },
            ),
            Command::set(INTERFACE, "shutdown", "Take the interface down", |config, line| {
                config.interface(line)?.shutdown = true;
                Ok(())
            }),
        ];
        weft_policy::commands()
            .into_iter()
            .chain(own)
            .chain(bfd::commands())
            .chain(isolation::commands())
            .chain(links::commands())
            .chain(policy::commands())
            .chain(qos::commands())
            .chain(esp::commands())
            .chain(statics::commands())
            // Last, so that it sees all that its members and labels may clash with.
            .chain(weft_l2vpn::commands())
            .collect()
    }
}

impl Interface {
    pub(crate) fn is_virtual(&self) -> bool {
        self.tunnel.is_some() || self.carrier.is_some() || self.is_pseudowire
    }
}

impl Config {
    /// Whether a port, or one of its VLANs, takes frames to any address.
    pub(crate) fn is_bridged(&self, port: IfName) -> bool {
        let mut names = std::iter::once(port).chain(self.riders(port));
        names.any(|name| self.l2vpns.owner(name).is_some())
    }

    /// The subinterfaces and VPN-ID links that follow an interface.
    pub(crate) fn riders(&self, port: IfName) -> Vec<IfName> {
        let count = self.interfaces.get(&port).map_or(0, |own| own.subinterfaces.into());
        // Their names sort just after the port's.
        let later = self.interfaces.range(port..);
        let own = later.filter(|(_, other)| other.vlan.is_some_and(|(its, _)| its == port));
        let links = self.vpn_links.get(&port).into_iter().flat_map(BTreeMap::values);
        own.take(count).map(|(name, _)| name).chain(links).copied().collect()
    }

    fn vrf(&mut self, name: VrfName) -> &mut Vrf {
        self.vrfs.entry(name).or_default()
    }

    fn add_vrf(&mut self, line: &Line<'_>, argument: &str) -> Result<VrfName, Problem> {
        let name = line.optional(argument)?.unwrap_or_default();
        if name == VrfName::HOST {
            return Err(line.error(
                argument,
                "`host` is the machine's own network",
                "use another name",
            ));
        }
        if self.vrfs.len() >= MAX_VRFS && !self.vrfs.contains_key(&name) {
            return Err(line.error(argument, "too many VRFs", "a router holds 65535"));
        }
        // A VRF's own name is a loopback of that VRF, whichever of the two is named first.
        if self.interfaces.get(&name.loopback()).is_some_and(|interface| interface.vrf != name) {
            let hint = format!("if it is this VRF's loopback, write `interface {name} vrf {name}`");
            return Err(line.error(argument, format!("an interface is called {name} too"), &hint));
        }
        self.interfaces.entry(name.loopback()).and_modify(|interface| interface.loopback = true);
        self.vrf(name);
        Ok(name)
    }

    fn interface(&mut self, line: &Line<'_>) -> Result<&mut Interface, Problem> {
        Ok(self.interfaces.entry(not_host(line.get("interface")?)?).or_default())
    }

    pub(crate) fn shapes_machine(&self) -> bool {
        self.policies.contains_key(&policy::Place::Interface(IfName::HOST))
    }
}

fn not_host(name: IfName) -> Result<IfName, Problem> {
    if name != IfName::HOST {
        return Ok(name);
    }
    let problem = Problem::new("`interface host` is the machine's own network");
    Err(problem.hint("it takes only `qos` lines"))
}

fn add_interface(config: &mut Config, line: &Line<'_>) -> Result<(), Problem> {
    let name: IfName = line.get("interface")?;
    if name == IfName::HOST && !line.has("interface_vrf") {
        return Ok(());
    }
    not_host(name)?;
    let mut vrf = config.add_vrf(line, "interface_vrf")?;
    let namesake = line.get("interface").ok().filter(|own| config.vrfs.contains_key(own));
    if let Some(own) = namesake {
        if line.has("interface_vrf") && vrf != own {
            return Err(line.error(
                "interface_vrf",
                format!("{name} is the loopback of VRF {own}"),
                "leave this out",
            ));
        }
        vrf = own;
    }
    let loopback = namesake.is_some() || is_loopback(name);
    let vlan = if loopback { None } else { add_to_port(config, line, "interface")? };
    let interface = config.interfaces.entry(name).or_default();
    *interface = Interface {
        vrf,
        loopback,
        vlan,
        subinterfaces: interface.subinterfaces,
        ..Interface::default()
    };
    Ok(())
}

fn imply_mpls(config: &mut Config, line: &Line<'_>) -> Result<(), Problem> {
    config.interface(line)?.mpls.get_or_insert(true);
    Ok(())
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

fn is_loopback(name: IfName) -> bool {
    name.as_str().strip_prefix("lo").is_some_and(is_digits)
}

/// `eth1.100` is tag 100 on eth1.
fn split_tag(name: &str) -> Option<(&str, &str)> {
    name.rsplit_once('.').filter(|(_, tag)| is_digits(tag))
}

/// The port and tag of a subinterface, if that is what the name means.
fn add_to_port(
    config: &mut Config,
    line: &Line<'_>,
    argument: &str,
) -> Result<Option<(IfName, u16)>, Problem> {
    let name: IfName = line.get(argument)?;
    let Some((port, digits)) = split_tag(name.as_str()) else { return Ok(None) };
    let refuse = |message: &str, hint| line.error(argument, message, hint);
    if split_tag(port).is_some() {
        return Err(refuse("Weft does not support stacked VLAN tags", "use one tag"));
    }
    let tag = digits.parse().ok().filter(|tag| *tag <= 4094 && !digits.starts_with('0'));
    let tag =
        tag.ok_or_else(|| refuse("this is not a VLAN", "use 1 to 4094, with no leading zero"))?;
    let is_vrf = port.parse().is_ok_and(|vrf| config.vrfs.contains_key(&vrf));
    let port = port.parse().ok().filter(|port| !is_vrf && !is_loopback(*port));
    let port = port.ok_or_else(|| refuse("a loopback has no subinterfaces", "name a port"))?;
    let implied = || Interface { is_implied: true, ..Interface::default() };
    config.interfaces.entry(not_host(port)?).or_insert_with(implied).subinterfaces += 1;
    Ok(Some((port, tag)))
}

fn add_address(config: &mut Config, line: &Line<'_>) -> Result<(), Problem> {
    let (name, address): (IfName, IpNet) = (line.get("interface")?, line.get("address")?);
    let host = address.addr();
    if !is_unicast(host) {
        return Err(line.error(
            "address",
            format!("{host} cannot be an interface's address"),
            "use a unicast address",
        ));
    }
    let interface = config.interface(line)?;
    interface.addresses.insert(address);
    let (vrf, is_lent) = (interface.vrf, address == IpNet::from(host) || is_link_local(host));
    // Unnumbered links share one /32, and every link may have fe80::1.
    match (!is_lent).then(|| config.addresses.insert((vrf, host), name)).flatten() {
        Some(other) if other != name => Err(line.error(
            "address",
            format!("{other} has this address too"),
            "use another, or another VRF",
        )),
        _ => Ok(()),
    }
}

pub(crate) fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

fn is_unicast(address: IpAddr) -> bool {
    let is_special = address.is_unspecified() || address.is_multicast() || address.is_loopback();
    let is_class_e = matches!(address, IpAddr::V4(address) if address.octets()[0] >= 240);
    !is_special && !is_class_e
}
