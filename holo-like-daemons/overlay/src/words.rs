//! Names, rates and choices, checked once where they enter.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use weft_proto::v1::overlay_part;
use weft_types::VrfName;

pub(crate) const MAX_NODES: u16 = 4096;
/// With a node's name and `-core`, it must fit a VRF's.
const LONGEST_OVERLAY_NAME: usize = 20;

/// Has serde use a type's text.
macro_rules! as_text {
    ($($name:ident),*) => {$(
        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                text.parse()
            }
        }

        impl From<$name> for String {
            fn from(value: $name) -> String {
                value.to_string()
            }
        }
    )*};
}

as_text!(Name, NodeName, Rate);

/// That of an overlay, a machine or a user. It is a label of the DNS, so it is safe anywhere.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Name(String);

impl Name {
    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn of_overlay(text: &str) -> Result<Self, String> {
        let name: Self = text.parse()?;
        if text.len() > LONGEST_OVERLAY_NAME
            || !text.starts_with(|it: char| it.is_ascii_lowercase())
        {
            return Err(format!(
                "an overlay's name begins with a letter, and has at most {LONGEST_OVERLAY_NAME} characters"
            ));
        }
        Ok(name)
    }
}

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_allowed = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
        let has_good_ends = !text.starts_with('-') && !text.ends_with('-');
        if (1..=63).contains(&text.len()) && has_good_ends && text.bytes().all(is_allowed) {
            return Ok(Self(text.into()));
        }
        Err(format!(
            "`{}` is not a name: use small letters and digits, with `-` between",
            quoted(text)
        ))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

fn quoted(text: &str) -> String {
    text.escape_debug().take(80).collect()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) enum NodeName {
    Router(u16),
    Host(u16),
}

impl NodeName {
    pub(crate) fn is_host(self) -> bool {
        matches!(self, Self::Host(_))
    }
}

impl FromStr for NodeName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (letter, digits) = text.split_at_checked(1).unwrap_or_default();
        let is_plain =
            |number: &u16| (1..=MAX_NODES).contains(number) && number.to_string() == digits;
        match (letter, digits.parse().ok().filter(is_plain)) {
            ("r", Some(number)) => Ok(Self::Router(number)),
            ("h", Some(number)) => Ok(Self::Host(number)),
            _ => Err(format!(
                "`{}` is not a node: use r1 to r{MAX_NODES}, or h1 to h{MAX_NODES}",
                quoted(text)
            )),
        }
    }
}

impl fmt::Display for NodeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Router(number) => write!(f, "r{number}"),
            Self::Host(number) => write!(f, "h{number}"),
        }
    }
}

/// A node's routing table. Under edge encryption, the packets that are sealed have the core's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Table {
    pub node: NodeName,
    pub is_core: bool,
}

impl Table {
    pub(crate) fn vrf(self, overlay: &Name) -> Result<VrfName, String> {
        let suffix = if self.is_core { "-core" } else { "" };
        format!("{overlay}-{}{suffix}", self.node).parse().map_err(|error| format!("{error}"))
    }

    pub(crate) fn read(message: Option<&overlay_part::Table>) -> Result<Self, String> {
        let message = message.ok_or("a table is missing")?;
        Ok(Self { node: message.node.parse()?, is_core: message.core })
    }
}

impl From<Table> for overlay_part::Table {
    fn from(table: Table) -> Self {
        Self { node: table.node.to_string(), core: table.is_core }
    }
}

/// In kbit/s.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Rate(u32);

const UNITS: [(&str, u32); 3] = [("gbit", 1_000_000), ("mbit", 1_000), ("kbit", 1)];

impl Rate {
    pub(crate) fn from_bits(bits: u64) -> Self {
        Self((bits / 1000).try_into().unwrap_or(u32::MAX))
    }

    pub(crate) fn bits(self) -> u64 {
        u64::from(self.0) * 1000
    }
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let word = text.to_ascii_lowercase();
        let kbits = UNITS.iter().find_map(|(unit, size)| {
            Some(word.strip_suffix(unit)?.trim_end().parse::<f64>().ok()? * f64::from(*size))
        });
        match kbits.filter(|it| *it == 0.0 || (1.0..=1e9).contains(it)) {
            Some(kbits) => Ok(Self(kbits.round() as u32)),
            None => Err(format!(
                "`{}` is not a rate: use 1kbit to 1000gbit, as in 1.5mbit",
                quoted(text)
            )),
        }
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (unit, size) = UNITS.into_iter().find(|(_, size)| self.0 >= *size).unwrap_or(UNITS[2]);
        f.pad(&format!("{}{unit}", f64::from(self.0) / f64::from(size)))
    }
}

/// Defines a choice among words, for files, flags and messages alike. The first is the default.
macro_rules! choice {
    ($name:ident: $first:ident = $first_word:literal, $($variant:ident = $word:literal),*) => {
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
        pub(crate) enum $name {
            #[default]
            #[serde(rename = $first_word)]
            #[value(name = $first_word)]
            $first,
            $(#[serde(rename = $word)] #[value(name = $word)] $variant),*
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self { Self::$first => $first_word, $(Self::$variant => $word),* })
            }
        }
    };
}

choice!(Shape: Ring = "ring", Line = "line", Star = "star", Mesh = "mesh");
choice!(Routing: Ospf = "ospf", Rip = "rip", Static = "static");
choice!(Encryption: None = "none", Hop = "hop", Edge = "edge");
choice!(Cipher: Aes128 = "aes-128-gcm", Aes256 = "aes-256-gcm", Chacha = "chacha20-poly1305", Gmac = "aes-128-gmac");

impl Cipher {
    /// With the salt.
    pub(crate) fn key_length(self) -> usize {
        match self {
            Self::Aes128 | Self::Gmac => 20,
            Self::Aes256 | Self::Chacha => 36,
        }
    }
}

pub(crate) fn random<const N: usize>() -> anyhow::Result<[u8; N]> {
    let bytes = ring::rand::generate(&ring::rand::SystemRandom::new());
    let bytes: [u8; 32] =
        bytes.map_err(|_| anyhow::anyhow!("the system has no random numbers"))?.expose();
    Ok(std::array::from_fn(|at| bytes[at]))
}

/// Since 1970.
pub(crate) fn wall_clock() -> std::time::Duration {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default()
}
