//! One session's state machine (RFC 5880 §6.8), in asynchronous mode. No I/O and no clock.

use std::time::{Duration, Instant};

use weft_types::BfdState;

use super::State::{AdminDown, Down, Init, Up};
use super::{Control, Diagnostic, Settings, State, Status};
use crate::limit::Limit;

/// The least interval between the packets of a session that is not up (§6.8.3).
const SLOW: u32 = 1_000_000;

/// In microseconds.
#[derive(Clone, Copy, Default, PartialEq)]
struct Intervals {
    transmit: u32,
    receive: u32,
}

pub(crate) struct Session {
    pub(crate) status: Status,
    /// What our packets say. A poll sequence runs while this is not what was agreed.
    offered: Intervals,
    agreed: Intervals,
    /// When the last packet came, unless a detection time has passed since.
    heard: Option<Instant>,
    sent: Instant,
    /// The percentage of the interval after which the next packet is due.
    jitter: u32,
    random: fastrand::Rng,
    has_news: bool,
    owes_final: bool,
    rises: Limit<1, 5>,
}

impl Session {
    /// The discriminator also seeds the jitter.
    pub(crate) fn new(discriminator: u32, settings: Settings, now: Instant) -> Self {
        let status = Status {
            settings,
            state: Down,
            outcome: BfdState::Idle,
            since: now,
            diagnostic: Diagnostic::NONE,
            discriminator,
            remote: None,
            remote_discriminator: 0,
            last_error: None,
            counters: Default::default(),
        };
        let mut session = Self {
            status,
            offered: Intervals::default(),
            agreed: Intervals::default(),
            heard: None,
            sent: now,
            jitter: 100,
            random: fastrand::Rng::with_seed(discriminator.into()),
            has_news: true,
            owes_final: false,
            rises: Limit::default(),
        };
        session.configure(settings, now);
        session
    }

    /// One that an earlier process had up. Until the peer is heard, it is taken to be slow, and
    /// to listen at any rate.
    pub(crate) fn resume([ours, theirs]: [u32; 2], settings: Settings, now: Instant) -> Self {
        let mut session = Self::new(ours, settings, now);
        let assumed = Control {
            state: Init,
            multiplier: 3,
            my_discriminator: theirs,
            desired_min_tx: SLOW,
            required_min_rx: 1,
            ..Control::default()
        };
        session.receive(assumed, now);
        session.status.counters = Default::default();
        session
    }

    pub(crate) fn configure(&mut self, settings: Settings, now: Instant) {
        self.status.settings = settings;
        // §6.8.16
        match (self.status.state, settings.shutdown) {
            (AdminDown, false) => self.enter(Down, Diagnostic::NONE, now),
            (Down | Init | Up, true) => self.enter(AdminDown, Diagnostic::ADMIN_DOWN, now),
            _ => self.offer(),
        }
    }

    /// Each rise and fall is work for every daemon, so a peer may cause only so many.
    pub(crate) fn admits(&mut self, packet: Control, now: Instant) -> bool {
        let rises = matches!((self.status.state, packet.state), (Down, Init) | (Init, Init | Up));
        !rises || self.rises.admit(now)
    }

    /// §6.8.6
    pub(crate) fn receive(&mut self, packet: Control, now: Instant) {
        self.status.counters.received += 1;
        (self.status.remote, self.heard) = (Some(packet), Some(now));
        (self.status.remote_discriminator, self.status.last_error) =
            (packet.my_discriminator, None);
        if packet.is_final {
            self.agreed = self.offered;
        } else {
            // Not sooner, or a late answer to the last poll would end the next (§6.8.3).
            self.offer();
        }
        match (self.status.state, packet.state) {
            (AdminDown, _) => return,
            (Init | Up, AdminDown) | (Up, Down) => self.enter(Down, Diagnostic::NEIGHBOR_DOWN, now),
            (Down, Down) => self.enter(Init, self.status.diagnostic, now),
            (Down, Init) | (Init, Init | Up) => self.enter(Up, Diagnostic::NONE, now),
            (Down, AdminDown | Up) | (Init, Down) | (Up, Init | Up) => {}
        }
        // RFC 5882 §3.2
        if packet.state == AdminDown {
            self.status.outcome = BfdState::Idle;
        }
        self.owes_final |= packet.is_poll;
    }

    /// Does what has fallen due, and gives a packet to send if one has. Call it until none has.
    pub(crate) fn advance(&mut self, now: Instant) -> Option<Control> {
        // §6.8.4
        if self.expiry().is_some_and(|expiry| expiry <= now) {
            (self.heard, self.status.remote_discriminator) = (None, 0);
            if matches!(self.status.state, Init | Up) {
                self.enter(Down, Diagnostic::EXPIRED, now);
            }
        }
        if std::mem::take(&mut self.owes_final) {
            return Some(Control { is_poll: false, is_final: true, ..self.packet() });
        }
        self.next_transmission().filter(|due| *due <= now)?;
        // §6.8.7
        let most = if self.status.settings.multiplier == 1 { 90 } else { 100 };
        (self.sent, self.jitter, self.has_news) = (now, self.random.u32(75..=most), false);
        Some(self.packet())
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.expiry().into_iter().chain(self.next_transmission()).min()
    }

    fn enter(&mut self, state: State, diagnostic: Diagnostic, now: Instant) {
        let status = &mut self.status;
        let was_up = status.state == Up;
        status.outcome = match state {
            Up => BfdState::Up,
            AdminDown => BfdState::Idle,
            _ if was_up => BfdState::Failed,
            _ => status.outcome,
        };
        if was_up || state == Up {
            status.since = now;
        }
        status.counters.ups += u64::from(state == Up);
        status.counters.downs += u64::from(was_up);
        (status.state, status.diagnostic, self.has_news) = (state, diagnostic, true);
        self.offer();
    }

    /// Offers the configured intervals, unless an earlier offer awaits its answer (§6.8.3).
    fn offer(&mut self) {
        let Settings { transmit, receive, .. } = self.status.settings;
        if self.status.state != Up {
            self.offered = Intervals { transmit: transmit.max(SLOW), receive };
            self.agreed = self.offered;
        } else if !self.is_polling() {
            self.offered = Intervals { transmit, receive };
        }
    }

    fn is_polling(&self) -> bool {
        self.offered != self.agreed
    }

    /// The peer's last packet, while it counts (§6.8.18).
    fn remote(&self) -> Option<Control> {
        self.heard.and(self.status.remote)
    }

    /// We listen for packets at a faster rate only once the peer has agreed to it.
    fn expiry(&self) -> Option<Instant> {
        let remote = self.remote()?;
        let interval = self.offered.receive.max(self.agreed.receive).max(remote.desired_min_tx);
        Some(self.heard? + Duration::from_micros(interval.into()) * remote.multiplier.into())
    }

    /// §6.8.7. We slow down only once the peer has agreed to it.
    fn next_transmission(&self) -> Option<Instant> {
        let (own, remote) = (&self.status, self.remote());
        if own.settings.passive && remote.is_none() {
            return None;
        }
        if self.has_news {
            return Some(self.sent);
        }
        let least = remote.map_or(1, |remote| remote.required_min_rx);
        let is_on_demand = remote.is_some_and(|it| it.demand && it.state == Up) && own.state == Up;
        if least == 0 || is_on_demand && !self.is_polling() {
            return None;
        }
        let interval = self.offered.transmit.min(self.agreed.transmit).max(least);
        Some(self.sent + Duration::from_micros(interval.into()) * self.jitter / 100)
    }

    fn packet(&self) -> Control {
        Control {
            diagnostic: self.status.diagnostic,
            state: self.status.state,
            is_poll: self.is_polling(),
            multiplier: self.status.settings.multiplier,
            my_discriminator: self.status.discriminator,
            your_discriminator: self.status.remote_discriminator,
            desired_min_tx: self.offered.transmit,
            required_min_rx: self.offered.receive,
            ..Control::default()
        }
    }
}
