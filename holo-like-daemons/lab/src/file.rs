//! Lab files, which have containerlab's shape. All of one is checked before anything starts.

use std::collections::HashSet;
use std::fs;
use std::path::Path;
use std::str::FromStr;

use anyhow::Result;
use indexmap::IndexMap;
use serde::Deserialize;
use serde_saphyr::{Location, Spanned};
use weft_config::{Problem, Problems, Source};
use weft_runtime::Member;

use crate::keeper::PRIVATE_FOLDER;
use crate::plan::{Config, Endpoint, Kind, Link, Name, Node, Plan};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LabEntry {
    name: Spanned<String>,
    topology: Topology,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Topology {
    defaults: Option<Defaults>,
    nodes: IndexMap<String, Spanned<Option<NodeEntry>>>,
    links: Option<Vec<LinkEntry>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Defaults {
    kind: Kind,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct NodeEntry {
    kind: Option<Kind>,
    startup_config: Option<Spanned<String>>,
    exec: Option<Vec<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LinkEntry {
    endpoints: Spanned<Vec<Spanned<String>>>,
    mtu: Option<Spanned<u32>>,
}

/// Finds the `startup-config` of a node of some kind.
type Locate<'a> = &'a mut dyn FnMut(&str, Kind) -> Result<Config, String>;

/// The lab in a file, if its Weft routers' config is good too.
pub(crate) fn read(path: &Path, members: &[Member]) -> Result<Plan> {
    let folder = path.parent().unwrap_or(path);
    let mut configs = Problems::default();
    let plan = parse(&Source::read(path)?, &mut |name, kind| {
        let given = folder.join(name);
        let path = (fs::canonicalize(&given))
            .map_err(|error| format!("cannot read {}: {error}", given.display()))?;
        if path.starts_with(PRIVATE_FOLDER) {
            return Err(format!("each node has its own {PRIVATE_FOLDER}, and cannot see this"));
        }
        if kind == Kind::Weft {
            configs.absorb(weft_supervisor::check_config(&given, members).map(drop));
        }
        Ok(Config::Path(path))
    });
    match plan {
        Ok(plan) => Ok(configs.or(plan)?),
        Err(problems) => {
            configs.absorb(Err(problems.clone()));
            Err(configs.or(()).err().unwrap_or(problems).into())
        }
    }
}

pub(crate) fn parse(source: &Source, locate: Locate<'_>) -> Result<Plan, Problems> {
    let source = &source.indented_with_spaces();
    let mut checker = Checker { source, problems: Problems::default() };
    let LabEntry { name, topology } = source.yaml()?;
    let name = checker.word(&name.value, name.referenced, "a lab's name");
    let links = checker.links(topology.links.unwrap_or_default(), &topology.nodes);
    let usual_kind = topology.defaults.map(|defaults| defaults.kind);
    let nodes = (topology.nodes.into_iter())
        .filter_map(|(name, entry)| {
            let name = checker.word(&name, entry.referenced, "a node's name");
            name.zip(checker.node(entry, usual_kind, locate))
        })
        .collect();
    let plan = checker.problems.or(name.map(|name| Plan { name, nodes, links }))?;
    plan.ok_or_else(|| Problem::new("the lab has no name").into())
}

struct Checker<'a> {
    source: &'a Source,
    problems: Problems,
}

impl Checker<'_> {
    fn problem(&self, at: Location, message: &str, hint: &str) -> Problem {
        Problem::new(message).hint(hint).in_source(
            self.source,
            at.line() as usize,
            at.column() as usize,
        )
    }

    fn refuse<T>(&mut self, at: Location, message: &str, hint: &str) -> Option<T> {
        self.problems.push(self.problem(at, message, hint));
        None
    }

    fn word<T>(&mut self, text: &str, at: Location, what: &str) -> Option<T>
    where
        T: FromStr<Err = &'static str>,
    {
        let parsed = text.parse().map(Some);
        parsed.unwrap_or_else(|hint| self.refuse(at, &format!("`{text}` is not {what}"), hint))
    }

    fn node(
        &mut self,
        entry: Spanned<Option<NodeEntry>>,
        usual_kind: Option<Kind>,
        locate: Locate<'_>,
    ) -> Option<Node> {
        let (at, entry) = (entry.referenced, entry.value.unwrap_or_default());
        let Some(kind) = entry.kind.or(usual_kind) else {
            return self.refuse(
                at,
                "this node has no kind",
                "use weft, frr, bird, bridge or linux",
            );
        };
        let config = match (entry.startup_config, kind) {
            (None, Kind::Bird) => {
                return self.refuse(at, "BIRD needs a config file", "add startup-config");
            }
            (Some(name), Kind::Bridge | Kind::Linux) => {
                return self.refuse(name.referenced, "only a router has config", "use exec");
            }
            (Some(name), _) => match locate(&name.value, kind) {
                Ok(config) => Some(config),
                Err(why) => return self.refuse(name.referenced, &why, "relative to the lab file"),
            },
            (None, _) => None,
        };
        Some(Node { kind, config, exec: entry.exec.unwrap_or_default() })
    }

    fn links<T>(&mut self, entries: Vec<LinkEntry>, nodes: &IndexMap<String, T>) -> Vec<Link> {
        let mut taken = HashSet::new();
        let mut link = |LinkEntry { endpoints, mtu }| {
            let Ok(ends) = <[_; 2]>::try_from(endpoints.value) else {
                let hint = "join more with a node of kind bridge";
                return self.refuse(endpoints.referenced, "a link has two endpoints", hint);
            };
            let [near, far] = ends.map(|Spanned::<String> { value, referenced: at, .. }| {
                let end: Endpoint = self.word(&value, at, "an endpoint")?;
                if !nodes.contains_key(Name::as_str(&end.node)) {
                    let message = format!("there is no node {}", end.node);
                    return self.refuse(at, &message, "add it under nodes");
                }
                if !taken.insert(end.clone()) {
                    return self.refuse(
                        at,
                        &format!("{end} has a link already"),
                        "use another port",
                    );
                }
                Some(end)
            });
            let mtu = match mtu {
                None => 1500,
                Some(Spanned { value: mtu @ 68..=65_535, .. }) => mtu,
                Some(mtu) => {
                    self.refuse(mtu.referenced, "no link has this MTU", "use 68 to 65535")?
                }
            };
            Some(Link { ends: [near?, far?], mtu })
        };
        entries.into_iter().filter_map(&mut link).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(text: &str) -> Result<Plan, String> {
        let locate = &mut |name: &str, _| Ok(Config::Text(name.into()));
        parse(&Source::new("lab.yml", text), locate).map_err(|problems| problems.to_string())
    }

    #[test]
    fn nodes_take_the_default_kind_and_links_the_default_mtu() {
        let plan = parsed(
            "name: 7\ntopology:\n  defaults: {kind: linux}\n  nodes:\n    no:\n    r: {kind: weft}\n  \
             links:\n  - endpoints: [no:eth1, r:eth1]\n  - {endpoints: [no:eth2, r:eth2], mtu: 9000}\n",
        )
        .unwrap();
        let kinds: Vec<_> = plan.nodes.values().map(|node| node.kind).collect();
        assert_eq!((plan.node_names().as_str(), kinds), ("no r", vec![Kind::Linux, Kind::Weft]));
        assert_eq!([plan.links[0].mtu, plan.links[1].mtu], [1500, 9000]);
    }

    #[test]
    fn a_lab_is_the_same_however_it_was_saved() {
        let text = "name: a\ntopology:\n  nodes:\n    h:\n      kind: linux\n      exec:\n        \
                    - echo café\n    r:\n      kind: weft\n  links:\n    - endpoints: [h:e1, r:e1]\n      \
                    mtu: 9000\n";
        let expected = serde_json::to_string(&parsed(text).unwrap()).unwrap();
        let file = tempfile::NamedTempFile::new().unwrap();
        for (way, bytes) in weft_testkit::as_people_save(text) {
            fs::write(&file, bytes).unwrap();
            let plan = parsed(Source::read(file.path()).unwrap().text()).expect(way);
            assert_eq!(serde_json::to_string(&plan).unwrap(), expected, "{way}");
        }
    }

    #[test]
    fn every_mistake_is_reported_with_its_place() {
        let error = parsed(
            "name: ../x\ntopology:\n  nodes:\n    a: {kind: bird}\n    b: {exec: []}\n  links:\n  \
             - endpoints: [a:e1, c:e1]\n  - {endpoints: [a:e1, b:lo], mtu: 5}\n  - endpoints: [a:e3]\n",
        )
        .unwrap_err();
        let places: Vec<_> =
            error.lines().filter_map(|l| l.strip_prefix(" --> lab.yml:")).collect();
        let expected = ["1:7", "4:8", "5:8", "7:23", "8:18", "8:24", "8:36", "9:16"];
        assert_eq!(places, expected, "{error}");
    }

    #[test]
    fn keys_that_would_be_ignored_are_refused() {
        let node = |entry| parsed(&format!("name: x\ntopology:\n  nodes:\n    a: {entry}\n"));
        let error = node("{kind: linux, image: alpine}").unwrap_err();
        assert!(error.contains("image") && error.contains("lab.yml:4:"), "{error}");
        assert!(node("{kind: cisco}").unwrap_err().contains("cisco"));
        assert!(node("{kind: linux}\n    a: {kind: frr}").unwrap_err().contains("duplicate"));
        assert!(parsed("").unwrap_err().contains("lab.yml"));
    }
}
