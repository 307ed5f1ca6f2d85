//! Audits of a network: who can reach whom in it, or how it differs from its design.
//!
//! | | |
//! |---|---|
//! | `configs`, `setup/` | routers' files, and what they say |
//! | `predict/` | the tables that this config leads to |
//! | `live` | the tables that running routers have |
//! | `network/` | the model that either fills, and the way of a packet through it |
//! | `reach`, `warnings` | what can be said without a design |
//! | `compare/` | and with one |
//! | `finding`, `report` | how it is said |

mod compare;
mod configs;
mod finding;
mod live;
mod network;
mod predict;
mod reach;
mod report;
mod setup;
mod warnings;

#[cfg(test)]
mod tests;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use foldhash::{HashMap, HashSet};
use weft_runtime::{Member, RunDir};

use crate::design::Design;
use crate::verify::{self, Isolation};
use compare::Seats;
use finding::Findings;
use network::{Network, Router};
use predict::Expected;
use reach::Reach;
use report::{Answer, Report};

/// The network to audit.
#[derive(Debug, Default, clap::Args)]
#[group(id = "network", conflicts_with = "Mode")]
pub(crate) struct Subject {
    /// Audit routers' config, Weft's or FRR's: files, a router's folder, or a folder of those
    #[arg(long, value_name = "DIR", num_args = 1.., conflicts_with_all = ["live", "lab"])]
    configs: Vec<PathBuf>,
    /// Audit the tables of the routers in these run folders [default: /run/weft]
    #[arg(long, value_name = "RUN_DIR", num_args = 0..)]
    live: Option<Vec<PathBuf>>,
    /// Audit the tables of a running lab's routers
    #[arg(long, value_name = "NAME")]
    lab: Option<String>,
}

impl Subject {
    pub(crate) fn is_given(&self) -> bool {
        !self.configs.is_empty() || self.live.is_some() || self.lab.is_some()
    }

    pub(crate) fn audit(
        &self,
        design: Option<&Design>,
        required: Isolation,
        members: &[Member],
    ) -> Result<Report> {
        if let Some(design) = design {
            let is_disjoint =
                verify::Network::new(design)?.verify(Default::default()).is_disjoint();
            let file = &design.file;
            ensure!(
                is_disjoint,
                "no network can match {file}, which is not disjoint: see `weft verify {file}`"
            );
        }
        let mut warnings = Findings::default();
        let network = self.read(design, members, &mut warnings)?;
        let seats = design.map(|design| Seats::find(design, &network));
        let are_one_site =
            |one, other| seats.as_ref().is_some_and(|it| it.are_one_site(one, other));
        warnings::find(&network, are_one_site, &mut warnings);
        let answer = match design.zip(seats.as_ref()) {
            Some((design, seats)) => {
                Answer::Differences(compare::differences(design, &network, seats, required))
            }
            None => Answer::Reach(Reach::of(&network)),
        };
        Ok(Report { network, answer, warnings })
    }

    fn read(
        &self,
        design: Option<&Design>,
        members: &[Member],
        warnings: &mut Findings,
    ) -> Result<Network> {
        let empty = weft_supervisor::empty_document(members);
        if self.configs.is_empty() {
            return live::network(self.running()?, &empty);
        }
        let mut routers = configs::read(&self.configs, &empty, warnings)?;
        let network = predict::network(&mut routers, &Expected::default());
        // Once it is known which class a VRF serves, so is what its site will announce.
        let Some(expected) = design.map(|it| Seats::find(it, &network).expected()) else {
            return Ok(network);
        };
        drop(network);
        Ok(predict::network(&mut routers, &expected))
    }

    fn running(&self) -> Result<Vec<(String, RunDir)>> {
        let folders = self.live.as_deref().unwrap_or_default();
        if let Some(lab) = &self.lab {
            ensure!(
                folders.is_empty(),
                "give run folders or `--lab`, not both; a design comes first"
            );
            let routers = weft_lab::routers_of(lab)?;
            ensure!(!routers.is_empty(), "lab {lab} has no router of Weft's");
            return Ok(routers);
        }
        let usual = [PathBuf::from("/run/weft")];
        let folders = if folders.is_empty() { &usual } else { folders };
        Ok(folders.iter().map(|folder| (String::new(), RunDir::new(folder))).collect())
    }
}

/// Routers with the same host name go by their files or folders.
fn tell_apart(routers: Vec<&mut Router>) -> Result<()> {
    let mut counts = HashMap::<String, usize>::default();
    routers.iter().for_each(|router| *counts.entry(router.name.clone()).or_default() += 1);
    let mut names = HashSet::default();
    for router in routers {
        if counts[&router.name] > 1 {
            router.name.clone_from(&router.alias);
        }
        ensure!(
            names.insert(router.name.clone()),
            "two routers are called {}: audit one network at a time, with a `hostname` for each router",
            router.name
        );
    }
    Ok(())
}
