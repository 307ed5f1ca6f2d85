//! Who we are and where we greet, as the config and the interfaces have it.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Instant;

use weft_types::{Afi, Interface};

use crate::config::{is_link_local, is_unicast};
use crate::discovery::{Channel, Discovery, State};
use crate::event::Output;
use crate::instance::{Identity, Instance};
use crate::session::Ending;

const NO_IPV6_TRANSPORT: &str = "`address-family ipv6` has no `discovery transport-address`";

impl Instance {
    /// Who we would be, or why LDP cannot run.
    pub(crate) fn wanted_identity(&self) -> Result<Identity, &'static str> {
        let families = &self.config.families;
        if families.is_empty() {
            return Err("there is no `address-family` under `mpls ldp`");
        }
        let id = self.config.router_id.or(self.router_id).ok_or("there is no router id")?;
        let mut identity = Identity { id, ipv4: None, ipv6: None };
        for (afi, family) in families {
            match (afi, family.transport) {
                (_, Some(IpAddr::V4(address))) => identity.ipv4 = Some(address),
                (_, Some(IpAddr::V6(address))) => identity.ipv6 = Some(address),
                (Afi::Ipv4, None) => identity.ipv4 = Some(id),
                (Afi::Ipv6, None) if families.len() == 1 => return Err(NO_IPV6_TRANSPORT),
                (Afi::Ipv6, None) => {}
            }
        }
        Ok(identity)
    }

    /// Brings all into line with the config and the interfaces, whichever of them has changed.
    pub(crate) fn reconcile(&mut self, now: Instant) {
        let new = self.wanted_identity().ok();
        let old = std::mem::replace(&mut self.identity, new);
        for afi in Afi::ALL {
            let [old, new] =
                [old, new].map(|it| it.and_then(|it| Some((it.id, it.transport(afi)?))));
            if old != new {
                let why = new.map_or("LDP has stopped", |_| "our id or transport address changed");
                self.drop_adjacencies(now, &Ending::shutdown(why), |_, own, _| own.afi() == afi);
                self.give_up(now, why, |own| Afi::of(own.transport) == afi);
                self.channels.values_mut().for_each(|own| own.next_hello = now);
            }
            if old.is_some() != new.is_some() {
                self.listen(afi);
            }
        }
        if old.is_some() && new.is_none() {
            self.end_restart();
            self.bindings.clear(&mut self.out);
        }
        if old.is_some() != new.is_some() {
            self.wires.touch_each(self.config.l2vpns.pseudowires().map(|(_, wire)| wire));
        }
        self.reconcile_channels(now);
        self.are_needs_stale = true;

        let addresses = self.ports.values().filter(|port| port.up).flat_map(usable_addresses);
        let addresses = addresses.collect();
        if addresses != self.addresses {
            self.addresses = addresses;
            let peers = self.neighbors.values_mut().filter_map(|neighbor| neighbor.peer.as_mut());
            peers.for_each(|peer| peer.is_due_addresses = true);
        }
    }

    pub(crate) fn runs(&self, afi: Afi) -> bool {
        self.identity.is_some_and(|own| own.transport(afi).is_some())
    }

    pub(crate) fn listen(&mut self, afi: Afi) {
        self.listeners.remove(&afi);
        self.out.push(Output::Listen(afi, self.runs(afi)));
    }

    pub(crate) fn channel_state(&self, channel: Channel) -> State {
        self.check_channel(channel).unwrap_or_else(State::Down)
    }

    fn check_channel(&self, channel: Channel) -> Result<State, String> {
        let afi = channel.afi();
        let transport = self.wanted_identity()?.transport(afi);
        let transport = transport.ok_or(match self.config.families.contains_key(&afi) {
            true => NO_IPV6_TRANSPORT,
            false => "`mpls ldp` lacks its `address-family`",
        })?;
        let state = match channel {
            Channel::Target(address) if address == transport => Err("it is our own address")?,
            Channel::Target(_) => State::Active(transport),
            Channel::Link(name, _) => {
                let port = self.ports.get(&name);
                link_state(port.ok_or("it is not an interface of the default VRF")?, afi)?
            }
        };
        // A neighbour that heard a hello would find the port closed, and wait before it tried again.
        self.listeners.get(&afi).cloned().ok_or("port 646 is not open yet")??;
        Ok(state)
    }

    fn reconcile_channels(&mut self, now: Instant) {
        let (named, mut old) = (self.config.channels(), std::mem::take(&mut self.channels));
        // A target that the config has ceased to name may stay as a guest, if it asked to.
        let is_guest = |channel: &&Channel| match channel {
            Channel::Target(address) if self.config.admits_guest(*address) => {
                self.adjacencies_on(**channel).any(|(.., own)| own.hello.wants_targeted)
            }
            _ => false,
        };
        let guests: BTreeSet<_> = old.keys().filter(is_guest).copied().collect();
        for &channel in named.union(&guests) {
            let (timers, state) = (self.config.timers(channel), self.channel_state(channel));
            let mut own =
                old.remove(&channel).unwrap_or_else(|| Discovery::new(now, timers, state.clone()));
            if own.state != state {
                (own.state, own.since, own.next_hello) = (state, now, now);
            }
            (own.timers, own.is_guest) = (timers, !named.contains(&channel));
            self.channels.insert(channel, own);
        }

        let mut dead = BTreeSet::new();
        for ((channel, _), adjacency) in
            self.neighbors.values_mut().flat_map(|n| &mut n.adjacencies)
        {
            match self.channels.get(channel).filter(|own| own.is_active()) {
                Some(own) => adjacency.negotiate(*channel, own.timers),
                None => _ = dead.insert(*channel),
            }
        }
        for (is_link, why) in [(true, "the interface is down"), (false, "it is no longer a target")]
        {
            self.drop_adjacencies(now, &Ending::shutdown(why), |_, own, _| {
                own.link().is_some() == is_link && dead.contains(&own)
            });
        }
    }
}

fn link_state(port: &Interface, afi: Afi) -> Result<State, &'static str> {
    let mut addresses = usable_addresses(port);
    match afi {
        _ if !port.up => Err("its link is down"),
        _ if port.loopback => Ok(State::Loopback),
        Afi::Ipv4 => {
            addresses.find(IpAddr::is_ipv4).map(State::Active).ok_or("it has no IPv4 address")
        }
        // RFC 7552 §5.1
        Afi::Ipv6 => {
            let source = addresses.find(|it| is_link_local(*it));
            source.map(State::Active).ok_or("it has no link-local address")
        }
    }
}

fn usable_addresses(port: &Interface) -> impl Iterator<Item = IpAddr> {
    let addresses = port.addresses.iter().map(|address| address.addr());
    addresses.filter(|address| is_unicast(*address) || is_link_local(*address))
}
