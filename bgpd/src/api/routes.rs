//! Routes as messages, each with the reasons for what became of it.

use std::net::IpAddr;
use std::ops::Range;

use ipnet::IpNet;
use tonic::Status;
use weft_proto::v1::{self, bgp_destination, bgp_routes_request};
use weft_proto::{checked, optional_text, vrf_or_default};
use weft_types::{Label, Rd, VrfName};

use super::{family_named, neighbor, path, router, texts};
use crate::packet::{AfiSafi, Key, Membership};
use crate::rib::{self, Path, Rib, Slot, Table, TableId, Unusable, Verdict};
use crate::speaker::{Speaker, within};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Taken,
    Offered,
    Advertised,
}

/// A request for routes, checked.
#[derive(Clone, Copy)]
pub(crate) struct Selection {
    vrf: VrfName,
    table: TableId,
    rd: Option<Rd>,
    prefix: Option<IpNet>,
    address: Option<IpAddr>,
    neighbor: Option<(IpAddr, Side)>,
}

impl TryFrom<v1::BgpRoutesRequest> for Selection {
    type Error = Status;

    fn try_from(request: v1::BgpRoutesRequest) -> Result<Self, Status> {
        use bgp_routes_request::Neighbor::{AdvertisedTo, OfferedBy, ReceivedFrom};
        let vrf = vrf_or_default(&request.vrf)?;
        let family = family_named(request.family)?.unwrap_or(AfiSafi::Ipv4Unicast);
        if !vrf.is_default() && !family.is_unicast() {
            return Err(Status::invalid_argument(format!("only the default VRF has {family}")));
        }
        if request.rd.is_some() && !family.is_vpn() {
            return Err(Status::invalid_argument("only VPN routes have a distinguisher"));
        }
        let neighbor = match request.neighbor {
            Some(ReceivedFrom(address)) => Some((checked("neighbor", &address)?, Side::Taken)),
            Some(OfferedBy(address)) => Some((checked("neighbor", &address)?, Side::Offered)),
            Some(AdvertisedTo(address)) => Some((checked("neighbor", &address)?, Side::Advertised)),
            None => None,
        };
        let rd = request.rd.map(|rd| checked("rd", &rd)).transpose()?;
        let prefix = request.prefix.map(|it| checked::<IpNet>("prefix", &it)).transpose()?;
        let prefix = prefix.map(|prefix| prefix.trunc());
        let address = request.address.map(|it| checked("address", &it)).transpose()?;
        Ok(Self { vrf, table: TableId::of(vrf, family), rd, prefix, address, neighbor })
    }
}

impl Selection {
    /// Those in a range of the table's slots; `None` past its end.
    pub(crate) fn keys(
        &self,
        speaker: &Speaker,
        slots: Range<usize>,
    ) -> Result<Option<Vec<Key>>, Status> {
        if let TableId::Unicast(..) = self.table {
            router(speaker, self.vrf)?;
        }
        if let Some((address, _)) = self.neighbor {
            neighbor(speaker, (self.vrf, address))?;
        }
        let is_wanted = |key: &Key| {
            self.rd.is_none_or(|rd| rd == key.rd)
                && self.prefix.is_none_or(|it| it == key.prefix)
                && self.address.is_none_or(|it| key.prefix.contains(&it))
        };
        let keys = |table: &Table| {
            Some(table.part(slots)?.map(|it| table.key(it)).filter(is_wanted).collect())
        };
        Ok(speaker.rib.table(self.table).and_then(keys))
    }

    /// Puts the keys of all parts in order.
    pub(crate) fn arrange(&self, keys: &mut Vec<Key>) {
        keys.sort_unstable();
        // Of the prefixes that cover an address, the longest comes last.
        keys.reverse();
        keys.dedup_by(|a, b| a == b || (self.address.is_some() && a.rd == b.rd));
        keys.reverse();
    }

    /// `None` if it has no path that was asked for.
    pub(crate) fn destination(&self, speaker: &Speaker, key: Key) -> Option<v1::BgpDestination> {
        let table = speaker.rib.table(self.table)?;
        let slot = table.find(key)?;
        let fates = |peer| Some(table.link(peer)?.outbound.as_ref()?.explain(table, slot));
        let paths = match self.neighbor {
            Some((peer, Side::Advertised)) => {
                let sent = fates(peer)?.into_iter().flatten().enumerate();
                let message = |(rank, (own, seen))| v1::BgpPath {
                    valid: true,
                    best: rank == 0,
                    ..path::message(&own, &seen)
                };
                sent.map(message).collect()
            }
            _ => self.paths(&speaker.rib, table, slot),
        };
        let mut message = v1::BgpDestination {
            rd: optional_text(matches!(self.table, TableId::Vpn(_)).then_some(key.rd)),
            prefix: match self.table {
                TableId::Constraint => Membership::of(key).to_string(),
                _ => key.prefix.to_string(),
            },
            paths,
            ..Default::default()
        };
        if self.prefix.is_some() || self.address.is_some() {
            for ((_, peer), _) in speaker.neighbors.range(within(self.vrf)) {
                let (neighbor, fates) = (peer.to_string(), fates(*peer).unwrap_or_default());
                match fates.iter().find(|fate| fate.is_ok()).or(fates.first()) {
                    Some(Ok(_)) => message.advertised_to.push(neighbor),
                    Some(Err(why)) => message
                        .withheld_from
                        .push(bgp_destination::Withheld { neighbor, reason: why.to_string() }),
                    None => {}
                }
            }
        }
        (!message.paths.is_empty()).then_some(message)
    }

    fn paths(&self, rib: &Rib, table: &Table, slot: Slot) -> Vec<v1::BgpPath> {
        let is_offer = self.neighbor.is_some_and(|(_, side)| side == Side::Offered);
        let is_wanted = |own: &Path| {
            let is_theirs = |(peer, _)| own.giver().is_some_and(|giver| giver.address == peer);
            self.neighbor.is_none_or(is_theirs) && (is_offer || own.shared.refusal.is_none())
        };
        let mut messages = Vec::new();
        for (position, (own, verdict)) in rib.verdicts(self.table, slot).into_iter().enumerate() {
            if !is_wanted(own) {
                continue;
            }
            let shown = own.shared.received.as_ref().filter(|_| is_offer).unwrap_or(&own.shared);
            let mut message = v1::BgpPath {
                valid: !matches!(verdict, Verdict::Unusable(_)),
                best: verdict == Verdict::Best,
                multipath: verdict == Verdict::Multipath,
                stale: own
                    .giver()
                    .is_some_and(|it| table.link(it.address).is_some_and(|link| link.is_stale(it))),
                suppressed: table.is_suppressed(slot),
                not_chosen: match verdict {
                    Verdict::Best | Verdict::Multipath => None,
                    Verdict::Lost(step) => Some(format!("loses on {step}")),
                    Verdict::Unusable(reason) => Some(match table.overlap(slot, own) {
                        Some(it) if reason == Unusable::Overlap => {
                            format!("{reason}: {}", it.earlier)
                        }
                        _ => reason.to_string(),
                    }),
                },
                imported_from: optional_text(rib.imported_from(self.table, own)),
                igp_cost: rib::cost(own).ok(),
                local_label: table
                    .local_label(slot)
                    .filter(|_| verdict == Verdict::Best)
                    .map(Label::get),
                not_exported: rib.export_obstacle(self.table, slot, position),
                ..path::message(own, &shown.attributes)
            };
            if let TableId::Vpn(afi) = self.table {
                message.imported_into = texts(rib.takers(afi, slot, own));
                message.not_imported = match rib.importers_of(afi, &own.shared).len() {
                    0 => own.giver().map(|_| "no VRF imports its route targets".into()),
                    _ if rib::lacks_label_path(own) => {
                        Some(Unusable::Unlabelled(own.shared.attributes.next_hop).to_string())
                    }
                    all if all == message.imported_into.len() => None,
                    _ => Some("a `route-map vpn import` denies it".into()),
                };
            }
            messages.push(message);
        }
        // As in FRR, the best is one of the paths that share the load.
        let shares = messages.iter().any(|it| it.multipath);
        messages.iter_mut().for_each(|it| it.multipath |= shares && it.best);
        messages.sort_by(|a, b| (!a.best, &a.next_hop).cmp(&(!b.best, &b.next_hop)));
        messages
    }
}
