//! Why a hello, a connection or a message was not used.

use std::collections::BTreeMap;
use std::fmt;

use crate::packet::Status;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Discard {
    /// Its bytes deserve this status.
    Faulty(Status),
    NotHello,
    InterfaceNotEnabled,
    InterfaceDown,
    TargetNotAccepted,
    BadHopLimit,
    WrongDestination,
    BadSource,
    BadLsrId,
    DuplicateLsrId,
    LabelSpace,
    BadTransport,
    DuplicateTransport,
    TransportMismatch,
    PreferenceMismatch,
    OtherFamilyFirst,
    TooManyNeighbors,
    UnexpectedConnection,
    IgnorableMessage,
    TooManyMappings,
    Loop,
}

impl fmt::Display for Discard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Faulty(status) => {
                return f.pad(&status.to_string().to_lowercase().replace([' ', '/'], "-"));
            }
            Self::NotHello => "not-a-hello",
            Self::InterfaceNotEnabled => "interface-not-enabled",
            Self::InterfaceDown => "interface-down",
            Self::TargetNotAccepted => "target-not-accepted",
            Self::BadHopLimit => "bad-hop-limit",
            Self::WrongDestination => "wrong-destination",
            Self::BadSource => "bad-source",
            Self::BadLsrId => "bad-lsr-id",
            Self::DuplicateLsrId => "duplicate-lsr-id",
            Self::LabelSpace => "label-space",
            Self::BadTransport => "bad-transport-address",
            Self::DuplicateTransport => "duplicate-transport-address",
            Self::TransportMismatch => "transport-address-mismatch",
            Self::PreferenceMismatch => "dual-stack-preference-mismatch",
            Self::OtherFamilyFirst => "no-hello-of-preferred-family",
            Self::TooManyNeighbors => "too-many-neighbors",
            Self::UnexpectedConnection => "unexpected-connection",
            Self::IgnorableMessage => "ignorable-message",
            Self::TooManyMappings => "too-many-mappings",
            Self::Loop => "looping-mapping",
        })
    }
}

/// How often each of several things has happened.
#[derive(Debug)]
pub(crate) struct Tally<K>(pub BTreeMap<K, u64>);

impl<K> Default for Tally<K> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Ord> Tally<K> {
    pub(crate) fn count(&mut self, key: K) {
        *self.0.entry(key).or_default() += 1;
    }

    pub(crate) fn get(&self, key: K) -> u64 {
        self.0.get(&key).copied().unwrap_or(0)
    }
}
