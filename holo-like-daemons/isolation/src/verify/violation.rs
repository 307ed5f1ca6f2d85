//! What shows that a property does not hold, in the design's own terms.

use std::fmt;
use std::net::IpAddr;

use super::mode::{Filter, Forwarding};
use super::overlay::Route;
use super::prefix::{self, Address, Prefix};
use super::property::Property;
use super::space::{Rank, Space, Zone};
use crate::design::{ClassId, Design, Name};

/// About one address. A hub may expose it to every VPN.
const MOST_LINES: usize = 8;

#[derive(Clone, Debug)]
pub(super) struct Violation {
    pub(super) property: Property,
    pub(super) message: String,
    /// No packet shows a design's shape.
    pub(super) packet: Option<Packet>,
    pub(super) lines: Vec<Line>,
    pub(super) remedy: Remedy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Packet {
    pub(super) from: ClassId,
    pub(super) source: IpAddr,
    pub(super) destination: IpAddr,
    /// Where it arrives, unless it is dropped.
    pub(super) to: Option<ClassId>,
    /// Where it should have.
    pub(super) instead_of: Option<ClassId>,
}

/// A line of the design, and what it has to do with the matter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Line {
    pub(super) number: u32,
    pub(super) text: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Remedy {
    Filter(Filter),
    Forwarding(Forwarding),
    /// No setting helps.
    Edit(String),
}

impl fmt::Display for Remedy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Filter(filter) => write!(f, "--source-filter {filter}"),
            Self::Forwarding(forwarding) => write!(f, "--forwarding {forwarding}"),
            Self::Edit(advice) => f.write_str(advice),
        }
    }
}

impl Line {
    pub(super) fn of_class(design: &Design, class: ClassId, fact: &str) -> Self {
        Self { number: design[class].line, text: format!("{} {fact}", design.class_name(class)) }
    }
}

impl Space<'_> {
    pub(super) fn address(&self, address: Address) -> IpAddr {
        prefix::address(self.afi, address)
    }

    pub(super) fn prefix_text(&self, prefix: Prefix) -> String {
        format!("{}/{}", self.address(prefix.first), prefix.length)
    }

    pub(super) fn vpn_name(&self, vpn: Rank) -> &Name {
        &self.design[self.vpns[vpn].id].name
    }

    pub(super) fn packet(
        &self,
        from: ClassId,
        source: Address,
        destination: Address,
        to: Option<ClassId>,
    ) -> Packet {
        let (source, destination) = (self.address(source), self.address(destination));
        Packet { from, source, destination, to, instead_of: None }
    }

    /// An address of a zone, if possible one that a host could have.
    pub(super) fn host(&self, zone: &Zone) -> Address {
        self.host_near(zone, self.cells_of(zone).next().map_or(0, |cell| cell.first), |_| true)
    }

    /// The same, among those that serve as well as `found` does.
    pub(super) fn host_near(
        &self,
        zone: &Zone,
        found: Address,
        serves: impl Fn(Address) -> bool,
    ) -> Address {
        let examples = prefix::examples(self.afi).filter(|_| found == 0 || zone.vpns.is_empty());
        let mut hosts = examples.chain([prefix::first_host(self.afi, found)]);
        let is_inside = |address| std::ptr::eq(self.zone_at(zone.class, address), zone);
        hosts.find(|address| is_inside(*address) && serves(*address)).unwrap_or(found)
    }

    /// The lines in which a class exposes an address.
    pub(super) fn lines_about(&self, class: ClassId, address: Address) -> Vec<Line> {
        let own = self.member(class).prefixes.iter().rev();
        let around = own.filter(|(prefix, _)| (prefix.first..=prefix.last()).contains(&address));
        let line = |&(prefix, vpn)| self.line_of(Route { prefix, class, vpn });
        let mut lines: Vec<_> = around.take(MOST_LINES).map(line).collect();
        if lines.is_empty() {
            let fact = format!("exposes {} to no VPN", self.address(address));
            lines.push(Line::of_class(self.design, class, &fact));
        }
        lines.sort_by_key(|line| line.number);
        lines
    }

    pub(super) fn line_of(&self, Route { prefix, class, vpn }: Route) -> Line {
        let fact = format!("exposes {} to {}", self.prefix_text(prefix), self.vpn_name(vpn));
        let line = Line::of_class(self.design, class, &fact);
        let exposures = self.design[class].exposures.iter();
        let exposed = (exposures
            .filter(|it| it.vpn == self.vpns[vpn].id)
            .flat_map(|it| &it.prefixes))
        .find(|it| it.prefix.addr() == self.address(prefix.first) && prefix == it.prefix.into());
        Line { number: exposed.map_or(line.number, |exposed| exposed.line), ..line }
    }
}
