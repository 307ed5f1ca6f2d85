//! Config across the daemons: changing it, showing it and saving it.

use std::sync::Arc;

use anyhow::{Result, bail};
use tonic::transport::Channel;
use tonic::{Code, Status};
use weft_config::{Context, Document, Editor, Entered, Grammar, ROOT};
use weft_proto::v1::daemon_client::DaemonClient;
use weft_proto::v1::supervisor_client::SupervisorClient;
use weft_proto::v1::{ConfigText, Empty, StartRequest};
use weft_runtime::{Member, RunDir, SUPERVISOR};

pub(crate) struct Router {
    pub(crate) run_dir: RunDir,
    pub(crate) grammar: Arc<Grammar>,
    pub(crate) daemons: Vec<&'static str>,
}

/// Where in the config the operator is.
pub(crate) struct Place {
    headers: Vec<String>,
    pub(crate) context: Context,
}

impl Place {
    pub(crate) const TOP: Place = Place { headers: Vec::new(), context: ROOT };
}

impl Router {
    pub(crate) fn new(run_dir: RunDir, members: &[Member]) -> Self {
        let grammar = Grammar::new(members.iter().map(|member| member.dialect));
        Self { run_dir, grammar, daemons: members.iter().map(|member| member.name).collect() }
    }

    /// What a line means, and where it leads.
    pub(crate) fn read(&self, place: &Place, line: &str) -> Result<(Entered, Place)> {
        let mut scratch = Document::new(self.grammar.clone());
        let mut editor = Editor::new(&mut scratch);
        for header in &place.headers {
            editor.enter(header)?;
        }
        let entered = editor.enter(line)?;
        Ok((entered, Place { headers: editor.headers(), context: editor.context() }))
    }

    /// Sends a change to the daemons that it concerns, and starts them if need be.
    pub(crate) async fn change(&self, entered: Entered) -> Result<()> {
        let Entered::Change { script, owners, is_common, is_shared, is_removal, vrf } = entered
        else {
            return Ok(());
        };
        let mut channels = Vec::new();
        for daemon in &owners {
            let mut processes = self.run_dir.processes(daemon).await;
            if let Some(vrf) = vrf.filter(|_| !is_shared) {
                let scope = processes.iter().any(|(own, _)| *own == Some(vrf)).then_some(vrf);
                processes.retain(|(own, _)| *own == scope);
            }
            let is_served = processes.iter().any(|(own, _)| own.is_none() || vrf.is_some());
            if !is_served && !is_shared {
                let is_optional = is_common || is_removal || !processes.is_empty();
                channels.extend(self.start(daemon, is_optional).await?);
            }
            channels.extend(processes.into_iter().map(|(_, channel)| channel));
        }
        if is_common {
            let others = self.daemons.iter().filter(|daemon| !owners.contains(daemon));
            channels.extend(self.running(others).await);
        }
        if channels.is_empty() {
            self.all_running().await?;
        }
        for (index, channel) in channels.into_iter().enumerate() {
            let reply =
                DaemonClient::new(channel).configure(ConfigText { text: script.clone() }).await?;
            for warning in reply.into_inner().warnings.iter().filter(|_| index == 0) {
                eprintln!("warning: {warning}");
            }
        }
        Ok(())
    }

    async fn start(&self, daemon: &str, is_optional: bool) -> Result<Option<Channel>> {
        match self.run_dir.connect(SUPERVISOR).await {
            Ok(supervisor) => {
                SupervisorClient::new(supervisor)
                    .start(StartRequest { daemon: daemon.into() })
                    .await?;
                self.run_dir.connect(daemon).await.map(Some)
            }
            Err(_) if is_optional => Ok(None),
            Err(_) => self.run_dir.connect(daemon).await.map(Some),
        }
    }

    async fn running(&self, daemons: impl Iterator<Item = &&'static str>) -> Vec<Channel> {
        let mut channels = Vec::new();
        for daemon in daemons {
            channels.extend(
                self.run_dir.processes(daemon).await.into_iter().map(|(_, channel)| channel),
            );
        }
        channels
    }

    pub(crate) async fn all_running(&self) -> Result<Vec<Channel>> {
        let channels = self.running(self.daemons.iter()).await;
        if channels.is_empty() {
            // The reason may be one of permissions.
            for daemon in &self.daemons {
                self.run_dir.connect(daemon).await?;
            }
            bail!("no daemon is running in {}", self.run_dir.path().display());
        }
        Ok(channels)
    }

    pub(crate) async fn running_config(&self, daemon: Option<&str>) -> Result<Document> {
        let channels = match daemon {
            Some("zebra" | "staticd" | "bfdd") => vec![self.run_dir.connect("fibd").await?],
            Some(daemon) if self.daemons.contains(&daemon) => {
                vec![self.run_dir.connect(daemon).await?]
            }
            Some(daemon) => {
                bail!("no daemon is called `{daemon}`: use {}", self.daemons.join(", "))
            }
            None => self.all_running().await?,
        };
        // fibd comes last, and so has the last word on what all daemons keep.
        let mut document = Document::new(self.grammar.clone());
        for channel in channels.into_iter().rev() {
            RunDir::fetch_config(channel, &mut document).await?;
        }
        Ok(document)
    }

    /// The config as text. A user who may not have its secrets gets it without them.
    pub(crate) async fn config_text(
        &self,
        daemon: Option<&str>,
        with_keys: bool,
    ) -> Result<String> {
        let is_denial = |error: &anyhow::Error| {
            error.downcast_ref::<Status>().is_some_and(|it| it.code() == Code::PermissionDenied)
        };
        match self.running_config(daemon).await {
            Ok(config) => Ok(if with_keys { config.with_keys() } else { config.to_string() }),
            Err(error) if is_denial(&error) && daemon.is_none() && !with_keys => {
                Ok(self.supervisor().await?.get_config(Empty {}).await?.into_inner().text)
            }
            Err(error) => Err(error),
        }
    }

    /// `weft run` if it runs, and the daemons that were started by hand.
    pub(crate) async fn keepers_of_files(
        &self,
    ) -> Result<(Option<SupervisorClient<Channel>>, Vec<Channel>)> {
        let Ok(supervisor) = self.supervisor().await else {
            return Ok((None, self.all_running().await?));
        };
        let mut by_hand = Vec::new();
        for daemon in &self.daemons {
            let processes = self.run_dir.processes(daemon).await.into_iter();
            by_hand.extend(processes.filter_map(|(vrf, channel)| vrf.and(Some(channel))));
        }
        Ok((Some(supervisor), by_hand))
    }

    /// Gives the files that were written.
    pub(crate) async fn save(&self) -> Result<Vec<String>> {
        let (mut files, (supervisor, by_hand)) = (Vec::new(), self.keepers_of_files().await?);
        if let Some(mut supervisor) = supervisor {
            files = supervisor.save(Empty {}).await?.into_inner().files;
        }
        for channel in by_hand {
            files.extend(DaemonClient::new(channel).save(Empty {}).await?.into_inner().files);
        }
        Ok(files)
    }
}
