//! AS_PATH, and its two forms for old speakers (RFC 6793).

use std::collections::BTreeSet;
use std::fmt;

use weft_types::Asn;

pub(super) const AS_TRANS: u16 = 23456;
const SET: u8 = 1;
const SEQUENCE: u8 = 2;
/// RFC 5065 §3
const MEMBER_SEQUENCE: u8 = 3;
const MEMBER_SET: u8 = 4;
const CONFEDERATION: [u8; 2] = [MEMBER_SEQUENCE, MEMBER_SET];

pub(super) fn two_octets(asn: Asn) -> u16 {
    asn.0.try_into().unwrap_or(AS_TRANS)
}

/// Held as new speakers send it, so that it is one small allocation and is sent by copying.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct AsPath(Box<[u8]>);

/// A type, and AS numbers of four bytes.
type Segment<'a> = (u8, &'a [[u8; 4]]);

fn put_segment(out: &mut Vec<u8>, (kind, members): Segment<'_>) {
    out.extend([kind, members.len() as u8]);
    out.extend(members.as_flattened());
}

fn asn(bytes: &[u8; 4]) -> Asn {
    Asn(u32::from_be_bytes(*bytes))
}

impl AsPath {
    /// `None` if malformed (RFC 7606 §7.2, RFC 7607).
    pub(super) fn decode(value: &[u8], four_octets: bool) -> Option<Self> {
        Self::parse(value, if four_octets { 4 } else { 2 }, &[])
    }

    /// RFC 6793 §6
    pub(super) fn decode_as4_path(value: &[u8]) -> Option<Self> {
        Self::parse(value, 4, &CONFEDERATION).filter(|_| !value.is_empty())
    }

    fn parse(mut value: &[u8], width: usize, skipped: &[u8]) -> Option<Self> {
        let mut path = Vec::with_capacity(value.len());
        while let &[kind, count @ 1..=255, ref rest @ ..] = value {
            let members;
            (members, value) = rest.split_at_checked(usize::from(count) * width)?;
            if skipped.contains(&kind) {
                continue;
            }
            if !matches!(kind, SET | SEQUENCE | MEMBER_SEQUENCE | MEMBER_SET) {
                return None;
            }
            path.extend([kind, count]);
            for member in members.chunks(width) {
                path.resize(path.len() + 4 - width, 0);
                path.extend(member);
            }
        }
        let path = Self(path.into());
        (value.is_empty() && !path.contains(Asn(0))).then_some(path)
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(super) fn to_two_octets(&self) -> Vec<u8> {
        let mut out = Vec::new();
        for (kind, members) in self.segments() {
            out.extend([kind, members.len() as u8]);
            out.extend(members.iter().flat_map(|member| two_octets(asn(member)).to_be_bytes()));
        }
        out
    }

    pub(super) fn needs_four_octets(&self) -> bool {
        self.members().any(|asn| asn.0 > u16::MAX.into())
    }

    /// Restores what AS_TRANS hides in an old speaker's path (RFC 6793 §4.2.3).
    pub(super) fn merged_with(self, as4_path: &AsPath) -> Self {
        let Some(mut missing) = self.length().checked_sub(as4_path.length()) else { return self };
        let mut path = Vec::new();
        for (kind, members) in self.segments() {
            let (taken, counted) = match kind {
                MEMBER_SEQUENCE | MEMBER_SET => (members, 0),
                _ if missing == 0 => break,
                SET => (members, 1),
                _ => (members.get(..missing).unwrap_or(members), missing.min(members.len())),
            };
            put_segment(&mut path, (kind, taken));
            missing -= counted;
        }
        path.extend(&as4_path.0);
        Self(path.into())
    }

    fn segments(&self) -> impl Iterator<Item = Segment<'_>> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let (&[kind, count], tail) = rest.split_first_chunk()?;
            let members;
            (members, rest) = tail.split_at_checked(usize::from(count) * 4)?;
            Some((kind, members.as_chunks().0))
        })
    }

    fn outer_segments(&self) -> impl Iterator<Item = Segment<'_>> {
        self.segments().filter(|(kind, _)| !CONFEDERATION.contains(kind))
    }

    pub(crate) fn has_confederation(&self) -> bool {
        self.segments().any(|(kind, _)| CONFEDERATION.contains(&kind))
    }

    /// As it is seen from outside (RFC 5065 §4.1).
    pub(crate) fn without_confederation(&self) -> Self {
        let mut path = Vec::with_capacity(self.0.len());
        self.outer_segments().for_each(|segment| put_segment(&mut path, segment));
        Self(path.into())
    }

    pub(crate) fn begins_with_member(&self) -> bool {
        self.0.first() == Some(&MEMBER_SEQUENCE)
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = Asn> {
        self.segments().flat_map(|(_, members)| members).map(asn)
    }

    pub(crate) fn contains(&self, wanted: Asn) -> bool {
        self.members().any(|asn| asn == wanted)
    }

    /// A set counts as one (RFC 4271 §9.1.2.2), and a confederation's members not at all.
    pub(crate) fn length(&self) -> usize {
        self.outer_segments()
            .map(|(kind, members)| if kind == SET { 1 } else { members.len() })
            .sum()
    }

    /// The AS that the route came from; `None` for our own.
    pub(crate) fn neighbor(&self) -> Option<Asn> {
        let (_, members) = self.outer_segments().next().filter(|(kind, _)| *kind == SEQUENCE)?;
        members.first().map(asn)
    }

    /// The AS that the route began in, unless that is one of a set.
    pub(crate) fn origin(&self) -> Option<Asn> {
        let (_, members) = self.segments().last().filter(|(kind, _)| *kind == SEQUENCE)?;
        members.last().map(asn)
    }

    /// With each member replaced, or dropped for `None`.
    pub(crate) fn edited(&self, edit: impl Fn(Asn) -> Option<Asn>) -> Self {
        let mut path = Vec::new();
        for (kind, members) in self.segments() {
            let edited = members.iter().filter_map(|member| edit(asn(member)));
            let members: Vec<_> = edited.map(|asn| asn.0.to_be_bytes()).collect();
            if !members.is_empty() {
                put_segment(&mut path, (kind, &members));
            }
        }
        Self(path.into())
    }

    /// The sequence that all begin with, and then a set of the rest (RFC 4271 §9.2.2.2).
    pub(crate) fn aggregate<'a>(paths: impl Iterator<Item = &'a AsPath> + Clone) -> Self {
        let leading = |path: &AsPath| -> Vec<_> {
            let sequences = path.outer_segments().take_while(|(kind, _)| *kind == SEQUENCE);
            sequences.flat_map(|(_, members)| members).copied().collect()
        };
        let common = paths.clone().map(leading).reduce(|mut common, own| {
            common.truncate(common.iter().zip(&own).take_while(|(a, b)| a == b).count());
            common
        });
        let common = common.unwrap_or_default();
        let all = paths.flat_map(AsPath::outer_segments).flat_map(|(_, members)| members).copied();
        let rest = Vec::from_iter(BTreeSet::from_iter(all.filter(|it| !common.contains(it))));
        let mut path = Vec::new();
        for (kind, members) in [(SEQUENCE, common), (SET, rest)] {
            members.chunks(255).for_each(|part| put_segment(&mut path, (kind, part)));
        }
        Self(path.into())
    }

    /// RFC 4271 §5.1.2. A confederation's members stay in front.
    pub(crate) fn prepended(&self, asn: Asn) -> Self {
        let inner = self.segments().take_while(|(kind, _)| CONFEDERATION.contains(kind));
        self.inserted(inner.map(|(_, members)| 2 + 4 * members.len()).sum(), SEQUENCE, asn)
    }

    /// RFC 5065 §4.1
    pub(crate) fn prepended_member(&self, asn: Asn) -> Self {
        self.inserted(0, MEMBER_SEQUENCE, asn)
    }

    fn inserted(&self, offset: usize, kind: u8, asn: Asn) -> Self {
        let (before, after) = self.0.split_at(offset);
        let (count, rest) = match *after {
            [own, count @ ..=254, ref rest @ ..] if own == kind => (count + 1, rest),
            _ => (1, after),
        };
        Self([before, &[kind, count], &asn.0.to_be_bytes(), rest].concat().into())
    }
}

impl fmt::Display for AsPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let segments = self.segments().map(|(kind, members)| {
            let members: Vec<_> = members.iter().map(|member| asn(member).to_string()).collect();
            match kind {
                SET => format!("{{{}}}", members.join(",")),
                MEMBER_SEQUENCE => format!("({})", members.join(" ")),
                MEMBER_SET => format!("[{}]", members.join(",")),
                _ => members.join(" "),
            }
        });
        f.pad(&segments.collect::<Vec<_>>().join(" "))
    }
}
