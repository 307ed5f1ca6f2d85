//! Our own graceful restart. Section numbers here and in the files below are RFC 3623's, which
//! RFC 5187 applies to version 3.
//!
//! Nothing is stored across a restart. fibd knows that there has been one, and the neighbours know
//! what our LSAs were.

mod announce;
pub(crate) mod helper;
mod progress;

use std::fmt;
use std::time::Instant;

use tracing::{info, warn};

use crate::context::Timer;
use crate::instance::Instance;
use crate::timers::seconds;
use crate::version::Version;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Restart {
    None,
    /// The neighbours expect us to go, and to be back by then (§2.1).
    Prepared(Instant),
    /// We are back, and leave our LSAs and routes as they were (§2).
    Learning {
        until: Instant,
        /// Whether fibd has told of all interfaces, and of the routes to be redistributed.
        is_informed: bool,
    },
    /// They are being brought up to date (§2.3).
    Resuming(Outcome),
    Over(Outcome),
}

pub(crate) type Outcome = Result<(), Failure>;

/// Why a graceful restart has become an ordinary one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    Inconsistent,
    Forgotten,
    LinkGone,
    Silence,
    Expired,
    Disabled,
    ForwardingLost,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Inconsistent => "a neighbour no longer advertises this router",
            Self::Forgotten => "a neighbour lacks this router's earlier LSA",
            Self::LinkGone => "a link has gone",
            Self::Silence => "a neighbour has not come back",
            Self::Expired => "the grace period has ended",
            Self::Disabled => "it has been turned off",
            Self::ForwardingLost => "fibd has restarted too",
        })
    }
}

impl Restart {
    pub(crate) fn is_learning(self) -> bool {
        matches!(self, Self::Learning { .. })
    }

    pub(crate) fn is_under_way(self) -> bool {
        matches!(self, Self::Learning { .. } | Self::Resuming(_))
    }

    /// Whether to other routers this one has been there all along.
    pub(crate) fn is_unnoticed(self) -> bool {
        matches!(self, Self::Learning { .. } | Self::Resuming(Ok(())) | Self::Over(Ok(())))
    }
}

impl<V: Version> Instance<V> {
    /// For an instance that is new, and whose predecessor's routes fibd still has.
    pub(crate) fn begin_restart(&mut self) {
        if let Some(period) = self.cx.settings.graceful.period {
            let until = self.cx.now + seconds(period);
            self.cx.restart = Restart::Learning { until, is_informed: false };
            self.cx.timers.set(Timer::Restart, until);
        }
    }

    pub(crate) fn note_informed(&mut self) {
        if let Restart::Learning { is_informed, .. } = &mut self.cx.restart {
            *is_informed = true;
            self.cx.schedule(Timer::Restart);
        }
    }

    pub(crate) fn check_restart(&mut self) {
        let now = self.cx.now;
        match self.cx.restart {
            Restart::Prepared(_) => self.abandon_restart(Failure::Expired),
            // §2.2 (3)
            Restart::Learning { until, .. } if until <= now => self.resume(Err(Failure::Expired)),
            Restart::Learning { until, is_informed: false } => {
                self.cx.timers.set(Timer::Restart, until);
            }
            Restart::Learning { until, .. } => match self.verdict() {
                Some(outcome) => self.resume(outcome),
                None => {
                    let again = self.end_of_patience().max(now + seconds(1));
                    self.cx.timers.set(Timer::Restart, again.min(until));
                }
            },
            Restart::None | Restart::Resuming(_) | Restart::Over(_) => {}
        }
    }

    pub(crate) fn abandon_restart(&mut self, why: Failure) {
        match self.cx.restart {
            Restart::Learning { .. } => self.resume(Err(why)),
            Restart::Prepared(_) => {
                info!("{} in VRF {} is no longer prepared to restart: {why}", V::NAME, self.cx.vrf);
                self.cx.restart = Restart::None;
                self.flush_remnants();
            }
            Restart::None | Restart::Resuming(_) | Restart::Over(_) => {}
        }
    }

    pub(crate) fn follow_restart_settings(&mut self) {
        if self.cx.settings.graceful.period.is_none() {
            self.abandon_restart(Failure::Disabled);
        }
        self.stop_forbidden_help();
    }

    /// §2.3 (1) to (3). Each LSA is originated in the place of the one that it had, and none is
    /// flushed until all are known.
    fn resume(&mut self, outcome: Outcome) {
        self.adopt_ids();
        self.adopt_costs();
        self.calculate();
        self.cx.restart = Restart::Resuming(outcome);
        self.cx.timers.cancel(Timer::Restart);
        self.review();
    }

    /// §2.3 (5) and (6), once every prefix has been seen to. The daemon does (4).
    pub(crate) fn finish_restart(&mut self) {
        let Restart::Resuming(outcome) = self.cx.restart else { return };
        self.cx.restart = Restart::Over(outcome);
        self.flush_remnants();
        let (name, vrf) = (V::NAME, self.cx.vrf);
        match outcome {
            Ok(()) => info!("{name} in VRF {vrf} has restarted gracefully"),
            Err(why) => warn!("{name} in VRF {vrf} could not restart gracefully: {why}"),
        }
    }
}
