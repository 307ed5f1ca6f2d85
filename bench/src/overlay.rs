//! An encrypted ring with OSPF on the five machines of `labs/overlay`. The clock runs from
//! `weft overlay create` until it returns, and on until the ring works.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::lab::{Lab, output};
use crate::{median, time_until};

const LAB: &str = include_str!("../../labs/overlay/lab.yml");
const MACHINES: [&str; 5] = ["m1", "m2", "m3", "m4", "m5"];
const ROUNDS: usize = 3;
/// A ping's TTL of 64 would not take it halfway round a large ring.
const HOPS_OF_A_LEG: usize = 25;

#[derive(Clone, Copy)]
pub(crate) struct Seconds {
    deployed: f64,
    working: f64,
}

pub(crate) fn run() -> Result<()> {
    let rounds = (0..ROUNDS).map(|_| Ok([ring(50)?, ring(500)?]));
    let rounds: Vec<_> = rounds.collect::<Result<_>>()?;
    let [small, large] = [0, 1].map(|which| Seconds {
        deployed: median(rounds.iter().map(|round| round[which].deployed).collect()),
        working: median(rounds.iter().map(|round| round[which].working).collect()),
    });
    println!("The medians:");
    small.print(50);
    large.print(500);
    let growth = [large.deployed / small.deployed, large.working / small.working];
    println!("Ten times the routers take {:.1} and {:.1} times as long", growth[0], growth[1]);
    ensure!(small.working <= 20.0, "the goal is that 50 work within 20 s");
    ensure!(growth.iter().all(|it| *it <= 10.0), "the goal is 10 times as long");
    Ok(())
}

impl Seconds {
    fn print(self, routers: usize) -> Self {
        let Self { deployed, working } = self;
        println!("{routers} routers: deployed after {deployed:.1} s, working after {working:.1} s");
        self
    }
}

pub(crate) fn ring(routers: usize) -> Result<Seconds> {
    let lab = Lab::new()?;
    lab.start(&LAB.replace("name: overlay", "name: bench"))?;
    let create = "weft overlay create ring --topology ring --routing ospf --encrypt hop --routers";

    let start = Instant::now();
    output(lab.exec("controller")?.args(create.split(' ')).arg(routers.to_string()))?;
    let deployed = start.elapsed().as_secs_f64();
    let working = time_until(start, || {
        let homes = homes_of_complete_routers(&lab, routers)?;
        Ok(homes.is_some_and(|homes| carries_pings(&lab, &homes)))
    })?;
    Ok(Seconds { deployed, working }.print(routers))
}

/// Each router's machine and address, once all have a route to every router and every link.
fn homes_of_complete_routers(lab: &Lab, routers: usize) -> Result<Option<Vec<(&str, String)>>> {
    let mut homes = vec![None; routers];
    for machine in MACHINES {
        let vrfs: Value = serde_json::from_str(&lab.shell(machine, "show vrf json")?)?;
        for (n, home) in homes.iter_mut().enumerate() {
            let Some(vrf) = vrfs.get(format!("ring-r{}", n + 1)) else { continue };
            if vrf["ipv4Prefixes"] != 2 * routers {
                return Ok(None);
            }
            *home = Some((machine, vrf["routerId"].as_str().context("no router id")?.into()));
        }
    }
    Ok(homes.into_iter().collect())
}

/// All the way round, in legs.
fn carries_pings(lab: &Lab, homes: &[(&str, String)]) -> bool {
    homes.iter().enumerate().step_by(HOPS_OF_A_LEG).all(|(n, (machine, _))| {
        let (_, far) = homes.get(n + HOPS_OF_A_LEG).unwrap_or(&homes[0]);
        lab.shell(machine, &format!("ping vrf ring-r{} {far} count 1", n + 1)).is_ok()
    })
}
