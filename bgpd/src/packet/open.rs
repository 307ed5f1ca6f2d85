//! OPEN and its capabilities (RFC 4271 §4.2, RFC 5492).

use std::net::Ipv4Addr;

use bytes::{BufMut, BytesMut};
use nom::Parser;
use nom::combinator::all_consuming;
use nom::multi::{length_data, many0};
use nom::number::complete::{be_u8, be_u16, be_u32};
use weft_types::Asn;

use super::as_path::two_octets;
use super::{AfiSafi, Code, Families, Kind, Notification, Parsed, put_message};

const VERSION: u8 = 4;
const CAPABILITIES: u8 = 2;
/// As both a length and a type, it says that all lengths have two bytes (RFC 9072 §2).
const EXTENDED_PARAMETERS: u8 = 255;

const MULTIPROTOCOL: u8 = 1;
const ROUTE_REFRESH: u8 = 2;
const EXTENDED_NEXT_HOP: u8 = 5;
const EXTENDED_MESSAGES: u8 = 6;
const ROLE: u8 = 9;
const GRACEFUL_RESTART: u8 = 64;
const FOUR_OCTET_AS: u8 = 65;
const ADD_PATH: u8 = 69;

const RESTARTING: u16 = 0x8000;
const RESTART_TIME: u16 = 0x0fff;
const FORWARDING: u8 = 0x80;
const RECEIVES: u8 = 1;
const SENDS: u8 = 2;
/// IPv4 unicast by IPv6 next hops (RFC 8950 §4).
const IPV4_BY_IPV6: [u8; 6] = [0, 1, 0, 1, 0, 2];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Open {
    pub(crate) asn: Asn,
    pub(crate) hold_time: u16,
    pub(crate) router_id: Ipv4Addr,
    /// A speaker that names none has IPv4 unicast.
    pub(crate) families: Families,
    pub(crate) route_refresh: bool,
    pub(crate) four_octet_as: bool,
    pub(crate) extended_messages: bool,
    pub(crate) sends_paths: Families,
    pub(crate) receives_paths: Families,
    pub(crate) restart: Option<Restart>,
    pub(crate) extended_next_hops: bool,
    pub(crate) role: Option<Relation>,
}

/// What a speaker is to its neighbour (RFC 9234 §4.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Relation {
    Provider,
    RouteServer,
    ServerClient,
    Customer,
    Peer,
    /// One that Weft does not know, or several. It suits none.
    Other = 255,
}

impl Relation {
    /// In the order of their codes, with FRR's names.
    pub(crate) const ALL: [(Self, &str); 5] = [
        (Self::Provider, "provider"),
        (Self::RouteServer, "rs-server"),
        (Self::ServerClient, "rs-client"),
        (Self::Customer, "customer"),
        (Self::Peer, "peer"),
    ];

    pub(crate) fn opposite(self) -> Self {
        match self {
            Self::Provider => Self::Customer,
            Self::Customer => Self::Provider,
            Self::RouteServer => Self::ServerClient,
            Self::ServerClient => Self::RouteServer,
            Self::Peer | Self::Other => self,
        }
    }

    /// Whether the neighbour may pass our routes on only to its customers.
    pub(crate) fn sends_down(self) -> bool {
        matches!(self, Self::Provider | Self::RouteServer | Self::Peer)
    }

    /// Whether we may pass the neighbour's routes on only to ours.
    pub(crate) fn receives_down(self) -> bool {
        self.opposite().sends_down()
    }
}

/// RFC 4724 §3
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Restart {
    pub(crate) is_restarting: bool,
    pub(crate) seconds: u16,
    /// None for a speaker that only helps others.
    pub(crate) families: Families,
    /// Those in which it has gone on forwarding.
    pub(crate) preserved: Families,
}

/// Parameters and capabilities alike are a type, a length and a value.
type Options<'a> = Result<Vec<(u8, &'a [u8])>, Code>;

fn options(input: &[u8]) -> Options<'_> {
    let parsed: Parsed<'_, _> = all_consuming(many0((be_u8, length_data(be_u8)))).parse(input);
    parsed.map(|(_, options)| options).map_err(|_| Code::MALFORMED_OPEN)
}

fn parameters(field: &[u8]) -> Options<'_> {
    match field {
        [1..=255, EXTENDED_PARAMETERS, rest @ ..] => {
            let list = all_consuming(many0((be_u8, length_data(be_u16))));
            let parsed: Parsed<'_, _> =
                all_consuming(length_data(be_u16)).and_then(list).parse(rest);
            parsed.map(|(_, options)| options).map_err(|_| Code::MALFORMED_OPEN)
        }
        [len, rest @ ..] if usize::from(*len) == rest.len() => options(rest),
        _ => Err(Code::MALFORMED_OPEN),
    }
}

/// Of a list of families with a byte of flags each, those known whose flags pass a test.
fn flagged(list: &[u8], passes: impl Fn(u8) -> bool) -> Families {
    let passing = list.as_chunks().0.iter().filter(|&&[_, _, _, flags]| passes(flags));
    let family =
        |&[high, low, safi, _]: &[u8; 4]| AfiSafi::from_wire(u16::from_be_bytes([high, low]), safi);
    passing.filter_map(family).collect()
}

fn put_flagged(out: &mut BytesMut, families: Families, flags: impl Fn(AfiSafi) -> u8) {
    for family in families.iter() {
        family.put(out);
        out.put_u8(flags(family));
    }
}

fn put_capability(out: &mut BytesMut, code: u8, value: impl FnOnce(&mut BytesMut)) {
    out.put_slice(&[code, 0]);
    let start = out.len();
    value(out);
    out[start - 1] = (out.len() - start) as u8;
}

impl Open {
    /// With no capability.
    pub(crate) fn bare(asn: Asn, hold_time: u16, router_id: Ipv4Addr) -> Self {
        let (families, sends_paths, receives_paths) = Default::default();
        let (route_refresh, four_octet_as, extended_messages, restart) = Default::default();
        Self {
            asn,
            hold_time,
            router_id,
            families,
            route_refresh,
            four_octet_as,
            extended_messages,
            sends_paths,
            receives_paths,
            restart,
            extended_next_hops: false,
            role: None,
        }
    }

    pub(super) fn decode(body: &[u8]) -> Result<Self, Notification> {
        if body.first() != Some(&VERSION) {
            return Err(Code::BAD_VERSION.with(&[0, VERSION]));
        }
        let fields: Parsed<'_, _> = (be_u8, be_u16, be_u16, be_u32).parse(body);
        let (rest, (_, asn, hold_time, router_id)) = fields.map_err(|_| Code::MALFORMED_OPEN)?;
        let mut open = Self::bare(Asn(asn.into()), hold_time, router_id.into());
        let mut multiprotocol = false;
        for (parameter, capabilities) in parameters(rest)? {
            if parameter != CAPABILITIES {
                return Err(Code::BAD_PARAMETER.into());
            }
            for (code, value) in options(capabilities)? {
                multiprotocol |= code == MULTIPROTOCOL;
                open.note(code, value)?;
            }
        }
        if !multiprotocol {
            open.families.set(AfiSafi::Ipv4Unicast, true);
        }
        Ok(open)
    }

    fn note(&mut self, capability: u8, value: &[u8]) -> Result<(), Code> {
        match (capability, value) {
            (MULTIPROTOCOL, &[high, low, _, safi]) => {
                let family = AfiSafi::from_wire(u16::from_be_bytes([high, low]), safi);
                self.families = self.families.iter().chain(family).collect();
            }
            (FOUR_OCTET_AS, &[a, b, c, d]) => {
                self.four_octet_as = true;
                self.asn = Asn(u32::from_be_bytes([a, b, c, d]));
            }
            (MULTIPROTOCOL | FOUR_OCTET_AS, _) => return Err(Code::MALFORMED_OPEN),
            (ROUTE_REFRESH, _) => self.route_refresh = true,
            (EXTENDED_MESSAGES, _) => self.extended_messages = true,
            (EXTENDED_NEXT_HOP, list) => {
                self.extended_next_hops |= list.as_chunks().0.contains(&IPV4_BY_IPV6);
            }
            (ROLE, &[code]) => {
                let named = Relation::ALL.get(usize::from(code)).map(|(role, _)| *role);
                let agreed = named.filter(|role| self.role.is_none_or(|first| first == *role));
                self.role = agreed.or(Some(Relation::Other));
            }
            (GRACEFUL_RESTART, &[high, low, ref list @ ..]) => {
                let head = u16::from_be_bytes([high, low]);
                self.restart = Some(Restart {
                    is_restarting: head & RESTARTING != 0,
                    seconds: head & RESTART_TIME,
                    families: flagged(list, |_| true),
                    preserved: flagged(list, |flags| flags & FORWARDING != 0),
                });
            }
            (ADD_PATH, list) => {
                // RFC 7911 §4: any other value is as if it had not been sent.
                let those = |way| flagged(list, |it| it == way || it == SENDS | RECEIVES).iter();
                self.sends_paths = self.sends_paths.iter().chain(those(SENDS)).collect();
                self.receives_paths = self.receives_paths.iter().chain(those(RECEIVES)).collect();
            }
            _ => {}
        }
        Ok(())
    }

    /// The capabilities that name the families.
    pub(crate) fn multiprotocol(&self) -> BytesMut {
        let mut out = BytesMut::new();
        for family in self.families.iter() {
            put_capability(&mut out, MULTIPROTOCOL, |out| family.put_padded(out));
        }
        out
    }

    fn capabilities(&self) -> BytesMut {
        let mut all = self.multiprotocol();
        let out = &mut all;
        if self.route_refresh {
            put_capability(out, ROUTE_REFRESH, |_| ());
        }
        if self.four_octet_as {
            put_capability(out, FOUR_OCTET_AS, |out| out.put_u32(self.asn.0));
        }
        if self.extended_messages {
            put_capability(out, EXTENDED_MESSAGES, |_| ());
        }
        if self.extended_next_hops {
            put_capability(out, EXTENDED_NEXT_HOP, |out| out.put_slice(&IPV4_BY_IPV6));
        }
        if let Some(role) = self.role {
            put_capability(out, ROLE, |out| out.put_u8(role as u8));
        }
        let flag = |set: Families, family, flag| if set.contains(family) { flag } else { 0 };
        let with_paths: Families =
            self.sends_paths.iter().chain(self.receives_paths.iter()).collect();
        if !with_paths.is_empty() {
            let ways =
                |it| flag(self.sends_paths, it, SENDS) | flag(self.receives_paths, it, RECEIVES);
            put_capability(out, ADD_PATH, |out| put_flagged(out, with_paths, ways));
        }
        if let Some(Restart { is_restarting, seconds, families, preserved }) = self.restart {
            put_capability(out, GRACEFUL_RESTART, |out| {
                out.put_u16(if is_restarting { RESTARTING } else { 0 } | seconds & RESTART_TIME);
                put_flagged(out, families, |it| flag(preserved, it, FORWARDING));
            });
        }
        all
    }

    pub(crate) fn encode(&self, out: &mut BytesMut) {
        let capabilities = self.capabilities();
        put_message(out, Kind::Open, |out| {
            out.put_u8(VERSION);
            out.put_u16(two_octets(self.asn));
            out.put_u16(self.hold_time);
            out.put_u32(self.router_id.into());
            let len = capabilities.len() as u8;
            out.put_slice(&[len + 2, CAPABILITIES, len]);
            out.put_slice(&capabilities);
        });
    }
}
