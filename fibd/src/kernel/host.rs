//! Host stacks, made when something first needs a socket in a VRF. They have a thread of their
//! own, because the kernel takes tens of milliseconds to remove a link.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use socket2::{Domain, Protocol, Socket, Type};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{Notify, Semaphore, mpsc, oneshot};
use tracing::{error, warn};
use weft_runtime::host_stack::{self, Want};
use weft_runtime::{Handle, block_on, descriptor};
use weft_types::{Afi, VrfName};

pub(crate) use super::stack::Veth;
use super::stack::{Hub, Stack};
use crate::daemon::Fibd;

const MAX_WAITING_CLIENTS: usize = 256;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Need {
    Client(Want),
    RawIcmp(Afi),
}

type Order = (VrfName, Need, oneshot::Sender<Result<OwnedFd>>);

#[derive(Clone)]
pub(crate) struct Opener(mpsc::Sender<Order>);

/// The control thread's side.
pub(crate) struct HostStacks {
    pub(crate) opener: Opener,
    /// The veths of each VRF that has a stack.
    pub(crate) veths: HashMap<VrfName, Vec<Veth>>,
    outdated: BTreeSet<VrfName>,
    wake: Arc<Notify>,
}

impl HostStacks {
    pub(crate) fn start(fibd: Handle<Fibd>, clients: UnixListener) -> io::Result<Self> {
        let (orders, ordered) = mpsc::channel(64);
        let wake = Arc::new(Notify::new());
        let woken = wake.clone();
        std::thread::Builder::new().name("host-stacks".into()).spawn(move || {
            let keeper = Keeper { fibd, hub: None, stacks: HashMap::new() };
            block_on(keeper.run(ordered, &woken)).unwrap_or_else(|error| error!("{error:#}"));
        })?;
        tokio::spawn(Opener(orders.clone()).serve(clients));
        Ok(Self { opener: Opener(orders), veths: HashMap::new(), outdated: BTreeSet::new(), wake })
    }

    /// Has the VRF's stack, if it has one, brought up to date.
    pub(crate) fn touch(&mut self, vrf: VrfName) {
        if self.veths.contains_key(&vrf) {
            self.outdated.insert(vrf);
            self.wake.notify_one();
        }
    }
}

impl Opener {
    pub(crate) async fn open(&self, vrf: VrfName, need: Need) -> Result<OwnedFd> {
        let (reply, answer) = oneshot::channel();
        self.0.send((vrf, need, reply)).await.map_err(|_| anyhow!("fibd is stopping"))?;
        answer.await?
    }

    async fn serve(self, listener: UnixListener) {
        let room = Arc::new(Semaphore::new(MAX_WAITING_CLIENTS));
        while let Ok(permit) = room.clone().acquire_owned().await {
            match listener.accept().await {
                Ok((client, _)) => {
                    let opener = self.clone();
                    tokio::spawn(async move { (opener.answer(client).await, permit) });
                }
                Err(error) => {
                    warn!("cannot accept on {}: {error}", host_stack::SOCKET);
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            }
        }
    }

    async fn answer(self, client: UnixStream) -> io::Result<()> {
        descriptor::serve(client, |line| async move {
            let (vrf, want) = host_stack::parse_request(&line).ok_or("bad request")?;
            self.open(vrf, Need::Client(want)).await.map_err(|error| format!("{error:#}"))
        })
        .await
    }
}

struct Keeper {
    fibd: Handle<Fibd>,
    hub: Option<Hub>,
    stacks: HashMap<VrfName, Stack>,
}

impl Keeper {
    async fn run(mut self, mut orders: mpsc::Receiver<Order>, woken: &Notify) -> Result<()> {
        loop {
            tokio::select! {
                order = orders.recv() => {
                    let Some((vrf, need, reply)) = order else { return Ok(()) };
                    self.catch_up().await;
                    let _ = reply.send(self.open(vrf, need).await);
                }
                () = woken.notified() => self.catch_up().await,
            }
        }
    }

    async fn catch_up(&mut self) {
        let outdated = self.fibd.call(|fibd| std::mem::take(&mut fibd.hosts.outdated)).await;
        for vrf in outdated.unwrap_or_default() {
            if let Err(error) = self.update(vrf).await {
                warn!("the host stack of VRF {vrf} is out of date: {error:#}");
            }
        }
    }

    async fn open(&mut self, vrf: VrfName, need: Need) -> Result<OwnedFd> {
        if !self.stacks.contains_key(&vrf) {
            self.update(vrf)
                .await
                .with_context(|| format!("cannot make the host stack of VRF {vrf}"))?;
        }
        let stack = self.stacks.get(&vrf).with_context(|| format!("there is no VRF {vrf}"))?;
        let (afi, kind, protocol) = match need {
            Need::Client(Want::Namespace) => {
                return Ok(stack.namespace.as_fd().try_clone_to_owned()?);
            }
            Need::Client(Want::Tcp(afi)) => {
                // The daemons bind their ports without privileges.
                stack.namespace.set_sysctls(&[("ipv4/ip_unprivileged_port_start", "179")])?;
                (afi, Type::STREAM, Protocol::TCP)
            }
            Need::RawIcmp(Afi::Ipv4) => (Afi::Ipv4, Type::RAW, Protocol::ICMPV4),
            Need::RawIcmp(Afi::Ipv6) => (Afi::Ipv6, Type::RAW, Protocol::ICMPV6),
        };
        let domain = if afi == Afi::Ipv4 { Domain::IPV4 } else { Domain::IPV6 };
        Ok(stack.namespace.run(|| Socket::new(domain, kind, Some(protocol)))?.into())
    }

    /// Makes, changes or removes a VRF's stack, and tells the data plane of its veths.
    async fn update(&mut self, vrf: VrfName) -> Result<()> {
        let interfaces = self.fibd.call(move |fibd| fibd.interfaces_to_mirror(vrf)).await?;
        let Some(interfaces) = interfaces else {
            if let (Some(stack), Some(hub)) = (self.stacks.remove(&vrf), &self.hub) {
                stack.dismantle(hub).await;
            }
            return Ok(());
        };
        let hub = match &mut self.hub {
            Some(hub) => hub,
            empty => {
                let hub =
                    Hub::new().context("fibd needs CAP_SYS_ADMIN to make network namespaces")?;
                let socket = hub.namespace.run(|| Socket::new(Domain::PACKET, Type::RAW, None))?;
                self.fibd.call(|fibd| fibd.dataplane.attach_host_socket(socket.into())).await??;
                empty.insert(hub)
            }
        };
        let mut stack = match self.stacks.remove(&vrf) {
            Some(stack) => stack,
            None => Stack::new(hub).await?,
        };
        let outcome = stack.mirror(hub, &interfaces).await;
        let veths = stack.veths();
        self.stacks.insert(vrf, stack);
        self.fibd.call(move |fibd| fibd.link_host_stack(vrf, Some(veths))).await?;
        Ok(outcome?)
    }
}
