//! Interfaces and neighbours as messages.

use std::net::Ipv4Addr;
use std::time::Instant;

use ipnet::IpNet;
use weft_proto::optional_text;
use weft_proto::v1::{self, ospf_interface, ospf_ldp_sync, ospf_neighbor};

use super::state::{PAGE_SIZE, discards, millis};
use crate::authentication::Credentials;
use crate::context::{Context, InterfaceId, InterfaceTimer, NeighborTimer, Timer};
use crate::database::following;
use crate::instance::Instance;
use crate::interface::{Interface, InterfaceState};
use crate::ldp_sync::SyncState;
use crate::link::Link;
use crate::neighbor::{Neighbor, NeighborState};
use crate::settings::LinkName;
use crate::version::Version;

fn due_in(cx: &Context, timer: Timer, now: Instant) -> Option<u64> {
    cx.timers.get(timer).map(|deadline| millis(now, deadline))
}

fn authentication(credentials: &Credentials) -> Option<String> {
    match credentials {
        Credentials::None => None,
        Credentials::Password(_) => Some("password".into()),
        Credentials::Keys(_) => Some("message-digest".into()),
        Credentials::Chain(chain) => Some(format!("key-chain {}", chain.name())),
    }
}

/// What keeps the interface from having neighbours.
fn last_error<V: Version>(cx: &Context, link: &Link<V>) -> Option<String> {
    match link.name {
        LinkName::Virtual { transit, .. } if link.state == InterfaceState::Down => {
            Some(format!("no path through area {transit} leads to an address of the other end"))
        }
        LinkName::Sham { remote, .. } if link.state == InterfaceState::Down => {
            Some(format!("BGP has no route to {remote}"))
        }
        _ if link.state == InterfaceState::Down && link.address() == V::UNSPECIFIED => {
            Some("it has no link-local address; its MTU may be below 1280".into())
        }
        _ if link.speaks() && !link.parameters.credentials.can_sign(cx.clock) => {
            Some("no key may be sent with".into())
        }
        _ => link.last_fault.map(|(source, reason)| format!("{reason} from {source}")),
    }
}

pub(crate) fn interfaces<V: Version>(
    instance: &Instance<V>,
    now: Instant,
    after: Option<InterfaceId>,
) -> Vec<(InterfaceId, v1::OspfInterface)> {
    let page = instance.interfaces.range(following(after)).take(PAGE_SIZE);
    page.map(|(id, own)| (*id, interface(&instance.cx, own, now))).collect()
}

fn interface<V: Version>(
    cx: &Context,
    interface: &Interface<V>,
    now: Instant,
) -> v1::OspfInterface {
    use ospf_interface::State;
    let Interface { link, neighbors } = interface;
    let Link { attachment, parameters, .. } = link;
    let router = |identity: Ipv4Addr| {
        let neighbor = neighbors.iter().find(|neighbor| neighbor.id.identity == identity);
        let (router_id, address) =
            neighbor.map_or((cx.router_id, link.address()), |it| (it.router_id, it.address));
        ospf_interface::Router { router_id: router_id.to_string(), address: address.to_string() }
    };
    let state = match link.state {
        InterfaceState::Down => State::Down,
        InterfaceState::Loopback => State::Loopback,
        InterfaceState::Waiting => State::Waiting,
        InterfaceState::PointToPoint => State::PointToPoint,
        InterfaceState::Other => State::DrOther,
        InterfaceState::Backup => State::Backup,
        InterfaceState::Designated => State::Dr,
    };
    v1::OspfInterface {
        name: link.name.to_string(),
        index: attachment.index,
        mtu: attachment.mtu.into(),
        address: link.address().to_string(),
        prefix_length: Into::<IpNet>::into(attachment.prefix).prefix_len().into(),
        area: attachment.area.to_string(),
        network: v1::OspfNetworkType::from(attachment.network).into(),
        state: state.into(),
        passive: attachment.passive,
        cost: parameters.cost.into(),
        priority: parameters.priority.into(),
        hello_interval: parameters.hello_interval.into(),
        dead_interval: parameters.dead_interval.into(),
        retransmit_interval: parameters.retransmit_interval.into(),
        transmit_delay: parameters.transmit_delay.into(),
        mtu_ignore: parameters.mtu_ignore,
        hello_due_ms: due_in(cx, link.timer(InterfaceTimer::Hello), now),
        designated: link.designated.router.map(router),
        backup: link.designated.backup.map(router),
        neighbors: neighbors.iter().map(|other| neighbor(cx, link, other, now)).collect(),
        discards: discards(&link.discards),
        last_error: last_error(cx, link),
        last_loss: link.last_loss.map(|(router_id, why)| format!("{router_id}: {why}")),
        authentication: authentication(&parameters.credentials),
        bfd: parameters.bfd.is_some(),
        remote_address: link.addressing.ends.map(|[_, remote]| remote.to_string()),
        transit_area: optional_text(link.name.transit()),
        prefixes: link.advertised().map(|(prefix, _)| prefix.to_string()).collect(),
        silent_neighbors: link.polls.keys().map(ToString::to_string).collect(),
        ldp_sync: ldp_sync(cx, link, now),
    }
}

fn ldp_sync<V: Version>(cx: &Context, link: &Link<V>, now: Instant) -> Option<v1::OspfLdpSync> {
    use ospf_ldp_sync::State;
    let state = match link.sync {
        SyncState::NotRequired => return None,
        SyncState::Holding(_) => State::Holding,
        SyncState::Expired(_) => State::Expired,
        SyncState::Achieved => State::Achieved,
    };
    Some(v1::OspfLdpSync {
        state: state.into(),
        holddown: link.parameters.ldp_sync?.holddown.into(),
        remaining_ms: due_in(cx, link.timer(InterfaceTimer::Holddown), now),
    })
}

fn neighbor<V: Version>(
    cx: &Context,
    link: &Link<V>,
    neighbor: &Neighbor<V>,
    now: Instant,
) -> v1::OspfNeighbor {
    use ospf_neighbor::State;
    let state = match neighbor.state {
        NeighborState::Down => State::Down,
        NeighborState::Init => State::Init,
        NeighborState::TwoWay => State::TwoWay,
        NeighborState::ExStart => State::ExStart,
        NeighborState::Exchange => State::Exchange,
        NeighborState::Loading => State::Loading,
        NeighborState::Full => State::Full,
    };
    let fault = link.last_fault.filter(|(source, _)| *source == neighbor.address);
    v1::OspfNeighbor {
        router_id: neighbor.router_id.to_string(),
        address: neighbor.address.to_string(),
        priority: neighbor.priority.into(),
        state: state.into(),
        in_state_ms: millis(neighbor.changed, now),
        state_changes: neighbor.changes,
        dead_in_ms: due_in(cx, neighbor.timer(NeighborTimer::Inactivity), now).unwrap_or(0),
        designated: optional_text(neighbor.declared.router),
        backup: optional_text(neighbor.declared.backup),
        help: super::restart::help(cx, neighbor, now),
        summaries: neighbor.exchange.summary.len() as u32,
        requests: neighbor.exchange.requests.len() as u32,
        retransmissions: neighbor.retransmissions.len() as u32,
        last_error: optional_text(fault.map(|(_, why)| why)).or(optional_text(neighbor.last_error)),
    }
}
