//! The keys that say how a design is to be built. All are optional, and no verdict depends on them.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

use foldhash::HashMap;
use ipnet::IpNet;
use weft_types::{Afi, Asn, IfName, Invalid, Rd, RouteTarget, VrfName, decimal};

use super::checker::{Checker, Fields, Seen};
use super::yaml::{Entry, Node, Value};
use super::{Design, Name, VpnId, provider};

/// How an interface class joins the provider.
#[derive(Debug, Default)]
pub(crate) struct Access {
    pub(crate) attach: Vec<Port>,
    /// Those that the design pins.
    pub(crate) links: BTreeMap<(Port, Afi), Ends>,
    pub(crate) routing: Routing,
    pub(crate) vrf: Option<VrfName>,
    pub(crate) origin: Option<RouteTarget>,
    pub(crate) rds: BTreeMap<Name, Rd>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Port {
    pub(crate) router: Name,
    pub(crate) interface: IfName,
}

/// A link's addresses in one family.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ends {
    /// The provider's, with the link's length.
    pub(crate) address: IpNet,
    pub(crate) peer: IpAddr,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Routing {
    #[default]
    Static,
    Ospf {
        area: Ipv4Addr,
    },
    Rip,
    Bgp {
        site: Asn,
    },
}

/// Those that are in use already.
pub(super) type Ports = Seen<Port>;

const USUAL_SITE_AS: Asn = Asn(64512);

/// Takes the keys at the top of the file, once the sites have been read.
pub(super) fn read(
    check: &mut Checker<'_>,
    fields: &mut Fields<'_>,
    design: &mut Design,
    vpns: &HashMap<Name, VpnId>,
    ports: &mut Ports,
) {
    let mut targets = Seen::default();
    let entries = fields.take("vpns").map(|node| check.map(node, "`VPN: {target: 65000:1}`"));
    for entry in entries.unwrap_or_default() {
        let Some(name) = check.key::<Name>(entry) else { continue };
        let target = target(check, entry, &mut targets);
        match vpns.get(&name) {
            Some(vpn) => design.vpns[vpn.index()].target = target,
            None => {
                let message = format!("no site is in VPN {name}");
                check.refuse::<()>(entry.at, &message, "check the spelling, or remove it");
            }
        }
    }
    if let Some(node) = fields.take("provider") {
        design.provider = provider::read(check, node, ports);
    }
}

/// Two VPNs with one target would be one VPN.
fn target(
    check: &mut Checker<'_>,
    vpn: &Entry,
    seen: &mut Seen<RouteTarget>,
) -> Option<RouteTarget> {
    let mut fields = check.fields(&vpn.value, "`target: 65000:1`");
    let node = fields.take("target");
    check.finish(fields);
    let target = check.word(node?)?;
    check.is_first(seen, target, node?.at, || format!("target {target}")).then_some(target)
}

/// Takes a class's keys.
pub(super) fn access(
    check: &mut Checker<'_>,
    fields: &mut Fields<'_>,
    ports: &mut Ports,
) -> Access {
    let mut access = Access::default();
    for node in fields.take("attach").map_or(&[][..], Node::items) {
        attach(check, node, ports, &mut access);
    }
    access.routing = routing(check, fields).unwrap_or_default();
    access.vrf = fields.take("vrf").and_then(|node| vrf(check, node));
    access.origin = fields.take("origin").and_then(|node| check.word(node));
    let rds = fields.take("rd").map(|node| check.map(node, "`ROUTER: 65000:1`"));
    for entry in rds.unwrap_or_default() {
        let Some((router, rd)) = check.key(entry).zip(check.word(&entry.value)) else { continue };
        if !access.attach.iter().any(|port| port.router == router) {
            let message = format!("this class is not attached to {router}");
            check.refuse::<()>(entry.at, &message, "name a router of `attach`");
        }
        access.rds.insert(router, rd);
    }
    access
}

/// `ROUTER:PORT`, or a map that also has the link's addresses.
fn attach(
    check: &mut Checker<'_>,
    node: &Node,
    ports: &mut Ports,
    access: &mut Access,
) -> Option<()> {
    let (mut name, mut addresses, mut peers) = (node, None, None);
    if let Value::Map(_) = node.value {
        let mut fields = check.fields(node, "");
        let port = fields.take("port");
        (addresses, peers) = (fields.take("address"), fields.take("peer"));
        check.finish(fields);
        name =
            port.or_else(|| check.refuse(node.at, "this has no port", "add `port: pe1:eth1`"))?;
    }
    let port: Port = check.word(name)?;
    check.is_first(ports, port.clone(), name.at, || format!("port {port}")).then_some(())?;
    access.attach.push(port.clone());
    for node in addresses.map_or(&[][..], Node::items) {
        let address = address(check, node)?;
        let ends = Ends { address, peer: hosts(address).find(|it| *it != address.addr())? };
        if access.links.insert((port.clone(), Afi::of(address.addr())), ends).is_some() {
            return check.refuse(node.at, "a link has one address in each family", "keep one");
        }
    }
    let mut families = Seen::default();
    for node in peers.map_or(&[][..], Node::items) {
        let peer = check.text(node)?.parse::<IpAddr>().ok();
        let ends = peer.and_then(|peer| access.links.get_mut(&(port.clone(), Afi::of(peer))));
        let fits = |(peer, ends): &(IpAddr, &mut Ends)| {
            is_host(ends.address, *peer) && *peer != ends.address.addr()
        };
        let Some((peer, ends)) = peer.zip(ends).filter(fits) else {
            let hint = "give another address in the subnet of `address`, with no length";
            return check.refuse(node.at, "this peer is not on the link", hint);
        };
        check.is_first(&mut families, Afi::of(peer), node.at, || "peer in this family".into());
        ends.peer = peer;
    }
    Some(())
}

fn routing(check: &mut Checker<'_>, fields: &mut Fields<'_>) -> Option<Routing> {
    let (word, asn, area) = (fields.take("routing"), fields.take("as"), fields.take("area"));
    let text = word.map_or(Some("static"), |node| check.text(node))?;
    for (node, owner) in [(asn, "bgp"), (area, "ospf")] {
        if let Some(node) = node.filter(|_| text != owner) {
            let hint = format!("add `routing: {owner}`, or remove it");
            check.refuse::<()>(node.at, &format!("this means nothing to {text} routing"), &hint);
        }
    }
    match text {
        "static" => Some(Routing::Static),
        "rip" => Some(Routing::Rip),
        "bgp" => Some(Routing::Bgp { site: asn.map_or(Some(USUAL_SITE_AS), |it| check.word(it))? }),
        "ospf" => {
            let text = area.map_or(Some("0"), |node| check.text(node))?;
            let id = text.parse().ok().or(decimal(text).map(Ipv4Addr::from_bits));
            (id.map(|area| Routing::Ospf { area }))
                .or_else(|| check.refuse(area?.at, "this is not an area", "write 1 or 0.0.0.1"))
        }
        _ => check.refuse(word?.at, "this is no kind of routing", "use static, ospf, rip or bgp"),
    }
}

fn vrf(check: &mut Checker<'_>, node: &Node) -> Option<VrfName> {
    let name: VrfName = check.word(node)?;
    let text = name.as_str();
    // A VRF's name is also its loopback's, and the start of its lists' and maps'.
    if text.contains('.') || is_reserved(text) {
        let hint = "use no dot, and not `default`, `all` or a loopback's name";
        return check.refuse(node.at, &format!("`{name}` cannot name a site's VRF"), hint);
    }
    Some(name)
}

fn is_reserved(name: &str) -> bool {
    let is_loopback = name.trim_end_matches(|it: char| it.is_ascii_digit()) == "lo";
    is_loopback || matches!(name, "default" | "all")
}

/// Of an interface, on a link that has room for a neighbour.
pub(super) fn address(check: &mut Checker<'_>, node: &Node) -> Option<IpNet> {
    let text = check.text(node)?;
    let (host, length) = text.split_once('/').unwrap_or_default();
    let parts = host.parse().ok().zip(decimal(length));
    let address = parts.and_then(|(host, length)| IpNet::new(host, length).ok());
    let fits = |it: &IpNet| {
        let is_link = (8..it.max_prefix_len()).contains(&it.prefix_len());
        is_link && is_unicast(it.addr()) && is_host(*it, it.addr())
    };
    address.filter(fits).or_else(|| {
        let hint = "give a host's address and the link's length, as in 192.0.2.1/30";
        check.refuse(node.at, &format!("`{text}` is not an address on a link"), hint)
    })
}

pub(super) fn is_unicast(address: IpAddr) -> bool {
    let is_special = match address {
        IpAddr::V4(it) => matches!(it.octets()[0], 0 | 240..),
        IpAddr::V6(it) => it.is_unspecified() || it.is_unicast_link_local(),
    };
    !(is_special || address.is_loopback() || address.is_multicast())
}

/// The addresses that a link's interfaces can have.
pub(crate) fn hosts(link: IpNet) -> impl Iterator<Item = IpAddr> {
    link.hosts().filter(move |address| is_host(link, *address))
}

/// Only a link of two can use its first address, and in IPv4 its last (RFC 3021, RFC 6164).
fn is_host(link: IpNet, address: IpAddr) -> bool {
    let is_edge = address == link.network() || address.is_ipv4() && address == link.broadcast();
    link.contains(&address) && (!is_edge || link.prefix_len() + 1 >= link.max_prefix_len())
}

impl Port {
    /// The kernel's port, and the VLAN's tag if there is one.
    pub(crate) fn parts(&self) -> (&str, Option<&str>) {
        split_tag(self.interface.as_str())
    }
}

fn split_tag(name: &str) -> (&str, Option<&str>) {
    let is_tag = |(_, tag): &(&str, &str)| tag.bytes().all(|byte| byte.is_ascii_digit());
    name.rsplit_once('.').filter(is_tag).map_or((name, None), |(port, tag)| (port, Some(tag)))
}

impl FromStr for Port {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let refuse = |hint| Invalid::new(format!("`{text}` is not a port"), hint);
        let (router, interface) =
            text.split_once(':').ok_or_else(|| refuse("write ROUTER:PORT, as in pe1:eth1"))?;
        let (port, tag) = split_tag(interface);
        let is_vlan =
            |tag: &str| !tag.starts_with('0') && matches!(decimal(tag), Some(1..=4094u16));
        if !tag.is_none_or(is_vlan) || split_tag(port).1.is_some() {
            return Err(refuse("a VLAN has one tag from 1 to 4094, as in pe1:eth1.100"));
        }
        if port.len() > 15 || is_reserved(port) {
            return Err(refuse("name an Ethernet port, in at most 15 characters"));
        }
        Ok(Self { router: router.parse()?, interface: interface.parse()? })
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}:{}", self.router, self.interface))
    }
}
