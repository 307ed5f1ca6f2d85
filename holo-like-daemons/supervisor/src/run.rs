//! `weft run`: starts each daemon that has config, or gets some.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use tokio::sync::Mutex;
use tonic::service::RoutesBuilder;
use tonic::{Request, Response, Status};
use weft_config::{Document, write_file};
use weft_proto::v1::supervisor_server::{self, SupervisorServer};
use weft_proto::v1::{Empty, SaveReply, StartRequest};
use weft_runtime::{Member, RunDir, SUPERVISOR, StateDir};

use crate::files;
use crate::watch::{Program, Watched};

/// Start and watch each daemon that has or gets config, in the foreground
#[derive(Debug, clap::Args)]
pub struct Run {
    /// The config folder, or one file with everything
    #[arg(long, value_name = "DIR", default_value = "/etc/weft")]
    config_dir: PathBuf,
    #[command(flatten)]
    run_dir: RunDir,
    #[command(flatten)]
    state_dir: StateDir,
}

struct Supervisor {
    options: Run,
    members: &'static [Member],
    weft: PathBuf,
    running: Mutex<Vec<Watched>>,
}

impl Run {
    /// The first member is fibd, which always runs: it starts first and stops last.
    pub fn run(self, members: &'static [Member]) -> Result<()> {
        let document = files::check_config(&self.config_dir, members)?;
        weft_runtime::start_logging();
        for warning in files::warnings(&self.config_dir, &document) {
            tracing::warn!("{warning}");
        }
        let weft = std::env::current_exe()?;
        let supervisor =
            Arc::new(Supervisor { options: self, members, weft, running: Mutex::default() });
        weft_runtime::block_on(async {
            let mut claim = supervisor.options.run_dir.claim(SUPERVISOR)?;
            for member in members {
                // The shell takes such a file for a sign that the daemon should be running.
                let _ =
                    std::fs::remove_file(supervisor.options.run_dir.running_config(member.name));
                // Whoever gave it may be gone, and would never take it back.
                let _ = std::fs::remove_file(supervisor.options.run_dir.layer(member.name));
            }
            let serve = async {
                for (index, member) in members.iter().enumerate() {
                    if index == 0 || document.concerns(member.name) {
                        supervisor
                            .launch(member, &document, &mut *supervisor.running.lock().await)
                            .await?;
                    }
                }
                drop(document);
                let mut routes = RoutesBuilder::default();
                routes.add_service(SupervisorServer::from_arc(supervisor.clone()));
                weft_runtime::serve(claim.listen(&format!("{SUPERVISOR}.sock"))?, routes)?;
                std::future::pending().await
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
    async fn launch(
        &self,
        member: &Member,
        config: &Document,
        running: &mut Vec<Watched>,
    ) -> Result<()> {
        let (daemon, run_dir) = (member.name, self.options.run_dir.clone());
        if run_dir.connect(daemon).await.is_ok() {
            bail!("{daemon} is already running in {}", run_dir.path().display());
        }
        let file = run_dir.running_config(daemon);
        write_file(&file, &config.part_for(daemon))
            .with_context(|| format!("cannot write {}", file.display()))?;
        let state_dir = self.options.state_dir.path(&run_dir);
        running
            .push(Program { weft: self.weft.clone(), daemon, run_dir, state_dir }.start().await?);
        Ok(())
    }

    /// An error if any daemon is away, since its part would be missing.
    async fn running_config(&self, running: &[Watched]) -> Result<Document> {
        let mut document = files::empty_document(self.members);
        for watched in running.iter().rev() {
            let channel = self.options.run_dir.connect(watched.daemon).await?;
            RunDir::fetch_config(channel, &mut document).await?;
        }
        Ok(document)
    }
}

fn failure(error: anyhow::Error) -> Status {
    Status::failed_precondition(format!("{error:#}"))
}

#[tonic::async_trait]
impl supervisor_server::Supervisor for Supervisor {
    async fn start(&self, request: Request<StartRequest>) -> Result<Response<Empty>, Status> {
        let name = &request.get_ref().daemon;
        let member = self.members.iter().find(|member| member.name == name);
        let member =
            member.ok_or_else(|| Status::not_found(format!("no daemon is called {name:?}")))?;
        let mut running = self.running.lock().await;
        if !running.iter().any(|watched| watched.daemon == name) {
            let config = self.running_config(&running).await.map_err(failure)?;
            self.launch(member, &config, &mut running).await.map_err(failure)?;
        }
        Ok(Response::new(Empty {}))
    }

    async fn save(&self, _: Request<Empty>) -> Result<Response<SaveReply>, Status> {
        let running = self.running.lock().await;
        let config = self.running_config(&running).await.map_err(failure)?;
        let files =
            files::save(&self.options.config_dir, &config, self.members).map_err(failure)?;
        Ok(Response::new(SaveReply {
            files: files.iter().map(|file| file.display().to_string()).collect(),
        }))
    }
}
