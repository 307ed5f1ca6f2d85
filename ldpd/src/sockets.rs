//! TCP in the default VRF's host stack: a task for each listener, and one for each connection.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsFd;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::sleep;
use weft_runtime::{RunDir, guard, host_stack};
use weft_types::{Afi, VrfName};

use crate::config::Password;
use crate::event::{ConnectionId, Dial, Ends, Event, Passwords, Tcp};
use crate::packet::PORT;

const READ_SIZE: usize = 16 << 10;
const TIME_FOR_LAST_BYTES: Duration = Duration::from_secs(1);
const LISTEN_RETRY: Duration = Duration::from_millis(100);

enum Report {
    Incoming(TcpStream, Ends, Option<Password>),
    Event(Event),
}

enum Connection {
    /// Not yet accepted by the instance.
    Held(TcpStream),
    /// The second half has the least TTL. Dropping it starts the time for the last bytes.
    Served(mpsc::Sender<Bytes>, watch::Sender<u8>),
}

pub(crate) struct Sockets {
    run_dir: RunDir,
    reporter: mpsc::Sender<Report>,
    reports: mpsc::Receiver<Report>,
    listeners: BTreeMap<Afi, AbortHandle>,
    passwords: watch::Sender<Passwords>,
    connections: BTreeMap<ConnectionId, Connection>,
    last_id: u64,
    tasks: JoinSet<()>,
}

impl Sockets {
    pub(crate) fn new(run_dir: RunDir) -> Self {
        let (reporter, reports) = mpsc::channel(16);
        let (listeners, passwords, connections, tasks) = Default::default();
        Self { run_dir, reporter, reports, listeners, passwords, connections, last_id: 0, tasks }
    }

    pub(crate) fn new_id(&mut self) -> ConnectionId {
        self.last_id += 1;
        ConnectionId(self.last_id)
    }

    pub(crate) async fn next(&mut self) -> Option<Event> {
        while self.tasks.try_join_next().is_some() {}
        Some(match self.reports.recv().await? {
            Report::Event(event) => event,
            Report::Incoming(stream, ends, password) => {
                let id = self.new_id();
                self.connections.insert(id, Connection::Held(stream));
                Event::Incoming(id, ends, password)
            }
        })
    }

    pub(crate) fn listen(&mut self, afi: Afi, wanted: bool) {
        self.listeners.remove(&afi).inspect(|task| task.abort());
        let mut passwords = self.passwords.subscribe();
        let (run_dir, reporter) = (self.run_dir.clone(), self.reporter.clone());
        let listening = async move {
            loop {
                let Err(error) = listen(&run_dir, afi, &mut passwords, &reporter).await;
                let complaint = format!("cannot open port {PORT}: {error}");
                _ = reporter.send(Report::Event(Event::Listening(afi, Err(complaint)))).await;
                sleep(LISTEN_RETRY).await;
            }
        };
        self.listeners.extend(wanted.then(|| (afi, self.tasks.spawn(listening))));
    }

    pub(crate) fn set_passwords(&self, passwords: Passwords) {
        self.passwords.send_replace(passwords);
    }

    pub(crate) fn connect(&mut self, id: ConnectionId, dial: Dial) {
        let (run_dir, reporter) = (self.run_dir.clone(), self.reporter.clone());
        self.serve(id, dial.min_ttl, async move {
            let afi = Afi::of(dial.destination);
            let socket = socket(&run_dir, afi).await?;
            guard::set_least_ttl(&socket, afi, dial.min_ttl)?;
            if let Some(password) = &dial.password {
                guard::set_password(&socket, dial.destination.into(), Some(password))?;
            }
            socket.bind(SocketAddr::new(dial.source, 0)).map_err(|error| {
                io::Error::other(format!("cannot use transport address {}: {error}", dial.source))
            })?;
            let stream = socket.connect(SocketAddr::new(dial.destination, PORT)).await?;
            report(&reporter, id, Tcp::Connected(ends(&stream)?)).await;
            Ok(stream)
        });
    }

    pub(crate) fn accept(&mut self, id: ConnectionId, min_ttl: u8) {
        if let Some(Connection::Held(stream)) = self.connections.remove(&id) {
            self.serve(id, min_ttl, std::future::ready(Ok(stream)));
        }
    }

    pub(crate) fn set_min_ttl(&self, id: ConnectionId, min_ttl: u8) {
        if let Some(Connection::Served(_, wanted)) = self.connections.get(&id) {
            wanted.send_replace(min_ttl);
        }
    }

    fn serve(
        &mut self,
        id: ConnectionId,
        min_ttl: u8,
        opening: impl Future<Output = io::Result<TcpStream>> + Send + 'static,
    ) {
        // There is room for the write under way, and for the last bytes.
        let ((writes, to_write), (wanted, min_ttl)) = (mpsc::channel(2), watch::channel(min_ttl));
        self.connections.insert(id, Connection::Served(writes, wanted));
        let reporter = self.reporter.clone();
        self.tasks.spawn(async move {
            if let Err(error) = converse(id, opening, to_write, min_ttl, &reporter).await {
                report(&reporter, id, Tcp::Closed(error.to_string())).await;
            }
        });
    }

    pub(crate) fn send(&self, id: ConnectionId, bytes: Bytes) {
        if let Some(Connection::Served(writes, _)) = self.connections.get(&id) {
            // If the task has ended, it has reported why.
            _ = writes.try_send(bytes);
        }
    }

    pub(crate) fn close(&mut self, id: ConnectionId, last_bytes: Bytes) {
        self.send(id, last_bytes);
        self.connections.remove(&id);
    }

    /// Returns when the connections that were closed have delivered their last bytes.
    pub(crate) async fn finish(mut self) {
        self.listeners.values().for_each(AbortHandle::abort);
        self.reports.close();
        while self.tasks.join_next().await.is_some() {}
    }
}

async fn report(reporter: &mpsc::Sender<Report>, id: ConnectionId, event: Tcp) {
    _ = reporter.send(Report::Event(Event::Tcp(id, event))).await;
}

fn ends(stream: &TcpStream) -> io::Result<Ends> {
    Ok(Ends { local: stream.local_addr()?, remote: stream.peer_addr()? })
}

/// We always send with TTL 255, so that the neighbour may use GTSM whether or not we do.
async fn socket(run_dir: &RunDir, afi: Afi) -> io::Result<TcpSocket> {
    let socket = host_stack::tcp(run_dir.clone(), VrfName::DEFAULT, afi).await?;
    guard::prepare(&socket, afi)?;
    guard::set_ttl(&socket, afi, u8::MAX)?;
    Ok(socket)
}

fn change_passwords(
    socket: &impl AsFd,
    afi: Afi,
    old: &Passwords,
    new: &Passwords,
) -> io::Result<()> {
    let changed = old.keys().chain(new.keys()).filter(|it| old.get(it) != new.get(it));
    changed.filter(|it| Afi::of(**it) == afi).try_for_each(|address| {
        guard::set_password(socket, (*address).into(), new.get(address).map(|it| &**it))
    })
}

async fn listen(
    run_dir: &RunDir,
    afi: Afi,
    wanted: &mut watch::Receiver<Passwords>,
    reporter: &mpsc::Sender<Report>,
) -> io::Result<std::convert::Infallible> {
    let (socket, mut passwords) = (socket(run_dir, afi).await?, wanted.borrow_and_update().clone());
    change_passwords(&socket, afi, &Passwords::new(), &passwords)?;
    socket.set_reuseaddr(true)?;
    let anywhere: IpAddr =
        if afi == Afi::Ipv4 { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    socket.bind((anywhere, PORT).into())?;
    let listener = socket.listen(128)?;
    _ = reporter.send(Report::Event(Event::Listening(afi, Ok(())))).await;
    loop {
        tokio::select! {
            biased;
            Ok(()) = wanted.changed() => {
                let old = std::mem::replace(&mut passwords, wanted.borrow_and_update().clone());
                change_passwords(&listener, afi, &old, &passwords)?;
                // These may have come under the old passwords. Their routers will call again.
                while SockRef::from(&listener).accept().is_ok() {}
            }
            call = listener.accept() => match call.and_then(|(stream, _)| Ok((ends(&stream)?, stream))) {
                Ok((ends, stream)) => {
                    let password = passwords.get(&ends.remote.ip()).cloned();
                    _ = reporter.send(Report::Incoming(stream, ends, password)).await;
                }
                // One connection's failure, or a lack of descriptors, must not end the sessions.
                Err(_) => sleep(LISTEN_RETRY).await,
            },
        }
    }
}

/// Reading goes on to the end, since closing with bytes unread would reset the connection and lose
/// our last notification.
async fn converse(
    id: ConnectionId,
    opening: impl Future<Output = io::Result<TcpStream>>,
    mut to_write: mpsc::Receiver<Bytes>,
    mut min_ttl: watch::Receiver<u8>,
    reporter: &mpsc::Sender<Report>,
) -> io::Result<()> {
    let stream = tokio::select! {
        biased;
        stream = opening => stream?,
        _ = min_ttl.wait_for(|_| false) => return Ok(()),
    };
    let (afi, options) = (Afi::of(stream.peer_addr()?.ip()), stream.as_fd().try_clone_to_owned()?);
    guard::set_least_ttl(&options, afi, *min_ttl.borrow_and_update())?;
    let (mut reader, mut writer) = stream.into_split();
    let reading = async {
        loop {
            let mut buffer = BytesMut::with_capacity(READ_SIZE);
            if reader.read_buf(&mut buffer).await? == 0 {
                return Err(io::Error::other("the peer closed the connection"));
            }
            report(reporter, id, Tcp::Received(buffer.freeze())).await;
        }
    };
    let writing = async {
        while let Some(bytes) = to_write.recv().await {
            if writer.write_all(&bytes).await.is_ok() {
                report(reporter, id, Tcp::Sent).await;
            }
        }
        drop(writer);
        std::future::pending().await
    };
    let lingering = async {
        while min_ttl.changed().await.is_ok() {
            guard::set_least_ttl(&options, afi, *min_ttl.borrow())?;
        }
        sleep(TIME_FOR_LAST_BYTES).await;
        Ok(())
    };
    tokio::select! {
        outcome = reading => outcome,
        () = writing => Ok(()),
        outcome = lingering => outcome,
    }
}
