//! fibd's metrics.

use std::collections::HashMap;

use tonic::Status;
use tonic::transport::Channel;
use weft_proto::v1::bfd_client::BfdClient;
use weft_proto::v1::fib_client::FibClient;
use weft_proto::v1::links_client::LinksClient;
use weft_proto::v1::{Empty, FibScope, bfd_session};

use crate::page::Page;

fn everywhere() -> FibScope {
    FibScope { all_vrfs: true, ..FibScope::default() }
}

pub(crate) async fn read(page: &mut Page, channel: Channel) -> Result<(), Status> {
    let mut fib = FibClient::new(channel.clone()).max_decoding_message_size(usize::MAX);
    for vrf in fib.list_vrfs(Empty {}).await?.into_inner().vrfs {
        for (family, count) in [("ipv4", vrf.ipv4_prefixes), ("ipv6", vrf.ipv6_prefixes)] {
            let table = page.about(&[("vrf", &vrf.name), ("family", family)]);
            table.gauge("routes", "Prefixes in the table", count);
        }
        let own = page.about(&[("vrf", &vrf.name)]);
        own.gauge("routes_waiting", "Routes beyond `maximum-routes`", vrf.waiting_routes);
    }
    let mut vrfs = HashMap::new();
    for it in fib.list_interfaces(everywhere()).await?.into_inner().interfaces {
        let state = it.interface.unwrap_or_default();
        page.about(&[("vrf", &state.vrf), ("interface", &it.name)])
            .gauge("interface_up", "Whether the interface is up", state.up)
            .counter("interface_received_packets", "Packets received", it.received_packets)
            .counter("interface_received_bytes", "Bytes received", it.received_bytes)
            .counter("interface_sent_packets", "Packets sent", it.sent_packets)
            .counter("interface_sent_bytes", "Bytes sent", it.sent_bytes);
        vrfs.insert(it.name, state.vrf);
    }
    for it in fib.list_drops(everywhere()).await?.into_inner().drops {
        page.about(&[("vrf", &it.vrf), ("interface", it.interface()), ("reason", &it.reason)])
            .counter("dropped_packets", "Packets dropped, as `show drops` has them", it.packets);
    }
    classes(page, channel.clone(), &vrfs).await?;
    bfd(page, channel).await
}

/// A class counts for the VRF that it matches, or whose tunnel it does, or else for its interface's.
async fn classes(
    page: &mut Page,
    channel: Channel,
    vrfs: &HashMap<String, String>,
) -> Result<(), Status> {
    let mut links = LinksClient::new(channel).max_decoding_message_size(usize::MAX);
    let vrf_of = |interface: &str| vrfs.get(interface).map_or("default", String::as_str);
    for scheduler in links.list_schedulers(everywhere()).await?.into_inner().schedulers {
        for it in &scheduler.classes {
            let vrf = match Vec::from_iter(it.matcher().split(' '))[..] {
                ["vrf", vrf, ..] => vrf,
                ["tunnel", tunnel, ..] => vrf_of(tunnel),
                _ => vrf_of(&scheduler.interface),
            };
            page.about(&[("vrf", vrf), ("interface", &scheduler.interface), ("class", &it.name)])
                .counter("class_sent_packets", "Packets sent, with the children's", it.sent_packets)
                .counter("class_sent_bytes", "Bytes sent, with the children's", it.sent_bytes)
                .counter("class_dropped_packets", "Packets that found no room", it.dropped_packets)
                .gauge("class_queued_packets", "Packets that wait", it.queued_packets)
                .time("class_delay", "The mean wait, of late", it.mean_delay_micros);
        }
    }
    Ok(())
}

async fn bfd(page: &mut Page, channel: Channel) -> Result<(), Status> {
    let mut bfd = BfdClient::new(channel).max_decoding_message_size(usize::MAX);
    for it in bfd.list_sessions(everywhere()).await?.into_inner().sessions {
        let (is_up, peer) = (it.state() == bfd_session::State::Up, it.peer.unwrap_or_default());
        let labels = [
            ("vrf", &*peer.vrf),
            ("neighbor", &peer.address),
            ("interface", peer.interface()),
            ("local", peer.local()),
            ("multihop", if peer.multihop { "true" } else { "false" }),
        ];
        page.about(&labels).gauge("bfd_session_up", "Whether the session is up", is_up).counter(
            "bfd_session_drops",
            "Times that it has gone down",
            it.down_events,
        );
    }
    Ok(())
}
