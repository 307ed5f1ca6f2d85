//! `weft support`: a router's state and logs in one file, without secrets.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use weft_access::Destination;
use weft_config::{Draft, hide_secrets};
use weft_runtime::{Member, block_on, timestamp};

use crate::interpreter::Interpreter;

const MOST_BYTES_A_COMMAND: usize = 4 << 20;
const TIME_FOR_A_COMMAND: Duration = Duration::from_secs(20);

const COMMANDS: &[&str] = &[
    "show version",
    "show daemons",
    "show running-config",
    "show logging",
    "show log-level",
    "show vrf",
    "show interface vrf all",
    "show drops vrf all",
    "show arp vrf all",
    "show ipv6 neighbors vrf all",
    "show ip route vrf all",
    "show ipv6 route vrf all",
    "show ip nht vrf all",
    "show mpls table",
    "show bfd vrf all peers",
    "show tunnels vrf all",
    "show esp",
    "show filters vrf all",
    "show qos",
    "show isolation vrf all",
    "show l2vpn bridge",
    "show ip ospf vrf all",
    "show ip ospf vrf all interface",
    "show ip ospf vrf all neighbor detail",
    "show ip ospf vrf all database",
    "show ipv6 ospf6 vrf all interface",
    "show ipv6 ospf6 vrf all neighbor detail",
    "show ipv6 ospf6 vrf all database",
    "show ip rip vrf all status",
    "show ipv6 ripng vrf all status",
    "show mpls ldp discovery detail",
    "show mpls ldp neighbor detail",
    "show mpls ldp binding",
    "show l2vpn atom vc",
    "show bgp vrf all summary",
    "show bgp vrf all neighbors",
    "show bgp vrf all",
    "show bgp ipv4 vpn",
    "show bgp ipv6 vpn",
    "show metrics",
];

/// What only this machine knows. The journal also has the last words of daemons that have died.
const PROGRAMS: [&str; 3] = [
    "uname -srvm",
    "ip -details -statistics link",
    "journalctl --no-pager --lines 5000 --unit weft",
];

/// Collect a router's state and logs into one file, without passwords or keys
#[derive(Debug, clap::Args)]
pub struct Support {
    #[command(flatten)]
    router: Destination,
    /// The file to write
    #[arg(short, long, value_name = "FILE", default_value = "weft-support.txt")]
    output: PathBuf,
}

struct Capped(Vec<u8>);

impl Write for Capped {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self.0.len() < MOST_BYTES_A_COMMAND {
            true => self.0.write(bytes),
            false => Err(io::Error::other("the rest is left out, after 4 MiB")),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// An error quotes its line of config, in which a mistyped keyword would not give a secret away.
fn without_quotes(output: &[u8]) -> Vec<u8> {
    let lines = output.split_inclusive(|byte| *byte == b'\n');
    lines.filter(|line| !line.windows(3).any(|it| it == b" | ")).flatten().copied().collect()
}

impl Support {
    /// A command that fails is part of the picture.
    pub fn run(self, members: &[Member]) -> Result<()> {
        let run_dir = self.router.open()?;
        let programs = if run_dir.is_remote() { &[][..] } else { &PROGRAMS };
        let mut interpreter = Interpreter::new(run_dir, members);
        let presence = block_on(interpreter.dispatch("show daemons", &mut io::sink()));
        let mut text = format!("Weft support file, format 1, made at {}\n", timestamp());
        let mut add = |title: &str, bytes: &[u8], error: Option<String>| {
            text += &format!("\n=== {title}\n{}", hide_secrets(&String::from_utf8_lossy(bytes)));
            text.extend(error.map(|error| format!("% {}\n", hide_secrets(&error))));
        };
        for command in COMMANDS {
            let mut out = Capped(Vec::new());
            let run = interpreter.dispatch(command, &mut out);
            let outcome = block_on(async { tokio::time::timeout(TIME_FOR_A_COMMAND, run).await? });
            add(command, &out.0, outcome.err().map(|error| format!("{error:#}")));
        }
        for line in programs {
            let mut words = line.split(' ');
            match Command::new(words.next().unwrap_or_default()).args(words).output() {
                Ok(output) => {
                    add(line, &without_quotes(&[output.stdout, output.stderr].concat()), None)
                }
                Err(error) => add(line, &[], Some(error.to_string())),
            }
        }
        let written = Draft::private(&self.output, &text).and_then(Draft::commit);
        written.with_context(|| format!("cannot write {}", self.output.display()))?;
        presence.with_context(|| format!("{} has nothing of Weft's", self.output.display()))?;
        Ok(writeln!(io::stdout(), "Wrote {}", self.output.display())?)
    }
}
