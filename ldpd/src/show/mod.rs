//! `show mpls ldp`, `show l2vpn atom` and `clear mpls ldp`: API messages as text, and as JSON with FRR's keys.

pub(crate) mod binding;
pub(crate) mod discovery;
pub(crate) mod neighbor;
pub(crate) mod pseudowire;
pub(crate) mod restart;

use std::io::{self, Write};

use anyhow::{Result, ensure};
use futures_util::TryStreamExt;
use serde_json::Value;
use tonic::transport::Channel;
use weft_config::Args;
use weft_proto::v1::{self, ldp_client::LdpClient};
use weft_runtime::{Query, Session};

/// What a command has to say.
pub(crate) trait View {
    fn write(&self, out: &mut dyn Write) -> io::Result<()>;
    fn to_json(&self) -> Value;
}

pub(crate) fn queries() -> Vec<Query> {
    vec![
        Query::new(
            "show mpls ldp [<ipv4|ipv6>$family] binding [PREFIX$prefix] [detail$detail] [json$json]",
            "Our labels and those of our neighbours",
            bindings,
        ),
        Query::new(
            "show mpls ldp [<ipv4|ipv6>$family] discovery [detail$detail] [json$json]",
            "Hello adjacencies",
            async |session, args| {
                let instance = instance(session, args).await?;
                match args.has("detail") {
                    true => print(session, args, discovery::Detail(instance)),
                    false => print(session, args, discovery::Adjacencies(instance)),
                }
            },
        ),
        Query::new(
            "show mpls ldp [<ipv4|ipv6>$family] interface [json$json]",
            "LDP's interfaces, with their discarded hellos and last errors",
            async |session, args| {
                let instance = instance(session, args).await?;
                print(session, args, discovery::Interfaces(instance))
            },
        ),
        Query::new(
            "show mpls ldp neighbor [A.B.C.D$id] [detail$detail] [json$json]",
            "LDP's sessions, and why those that are down are",
            neighbors,
        ),
        Query::new(
            "show mpls ldp igp-sync [json$json]",
            "The interfaces on which LDP is ready for the IGP's traffic",
            async |session, args| {
                let instance = instance(session, args).await?;
                print(session, args, discovery::Syncs(instance))
            },
        ),
        Query::new(
            "show mpls ldp graceful-restart [json$json]",
            "Whether this router or a neighbour restarts, and which labels are kept meanwhile",
            async |session, args| {
                let state = client(session).get_restart(v1::Empty {}).await?.into_inner();
                print(session, args, restart::Restart(state))
            },
        ),
        Query::new(
            "show l2vpn atom vc [json$json]",
            "Pseudowires, and why those that are down are",
            async |session, args| {
                let list = pseudowires(session).await?;
                print(session, args, pseudowire::Circuits(list))
            },
        ),
        Query::new(
            "show l2vpn atom binding [json$json]",
            "What both ends of each pseudowire have advertised",
            async |session, args| {
                let list = pseudowires(session).await?;
                print(session, args, pseudowire::Bindings(list))
            },
        ),
        Query::new(
            "clear mpls ldp neighbor [ADDRESS$id]",
            "Start sessions afresh; a neighbour is named by its LSR id or transport address",
            async |session, args| {
                let request = v1::LdpClearRequest { neighbor: args.text("id").map(Into::into) };
                client(session).clear_neighbors(request).await?;
                Ok(())
            },
        ),
    ]
}

fn client(session: &Session<'_>) -> LdpClient<Channel> {
    LdpClient::new(session.channel())
}

fn print(session: &mut Session<'_>, args: &Args, view: impl View) -> Result<()> {
    if args.has("json") { session.json(view.to_json()) } else { Ok(view.write(session)?) }
}

fn family(is_ipv6: bool) -> &'static str {
    if is_ipv6 { "ipv6" } else { "ipv4" }
}

/// That of an address or a prefix.
fn family_of(text: &str) -> &'static str {
    family(text.contains(':'))
}

fn is_asked_for(args: &Args, family: &str) -> bool {
    args.text("family").is_none_or(|own| own == family)
}

async fn instance(session: &Session<'_>, args: &Args) -> Result<v1::LdpInstance> {
    let mut instance = client(session).get_instance(v1::Empty {}).await?.into_inner();
    for channels in [&mut instance.interfaces, &mut instance.targets] {
        channels.retain(|own| is_asked_for(args, family(own.ipv6)));
    }
    Ok(instance)
}

async fn pseudowires(session: &Session<'_>) -> Result<Vec<v1::LdpPseudowire>> {
    Ok(client(session).list_pseudowires(v1::Empty {}).await?.into_inner().try_collect().await?)
}

async fn bindings(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let stream = client(session).list_bindings(v1::Empty {}).await?.into_inner();
    let mut list: Vec<_> = stream.try_collect().await?;
    list.retain(|binding: &v1::LdpBinding| is_asked_for(args, family_of(&binding.prefix)));
    list.retain(|binding| args.text("prefix").is_none_or(|prefix| prefix == binding.prefix));
    match args.has("detail") {
        true => print(session, args, binding::Detail(list)),
        false => print(session, args, binding::Bindings(list)),
    }
}

async fn neighbors(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let stream = client(session).list_neighbors(v1::Empty {}).await?.into_inner();
    let mut list: Vec<_> = stream.try_collect().await?;
    if let Some(id) = args.text("id") {
        list.retain(|neighbor| neighbor.lsr_id == id);
        ensure!(!list.is_empty() || args.has("json"), "{id} is not an LDP neighbour");
    }
    match args.has("detail") {
        true => print(session, args, neighbor::Detail(list)),
        false => print(session, args, neighbor::Neighbors(list)),
    }
}

/// Adds the keys that apply, as FRR leaves out the others.
fn with<const N: usize>(mut object: Value, fields: [(&str, &Option<String>); N]) -> Value {
    for (key, text) in fields {
        if let Some(text) = text {
            object[key] = text.as_str().into();
        }
    }
    object
}

/// Writes the lines that apply.
fn notes<const N: usize>(
    out: &mut dyn Write,
    indent: &str,
    lines: [(&str, &Option<String>); N],
) -> io::Result<()> {
    let mut present = lines.iter().filter_map(|(title, text)| Some((title, text.as_ref()?)));
    present.try_for_each(|(title, text)| writeln!(out, "{indent}{title}: {text}"))
}

fn listed(items: &[String]) -> Option<String> {
    Some(items.join(", ")).filter(|list| !list.is_empty())
}

fn counts_json(discards: &[v1::LdpDiscards]) -> Value {
    discards.iter().map(|one| (one.reason.clone(), one.count)).collect()
}

fn counts_text(discards: &[v1::LdpDiscards]) -> Option<String> {
    let counts = discards.iter().map(|one| format!("{} {}", one.reason, one.count));
    counts.reduce(|list, next| format!("{list}, {next}"))
}
