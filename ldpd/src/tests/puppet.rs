//! Router 1 under test, and a neighbour on link 0 that says whatever the test wants.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;
use ipnet::IpNet;
use weft_runtime::FibEvent;
use weft_types::{Afi, Label, Packet, Protocol, Target, Transport};

use super::node::{FAMILY, Node, VRF, address, eth, host, id, port, route};
use super::wire::{read_all, written};
use crate::discovery::all_routers;
use crate::event::{ConnectionId, Dial, Ends, Event, Output, Supply, Tcp};
use crate::neighbor::Neighbor;
use crate::packet::{Attributes, Capabilities, Fec, Hello, Init, Message, PORT, Selection, Status};

/// It connects to the router, whose address is lower.
pub(super) const CALLER: usize = 2;
pub(super) const BY_PEER: Option<(usize, usize)> = Some((0, CALLER));
pub(super) const ELSEWHERE: Option<(usize, usize)> = Some((1, 7));
/// The router connects to it.
pub(super) const CALLEE: usize = 0;

pub(super) const INIT: Init = Init {
    version: 1,
    keepalive_time: 180,
    on_demand: false,
    loop_detection: false,
    path_vector_limit: 0,
    max_pdu: 0,
    receiver: crate::packet::LdpId { lsr: std::net::Ipv4Addr::new(1, 1, 1, 2), space: 0 },
    capabilities: Capabilities::NONE,
    restart: None,
};

/// It needs no repeating, as the router is configured.
pub(super) fn hello(r: usize) -> Hello {
    Hello { holdtime: u16::MAX, gtsm: true, transport: Some(id(r)), ..Hello::default() }
}

pub(super) fn packet(r: usize, hello: Hello) -> Packet {
    Packet {
        vrf: VRF,
        interface: Some(eth(0)),
        source: address(0, r),
        destination: all_routers(Afi::Ipv4),
        ttl: 1,
        transport: Transport::Udp { source: PORT, destination: PORT },
        payload: written(id(r).into(), &[Message::Hello(hello)]),
    }
}

pub(super) fn prefix(n: usize) -> IpNet {
    std::net::IpAddr::from((20 << 24 | n as u32).to_be_bytes()).into()
}

pub(super) fn mapping(prefix: IpNet, label: u32) -> Message {
    answer(prefix, label, None, Attributes::default())
}

pub(super) fn answer(
    prefix: IpNet,
    label: u32,
    request: Option<u32>,
    attributes: Attributes,
) -> Message {
    Message::Mapping { prefixes: vec![prefix], label: Label::from_bits(label), request, attributes }
}

pub(super) fn request(prefix: IpNet) -> Message {
    Message::Request(Fec::Prefixes(vec![prefix]), Attributes::OF_REQUEST)
}

pub(super) fn one(prefix: IpNet, label: u32) -> Selection {
    Selection::one(prefix, Label::from_bits(label))
}

pub(super) fn statuses(messages: &[Message]) -> Vec<Status> {
    let status = |message: &Message| match message {
        Message::Notification(notification) => notification.status,
        other => panic!("{other:?} is no notification"),
    };
    messages.iter().map(status).collect()
}

pub(super) struct Puppet {
    pub now: Instant,
    pub node: Node,
    pub r: usize,
    pub connection: Option<ConnectionId>,
    pub min_ttl: Option<u8>,
    pub dials: Vec<(Instant, Dial)>,
    pub hellos: Vec<Instant>,
    pub is_reading: bool,
    /// What the router has sent on the connection.
    pub stream: Vec<u8>,
}

impl Puppet {
    pub(super) fn new(r: usize, config: &str) -> Self {
        let now = Instant::now();
        let mut node = Node::new(now, 1);
        node.set_port(now, eth(0), port(address(0, 1), true));
        node.set_port(now, eth(1), port(address(1, 1), true));
        let interfaces = "discovery hello holdtime 65535\ninterface eth0\ninterface eth1";
        node.configure(now, &format!("{FAMILY}\n{interfaces}\n{FAMILY}\n{config}"));
        node.wire.clear();
        let (dials, hellos, stream) = Default::default();
        let (connection, min_ttl) = (None, None);
        Self { now, node, r, connection, min_ttl, dials, hellos, is_reading: true, stream }
    }

    /// With a TCP connection, on which nothing has been said.
    pub(super) fn connected(r: usize, config: &str) -> Self {
        let mut puppet = Self::new(r, config);
        puppet.route(host(r), Some((0, r)));
        puppet.greet(hello(r));
        puppet.connect();
        puppet
    }

    pub(super) fn operational(config: &str) -> Self {
        Self::negotiated(config, INIT)
    }

    pub(super) fn negotiated(config: &str, init: Init) -> Self {
        let mut puppet = Self::connected(CALLER, config);
        let addresses = Message::Address(vec![address(0, CALLER)]);
        puppet.say(&[Message::Init(init), Message::Keepalive, addresses]);
        assert_eq!(puppet.node.peers(), [id(CALLER)]);
        puppet
    }

    pub(super) fn neighbor(&self) -> &Neighbor {
        &self.node.instance.neighbors[&id(self.r)]
    }

    pub(super) fn configure(&mut self, lines: &str) -> Vec<Message> {
        self.node.configure(self.now, &format!("{FAMILY}\n{lines}"));
        self.hear()
    }

    /// The id of the router's last message.
    pub(super) fn last_id(&self) -> u32 {
        read_all(Bytes::copy_from_slice(&self.stream), u16::MAX).len() as u32
    }

    /// Its label for a prefix, as fibd has it.
    pub(super) fn label(&self, prefix: IpNet) -> Option<u32> {
        self.node.label_for(prefix, address(0, self.r)).map(Label::get)
    }

    pub(super) fn greet(&mut self, hello: Hello) {
        self.tell(Event::Fib(FibEvent::Packet(packet(self.r, hello))));
    }

    /// Calls the router, or takes its call.
    pub(super) fn connect(&mut self) -> Vec<Message> {
        let ends = Ends { local: (id(1), PORT).into(), remote: SocketAddr::from((id(self.r), 9)) };
        if self.r == CALLEE {
            return self.tcp(Tcp::Connected(ends));
        }
        let connection = self.node.pool.connection_id();
        self.connection = Some(connection);
        self.tell(Event::Incoming(connection, ends, None))
    }

    /// Gives the router a route by way of some link and router.
    pub(super) fn route(&mut self, prefix: IpNet, via: Option<(usize, usize)>) -> Vec<Message> {
        let via =
            via.map(|(l, r)| route(Protocol::Ospf, [Target::Neighbor(address(l, r), eth(l))]));
        self.node.set_route(self.now, prefix, via);
        self.hear()
    }

    /// These give what the router says in answer.
    pub(super) fn say(&mut self, messages: &[Message]) -> Vec<Message> {
        self.tcp(Tcp::Received(written(id(self.r).into(), messages)))
    }

    pub(super) fn tcp(&mut self, event: Tcp) -> Vec<Message> {
        self.tell(Event::Tcp(self.connection.expect("a connection"), event))
    }

    pub(super) fn tell(&mut self, event: Event) -> Vec<Message> {
        self.node.handle(self.now, event);
        self.hear()
    }

    pub(super) fn wait(&mut self, milliseconds: u64) -> Vec<Message> {
        let (end, mut said) = (self.now + Duration::from_millis(milliseconds), Vec::new());
        while let Some(deadline) = self.node.instance.next_deadline().filter(|time| *time <= end) {
            self.now = deadline;
            said.extend(self.tell(Event::Time));
        }
        self.now = end;
        said
    }

    pub(super) fn hear(&mut self) -> Vec<Message> {
        let start = self.stream.len();
        while let Some(output) = self.node.wire.pop_front() {
            match output {
                Output::Packet(packet) if packet.interface == Some(eth(0)) => {
                    self.hellos.push(self.now)
                }
                Output::Connect(id, dial) => {
                    self.connection = Some(id);
                    self.dials.push((self.now, dial));
                }
                Output::Accept(_, min_ttl) | Output::MinTtl(_, min_ttl) => {
                    self.min_ttl = Some(min_ttl)
                }
                Output::Send(id, bytes) => {
                    self.stream.extend(bytes);
                    if self.is_reading {
                        self.node.handle(self.now, Event::Tcp(id, Tcp::Sent));
                    }
                }
                Output::Close(id, bytes) => {
                    self.stream.extend(bytes);
                    self.connection.take_if(|own| *own == id);
                }
                _ => {}
            }
        }
        read_all(Bytes::copy_from_slice(&self.stream[start..]), u16::MAX)
    }
}
