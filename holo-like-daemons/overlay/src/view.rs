//! The controller's messages as text, and as JSON.

use std::io::{self, Write};

use serde_json::{Value, json};
use weft_proto::v1::{Overlay, OverlayMachines, OverlayProgram, Overlays};
use weft_runtime::output::Table;

use crate::words::Rate;

pub(crate) trait View {
    fn write(&self, out: &mut dyn Write) -> io::Result<()>;
    fn to_json(&self) -> Value;
}

fn state(is_up: bool) -> &'static str {
    if is_up { "up" } else { "down" }
}

fn rate(bits: u64) -> String {
    if bits == 0 { "-".into() } else { Rate::from_bits(bits).to_string() }
}

fn condition(overlay: &Overlay) -> &'static str {
    if overlay.trouble.is_some() { "degraded" } else { "running" }
}

fn program_state(program: &OverlayProgram) -> String {
    match (program.running, &program.ending) {
        (true, None) => "running".into(),
        (true, Some(ending)) => format!("running again, after {ending}"),
        (false, ending) => format!("not running: {}", ending.as_deref().unwrap_or("starting")),
    }
}

pub(crate) fn write_output(programs: &[OverlayProgram], out: &mut dyn Write) -> io::Result<()> {
    for program in programs {
        writeln!(out, "{}: {}", program.vrf, program_state(program))?;
        program.output.lines().try_for_each(|line| writeln!(out, "  {line}"))?;
    }
    Ok(())
}

fn summary(overlay: &Overlay) -> Value {
    json!({
        "name": overlay.name,
        "state": condition(overlay),
        "trouble": overlay.trouble,
        "on": overlay.on,
        "requester": overlay.requester,
        "routing": overlay.routing,
        "encrypt": overlay.encrypt,
        "cipher": (overlay.encrypt != "none").then_some(&overlay.cipher),
        "keyChanges": overlay.key_changes,
        "addresses": overlay.addresses,
        "routers": overlay.routers,
        "hosts": overlay.hosts,
        "machines": overlay.machines,
    })
}

impl View for Overlays {
    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut table = Table::new(&[
            "Overlay", "Routers", "Hosts", "Machines", "Routing", "Encrypt", "On", "State",
        ]);
        for it in &self.overlays {
            let on = it.on.as_deref().unwrap_or("-");
            table.row(&[
                &it.name,
                &it.routers,
                &it.hosts,
                &it.machines.len(),
                &it.routing,
                &it.encrypt,
                &on,
                &condition(it),
            ]);
        }
        write!(out, "{table}")
    }

    fn to_json(&self) -> Value {
        json!({ "overlays": Value::from_iter(self.overlays.iter().map(summary)) })
    }
}

impl View for Overlay {
    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let on = self.on.as_ref().map(|on| format!(", on {on}")).unwrap_or_default();
        writeln!(
            out,
            "Overlay {}, for {}{on}: {}",
            self.name,
            self.requester,
            self.trouble.as_deref().unwrap_or("running")
        )?;
        write!(
            out,
            "Addresses {}, routing {}, encryption {}",
            self.addresses, self.routing, self.encrypt
        )?;
        if self.encrypt != "none" {
            write!(out, " ({}, keys changed {} times)", self.cipher, self.key_changes)?;
        }
        let mut nodes = Table::new(&["Node", "Address", "Machine", "VRF", "State", "Members"]);
        for it in &self.nodes {
            let place =
                it.on.as_ref().map_or(it.machine.clone(), |on| format!("{} ({on})", it.machine));
            nodes.row(&[
                &it.name,
                &it.address,
                &place,
                &it.vrf,
                &state(it.up),
                &it.members.join(", "),
            ]);
        }
        let mut links = Table::new(&["Link", "State", "Round trip", "Reserved", "Bytes sent"]);
        for it in &self.links {
            let time = it
                .microseconds
                .map_or("-".into(), |us| format!("{:.2} ms", f64::from(us) / 1000.0));
            let sent = Vec::from_iter(it.sent_bytes.iter().map(u64::to_string)).join("/");
            links.row(&[
                &it.ends.join("-"),
                &state(it.microseconds.is_some()),
                &time,
                &rate(it.bandwidth),
                &sent,
            ]);
        }
        write!(out, "\n\n{nodes}\n{links}")?;
        let mut programs = Table::new(&["Program in", "State"]);
        self.programs.iter().for_each(|it| programs.row(&[&it.vrf, &program_state(it)]));
        if self.programs.is_empty() { Ok(()) } else { write!(out, "\n{programs}") }
    }

    fn to_json(&self) -> Value {
        let nodes = self.nodes.iter().map(|node| {
            json!({
                "name": node.name,
                "machine": node.machine,
                "vrf": node.vrf,
                "address": node.address,
                "on": node.on,
                "state": state(node.up),
                "members": node.members,
            })
        });
        let links = self.links.iter().map(|link| {
            json!({
                "between": link.ends,
                "addresses": link.addresses,
                "state": state(link.microseconds.is_some()),
                "roundTripMicroseconds": link.microseconds,
                "bandwidth": link.bandwidth,
                "sentBytes": link.sent_bytes,
            })
        });
        let programs = self.programs.iter().map(|it| {
            json!({"vrf": it.vrf, "running": it.running, "ending": it.ending, "output": it.output})
        });
        let mut object = summary(self);
        object["programs"] = programs.collect();
        (object["nodes"], object["links"]) = (nodes.collect(), links.collect());
        object
    }
}

impl View for OverlayMachines {
    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut table =
            Table::new(&["Machine", "Agent", "Overlays", "Nodes", "Reserved", "Of", "State"]);
        for it in &self.machines {
            let state = it.trouble.as_deref().unwrap_or("up");
            table.row(&[
                &it.name,
                &it.address,
                &it.overlays,
                &it.nodes,
                &rate(it.reserved),
                &rate(it.reservable),
                &state,
            ]);
        }
        write!(out, "{table}")
    }

    fn to_json(&self) -> Value {
        let machines = self.machines.iter().map(|machine| {
            json!({
                "name": machine.name,
                "agent": machine.address,
                "state": state(machine.trouble.is_none()),
                "trouble": machine.trouble,
                "overlays": machine.overlays,
                "nodes": machine.nodes,
                "reserved": machine.reserved,
                "reservable": machine.reservable,
            })
        });
        json!({ "machines": Value::from_iter(machines) })
    }
}
