//! Keeping traffic off a link until LDP has labels for it (RFC 5443).

use std::time::Instant;

use tracing::{info, warn};

use crate::context::{Context, InterfaceTimer};
use crate::link::Link;
use crate::settings::LdpSync;
use crate::timers::seconds;
use crate::version::Version;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SyncState {
    NotRequired,
    /// The link has the highest cost. Its holddown counts from when it has had an adjacency, so a
    /// neighbour that is long in coming does not use it up.
    Holding(Option<Instant>),
    /// The holddown that began then has ended without LDP.
    Expired(Instant),
    Achieved,
}

impl<V: Version> Link<V> {
    pub(crate) fn is_held_down(&self) -> bool {
        matches!(self.sync, SyncState::Holding(_))
    }

    /// Its holddown had ended before a graceful restart, and does not begin again.
    pub(crate) fn skip_holddown(&mut self, cx: &mut Context) {
        let holddown = self.parameters.ldp_sync.map_or(0, |sync| sync.holddown);
        if let Some(since) = cx.now.checked_sub(seconds(holddown)).filter(|_| self.is_held_down()) {
            self.sync = SyncState::Holding(Some(since));
            self.follow_ldp(cx);
        }
    }

    pub(crate) fn follow_ldp(&mut self, cx: &mut Context) {
        use SyncState::{Achieved, Expired, Holding, NotRequired};
        let (old, timer) = (self.sync, self.timer(InterfaceTimer::Holddown));
        let since = match old {
            Holding(Some(since)) | Expired(since) => since,
            _ => cx.now,
        };
        cx.timers.cancel(timer);
        self.sync = match self.parameters.ldp_sync {
            None => NotRequired,
            Some(LdpSync { is_operational: true, .. }) => Achieved,
            Some(_) if self.adjacent.is_empty() => Holding(None),
            Some(LdpSync { holddown: 0, .. }) => Holding(Some(since)),
            Some(LdpSync { holddown, .. }) if cx.now < since + seconds(holddown) => {
                cx.timers.set(timer, since + seconds(holddown));
                Holding(Some(since))
            }
            Some(_) => Expired(since),
        };
        if self.sync == old {
            return;
        }
        cx.schedule_review();
        // §3
        match self.sync {
            Holding(Some(_)) => info!("{} has the highest cost until LDP is up on it", self.name),
            Expired(_) => warn!("{} has its own cost again, though LDP is not up", self.name),
            Achieved => info!("{} has its own cost: LDP is up on it", self.name),
            NotRequired | Holding(None) => {}
        }
    }
}
