//! TCP: a task for each listener and each connection, which talk to the daemon by bounded channels.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsFd;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use ipnet::IpNet;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::WriteHalf;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::{AbortHandle, JoinSet};
use weft_runtime::{RunDir, guard, host_stack};
use weft_types::{Afi, VrfName};

use crate::event::{Dial, Event, Guard};
use crate::packet::PORT;
use crate::rib::SessionId;

const READ_SIZE: usize = 64 * 1024;
/// How long a closed connection has to deliver its last bytes.
const LINGER: Duration = Duration::from_secs(1);
const LISTEN_RETRY: Duration = Duration::from_millis(250);

/// Where sockets come from.
#[derive(Clone)]
pub(crate) enum Stack {
    Fibd(RunDir),
    /// With the one address to listen on and connect from, if there is one.
    Kernel(Option<IpAddr>),
}

/// Where a listener listens.
pub(crate) type Door = (VrfName, Afi);
/// The passwords of those who may call there.
pub(crate) type Keys = BTreeMap<IpNet, String>;

impl Stack {
    async fn socket(&self, (vrf, afi): Door) -> io::Result<TcpSocket> {
        let socket = match (self, afi) {
            (Self::Fibd(run_dir), _) => host_stack::tcp(run_dir.clone(), vrf, afi).await?,
            (Self::Kernel(_), Afi::Ipv4) => TcpSocket::new_v4()?,
            (Self::Kernel(_), Afi::Ipv6) => TcpSocket::new_v6()?,
        };
        guard::prepare(&socket, afi)?;
        Ok(socket)
    }

    pub(crate) fn address(&self, afi: Afi) -> IpAddr {
        match (self, afi) {
            (Self::Kernel(Some(address)), _) => *address,
            (_, Afi::Ipv4) => Ipv4Addr::UNSPECIFIED.into(),
            (_, Afi::Ipv6) => Ipv6Addr::UNSPECIFIED.into(),
        }
    }

    pub(crate) async fn listen(&self, door: Door, keys: &Keys) -> io::Result<TcpListener> {
        let (socket, address) = (self.socket(door).await?, self.address(door.1));
        // A caller with TTL security must get its answer.
        guard::set_ttl(&socket, door.1, u8::MAX)?;
        guard::save_first_packets(&socket)?;
        change_keys(&socket, &Keys::new(), keys)?;
        socket.set_reuseaddr(true)?;
        socket.bind(SocketAddr::new(address, PORT))?;
        socket.listen(1024)
    }

    async fn connect(&self, dial: Dial) -> io::Result<TcpStream> {
        let afi = Afi::of(dial.destination);
        let socket = self.socket((dial.vrf, afi)).await?;
        protect(&socket, dial.destination, &dial.guard)?;
        socket.bind(SocketAddr::new(dial.source.unwrap_or(self.address(afi)), 0))?;
        socket.connect(SocketAddr::new(dial.destination, PORT)).await
    }
}

fn protect(socket: &impl AsFd, peer: IpAddr, wanted: &Guard) -> io::Result<()> {
    guard::set_ttl(socket, Afi::of(peer), wanted.ttl)?;
    guard::set_least_ttl(socket, Afi::of(peer), wanted.least_ttl)?;
    let password = wanted.password.as_deref();
    password.map_or(Ok(()), |it| guard::set_password(socket, peer.into(), Some(it)))
}

fn change_keys(socket: &impl AsFd, old: &Keys, new: &Keys) -> io::Result<()> {
    let mut changed = old.keys().chain(new.keys()).filter(|it| old.get(it) != new.get(it));
    changed.try_for_each(|it| guard::set_password(socket, *it, new.get(it).map(String::as_str)))
}

// Few wait at a time, and nearly all are the larger kind.
#[allow(clippy::large_enum_variant)]
pub(crate) enum Report {
    Incoming(VrfName, TcpStream),
    Session(Event),
}

/// Dropping it closes the connection.
struct Connection {
    writes: mpsc::Sender<Vec<Bytes>>,
    _open: oneshot::Sender<()>,
}

pub(crate) struct Sockets {
    pub(crate) stack: Stack,
    reporter: mpsc::Sender<Report>,
    reports: mpsc::Receiver<Report>,
    listeners: BTreeMap<Door, (AbortHandle, watch::Sender<Keys>)>,
    connections: BTreeMap<SessionId, Connection>,
    tasks: JoinSet<()>,
}

impl Sockets {
    pub(crate) fn new(stack: Stack) -> Self {
        let (reporter, reports) = mpsc::channel(16);
        let (listeners, connections, tasks) = Default::default();
        Self { stack, reporter, reports, listeners, connections, tasks }
    }

    pub(crate) async fn next(&mut self) -> Option<Report> {
        while self.tasks.try_join_next().is_some() {}
        self.reports.recv().await
    }

    /// What has come already.
    pub(crate) fn try_next(&mut self) -> Option<Report> {
        self.reports.try_recv().ok()
    }

    /// Opens a listener, or gives it new keys. Without one `given`, it tries until it gets one.
    pub(crate) fn listen(&mut self, door: Door, keys: Keys, given: Option<TcpListener>) {
        if let Some((_, sender)) = self.listeners.get(&door) {
            return drop(sender.send_replace(keys));
        }
        let (sender, keys) = watch::channel(keys);
        let task = listen(self.stack.clone(), door, keys, given, self.reporter.clone());
        self.listeners.insert(door, (self.tasks.spawn(task), sender));
    }

    pub(crate) fn stop_listening(&mut self, is_due: impl Fn(Door) -> bool) {
        self.listeners
            .extract_if(.., |door, _| is_due(*door))
            .for_each(|(_, (task, _))| task.abort());
    }

    pub(crate) fn connections(&self) -> Vec<SessionId> {
        self.connections.keys().copied().collect()
    }

    pub(crate) fn connect(&mut self, id: SessionId, dial: Dial) {
        let (stack, reporter) = (self.stack.clone(), self.reporter.clone());
        self.spawn(id, async move {
            let stream = stack.connect(dial).await?;
            report(&reporter, Event::Connected(id, stream.local_addr()?.ip())).await;
            Ok(stream)
        });
    }

    /// The password is set again, in case the listener did not have it yet.
    pub(crate) fn adopt(&mut self, id: SessionId, stream: TcpStream, guard: Guard) {
        self.spawn(id, async move {
            protect(&stream, stream.peer_addr()?.ip(), &guard).map(|()| stream)
        });
    }

    fn spawn(
        &mut self,
        id: SessionId,
        opening: impl Future<Output = io::Result<TcpStream>> + Send + 'static,
    ) {
        // One write is under way at a time, and the last bytes may follow it.
        let ((writes, to_write), (_open, mut closed)) = (mpsc::channel(2), oneshot::channel());
        self.connections.insert(id, Connection { writes, _open });
        let reporter = self.reporter.clone();
        self.tasks.spawn(async move {
            let opened = tokio::select! {
                biased;
                opened = opening => opened,
                _ = &mut closed => return,
            };
            let error = match opened {
                Ok(stream) => tokio::select! {
                    error = serve(id, stream, to_write, &reporter) => error,
                    () = async { _ = closed.await; tokio::time::sleep(LINGER).await } => return,
                },
                Err(error) => error,
            };
            report(&reporter, Event::Closed(id, error.to_string())).await;
        });
    }

    pub(crate) fn send(&self, id: SessionId, chunks: Vec<Bytes>) {
        if let Some(connection) = self.connections.get(&id) {
            // It fails only if the task has ended, which it reports.
            _ = connection.writes.try_send(chunks);
        }
    }

    pub(crate) fn close(&mut self, id: SessionId, last: Bytes) {
        self.send(id, vec![last]);
        self.connections.remove(&id);
    }

    /// Waits for the closed connections to deliver their last bytes.
    pub(crate) async fn finish(mut self) {
        self.stop_listening(|_| true);
        self.reports.close();
        while self.tasks.join_next().await.is_some() {}
    }
}

async fn report(reporter: &mpsc::Sender<Report>, event: Event) {
    // It fails only while the daemon stops.
    _ = reporter.send(Report::Session(event)).await;
}

async fn listen(
    stack: Stack,
    door @ (vrf, _): Door,
    mut keys: watch::Receiver<Keys>,
    mut listener: Option<TcpListener>,
    reporter: mpsc::Sender<Report>,
) {
    let (mut complaint, mut applied) = (String::new(), keys.borrow().clone());
    loop {
        let wanted = keys.borrow_and_update().clone();
        let outcome = match &listener {
            None => stack
                .listen(door, &wanted)
                .await
                .map(|new| (listener, applied) = (Some(new), wanted)),
            Some(listener) if applied != wanted => {
                change_keys(listener, &applied, &wanted).map(|()| applied = wanted)
            }
            Some(listener) => tokio::select! {
                error = accept(listener, vrf, &reporter) => Err(error),
                Ok(()) = keys.changed() => Ok(()),
            },
        };
        if let Err(error) = outcome {
            if std::mem::replace(&mut complaint, error.to_string()) != complaint {
                tracing::warn!(%vrf, "cannot take connections: {error}; trying again");
            }
            tokio::time::sleep(LISTEN_RETRY).await;
        }
    }
}

async fn accept(
    listener: &TcpListener,
    vrf: VrfName,
    reporter: &mpsc::Sender<Report>,
) -> io::Error {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => _ = reporter.send(Report::Incoming(vrf, stream)).await,
            Err(error) => return error,
        }
    }
}

async fn write_all(writer: &mut WriteHalf<'_>, chunks: Vec<Bytes>) -> io::Result<()> {
    for chunk in chunks {
        writer.write_all(&chunk).await?;
    }
    Ok(())
}

/// Only reading ends it, so that a NOTIFICATION is heard although writes fail, and is not lost to
/// the reset that closing with unread data would send.
async fn serve(
    id: SessionId,
    mut stream: TcpStream,
    mut to_write: mpsc::Receiver<Vec<Bytes>>,
    reporter: &mpsc::Sender<Report>,
) -> io::Error {
    let (mut reader, mut writer) = stream.split();
    let reading = async {
        let mut buffer = BytesMut::new();
        loop {
            buffer.reserve(READ_SIZE);
            match reader.read_buf(&mut buffer).await {
                Ok(0) => return io::Error::other("the neighbour closed the connection"),
                Ok(_) => report(reporter, Event::Received(id, buffer.split().freeze())).await,
                Err(error) => return error,
            }
        }
    };
    let writing = async {
        while let Some(chunks) = to_write.recv().await
            && write_all(&mut writer, chunks).await.is_ok()
        {
            report(reporter, Event::Sent(id)).await;
        }
        _ = writer.shutdown().await;
        std::future::pending().await
    };
    tokio::select! {
        error = reading => error,
        error = writing => error,
    }
}
