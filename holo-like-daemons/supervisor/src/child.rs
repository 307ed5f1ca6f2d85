//! A daemon's process: one that we have started, or one that an earlier `weft run` has left.

use std::fs::{self, File, TryLockError};
use std::os::fd::{AsFd, OwnedFd};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use rustix::process::{Pid, PidfdFlags, Signal, kill_process, pidfd_open, pidfd_send_signal};
use tokio::process::Child;
use tokio::sync::oneshot;
use weft_runtime::RunDir;

pub(crate) enum Process {
    Child(Child),
    /// The channel closes when it ends.
    Orphan(Pid, OwnedFd, oneshot::Sender<()>),
}

impl Process {
    /// The one that holds the daemon's lock, unless that was started by hand.
    pub(crate) fn orphan(run_dir: &RunDir, daemon: &str) -> Option<Self> {
        let file = run_dir.path().join(format!("{daemon}.pid"));
        let pid = Pid::from_raw(
            fs::read_to_string(&file).ok()?.trim().parse::<u32>().ok()?.try_into().ok()?,
        )?;
        // First, so that what follows is not said of another process with the same id.
        let handle = pidfd_open(pid, PidfdFlags::empty()).ok()?;
        let Err(TryLockError::WouldBlock) = File::open(file).ok()?.try_lock() else { return None };
        let command = fs::read(format!("/proc/{}/cmdline", pid.as_raw_pid())).ok()?;
        // It may have been given another path to the run folder.
        let config = run_dir.running_config(daemon);
        let config = config.strip_prefix(run_dir.path()).ok()?.as_os_str().as_encoded_bytes();
        command.split(|byte| *byte == 0).find(|word| word.ends_with(config))?;
        let ((life, end), watched) = (oneshot::channel(), handle.try_clone().ok()?);
        tokio::task::spawn_blocking(move || {
            let ended = &mut [PollFd::new(watched.as_fd(), PollFlags::POLLIN)];
            while poll(ended, PollTimeout::NONE) == Err(Errno::EINTR) {}
            drop(end);
        });
        Some(Self::Orphan(pid, handle, life))
    }

    pub(crate) fn pid(&self) -> Option<Pid> {
        match self {
            Self::Child(child) => Pid::from_raw(child.id()?.cast_signed()),
            Self::Orphan(pid, ..) => Some(*pid),
        }
    }

    pub(crate) fn signal(&self, signal: Signal) {
        // It fails only if the process has ended.
        match self {
            Self::Child(_) => _ = self.pid().map(|pid| kill_process(pid, signal)),
            Self::Orphan(_, handle, _) => _ = pidfd_send_signal(handle, signal),
        }
    }

    /// Waits for its end, and says how that came.
    pub(crate) async fn end(&mut self) -> String {
        match self {
            Self::Child(child) => {
                child.wait().await.map_or_else(|error| error.to_string(), |it| it.to_string())
            }
            Self::Orphan(.., life) => {
                life.closed().await;
                "only its parent learns how".into()
            }
        }
    }
}
