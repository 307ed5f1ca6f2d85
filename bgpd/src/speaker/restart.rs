//! This router's own graceful restart (RFC 4724 §4.1).

use std::time::{Duration, Instant};

use crate::rib::Hold;

/// For dynamic neighbours, of whom nothing is known until they call.
const TIME_TO_CALL: Duration = Duration::from_secs(10);
/// For fibd to resolve next hops and grant labels.
const TIME_TO_SELECT: Duration = Duration::from_secs(10);
/// For the peers to read of our labels, and then to move off those that fibd has and we do not.
const TIME_TO_TELL: Duration = Duration::from_secs(600);
const TIME_TO_MOVE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Restart {
    #[default]
    Never,
    Listening {
        until: Instant,
        at_most: Instant,
    },
    Waiting {
        until: Instant,
    },
    Selecting {
        until: Instant,
    },
    Telling {
        until: Instant,
    },
    Moving {
        until: Instant,
    },
    Over,
}

/// What the next step waits for.
pub(crate) trait Progress {
    fn has_heard_everyone(&self) -> bool;
    fn has_selected(&self) -> bool;
    /// Whether no peer has any label but those that this router advertises now.
    fn has_told_of_labels(&self) -> bool;
}

impl Restart {
    pub(crate) fn begin(now: Instant, patience: Duration, has_ranges: bool) -> Self {
        let least = if has_ranges { TIME_TO_CALL.min(patience) } else { Duration::ZERO };
        Self::Listening { until: now + least, at_most: now + patience }
    }

    /// The next step, if it is time for it.
    pub(crate) fn next(self, now: Instant, progress: &impl Progress) -> Option<Self> {
        let is_late = self.deadline()? <= now;
        match self {
            Self::Listening { at_most, .. } if is_late => Some(Self::Waiting { until: at_most }),
            Self::Waiting { .. } if is_late || progress.has_heard_everyone() => {
                Some(Self::Selecting { until: now + TIME_TO_SELECT })
            }
            Self::Selecting { .. } if is_late || progress.has_selected() => {
                Some(Self::Telling { until: now + TIME_TO_TELL })
            }
            Self::Telling { .. } if is_late || progress.has_told_of_labels() => {
                Some(Self::Moving { until: now + TIME_TO_MOVE })
            }
            Self::Moving { .. } if is_late => Some(Self::Over),
            _ => None,
        }
    }

    pub(crate) fn deadline(self) -> Option<Instant> {
        match self {
            Self::Never | Self::Over => None,
            Self::Listening { until, .. }
            | Self::Waiting { until }
            | Self::Selecting { until }
            | Self::Telling { until }
            | Self::Moving { until } => Some(until),
        }
    }

    pub(crate) fn hold(self) -> Hold {
        match self {
            Self::Listening { .. } | Self::Waiting { .. } => Hold::Selection,
            Self::Selecting { .. } => Hold::Updates,
            Self::Never | Self::Telling { .. } | Self::Moving { .. } | Self::Over => Hold::Nothing,
        }
    }
}
