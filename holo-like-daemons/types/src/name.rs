//! Names of VRFs and interfaces. They are the keys of the API, since they outlive any process.

use std::fmt;
use std::str::FromStr;

use crate::Invalid;

const CAPACITY: usize = 32;

/// Text padded with zeros, so that it is `Copy` and sorts as text does.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Name([u8; CAPACITY]);

impl Name {
    const fn literal(text: &str) -> Self {
        let mut bytes = [0; CAPACITY];
        bytes.split_at_mut(text.len()).0.copy_from_slice(text.as_bytes());
        Name(bytes)
    }

    fn parse(text: &str, what: &str) -> Result<Self, Invalid> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        let starts_well = text.starts_with(|first: char| first.is_ascii_alphanumeric());
        if text.len() <= CAPACITY && starts_well && text.bytes().all(allowed) {
            return Ok(Name::literal(text));
        }
        Err(Invalid::new(
            format!("`{}` cannot name {what}", text.escape_debug()),
            "use up to 32 letters, digits, `-`, `_` and `.`",
        ))
    }

    fn as_str(&self) -> &str {
        let len = self.0.iter().position(|byte| *byte == 0).unwrap_or(CAPACITY);
        std::str::from_utf8(&self.0[..len]).unwrap_or_default()
    }
}

macro_rules! name {
    ($name:ident, $what:literal) => {
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(Name);

        impl $name {
            pub fn as_str(&self) -> &str {
                self.0.as_str()
            }
        }

        impl FromStr for $name {
            type Err = Invalid;

            fn from_str(text: &str) -> Result<Self, Invalid> {
                Name::parse(text, $what).map(Self)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.as_str())
            }
        }
    };
}

name!(VrfName, "a VRF");
name!(IfName, "an interface");
name!(L2vpnName, "a layer 2 VPN");
name!(ProfileName, "a profile");

impl IfName {
    /// The way out by the machine's own network, which is no interface of the router.
    pub const HOST: IfName = IfName(VrfName::HOST.0);
}

impl VrfName {
    pub const DEFAULT: VrfName = VrfName(Name::literal("default"));
    /// The machine's own network, which is no VRF of the router.
    pub const HOST: VrfName = VrfName(Name::literal("host"));

    pub fn is_default(&self) -> bool {
        *self == Self::DEFAULT
    }

    /// The loopback that bears this VRF's name.
    pub fn loopback(&self) -> IfName {
        IfName(self.0)
    }
}

impl Default for VrfName {
    fn default() -> Self {
        Self::DEFAULT
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_cannot_escape_a_path_or_a_line() {
        for text in ["", "..", "a/b", "a b", "a\n", "-x", "é", &"x".repeat(33)] {
            assert!(text.parse::<VrfName>().is_err(), "{text}");
        }
        let longest = "x".repeat(32);
        assert_eq!(longest.parse::<IfName>().unwrap().as_str(), longest);
    }
}
