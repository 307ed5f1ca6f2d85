//! The key `provider`: the backbone that a design is built on.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use ipnet::IpNet;
use weft_types::{Asn, Invalid};

use super::Name;
use super::checker::{Checker, Seen};
use super::deployment::{Port, Ports, address, is_unicast};
use super::yaml::{Entry, Node};

#[derive(Debug, Default)]
pub(crate) struct Provider {
    pub(crate) asn: Option<Asn>,
    /// Without any, the PEs are a mesh.
    pub(crate) reflectors: BTreeSet<Ipv4Addr>,
    pub(crate) routers: BTreeMap<Name, Router>,
}

#[derive(Debug, Default)]
pub(crate) struct Router {
    pub(crate) line: u32,
    pub(crate) loopback: Option<Ipv4Addr>,
    /// Its ports towards the backbone, each with its address.
    pub(crate) core: Vec<(Port, IpNet)>,
}

pub(super) fn read(check: &mut Checker<'_>, node: &Node, ports: &mut Ports) -> Provider {
    let mut fields = check.fields(node, "`as: 65000`");
    let asn = fields.take("as").and_then(|node| check.word(node));
    let reflectors = fields.take("reflectors").map_or(&[][..], Node::items);
    let reflectors = reflectors.iter().filter_map(|node| loopback(check, node)).collect();
    let routers = fields.take("routers").map(|it| check.map(it, "`ROUTER: {loopback: ADDRESS}`"));
    let routers =
        (routers.into_iter().flatten()).filter_map(|entry| router(check, entry, ports)).collect();
    check.finish(fields);
    Provider { asn, reflectors, routers }
}

fn router(check: &mut Checker<'_>, entry: &Entry, ports: &mut Ports) -> Option<(Name, Router)> {
    let name: Name = check.key(entry)?;
    let mut fields = check.fields(&entry.value, "`loopback: ADDRESS`");
    let loopback = fields.take("loopback").and_then(|node| loopback(check, node));
    let core = fields.take("core").map(|node| check.map(node, "`PORT: 10.0.0.1/30`"));
    check.finish(fields);
    let mut subnets = Seen::default();
    let link = |entry: &Entry| {
        let port = check.valid(entry.at, format!("{name}:{}", entry.key).parse::<Port>())?;
        let address = address(check, &entry.value)?;
        if address.addr().is_ipv6() {
            return check.refuse(entry.value.at, "the backbone is IPv4", "give an IPv4 address");
        }
        let subnet = address.trunc();
        (check.is_first(&mut subnets, subnet, entry.value.at, || format!("subnet {subnet}"))
            && check.is_first(ports, port.clone(), entry.at, || format!("port {port}")))
        .then_some((port, address))
    };
    let mut core: Vec<_> = core.into_iter().flatten().filter_map(link).collect();
    core.sort();
    Some((name, Router { line: entry.at.line, loopback, core }))
}

fn loopback(check: &mut Checker<'_>, node: &Node) -> Option<Ipv4Addr> {
    let text = check.text(node)?;
    let address = text.parse().ok().filter(|it: &Ipv4Addr| is_unicast((*it).into()));
    let hint = "write an IPv4 address, as in 192.0.2.1";
    check.valid(node.at, address.ok_or(Invalid::new(format!("`{text}` is not a router"), hint)))
}
