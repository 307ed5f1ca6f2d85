//! The PWid FEC element and what comes with it (RFC 8077 §6).

use std::fmt;

use bytes::BufMut;
use nom::bytes::complete::take;
use nom::multi::length_data;
use nom::number::complete::{be_u8, be_u16, be_u32};
use weft_types::Label;

pub(crate) use super::label::ANY_PW_TYPE;
use super::tlv::{self, Input, Tlvs, tagged, whole};
use super::{Status, code};

// RFC 4446 §3.2
pub(crate) const ETHERNET_TAGGED: u16 = 4;
pub(crate) const ETHERNET: u16 = 5;

const CONTROL_WORD: u16 = 1 << 15;
// RFC 4446 §3.3
const MTU: u8 = 0x01;
const VCCV: u8 = 0x0c;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PwFec {
    pub has_control_word: bool,
    pub kind: u16,
    pub group: u32,
    /// Without it, the whole group.
    pub id: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PwMapping {
    pub fec: PwFec,
    pub label: Label,
    pub mtu: Option<u16>,
    pub vccv: Option<Vccv>,
    /// Without it, a fault is told by withdrawing the label (§6.3.3).
    pub faults: Option<Faults>,
    pub request: Option<u32>,
}

/// How the sender can be asked whether the pseudowire works (RFC 5085 §5.3.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Vccv {
    pub channels: u8,
    pub checks: u8,
}

impl Vccv {
    pub(crate) const IN_CONTROL_WORD: u8 = 1;
    pub(crate) const BY_ROUTER_ALERT: u8 = 2;
    pub(crate) const BY_TTL: u8 = 4;
    pub(crate) const LSP_PING: u8 = 2;
}

/// RFC 4446 §3.5
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Faults(pub u32);

impl Faults {
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const NOT_FORWARDING: Self = Self(0x01);
    /// In both directions.
    pub(crate) const CIRCUIT: Self = Self(0x06);
    pub(crate) const CORE_TRANSMIT: Self = Self(0x10);
}

impl fmt::Display for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const NAMES: [&str; 6] = [
            "not forwarding",
            "circuit receive fault",
            "circuit transmit fault",
            "core receive fault",
            "core transmit fault",
            "standby",
        ];
        let set = NAMES.iter().enumerate().filter(|(bit, _)| self.0 >> bit & 1 != 0);
        match Vec::from_iter(set.map(|(_, name)| *name)).join(", ") {
            _ if *self == Self::NONE => f.write_str("forwarding"),
            names if names.is_empty() => write!(f, "status {:#x}", self.0),
            names => f.write_str(&names),
        }
    }
}

pub(crate) fn type_name(kind: u16) -> String {
    match kind {
        ETHERNET => "Ethernet".into(),
        ETHERNET_TAGGED => "Ethernet Tagged".into(),
        _ => format!("type {kind}"),
    }
}

impl PwFec {
    /// Gives its interface parameters too. It stands alone in its TLV.
    pub(super) fn read(value: &[u8]) -> Result<(Self, &[u8]), Status> {
        let mut input = Input(value);
        let (_, kind, length, group) = input.field((be_u8, be_u16, be_u8, be_u32))?;
        let mut info = Input(whole(input.0, take(length))?);
        let id = (length > 0).then(|| info.field(be_u32)).transpose()?;
        let has_control_word = kind & CONTROL_WORD != 0;
        Ok((Self { has_control_word, kind: kind & !CONTROL_WORD, group, id }, info.0))
    }

    pub(super) fn write(&self, out: &mut Vec<u8>, parameters: &[u8]) {
        tagged(out, code::FEC, |out| {
            out.put_u8(code::PSEUDOWIRE);
            out.put_u16(self.kind | if self.has_control_word { CONTROL_WORD } else { 0 });
            out.put_u8(self.id.map_or(0, |_| 4 + parameters.len() as u8));
            out.put_u32(self.group);
            if let Some(id) = self.id {
                out.put_u32(id);
                out.extend(parameters);
            }
        });
    }
}

impl PwMapping {
    pub(super) fn read(tlvs: &Tlvs<'_>, label: Label) -> Result<Self, Status> {
        let (fec, parameters) = PwFec::read(tlvs.value(code::FEC)?)?;
        fec.id.ok_or(Status::MISSING_PARAMETERS)?;
        let (mut input, mut mtu, mut vccv) = (Input(parameters), None, None);
        // §6.4: a length counts its own header, and what is unknown is passed over. Some Cisco
        // routers end the list with bytes that begin with the reserved id 0.
        while input.0.first().is_some_and(|id| *id != 0) {
            let length = nom::combinator::map_opt(be_u8, |length: u8| length.checked_sub(2));
            match input.field((be_u8, length_data(length)))? {
                (MTU, value) => mtu = Some(whole(value, be_u16)?),
                (VCCV, &[channels, checks]) => vccv = Some(Vccv { channels, checks }),
                _ => {}
            }
        }
        let faults = tlvs.number(code::PW_STATUS)?.map(Faults);
        Ok(Self { fec, label, mtu, vccv, faults, request: tlvs.number(code::REQUEST_ID)? })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let mut parameters = Vec::new();
        if let Some(mtu) = self.mtu {
            parameters.extend([MTU, 4]);
            parameters.put_u16(mtu);
        }
        parameters.extend(self.vccv.iter().flat_map(|it| [VCCV, 4, it.channels, it.checks]));
        self.fec.write(out, &parameters);
        tlv::number(out, code::GENERIC_LABEL, Some(self.label.get()));
        tlv::number(out, code::REQUEST_ID, self.request);
        tlv::number(out, code::PW_STATUS | code::IGNORABLE, self.faults.map(|it| it.0));
    }
}
