//! The verifier against a brute-force model, the paper's figures, and its table.

mod figures;
mod model;
mod random;
mod scale;
mod table;

use weft_config::Source;

use super::*;

fn design(text: &str) -> Design {
    Design::parse(&Source::new("design.yml", text)).unwrap_or_else(|error| panic!("{error}"))
}

fn verdict(design: &Design, mode: Mode) -> Verdict {
    Network::new(design).unwrap().verify(mode)
}

const fn per_site(filter: Filter) -> Mode {
    Mode { forwarding: Forwarding::PerSite, filter }
}

/// The columns of the table in docs/isolation.md.
const COLUMNS: [Mode; 6] = [
    per_site(Filter::None),
    per_site(Filter::Weak),
    per_site(Filter::Strong),
    Mode { forwarding: Forwarding::SourceDestination, filter: Filter::None },
    Mode { forwarding: Forwarding::PerVpn, filter: Filter::None },
    Mode { forwarding: Forwarding::PerVpn, filter: Filter::Weak },
];

fn modes() -> impl Iterator<Item = Mode> {
    use clap::ValueEnum;
    let with = |&forwarding| {
        Filter::value_variants().iter().map(move |&filter| Mode { forwarding, filter })
    };
    Forwarding::value_variants().iter().flat_map(with)
}
