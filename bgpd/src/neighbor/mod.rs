//! A neighbour's state machine (RFC 4271 §8). It has a session for each of the two connections
//! that may exist until one is established.

mod bfd;
mod helper;
mod history;
mod routes;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use weft_types::{BfdPeer, BfdState, Protocol, VrfName};

use crate::config::{self, RestartRole, SentPaths};
use crate::event::{Action, Dial, Guard, Outbox};
use crate::interfaces::Interfaces;
use crate::packet::{self, AfiSafi, Code, Families, Frame, Kind, Message, Notification, Open};
use crate::rib::{Reachability, Rib, SessionId};
use crate::session::{Agreement, Session, State, after};
pub(crate) use history::{Ending, History, hex};

/// A session that has lasted this long did not fail for a reason that will recur at once.
const STABLE: Duration = Duration::from_secs(10);
/// RFC 4684 §6
const SECONDS_TO_ASK: u16 = 60;
/// How long the End-of-RIB waits for routes that lack a label or a next hop.
const SECONDS_FOR_FIBD: u16 = 10;

pub(crate) type NeighborId = (VrfName, IpAddr);

/// What a neighbour needs of its speaker while it handles one event.
pub(crate) struct Turn<'a> {
    pub(crate) now: Instant,
    pub(crate) rib: &'a mut Rib,
    pub(crate) directory: &'a mut Directory,
    pub(crate) interfaces: &'a Interfaces,
    /// Packets have been forwarded since before this process began.
    pub(crate) has_restarted: bool,
    pub(crate) out: &'a mut Outbox,
}

/// Whose each session is.
#[derive(Default)]
pub(crate) struct Directory {
    pub(crate) owners: BTreeMap<SessionId, NeighborId>,
    /// A session has come up or gone down.
    pub(crate) has_changed: bool,
    last: u64,
    jitter: fastrand::Rng,
}

impl Directory {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            owners: BTreeMap::new(),
            has_changed: false,
            last: 0,
            jitter: fastrand::Rng::with_seed(seed),
        }
    }

    fn add(&mut self, owner: NeighborId) -> SessionId {
        self.last += 1;
        self.owners.insert(SessionId(self.last), owner);
        SessionId(self.last)
    }
}

/// This router, as the neighbour sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Local {
    pub(crate) router_id: Ipv4Addr,
    pub(crate) source: Option<IpAddr>,
    pub(crate) cluster_id: Ipv4Addr,
    pub(crate) selection: config::Selection,
    pub(crate) reflects_between_clients: bool,
    pub(crate) edits_reflected: bool,
    pub(crate) restart: config::Restart,
}

/// Why no connection is being tried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Obstacle {
    #[error("it is shut down")]
    Shutdown,
    #[error("it has no remote-as")]
    NoRemoteAs,
    #[error("it has given too many routes; clear it, or raise maximum-prefix")]
    TooManyPrefixes,
    #[error("no address family is activated")]
    NoFamily,
    #[error("there is no router id")]
    NoRouterId,
    #[error("the update-source interface has no address in this VRF")]
    NoSource,
    #[error("there is no route to it")]
    Unreachable,
    #[error("it is not on a connected network; see ebgp-multihop")]
    NotConnected,
    #[error("it is passive")]
    Passive,
}

pub(crate) struct Neighbor {
    pub(crate) id: NeighborId,
    pub(crate) config: config::Neighbor,
    pub(crate) local: Result<Local, Obstacle>,
    pub(crate) history: History,
    pub(crate) logs_changes: bool,
    pub(crate) is_dynamic: bool,
    pub(crate) bfd_state: BfdState,
    /// The families in which it has routes from before its restart.
    pub(crate) stale: Families,
    pub(crate) stale_until: Option<Instant>,
    /// For giving too many routes; until then, or until it is cleared.
    barred: Option<Option<Instant>>,
    watched: Option<BfdPeer>,
    route: Result<(), Obstacle>,
    sessions: Vec<Session>,
    retry_at: Option<Instant>,
    failures: u32,
}

impl Neighbor {
    /// Idle until `configure`.
    pub(crate) fn new(id: NeighborId, config: config::Neighbor) -> Self {
        Self {
            id,
            config,
            local: Err(Obstacle::NoRouterId),
            history: History::default(),
            logs_changes: false,
            is_dynamic: false,
            bfd_state: BfdState::Idle,
            stale: Families::NONE,
            stale_until: None,
            barred: None,
            watched: None,
            route: Err(Obstacle::Unreachable),
            sessions: Vec::new(),
            retry_at: None,
            failures: 0,
        }
    }

    /// The one that has come furthest.
    pub(crate) fn session(&self) -> Option<&Session> {
        self.sessions.iter().max_by_key(|session| session.state)
    }

    pub(crate) fn state(&self) -> State {
        let waiting =
            if self.local.is_ok() && self.barred.is_none() { State::Active } else { State::Idle };
        self.session().map_or(waiting, |session| session.state)
    }

    pub(crate) fn obstacle(&self) -> Option<Obstacle> {
        let barred = self.barred.map(|_| Obstacle::TooManyPrefixes);
        barred
            .or(self.local.and(self.route).err())
            .or(self.config.passive.then_some(Obstacle::Passive))
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        let timers = self.sessions.iter().flat_map(Session::deadlines);
        timers.chain([self.retry_at, self.stale_until, self.barred.flatten()]).flatten().min()
    }

    pub(crate) fn guard(&self) -> Guard {
        let config = &self.config;
        Guard {
            ttl: config.ttl(),
            least_ttl: config.least_ttl(),
            password: config.password.clone(),
        }
    }

    /// A dynamic neighbour lasts as long as its connection, its stale routes, or its ban.
    pub(crate) fn is_spent(&self) -> bool {
        self.is_dynamic
            && self.sessions.is_empty()
            && self.stale.is_empty()
            && self.barred.is_none()
    }

    fn offer(&self, turn: &Turn<'_>) -> Option<Open> {
        let (local, config, families) = (self.local.ok()?, &self.config, self.config.families());
        let with_paths = families.those(|family| family != AfiSafi::Constraint);
        Some(Open {
            families,
            route_refresh: true,
            four_octet_as: true,
            extended_messages: true,
            sends_paths: with_paths.those(|it| config.terms(it).sent_paths != SentPaths::Best),
            receives_paths: with_paths.those(|it| !config.terms(it).refuses_paths),
            restart: self.restart_offer(local.restart.restart_time, turn),
            extended_next_hops: config.extends_next_hops && self.id.1.is_ipv6(),
            role: config.role.filter(|_| config.is_external()),
            ..Open::bare(config.shown_as(), config.timers.hold, local.router_id)
        })
    }

    /// An established session stays only if a new one would begin with the same two OPENs.
    pub(crate) fn configure(
        &mut self,
        config: config::Neighbor,
        local: Result<Local, Obstacle>,
        turn: &mut Turn<'_>,
    ) {
        if (&self.config, self.local) == (&config, local) {
            return;
        }
        let old_guard = self.guard();
        let has_new_terms = self.config.terms != config.terms;
        self.config = config;
        let old_local = std::mem::replace(&mut self.local, local);
        let survives = |session: &Session| {
            let (was, is, agreement) = (old_local.ok()?, local.ok()?, session.agreement.as_ref()?);
            let anew = Agreement::reach(&self.config, self.offer(turn)?, agreement.theirs).ok()?;
            let has_source = was.source == is.source || is.source == session.local_address;
            (anew == *agreement && old_guard == self.guard() && has_source).then_some(session.id)
        };
        let survivor = self.established().and_then(survives);
        let farewell = match &self.config.shutdown {
            Some(message) => Code::SHUTDOWN.saying(message),
            None => Code::CONFIG_CHANGE.into(),
        };
        self.end_where(|session| Some(session.id) != survivor, farewell.into(), turn);
        // Stale routes cannot be asked for again.
        let is_unfit = has_new_terms && survivor.is_none();
        if is_unfit || local.is_err() || self.config.restart == RestartRole::Neither {
            self.keep_stale(Families::NONE, turn);
        }
        self.barred = None;
        if survivor.is_some() {
            self.sessions[0].probe(turn.now);
            self.join_tables(turn);
        }
        self.follow_route(turn);
        self.reconcile_bfd(turn);
        self.hurry(turn.now);
    }

    /// The route to the neighbour may have changed.
    pub(crate) fn follow_route(&mut self, turn: &mut Turn<'_>) {
        let is_adjacent = self.config.must_be_connected();
        let route = match turn.rib.reach(self.id.0, self.id.1) {
            Reachability::Unknown | Reachability::Unreachable => Err(Obstacle::Unreachable),
            Reachability::By { protocol, .. } if is_adjacent && protocol != Protocol::Connected => {
                Err(Obstacle::NotConnected)
            }
            Reachability::By { .. } => Ok(()),
        };
        match (std::mem::replace(&mut self.route, route), route) {
            (Err(_), Ok(())) => self.hurry(turn.now),
            // The link is gone; waiting for the hold timer would only lose packets.
            (Ok(()), Err(obstacle)) => {
                let is_hopeless = |it: &Session| is_adjacent || it.state == State::Connect;
                self.end_where(is_hopeless, Ending::Cut(obstacle), turn);
                self.keep_stale(self.stale.those(|_| !is_adjacent), turn);
            }
            _ => {}
        }
    }

    /// Something has changed that gives a connection a new chance.
    pub(crate) fn hurry(&mut self, now: Instant) {
        self.failures = 0;
        self.retry_at = self.sessions.is_empty().then_some(now);
    }

    pub(crate) fn stop(&mut self, farewell: Notification, turn: &mut Turn<'_>) {
        self.failures = 0;
        if self.barred.take().is_some() {
            self.hurry(turn.now);
        }
        self.end_where(|_| true, farewell.into(), turn);
        self.keep_stale(Families::NONE, turn);
    }

    pub(crate) fn remove(mut self, turn: &mut Turn<'_>) {
        self.stop(Code::DECONFIGURED.into(), turn);
        self.watch(None, turn);
    }

    /// `None` if the connection is not wanted.
    pub(crate) fn accept(
        &mut self,
        local_address: IpAddr,
        turn: &mut Turn<'_>,
    ) -> Option<SessionId> {
        // RFC 4271 §6.8: an established session is not given up for a new connection, unless the
        // neighbour restarts gracefully. But if it has restarted at all, a keepalive on the old one
        // draws the reset that ends it.
        if let Some(old) = self.sessions.iter_mut().find(|it| it.state == State::Established) {
            old.probe(turn.now);
            old.agreement.as_ref()?.their_restart().filter(|it| !it.families.is_empty())?;
        }
        let offer = self.offer(turn).filter(|_| self.barred.is_none())?;
        let is_replaced = |it: &Session| !it.is_outgoing && it.state != State::Established;
        self.end_where(is_replaced, Code::COLLISION.into(), turn);
        let mut session = Session::new(turn.directory.add(self.id), false, None);
        session.open(turn.now, local_address, &offer);
        self.history.count_sent(Kind::Open, 1);
        self.retry_at = None;
        self.sessions.push(session);
        self.sessions.last().map(|session| session.id)
    }

    fn position(&self, id: SessionId) -> Option<usize> {
        self.sessions.iter().position(|session| session.id == id)
    }

    pub(crate) fn connected(&mut self, id: SessionId, local_address: IpAddr, turn: &Turn<'_>) {
        if let (Some(at), Some(offer)) = (self.position(id), self.offer(turn)) {
            self.sessions[at].open(turn.now, local_address, &offer);
            self.history.count_sent(Kind::Open, 1);
            self.history.connect_error = None;
        }
    }

    pub(crate) fn sent(&mut self, id: SessionId) {
        if let Some(at) = self.position(id) {
            self.sessions[at].is_writing = false;
        }
    }

    pub(crate) fn receive(&mut self, id: SessionId, bytes: &[u8], turn: &mut Turn<'_>) {
        let Some(at) = self.position(id) else { return };
        let mut stream = std::mem::take(&mut self.sessions[at].inbound);
        stream.extend_from_slice(bytes);
        let (mut rest, mut last) = (&stream[..], &stream[..]);
        match self.read(id, &mut rest, &mut last, turn) {
            Ok(at) => self.sessions[at].inbound.extend_from_slice(rest),
            Err(ending) => {
                if let Ending::Sent(Notification { code, .. }) = &ending
                    && !code.is_cease()
                {
                    self.note_fault(code, last, turn);
                }
                self.end(id, ending, turn);
            }
        }
    }

    /// Handles each whole message. Gives the session's position.
    fn read<'a>(
        &mut self,
        id: SessionId,
        stream: &mut &'a [u8],
        message: &mut &'a [u8],
        turn: &mut Turn<'_>,
    ) -> Result<usize, Ending> {
        loop {
            let at = self.position(id).ok_or(Code::COLLISION)?;
            let dialect = self.sessions[at].receiving();
            *message = stream.get(..packet::HEADER_LEN).unwrap_or(stream);
            let Some(frame) = Frame::first_of(stream, dialect)? else { return Ok(at) };
            (*message, *stream) = stream.split_at(frame.bytes.len());
            self.history.received[frame.kind as usize - 1] += 1;
            let session = &mut self.sessions[at];
            session.restart_hold_timer(turn.now);
            // RFC 4271 §8.2.2, RFC 6608 §4
            let unexpected = |code: Code| Err(code.with(&[frame.kind as u8]).into());
            match (session.state, frame.decode(dialect)?) {
                (_, Message::Notification(it)) => return Err(Ending::Received(it)),
                (State::OpenSent, Message::Open(theirs)) => self.confirm(id, theirs, turn)?,
                (State::OpenConfirm, Message::Keepalive) => self.establish(at, turn),
                (State::Established, Message::Keepalive) => {}
                (State::Established, Message::Update(update)) => {
                    self.update(at, update, frame.bytes, turn)?
                }
                (State::Established, Message::RouteRefresh { family, subtype }) => {
                    self.refresh(family.filter(|_| subtype == 0), turn)
                }
                (State::Established, _) => return unexpected(Code::UNEXPECTED_IN_ESTABLISHED),
                (State::OpenConfirm, _) => return unexpected(Code::UNEXPECTED_IN_OPEN_CONFIRM),
                (_, _) => return unexpected(Code::UNEXPECTED_IN_OPEN_SENT),
            }
        }
    }

    fn confirm(&mut self, id: SessionId, theirs: Open, turn: &mut Turn<'_>) -> Result<(), Ending> {
        let ours = self.offer(turn).ok_or(Code::CONFIG_CHANGE)?;
        let agreement = Agreement::reach(&self.config, ours, theirs)?;
        // RFC 4724 §5. Just after a session has come up, another connection is only a late rival.
        if let Some(old) = self.established().map(|old| old.id) {
            let is_old = self.history.changed_at.is_some_and(|up| up + STABLE <= turn.now);
            if !is_old && !theirs.restart.is_some_and(|it| it.is_restarting) {
                return Err(Code::COLLISION.into());
            }
            self.end(old, Ending::Lost("the neighbour has restarted".into()), turn);
        }
        let at = self.position(id).ok_or(Code::COLLISION)?;
        // RFC 4271 §6.8, RFC 6286 §2.3: the connection that the greater opened is the one to stay.
        let outgoing_wins = (ours.router_id, ours.asn) > (theirs.router_id, theirs.asn);
        // The greater counts its own from when it sends OPEN there, and else gives it up. Otherwise
        // the lesser could establish one connection just as the greater keeps the other.
        let collides = self.sessions.iter().filter(|other| other.id != id).any(|other| {
            other.state == State::OpenConfirm
                || (outgoing_wins && other.is_outgoing && other.expects_open(turn.now))
        });
        let session = &mut self.sessions[at];
        if collides && session.is_outgoing != outgoing_wins {
            return Err(Code::COLLISION.into());
        }
        packet::keepalive(&mut session.outbound);
        self.history.count_sent(Kind::Keepalive, 1);
        session.state = State::OpenConfirm;
        session.keepalive_at = after(turn.now, agreement.keepalive_interval(&self.config));
        session.agreement = Some(agreement);
        session.restart_hold_timer(turn.now);
        let loses = |other: &Session| other.id != id && (collides || other.state == State::Connect);
        self.end_where(loses, Code::COLLISION.into(), turn);
        Ok(())
    }

    fn establish(&mut self, at: usize, turn: &mut Turn<'_>) {
        let session = &mut self.sessions[at];
        session.state = State::Established;
        let asks = session.families().contains(AfiSafi::Constraint);
        session.asks_until = after(turn.now, SECONDS_TO_ASK).filter(|_| asks);
        session.patient_until = after(turn.now, SECONDS_FOR_FIBD);
        turn.directory.has_changed = true;
        self.welcome_back(at, turn);
        self.join_tables(turn);
        self.end_where(|other| other.state != State::Established, Code::COLLISION.into(), turn);
        self.reconcile_bfd(turn);
        self.history.established += 1;
        self.history.changed_at = Some(turn.now);
        self.history.connect_error = None;
        self.log_change(format_args!("up"));
    }

    fn log_change(&self, change: std::fmt::Arguments<'_>) {
        let (vrf, address) = self.id;
        match self.logs_changes {
            true => tracing::info!(%vrf, "neighbour {address} is {change}"),
            false => tracing::debug!(%vrf, "neighbour {address} is {change}"),
        }
    }

    fn end_where(
        &mut self,
        is_due: impl Fn(&Session) -> bool,
        ending: Ending,
        turn: &mut Turn<'_>,
    ) {
        while let Some(session) = self.sessions.iter().find(|session| is_due(session)) {
            self.end(session.id, ending.clone(), turn);
        }
    }

    pub(crate) fn end(&mut self, id: SessionId, ending: Ending, turn: &mut Turn<'_>) {
        let Some(mut session) = self.position(id).map(|at| self.sessions.remove(at)) else {
            return;
        };
        if let (Ending::Sent(notification), true) = (&ending, session.state > State::Connect) {
            notification.encode(&mut session.outbound);
            self.history.count_sent(Kind::Notification, 1);
        }
        turn.directory.owners.remove(&id);
        turn.out.push(Action::Close(id, session.outbound.split().freeze()));

        if session.state == State::Established {
            self.leave_tables(&session, &ending, turn);
            turn.directory.has_changed = true;
            if self.history.changed_at.replace(turn.now).is_some_and(|up| up + STABLE <= turn.now) {
                self.failures = 0;
            }
            self.history.dropped += 1;
            self.log_change(format_args!("down: {ending}"));
        }
        let is_collision =
            |it: &Notification| it.code == Code::COLLISION && !self.sessions.is_empty();
        match (session.state, ending) {
            (State::Connect, Ending::Lost(reason)) => self.history.connect_error = Some(reason),
            (State::Connect, _) => {}
            (state, Ending::Lost(_))
                if state < State::Established && self.state() > State::Connect => {}
            // Failed attempts must not hide why the session went down.
            (state, Ending::Lost(reason))
                if state < State::Established && self.history.dropped > 0 =>
            {
                self.history.connect_error = Some(reason);
            }
            (_, Ending::Sent(it) | Ending::Received(it)) if is_collision(&it) => {}
            (_, ending) => self.history.last_ending = Some((turn.now, ending)),
        }
        if self.sessions.is_empty() {
            self.back_off(turn);
        }
    }

    /// Doubles from a second up to the connect timer, with the jitter of RFC 4271 §10.
    fn back_off(&mut self, turn: &mut Turn<'_>) {
        let seconds = (1u64 << self.failures.min(16)).min(self.config.connect_retry.into());
        self.failures = self.failures.saturating_add(1);
        let delay = Duration::from_millis(seconds * turn.directory.jitter.u64(750..=1000));
        self.retry_at = Some(turn.now + delay);
    }

    pub(crate) fn expire_timers(&mut self, turn: &mut Turn<'_>) {
        let now = turn.now;
        let has_expired = |session: &Session| session.expires_at.is_some_and(|at| at <= now);
        let is_unanswered = |it: &Session| it.state == State::Connect && has_expired(it);
        self.end_where(is_unanswered, Ending::Lost("no answer".into()), turn);
        self.end_where(has_expired, Code::HOLD_TIMER_EXPIRED.into(), turn);

        if self.stale_until.is_some_and(|at| at <= now) {
            self.keep_stale(Families::NONE, turn);
        }
        if self.barred.take_if(|until| until.is_some_and(|at| at <= now)).is_some() {
            self.hurry(now);
        }

        for session in &mut self.sessions {
            session.quiet_until.take_if(|at| *at <= now);
            session.asks_until.take_if(|at| *at <= now);
            session.patient_until.take_if(|at| *at <= now);
            let is_due = session.keepalive_at.is_some_and(|at| at <= now);
            let Some(agreement) = session.agreement.as_ref().filter(|_| is_due) else { continue };
            session.keepalive_at = after(now, agreement.keepalive_interval(&self.config));
            // Whatever waits already will do as well, and a deaf peer must not fill memory.
            if session.outbound.is_empty() {
                packet::keepalive(&mut session.outbound);
                self.history.count_sent(Kind::Keepalive, 1);
            }
        }

        if self.retry_at.take_if(|at| *at <= now).is_some()
            && let (Ok(Local { source, .. }), None) = (self.local, self.obstacle())
        {
            let (id, (vrf, destination)) = (turn.directory.add(self.id), self.id);
            // However short the timer, a handshake gets the time to lose a packet or two.
            self.sessions.push(Session::new(
                id,
                true,
                after(now, self.config.connect_retry.max(4)),
            ));
            turn.out
                .push(Action::Connect(id, Dial { vrf, source, destination, guard: self.guard() }));
        }
    }
}
