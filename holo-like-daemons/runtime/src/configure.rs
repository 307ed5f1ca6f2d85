//! The service through which a daemon's config is read, changed and saved.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::sync::Mutex;
use tonic::{Request, Response, Status};
use weft_config::{Document, Problem, Problems, Source, write_file};
use weft_proto::v1::daemon_server::{self, DaemonServer};
use weft_proto::v1::{ConfigText, ConfigureReply, Empty, SaveReply};

use crate::daemon::Call;
use crate::layer::Layer;
use crate::{Daemon, Handle};

const MAX_CHANGE_BYTES: usize = 64 << 20;

/// A status travels in an HTTP header, and clients refuse long ones.
const MAX_ERROR_BYTES: usize = 2048;

pub(crate) struct Configurator<D: Daemon> {
    daemon: Handle<D>,
    /// The owner's config, and what lies over it.
    config: Arc<Mutex<(Document, Layer)>>,
    startup: PathBuf,
    running: PathBuf,
}

impl<D: Daemon> Configurator<D> {
    pub(crate) fn service(
        daemon: Handle<D>,
        config: (Document, Layer),
        startup: PathBuf,
        running: PathBuf,
    ) -> DaemonServer<Self> {
        let config = Arc::new(Mutex::new(config));
        DaemonServer::new(Self { daemon, config, startup, running })
            .max_decoding_message_size(MAX_CHANGE_BYTES)
    }
}

fn refusal(problems: Problems) -> Status {
    let text = problems.to_string();
    Status::invalid_argument(&text[..text.floor_char_boundary(MAX_ERROR_BYTES)])
}

fn save<D: Daemon>(document: &Document, file: &Path) -> Result<(), String> {
    write_file(file, &document.part_for(D::NAME))
        .map_err(|error| format!("cannot write {}: {error}", file.display()))
}

async fn reconfigure<D: Daemon>(daemon: &Handle<D>, config: D::Config) -> Result<(), Status> {
    let outcome = daemon.ask(|reply| Call::Reconfigure(config, reply)).await?;
    outcome.map_err(|error| Status::failed_precondition(format!("{error:#}")))
}

#[tonic::async_trait]
impl<D: Daemon> daemon_server::Daemon for Configurator<D> {
    async fn get_running_config(&self, _: Request<Empty>) -> Result<Response<ConfigText>, Status> {
        Ok(Response::new(ConfigText { text: self.config.lock().await.0.part_for(D::NAME) }))
    }

    async fn configure(
        &self,
        request: Request<ConfigText>,
    ) -> Result<Response<ConfigureReply>, Status> {
        let mut present = self.config.clone().lock_owned().await;
        let mut candidate = present.0.clone();
        let lines = &request.get_ref().text;
        let change = Source::new("", lines);
        let mut warnings = candidate.load(change).map_err(refusal)?;
        let (config, doubts) =
            present.1.over(&candidate).and_then(|it| it.build_with_warnings()).map_err(refusal)?;
        // Only those about the lines of this change, or about a name that it removes.
        let removed: Vec<_> = (lines.lines().filter_map(|line| line.trim().strip_prefix("no ")))
            .filter_map(|line| line.split_whitespace().next_back())
            .collect();
        let is_new = |doubt: &&Problem| {
            let names_removed =
                |line: &str| line.split_whitespace().any(|it| removed.contains(&it));
            doubt.line().is_some_and(|line| lines.contains(line) || names_removed(line))
        };
        warnings.extend(doubts.iter().filter(is_new).map(Problem::to_string));
        let (daemon, running) = (self.daemon.clone(), self.running.clone());
        // In a task of its own: a client that hangs up must not part the daemon from its document.
        let commit = tokio::spawn(async move {
            reconfigure(&daemon, config).await?;
            present.0 = candidate;
            warnings.extend(save::<D>(&present.0, &running).err());
            Ok(Response::new(ConfigureReply { warnings }))
        });
        commit.await.map_err(|error| Status::internal(error.to_string()))?
    }

    async fn set_layer(&self, request: Request<ConfigText>) -> Result<Response<Empty>, Status> {
        let (mut present, text) =
            (self.config.clone().lock_owned().await, request.into_inner().text);
        if present.1.text == text {
            return Ok(Response::new(Empty {}));
        }
        let layer = present.1.replaced(text).map_err(refusal)?;
        let config = layer.over(&present.0).and_then(|it| it.build()).map_err(refusal)?;
        let daemon = self.daemon.clone();
        let commit = tokio::spawn(async move {
            reconfigure(&daemon, config).await?;
            layer.save();
            present.1 = layer;
            Ok(Response::new(Empty {}))
        });
        commit.await.map_err(|error| Status::internal(error.to_string()))?
    }

    async fn save(&self, _: Request<Empty>) -> Result<Response<SaveReply>, Status> {
        save::<D>(&self.config.lock().await.0, &self.startup).map_err(Status::internal)?;
        Ok(Response::new(SaveReply { files: vec![self.startup.display().to_string()] }))
    }
}
