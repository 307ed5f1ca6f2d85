//! `show l2vpn atom vc` and `show l2vpn atom binding`

use std::io::{self, Write};

use serde_json::{Value, json};
use weft_proto::v1::LdpPseudowire;
use weft_proto::v1::ldp_pseudowire::End;
use weft_runtime::output::Table;

use super::{View, notes, with};

pub(crate) struct Circuits(pub Vec<LdpPseudowire>);
pub(crate) struct Bindings(pub Vec<LdpPseudowire>);

fn status(wire: &LdpPseudowire) -> &'static str {
    if wire.down_reason.is_some() { "down" } else { "up" }
}

fn id(wire: &LdpPseudowire) -> String {
    wire.id.map_or("-".into(), |id| id.to_string())
}

impl View for Circuits {
    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut table = Table::new(&["Interface", "Peer ID", "VC ID", "Name", "Status"]);
        for wire in &self.0 {
            let status = status(wire).to_uppercase();
            table.row(&[&wire.name, &wire.peer, &id(wire), &wire.l2vpn, &status]);
        }
        write!(out, "{table}")?;
        self.0.iter().try_for_each(|wire| notes(out, "", [(&wire.name, &wire.down_reason)]))
    }

    fn to_json(&self) -> Value {
        let entry = |wire: &LdpPseudowire| {
            let object = json!({
                "peerId": wire.peer,
                "vcId": wire.id,
                "VpnName": wire.l2vpn,
                "status": status(wire),
            });
            (wire.name.clone(), with(object, [("downReason", &wire.down_reason)]))
        };
        self.0.iter().map(entry).collect()
    }
}

impl View for Bindings {
    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        for wire in &self.0 {
            let origin = if wire.signalled { "" } else { ", static" };
            writeln!(
                out,
                "Destination Address: {}, VC ID: {} ({}{origin})",
                wire.peer,
                id(wire),
                wire.name
            )?;
            notes(out, "  ", [("Down", &wire.down_reason)])?;
            for (side, end) in [("Local", &wire.local), ("Remote", &wire.remote)] {
                let Some(End { label, control_word, r#type, group, mtu, status }) = end else {
                    writeln!(out, "  {side} Label: unassigned")?;
                    continue;
                };
                writeln!(out, "  {side} Label: {label}")?;
                writeln!(
                    out,
                    "    Cbit: {}, VC Type: {type}, GroupID: {group}",
                    u8::from(*control_word)
                )?;
                notes(out, "    ", [("MTU", &mtu.map(|it| it.to_string())), ("Status", status)])?;
            }
        }
        Ok(())
    }

    fn to_json(&self) -> Value {
        let entry = |wire: &LdpPseudowire| {
            let mut object = json!({
                "destination": wire.peer,
                "vcId": wire.id,
                "interface": wire.name,
                "signalled": wire.signalled,
            });
            for (side, end) in [("local", &wire.local), ("remote", &wire.remote)] {
                let mut put = |key, value: Value| object[format!("{side}{key}")] = value;
                let Some(end) = end else {
                    put("Label", "unassigned".into());
                    continue;
                };
                put("Label", end.label.into());
                put("ControlWord", u8::from(end.control_word).into());
                put("VcType", end.r#type.as_str().into());
                put("GroupID", end.group.into());
                put("IfMtu", end.mtu.into());
                put("Status", end.status.as_deref().into());
            }
            // Only among those that are signalled do the two name one alone.
            let key = match wire.id.filter(|_| wire.signalled && !wire.peer.is_empty()) {
                Some(id) => format!("{}: {id}", wire.peer),
                None => wire.name.clone(),
            };
            (key, with(object, [("lastFailureReason", &wire.down_reason)]))
        };
        self.0.iter().map(entry).collect()
    }
}
