//! The properties of the paper's §III, and what `--require` makes of them.

use std::fmt;
use std::str::FromStr;

use Property::*;

/// The gravest come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Property {
    DisjointA,
    DisjointB,
    Connectivity,
    WeakIsolation,
    StrongIsolation,
    Ssaa,
    Wsaa,
    Scope,
    Simple,
    Union,
    Symmetric,
}

impl Property {
    pub(super) const ALL: [Self; 11] = [
        DisjointA,
        DisjointB,
        Connectivity,
        WeakIsolation,
        StrongIsolation,
        Ssaa,
        Wsaa,
        Scope,
        Simple,
        Union,
        Symmetric,
    ];

    /// Its key in JSON, its name in the paper, and its meaning.
    pub(super) fn words(self) -> (&'static str, &'static str, &'static str) {
        match self {
            DisjointA => ("disjoint_a", "DISJOINT (a)", "No two sites of a VPN share an address"),
            DisjointB => {
                ("disjoint_b", "DISJOINT (b)", "Nor do sites of two VPNs with a class in common")
            }
            Connectivity => {
                ("connectivity", "CONNECTIVITY", "A VPN's sites can all reach each other")
            }
            WeakIsolation => {
                ("weak_isolation", "WEAK ISOLATION", "Two-way traffic stays within a VPN")
            }
            StrongIsolation => {
                ("strong_isolation", "STRONG ISOLATION", "Every packet stays within a VPN")
            }
            Ssaa => ("ssaa", "SSAA", "Each source is exposed to a VPN of the receiver"),
            Wsaa => ("wsaa", "WSAA", "Each source is exposed to some VPN"),
            Scope => ("scope", "SCOPE", "Each destination is exposed to a VPN of the sender"),
            Simple => ("simple", "SIMPLE", "No class is in two VPNs"),
            Union => ("union", "UNION", "Each class exposes the same to all its VPNs"),
            Symmetric => {
                ("symmetric", "SYMMETRIC", "Two sites expose the same to all VPNs they share")
            }
        }
    }

    pub(super) fn key(self) -> &'static str {
        self.words().0
    }

    /// A design that lacks such a property is not wrong: it only needs more of the provider.
    pub(super) fn is_shape(self) -> bool {
        matches!(self, Simple | Union | Symmetric)
    }
}

impl fmt::Display for Property {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.words().1)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Isolation {
    None,
    Weak,
    Strong,
}

impl fmt::Display for Isolation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["none", "weak", "strong"][*self as usize])
    }
}

/// One word of `--require`.
#[derive(Clone, Debug)]
pub(crate) struct Requirement(pub(super) Vec<Property>);

impl Requirement {
    /// `None` unless it is a level of isolation.
    pub(crate) fn level(&self) -> Option<Isolation> {
        match self.0[..] {
            [.., StrongIsolation] => Some(Isolation::Strong),
            [.., WeakIsolation] => Some(Isolation::Weak),
            [DisjointA, DisjointB, Connectivity] => Some(Isolation::None),
            _ => None,
        }
    }
}

impl FromStr for Requirement {
    type Err = String;

    fn from_str(word: &str) -> Result<Self, String> {
        Ok(Self(match &*word.to_lowercase().replace('-', "_") {
            // A level of isolation is worth little if the VPNs do not work.
            "none" => vec![DisjointA, DisjointB, Connectivity],
            "weak" => vec![DisjointA, DisjointB, Connectivity, WeakIsolation],
            "strong" => vec![DisjointA, DisjointB, Connectivity, StrongIsolation],
            "disjoint" => vec![DisjointA, DisjointB],
            "connected" => vec![Connectivity],
            key => vec![Property::ALL.into_iter().find(|it| it.key() == key).ok_or_else(|| {
                let keys = Property::ALL.map(Property::key).join(", ").replace('_', "-");
                format!("use none, weak, strong, disjoint, {keys}")
            })?],
        }))
    }
}
