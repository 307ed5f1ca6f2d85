//! `weft run`: starts each daemon that has config, or gets some.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Mutex, Notify};
use weft_access::Gateway;
use weft_config::{Document, Grammar, Source, write_file};
use weft_runtime::{Member, RunDir, SUPERVISOR, StateDir, log_refusal};

use crate::changes::History;
use crate::child::Process;
use crate::watch::{Program, Watched};
use crate::{api, files};

/// Start and watch each daemon that has or gets config, in the foreground
#[derive(Debug, clap::Args)]
pub struct Run {
    /// The config folder, or one file with everything
    #[arg(long, value_name = "DIR", default_value = "/etc/weft")]
    pub(crate) config_dir: PathBuf,
    #[command(flatten)]
    pub(crate) run_dir: RunDir,
    #[command(flatten)]
    state_dir: StateDir,
    #[command(flatten)]
    gateway: Gateway,
    /// Serve metrics for Prometheus, over plain HTTP and to anyone who can connect
    #[arg(long, value_name = "ADDRESS:PORT")]
    metrics: Option<SocketAddr>,
    /// Restart a daemon that has not answered for so long; 0 for never
    #[arg(long, value_name = "SECONDS", default_value_t = 20)]
    hang_limit: u16,
}

pub(crate) struct Supervisor {
    pub(crate) options: Run,
    pub(crate) members: &'static [Member],
    weft: PathBuf,
    pub(crate) running: Mutex<Vec<Watched>>,
    /// Locked before `running`, for the whole of a change.
    pub(crate) history: Mutex<History>,
    pub(crate) committed: Notify,
}

impl Run {
    /// The first member is fibd, which always runs: it starts first and stops last.
    pub fn run(self, members: &'static [Member]) -> Result<()> {
        let document = files::check_config(&self.config_dir, members)?;
        weft_runtime::start_logging(SUPERVISOR)?;
        for warning in files::warnings(&self.config_dir, &document) {
            tracing::warn!("{warning}");
        }
        for file in files::exposed(&self.config_dir) {
            tracing::warn!("{} has secrets, and all users can read it", file.display());
        }
        let weft = std::env::current_exe()?;
        let supervisor = Arc::new(Supervisor {
            options: self,
            members,
            weft,
            running: Mutex::default(),
            history: Mutex::default(),
            committed: Notify::new(),
        });
        weft_runtime::block_on(async {
            let mut claim = supervisor.options.run_dir.claim(SUPERVISOR)?;
            weft_runtime::store::serve(&mut claim)?;
            let orphan =
                |member: &Member| Process::orphan(&supervisor.options.run_dir, member.name);
            for member in members.iter().filter(|member| orphan(member).is_none()) {
                // The shell takes a running config for a sign that the daemon should be running.
                // Whoever gave a layer may be gone, and would never take it back.
                supervisor.options.run_dir.forget(member.name);
            }
            let (mut hangups, options) = (signal(SignalKind::hangup())?, &supervisor.options);
            options.gateway.start(&options.run_dir).await?;
            if let Some(address) = options.metrics {
                let daemons = members.iter().map(|member| member.name).collect();
                weft_metrics::serve(address, options.run_dir.clone(), daemons).await?;
            }
            let serve = async {
                for (index, member) in members.iter().enumerate() {
                    if index == 0 || document.concerns(member.name) || orphan(member).is_some() {
                        supervisor
                            .launch(member, &document, &mut *supervisor.running.lock().await)
                            .await?;
                    }
                }
                drop(document);
                let routes = api::routes(supervisor.clone());
                weft_runtime::serve(claim.listen(&format!("{SUPERVISOR}.sock"))?, routes)?;
                let reloads = async {
                    while hangups.recv().await.is_some() {
                        _ = supervisor.reload_for("SIGHUP", false).await.inspect_err(log_refusal);
                    }
                };
                match tokio::join!(reloads, supervisor.await_confirmations()).1 {}
            };
            let outcome = tokio::select! {
                () = weft_runtime::termination()? => Ok(()),
                failure = serve => failure,
            };
            for watched in supervisor.running.lock().await.drain(..).rev() {
                watched.stop().await;
            }
            outcome
        })
    }
}

impl Supervisor {
    pub(crate) async fn launch(
        &self,
        member: &Member,
        config: &Document,
        running: &mut Vec<Watched>,
    ) -> Result<()> {
        let (daemon, run_dir) = (member.name, self.options.run_dir.clone());
        let program = Program {
            weft: self.weft.clone(),
            daemon,
            run_dir: run_dir.clone(),
            state_dir: self.options.state_dir.path(&run_dir),
            hang_limit: Duration::from_secs(self.options.hang_limit.into()),
        };
        if let Some(orphan) = Process::orphan(&run_dir, daemon) {
            tracing::warn!(
                "{daemon} has outlived an earlier `weft run`, and keeps its running config"
            );
            running.push(program.adopt(orphan));
            return Ok(());
        }
        if run_dir.connect(daemon).await.is_ok() {
            bail!("{daemon} is already running in {}", run_dir.path().display());
        }
        // An earlier daemon has owned the folder, and may have left links in it.
        run_dir.forget(daemon);
        run_dir.inside(daemon)?;
        let file = run_dir.running_config(daemon);
        write_file(&file, &config.part_for(daemon))
            .with_context(|| format!("cannot write {}", file.display()))?;
        running.push(program.start().await?);
        Ok(())
    }

    /// An error if any daemon is away, since its part would be missing.
    pub(crate) async fn running_config(&self, running: &[Watched]) -> Result<Document> {
        let mut document = files::empty_document(self.members);
        for watched in running.iter().rev() {
            let channel = self.options.run_dir.connect(watched.daemon).await?;
            // By its own grammar, so that a protocol that has been taken over cannot speak for fibd.
            let own = self.members.iter().filter(|member| member.name == watched.daemon);
            let mut part = Document::new(Grammar::new(own.map(|member| member.dialect)));
            RunDir::fetch_config(channel, &mut part).await?;
            document.load(Source::new(RunDir::RUNNING_CONFIG, &part.with_keys()))?;
        }
        Ok(document)
    }
}
