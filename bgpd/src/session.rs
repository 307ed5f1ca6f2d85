//! One TCP connection to a neighbour: its buffers, its timers, and what the two OPENs agree on.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use weft_types::Asn;

use crate::config;
use crate::event::{Action, Outbox};
use crate::packet::{AfiSafi, Code, Dialect, Families, Notification, Open, Relation, Restart};
use crate::rib::{Rib, SessionId};

/// RFC 4271 §8.2.2
const OPEN_HOLD_TIME: Duration = Duration::from_secs(240);
/// A neighbour that means to answer an OPEN has done so by then.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum State {
    Idle,
    Active,
    Connect,
    OpenSent,
    OpenConfirm,
    Established,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Agreement {
    /// Without the flags that tell of a restart.
    pub(crate) ours: Open,
    pub(crate) theirs: Open,
    pub(crate) sending: Dialect,
    pub(crate) receiving: Dialect,
    pub(crate) families: Families,
    pub(crate) hold_time: u16,
}

impl Agreement {
    /// RFC 4271 §6.2, RFC 6286 §2.2
    pub(crate) fn reach(
        config: &config::Neighbor,
        mut ours: Open,
        theirs: Open,
    ) -> Result<Self, Notification> {
        let is_foreign = theirs.asn != ours.asn && theirs.asn != Asn(0);
        if !config.expected_as().map_or(is_foreign, |asn| asn == theirs.asn) {
            return Err(Code::BAD_PEER_AS.with(&theirs.asn.0.to_be_bytes()));
        }
        let (id, external) = (theirs.router_id, config.is_external());
        if id.is_unspecified() || (id == ours.router_id && config.is_internal()) {
            return Err(Code::BAD_IDENTIFIER.with(&id.octets()));
        }
        if matches!(theirs.hold_time, 1 | 2) {
            return Err(Code::BAD_HOLD_TIME.into());
        }
        // RFC 9234 §4.2
        let suits =
            |role: Relation| theirs.role.map_or(!config.demands_role, |it| it == role.opposite());
        if !ours.role.is_none_or(suits) {
            return Err(Code::ROLE_MISMATCH.into());
        }
        let families = ours.families & theirs.families;
        if families.is_empty() {
            return Err(Code::UNSUPPORTED_CAPABILITY.with(&ours.multiprotocol()));
        }
        let dialect = |from: &Open, to: &Open| Dialect {
            four_octet_as: theirs.four_octet_as,
            external,
            in_confederation: config.confederation.is_some() && !external,
            has_extended_next_hops: from.extended_next_hops && to.extended_next_hops,
            has_extended_messages: to.extended_messages,
            add_path: from.sends_paths & to.receives_paths,
            link_local: None,
        };
        let (sending, receiving) = (dialect(&ours, &theirs), dialect(&theirs, &ours));
        let calm = |it| Restart { is_restarting: false, preserved: Families::NONE, ..it };
        ours.restart = ours.restart.map(calm);
        Ok(Self {
            ours,
            theirs,
            sending,
            receiving,
            families,
            hold_time: ours.hold_time.min(theirs.hold_time),
        })
    }

    /// In seconds; zero for none (RFC 4271 §4.4).
    pub(crate) fn keepalive_interval(&self, config: &config::Neighbor) -> u16 {
        match config.timers.keepalive {
            0 => self.hold_time / 3,
            wanted => wanted.min(self.hold_time / 3),
        }
    }

    /// What the neighbour has said of its restarts, if this router helps it.
    pub(crate) fn their_restart(&self) -> Option<Restart> {
        self.ours.restart.and(self.theirs.restart)
    }
}

pub(crate) struct Session {
    pub(crate) id: SessionId,
    /// Whether this router opened the connection.
    pub(crate) is_outgoing: bool,
    pub(crate) state: State,
    /// From OpenSent on.
    pub(crate) local_address: Option<IpAddr>,
    /// From OpenConfirm on.
    pub(crate) agreement: Option<Agreement>,
    /// The start of a message.
    pub(crate) inbound: BytesMut,
    pub(crate) outbound: BytesMut,
    pub(crate) is_writing: bool,
    /// Those whose End-of-RIB has come.
    pub(crate) ended: Families,
    /// Those whose routes are to be asked for again.
    pub(crate) asking: Families,
    /// Those whose number of routes has been logged.
    pub(crate) warned: Families,
    /// The hold timer; in Connect, the end of the attempt.
    pub(crate) expires_at: Option<Instant>,
    pub(crate) keepalive_at: Option<Instant>,
    /// Until then no update is sent.
    pub(crate) quiet_until: Option<Instant>,
    /// Until then it may have more targets to ask for.
    pub(crate) asks_until: Option<Instant>,
    /// Until then the End-of-RIB waits for the routes that wait for fibd.
    pub(crate) patient_until: Option<Instant>,
}

/// `None` for zero, which turns a timer off.
pub(crate) fn after(now: Instant, seconds: u16) -> Option<Instant> {
    (seconds > 0).then(|| now + Duration::from_secs(seconds.into()))
}

impl Session {
    pub(crate) fn new(id: SessionId, is_outgoing: bool, expires_at: Option<Instant>) -> Self {
        Self {
            id,
            is_outgoing,
            state: State::Connect,
            local_address: None,
            agreement: None,
            inbound: BytesMut::new(),
            outbound: BytesMut::new(),
            is_writing: false,
            ended: Families::NONE,
            asking: Families::NONE,
            warned: Families::NONE,
            expires_at,
            keepalive_at: None,
            quiet_until: None,
            asks_until: None,
            patient_until: None,
        }
    }

    pub(crate) fn open(&mut self, now: Instant, local_address: IpAddr, ours: &Open) {
        ours.encode(&mut self.outbound);
        self.state = State::OpenSent;
        self.local_address = Some(local_address);
        self.expires_at = Some(now + OPEN_HOLD_TIME);
    }

    pub(crate) fn expects_open(&self, now: Instant) -> bool {
        self.state == State::OpenSent && self.expires_at > Some(now + OPEN_HOLD_TIME - PATIENCE)
    }

    pub(crate) fn restart_hold_timer(&mut self, now: Instant) {
        if let Some(agreement) = &self.agreement {
            self.expires_at = after(now, agreement.hold_time);
        }
    }

    pub(crate) fn deadlines(&self) -> [Option<Instant>; 5] {
        [self.expires_at, self.keepalive_at, self.quiet_until, self.asks_until, self.patient_until]
    }

    /// Brings the next keepalive forward, but to no more than one a second (RFC 4271 §4.4).
    pub(crate) fn probe(&mut self, now: Instant) {
        self.keepalive_at = self.keepalive_at.min(after(now, 1));
    }

    pub(crate) fn receiving(&self) -> Dialect {
        self.agreement.as_ref().map(|agreement| agreement.receiving).unwrap_or_default()
    }

    /// Those in which routes may pass now.
    pub(crate) fn families(&self) -> Families {
        let agreement = self.agreement.as_ref().filter(|_| self.state == State::Established);
        agreement.map(|agreement| agreement.families).unwrap_or_default()
    }

    /// A VPN's End-of-RIB waits until the neighbour has said what it wants (RFC 4684 §6).
    pub(crate) fn may_end(&self, family: AfiSafi, rib: &Rib) -> bool {
        let is_patient = self.patient_until.is_some() && family != AfiSafi::Constraint;
        !(family.is_vpn() && self.asks_until.is_some() || is_patient && rib.awaits_fibd())
    }

    /// Sends its own messages, and then these.
    pub(crate) fn flush(&mut self, mut chunks: Vec<Bytes>, out: &mut Outbox) {
        if !self.outbound.is_empty() {
            chunks.insert(0, std::mem::take(&mut self.outbound).freeze());
        }
        if !chunks.is_empty() {
            self.is_writing = true;
            out.push(Action::Send(self.id, chunks));
        }
    }
}
