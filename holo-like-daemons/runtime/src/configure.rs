//! The service through which a daemon's config is read, changed and saved.

use std::path::PathBuf;
use std::sync::Arc;

use tokio::sync::{Mutex, OwnedMutexGuard};
use tonic::{Code, Request, Response, Status};
use tracing::{error, info};
use weft_config::{Document, Draft, Problem, Problems, Source};
use weft_proto::v1::daemon_server;
use weft_proto::v1::{
    ConfigChanges, ConfigReplacement, ConfigText, ConfigureReply, Empty, ReloadRequest, SaveReply,
};

use crate::caller::author;
use crate::clerk::Clerk;
use crate::daemon::Call;
use crate::layer::Layer;
use crate::logs::AUDIT;
use crate::{Daemon, Handle};

pub const MAX_CONFIG_BYTES: usize = 64 << 20;

/// A status travels in an HTTP header, and clients refuse long ones.
const MAX_ERROR_BYTES: usize = 2048;
const MOST_LINES_LOGGED: usize = 100;

type Reply<T> = Result<Response<T>, Status>;

/// The owner's config, and what lies over it.
type Present = OwnedMutexGuard<(Document, Layer)>;

pub(crate) struct Configurator<D: Daemon> {
    pub(crate) daemon: Handle<D>,
    pub(crate) config: Arc<Mutex<(Document, Layer)>>,
    /// Under `weft run`, the files are that one's business.
    pub(crate) clerk: Option<Clerk>,
    pub(crate) running: PathBuf,
}

pub fn refusal(problems: Problems) -> Status {
    let text = problems.to_string();
    Status::invalid_argument(&text[..text.floor_char_boundary(MAX_ERROR_BYTES)])
}

pub fn failure(error: anyhow::Error) -> Status {
    let text = format!("{error:#}");
    Status::failed_precondition(&text[..text.floor_char_boundary(MAX_ERROR_BYTES)])
}

/// In a task of its own, so that a client that hangs up leaves nothing half done.
pub async fn finish<T: Send + 'static>(
    work: impl Future<Output = Result<T, Status>> + Send + 'static,
) -> Result<T, Status> {
    tokio::spawn(work).await.map_err(|error| Status::internal(error.to_string()))?
}

/// Tells that a reload by SIGHUP has failed. A bad line is not quoted: it may be a password's.
pub fn log_refusal(status: &Status) {
    let places = status.message().lines().filter_map(|line| line.trim().strip_prefix("--> "));
    let reason = match status.code() {
        Code::InvalidArgument => format!(
            "see `weft reload --dry-run`{}",
            String::from_iter(places.map(|it| format!(", at {it}")))
        ),
        _ => status.message().into(),
    };
    error!("the files are not reloaded: {}", reason);
}

async fn reconfigure<D: Daemon>(daemon: &Handle<D>, config: D::Config) -> Result<(), Status> {
    daemon.ask(|reply| Call::Reconfigure(config, reply)).await?.map_err(failure)
}

fn log_change(user: &str, diff: &str) {
    let mut lines = Vec::from_iter(diff.lines().take(MOST_LINES_LOGGED).map(str::to_string));
    let rest = diff.lines().count() - lines.len();
    lines.extend((rest > 0).then(|| format!("and {rest} more lines")));
    let words =
        Vec::from_iter(lines.iter().map(|line| Vec::from_iter(line.split_whitespace()).join(" ")));
    info!(target: AUDIT, user, "the config has changed: {}", words.join("; "));
}

impl<D: Daemon> Configurator<D> {
    /// Gives the differences, and what looks like a mistake in the candidate.
    async fn commit(
        &self,
        mut present: Present,
        candidate: Document,
        (user, dry_run): (String, bool),
    ) -> Result<(String, Vec<Problem>), Status> {
        let built = present.1.over(&candidate).and_then(|it| it.build_with_warnings());
        let (config, doubts) = built.map_err(refusal)?;
        let diff = present.0.diff(&candidate);
        if dry_run || diff.is_empty() {
            return Ok((diff, doubts));
        }
        // A change that a successor would not know of is not made.
        let unkept =
            |error| Status::resource_exhausted(format!("cannot write in the run folder: {error}"));
        let draft = Draft::private(&self.running, &candidate.part_for(D::NAME)).map_err(unkept)?;
        let daemon = self.daemon.clone();
        finish(async move {
            reconfigure(&daemon, config).await?;
            present.0 = candidate;
            log_change(&user, &diff);
            draft.commit().map_err(unkept).map(|()| (diff, doubts))
        })
        .await
    }

    async fn replace_by(
        &self,
        present: Present,
        source: Source,
        caller: (String, bool),
    ) -> Result<ConfigChanges, Status> {
        let mut candidate = Document::new(present.0.grammar().clone());
        candidate.load(source).map_err(refusal)?;
        let (diff, doubts) = self.commit(present, candidate, caller).await?;
        Ok(ConfigChanges { diff, warnings: doubts.iter().map(Problem::to_string).collect() })
    }

    fn clerk(&self) -> Result<&Clerk, Status> {
        self.clerk.as_ref().ok_or_else(|| {
            Status::failed_precondition(format!(
                "`weft run` has the files of {}: ask that",
                D::NAME
            ))
        })
    }

    pub(crate) async fn reload_for(&self, caller: (String, bool)) -> Result<ConfigChanges, Status> {
        let source = self.clerk()?.read().await.map_err(failure)?;
        self.replace_by(self.config.clone().lock_owned().await, source, caller).await
    }
}

#[tonic::async_trait]
impl<D: Daemon> daemon_server::Daemon for Configurator<D> {
    async fn get_running_config(&self, _: Request<Empty>) -> Reply<ConfigText> {
        Ok(Response::new(ConfigText { text: self.config.lock().await.0.part_for(D::NAME) }))
    }

    async fn configure(&self, request: Request<ConfigText>) -> Reply<ConfigureReply> {
        let present = self.config.clone().lock_owned().await;
        let (mut candidate, lines) = (present.0.clone(), &request.get_ref().text);
        let mut warnings = candidate.load(Source::new("", lines)).map_err(refusal)?;
        let (_, doubts) = self.commit(present, candidate, (author(&request), false)).await?;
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
        Ok(Response::new(ConfigureReply { warnings }))
    }

    async fn replace(&self, request: Request<ConfigReplacement>) -> Reply<ConfigChanges> {
        let (user, present) = (author(&request), self.config.clone().lock_owned().await);
        let ConfigReplacement { text, expected, dry_run } = request.into_inner();
        if expected.is_some_and(|it| it != present.0.part_for(D::NAME)) {
            return Err(Status::aborted("its config has just been changed by someone else"));
        }
        self.replace_by(present, Source::new("", &text), (user, dry_run)).await.map(Response::new)
    }

    async fn reload(&self, request: Request<ReloadRequest>) -> Reply<ConfigChanges> {
        self.reload_for((author(&request), request.get_ref().dry_run)).await.map(Response::new)
    }

    async fn set_layer(&self, request: Request<ConfigText>) -> Reply<Empty> {
        let (user, mut present) = (author(&request), self.config.clone().lock_owned().await);
        let text = request.into_inner().text;
        if present.1.text == text {
            return Ok(Response::new(Empty {}));
        }
        let layer = present.1.replaced(text).map_err(refusal)?;
        let config = layer.over(&present.0).and_then(|it| it.build()).map_err(refusal)?;
        let daemon = self.daemon.clone();
        finish(async move {
            reconfigure(&daemon, config).await?;
            layer.save();
            present.1 = layer;
            info!(target: AUDIT, user, "the layer has changed");
            Ok(Response::new(Empty {}))
        })
        .await
    }

    async fn save(&self, request: Request<Empty>) -> Reply<SaveReply> {
        let (clerk, present) = (self.clerk()?, self.config.lock().await);
        clerk.write(present.0.part_for(D::NAME)).await.map_err(failure)?;
        info!(target: AUDIT, user = author(&request), "the config is saved");
        Ok(Response::new(SaveReply { files: vec![clerk.file.display().to_string()] }))
    }
}
