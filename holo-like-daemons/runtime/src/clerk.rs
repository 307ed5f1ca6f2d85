//! A daemon gives up the right to its config file. If it was started by hand, it first starts a
//! clerk: a process that reads and writes that one file for it, and does nothing else.

use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};
use weft_config::{Draft, Source, keep_earlier};

/// The largest file, even if all of it needs escapes.
const LONGEST_LINE: u64 = 400 << 20;

/// Each request and reply is a line of JSON. With a text, the request is to write it.
type Order = Option<String>;
type Reply = Result<String, String>;

#[derive(Clone)]
pub(crate) struct Clerk {
    pub(crate) file: PathBuf,
    line: Arc<Mutex<UnixStream>>,
}

fn read_line(from: impl BufRead) -> io::Result<String> {
    let mut line = String::new();
    from.take(LONGEST_LINE).read_line(&mut line).map(|_| line)
}

impl Clerk {
    /// It is this very command, with one more flag. It ends when we do.
    pub(crate) fn start(file: PathBuf) -> Result<Self> {
        let (line, far_end) = UnixStream::pair()?;
        let mut command = Command::new(std::env::current_exe()?);
        command.args(std::env::args_os().skip(1)).arg("--clerk").process_group(0);
        command.stdin(OwnedFd::from(far_end.try_clone()?)).stdout(OwnedFd::from(far_end));
        command.spawn().context("cannot start the process that saves the config")?;
        Ok(Self { file, line: Arc::new(line.into()) })
    }

    pub(crate) async fn read(&self) -> Result<Source> {
        Ok(Source::new(self.file.display().to_string(), &self.ask(None).await?))
    }

    pub(crate) async fn write(&self, text: String) -> Result<()> {
        self.ask(Some(text)).await.map(drop)
    }

    async fn ask(&self, order: Order) -> Result<String> {
        let line = self.line.clone();
        let exchange = move || -> Result<Reply> {
            let mut line = line.lock().unwrap_or_else(PoisonError::into_inner);
            writeln!(line, "{}", serde_json::to_string(&order)?)?;
            Ok(serde_json::from_str(&read_line(BufReader::new(&*line))?)?)
        };
        let reply = tokio::task::spawn_blocking(exchange).await?;
        reply.context("the process that saves the config has gone")?.map_err(anyhow::Error::msg)
    }
}

/// The clerk's side.
pub(crate) fn serve(file: &Path) -> Result<()> {
    while let Ok(order) = serde_json::from_str::<Order>(&read_line(io::stdin().lock())?) {
        let reply: Reply = match order {
            None => Source::read(file).map(|it| it.text().into()).map_err(|it| it.to_string()),
            Some(text) => save(file, &text)
                .map(|()| String::new())
                .map_err(|error| format!("cannot write {}: {error}", file.display())),
        };
        writeln!(io::stdout(), "{}", serde_json::to_string(&reply)?)?;
    }
    Ok(())
}

fn save(file: &Path, text: &str) -> io::Result<()> {
    let draft = Draft::new(file, text)?;
    if file.exists() {
        keep_earlier(file, Some(text))?;
    }
    draft.commit()
}
