//! The sessions of the routing protocols.

use tonic::transport::Channel;
use tonic::{Code, Status};
use weft_proto::v1::bgp_client::BgpClient;
use weft_proto::v1::ldp_client::LdpClient;
use weft_proto::v1::ospf_client::OspfClient;
use weft_proto::v1::rip_client::RipClient;
use weft_proto::v1::{self, Afi, Empty, bgp_neighbor, ldp_neighbor, ospf_neighbor};

use crate::page::Page;

pub(crate) async fn read(page: &mut Page, daemon: &str, channel: Channel) -> Result<(), Status> {
    let outcome = match daemon {
        "ospfd" => ospf(page, OspfClient::new(channel).max_decoding_message_size(usize::MAX)).await,
        "ripd" => rip(page, RipClient::new(channel).max_decoding_message_size(usize::MAX)).await,
        "ldpd" => ldp(page, LdpClient::new(channel).max_decoding_message_size(usize::MAX)).await,
        "bgpd" => bgp(page, BgpClient::new(channel).max_decoding_message_size(usize::MAX)).await,
        _ => Err(Status::unimplemented("it has no metrics")),
    };
    // It has no instance, or has just lost one.
    outcome.or_else(|status| if status.code() == Code::NotFound { Ok(()) } else { Err(status) })
}

async fn ospf(page: &mut Page, mut ospf: OspfClient<Channel>) -> Result<(), Status> {
    for (v3, version) in [(false, "2"), (true, "3")] {
        for vrf in
            ospf.list_vrfs(v1::OspfRequest { vrf: String::new(), v3 }).await?.into_inner().vrfs
        {
            let request = v1::OspfRequest { vrf: vrf.clone(), v3 };
            let mut interfaces = ospf.list_interfaces(request).await?.into_inner();
            while let Some(it) = interfaces.message().await? {
                let link = [("vrf", &*vrf), ("version", version), ("interface", &it.name)];
                for neighbor in &it.neighbors {
                    let own = [("neighbor", &*neighbor.router_id), ("address", &neighbor.address)];
                    let is_full = neighbor.state() == ospf_neighbor::State::Full;
                    page.about(&[&link[..], &own].concat())
                        .gauge("ospf_neighbor_full", "Whether the adjacency is full", is_full)
                        .counter(
                            "ospf_neighbor_changes",
                            "Changes of state",
                            neighbor.state_changes,
                        )
                        .gauge(
                            "ospf_unacknowledged_lsas",
                            "LSAs to resend",
                            neighbor.retransmissions,
                        );
                }
            }
        }
    }
    Ok(())
}

async fn rip(page: &mut Page, mut rip: RipClient<Channel>) -> Result<(), Status> {
    for name in rip.list_instances(Empty {}).await?.into_inner().instances {
        let family = if name.afi() == Afi::Ipv6 { "ipv6" } else { "ipv4" };
        let it = rip.get_instance(name.clone()).await?.into_inner();
        let neighbors = it.interfaces.iter().map(|it| it.neighbors.len() as u64).sum::<u64>();
        page.about(&[("vrf", &name.vrf), ("family", family)])
            .gauge("rip_neighbors", "Neighbours heard of late", neighbors)
            .gauge("rip_routes", "Routes learnt", it.learnt_routes);
    }
    Ok(())
}

async fn ldp(page: &mut Page, mut ldp: LdpClient<Channel>) -> Result<(), Status> {
    let mut neighbors = ldp.list_neighbors(Empty {}).await?.into_inner();
    while let Some(it) = neighbors.message().await? {
        let is_up = it.state() == ldp_neighbor::State::Operational;
        let session = page.about(&[("vrf", "default"), ("neighbor", &it.lsr_id)]);
        session.gauge("ldp_session_up", "Whether the session is operational", is_up);
    }
    Ok(())
}

async fn bgp(page: &mut Page, mut bgp: BgpClient<Channel>) -> Result<(), Status> {
    let scope = v1::BgpScope { vrf: String::new(), all_vrfs: true };
    let mut instances = bgp.get_instances(scope).await?.into_inner();
    while let Some(instance) = instances.message().await? {
        for it in &instance.neighbors {
            let address = it.config.as_ref().map_or("", |config| &config.address);
            let session = [("vrf", &*instance.vrf), ("neighbor", address)];
            let is_up = it.state() == bgp_neighbor::State::Established;
            let [received, sent] = [it.received, it.sent].map(|it| it.unwrap_or_default().updates);
            page.about(&session)
                .gauge("bgp_session_up", "Whether the session is established", is_up)
                .counter("bgp_session_drops", "Times that it has gone down", it.times_dropped)
                .counter("bgp_received_updates", "Updates received", received)
                .counter("bgp_sent_updates", "Updates sent", sent);
            for exchange in &it.exchanges {
                let family =
                    exchange.family().as_str_name().replace("BGP_FAMILY_", "").to_lowercase();
                page.about(&[&session[..], &[("family", &family)]].concat())
                    .gauge(
                        "bgp_received_prefixes",
                        "Prefixes held from it",
                        exchange.prefixes_received,
                    )
                    .gauge(
                        "bgp_sent_prefixes",
                        "Prefixes advertised to it",
                        exchange.prefixes_sent,
                    );
            }
        }
    }
    Ok(())
}
