//! A daemon with its types erased.

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches};
use weft_config::Dialect;

use crate::daemon::{self, Arguments};
use crate::{Daemon, Query, block_on, exit_code};

/// All that a daemon's crate exports: `pub const MEMBER: Member = Member::of::<Ospfd>();`
#[derive(Clone, Copy, Debug)]
pub struct Member {
    pub name: &'static str,
    pub about: &'static str,
    pub dialect: Dialect,
    pub queries: fn() -> Vec<Query>,
    pub command: fn() -> clap::Command,
    run: fn(Vec<OsString>) -> ExitCode,
}

impl Member {
    pub const fn of<D: Daemon>() -> Self {
        Self {
            name: D::NAME,
            about: D::ABOUT,
            dialect: Dialect::of::<D::Config>(D::NAME),
            queries: D::queries,
            command: command::<D>,
            run: run::<D>,
        }
    }

    /// Runs the daemon as a program of its own.
    pub fn main(&self) -> ExitCode {
        self.run(std::env::args_os())
    }

    /// The first argument is the daemon's name.
    pub fn run(&self, arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
        (self.run)(arguments.into_iter().collect())
    }
}

fn command<D: Daemon>() -> clap::Command {
    Arguments::<D::Options>::command()
        .name(D::NAME)
        .about(D::ABOUT)
        .long_about(None)
        .version(env!("CARGO_PKG_VERSION"))
        .mut_arg("vrf", |flag| flag.hide(!D::PER_VRF))
}

fn run<D: Daemon>(arguments: Vec<OsString>) -> ExitCode {
    let arguments = Arguments::from_arg_matches(&command::<D>().get_matches_from(arguments))
        .unwrap_or_else(|error| error.exit());
    exit_code(block_on(daemon::run::<D>(arguments)))
}
