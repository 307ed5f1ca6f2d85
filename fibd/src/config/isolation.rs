//! What a VRF lets its sites send.

use std::collections::BTreeSet;

use weft_config::{Command, Line, Problem, VRF};
use weft_types::RouteTarget;

use super::Config;

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Isolation {
    pub(crate) mode: Option<Mode>,
    pub(crate) pairs: BTreeSet<(RouteTarget, RouteTarget)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    WeakFilter,
    StrongFilter,
    Strong,
}

impl Mode {
    /// As in config.
    pub(crate) fn words(self) -> &'static str {
        match self {
            Self::WeakFilter => "source-filter weak",
            Self::StrongFilter => "source-filter strong",
            Self::Strong => "strong",
        }
    }
}

pub(super) fn commands() -> Vec<Command<Config>> {
    vec![
        Command::set(
            VRF,
            "isolation <strong$pairs|source-filter <weak|strong>$filter>",
            "Forward a site's packet only within a VPN that has both its addresses, or check its source",
            |config, line| {
                isolation(config, line)?.mode = Some(match line.text("filter") {
                    None => Mode::Strong,
                    Some("weak") => Mode::WeakFilter,
                    Some(_) => Mode::StrongFilter,
                });
                Ok(())
            },
        ),
        Command::set(
            VRF,
            "isolation pair RT@one RT@other",
            "Let routes with one target talk with routes with the other, as a hub and its spokes do",
            |config, line| {
                isolation(config, line)?.pairs.insert((line.get("one")?, line.get("other")?));
                Ok(())
            },
        ),
    ]
}

fn isolation<'a>(config: &'a mut Config, line: &Line<'_>) -> Result<&'a mut Isolation, Problem> {
    match line.vrf()? {
        vrf if vrf.is_default() => Err(Problem::new("the default VRF has no sites to keep apart")
            .hint("put this under a customer's VRF")),
        vrf => Ok(&mut config.vrf(vrf).isolation),
    }
}
