//! An overlay file, and the graph that it asks for.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};
use serde_saphyr::{Location, Spanned};
use weft_config::{Problem, Source};
use weft_types::IfName;

use crate::words::{Cipher, Encryption, MAX_NODES, Name, NodeName, Rate, Routing, Shape};

pub(crate) const MAX_FILE_BYTES: usize = 1 << 20;
pub(crate) const MAX_LINKS: usize = 8192;
const MAX_PROGRAM_BYTES: usize = 256 << 10;
/// Nodes, times the nodes and links that each has a route to.
const MAX_STATIC_ROUTES: usize = 1_000_000;
const MAX_MEMBERS: usize = 16;
const DAY: u32 = 86_400;

/// The lesser end first.
pub(crate) type Ends = [NodeName; 2];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Spec {
    pub settings: Settings,
    pub nodes: BTreeMap<NodeName, Node>,
    /// With what each reserves.
    pub links: BTreeMap<Ends, Rate>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub name: Name,
    pub on: Option<Name>,
    pub routing: Routing,
    pub encrypt: Encryption,
    pub cipher: Cipher,
    pub addresses: Ipv4Net,
    /// Seconds between changes of keys.
    pub rotate: u32,
    /// The text of its control program.
    pub program: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Node {
    /// A machine, or a node of the overlay beneath.
    pub at: Option<Name>,
    #[serde(default)]
    pub members: Vec<Member>,
}

/// A subnet on a real port.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Member {
    pub port: String,
    /// The node's own.
    pub address: Ipv4Net,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    name: Spanned<String>,
    on: Option<Name>,
    topology: Option<Spanned<Shape>>,
    routers: Option<Spanned<u32>>,
    hosts: Option<Spanned<u32>>,
    routing: Option<Routing>,
    encrypt: Option<Encryption>,
    cipher: Option<Spanned<Cipher>>,
    rotate: Option<Spanned<u32>>,
    addresses: Option<Spanned<Ipv4Net>>,
    bandwidth: Option<Rate>,
    program: Option<Spanned<String>>,
    nodes: Option<BTreeMap<NodeName, Spanned<Option<Node>>>>,
    links: Option<Vec<Spanned<Link>>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Link {
    between: Ends,
    bandwidth: Option<Rate>,
}

/// What is wrong, and where.
type Fault = (Location, String);

fn ordered([a, b]: Ends) -> Ends {
    [a.min(b), a.max(b)]
}

impl Spec {
    /// `fetch` gives the text of the file that `program` names.
    pub(crate) fn parse(
        source: &Source,
        fetch: impl FnOnce(&str) -> Result<String, String>,
    ) -> Result<Self, Problem> {
        if source.text().len() > MAX_FILE_BYTES {
            return Err(Problem::new(format!("{} is over 1 MiB", source.name())));
        }
        let source = &source.indented_with_spaces();
        let blame = |(at, message): Fault| {
            Problem::new(message).in_source(source, at.line() as usize, at.column() as usize)
        };
        let mut file: File = source.yaml()?;
        if let Some(Spanned { value, referenced, .. }) = &mut file.program {
            let text = if value.starts_with("#!") { Ok(value.clone()) } else { fetch(value) };
            let text = text.and_then(|text| check_program(&text).map(|()| text));
            *value = text.map_err(|message| blame((*referenced, message)))?;
        }
        Self::read(file).map_err(blame)
    }

    fn read(file: File) -> Result<Self, Fault> {
        let (settings, usual) = (settings(&file)?, file.bandwidth.unwrap_or_default());
        let mut spec = Self { settings, nodes: BTreeMap::new(), links: BTreeMap::new() };
        spec.add_shape(&file, usual)?;
        let mut named = BTreeSet::new();
        for link in file.links.iter().flatten() {
            let (ends @ [a, b], at) = (ordered(link.value.between), link.referenced);
            if a == b {
                return Err((at, format!("{a} cannot have a link to itself")));
            } else if !named.insert(ends) {
                return Err((at, format!("the link between {a} and {b} is given twice")));
            }
            spec.nodes.extend(ends.map(|end| (end, Node::default())));
            spec.links.insert(ends, link.value.bandwidth.unwrap_or(usual));
        }
        for (name, node) in file.nodes.into_iter().flatten() {
            let (at, node) = (node.referenced, node.value.unwrap_or_default());
            spec.check_members(&node).map_err(|message| (at, message))?;
            spec.nodes.insert(name, node);
        }
        spec.check_graph().map_err(|message| (Location::UNKNOWN, message))?;
        Ok(spec)
    }

    /// Hosts are spread evenly over the routers.
    fn add_shape(&mut self, file: &File, rate: Rate) -> Result<(), Fault> {
        let count = |given: &Option<Spanned<u32>>| match given {
            Some(it) if it.value > MAX_NODES.into() => {
                Err((it.referenced, format!("the most is {MAX_NODES}")))
            }
            _ => Ok(given.as_ref().map_or(0, |it| it.value as u16)),
        };
        let (routers, hosts) = (count(&file.routers)?, count(&file.hosts)?);
        let shape = match (&file.topology, file.routers.as_ref().or(file.hosts.as_ref())) {
            (None, None) => return Ok(()),
            (None, Some(count)) => return Err((count.referenced, "it needs a `topology`".into())),
            (Some(shape), _) if routers == 0 => {
                return Err((shape.referenced, "it needs `routers`".into()));
            }
            (Some(shape), _) => shape.value,
        };
        let pairs: Box<dyn Iterator<Item = (u16, u16)>> = match shape {
            Shape::Line => Box::new((1..routers).map(|n| (n, n + 1))),
            Shape::Ring => Box::new((1..=routers).map(|n| (n, n % routers + 1))),
            Shape::Star => Box::new((2..=routers).map(|n| (1, n))),
            Shape::Mesh => {
                Box::new((1..routers).flat_map(|a| (a + 1..=routers).map(move |b| (a, b))))
            }
        };
        let pairs = pairs.filter(|(a, b)| a != b).map(|(a, b)| [a, b].map(NodeName::Router));
        let home = |host| (u32::from(host - 1) * u32::from(routers) / u32::from(hosts)) as u16 + 1;
        let hosted = (1..=hosts).map(|n| [NodeName::Router(home(n)), NodeName::Host(n)]);
        self.links
            .extend(pairs.take(MAX_LINKS + 1).chain(hosted).map(|ends| (ordered(ends), rate)));
        let names = (1..=routers).map(NodeName::Router).chain((1..=hosts).map(NodeName::Host));
        self.nodes.extend(names.map(|name| (name, Node::default())));
        Ok(())
    }

    fn check_members(&self, node: &Node) -> Result<(), String> {
        if node.members.len() > MAX_MEMBERS {
            return Err(format!("a node has at most {MAX_MEMBERS} members"));
        } else if !node.members.is_empty() && node.at.is_none() {
            return Err("a node with members needs `at`, to say whose ports they are".into());
        }
        let others = self.nodes.values().flat_map(|it| &it.members).map(|it| it.address);
        let mut taken = Vec::from_iter(others.chain([self.settings.addresses]));
        for Member { port, address } in &node.members {
            port.parse::<IfName>().map_err(|error| error.to_string())?;
            let is_usable =
                !(address.addr() == address.network() || address.addr() == address.broadcast());
            if !is_usable || !is_unicast(*address) {
                return Err(format!("{address} cannot be a router's address on a subnet"));
            }
            if let Some(other) =
                taken.iter().find(|it| it.contains(address) || address.contains(*it))
            {
                return Err(format!("{address} overlaps {other}"));
            }
            taken.push(*address);
        }
        Ok(())
    }

    fn check_graph(&self) -> Result<(), String> {
        let first =
            *self.nodes.keys().next().ok_or("it has no nodes: give `topology`, or `links`")?;
        if self.links.len() > MAX_LINKS {
            return Err(format!("an overlay has at most {MAX_LINKS} links"));
        }
        let routes = self.nodes.len() * (self.nodes.len() + self.links.len());
        if self.settings.routing == Routing::Static && routes > MAX_STATIC_ROUTES {
            return Err(format!("it needs over {MAX_STATIC_ROUTES} static routes: use OSPF"));
        }
        let graph = Graph::new(self.nodes.keys().copied(), self.links.keys().copied());
        for (name, neighbors) in graph.0.iter().filter(|(name, _)| name.is_host()) {
            if !matches!(neighbors[..], [NodeName::Router(_)]) {
                return Err(format!("{name} is a host, and needs exactly one link, to a router"));
            }
        }
        let reached = graph.ways_from(first);
        if let Some(stray) = self.nodes.keys().find(|it| **it != first && !reached.contains_key(it))
        {
            return Err(format!("no path joins {first} and {stray}"));
        }
        for &from in self.nodes.keys().filter(|_| self.settings.routing == Routing::Rip) {
            // RFC 2453 §3.2. A node's own address is one hop from it.
            if let Some((to, way)) =
                graph.ways_from(from).into_iter().find(|(_, way)| way.hops > 14)
            {
                return Err(format!(
                    "{from} and {to} are {} hops apart, and RIP reaches 14: use OSPF",
                    way.hops
                ));
            }
        }
        Ok(())
    }
}

pub(crate) fn check_program(text: &str) -> Result<(), String> {
    match text.len() {
        _ if !text.starts_with("#!") => Err("a program is a script that begins with `#!`".into()),
        ..=MAX_PROGRAM_BYTES => Ok(()),
        _ => Err("the program is over 256 KiB".into()),
    }
}

fn is_unicast(prefix: Ipv4Net) -> bool {
    let is_good = |address: Ipv4Addr| matches!(address.octets()[0], 1..=126 | 128..=223);
    prefix.prefix_len() >= 8 && is_good(prefix.network())
}

fn settings(file: &File) -> Result<Settings, Fault> {
    let name = Name::of_overlay(&file.name.value).map_err(|it| (file.name.referenced, it))?;
    let encrypt = file.encrypt.unwrap_or_default();
    let for_keys = file
        .cipher
        .as_ref()
        .map(|it| it.referenced)
        .or(file.rotate.as_ref().map(|it| it.referenced));
    if let Some(at) = for_keys.filter(|_| encrypt == Encryption::None) {
        return Err((at, "`cipher` or `rotate` needs `encrypt` to be hop or edge".into()));
    }
    if let Some(rotate) = file.rotate.as_ref().filter(|it| it.value == 0) {
        return Err((rotate.referenced, "`rotate` is at least 1 second".into()));
    }
    let addresses = match &file.addresses {
        Some(Spanned { value, referenced, .. })
            if *value != value.trunc() || !is_unicast(*value) || value.prefix_len() > 28 =>
        {
            return Err((
                *referenced,
                format!("{value} is not a unicast network of length 8 to 28"),
            ));
        }
        Some(given) => given.value,
        None => Ipv4Net::new_assert(Ipv4Addr::new(10, 0, 0, 0), 16),
    };
    Ok(Settings {
        name,
        on: file.on.clone(),
        routing: file.routing.unwrap_or_default(),
        encrypt,
        cipher: file.cipher.as_ref().map(|it| it.value).unwrap_or_default(),
        addresses,
        rotate: file.rotate.as_ref().map_or(DAY, |it| it.value),
        program: file.program.as_ref().map(|it| it.value.clone()),
    })
}

/// Each node's neighbours.
pub(crate) struct Graph(pub BTreeMap<NodeName, Vec<NodeName>>);

#[derive(Clone, Copy)]
pub(crate) struct Way {
    pub first: NodeName,
    pub hops: u16,
}

impl Graph {
    pub(crate) fn new(
        nodes: impl Iterator<Item = NodeName>,
        links: impl Iterator<Item = Ends>,
    ) -> Self {
        let mut graph: BTreeMap<_, _> = nodes.map(|name| (name, Vec::new())).collect();
        for [a, b] in links {
            graph.entry(a).or_default().push(b);
            graph.entry(b).or_default().push(a);
        }
        Self(graph)
    }

    pub(crate) fn neighbors(&self, node: NodeName) -> &[NodeName] {
        self.0.get(&node).map_or(&[], Vec::as_slice)
    }

    /// A shortest way to each other node that can be reached.
    pub(crate) fn ways_from(&self, start: NodeName) -> BTreeMap<NodeName, Way> {
        let firsts = self.neighbors(start).iter().map(|&first| (first, Way { first, hops: 1 }));
        let mut queue = std::collections::VecDeque::from_iter(firsts);
        let mut ways = BTreeMap::from_iter(queue.iter().copied());
        while let Some((node, way)) = queue.pop_front() {
            for &next in self.neighbors(node).iter().filter(|next| **next != start) {
                ways.entry(next).or_insert_with(|| {
                    let onward = Way { hops: way.hops + 1, ..way };
                    queue.push_back((next, onward));
                    onward
                });
            }
        }
        ways
    }
}
