//! A lab's nodes and links, and the file that holds them.

use std::collections::BTreeMap;
use std::fmt::{self, Write};

use super::port_towards;
use crate::compile::findings::Findings;
use crate::compile::folder::Files;
use crate::compile::{HEADER, derived, text};
use crate::design::Name;
use crate::design::deployment::Port;

const FILE: &str = "lab.yml";

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct End(String);

impl End {
    pub(super) fn new(node: &str, port: &str) -> Self {
        Self(format!("{node}:{port}"))
    }

    pub(super) fn of(port: &Port) -> Self {
        Self::new(port.router.as_str(), port.parts().0)
    }
}

enum Node {
    /// With its config, unless that is a part of the plan.
    Router(Option<String>),
    Host(Vec<String>),
    Switch,
}

#[derive(Default)]
pub(super) struct Wiring {
    nodes: Vec<(String, Node)>,
    links: Vec<([End; 2], u32)>,
}

impl Wiring {
    pub(super) fn router(&mut self, name: &str, config: Option<String>) {
        self.nodes.push((name.into(), Node::Router(config)));
    }

    pub(super) fn host(&mut self, name: &str, commands: Vec<String>) {
        self.nodes.push((name.into(), Node::Host(commands)));
    }

    pub(super) fn link(&mut self, near: End, far: End, mtu: u32) {
        self.links.push(([near, far], mtu));
    }

    /// A port with several links, such as one with VLANs, gets a switch.
    fn add_switches(&mut self) {
        let mut uses: BTreeMap<End, Vec<(usize, usize)>> = BTreeMap::new();
        for (n, (ends, _)) in self.links.iter().enumerate() {
            (0..2).for_each(|side| uses.entry(ends[side].clone()).or_default().push((n, side)));
        }
        let planned = self.links.clone();
        for (port, uses) in uses.into_iter().filter(|(_, uses)| uses.len() > 1) {
            let switch = format!("{:08x}.sw", derived::hash(&format!("switch {}", port.0)) >> 32);
            for &(n, side) in &uses {
                self.links[n].0[side] = End::new(&switch, &port_towards(&planned[n].0[1 - side].0));
            }
            let mtu = uses.iter().map(|(n, _)| planned[*n].1).max().unwrap_or_default();
            self.link(port, End::new(&switch, "trunk"), mtu);
            self.nodes.push((switch, Node::Switch));
        }
    }

    pub(super) fn files(mut self, lab: &Name, findings: &mut Findings<'_>) -> Files {
        self.add_switches();
        self.nodes.sort_by(|a, b| a.0.cmp(&b.0));
        self.links.sort();
        let names = Vec::from_iter(self.nodes.iter().map(|(name, _)| name.as_str()));
        let repeated = names.windows(2).filter(|pair| pair[0] == pair[1]).map(|pair| pair[0]);
        for name in repeated.chain(names.contains(&FILE).then_some(FILE)) {
            let hint = "rename the router or the site";
            findings.refuse_all(format!("two things in the lab would be named {name}"), hint);
        }
        let mut files = Files::from([(FILE.into(), text(|out| self.write(out, lab)))]);
        for (name, node) in self.nodes {
            if let Node::Router(Some(config)) = node {
                files.insert(format!("{name}/weft.conf"), format!("! {HEADER}\n{config}"));
            }
        }
        files
    }

    /// Names are quoted, since one may look like a number.
    fn write(&self, out: &mut impl Write, lab: &Name) -> fmt::Result {
        writeln!(out, "# {HEADER}\nname: \"{lab}\"\ntopology:\n  nodes:")?;
        for (name, node) in &self.nodes {
            write!(out, "    \"{name}\":")?;
            match node {
                Node::Router(_) => writeln!(out, " {{kind: weft, startup-config: \"{name}\"}}")?,
                Node::Switch => writeln!(out, " {{kind: bridge}}")?,
                Node::Host(commands) => {
                    writeln!(out, "\n      kind: linux\n      exec:")?;
                    commands.iter().try_for_each(|line| writeln!(out, "        - \"{line}\""))?;
                }
            }
        }
        writeln!(out, "  links:")?;
        self.links.iter().try_for_each(|([End(near), End(far)], mtu)| {
            writeln!(out, "    - {{endpoints: [\"{near}\", \"{far}\"], mtu: {mtu}}}")
        })
    }
}
