//! A real fibd with no ports, through its API.

mod attach;
mod programs;

use std::process::{Child, Command, Stdio};
use std::time::Duration;

use tempfile::TempDir;
use weft_runtime::block_on;

struct Fibd(Child, TempDir);

impl Fibd {
    fn start(config: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let file = folder.path().join("fibd.conf");
        std::fs::write(&file, config).unwrap();
        let mut fibd = Command::new(env!("CARGO_BIN_EXE_fibd"));
        fibd.arg("-f").arg(file).arg("--run-dir").arg(folder.path()).stderr(Stdio::null());
        Self(fibd.spawn().unwrap(), folder)
    }
}

impl Drop for Fibd {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn run(test: impl Future<Output = ()>) {
    block_on(async { Ok(tokio::time::timeout(Duration::from_secs(30), test).await?) }).unwrap();
}
