//! How the provider forwards and filters.

use std::fmt;

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::Args)]
pub(crate) struct Mode {
    /// The tables that the provider keeps
    #[arg(long, value_enum, default_value_t, value_name = "TABLES")]
    pub(crate) forwarding: Forwarding,
    /// The source addresses that the provider lets a site use
    #[arg(long = "source-filter", value_enum, default_value_t)]
    pub(crate) filter: Filter,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub(crate) enum Forwarding {
    /// One for each interface class, with the destinations of all its VPNs
    #[default]
    PerSite,
    /// One for each VPN of a class; the site chooses into which it sends
    PerVpn,
    /// A packet sees only the VPNs to which its source is exposed
    SourceDestination,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub(crate) enum Filter {
    /// Any
    #[default]
    None,
    /// Those exposed to a VPN of the table
    Weak,
    /// Those exposed to a VPN that the receiver is in too
    Strong,
}

/// As it is typed.
fn spell(value: &impl ValueEnum, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    f.pad(value.to_possible_value().ok_or(fmt::Error)?.get_name())
}

impl fmt::Display for Forwarding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        spell(self, f)
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        spell(self, f)
    }
}
