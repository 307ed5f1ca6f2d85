//! The kinds of word that a pattern can ask for.

use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use weft_types::{Asn, IfName, Invalid, Label, LabelStack, Rd, RouteTarget, VrfName, decimal};

use crate::secret::HIDDEN;

/// Checks a word and gives its canonical spelling.
type Check = fn(&str) -> Result<String, Invalid>;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Variable {
    Range(u64, u64),
    Named(&'static Kind),
}

#[derive(Debug)]
pub(crate) struct Kind {
    /// As a pattern spells it.
    name: &'static str,
    /// As help shows it.
    shown: &'static str,
    check: Check,
}

const fn kind(name: &'static str, check: Check) -> Kind {
    Kind { name, shown: name, check }
}

static KINDS: &[Kind] = &[
    kind("A.B.C.D", |word| address::<Ipv4Addr>(word, "an IPv4 address", "write it as 192.0.2.1")),
    kind("X:X::X:X", |word| {
        address::<Ipv6Addr>(word, "an IPv6 address", "write it as 2001:db8::1")
    }),
    kind("ADDRESS", |word| address::<IpAddr>(word, "an address", "write it as 192.0.2.1")),
    // Prefixes lose their host bits, as in FRR; an interface's address keeps them.
    kind("A.B.C.D/M", |word| network(&ipv4_prefix(word)?)),
    kind("X:X::X:X/M", |word| network(&ipv6_prefix(word)?)),
    kind("PREFIX", network),
    Kind { name: "IFADDR4", shown: "A.B.C.D/M", check: ipv4_prefix },
    Kind { name: "IFADDR6", shown: "X:X::X:X/M", check: ipv6_prefix },
    kind("AREA", area),
    kind("ASN", canonical::<Asn>),
    kind("RD", canonical::<Rd>),
    kind("RT", canonical::<RouteTarget>),
    kind("LABEL", unreserved_label),
    kind("LABELS", canonical::<LabelStack>),
    kind("PORTS", ports),
    kind("VRF", canonical::<VrfName>),
    kind("IFNAME", interface),
    kind("GROUP", group),
    kind("PEER", peer),
    kind("SPI", spi),
    kind("KEY", key),
    kind("NAME", text),
    kind("WORD", text),
];

impl Variable {
    pub(crate) fn from_pattern(word: &str) -> Option<Self> {
        if let Some(range) = word.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')) {
            let (low, high) = range.split_once('-')?;
            return Some(Self::Range(decimal(low)?, decimal(high)?));
        }
        KINDS.iter().find(|kind| kind.name == word).map(Self::Named)
    }

    /// The word's canonical spelling, or the reason and a hint.
    pub(crate) fn check(&self, word: &str) -> Result<String, (String, String)> {
        match *self {
            Self::Named(kind) => (kind.check)(word).map_err(|bad| (bad.reason, bad.hint.into())),
            Self::Range(low, high) => {
                let refuse = |what| (format!("`{word}` is {what}"), format!("use {low} to {high}"));
                match decimal::<u64>(word) {
                    Some(number) if (low..=high).contains(&number) => Ok(number.to_string()),
                    Some(_) => Err(refuse("out of range")),
                    None => Err(refuse("not a number")),
                }
            }
        }
    }

    /// The ends of a range, or those of a few words that pass.
    pub(crate) fn examples(&self) -> Vec<String> {
        let words: &[_] = match self {
            Self::Range(low, high) => return vec![low.to_string(), high.to_string()],
            Self::Named(Kind { name: "KEY", .. }) => return vec![format!("0x{}", "5a".repeat(20))],
            _ if self.is_loose() => &["x1"],
            _ => &[
                "192.0.2.1",
                "2001:db8::1",
                "192.0.2.0/24",
                "2001:db8::/64",
                "65000:1",
                "1000",
                "x1",
            ],
        };
        words.iter().filter(|word| self.check(word).is_ok()).map(ToString::to_string).collect()
    }

    /// Whether nearly any word passes, so that an abbreviated keyword is the better reading.
    pub(crate) fn is_loose(&self) -> bool {
        matches!(
            self,
            Self::Named(Kind { name: "IFNAME" | "GROUP" | "PEER" | "NAME" | "WORD", .. })
        )
    }

    pub(crate) fn is_secret(&self) -> bool {
        matches!(self, Self::Named(Kind { name: "KEY", .. }))
    }

    pub(crate) fn shown(&self) -> String {
        match self {
            Self::Range(low, high) => format!("({low}-{high})"),
            Self::Named(kind) => kind.shown.into(),
        }
    }
}

fn canonical<T: FromStr<Err = Invalid> + Display>(word: &str) -> Result<String, Invalid> {
    word.parse::<T>().map(|value| value.to_string())
}

fn parse<T: FromStr>(word: &str, what: &str, hint: &'static str) -> Result<T, Invalid> {
    word.parse().map_err(|_| Invalid::new(format!("`{word}` is not {what}"), hint))
}

fn address<T: FromStr + Display>(
    word: &str,
    what: &str,
    hint: &'static str,
) -> Result<String, Invalid> {
    parse::<T>(word, what, hint).map(|address| address.to_string())
}

fn ipv4_prefix(word: &str) -> Result<String, Invalid> {
    address::<Ipv4Net>(word, "an IPv4 prefix", "write it as 192.0.2.0/24")
}

fn ipv6_prefix(word: &str) -> Result<String, Invalid> {
    address::<Ipv6Net>(word, "an IPv6 prefix", "write it as 2001:db8::/64")
}

fn network(word: &str) -> Result<String, Invalid> {
    Ok(parse::<IpNet>(word, "a prefix", "write it as 192.0.2.0/24")?.trunc().to_string())
}

fn area(word: &str) -> Result<String, Invalid> {
    match decimal::<u32>(word) {
        Some(number) => Ok(Ipv4Addr::from(number).to_string()),
        None => address::<Ipv4Addr>(word, "an area", "use a number, or write it as 0.0.0.1"),
    }
}

fn unreserved_label(word: &str) -> Result<String, Invalid> {
    match word.parse::<Label>()? {
        label if label.is_reserved() => {
            Err(Invalid::new(format!("label {word} is reserved"), "use 16 to 1048575"))
        }
        label => Ok(label.to_string()),
    }
}

fn ports(word: &str) -> Result<String, Invalid> {
    let (first, last) = word.split_once('-').unwrap_or((word, word));
    match (decimal::<u16>(first), decimal::<u16>(last)) {
        (Some(first), Some(last)) if first == last => Ok(first.to_string()),
        (Some(first), Some(last)) if first < last => Ok(format!("{first}-{last}")),
        _ => Err(Invalid::new(format!("`{word}` is not a port"), "write it as 80, or 80-89")),
    }
}

/// A mistyped address must not pass for an interface.
fn interface(word: &str) -> Result<String, Invalid> {
    if !word.starts_with(|first: char| first.is_ascii_alphabetic()) {
        let reason = format!("`{word}` cannot name an interface");
        return Err(Invalid::new(reason, "start it with a letter"));
    }
    canonical::<IfName>(word)
}

/// Nor for a peer group.
fn group(word: &str) -> Result<String, Invalid> {
    if word.contains(':') || word.bytes().all(|byte| b"0123456789./".contains(&byte)) {
        address::<IpAddr>(word, "an address", "write it as 192.0.2.1")?;
        let reason = format!("`{word}` cannot name a peer group");
        return Err(Invalid::new(reason, "give it a letter, and no colon"));
    }
    text(word)
}

fn peer(word: &str) -> Result<String, Invalid> {
    group(word).or_else(|_| address::<IpAddr>(word, "an address", "write it as 192.0.2.1"))
}

fn hex_digits(word: &str) -> Option<&str> {
    let digits = word.strip_prefix("0x").or(word.strip_prefix("0X"));
    digits.filter(|digits| digits.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

/// RFC 4303 §2.1
fn spi(word: &str) -> Result<String, Invalid> {
    let hint = "use 0x100 to 0xffffffff";
    match hex_digits(word).map_or(decimal(word), |digits| u32::from_str_radix(digits, 16).ok()) {
        Some(spi @ 0x100..) => Ok(format!("{spi:#x}")),
        Some(_) => Err(Invalid::new(format!("SPI {word} is reserved"), hint)),
        None => Err(Invalid::new(format!("`{word}` is not an SPI"), hint)),
    }
}

/// Its errors must not quote the word.
fn key(word: &str) -> Result<String, Invalid> {
    let hint = "write 0x and then 16 or more bytes, as two hexadecimal digits each";
    match hex_digits(word) {
        Some(digits) if digits.len() < 32 => Err(Invalid::new("the key is too short", hint)),
        Some(digits) if digits.len() % 2 == 0 => Ok(format!("0x{}", digits.to_ascii_lowercase())),
        _ if word == HIDDEN => Err(Invalid::new(
            "the key was hidden when this line was shown",
            "take it from `show running-config with-keys`, or from a saved file",
        )),
        _ => Err(Invalid::new("this is not a key", hint)),
    }
}

fn text(word: &str) -> Result<String, Invalid> {
    if word == HIDDEN {
        let hint = "take it from a saved file, or from an admin's `show running-config`";
        return Err(Invalid::new("a secret was hidden here when this line was shown", hint));
    } else if word.contains(char::is_control) {
        return Err(Invalid::new("this word has a control character", "remove it"));
    }
    Ok(word.into())
}
