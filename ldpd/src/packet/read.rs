//! Bytes to messages. An error is the status that RFC 5036 §3.5.1.2 prescribes for it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytes::{Buf, Bytes};
use ipnet::IpNet;
use nom::Parser;
use nom::multi::{length_data, many0};
use nom::number::complete::{be_u8, be_u16, be_u32, be_u128};
use weft_types::Afi;

use super::code::{self, IGNORABLE};
use super::label::read_label;
use super::tlv::{self, Input, Piece, Tlvs, whole};
use super::{
    Attributes, Capabilities, Faults, Fec, FtSession, Hello, Init, Kind, LdpId, Message,
    Notification, PwMapping, Reference, Selection, Status, VERSION,
};

const SHORTEST_PDU: u16 = 14;

fn ldp_id<'a>() -> impl Piece<'a, LdpId> {
    (be_u32, be_u16).map(|(lsr, space)| LdpId { lsr: Ipv4Addr::from(lsr), space })
}

/// The size of the PDU with which a stream begins, once all of it has come.
pub(crate) fn pdu_size(stream: &[u8], max_pdu: u16) -> Result<Option<usize>, Status> {
    match Input(stream).next((be_u16, be_u16), Status::BAD_PDU_LENGTH) {
        Err(_) => Ok(None),
        Ok((VERSION, length)) if (SHORTEST_PDU..=max_pdu).contains(&length) => {
            Ok(Some(4 + usize::from(length)).filter(|size| *size <= stream.len()))
        }
        Ok((VERSION, _)) => Err(Status::BAD_PDU_LENGTH),
        Ok(_) => Err(Status::BAD_VERSION),
    }
}

/// A PDU, as an iterator over its messages.
pub(crate) struct Pdu {
    pub sender: LdpId,
    messages: Bytes,
}

/// One message, or what is wrong with it. `Ok(None)` is an unknown one that asks to be ignored.
pub(crate) type Item = (Reference, Result<Option<Message>, Status>);

impl Pdu {
    /// The bytes must be exactly one PDU.
    pub(crate) fn new(mut bytes: Bytes) -> Result<Self, Status> {
        if pdu_size(&bytes, u16::MAX)? != Some(bytes.len()) {
            return Err(Status::BAD_PDU_LENGTH);
        }
        let mut input = Input(&bytes);
        let (_, sender) = input.next((be_u32, ldp_id()), Status::BAD_PDU_LENGTH)?;
        bytes.advance(bytes.len() - input.0.len());
        Ok(Self { sender, messages: bytes })
    }
}

impl Iterator for Pdu {
    type Item = Item;

    fn next(&mut self) -> Option<Item> {
        if self.messages.is_empty() {
            return None;
        }
        let mut input = Input(&self.messages);
        let frame = (be_u16, length_data(be_u16).and_then((be_u32, nom::combinator::rest)));
        let (item, left) = match input.next(frame, Status::BAD_MESSAGE_LENGTH) {
            Ok((kind, (id, body))) => {
                ((Reference { id, kind: kind & !IGNORABLE }, message(kind, body)), input.0.len())
            }
            Err(status) => ((Reference::default(), Err(status)), 0),
        };
        self.messages.advance(self.messages.len() - left);
        Some(item)
    }
}

fn message(kind: u16, body: &[u8]) -> Result<Option<Message>, Status> {
    let Some(kind) = Kind::ALL.into_iter().find(|known| *known as u16 == kind & !IGNORABLE) else {
        return if kind & IGNORABLE != 0 { Ok(None) } else { Err(Status::UNKNOWN_MESSAGE) };
    };
    let tlvs = match kind {
        // RFC 5561 §8
        Kind::Init | Kind::Capability => Tlvs::new(body, Status::UNSUPPORTED_CAPABILITY)?,
        _ => Tlvs::new(body, Status::UNKNOWN_TLV)?,
    };
    Ok(Some(match kind {
        Kind::Notification => notification(&tlvs)?,
        Kind::Hello => Message::Hello(hello(&tlvs)?),
        Kind::Init => Message::Init(init(&tlvs)?),
        Kind::Keepalive => Message::Keepalive,
        Kind::Capability => {
            let (announced, withdrawn) = Capabilities::read(&tlvs)?;
            Message::Capability { announced, withdrawn }
        }
        Kind::Address => Message::Address(addresses(&tlvs)?),
        Kind::AddressWithdraw => address_withdraw(&tlvs)?,
        Kind::Mapping => mapping(&tlvs)?,
        Kind::Request => {
            let fec = Fec::read(&tlvs)?;
            if matches!(fec, Fec::Wildcard | Fec::Prefixes(_)) {
                only_prefix(&fec)?;
            }
            Message::Request(fec, Attributes::read(&tlvs)?)
        }
        Kind::Withdraw => Message::Withdraw(selection(&tlvs)?),
        Kind::Release => Message::Release(selection(&tlvs)?),
        Kind::Abort => Message::Abort {
            prefix: only_prefix(&Fec::read(&tlvs)?)?,
            request: tlvs.number(code::REQUEST_ID)?.ok_or(Status::MISSING_PARAMETERS)?,
        },
    }))
}

fn only_prefix(fec: &Fec) -> Result<IpNet, Status> {
    let Fec::Prefixes(prefixes) = fec else { return Err(Status::UNKNOWN_FEC) };
    if let [prefix] = prefixes[..] { Ok(prefix) } else { Err(Status::MALFORMED_TLV) }
}

/// §3.4.3
fn addresses(tlvs: &Tlvs<'_>) -> Result<Vec<IpAddr>, Status> {
    let mut input = Input(tlvs.value(code::ADDRESS_LIST)?);
    match tlv::family(input.field(be_u16)?)? {
        Afi::Ipv4 => whole(input.0, many0(be_u32.map(|bits| Ipv4Addr::from(bits).into()))),
        Afi::Ipv6 => whole(input.0, many0(be_u128.map(|bits| Ipv6Addr::from(bits).into()))),
    }
}

fn address_withdraw(tlvs: &Tlvs<'_>) -> Result<Message, Status> {
    let Ok(list) = tlvs.value(code::MAC_LIST) else {
        return addresses(tlvs).map(Message::AddressWithdraw);
    };
    match (Fec::read(tlvs)?, list.as_chunks()) {
        (Fec::Pseudowire(fec), (macs, [])) => Ok(Message::MacWithdraw(fec, macs.to_vec())),
        (Fec::Pseudowire(_), _) => Err(Status::MALFORMED_TLV),
        _ => Err(Status::UNKNOWN_FEC),
    }
}

/// §3.5.7
fn mapping(tlvs: &Tlvs<'_>) -> Result<Message, Status> {
    let (fec, label) = (Fec::read(tlvs)?, read_label(tlvs)?.ok_or(Status::MISSING_PARAMETERS)?);
    match fec {
        Fec::Prefixes(prefixes) => {
            let (request, attributes) = (tlvs.number(code::REQUEST_ID)?, Attributes::read(tlvs)?);
            Ok(Message::Mapping { prefixes, label, request, attributes })
        }
        Fec::Pseudowire(_) => PwMapping::read(tlvs, label).map(Message::PwMapping),
        Fec::Wildcard | Fec::Typed(_) => Err(Status::UNKNOWN_FEC),
    }
}

fn selection(tlvs: &Tlvs<'_>) -> Result<Selection, Status> {
    let reason = status(tlvs)?.map(|it| it.status);
    Ok(Selection { fec: Fec::read(tlvs)?, label: read_label(tlvs)?, reason })
}

/// §3.4.6
fn status(tlvs: &Tlvs<'_>) -> Result<Option<Notification>, Status> {
    let request = tlvs.number(code::REQUEST_ID)?;
    let fields = tlvs.optional(code::STATUS, (be_u32, be_u32, be_u16))?;
    Ok(fields.map(|(status, id, kind)| Notification {
        status: Status(status & 0x3fff_ffff),
        is_fatal: status & code::FATAL != 0,
        about: Reference { id, kind },
        request,
    }))
}

fn notification(tlvs: &Tlvs<'_>) -> Result<Message, Status> {
    let notification = status(tlvs)?.ok_or(Status::MISSING_PARAMETERS)?;
    Ok(match (notification.status, Fec::read(tlvs)) {
        _ if notification.is_fatal => Message::Notification(notification),
        (Status::END_OF_LIB, Ok(Fec::Typed(kind))) => Message::EndOfLib(kind),
        (Status::PW_STATUS, fec) => match (fec?, tlvs.number(code::PW_STATUS)?) {
            (Fec::Pseudowire(fec), Some(faults)) => Message::PwStatus(fec, Faults(faults)),
            (_, Some(_)) => return Err(Status::UNKNOWN_FEC),
            (_, None) => return Err(Status::MISSING_PARAMETERS),
        },
        _ => Message::Notification(notification),
    })
}

/// §3.5.2
fn hello(tlvs: &Tlvs<'_>) -> Result<Hello, Status> {
    let (holdtime, flags) = whole(tlvs.value(code::HELLO_PARAMETERS)?, (be_u16, be_u16))?;
    Ok(Hello {
        holdtime,
        is_targeted: flags & code::TARGETED != 0,
        wants_targeted: flags & code::WANTS_TARGETED != 0,
        gtsm: flags & code::GTSM != 0,
        transport: tlvs.number(code::IPV4_TRANSPORT)?.map(Ipv4Addr::from),
        ipv6_transport: tlvs.optional(code::IPV6_TRANSPORT, be_u128.map(Ipv6Addr::from))?,
        config_sequence: tlvs.number(code::CONFIG_SEQUENCE)?,
        dual_stack: tlvs.number(code::DUAL_STACK)?,
    })
}

/// §3.5.3
fn init(tlvs: &Tlvs<'_>) -> Result<Init, Status> {
    let fields = (be_u16, be_u16, be_u8, be_u8, be_u16, ldp_id());
    let (version, keepalive_time, flags, path_vector_limit, max_pdu, receiver) =
        whole(tlvs.value(code::SESSION_PARAMETERS)?, fields)?;
    // RFC 5561 §6: here the S bit means nothing.
    let (announced, withdrawn) = Capabilities::read(tlvs)?;
    let restart = tlvs.optional(code::FT_SESSION, (be_u16, be_u16, be_u32, be_u32))?;
    let restart = restart.filter(|(flags, ..)| flags & code::LEARN_FROM_NETWORK != 0);
    Ok(Init {
        restart: restart.map(|(_, _, reconnect, recovery)| FtSession { reconnect, recovery }),
        version,
        keepalive_time,
        on_demand: flags & code::ON_DEMAND != 0,
        loop_detection: flags & code::LOOP_DETECTION != 0,
        path_vector_limit,
        max_pdu,
        receiver,
        capabilities: announced.changed(withdrawn, Capabilities::NONE),
    })
}
