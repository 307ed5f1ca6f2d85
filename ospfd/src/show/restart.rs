//! `show ip ospf graceful-restart helper`, and our own restart in `show ip ospf`.

use std::io::{self, Write};

use serde_json::{Map, Value, json};
use weft_proto::v1::ospf_restart::State;
use weft_proto::v1::{OspfHelp, OspfInstance, OspfInterface, OspfNeighbor};

use super::v3::Six;
use super::{Report, span, without_nulls};
use crate::packet::Grace;

pub(crate) struct Helper {
    pub instance: OspfInstance,
    pub interfaces: Vec<OspfInterface>,
    pub detail: bool,
}

fn state(ospf: &OspfInstance) -> Option<&'static str> {
    match ospf.restart.as_ref()?.state() {
        State::Unspecified => None,
        State::Prepared => Some("prepared"),
        State::InProgress => Some("in progress"),
        State::Completed => Some("completed"),
        State::Failed => Some("failed"),
    }
}

fn grace_period(ospf: &OspfInstance) -> Option<u32> {
    ospf.graceful_restart.as_ref()?.grace_period_s
}

pub(super) fn own_text(ospf: &OspfInstance, out: &mut dyn Write) -> io::Result<()> {
    match grace_period(ospf) {
        Some(period) => writeln!(out, " Graceful restart enabled, grace period {period} secs")?,
        None => writeln!(out, " Graceful restart disabled")?,
    }
    let Some((state, restart)) = state(ospf).zip(ospf.restart.as_ref()) else { return Ok(()) };
    let left = restart.remaining_ms.map(|left| format!(", {} left", span(left)));
    let why = restart.failure.as_ref().map(|why| format!(": {why}"));
    writeln!(out, " Graceful restart {state}{}", left.or(why).unwrap_or_default())
}

pub(super) fn own_json(ospf: &OspfInstance) -> Value {
    let restart = ospf.restart.clone().unwrap_or_default();
    without_nulls(json!({
        "enabled": grace_period(ospf).is_some(),
        "gracePeriod": grace_period(ospf),
        "state": state(ospf),
        "remainingMsecs": restart.remaining_ms,
        "failure": restart.failure,
    }))
}

fn reason(help: OspfHelp) -> &'static str {
    match help.reason.try_into() {
        Ok(Grace::RESTART) => "Software restart",
        Ok(Grace::UPGRADE) => "Software reload/upgrade",
        Ok(Grace::SWITCHOVER) => "Switch to redundant control processor",
        _ => "Unknown restart",
    }
}

impl Helper {
    fn helped(&self) -> impl Iterator<Item = (&str, &OspfNeighbor, OspfHelp)> {
        self.interfaces.iter().flat_map(|own| {
            own.neighbors.iter().filter_map(|other| Some((&*own.name, other, other.help?)))
        })
    }
}

impl Report for Helper {
    fn text(&self, out: &mut dyn Write) -> io::Result<()> {
        let ospf = &self.instance;
        let policy = ospf.graceful_restart.clone().unwrap_or_default();
        let switch = |is_on| if is_on { "enabled" } else { "disabled" };
        writeln!(out, " OSPF Router with ID ({})", ospf.router_id)?;
        writeln!(out, " Graceful restart helper support {}.", switch(policy.helps_all))?;
        writeln!(out, " Strict LSA check is {}.", switch(policy.strict_lsa_checking))?;
        match policy.planned_only {
            true => writeln!(out, " Helper supported for planned restarts only.")?,
            false => writeln!(out, " Helper supported for Planned and Unplanned Restarts.")?,
        }
        let longest = policy.supported_grace_time_s;
        writeln!(out, " Supported Graceful restart interval: {longest}(in seconds).")?;
        if !policy.helped_routers.is_empty() {
            writeln!(out, " Enable Router list: {}", policy.helped_routers.join(", "))?;
        }
        if let Some(why) = &ospf.last_help_exit {
            writeln!(out, " Last Helper exit Reason :{why}")?;
        }
        if let Some(why) = &ospf.last_help_refusal {
            writeln!(out, " Last refused a neighbour because {why}")?;
        }
        let active = self.helped().count();
        writeln!(out, " Number of Active neighbours in graceful restart: {active}")?;
        for (interface, neighbor, help) in self.helped().filter(|_| self.detail) {
            let OspfNeighbor { router_id, address, .. } = neighbor;
            writeln!(out, " Neighbour {router_id}, address {address} on {interface}")?;
            writeln!(out, "   Received Grace period : {}(in seconds).", help.requested_period)?;
            writeln!(out, "   Actual Grace period : {}(in seconds).", help.granted_period)?;
            writeln!(out, "   Remaining GraceTime:{}(in seconds).", help.remaining_ms / 1000)?;
            writeln!(out, "   Graceful Restart reason: {}.", reason(help))?;
        }
        Ok(())
    }

    fn json(&self) -> Value {
        let ospf = &self.instance;
        let policy = ospf.graceful_restart.clone().unwrap_or_default();
        let switch = |is_on| if is_on { "Enabled" } else { "Disabled" };
        let kinds = match policy.planned_only {
            true => "Planned Restart only",
            false => "Planned and Unplanned Restarts",
        };
        let named = policy.helped_routers.iter().map(|id| json!({ "routerId": id }));
        let neighbors = self.helped().map(|(interface, neighbor, help)| {
            let fields = json!({
                "srcAddr": neighbor.address,
                "routerid": neighbor.router_id,
                "interfaceName": interface,
                "recvdGraceInterval": help.requested_period,
                "actualGraceInterval": help.granted_period,
                "remainGracetime": help.remaining_ms / 1000,
                "restartReason": reason(help),
            });
            (neighbor.address.clone(), fields)
        });
        without_nulls(json!({
            "routerId": ospf.router_id,
            "helperSupport": switch(policy.helps_all),
            "strictLsaCheck": switch(policy.strict_lsa_checking),
            // As FRR spells it.
            "restartSupoort": kinds,
            "supportedGracePeriod": policy.supported_grace_time_s,
            "enabledRouterIds": named.collect::<Value>(),
            "lastExitReason": ospf.last_help_exit,
            "lastRefusal": ospf.last_help_refusal,
            "activeRestarterCnt": self.helped().count(),
            "neighbors": self.detail.then(|| neighbors.collect::<Map<_, _>>()),
        }))
    }
}

impl Report for Six<Helper> {
    fn text(&self, out: &mut dyn Write) -> io::Result<()> {
        self.0.text(out)
    }

    fn json(&self) -> Value {
        self.0.json()
    }
}
