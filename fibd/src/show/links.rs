//! Tunnels, filters and classes.

use std::io::Write;

use anyhow::Result;
use serde_json::{Value, json};
use tonic::transport::Channel;
use weft_config::Args;
use weft_proto::v1::links_client::LinksClient;
use weft_proto::v1::schedulers::Class;
use weft_runtime::Session;
use weft_runtime::output::Table;

use super::scope;
use crate::config::qos::Rate;

fn client(session: &Session<'_>) -> LinksClient<Channel> {
    LinksClient::new(session.channel()).max_decoding_message_size(usize::MAX)
}

fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

pub(super) async fn tunnels(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let tunnels = client(session).list_tunnels(scope(args)).await?.into_inner().tunnels;
    if args.has("json") {
        return session.json(Value::from_iter(tunnels.into_iter().map(|it| {
            let object = json!({
                "vrfName": it.vrf,
                "mode": it.mode,
                "source": it.source,
                "destination": it.destination,
                "key": it.key,
                "remoteKey": it.remote_key,
                "tunnelVrf": it.outer_vrf,
                "protection": it.protection,
                "protectionTrouble": it.protection_trouble,
                "mtu": it.mtu,
                "pathMtu": it.path_mtu,
                "up": it.down_reason.is_none(),
                "downReason": it.down_reason,
            });
            (it.name, object)
        })));
    }
    let mut table = Table::new(&[
        "Tunnel",
        "VRF",
        "Mode",
        "Source",
        "Destination",
        "Key",
        "Outer VRF",
        "ESP",
        "MTU",
        "State",
    ]);
    for it in tunnels {
        let state = match (it.down_reason, it.protection_trouble, it.path_mtu) {
            (Some(reason), ..) => format!("down: {reason}"),
            (_, Some(trouble), _) => format!("up, but drops all: {trouble}"),
            (.., Some(mtu)) => format!("up; the path takes outer packets of {mtu}"),
            _ => "up".into(),
        };
        let [source, destination, esp] = [it.source, it.destination, it.protection].map(or_dash);
        let remote = it.remote_key.map(|key| format!(" remote {key}"));
        let key = or_dash(it.key) + &remote.unwrap_or_default();
        table.row(&[
            &it.name,
            &it.vrf,
            &it.mode,
            &source,
            &destination,
            &key,
            &it.outer_vrf,
            &esp,
            &it.mtu,
            &state,
        ]);
    }
    Ok(write!(session, "{table}")?)
}

pub(super) async fn filters(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let rules = client(session).list_rules(scope(args)).await?.into_inner().rules;
    if args.has("json") {
        let rules = rules.into_iter().map(|it| {
            json!({
                "interfaceName": it.interface,
                "vrfName": it.vrf,
                "kind": it.kind,
                "number": it.number,
                "action": it.action,
                "match": it.matcher,
                "packets": it.packets,
                "bytes": it.bytes,
            })
        });
        return session.json(json!({"rules": Value::from_iter(rules)}));
    }
    let mut table =
        Table::new(&["VRF", "Interface", "List", "Rule", "Action", "Packets", "Bytes", "Match"]);
    for it in rules {
        let interface = or_dash(it.interface);
        table.row(&[
            &it.vrf,
            &interface,
            &it.kind,
            &it.number,
            &it.action,
            &it.packets,
            &it.bytes,
            &it.matcher,
        ]);
    }
    Ok(write!(session, "{table}")?)
}

pub(super) async fn qos(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let schedulers = client(session).list_schedulers(scope(args)).await?.into_inner().schedulers;
    if args.has("json") {
        return session.json(Value::from_iter(schedulers.into_iter().map(|it| {
            let classes = Value::from_iter(it.classes.iter().map(|it| (&it.name, class_json(it))));
            (it.interface, json!({"bandwidth": it.bandwidth, "classes": classes}))
        })));
    }
    for scheduler in schedulers {
        writeln!(
            session,
            "Interface {}, bandwidth {}",
            scheduler.interface,
            Rate(scheduler.bandwidth)
        )?;
        let mut table = Table::new(&[
            "Class", "Rate", "Ceiling", "Bound", "Sending", "Delay", "Worst", "Packets", "Drops",
            "Queued",
        ]);
        let millis = |micros: u64| format!("{:.1}ms", micros as f64 / 1000.0);
        for it in scheduler.classes {
            table.row(&[
                &it.name,
                &or_dash(it.rate.map(Rate)),
                &or_dash(it.ceiling.map(Rate)),
                &or_dash(it.delay_micros.map(millis)),
                &Rate(it.present_rate / 1000 * 1000),
                &millis(it.mean_delay_micros),
                &millis(it.max_delay_micros),
                &it.sent_packets,
                &it.dropped_packets,
                &it.queued_packets,
            ]);
        }
        writeln!(session, "{table}")?;
    }
    Ok(())
}

fn class_json(class: &Class) -> Value {
    json!({
        "rate": class.rate,
        "ceiling": class.ceiling,
        "delayMicroseconds": class.delay_micros,
        "match": class.matcher,
        "mark": class.mark,
        "presentRate": class.present_rate,
        "meanDelayMicroseconds": class.mean_delay_micros,
        "maxDelayMicroseconds": class.max_delay_micros,
        "sentPackets": class.sent_packets,
        "sentBytes": class.sent_bytes,
        "drops": class.dropped_packets,
        "queuedPackets": class.queued_packets,
    })
}
