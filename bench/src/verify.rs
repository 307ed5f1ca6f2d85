//! `weft verify` on 50,000 VPNs of four sites, and on a tenth of that.

use std::fmt::Write;
use std::fs;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use nix::sys::resource::{UsageWho, getrusage};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::lab::{output, weft_path};
use crate::median;

const GOAL_SECONDS: f64 = 10.0;
const GOAL_MIB: f64 = 2048.0;
const GOAL_GROWTH: f64 = 15.0;
const VPNS: u32 = 50_000;
const SITES_EACH: u32 = 4;
const FORWARDING: [&str; 3] = ["per-site", "per-vpn", "source-destination"];
const FILTERS: [&str; 3] = ["none", "weak", "strong"];

#[derive(Clone, Copy, PartialEq)]
enum Services {
    None,
    /// One more VPN, to which each site exposes all that it has.
    Whole,
    /// The same, with only a part.
    Part,
    /// One more site, which is in every VPN.
    Hub,
}

#[derive(Clone, Copy)]
struct Shape {
    services: Services,
    /// All VPNs have the same addresses.
    reuses_addresses: bool,
    is_json: bool,
}

const fn shape(services: Services, reuses_addresses: bool) -> Shape {
    Shape { services, reuses_addresses, is_json: false }
}

const DESIGNS: [(&str, Shape); 7] = [
    ("Separate VPNs, same addresses", shape(Services::None, true)),
    ("Services VPN, whole sites", shape(Services::Whole, false)),
    ("Services VPN, part of each site", shape(Services::Part, false)),
    ("The same, as one line of JSON", Shape { is_json: true, ..shape(Services::Part, false) }),
    ("Whole sites, not disjoint", shape(Services::Whole, true)),
    ("Part of each site, not disjoint", shape(Services::Part, true)),
    ("One site in every VPN", shape(Services::Hub, false)),
];

pub(crate) fn run() -> Result<()> {
    let folder = TempDir::new()?;
    let [tenth, whole] = ["tenth", "whole"].map(|name| folder.path().join(name));
    let mut is_met = true;
    for (name, shape) in DESIGNS {
        fs::write(&tenth, shape.design(VPNS / 10)?)?;
        fs::write(&whole, shape.design(VPNS)?)?;
        let (mut seconds, mut mebibytes, mut growths) = (0.0_f64, 0.0_f64, Vec::new());
        for mode in FORWARDING.into_iter().flat_map(|it| FILTERS.map(|filter| [it, filter])) {
            let (short, _) = shape.measure(&tenth, mode)?;
            let (long, peak) = shape.measure(&whole, mode)?;
            (seconds, mebibytes) = (seconds.max(long), mebibytes.max(peak));
            growths.push(long / short);
        }
        let growth = median(growths);
        println!("{name:32} {seconds:.1} s, {mebibytes:.0} MiB, {growth:.1} times a tenth");
        is_met &= seconds <= GOAL_SECONDS && mebibytes <= GOAL_MIB && growth <= GOAL_GROWTH;
    }
    ensure!(is_met, "the goal is {GOAL_SECONDS} s, {GOAL_MIB} MiB and {GOAL_GROWTH} times");
    Ok(())
}

impl Shape {
    fn design(self, vpns: u32) -> Result<String> {
        let subnet = |first: u8, n: u32| Ipv4Addr::from((u32::from(first) << 24) + (n << 8));
        let mut sites = Vec::new();
        for n in 0..vpns * SITES_EACH {
            let own = subnet(10, if self.reuses_addresses { n % SITES_EACH } else { n });
            let mut exposes = vec![(format!("v{}", n / SITES_EACH), format!("{own}/24"))];
            match self.services {
                Services::Whole => exposes.push(("services".into(), format!("{own}/24"))),
                Services::Part => exposes.push(("services".into(), format!("{own}/28"))),
                Services::None | Services::Hub => {}
            }
            sites.push(exposes);
        }
        sites.extend(match self.services {
            Services::None => None,
            Services::Hub => Some(
                (0..vpns).map(|n| (format!("v{n}"), format!("{}/24", subnet(20, n)))).collect(),
            ),
            _ => Some(vec![("services".into(), "192.0.2.0/24".into())]),
        });
        let sites = sites.into_iter().enumerate();
        if self.is_json {
            let site = |(n, exposes): (usize, Vec<_>)| {
                let exposes: Value = exposes.into_iter().map(|(vpn, it)| (vpn, [it])).collect();
                (format!("s{n}"), json!({"uplink": {"exposes": exposes}}))
            };
            return Ok(json!({"sites": sites.map(site).collect::<Value>()}).to_string());
        }
        let mut text = String::from("sites:\n");
        for (n, exposes) in sites {
            writeln!(text, "  s{n}:\n    uplink:\n      exposes:")?;
            exposes.iter().try_for_each(|(vpn, it)| writeln!(text, "        {vpn}: [{it}]"))?;
        }
        Ok(text)
    }

    /// Seconds and MiB, if the verdict is right.
    fn measure(self, design: &Path, [forwarding, filter]: [&str; 2]) -> Result<(f64, f64)> {
        let mut helper = Command::new(std::env::current_exe()?);
        let printed = output(helper.arg("verify-once").arg(design).args([forwarding, filter]))?;
        let (seconds, mebibytes, verdict): (f64, f64, Value) = serde_json::from_str(&printed)?;
        let is_union = matches!(self.services, Services::None | Services::Whole);
        let is_strong = match (forwarding, filter) {
            ("source-destination", _) | (_, "strong") | ("per-vpn", "weak") => true,
            _ => filter == "weak" && is_union,
        };
        let is_disjoint = self.services == Services::None || !self.reuses_addresses;
        let is_right = verdict["isolation"] == if is_strong { "strong" } else { "weak" }
            && verdict["disjoint"] == is_disjoint;
        ensure!(is_right, "wrong verdict for {forwarding} with filter {filter}: {verdict:#}");
        Ok((seconds, mebibytes))
    }
}

/// A process of its own, since the kernel keeps one peak for all of a process's children.
#[derive(clap::Args)]
pub(crate) struct Once {
    design: PathBuf,
    forwarding: String,
    filter: String,
}

impl Once {
    pub(crate) fn run(self) -> Result<()> {
        let mut weft = Command::new(weft_path()?);
        weft.arg("verify").arg(self.design).args(["--json", "--require", "connectivity"]);
        weft.args(["--forwarding", &self.forwarding, "--source-filter", &self.filter]);
        let start = Instant::now();
        let verdict = output(&mut weft)?;
        let seconds = start.elapsed().as_secs_f64();
        let mebibytes = getrusage(UsageWho::RUSAGE_CHILDREN)?.max_rss() / 1024;
        println!("[{seconds}, {mebibytes}, {verdict}]");
        Ok(())
    }
}
