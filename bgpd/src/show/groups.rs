//! `show bgp peer-group`

use std::io::Write;

use anyhow::{Result, ensure};
use serde_json::{Map, Value, json};
use weft_config::Args;
use weft_proto::v1;
use weft_runtime::Session;

use super::peer::peers;
use super::{answer, client, instances, without_nulls};

pub(super) async fn show(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let routers = client(session).get_config(v1::Empty {}).await?.into_inner().routers;
    let (mut answers, mut is_found) = (Map::new(), !args.has("group"));
    for instance in instances(session, args).await? {
        let router = routers.iter().find(|router| router.vrf == instance.vrf);
        let mut groups = Map::new();
        for group in router.into_iter().flat_map(|router| &router.peer_groups) {
            let name = group.peer_group.as_deref().unwrap_or_default();
            if args.text("group").is_none_or(|wanted| wanted == name) {
                groups.insert(name.into(), describe(group, &instance));
                is_found = true;
            }
        }
        for (name, group) in groups.iter().filter(|_| !args.has("json")) {
            write_group(session, name, group)?;
        }
        answers.insert(instance.vrf, groups.into());
    }
    ensure!(is_found, "there is no such peer group");
    answer(session, args, answers)
}

fn describe(group: &v1::BgpNeighborConfig, instance: &v1::BgpInstance) -> Value {
    let members =
        peers(instance).filter(|peer| peer.1.peer_group == group.peer_group).map(|peer| {
            (peer.1.address.clone(), json!({"status": peer.state(), "dynamic": peer.0.is_dynamic}))
        });
    without_nulls(json!({
        "remoteAs": group.remote_as,
        "type": if group.external { "external" } else { "internal" },
        "members": Map::from_iter(members),
    }))
}

fn write_group(out: &mut impl Write, name: &str, group: &Value) -> Result<()> {
    let remote_as = group.get("remoteAs").map(|asn| format!(", remote AS {asn}"));
    writeln!(out, "BGP peer-group {name}{}", remote_as.unwrap_or_default())?;
    writeln!(out, "  Peer-group type is {}", group["type"].as_str().unwrap_or_default())?;
    writeln!(out, "  Peer-group members:")?;
    for (address, member) in group["members"].as_object().into_iter().flatten() {
        let dynamic = if member["dynamic"] == true { " (dynamic)" } else { "" };
        writeln!(out, "    {address}{dynamic} {}", member["status"].as_str().unwrap_or_default())?;
    }
    Ok(writeln!(out)?)
}
