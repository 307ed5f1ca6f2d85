//! Two routers, which have the same 100,000 routes, open an LDP session and exchange their labels.
//!
//! ```text
//! near -- wire -- far -- beyond     (where the routes lead)
//! ```
//!
//! Asking a router how far it has got would slow it down. So it is done when it falls idle, and is
//! asked only afterwards.

use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use ipnet::IpNet;
use serde_json::{Value, json};
use socket2::{Domain, Socket, Type};
use weft_runtime::{Fib, FibEvent, RunDir, block_on};
use weft_types::{Detail, IfName, Protocol, Route, Target, VrfName};

use crate::lab::{Lab, output};
use crate::median;
use crate::usage::{cpu_seconds, peak_mebibytes, processes};

const FIRST_PREFIX: u32 = 20 << 24;
const LDP_PORT: u16 = 646;
const ALL_ETHERTYPES: u16 = 3;
/// So many routes at once do not overrun zebra's netlink socket.
const BATCH: usize = 2000;
const TICK: Duration = Duration::from_millis(20);
/// Of CPU, in a tick. Hellos take far less.
const BUSY_SECONDS: f64 = 0.008;
const QUIET: Duration = Duration::from_secs(3);
const PATIENCE: Duration = Duration::from_secs(120);

/// LDP alone, and all that it needs. A lab starts FRR's other daemons too, which do not count.
const GROUPS: [&[&str]; 2] = [&["ldpd"], &["ldpd", "zebra", "fibd", "run"]];
/// Each has a number, which is also that of its routes' port, and those routes' gateway.
const ROUTERS: [(&str, u8, &str); 2] = [("near", 1, "10.0.1.2"), ("far", 2, "10.0.2.9")];

#[derive(Clone, Copy, clap::Args)]
pub(crate) struct Size {
    #[arg(long, default_value_t = Self::FULL.prefixes, value_parser = value_parser!(u32).range(1..=250_000))]
    prefixes: u32,
    #[arg(long, default_value_t = Self::FULL.rounds, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
}

impl Size {
    pub(crate) const FULL: Self = Self { prefixes: 100_000, rounds: 3 };
}

pub(crate) fn run(Size { prefixes, rounds }: Size) -> Result<()> {
    let rounds = (0..rounds).map(|_| Ok((measure("frr", prefixes)?, measure("weft", prefixes)?)));
    let (frr, weft): (Vec<_>, Vec<_>) = rounds.collect::<Result<_>>()?;
    let medians = |name, rounds: Vec<Figures>| {
        let figures = std::array::from_fn(|n| median(rounds.iter().map(|it| it[n]).collect()));
        print(name, figures);
        figures
    };
    println!("Medians, for {prefixes} prefixes:");
    let [exchanged, _, _, frr_mebibytes] = medians("frr", frr);
    let [_, installed, _, mebibytes] = medians("weft", weft);
    let is_met = installed < exchanged && mebibytes < frr_mebibytes;
    ensure!(is_met, "the goal is to install them before FRR has exchanged them, in less memory");
    Ok(())
}

/// Seconds until ldpd is done, and until all is; MiB of ldpd, and of all.
type Figures = [f64; 4];

fn print(kind: &str, [exchanged, installed, ldpd, all]: Figures) {
    println!(
        "{kind:4} ldpd is done after {exchanged:.2} s, and all after {installed:.2} s; \
         ldpd takes {ldpd:.0} MiB, and all {all:.0} MiB"
    );
}

fn measure(kind: &str, count: u32) -> Result<Figures> {
    let lab = Lab::new()?;
    start(&lab, kind)?;
    let igps = match kind {
        "weft" => load_weft(&lab, count)?,
        _ => load_frr(&lab, count).map(|()| Vec::new())?,
    };
    let [ldpd, all] = GROUPS.map(|programs| running(&lab, &["near", "far"], programs));
    let (ldpd, all) = (ldpd?, all?);
    last_busy(&[&all])?;

    let mut wire = lab.exec("wire")?;
    let mut wire =
        wire.arg(std::env::current_exe()?).arg("splice").stdout(Stdio::piped()).spawn()?;
    let mut reports = BufReader::new(wire.stdout.take().context("no pipe")?).lines();
    reports.next().context("no session opens")??;
    let opened = Instant::now();
    let [exchanged, installed] = last_busy(&[&ldpd, &all])?.map(|end| (end - opened).as_secs_f64());
    wire.wait()?;

    let [ldpd, all] = GROUPS.map(|programs| peak_mebibytes(&running(&lab, &["near"], programs)?));
    let figures = [exchanged, installed, ldpd?, all?];
    print(kind, figures);
    for (router, ..) in ROUTERS {
        ensure!(learnt(&lab, router)? == count, "{router} lacks some of its peer's labels");
    }
    // The kernel may have no MPLS, so FRR is not asked to install anything.
    ensure!(kind == "frr" || swapped(&lab)? == count, "some labels are not installed");
    drop(lab);
    igps.into_iter().try_for_each(|mut igp| igp.wait().map(drop))?;
    Ok(figures)
}

fn start(lab: &Lab, kind: &str) -> Result<()> {
    let mut nodes = json!({"wire": {"kind": "linux"}, "beyond": {"kind": "linux"}});
    for (name, n, _) in ROUTERS {
        let fib = format!(
            "interface eth1\n ip address 10.0.1.{n}/24\nexit\n\
             interface eth2\n ip address 10.0.{}.1/24\nexit\n",
            4 - n
        );
        let ldp = format!(
            "mpls ldp\n router-id 10.0.1.{n}\n discovery hello interval 1\n address-family ipv4\n  \
             discovery transport-address 10.0.1.{n}\n  interface eth1\n  exit\n \
             exit-address-family\nexit\n"
        );
        fs::create_dir(lab.path(name))?;
        fs::write(lab.path(name).join("zebra.conf"), fib)?;
        fs::write(lab.path(name).join("ldpd.conf"), ldp)?;
        nodes[name] = json!({"kind": kind, "startup-config": name});
    }
    let wire = [["near:eth1", "wire:eth1"], ["far:eth1", "wire:eth2"]];
    lab.up(nodes, &[wire, [["near:eth2", "beyond:eth1"], ["far:eth2", "beyond:eth2"]]].concat())
}

fn prefixes(count: u32) -> impl Iterator<Item = IpNet> {
    (FIRST_PREFIX..FIRST_PREFIX + count).map(|host| IpAddr::from(Ipv4Addr::from(host)).into())
}

/// Neither gets the routes from config, whose text would be counted as its memory. FRR gets them
/// from the kernel.
fn load_frr(lab: &Lab, count: u32) -> Result<()> {
    for (name, _, gateway) in ROUTERS {
        let lines: Vec<_> =
            prefixes(count).map(|it| format!("route add {it} via {gateway}\n")).collect();
        for batch in lines.chunks(BATCH) {
            fs::write(lab.path("batch"), batch.concat())?;
            output(lab.exec(name)?.args(["ip", "-batch"]).arg(lab.path("batch")))?;
            lab.shell(name, "show ip route summary")?;
        }
    }
    Ok(())
}

fn load_weft(lab: &Lab, count: u32) -> Result<Vec<Child>> {
    let load = |(name, n, gateway): (_, _, &str)| {
        let mut igp = lab.exec(name)?;
        igp.arg(std::env::current_exe()?).arg("igp");
        Ok(igp.args([&count.to_string(), gateway, &format!("eth{n}")]).spawn()?)
    };
    ROUTERS.into_iter().map(load).collect()
}

/// Gives fibd the routes as OSPF would, and keeps them there until the lab ends.
pub(crate) fn igp(count: u32, gateway: IpAddr, port: IfName) -> Result<()> {
    let (next_hops, detail) = (vec![Target::Neighbor(gateway, port).into()], Detail::default());
    let route =
        Route { protocol: Protocol::Ospf, distance: 110, metric: 20, tag: 0, next_hops, detail };
    block_on(async {
        let mut fib = Fib::new(RunDir::new("/run/weft"), Protocol::Ospf, None);
        loop {
            if let FibEvent::Connected = fib.next().await {
                prefixes(count)
                    .for_each(|it| fib.set_route(VrfName::DEFAULT, it, Some(route.clone())));
            }
        }
    })
}

/// The processes of these programs: FRR has three `ldpd`, and Weft's is `weft ldpd`.
fn running(lab: &Lab, nodes: &[&str], programs: &[&str]) -> Result<Vec<PathBuf>> {
    let mut found = processes(lab, nodes)?;
    found.retain(|process| {
        let words = fs::read_to_string(process.join("cmdline")).unwrap_or_default();
        words.split('\0').take(2).any(|word| programs.iter().any(|it| word.ends_with(it)))
    });
    Ok(found)
}

/// Waits until all are idle, and says when each group of processes last was not.
fn last_busy<const N: usize>(groups: &[&[PathBuf]; N]) -> Result<[Instant; N]> {
    let start = Instant::now();
    let (mut ends, mut spent) = ([start; N], [f64::INFINITY; N]);
    while ends.iter().any(|end| end.elapsed() < QUIET) {
        ensure!(start.elapsed() < PATIENCE, "the routers never fall idle");
        for ((group, end), spent) in groups.iter().zip(&mut ends).zip(&mut spent) {
            let before = std::mem::replace(spent, cpu_seconds(group)?);
            if *spent - before > BUSY_SECONDS {
                *end = Instant::now();
            }
        }
        sleep(TICK);
    }
    Ok(ends)
}

fn is_measured(prefix: &Value) -> bool {
    prefix.as_str().is_some_and(|prefix| prefix.starts_with("20."))
}

/// The prefixes for which a router has its peer's label.
fn learnt(lab: &Lab, router: &str) -> Result<u32> {
    let shown: Value = serde_json::from_str(&lab.shell(router, "show mpls ldp binding json")?)?;
    let has_label = |it: &&Value| it["remoteLabel"].as_str().is_some_and(|label| label != "-");
    let bindings = shown["bindings"].as_array().into_iter().flatten();
    Ok(bindings.filter(has_label).filter(|it| is_measured(&it["prefix"])).count() as u32)
}

/// The entries of fibd's label table that swap a label for one of the far router's.
fn swapped(lab: &Lab) -> Result<u32> {
    let table: Value = serde_json::from_str(&lab.shell("near", "show mpls table json")?)?;
    let swaps = |entry: &&Value| {
        entry["installed"] == true && entry["nexthops"][0]["outLabel"].as_u64() > Some(15)
    };
    Ok(table.as_object().into_iter().flat_map(|table| table.values()).filter(swaps).count() as u32)
}

/// Joins the two ends of the wire. It prints a line when the passive router answers the other's
/// initialization, so that no wait for a hello is measured.
pub(crate) fn splice() -> Result<()> {
    let all = i32::from(ALL_ETHERTYPES.to_be()).into();
    let mut wire = Socket::new(Domain::PACKET, Type::DGRAM, Some(all))?;
    let steps = "ip link add splice up type bridge && \
                 ip link set eth1 master splice && ip link set eth2 master splice";
    output(Command::new("sh").args(["-c", steps]))?;
    let (start, mut packet) = (Instant::now(), [0; 40]);
    wire.set_read_timeout(Some(PATIENCE))?;
    while wire.read(&mut packet)? < packet.len() || !is_answer(packet) {
        ensure!(start.elapsed() < PATIENCE, "the routers do not connect");
    }
    println!("opened");
    Ok(())
}

/// Whether these are the IPv4 and TCP headers of data from LDP's port.
fn is_answer(packet: [u8; 40]) -> bool {
    let word = |index: usize| u16::from_be_bytes(packet.as_chunks().0[index]);
    let (is_tcp, headers) = (packet[0] == 0x45 && packet[9] == 6, 20 + 4 * (word(16) >> 12));
    is_tcp && word(10) == LDP_PORT && word(1) > headers
}
