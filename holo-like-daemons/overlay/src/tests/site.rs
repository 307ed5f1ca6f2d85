//! A controller and its machines in one process.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use anyhow::{Result, bail};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tonic::transport::Channel;
use weft_config::{Document, Grammar, Source};
use weft_proto::v1::FibRoutes;
use weft_proto::v1::controller_client::ControllerClient;
use weft_types::VrfName;

use crate::agent::daemons::Daemons;
use crate::agent::keeper::Keeper;
use crate::agent::{self, Limits, Underlay};
use crate::controller::fleet::Search;
use crate::controller::store::{Embedded, Store};
use crate::controller::{Controller, Timing};
use crate::pki::{Authority, Role};
use crate::spec::Spec;
use crate::words::Name;

pub(super) const PATIENT: Timing = Timing { lease: 600, dead_after: 600 };

pub(super) fn name(text: &str) -> Name {
    text.parse().unwrap()
}

pub(super) fn spec(text: &str) -> Spec {
    Spec::parse(&Source::new("test", text), |name| Err(name.into()))
        .unwrap_or_else(|problem| panic!("{problem}"))
}

pub(super) fn underlay(m: usize) -> Underlay {
    let address = Ipv4Addr::new(192, 0, 2, m as u8 + 1).into();
    Underlay { address, tunnel_address: None, tunnel_vrf: None, uplink: None }
}

pub(super) fn run(test: impl Future<Output = ()>) {
    weft_runtime::block_on(async {
        test.await;
        Ok(())
    })
    .unwrap();
}

pub(super) async fn until(what: &str, mut holds: impl FnMut() -> bool) {
    for _ in 0..3000 {
        if holds() {
            return;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    panic!("never: {what}");
}

/// Counts the changes to daemons and to the store, and trips at one of them.
#[derive(Clone, Default)]
pub(super) struct Fuse(Arc<(AtomicUsize, Mutex<Option<Mishap>>)>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mishap {
    Refusal,
    /// The change is made, and its caller hears no more.
    Silence,
}

impl Fuse {
    pub(super) fn set(&self, steps: usize, mishap: Mishap) {
        self.0.0.store(steps + 1, SeqCst);
        *self.0.1.lock() = Some(mishap);
    }

    pub(super) fn has_tripped(&self) -> bool {
        self.0.0.load(SeqCst) == 0
    }

    pub(super) fn remove(&self) {
        self.0.0.store(0, SeqCst);
    }

    async fn step(&self, change: impl AsyncFnOnce() -> Result<()>) -> Result<()> {
        let trips = self.0.0.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)) == Ok(1);
        let mishap = self.0.1.lock().filter(|_| trips);
        match mishap {
            None => change().await,
            Some(Mishap::Refusal) => bail!("the fuse has tripped"),
            Some(Mishap::Silence) => {
                change().await?;
                std::future::pending().await
            }
        }
    }
}

/// The layers that are not empty, by daemon.
#[derive(Clone, Default)]
pub(super) struct Router(Arc<Mutex<BTreeMap<String, String>>>, Fuse);

impl Router {
    pub(super) fn config(&self) -> String {
        self.0.lock().values().cloned().collect()
    }

    pub(super) fn restart(&self) {
        self.0.lock().clear();
    }
}

#[tonic::async_trait]
impl Daemons for Router {
    async fn set_layer(&self, daemon: &str, text: &str) -> Result<()> {
        if self.0.lock().get(daemon).map_or("", String::as_str) == text {
            return Ok(());
        }
        let members = [weft_fibd::MEMBER, weft_ospfd::MEMBER, weft_ripd::MEMBER];
        let mut document = Document::new(Grammar::new(
            members.into_iter().filter(|it| it.name == daemon).map(|it| it.dialect),
        ));
        document.load(Source::new(daemon, text)).and_then(|_| document.check())?;
        drop(document);
        let change = async || {
            self.0.lock().insert(daemon.into(), text.into());
            Ok(())
        };
        self.1.step(change).await
    }

    async fn vrfs(&self) -> Result<BTreeSet<String>> {
        let own = self.config();
        let own = own.lines().filter_map(|line| line.strip_prefix("vrf "));
        Ok(own.chain(["owners-r1"]).map(Into::into).collect())
    }

    async fn sent_bytes(&self) -> Result<BTreeMap<String, u64>> {
        Ok(BTreeMap::new())
    }

    async fn probe(&self, _: VrfName, _: Ipv4Addr) -> Option<u32> {
        None
    }

    async fn routes(&self, _: VrfName) -> Result<FibRoutes> {
        bail!("it has no tables")
    }

    async fn fibd(&self) -> Result<Channel> {
        bail!("it has no tables")
    }
}

struct Fused(Arc<Embedded>, Fuse);

#[tonic::async_trait]
impl Store for Fused {
    async fn load(&self) -> Result<BTreeMap<String, Vec<u8>>> {
        self.0.load().await
    }

    async fn put(&self, key: &str, value: Option<Vec<u8>>) -> Result<()> {
        self.1.step(async || self.0.put(key, value).await).await
    }
}

/// It has a thread and a runtime of its own, so that all of it can end at once, as in a crash.
pub(super) struct Process(Option<(tokio::sync::oneshot::Sender<()>, std::thread::JoinHandle<()>)>);

impl Drop for Process {
    fn drop(&mut self) {
        let (alive, thread) = self.0.take().unwrap();
        drop(alive);
        thread.join().unwrap();
    }
}

pub(super) struct Machine {
    pub router: Router,
    pub address: SocketAddr,
    pub limits: Limits,
    pub agent: Option<Process>,
}

pub(super) struct Site {
    pub authority: Authority,
    pub machines: Vec<Machine>,
    pub fuse: Fuse,
    pub folder: tempfile::TempDir,
    pub store: Arc<Embedded>,
}

pub(super) struct Running {
    pub controller: Arc<Controller>,
    pub address: SocketAddr,
    task: JoinHandle<Result<()>>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Running {
    pub(super) async fn apply(&self, text: &str) -> Result<(), String> {
        self.controller.apply(spec(text), &name("ann"), false, &|_| ()).await
    }

    pub(super) async fn destroy(&self, overlay: &str) -> Result<(), String> {
        self.controller.destroy(&name(overlay), &name("ann"), &|_| ()).await
    }

    pub(super) fn client(&self, site: &Site, user: &str) -> ControllerClient<Channel> {
        let own = site.authority.issue(&Role::User(name(user))).unwrap();
        let channel = own.channel(&self.address.to_string(), &Role::Controller.dns_name());
        ControllerClient::new(channel.unwrap())
    }

    /// Each node's machine.
    pub(super) async fn homes(&self, overlay: &str) -> Vec<String> {
        self.controller
            .show(&name(overlay))
            .await
            .unwrap()
            .nodes
            .into_iter()
            .map(|it| it.machine)
            .collect()
    }

    pub(super) async fn settle(&self) {
        let is_sound = || self.controller.list().overlays.iter().all(|it| it.trouble.is_none());
        until("every machine has its parts", is_sound).await;
    }
}

impl Site {
    pub(super) fn new(count: usize) -> Self {
        Self::with_limits(count, |_, _| ())
    }

    /// Each machine has an address of loopback that no other test uses, so that it keeps its port.
    pub(super) fn with_limits(count: usize, adjust: impl Fn(usize, &mut Limits)) -> Self {
        let (folder, fuse) = (tempfile::tempdir().unwrap(), Fuse::default());
        let [a, b] = crate::words::random().unwrap();
        let machines = (0..count).map(|m| {
            let (bandwidth, ports) = ("100mbit".parse().ok(), vec!["eth5".parse().unwrap()]);
            let mut limits = Limits {
                allowed: vec![],
                max_overlays: 8,
                max_nodes: 100,
                bandwidth,
                ports,
                programs: Default::default(),
            };
            adjust(m, &mut limits);
            let address = (Ipv4Addr::new(127, a | 1, b, m as u8 + 1), 0).into();
            Machine { router: Router(Arc::default(), fuse.clone()), address, limits, agent: None }
        });
        let (machines, authority) = (machines.collect(), Authority::generate().unwrap());
        let store = Arc::new(Embedded::open(&folder.path().join("store")).unwrap());
        let mut site = Self { authority, machines, fuse, folder, store };
        (0..count).for_each(|m| site.start_agent(m));
        site
    }

    pub(super) fn state_file(&self, m: usize) -> std::path::PathBuf {
        self.folder.path().join(format!("m{}", m + 1))
    }

    /// After killing the one that runs.
    pub(super) fn start_agent(&mut self, m: usize) {
        self.start_agent_as(m, &format!("m{}", m + 1));
    }

    pub(super) fn start_agent_as(&mut self, m: usize, own: &str) {
        let (file, own) = (self.state_file(m), name(own));
        let credential = self.authority.issue(&Role::Agent(own.clone())).unwrap();
        let machine = &mut self.machines[m];
        machine.agent = None;
        let listener = std::net::TcpListener::bind(machine.address).unwrap();
        listener.set_nonblocking(true).unwrap();
        machine.address = listener.local_addr().unwrap();
        let daemons = Box::new(machine.router.clone());
        let keeper =
            Keeper::open(own, (machine.limits.clone(), underlay(m)), daemons, file).unwrap();
        let (alive, killed) = tokio::sync::oneshot::channel();
        let thread = std::thread::spawn(move || {
            run(async {
                tokio::select! {
                    outcome = agent::serve(keeper.into(), &credential, TcpListener::from_std(listener).unwrap()) => outcome.unwrap(),
                    _ = killed => {}
                }
            });
        });
        machine.agent = Some(Process(Some((alive, thread))));
    }

    pub(super) async fn controller(&self, timing: Timing) -> Running {
        let search = Search {
            agents: self.machines.iter().map(|it| it.address).collect(),
            ..Search::default()
        };
        self.searching(search, timing).await
    }

    pub(super) async fn searching(&self, search: Search, timing: Timing) -> Running {
        let store = Box::new(Fused(self.store.clone(), self.fuse.clone()));
        let credential = self.authority.issue(&Role::Controller).unwrap();
        let controller = Controller::open(store, credential, search, timing).await.unwrap();
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let address = listener.local_addr().unwrap();
        Running { task: tokio::spawn(controller.clone().serve(listener)), controller, address }
    }

    pub(super) fn configs(&self) -> Vec<String> {
        self.machines.iter().map(|machine| machine.router.config()).collect()
    }

    pub(super) fn is_clean(&self) -> bool {
        self.configs().concat().is_empty()
    }
}
