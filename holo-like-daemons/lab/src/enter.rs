//! Runs a program in a node, as a process of the lab, so that it ends with the lab.

use std::ffi::OsString;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, setns};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::Pid;
use weft_runtime::{Member, RunDir};
use weft_shell::Shell;
use weft_types::VrfName;

use crate::keeper::{WEFT_RUN_DIR, search_path};
use crate::plan::{Kind, Name};
use crate::running::Running;

pub(crate) fn exec(
    lab: &Running,
    node: &Name,
    vrf: Option<VrfName>,
    command: &[OsString],
) -> Result<ExitCode> {
    let (program, arguments) = command.split_first().context("name a program to run")?;
    let has_vrfs = lab.plan.node(node)?.kind == Kind::Weft;
    ensure!(has_vrfs || vrf.is_none(), "{node} is not a Weft router: leave out --vrf");

    let namespaces = ["net", "uts", "pid", "mnt"].map(|kind| lab.namespace(node, kind));
    let folder = std::env::current_dir();
    lab.join()?;
    for namespace in namespaces {
        setns(namespace?, CloneFlags::empty()).with_context(|| format!("cannot enter {node}"))?;
    }
    // If the node cannot see this folder, the program starts in the root.
    let _ = folder.and_then(std::env::set_current_dir);
    if let Some(vrf) = vrf {
        weft_supervisor::enter_vrf(&RunDir::new(WEFT_RUN_DIR), vrf)?;
    }
    stand_in_for(Command::new(program).args(arguments).env("PATH", search_path()))
        .with_context(|| format!("cannot run {}", program.display()))
}

pub(crate) fn shell(
    lab: &Running,
    node: &Name,
    commands: Vec<String>,
    members: &[Member],
) -> Result<ExitCode> {
    let script = commands.join("\n");
    let words = match lab.plan.node(node)?.kind {
        Kind::Weft => {
            let shell = Shell { router: lab.run_dir(node).into(), commands };
            return shell.run(members).map(|()| ExitCode::SUCCESS);
        }
        Kind::Frr => {
            ["vtysh"].into_iter().chain(commands.iter().flat_map(|line| ["-c", line])).collect()
        }
        Kind::Bird if commands.is_empty() => vec!["birdc"],
        // birdc takes one command at a time.
        Kind::Bird => ["sh", "-ec", r#"for line; do birdc "$line"; done"#, "sh"]
            .into_iter()
            .chain(commands.iter().map(String::as_str))
            .collect(),
        Kind::Bridge | Kind::Linux if commands.is_empty() => vec!["sh"],
        Kind::Bridge | Kind::Linux => vec!["sh", "-ec", &script],
    };
    exec(lab, node, None, &words.into_iter().map(Into::into).collect::<Vec<_>>())
}

/// Only a child can be in another PID namespace, so this process stays, and passes signals to the
/// program and its exit code back.
#[allow(unsafe_code)]
fn stand_in_for(command: &mut Command) -> Result<ExitCode> {
    use Signal::{SIGCHLD, SIGHUP, SIGINT, SIGKILL, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
    let caught = SigSet::from_iter([SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2]);
    caught.thread_block()?;
    let signals = SignalFd::with_flags(&caught, SfdFlags::SFD_CLOEXEC)?;
    // SAFETY: the closure makes two system calls, and this process has no other thread.
    unsafe { command.pre_exec(move || Ok(set_pdeathsig(SIGKILL).and(caught.thread_unblock())?)) };
    let mut child = command.spawn()?;
    loop {
        if let Some(status) = child.try_wait()? {
            let code = status.code().or(status.signal().map(|signal| 128 + signal));
            return Ok(ExitCode::from(code.unwrap_or(1) as u8));
        }
        // What the terminal sends has reached the program already.
        let sent = signals.read_signal()?.filter(|signal| signal.ssi_code <= 0);
        if let Some(signal) = sent {
            let signal = Signal::try_from(signal.ssi_signo.cast_signed())?;
            kill(Pid::from_raw(child.id().cast_signed()), signal)?;
        }
    }
}
