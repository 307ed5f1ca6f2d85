//! Initialization, and the status that each fault earns.

use bytes::Bytes;
use weft_types::Label;

use super::node::{address, eth, id, port};
use super::puppet::{CALLER, INIT, Puppet, mapping, prefix, statuses};
use super::wire::{read_all, written};
use crate::discard::Discard;
use crate::event::Tcp;
use crate::packet::{Init, Kind, Message, Notification, Reference, Status};

fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

/// The caller's PDU with one message, whose id is 7.
fn pdu(kind: u16, tlvs: &str) -> Tcp {
    let length = hex(tlvs).len() + 4;
    let header = format!("0001 {:04x} 01010103 0000", length + 10);
    Tcp::Received(hex(&format!("{header} {kind:04x} {length:04x} 00000007 {tlvs}")).into())
}

const FEC: &str = "0100 0008 02 0001 20 14000000";
const LABEL: &str = "0200 0004 00000064";

#[test]
fn a_faulty_pdu_ends_the_session() {
    for (bytes, status) in [
        ("0002 000e", Status::BAD_VERSION),
        ("0001 000d", Status::BAD_PDU_LENGTH),
        ("0001 1001", Status::BAD_PDU_LENGTH),
        ("0001 000e 09090909 0000 0201 0004 00000007", Status::BAD_LDP_ID),
        ("0001 000e 01010103 0001 0201 0004 00000007", Status::BAD_LDP_ID),
        ("0001 000e 01010103 0000 0201 0005 00000007", Status::BAD_MESSAGE_LENGTH),
        ("0001 000e 01010103 0000 0201 0003 00000007", Status::BAD_MESSAGE_LENGTH),
    ] {
        let mut puppet = Puppet::operational("");
        let said = puppet.tcp(Tcp::Received(hex(bytes).into()));
        assert_eq!(said, [Message::Notification(status.into())], "{bytes}");
        assert_eq!(puppet.connection, None);
    }
}

#[test]
fn a_faulty_message_is_named_counted_and_not_acted_on() {
    for (kind, tlvs, status, is_fatal) in [
        (0x0777, "", Status::UNKNOWN_MESSAGE, false),
        (0x0400, &format!("{FEC} {LABEL} 0777 0000"), Status::UNKNOWN_TLV, false),
        (0x0400, &format!("{FEC} {LABEL} 4777 0000"), Status::UNKNOWN_TLV, false),
        (0x0400, FEC, Status::MISSING_PARAMETERS, false),
        (0x0404, FEC, Status::MISSING_PARAMETERS, false),
        (0x0400, &format!("0100 0001 81 {LABEL}"), Status::UNKNOWN_FEC, false),
        (0x0400, &format!("0100 0001 01 {LABEL}"), Status::UNKNOWN_FEC, false),
        (0x0400, &format!("0100 0004 02 0002 00 {LABEL}"), Status::UNSUPPORTED_FAMILY, false),
        (0x0401, "0100 0005 05 81 02 7fff", Status::UNKNOWN_FEC, false),
        (
            0x0400,
            &format!("0100 0008 80 0005 00 00000000 {LABEL}"),
            Status::MISSING_PARAMETERS,
            false,
        ),
        (
            0x0001,
            "0300 000a 00000028 00000000 0000 0100 0008 80 0005 00 00000000",
            Status::MISSING_PARAMETERS,
            false,
        ),
        (0x0202, "0777 0001 80", Status::UNSUPPORTED_CAPABILITY, false),
        (0x0202, "850b 0001 80 850b 0001 00", Status::MALFORMED_TLV, true),
        (0x0400, &format!("0100 0001 80 {LABEL}"), Status::MALFORMED_TLV, true),
        (
            0x0400,
            &format!("0100 000e 80 0005 06 00000000 00000001 0101 {LABEL}"),
            Status::MALFORMED_TLV,
            true,
        ),
        (0x0400, &format!("{FEC} 0200 0004 00000002"), Status::MALFORMED_TLV, true),
        (0x0400, &format!("{FEC} {LABEL} 0104 0003 010101"), Status::MALFORMED_TLV, true),
        (0x0300, "0101 0002 0009", Status::UNSUPPORTED_FAMILY, false),
        (0x0400, &format!("{FEC} 0200 0005 00000064"), Status::BAD_TLV_LENGTH, true),
        (0x0400, &format!("{FEC} 0200 0002 0064"), Status::MALFORMED_TLV, true),
        (0x0400, &format!("{FEC} 0200 0004 00100000"), Status::MALFORMED_TLV, true),
        (0x0400, &format!("{FEC} 0200 0004 00000007"), Status::MALFORMED_TLV, true),
        (0x0400, &format!("0100 0009 02 0001 21 1400000000 {LABEL}"), Status::MALFORMED_TLV, true),
        (0x0402, "0100 0005 01 02 0001 00", Status::MALFORMED_TLV, true),
        (0x0300, "0101 0005 0001 0a0000", Status::MALFORMED_TLV, true),
    ] {
        let mut puppet = Puppet::operational("");
        puppet.route(prefix(0), Some((0, CALLER)));
        let about = Reference { id: 7, kind };
        let notification = Notification { status, is_fatal, about, request: None };
        assert_eq!(puppet.tcp(pdu(kind, tlvs)), [Message::Notification(notification)], "{tlvs}");
        assert_eq!(puppet.connection.is_none(), is_fatal);
        assert_eq!(puppet.neighbor().counters().discards.get(Discard::Faulty(status)), 1);
        assert_eq!(puppet.node.label_for(prefix(0), address(0, CALLER)), None);
    }
}

#[test]
fn what_is_unknown_but_has_the_u_bit_is_passed_over_in_silence() {
    let mut puppet = Puppet::operational("");
    puppet.route(prefix(0), Some((0, CALLER)));
    assert_eq!(puppet.tcp(pdu(0x8777, "ff")), []);
    let said = puppet.tcp(pdu(0x0400, &format!("{FEC} {LABEL} 8777 0000 c778 0001 ff")));
    assert_eq!(puppet.node.label_for(prefix(0), address(0, CALLER)), Label::new(100));
    let [Message::Mapping { attributes, .. }] = &said[..] else { panic!("{said:?}") };
    assert_eq!(attributes.passengers, hex("c778 0001 ff"), "the F bit passes it on");
}

#[test]
fn a_bad_initialization_is_rejected() {
    for (message, status) in [
        (Message::Init(Init { version: 2, ..INIT }), Status::BAD_VERSION),
        (Message::Init(Init { keepalive_time: 0, ..INIT }), Status::BAD_KEEPALIVE_TIME),
        (Message::Init(Init { receiver: id(9).into(), ..INIT }), Status::NO_HELLO),
        (Message::Keepalive, Status::SHUTDOWN),
        (mapping(prefix(0), 100), Status::SHUTDOWN),
        (Message::Notification(Status::SHUTDOWN.into()), Status::SHUTDOWN),
    ] {
        let mut puppet = Puppet::connected(CALLER, "");
        assert_eq!(statuses(&puppet.say(&[message])), [status]);
        assert_eq!(puppet.connection, None);
    }
    let stranger = Tcp::Received(written(id(9).into(), &[Message::Init(INIT)]));
    assert_eq!(statuses(&Puppet::connected(CALLER, "").tcp(stranger)), [Status::NO_HELLO]);
    let silence = Puppet::connected(CALLER, "").wait(15_000);
    assert_eq!(statuses(&silence), [Status::KEEPALIVE_EXPIRED]);
}

#[test]
fn only_a_fatal_notification_ends_the_session() {
    let mut puppet = Puppet::operational("");
    assert_eq!(puppet.say(&[Message::Notification(Status(0x2f).into())]), []);
    assert!(puppet.connection.is_some());
    let fatal = Notification { is_fatal: true, ..Status(0x99).into() };
    assert_eq!(puppet.say(&[Message::Notification(fatal)]), []);
    assert_eq!(puppet.neighbor().last_error.as_deref(), Some("received status 0x99"));
}

#[test]
fn the_shorter_hold_time_prevails() {
    let mut puppet = Puppet::connected(CALLER, "");
    puppet.say(&[Message::Init(Init { keepalive_time: 9, ..INIT }), Message::Keepalive]);
    assert_eq!(puppet.wait(8999), [Message::Keepalive, Message::Keepalive]);
    assert_eq!(statuses(&puppet.wait(1)), [Status::KEEPALIVE_EXPIRED]);
}

#[test]
fn the_shorter_pdu_length_prevails_and_addresses_come_before_labels() {
    let mut puppet = Puppet::connected(CALLER, "");
    for n in 0..100 {
        puppet.node.set_port(puppet.now, eth(n + 2), port(address(n + 2, 1), true));
        puppet.route(prefix(n), Some((1, 7)));
    }
    let init = Init { max_pdu: 256, on_demand: true, ..INIT };
    puppet.say(&[Message::Init(init), Message::Keepalive]);
    let said = read_all(Bytes::from(puppet.stream.clone()), 256);
    let start = [Kind::Init, Kind::Keepalive, Kind::Address, Kind::Address, Kind::Address];
    assert_eq!(
        Vec::from_iter(said.iter().map(Message::kind)),
        [&start[..], &[Kind::Mapping; 102]].concat()
    );
    let long = puppet.say(&vec![Message::Keepalive; 32]);
    assert_eq!(statuses(&long), [Status::BAD_PDU_LENGTH]);
}
