//! LSP ping's packets (RFC 8029): which are taken out of the stream, and how fibd's own leave.

use std::mem;
use std::net::IpAddr;

use bytes::Bytes;
use weft_types::{Afi, Label};

use super::egress::{Exit, Shim};
use super::route::hash_labelled_flow;
use super::{Origin, Pass, Sender, Step};
use crate::drops::Verdict;
use crate::limit::Limit;
use crate::taps::Sample;
use crate::wire::ethernet;
use crate::wire::ip::Ip;
use crate::wire::mpls::{self, StackEntry};
use crate::{DropReason, Echo, InterfaceId, News, Path, VrfId};

const QUEUE: usize = 256;

#[derive(Clone, Debug)]
pub struct HeardEcho {
    pub echo: Echo,
    /// It came along a label path, and not to an address of this router.
    pub is_request: bool,
    pub interface: InterfaceId,
    /// As it was on the wire.
    pub stack: Vec<u8>,
}

pub enum Departure {
    /// In the default VRF.
    Routed { has_alert: bool },
    /// To a neighbour, under these labels, each with its TTL.
    Along { interface: InterfaceId, next_hop: IpAddr, labels: Vec<(Label, u8)> },
}

/// A path of a label, with all that it pushes, and the destinations whose requests would take it.
pub struct Leg {
    pub path: Path,
    pub destinations: Vec<IpAddr>,
}

#[derive(Default)]
pub(crate) struct Echoes {
    heard: Vec<HeardEcho>,
    requests: Limit<200, 100>,
    replies: Limit<1_000, 100>,
}

impl Echoes {
    pub(crate) fn take(&mut self) -> Vec<HeardEcho> {
        mem::take(&mut self.heard)
    }
}

impl HeardEcho {
    /// Outermost first, each with its TTL.
    pub fn labels(&self) -> impl Iterator<Item = (Label, u8)> {
        mpls::entries(&self.stack).map(|entry| (entry.label, entry.ttl))
    }
}

impl Pass<'_> {
    /// `None` unless it is a request that may be answered.
    #[cold]
    pub(super) fn take_request(
        &mut self,
        origin: Origin,
        stack: &[u8],
        payload: &[u8],
    ) -> Option<Verdict> {
        // RFC 8029 §5: a customer's port has no labels, or is in the customer's VRF.
        let is_core = |id: &_| self.tables.port(*id).is_some_and(|port| port.mpls);
        let is_open = origin.vrf == VrfId::DEFAULT && origin.sender == Sender::Neighbor;
        let id = origin.interface.filter(|id| is_open && is_core(id))?;
        let (ip, is_on_channel) = Echo::request_in(payload)?;
        Some(self.filter_in(id.into(), origin.vrf, &ip).and_then(|()| {
            let echo = Echo::parse(&ip, is_on_channel)?;
            self.hear(HeardEcho { echo, is_request: true, interface: id, stack: stack.into() })
        }))
    }

    pub(super) fn take_reply(&mut self, interface: InterfaceId, ip: &Ip) -> Verdict {
        let echo = Echo::parse(ip, false)?;
        self.hear(HeardEcho { echo, is_request: false, interface, stack: Vec::new() })
    }

    fn hear(&mut self, heard: HeardEcho) -> Verdict {
        if self.is_tracing() {
            self.note(|| Step::Local(VrfId::DEFAULT));
            return Ok(());
        }
        let Echoes { heard: queue, requests, replies } = &mut self.state.echoes;
        if !if heard.is_request { requests.admit(self.now) } else { replies.admit(self.now) } {
            return Err(DropReason::LspEchoRateLimit);
        }
        if queue.len() >= QUEUE {
            return Err(DropReason::ControlQueueFull);
        }
        queue.push(heard);
        self.state.news.insert(News::Echoes);
        Ok(())
    }

    pub(crate) fn send_echo(&mut self, echo: &Echo, departure: &Departure) -> Verdict {
        let origin = Origin::router(VrfId::DEFAULT);
        match *departure {
            Departure::Routed { has_alert } => {
                self.launch(origin, echo.bytes(has_alert), |pass, ip| {
                    pass.send_own(origin, None, ip)
                })
            }
            Departure::Along { interface, next_hop, ref labels } => {
                self.send_along(origin, echo, &Exit { interface, next_hop }, labels)
            }
        }
    }

    fn send_along(
        &mut self,
        origin: Origin,
        echo: &Echo,
        exit: &Exit,
        labels: &[(Label, u8)],
    ) -> Verdict {
        let entries = labels.iter().zip(1..).flat_map(|(&(label, ttl), count)| {
            StackEntry { label, class: 0, bottom: count == labels.len(), ttl }.bytes()
        });
        let packet: Vec<_> = entries.chain(echo.bytes(false)?).collect();
        let ethertype = match labels {
            [] => ethernet::ethertype_of(Afi::of(echo.source)),
            _ => ethernet::MPLS,
        };
        let verdict = match self.room(exit.interface, Shim::default()) {
            Ok(room) if packet.len() > room => Err(DropReason::TooBig),
            Ok(_) => self.transmit(origin, exit, ethertype, |frame| frame.extend(&packet)),
            Err(reason) => Err(reason),
        };
        self.settle(origin, verdict, Sample::Packet(ethertype, &packet));
        verdict
    }

    /// What the tables would do with this label of a request, had it one of these destinations.
    pub(crate) fn legs(&self, heard: &HeardEcho, label: Label, among: &[IpAddr]) -> Vec<Leg> {
        let Some(entry) = self.tables.label(label) else { return Vec::new() };
        let choose = |&destination| {
            let echo = Echo { destination, message: Bytes::new(), ..heard.echo };
            let payload = echo.bytes(false).unwrap_or_default();
            let path = self.choose(entry, |it| hash_labelled_flow(it, &heard.stack, &payload));
            (destination, path)
        };
        let choices: Vec<_> = among.iter().map(choose).collect();
        let leg = |path: &Path| {
            let labels = path.labels.over(&entry.label().map(Into::into).unwrap_or_default())?;
            let own = choices.iter().filter(|(_, chosen)| *chosen == Some(path));
            Some(Leg { path: Path { labels, ..*path }, destinations: own.map(|it| it.0).collect() })
        };
        self.tables.paths(entry).iter().filter(|path| self.is_up(path)).filter_map(leg).collect()
    }
}
