//! The protocol daemons that are attached: what each has asked for, and has yet to be told.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use tokio::sync::Notify;
use weft_proto::v1::{LabelBlock, notice};
use weft_runtime::{FairLatest, FairPackets, Place};
use weft_types::{
    Afi, BfdPeer, IfName, Label, MacAddress, Packet, Protocol, Subscription, VrfName,
};

use crate::rib::News;

const STALE_TIME: Duration = Duration::from_secs(60);
/// As long as BGP's neighbours keep stale paths by default.
const BGP_STALE_TIME: Duration = Duration::from_secs(360);
const LONGEST_RETENTION: Duration = Duration::from_secs(86_400);
/// The longest that LDP can ask its neighbours to wait for it.
const LDP_STALE_TIME: Duration = Duration::from_secs(120);
/// A new bgpd or ldpd may wait an hour for its neighbours (RFC 4724 §4.1, RFC 3478 §3.1).
const REPLAY_TIME: Duration = Duration::from_secs(3700);

/// A protocol, in one VRF or else in all that have no process of their own for it.
pub(crate) type Owner = (Protocol, Option<VrfName>);

/// Something whose present state a client has not been sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Topic {
    Vrf(VrfName),
    Interface(IfName),
    Route(VrfName, IpNet),
    Reach(VrfName, IpAddr),
    Lsp(Label),
    Bfd(BfdPeer),
    LostStations(IfName),
}

#[derive(Default)]
pub(crate) struct Client {
    pub(crate) subscriptions: HashSet<Subscription>,
    pub(crate) topics: FairLatest<Topic>,
    pub(crate) packets: FairPackets<VrfName, Packet>,
    /// The latest of each circuit.
    pub(crate) lost_stations: HashMap<IfName, Vec<MacAddress>>,
    pub(crate) granted: Option<LabelBlock>,
    /// What comes before all else.
    pub(crate) greeting: VecDeque<notice::Kind>,
    /// It knows the tables of an earlier fibd.
    pub(crate) resumes: bool,
    /// It has yet to hear that what its predecessor gave is still here.
    pub(crate) is_retained: bool,
    /// It wants its routes to outlive it by at least this.
    pub(crate) retention: Duration,
    pub(crate) wants_barrier: bool,
    pub(crate) is_leaving: bool,
    /// Wakes the task that writes to it.
    pub(crate) wake: Arc<Notify>,
}

#[derive(Default)]
pub(crate) struct Clients {
    pub(crate) attached: BTreeMap<Owner, Client>,
    /// When to drop what those that went away have left.
    pub(crate) departed: BTreeMap<Owner, Instant>,
    /// Those that change an interface, as by turning on MPLS. Like routes, they outlive their daemon.
    /// True while one is stale.
    pub(crate) lasting: HashMap<(Subscription, Owner), bool>,
    /// So do BFD sessions. These have not been asked for again.
    pub(crate) stale_bfd: HashSet<(Owner, BfdPeer)>,
}

/// The interface that a lasting subscription changes.
pub(crate) fn changed_by(subscription: Subscription) -> Option<IfName> {
    match subscription {
        Subscription::Mpls(name)
        | Subscription::KeptSynchronized(name)
        | Subscription::Packets(name, Afi::Ipv6) => Some(name),
        _ => None,
    }
}

impl Client {
    pub(crate) fn tell(&mut self, topic: Topic) {
        let place = match topic {
            Topic::Vrf(_) | Topic::Interface(_) | Topic::Bfd(_) => Place::First,
            Topic::Route(vrf, _) | Topic::Reach(vrf, _) => Place::Vrf(vrf),
            Topic::Lsp(_) | Topic::LostStations(_) => Place::Vrf(VrfName::DEFAULT),
        };
        self.topics.push(place, topic, ());
        self.wake.notify_one();
    }

    /// False if too many of that VRF's packets wait.
    pub(crate) fn deliver(&mut self, packet: Packet) -> bool {
        self.wake.notify_one();
        self.packets.push(packet.vrf, packet.payload.len(), packet)
    }
}

impl Clients {
    pub(crate) fn arrive(&mut self, owner: Owner, client: Client, now: Instant) {
        self.attached.insert(owner, client);
        if matches!(owner.0, Protocol::Bgp | Protocol::Ldp) {
            self.departed.entry(owner).and_modify(|deadline| *deadline = now + REPLAY_TIME);
        }
    }

    pub(crate) fn depart(&mut self, owner: Owner, now: Instant) -> Option<Client> {
        let client = self.attached.remove(&owner)?;
        self.expect(owner, now);
        self.retain(owner, client.retention, now);
        Some(client)
    }

    pub(crate) fn expect(&mut self, owner: Owner, now: Instant) {
        let grace = match owner.0 {
            Protocol::Bgp => BGP_STALE_TIME,
            Protocol::Ldp => LDP_STALE_TIME,
            _ => STALE_TIME,
        };
        self.departed.insert(owner, now + grace);
    }

    pub(crate) fn retain(&mut self, owner: Owner, time: Duration, now: Instant) {
        let time = time.min(LONGEST_RETENTION);
        self.attached.entry(owner).and_modify(|client| client.retention = time);
        self.departed.entry(owner).and_modify(|deadline| *deadline = (now + time).max(*deadline));
    }

    /// Who runs a protocol in a VRF, or would.
    pub(crate) fn owner(&self, protocol: Protocol, vrf: VrfName) -> Owner {
        let own = (protocol, Some(vrf));
        let has_own = self.attached.contains_key(&own) || self.departed.contains_key(&own);
        if has_own { own } else { (protocol, None) }
    }

    pub(crate) fn serves(&self, owner: Owner, vrf: VrfName) -> bool {
        self.owner(owner.0, vrf) == owner
    }

    /// Whether any protocol of a VRF has one of the lasting subscriptions.
    pub(crate) fn want(&self, subscription: Subscription, vrf: VrfName) -> bool {
        let mut owners = Protocol::ALL.into_iter().map(|protocol| self.owner(protocol, vrf));
        owners.any(|owner| self.lasting.contains_key(&(subscription, owner)))
    }

    /// This word of LDP's outlives it only where the neighbour keeps its labels.
    pub(crate) fn is_synchronized(&self, name: IfName) -> bool {
        let ldp = self.attached.get(&(Protocol::Ldp, None));
        ldp.is_some_and(|ldp| ldp.subscriptions.contains(&Subscription::Synchronized(name)))
            || self.want(Subscription::KeptSynchronized(name), VrfName::DEFAULT)
    }

    pub(crate) fn tell_all(&mut self, topic: Topic) {
        self.attached.values_mut().for_each(|client| client.tell(topic));
    }

    pub(crate) fn spread(&mut self, news: News) {
        let (subscription, topic) = match news {
            News::Route(vrf, prefix, source) => (
                Subscription::Routes(vrf, Afi::of(prefix.addr()), source),
                Topic::Route(vrf, prefix),
            ),
            News::Reach(vrf, address) => {
                (Subscription::NextHop(vrf, address), Topic::Reach(vrf, address))
            }
            News::Lsp(label, protocol) => {
                let client = self.attached.get_mut(&(protocol, None));
                return client.into_iter().for_each(|client| client.tell(Topic::Lsp(label)));
            }
        };
        let clients = self.attached.values_mut();
        clients
            .filter(|client| client.subscriptions.contains(&subscription))
            .for_each(|client| client.tell(topic));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_daemon_can_ask_for_more_time_and_so_can_its_successor() {
        let (start, owner) = (Instant::now(), (Protocol::Ospf, None));
        let (mut clients, time) = (Clients::default(), Duration::from_secs);
        clients.arrive(owner, Client::default(), start);
        clients.retain(owner, time(300), start);
        clients.depart(owner, start + time(10));
        clients.arrive(owner, Client::default(), start + time(200));
        for (asked, deadline) in [(5, 310), (300, 500)] {
            clients.retain(owner, time(asked), start + time(200));
            assert_eq!(clients.departed[&owner], start + time(deadline));
        }
    }

    #[test]
    fn bgp_and_ldp_get_more_time_when_a_successor_attaches() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        for (protocol, deadlines) in [
            (Protocol::Bgp, [360, 3710, 380]),
            (Protocol::Ldp, [120, 3710, 140]),
            (Protocol::Ospf, [60, 60, 80]),
        ] {
            let (mut clients, owner) = (Clients::default(), (protocol, None));
            clients.arrive(owner, Client::default(), at(0));
            assert!(clients.departed.is_empty());
            clients.depart(owner, at(0));
            let dead = clients.departed[&owner];
            clients.arrive(owner, Client::default(), at(10));
            let succeeded = clients.departed[&owner];
            clients.depart(owner, at(20));
            assert_eq!([dead, succeeded, clients.departed[&owner]], deadlines.map(at));
        }
    }
}
