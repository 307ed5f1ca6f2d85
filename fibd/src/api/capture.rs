//! Captured packets, on their way from the worker to a reader.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use tokio::sync::mpsc;
use tonic::{Request, Status};
use weft_dataplane::{Fate, Point, Scope, TapId};
use weft_proto::checked;
use weft_proto::v1::capture_server::Capture;
use weft_proto::v1::captured::{self, drop::Place, packet};
use weft_proto::v1::{CaptureId, CapturePoint, Captured, Empty, capture_point};
use weft_runtime::Handle;
use weft_types::{IfName, VrfName};

use super::{FibService, Parts, Reply};
use crate::daemon::Fibd;

/// So many packets wait for a reader, each with at most so many bytes: a jumbo frame under labels.
const QUEUE: usize = 2048;
const LONGEST: usize = 10_240;
const PACKETS_A_MESSAGE: usize = 64;

struct Sighting {
    time: Duration,
    fate: Fate,
    frame: Vec<u8>,
    length: usize,
}

struct Tap {
    id: TapId,
    queue: mpsc::Receiver<Sighting>,
    lost: Arc<AtomicU64>,
}

#[tonic::async_trait]
impl Capture for FibService {
    type StartStream = Parts<Captured>;

    async fn start(&self, request: Request<CapturePoint>) -> Reply<Parts<Captured>> {
        let handle = self.0.clone();
        self.reply(move |fibd| {
            let tap = fibd.open_tap(fibd.point(request.into_inner())?)?;
            let (reader, messages) = mpsc::channel(1);
            tokio::spawn(async move {
                let id = tap.id;
                tap.relay(&handle, reader).await;
                _ = handle.call(move |fibd| fibd.dataplane.close_tap(id)).await;
            });
            Ok(messages.into())
        })
        .await
    }

    async fn stop(&self, request: Request<CaptureId>) -> Reply<Empty> {
        self.reply(move |fibd| {
            fibd.dataplane.close_tap(TapId(request.get_ref().id));
            Ok(Empty {})
        })
        .await
    }
}

impl Tap {
    /// Goes on until the tap is closed and its queue is empty, or the reader has left.
    async fn relay(mut self, fibd: &Handle<Fibd>, reader: mpsc::Sender<Result<Captured, Status>>) {
        let (mut batch, mut is_last) = (Vec::new(), false);
        loop {
            let (id, lost) = (self.id.0, self.lost.load(Ordering::Relaxed));
            let seen = std::mem::take(&mut batch).into_iter();
            let message = fibd.call(move |fibd| Captured {
                id,
                packets: seen.map(|it| fibd.describe_sighting(it)).collect(),
                lost,
            });
            if reader.send(message.await).await.is_err() || is_last {
                return;
            }
            tokio::select! {
                count = self.queue.recv_many(&mut batch, PACKETS_A_MESSAGE) => is_last = count == 0,
                () = reader.closed() => return,
            }
        }
    }
}

impl Fibd {
    fn point(&self, request: CapturePoint) -> Result<Point, Status> {
        match request.point.ok_or_else(|| Status::invalid_argument("point: missing"))? {
            capture_point::Point::Drops(_) => Ok(Point::Drops),
            capture_point::Point::Vrf(name) => match checked("vrf", &name)? {
                VrfName::DEFAULT => Err(Status::invalid_argument(
                    "the default VRF is the backbone: capture on one of its interfaces",
                )),
                vrf => (self.configured_vrf(vrf).map(Point::Vrf))
                    .ok_or_else(|| Status::not_found(format!("there is no VRF {vrf}"))),
            },
            capture_point::Point::Interface(name) => {
                match self.interfaces.by_name.get(&checked::<IfName>("interface", &name)?) {
                    None => Err(Status::not_found(format!("there is no interface {name}"))),
                    Some(it) if it.state.loopback => Err(Status::invalid_argument(format!(
                        "{name} is a loopback, which no packet crosses: capture on a port or a VRF"
                    ))),
                    Some(it) => Ok(Point::Interface(it.id)),
                }
            }
        }
    }

    fn open_tap(&self, point: Point) -> Result<Tap, Status> {
        let ((sender, queue), lost) = (mpsc::channel(QUEUE), Arc::new(AtomicU64::new(0)));
        let count = Arc::clone(&lost);
        let watcher = move |fate, frame: &[u8]| match sender.try_reserve() {
            Ok(room) => room.send(Sighting {
                time: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
                fate,
                frame: frame[..frame.len().min(LONGEST)].into(),
                length: frame.len(),
            }),
            Err(_) => _ = count.fetch_add(1, Ordering::Relaxed),
        };
        let id = self.dataplane.open_tap(point, watcher);
        let id = id.ok_or_else(|| Status::resource_exhausted("too many captures run: end one"))?;
        Ok(Tap { id, queue, lost })
    }

    fn describe_sighting(&self, sighting: Sighting) -> captured::Packet {
        let fate = match sighting.fate {
            Fate::Received => packet::Fate::Received(Empty {}),
            Fate::Sent => packet::Fate::Sent(Empty {}),
            Fate::Dropped { scope, reason, packets } => packet::Fate::Dropped(captured::Drop {
                reason: reason.name().into(),
                explanation: reason.explanation().into(),
                place: match scope {
                    Scope::Vrf(id) => self.rib.vrf_name(id).map(|it| Place::Vrf(it.to_string())),
                    Scope::Interface(id) => {
                        self.interfaces.name(id).map(|it| Place::Interface(it.to_string()))
                    }
                },
                packets,
            }),
        };
        captured::Packet {
            microseconds: sighting.time.as_micros() as u64,
            frame: sighting.frame.into(),
            length: sighting.length as u32,
            fate: Some(fate),
        }
    }
}
