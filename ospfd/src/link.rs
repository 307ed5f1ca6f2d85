//! An interface without its neighbours: what they need to know of it, and its way of sending.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use weft_types::{BfdPeer, Transport};

use crate::context::{Context, InterfaceId, InterfaceTimer, Output, Timer};
use crate::database::{Entry, Scope};
use crate::discard::{Discard, Discards};
use crate::interface::InterfaceState;
use crate::ldp_sync::SyncState;
use crate::neighbor::NeighborEvent;
use crate::packet::{
    Body, Designated, IP_PROTOCOL, Lsa, LsaHeader, LsaKey, LsaType, Packet, RouterId,
};
use crate::settings::{Addressing, AreaType, Attachment, LinkName, NetworkType, Parameters};
use crate::version::{Address, Flooding, Prefix, Version};

/// Of packets on virtual and sham links.
const ROUTED_TTL: u8 = 255;
/// Every IP host takes packets of this size, in fragments if need be.
const MIN_PACKET_SIZE: u16 = 576;
/// The most that a packet has between its header and its list.
const MAX_FIXED_FIELDS: usize = 12;
/// Well below the shortest retransmission interval (RFC 2328 §13.5).
const ACK_DELAY: Duration = Duration::from_millis(100);
/// A neighbour is sent this many LSAs, and then given a pause.
pub(crate) const BURST: usize = 400;
pub(crate) const BURST_PAUSE: Duration = Duration::from_millis(20);

pub(crate) struct Link<V: Version> {
    pub id: InterfaceId,
    pub name: LinkName,
    pub attachment: Attachment<V>,
    pub parameters: Parameters,
    pub addressing: Addressing<V>,
    pub state: InterfaceState,
    pub designated: Designated,
    /// The events NeighborChange and BackupSeen wait here until the packet in hand is done.
    pub election_due: bool,
    /// Whether `adjacent`, `watched` and `sync` may be out of date.
    pub neighbors_changed: bool,
    /// Where LSAs are flooded to, if multicast does not reach them all.
    pub adjacent: Vec<Address<V>>,
    /// The sessions that we have asked BFD for.
    pub watched: Vec<BfdPeer>,
    pub sync: SyncState,
    pub last_hello: Option<Instant>,
    /// When each configured neighbour that is silent was first and last sent a hello.
    pub polls: BTreeMap<Address<V>, [Instant; 2]>,
    pub to_flood: BTreeSet<LsaKey>,
    pub to_acknowledge: Vec<LsaHeader>,
    pub discards: Discards,
    /// The last discard that points to a fault, and the packet's source.
    pub last_fault: Option<(Address<V>, Discard)>,
    /// The last neighbour that went down, and why.
    pub last_loss: Option<(RouterId, NeighborEvent)>,
}

impl<V: Version> Link<V> {
    pub(crate) fn new(
        id: InterfaceId,
        name: LinkName,
        attachment: Attachment<V>,
        parameters: Parameters,
        addressing: Addressing<V>,
    ) -> Self {
        Self {
            id,
            name,
            attachment,
            parameters,
            addressing,
            state: InterfaceState::Down,
            designated: Designated::default(),
            election_due: false,
            neighbors_changed: true,
            adjacent: Vec::new(),
            watched: Vec::new(),
            sync: SyncState::NotRequired,
            last_hello: None,
            polls: BTreeMap::new(),
            to_flood: BTreeSet::new(),
            to_acknowledge: Vec::new(),
            discards: Discards::default(),
            last_fault: None,
            last_loss: None,
        }
    }

    pub(crate) fn timer(&self, timer: InterfaceTimer) -> Timer {
        Timer::Interface(self.id, timer)
    }

    /// Whether the network has a designated router.
    pub(crate) fn elects(&self) -> bool {
        matches!(self.attachment.network, NetworkType::Broadcast | NetworkType::NonBroadcast)
    }

    pub(crate) fn is_multipoint(&self) -> bool {
        matches!(self.attachment.network, NetworkType::PointToMultipoint { .. })
    }

    /// Whether the network may have several neighbours, all in one subnet.
    pub(crate) fn is_shared(&self) -> bool {
        self.elects() || self.is_multipoint()
    }

    /// Whether it is a virtual or a sham link.
    pub(crate) fn is_tunnel(&self) -> bool {
        self.name.port().is_none()
    }

    /// The source of our packets.
    pub(crate) fn address(&self) -> Address<V> {
        self.addressing.ends.map_or(self.attachment.address, |[local, _]| local)
    }

    /// Where an LSA that is heard of on this link belongs.
    pub(crate) fn scope(&self, kind: LsaType) -> Result<Scope, Discard> {
        let scope = match V::flooding(kind).ok_or(Discard::LsaUnknownType)? {
            Flooding::Link => Scope::Link(self.id),
            Flooding::Area => Scope::Area(self.attachment.area),
            Flooding::Domain => Scope::Domain,
        };
        let misplaced = kind == V::NSSA && self.attachment.area_type != AreaType::Nssa;
        if self.carries(scope) && !misplaced { Ok(scope) } else { Err(Discard::LsaWrongAreaType) }
    }

    // RFC 2328 §13.3
    pub(crate) fn carries(&self, scope: Scope) -> bool {
        let Attachment { area, area_type, network, .. } = self.attachment;
        match scope {
            Scope::Link(id) => id == self.id,
            Scope::Area(id) => id == area,
            Scope::Domain => area_type == AreaType::Normal && network != NetworkType::Virtual,
        }
    }

    /// The LSA that a router on this link means by the key.
    pub(crate) fn lookup<'a>(&self, cx: &'a Context, key: LsaKey) -> Option<&'a Entry> {
        cx.database.get((self.scope(key.kind).ok()?, key))
    }

    pub(crate) fn is_designated_or_backup(&self) -> bool {
        matches!(self.state, InterfaceState::Designated | InterfaceState::Backup)
    }

    pub(crate) fn speaks(&self) -> bool {
        self.state != InterfaceState::Down && !self.attachment.passive
    }

    pub(crate) fn identity(&self, cx: &Context) -> Ipv4Addr {
        V::identity(cx.router_id, self.attachment.address)
    }

    /// Its prefixes and their costs. Some types have host routes, whatever their mask (RFC 2328
    /// §12.4.1).
    pub(crate) fn advertised(&self) -> impl Iterator<Item = (Prefix<V>, u16)> {
        self.addressing.subnets.iter().map(|&(address, prefix)| match self.attachment.network {
            NetworkType::Loopback => (Prefix::<V>::from(address), self.parameters.cost),
            NetworkType::PointToMultipoint { .. } => (Prefix::<V>::from(address), 0),
            _ => (prefix, self.parameters.cost),
        })
    }

    pub(crate) fn discard(&mut self, source: Address<V>, reason: Discard) {
        self.discards.count(reason);
        if !reason.is_routine() && self.last_fault.replace((source, reason)).is_none() {
            tracing::warn!("{}: packet from {source} discarded: {reason}", self.name);
        } else {
            tracing::debug!("{}: packet from {source} discarded: {reason}", self.name);
        }
    }

    /// How many items of this size fit into a packet.
    pub(crate) fn capacity(&self, size: usize) -> usize {
        let packet = usize::from(self.attachment.mtu.max(MIN_PACKET_SIZE));
        (packet - V::OVERHEAD - self.parameters.credentials.overhead() - MAX_FIXED_FIELDS) / size
    }

    /// Where packets for one neighbour go (RFC 2328 §8.1).
    pub(crate) fn towards(&self, neighbor: Address<V>) -> Address<V> {
        match self.addressing.ends {
            Some([_, remote]) => remote,
            None if self.is_shared() => neighbor,
            None => V::ALL_SPF_ROUTERS,
        }
    }

    /// Where packets for all adjacent routers go (RFC 2328 §13.3).
    fn towards_all(&self) -> Vec<Address<V>> {
        match self.attachment.network {
            NetworkType::Broadcast if !self.is_designated_or_backup() => vec![V::ALL_D_ROUTERS],
            NetworkType::Broadcast | NetworkType::PointToPoint => vec![V::ALL_SPF_ROUTERS],
            _ => self.adjacent.iter().map(|neighbor| self.towards(*neighbor)).collect(),
        }
    }

    pub(crate) fn send(&self, cx: &mut Context, destination: Address<V>, body: Body) {
        let (router_id, area, source) = (cx.router_id, self.attachment.area, self.address());
        let encode = |authentication| {
            V::encode(&Packet { router_id, area, authentication, body }, [source, destination])
        };
        let Some(payload) = self.parameters.credentials.sign(cx.clock, encode) else { return };
        cx.out.push(Output::Packet(weft_types::Packet {
            vrf: cx.vrf,
            interface: self.name.port(),
            source: source.into(),
            destination: destination.into(),
            ttl: if self.is_tunnel() { ROUTED_TTL } else { 1 },
            transport: Transport::Ip(IP_PROTOCOL),
            payload: payload.into(),
        }));
    }

    /// Sends the database's copies in as few packets as will hold them. One that is larger than the
    /// MTU goes alone, for IP to fragment.
    pub(crate) fn send_lsas(
        &self,
        cx: &mut Context,
        destination: Address<V>,
        keys: impl IntoIterator<Item = LsaKey>,
    ) {
        let mut lsas: Vec<Lsa> = Vec::new();
        let mut size = 0;
        for key in keys {
            let Some(entry) = self.lookup(cx, key) else { continue };
            let mut lsa = entry.aged(cx.now);
            lsa.header = lsa.header.older_by(self.parameters.transmit_delay.into());
            let length = usize::from(lsa.header.length);
            if size > 0 && size + length > self.capacity(1) {
                self.send(cx, destination, Body::Update(std::mem::take(&mut lsas)));
                size = 0;
            }
            size += length;
            lsas.push(lsa);
        }
        if size > 0 {
            self.send(cx, destination, Body::Update(lsas));
        }
    }

    pub(crate) fn send_acks(&self, cx: &mut Context, destination: Address<V>, acks: &[LsaHeader]) {
        for headers in acks.chunks(self.capacity(LsaHeader::WIRE_SIZE)) {
            self.send(cx, destination, Body::Ack(headers.to_vec()));
        }
    }

    pub(crate) fn flood_soon(&mut self, cx: &mut Context, key: LsaKey) {
        if self.to_flood.is_empty() {
            cx.timers.hasten(self.timer(InterfaceTimer::Flood), cx.now);
        }
        self.to_flood.insert(key);
    }

    pub(crate) fn flood_burst(&mut self, cx: &mut Context) {
        let keys: Vec<_> = std::iter::from_fn(|| self.to_flood.pop_first()).take(BURST).collect();
        for destination in self.towards_all() {
            self.send_lsas(cx, destination, keys.iter().copied());
        }
        if !self.to_flood.is_empty() {
            cx.timers.set(self.timer(InterfaceTimer::Flood), cx.now + BURST_PAUSE);
        }
    }

    pub(crate) fn flood_all(&mut self, cx: &mut Context) {
        while !self.to_flood.is_empty() {
            self.flood_burst(cx);
        }
    }

    pub(crate) fn acknowledge_soon(&mut self, cx: &mut Context, header: LsaHeader) {
        self.to_acknowledge.push(header);
        cx.timers.hasten(self.timer(InterfaceTimer::Acknowledge), cx.now + ACK_DELAY);
        if self.to_acknowledge.len() >= self.capacity(LsaHeader::WIRE_SIZE) {
            self.send_delayed_acks(cx);
        }
    }

    pub(crate) fn send_delayed_acks(&mut self, cx: &mut Context) {
        let acks = std::mem::take(&mut self.to_acknowledge);
        for destination in self.towards_all() {
            self.send_acks(cx, destination, &acks);
        }
    }
}
