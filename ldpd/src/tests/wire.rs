//! Messages survive the wire, and no bytes do harm.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytes::Bytes;
use ipnet::IpNet;
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use weft_runtime::FibEvent;
use weft_types::{Afi, Label, Packet};

use super::node::id;
use super::pseudowires::l2vpn;
use super::puppet::{CALLER, Puppet, hello, packet};
use crate::event::{Event, Tcp};
use crate::packet::pseudowire::Vccv;
use crate::packet::read::{Pdu, pdu_size};
use crate::packet::write::Writer;
use crate::packet::{
    Attributes, Capabilities, Faults, Fec, FecType, Hello, Init, LdpId, Message, Notification,
    PwFec, PwMapping, Reference, Selection, Status,
};

pub(super) fn written(sender: LdpId, messages: &[Message]) -> Bytes {
    let mut writer = Writer::new(sender);
    messages.iter().for_each(|message| _ = writer.push(message));
    writer.take()
}

pub(super) fn read_all(mut stream: Bytes, max_pdu: u16) -> Vec<Message> {
    let mut messages = Vec::new();
    while !stream.is_empty() {
        let size = pdu_size(&stream, max_pdu).unwrap().unwrap();
        assert!(size <= max_pdu.into());
        let pdu = Pdu::new(stream.split_to(size)).unwrap();
        messages.extend(pdu.map(|(_, message)| message.unwrap().unwrap()));
    }
    messages
}

fn ldp_id() -> impl Strategy<Value = LdpId> {
    any::<(Ipv4Addr, u16)>().prop_map(|(lsr, space)| LdpId { lsr, space })
}

fn prefix() -> impl Strategy<Value = IpNet> {
    let (v4, v6) = (any::<Ipv4Addr>().prop_map_into(), any::<Ipv6Addr>().prop_map_into());
    prop_oneof![4 => (v4, 0..=32u8), 1 => (v6, 0..=128u8)]
        .prop_map(|(address, length)| IpNet::new(address, length).unwrap().trunc())
}

fn label() -> impl Strategy<Value = Label> {
    prop_oneof![0..20u32, any::<u32>()].prop_map(Label::from_bits)
}

fn addresses() -> impl Strategy<Value = Vec<IpAddr>> {
    prop_oneof![
        vec(any::<Ipv4Addr>().prop_map_into(), 0..9),
        vec(any::<Ipv6Addr>().prop_map_into(), 1..9)
    ]
}

fn selection() -> impl Strategy<Value = Selection> {
    let fec = prop_oneof![
        Just(Fec::Wildcard),
        vec(prefix(), 1..4).prop_map(Fec::Prefixes),
        fec_type().prop_map(Fec::Typed),
        pw_fec().prop_map(Fec::Pseudowire)
    ];
    let reason = option::of((0..64u32).prop_map(Status));
    (fec, option::of(label()), reason).prop_map(|(fec, label, reason)| Selection {
        fec,
        label,
        reason,
    })
}

fn fec_type() -> impl Strategy<Value = FecType> {
    prop_oneof![
        Just(FecType::Prefix(Afi::Ipv4)),
        Just(FecType::Prefix(Afi::Ipv6)),
        (0..0x8000u16).prop_map(FecType::Pseudowire)
    ]
}

fn pw_fec() -> impl Strategy<Value = PwFec> {
    (any::<(bool, u32)>(), 4..6u16, option::of(1..3u32)).prop_map(
        |((has_control_word, group), kind, id)| PwFec { has_control_word, kind, group, id },
    )
}

fn pw_mapping() -> impl Strategy<Value = PwMapping> {
    let extras = any::<(Option<u16>, Option<(u8, u8)>, Option<u32>, Option<u32>)>();
    (pw_fec(), label(), extras).prop_map(|(fec, label, (mtu, vccv, faults, request))| {
        let (fec, faults) = (PwFec { id: fec.id.or(Some(1)), ..fec }, faults.map(Faults));
        let vccv = vccv.map(|(channels, checks)| Vccv { channels, checks });
        PwMapping { fec, label, mtu, vccv, faults, request }
    })
}

fn attributes() -> impl Strategy<Value = Attributes> {
    let passengers = prop_oneof![Just(vec![]), Just(vec![0xc7, 0x77, 0, 1, 9])];
    (any::<Option<u8>>(), vec(any::<Ipv4Addr>(), 0..4), passengers)
        .prop_map(|(hops, path, passengers)| Attributes { hops, path, passengers })
}

prop_compose! {
    fn any_notification()(
        status in prop_oneof![0..0x28u32, 0x29..1u32 << 30], is_fatal: bool, id: u32, kind: u16, request: Option<u32>,
    ) -> Notification {
        Notification { status: Status(status), is_fatal, about: Reference { id, kind }, request }
    }
}

prop_compose! {
    fn any_hello()(
        holdtime: u16, is_targeted: bool, wants_targeted: bool, gtsm: bool,
        transport: Option<Ipv4Addr>, config_sequence: Option<u32>,
        ipv6_transport: Option<Ipv6Addr>, dual_stack: Option<u32>,
    ) -> Hello {
        Hello {
            holdtime, is_targeted, wants_targeted, gtsm, transport, config_sequence,
            ipv6_transport, dual_stack,
        }
    }
}

prop_compose! {
    fn any_init()(
        version: u16, keepalive_time: u16, on_demand: bool, loop_detection: bool,
        path_vector_limit: u8, max_pdu: u16, receiver in ldp_id(), bits in 0..8u8,
        restart: Option<(u32, u32)>,
    ) -> Init {
        Init {
            version, keepalive_time, on_demand, loop_detection, path_vector_limit, max_pdu,
            receiver, capabilities: Capabilities(bits),
            restart: restart.map(|(reconnect, recovery)| crate::packet::FtSession { reconnect, recovery }),
        }
    }
}

fn message() -> impl Strategy<Value = Message> {
    prop_oneof![
        any_notification().prop_map(Message::Notification),
        any_hello().prop_map(Message::Hello),
        any_init().prop_map(Message::Init),
        Just(Message::Keepalive),
        addresses().prop_map(Message::Address),
        addresses().prop_map(Message::AddressWithdraw),
        (vec(prefix(), 1..4), label(), any::<Option<u32>>(), attributes()).prop_map(
            |(prefixes, label, request, attributes)| {
                Message::Mapping { prefixes, label, request, attributes }
            }
        ),
        (prefix(), attributes())
            .prop_map(|(it, own)| Message::Request(Fec::Prefixes(vec![it]), own)),
        fec_type().prop_map(|it| Message::Request(Fec::Typed(it), Attributes::default())),
        pw_fec().prop_map(|it| Message::Request(Fec::Pseudowire(it), Attributes::default())),
        fec_type().prop_map(Message::EndOfLib),
        (0..8u8).prop_map(|bits| Message::Capability {
            announced: Capabilities(bits & 5),
            withdrawn: Capabilities(bits & 2),
        }),
        pw_mapping().prop_map(Message::PwMapping),
        (pw_fec(), any::<u32>()).prop_map(|(fec, bits)| Message::PwStatus(fec, Faults(bits))),
        (pw_fec(), vec(any::<[u8; 6]>(), 0..4))
            .prop_map(|(fec, all)| Message::MacWithdraw(fec, all)),
        selection().prop_map(Message::Withdraw),
        selection().prop_map(Message::Release),
        (prefix(), any::<u32>()).prop_map(|(prefix, request)| Message::Abort { prefix, request }),
    ]
}

fn damaged(bytes: &[u8], damage: &[(usize, u8)]) -> Bytes {
    let mut copy = bytes.to_vec();
    damage.iter().for_each(|(at, byte)| copy[at % bytes.len()] = *byte);
    copy.into()
}

proptest! {
    #![proptest_config(weft_testkit::seeded(500))]

    #[test]
    fn messages_come_back_from_pdus_of_any_size(
        sender in ldp_id(), messages in vec(message(), 1..30), max_pdu in 256..1000u16,
    ) {
        let mut writer = Writer::new(sender);
        writer.max_pdu = max_pdu;
        messages.iter().for_each(|message| _ = writer.push(message));
        let stream = writer.take();
        let first = stream.slice(..pdu_size(&stream, max_pdu).unwrap().unwrap());
        prop_assert_eq!(Pdu::new(first).unwrap().sender, sender);
        prop_assert_eq!(read_all(stream, max_pdu), messages);
    }

    #[test]
    fn a_session_survives_hostile_bytes_or_ends_with_a_reason(
        messages in vec(message(), 1..6), damage: Vec<(usize, u8)>, count in 0..4usize,
    ) {
        let mut puppet = Puppet::operational(&format!("loop-detection\n{}", l2vpn(CALLER, "", "")));
        let bytes = damaged(&written(id(CALLER).into(), &messages), &damage[..count.min(damage.len())]);
        puppet.tcp(Tcp::Received(bytes));
        prop_assert_eq!(puppet.connection.is_none(), puppet.neighbor().last_error.is_some());
    }

    #[test]
    fn a_hostile_hello_makes_a_neighbor_or_is_counted(
        damage in vec(any::<(usize, u8)>(), 0..4), length in 0..100usize,
    ) {
        let (mut puppet, good) = (Puppet::new(CALLER, ""), packet(CALLER, hello(CALLER)));
        let mut payload = damaged(&good.payload, &damage);
        payload.truncate(length);
        puppet.tell(Event::Fib(FibEvent::Packet(Packet { payload, ..good })));
        let instance = &puppet.node.instance;
        let discards: usize = instance.channels.values().map(|link| link.discards.0.len()).sum();
        prop_assert_eq!(instance.neighbors.len() + discards, 1);
    }
}
