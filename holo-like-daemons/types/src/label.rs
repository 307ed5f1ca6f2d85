//! MPLS labels (RFC 3032).

use std::fmt;
use std::ops::Deref;
use std::str::FromStr;

use crate::{Invalid, decimal};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Label(u32);

impl Label {
    pub const IPV4_EXPLICIT_NULL: Label = Label(0);
    pub const ROUTER_ALERT: Label = Label(1);
    pub const IPV6_EXPLICIT_NULL: Label = Label(2);
    pub const IMPLICIT_NULL: Label = Label(3);
    pub const FIRST_UNRESERVED: Label = Label(16);
    pub const MAX: Label = Label(0xf_ffff);

    pub const fn new(value: u32) -> Option<Label> {
        if value <= Self::MAX.0 { Some(Label(value)) } else { None }
    }

    /// The label in the low twenty bits.
    pub const fn from_bits(bits: u32) -> Label {
        Label(bits & Self::MAX.0)
    }

    pub const fn get(self) -> u32 {
        self.0
    }

    pub const fn is_reserved(self) -> bool {
        self.0 < Self::FIRST_UNRESERVED.0
    }

    /// Whether a neighbour may ask for this label on its packets.
    pub const fn is_usable(self) -> bool {
        matches!(self.0, 0 | 2 | 3 | 16..)
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Label::IPV4_EXPLICIT_NULL => f.pad("explicit-null"),
            Label::IPV6_EXPLICIT_NULL => f.pad("ipv6-explicit-null"),
            Label::IMPLICIT_NULL => f.pad("implicit-null"),
            Label(value) => value.fmt(f),
        }
    }
}

impl FromStr for Label {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text {
            "explicit-null" => Ok(Label::IPV4_EXPLICIT_NULL),
            "ipv6-explicit-null" => Ok(Label::IPV6_EXPLICIT_NULL),
            "implicit-null" => Ok(Label::IMPLICIT_NULL),
            _ => decimal(text).and_then(Label::new).ok_or_else(|| {
                Invalid::new(format!("`{text}` is not a label"), "use 16 to 1048575")
            }),
        }
    }
}

/// Labels to put on a packet, outermost first. Implicit null is a member like any other: it says
/// that the path is labelled, although nothing is pushed for it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LabelStack {
    labels: [Label; Self::CAPACITY],
    len: u8,
}

impl LabelStack {
    pub const CAPACITY: usize = 6;
    pub const EMPTY: LabelStack = LabelStack { labels: [Label(0); Self::CAPACITY], len: 0 };

    /// `None` if there are more than `CAPACITY`.
    pub fn new(labels: impl IntoIterator<Item = Label>) -> Option<Self> {
        let mut stack = Self::EMPTY;
        for label in labels {
            *stack.labels.get_mut(usize::from(stack.len))? = label;
            stack.len += 1;
        }
        Some(stack)
    }

    /// This stack on top of `inner`, or `None` if that is too deep.
    pub fn over(&self, inner: &LabelStack) -> Option<Self> {
        Self::new(self.iter().chain(inner.iter()).copied())
    }

    /// The labels that appear in a packet.
    pub fn on_wire(&self) -> Self {
        let labels = self.iter().copied().filter(|label| *label != Label::IMPLICIT_NULL);
        Self::new(labels).unwrap_or(*self)
    }
}

impl Default for LabelStack {
    fn default() -> Self {
        Self::EMPTY
    }
}

impl From<Label> for LabelStack {
    fn from(label: Label) -> Self {
        Self::new([label]).unwrap_or_default()
    }
}

impl Deref for LabelStack {
    type Target = [Label];

    fn deref(&self) -> &[Label] {
        &self.labels[..usize::from(self.len)]
    }
}

impl fmt::Display for LabelStack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.iter().map(Label::to_string).collect::<Vec<_>>().join("/"))
    }
}

impl fmt::Debug for LabelStack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{self}]")
    }
}

impl FromStr for LabelStack {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let labels = text.split('/').map(str::parse).collect::<Result<Vec<Label>, _>>()?;
        if let Some(label) = labels.iter().find(|label| !label.is_usable()) {
            return Err(Invalid::new(format!("label {label} is reserved"), "use 16 to 1048575"));
        }
        Self::new(labels).ok_or_else(|| Invalid::new("too many labels", "use at most 6"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stack_reads_and_prints_outermost_first() {
        let stack: LabelStack = "100/3/200".parse().unwrap();
        assert_eq!(stack.to_string(), "100/implicit-null/200");
        assert_eq!(stack.on_wire().to_string(), "100/200");
    }

    #[test]
    fn reserved_oversized_and_deep_stacks_are_refused() {
        for text in ["7", "1048576", "+16", "16//17", "16/17/18/19/20/21/22"] {
            assert!(text.parse::<LabelStack>().is_err(), "{text}");
        }
    }
}
