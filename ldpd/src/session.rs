//! One TCP connection: its PDUs, its initialization and its keepalives (RFC 5036 §2.5).

use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};

use crate::config::Terms;
use crate::discard::{Discard, Tally};
use crate::event::{ConnectionId, Ends};
use crate::packet::read::{Item, Pdu, pdu_size};
use crate::packet::write::Writer;
use crate::packet::{
    Attributes, Capabilities, DEFAULT_MAX_PDU, FtSession, Init, Kind, LdpId, Message, Notification,
    Reference, Status, VERSION,
};

const TIME_TO_INITIALIZE: Duration = Duration::from_secs(15);
/// What we have to say unasked waits, as state, while so many bytes do.
const FULL: usize = 64 << 10;
/// Answers cannot wait so. This is room for releasing every mapping that a peer may have.
const MAX_UNSENT: usize = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Initialized,
    OpenSent,
    OpenReceived,
    Operational,
}

/// Why a session ends.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Ending {
    #[error("sent {status}: {1}", status = .0.status)]
    Sent(Notification, &'static str),
    #[error("received {0}")]
    Received(Status),
    #[error("{0}")]
    Lost(String),
}

impl Ending {
    pub(crate) fn shutdown(why: &'static str) -> Self {
        Self::Sent(Status::SHUTDOWN.into(), why)
    }

    /// Whether nobody has chosen it, so that the peer may be restarting.
    pub(crate) fn is_accident(&self) -> bool {
        match *self {
            Self::Sent(Notification { status, .. }, _) | Self::Received(status) => {
                [Status::HOLD_TIMER_EXPIRED, Status::KEEPALIVE_EXPIRED].contains(&status)
            }
            Self::Lost(_) => true,
        }
    }

    /// What happened, without what we did about it.
    pub(crate) fn cause(&self) -> String {
        if let Self::Sent(_, why) = self { why.to_string() } else { self.to_string() }
    }
}

/// A neighbour's counters, which outlast its sessions.
#[derive(Debug, Default)]
pub(crate) struct Counters {
    pub sent: Tally<Kind>,
    pub received: Tally<Kind>,
    pub discards: Tally<Discard>,
    pub last_advice: Option<Status>,
}

pub(crate) struct Session {
    pub connection: ConnectionId,
    pub ends: Ends,
    pub terms: Terms,
    /// Segments that arrive with less are dropped.
    pub min_ttl: u8,
    pub state: State,
    /// When it entered that state.
    pub since: Instant,
    /// As negotiated, in seconds.
    pub holdtime: u16,
    /// As negotiated.
    pub is_on_demand: bool,
    /// The peer's.
    pub capabilities: Capabilities,
    /// The peer's, if both have graceful restart.
    pub restart: Option<FtSession>,
    pub counters: Counters,
    pub writer: Writer,
    /// Ours.
    recovery: Duration,
    local: LdpId,
    remote: LdpId,
    stream: BytesMut,
    pdu: Option<Pdu>,
    heard: Instant,
    spoke: Instant,
    is_sending: bool,
}

impl Session {
    pub(crate) fn new(
        now: Instant,
        (connection, ends): (ConnectionId, Ends),
        (local, remote): (LdpId, LdpId),
        (terms, min_ttl, recovery): (Terms, u8, Duration),
        counters: Counters,
    ) -> Self {
        let mut session = Self {
            connection,
            ends,
            min_ttl,
            state: State::Initialized,
            since: now,
            holdtime: terms.holdtime,
            is_on_demand: false,
            capabilities: Capabilities::NONE,
            restart: None,
            recovery,
            terms,
            counters,
            writer: Writer::new(local),
            local,
            remote,
            stream: BytesMut::new(),
            pdu: None,
            heard: now,
            spoke: now,
            is_sending: false,
        };
        // §2.5.2
        if ends.local.ip() > ends.remote.ip() {
            session.propose();
            session.state = State::OpenSent;
        }
        session
    }

    pub(crate) fn is_operational(&self) -> bool {
        self.state == State::Operational
    }

    /// A.2.6
    pub(crate) fn is_loop(&self, attributes: &Attributes) -> bool {
        self.terms.loop_limit.is_some_and(|limit| {
            attributes.hops.is_some_and(|hops| hops > limit)
                || attributes.path.len() > limit.into()
                || attributes.path.contains(&self.local.lsr)
        })
    }

    /// Gives the message's id.
    pub(crate) fn send(&mut self, message: Message) -> u32 {
        self.counters.sent.count(message.kind());
        self.writer.push(&message)
    }

    pub(crate) fn notify(&mut self, status: Status, about: Reference) {
        self.send(Message::Notification(Notification::new(status, about)));
    }

    pub(crate) fn has_room(&self) -> bool {
        self.writer.len() < FULL
    }

    /// The bytes to send now. One write is under way at a time.
    pub(crate) fn output(&mut self, now: Instant) -> Option<Bytes> {
        if self.is_sending || self.writer.len() == 0 {
            return None;
        }
        (self.is_sending, self.spoke) = (true, now);
        Some(self.writer.take())
    }

    pub(crate) fn sent(&mut self) {
        self.is_sending = false;
    }

    pub(crate) fn feed(&mut self, bytes: &[u8]) {
        self.stream.extend_from_slice(bytes);
    }

    /// Works through what was fed, up to the next message about addresses or labels.
    pub(crate) fn next(&mut self, now: Instant) -> Result<Option<(Reference, Message)>, Ending> {
        use State::*;
        while let Some((about, message)) = self.next_item(now) {
            if self.writer.len() > MAX_UNSENT {
                return Err(Ending::shutdown("the peer does not read"));
            }
            if let Ok(Some(message)) = &message {
                self.counters.received.count(message.kind());
            }
            // §2.5.4
            match (self.state, message) {
                (_, Err(status)) => self.refuse(status, about)?,
                (_, Ok(Some(Message::Notification(notification)))) if notification.is_fatal => {
                    return Err(Ending::Received(notification.status));
                }
                (Initialized | OpenSent, Ok(Some(Message::Init(offer)))) => {
                    self.accept(offer, about)?;
                }
                (OpenReceived, Ok(Some(Message::Keepalive))) => {
                    (self.state, self.since) = (Operational, now);
                }
                (Initialized | OpenSent | OpenReceived, _)
                | (Operational, Ok(Some(Message::Init(_) | Message::Hello(_)))) => {
                    let notification = Notification::new(Status::SHUTDOWN, about);
                    return Err(Ending::Sent(notification, "a message came out of turn"));
                }
                (Operational, Ok(None)) => self.counters.discards.count(Discard::IgnorableMessage),
                (Operational, Ok(Some(Message::Keepalive))) => {}
                (Operational, Ok(Some(Message::Notification(advice)))) => {
                    self.counters.last_advice = Some(advice.status);
                    return Ok(Some((about, Message::Notification(advice))));
                }
                (Operational, Ok(Some(Message::Capability { announced, withdrawn }))) => {
                    self.capabilities = self.capabilities.changed(announced, withdrawn);
                }
                (Operational, Ok(Some(message))) => return Ok(Some((about, message))),
            }
        }
        Ok(None)
    }

    fn next_item(&mut self, now: Instant) -> Option<Item> {
        loop {
            if let Some(item) = self.pdu.as_mut().and_then(Pdu::next) {
                return Some(item);
            }
            match self.next_pdu() {
                Ok(Some(pdu)) => (self.pdu, self.heard) = (Some(pdu), now),
                Ok(None) => return None,
                Err(status) => return Some((Reference::default(), Err(status))),
            }
        }
    }

    fn next_pdu(&mut self) -> Result<Option<Pdu>, Status> {
        let Some(size) = pdu_size(&self.stream, self.writer.max_pdu)? else { return Ok(None) };
        match Pdu::new(self.stream.split_to(size).freeze())? {
            pdu if pdu.sender == self.remote => Ok(Some(pdu)),
            _ if self.state == State::Initialized => Err(Status::NO_HELLO),
            _ => Err(Status::BAD_LDP_ID),
        }
    }

    /// Answers a faulty message. Until the session is up, any fault ends it (§2.5.3).
    pub(crate) fn refuse(&mut self, status: Status, about: Reference) -> Result<(), Ending> {
        self.counters.discards.count(Discard::Faulty(status));
        if status.is_fatal() {
            return Err(Ending::Sent(Notification::new(status, about), "the peer is at fault"));
        }
        self.notify(status, about);
        if self.is_operational() {
            return Ok(());
        }
        Err(Ending::Sent(Notification::new(Status::SHUTDOWN, about), "the peer is at fault"))
    }

    fn propose(&mut self) {
        self.send(Message::Init(Init {
            version: VERSION,
            keepalive_time: self.terms.holdtime,
            on_demand: self.terms.is_on_demand,
            loop_detection: self.terms.loop_limit.is_some(),
            path_vector_limit: self.terms.loop_limit.unwrap_or(0),
            max_pdu: DEFAULT_MAX_PDU,
            receiver: self.remote,
            capabilities: Capabilities::ALL,
            restart: self.terms.reconnect.map(|seconds| FtSession {
                reconnect: u32::from(seconds) * 1000,
                recovery: self.recovery.as_millis() as u32,
            }),
        }));
    }

    /// §3.5.3. Off ATM and Frame Relay, either side's proposal of unsolicited advertisement prevails.
    fn accept(&mut self, offer: Init, about: Reference) -> Result<(), Ending> {
        if offer.version != VERSION {
            return self.refuse(Status::BAD_VERSION, about);
        } else if offer.receiver != self.local {
            return self.refuse(Status::NO_HELLO, about);
        } else if offer.keepalive_time == 0 {
            return self.refuse(Status::BAD_KEEPALIVE_TIME, about);
        }
        self.holdtime = self.holdtime.min(offer.keepalive_time);
        self.is_on_demand = self.terms.is_on_demand && offer.on_demand;
        self.capabilities = offer.capabilities;
        self.restart = self.terms.reconnect.and(offer.restart);
        if offer.max_pdu > 255 {
            self.writer.max_pdu = DEFAULT_MAX_PDU.min(offer.max_pdu);
        }
        if self.state == State::Initialized {
            self.propose();
        }
        self.send(Message::Keepalive);
        self.state = State::OpenReceived;
        Ok(())
    }

    pub(crate) fn keepalive_interval(&self) -> Duration {
        Duration::from_secs(self.holdtime.into()) / 3
    }

    fn expiry(&self) -> Instant {
        match self.state {
            State::Operational => self.heard + Duration::from_secs(self.holdtime.into()),
            _ => self.since + TIME_TO_INITIALIZE,
        }
    }

    fn next_keepalive(&self) -> Option<Instant> {
        (self.is_operational() && !self.is_sending).then(|| self.spoke + self.keepalive_interval())
    }

    pub(crate) fn next_deadline(&self) -> Instant {
        self.next_keepalive().map_or(self.expiry(), |keepalive| keepalive.min(self.expiry()))
    }

    /// §2.5.6
    pub(crate) fn run_timers(&mut self, now: Instant) -> Result<(), Ending> {
        if self.expiry() <= now {
            return Err(Ending::Sent(Status::KEEPALIVE_EXPIRED.into(), "the peer is silent"));
        }
        if self.next_keepalive().is_some_and(|due| due <= now) {
            self.send(Message::Keepalive);
        }
        Ok(())
    }
}
