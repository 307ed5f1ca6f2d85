//! The benchmarks of docs/performance.md. Each prints its figures, and fails if it misses its goal.

mod bgp;
mod config;
mod failover;
mod forwarding;
mod idle;
mod import;
mod lab;
mod labels;
mod links;
mod overlay;
mod pipeline;
mod reflector;
mod usage;
mod verify;
mod vrfs;

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Parser;
use weft_types::IfName;

const PATIENCE: Duration = Duration::from_secs(600);

#[derive(Parser)]
struct Arguments {
    #[command(subcommand)]
    only: Option<Benchmark>,
}

#[derive(clap::Subcommand)]
enum Benchmark {
    /// Packets a second on one core, beside the kernel
    Forwarding,
    /// What GRE, ESP, filters and classes cost, beside plain forwarding
    Links,
    /// Packets a second through the pipeline alone, in memory
    Pipeline,
    /// The memory and CPU of an idle PE, beside FRR
    Idle,
    /// The time and memory that 1,000 and 10,000 VRFs with OSPF take, beside BIRD
    Vrfs {
        /// Only Weft, once, with so many
        count: Option<usize>,
    },
    /// The pause in traffic when BFD finds a link dead, beside FRR
    Failover,
    /// The time and memory that a reflector of VPNv4 routes takes, beside BIRD and FRR
    Reflector {
        /// Only this one, once, under the load that the options give
        daemon: Option<reflector::Daemon>,
        #[command(flatten)]
        shape: reflector::Shape,
    },
    /// The time and memory that a PE takes to import a million routes into a thousand VRFs
    Import {
        /// How many times to measure [default: 3]
        rounds: Option<usize>,
    },
    /// The time and memory that 100,000 labels take across an LDP session, beside FRR
    Labels {
        #[command(flatten)]
        size: labels::Size,
    },
    /// The time that loading 20,000 `network` lines and 1,000 route maps takes
    Config,
    /// The time and memory that verifying 50,000 VPNs takes
    Verify,
    /// The time that overlays of 50 and 500 routers take to deploy, and to work
    Overlay {
        /// Only once, with so many
        routers: Option<usize>,
    },
    /// The time that `weft lab demo` takes
    Demo,
    /// The part of `forwarding` that runs inside the lab
    #[command(hide = true)]
    Inject {
        counters: PathBuf,
        #[command(flatten)]
        load: forwarding::Load,
    },
    /// The part of `reflector` that runs inside its namespaces
    #[command(hide = true)]
    Trial { plan: String },
    /// The part of `import` that runs inside the lab
    #[command(hide = true)]
    Announce,
    /// The part of `labels` that runs inside a Weft router
    #[command(hide = true)]
    Igp { count: u32, gateway: IpAddr, port: IfName },
    /// The part of `labels` that runs on the wire
    #[command(hide = true)]
    Splice,
    /// The part of `verify` that measures one run
    #[command(hide = true)]
    VerifyOnce(verify::Once),
}

fn main() -> Result<()> {
    match Arguments::parse().only {
        Some(Benchmark::Forwarding) => forwarding::run(),
        Some(Benchmark::Links) => links::run(),
        Some(Benchmark::Pipeline) => pipeline::run(),
        Some(Benchmark::Idle) => idle::run(),
        Some(Benchmark::Vrfs { count: None }) => vrfs::run(),
        Some(Benchmark::Vrfs { count: Some(count) }) => vrfs::weft(count).map(drop),
        Some(Benchmark::Failover) => failover::run(),
        Some(Benchmark::Reflector { daemon: None, .. }) => reflector::run(),
        Some(Benchmark::Reflector { daemon: Some(daemon), shape }) => {
            reflector::once(daemon, shape)
        }
        Some(Benchmark::Import { rounds }) => import::run(rounds),
        Some(Benchmark::Labels { size }) => labels::run(size),
        Some(Benchmark::Config) => config::run(),
        Some(Benchmark::Verify) => verify::run(),
        Some(Benchmark::VerifyOnce(once)) => once.run(),
        Some(Benchmark::Overlay { routers: None }) => overlay::run(),
        Some(Benchmark::Overlay { routers: Some(routers) }) => overlay::ring(routers).map(drop),
        Some(Benchmark::Demo) => demo(),
        Some(Benchmark::Inject { counters, load }) => forwarding::inject(&counters, load),
        Some(Benchmark::Trial { plan }) => reflector::inside(&plan),
        Some(Benchmark::Announce) => import::announce(),
        Some(Benchmark::Igp { count, gateway, port }) => labels::igp(count, gateway, port),
        Some(Benchmark::Splice) => labels::splice(),
        None => [
            demo(),
            idle::run(),
            forwarding::run(),
            links::run(),
            pipeline::run(),
            failover::run(),
            vrfs::run(),
            reflector::run(),
            import::run(None),
            labels::run(labels::Size::FULL),
            config::run(),
            verify::run(),
            overlay::run(),
        ]
        .into_iter()
        .collect(),
    }
}

fn demo() -> Result<()> {
    let lab = lab::Lab::new()?;
    let run = |_| {
        let start = Instant::now();
        lab::output(lab.weft()?.args(["lab", "demo"]).env("PATH", ""))?;
        Ok(start.elapsed().as_secs_f64())
    };
    let seconds = median((0..5).map(run).collect::<Result<_>>()?);
    println!("The demo takes {seconds:.1} s");
    ensure!(seconds < 30.0, "the goal is 30 s");
    Ok(())
}

/// It looks ever more rarely, since looking takes time from the routers.
fn time_until(start: Instant, mut has_converged: impl FnMut() -> Result<bool>) -> Result<f64> {
    while !has_converged()? {
        ensure!(start.elapsed() < PATIENCE, "the routers do not converge");
        std::thread::sleep(start.elapsed() / 20);
    }
    Ok(start.elapsed().as_secs_f64())
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
