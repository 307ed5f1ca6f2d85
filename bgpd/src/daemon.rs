//! The process: it carries events from sockets and fibd to the speaker, and its actions back.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use anyhow::{Context, Result};
use tokio::net::TcpStream;
use tonic::service::RoutesBuilder;
use weft_runtime::{Daemon, Fib, FibEvent, Handle, Query, Setup, sleep_until};
use weft_types::{Afi, Protocol, Subscription, VrfName};

use crate::config::{Config, Router};
use crate::event::{Action, Event, Outbox};
use crate::labels::Labels;
use crate::no_fib::{assumed_resolution, fixed_labels, suit_to_no_fib};
use crate::packet::PORT;
use crate::rib::Foreign;
use crate::sockets::{Door, Keys, Report, Sockets, Stack};
use crate::speaker::Speaker;
use crate::{api, show};

/// With this many changes waiting for fibd, the tables make no more.
const MAX_BACKLOG: usize = 16 * 1024;
const BYTES_A_TURN: usize = 64 * 1024;

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// Run without fibd: the kernel's sockets, every next hop reachable, nothing installed
    #[arg(long)]
    no_fib: bool,
    /// With --no-fib, the address to listen on and connect from [default: all]
    #[arg(long, value_name = "ADDRESS", requires = "no_fib")]
    listen: Option<IpAddr>,
}

pub(crate) struct Bgpd {
    pub(crate) speaker: Speaker,
    sockets: Sockets,
    standing_doors: Vec<Door>,
    fib: Option<Fib>,
    labels: Labels,
    /// fibd has yet to hear that it has all routes again.
    is_replaying: bool,
    /// It has had no config yet.
    is_new: bool,
}

pub(crate) enum Wake {
    Socket(Report),
    Fib(FibEvent),
    Poll,
}

impl Daemon for Bgpd {
    const NAME: &str = "bgpd";
    const ABOUT: &str = "BGP, for IPv4, IPv6 and BGP/MPLS VPNs";
    type Config = Config;
    type Options = Options;
    type Event = Wake;

    async fn start(Setup { run_dir, options, .. }: Setup<'_, Self>) -> Result<Self> {
        let (sockets, fib) = match options.no_fib {
            true => (Sockets::new(Stack::Kernel(options.listen)), None),
            false => (
                Sockets::new(Stack::Fibd(run_dir.clone())),
                Some(Fib::new(run_dir, Protocol::Bgp, None)),
            ),
        };
        let (speaker, labels) = (Speaker::new(fastrand::u64(..)), Labels::default());
        Ok(Self {
            speaker,
            sockets,
            standing_doors: Vec::new(),
            fib,
            labels,
            is_replaying: false,
            is_new: true,
        })
    }

    async fn reconfigure(&mut self, mut config: Config) -> Result<()> {
        let is_first_without_fib = std::mem::take(&mut self.is_new) && self.fib.is_none();
        if let Stack::Kernel(address) = self.sockets.stack {
            suit_to_no_fib(&mut config, address)?;
        }
        // A port that cannot be had is an error at once, and not a warning later.
        if is_first_without_fib {
            self.open_standing_doors(&config).await?;
        }
        let has_restarted = config.routers.values().any(|it| it.restart.is_always_preserved);
        self.drive(|speaker, now, out| speaker.configure(now, config, out));
        if is_first_without_fib && has_restarted {
            self.tell(Event::Restarted);
        }
        self.reconcile_labels();
        self.reconcile_listeners();
        Ok(())
    }

    async fn next(&mut self) -> Wake {
        let now = Instant::now();
        let deadlines = [self.speaker.next_deadline(now), self.labels.next_deadline()];
        let deadline = deadlines.into_iter().flatten().min();
        let is_busy =
            deadline.is_some_and(|at| at <= now) || self.speaker.rib.has_work(self.may_install());
        let from_fib = async {
            match &mut self.fib {
                Some(fib) => fib.step().await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            Some(report) = self.sockets.next() => Wake::Socket(report),
            event = from_fib => event.map_or(Wake::Poll, Wake::Fib),
            () = tokio::task::yield_now(), if is_busy => Wake::Poll,
            () = sleep_until(deadline) => Wake::Poll,
        }
    }

    fn handle(&mut self, wake: Wake) {
        match wake {
            Wake::Socket(report) => self.take_reports(report),
            // These come in runs, which are better sent on together.
            Wake::Fib(event) => return self.hear(event),
            Wake::Poll => {}
        }
        if self.labels.next_deadline().is_some_and(|at| at <= Instant::now()) {
            self.grant_labels();
        }
        self.speaker.work(Instant::now(), self.may_install());
        self.drive(Speaker::poll);
        self.labels.follow(Instant::now(), &self.speaker);
        let is_whole =
            self.speaker.restart.deadline().is_none() && !self.speaker.rib.has_work(true);
        // Until fibd has spoken, this may yet turn out to be a restart.
        let fib = self.fib.as_mut().filter(|fib| !fib.is_catching_up());
        if let (Some(fib), true) = (fib, self.is_replaying && is_whole) {
            self.is_replaying = false;
            self.labels.end_restart(Instant::now(), fib);
            fib.replayed();
            self.grant_labels();
        }
    }

    fn fib(&self) -> Option<&Fib> {
        self.fib.as_ref()
    }

    async fn stop(mut self) {
        self.drive(Speaker::stop);
        // The notifications travel through fibd, perhaps on routes of ours.
        self.sockets.finish().await;
        if let Some(fib) = self.fib {
            fib.close().await;
        }
    }

    fn services(handle: Handle<Self>, routes: &mut RoutesBuilder) {
        routes.add_service(api::service(handle));
    }

    fn queries() -> Vec<Query> {
        show::queries()
    }
}

impl Bgpd {
    /// Lets the speaker do something, and carries out what it asks.
    pub(crate) fn drive<T>(
        &mut self,
        step: impl FnOnce(&mut Speaker, Instant, &mut Outbox) -> T,
    ) -> T {
        let mut out = Outbox::new();
        let result = step(&mut self.speaker, Instant::now(), &mut out);
        let mut wants_labels = false;
        for action in out {
            match (action, &mut self.fib) {
                (Action::Connect(id, dial), _) => self.sockets.connect(id, dial),
                (Action::Send(id, chunks), _) => self.sockets.send(id, chunks),
                (Action::Close(id, last), _) => self.sockets.close(id, last),
                (Action::Route(vrf, prefix, route), Some(fib)) => fib.set_route(vrf, prefix, route),
                (Action::Targets(vrf, what, all), Some(fib)) => fib.set_targets(vrf, what, all),
                (Action::Distinguisher(vrf, afi, rd), Some(fib)) => {
                    fib.set_distinguisher(vrf, afi, rd)
                }
                (Action::Subscribe(subject, wanted), Some(fib)) => fib.subscribe(subject, wanted),
                (Action::WantLabel(hop, wanted), Some(fib)) => {
                    self.labels.want(Instant::now(), hop, wanted, fib);
                    wants_labels |= wanted;
                }
                (Action::Subscribe(Subscription::NextHop(vrf, address), true), None) => {
                    self.tell(Event::Reach(vrf, address, Some(assumed_resolution(address))));
                }
                (_, None) => {}
            }
        }
        if wants_labels {
            self.grant_labels();
        }
        result
    }

    fn tell(&mut self, event: Event) {
        self.drive(|speaker, now, out| speaker.handle(now, event, out));
    }

    fn may_install(&self) -> bool {
        self.fib.as_ref().is_none_or(|fib| fib.backlog() < MAX_BACKLOG)
    }

    /// Takes what has come together, up to about as many routes as one turn's work sees to.
    fn take_reports(&mut self, first: Report) {
        let (mut next, mut room) = (Some(first), BYTES_A_TURN);
        while let Some(report) = next {
            let bytes =
                if let Report::Session(Event::Received(_, it)) = &report { it.len() } else { 0 };
            room = room.saturating_sub(bytes + 512);
            match report {
                Report::Incoming(vrf, stream) => self.accept(vrf, stream),
                Report::Session(event) => self.tell(event),
            }
            next = (room > 0).then(|| self.sockets.try_next()).flatten();
        }
    }

    fn accept(&mut self, vrf: VrfName, stream: TcpStream) {
        let (Ok(remote), Ok(local)) = (stream.peer_addr(), stream.local_addr()) else { return };
        let (from, to) =
            ((vrf, remote.ip()), (local.ip(), weft_runtime::guard::first_ttl(&stream)));
        if let Some((id, guard)) =
            self.drive(|speaker, now, out| speaker.accept(now, from, to, out))
        {
            self.sockets.adopt(id, stream, guard);
        }
    }

    fn hear(&mut self, event: FibEvent) {
        match event {
            FibEvent::Connected => {
                self.is_replaying = true;
                if let Some(fib) = &mut self.fib {
                    if let Some(legacy) = fib.take_legacy() {
                        self.labels.inherit(Instant::now(), &legacy.lsps, fib);
                    }
                    self.labels.replay(fib);
                }
                self.grant_labels();
                let vrfs: Vec<_> = self.speaker.config.routers.keys().copied().collect();
                vrfs.into_iter().for_each(|vrf| self.tell(Event::Reinstall(vrf)));
                if self.fib.as_ref().is_some_and(Fib::has_lost_host_stacks) {
                    self.sockets.stop_listening(|_| true);
                    for id in self.sockets.connections() {
                        self.tell(Event::Closed(id, "fibd has restarted".into()));
                    }
                }
                self.reconcile_listeners();
            }
            FibEvent::Vrf(name, vrf) => {
                self.tell(Event::RouterId(name, vrf.and_then(|vrf| vrf.router_id)));
                match vrf {
                    Some(_) => self.tell(Event::Reinstall(name)),
                    None => self.sockets.stop_listening(|(vrf, _)| vrf == name),
                }
                for (door, keys) in
                    doors(&self.speaker.config, name).into_iter().filter(|_| vrf.is_some())
                {
                    self.sockets.listen(door, keys, None);
                }
            }
            FibEvent::Interface(name, interface) => self.tell(Event::Interface(name, interface)),
            FibEvent::Route(vrf, prefix, route) => {
                self.tell(Event::Route(vrf, prefix, route.map(|it| Foreign::of(prefix, &it))));
            }
            FibEvent::Reach(vrf, address, reach) => self.tell(Event::Reach(vrf, address, reach)),
            FibEvent::LabelsAvailable => self.grant_labels(),
            FibEvent::Lsp(label, outcome) => {
                self.labels.confirm(label, outcome).into_iter().for_each(|event| self.tell(event));
            }
            FibEvent::Bfd(peer, state) => self.tell(Event::Bfd(peer, state)),
            FibEvent::Retained => self.tell(Event::Restarted),
            FibEvent::Packet(_) | FibEvent::LostStations(..) | FibEvent::Answered => {}
        }
    }

    fn reconcile_labels(&mut self) {
        let config = &self.speaker.config;
        let events = match &mut self.fib {
            Some(fib) => self.labels.configure(Instant::now(), config, fib),
            None => fixed_labels(config),
        };
        events.into_iter().for_each(|event| self.tell(event));
        self.grant_labels();
    }

    fn grant_labels(&mut self) {
        let events = self.fib.as_mut().map(|fib| self.labels.grant(Instant::now(), fib));
        events.into_iter().flatten().for_each(|event| self.tell(event));
    }

    /// Without fibd, these are there whatever the config: later, the port could not be had.
    async fn open_standing_doors(&mut self, config: &Config) -> Result<()> {
        let stack = self.sockets.stack.clone();
        for afi in Afi::ALL.into_iter().filter(|afi| Afi::of(stack.address(*afi)) == *afi) {
            let (door, address) =
                ((VrfName::DEFAULT, afi), SocketAddr::new(stack.address(afi), PORT));
            let keys = doors(config, VrfName::DEFAULT).remove(&door).unwrap_or_default();
            match stack.listen(door, &keys).await {
                Ok(listener) => self.sockets.listen(door, keys, Some(listener)),
                // The machine may have no IPv6.
                Err(error) if !self.standing_doors.is_empty() => {
                    tracing::warn!("cannot listen on {address}: {error}");
                    continue;
                }
                Err(error) => return Err(error).context(format!("cannot listen on {address}")),
            }
            self.standing_doors.push(door);
        }
        Ok(())
    }

    /// A listener costs its VRF a host stack, so only a VRF with neighbours has one.
    fn reconcile_listeners(&mut self) {
        let config = &self.speaker.config;
        let exists =
            |vrf: &&VrfName| self.fib.as_ref().is_none_or(|it| it.vrfs().contains_key(vrf));
        let mut wanted: BTreeMap<_, _> =
            config.routers.keys().filter(exists).flat_map(|vrf| doors(config, *vrf)).collect();
        self.standing_doors.iter().for_each(|door| _ = wanted.entry(*door).or_default());
        self.sockets.stop_listening(|door| !wanted.contains_key(&door));
        wanted.into_iter().for_each(|(door, keys)| self.sockets.listen(door, keys, None));
    }
}

fn doors(config: &Config, vrf: VrfName) -> BTreeMap<Door, Keys> {
    let mut doors = BTreeMap::<Door, Keys>::new();
    for (callers, neighbor) in config.routers.get(&vrf).into_iter().flat_map(Router::callers) {
        let keys = doors.entry((vrf, Afi::of(callers.addr()))).or_default();
        keys.extend(neighbor.password.clone().map(|password| (callers, password)));
    }
    doors
}
