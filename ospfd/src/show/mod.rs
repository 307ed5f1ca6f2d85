//! `show` and `clear`: API messages as text, and as JSON with FRR's keys.

pub(crate) mod database;
pub(crate) mod interface;
pub(crate) mod ldp_sync;
pub(crate) mod neighbor;
pub(crate) mod restart;
pub(crate) mod route;
pub(crate) mod summary;
pub(crate) mod v3;

use std::io::{self, Write};
use std::pin::pin;

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Map, Value, json};
use tonic::transport::Channel;
use weft_config::Args;
use weft_proto::v1::{self, ospf_client::OspfClient};
use weft_runtime::{Query, Session};

use self::v3::Six;

type Client = OspfClient<Channel>;

/// `vrf all` may be thousands.
const CALLS_AT_ONCE: usize = 32;

/// What a command has to say of one instance.
pub(crate) trait Report {
    fn text(&self, out: &mut dyn Write) -> io::Result<()>;
    fn json(&self) -> Value;
}

macro_rules! ospf {
    ($verb:literal, $rest:literal) => {
        concat!($verb, " ip ospf [vrf <VRF$vrf|all$all>] ", $rest)
    };
}

macro_rules! ospf6 {
    ($verb:literal, $rest:literal) => {
        concat!($verb, " ipv6$v3 ospf6 [vrf <VRF$vrf|all$all>] ", $rest)
    };
}

macro_rules! query {
    ($pattern:expr, $help:literal, $fetch:ident) => {
        Query::new($pattern, $help, async |session, args| show(session, args, $fetch).await)
    };
}

pub(crate) fn queries() -> Vec<Query> {
    vec![
        query!(
            ospf!("show", "[json$json]"),
            "OSPF's settings, areas and discarded packets",
            summary
        ),
        query!(
            ospf!("show", "interface [IFNAME$interface] [json$json]"),
            "OSPF's interfaces, virtual and sham links, with their discards and last errors",
            interfaces
        ),
        query!(
            ospf!(
                "show",
                "neighbor [<A.B.C.D$id|IFNAME$interface>] [detail$detail] [all$silent] [json$json]"
            ),
            "OSPF's neighbours; with `all`, the configured ones that are silent too",
            neighbors
        ),
        query!(
            ospf!(
                "show",
                "database [<router|network|summary|asbr-summary|external|nssa-external|opaque-link|\
                 opaque-area|opaque-as>$type [A.B.C.D$id]] \
                 [<self-originate$own|adv-router A.B.C.D$router>] [json$json]"
            ),
            "The link-state database; with a type, the contents of those LSAs",
            database
        ),
        query!(ospf!("show", "route [json$json]"), "OSPF's routing table", routes),
        query!(
            ospf!("show", "border-routers$routers [json$json]"),
            "The paths to border and boundary routers",
            routes
        ),
        query!(
            ospf!("show", "graceful-restart helper [detail$detail] [json$json]"),
            "Whom OSPF would help to restart; with `detail`, whom it is helping",
            helper
        ),
        query!(
            ospf6!("show", "graceful-restart helper [detail$detail] [json$json]"),
            "Whom OSPFv3 would help to restart; with `detail`, whom it is helping",
            helper
        ),
        Query::new(
            "graceful-restart prepare$all <ip|ipv6$v3> ospf",
            "Tell the neighbours in all VRFs that ospfd is about to be stopped and started again",
            prepare,
        ),
        Query::new(
            "show ip ospf mpls ldp-sync [interface <all|IFNAME$interface>] [json$json]",
            "Which links wait for LDP",
            synchronization,
        ),
        Query::new(
            ospf!(
                "clear",
                "<process$process|neighbor [A.B.C.D$id]|interface$links [IFNAME$interface]>"
            ),
            "Start OSPF afresh, drop its neighbours, or take its interfaces down and up",
            clear,
        ),
        query!(ospf6!("show", "[json$json]"), "OSPFv3's settings, areas and discards", summary),
        query!(
            ospf6!("show", "interface [IFNAME$interface] [json$json]"),
            "OSPFv3's interfaces, virtual and sham links, with their discards and last errors",
            interfaces
        ),
        query!(
            ospf6!("show", "neighbor [A.B.C.D$id] [detail$detail] [json$json]"),
            "OSPFv3's neighbours",
            neighbors
        ),
        query!(
            ospf6!(
                "show",
                "database [<router|network|inter-prefix|inter-router|as-external|type-7|link|\
                 intra-prefix>$type] [<self-originated$own|adv-router A.B.C.D$router>] \
                 [detail$detail] [json$json]"
            ),
            "OSPFv3's link-state database",
            database
        ),
        query!(ospf6!("show", "route [detail] [json$json]"), "OSPFv3's routing table", routes),
        query!(
            ospf6!("show", "border-routers$routers [json$json]"),
            "The paths to OSPFv3's border and boundary routers",
            routes
        ),
        Query::new(
            ospf6!(
                "clear",
                "<process$process|neighbor [A.B.C.D$id]|interface$links [IFNAME$interface]>"
            ),
            "Start OSPFv3 afresh, drop its neighbours, or take its interfaces down and up",
            clear,
        ),
    ]
}

/// The instances that the command names.
async fn requests(client: &mut Client, args: &Args) -> Result<Vec<v1::OspfRequest>> {
    let request = |vrf| v1::OspfRequest { vrf, v3: args.has("v3") };
    let vrfs = match args.has("all") {
        true => client.list_vrfs(request(String::new())).await?.into_inner().vrfs,
        false => vec![args.text("vrf").unwrap_or_default().into()],
    };
    Ok(vrfs.into_iter().map(request).collect())
}

async fn show<R: Report>(
    session: &mut Session<'_>,
    args: &Args,
    fetch: impl AsyncFn(&mut Client, v1::OspfRequest, &Args) -> Result<R>,
) -> Result<()>
where
    Six<R>: Report,
{
    let mut client = Client::new(session.channel());
    if args.has("json") {
        session.json(json!({}))?;
    }
    let requests = stream::iter(requests(&mut client, args).await?);
    let ask = async |request: v1::OspfRequest| {
        anyhow::Ok((request.vrf.clone(), Six(fetch(&mut client.clone(), request, args).await?)))
    };
    let mut answers = pin!(requests.map(&ask).buffered(CALLS_AT_ONCE));
    while let Some((vrf, six)) = answers.try_next().await? {
        let report: &dyn Report = if args.has("v3") { &six } else { &six.0 };
        // FRR's ospf6d does not wrap the answer for one VRF.
        let wrapped = args.has("all") || args.has("vrf") && !args.has("v3");
        if args.has("json") && wrapped {
            session.json(json!({ &vrf: joined(json!({ "vrfName": vrf }), report.json()) }))?;
        } else if args.has("json") {
            session.json(report.json())?;
        } else if args.has("all") {
            writeln!(session, "VRF Name: {vrf}")?;
            report.text(session)?;
            writeln!(session)?;
        } else {
            report.text(session)?;
        }
    }
    Ok(())
}

async fn summary(
    client: &mut Client,
    request: v1::OspfRequest,
    _: &Args,
) -> Result<summary::Summary> {
    Ok(summary::Summary(client.get_instance(request).await?.into_inner()))
}

/// Whether the command gives no such argument, or this value for it.
fn admits(args: &Args, name: &str, value: &str) -> bool {
    args.text(name).is_none_or(|wanted| wanted == value)
}

async fn chosen_interfaces(
    client: &mut Client,
    request: v1::OspfRequest,
    args: &Args,
) -> Result<Vec<v1::OspfInterface>> {
    let mut list: Vec<_> =
        client.list_interfaces(request).await?.into_inner().try_collect().await?;
    list.retain(|interface| admits(args, "interface", &interface.name));
    list.sort_by(|a, b| a.name.cmp(&b.name));
    if let Some(name) = args.text("interface").filter(|_| list.is_empty()) {
        ensure!(args.has("all") || args.has("json"), "OSPF is not enabled on {name}");
    }
    Ok(list)
}

async fn interfaces(
    client: &mut Client,
    request: v1::OspfRequest,
    args: &Args,
) -> Result<interface::Interfaces> {
    let router_id = client.get_instance(request.clone()).await?.into_inner().router_id;
    let list = chosen_interfaces(client, request, args).await?;
    let missing = args.text("interface").filter(|_| list.is_empty()).map(String::from);
    Ok(interface::Interfaces { router_id, list, missing })
}

async fn neighbors(
    client: &mut Client,
    request: v1::OspfRequest,
    args: &Args,
) -> Result<neighbor::Neighbors> {
    let mut interfaces = chosen_interfaces(client, request, args).await?;
    for interface in &mut interfaces {
        interface.neighbors.retain(|neighbor| admits(args, "id", &neighbor.router_id));
        interface.silent_neighbors.retain(|_| args.has("silent"));
    }
    let bare = ["id", "interface", "silent"].iter().any(|name| args.has(name));
    Ok(neighbor::Neighbors { interfaces, detail: args.has("detail") || args.has("id"), bare })
}

async fn helper(
    client: &mut Client,
    request: v1::OspfRequest,
    args: &Args,
) -> Result<restart::Helper> {
    let instance = client.get_instance(request.clone()).await?.into_inner();
    let interfaces = chosen_interfaces(client, request, args).await?;
    Ok(restart::Helper { instance, interfaces, detail: args.has("detail") })
}

async fn database(
    client: &mut Client,
    request: v1::OspfRequest,
    args: &Args,
) -> Result<database::Database> {
    let router_id = client.get_instance(request.clone()).await?.into_inner().router_id;
    let mut lsas: Vec<_> = client.list_lsas(request).await?.into_inner().try_collect().await?;
    lsas.retain(|lsa| {
        admits(args, "type", database::kind(lsa).word)
            && admits(args, "id", &lsa.id)
            && admits(args, "router", &lsa.advertising_router)
            && (!args.has("own") || lsa.advertising_router == router_id)
    });
    Ok(database::Database {
        router_id,
        lsas,
        detail: args.has(if args.has("v3") { "detail" } else { "type" }),
    })
}

async fn routes(
    client: &mut Client,
    request: v1::OspfRequest,
    args: &Args,
) -> Result<route::Routes> {
    let mut routes: Vec<_> = client.list_routes(request).await?.into_inner().try_collect().await?;
    routes.retain(|route| match route.border_router || route.boundary_router {
        true => args.has("routers") || !args.has("v3"),
        false => !args.has("routers"),
    });
    Ok(route::Routes(routes))
}

async fn synchronization(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let mut client = Client::new(session.channel());
    let mut list = chosen_interfaces(&mut client, v1::OspfRequest::default(), args).await?;
    list.retain(|own| !own.passive && own.transit_area.is_none() || args.has("interface"));
    let report = ldp_sync::Synchronization(list);
    if args.has("json") { session.json(report.json()) } else { Ok(report.text(session)?) }
}

/// A process that has nothing to prepare must not keep the command from those of other VRFs.
async fn prepare(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let request = v1::OspfRequest { vrf: String::new(), v3: args.has("v3") };
    match Client::new(session.channel()).prepare_restart(request).await {
        Err(status) if status.code() == tonic::Code::FailedPrecondition => {
            Ok(writeln!(session, "% {}", status.message())?)
        }
        result => Ok(result.map(drop)?),
    }
}

async fn clear(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let mut client = Client::new(session.channel());
    for request in requests(&mut client, args).await? {
        let v1::OspfRequest { vrf, v3 } = request.clone();
        let [router_id, interface] =
            ["id", "interface"].map(|name| args.text(name).map(Into::into));
        let result = if args.has("process") {
            client.clear_process(request).await
        } else if args.has("links") {
            client.clear_interfaces(v1::OspfClearInterfacesRequest { vrf, interface, v3 }).await
        } else {
            client.clear_neighbors(v1::OspfClearNeighborsRequest { vrf, router_id, v3 }).await
        };
        match result {
            Err(status) if args.has("all") && status.code() == tonic::Code::NotFound => {}
            result => drop(result?),
        }
    }
    Ok(())
}

/// FRR leaves out the keys that do not apply.
fn without_nulls(mut object: Value) -> Value {
    if let Value::Object(fields) = &mut object {
        fields.retain(|_, value| !value.is_null());
    }
    object
}

/// One object with the fields of both.
fn joined(mut header: Value, body: Value) -> Value {
    if let (Value::Object(header), Value::Object(body)) = (&mut header, body) {
        header.extend(body);
    }
    without_nulls(header)
}

/// Adds to an array, which is made if need be.
fn push(array: &mut Value, item: Value) {
    match array {
        Value::Array(items) => items.push(item),
        _ => *array = json!([item]),
    }
}

fn discards_json(discards: &[v1::OspfDiscards]) -> Map<String, Value> {
    discards.iter().map(|discards| (discards.reason.clone(), discards.count.into())).collect()
}

fn discards_text(discards: &[v1::OspfDiscards]) -> String {
    let counts: Vec<_> =
        discards.iter().map(|one| format!("{} {}", one.reason, one.count)).collect();
    if counts.is_empty() { "none".into() } else { counts.join(", ") }
}

/// Those that apply, one after another.
fn words(words: &[(&str, bool)]) -> String {
    words.iter().filter(|(_, applies)| *applies).map(|(word, _)| *word).collect()
}

fn span(milliseconds: u64) -> String {
    match milliseconds / 1000 {
        seconds @ ..60 => format!("{seconds}.{:03}s", milliseconds % 1000),
        seconds => weft_runtime::output::uptime(seconds),
    }
}
