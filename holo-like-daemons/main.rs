//! `weft`: the whole suite in one executable.

mod manual;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches};
use weft_runtime::{Member, exit_code};

/// In the order in which they start.
const MEMBERS: &[Member] = &[
    weft_fibd::MEMBER,
    weft_ospfd::MEMBER,
    weft_ripd::MEMBER,
    weft_ldpd::MEMBER,
    weft_bgpd::MEMBER,
];

/// A routing suite for provider VPNs
#[derive(clap::Parser)]
#[command(name = "weft", version)]
enum Tool {
    Run(weft_supervisor::Run),
    Check(weft_supervisor::Check),
    Shell(weft_shell::Shell),
    Reload(weft_shell::Reload),
    Support(weft_shell::Support),
    Credential(weft_access::CredentialCommand),
    Exec(weft_supervisor::Exec),
    Capture(weft_capture::Capture),
    Lab(weft_lab::Lab),
    Verify(weft_isolation::Verify),
    Compile(weft_isolation::Compile),
    Overlay(weft_overlay::OverlayCommand),
    Controller(weft_overlay::ControllerCommand),
    Agent(weft_overlay::AgentCommand),
    /// Become an overlay's control program, for `weft agent`
    #[command(hide = true)]
    Confine(weft_overlay::Confine),
    /// Print the command reference
    #[command(hide = true)]
    Reference {
        /// Print examples of the shell's commands instead
        #[arg(long)]
        examples: bool,
    },
    /// Write man pages and shell completions
    #[command(hide = true)]
    Manual(manual::Manual),
}

fn main() -> ExitCode {
    let first = std::env::args_os().nth(1).unwrap_or_default();
    if let Some(member) = MEMBERS.iter().find(|member| first == member.name) {
        return member.run(std::env::args_os().skip(1));
    }
    // The daemons are here only to be listed in the help.
    let command = || Tool::command().subcommands(MEMBERS.iter().map(|member| (member.command)()));
    let matches = command().get_matches();
    exit_code(match Tool::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()) {
        Tool::Run(run) => run.run(MEMBERS),
        Tool::Check(check) => check.run(MEMBERS),
        Tool::Shell(shell) => shell.run(MEMBERS),
        Tool::Reload(reload) => reload.run(MEMBERS),
        Tool::Support(support) => support.run(MEMBERS),
        Tool::Credential(credential) => credential.run(),
        Tool::Exec(exec) => exec.run(),
        Tool::Capture(capture) => capture.run(),
        Tool::Lab(lab) => return lab.run(MEMBERS),
        Tool::Compile(compile) => return compile.run(),
        Tool::Verify(verify) => return verify.run(MEMBERS),
        Tool::Overlay(overlay) => overlay.run(),
        Tool::Controller(controller) => controller.run(),
        Tool::Agent(agent) => agent.run(),
        Tool::Confine(confine) => confine.run(),
        Tool::Reference { examples } => weft_shell::print_reference(MEMBERS, examples),
        Tool::Manual(manual) => manual.write(command()),
    })
}
