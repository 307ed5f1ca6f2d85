//! A protocol daemon's stream: its requests, our notices, and what its going leaves behind.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Notify, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};
use tracing::{info, warn};
use weft_proto::v1::attachment_server::Attachment;
use weft_proto::v1::{self, notice, request};
use weft_proto::{checked, vrf_or_default};
use weft_runtime::Handle;
use weft_types::{Afi, Binding, Label, Lsp, Protocol, Rd, Route, Subscription, VrfName};

use crate::bfd::User;
use crate::clients::{Client, Owner, Topic, changed_by};
use crate::config::MAX_VRFS;
use crate::daemon::Fibd;
use crate::labels;

const BATCH_TOPICS: usize = 512;
const MAX_PSEUDOWIRES: usize = 1 << 20;
/// A notice must fit a gRPC message. Other PEs let further ones age.
const MOST_LOST_STATIONS: usize = 1024;
const MAX_SUBSCRIPTIONS: usize = 1 << 20;

pub(crate) struct AttachService(pub(crate) Handle<Fibd>);

#[tonic::async_trait]
impl Attachment for AttachService {
    type AttachStream = ReceiverStream<Result<v1::Notices, Status>>;

    async fn attach(
        &self,
        request: Request<Streaming<v1::Requests>>,
    ) -> Result<Response<Self::AttachStream>, Status> {
        let mut requests = request.into_inner();
        let mut first = requests.message().await?.unwrap_or_default().requests.into_iter();
        let Some(request::Kind::Hello(hello)) = first.next().and_then(|request| request.kind)
        else {
            return Err(Status::invalid_argument("the first request must be a hello"));
        };
        let (fibd, (notices, stream)) = (self.0.clone(), mpsc::channel(2));
        let (verdict, admitted) = tokio::sync::oneshot::channel();
        // In a task, so that a client which is admitted is also seen off, whenever it hangs up.
        tokio::spawn(async move {
            let (owner, wake) = match fibd.call(|fibd| fibd.admit(hello)).await.flatten() {
                Ok(admission) => admission,
                Err(refusal) => return drop(verdict.send(Err(refusal))),
            };
            let _ = verdict.send(Ok(()));
            let outcome = tokio::select! {
                outcome = read(&fibd, owner, first.collect(), requests) => outcome,
                outcome = write(&fibd, owner, &wake, &notices) => outcome,
            };
            let _ = fibd.call(move |fibd| fibd.see_off(owner)).await;
            if let Err(status) = outcome {
                warn!("lost {}: {}", owner.0, status.message());
                let _ = notices.try_send(Err(status));
            }
        });
        admitted.await.map_err(|_| Status::unavailable("fibd is stopping"))??;
        Ok(Response::new(ReceiverStream::new(stream)))
    }
}

async fn read(
    fibd: &Handle<Fibd>,
    owner: Owner,
    mut batch: Vec<v1::Request>,
    mut requests: Streaming<v1::Requests>,
) -> Result<(), Status> {
    loop {
        fibd.call(move |fibd| fibd.serve(owner, batch)).await??;
        let Some(next) = requests.message().await? else { return Ok(()) };
        batch = next.requests;
    }
}

/// Notices are made only when there is room for them, so a slow reader gets the latest state.
async fn write(
    fibd: &Handle<Fibd>,
    owner: Owner,
    wake: &Notify,
    stream: &mpsc::Sender<Result<v1::Notices, Status>>,
) -> Result<(), Status> {
    while let Ok(permit) = stream.reserve().await {
        let notices = fibd.call(move |fibd| fibd.notices(owner)).await?;
        if notices.is_empty() {
            wake.notified().await;
        } else {
            permit.send(Ok(v1::Notices { notices }));
        }
    }
    Ok(())
}

impl Fibd {
    fn admit(&mut self, hello: v1::Hello) -> Result<(Owner, Arc<Notify>), Status> {
        let protocol: Protocol = hello.protocol().try_into()?;
        let scope = hello.vrf.as_deref().map(vrf_or_default).transpose()?;
        let owner = (protocol, scope);
        if matches!(protocol, Protocol::Connected | Protocol::Static) {
            return Err(Status::invalid_argument(format!("{protocol} routes come from config")));
        }
        if protocol == Protocol::Program {
            return Err(Status::invalid_argument("programs use the service Vpn"));
        }
        if let Some(vrf) = scope.filter(|vrf| self.runs_shared(protocol, *vrf)) {
            return Err(Status::already_exists(format!(
                "another process runs {protocol} in VRF {vrf}: remove that instance from the shared {protocol}d first"
            )));
        }
        if self.clients.attached.contains_key(&owner) {
            let place = scope.map(|vrf| format!(" in VRF {vrf}")).unwrap_or_default();
            return Err(Status::already_exists(format!("another process runs {protocol}{place}")));
        }
        for block in hello.labels {
            if !labels::block(block.first, block.count)
                .is_some_and(|range| self.labels.reclaim(protocol, range))
            {
                warn!("{protocol} cannot have its labels from {} back", block.first);
            }
        }
        let is_retained = self.clients.departed.contains_key(&owner)
            && (matches!(protocol, Protocol::Ospf | Protocol::Bgp)
                || self.rib.has_stale(protocol, |vrf| self.clients.serves(owner, vrf)));
        let resumes = hello.resumes;
        let greeting = if is_retained && !resumes && scope.is_none() {
            self.bequeath(protocol)
        } else {
            let host_stacks_lost = resumes && !self.hosts.are_adopted;
            [notice::Kind::Welcome(v1::Welcome { host_stacks_lost, ..Default::default() })].into()
        };
        let mut client = Client { is_retained, greeting, resumes, ..Client::default() };
        let is_visible = |vrf: &VrfName| scope.is_none_or(|own| own == *vrf);
        for vrf in self.config.vrfs.keys().copied().filter(is_visible) {
            client.tell(Topic::Vrf(vrf));
            self.interfaces.of_vrf(vrf).for_each(|(name, _)| client.tell(Topic::Interface(name)));
        }
        let wake = client.wake.clone();
        self.clients.arrive(owner, client, Instant::now());
        self.hand_over(owner);
        info!("{protocol} has attached");
        self.recovery.touch();
        self.recovery.prolong();
        if !resumes {
            self.cease_to_await(owner);
        }
        Ok((owner, wake))
    }

    /// Whether the shared process of a protocol listens on any of a VRF's interfaces.
    fn runs_shared(&self, protocol: Protocol, vrf: VrfName) -> bool {
        let Some(shared) = self.clients.attached.get(&(protocol, None)) else { return false };
        let listens = |name| {
            Afi::ALL
                .iter()
                .any(|afi| shared.subscriptions.contains(&Subscription::Packets(name, *afi)))
        };
        self.interfaces.of_vrf(vrf).any(|(name, _)| listens(name))
    }

    /// Tells the shared process that a VRF has got, or lost, a process of its own.
    fn hand_over(&mut self, (protocol, scope): Owner) {
        if let Some((vrf, shared)) = scope.zip(self.clients.attached.get_mut(&(protocol, None))) {
            shared.tell(Topic::Vrf(vrf));
            self.interfaces.of_vrf(vrf).for_each(|(name, _)| shared.tell(Topic::Interface(name)));
            let names: Vec<_> = self.interfaces.of_vrf(vrf).map(|(name, _)| name).collect();
            names.into_iter().for_each(|name| self.refresh_wanted_packets(name));
            self.refresh_backbone_packets(vrf);
        }
    }

    fn see_off(&mut self, owner @ (protocol, scope): Owner) {
        let Some(client) = self.clients.depart(owner, Instant::now()) else { return };
        for subscription in client.subscriptions {
            self.clients.lasting.entry((subscription, owner)).and_modify(|stale| *stale = true);
            match subscription {
                Subscription::NextHop(vrf, address) => self.rib.track(vrf, address, false),
                Subscription::Packets(name, _) => self.refresh_wanted_packets(name),
                Subscription::BackbonePackets(vrf, _) => self.refresh_backbone_packets(vrf),
                Subscription::Bfd(peer) => _ = self.clients.stale_bfd.insert((owner, peer)),
                Subscription::Synchronized(name) => self.refresh_interface(name),
                Subscription::Routes(..)
                | Subscription::Mpls(_)
                | Subscription::KeptSynchronized(_) => {}
            }
        }
        self.rib.mark_stale(protocol, |vrf| self.clients.serves(owner, vrf));
        if scope.is_none() {
            self.labels.mark_stale(protocol);
        }
        if owner == (Protocol::Ldp, None) {
            self.bridges.mark_stale();
        }
        self.recovery.touch();
        if client.is_leaving {
            self.sweep(owner);
        }
        self.flush();
    }

    /// Drops what an owner's earlier process left, and the present one has not confirmed.
    pub(crate) fn sweep(&mut self, owner @ (protocol, scope): Owner) {
        if !self.clients.departed.contains_key(&owner) {
            return;
        }
        self.rib.sweep(protocol, |vrf| self.clients.serves(owner, vrf));
        self.clients.departed.remove(&owner);
        self.recovery.touch();
        for (_, peer) in
            self.clients.stale_bfd.extract_if(|(own, _)| *own == owner).collect::<Vec<_>>()
        {
            self.want_bfd(peer, User::Daemon(owner), false);
        }
        self.hand_over(owner);
        if scope.is_none() {
            self.labels.sweep(protocol);
        }
        if owner == (Protocol::Ldp, None) {
            self.sweep_signals();
        }
        let stale =
            self.clients.lasting.extract_if(|(_, own), is_stale| *own == owner && *is_stale);
        for name in stale.filter_map(|((wish, _), _)| changed_by(wish)).collect::<Vec<_>>() {
            self.refresh_interface(name);
        }
    }

    fn serve(&mut self, owner: Owner, requests: Vec<v1::Request>) -> Result<(), Status> {
        self.set_clock();
        let mut kinds = requests.into_iter().filter_map(|request| request.kind);
        let outcome = kinds.try_for_each(|request| self.serve_one(owner, request));
        self.flush();
        outcome
    }

    fn client(&mut self, owner: Owner) -> Result<&mut Client, Status> {
        self.clients.attached.get_mut(&owner).ok_or_else(|| Status::aborted("not attached"))
    }

    fn serve_one(
        &mut self,
        owner @ (protocol, scope): Owner,
        request: request::Kind,
    ) -> Result<(), Status> {
        use request::Kind;
        if !matches!(request, Kind::Packet(_)) {
            self.recovery.prolong();
        }
        match request {
            Kind::Routes(update) => self.set_routes(owner, update)?,
            Kind::Targets(update) => self.set_targets(owner, update)?,
            Kind::Distinguisher(update) => self.set_distinguisher(owner, update)?,
            Kind::Packet(packet) => self.send_packet(owner, packet.try_into()?),
            Kind::Subscription(update) => {
                let subject =
                    update.subject.ok_or_else(|| Status::invalid_argument("subject: missing"))?;
                self.subscribe(owner, subject.try_into()?, update.wanted)?;
            }
            Kind::RetentionS(seconds) => {
                self.clients.retain(owner, Duration::from_secs(seconds.into()), Instant::now());
            }
            Kind::Replayed(_) => {
                self.sweep(owner);
                self.cease_to_await(owner);
            }
            Kind::Leave(_) => self.client(owner)?.is_leaving = true,
            Kind::Barrier(_) => {
                let client = self.client(owner)?;
                client.wants_barrier = true;
                client.wake.notify_one();
            }
            Kind::Hello(_) => return Err(Status::invalid_argument("a second hello")),
            _ if scope.is_some() => {
                return Err(Status::permission_denied("labels belong to the whole router"));
            }
            Kind::Bindings(_) | Kind::Pseudowire(_) | Kind::WithdrawnStations(_)
                if protocol != Protocol::Ldp =>
            {
                return Err(Status::permission_denied("bindings and pseudowires are LDP's"));
            }
            Kind::Pseudowire(update)
                if update.signal.is_some() && self.bridges.signal_count() > MAX_PSEUDOWIRES =>
            {
                return Err(Status::resource_exhausted("too many pseudowires"));
            }
            Kind::Pseudowire(update) => {
                let signal = update.signal.map(TryInto::try_into).transpose()?;
                self.set_signal(checked("name", &update.name)?, signal);
            }
            Kind::WithdrawnStations(list) => {
                list.read().map(|(name, macs)| self.withdraw_stations(name, macs))?
            }
            Kind::Bindings(update) => {
                for entry in update.read()? {
                    let (prefix, mut binding) = entry?;
                    binding.local.take_if(|label| self.labels.owner(*label) != Some(protocol));
                    self.rib
                        .set_binding(prefix, (binding != Binding::default()).then_some(binding));
                }
            }
            Kind::Lsp(update) => {
                let label = Label::new(update.label).filter(|label| !label.is_reserved());
                let label =
                    label.ok_or_else(|| Status::invalid_argument("label: use 16 to 1048575"))?;
                let lsp = update.lsp.map(Lsp::try_from).transpose()?;
                if lsp.is_some() {
                    self.client(owner)?.tell(Topic::Lsp(label));
                }
                let is_allowed = self.labels.owner(label).is_none_or(|own| own == protocol);
                self.rib.set_lsp(label, protocol, lsp.as_ref().filter(|_| is_allowed));
            }
            Kind::WantLabels(count) => {
                let space = &self.config.dynamic_labels;
                let range = self
                    .labels
                    .allocate(protocol, count, space, |range| self.rib.last_used_label(range));
                self.recovery.touch();
                let client = self.client(owner)?;
                client.granted = Some(range.map(labels::describe).unwrap_or_default());
                client.wake.notify_one();
            }
        }
        Ok(())
    }

    fn set_routes(
        &mut self,
        owner @ (protocol, _): Owner,
        update: v1::RoutesUpdate,
    ) -> Result<(), Status> {
        let vrf = vrf_or_default(&update.vrf)?;
        let route = update.route.map(Route::try_from).transpose()?;
        if route.as_ref().is_some_and(|route| route.protocol != protocol) {
            return Err(Status::permission_denied(format!(
                "{protocol} can set only its own routes"
            )));
        }
        if self.rib.table_count() >= 2 * MAX_VRFS && self.rib.vrf_id(vrf).is_none() {
            return Err(Status::resource_exhausted("too many routes for VRFs that do not exist"));
        }
        // The VRF may have passed to another process while this request was on its way.
        if self.clients.serves(owner, vrf) {
            for prefix in &update.prefixes {
                self.rib.set_routes(vrf, checked("prefixes", prefix)?, protocol, route.as_slice());
            }
        }
        Ok(())
    }

    fn set_targets(&mut self, owner: Owner, update: v1::TargetsUpdate) -> Result<(), Status> {
        if owner.0 != Protocol::Bgp {
            return Err(Status::permission_denied("targets are BGP's"));
        }
        let vrf = vrf_or_default(&update.vrf)?;
        let what = update.subject.ok_or_else(|| Status::invalid_argument("subject: missing"))?;
        let targets = update.targets.iter().map(|target| checked("targets", target));
        let targets: Vec<_> = targets.collect::<Result<_, _>>()?;
        if self.rib.vrfs_with_targets() >= 2 * MAX_VRFS && self.rib.vrf_id(vrf).is_none() {
            return Err(Status::resource_exhausted("too many targets for VRFs that do not exist"));
        }
        if self.clients.serves(owner, vrf) {
            self.rib.set_targets(vrf, what.try_into()?, targets);
        }
        Ok(())
    }

    /// One that bgpd leaves behind does no harm: it counts only for prefixes with targets.
    fn set_distinguisher(
        &mut self,
        owner: Owner,
        update: v1::DistinguisherUpdate,
    ) -> Result<(), Status> {
        if owner.0 != Protocol::Bgp {
            return Err(Status::permission_denied("route distinguishers are BGP's"));
        }
        let key = (vrf_or_default(&update.vrf)?, update.afi().try_into()?);
        let known = &mut self.echoes.distinguishers;
        if known.len() >= 4 * MAX_VRFS {
            known.retain(|(vrf, _), _| self.vrfs.contains_key(vrf));
        }
        match update.rd {
            _ if !self.clients.serves(owner, key.0) => None,
            Some(rd) => known.insert(key, Rd(rd)),
            None => known.remove(&key),
        };
        Ok(())
    }

    fn subscribe(
        &mut self,
        owner: Owner,
        subscription: Subscription,
        wanted: bool,
    ) -> Result<(), Status> {
        let Some(client) = self.clients.attached.get_mut(&owner) else { return Ok(()) };
        if wanted && client.subscriptions.len() >= MAX_SUBSCRIPTIONS {
            return Err(Status::resource_exhausted("too many subscriptions"));
        }
        if matches!(subscription, Subscription::Synchronized(_) | Subscription::KeptSynchronized(_))
            && owner != (Protocol::Ldp, None)
        {
            return Err(Status::permission_denied("only LDP says where it is operational"));
        }
        let is_change = match wanted {
            true => client.subscriptions.insert(subscription),
            false => client.subscriptions.remove(&subscription),
        };
        match subscription {
            Subscription::Routes(vrf, afi, source) if wanted => {
                self.rib
                    .selected_of(vrf, afi, source)
                    .for_each(|prefix| client.tell(Topic::Route(vrf, prefix)));
            }
            Subscription::Routes(..) => {}
            Subscription::NextHop(vrf, address) => {
                if wanted {
                    client.tell(Topic::Reach(vrf, address));
                }
                if is_change {
                    self.rib.track(vrf, address, wanted);
                }
            }
            Subscription::Packets(name, _) => self.refresh_wanted_packets(name),
            Subscription::BackbonePackets(vrf, _) => self.refresh_backbone_packets(vrf),
            Subscription::Bfd(peer) => {
                if wanted {
                    client.tell(Topic::Bfd(peer));
                }
                self.clients.stale_bfd.remove(&(owner, peer));
                self.want_bfd(peer, User::Daemon(owner), wanted);
            }
            Subscription::Synchronized(name) => self.refresh_interface(name),
            Subscription::Mpls(_) | Subscription::KeptSynchronized(_) => {}
        }
        if let Some(name) = changed_by(subscription) {
            match wanted {
                true => self.clients.lasting.insert((subscription, owner), false),
                false => self.clients.lasting.remove(&(subscription, owner)),
            };
            self.refresh_interface(name);
        }
        Ok(())
    }

    fn notices(&mut self, owner: Owner) -> Vec<v1::Notice> {
        let Some(client) = self.clients.attached.get_mut(&owner) else { return Vec::new() };
        if !client.greeting.is_empty() {
            let kinds = client.greeting.drain(..client.greeting.len().min(BATCH_TOPICS));
            return kinds.map(|kind| v1::Notice { kind: Some(kind) }).collect();
        }
        client.greeting.shrink_to_fit();
        let is_held = client.resumes && self.recovery.is_under_way();
        let retained =
            std::mem::take(&mut client.is_retained).then_some(notice::Kind::Retained(v1::Empty {}));
        let topics: Vec<_> = std::iter::from_fn(|| client.topics.pop())
            .take(if is_held { 0 } else { BATCH_TOPICS })
            .collect();
        let mut others: Vec<_> =
            client.granted.take().map(notice::Kind::Labels).into_iter().collect();
        if !is_held && client.topics.is_empty() && std::mem::take(&mut client.wants_barrier) {
            others.push(notice::Kind::Barrier(v1::Empty {}));
        }
        others
            .extend(client.packets.batch().into_iter().map(|own| notice::Kind::Packet(own.into())));
        let states = topics.into_iter().map(|(topic, ())| self.state_of(owner, topic));
        let kinds = retained.into_iter().chain(states).chain(others);
        kinds.map(|kind| v1::Notice { kind: Some(kind) }).collect()
    }

    fn state_of(&mut self, owner: Owner, topic: Topic) -> notice::Kind {
        let serves = |vrf| self.clients.serves(owner, vrf);
        match topic {
            Topic::Vrf(name) => notice::Kind::Vrf(v1::VrfUpdate {
                name: name.to_string(),
                vrf: self.vrfs.get(&name).filter(|_| serves(name)).map(|vrf| (*vrf).into()),
            }),
            Topic::Interface(name) => {
                let state = self.interfaces.by_name.get(&name).map(|interface| &interface.state);
                let interface = state.filter(|state| serves(state.vrf)).map(Into::into);
                notice::Kind::Interface(v1::InterfaceUpdate { name: name.to_string(), interface })
            }
            Topic::Route(vrf, prefix) => {
                let is_wanted = |route: &Route| {
                    let subscription =
                        Subscription::Routes(vrf, Afi::of(prefix.addr()), route.protocol);
                    self.clients
                        .attached
                        .get(&owner)
                        .is_some_and(|own| own.subscriptions.contains(&subscription))
                };
                let route = self.rib.route(vrf, prefix).filter(is_wanted).as_ref().map(Into::into);
                notice::Kind::Route(v1::RouteUpdate {
                    vrf: vrf.to_string(),
                    prefix: prefix.to_string(),
                    route,
                })
            }
            Topic::Reach(vrf, address) => notice::Kind::Reach(v1::ReachUpdate {
                vrf: vrf.to_string(),
                address: address.to_string(),
                resolution: self.rib.reach(vrf, address).map(Into::into),
            }),
            Topic::Bfd(peer) => notice::Kind::Bfd(v1::BfdUpdate {
                peer: Some(peer.into()),
                state: v1::bfd_update::State::from(self.bfd.state(peer, User::Daemon(owner)))
                    .into(),
            }),
            Topic::LostStations(name) => {
                let client = self.clients.attached.get_mut(&owner);
                let mut macs =
                    client.and_then(|it| it.lost_stations.remove(&name)).unwrap_or_default();
                macs.truncate(MOST_LOST_STATIONS);
                notice::Kind::LostStations(v1::StationList::new(name, &macs))
            }
            Topic::Lsp(label) => {
                let refusal = match self.rib.lsp_holder(label).or(self.labels.owner(label)) {
                    Some(holder) if holder == owner.0 => None,
                    Some(Protocol::Static) => Some(format!("`mpls lsp` has label {label}")),
                    Some(holder) => Some(format!("{holder} has label {label}")),
                    None => Some("withdrawn".into()),
                };
                notice::Kind::Lsp(v1::LspStatus { label: label.get(), refusal })
            }
        }
    }
}
