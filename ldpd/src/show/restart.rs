//! `show mpls ldp graceful-restart`

use std::io::{self, Write};

use serde_json::{Value, json};
use weft_proto::v1::LdpRestart;
use weft_proto::v1::ldp_restart::Neighbor;
use weft_proto::v1::ldp_restart::neighbor::State;
use weft_runtime::output::Table;

use super::View;

pub(crate) struct Restart(pub LdpRestart);

fn state(neighbor: &Neighbor) -> &'static str {
    match neighbor.state() {
        State::Up if neighbor.reconnect.is_none() => "unsupported",
        State::Up => "up",
        State::Reconnecting => "reconnecting",
        State::Recovering => "recovering",
    }
}

fn time(seconds: Option<u64>) -> String {
    seconds.map_or("-".into(), |seconds| format!("{seconds} secs"))
}

impl View for Restart {
    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let (LdpRestart { remaining, inherited_prefixes, .. }, config) =
            (&self.0, self.0.config.unwrap_or_default());
        if !config.enabled {
            return writeln!(out, "Graceful restart is off");
        }
        writeln!(out, "Reconnect: {} secs; Recovery: {} secs", config.reconnect, config.recovery)?;
        let (liveness, most) = (config.neighbor_liveness, config.max_recovery);
        writeln!(out, "Neighbor liveness: {liveness} secs; Max recovery: {most} secs")?;
        if let Some(seconds) = remaining {
            writeln!(
                out,
                "Restarting for {seconds} secs more; unconfirmed prefixes: {inherited_prefixes}"
            )?;
        }
        let mut table = Table::new(&["ID", "State", "Reconnect", "Remaining", "Stale Labels"]);
        for own in &self.0.neighbors {
            let (reconnect, remaining) = (time(own.reconnect), time(own.remaining));
            table.row(&[&own.lsr_id, &state(own), &reconnect, &remaining, &own.stale_labels]);
        }
        write!(out, "{table}")
    }

    fn to_json(&self) -> Value {
        let neighbors = self.0.neighbors.iter().map(|own| {
            json!({
                "neighborId": own.lsr_id,
                "state": state(own),
                "reconnectTime": own.reconnect,
                "remainingTime": own.remaining,
                "staleLabels": own.stale_labels,
            })
        });
        let config = self.0.config.unwrap_or_default();
        json!({
            "enabled": config.enabled,
            "reconnectTime": config.reconnect,
            "recoveryTime": config.recovery,
            "neighborLivenessTime": config.neighbor_liveness,
            "maxRecoveryTime": config.max_recovery,
            "restarting": self.0.remaining.is_some(),
            "remainingTime": self.0.remaining,
            "unconfirmedPrefixes": self.0.inherited_prefixes,
            "neighbors": Value::from_iter(neighbors),
        })
    }
}
