//! Loading 20,000 `network` lines and 1,000 route maps, and a quarter of that.

use std::fmt::Write;
use std::fs;
use std::net::Ipv4Addr;
use std::time::Instant;

use anyhow::{Result, ensure};
use serde_json::json;

use crate::lab::{Lab, output};
use crate::{median, time_until};

const NETWORKS: u32 = 20_000;
const NETWORKS_A_MAP: u32 = 20;
/// Of four times the lines. Quadratic work would make it sixteen.
const GOAL_GROWTH: f64 = 6.0;

fn prefix(n: u32) -> String {
    format!("{}/24", Ipv4Addr::from(0x0a00_0000 + (n << 8)))
}

fn config(protocol: &str, networks: u32) -> Result<String> {
    let mut text = String::new();
    for n in 0..networks {
        writeln!(text, "ip prefix-list L{} permit {}", n / NETWORKS_A_MAP, prefix(n))?;
    }
    for map in 0..networks / NETWORKS_A_MAP {
        writeln!(text, "route-map M{map} permit 10\n match ip address prefix-list L{map}")?;
        writeln!(text, " set metric {map}")?;
    }
    text += match protocol {
        "BGP" => "router bgp 1\n bgp router-id 1.1.1.1\n no bgp network import-check\n",
        "OSPF" => "router ospf\n",
        _ => "router rip\n",
    };
    for n in 0..networks {
        let rest = match protocol {
            "BGP" => format!("route-map M{}", n / NETWORKS_A_MAP),
            "OSPF" => "area 0".into(),
            _ => String::new(),
        };
        writeln!(text, " network {} {rest}", prefix(n))?;
    }
    Ok(text)
}

fn check(protocol: &str, networks: u32) -> Result<f64> {
    let lab = Lab::new()?;
    fs::write(lab.path("weft.conf"), config(protocol, networks)?)?;
    let start = Instant::now();
    output(lab.weft()?.arg("check").arg(lab.path("weft.conf")))?;
    Ok(start.elapsed().as_secs_f64())
}

fn start(protocol: &str, networks: u32) -> Result<f64> {
    let lab = Lab::new()?;
    let nodes = json!({"r": lab.router("r.conf", "weft", &config(protocol, networks)?)?});
    let (start, last) = (Instant::now(), format!("show bgp {}", prefix(networks - 1)));
    lab.up(nodes, &[[""; 2]; 0])?;
    time_until(start, || Ok(lab.shell("r", &last).is_ok_and(|shown| shown.contains("best"))))
}

pub(crate) fn run() -> Result<()> {
    let mut worst = 0f64;
    type Trial = fn(&str, u32) -> Result<f64>;
    let trials: [(&str, Trial, &str); 4] = [
        ("Check", check, "BGP"),
        ("Check", check, "OSPF"),
        ("Check", check, "RIP"),
        ("Start", start, "BGP"),
    ];
    for (name, trial, protocol) in trials {
        let seconds =
            |size| (0..3).map(|_| trial(protocol, size)).collect::<Result<_>>().map(median);
        let (quarter, whole) = (seconds(NETWORKS / 4)?, seconds(NETWORKS)?);
        let growth = whole / quarter;
        println!(
            "{name} {protocol:4} {whole:6.2} s; a quarter {quarter:6.2} s; growth {growth:.1}"
        );
        worst = worst.max(growth);
    }
    ensure!(worst <= GOAL_GROWTH, "the goal is a growth of {GOAL_GROWTH}");
    Ok(())
}
