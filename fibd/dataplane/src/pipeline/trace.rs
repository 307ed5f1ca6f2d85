//! A made-up packet's way through the pipeline. It runs with the real tables and a memory of its
//! own, so it sends nothing and leaves no count.

use std::net::IpAddr;
use std::time::Instant;
use std::{mem, ptr};

use ipnet::IpNet;
use weft_types::{Afi, Label, RouteTarget};

use super::{Frame, Origin, Pass, Pipeline, Sender};
use crate::wire::ethernet::{self, Ethernet};
use crate::wire::icmp;
use crate::wire::ip::{self, Header, Ip, TCP, UDP};
use crate::wire::offload::{self, Offload};
use crate::wire::transport::{self, TCP_HEADER, UDP_HEADER};
use crate::{
    DropReason, Entry, Framing, InterfaceId, Membership, Path, Rule, Rules, Scope, Tables, VrfId,
};

#[derive(Clone, Debug)]
pub struct Specimen {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// Without one, it is an echo request.
    pub protocol: Option<u8>,
    pub ports: [u16; 2],
    pub dscp: u8,
    pub ttl: u8,
    pub size: u16,
    pub may_fragment: bool,
}

pub enum Start<'a> {
    Router(VrfId, Specimen),
    /// From the neighbour on an interface of any kind.
    Interface(InterfaceId, Specimen),
    /// A frame on a port, to whomever it is addressed.
    Wire(InterfaceId, &'a [u8]),
}

/// A rule is given by its place in its list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    Arrival(InterfaceId),
    Filter {
        at: Scope,
        is_inbound: bool,
        rule: Option<usize>,
    },
    Classified {
        port: InterfaceId,
        rule: usize,
    },
    Source {
        prefix: Option<IpNet>,
        leads_back: bool,
        membership: Membership,
    },
    Lookup {
        vrf: VrfId,
        address: IpAddr,
        prefix: Option<IpNet>,
    },
    Pair {
        membership: Membership,
        shared: Option<RouteTarget>,
    },
    Label(Label),
    /// One of `among`, with the label that goes beneath its own.
    Path {
        path: Path,
        label: Option<Label>,
        among: usize,
    },
    Fragmented {
        mtu: usize,
    },
    Class {
        interface: InterfaceId,
        class: Option<usize>,
    },
    Tunnel(InterfaceId),
    NextHop(InterfaceId, IpAddr),
    /// The kernel takes the last tunnel's outer packet, which is to this address.
    Machine(IpAddr),
    Local(VrfId),
}

#[derive(Debug)]
pub struct Trace {
    pub steps: Vec<Step>,
    /// The first frame that would leave; none if the packet is for this router.
    pub fate: Result<Option<Vec<u8>>, DropReason>,
}

impl Specimen {
    fn packet(&self) -> Result<Vec<u8>, DropReason> {
        let afi = Afi::of(self.source);
        let protocol = self.protocol.unwrap_or(ip::icmp_of(afi));
        let header = Header::new(self.source, self.destination, protocol);
        let header = Header { ttl: self.ttl, class: self.dscp << 2, ..header };
        let least = if protocol == TCP { TCP_HEADER } else { UDP_HEADER };
        let mut payload = vec![0; usize::from(self.size).saturating_sub(header.len()).max(least)];
        match protocol {
            UDP => transport::write_udp(&mut payload, self.ports, Some(header))?,
            _ if protocol == ip::icmp_of(afi) => payload = icmp::echo_request(&header, payload),
            _ => payload[..4].copy_from_slice(self.ports.map(u16::to_be_bytes).as_flattened()),
        }
        let mut packet = header.packet(&payload)?;
        header.write(&mut packet, self.may_fragment)?;
        Ok(packet)
    }
}

impl Pipeline {
    pub(crate) fn trace(&mut self, tables: &Tables, now: Instant, start: Start) -> Trace {
        let mut state = Self::new(0, Box::new(|_| false));
        (state.hasher, state.path_mtus) = (self.hasher.clone(), self.path_mtus.clone());
        state.steps = Some(Vec::new());
        // A copy of the keys would use one of their nonces twice.
        mem::swap(&mut state.esp, &mut self.esp);
        let verdict = Pass { tables, state: &mut state, now }.begin(start);
        mem::swap(&mut state.esp, &mut self.esp);

        let mut sent = None;
        state.outbox.drain(|_, frames| sent = frames.next().map(|it| it[offload::HEADER..].into()));
        let dropped = verdict.err().or_else(|| Some(state.drops().first()?.reason));
        Trace { steps: state.steps.unwrap_or_default(), fate: dropped.map_or(Ok(sent), Err) }
    }
}

impl Pass<'_> {
    #[inline(always)]
    pub(super) fn note(&mut self, step: impl FnOnce() -> Step) {
        #[cold]
        #[inline(never)]
        fn push(steps: &mut Vec<Step>, step: impl FnOnce() -> Step) {
            steps.push(step());
        }
        if let Some(steps) = &mut self.state.steps {
            push(steps, step);
        }
    }

    #[inline(always)]
    pub(super) fn is_tracing(&self) -> bool {
        self.state.steps.is_some()
    }

    #[inline(always)]
    pub(super) fn note_path(&mut self, entry: Entry, path: &Path) {
        let tables = self.tables;
        self.note(|| Step::Path {
            path: *path,
            label: entry.label(),
            among: tables.paths(entry).len(),
        });
    }

    pub(super) fn count_rule<A>(&self, rule: &Rule<A>, ip: &Ip) {
        if !self.is_tracing() {
            rule.count(ip.bytes.len());
        }
    }

    fn begin(&mut self, start: Start) -> Result<(), DropReason> {
        match start {
            Start::Router(vrf, specimen) => {
                self.send_own(Origin::router(vrf), None, &Ip::parse(&specimen.packet()?)?)
            }
            Start::Interface(id, specimen) => {
                let port = self.tables.port(id).ok_or(DropReason::InterfaceDown)?;
                if port.bridge.is_some() {
                    return Err(DropReason::Bridged);
                }
                let ethertype = ethernet::ethertype_of(Afi::of(specimen.source));
                let origin = Origin::new(port.vrf, Some(id), Sender::Neighbor);
                let is_tagged = matches!(port.framing, Framing::VpnId(_));
                let packet = specimen.packet()?;
                self.accept_packet(Origin { is_tagged, ..origin }, port, ethertype, &packet)
            }
            Start::Wire(id, frame) => {
                let destination = self.tables.port(id).ok_or(DropReason::InterfaceDown)?.mac;
                let mut bytes = Vec::new();
                let tag = ethernet::write_untagged(&mut bytes, frame).ok();
                let (header, packet) = Ethernet::parse(if tag.is_some() { &bytes } else { frame })?;
                let bytes = &[&Ethernet { destination, ..header }.bytes()[..], packet].concat();
                self.receive(id, Frame { bytes, offload: Offload::default(), tag });
                Ok(())
            }
        }
    }
}

pub(super) fn place_of<A>(rules: &Rules<A>, rule: &Rule<A>) -> usize {
    rules.rules().iter().take_while(|other| !ptr::eq(*other, rule)).count()
}
