mod compiled;
mod designs;
mod frr;
mod labs;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;
use tempfile::TempDir;
use weft_config::Source;

use super::*;

const MEMBERS: &[Member] = &[
    weft_fibd::MEMBER,
    weft_ospfd::MEMBER,
    weft_ripd::MEMBER,
    weft_ldpd::MEMBER,
    weft_bgpd::MEMBER,
];

/// A folder of routers' config.
struct Configs(TempDir);

impl Configs {
    fn of(files: &[(&str, &str)]) -> Self {
        let configs = Self(TempDir::new().unwrap());
        for (name, text) in files {
            let path = configs.0.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        configs
    }

    fn with(self, file: &str, old: &str, new: &str) -> Self {
        let path = self.0.path().join(file);
        let text = fs::read_to_string(&path).unwrap();
        assert!(text.contains(old), "no {old:?} in {file}");
        fs::write(path, text.replacen(old, new, 1)).unwrap();
        self
    }

    fn reach(&self) -> Value {
        audit(self.0.path(), None, Isolation::Strong).unwrap().json()
    }

    fn against(&self, design: &str, required: Isolation) -> Value {
        audit(self.0.path(), Some(design), required).unwrap().json()
    }
}

fn audit(path: &Path, design: Option<&str>, required: Isolation) -> Result<Report> {
    let design = design.map(|text| Design::parse(&Source::new("design.yml", text)).unwrap());
    let subject = Subject { configs: vec![path.into()], ..Subject::default() };
    subject.audit(design.as_ref(), required, MEMBERS)
}

fn lab(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../labs").join(name)
}

fn items<'a>(value: &'a Value, key: &str) -> &'a [Value] {
    value[key].as_array().unwrap_or_else(|| panic!("no {key} in {value:#}"))
}

fn vrf_of(value: &Value) -> String {
    let text = |key| value[key].as_str().unwrap_or("-");
    format!("{}/{}", text("router"), text("vrf"))
}

/// As `kind router/vrf`, each once.
fn listed(report: &Value, key: &str) -> Vec<String> {
    let line = |it: &Value| format!("{} {}", it["kind"].as_str().unwrap(), vrf_of(it));
    let mut all: Vec<_> = items(report, key).iter().map(line).collect();
    all.dedup();
    all
}

#[track_caller]
fn assert_differs(report: &Value, expected: &[&str]) {
    assert_eq!(listed(report, "differences"), expected, "{report:#}");
    assert_eq!(report["passed"], expected.is_empty(), "{report:#}");
}

/// As `pe1/red > pe2/red 10.0.0.0/8`, with `?` after a prefix that is not certain.
fn ways(report: &Value) -> BTreeSet<String> {
    let mut all = BTreeSet::new();
    for members in items(report, "reach").iter().map(|group| items(group, "members")) {
        for from in members.iter().filter(|it| it["sends"] == true) {
            for to in members.iter().filter(|to| *to != from) {
                for (key, mark) in [("prefixes", ""), ("possible_prefixes", "?")] {
                    let open =
                        items(to, key).iter().filter(|it| !items(from, "except").contains(it));
                    let way = |it: &Value| {
                        format!("{} > {} {}{mark}", vrf_of(from), vrf_of(to), it.as_str().unwrap())
                    };
                    all.extend(open.map(way));
                }
            }
        }
    }
    all
}

#[track_caller]
fn assert_ways(report: &Value, expected: &[&str]) {
    assert_eq!(ways(report), expected.iter().map(|it| it.to_string()).collect(), "{report:#}");
    assert_eq!(report["complete"], true, "{report:#}");
}

const BACKBONE: &str = "\
router bgp 65000
 neighbor 10.255.0.9 remote-as 65000
 address-family ipv4 vpn
  neighbor 10.255.0.9 activate
";

/// A VRF with the LAN 10.N.0.0/24 on ethN. `lines` go into its address family.
fn site(name: &str, n: u8, lines: &str) -> String {
    let lines: String = lines.split("; ").map(|line| format!("  {line}\n")).collect();
    format!(
        "interface eth{n} vrf {name}\n ip address 10.{n}.0.1/24\nrouter bgp 65000 vrf {name}\n \
         address-family ipv4 unicast\n  redistribute connected\n  rd vpn export 1:{n}\n  \
         label vpn export auto\n  import vpn\n  export vpn\n{lines}"
    )
}

fn pe(parts: &[&str]) -> String {
    [&[BACKBONE], parts].concat().concat()
}
