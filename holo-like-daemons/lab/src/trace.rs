//! Follows a made-up packet from one Weft router's pipeline to the next.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use weft_proto::v1::fib_client::FibClient;
use weft_proto::v1::packet_path::{Fate, Sent};
use weft_proto::v1::trace_request::{Frame, Kind, Packet};
use weft_proto::v1::tracer_client::TracerClient;
use weft_proto::v1::{FibScope, PacketPath, TraceRequest};
use weft_runtime::block_on;
use weft_types::{IfName, VrfName};

use crate::plan::{self, Endpoint, Name};
use crate::running::Running;

/// A packet's TTL ends a loop, but each tunnel starts with a new one.
const MOST_HOPS: usize = 1024;

#[derive(Debug, clap::Args)]
pub(crate) struct Trace {
    lab: Name,
    /// The Weft router at which it comes in
    node: Name,
    source: IpAddr,
    destination: IpAddr,
    #[arg(long, value_name = "NAME")]
    vrf: Option<VrfName>,
    /// Where it comes in [default: where the route to its source leads]
    #[arg(long, value_name = "IFNAME")]
    interface: Option<IfName>,
    /// Make it TCP, to this port [default: an echo request]
    #[arg(long, value_name = "PORT", conflicts_with = "udp")]
    tcp: Option<u16>,
    /// Make it UDP, to this port
    #[arg(long, value_name = "PORT")]
    udp: Option<u16>,
    /// The size of the IP packet, which may then not be cut up
    #[arg(long, value_name = "BYTES")]
    size: Option<u16>,
    #[arg(long)]
    json: bool,
}

/// What lies beyond a port.
enum Beyond {
    Router(Endpoint),
    /// Nodes that are not Weft's.
    Others(Vec<Name>),
    Nobody,
}

impl Trace {
    pub(crate) fn run(self) -> Result<()> {
        let lab = Running::find(&self.lab)?;
        let is_weft = lab.plan.node(&self.node)?.kind == plan::Kind::Weft;
        ensure!(is_weft, "{} is not a Weft router: start at the one that it sends to", self.node);
        let (hops, beyond) = block_on(self.follow(&lab))?;
        if self.json {
            return Ok(writeln!(io::stdout(), "{:#}", as_json(&hops, &beyond))?);
        }
        let mut out = io::stdout().lock();
        for (node, path) in &hops {
            writeln!(out, "{node}")?;
            path.steps.iter().chain([&path.ending()]).try_for_each(|it| writeln!(out, "  {it}"))?;
        }
        match beyond {
            Some(Beyond::Others(nodes)) => {
                let nodes: Vec<_> = nodes.iter().map(Name::as_str).collect();
                writeln!(out, "It reaches {}, where Weft ends", nodes.join(" or "))?;
            }
            Some(_) => writeln!(out, "It is lost: no node on that link has the address")?,
            None => {}
        }
        Ok(())
    }

    async fn follow(&self, lab: &Running) -> Result<(Vec<(Name, PacketPath)>, Option<Beyond>)> {
        let (mut node, mut kind) = (self.node.clone(), Kind::Packet(self.packet()));
        let mut hops = Vec::new();
        loop {
            ensure!(hops.len() < MOST_HOPS, "the packet is still going after {MOST_HOPS} hops");
            let mut fibd = TracerClient::new(lab.run_dir(&node).connect("fibd").await?);
            let path = fibd.trace(TraceRequest { kind: Some(kind) }).await;
            let path = path.map_err(|it| anyhow::anyhow!("{node}: {}", it.message()))?.into_inner();
            hops.push((node.clone(), path.clone()));
            let Some(Fate::Sent(sent)) = path.fate else { return Ok((hops, None)) };
            // Only the node's kernel knows the way from there.
            if sent.port == IfName::HOST.as_str() {
                return Ok((hops, None));
            }
            match beyond(lab, &node, &sent).await? {
                Beyond::Router(end) => {
                    let frame = Frame { port: end.port.to_string(), bytes: sent.frame };
                    (node, kind) = (end.node, Kind::Frame(frame));
                }
                beyond => return Ok((hops, Some(beyond))),
            }
        }
    }

    fn packet(&self) -> Packet {
        Packet {
            vrf: self.vrf.unwrap_or_default().to_string(),
            interface: self.interface.map(|name| name.to_string()),
            source: self.source.to_string(),
            destination: self.destination.to_string(),
            protocol: self.tcp.map(|_| 6).or(self.udp.map(|_| 17)),
            source_port: 49152,
            destination_port: self.tcp.or(self.udp).unwrap_or(0).into(),
            size: self.size.unwrap_or(0).into(),
            dont_fragment: self.size.is_some(),
            ..Packet::default()
        }
    }
}

async fn beyond(lab: &Running, node: &Name, sent: &Sent) -> Result<Beyond> {
    let port = sent.port.parse().map_err(anyhow::Error::msg)?;
    let mut others = Vec::new();
    for end in stations(&lab.plan, Endpoint { node: node.clone(), port }) {
        if lab.plan.node(&end.node)?.kind != plan::Kind::Weft {
            others.push(end.node);
        } else if has_address(lab, &end, &sent.next_hop).await? {
            return Ok(Beyond::Router(end));
        }
    }
    Ok(if others.is_empty() { Beyond::Nobody } else { Beyond::Others(others) })
}

/// The other ports on a port's link, through any bridges.
fn stations(plan: &plan::Plan, first: Endpoint) -> Vec<Endpoint> {
    let (mut exits, mut bridges, mut found) = (vec![first], BTreeSet::new(), Vec::new());
    let start = exits[0].clone();
    while let Some(exit) = exits.pop() {
        let link = plan.links.iter().filter(|link| link.ends.contains(&exit));
        for end in link.flat_map(|link| &link.ends).filter(|end| ![&exit, &start].contains(end)) {
            if plan.nodes.get(&end.node).is_none_or(|node| node.kind != plan::Kind::Bridge) {
                found.push(end.clone());
            } else if bridges.insert(&end.node) {
                let on_bridge = |port: &Name| Endpoint { port: port.clone(), ..end.clone() };
                exits.extend(plan.ports_of(&end.node).map(on_bridge));
            }
        }
    }
    found
}

/// On the port, or on one of its subinterfaces.
async fn has_address(lab: &Running, end: &Endpoint, address: &str) -> Result<bool> {
    let channel = lab.run_dir(&end.node).connect("fibd").await;
    let channel = channel.with_context(|| format!("cannot ask {}", end.node))?;
    let mut fibd = FibClient::new(channel).max_decoding_message_size(usize::MAX);
    let all = fibd.list_interfaces(FibScope { all_vrfs: true, ..FibScope::default() }).await?;
    let is_on_port = |name: &str| {
        name.strip_prefix(end.port.as_str()).is_some_and(|it| it.is_empty() || it.starts_with('.'))
    };
    let own = all.into_inner().interfaces.into_iter().filter(|it| is_on_port(&it.name));
    let mut addresses = own.filter_map(|it| it.interface).flat_map(|it| it.addresses);
    Ok(addresses.any(|own| own.split('/').next() == Some(address)))
}

fn as_json(hops: &[(Name, PacketPath)], beyond: &Option<Beyond>) -> Value {
    let (node, last) = hops.last().map(|(node, path)| (node, path.fate.as_ref())).unzip();
    let (verdict, reason, interface) = match (last.flatten(), beyond) {
        (Some(Fate::Sent(it)), Some(Beyond::Others(_))) => ("delivered", None, Some(&it.interface)),
        (Some(Fate::Sent(it)), None) => ("unknown", None, Some(&it.interface)),
        (Some(Fate::Sent(it)), _) => ("lost", None, Some(&it.interface)),
        (Some(Fate::Local(_)), _) => ("local", None, None),
        (Some(Fate::Dropped(it)), _) => ("dropped", Some(&it.reason), None),
        (None, _) => ("held", None, None),
    };
    let hops = hops.iter().map(|(node, path)| json!({"node": node, "steps": path.steps}));
    json!({
        "verdict": verdict, "reason": reason, "node": node, "interface": interface,
        "hops": Value::from_iter(hops),
    })
}
