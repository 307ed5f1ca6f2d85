//! A program's shares of its own bandwidth. They are grafted on the owner's classes as children.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::RangeInclusive;

use ipnet::IpNet;
use tonic::Status;
use weft_dataplane::{ClassSpec, Matcher};
use weft_proto::v1::{self, vpn_division, vpn_router};
use weft_proto::{checked, optional_text};
use weft_types::{IfName, VrfName};

use super::{Programs, expiry, invalid};
use crate::config::Config;
use crate::config::matcher::{WITH_PORTS, covers};
use crate::config::policy::Place;
use crate::config::qos::{Class, Customer, MOST_CLASSES, Qos, Rate};
use crate::daemon::Fibd;

const MOST_SHARES: usize = 16;
const LEAST_RATE: u64 = 1000;

/// One of the owner's classes.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Reservation {
    pub(super) place: IfName,
    class: String,
}

#[derive(PartialEq)]
pub(super) struct Share {
    name: VrfName,
    rate: u64,
    ceiling: Option<u64>,
    matcher: Matcher,
}

impl fmt::Display for Reservation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.place, self.class)
    }
}

/// Whether a class takes this VRF's packets alone. A promise of delay is the owner's to keep.
fn is_divisible(config: &Config, class: &Class, vrf: VrfName) -> bool {
    let is_own = match class.customer {
        Some(customer) => customer == Customer::Vrf(vrf),
        None => (class.tunnel.and_then(|name| config.interfaces.get(&name)))
            .is_some_and(|tunnel| tunnel.vrf == vrf),
    };
    is_own && class.takes_packets && !class.is_share && class.spec.delay.is_none()
}

fn qos_at(config: &Config, place: IfName) -> Option<&Qos> {
    config.policies.get(&Place::Interface(place))?.qos.as_ref()
}

/// Each of a VRF's reservations, with its scheduler and its index there.
fn reservations(config: &Config, vrf: VrfName) -> impl Iterator<Item = (Reservation, &Qos, usize)> {
    let schedulers = config.policies.iter().filter_map(|(place, policy)| match place {
        Place::Interface(name) => Some((*name, policy.qos.as_ref()?)),
        Place::Vrf(_) => None,
    });
    schedulers.flat_map(move |(place, qos)| {
        let own = qos.classes.iter().enumerate().filter(move |it| is_divisible(config, it.1, vrf));
        own.map(move |(index, class)| {
            (Reservation { place, class: class.name.clone() }, qos, index)
        })
    })
}

/// What the owner's own children leave of a class.
fn spare_rate(qos: &Qos, index: usize) -> u64 {
    let children = qos.classes.iter().filter(|it| it.spec.parent == Some(index) && !it.is_share);
    qos.classes[index].spec.rate.saturating_sub(children.map(|it| it.spec.rate).sum())
}

/// The classes for some shares, if their parent has room for them.
fn children(qos: &Qos, index: usize, shares: &[Share]) -> Result<Vec<Class>, String> {
    let (parent, spare) = (&qos.classes[index], spare_rate(qos, index));
    let sum = shares.iter().fold(0, |sum, it| it.rate.saturating_add(sum));
    if sum > spare {
        return Err(format!("the shares come to {}, and there are {}", Rate(sum), Rate(spare)));
    }
    let child = |share: &Share| {
        let matcher = within(&share.matcher, &parent.matcher)
            .ok_or_else(|| format!("{} is not within what the reservation is for", share.name))?;
        Ok(Class {
            name: format!("{}/({})", parent.name, share.name),
            spec: ClassSpec {
                parent: Some(index),
                rate: share.rate,
                ceiling: share.ceiling,
                delay: None,
            },
            matcher,
            is_share: true,
            ..*parent
        })
    };
    shares.iter().map(child).collect()
}

/// What fits both, if the inner one asks for nothing beyond the outer.
fn within(own: &Matcher, outer: &Matcher) -> Option<Matcher> {
    fn field<T: Clone>(
        own: &Option<T>,
        outer: &Option<T>,
        covers: impl Fn(&T, &T) -> bool,
    ) -> Option<Option<T>> {
        let is_within = own.as_ref().zip(outer.as_ref()).is_none_or(|it| covers(it.1, it.0));
        is_within.then(|| own.clone().or(outer.clone()))
    }
    let contains = |outer: &IpNet, own: &IpNet| outer.contains(own);
    Some(Matcher {
        vrf: None,
        source: field(&own.source, &outer.source, contains)?,
        destination: field(&own.destination, &outer.destination, contains)?,
        protocol: field(&own.protocol, &outer.protocol, u8::eq)?,
        source_ports: field(&own.source_ports, &outer.source_ports, covers)?,
        destination_ports: field(&own.destination_ports, &outer.destination_ports, covers)?,
        dscp: field(&own.dscp, &outer.dscp, u8::eq)?,
    })
}

fn read_ports(ports: vpn_division::Ports) -> Result<RangeInclusive<u16>, Status> {
    let range = ports.first.try_into().and_then(|first| Ok(first..=ports.last.try_into()?));
    range.ok().filter(|it| !it.is_empty()).ok_or_else(|| invalid("ports: not a range of ports"))
}

fn read_share(share: vpn_division::Share) -> Result<Share, Status> {
    let prefix = |field, text: Option<String>| {
        text.map(|text| checked::<IpNet>(field, &text).map(|it| it.trunc())).transpose()
    };
    let number = |field: &str, value: Option<u32>, most: u8| match value {
        Some(value) if value > most.into() => Err(invalid(format!("{field}: use 0 to {most}"))),
        value => Ok(value.map(|it| it as u8)),
    };
    let matcher = Matcher {
        vrf: None,
        source: prefix("source", share.source)?,
        destination: prefix("destination", share.destination)?,
        protocol: number("protocol", share.protocol, u8::MAX)?,
        source_ports: share.source_ports.map(read_ports).transpose()?,
        destination_ports: share.destination_ports.map(read_ports).transpose()?,
        dscp: number("dscp", share.dscp, 63)?,
    };
    let has_ports = matcher.source_ports.is_some() || matcher.destination_ports.is_some();
    if has_ports && matcher.protocol.is_none_or(|it| !WITH_PORTS.contains(&it)) {
        return Err(invalid("protocol: ports need that of TCP, UDP or SCTP"));
    } else if share.rate < LEAST_RATE || share.ceiling.is_some_and(|it| it < share.rate) {
        return Err(invalid(format!("rate: use {LEAST_RATE} or more, up to the ceiling")));
    }
    let name = checked("name", &share.name)?;
    Ok(Share { name, rate: share.rate, ceiling: share.ceiling, matcher })
}

impl Programs {
    /// Shares for which the owner's config has no room wait until it has, or until they lapse.
    pub(crate) fn graft(&self, config: &mut Config, concerns: impl Fn(IfName) -> bool) {
        for (vrf, program) in &self.by_vrf {
            for (reservation, (shares, _)) in
                program.shares.iter().filter(|it| concerns(it.0.place))
            {
                let classes = qos_at(config, reservation.place).and_then(|qos| {
                    let index = qos.classes.iter().position(|it| it.name == reservation.class)?;
                    let has_room = qos.classes.len() + shares.len() <= MOST_CLASSES;
                    let is_allowed = has_room && is_divisible(config, &qos.classes[index], *vrf);
                    children(qos, index, shares).ok().filter(|_| is_allowed)
                });
                let policy = config.policies.get_mut(&Place::Interface(reservation.place));
                if let Some((qos, classes)) = policy.and_then(|it| it.qos.as_mut()).zip(classes) {
                    qos.classes.extend(classes);
                }
            }
        }
    }
}

impl Fibd {
    pub(super) fn divide(&mut self, division: v1::VpnDivision) -> Result<(), Status> {
        let (vrf, until) = (self.router(&division.router)?, expiry(division.seconds)?);
        let (reservation, qos, index) = reservations(&self.config, vrf)
            .find(|(reservation, ..)| reservation.to_string() == division.reservation)
            .ok_or_else(|| Status::not_found(format!("{vrf} has no such reservation")))?;
        let others = qos.classes.iter().filter(|it| !it.is_share || it.spec.parent != Some(index));
        if division.shares.len() > MOST_SHARES.min(MOST_CLASSES - others.count()) {
            let message = format!("shares: the most is {MOST_SHARES}, while the port has room");
            return Err(Status::resource_exhausted(message));
        }
        let shares: Vec<_> =
            division.shares.into_iter().map(read_share).collect::<Result<_, _>>()?;
        if BTreeSet::from_iter(shares.iter().map(|it| it.name)).len() < shares.len() {
            return Err(invalid("name: two shares have the same"));
        }
        children(qos, index, &shares).map_err(Status::failed_precondition)?;
        let (place, known) = (reservation.place, &mut self.programs.of(vrf).shares);
        let is_same = known.get(&reservation).is_some_and(|(old, _)| *old == shares);
        known.insert(reservation, (shares, until));
        self.programs.redivided.extend((!is_same).then_some(place));
        Ok(())
    }

    pub(super) fn redivide(&mut self, name: IfName) {
        let policy = self.config.policies.get_mut(&Place::Interface(name));
        let Some(qos) = policy.and_then(|it| it.qos.as_mut()) else { return };
        qos.classes.retain(|class| !class.is_share);
        let owners = qos.classes.len();
        self.programs.graft(&mut self.config, |place| place == name);
        self.reinstall_qos(Place::Interface(name), owners);
    }

    pub(super) fn describe_reservations(&self, vrf: VrfName) -> Vec<vpn_router::Reservation> {
        let describe = |(reservation, qos, index): (Reservation, &Qos, usize)| {
            let stats =
                self.queue_id(reservation.place).and_then(|id| self.dataplane.qos_stats(id));
            let classes = qos.classes.iter().zip(stats.unwrap_or_default().classes);
            let shares = classes.filter(|(it, _)| it.is_share && it.spec.parent == Some(index));
            let shares = shares.map(|(class, stats)| vpn_router::Usage {
                name: class.name[reservation.class.len()..].trim_matches(['/', '(', ')']).into(),
                rate: class.spec.rate,
                sent_bytes: stats.sent_bytes,
                dropped_packets: stats.dropped_packets,
            });
            let mut links = qos.classes[index].tunnel.into_iter().chain([reservation.place]);
            let is_own = |name: &IfName| self.own_interface(vrf, name.as_str()).is_ok();
            vpn_router::Reservation {
                name: reservation.to_string(),
                interface: optional_text(links.find(is_own)),
                rate: spare_rate(qos, index),
                shares: shares.collect(),
            }
        };
        reservations(&self.config, vrf).map(describe).collect()
    }
}
