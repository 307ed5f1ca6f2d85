//! Graceful restart as messages.

use std::time::Instant;

use weft_proto::optional_text;
use weft_proto::v1::{self, ospf_restart::State};

use super::state::millis;
use crate::context::{Context, NeighborTimer};
use crate::neighbor::Neighbor;
use crate::restart::Restart;
use crate::settings::Graceful;
use crate::version::Version;

impl From<&Graceful> for v1::OspfGracefulRestart {
    fn from(graceful: &Graceful) -> Self {
        Self {
            grace_period_s: graceful.period.map(u32::from),
            helps_all: graceful.helps_all(),
            helped_routers: graceful.helped.iter().map(ToString::to_string).collect(),
            strict_lsa_checking: graceful.strict,
            planned_only: graceful.planned_only,
            supported_grace_time_s: graceful.longest_help.into(),
        }
    }
}

pub(super) fn own(restart: Restart, now: Instant) -> v1::OspfRestart {
    let (state, until, failure) = match restart {
        Restart::None => (State::Unspecified, None, None),
        Restart::Prepared(until) => (State::Prepared, Some(until), None),
        Restart::Learning { until, .. } => (State::InProgress, Some(until), None),
        Restart::Resuming(_) => (State::InProgress, None, None),
        Restart::Over(Ok(())) => (State::Completed, None, None),
        Restart::Over(Err(failure)) => (State::Failed, None, Some(failure)),
    };
    let remaining_ms = until.map(|until| millis(now, until));
    v1::OspfRestart { state: state.into(), remaining_ms, failure: optional_text(failure) }
}

pub(super) fn help<V: Version>(
    cx: &Context,
    neighbor: &Neighbor<V>,
    now: Instant,
) -> Option<v1::OspfHelp> {
    let help = neighbor.help.as_ref()?;
    Some(v1::OspfHelp {
        requested_period: help.request.period,
        granted_period: help.granted.into(),
        remaining_ms: millis(now, cx.timers.get(neighbor.timer(NeighborTimer::Grace))?),
        reason: help.request.reason.into(),
    })
}
