//! The command: from fibd's stream to a file, a pipe or a terminal.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use tonic::Streaming;
use weft_proto::v1::capture_client::CaptureClient;
use weft_proto::v1::captured::{self, drop::Place, packet::Fate};
use weft_proto::v1::{CaptureId, CapturePoint, Captured, Empty, capture_point};
use weft_runtime::{RunDir, block_on, termination};
use weft_types::{IfName, VrfName};

use crate::line;
use crate::pcapng::{self, Note};

/// After a signal, the packets that are on their way have so long to be written.
const TIME_TO_DRAIN: Duration = Duration::from_secs(10);

/// Stream a router's packets as pcapng, or print a line for each on a terminal
#[derive(Debug, clap::Args)]
pub struct Capture {
    #[command(flatten)]
    run_dir: RunDir,
    #[command(flatten)]
    point: Point,
    /// Write to this file; `-` is standard output
    #[arg(short = 'w', long = "write", value_name = "FILE")]
    file: Option<PathBuf>,
    /// Print a line for each packet, even to a pipe
    #[arg(long, conflicts_with = "file")]
    text: bool,
    /// Stop after this many packets
    #[arg(short, long, value_name = "N")]
    count: Option<usize>,
}

#[derive(Debug, clap::Args)]
#[group(required = true, multiple = false)]
struct Point {
    /// This VRF's packets to and from the backbone, in clear
    #[arg(long, value_name = "NAME")]
    vrf: Option<VrfName>,
    /// What comes and goes by this interface
    #[arg(long, value_name = "NAME")]
    interface: Option<IfName>,
    /// The packets that are dropped, each with its reason
    #[arg(long)]
    drops: bool,
}

struct Output {
    file: Arc<File>,
    is_text: bool,
    written: usize,
    lost: u64,
}

impl Capture {
    pub fn run(self) -> Result<()> {
        block_on(self.capture())
    }

    async fn capture(self) -> Result<()> {
        let (name, point) = match (self.point.vrf, self.point.interface) {
            (Some(vrf), _) => (format!("VRF {vrf}"), capture_point::Point::Vrf(vrf.to_string())),
            (_, Some(it)) => (it.to_string(), capture_point::Point::Interface(it.to_string())),
            _ => ("drops".into(), capture_point::Point::Drops(Empty {})),
        };
        let mut fibd = CaptureClient::new(self.run_dir.connect("fibd").await?);
        let mut stream = fibd.start(CapturePoint { point: Some(point) }).await?.into_inner();
        let id = stream.message().await?.context("fibd has stopped")?.id;
        let (mut output, limit) = (self.output()?, self.count.unwrap_or(usize::MAX));
        let signal = termination()?;
        output.write_block(|out| pcapng::start(out, &name)).await?;
        eprintln!("Capturing on {name}");

        let (copied, was_stopped) = {
            let mut copy = pin!(output.copy(&mut stream, limit));
            tokio::select! {
                copied = &mut copy => (copied, false),
                () = signal => {
                    let drain = async {
                        fibd.stop(CaptureId { id }).await?;
                        copy.await
                    };
                    tokio::select! {
                        copied = drain => (copied, true),
                        () = termination()? => bail!("interrupted: the last packets are lost"),
                        () = tokio::time::sleep(TIME_TO_DRAIN) => bail!("the last packets were not read"),
                    }
                }
            }
        };
        copied?;
        eprintln!("{} packets captured, {} lost", output.written, output.lost);
        ensure!(was_stopped || output.written == limit, "{name} has been removed");
        Ok(())
    }

    fn output(&self) -> Result<Output> {
        let file = match self.file.as_ref().filter(|path| path.as_os_str() != "-") {
            // It may hold what the backbone carries only encrypted.
            Some(path) => (File::options().write(true).create(true).truncate(true).mode(0o600))
                .open(path)
                .with_context(|| format!("cannot write {}", path.display()))?,
            None => io::stdout().as_fd().try_clone_to_owned()?.into(),
        };
        let is_text = self.text || file.is_terminal();
        Ok(Output { file: Arc::new(file), is_text, written: 0, lost: 0 })
    }
}

impl Output {
    async fn copy(&mut self, stream: &mut Streaming<Captured>, limit: usize) -> Result<()> {
        while self.written < limit {
            let Some(message) = stream.message().await.ok().context("fibd has stopped")? else {
                break;
            };
            let mut bytes = Vec::new();
            for packet in message.packets.iter().take(limit - self.written) {
                self.format(&mut bytes, packet)?;
                self.written += 1;
            }
            self.lost = message.lost;
            self.write(bytes).await?;
        }
        let (now, lost) = (SystemTime::UNIX_EPOCH.elapsed()?.as_micros() as u64, self.lost);
        self.write_block(|out| pcapng::end(out, now, lost)).await
    }

    fn format(&self, out: &mut Vec<u8>, packet: &captured::Packet) -> Result<()> {
        let reason;
        let (note, way) = match packet.fate.as_ref().context("fibd gave a packet with no fate")? {
            Fate::Received(_) => (Note::Inbound, "in "),
            Fate::Sent(_) => (Note::Outbound, "out"),
            Fate::Dropped(drop) => {
                reason = explain(drop);
                (Note::Comment(&reason), "drop")
            }
        };
        if !self.is_text {
            pcapng::packet(out, packet.microseconds, &packet.frame, packet.length, note);
            return Ok(());
        }
        let time = Duration::from_micros(packet.microseconds);
        let line = line(time, way, &packet.frame, packet.length as usize);
        Ok(match note {
            Note::Comment(reason) => writeln!(out, "{line}; {reason}"),
            _ => writeln!(out, "{line}"),
        }?)
    }

    async fn write_block(&self, block: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
        let mut bytes = Vec::new();
        if !self.is_text {
            block(&mut bytes);
        }
        self.write(bytes).await
    }

    /// On another thread, so that a full pipe does not keep a signal waiting.
    async fn write(&self, bytes: Vec<u8>) -> Result<()> {
        let file = Arc::clone(&self.file);
        Ok(tokio::task::spawn_blocking(move || (&*file).write_all(&bytes)).await??)
    }
}

fn explain(drop: &captured::Drop) -> String {
    let place = match &drop.place {
        Some(Place::Interface(name)) => format!(" at {name}"),
        Some(Place::Vrf(name)) => format!(" in VRF {name}"),
        None => String::new(),
    };
    let count =
        if drop.packets > 1 { format!(", {} packets", drop.packets) } else { String::new() };
    format!("{}{place}{count}: {}", drop.reason, drop.explanation)
}
