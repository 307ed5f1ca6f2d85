//! A protocol's connection to fibd. It connects, and connects again, by itself.

mod fair;
mod labels;
mod legacy;
mod mirror;
mod outbox;

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use futures_util::future::LocalBoxFuture;
use ipnet::IpNet;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status, Streaming};
use weft_proto::v1::attachment_client::AttachmentClient;
use weft_proto::v1::{self, notice, request};
use weft_proto::{checked, optional_text};
use weft_types::{
    Afi, BfdPeer, BfdState, Binding, IfName, Interface, Label, Lsp, MacAddress, Packet, Protocol,
    Rd, Reach, Route, RouteTarget, Signal, Subscription, TargetUse, Vrf, VrfName,
};

use crate::RunDir;
pub use fair::{FairLatest, FairPackets, Place};
use labels::Labels;
pub use legacy::Legacy;
use mirror::Mirror;
use outbox::{Change, Outbox};

#[derive(Debug)]
pub enum FibEvent {
    /// fibd may be a new one. Set all routes, targets, bindings and LSPs again, and call
    /// [`Fib::replayed`]. Subscriptions and labels are seen to. See also [`Fib::take_legacy`] and
    /// [`Fib::has_lost_host_stacks`].
    Connected,
    /// The first event after `Connected`, if fibd still forwards by routes or labels that this protocol
    /// gave it before. They last until [`Fib::replayed`].
    Retained,
    /// Follows `Retained`, once fibd has told of all VRFs and interfaces, and has answered the
    /// subscriptions that those led to.
    Answered,
    /// `None` if it is gone; the same below. A VRF comes before its interfaces.
    Vrf(VrfName, Option<Vrf>),
    Interface(IfName, Option<Interface>),
    /// The selected route, if it is of a protocol subscribed to. Its next hops are resolved.
    Route(VrfName, IpNet, Option<Route>),
    /// Comes after each new subscription to a next hop, and after each change.
    Reach(VrfName, IpAddr, Reach),
    Packet(Packet),
    /// Comes after each new subscription to a peer, and after each change.
    Bfd(BfdPeer, BfdState),
    /// [`Fib::allocate_label`] is worth another try.
    LabelsAvailable,
    /// An LSP has its forwarding entry, or why not. One that was refused may be granted later.
    Lsp(Label, Result<(), String>),
    /// A circuit of a VPLS has gone down, with these behind it.
    LostStations(IfName, Vec<MacAddress>),
}

/// Nothing here blocks: changes wait, the latest of each, until [`Fib::next`] can send them.
pub struct Fib {
    run_dir: RunDir,
    protocol: Protocol,
    vrf: Option<VrfName>,
    link: Link,
    outbox: Outbox,
    inbox: VecDeque<v1::Notice>,
    mirror: Mirror,
    labels: Labels,
    complaint: String,
    is_catching_up: bool,
    is_unwanted: bool,
    /// Whether [`FibEvent::Answered`] is to come.
    owes_answer: bool,
    legacy: Option<Legacy>,
    has_lost_host_stacks: bool,
    /// When the last connection ended, if there has been one.
    lost_at: Option<Instant>,
}

enum Link {
    Down(LocalBoxFuture<'static, anyhow::Result<(Streams, Legacy, v1::Welcome)>>),
    Up(Streams),
}

type Streams = (mpsc::Sender<v1::Requests>, Box<Streaming<v1::Notices>>);

/// The bytes in flight on a gRPC stream. They keep their order, so one VRF's backlog must wait in
/// the fair queues at its ends instead.
pub(crate) const WINDOW: u32 = 128 << 10;

const RETRY: Duration = Duration::from_millis(100);
/// Nothing is forwarded until a new fibd has its routes, so at first we try more often.
const HASTY_RETRY: Duration = Duration::from_millis(10);
const HASTE: Duration = Duration::from_secs(1);

impl Fib {
    /// With a VRF, fibd tells of that one alone.
    pub fn new(run_dir: RunDir, protocol: Protocol, vrf: Option<VrfName>) -> Self {
        let mut fib = Self {
            run_dir,
            protocol,
            vrf,
            link: Link::Down(Box::pin(std::future::pending())),
            outbox: Outbox::default(),
            inbox: VecDeque::new(),
            mirror: Mirror::default(),
            labels: Labels::default(),
            complaint: String::new(),
            is_catching_up: true,
            is_unwanted: false,
            owes_answer: false,
            legacy: None,
            has_lost_host_stacks: false,
            lost_at: None,
        };
        fib.dial(Duration::ZERO);
        fib
    }

    /// Until fibd has told all that it knows, or has turned out to be away. [`FibEvent::Retained`]
    /// may come until then.
    pub fn is_catching_up(&self) -> bool {
        self.is_catching_up
    }

    /// At the first [`FibEvent::Connected`], if fibd still forwards for an earlier process.
    pub fn take_legacy(&mut self) -> Option<Legacy> {
        self.legacy.take()
    }

    /// Whether the sockets from before the last [`FibEvent::Connected`] lead nowhere.
    pub fn has_lost_host_stacks(&self) -> bool {
        self.has_lost_host_stacks
    }

    /// What fibd said, if another process has this one's place.
    pub(crate) fn refusal(&self) -> Option<&str> {
        (self.is_unwanted && matches!(self.link, Link::Down(_))).then_some(&self.complaint)
    }

    /// The VRFs, as of the last event.
    pub fn vrfs(&self) -> &BTreeMap<VrfName, Vrf> {
        &self.mirror.vrfs
    }

    /// The interfaces of all VRFs, as of the last event.
    pub fn interfaces(&self) -> &BTreeMap<IfName, Interface> {
        &self.mirror.interfaces
    }

    pub fn set_route(&mut self, vrf: VrfName, prefix: IpNet, route: Option<Route>) {
        let route = route.map(|route| self.outbox.share(route));
        self.change(Change::Route(vrf, prefix, route));
    }

    pub fn set_targets(&mut self, vrf: VrfName, what: TargetUse, targets: Vec<RouteTarget>) {
        self.change(Change::Targets(vrf, what, targets.into()));
    }

    pub fn set_distinguisher(&mut self, vrf: VrfName, afi: Afi, rd: Option<Rd>) {
        self.change(Change::Distinguisher(vrf, afi, rd));
    }

    pub fn set_binding(&mut self, prefix: IpNet, binding: Option<Binding>) {
        self.change(Change::Binding(prefix, binding));
    }

    /// The label is one from `allocate_label`, or any that config names.
    pub fn set_lsp(&mut self, label: Label, lsp: Option<Lsp>) {
        self.change(Change::Lsp(label, lsp));
    }

    pub fn set_pseudowire(&mut self, name: IfName, signal: Option<Signal>) {
        self.change(Change::Pseudowire(name, signal.map(Box::new)));
    }

    /// None means all that are not behind the pseudowire. Lost if fibd is far behind: they age.
    pub fn withdraw_stations(&mut self, pseudowire: IfName, macs: Vec<MacAddress>) {
        if self.backlog() < 1 << 16 {
            self.change(Change::WithdrawnStations(pseudowire, macs.into()));
        }
    }

    /// Subscriptions are a set: the same call twice does nothing. When one to routes ends, they
    /// are withdrawn by events.
    pub fn subscribe(&mut self, subscription: Subscription, wanted: bool) {
        if self.mirror.subscribe(subscription, wanted) {
            self.change(Change::Subscription(subscription.into(), wanted));
        }
    }

    /// Lost, as on a wire, if fibd is away, or far behind with this VRF's packets.
    pub fn send(&mut self, packet: Packet) {
        if matches!(self.link, Link::Up(_)) {
            self.outbox.send(packet);
        }
    }

    /// Lets fibd drop what it kept for this protocol, and has not been told again.
    pub fn replayed(&mut self) {
        self.labels.end_doubt();
        self.change(Change::Replayed);
    }

    /// Has fibd keep this protocol's stale routes for at least so long. Like a route, it is to be
    /// said again after [`FibEvent::Connected`].
    pub fn retain_for(&mut self, time: Duration) {
        self.change(Change::Retention(time.as_secs().try_into().unwrap_or(u32::MAX)));
    }

    /// `None` until [`FibEvent::LabelsAvailable`].
    pub fn allocate_label(&mut self) -> Option<Label> {
        let label = self.labels.take();
        if let Some(count) = label.is_none().then(|| self.labels.order()).flatten() {
            self.change(Change::WantLabels(count));
        }
        label
    }

    pub fn release_label(&mut self, label: Label) {
        self.labels.put_back(label);
    }

    /// How many changes wait. A daemon with very many to make can hold back while this is high.
    pub fn backlog(&self) -> usize {
        self.outbox.len()
    }

    fn change(&mut self, change: Change) {
        if matches!(self.link, Link::Up(_)) {
            self.outbox.change(change);
        }
    }

    /// Sends what waits, until there is an event. Dropping the future loses nothing.
    pub async fn next(&mut self) -> FibEvent {
        loop {
            if let Some(event) = self.step().await {
                return event;
            }
        }
    }

    /// As `next`, but it also returns, with nothing, each time that the backlog has shrunk.
    pub async fn step(&mut self) -> Option<FibEvent> {
        if let Some(event) = self.mirror.next_withdrawal() {
            return Some(event);
        }
        if let Some(notice) = self.inbox.pop_front() {
            let event = self.read(notice.kind?);
            return event
                .inspect_err(|error| tracing::warn!("bad notice from fibd: {error}"))
                .ok()?;
        }
        let lost = match &mut self.link {
            Link::Down(dialling) => match dialling.await {
                Ok((streams, legacy, welcome)) => {
                    return Some(self.resume(streams, legacy, welcome));
                }
                Err(error) => error.downcast_ref().map_or(error.to_string(), |status: &Status| {
                    self.is_unwanted = status.code() == Code::AlreadyExists;
                    format!("fibd refuses: {}", status.message())
                }),
            },
            Link::Up((requests, notices)) => tokio::select! {
                Ok(permit) = requests.reserve(), if self.outbox.len() > 0 => {
                    permit.send(self.outbox.batch());
                    return None;
                }
                received = notices.message() => match received {
                    Ok(Some(batch)) => {
                        self.inbox.extend(batch.notices);
                        return None;
                    }
                    Ok(None) => "fibd has hung up".into(),
                    Err(status) => format!("lost fibd: {}", status.message()),
                },
            },
        };
        if lost != self.complaint {
            tracing::warn!("{lost}; trying again");
            self.complaint = lost;
        }
        (self.outbox, self.is_catching_up) = (Outbox::default(), false);
        if matches!(self.link, Link::Up(_)) {
            self.lost_at = Some(Instant::now());
        }
        let is_fresh = self.lost_at.is_some_and(|at| at.elapsed() < HASTE);
        self.dial(if is_fresh { HASTY_RETRY } else { RETRY });
        None
    }

    /// Sends the last packets, and has fibd drop this protocol's routes and labels now.
    pub async fn close(mut self) {
        self.change(Change::Leave);
        self.detach().await;
    }

    /// Sends what waits, and leaves the routes and labels to a successor.
    pub async fn detach(mut self) {
        let Link::Up((requests, mut notices)) = self.link else { return };
        while self.outbox.len() > 0 && requests.send(self.outbox.batch()).await.is_ok() {}
        drop(requests);
        while let Ok(Some(_)) = notices.message().await {}
    }

    fn dial(&mut self, delay: Duration) {
        let run_dir = self.run_dir.clone();
        let hello = request::Kind::Hello(v1::Hello {
            protocol: v1::Protocol::from(self.protocol).into(),
            vrf: optional_text(self.vrf),
            labels: self.labels.blocks().to_vec(),
            resumes: self.lost_at.is_some(),
        });
        self.link = Link::Down(Box::pin(async move {
            tokio::time::sleep(delay).await;
            let mut fibd = AttachmentClient::new(run_dir.connect("fibd").await?);
            let (requests, stream) = mpsc::channel(2);
            requests
                .send(v1::Requests { requests: vec![v1::Request { kind: Some(hello) }] })
                .await?;
            let mut notices = fibd.attach(ReceiverStream::new(stream)).await?.into_inner();
            let (legacy, welcome) = Legacy::read(&mut notices).await?;
            Ok(((requests, Box::new(notices)), legacy, welcome))
        }));
    }

    fn resume(&mut self, streams: Streams, legacy: Legacy, welcome: v1::Welcome) -> FibEvent {
        (self.link, self.is_catching_up) = (Link::Up(streams), self.lost_at.is_none());
        self.labels.inherit(welcome.labels, legacy.labels());
        self.legacy = welcome.inherits.then_some(legacy);
        self.owes_answer = false;
        self.has_lost_host_stacks = welcome.host_stacks_lost;
        self.complaint.clear();
        for subscription in self.mirror.doubt_all() {
            self.outbox.change(Change::Subscription(subscription.into(), true));
        }
        self.outbox.change(Change::Barrier);
        if let Some(count) = self.labels.on_order() {
            self.outbox.change(Change::WantLabels(count));
        }
        FibEvent::Connected
    }

    fn read(&mut self, notice: notice::Kind) -> Result<Option<FibEvent>, Status> {
        let event = match notice {
            notice::Kind::Vrf(v1::VrfUpdate { name, vrf }) => {
                FibEvent::Vrf(checked("name", &name)?, convert(vrf)?)
            }
            notice::Kind::Interface(v1::InterfaceUpdate { name, interface }) => {
                FibEvent::Interface(checked("name", &name)?, convert(interface)?)
            }
            notice::Kind::Route(v1::RouteUpdate { vrf, prefix, route }) => {
                FibEvent::Route(checked("vrf", &vrf)?, checked("prefix", &prefix)?, convert(route)?)
            }
            notice::Kind::Reach(v1::ReachUpdate { vrf, address, resolution }) => FibEvent::Reach(
                checked("vrf", &vrf)?,
                checked("address", &address)?,
                convert(resolution)?,
            ),
            notice::Kind::LostStations(list) => {
                list.read().map(|(name, macs)| FibEvent::LostStations(name, macs.into()))?
            }
            notice::Kind::Retained(_) => {
                self.owes_answer = true;
                FibEvent::Retained
            }
            notice::Kind::Packet(packet) => FibEvent::Packet(packet.try_into()?),
            notice::Kind::Bfd(update) => {
                let state = update.state().into();
                FibEvent::Bfd(update.peer.unwrap_or_default().try_into()?, state)
            }
            notice::Kind::Lsp(status) => {
                FibEvent::Lsp(Label::from_bits(status.label), status.refusal.map_or(Ok(()), Err))
            }
            notice::Kind::Labels(block) => {
                return Ok(self.labels.add(block).then_some(FibEvent::LabelsAvailable));
            }
            notice::Kind::KeptLsp(_)
            | notice::Kind::KeptBindings(_)
            | notice::Kind::KeptPseudowire(_)
            | notice::Kind::Welcome(_) => return Err(Status::internal("it is out of turn")),
            notice::Kind::Barrier(_) if self.owes_answer && !self.is_catching_up => {
                self.owes_answer = false;
                FibEvent::Answered
            }
            notice::Kind::Barrier(_) => {
                if self.owes_answer {
                    self.change(Change::Barrier);
                }
                self.mirror.withdraw_doubted();
                self.is_catching_up = false;
                return Ok(None);
            }
        };
        Ok(self.mirror.admit(event))
    }
}

fn convert<M, T: TryFrom<M, Error = Status>>(message: Option<M>) -> Result<Option<T>, Status> {
    message.map(T::try_from).transpose()
}
