//! `show ip ospf mpls ldp-sync`

use std::io::{self, Write};

use serde_json::{Map, Value, json};
use weft_proto::v1::ospf_ldp_sync::State;
use weft_proto::v1::{OspfInterface, OspfLdpSync, OspfNetworkType};

use super::{Report, span, without_nulls};

pub(crate) struct Synchronization(pub Vec<OspfInterface>);

/// In FRR's words.
fn state(interface: &OspfInterface) -> &'static str {
    match interface.ldp_sync.as_ref().map(OspfLdpSync::state) {
        Some(State::Achieved) => "Sync achieved",
        Some(State::Holding) if remaining(interface).is_some() => "Holding down until Sync",
        Some(_) => "Sync not achieved",
        None if interface.network() == OspfNetworkType::PointToPoint => "Sync not required",
        None => "Sync not required: non-p2p link",
    }
}

fn remaining(interface: &OspfInterface) -> Option<u64> {
    interface.ldp_sync?.remaining_ms
}

fn is_held(interface: &OspfInterface) -> bool {
    interface.ldp_sync.is_some_and(|sync| sync.state() == State::Holding)
}

impl Report for Synchronization {
    fn text(&self, out: &mut dyn Write) -> io::Result<()> {
        for own in &self.0 {
            let enabled = if own.ldp_sync.is_some() { "yes" } else { "no" };
            writeln!(out, "{}\n  LDP-IGP Synchronization enabled: {enabled}", own.name)?;
            if let Some(sync) = own.ldp_sync {
                writeln!(out, "  Holddown timer in seconds: {}", sync.holddown)?;
            }
            if let Some(time) = remaining(own) {
                writeln!(out, "  Holddown timer is running {} remaining", span(time))?;
            }
            writeln!(out, "  State: {}", state(own))?;
            if is_held(own) {
                writeln!(out, "  Cost: {}, in place of {}", u16::MAX, own.cost)?;
            }
        }
        Ok(())
    }

    fn json(&self) -> Value {
        let entry = |own: &OspfInterface| {
            let facts = json!({
                "ldpIgpSyncEnabled": own.ldp_sync.is_some(),
                "holdDownTimeInSec": own.ldp_sync.map_or(0, |sync| sync.holddown),
                "ldpIgpSyncState": state(own),
                "ldpIgpSyncTimeRemainInMsec": remaining(own),
                "cost": if is_held(own) { u16::MAX.into() } else { own.cost },
            });
            (own.name.clone(), without_nulls(facts))
        };
        self.0.iter().map(entry).collect::<Map<_, _>>().into()
    }
}
