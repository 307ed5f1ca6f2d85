//! `show mpls ldp discovery`, `interface` and `igp-sync`

use std::io::{self, Write};

use serde_json::{Value, json};
use weft_proto::v1::{LdpAdjacency, LdpChannel, LdpInstance, LdpSync};
use weft_runtime::output::{Table, uptime};

use super::{View, counts_json, counts_text, family, notes, with};

pub(crate) struct Adjacencies(pub LdpInstance);
pub(crate) struct Detail(pub LdpInstance);
pub(crate) struct Interfaces(pub LdpInstance);
pub(crate) struct Syncs(pub LdpInstance);

impl Adjacencies {
    /// Each with whether it is targeted.
    fn rows(&self) -> impl Iterator<Item = (bool, &LdpChannel, &LdpAdjacency)> {
        let links = self.0.interfaces.iter().map(|own| (false, own));
        let channels = links.chain(self.0.targets.iter().map(|own| (true, own)));
        channels.flat_map(|(is_targeted, own)| {
            own.adjacencies.iter().map(move |it| (is_targeted, own, it))
        })
    }
}

impl View for Adjacencies {
    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut table = Table::new(&["AF", "ID", "Type", "Source", "Holdtime"]);
        for (is_targeted, channel, own) in self.rows() {
            let kind = if is_targeted { "Targeted" } else { "Link" };
            table.row(&[&family(channel.ipv6), &own.lsr_id, &kind, &channel.name, &own.holdtime]);
        }
        write!(out, "{table}")?;
        notes(out, "", [("LDP is not running", &self.0.idle_reason)])
    }

    fn to_json(&self) -> Value {
        let rows = self.rows().map(|(is_targeted, channel, adjacency)| {
            let (kind, place) =
                if is_targeted { ("targeted", "peer") } else { ("link", "interface") };
            json!({
                "addressFamily": family(channel.ipv6),
                "neighborId": adjacency.lsr_id,
                "type": kind,
                place: channel.name,
                "helloHoldtime": adjacency.holdtime,
            })
        });
        json!({ "adjacencies": Value::from_iter(rows) })
    }
}

impl View for Detail {
    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        if let Some(reason) = &self.0.idle_reason {
            return writeln!(out, "LDP is not running: {reason}");
        }
        writeln!(out, "Local:\n  LSR Id: {}:0", self.0.lsr_id)?;
        let [ipv4, ipv6] = self.transport_addresses();
        let discards = &counts_text(&self.0.discards);
        let lines = [
            ("Transport Address (IPv4)", &ipv4),
            ("Transport Address (IPv6)", &ipv6),
            ("Discarded", discards),
        ];
        notes(out, "  ", lines)?;
        writeln!(out, "Discovery Sources:\n  Interfaces:")?;
        self.0.interfaces.iter().try_for_each(|own| write_channel(out, own))?;
        writeln!(out, "  Targeted Hellos:")?;
        self.0.targets.iter().try_for_each(|own| write_channel(out, own))
    }

    fn to_json(&self) -> Value {
        let object = json!({
            "lsrId": self.0.lsr_id,
            "interfaces": channels_json(&self.0.interfaces),
            "targetedHellos": channels_json(&self.0.targets),
            "discards": counts_json(&self.0.discards),
        });
        let [ipv4, ipv6] = self.transport_addresses();
        with(
            object,
            [
                ("transportAddressIPv4", &ipv4),
                ("transportAddressIPv6", &ipv6),
                ("idleReason", &self.0.idle_reason),
            ],
        )
    }
}

impl Detail {
    fn transport_addresses(&self) -> [Option<String>; 2] {
        [&self.0.transport_address, &self.0.ipv6_transport_address]
            .map(|it| Some(it.clone()).filter(|it| !it.is_empty()))
    }
}

fn write_channel(out: &mut dyn Write, channel: &LdpChannel) -> io::Result<()> {
    let role = if channel.passive { ", passive" } else { "" };
    writeln!(out, "    {} ({}{role}):", channel.name, family(channel.ipv6))?;
    troubles(out, "      ", channel)?;
    for adjacency in &channel.adjacencies {
        let due = adjacency.expires_in.map_or("never due".into(), |it| format!("due in {it} secs"));
        writeln!(out, "      LSR Id: {}:0", adjacency.lsr_id)?;
        writeln!(out, "          Source address: {}", adjacency.source_address)?;
        writeln!(out, "          Transport address: {}", adjacency.transport_address)?;
        writeln!(out, "          Hello hold time: {} secs ({due})", adjacency.holdtime)?;
    }
    Ok(())
}

/// As in FRR, an interface has the adjacencies of both families. Its troubles are the first's.
fn channels_json(channels: &[LdpChannel]) -> Value {
    let entry = |families: &[LdpChannel]| {
        let adjacencies = families.iter().flat_map(|own| &own.adjacencies).map(|adjacency| {
            json!({
                "lsrId": adjacency.lsr_id,
                "sourceAddress": adjacency.source_address,
                "transportAddress": adjacency.transport_address,
                "helloHoldtime": adjacency.holdtime,
                "helloHoldtimeRemaining": adjacency.expires_in,
            })
        });
        let (first, object) =
            (families.first()?, json!({ "adjacencies": Value::from_iter(adjacencies) }));
        Some((first.name.clone(), with_troubles(object, first)))
    };
    channels.chunk_by(|a, b| a.name == b.name).filter_map(entry).collect()
}

impl View for Interfaces {
    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut table = Table::new(&["AF", "Interface", "State", "Uptime", "Hello Timers", "ac"]);
        for link in &self.0.interfaces {
            let timers = format!("{}/{}", link.hello_interval, link.hello_holdtime);
            let (uptime, count) = (uptime(link.uptime), link.adjacencies.len());
            table.row(&[&family(link.ipv6), &link.name, &state(link), &uptime, &timers, &count]);
        }
        write!(out, "{table}")?;
        for link in &self.0.interfaces {
            let family = if link.ipv6 { " (ipv6)" } else { "" };
            troubles(out, &format!("{}{family}: ", link.name), link)?;
        }
        notes(out, "", [("Discarded elsewhere", &counts_text(&self.0.discards))])
    }

    fn to_json(&self) -> Value {
        let entry = |link: &LdpChannel| {
            let object = json!({
                "name": link.name,
                "addressFamily": family(link.ipv6),
                "state": state(link),
                "upTime": uptime(link.uptime),
                "helloInterval": link.hello_interval,
                "helloHoldtime": link.hello_holdtime,
                "adjacencyCount": link.adjacencies.len(),
            });
            (format!("{}: {}", link.name, family(link.ipv6)), with_troubles(object, link))
        };
        self.0.interfaces.iter().map(entry).collect()
    }
}

impl View for Syncs {
    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut table = Table::new(&["Interface", "Synchronized", "Peer", "Waiting for"]);
        for own in &self.0.syncs {
            let waiting_for = match own.remaining {
                _ if own.synchronized => "-".into(),
                Some(seconds) => format!("its labels, at most {seconds} secs"),
                None => "a session".into(),
            };
            let (state, peer) =
                (if own.synchronized { "yes" } else { "no" }, own.lsr_id.as_deref());
            table.row(&[&own.interface, &state, &peer.unwrap_or("-"), &waiting_for]);
        }
        write!(out, "{table}")
    }

    fn to_json(&self) -> Value {
        let entry = |own: &LdpSync| {
            let state =
                if own.synchronized { "labelExchangeComplete" } else { "labelExchangeNotComplete" };
            let object = json!({
                "state": state,
                "waitTime": self.0.wait_for_sync,
                "waitTimeRemaining": own.remaining.unwrap_or(0),
                "timerRunning": own.remaining.is_some(),
                "peerLdpId": own.lsr_id.as_deref().unwrap_or(""),
            });
            (own.interface.clone(), object)
        };
        self.0.syncs.iter().map(entry).collect()
    }
}

fn state(link: &LdpChannel) -> &'static str {
    if link.down_reason.is_some() { "DOWN" } else { "ACTIVE" }
}

fn troubles(out: &mut dyn Write, indent: &str, own: &LdpChannel) -> io::Result<()> {
    let discards = &counts_text(&own.discards);
    let lines =
        [("Down", &own.down_reason), ("Discarded", discards), ("Last error", &own.last_error)];
    notes(out, indent, lines)
}

fn with_troubles(mut object: Value, own: &LdpChannel) -> Value {
    object["discards"] = counts_json(&own.discards);
    with(object, [("downReason", &own.down_reason), ("lastError", &own.last_error)])
}
