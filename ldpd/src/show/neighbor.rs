//! `show mpls ldp neighbor`

use std::io::{self, Write};

use serde_json::{Value, json};
use weft_proto::v1::LdpNeighbor;
use weft_proto::v1::ldp_neighbor::{Messages, Source, State};
use weft_runtime::output::{Table, uptime};

use super::{View, counts_json, counts_text, family, family_of, listed, notes, with};

pub(crate) struct Neighbors(pub Vec<LdpNeighbor>);
pub(crate) struct Detail(pub Vec<LdpNeighbor>);

fn state(neighbor: &LdpNeighbor) -> &'static str {
    match neighbor.state() {
        State::NonExistent => "PRESENT",
        State::Initialized => "INITIALIZED",
        State::OpenSent => "OPENSENT",
        State::OpenReceived => "OPENREC",
        State::Operational => "OPERATIONAL",
    }
}

fn authentication(neighbor: &LdpNeighbor) -> &'static str {
    if neighbor.session.as_ref().is_some_and(|it| it.md5) { "TCP MD5 Signature" } else { "none" }
}

fn advertisement(neighbor: &LdpNeighbor) -> &'static str {
    let is_on_demand = neighbor.session.as_ref().is_some_and(|it| it.downstream_on_demand);
    if is_on_demand { "Downstream-on-Demand" } else { "Downstream-Unsolicited" }
}

fn time_up(neighbor: &LdpNeighbor) -> String {
    uptime(neighbor.session.as_ref().map_or(0, |session| session.uptime))
}

fn troubles(out: &mut dyn Write, indent: &str, neighbor: &LdpNeighbor) -> io::Result<()> {
    notes(
        out,
        indent,
        [("Waiting for", &neighbor.waiting_for), ("Last error", &neighbor.last_error)],
    )
}

fn with_troubles(object: Value, neighbor: &LdpNeighbor) -> Value {
    with(object, [("waitingFor", &neighbor.waiting_for), ("lastError", &neighbor.last_error)])
}

impl View for Neighbors {
    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut table = Table::new(&["AF", "ID", "State", "Remote Address", "Uptime"]);
        for own in &self.0 {
            let address = &own.transport_address;
            table.row(&[&family_of(address), &own.lsr_id, &state(own), address, &time_up(own)]);
        }
        write!(out, "{table}")?;
        let mut down = self.0.iter().filter(|neighbor| neighbor.state() != State::Operational);
        down.try_for_each(|neighbor| troubles(out, &format!("{}: ", neighbor.lsr_id), neighbor))
    }

    fn to_json(&self) -> Value {
        let rows = self.0.iter().map(|neighbor| {
            let object = json!({
                "addressFamily": family_of(&neighbor.transport_address),
                "neighborId": neighbor.lsr_id,
                "state": state(neighbor),
                "transportAddress": neighbor.transport_address,
                "upTime": time_up(neighbor),
            });
            with_troubles(object, neighbor)
        });
        json!({ "neighbors": Value::from_iter(rows) })
    }
}

impl View for Detail {
    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        for neighbor in &self.0 {
            writeln!(out, "Peer LDP Identifier: {}:0", neighbor.lsr_id)?;
            if let Some(own) = &neighbor.session {
                let local = format!("{}:{}", own.local_address, own.local_port);
                writeln!(
                    out,
                    "  TCP connection: {local} - {}:{}",
                    own.remote_address, own.remote_port
                )?;
                writeln!(
                    out,
                    "  Session Holdtime: {} secs; KeepAlive interval: {} secs",
                    own.holdtime, own.keepalive_interval
                )?;
                writeln!(
                    out,
                    "  Max PDU length: {}; Minimum TTL: {}",
                    own.max_pdu_length, own.min_ttl
                )?;
                writeln!(out, "  Authentication: {}", authentication(neighbor))?;
                notes(out, "  ", [("Capabilities received", &listed(&own.capabilities))])?;
            }
            writeln!(out, "  State: {}; {}", state(neighbor), advertisement(neighbor))?;
            writeln!(out, "  Up time: {}", time_up(neighbor))?;
            troubles(out, "  ", neighbor)?;
            writeln!(out, "  Messages sent/rcvd:")?;
            for Messages { r#type, sent, received } in &neighbor.messages {
                writeln!(out, "   - {type} Messages: {sent}/{received}")?;
            }
            let sources = Vec::from_iter(
                neighbor.sources.iter().map(|it| format!("{} ({})", it.name, family(it.ipv6))),
            );
            let lines = [
                ("Last advisory notification", &neighbor.last_advice),
                ("Discarded", &counts_text(&neighbor.discards)),
                ("Addresses", &listed(&neighbor.addresses)),
                ("LDP Discovery Sources", &listed(&sources)),
            ];
            notes(out, "  ", lines)?;
            writeln!(out)?;
        }
        Ok(())
    }

    fn to_json(&self) -> Value {
        self.0.iter().map(|neighbor| (neighbor.lsr_id.clone(), detail(neighbor))).collect()
    }
}

fn detail(neighbor: &LdpNeighbor) -> Value {
    // "Label Mapping" is `labelMapping`, and each count is an object of its own.
    let counts = |count: fn(&Messages) -> u64| {
        Value::from_iter(neighbor.messages.iter().map(|messages| {
            let (first, rest) = messages.r#type.split_once(' ').unwrap_or((&messages.r#type, ""));
            json!({ first.to_lowercase() + &rest.replace(' ', ""): count(messages) })
        }))
    };
    let sources = |is_ipv6| {
        let own = neighbor.sources.iter().filter(|it| it.ipv6 == is_ipv6);
        Value::from_iter(own.map(|Source { name, targeted, .. }| {
            format!("{}: {name}", if *targeted { "targetedHello" } else { "interface" })
        }))
    };
    let mut object = json!({
        "peerId": neighbor.lsr_id,
        "state": state(neighbor),
        "upTime": time_up(neighbor),
        "authentication": authentication(neighbor),
        "advertisement": advertisement(neighbor),
        "sentMessages": counts(|messages| messages.sent),
        "receivedMessages": counts(|messages| messages.received),
        "discards": counts_json(&neighbor.discards),
        "addresses": neighbor.addresses,
        "discoverySources": { "ipv4": sources(false), "ipv6": sources(true) },
    });
    if let Some(session) = &neighbor.session {
        object["tcpLocalAddress"] = json!(session.local_address);
        object["tcpLocalPort"] = json!(session.local_port);
        object["tcpRemoteAddress"] = json!(session.remote_address);
        object["tcpRemotePort"] = json!(session.remote_port);
        object["sessionHoldtime"] = json!(session.holdtime);
        object["keepAliveInterval"] = json!(session.keepalive_interval);
        object["maxPduLength"] = json!(session.max_pdu_length);
        object["receivedCapabilities"] = json!(session.capabilities);
        object["minimumTtl"] = json!(session.min_ttl);
    }
    with(with_troubles(object, neighbor), [("lastAdvice", &neighbor.last_advice)])
}
