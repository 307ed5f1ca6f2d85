//! The thread that carries frames between the sockets and the pipeline.

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd};
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{io, process};

use foldhash::HashMap;
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};
use parking_lot::{Mutex, MutexGuard, RwLock};

use crate::control::Upcall;
use crate::pipeline::{Datagram, Link, Pass, Pipeline};
use crate::port::{LARGEST_FRAME, PacketSocket, UdpSocket};
use crate::wire::offload;
use crate::{DropReason, InterfaceId, News, Scope, Start, Tables, Trace, VrfId};

/// One socket's turn ends when this many frames have come in, or are ready to go out.
pub(crate) const BATCH: usize = 64;

const TIME_TO_TURN: Duration = Duration::from_secs(1);

/// A UDP socket's token is this, plus its descriptor.
const UDP_TOKENS: u64 = 1 << 32;
const HOSTS_TOKEN: u64 = u64::MAX - 1;
const ALARM_TOKEN: u64 = u64::MAX;

/// What a socket serves.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Source {
    Port(InterfaceId),
    Hosts,
}

impl Source {
    fn token(self) -> u64 {
        match self {
            Self::Port(id) => id.0.into(),
            Self::Hosts => HOSTS_TOKEN,
        }
    }

    fn of_token(token: u64) -> Self {
        u32::try_from(token).map_or(Self::Hosts, |id| Self::Port(InterfaceId(id)))
    }

    fn scope(self) -> Scope {
        match self {
            Self::Port(id) => Scope::Interface(id),
            Self::Hosts => Scope::Vrf(VrfId::DEFAULT),
        }
    }
}

#[derive(Default)]
struct UdpSockets {
    by_token: HashMap<u64, UdpSocket>,
    tokens: HashMap<SocketAddr, u64>,
    /// Takes a batch of datagrams.
    space: Vec<u8>,
}

impl UdpSockets {
    /// Says how many were refused.
    fn send(&self, packets: &mut dyn Iterator<Item = &[u8]>) -> usize {
        let datagrams: Vec<_> =
            packets.filter_map(|it| Datagram::of_packet(&it[offload::HEADER..])).collect();
        let runs = datagrams.chunk_by(|a, b| (a.socket, a.class) == (b.socket, b.class));
        let send = |run: &[Datagram]| {
            let socket = self.tokens.get(&run[0].socket).and_then(|it| self.by_token.get(it));
            socket.map_or(run.len(), |socket| socket.send(run[0].class, run))
        };
        runs.flat_map(|run| run.chunks(BATCH)).map(send).sum()
    }
}

struct Engine {
    pipeline: Pipeline,
    sockets: HashMap<Source, PacketSocket>,
    udp: UdpSockets,
    /// Takes a frame that is too large for a ring.
    spare: Vec<u8>,
    /// Says that there is news.
    alert: Box<dyn Fn() + Send>,
}

impl Engine {
    fn serve(&mut self, tables: &Tables, event: EpollEvent) {
        let source = Source::of_token(event.data());
        let Some(socket) = self.sockets.get_mut(&source) else { return };
        if event.events().contains(EpollFlags::EPOLLERR) {
            socket.clear_error();
        }
        let mut pass = Pass { tables, state: &mut self.pipeline, now: Instant::now() };
        for _ in 0..BATCH {
            let received =
                socket.receive(&mut self.spare, |ifindex, frame| match (source, frame) {
                    (Source::Port(id), Ok(frame)) => pass.receive(id, frame),
                    (Source::Hosts, Ok(frame)) => pass.receive_from_host(ifindex, frame),
                    (_, Err(reason)) => pass.state.count(source.scope(), reason, 1),
                });
            if !received || pass.state.outbox.len() >= BATCH {
                break;
            }
        }
        self.flush();
    }

    fn serve_udp(&mut self, tables: &Tables, token: u64) {
        let Some(socket) = self.udp.by_token.get_mut(&token) else { return };
        let mut pass = Pass { tables, state: &mut self.pipeline, now: Instant::now() };
        let lost = socket.receive(&mut self.udp.space, |datagram| pass.receive_datagram(datagram));
        self.pipeline.count(Link::Machine.scope(), DropReason::Overrun, lost.into());
        self.flush();
    }

    /// Runs the pipeline on something other than a received frame.
    fn run<R>(&mut self, tables: &Tables, work: impl FnOnce(&mut Pass) -> R) -> R {
        let result = work(&mut Pass { tables, state: &mut self.pipeline, now: Instant::now() });
        self.flush();
        result
    }

    fn flush(&mut self) {
        let mut failures = Vec::new();
        self.pipeline.outbox.drain(|link, frames| {
            let mut send = |source, ifindex| match self.sockets.get(&source) {
                Some(socket) => socket.send(ifindex, frames),
                None => frames.count(),
            };
            let refused = match link {
                Link::Port(id) => send(Source::Port(id), None),
                Link::Host { ifindex, .. } => send(Source::Hosts, Some(ifindex)),
                Link::Machine => self.udp.send(frames),
            };
            if refused > 0 {
                failures.push((link, refused));
            }
        });
        for (link, refused) in failures {
            self.pipeline.count(link.scope(), DropReason::TransmitFailed, refused as u64);
        }
        self.pipeline.news.extend(self.pipeline.esp.take_news().then_some(News::Esp));
        if !self.pipeline.news.is_empty() {
            (self.alert)();
        }
    }
}

/// What the worker shares with the control thread. Whoever takes both locks takes `tables` first.
pub(crate) struct Shared {
    tables: RwLock<Tables>,
    engine: Mutex<Engine>,
    epoll: Epoll,
    /// Wakes the worker to look at its timers, and at `stopping`.
    alarm: EventFd,
    stopping: AtomicBool,
    /// When the worker was asked whether it still turns. It answers by clearing this.
    asked: Mutex<Option<Instant>>,
}

impl Shared {
    pub(crate) fn new(upcall: Upcall, alert: Box<dyn Fn() + Send>) -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let alarm = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        epoll.add(&alarm, EpollEvent::new(EpollFlags::EPOLLIN, ALARM_TOKEN))?;
        let pipeline = Pipeline::new(RandomState::new().hash_one(()), upcall);
        let (sockets, spare) = (HashMap::default(), vec![0; LARGEST_FRAME]);
        let engine =
            Mutex::new(Engine { pipeline, sockets, udp: UdpSockets::default(), spare, alert });
        let (tables, stopping, asked) = Default::default();
        Ok(Self { tables, engine, epoll, alarm, stopping, asked })
    }

    /// The worker's life. A router that speaks its protocols and forwards nothing is worse than one
    /// that restarts, so a failure here ends the process.
    pub(crate) fn work(&self) {
        match panic::catch_unwind(AssertUnwindSafe(|| self.forward())) {
            Ok(Ok(())) => return,
            Ok(Err(error)) => eprintln!("error: the forwarding worker cannot wait: {error}"),
            Err(_) => {}
        }
        process::abort();
    }

    fn forward(&self) -> nix::Result<()> {
        let mut events = [EpollEvent::empty(); 16];
        let mut deadline = None;
        while !self.stopping.load(Ordering::Acquire) {
            let count =
                match self.epoll.wait(&mut events, deadline.map_or(EpollTimeout::NONE, until)) {
                    Err(Errno::EINTR) => 0,
                    count => count?,
                };
            let tables = self.tables.read();
            let mut engine = self.engine.lock();
            for &event in &events[..count] {
                match event.data() {
                    ALARM_TOKEN => {
                        _ = self.alarm.read();
                        *self.asked.lock() = None;
                    }
                    token if (UDP_TOKENS..HOSTS_TOKEN).contains(&token) => {
                        engine.serve_udp(&tables, token)
                    }
                    _ => engine.serve(&tables, event),
                }
            }
            engine.run(&tables, |pass| pass.expire());
            deadline = engine.pipeline.next_deadline();
            // Under load the worker is back at once, and the control thread must get its turn.
            MutexGuard::unlock_fair(engine);
        }
        Ok(())
    }

    pub(crate) fn trace(&self, start: Start) -> Trace {
        let tables = self.tables.read();
        self.engine.lock().pipeline.trace(&tables, Instant::now(), start)
    }

    pub(crate) fn stop(&self) {
        self.stopping.store(true, Ordering::Release);
        self.wake();
    }

    pub(crate) fn has_turned(&self) -> bool {
        let asked = *self.asked.lock().get_or_insert_with(Instant::now);
        self.wake();
        asked.elapsed() < TIME_TO_TURN
    }

    fn wake(&self) {
        // It fails only when so many wake-ups are pending that one more does not matter.
        _ = self.alarm.write(1);
    }

    pub(crate) fn edit<R>(&self, change: impl FnOnce(&mut Tables) -> R) -> R {
        let mut tables = self.tables.write();
        let result = change(&mut tables);
        let changes = tables.take_changes();
        self.run_with(&tables, |pass| changes.into_iter().for_each(|change| pass.apply(change)));
        result
    }

    pub(crate) fn run<R>(&self, work: impl FnOnce(&mut Pass) -> R) -> R {
        self.run_with(&self.tables.read(), work)
    }

    fn run_with<R>(&self, tables: &Tables, work: impl FnOnce(&mut Pass) -> R) -> R {
        let mut engine = self.engine.lock();
        let deadline = engine.pipeline.next_deadline();
        let result = engine.run(tables, work);
        if engine.pipeline.next_deadline() != deadline {
            self.wake();
        }
        result
    }

    pub(crate) fn inspect<R>(&self, look: impl FnOnce(&mut Pipeline) -> R) -> R {
        look(&mut self.engine.lock().pipeline)
    }

    pub(crate) fn attach(&self, source: Source, socket: PacketSocket) -> io::Result<()> {
        let event = EpollEvent::new(EpollFlags::EPOLLIN, source.token());
        self.epoll.add(&socket, event)?;
        let (tables, mut engine) = (self.tables.read(), self.engine.lock());
        // What waits in a ring that is being replaced must not be lost with it.
        engine.serve(&tables, event);
        let old = engine.sockets.insert(source, socket);
        drop((engine, tables));
        match (old, source) {
            (Some(old), _) => _ = self.epoll.delete(&old),
            (None, Source::Port(id)) => self.run(|pass| pass.interface_changed(id, None)),
            (None, Source::Hosts) => {}
        }
        self.wake();
        Ok(())
    }

    pub(crate) fn detach(&self, source: Source) {
        // Closing is slow, so it happens after the lock is let go.
        let socket = self.engine.lock().sockets.remove(&source);
        if let Some(socket) = socket {
            // Closing alone would not do, if another process holds the socket too.
            _ = self.epoll.delete(&socket);
        }
    }

    pub(crate) fn open_udp(&self, address: SocketAddr) -> io::Result<()> {
        let socket = UdpSocket::open(address)?;
        let token = UDP_TOKENS + socket.as_fd().as_raw_fd() as u64;
        let udp = &mut self.engine.lock().udp;
        self.epoll.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, token))?;
        udp.tokens.insert(address, token);
        udp.by_token.insert(token, socket);
        Ok(())
    }

    pub(crate) fn close_udp(&self, address: SocketAddr) {
        let udp = &mut self.engine.lock().udp;
        if let Some(socket) = udp.tokens.remove(&address).and_then(|it| udp.by_token.remove(&it)) {
            _ = self.epoll.delete(&socket);
        }
    }

    pub(crate) fn count_overruns(&self) {
        let Engine { pipeline, sockets, .. } = &mut *self.engine.lock();
        for (source, socket) in sockets {
            pipeline.count(source.scope(), DropReason::Overrun, socket.take_overruns());
        }
    }
}

/// Rounded up, or the worker would spin through the last millisecond.
fn until(deadline: Instant) -> EpollTimeout {
    let millis = deadline.saturating_duration_since(Instant::now()).as_nanos().div_ceil(1_000_000);
    EpollTimeout::try_from(millis).unwrap_or(EpollTimeout::MAX)
}
