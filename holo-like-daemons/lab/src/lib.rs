//! Labs: networks of routers and hosts in namespaces, for root or an ordinary user.
//!
//! A lab belongs to one process, its keeper, which is process 1 of the lab's PID namespace and
//! holds every other namespace. However the keeper ends, the kernel removes all the rest.
//!
//! | | |
//! |---|---|
//! | `file`, `plan` | a lab file, and what it asks for |
//! | `launch` | starts a keeper in new namespaces |
//! | `keeper/` | builds the lab, and hands out its namespaces |
//! | `running` | finds a keeper, and asks it for things |
//! | `enter` | runs a program in a node |
//! | `capture` | a port's frames |
//! | `trace` | a made-up packet's way |
//! | `demo/` | the tour |

mod capture;
mod demo;
mod enter;
mod file;
mod keeper;
mod launch;
mod plan;
mod running;
mod trace;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use weft_runtime::output::Table;
use weft_runtime::{Member, RunDir, exit_code};
use weft_types::VrfName;

use plan::{Endpoint, Name};
use running::Running;

/// Build networks of routers and hosts on this machine
#[derive(Debug, clap::Args)]
pub struct Lab {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Carry two customers across an MPLS backbone, and show each step
    Demo {
        /// Leave the lab up, to explore
        #[arg(long)]
        keep: bool,
    },
    /// Start a lab, and leave it running
    Up { file: PathBuf },
    /// List your running labs
    List,
    /// Stop a lab, and all that runs in it
    Down { lab: Name },
    /// Run a program in a node
    Exec {
        lab: Name,
        node: Name,
        /// Use the host stack of this VRF of a Weft router
        #[arg(long, value_name = "NAME")]
        vrf: Option<VrfName>,
        #[arg(value_name = "PROGRAM", required = true, trailing_var_arg = true)]
        command: Vec<OsString>,
    },
    /// Open a node's shell: Weft's, vtysh, birdc or sh
    Shell {
        lab: Name,
        node: Name,
        /// Run this command and exit; may be repeated
        #[arg(short, long = "command", value_name = "COMMAND")]
        commands: Vec<String>,
    },
    /// Cut or restore a link
    Link {
        lab: Name,
        #[arg(value_name = "NODE:PORT")]
        port: Endpoint,
        #[arg(value_parser = ["up", "down"])]
        state: String,
    },
    /// Show the frames on a port, until Ctrl-C
    Capture(capture::Capture),
    /// Follow a made-up packet through the routers, and print each decision
    Trace(trace::Trace),
    #[command(hide = true)]
    Enclose,
    #[command(hide = true)]
    Keep,
}

impl Lab {
    /// The process must have no other thread, or it could not change its user namespace.
    pub fn run(self, members: &[Member]) -> ExitCode {
        self.action.run(members).unwrap_or_else(|error| exit_code(Err(error)))
    }
}

impl Action {
    fn run(self, members: &[Member]) -> Result<ExitCode> {
        match self {
            Self::Exec { lab, node, vrf, command } => {
                return enter::exec(&Running::find(&lab)?, &node, vrf, &command);
            }
            Self::Shell { lab, node, commands } => {
                return enter::shell(&Running::find(&lab)?, &node, commands, members);
            }
            Self::Demo { keep } => demo::run(keep)?,
            Self::Up { file } => {
                let plan = file::read(&file, members)?;
                launch::start(&plan)?.detach()?;
                writeln!(io::stdout(), "Lab {} is up: {}", plan.name, plan.node_names())?;
            }
            Self::List => list()?,
            Self::Down { lab } => Running::find(&lab)?.down()?,
            Self::Link { lab, port, state } => {
                Running::find(&lab)?.set_link(&port, state == "up")?
            }
            Self::Capture(capture) => capture.run()?,
            Self::Trace(trace) => trace.run()?,
            Self::Enclose => launch::enclose()?,
            Self::Keep => keeper::run()?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// The name and run folder of each Weft router of a lab that is up.
pub fn routers_of(lab: &str) -> Result<Vec<(String, RunDir)>> {
    let lab = Running::find(&lab.parse().map_err(anyhow::Error::msg)?)?;
    let routers = lab.plan.nodes.iter().filter(|(_, node)| node.kind == plan::Kind::Weft);
    Ok(routers.map(|(name, _)| (name.to_string(), lab.run_dir(name))).collect())
}

fn list() -> Result<()> {
    let mut table = Table::new(&["Lab", "Folder", "Nodes"]);
    for lab in Running::all()? {
        table.row(&[&lab.plan.name, &lab.folder().display(), &lab.plan.node_names()]);
    }
    Ok(write!(io::stdout(), "{table}")?)
}
