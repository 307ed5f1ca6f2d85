//! `weft verify`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use weft_runtime::{Member, exit_code};

use crate::audit::Subject;
use crate::design::Design;
use crate::verify::{Mode, Network, Report, Requirement};

const BAD_INPUT: u8 = 2;

/// Decide whether a design keeps its VPNs apart, or audit a network
#[derive(Debug, clap::Args)]
pub struct Verify {
    /// The design, in YAML or JSON
    #[arg(value_name = "DESIGN", required_unless_present = "network")]
    file: Option<PathBuf>,
    #[command(flatten)]
    subject: Subject,
    #[command(flatten)]
    mode: Mode,
    /// What must hold for exit status 0: properties, as in `disjoint,ssaa`, or a level of isolation
    /// (none, weak or strong), which includes `disjoint` and `connectivity`
    #[arg(long, value_name = "WHAT", value_delimiter = ',', default_value = "strong")]
    require: Vec<Requirement>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Verify {
    pub fn run(self, members: &[Member]) -> ExitCode {
        match self.passes(members) {
            Ok(true) => ExitCode::SUCCESS,
            Ok(false) => ExitCode::FAILURE,
            Err(error) => {
                exit_code(Err(error));
                ExitCode::from(BAD_INPUT)
            }
        }
    }

    fn passes(&self, members: &[Member]) -> Result<bool> {
        match self.file.as_deref().map(Design::read).transpose()? {
            Some(design) if !self.subject.is_given() => self.verify(design),
            design => self.audit(design.as_ref(), members),
        }
    }

    fn audit(&self, design: Option<&Design>, members: &[Member]) -> Result<bool> {
        let levels: Option<Vec<_>> = self.require.iter().map(Requirement::level).collect();
        let level = levels.and_then(|all| all.into_iter().max());
        let level = level.context("an audit can require only none, weak or strong isolation")?;
        let report = self.subject.audit(design, level, members)?;
        print(&if self.json { format!("{:#}\n", report.json()) } else { report.to_string() })?;
        ensure!(report.is_complete(), "not all of the network could be read and modelled");
        Ok(!report.has_differences())
    }

    fn verify(&self, design: Design) -> Result<bool> {
        let verdict = Network::new(&design)?.verify(self.mode);
        let report = Report::new(&design, &verdict, &self.require);
        print(&if self.json { format!("{:#}\n", report.json()) } else { report.to_string() })?;
        Ok(report.passes())
    }
}

/// A reader that leaves early does not change the verdict.
fn print(text: &str) -> io::Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}
