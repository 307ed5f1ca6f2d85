//! Labs that end with their test, and waits that end with their condition.

pub(crate) mod browser;
mod lab;
pub(crate) mod provider;
pub(crate) mod traffic;

use std::fmt::Debug;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::time::{Duration, Instant};

pub(crate) use lab::{Background, Capture, Lab, Node, Topology};

pub(crate) const WEFT: &str = env!("CARGO_BIN_EXE_weft");

/// Only a test that fails waits so long. OSPF's default timers take 50 s.
fn patience() -> Duration {
    let given = std::env::var("WEFT_PATIENCE").ok().map(|seconds| seconds.parse().unwrap());
    Duration::from_secs(given.unwrap_or(120))
}

pub(crate) fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Tries until there is a value. The last error is the test's.
#[track_caller]
pub(crate) fn eventually<T, E: Debug>(what: &str, mut attempt: impl FnMut() -> Result<T, E>) -> T {
    let deadline = Instant::now() + patience();
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(error) if Instant::now() > deadline => panic!("never: {what}\n{error:#?}"),
            Err(_) => std::thread::sleep(Duration::from_millis(100)),
        }
    }
}

/// Waits until what is observed satisfies a condition.
#[track_caller]
pub(crate) fn until<T: Debug>(
    what: &str,
    observe: impl Fn() -> T,
    holds: impl Fn(&T) -> bool,
) -> T {
    eventually(what, || {
        let value = observe();
        if holds(&value) { Ok(value) } else { Err(value) }
    })
}

/// All that a program printed, as an error if it failed.
pub(crate) fn outcome(command: &mut Command) -> Result<String, String> {
    let Output { status, stdout, stderr } =
        command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let [stdout, stderr] =
        [stdout, stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    if status.success() { Ok(stdout) } else { Err(stdout + &stderr) }
}

#[track_caller]
pub(crate) fn succeed(command: &mut Command) -> String {
    outcome(command).unwrap_or_else(|output| panic!("{command:?} failed:\n{output}"))
}

#[track_caller]
pub(crate) fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}

/// The command lines of the processes that have some text in their environment.
pub(crate) fn processes_with(text: &str) -> Vec<String> {
    let read = |process: &Path, file| {
        String::from_utf8_lossy(&std::fs::read(process.join(file)).unwrap_or_default()).into_owned()
    };
    let processes = std::fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.path());
    (processes.filter(|process| read(process, "environ").contains(text)))
        .map(|process| read(&process, "cmdline").replace('\0', " "))
        .collect()
}
