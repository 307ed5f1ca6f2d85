//! `weft compile`: from a design to the config of its routers.
//!
//! | | |
//! |---|---|
//! | `derived` | the names and numbers that a design does not pin |
//! | `links`, `exports` | a class's link addresses, and the targets of its prefixes |
//! | `plan` | the routers and their VRFs |
//! | `findings`, `caveats` | errors and warnings; where routers depart from the model |
//! | `backbone`, `edge`, `words` | a router's config |
//! | `linux` | what FRR needs of the kernel |
//! | `lab/` | the core, sites and hosts around those routers |
//! | `folder` | the files, and which of them are ours |

mod backbone;
mod caveats;
pub(crate) mod derived;
mod edge;
mod exports;
mod findings;
mod folder;
mod lab;
mod links;
mod linux;
mod plan;
mod words;

#[cfg(test)]
mod tests;

use std::fmt;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Error, Result, ensure};
use weft_config::Problems;
use weft_runtime::exit_code;

use crate::design::Design;
use crate::verify::{Filter, Forwarding, Mode, Network, Report, Verdict};
use derived::Target;
use findings::Findings;
use folder::Files;
use plan::Plan;

const HEADER: &str = "Made by `weft compile`. Change the design, not this file.";

/// Write the config of a design's routers
#[derive(Debug, clap::Args)]
pub struct Compile {
    /// The design, in YAML or JSON
    file: PathBuf,
    /// The folder to write, which gets a folder for each router
    #[arg(short, long, value_name = "DIR")]
    output: PathBuf,
    #[command(flatten)]
    options: Options,
}

#[derive(Clone, Copy, Debug, clap::Args)]
struct Options {
    /// Also write DIR/lab.yml, with a core and a host for each interface class
    #[arg(long)]
    lab: bool,
    /// Whose config to write
    #[arg(long, value_enum, default_value_t = Target::Weft)]
    target: Target,
    /// What the PEs enforce [default: strong; FRR has none]
    #[arg(long, value_enum)]
    isolation: Option<Isolation>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Isolation {
    Strong,
    StrongFilter,
    WeakFilter,
    None,
}

impl Isolation {
    fn command(self) -> Option<&'static str> {
        match self {
            Self::Strong => Some("isolation strong"),
            Self::StrongFilter => Some("isolation source-filter strong"),
            Self::WeakFilter => Some("isolation source-filter weak"),
            Self::None => None,
        }
    }

    /// The verifier's name for it.
    fn mode(self) -> Mode {
        let (forwarding, filter) = match self {
            Self::Strong => (Forwarding::SourceDestination, Filter::None),
            Self::StrongFilter => (Forwarding::PerSite, Filter::Strong),
            Self::WeakFilter => (Forwarding::PerSite, Filter::Weak),
            Self::None => (Forwarding::PerSite, Filter::None),
        };
        Mode { forwarding, filter }
    }
}

impl Compile {
    pub fn run(self) -> ExitCode {
        self.compiles().unwrap_or_else(|error| {
            exit_code(Err(error));
            ExitCode::from(2)
        })
    }

    fn compiles(&self) -> Result<ExitCode> {
        let Options { lab, target, .. } = self.options;
        ensure!(
            !lab || target == Target::Weft,
            "a lab cannot run FRR as a PE, which needs MPLS and VRFs in the kernel: leave out \
             `--lab` or `--target frr`"
        );
        ensure!(
            target == Target::Weft || self.options.enforced() == Isolation::None,
            "FRR can enforce no isolation: leave out `--isolation` or `--target frr`"
        );
        let design = Design::read(&self.file)?;
        let network = Network::new(&design)?;
        let best = network.verify(Isolation::Strong.mode());
        if !best.is_disjoint() {
            let required = ["disjoint".parse().map_err(Error::msg)?];
            let report = Report::new(&design, &best, &required);
            eprint!("error: a design that is not disjoint cannot be compiled\n\n{report}");
            return Ok(ExitCode::FAILURE);
        }
        let (files, mut warnings) = self.options.compile(&design)?;
        folder::replace(&self.output, &files)?;
        let enforced = self.options.enforced();
        let lesser = (enforced != Isolation::Strong).then(|| network.verify(enforced.mode()));
        warnings.extend(lesser.as_ref().and_then(|it| self.options.loss(&design, it, &best)));
        warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
        let (count, isolation) = (files.len(), lesser.unwrap_or(best).isolation());
        let (plural, folder) = (if count == 1 { "" } else { "s" }, self.output.display());
        // The files are written, whether or not anyone reads this.
        let _ = writeln!(
            io::stdout(),
            "Wrote {count} file{plural} to {folder}\nIsolation: {isolation}"
        );
        Ok(ExitCode::SUCCESS)
    }
}

impl Options {
    fn enforced(self) -> Isolation {
        let best = if self.target == Target::Frr { Isolation::None } else { Isolation::Strong };
        self.isolation.unwrap_or(best)
    }

    /// What this design would have under `isolation strong`, and lacks as it is compiled.
    fn loss(self, design: &Design, actual: &Verdict, best: &Verdict) -> Option<String> {
        let cause = match self.target {
            Target::Frr => "FRR cannot check a packet's source against its VPNs",
            Target::Weft => "`isolation strong` is not enforced",
        };
        match Report::new(design, actual, &[]).losses(best) {
            Some(lost) => Some(format!("{cause}, so this design loses {lost}")),
            None if self.target == Target::Frr => {
                Some(format!("{cause}, but this design loses nothing"))
            }
            None => None,
        }
    }

    /// The files of a design that is disjoint, and warnings.
    fn compile(self, design: &Design) -> Result<(Files, Vec<String>), Problems> {
        let mut findings = Findings::new(design);
        let plan = Plan::new(design, self.target, &mut findings);
        caveats::note(&plan, self.enforced(), &mut findings);
        let warnings = findings.finish()?;
        let mut files = if self.lab { lab::files(&plan)? } else { Files::new() };
        for (name, router) in &plan.routers {
            let config = text(|out| {
                out.push_str(&format!("! {HEADER}\n"));
                backbone::write(out, &plan, router)?;
                let mut vrfs = router.vrfs.iter();
                vrfs.try_for_each(|vrf| edge::write(out, &plan, router, vrf, self.enforced()))
            });
            match self.target {
                Target::Weft => files.extend([(format!("{name}/weft.conf"), config)]),
                Target::Frr => {
                    let script = text(|out| linux::write(out, router));
                    let script = format!("#!/bin/sh\n# {HEADER}\n{script}");
                    files.insert(format!("{name}/setup.sh"), script);
                    files.insert(format!("{name}/frr.conf"), config);
                }
            }
        }
        Ok((files, warnings))
    }
}

fn text(write: impl FnOnce(&mut String) -> fmt::Result) -> String {
    let mut text = String::new();
    write(&mut text).expect("a string takes all that is written");
    text
}
