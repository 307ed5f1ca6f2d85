//! Our hellos.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use weft_types::{Afi, Packet, Transport, VrfName};

use super::{Channel, Discovery, State, all_routers};
use crate::event::Output;
use crate::instance::{Identity, Instance};
use crate::packet::write::Writer;
use crate::packet::{Hello, Message, PORT};

impl Instance {
    pub(crate) fn send_hellos(&mut self, now: Instant, local: Identity) {
        for neighbor in self.neighbors.values_mut() {
            if std::mem::take(&mut neighbor.is_due_hello) {
                for (heard, _) in neighbor.adjacencies.keys() {
                    // On a link, in both families.
                    for afi in Afi::ALL {
                        let channel = heard.link().map_or(*heard, |name| Channel::Link(name, afi));
                        self.channels.entry(channel).and_modify(|own| own.next_hello = now);
                    }
                }
            }
        }
        let due = self.channels.iter().filter_map(|(channel, own)| match own.state {
            State::Active(source) if own.next_hello <= now => {
                let next = now + self.hello_interval(*channel, own);
                Some((*channel, self.hello(*channel, own, source, local), next))
            }
            _ => None,
        });
        // RFC 7552 §6.1: the preferred family goes first.
        let mut due = Vec::from_iter(due);
        due.sort_by_key(|(channel, ..)| channel.afi() != self.config.preferred_family());
        for (channel, packet, next) in due {
            self.out.push(Output::Packet(packet));
            self.channels.entry(channel).and_modify(|own| own.next_hello = next);
        }
    }

    /// §3.5.2.1: a third of the shortest hold time there, if that is less than config says.
    fn hello_interval(&self, channel: Channel, own: &Discovery) -> Duration {
        let holdtimes = self.adjacencies_on(channel).map(|(_, _, adjacency)| adjacency.holdtime);
        let shortest = Duration::from_secs(holdtimes.fold(own.timers.holdtime, u16::min).into());
        Duration::from_secs(own.timers.interval.into()).min(shortest / 3)
    }

    fn hello(&self, channel: Channel, own: &Discovery, source: IpAddr, local: Identity) -> Packet {
        let (afi, is_targeted) = (channel.afi(), channel.link().is_none());
        let is_ipv4_link = afi == Afi::Ipv4 && !is_targeted;
        let mut writer = Writer::new(local.id.into());
        writer.push(&Message::Hello(Hello {
            holdtime: own.timers.holdtime,
            is_targeted,
            wants_targeted: is_targeted && !own.is_guest,
            gtsm: is_ipv4_link && self.config.offers_gtsm(afi),
            transport: local.ipv4.filter(|_| afi == Afi::Ipv4),
            ipv6_transport: local.ipv6.filter(|_| afi == Afi::Ipv6),
            config_sequence: Some(self.config_sequence),
            dual_stack: local.is_dual_stack().then(|| self.config.preference().0),
        }));
        Packet {
            vrf: VrfName::DEFAULT,
            interface: channel.link(),
            source,
            destination: if let Channel::Target(address) = channel {
                address
            } else {
                all_routers(afi)
            },
            ttl: if is_ipv4_link { 1 } else { u8::MAX },
            transport: Transport::Udp { source: PORT, destination: PORT },
            payload: writer.take(),
        }
    }
}
