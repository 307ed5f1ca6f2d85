//! Changes to the config of all daemons at once. Each daemon first checks its part; if one then
//! fails to take it, those that have are put back.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use tonic::Status;
use tracing::{error, info, warn};
use weft_config::{Document, Source};
use weft_proto::v1::daemon_client::DaemonClient;
use weft_proto::v1::{CommitRequest, ConfigChanges, ConfigReplacement, Empty};
use weft_runtime::{AUDIT, failure, on_behalf_of, refusal, sleep_until};

use crate::files;
use crate::run::Supervisor;

const MOST_KEPT: usize = 10;
const LONGEST_WAIT: u32 = 86_400;
const RETRY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct History {
    /// The config before each commit or reload, the latest last. Text takes the least room.
    earlier: VecDeque<String>,
    /// When the latest is rolled back, unless it is confirmed.
    deadline: Option<Instant>,
}

impl History {
    pub(crate) fn ensure_confirmed(&self) -> Result<(), Status> {
        let hint = "a commit waits to be confirmed: `commit` or `rollback` first";
        self.deadline.map_or(Ok(()), |_| Err(Status::failed_precondition(hint)))
    }

    fn keep(&mut self, old: &Document) {
        if self.earlier.len() == MOST_KEPT {
            self.earlier.pop_front();
        }
        self.earlier.push_back(old.with_keys());
    }
}

impl Supervisor {
    pub(crate) async fn reload_for(
        &self,
        user: &str,
        dry_run: bool,
    ) -> Result<ConfigChanges, Status> {
        let (mut history, path) = (self.history.lock().await, &self.options.config_dir);
        if !dry_run {
            history.ensure_confirmed()?;
        }
        files::ensure_config(path).map_err(failure)?;
        let new = files::check_config(path, self.members).map_err(refusal)?;
        let warnings = files::warnings(path, &new).iter().map(ToString::to_string).collect();
        let (old, diff) = self.change(|_| Ok(new), user, dry_run).await?;
        if !dry_run {
            info!(target: AUDIT, user, "the files are reloaded");
            diff.lines().take(1).for_each(|_| history.keep(&old));
        }
        Ok(ConfigChanges { diff, warnings })
    }

    pub(crate) async fn commit_for(
        &self,
        user: &str,
        CommitRequest { text, dry_run, confirm_seconds }: CommitRequest,
    ) -> Result<ConfigChanges, Status> {
        if confirm_seconds > LONGEST_WAIT {
            return Err(Status::invalid_argument("a commit waits a day at most"));
        }
        let (mut history, mut warnings) = (self.history.lock().await, Vec::new());
        let edit = |old: &Document| {
            let mut new = old.clone();
            warnings = new.load(Source::new("", &text)).map_err(refusal)?;
            let known = old.warnings();
            let doubts = new.warnings().into_iter().filter(|it| !known.contains(it));
            warnings.extend(doubts.map(|it| it.to_string()));
            new.check().map(|()| new).map_err(refusal)
        };
        let (old, diff) = self.change(edit, user, dry_run).await?;
        let (was_waiting, is_change) = (history.deadline.is_some(), !diff.is_empty());
        if !dry_run && (was_waiting || is_change) {
            // One that prolongs the wait is rolled back together with the one that began it.
            if is_change && !(was_waiting && confirm_seconds > 0) {
                history.keep(&old);
            }
            if was_waiting && is_change && confirm_seconds == 0 {
                warnings.push("this also confirms an earlier commit that was waiting".into());
            }
            let wait = Duration::from_secs(confirm_seconds.into());
            history.deadline = (confirm_seconds > 0).then(|| Instant::now() + wait);
            self.committed.notify_one();
            match confirm_seconds {
                0 => info!(target: AUDIT, user, "the config is committed"),
                _ => {
                    info!(target: AUDIT, user, "the config is committed, to be confirmed in {confirm_seconds} s")
                }
            }
        } else if !dry_run {
            warnings.push("there is nothing to commit, and nothing to confirm".into());
        }
        Ok(ConfigChanges { diff, warnings })
    }

    pub(crate) async fn roll_back_for(&self, user: &str) -> Result<ConfigChanges, Status> {
        self.undo(&mut *self.history.lock().await, user).await
    }

    async fn undo(&self, history: &mut History, user: &str) -> Result<ConfigChanges, Status> {
        let text = history.earlier.back();
        let text = text.ok_or(Status::failed_precondition("there is no commit to roll back"))?;
        let mut earlier = files::empty_document(self.members);
        earlier.load(Source::new("the earlier config", text)).map_err(refusal)?;
        let (_, diff) = self.change(|_| Ok(earlier), user, false).await?;
        history.earlier.pop_back();
        history.deadline = None;
        info!(target: AUDIT, user, "the last commit is rolled back");
        Ok(ConfigChanges { diff, warnings: Vec::new() })
    }

    /// Rolls back each commit that is not confirmed in time, and keeps trying if a daemon is away.
    pub(crate) async fn await_confirmations(&self) -> std::convert::Infallible {
        loop {
            let mut history = self.history.lock().await;
            if history.deadline.is_some_and(|it| it <= Instant::now())
                && let Err(status) = self.undo(&mut history, "the timer").await
            {
                warn!("cannot roll back yet: {}", status.message());
                history.deadline = Some(Instant::now() + RETRY);
            }
            let deadline = history.deadline;
            drop(history);
            tokio::select! {
                () = sleep_until(deadline) => {}
                () = self.committed.notified() => {}
            }
        }
    }

    /// Gives the config as it was, and the differences.
    async fn change(
        &self,
        edit: impl FnOnce(&Document) -> Result<Document, Status>,
        user: &str,
        dry_run: bool,
    ) -> Result<(Document, String), Status> {
        let mut running = self.running.lock().await;
        let old = self.running_config(&running).await.map_err(failure)?;
        let new = edit(&old)?;
        let mut parts = Vec::new();
        for member in self.members {
            if !running.iter().any(|it| it.daemon == member.name) {
                if dry_run || !new.concerns(member.name) {
                    continue;
                }
                // With nothing of its own to do, until the others are known to agree.
                self.launch(member, &old, &mut running).await.map_err(failure)?;
            }
            let part = Part::fetch(self, member.name, user).await?;
            part.replace(new.part_for(member.name), true, true).await?;
            parts.push(part);
        }
        // A change by one line may have come meanwhile, which would be lost.
        if !self.running_config(&running).await.map_err(failure)?.diff(&old).is_empty() {
            return Err(Status::aborted("someone else has just changed the config: try again"));
        }
        for (index, part) in parts.iter().enumerate().filter(|_| !dry_run) {
            if let Err(status) = part.replace(new.part_for(part.daemon), true, false).await {
                for done in parts[..index].iter().rev() {
                    if let Err(status) = done.replace(done.text.clone(), false, false).await {
                        error!("a change cannot be taken back: {}", status.message());
                    }
                }
                return Err(status);
            }
        }
        let diff = old.diff(&new);
        Ok((old, diff))
    }
}

/// A daemon, and the config that it had.
struct Part<'a> {
    daemon: &'static str,
    client: DaemonClient<tonic::transport::Channel>,
    text: String,
    user: &'a str,
}

impl<'a> Part<'a> {
    async fn fetch(of: &Supervisor, daemon: &'static str, user: &'a str) -> Result<Self, Status> {
        let channel = of.options.run_dir.connect(daemon).await.map_err(failure)?;
        let mut client = DaemonClient::new(channel).max_decoding_message_size(usize::MAX);
        let text = client.get_running_config(Empty {}).await?.into_inner().text;
        Ok(Self { daemon, client, text, user })
    }

    async fn replace(&self, text: String, if_unchanged: bool, dry_run: bool) -> Result<(), Status> {
        let expected = if_unchanged.then(|| self.text.clone());
        let request = on_behalf_of(self.user, ConfigReplacement { text, expected, dry_run });
        let outcome = self.client.clone().replace(request).await;
        let blame =
            |it: Status| Status::new(it.code(), format!("{}: {}", self.daemon, it.message()));
        outcome.map(drop).map_err(blame)
    }
}
