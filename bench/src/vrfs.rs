//! Two routers with an OSPF adjacency in each of many VRFs, all on the same addresses. The clock
//! runs from `weft lab up` until every VRF at both ends has the route to the other's loopback.

use std::fs;
use std::time::Instant;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use crate::lab::Lab;
use crate::usage::{mebibytes, processes};
use crate::{median, time_until};

const ROUNDS: usize = 3;
const VLANS_A_PORT: usize = 4000;

/// Of one router.
#[derive(Clone, Copy)]
pub(crate) struct Cost {
    seconds: f64,
    mebibytes: f64,
}

pub(crate) fn run() -> Result<()> {
    let rounds = (0..ROUNDS).map(|_| Ok([bird(1000)?, weft(1000)?, weft(10_000)?]));
    let rounds: Vec<_> = rounds.collect::<Result<_>>()?;
    let [bird, small, large] = [0, 1, 2].map(|which| Cost {
        seconds: median(rounds.iter().map(|round| round[which].seconds).collect()),
        mebibytes: median(rounds.iter().map(|round| round[which].mebibytes).collect()),
    });
    println!("The medians:");
    bird.print("BIRD", 1000);
    small.print("Weft", 1000);
    large.print("Weft", 10_000);
    ensure!(small.mebibytes <= 100.0 && small.seconds <= 20.0, "the goal is 100 MiB and 20 s");
    let is_in_proportion = large.mebibytes <= 600.0 && large.seconds <= 15.0 * small.seconds;
    ensure!(is_in_proportion, "the goal is 600 MiB, and 15 times as long as 1,000 take");
    Ok(())
}

impl Cost {
    fn print(self, name: &str, count: usize) -> Self {
        println!("{name}, {count} VRFs: {:.1} s, {:.0} MiB a router", self.seconds, self.mebibytes);
        self
    }
}

pub(crate) fn weft(count: usize) -> Result<Cost> {
    let vrf = |host: u8, n: usize| {
        let (port, vlan) = (n / VLANS_A_PORT + 1, n % VLANS_A_PORT + 1);
        format!(
            "interface eth{port}.{vlan} vrf v{n}\n ip address 10.0.0.{host}/24\n \
             ip ospf network point-to-point\n\
             interface v{n} vrf v{n}\n ip address 10.255.0.{host}/32\n\
             router ospf vrf v{n}\n network 10.0.0.0/8 area 0\n"
        )
    };
    let lab = Lab::new()?;
    let router = |name, host| {
        lab.router(name, "weft", &(0..count).map(|n| vrf(host, n)).collect::<String>())
    };
    let nodes = json!({"a": router("a", 1)?, "b": router("b", 2)?});
    let link = |port| ["a", "b"].map(|node| format!("{node}:eth{port}"));
    let links: Vec<_> = (1..=count.div_ceil(VLANS_A_PORT)).map(link).collect();

    let start = Instant::now();
    lab.up(nodes, &links)?;
    let has_all = |node| {
        let summary = lab.shell(node, "show ip route vrf all summary json")?;
        let summary: Value = serde_json::from_str(&summary)?;
        let mut rows = summary["routes"].as_array().into_iter().flatten();
        anyhow::Ok(rows.any(|row| row["type"] == "ospf" && row["fib"] == count))
    };
    let seconds = time_until(start, || Ok(has_all("a")? && has_all("b")?))?;
    // Summed, so that the executable counts in full although the other router maps it too.
    let mebibytes = mebibytes(&processes(&lab, &["a"])?, "Rss:")?;
    Ok(Cost { seconds, mebibytes }.print("Weft", count))
}

/// This needs no VRFs or VLANs in the kernel: each VPN has a namespace, a link and a process.
fn bird(count: usize) -> Result<Cost> {
    let lab = Lab::new()?;
    let mut nodes = json!({});
    let names = |side: &str| (0..count).map(|n| format!("{side}{n}")).collect::<Vec<_>>();
    for (side, host) in [("a", 1), ("b", 2)] {
        let config = format!(
            "router id 10.255.0.{host}; protocol device {{}}
             protocol kernel {{ ipv4 {{ export all; }}; }}
             protocol ospf v2 {{ area 0 {{ interface \"eth1\" {{ type ptp; }}; interface \"lo\"; }}; }}"
        );
        let mut router = lab.router(side, "bird", &config)?;
        router["exec"] = json!([
            format!("ip addr add 10.255.0.{host}/32 dev lo"),
            format!("ip addr add 10.0.0.{host}/24 dev eth1"),
        ]);
        names(side).into_iter().for_each(|name| nodes[name] = router.clone());
    }
    let link = |n| ["a", "b"].map(|side| format!("{side}{n}:eth1"));

    let start = Instant::now();
    lab.up(nodes, &(0..count).map(link).collect::<Vec<_>>())?;
    let [near, far] = [processes(&lab, &names("a"))?, processes(&lab, &names("b"))?];
    // The other's loopback, as /proc/net/route writes it.
    let mut waiting: Vec<_> = (near.iter().map(|process| (process, "0200FF0A")))
        .chain(far.iter().map(|process| (process, "0100FF0A")))
        .collect();
    let seconds = time_until(start, || {
        waiting.retain(|(process, route)| {
            !fs::read_to_string(process.join("net/route")).is_ok_and(|all| all.contains(route))
        });
        Ok(waiting.is_empty())
    })?;
    Ok(Cost { seconds, mebibytes: mebibytes(&near, "Pss:")? }.print("BIRD", count))
}
