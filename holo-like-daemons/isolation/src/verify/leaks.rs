//! Isolation and source address assurance (§III-C). Each is broken by a packet that takes a route
//! of a VPN to which its source is not exposed.

use std::ptr;

use super::peers::{Crowd, Peers};
use super::prefix::Address;
use super::property::Property;
use super::space::{Space, Zone, meet};
use super::violation::{Remedy, Violation};
use super::{ENOUGH, Filter, Forwarding, Mode};

/// At most one violation of each property from each zone.
pub(super) fn search(peers: &Peers<'_>, mode: Mode) -> Vec<Violation> {
    let space = peers.space;
    let mut found = Vec::new();
    for property in
        [Property::WeakIsolation, Property::StrongIsolation, Property::Ssaa, Property::Wsaa]
    {
        let mut leaks: Vec<Leak<'_>> = Vec::new();
        for leak in space.zones.iter().filter_map(|from| leak_from(peers, mode, property, from)) {
            let is_reply = |to: &Leak<'_>| ptr::eq(to.from, leak.to) && ptr::eq(to.to, leak.from);
            if leak.reply.is_none() || !leaks.iter().any(is_reply) {
                leaks.push(leak);
            }
            if leaks.len() == ENOUGH {
                break;
            }
        }
        found.extend(leaks.iter().map(|leak| leak.describe(space, mode, property)));
    }
    found
}

struct Leak<'a> {
    from: &'a Zone,
    to: &'a Zone,
    destination: Address,
    /// Where a reply arrives, if the property is about both directions.
    reply: Option<Address>,
}

fn leak_from<'a>(
    peers: &Peers<'a>,
    mode: Mode,
    property: Property,
    from: &'a Zone,
) -> Option<Leak<'a>> {
    let space = peers.space;
    let open = space.open_to(mode, from);
    let confirm = |to: &'a Zone| {
        let destination = space.reached(mode, from, to)?;
        let reply = match property {
            Property::WeakIsolation => Some(space.reached(mode, to, from)?),
            _ => None,
        };
        Some(Leak { from, to, destination, reply })
    };
    let shares_no_vpn = |to: &&Zone| !meet(&from.vpns, &to.vpns);
    let may_share_none = |crowd: &Crowd<'_>| !meet(&from.vpns, crowd.exposed_to);
    match (property, mode.filter) {
        // A reply, like the strong filter, needs the receiver to be in a VPN of the source.
        (Property::WeakIsolation, _) | (Property::StrongIsolation, Filter::Strong) => {
            peers.acquaintances(from, open, may_share_none).filter(shares_no_vpn).find_map(confirm)
        }
        (Property::StrongIsolation, _) => peers
            .strangers(from, open, may_share_none)
            .flatten()
            .filter(shares_no_vpn)
            .find_map(confirm),
        // That filter is SSAA, put into practice.
        (_, Filter::Strong) => None,
        (Property::Wsaa, _) if !from.vpns.is_empty() => None,
        _ => (peers.strangers(from, open, |crowd| !meet(&from.vpns, crowd.member_of)).flatten())
            .filter(|to| !meet(&from.vpns, &space.member(to.class).vpns))
            .find_map(confirm),
    }
}

impl Leak<'_> {
    fn describe(&self, space: &Space<'_>, mode: Mode, property: Property) -> Violation {
        let Self { from, to, .. } = *self;
        let goes = |mode, address| space.arrives(mode, from, address, to.class);
        let returns = |mode, address| space.arrives(mode, to, address, from.class);
        let destination = space.host_near(to, self.destination, |it| goes(mode, it));
        let source = match self.reply {
            Some(reply) => space.host_near(from, reply, |it| returns(mode, it)),
            None => space.host(from),
        };
        let stops = |mode: &Mode| {
            !goes(*mode, destination) || self.reply.is_some() && !returns(*mode, source)
        };
        // Source/destination forwarding stops every leak (Theorem 4.4).
        let filters = [Filter::Weak, Filter::Strong].map(|filter| Mode { filter, ..mode });
        let remedy = (filters.into_iter().find(stops).map(|mode| Remedy::Filter(mode.filter)))
            .unwrap_or(Remedy::Forwarding(Forwarding::SourceDestination));
        let message = if from.vpns.is_empty() {
            "the source is exposed to no VPN"
        } else if self.reply.is_some() {
            "no VPN has both addresses, yet packets pass both ways"
        } else if meet(&from.vpns, &space.member(to.class).vpns) {
            "no VPN has both addresses"
        } else {
            "the receiver is in no VPN of the source"
        };
        let mut lines = space.lines_about(from.class, source);
        lines.extend(space.lines_about(to.class, destination));
        let packet = space.packet(from.class, source, destination, Some(to.class));
        Violation { property, message: message.into(), packet: Some(packet), lines, remedy }
    }
}
