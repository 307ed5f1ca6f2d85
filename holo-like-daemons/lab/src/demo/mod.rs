//! `weft lab demo`: the lab in labs/demo, and a tour of it. All that it prints, it has observed.

mod host;

use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use weft_capture::Summary;
use weft_config::Source;

use crate::capture::Tap;
use crate::plan::{Config, Endpoint, Kind, Link, Name};
use crate::running::Running;
use crate::{file, launch};
use host::Host;

macro_rules! demo_files {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../../../../labs/demo/", $name)))),*] };
}

macro_rules! say {
    ($($text:tt)*) => { writeln!(io::stdout(), $($text)*)? };
}

const FILES: [(&str, &str); 7] =
    demo_files!["lab.yml", "pe1.conf", "pe2.conf", "p1.conf", "p2.conf", "p3.conf", "p4.conf"];

/// Both customers have this address at their second site.
const FAR_HOST: Ipv4Addr = Ipv4Addr::new(192, 168, 237, 241);

/// Each customer's host at the first site, that at the second, and an address that only it has.
const CUSTOMERS: [(&str, &str, Ipv4Addr); 2] = [
    ("red1", "red2", Ipv4Addr::new(192, 168, 237, 243)),
    ("blue1", "blue2", Ipv4Addr::new(192, 168, 237, 244)),
];

const TIME_FOR_A_STEP: Duration = Duration::from_secs(60);
const TIME_FOR_AN_ANSWER: Duration = Duration::from_secs(1);

const PICTURE: &str = r"
  red1 --.        p1 ----- p3        .-- red2
          \     /    \   /    \     /
           pe1          X       pe2
          /     \    /   \    /     \
  blue1 -'        p2 ----- p4        '-- blue2
";

pub(crate) fn run(keep: bool) -> Result<()> {
    let text = |name: &str| FILES.iter().find(|file| file.0 == name).map_or("", |file| file.1);
    let locate = &mut |name: &str, _| Ok(Config::Text(text(name).into()));
    let plan = file::parse(&Source::new("lab.yml", text("lab.yml")), locate)?;

    say!("Two customers with the same addresses, and one MPLS backbone:\n{PICTURE}");
    let started = Instant::now();
    let launched = launch::start(&plan)?;
    let tour = Tour { lab: Running::find(&plan.name)?, started };
    let outcome = tour.run();
    if keep {
        launched.detach()?;
        say!("\nThe lab is still up. Try:\n");
        say!("  weft lab shell demo pe1 -c 'show ip route vrf red'");
        say!("  weft lab exec demo red1 -- ping {FAR_HOST}");
        say!("  weft lab capture demo pe1:eth1");
        say!("  weft lab down demo");
    } else {
        drop(launched);
        ensure!(Running::find(&plan.name).is_err(), "the lab is still up");
        say!("\nThe lab is gone. `weft lab demo --keep` leaves it up to explore.");
    }
    outcome
}

fn name(text: &str) -> Name {
    text.parse().expect("the demo's names are good")
}

/// How many times some text stands under a key, at any depth.
fn count(value: &Value, key: &str, text: &str) -> usize {
    match value {
        Value::Array(items) => items.iter().map(|item| count(item, key, text)).sum(),
        Value::Object(members) => (members.iter())
            .map(|(own, value)| usize::from(own == key && value == text) + count(value, key, text))
            .sum(),
        _ => 0,
    }
}

fn milliseconds(time: Duration) -> String {
    format!("{:.1} ms", time.as_secs_f64() * 1000.0)
}

struct Tour {
    lab: Running,
    started: Instant,
}

/// A packet's passage over one link.
struct Hop<'a> {
    time: Duration,
    from: &'a Endpoint,
    to: &'a Endpoint,
    labels: Vec<(u32, u8)>,
}

impl Tour {
    fn run(&self) -> Result<()> {
        self.layers()?;
        self.isolation()?;
        say!("\nOne ping from red1, as captured on each link:");
        let mut host = Host::open(&self.lab, "red1")?;
        let path = self.trace(&mut host)?;
        self.recovery(&mut host, &path)
    }

    fn show(&self, node: &str, command: &str) -> Result<String> {
        let mut shell = Command::new(std::env::current_exe()?);
        shell.args(["shell", "-c", command, "--run-dir"]).arg(self.lab.run_dir(&name(node)).path());
        let output = shell.output()?;
        ensure!(output.status.success(), "{node}: {}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout)?)
    }

    /// Waits until `show ... json` has a text under a key so many times.
    fn expect(&self, node: &str, command: &str, (key, text): (&str, &str), n: usize) -> Result<()> {
        let deadline = Instant::now() + TIME_FOR_A_STEP;
        let json = format!("{command} json");
        while count(&serde_json::from_str(&self.show(node, &json)?)?, key, text) < n {
            if Instant::now() > deadline {
                bail!("{node} did not converge\n{node}# {command}\n{}", self.show(node, command)?);
            }
            sleep(Duration::from_millis(50));
        }
        Ok(())
    }

    fn is_router(&self, node: &Name) -> bool {
        self.lab.plan.nodes[node].kind == Kind::Weft
    }

    fn core_links(&self) -> impl Iterator<Item = &Link> {
        let links = self.lab.plan.links.iter();
        links.filter(|link| link.ends.iter().all(|end| self.is_router(&end.node)))
    }

    fn layers(&self) -> Result<()> {
        let passed = |layer: &str, news: String| {
            let seconds = self.started.elapsed().as_secs_f64();
            writeln!(io::stdout(), "{seconds:5.1} s  {layer:5} {news}")
        };
        let routers: Vec<_> = self.lab.plan.nodes.keys().filter(|n| self.is_router(n)).collect();
        passed("Weft", format!("{} routers have started", routers.len()))?;
        for (layer, command, sign, what) in [
            ("OSPF", "show ip ospf neighbor", ("converged", "Full"), "adjacencies are full"),
            ("LDP", "show mpls ldp neighbor", ("state", "OPERATIONAL"), "sessions are up"),
        ] {
            for router in &routers {
                let ends = self.core_links().flat_map(|link| &link.ends);
                let links = ends.filter(|end| end.node == **router).count();
                self.expect(router.as_str(), command, sign, links)?;
            }
            passed(layer, format!("{} {what}", self.core_links().count()))?;
        }
        for pe in ["pe1", "pe2"] {
            self.expect(pe, "show bgp ipv4 vpn summary", ("state", "Established"), 1)?;
        }
        passed("BGP", "pe1 and pe2 have a VPNv4 session".into())?;
        for pe in ["pe1", "pe2"] {
            self.expect(pe, "show ip route vrf all", ("protocol", "bgp"), CUSTOMERS.len())?;
        }
        passed("VPN", "each VRF has a route to its other site".into())?;

        say!("\npe1# show ip route vrf red");
        let routes = self.show("pe1", "show ip route vrf red")?;
        for line in routes.lines().skip_while(|line| !line.starts_with("VRF")).skip(1) {
            say!("{line}");
        }
        Ok(())
    }

    fn reach(&self, host: &mut Host, to: Ipv4Addr, patience: Duration) -> Result<Duration> {
        let deadline = Instant::now() + TIME_FOR_A_STEP;
        loop {
            if let Some(time) = host.ping(to, patience)? {
                return Ok(time);
            }
            ensure!(Instant::now() < deadline, "{} does not reach {to}", host.name);
        }
    }

    fn isolation(&self) -> Result<()> {
        let [red, blue] = CUSTOMERS;
        for ((near, far, own), (other_near, other_far, foreign)) in [(red, blue), (blue, red)] {
            let listen = |node| Tap::open(&self.lab, &Endpoint { node, port: name("eth1") });
            let mut others = [listen(name(other_near))?, listen(name(other_far))?];
            let mut host = Host::open(&self.lab, near)?;
            say!("");
            for to in [FAR_HOST, own] {
                let time = self.reach(&mut host, to, TIME_FOR_AN_ANSWER / 4)?;
                say!("{near} pings {to} at {far}: answered in {}", milliseconds(time));
            }
            let answer = host.ping(foreign, TIME_FOR_AN_ANSWER)?;
            ensure!(answer.is_none(), "{near} has reached {other_far}");
            say!("{near} pings {foreign} at {other_far}: no answer");
            for tap in &mut others {
                while let Some(frame) = tap.next()? {
                    let has_leaked = frame.bytes.ends_with(near.as_bytes());
                    ensure!(!has_leaked, "a packet of {near} has reached the other customer");
                }
            }
            say!("Captures at {other_near} and {other_far} saw none of these packets.");
        }
        Ok(())
    }

    /// Sends one ping with a capture on every port, and prints its way out.
    fn trace(&self, host: &mut Host) -> Result<Vec<Hop<'_>>> {
        let ways =
            self.lab.plan.links.iter().flat_map(|Link { ends: [a, b], .. }| [(a, b), (b, a)]);
        let taps = ways.map(|(from, to)| Ok((from, to, Tap::open(&self.lab, to)?)));
        let mut taps = taps.collect::<Result<Vec<_>>>()?;
        self.reach(host, FAR_HOST, TIME_FOR_AN_ANSWER)?;

        let is_ours = |icmp: &[u8]| icmp.starts_with(&[8, 0]) && icmp.ends_with(&host.mark());
        let mut hops = Vec::new();
        for (from, to, tap) in &mut taps {
            while let Some(frame) = tap.next()? {
                let Summary { labels, packet, .. } = Summary::of(frame.bytes);
                if !frame.outgoing && packet.is_some_and(|packet| is_ours(packet.payload)) {
                    hops.push(Hop { time: frame.time, from, to, labels });
                }
            }
        }
        hops.sort_by_key(|hop| hop.time);
        for Hop { from, to, labels, .. } in &hops {
            let stack: String =
                labels.iter().map(|(label, ttl)| format!("[label {label}, ttl {ttl}] ")).collect();
            say!("  {from:>10} > {to:10} {stack}IP");
        }
        ensure!(hops.iter().any(|hop| hop.labels.len() == 2), "no link showed two labels");
        Ok(hops)
    }

    fn recovery(&self, host: &mut Host, path: &[Hop<'_>]) -> Result<()> {
        let Hop { from, to, .. } = path.get(path.len() / 2).context("the ping took no link")?;
        say!("\nCutting the link from {from} to {to}, which that ping took.");
        let cut = Instant::now();
        self.lab.set_link(from, false)?;
        self.reach(host, FAR_HOST, Duration::from_millis(20))?;
        say!("red1 has an answer again {} later, by this way:", milliseconds(cut.elapsed()));
        let detour = self.trace(host)?;
        ensure!(detour.iter().all(|hop| hop.from != *from), "the link is not cut");
        self.lab.set_link(from, true)
    }
}
