//! FRR's `show` and `clear` commands, made of the API's messages.

mod groups;
pub(crate) mod neighbors;
pub(crate) mod overlaps;
mod paths;
mod peer;
pub(crate) mod routes;
pub(crate) mod summary;

use std::io::Write;

use anyhow::Result;
use serde_json::{Map, Value};
use tonic::Status;
use tonic::transport::Channel;
use weft_config::Args;
use weft_proto::v1::{self, bgp_client::BgpClient};
use weft_runtime::{Query, Session};
use weft_types::Asn;

use crate::api::{family_code, family_named};
use crate::packet::AfiSafi;

macro_rules! show {
    ($rest:literal) => {
        concat!(
            "show [ip] bgp [vrf <VRF$vrf|all$all>] \
             [<ipv4|ipv6>$afi [<unicast|vpn|labeled-unicast|rt-constraint>$safi]] ",
            $rest,
            " [json$json]"
        )
    };
}

pub(crate) fn queries() -> Vec<Query> {
    vec![
        Query::new(
            show!(
                "[rd <RD$rd|all>] [<PREFIX$prefix|ADDRESS$address|PREFIX$within longer-prefixes>]"
            ),
            "BGP's routes",
            routes::show,
        ),
        Query::new(
            show!(
                "<regexp WORD$regexp|<community|large-community> WORD$community [exact-match$exact]>"
            ),
            "The routes whose AS path fits an expression, or that have a community",
            routes::show,
        ),
        Query::new(
            "show [ip] bgp [vrf <VRF$vrf|all$all>] peer-group [GROUP$group] [json$json]",
            "BGP's peer groups, and their members",
            groups::show,
        ),
        Query::new(
            show!("summary {established$established|failed$failed|wide}"),
            "Each BGP neighbour in a line",
            summary::show,
        ),
        Query::new(show!("neighbors [ADDRESS$peer]"), "BGP neighbours in full", neighbors::detail),
        Query::new(
            show!(
                "neighbors ADDRESS$peer <advertised-routes$advertised|received-routes$received|routes>"
            ),
            "The routes sent to a neighbour, received from it, or taken from it",
            routes::show,
        ),
        Query::new(
            "show [ip] bgp [vrf <VRF$vrf|all$all>] overlaps [json$json]",
            "The prefixes that overlap an earlier one of another site",
            overlaps::show,
        ),
        Query::new(
            "clear [ip] bgp [vrf <VRF$vrf|all$all>] \
             [<ipv4|ipv6>$afi [<unicast|vpn|labeled-unicast|rt-constraint>$safi]] \
             <ADDRESS$peer|*|ASN$as|external$external|peer-group GROUP$group> [soft$soft] [<in$in|out$out>]",
            "Reset BGP sessions, or exchange their routes again",
            clear,
        ),
    ]
}

fn client(session: &Session<'_>) -> BgpClient<Channel> {
    BgpClient::new(session.channel()).max_decoding_message_size(usize::MAX)
}

fn text(args: &Args, name: &str) -> Option<String> {
    args.text(name).map(Into::into)
}

fn scope(args: &Args) -> v1::BgpScope {
    v1::BgpScope { vrf: text(args, "vrf").unwrap_or_default(), all_vrfs: args.has("all") }
}

/// The one family that a command names.
fn family(args: &Args) -> Option<AfiSafi> {
    args.has("safi").then(|| AfiSafi::named(args.text("afi"), args.text("safi")))
}

/// Whether a command's words cover a family of the API.
fn covers(args: &Args, code: i32) -> bool {
    let Ok(Some(own)) = family_named(code) else { return false };
    let afi = args.has("afi").then(|| AfiSafi::named(args.text("afi"), None).afi());
    family(args).map_or(afi.is_none_or(|afi| afi == own.afi()), |only| only == own)
}

async fn clear(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let asn = args.optional::<Asn>("as")?.map(|asn| asn.0);
    let mut has_matched = !["afi", "group", "as"].iter().any(|name| args.has(name));
    for instance in instances(session, args).await? {
        for neighbor in instance.neighbors {
            let config = neighbor.config.unwrap_or_default();
            let remote_as = neighbor.agreement.map(|it| it.remote_as).or(config.remote_as);
            let is_named = (!args.has("afi") || config.families.iter().any(|it| covers(args, *it)))
                && (!args.has("group") || config.peer_group.as_deref() == args.text("group"))
                && (asn.is_none() || asn == remote_as)
                && (config.external || !args.has("external"));
            let request = v1::BgpClearRequest {
                vrf: instance.vrf.clone(),
                neighbor: Some(config.address),
                soft_in: args.has("in") || (args.has("soft") && !args.has("out")),
                soft_out: args.has("out") || (args.has("soft") && !args.has("in")),
                family: family(args).map_or(0, family_code),
            };
            if is_named {
                client(session).clear(request).await?;
                has_matched = true;
            }
        }
    }
    anyhow::ensure!(has_matched, "no neighbour fits this");
    Ok(())
}

/// The VRFs asked for. If a neighbour is named, only that one, and only VRFs that have it.
async fn instances(session: &Session<'_>, args: &Args) -> Result<Vec<v1::BgpInstance>> {
    let (mut stream, mut all) =
        (client(session).get_instances(scope(args)).await?.into_inner(), Vec::new());
    while let Some(instance) = stream.message().await? {
        all.push(instance);
    }
    if let Some(peer) = args.text("peer") {
        all.retain_mut(|instance| {
            instance.neighbors.retain(|it| it.config.as_ref().is_some_and(|it| it.address == peer));
            !instance.neighbors.is_empty()
        });
        if all.is_empty() {
            let vrf = args.text("vrf").unwrap_or(if args.has("all") { "all" } else { "default" });
            return Err(
                Status::not_found(format!("there is no neighbour {peer} in VRF {vrf}")).into()
            );
        }
    }
    all.sort_by_key(|instance| instance.vrf != "default");
    Ok(all)
}

/// With `vrf all`, each VRF's answer goes under its name.
fn answer(session: &mut Session<'_>, args: &Args, answers: Map<String, Value>) -> Result<()> {
    match (args.has("json"), args.has("all")) {
        (false, _) => Ok(session.flush()?),
        (true, true) => session.json(answers.into()),
        (true, false) => session.json(answers.into_values().next().unwrap_or_default()),
    }
}

/// FRR leaves out the keys that have no value.
fn without_nulls(mut value: Value) -> Value {
    if let Some(object) = value.as_object_mut() {
        object.retain(|_, value| !value.is_null());
    }
    value
}

fn router_id(instance: &v1::BgpInstance) -> &str {
    instance.router_id.as_deref().unwrap_or("0.0.0.0")
}
