//! Layer 2 VPNs, as messages of the API.

use std::collections::VecDeque;

use tonic::{Request, Status};
use weft_dataplane::Station;
use weft_proto::v1::bridging_server::Bridging;
use weft_proto::v1::{self, BridgeScope, Empty, bridges};
use weft_proto::{checked, optional_text};
use weft_types::{IfName, L2vpnName};

use super::{FibService, Parts, Reply};
use crate::daemon::Fibd;

const STATIONS_A_PART: usize = 4096;

/// The VPNs that are yet to be listed, and what is left of the first, last station first.
type Cursor = (VecDeque<L2vpnName>, Vec<Station>);

#[tonic::async_trait]
impl Bridging for FibService {
    type ListStationsStream = Parts<v1::Stations>;

    async fn list_bridges(&self, request: Request<BridgeScope>) -> Reply<v1::Bridges> {
        self.reply(move |fibd| {
            let names = fibd.l2vpns_in(request.get_ref())?.into_iter();
            Ok(v1::Bridges { bridges: names.filter_map(|it| fibd.describe_bridge(it)).collect() })
        })
        .await
    }

    async fn list_stations(&self, request: Request<BridgeScope>) -> Reply<Parts<v1::Stations>> {
        let names = self.0.call(move |fibd| fibd.l2vpns_in(request.get_ref())).await??;
        self.stream((names, Vec::new()), Fibd::describe_stations)
    }

    async fn clear_stations(&self, request: Request<BridgeScope>) -> Reply<Empty> {
        self.reply(move |fibd| {
            let ids =
                fibd.l2vpns_in(request.get_ref())?.into_iter().filter_map(|it| fibd.bridges.id(it));
            ids.for_each(|id| fibd.dataplane.clear_stations(id));
            Ok(Empty {})
        })
        .await
    }
}

impl Fibd {
    fn l2vpns_in(&self, scope: &BridgeScope) -> Result<VecDeque<L2vpnName>, Status> {
        let all = &self.config.l2vpns.by_name;
        match scope.l2vpn.as_deref().map(|name| checked("l2vpn", name)).transpose()? {
            None => Ok(all.keys().copied().collect()),
            Some(name) if all.contains_key(&name) => Ok([name].into()),
            Some(name) => Err(Status::not_found(format!("there is no l2vpn {name}"))),
        }
    }

    fn describe_bridge(&self, name: L2vpnName) -> Option<bridges::Bridge> {
        let (vpn, id) = (self.config.l2vpns.by_name.get(&name)?, self.bridges.id(name)?);
        let member = |name: &IfName| {
            let (interface, wire) = (self.interfaces.by_name.get(name)?, vpn.pseudowires.get(name));
            let (far, counters) =
                (self.far_label(*name).ok(), self.dataplane.counters(interface.id));
            Some(bridges::Member {
                name: name.to_string(),
                pseudowire: wire.is_some(),
                down_reason: interface.trouble.clone(),
                far_end: optional_text(wire.and_then(|wire| wire.far_end().ok())),
                remote_label: far.map(|far| far.label.get()),
                control_word: far.is_some_and(|far| far.has_control_word),
                received_packets: counters.received_packets,
                sent_packets: counters.sent_packets,
            })
        };
        Some(bridges::Bridge {
            name: name.to_string(),
            mtu: vpn.mtu.into(),
            learning: vpn.learning.map(|it| bridges::Learning {
                addresses: self.dataplane.station_count(id) as u32,
                mac_limit: it.most_addresses,
                ageing_seconds: it.ageing_seconds,
                flood_limit: it.floods_a_second,
            }),
            members: vpn.circuits.iter().chain(vpn.pseudowires.keys()).filter_map(member).collect(),
        })
    }

    fn describe_stations(
        &mut self,
        (mut names, mut left): Cursor,
    ) -> (v1::Stations, Option<Cursor>) {
        let Some(&name) = names.front() else { return (v1::Stations::default(), None) };
        if let Some(id) = self.bridges.id(name).filter(|_| left.is_empty()) {
            left = self.dataplane.stations(id);
            left.sort_unstable_by_key(|station| std::cmp::Reverse(station.mac));
        }
        let part = left.drain(left.len().saturating_sub(STATIONS_A_PART)..).rev();
        let stations = part.map(|it| v1::stations::Station {
            mac: it.mac.to_string(),
            interface: optional_text(self.interfaces.name(it.interface)).unwrap_or_default(),
            age_seconds: it.age.as_secs() as u32,
        });
        let message = v1::Stations { l2vpn: name.to_string(), stations: stations.collect() };
        names.pop_front_if(|_| left.is_empty());
        (message, (!names.is_empty()).then_some((names, left)))
    }
}
