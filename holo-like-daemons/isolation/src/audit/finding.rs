//! What an audit has to say about one place in a network.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use serde_json::{Map, Value, json};
use weft_types::VrfName;

use super::network::Place;

/// Of each kind. One mistake in a large VPN shows at every site.
const MOST_LISTED: usize = 200;

/// In the order of the report, which puts causes before their effects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    MissingVrf,
    ExtraVrf,
    ExtraPort,
    Target,
    Leak,
    StrayRoute,
    MissingRoute,
    Blocked,
    WeakEnforcement,

    UnusedTarget,
    SharedRd,
    Overlap,
    UnfilteredSite,
    Skipped,

    Unread,
    Unmodelled,
}

#[derive(Clone)]
pub(super) struct Finding {
    pub(super) kind: Kind,
    router: Option<String>,
    vrf: Option<VrfName>,
    place: Option<Place>,
    message: String,
    /// What the message says, for programs.
    details: Map<String, Value>,
}

#[derive(Default)]
pub(super) struct Findings {
    by_kind: BTreeMap<Kind, Vec<Finding>>,
    /// There are more than those listed.
    pub(super) is_cut_short: bool,
}

impl Kind {
    fn as_str(self) -> &'static str {
        match self {
            Self::MissingVrf => "missing-vrf",
            Self::ExtraVrf => "extra-vrf",
            Self::ExtraPort => "extra-port",
            Self::Target => "target",
            Self::Leak => "leak",
            Self::StrayRoute => "stray-route",
            Self::MissingRoute => "missing-route",
            Self::Blocked => "blocked",
            Self::WeakEnforcement => "weak-enforcement",
            Self::UnusedTarget => "unused-target",
            Self::SharedRd => "shared-rd",
            Self::Overlap => "overlap",
            Self::UnfilteredSite => "unfiltered-site",
            Self::Skipped => "skipped",
            Self::Unread => "unread",
            Self::Unmodelled => "unmodelled",
        }
    }
}

impl Finding {
    pub(super) fn new(kind: Kind, message: String) -> Self {
        Self { kind, router: None, vrf: None, place: None, message, details: Map::new() }
    }

    pub(super) fn on(self, router: &str, vrf: Option<VrfName>) -> Self {
        Self { router: Some(router.into()), vrf, ..self }
    }

    /// Without a place, it keeps the one that it has.
    pub(super) fn at(self, place: Option<&Place>) -> Self {
        Self { place: place.cloned().or(self.place), ..self }
    }

    pub(super) fn with(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.details.insert(key.into(), value.into());
        self
    }

    fn json(&self) -> Value {
        let mut all = json!({
            "kind": self.kind.as_str(),
            "router": self.router,
            "vrf": self.vrf.map(|it| it.to_string()),
            "file": self.place.as_ref().map(|it| &*it.file),
            "line": self.place.as_ref().map(|it| it.line),
            "message": self.message,
        });
        self.details.iter().for_each(|(key, value)| all[key] = value.clone());
        all
    }
}

impl Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: ", self.kind.as_str())?;
        match (&self.router, self.vrf) {
            (Some(router), Some(vrf)) => write!(f, "{router} vrf {vrf}: ")?,
            (Some(router), None) => write!(f, "{router}: ")?,
            (None, _) => {}
        }
        write!(f, "{}", self.message)?;
        self.place.iter().try_for_each(|place| write!(f, "\n --> {place}"))
    }
}

impl Findings {
    pub(super) fn push(&mut self, finding: Finding) {
        match self.by_kind.entry(finding.kind).or_default() {
            listed if listed.len() < MOST_LISTED => listed.push(finding),
            _ => self.is_cut_short = true,
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Finding> {
        self.by_kind.values().flatten()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_kind.is_empty()
    }

    pub(super) fn json(&self) -> Value {
        self.iter().map(Finding::json).collect()
    }
}

impl Extend<Finding> for Findings {
    fn extend<T: IntoIterator<Item = Finding>>(&mut self, findings: T) {
        findings.into_iter().for_each(|finding| self.push(finding));
    }
}

/// As `a, b and 7 more`.
pub(super) fn some_of(items: impl IntoIterator<Item = impl Display>) -> String {
    let mut items = items.into_iter();
    let listed: Vec<_> = items.by_ref().take(6).map(|item| item.to_string()).collect();
    match items.count() {
        0 => listed.join(", "),
        more => format!("{} and {more} more", listed.join(", ")),
    }
}
