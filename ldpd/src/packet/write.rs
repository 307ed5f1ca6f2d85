//! Messages to bytes.

use std::net::IpAddr;
use std::ops::BitOr;
use std::slice;

use bytes::{BufMut, Bytes};
use weft_types::{Afi, Label};

use super::code::{self, IGNORABLE};
use super::label::write_prefixes;
use super::tlv::{self, number, set_length, tagged};
use super::{DEFAULT_MAX_PDU, Fec, LdpId, Message, Notification, Status, VERSION};

/// The headers of a PDU and its message, and the most that a message has beside its one list.
const OVERHEAD: usize = 10 + 8 + 40;

/// Numbers messages, and packs them into as few PDUs as will hold them.
pub(crate) struct Writer {
    sender: LdpId,
    pub max_pdu: u16,
    last_id: u32,
    bytes: Vec<u8>,
    /// Where the last PDU begins.
    pdu: usize,
}

impl Writer {
    pub(crate) fn new(sender: LdpId) -> Self {
        Self { sender, max_pdu: DEFAULT_MAX_PDU, last_id: 0, bytes: Vec::new(), pdu: 0 }
    }

    /// How many bytes a message's list may have.
    pub(crate) fn room(&self) -> usize {
        usize::from(self.max_pdu) - OVERHEAD
    }

    /// The message must fit in a PDU. Gives its id.
    pub(crate) fn push(&mut self, message: &Message) -> u32 {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        let (start, room) = (self.bytes.len(), self.room());
        tagged(&mut self.bytes, message.kind() as u16, |out| {
            out.put_u32(self.last_id);
            parameters(out, message, room);
        });
        if start == 0 || self.bytes.len() - self.pdu > self.max_pdu.into() {
            let message = self.bytes.split_off(start);
            self.pdu = start;
            tagged(&mut self.bytes, VERSION, |out| ldp_id(out, self.sender));
            self.bytes.extend(message);
        }
        set_length(&mut self.bytes, self.pdu);
        self.last_id
    }

    pub(crate) fn len(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn take(&mut self) -> Bytes {
        std::mem::take(&mut self.bytes).into()
    }
}

fn flags<T: Default + BitOr<Output = T>, const N: usize>(flags: [(bool, T); N]) -> T {
    flags.into_iter().filter(|(is_set, _)| *is_set).fold(T::default(), |all, (_, bit)| all | bit)
}

fn ldp_id(out: &mut Vec<u8>, id: LdpId) {
    out.put_u32(id.lsr.into());
    out.put_u16(id.space);
}

fn parameters(out: &mut Vec<u8>, message: &Message, room: usize) {
    match message {
        Message::Notification(notification) => {
            status(out, 0, notification);
            number(out, code::REQUEST_ID, notification.request);
        }
        Message::Hello(hello) => {
            tagged(out, code::HELLO_PARAMETERS, |out| {
                out.put_u16(hello.holdtime);
                out.put_u16(flags([
                    (hello.is_targeted, code::TARGETED),
                    (hello.wants_targeted, code::WANTS_TARGETED),
                    (hello.gtsm, code::GTSM),
                ]));
            });
            number(out, code::IPV4_TRANSPORT, hello.transport.map(u32::from));
            if let Some(address) = hello.ipv6_transport {
                tagged(out, code::IPV6_TRANSPORT, |out| out.extend(address.octets()));
            }
            number(out, code::CONFIG_SEQUENCE, hello.config_sequence);
            number(out, code::DUAL_STACK | IGNORABLE, hello.dual_stack);
        }
        Message::Init(init) => {
            tagged(out, code::SESSION_PARAMETERS, |out| {
                out.put_u16(init.version);
                out.put_u16(init.keepalive_time);
                out.put_u8(flags([
                    (init.on_demand, code::ON_DEMAND),
                    (init.loop_detection, code::LOOP_DETECTION),
                ]));
                out.put_u8(init.path_vector_limit);
                out.put_u16(init.max_pdu);
                ldp_id(out, init.receiver);
            });
            if let Some(restart) = init.restart {
                tagged(out, code::FT_SESSION | IGNORABLE, |out| {
                    out.put_u16(code::LEARN_FROM_NETWORK);
                    out.put_u16(0);
                    out.put_u32(restart.reconnect);
                    out.put_u32(restart.recovery);
                });
            }
            init.capabilities.write(out, true);
        }
        Message::Keepalive => {}
        Message::Capability { announced, withdrawn } => {
            announced.write(out, true);
            withdrawn.write(out, false);
        }
        Message::Address(list) | Message::AddressWithdraw(list) => addresses(out, list),
        Message::Mapping { prefixes, label, request, attributes } => {
            write_prefixes(out, prefixes);
            number(out, code::GENERIC_LABEL, Some(label.get()));
            number(out, code::REQUEST_ID, *request);
            attributes.write(out, room);
        }
        Message::Request(fec, attributes) => {
            fec.write(out);
            attributes.write(out, room);
        }
        Message::Withdraw(selection) | Message::Release(selection) => {
            selection.fec.write(out);
            number(out, code::GENERIC_LABEL, selection.label.map(Label::get));
            selection.reason.inspect(|it| status(out, IGNORABLE, &(*it).into()));
        }
        Message::Abort { prefix, request } => {
            write_prefixes(out, slice::from_ref(prefix));
            number(out, code::REQUEST_ID, Some(*request));
        }
        Message::EndOfLib(kind) => {
            status(out, 0, &Status::END_OF_LIB.into());
            Fec::Typed(*kind).write(out);
            // Wireshark takes a PDU that ends with a short FEC for a truncated one.
            number(out, code::EXTENDED_STATUS, Some(0));
        }
        Message::PwMapping(mapping) => mapping.write(out),
        Message::PwStatus(fec, faults) => {
            status(out, 0, &Status::PW_STATUS.into());
            number(out, code::PW_STATUS | IGNORABLE, Some(faults.0));
            fec.write(out, &[]);
        }
        Message::MacWithdraw(fec, macs) => {
            addresses(out, &[]);
            fec.write(out, &[]);
            tagged(out, code::MAC_LIST | IGNORABLE, |out| out.extend(macs.as_flattened()));
        }
    }
}

/// §3.4.6
fn status(out: &mut Vec<u8>, u_bit: u16, notification: &Notification) {
    tagged(out, code::STATUS | u_bit, |out| {
        out.put_u32(notification.status.0 | flags([(notification.is_fatal, code::FATAL)]));
        out.put_u32(notification.about.id);
        out.put_u16(notification.about.kind);
    });
}

/// They are of one family.
fn addresses(out: &mut Vec<u8>, list: &[IpAddr]) {
    tagged(out, code::ADDRESS_LIST, |out| {
        out.put_u16(tlv::family_code(list.first().map_or(Afi::Ipv4, |first| Afi::of(*first))));
        list.iter().for_each(|one| tlv::address(out, *one, u8::MAX));
    });
}
