//! Path attributes, and what becomes of a malformed one (RFC 4271 §5, RFC 7606 §7).

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use bytes::{BufMut, BytesMut};
use nom::Parser;
use nom::multi::length_data;
use nom::number::complete::{be_u8, be_u16};
use smallvec::SmallVec;
use weft_policy::Origin;
use weft_types::{Asn, RouteTarget};

use super::as_path::{AS_TRANS, two_octets};
use super::{AsPath, Dialect, Parsed};

pub(super) const OPTIONAL: u8 = 0x80;
pub(super) const TRANSITIVE: u8 = 0x40;
pub(super) const EXTENDED_LENGTH: u8 = 0x10;
const PARTIAL: u8 = 0x20;

pub(super) const ORIGIN: u8 = 1;
pub(super) const AS_PATH: u8 = 2;
pub(super) const NEXT_HOP: u8 = 3;
const MED: u8 = 4;
const LOCAL_PREF: u8 = 5;
const ATOMIC_AGGREGATE: u8 = 6;
const AGGREGATOR: u8 = 7;
const COMMUNITIES: u8 = 8;
const ORIGINATOR_ID: u8 = 9;
const CLUSTER_LIST: u8 = 10;
pub(super) const MP_REACH: u8 = 14;
pub(super) const MP_UNREACH: u8 = 15;
const EXTENDED_COMMUNITIES: u8 = 16;
const AS4_PATH: u8 = 17;
const AS4_AGGREGATOR: u8 = 18;
const LARGE_COMMUNITIES: u8 = 32;
const ONLY_TO_CUSTOMER: u8 = 35;

/// An attribute's name, and its optional and transitive bits.
fn specification(code: u8) -> Option<(&'static str, u8)> {
    Some(match code {
        ORIGIN => ("ORIGIN", TRANSITIVE),
        AS_PATH => ("AS_PATH", TRANSITIVE),
        NEXT_HOP => ("NEXT_HOP", TRANSITIVE),
        MED => ("MULTI_EXIT_DISC", OPTIONAL),
        LOCAL_PREF => ("LOCAL_PREF", TRANSITIVE),
        ATOMIC_AGGREGATE => ("ATOMIC_AGGREGATE", TRANSITIVE),
        AGGREGATOR => ("AGGREGATOR", OPTIONAL | TRANSITIVE),
        COMMUNITIES => ("COMMUNITIES", OPTIONAL | TRANSITIVE),
        ORIGINATOR_ID => ("ORIGINATOR_ID", OPTIONAL),
        CLUSTER_LIST => ("CLUSTER_LIST", OPTIONAL),
        MP_REACH => ("MP_REACH_NLRI", OPTIONAL),
        MP_UNREACH => ("MP_UNREACH_NLRI", OPTIONAL),
        EXTENDED_COMMUNITIES => ("EXTENDED_COMMUNITIES", OPTIONAL | TRANSITIVE),
        AS4_PATH => ("AS4_PATH", OPTIONAL | TRANSITIVE),
        AS4_AGGREGATOR => ("AS4_AGGREGATOR", OPTIONAL | TRANSITIVE),
        LARGE_COMMUNITIES => ("LARGE_COMMUNITY", OPTIONAL | TRANSITIVE),
        ONLY_TO_CUSTOMER => ("OTC", OPTIONAL | TRANSITIVE),
        _ => return None,
    })
}

/// An optional transitive attribute that Weft only passes on, or that is too rare for a field.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Unknown {
    pub(crate) code: u8,
    pub(crate) value: Box<[u8]>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Attributes {
    pub(crate) origin: Origin,
    pub(crate) as_path: AsPath,
    /// Of NEXT_HOP or MP_REACH_NLRI; unspecified in a route of this router's own.
    pub(crate) next_hop: IpAddr,
    pub(crate) med: Option<u32>,
    pub(crate) local_pref: Option<u32>,
    pub(crate) atomic_aggregate: bool,
    pub(crate) aggregator: Option<(Asn, Ipv4Addr)>,
    pub(crate) communities: Box<[u32]>,
    pub(crate) originator_id: Option<Ipv4Addr>,
    pub(crate) cluster_list: Box<[Ipv4Addr]>,
    pub(crate) extended_communities: Box<[u64]>,
    pub(crate) large_communities: Box<[[u32; 3]]>,
    /// In order of their codes.
    pub(crate) unknown: Box<[Unknown]>,
    /// By code, the known attributes that came as partial, which they must stay (RFC 4271 §5).
    pub(crate) partial: u64,
}

impl Default for Attributes {
    fn default() -> Self {
        Self {
            origin: Origin::Igp,
            as_path: AsPath::default(),
            next_hop: Ipv4Addr::UNSPECIFIED.into(),
            med: None,
            local_pref: None,
            atomic_aggregate: false,
            aggregator: None,
            communities: Box::default(),
            originator_id: None,
            cluster_list: Box::default(),
            extended_communities: Box::default(),
            large_communities: Box::default(),
            unknown: Box::default(),
            partial: 0,
        }
    }
}

impl Attributes {
    pub(crate) fn route_targets(&self) -> impl Iterator<Item = RouteTarget> {
        self.extended_communities.iter().copied().filter_map(RouteTarget::from_community)
    }

    pub(crate) fn replace_route_targets(&mut self, targets: impl IntoIterator<Item = RouteTarget>) {
        let others = self.extended_communities.iter().copied();
        let others = others.filter(|community| RouteTarget::from_community(*community).is_none());
        let targets = targets.into_iter().map(RouteTarget::community);
        self.extended_communities = targets.chain(others).collect();
    }

    /// RFC 9234 §5
    pub(crate) fn only_to_customer(&self) -> Option<Asn> {
        let found = self.unknown.iter().find(|it| it.code == ONLY_TO_CUSTOMER)?;
        exact(&found.value, u32::from_be_bytes).map(Asn)
    }

    /// An earlier mark stays.
    pub(crate) fn mark_only_to_customer(&mut self, by: Asn) {
        if let Err(at) = self.unknown.binary_search_by_key(&ONLY_TO_CUSTOMER, |it| it.code) {
            let mut all = self.unknown.to_vec();
            all.insert(at, Unknown { code: ONLY_TO_CUSTOMER, value: by.0.to_be_bytes().into() });
            self.unknown = all.into();
        }
    }

    pub(crate) fn add_community(&mut self, community: u32) {
        if !self.communities.contains(&community) {
            self.communities = self.communities.iter().copied().chain([community]).collect();
        }
    }

    /// All but MP_REACH_NLRI. That carries the next hop unless `with_next_hop`.
    pub(super) fn encode(&self, out: &mut BytesMut, four_octet_as: bool, with_next_hop: bool) {
        let mut put = |code: u8, value: &[u8]| {
            let flags = match specification(code) {
                Some((_, flags)) if self.partial & 1 << code != 0 => flags | PARTIAL,
                Some((_, flags)) => flags,
                None => OPTIONAL | TRANSITIVE | PARTIAL,
            };
            Raw { flags, code, value }.encode(out);
        };
        let wide = |(asn, address): (Asn, Ipv4Addr)| [asn.0.to_be_bytes(), address.octets()];

        put(ORIGIN, &[self.origin as u8]);
        match four_octet_as {
            true => put(AS_PATH, self.as_path.as_bytes()),
            false => put(AS_PATH, &self.as_path.to_two_octets()),
        }
        if let (true, IpAddr::V4(next_hop)) = (with_next_hop, self.next_hop) {
            put(NEXT_HOP, &next_hop.octets());
        }
        self.med.inspect(|med| put(MED, &med.to_be_bytes()));
        self.local_pref.inspect(|preference| put(LOCAL_PREF, &preference.to_be_bytes()));
        if self.atomic_aggregate {
            put(ATOMIC_AGGREGATE, &[]);
        }
        match self.aggregator {
            Some(aggregator) if four_octet_as => put(AGGREGATOR, wide(aggregator).as_flattened()),
            Some((asn, address)) => {
                put(AGGREGATOR, &[&two_octets(asn).to_be_bytes()[..], &address.octets()].concat());
            }
            None => {}
        }
        put_list(&mut put, COMMUNITIES, &self.communities, u32::to_be_bytes);
        self.originator_id.inspect(|id| put(ORIGINATOR_ID, &id.octets()));
        put_list(&mut put, CLUSTER_LIST, &self.cluster_list, |id| id.octets());
        put_list(&mut put, EXTENDED_COMMUNITIES, &self.extended_communities, u64::to_be_bytes);
        // RFC 6793 §4.2.2
        if !four_octet_as && self.as_path.without_confederation().needs_four_octets() {
            put(AS4_PATH, self.as_path.without_confederation().as_bytes());
        }
        if let Some(aggregator) = self.aggregator.filter(|(asn, _)| asn.0 > u16::MAX.into())
            && !four_octet_as
        {
            put(AS4_AGGREGATOR, wide(aggregator).as_flattened());
        }
        put_list(
            &mut put,
            LARGE_COMMUNITIES,
            self.large_communities.as_flattened(),
            u32::to_be_bytes,
        );
        self.unknown.iter().for_each(|unknown| put(unknown.code, &unknown.value));
    }
}

fn put_list<T: Copy, const N: usize>(
    put: &mut impl FnMut(u8, &[u8]),
    code: u8,
    items: &[T],
    bytes: fn(T) -> [u8; N],
) {
    if !items.is_empty() {
        let all: SmallVec<[_; 8]> = items.iter().copied().map(bytes).collect();
        put(code, all.as_flattened());
    }
}

/// An attribute whose value has not been read.
#[derive(Clone, Copy, Debug)]
pub(super) struct Raw<'a> {
    pub(super) flags: u8,
    pub(super) code: u8,
    pub(super) value: &'a [u8],
}

impl<'a> Raw<'a> {
    pub(super) fn parse(input: &'a [u8]) -> Parsed<'a, Self> {
        let (input, (flags, code)) = (be_u8, be_u8).parse(input)?;
        let (input, value) = match flags & EXTENDED_LENGTH {
            0 => length_data(be_u8).parse(input)?,
            _ => length_data(be_u16).parse(input)?,
        };
        Ok((input, Raw { flags, code, value }))
    }

    pub(super) fn encode(self, out: &mut BytesMut) {
        if let Ok(len) = u8::try_from(self.value.len()) {
            out.put_slice(&[self.flags & !EXTENDED_LENGTH, self.code, len]);
        } else {
            out.put_slice(&[self.flags | EXTENDED_LENGTH, self.code]);
            out.put_u16(self.value.len() as u16);
        }
        out.put_slice(self.value);
    }

    pub(super) fn is_unrecognized_well_known(self) -> bool {
        self.flags & OPTIONAL == 0 && specification(self.code).is_none()
    }

    pub(super) fn has_wrong_flags(self) -> bool {
        specification(self.code).is_some_and(|(_, due)| self.flags & (OPTIONAL | TRANSITIVE) != due)
    }
}

/// What is wrong with an update that its session survives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    Malformed(u8),
    WrongFlags(u8),
    Missing(u8),
    Repeated(u8),
    /// It has no place on this kind of session.
    Misplaced(u8),
    Truncated,
}

impl Fault {
    /// Whether the routes are treated as withdrawn; if not, the attribute is discarded.
    pub(crate) fn withdraws(self) -> bool {
        !matches!(
            self,
            Self::Repeated(_)
                | Self::Misplaced(_)
                | Self::Malformed(ATOMIC_AGGREGATE | AGGREGATOR | AS4_PATH | AS4_AGGREGATOR)
                | Self::WrongFlags(AS4_PATH | AS4_AGGREGATOR)
        )
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (what, code) = match *self {
            Self::Malformed(code) => ("malformed", code),
            Self::WrongFlags(code) => ("wrong flags on", code),
            Self::Missing(code) => ("missing", code),
            Self::Repeated(code) => ("repeated", code),
            Self::Misplaced(code) => ("misplaced", code),
            Self::Truncated => return f.write_str("truncated attribute"),
        };
        write!(f, "{what} {}", specification(code).map_or("attribute", |(name, _)| name))
    }
}

/// Gathers the attributes of one update.
#[derive(Default)]
pub(super) struct Reader {
    attributes: Attributes,
    as4_path: Option<AsPath>,
    as4_aggregator: Option<(Asn, Ipv4Addr)>,
    unknown: Vec<Unknown>,
}

fn exact<T, const N: usize>(value: &[u8], from: fn([u8; N]) -> T) -> Option<T> {
    value.try_into().ok().map(from)
}

fn list<T, const N: usize>(value: &[u8], from: fn([u8; N]) -> T) -> Option<Box<[T]>> {
    let (items, rest) = value.as_chunks();
    (!items.is_empty() && rest.is_empty()).then(|| items.iter().copied().map(from).collect())
}

/// RFC 8092 §3: repeated ones are dropped in silence.
fn large_communities(value: &[u8]) -> Option<Box<[[u32; 3]]>> {
    let words = list(value, u32::from_be_bytes)?;
    let (all, []) = words.as_chunks::<3>() else { return None };
    let mut all = all.to_vec();
    all.sort_unstable();
    all.dedup();
    Some(all.into())
}

fn aggregator(value: &[u8], four_octet_as: bool) -> Option<(Asn, Ipv4Addr)> {
    let (asn, address) = value.split_last_chunk::<4>()?;
    let asn = match four_octet_as {
        true => exact(asn, u32::from_be_bytes)?,
        false => exact(asn, u16::from_be_bytes)?.into(),
    };
    (asn != 0).then_some((Asn(asn), Ipv4Addr::from(*address)))
}

impl Reader {
    pub(super) fn read(&mut self, raw: Raw<'_>, dialect: Dialect) -> Result<(), Fault> {
        match raw.code {
            LOCAL_PREF | ORIGINATOR_ID | CLUSTER_LIST if dialect.external => {
                Err(Fault::Misplaced(raw.code))
            }
            AS4_PATH | AS4_AGGREGATOR if dialect.four_octet_as => Err(Fault::Misplaced(raw.code)),
            code if raw.has_wrong_flags() => Err(Fault::WrongFlags(code)),
            code => self.store(raw, dialect).ok_or(Fault::Malformed(code)),
        }
    }

    fn store(&mut self, Raw { flags, code, value }: Raw<'_>, dialect: Dialect) -> Option<()> {
        let (all, four_octet_as) = (&mut self.attributes, dialect.four_octet_as);
        match code {
            ORIGIN => {
                let origins = [Origin::Igp, Origin::Egp, Origin::Incomplete];
                all.origin = *origins.get(usize::from(exact(value, u8::from_be_bytes)?))?;
            }
            AS_PATH => {
                // RFC 5065 §5
                let is_due = |path: &AsPath| dialect.in_confederation || !path.has_confederation();
                all.as_path = AsPath::decode(value, four_octet_as).filter(is_due)?;
            }
            NEXT_HOP => all.next_hop = exact::<_, 4>(value, IpAddr::from)?,
            MED => all.med = Some(exact(value, u32::from_be_bytes)?),
            LOCAL_PREF => all.local_pref = Some(exact(value, u32::from_be_bytes)?),
            ATOMIC_AGGREGATE => all.atomic_aggregate = value.is_empty().then_some(true)?,
            AGGREGATOR => all.aggregator = Some(aggregator(value, four_octet_as)?),
            COMMUNITIES => all.communities = list(value, u32::from_be_bytes)?,
            ORIGINATOR_ID => all.originator_id = Some(exact::<_, 4>(value, Ipv4Addr::from)?),
            CLUSTER_LIST => all.cluster_list = list::<_, 4>(value, Ipv4Addr::from)?,
            EXTENDED_COMMUNITIES => all.extended_communities = list(value, u64::from_be_bytes)?,
            LARGE_COMMUNITIES => all.large_communities = large_communities(value)?,
            AS4_PATH => self.as4_path = Some(AsPath::decode_as4_path(value)?),
            AS4_AGGREGATOR => self.as4_aggregator = Some(aggregator(value, true)?),
            ONLY_TO_CUSTOMER if value.len() != 4 => return None,
            _ if flags & TRANSITIVE != 0 => {
                self.unknown.push(Unknown { code, value: value.into() })
            }
            _ => {}
        }
        if flags & PARTIAL != 0
            && matches!(
                code,
                AGGREGATOR
                    | COMMUNITIES
                    | EXTENDED_COMMUNITIES
                    | LARGE_COMMUNITIES
                    | ONLY_TO_CUSTOMER
            )
        {
            all.partial |= 1 << code;
        }
        Some(())
    }

    pub(super) fn finish(mut self) -> Attributes {
        let mut all = self.attributes;
        self.unknown.sort_by_key(|unknown| unknown.code);
        all.unknown = self.unknown.into();
        // RFC 6793 §4.2.3: an old speaker that aggregated has outdated both.
        if let (Some((asn, _)), Some(_)) = (all.aggregator, self.as4_aggregator) {
            if asn != Asn(AS_TRANS.into()) {
                return all;
            }
            all.aggregator = self.as4_aggregator;
        }
        if let Some(as4_path) = &self.as4_path {
            all.as_path = all.as_path.merged_with(as4_path);
        }
        all
    }
}
