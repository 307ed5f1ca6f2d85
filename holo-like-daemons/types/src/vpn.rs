//! AS numbers, route distinguishers and route targets.

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use crate::{Invalid, decimal};

/// Read as a number or as `high.low` (RFC 5396); printed as a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Asn(pub u32);

fn as_number(text: &str) -> Option<u32> {
    match text.split_once('.') {
        Some((high, low)) => {
            Some(u32::from(decimal::<u16>(high)?) << 16 | u32::from(decimal::<u16>(low)?))
        }
        None => decimal(text),
    }
}

impl FromStr for Asn {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        // RFC 7607 reserves zero.
        as_number(text).filter(|number| *number != 0).map(Asn).ok_or_else(|| {
            let hint = "use 1 to 4294967295, or two parts as in 3.10";
            Invalid::new(format!("`{text}` is not an AS number"), hint)
        })
    }
}

impl fmt::Display for Asn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The type (0, 1 or 2) and the 48-bit value that distinguishers and targets share.
fn parse_pair(text: &str) -> Option<(u64, u64)> {
    let (administrator, number) = text.split_once(':')?;
    let wide = |administrator: u32| {
        Some(u64::from(administrator) << 16 | u64::from(decimal::<u16>(number)?))
    };
    if let Ok(address) = administrator.parse::<Ipv4Addr>() {
        return Some((1, wide(address.into())?));
    }
    match as_number(administrator)? {
        asn if asn > 0xffff || administrator.contains('.') => Some((2, wide(asn)?)),
        asn => Some((0, u64::from(asn) << 32 | u64::from(decimal::<u32>(number)?))),
    }
}

fn pair_text(kind: u64, value: u64) -> String {
    let (administrator, number) = ((value >> 16) as u32, value as u16);
    match kind {
        0 => format!("{}:{}", (value >> 32) as u16, value as u32),
        1 => format!("{}:{number}", Ipv4Addr::from(administrator)),
        // The dot keeps a small four-byte AS apart from type 0.
        2 if administrator <= 0xffff => format!("0.{administrator}:{number}"),
        2 => format!("{administrator}:{number}"),
        _ => format!("type{kind}:{:012x}", value & 0xffff_ffff_ffff),
    }
}

const PAIR_HINT: &str = "use AS:N or A.B.C.D:N; N goes above 65535 only with an AS below 65536";

/// A route distinguisher, as its eight bytes (RFC 4364 §4.2).
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rd(pub u64);

impl Rd {
    /// A peer may use a type that config cannot.
    pub(crate) fn of_any_type(text: &str) -> Option<Self> {
        let Some((kind, value)) = text.strip_prefix("type").and_then(|it| it.split_once(':'))
        else {
            return text.parse().ok();
        };
        Some(Self(u64::from(decimal::<u16>(kind)?) << 48 | u64::from_str_radix(value, 16).ok()?))
    }
}

impl FromStr for Rd {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        parse_pair(text).map(|(kind, value)| Rd(kind << 48 | value)).ok_or_else(|| {
            Invalid::new(format!("`{text}` is not a route distinguisher"), PAIR_HINT)
        })
    }
}

impl fmt::Display for Rd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&pair_text(self.0 >> 48, self.0))
    }
}

impl fmt::Debug for Rd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A route target extended community (RFC 4360 §4, RFC 5668).
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RouteTarget(u64);

impl RouteTarget {
    const SUBTYPE: u64 = 2;

    /// `None` if the extended community is of another kind.
    pub fn from_community(community: u64) -> Option<Self> {
        (community >> 56 <= 2 && community >> 48 & 0xff == Self::SUBTYPE).then_some(Self(community))
    }

    pub fn community(self) -> u64 {
        self.0
    }
}

impl FromStr for RouteTarget {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        parse_pair(text)
            .map(|(kind, value)| Self(kind << 56 | Self::SUBTYPE << 48 | value))
            .ok_or_else(|| Invalid::new(format!("`{text}` is not a route target"), PAIR_HINT))
    }
}

impl fmt::Display for RouteTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&pair_text(self.0 >> 56, self.0))
    }
}

impl fmt::Debug for RouteTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_type_has_the_bytes_of_rfc_4364_and_prints_back() {
        for (text, rd, target) in [
            ("100:70000", 0x0000_0064_0001_1170, 0x0002_0064_0001_1170),
            ("10.0.0.1:5", 0x0001_0a00_0001_0005, 0x0102_0a00_0001_0005),
            ("196618:1", 0x0002_0003_000a_0001, 0x0202_0003_000a_0001),
            ("0.100:1", 0x0002_0000_0064_0001, 0x0202_0000_0064_0001),
        ] {
            assert_eq!(text.parse(), Ok(Rd(rd)));
            assert_eq!(Rd(rd).to_string(), text);
            assert_eq!(text.parse().ok(), RouteTarget::from_community(target));
            assert_eq!(RouteTarget(target).to_string(), text);
        }
        assert_eq!("3.10:1".parse::<Rd>(), "196618:1".parse());
        assert_eq!("3.10".parse(), Ok(Asn(196_618)));
    }

    #[test]
    fn values_that_do_not_fit_are_refused() {
        for text in ["1", "70000:70000", "10.0.0.1:65536", "1:4294967296", "1:-1", "1.2.3:4"] {
            assert!(text.parse::<Rd>().is_err(), "{text}");
        }
        assert!("0".parse::<Asn>().is_err());
        assert_eq!(RouteTarget::from_community(0x0003_0064_0000_0001), None);
    }
}
