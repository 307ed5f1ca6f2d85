//! `show l2vpn` and its MAC tables.

use std::io::Write;

use anyhow::Result;
use serde_json::json;
use tonic::transport::Channel;
use weft_config::Args;
use weft_proto::v1::BridgeScope;
use weft_proto::v1::bridges::Member;
use weft_proto::v1::bridging_client::BridgingClient;
use weft_runtime::Session;
use weft_runtime::output::Table;

fn client(session: &Session<'_>) -> BridgingClient<Channel> {
    BridgingClient::new(session.channel()).max_decoding_message_size(usize::MAX)
}

fn scope(args: &Args) -> BridgeScope {
    BridgeScope { l2vpn: args.text("name").map(Into::into) }
}

pub(super) async fn bridges(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let mut json = json!({});
    for bridge in client(session).list_bridges(scope(args)).await?.into_inner().bridges {
        let kind = if bridge.learning.is_some() { "vpls" } else { "vpws" };
        if args.has("json") {
            let own = &mut json[&bridge.name];
            *own = json!({"type": kind, "mtu": bridge.mtu, "members": {}});
            if let Some(it) = bridge.learning {
                (own["addresses"], own["macLimit"]) = (it.addresses.into(), it.mac_limit.into());
                (own["ageingTime"], own["floodLimit"]) =
                    (it.ageing_seconds.into(), it.flood_limit.into());
            }
            for it in bridge.members {
                own["members"][&it.name] = json!({
                    "pseudowire": it.pseudowire, "up": it.down_reason.is_none(),
                    "reason": it.down_reason, "farEnd": it.far_end, "remoteLabel": it.remote_label,
                    "controlWord": it.control_word,
                    "receivedPackets": it.received_packets, "sentPackets": it.sent_packets,
                });
            }
            continue;
        }
        let learnt =
            bridge.learning.map(|it| format!(", {} of {} addresses", it.addresses, it.mac_limit));
        writeln!(
            session,
            "{}: {kind}, MTU {}{}",
            bridge.name,
            bridge.mtu,
            learnt.unwrap_or_default()
        )?;
        let mut table = Table::new(&[" Member", "Far end", "In", "Out", "State"]);
        for it in &bridge.members {
            let (name, far_end) = (format!(" {}", it.name), it.far_end.as_deref().unwrap_or("-"));
            table.row(&[&name, &far_end, &it.received_packets, &it.sent_packets, &state(it)]);
        }
        write!(session, "{table}")?;
    }
    if args.has("json") { session.json(json) } else { Ok(()) }
}

fn state(member: &Member) -> String {
    match (&member.down_reason, member.remote_label) {
        (Some(reason), _) => format!("down: {reason}"),
        (None, Some(label)) if member.control_word => format!("up, label {label}, control word"),
        (None, Some(label)) => format!("up, label {label}"),
        (None, None) => "up".into(),
    }
}

pub(super) async fn stations(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let mut parts = client(session).list_stations(scope(args)).await?.into_inner();
    let (mut json, mut table) = (json!({}), Table::new(&["L2VPN", "MAC address", "Member", "Age"]));
    while let Some(part) = parts.message().await? {
        for it in part.stations {
            match args.has("json") {
                true => {
                    json[&part.l2vpn][it.mac] =
                        json!({"interface": it.interface, "age": it.age_seconds})
                }
                false => table.row(&[&part.l2vpn, &it.mac, &it.interface, &it.age_seconds]),
            }
        }
    }
    if args.has("json") { session.json(json) } else { Ok(write!(session, "{table}")?) }
}

pub(super) async fn clear_stations(session: &mut Session<'_>, args: &Args) -> Result<()> {
    Ok(client(session).clear_stations(scope(args)).await.map(drop)?)
}
