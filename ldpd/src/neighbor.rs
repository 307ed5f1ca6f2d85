//! A router whose hellos we hear, and the opening and closing of its session (RFC 5036 §2.5).

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tracing::{debug, info};
use weft_types::Afi;

use crate::config::{Config, Terms};
use crate::discovery::{Adjacency, Channel};
use crate::event::{ConnectionId, Dial, Ends, Output, Supply, Tcp};
use crate::instance::Scene;
use crate::packet::{LsrId, Message, Reference, Status};
use crate::peer::Peer;
use crate::restart::Restart;
use crate::session::{Counters, Ending, Session};

/// fibd does not count a default route as reaching an address, so we try one now and then.
const WAIT_FOR_ROUTE: Duration = Duration::from_secs(5);
/// Each of these doubles with every failure, from the first value to the second.
const RETRY: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(15)];
/// The neighbour may have no route back yet, and the kernel would wait a second to find out.
const TIME_TO_CONNECT: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(15)];
/// §2.5.3
const BACKOFF: [Duration; 2] = [Duration::from_secs(15), Duration::from_secs(120)];
/// A session that has lasted so long wipes out the failures before it.
const STABLE: Duration = Duration::from_secs(15);

pub(crate) fn doubled([least, most]: [Duration; 2], times: u8) -> Duration {
    most.min(least * (1 << times.min(16)))
}

pub(crate) type Neighbors = BTreeMap<LsrId, Neighbor>;

pub(crate) enum Connection {
    /// Until we try again.
    Idle(Instant, Wait),
    Dialling {
        id: ConnectionId,
        terms: Terms,
        min_ttl: u8,
        until: Instant,
    },
    Open(Box<Session>),
}

/// What ends a wait early.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wait {
    /// A route to the neighbour.
    Route,
    /// That, or a hello: its port may have opened.
    Hello,
    /// A change of config, on either side.
    Config,
}

pub(crate) struct Neighbor {
    pub id: LsrId,
    pub transport: IpAddr,
    /// By channel and source address.
    pub adjacencies: BTreeMap<(Channel, IpAddr), Adjacency>,
    pub is_reachable: bool,
    pub connection: Connection,
    /// There is one while the session is operational.
    pub peer: Option<Peer>,
    pub last_error: Option<String>,
    /// A hello should go to it now.
    pub is_due_hello: bool,
    /// Our LSR id and transport address.
    local: LsrId,
    near: IpAddr,
    /// The session has them while there is one.
    counters: Counters,
    had_session: bool,
    failures: u8,
    rejections: u8,
}

impl Neighbor {
    pub(crate) fn new(
        now: Instant,
        (local, near): (LsrId, IpAddr),
        (id, transport): (LsrId, IpAddr),
    ) -> Self {
        Self {
            id,
            transport,
            adjacencies: BTreeMap::new(),
            is_reachable: false,
            connection: Connection::Idle(now + WAIT_FOR_ROUTE, Wait::Route),
            peer: None,
            last_error: None,
            is_due_hello: false,
            local,
            near,
            counters: Counters::default(),
            had_session: false,
            failures: 0,
            rejections: 0,
        }
    }

    /// §2.5.2: the higher transport address connects.
    pub(crate) fn we_are_active(&self) -> bool {
        self.near > self.transport
    }

    /// Whether this call is the one that we wait for.
    pub(crate) fn expects(&self, ends: Ends) -> bool {
        (self.near, self.transport) == (ends.local.ip(), ends.remote.ip())
            && self.connection_id().is_none()
            && !self.we_are_active()
            && !self.is_noncompliant()
    }

    /// RFC 7552 §6.1.1, 3c
    pub(crate) fn is_noncompliant(&self) -> bool {
        Afi::ALL.into_iter().all(|afi| {
            self.adjacencies
                .iter()
                .any(|((via, _), own)| via.afi() == afi && own.hello.dual_stack.is_none())
        })
    }

    pub(crate) fn terms(&self, config: &Config) -> Terms {
        config.terms(self.id, Afi::of(self.transport))
    }

    /// IPv6 offers GTSM without a word (RFC 7552 §9). A targeted session may take any path.
    pub(crate) fn min_ttl(&self, config: &Config) -> u8 {
        let is_near = self.adjacencies.keys().all(|(via, _)| via.link().is_some());
        let offers_gtsm =
            self.transport.is_ipv6() || self.adjacencies.values().any(|own| own.hello.gtsm);
        config.min_ttl(self.id, Afi::of(self.transport), is_near && offers_gtsm)
    }

    /// There is one while the session is operational.
    pub(crate) fn exchange(&mut self) -> Option<(&mut Peer, &mut Session)> {
        let Connection::Open(session) = &mut self.connection else { return None };
        Some((self.peer.as_mut()?, session))
    }

    pub(crate) fn session(&self) -> Option<&Session> {
        if let Connection::Open(session) = &self.connection { Some(session) } else { None }
    }

    pub(crate) fn counters(&self) -> &Counters {
        self.session().map_or(&self.counters, |session| &session.counters)
    }

    pub(crate) fn connection_id(&self) -> Option<ConnectionId> {
        match &self.connection {
            Connection::Idle(..) => None,
            Connection::Dialling { id, .. } => Some(*id),
            Connection::Open(session) => Some(session.connection),
        }
    }

    pub(crate) fn end_wait(&mut self, now: Instant, reason: Wait) {
        if let Connection::Idle(until, wait) = &mut self.connection
            && (*wait == reason || (*wait, reason) == (Wait::Hello, Wait::Route))
        {
            *until = now;
        }
    }

    pub(crate) fn set_reachable(&mut self, now: Instant, is_reachable: bool) {
        if !std::mem::replace(&mut self.is_reachable, is_reachable) && is_reachable {
            self.failures = 0;
            self.end_wait(now, Wait::Route);
            if let Connection::Dialling { until, .. } = &mut self.connection {
                *until = now;
            }
        }
    }

    pub(crate) fn recovery(&self, now: Instant, restart: &Restart, config: &Config) -> Duration {
        restart.recovery(now, self.id, self.had_session, config)
    }

    pub(crate) fn open(
        &mut self,
        now: Instant,
        connection: (ConnectionId, Ends),
        proposal: (Terms, u8, Duration),
    ) {
        let (ids, counters) = ((self.local.into(), self.id.into()), &mut self.counters);
        let session = Session::new(now, connection, ids, proposal, std::mem::take(counters));
        self.connection = Connection::Open(Box::new(session));
    }

    /// If the neighbour has restarted, its TCP answers this with a reset.
    pub(crate) fn probe(&mut self) {
        if let (Connection::Open(session), Some(_)) = (&mut self.connection, &self.peer)
            && session.has_room()
        {
            session.send(Message::Keepalive);
        }
    }

    pub(crate) fn handle(&mut self, event: Tcp, scene: &mut Scene<'_>) -> Result<(), Ending> {
        match (&mut self.connection, event) {
            (_, Tcp::Closed(error)) => return Err(Ending::Lost(error)),
            (Connection::Dialling { id, terms, min_ttl, .. }, Tcp::Connected(ends)) => {
                let (id, terms, min_ttl) = (*id, terms.clone(), *min_ttl);
                let recovery = self.recovery(scene.now, scene.restart, scene.config);
                self.open(scene.now, (id, ends), (terms, min_ttl, recovery));
            }
            (Connection::Open(session), Tcp::Sent) => session.sent(),
            (Connection::Open(session), Tcp::Received(bytes)) => {
                session.feed(&bytes);
                while let Some(message) = self.next_message(scene)?
                    && let Some((peer, session)) = self.exchange()
                {
                    peer.receive(message, session, scene)?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn next_message(
        &mut self,
        scene: &mut Scene<'_>,
    ) -> Result<Option<(Reference, Message)>, Ending> {
        let Connection::Open(session) = &mut self.connection else { return Ok(None) };
        let message = session.next(scene.now)?;
        if session.is_operational() && self.peer.is_none() {
            info!(neighbor = %self.id, "the session is up");
            (self.peer, self.had_session) = (Some(scene.welcome(self.id, session.restart)), true);
            self.update_peer(scene);
            scene.wires.touch_those_to(self.id);
        }
        Ok(message)
    }

    /// Gives the peer what its hellos tell of it.
    fn update_peer(&mut self, scene: &mut Scene<'_>) {
        let Some(peer) = &mut self.peer else { return };
        let sources =
            self.adjacencies.keys().filter_map(|(via, source)| Some((*source, via.link()?)));
        peer.profile.sources.clear();
        peer.profile.sources.extend(sources);
        let is_dual_stack = self.adjacencies.values().any(|own| own.hello.dual_stack.is_some());
        let families: &[Afi] = match self.transport {
            _ if is_dual_stack && scene.is_dual_stack => &Afi::ALL,
            IpAddr::V4(_) => &[Afi::Ipv4],
            IpAddr::V6(_) => &[Afi::Ipv6],
        };
        peer.set_families(families, scene);
    }

    /// When the peer has had the time to send its labels, unless it has said that it has.
    pub(crate) fn sync_deadline(&self, config: &Config) -> Option<Instant> {
        self.peer.as_ref().filter(|peer| !peer.is_synchronized)?;
        Some(self.session()?.since + config.sync_wait())
    }

    pub(crate) fn next_deadline(&self, config: &Config) -> Instant {
        let own = match &self.connection {
            Connection::Idle(until, _) | Connection::Dialling { until, .. } => *until,
            Connection::Open(session) => session.next_deadline(),
        };
        (self.adjacencies.values().filter_map(Adjacency::expiry))
            .chain(self.peer.as_ref().and_then(|peer| peer.downstream.next_deadline()))
            .chain(self.peer.as_ref().and_then(|peer| peer.stale_until))
            .chain(self.sync_deadline(config))
            .fold(own, Instant::min)
    }

    /// Whether the connection may go on, as the config, the hellos and the time now are.
    pub(crate) fn check(&mut self, scene: &mut Scene<'_>) -> Result<(), Ending> {
        let (now, terms, min_ttl) =
            (scene.now, self.terms(scene.config), self.min_ttl(scene.config));
        self.update_peer(scene);
        if self.sync_deadline(scene.config).is_some_and(|time| time <= now) {
            self.peer.iter_mut().for_each(|peer| peer.is_synchronized = true);
        }
        let is_noncompliant = self.is_noncompliant();
        match &mut self.connection {
            Connection::Idle(..) => Ok(()),
            _ if is_noncompliant => Err(Ending::Sent(
                Status::DUAL_STACK_NONCOMPLIANCE.into(),
                "it greets in both families, and states no preference",
            )),
            Connection::Dialling { until, .. } if *until <= now => {
                let hint = if terms.password.is_some() { ", or its password differs" } else { "" };
                Err(Ending::Lost(format!("no answer from the transport address{hint}")))
            }
            Connection::Dialling { .. } => Ok(()),
            Connection::Open(session) if session.terms != terms => {
                Err(Ending::shutdown("the hold time, the password or the mode has changed"))
            }
            Connection::Open(session) => {
                if std::mem::replace(&mut session.min_ttl, min_ttl) != min_ttl {
                    scene.out.push(Output::MinTtl(session.connection, min_ttl));
                }
                session.run_timers(now)
            }
        }
    }

    /// Connects if it is time to. The passive side can only invite the other with a hello: FRR
    /// tries when it hears one, and may have had no route at the last.
    pub(crate) fn call_if_due(&mut self, supply: &mut impl Supply, scene: &mut Scene<'_>) {
        let now = scene.now;
        if !matches!(self.connection, Connection::Idle(until, _) if until <= now) {
            return;
        }
        if !self.we_are_active() || self.is_noncompliant() {
            self.is_due_hello |= self.is_reachable;
            self.connection = Connection::Idle(now + doubled(RETRY, self.failures), Wait::Route);
            self.failures = self.failures.saturating_add(1);
            return;
        }
        // It takes the connection only once it has a hello of ours.
        self.is_due_hello = true;
        let (id, until) = (supply.connection_id(), now + doubled(TIME_TO_CONNECT, self.failures));
        let (terms, min_ttl) = (self.terms(scene.config), self.min_ttl(scene.config));
        let (source, destination, password) = (self.near, self.transport, terms.password.clone());
        self.connection = Connection::Dialling { id, terms, min_ttl, until };
        scene.out.push(Output::Connect(id, Dial { source, destination, min_ttl, password }));
    }

    /// Sends what there is to send.
    pub(crate) fn flush(&mut self, scene: &mut Scene<'_>) -> Result<(), Ending> {
        let Connection::Open(session) = &mut self.connection else { return Ok(()) };
        if let Some(peer) = &mut self.peer {
            peer.flush(session, scene)?;
        }
        let bytes = session.output(scene.now);
        scene.out.extend(bytes.map(|bytes| Output::Send(session.connection, bytes)));
        Ok(())
    }

    /// Ends the connection, if there is one, and forgets what came over it.
    pub(crate) fn close(&mut self, ending: Ending, scene: &mut Scene<'_>) {
        let Some(id) = self.connection_id() else { return };
        let (delay, wait) = self.pause_after(scene.now, &ending);
        let offer = self.session().and_then(|session| session.restart);
        let offer = offer.filter(|_| ending.is_accident() && self.is_reachable);
        let mut last_bytes = Bytes::new();
        let idle = Connection::Idle(scene.now + delay, wait);
        if let Connection::Open(mut session) = std::mem::replace(&mut self.connection, idle) {
            // §3.5.1.1: a Shutdown during initialization is answered with one.
            if ending == Ending::Received(Status::SHUTDOWN) && !session.is_operational() {
                session.send(Message::Notification(Status::SHUTDOWN.into()));
            } else if let Ending::Sent(notification, _) = ending {
                session.send(Message::Notification(notification));
            }
            (last_bytes, self.counters) = (session.writer.take(), session.counters);
        }
        scene.out.push(Output::Close(id, last_bytes));
        if let Some(peer) = self.peer.take() {
            info!(neighbor = %self.id, "the session is down: {ending}");
            scene.part_with(peer, self.transport, offer);
            scene.wires.touch_those_to(self.id);
            self.adjacencies.values_mut().for_each(|adjacency| adjacency.is_answered = false);
        } else {
            debug!(neighbor = %self.id, "no session: {ending}");
        }
        self.last_error = Some(ending.to_string());
    }

    /// Only an initialization that was rejected for its contents backs off as §2.5.3 demands. No
    /// Hello is a race, which our next hello settles.
    fn pause_after(&mut self, now: Instant, ending: &Ending) -> (Duration, Wait) {
        let is_rejection = match ending {
            Ending::Received(status) => *status != Status::NO_HELLO,
            Ending::Sent(notification, _) => notification.about.kind != 0,
            Ending::Lost(_) => false,
        };
        let (is_stable, is_up) = match self.session().filter(|session| session.is_operational()) {
            Some(session) => (session.since + STABLE <= now, true),
            None => (false, false),
        };
        let failures = if is_stable { 0 } else { self.failures };
        let rejections = if is_up { 0 } else { self.rejections };
        (self.failures, self.rejections) = (failures.saturating_add(1), rejections);
        match self.connection {
            Connection::Open(_) if is_rejection && !is_up => {
                self.rejections = rejections.saturating_add(1);
                (doubled(BACKOFF, rejections), Wait::Config)
            }
            _ if !self.is_reachable => (WAIT_FOR_ROUTE, Wait::Route),
            Connection::Dialling { until, .. } if until <= now => (Duration::ZERO, Wait::Hello),
            Connection::Dialling { .. } => (doubled(RETRY, failures), Wait::Hello),
            _ => (doubled(RETRY, failures), Wait::Route),
        }
    }

    /// Starts again without delay, as an operator who asks for it expects.
    pub(crate) fn forgive(&mut self, now: Instant) {
        (self.failures, self.rejections) = (0, 0);
        if let Connection::Idle(until, _) = &mut self.connection {
            *until = now + RETRY[0];
        }
    }
}
