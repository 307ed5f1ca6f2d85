//! One run of a program. It needs no cgroup: the program is a single process, which is stopped
//! whenever it is ahead of its share.

use std::io::{self, PipeReader, Read, Seek, Write};
use std::process::{Child, Command};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{Signal, kill};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use rustix::fs::{MemfdFlags, OFlags, fcntl_setfl, memfd_create};
use tokio::sync::oneshot;

use super::Report;

const TICK: Duration = Duration::from_millis(100);
/// Seconds of processor that a program may save up, and has to start with.
const SAVINGS: f64 = 1.0;
const OUTPUT_KEPT: usize = 4096;

type Outcome = oneshot::Sender<Result<String>>;

/// Says how the program ended. Dropping the future kills it.
pub(super) async fn run(
    confine: Command,
    text: Arc<str>,
    percent: u32,
    report: Report,
) -> Result<String> {
    let (outcome, ended) = oneshot::channel();
    // The thread's children are in a PID namespace of their own, and die with it.
    std::thread::Builder::new().name("program".into()).spawn(move || {
        let ending = start(confine, &text).and_then(|(mut child, mut output)| {
            report.lock().running = true;
            let ending = watch(&mut child, percent, &outcome, || collect(&mut output, &report));
            _ = child.kill().and_then(|()| child.wait());
            collect(&mut output, &report);
            ending
        });
        _ = outcome.send(ending);
    })?;
    ended.await?
}

fn start(mut confine: Command, text: &str) -> Result<(Child, PipeReader)> {
    let mut input = std::fs::File::from(memfd_create("program", MemfdFlags::CLOEXEC)?);
    input.write_all(text.as_bytes())?;
    input.rewind()?;
    let (output, writer) = io::pipe()?;
    fcntl_setfl(&output, OFlags::NONBLOCK)?;
    unshare(CloneFlags::CLONE_NEWPID).context("the agent needs CAP_SYS_ADMIN to confine it")?;
    let child = confine.stdin(input).stdout(writer.try_clone()?).stderr(writer).spawn();
    Ok((child.context("cannot run weft")?, output))
}

fn watch(
    child: &mut Child,
    percent: u32,
    caller: &Outcome,
    mut each_tick: impl FnMut(),
) -> Result<String> {
    let pid = Pid::from_raw(child.id().cast_signed());
    let (clock, mut budget) = (clock_getcpuclockid(pid)?, Budget::new(percent));
    let (started, mut is_stopped, mut used_when_stopped) = (Instant::now(), false, Duration::ZERO);
    while !caller.is_closed() {
        std::thread::sleep(TICK);
        each_tick();
        if let Some(status) = child.try_wait()? {
            return Ok(status.to_string());
        }
        let used = Duration::from(clock.now()?);
        // A process can arrange to be sent SIGCONT.
        if is_stopped && (used - used_when_stopped).as_secs_f64() > SAVINGS {
            return Ok("killed for running while it was stopped".into());
        }
        if budget.is_spent(started.elapsed(), used) != is_stopped {
            (is_stopped, used_when_stopped) = (!is_stopped, used);
            kill(pid, if is_stopped { Signal::SIGSTOP } else { Signal::SIGCONT })?;
        }
    }
    Ok("stopped".into())
}

/// One pipeful at a time, so a program that prints without end only waits.
fn collect(output: &mut PipeReader, report: &Report) {
    let mut bytes = Vec::new();
    _ = output.take(1 << 16).read_to_end(&mut bytes);
    let text = &mut report.lock().output;
    let printed = String::from_utf8_lossy(&bytes);
    text.extend(printed.chars().filter(|it| *it == '\n' || !it.is_control()));
    text.drain(..text.ceil_char_boundary(text.len().saturating_sub(OUTPUT_KEPT)));
}

/// A token bucket of processor time.
struct Budget {
    share: f64,
    credit: f64,
    age: Duration,
    used: Duration,
}

impl Budget {
    fn new(percent: u32) -> Self {
        let share = f64::from(percent) / 100.0;
        Self { share, credit: SAVINGS, age: Duration::ZERO, used: Duration::ZERO }
    }

    fn is_spent(&mut self, age: Duration, used: Duration) -> bool {
        let earned = age.saturating_sub(self.age).as_secs_f64() * self.share;
        let spent = used.saturating_sub(self.used).as_secs_f64();
        (self.credit, self.age, self.used) = (SAVINGS.min(self.credit + earned - spent), age, used);
        self.credit < 0.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_greedy_program_gets_its_share_and_its_savings_however_long_it_has_idled() {
        for (percent, cores) in [(10, 1), (10, 4), (50, 2)] {
            let (mut budget, mut used) = (Budget::new(percent), Duration::ZERO);
            for tick in 0..2000 {
                if !budget.is_spent(TICK * tick, used) && tick >= 1000 {
                    used += TICK * cores;
                }
            }
            let due = f64::from(percent) + SAVINGS;
            assert!((used.as_secs_f64() - due).abs() < 0.5, "{used:?} of {due}");
        }
    }
}
