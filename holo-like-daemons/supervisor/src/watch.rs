//! Keeps one daemon running.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::process::Signal;
use tokio::process::Command;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tracing::{error, warn};
use weft_runtime::RunDir;

use crate::child::Process;
use crate::pulse;

const TIME_TO_START: Duration = Duration::from_secs(120);
const TIME_TO_STOP: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(crate) struct Program {
    pub(crate) weft: PathBuf,
    pub(crate) daemon: &'static str,
    pub(crate) run_dir: RunDir,
    pub(crate) state_dir: PathBuf,
    pub(crate) hang_limit: Duration,
}

pub(crate) struct Watched {
    pub(crate) daemon: &'static str,
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl Program {
    /// Returns once the daemon answers. If it cannot start at all, that is an error.
    pub(crate) async fn start(self) -> Result<Watched> {
        let daemon = self.daemon;
        let mut child = self.spawn()?;
        let answers = async {
            while self.run_dir.connect(daemon).await.is_err() {
                sleep(Duration::from_millis(10)).await;
            }
        };
        tokio::select! {
            how = child.end() => bail!("{daemon} did not start ({how})"),
            answered = timeout(TIME_TO_START, answers) => {
                answered.with_context(|| format!("{daemon} does not answer"))?;
            }
        }
        Ok(self.adopt(child))
    }

    pub(crate) fn adopt(self, process: Process) -> Watched {
        let (stop, stopped) = oneshot::channel();
        Watched { daemon: self.daemon, stop, task: tokio::spawn(self.watch(process, stopped)) }
    }

    /// In a process group of its own, so that Ctrl-C stops the daemons in our order.
    fn spawn(&self) -> Result<Process> {
        let mut command = Command::new(&self.weft);
        command.arg(self.daemon).arg("-f").arg(self.run_dir.running_config(self.daemon));
        command.arg("--run-dir").arg(self.run_dir.path());
        command.arg("--state-dir").arg(&self.state_dir);
        let child = command.process_group(0).kill_on_drop(true).spawn().map(Process::Child);
        child.with_context(|| format!("cannot run {}", self.weft.display()))
    }

    async fn watch(self, mut child: Process, mut stopped: oneshot::Receiver<()>) {
        let mut pause = Duration::ZERO;
        loop {
            let (started, pid) = (Instant::now(), child.pid());
            tokio::select! {
                how = child.end() => warn!("{} has ended ({how})", self.daemon),
                // Not SIGTERM, at which it might yet withdraw what it has.
                () = pulse::stops(&self.run_dir, self.daemon, pid, self.hang_limit) => {
                    error!("{} hangs, and is killed", self.daemon);
                    child.signal(Signal::KILL);
                    child.end().await;
                }
                _ = &mut stopped => return terminate(child).await,
            }
            if started.elapsed() > LONGEST_PAUSE {
                pause = Duration::ZERO;
            }
            if timeout(pause, &mut stopped).await.is_ok() {
                return;
            }
            pause = (pause * 2).clamp(Duration::from_millis(100), LONGEST_PAUSE);
            match self.spawn() {
                Ok(successor) => child = successor,
                Err(error) => error!("{error:#}"),
            }
        }
    }
}

async fn terminate(mut child: Process) {
    child.signal(Signal::TERM);
    if timeout(TIME_TO_STOP, child.end()).await.is_err() {
        child.signal(Signal::KILL);
        child.end().await;
    }
}

impl Watched {
    pub(crate) async fn stop(self) {
        drop(self.stop);
        let _ = self.task.await;
    }
}
