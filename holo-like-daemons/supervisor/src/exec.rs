//! `weft exec`: any program, with a VRF as its network.

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use weft_runtime::host_stack::{self, Want};
use weft_runtime::{RunDir, descriptor};
use weft_types::VrfName;

/// Where `weft agent` hands out the `resolv.conf` of an overlay's VRF, or gives this answer.
pub const NAMES_SOCKET: &str = "agent.names";
pub const NO_NAMES: &str = "it belongs to no overlay";

/// The folder of those files, in the run folder.
pub const RESOLVERS: &str = "resolvers";

const RESOLVER: &str = "/etc/resolv.conf";
const NONE: Option<&str> = None;

/// Run a program in a VRF's host stack
#[derive(Debug, clap::Args)]
pub struct Exec {
    #[command(flatten)]
    run_dir: RunDir,
    /// The VRF, which may be `default`
    #[arg(long, value_name = "NAME")]
    vrf: VrfName,
    #[arg(value_name = "PROGRAM", required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

impl Exec {
    /// Replaces this process with the program.
    pub fn run(self) -> Result<()> {
        let (program, arguments) = self.command.split_first().context("name a program to run")?;
        enter_vrf(&self.run_dir, self.vrf)?;
        let error = Command::new(program).args(arguments).exec();
        Err(error).with_context(|| format!("cannot run {}", program.display()))
    }
}

/// Moves this thread into the VRF's host stack, and among its overlay's names if it has any.
pub fn enter_vrf(run_dir: &RunDir, vrf: VrfName) -> Result<()> {
    let namespace = host_stack::fetch(run_dir, vrf, Want::Namespace)?;
    move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).with_context(
        || format!("cannot enter VRF {vrf} (it takes the privileges that fibd has)"),
    )?;
    if let Err(error) = use_names(run_dir, vrf) {
        eprintln!("warning: the overlay's names will not resolve: {error:#}");
    }
    Ok(())
}

fn use_names(run_dir: &RunDir, vrf: VrfName) -> Result<()> {
    let Ok(agent) = run_dir.socket(NAMES_SOCKET).and_then(UnixStream::connect) else {
        return Ok(());
    };
    match descriptor::request(agent, vrf.as_str()) {
        Err(error) if error.to_string() == NO_NAMES => return Ok(()),
        other => drop(other?),
    }
    // A descriptor from another mount namespace cannot be mounted, and its path can.
    let path = run_dir.path().join(RESOLVERS).join(vrf.as_str());
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_SLAVE, NONE)?;
    mount(Some(&path), RESOLVER, NONE, MsFlags::MS_BIND, NONE)
        .with_context(|| format!("cannot mount on {RESOLVER}"))
}
