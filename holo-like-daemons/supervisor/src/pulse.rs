//! Notices that a daemon hangs.

use std::pin::pin;
use std::time::Duration;

use rustix::process::Pid;
use tokio::time::{sleep, timeout};
use tonic::transport::Channel;
use weft_runtime::{RunDir, is_healthy};

/// Silence is counted in looks and not by the clock, which also runs while the machine is frozen.
const LOOKS: u32 = 4;
/// A daemon that computes, or waits for a disk, gets so many times as long.
const LENIENCE: u32 = 10;

/// Ends once the daemon has not answered for `limit`, unless that is zero.
pub(crate) async fn stops(run_dir: &RunDir, daemon: &str, pid: Option<Pid>, limit: Duration) {
    let Some(pid) = pid.filter(|_| !limit.is_zero()) else { return std::future::pending().await };
    let (interval, mut channel) = (limit / LOOKS, None);
    loop {
        sleep(interval).await;
        let mut answer = pin!(async {
            while !feel(run_dir, daemon, &mut channel).await {
                sleep(interval).await;
            }
        });
        let mut suspicion = 0;
        while timeout(interval, &mut answer).await.is_err() {
            suspicion += if is_busy(pid) { 1 } else { LENIENCE };
            if suspicion >= LOOKS * LENIENCE {
                return;
            }
        }
    }
}

/// A channel that has served is kept for the next time.
async fn feel(run_dir: &RunDir, daemon: &str, kept: &mut Option<Channel>) -> bool {
    let channel = match kept.take() {
        Some(channel) => Some(channel),
        None => run_dir.connect(daemon).await.ok(),
    };
    if let Some(channel) = channel
        && is_healthy(channel.clone()).await
    {
        *kept = Some(channel);
    }
    kept.is_some()
}

/// By the state of its first thread, which runs its loop.
fn is_busy(pid: Pid) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", pid.as_raw_pid()));
    let stat = stat.unwrap_or_default();
    stat.rsplit_once(") ").is_some_and(|(_, fields)| fields.starts_with(['R', 'D']))
}

#[cfg(test)]
mod tests {
    use std::process::Command;
    use std::time::Instant;

    use super::*;

    #[test]
    fn a_silent_process_is_given_longer_while_it_computes() {
        const LIMIT: Duration = Duration::from_millis(100);
        let mut spinner = Command::new("sh");
        spinner.args(["-c", "ulimit -t 20; while :; do :; done"]);
        let mut spinner = spinner.spawn().unwrap();
        let (pid, start) = (Pid::from_child(&spinner), Instant::now());
        let silence = async {
            stops(&RunDir::new("/nonexistent"), "none", Some(pid), LIMIT).await;
            Ok(start.elapsed())
        };
        let granted = weft_runtime::block_on(silence).unwrap();
        spinner.kill().unwrap();
        spinner.wait().unwrap();
        assert!(granted >= LIMIT * LENIENCE * 3 / 4, "{granted:?}");
    }
}
