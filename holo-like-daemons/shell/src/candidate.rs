//! `configure private`: changes that act only when they are committed, and then all at once.

use std::io::Write;

use anyhow::{Context, Result, ensure};
use tonic::transport::Channel;
use weft_config::{Document, Entered, Source};
use weft_proto::v1::supervisor_client::SupervisorClient;
use weft_proto::v1::{CommitRequest, ConfigChanges, Empty};
use weft_runtime::SUPERVISOR;

use crate::configure::Router;

/// A commit enters the lines in the config of that moment, so what others have changed stays.
pub(crate) struct Candidate {
    lines: String,
    /// With the lines in it, so that a bad one is refused when it is typed.
    document: Document,
}

impl Candidate {
    pub(crate) async fn new(router: &Router) -> Result<Self> {
        router.supervisor().await?;
        Ok(Self { lines: String::new(), document: router.running_config(None).await? })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    pub(crate) async fn enter(&mut self, router: &Router, entered: Entered) -> Result<()> {
        let Entered::Change { script, owners, vrf, .. } = entered else { return Ok(()) };
        for daemon in owners.into_iter().filter(|_| vrf.is_some_and(|it| !it.is_default())) {
            let is_apart = router.run_dir.processes(daemon).await.iter().any(|it| it.0 == vrf);
            ensure!(!is_apart, "that VRF has its own {daemon}: use `configure terminal`");
        }
        let mut next = self.document.clone();
        next.load(Source::new("", &script))?;
        self.document = next;
        self.lines += &(script + "\nend\n");
        Ok(())
    }

    pub(crate) async fn diff(&self, router: &Router) -> Result<String> {
        let running = router.running_config(None).await?;
        let mut next = running.clone();
        next.load(Source::new("", &self.lines))?;
        Ok(running.diff(&next))
    }
}

impl Router {
    pub(crate) async fn supervisor(&self) -> Result<SupervisorClient<Channel>> {
        let channel = self.run_dir.connect(SUPERVISOR).await.context("this needs `weft run`")?;
        Ok(SupervisorClient::new(channel).max_decoding_message_size(usize::MAX))
    }

    /// Without a candidate, it only confirms. Gives whether anything has changed.
    pub(crate) async fn commit(&self, candidate: Option<&Candidate>, minutes: u32) -> Result<bool> {
        let text = candidate.map(|it| it.lines.clone()).unwrap_or_default();
        let request = CommitRequest { text, dry_run: false, confirm_seconds: minutes * 60 };
        let changes = self.supervisor().await?.commit(request).await?.into_inner();
        print_changes(&changes, &mut std::io::sink()).map(|()| !changes.diff.is_empty())
    }

    pub(crate) async fn roll_back(&self, out: &mut dyn Write) -> Result<()> {
        let changes = self.supervisor().await?.rollback(Empty {}).await?.into_inner();
        writeln!(out, "The last commit is rolled back")?;
        print_changes(&changes, out)
    }
}

pub(crate) fn print_changes(changes: &ConfigChanges, out: &mut dyn Write) -> Result<()> {
    changes.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    Ok(write!(out, "{}", changes.diff)?)
}
