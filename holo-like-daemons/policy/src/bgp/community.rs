//! The three kinds of community, as text (RFC 1997, RFC 4360, RFC 8092).

use std::fmt;

use weft_types::{Invalid, RouteTarget, decimal};

const WELL_KNOWN: [(&str, u32); 8] = [
    ("internet", 0),
    ("graceful-shutdown", Community::GRACEFUL_SHUTDOWN),
    ("accept-own", 0xffff_0001),
    ("blackhole", 0xffff_029a),
    ("no-export", Community::NO_EXPORT),
    ("no-advertise", Community::NO_ADVERTISE),
    ("local-AS", Community::NO_EXPORT_SUBCONFED),
    ("no-peer", 0xffff_ff04),
];

/// A site of origin is written as a target is, and has the next subtype.
const TARGET_TO_SITE: u64 = 1 << 48;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum CommunityKind {
    Standard,
    Extended,
    Large,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Community {
    Standard(u32),
    Extended(u64),
    Large([u32; 3]),
}

impl Community {
    /// RFC 8326
    pub const GRACEFUL_SHUTDOWN: u32 = 0xffff_0000;
    pub const NO_EXPORT: u32 = 0xffff_ff01;
    pub const NO_ADVERTISE: u32 = 0xffff_ff02;
    pub const NO_EXPORT_SUBCONFED: u32 = 0xffff_ff03;

    pub fn site_of_origin(written_as: RouteTarget) -> u64 {
        written_as.community() + TARGET_TO_SITE
    }

    /// The site of origin that an extended community names, if it is of that kind.
    pub fn site_in(extended: u64) -> Option<RouteTarget> {
        RouteTarget::from_community(extended.checked_sub(TARGET_TO_SITE)?)
    }

    /// Extended ones follow the word `rt` or `soo`.
    pub(super) fn parse_all(kind: CommunityKind, words: &[String]) -> Result<Vec<Self>, Invalid> {
        let (mut all, mut offset) = (Vec::new(), None);
        for word in words {
            let refuse = |hint| Invalid::new(format!("`{word}` is not a community"), hint);
            match (kind, &*word.to_ascii_lowercase()) {
                (CommunityKind::Standard, _) => {
                    all.push(standard(word).ok_or(refuse("use AS:N, or a name like no-export"))?);
                }
                (CommunityKind::Large, _) => all.push(large(word).ok_or(refuse("use AS:N:N"))?),
                (CommunityKind::Extended, "rt") => offset = Some(0),
                (CommunityKind::Extended, "soo") => offset = Some(TARGET_TO_SITE),
                (CommunityKind::Extended, _) => {
                    let offset = offset.ok_or(refuse("put `rt` or `soo` before it"))?;
                    all.push(Self::Extended(word.parse::<RouteTarget>()?.community() + offset));
                }
            }
        }
        if all.is_empty() {
            return Err(Invalid::new("no community is named", "name at least one"));
        }
        Ok(all)
    }
}

fn standard(word: &str) -> Option<Community> {
    let Some((high, low)) = word.split_once(':') else {
        let named = WELL_KNOWN.iter().find(|(name, _)| name.eq_ignore_ascii_case(word));
        return named.map(|(_, value)| Community::Standard(*value));
    };
    let [high, low] = [decimal::<u16>(high)?, decimal(low)?].map(u32::from);
    Some(Community::Standard(high << 16 | low))
}

fn large(word: &str) -> Option<Community> {
    let parts: Vec<u32> = word.split(':').map(decimal).collect::<Option<_>>()?;
    parts.try_into().ok().map(Community::Large)
}

impl fmt::Display for Community {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Standard(value) => match WELL_KNOWN.iter().find(|(_, own)| *own == value) {
                Some((name, _)) => f.write_str(name),
                None => write!(f, "{}:{}", value >> 16, value as u16),
            },
            Self::Large([asn, first, second]) => write!(f, "{asn}:{first}:{second}"),
            Self::Extended(value) => {
                let site = RouteTarget::from_community(value.wrapping_sub(TARGET_TO_SITE));
                match (RouteTarget::from_community(value), site) {
                    (Some(target), _) => write!(f, "RT:{target}"),
                    (_, Some(site)) => write!(f, "SoO:{site}"),
                    _ => write!(f, "{value:#018x}"),
                }
            }
        }
    }
}
