//! LSP ping and trace (RFC 8029), also inside pseudowires (RFC 5085).
//!
//! | | |
//! |---|---|
//! | `packet` | bytes and messages |
//! | `answer`, `lsr` | what a request is told: the RFC's steps, and this router's facts |
//! | `start` | the paths that begin here |
//! | `walk` | which requests a ping or a trace sends, and what it makes of the replies |

mod answer;
mod lsr;
mod packet;
mod start;
#[cfg(test)]
mod tests;
mod walk;

use std::net::IpAddr;
use std::time::{Duration, Instant, SystemTime};

use foldhash::HashMap;
use ipnet::IpNet;
use tokio::sync::oneshot;
use weft_dataplane::{Departure, DropReason, ECHO_PORT, Echo, HeardEcho, InterfaceId, VrfId};
use weft_l2vpn::L2vpn;
use weft_types::{Afi, IfName, Rd, VrfName};

use crate::config::is_link_local;
use crate::daemon::Fibd;
use crate::interfaces::Interface;
use answer::Lsr as _;
use answer::Operation;
use packet::{Body, Header, Outcome};
pub(crate) use start::{Start, Subject};
pub(crate) use walk::{Ping, Probe, Trace, Walk};

const MOST_AWAITED: usize = 1024;
/// DSCP CS6.
const NETWORK_CONTROL: u8 = 0xc0;

#[derive(Default)]
pub(crate) struct Echoes {
    /// Those under which BGP exports each VRF's routes.
    pub(crate) distinguishers: HashMap<(VrfName, Afi), Rd>,
    /// By the sender's handle, which a stranger cannot guess.
    awaited: HashMap<u32, (Instant, oneshot::Sender<Reply>)>,
}

#[derive(Debug)]
pub(crate) struct Reply {
    from: IpAddr,
    outcome: Outcome,
    body: Body,
    took: Duration,
}

/// RFC 4446 §3.2
fn pseudowire_type(vpn: &L2vpn) -> u16 {
    if vpn.is_tagged { 4 } else { 5 }
}

/// RFC 5905 §6
fn timestamp() -> u64 {
    const SECONDS_TO_1970: u64 = 2_208_988_800;
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let fraction = (u64::from(now.subsec_nanos()) << 32) / 1_000_000_000;
    ((now.as_secs() + SECONDS_TO_1970) << 32) | fraction
}

impl Fibd {
    pub(crate) fn send_probe(&mut self, probe: Probe) -> Result<oneshot::Receiver<Reply>, String> {
        let Probe { start, destination, departure, sequence, size, mut body } = probe;
        let awaited = &mut self.echoes.awaited;
        awaited.retain(|_, (_, reply)| !reply.is_closed());
        if awaited.len() >= MOST_AWAITED {
            return Err("too many requests await their replies".into());
        }
        let header = Header {
            flags: packet::VALIDATE_FECS,
            kind: packet::REQUEST,
            reply_mode: packet::REPLY_BY_UDP,
            handle: fastrand::u32(..),
            sequence,
            sent: timestamp(),
            ..Header::default()
        };
        // IP with its router alert, UDP, and the pad's own header.
        let overhead = if destination.is_ipv4() { 24 } else { 48 } + 8 + 4;
        let room = usize::from(size).saturating_sub(overhead + header.message(&body).len()) & !3;
        body.pad = (room > 0).then(|| vec![packet::DROP_PAD; room]);
        let echo = Echo {
            is_on_channel: start.is_on_channel,
            source: start.source,
            destination,
            class: 0,
            ports: [ECHO_PORT; 2],
            message: header.message(&body).into(),
        };
        let (sender, reply) = oneshot::channel();
        awaited.insert(header.handle, (Instant::now(), sender));
        self.dataplane.send_echo(&echo, &departure).map_err(|why| format!("cannot send: {why}"))?;
        Ok(reply)
    }

    pub(crate) fn take_echoes(&mut self) {
        for heard in self.dataplane.take_echoes() {
            let verdict = match Header::read(&heard.echo.message) {
                Ok((header, tlvs)) if heard.is_request && header.kind == packet::REQUEST => {
                    self.answer_echo(&heard, header, tlvs)
                }
                Ok((header, tlvs)) if !heard.is_request && header.kind == packet::REPLY => {
                    self.accept_reply(heard.echo.source, header, tlvs)
                }
                Ok(_) => Err(DropReason::NoListener),
                Err(_) => Err(DropReason::Malformed),
            };
            if let Err(reason) = verdict {
                self.dataplane.count_drop(VrfId::DEFAULT, reason);
            }
        }
    }

    fn accept_reply(
        &mut self,
        from: IpAddr,
        header: Header,
        tlvs: &[u8],
    ) -> Result<(), DropReason> {
        let body = Body::read(tlvs).map_err(|_| DropReason::Malformed)?;
        let (sent, waiter) =
            self.echoes.awaited.remove(&header.handle).ok_or(DropReason::NoListener)?;
        let reply = Reply { from, outcome: header.outcome, body, took: sent.elapsed() };
        waiter.send(reply).map_err(|_| DropReason::NoListener)
    }

    /// RFC 8029 §4.5
    fn answer_echo(&self, heard: &HeardEcho, asked: Header, tlvs: &[u8]) -> Result<(), DropReason> {
        let is_alive = heard.labels().next().is_some_and(|(_, ttl)| ttl > 1);
        if asked.flags & packet::ONLY_IF_EXPIRED != 0 && is_alive {
            return Ok(());
        }
        let request = &heard.echo;
        let interface = self.interface_by_id(heard.interface).ok_or(DropReason::InterfaceDown)?;
        let address = self.echo_source(Afi::of(request.source), interface.1);
        let address = address.ok_or(DropReason::NoSourceAddress)?;
        let visit = lsr::Visit { fibd: self, heard, interface, address };
        let labels: Vec<_> = heard.labels().map(|(label, _)| label).collect();

        let (departure, is_on_channel) = match asked.reply_mode {
            packet::REPLY_BY_UDP => (Departure::Routed { has_alert: false }, false),
            packet::REPLY_WITH_ALERT => (Departure::Routed { has_alert: true }, false),
            packet::REPLY_ON_CHANNEL => {
                let innermost = labels.last().and_then(|label| visit.operation(*label, None));
                let Some(Operation::IntoPseudowire(name)) = innermost else {
                    return Err(DropReason::NoPath);
                };
                let starts = self.starts(Subject::Pseudowire(name), None).unwrap_or_default();
                let back = starts.first().ok_or(DropReason::NoPath)?;
                (back.departure(u8::MAX, true), back.is_on_channel)
            }
            _ => return Ok(()),
        };
        let (outcome, mut body) = answer::answer(&visit, &labels, tlvs);
        let header =
            Header { flags: 0, kind: packet::REPLY, outcome, received: timestamp(), ..asked };
        let reply = Echo {
            is_on_channel,
            source: address,
            destination: request.source,
            class: body.reply_class.take().unwrap_or(NETWORK_CONTROL),
            ports: [ECHO_PORT, request.ports[0]],
            message: header.message(&body).into(),
        };
        // The data plane counts what it cannot send.
        let _ = self.dataplane.send_echo(&reply, &departure);
        Ok(())
    }

    fn interface_by_id(&self, id: InterfaceId) -> Option<(IfName, &Interface)> {
        let name = self.interfaces.name(id)?;
        Some((name, self.interfaces.by_name.get(&name)?))
    }

    /// The address that best names this router: its id, a loopback's, or else the interface's.
    fn echo_source(&self, afi: Afi, interface: &Interface) -> Option<IpAddr> {
        let id = self.vrfs.get(&VrfName::DEFAULT).and_then(|vrf| vrf.router_id).map(IpAddr::from);
        let id = id.filter(|id| self.rib.owns(VrfName::DEFAULT, *id));
        let all = self.interfaces.of_vrf(VrfName::DEFAULT).map(|(_, it)| &it.state);
        let holders = all.filter(|it| it.loopback && it.up).chain([&interface.state]);
        let mut addresses =
            id.into_iter().chain(holders.flat_map(|it| &it.addresses).map(IpNet::addr));
        addresses.find(|it| Afi::of(*it) == afi && !is_link_local(*it))
    }
}
