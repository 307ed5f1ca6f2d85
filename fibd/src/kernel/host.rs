//! Host stacks, made when something first needs a socket in a VRF. They have a thread of their
//! own, because the kernel takes tens of milliseconds to remove a link. `weft run` holds their
//! namespaces too, so that they outlive this process with all the connections in them.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use futures_util::future::OptionFuture;
use socket2::{Domain, Protocol, Socket, Type};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{Notify, Semaphore, mpsc, oneshot};
use tracing::{error, info, warn};
use weft_dataplane::Dataplane;
use weft_netns::Namespace;
use weft_runtime::host_stack::{self, Want};
use weft_runtime::store::{Descriptors, Store};
use weft_runtime::{Handle, RunDir, block_on, descriptor, sleep_until};
use weft_types::{Afi, VrfName};

pub(crate) use super::stack::Veth;
use super::stack::{Hub, Stack};
use crate::daemon::Fibd;

const MAX_WAITING_CLIENTS: usize = 256;
/// In the store, beside the names of VRFs.
const HUB: &str = "_hub";
const STORE_RETRY: Duration = Duration::from_millis(250);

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
    /// The last fibd's live on.
    pub(crate) are_adopted: bool,
    outdated: BTreeSet<VrfName>,
    pub(crate) wake: Arc<Notify>,
}

impl HostStacks {
    pub(crate) async fn start(
        fibd: Handle<Fibd>,
        run_dir: RunDir,
        clients: UnixListener,
        dataplane: &Dataplane,
    ) -> Result<Self> {
        let ((orders, ordered), (report, adopted)) = (mpsc::channel(64), oneshot::channel());
        let wake = Arc::new(Notify::new());
        let woken = wake.clone();
        let keep = async move || {
            let (hub, stacks, store, retry_at) = Default::default();
            let mut keeper = Keeper { fibd, hub, stacks, run_dir, store, retry_at };
            let socket = keeper.adopt().await;
            let socket = socket.inspect_err(|error| warn!("cannot adopt the host stacks: {error}"));
            let veths = keeper.stacks.iter().map(|(vrf, stack)| (*vrf, stack.veths()));
            let _ = report.send((socket.unwrap_or(None), HashMap::from_iter(veths)));
            keeper.run(ordered, &woken).await
        };
        std::thread::Builder::new()
            .name("host-stacks".into())
            .spawn(move || block_on(keep()).unwrap_or_else(|error| error!("{error:#}")))?;
        let (socket, veths) = adopted.await.context("the host stacks' thread has ended")?;
        let (are_adopted, outdated) = (socket.is_some(), veths.keys().copied().collect());
        socket.map(|socket| dataplane.attach_host_socket(socket)).transpose()?;
        wake.notify_one();
        tokio::spawn(Opener(orders.clone()).serve(clients));
        Ok(Self { opener: Opener(orders), veths, are_adopted, outdated, wake })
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
    run_dir: RunDir,
    store: Option<Store>,
    /// Set while `weft run` is away.
    retry_at: Option<Instant>,
}

impl Keeper {
    /// Takes over what `weft run` holds, and gives the hub's socket if there is one.
    async fn adopt(&mut self) -> io::Result<Option<OwnedFd>> {
        let Ok((store, mut held)) = Store::connect(&self.run_dir) else { return Ok(None) };
        let names: Vec<_> = held.keys().cloned().collect();
        self.store = Some(store);
        let adopted = match held.remove(HUB) {
            Some(hub) => Hub::adopt(hub.into(), by_vrf(held)).await.map(Some),
            None => Ok(None),
        };
        let outcome = adopted.and_then(|adopted| {
            let Some((hub, stacks)) = adopted else { return Ok(None) };
            let socket = hub.packet_socket()?;
            (self.hub, self.stacks) = (Some(hub), stacks);
            Ok(Some(socket))
        });
        self.deposit(names.iter().map(String::as_str).filter(|it| self.namespace(it).is_none()))
            .await;
        outcome
    }

    fn namespace(&self, name: &str) -> Option<BorrowedFd<'_>> {
        match name {
            HUB => Some(self.hub.as_ref()?.namespace.as_fd()),
            vrf => Some(self.stacks.get(&vrf.parse().ok()?)?.namespace.as_fd()),
        }
    }

    /// Tells `weft run` that we have these namespaces, or no longer do.
    async fn deposit(&self, names: impl IntoIterator<Item = &str>) {
        let Some(store) = &self.store else { return };
        for name in names {
            if let Err(error) = store.set(name, self.namespace(name)).await {
                return warn!("some host stacks will not outlive fibd: {error}");
            }
        }
    }

    /// A new `weft run` has nothing of ours.
    async fn find_store(&mut self) {
        self.store = Store::connect(&self.run_dir).ok().map(|(store, _)| store);
        self.retry_at = self.store.is_none().then(|| Instant::now() + STORE_RETRY);
        self.deposit(self.stacks.keys().map(VrfName::as_str).chain([HUB])).await;
        if self.store.is_some() {
            info!("found `weft run` again");
        }
    }

    async fn run(mut self, mut orders: mpsc::Receiver<Order>, woken: &Notify) -> Result<()> {
        loop {
            tokio::select! {
                order = orders.recv() => {
                    let Some((vrf, need, reply)) = order else { return Ok(()) };
                    self.catch_up().await;
                    let _ = reply.send(self.open(vrf, need).await);
                }
                () = woken.notified() => self.catch_up().await,
                Some(()) = OptionFuture::from(self.store.as_ref().map(Store::lost)) => self.find_store().await,
                () = sleep_until(self.retry_at) => self.find_store().await,
            }
        }
    }

    async fn catch_up(&mut self) {
        let outdated = self.fibd.call(|fibd| match fibd.recovery.is_under_way() {
            true => BTreeSet::new(),
            false => std::mem::take(&mut fibd.hosts.outdated),
        });
        let outdated = outdated.await;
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
                self.deposit([vrf.as_str()]).await;
            }
            return Ok(());
        };
        let is_new = !self.stacks.contains_key(&vrf);
        let hub = match &mut self.hub {
            Some(hub) => hub,
            empty => {
                let hub =
                    Hub::new().context("fibd needs CAP_SYS_ADMIN to make network namespaces")?;
                let socket = hub.packet_socket()?;
                self.fibd.call(|fibd| fibd.dataplane.attach_host_socket(socket)).await??;
                empty.insert(hub)
            }
        };
        let mut stack = match self.stacks.remove(&vrf) {
            Some(stack) => stack,
            None => Stack::new(hub, vrf).await?,
        };
        let outcome = stack.mirror(hub, &interfaces).await;
        let veths = stack.veths();
        self.stacks.insert(vrf, stack);
        if is_new {
            self.deposit([HUB, vrf.as_str()]).await;
        }
        self.fibd.call(move |fibd| fibd.link_host_stack(vrf, Some(veths))).await?;
        Ok(outcome?)
    }
}

fn by_vrf(held: Descriptors) -> impl Iterator<Item = (VrfName, Namespace)> {
    held.into_iter().filter_map(|(name, namespace)| Some((name.parse().ok()?, namespace.into())))
}
