//! A design's lab, and what the design says of its hosts.

use std::fs;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use ipnet::IpNet;
use serde_json::Value;

use crate::harness::{Lab, WEFT, project, succeed};

pub(super) fn example(name: &str) -> PathBuf {
    project(&format!("labs/designs/{name}.yml"))
}

pub(super) fn compile(design: &Path, folder: &Path, options: &[&str]) -> Command {
    let mut weft = Command::new(WEFT);
    weft.arg("compile").arg(design).arg("-o").arg(folder).args(options);
    weft
}

/// The lab has its design's name.
pub(super) fn start(lab: &Lab, design: &Path, isolation: &str) {
    let folder = lab.folder().join("out");
    succeed(&mut compile(design, &folder, &["--lab", "--isolation", isolation]));
    succeed(lab.weft().args(["lab", "up"]).arg(folder.join("lab.yml")));
}

pub(super) fn yaml(file: &Path) -> Value {
    serde_saphyr::from_str(&fs::read_to_string(file).unwrap()).unwrap()
}

/// One of a host's addresses, in one of its VPNs.
struct Member<'a> {
    host: String,
    address: IpAddr,
    vpn: &'a str,
}

/// Every address of every host talks with each other one of its VPNs.
pub(super) fn assert_allowed_pairs_talk(lab: &Lab, design: &Path, tried: fn(&IpAddr) -> bool) {
    let (design, nodes) = (yaml(design), yaml(&lab.folder().join("out/lab.yml")));
    let mut members = Vec::new();
    for (site, classes) in design["sites"].as_object().unwrap() {
        let host = format!("{site}-uplink");
        let lines = nodes["topology"]["nodes"][&host]["exec"].as_array().unwrap().iter();
        let address = |line: &Value| line.as_str()?.split(' ').nth(3)?.parse::<IpNet>().ok();
        let addresses = Vec::from_iter(lines.filter_map(address).map(|it| it.addr()));
        for (vpn, prefixes) in classes["uplink"]["exposes"].as_object().unwrap() {
            for prefix in prefixes.as_array().unwrap() {
                let prefix: IpNet = prefix.as_str().unwrap().parse().unwrap();
                let before = members.len();
                let inside = addresses.iter().filter(|it| prefix.contains(*it));
                members.extend(inside.map(|it| Member { host: host.clone(), address: *it, vpn }));
                assert!(members.len() > before, "{host} has no address in {prefix}");
            }
        }
    }
    members.retain(|member| tried(&member.address));
    for (a, b) in members.iter().flat_map(|a| members.iter().map(move |b| (a, b))) {
        if a.host < b.host && a.vpn == b.vpn && a.address.is_ipv4() == b.address.is_ipv4() {
            lab.node(&a.host).eventually_reaches(&format!("-I {} {}", a.address, b.address));
        }
    }
}

/// Packets that the PEs' enforcement has dropped.
pub(super) fn stopped(lab: &Lab) -> u64 {
    let reasons = ["spoofed-source", "unexposed-source", "isolated"];
    let at = |router| {
        let drops = lab.node(router).json("show drops");
        reasons.iter().filter_map(|reason| drops["totals"][reason].as_u64()).sum::<u64>()
    };
    at("pe1") + at("pe2")
}
