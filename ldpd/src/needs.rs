//! Our standing requests: to fibd for packets, routes and news, and to TCP for passwords.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use weft_types::{Afi, IfName, Protocol, Subscription, VrfName};

use crate::discovery::{Channel, Discovery};
use crate::event::{Output, Passwords};
use crate::instance::Instance;
use crate::neighbor::Neighbor;

const VRF: VrfName = VrfName::DEFAULT;
/// BGP's routes ride on the labels of their next hops, and need none of their own.
const SOURCES: [Protocol; 4] =
    [Protocol::Connected, Protocol::Static, Protocol::Ospf, Protocol::Rip];

/// As they were last stated.
#[derive(Default)]
pub(crate) struct Needs {
    subscriptions: BTreeSet<Subscription>,
    passwords: Passwords,
    pub synchronized: BTreeSet<IfName>,
    /// Those among them that would stay so without this process.
    kept: BTreeSet<IfName>,
}

impl Instance {
    pub(crate) fn state_needs(&mut self) {
        if !std::mem::take(&mut self.are_needs_stale) {
            return;
        }
        let (subscriptions, passwords) = (self.subscriptions(), self.passwords());
        let changes = subscriptions.symmetric_difference(&self.needs.subscriptions);
        self.out.extend(changes.map(|it| Output::Subscribe(*it, subscriptions.contains(it))));
        self.reach.retain(|to, _| subscriptions.contains(&Subscription::NextHop(VRF, *to)));
        if passwords != self.needs.passwords {
            self.out.push(Output::Passwords(passwords.clone()));
        }
        (self.needs.subscriptions, self.needs.passwords) = (subscriptions, passwords);
    }

    fn subscriptions(&self) -> BTreeSet<Subscription> {
        let mut wanted = BTreeSet::new();
        for (&afi, family) in self.config.families.iter().filter(|(afi, _)| self.runs(**afi)) {
            wanted.extend(SOURCES.map(|source| Subscription::Routes(VRF, afi, source)));
            wanted.extend(family.guests.as_ref().map(|_| Subscription::BackbonePackets(VRF, afi)));
        }
        for &channel in self.channels.keys().filter(|own| self.runs(own.afi())) {
            match channel {
                // A customer's port never takes labelled packets, whatever the config names.
                Channel::Link(name, _) if self.ports.get(&name).is_none_or(|it| it.loopback) => {}
                Channel::Link(name, afi) => {
                    wanted.extend([Subscription::Packets(name, afi), Subscription::Mpls(name)]);
                }
                Channel::Target(address) => wanted.extend([
                    Subscription::BackbonePackets(VRF, channel.afi()),
                    Subscription::NextHop(VRF, address),
                ]),
            }
        }
        let far_ends = self.config.l2vpns.pseudowires().filter_map(|(_, it)| it.far_end().ok());
        let absent = self.restart.absent.values().map(|own| own.transport);
        let tracked =
            self.neighbors.values().map(|own| own.transport).chain(absent).chain(far_ends);
        wanted.extend(tracked.map(|address| Subscription::NextHop(VRF, address)));
        wanted
    }

    /// Until its hello says otherwise, a neighbour is expected to call from its LSR id.
    fn passwords(&self) -> Passwords {
        let mut passwords = BTreeMap::new();
        for (id, config) in &self.config.neighbors {
            let address = self.neighbors.get(id).map_or(IpAddr::from(*id), |own| own.transport);
            passwords.extend(config.password.clone().map(|password| (address, password)));
        }
        passwords
    }

    /// RFC 5443 §2. Of several neighbours on a link one will do, so that a newcomer does not drive
    /// the others' traffic away (§3).
    pub(crate) fn report_synchronization(&mut self) {
        let (mut links, mut kept) = (BTreeSet::new(), BTreeSet::new());
        let helps = |own: &Neighbor| own.session().is_some_and(|session| session.restart.is_some());
        let present = self.neighbors.values().filter_map(|it| Some((it.peer.as_ref()?, helps(it))));
        let absent = self.restart.absent.values().map(|it| (&it.peer, true));
        for (peer, helps) in present.chain(absent).filter(|(peer, _)| peer.is_synchronized) {
            for &(_, link) in peer.profile.sources.iter().filter(|(source, _)| source.is_ipv4()) {
                let channel = self.channels.get(&Channel::Link(link, Afi::Ipv4));
                if channel.is_some_and(Discovery::is_active) {
                    links.insert(link);
                    kept.extend((helps && self.config.restart.asks_for_help()).then_some(link));
                }
            }
        }
        let mut report = |kind: fn(IfName) -> Subscription, old: &mut _, new: BTreeSet<_>| {
            let changes = new.symmetric_difference(old);
            self.out.extend(changes.map(|it| Output::Subscribe(kind(*it), new.contains(it))));
            *old = new;
        };
        report(Subscription::Synchronized, &mut self.needs.synchronized, links);
        report(Subscription::KeptSynchronized, &mut self.needs.kept, kept);
    }
}
