//! fibd's commands in the shell.

mod bfd;
mod bridges;
mod echo;
mod esp;
mod interfaces;
mod isolation;
mod links;
mod ping;
mod routes;
mod status;

use anyhow::Result;
use tonic::{Code, Status};
use weft_config::Args;
use weft_proto::v1::FibScope;
use weft_proto::v1::fib_client::FibClient;
use weft_runtime::{Query, Session};

pub(crate) fn queries() -> Vec<Query> {
    vec![
        lenient(
            "show interface [IFNAME$interface] {vrf <VRF$vrf|all$all>|brief$brief} [json$json]",
            "Interfaces, and why any is down",
            interfaces::interfaces,
        ),
        Query::new(
            "show interface description [vrf <VRF$vrf|all$all>]",
            "Interfaces' states and descriptions",
            interfaces::descriptions,
        ),
        Query::new("show vrf [VRF$name|all] [json$json]", "The VRFs", interfaces::vrfs),
        lenient(
            "show <[ip] arp|ipv6$ipv6 neighbors> [IFNAME$interface] [vrf <VRF$vrf|all$all>] [json$json]",
            "Neighbours' link addresses",
            interfaces::neighbors,
        ),
        lenient(
            "show drops [interface IFNAME$interface|vrf <VRF$vrf|all$all>] [json$json]",
            "Dropped packets, by reason",
            interfaces::drops,
        ),
        lenient(
            "show <ip|ipv6$ipv6> route [vrf <VRF$vrf|all$all>] \
             [<connected|static|ospf|ospf6|rip|ripng|bgp|program>$protocol|PREFIX$prefix [longer-prefixes$longer]|\
             ADDRESS$address|summary$summary] [json$json]",
            "Routes, and why any is not used",
            routes::routes,
        ),
        lenient(
            "show <ip|ipv6$ipv6> nht [ADDRESS$address] [vrf <VRF$vrf|all$all>] [json$json]",
            "Tracked next hops, and how each resolves",
            status::tracked,
        ),
        Query::new(
            "show <ip|ipv6$ipv6> forwarding",
            "Whether packets are forwarded",
            status::forwarding,
        ),
        Query::new("show mpls status", "Where labelled packets are accepted", status::mpls),
        Query::new("show mpls table [LABEL$label] [json$json]", "Incoming labels", routes::lsps),
        lenient(
            "show bfd [vrf <VRF$vrf|all$all>] peers [brief$brief|counters$counters] [json$json]",
            "BFD's sessions, and why any is down",
            bfd::peers,
        ),
        lenient(
            "show bfd [vrf VRF$vrf] peer ADDRESS$peer \
             {multihop$multihop|local-address ADDRESS$local|interface IFNAME$interface|vrf VRF$vrf} \
             [counters$counters] [json$json]",
            "The sessions with one peer",
            bfd::peers,
        ),
        Query::new(
            "clear bfd peers counters",
            "Zero the counters of BFD's sessions",
            bfd::clear_counters,
        ),
        lenient(
            "show tunnels [IFNAME$interface] [vrf <VRF$vrf|all$all>] [json$json]",
            "Tunnels, and why any is down",
            links::tunnels,
        ),
        lenient(
            "show filters [interface IFNAME$interface|vrf <VRF$vrf|all$all>] [json$json]",
            "The rules of filters and classifiers, and their counts",
            links::filters,
        ),
        lenient(
            "show qos [IFNAME$interface] [json$json]",
            "Each class's rate, delay and drops",
            links::qos,
        ),
        lenient(
            "show isolation [vrf <VRF$vrf|all$all>] [routes$routes] [json$json]",
            "What each VRF checks and has dropped, and the targets that its routes count",
            isolation::isolation,
        ),
        Query::new(
            "show packet-path [vrf VRF$vrf] ADDRESS$source ADDRESS$destination \
             {interface IFNAME$interface|protocol <icmp|tcp|udp|(0-255)>$protocol|source-port (0-65535)$from|\
             destination-port (0-65535)$to|dscp (0-63)$dscp|ttl (1-255)$ttl|size (28-65535)$size|df-bit$df} [json$json]",
            "Run a made-up packet through the pipeline, and print each decision",
            isolation::packet_path,
        ),
        lenient(
            "show l2vpn bridge [NAME$name] [json$json]",
            "Layer 2 VPNs, and why any member is down",
            bridges::bridges,
        ),
        lenient(
            "show l2vpn mac [NAME$name] [json$json]",
            "Where each MAC address has been heard",
            bridges::stations,
        ),
        Query::new("clear l2vpn mac [NAME$name]", "Forget MAC addresses", bridges::clear_stations),
        Query::new(
            "show esp [json$json]",
            "ESP's profiles, and why any cannot send",
            esp::profiles,
        ),
        Query::new(
            "ping [ip|ipv6] [vrf VRF$vrf] ADDRESS$to \
             {vrf VRF$vrf|source ADDRESS$source|count (1-100000)$count|size (28-65535)$size|df-bit$df}",
            "Send echo requests: five, unless told; the size is the IP packet's",
            ping::ping,
        ),
        Query::new(
            "traceroute [ip|ipv6] [vrf VRF$vrf] ADDRESS$to {vrf VRF$vrf|source ADDRESS$source|max-hops (1-255)$hops}",
            "Find the routers on the way, with echo requests",
            ping::traceroute,
        ),
        Query::new(
            "ping mpls <[ipv4|ipv6] [vrf VRF$vrf] <PREFIX$prefix|ADDRESS$address>|pseudowire IFNAME$wire> \
             {source ADDRESS$source|count (1-100000)$count|size (28-65535)$size}",
            "Ask the end of a label path whether it is the right one",
            echo::ping,
        ),
        Query::new(
            "traceroute mpls <[ipv4|ipv6] [vrf VRF$vrf] <PREFIX$prefix|ADDRESS$address>|pseudowire IFNAME$wire> \
             {source ADDRESS$source|max-hops (1-255)$count|size (28-65535)$size}",
            "Find the router at which a label path's forwarding and signalling disagree",
            echo::traceroute,
        ),
        Query::new(
            "clear counters",
            "Zero the counters of interfaces, drops, rules and classes",
            interfaces::clear_counters,
        ),
        Query::new(
            "clear <[ip] arp|ipv6 neighbors> [IFNAME$interface] [vrf <VRF$vrf|all$all>]",
            "Forget neighbours' link addresses, of both families",
            interfaces::clear_neighbors,
        ),
    ]
}

/// As in FRR, JSON about a VRF or an interface that does not exist is an empty object.
fn lenient(
    pattern: &'static str,
    help: &'static str,
    run: impl AsyncFn(&mut Session<'_>, &Args) -> Result<()> + Copy + 'static,
) -> Query {
    Query::new(pattern, help, async move |session: &mut Session<'_>, args: &Args| {
        let is_absent = |status: &Status| status.code() == Code::NotFound && args.has("json");
        match run(session, args).await {
            Err(error) if error.downcast_ref().is_some_and(is_absent) => {
                session.json(serde_json::json!({}))
            }
            outcome => outcome,
        }
    })
}

fn fibd(session: &Session<'_>) -> FibClient<tonic::transport::Channel> {
    FibClient::new(session.channel()).max_decoding_message_size(usize::MAX)
}

/// Without `vrf`, a command about interfaces covers all VRFs.
fn scope(args: &Args) -> FibScope {
    FibScope {
        vrf: args.text("vrf").unwrap_or_default().into(),
        all_vrfs: !args.has("vrf"),
        interface: args.text("interface").map(Into::into),
    }
}
