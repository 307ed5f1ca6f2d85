//! An instance's channels and neighbours as messages.

use std::collections::BTreeSet;
use std::time::Instant;

use weft_proto::optional_text;
use weft_proto::v1::{self, ldp_neighbor};
use weft_types::Afi;

use crate::discard::{Discard, Tally};
use crate::discovery::{self, Channel, Discovery};
use crate::instance::Instance;
use crate::neighbor::{Connection, Neighbor, Wait};
use crate::packet::{FtSession, Kind, LsrId};
use crate::session::{Session, State};

fn seconds(from: Instant, to: Instant) -> u64 {
    to.saturating_duration_since(from).as_secs()
}

fn texts<T: ToString>(items: impl IntoIterator<Item = T>) -> Vec<String> {
    items.into_iter().map(|item| item.to_string()).collect()
}

fn discards(tally: &Tally<Discard>) -> Vec<v1::LdpDiscards> {
    let counts = tally.0.iter();
    counts.map(|(reason, &count)| v1::LdpDiscards { reason: reason.to_string(), count }).collect()
}

pub(crate) fn instance(instance: &Instance, now: Instant) -> v1::LdpInstance {
    let channels = |is_link: bool| {
        let own = instance.channels.iter().filter(|(own, _)| own.link().is_some() == is_link);
        own.map(|(own, discovery)| channel(instance, *own, discovery, now)).collect()
    };
    let transport = |afi| optional_text(instance.identity.and_then(|own| own.transport(afi)));
    let links = instance.channels.iter().filter(|(_, own)| own.state != discovery::State::Loopback);
    v1::LdpInstance {
        idle_reason: optional_text(instance.wanted_identity().err()),
        lsr_id: instance.identity.map(|own| own.id.to_string()).unwrap_or_default(),
        transport_address: transport(Afi::Ipv4).unwrap_or_default(),
        ipv6_transport_address: transport(Afi::Ipv6).unwrap_or_default(),
        interfaces: channels(true),
        targets: channels(false),
        syncs: links.filter_map(|(own, _)| sync(instance, *own, now)).collect(),
        wait_for_sync: instance.config.sync_wait().as_secs() as u32,
        discards: discards(&instance.discards),
    }
}

fn channel(instance: &Instance, channel: Channel, own: &Discovery, now: Instant) -> v1::LdpChannel {
    let adjacencies =
        instance.adjacencies_on(channel).map(|(neighbor, source, own)| v1::LdpAdjacency {
            lsr_id: neighbor.id.to_string(),
            source_address: source.to_string(),
            transport_address: own.transport.to_string(),
            holdtime: own.holdtime.into(),
            expires_in: own.expiry().map(|expiry| seconds(now, expiry)),
        });
    let (down_reason, uptime) = match &own.state {
        discovery::State::Down(reason) => (Some(reason.clone()), 0),
        _ => (None, seconds(own.since, now)),
    };
    v1::LdpChannel {
        name: channel.to_string(),
        ipv6: channel.afi() == Afi::Ipv6,
        passive: own.is_guest,
        down_reason,
        uptime,
        hello_interval: own.timers.interval.into(),
        hello_holdtime: own.timers.holdtime.into(),
        adjacencies: adjacencies.collect(),
        discards: discards(&own.discards),
        last_error: own.last_error.clone(),
    }
}

fn sync(instance: &Instance, channel: Channel, now: Instant) -> Option<v1::LdpSync> {
    let Channel::Link(name, Afi::Ipv4) = channel else { return None };
    let up = instance.adjacencies_on(channel).filter(|(neighbor, ..)| neighbor.peer.is_some());
    let first = up.map(|(own, ..)| (own.sync_deadline(&instance.config), own.id)).min();
    Some(v1::LdpSync {
        interface: name.to_string(),
        synchronized: instance.needs.synchronized.contains(&name),
        lsr_id: optional_text(first.map(|(_, id)| id)),
        remaining: first.and_then(|(deadline, _)| Some(seconds(now, deadline?))),
    })
}

pub(crate) fn restart(instance: &Instance, now: Instant) -> v1::LdpRestart {
    use v1::ldp_restart::neighbor::State::{Reconnecting, Recovering, Up};
    let row = |id: LsrId, state, offer: Option<FtSession>, until: Option<_>, stale: usize| {
        v1::ldp_restart::Neighbor {
            lsr_id: id.to_string(),
            state: i32::from(state),
            reconnect: offer.map(|it| u64::from(it.reconnect / 1000)),
            remaining: until.map(|until| seconds(now, until)),
            stale_labels: stale as u64,
        }
    };
    let present = instance.neighbors.values().filter_map(|own| {
        let (peer, offer) = (own.peer.as_ref()?, own.session()?.restart);
        let state = if peer.stale_until.is_some() { Recovering } else { Up };
        Some(row(own.id, state, offer, peer.stale_until, peer.downstream.stale.len()))
    });
    let absent = instance.restart.absent.iter().map(|(id, own)| {
        row(*id, Reconnecting, Some(own.offer), Some(own.until), own.peer.downstream.received.len())
    });
    v1::LdpRestart {
        config: Some(super::config::restart(instance.config.restart)),
        remaining: instance.restart.until.map(|until| seconds(now, until)),
        inherited_prefixes: instance.restart.inherited.len() as u64,
        neighbors: present.chain(absent).collect(),
    }
}

pub(crate) fn neighbors(instance: &Instance, now: Instant) -> Vec<v1::LdpNeighbor> {
    instance.neighbors.values().map(|own| neighbor(own, now)).collect()
}

fn neighbor(neighbor: &Neighbor, now: Instant) -> v1::LdpNeighbor {
    let counters = neighbor.counters();
    let kinds = Kind::ALL.into_iter().filter(|kind| !matches!(kind, Kind::Hello | Kind::Init));
    let messages = kinds.map(|kind| ldp_neighbor::Messages {
        r#type: kind.to_string(),
        sent: counters.sent.get(kind),
        received: counters.received.get(kind),
    });
    let state = match neighbor.session().map(|session| session.state) {
        None => ldp_neighbor::State::NonExistent,
        Some(State::Initialized) => ldp_neighbor::State::Initialized,
        Some(State::OpenSent) => ldp_neighbor::State::OpenSent,
        Some(State::OpenReceived) => ldp_neighbor::State::OpenReceived,
        Some(State::Operational) => ldp_neighbor::State::Operational,
    };
    let channels = BTreeSet::from_iter(neighbor.adjacencies.keys().map(|(channel, _)| channel));
    let sources = channels.into_iter().map(|channel| ldp_neighbor::Source {
        name: channel.to_string(),
        ipv6: channel.afi() == Afi::Ipv6,
        targeted: channel.link().is_none(),
    });
    v1::LdpNeighbor {
        lsr_id: neighbor.id.to_string(),
        transport_address: neighbor.transport.to_string(),
        state: state.into(),
        session: neighbor.session().map(|own| session(own, now)),
        waiting_for: optional_text(waiting_for(neighbor)),
        last_error: neighbor.last_error.clone(),
        last_advice: optional_text(counters.last_advice),
        sources: sources.collect(),
        addresses: texts(neighbor.peer.iter().flat_map(|peer| &peer.profile.addresses)),
        messages: messages.collect(),
        discards: discards(&counters.discards),
    }
}

fn waiting_for(neighbor: &Neighbor) -> Option<&'static str> {
    Some(match &neighbor.connection {
        Connection::Open(session) if session.is_operational() => return None,
        Connection::Open(_) => "the peer's initialization",
        _ if neighbor.is_noncompliant() => "its hellos to say which family it prefers",
        _ if !neighbor.is_reachable => "a route to its transport address",
        _ if !neighbor.we_are_active() => "the peer to connect",
        Connection::Idle(_, Wait::Config) => "the backoff to end",
        Connection::Idle(..) | Connection::Dialling { .. } => "the peer to take our connection",
    })
}

fn session(session: &Session, now: Instant) -> ldp_neighbor::Session {
    ldp_neighbor::Session {
        local_address: session.ends.local.ip().to_string(),
        local_port: session.ends.local.port().into(),
        remote_address: session.ends.remote.ip().to_string(),
        remote_port: session.ends.remote.port().into(),
        holdtime: session.holdtime.into(),
        keepalive_interval: session.keepalive_interval().as_secs() as u32,
        max_pdu_length: session.writer.max_pdu.into(),
        min_ttl: session.min_ttl.into(),
        downstream_on_demand: session.is_on_demand,
        md5: session.terms.password.is_some(),
        capabilities: texts(session.capabilities.names()),
        uptime: if session.is_operational() { seconds(session.since, now) } else { 0 },
    }
}
