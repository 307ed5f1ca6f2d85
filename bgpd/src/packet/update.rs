//! UPDATE (RFC 4271 §4.3, RFC 4760), with the error handling of RFC 7606.

use std::net::IpAddr;

use bytes::{BufMut, BytesMut};
use nom::Parser;
use nom::multi::length_data;
use nom::number::complete::{be_u8, be_u16};

use super::attributes::{
    AS_PATH, EXTENDED_LENGTH, Fault, MP_REACH, MP_UNREACH, NEXT_HOP, OPTIONAL, ORIGIN, Raw, Reader,
};
use super::{
    AfiSafi, Attributes, Code, Dialect, HEADER_LEN, Kind, Nlri, Notification, Parsed, put_message,
    put_sized,
};

/// The family that has fields of its own in the message.
const CLASSIC: AfiSafi = AfiSafi::Ipv4Unicast;
/// The header, two lengths, and the longest head of an MP_REACH_NLRI.
const OVERHEAD: usize = HEADER_LEN + 4 + 57;
const LONGEST_NLRI: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Announcement {
    pub(crate) family: AfiSafi,
    pub(crate) attributes: Attributes,
    pub(crate) routes: Vec<Nlri>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Update {
    pub(crate) withdrawn: Vec<(AfiSafi, Vec<Nlri>)>,
    pub(crate) announced: Vec<Announcement>,
    /// The gravest one. If it calls for that, what was announced is among the withdrawn.
    pub(crate) fault: Option<Fault>,
    /// It also spoke of a family that Weft lacks.
    pub(crate) has_unknown_family: bool,
    /// RFC 4724 §2
    pub(crate) end_of_rib: Option<AfiSafi>,
}

impl Update {
    pub(super) fn decode(body: &[u8], dialect: Dialect) -> Result<Self, Notification> {
        let fields: Parsed<'_, _> = (length_data(be_u16), length_data(be_u16)).parse(body);
        let (announced, (withdrawn, mut list)) = fields.map_err(|_| Code::MALFORMED_ATTRIBUTES)?;
        let classic = |field, is_withdrawn| {
            Nlri::decode_all(field, CLASSIC, dialect, is_withdrawn).ok_or(Code::BAD_NETWORK)
        };
        let (announced, mut update) = (classic(announced, false)?, Update::default());
        update.withdraw(CLASSIC, classic(withdrawn, true)?);
        if announced.is_empty() && withdrawn.is_empty() {
            update.end_of_rib = ended_family(list);
        }

        let (mut reader, mut seen, mut reach) = (Reader::default(), [false; 256], None);
        while !list.is_empty() {
            let Ok((rest, raw)) = Raw::parse(list) else {
                // §3 j: routes that cannot be read cannot be treated as withdrawn.
                if matches!(list.get(1), Some(&(MP_REACH | MP_UNREACH))) {
                    return Err(Code::MALFORMED_ATTRIBUTES.into());
                }
                update.note(Fault::Truncated);
                break;
            };
            let whole = &list[..list.len() - rest.len()];
            let incorrect = || Code::BAD_OPTIONAL_ATTRIBUTE.with(whole);
            list = rest;
            let repeated = std::mem::replace(&mut seen[usize::from(raw.code)], true);
            match raw.code {
                MP_REACH | MP_UNREACH if repeated => return Err(Code::MALFORMED_ATTRIBUTES.into()),
                MP_REACH | MP_UNREACH if raw.has_wrong_flags() => return Err(incorrect()),
                MP_REACH => reach = update.read_reach(raw.value, dialect).ok_or_else(incorrect)?,
                MP_UNREACH => update.read_unreach(raw.value, dialect).ok_or_else(incorrect)?,
                code if repeated => update.note(Fault::Repeated(code)),
                // RFC 4760 §3
                NEXT_HOP if announced.is_empty() => {}
                _ if raw.is_unrecognized_well_known() => {
                    return Err(Code::UNKNOWN_WELL_KNOWN.with(whole));
                }
                _ => reader.read(raw, dialect).unwrap_or_else(|fault| update.note(fault)),
            }
        }

        let reaches =
            seen[usize::from(MP_REACH)] && reach.as_ref().is_none_or(|it| !it.2.is_empty());
        let due: &[u8] = match (announced.is_empty(), reaches) {
            (false, _) => &[ORIGIN, AS_PATH, NEXT_HOP],
            (true, true) => &[ORIGIN, AS_PATH],
            // §5.2: the error may hide the routes.
            (true, false) if update.is_void() => return Err(Code::MALFORMED_ATTRIBUTES.into()),
            (true, false) => return Ok(update),
        };
        if let Some(code) = due.iter().find(|code| !seen[usize::from(**code)]) {
            update.note(Fault::Missing(*code));
        }
        let attributes = reader.finish();
        if !announced.is_empty() {
            update.announce(CLASSIC, attributes.clone(), announced);
        }
        if let Some((family, next_hop, routes)) = reach {
            update.announce(family, Attributes { next_hop, ..attributes }, routes);
        }
        Ok(update)
    }

    fn is_void(&self) -> bool {
        self.fault.is_some_and(Fault::withdraws)
    }

    // §3 h
    fn note(&mut self, fault: Fault) {
        if !self.is_void() {
            self.fault = Some(fault);
        }
    }

    fn announce(&mut self, family: AfiSafi, attributes: Attributes, routes: Vec<Nlri>) {
        if self.is_void() {
            self.withdraw(family, routes);
        } else if !routes.is_empty() {
            self.announced.push(Announcement { family, attributes, routes });
        }
    }

    fn withdraw(&mut self, family: AfiSafi, routes: Vec<Nlri>) {
        if !routes.is_empty() {
            self.withdrawn.push((family, routes.into_iter().map(Nlri::unlabelled).collect()));
        }
    }

    fn known_family(&mut self, afi: u16, safi: u8) -> Option<AfiSafi> {
        let family = AfiSafi::from_wire(afi, safi);
        self.has_unknown_family |= family.is_none();
        family
    }

    /// `None` if it is incorrect; `Some(None)` if its family is unknown.
    fn read_reach(
        &mut self,
        value: &[u8],
        dialect: Dialect,
    ) -> Option<Option<(AfiSafi, IpAddr, Vec<Nlri>)>> {
        let head: Parsed<'_, _> = (be_u16, be_u8, length_data(be_u8), be_u8).parse(value);
        let (routes, (afi, safi, next_hop, _reserved)) = head.ok()?;
        let Some(family) = self.known_family(afi, safi) else { return Some(None) };
        let routes = Nlri::decode_all(routes, family, dialect, false)?;
        let is_extended = dialect.extends(family) && next_hop.len() > 4;
        let carrier = if is_extended { AfiSafi::Ipv6Unicast } else { family };
        Some(Some((family, carrier.decode_next_hop(next_hop)?, routes)))
    }

    fn read_unreach(&mut self, value: &[u8], dialect: Dialect) -> Option<()> {
        let head: Parsed<'_, _> = (be_u16, be_u8).parse(value);
        let (routes, (afi, safi)) = head.ok()?;
        if let Some(family) = self.known_family(afi, safi) {
            self.withdraw(family, Nlri::decode_all(routes, family, dialect, true)?);
        }
        Some(())
    }
}

/// The family whose End-of-RIB has these attributes.
fn ended_family(attributes: &[u8]) -> Option<AfiSafi> {
    match Raw::parse(attributes) {
        Ok(([], Raw { code: MP_UNREACH, value: &[high, low, safi], .. })) => {
            AfiSafi::from_wire(u16::from_be_bytes([high, low]), safi)
        }
        _ => attributes.is_empty().then_some(CLASSIC),
    }
}

/// Splits routes into runs that fit in a message beside `taken` bytes of attributes.
fn runs(
    mut routes: &[Nlri],
    family: AfiSafi,
    dialect: Dialect,
    taken: usize,
) -> impl Iterator<Item = &[Nlri]> {
    let room = dialect.max_len() - OVERHEAD - taken;
    std::iter::from_fn(move || {
        let mut used = 0;
        let fitting = routes.iter().take_while(|route| {
            used += route.encoded_len(family, dialect);
            used <= room
        });
        routes.split_off(..fitting.count()).filter(|run| !run.is_empty())
    })
}

fn put_multiprotocol(
    out: &mut BytesMut,
    code: u8,
    family: AfiSafi,
    rest: impl FnOnce(&mut BytesMut),
) {
    out.put_slice(&[OPTIONAL | EXTENDED_LENGTH, code]);
    put_sized(out, |out| {
        family.put(out);
        rest(out);
    });
}

/// Attributes as one kind of neighbour gets them.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Encoded {
    bytes: BytesMut,
    next_hop: IpAddr,
}

impl Encoded {
    /// `None` if they leave no room for a route.
    pub(crate) fn new(family: AfiSafi, attributes: &Attributes, dialect: Dialect) -> Option<Self> {
        let mut bytes = BytesMut::with_capacity(128);
        attributes.encode(&mut bytes, dialect.four_octet_as, family == CLASSIC);
        let fits = OVERHEAD + bytes.len() + LONGEST_NLRI <= dialect.max_len();
        fits.then_some(Self { bytes, next_hop: attributes.next_hop })
    }

    /// Writes as few messages as will hold the routes, and counts them.
    pub(crate) fn announce(
        &self,
        out: &mut BytesMut,
        family: AfiSafi,
        routes: &[Nlri],
        dialect: Dialect,
    ) -> usize {
        let local = dialect.link_local.filter(|(global, _)| self.next_hop == *global);
        runs(routes, family, dialect, self.bytes.len()).fold(0, |messages, run| {
            let put_run = |out: &mut BytesMut| {
                run.iter().for_each(|nlri| nlri.put_announced(out, family, dialect));
            };
            put_message(out, Kind::Update, |out| {
                out.put_u16(0);
                if family == CLASSIC && self.next_hop.is_ipv4() {
                    put_sized(out, |out| out.put_slice(&self.bytes));
                    return put_run(out);
                }
                // RFC 7606 §5.1: the routes come first.
                put_sized(out, |out| {
                    put_multiprotocol(out, MP_REACH, family, |out| {
                        family.put_next_hop(out, self.next_hop, local.map(|(_, local)| local));
                        out.put_u8(0);
                        put_run(out);
                    });
                    out.put_slice(&self.bytes);
                });
            });
            messages + 1
        })
    }
}

/// Writes as few messages as will hold the routes, and counts them.
pub(crate) fn withdraw(
    out: &mut BytesMut,
    family: AfiSafi,
    routes: &[Nlri],
    dialect: Dialect,
) -> usize {
    runs(routes, family, dialect, 0).fold(0, |messages, run| {
        put_withdrawal(out, family, run, dialect);
        messages + 1
    })
}

/// RFC 4724 §2
pub(crate) fn end_of_rib(out: &mut BytesMut, family: AfiSafi) {
    put_withdrawal(out, family, &[], Dialect::default());
}

fn put_withdrawal(out: &mut BytesMut, family: AfiSafi, run: &[Nlri], dialect: Dialect) {
    let put_run =
        |out: &mut BytesMut| run.iter().for_each(|nlri| nlri.put_withdrawn(out, family, dialect));
    put_message(out, Kind::Update, |out| {
        if family == CLASSIC {
            put_sized(out, put_run);
            out.put_u16(0);
        } else {
            out.put_u16(0);
            put_sized(out, |out| put_multiprotocol(out, MP_UNREACH, family, put_run));
        }
    });
}
