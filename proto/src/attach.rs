//! Conversions for attach.proto.

use tonic::Status;
use weft_types::{
    BfdPeer, BfdState, FarLabel, IfName, Lsp, MacAddress, Packet, Resolution, Signal, Subscription,
    TargetUse, Transport, Vrf,
};

use crate::common::{invalid, label, narrow, next_hops, optional};
use crate::v1::subscription_update::{self, Subject};
use crate::v1::{
    self, bfd_update, lsp_update, packet, pseudowire_update, reach_update, vrf_update,
};
use crate::{checked, optional_text, vrf_or_default};

impl From<&Lsp> for lsp_update::Lsp {
    fn from(lsp: &Lsp) -> Self {
        Self { next_hops: lsp.next_hops.iter().map(Into::into).collect() }
    }
}

impl TryFrom<lsp_update::Lsp> for Lsp {
    type Error = Status;

    fn try_from(message: lsp_update::Lsp) -> Result<Self, Status> {
        Ok(Self { next_hops: next_hops(message.next_hops)? })
    }
}

impl From<Subscription> for Subject {
    fn from(subscription: Subscription) -> Self {
        match subscription {
            Subscription::Routes(vrf, afi, protocol) => Self::Routes(subscription_update::Routes {
                vrf: vrf.to_string(),
                afi: v1::Afi::from(afi).into(),
                protocol: v1::Protocol::from(protocol).into(),
            }),
            Subscription::NextHop(vrf, address) => Self::NextHop(subscription_update::NextHop {
                vrf: vrf.to_string(),
                address: address.to_string(),
            }),
            Subscription::Packets(interface, afi) => Self::Packets(subscription_update::Packets {
                interface: interface.to_string(),
                afi: v1::Afi::from(afi).into(),
            }),
            Subscription::Mpls(interface) => Self::Mpls(interface.to_string()),
            Subscription::Synchronized(interface) => Self::Synchronized(interface.to_string()),
            Subscription::KeptSynchronized(name) => Self::KeptSynchronized(name.to_string()),
            Subscription::BackbonePackets(vrf, afi) => {
                let (vrf, afi) = (vrf.to_string(), v1::Afi::from(afi).into());
                Self::BackbonePackets(subscription_update::BackbonePackets { vrf, afi })
            }
            Subscription::Bfd(peer) => Self::Bfd(peer.into()),
        }
    }
}

impl TryFrom<Subject> for Subscription {
    type Error = Status;

    fn try_from(subject: Subject) -> Result<Self, Status> {
        Ok(match subject {
            Subject::Routes(routes) => Self::Routes(
                vrf_or_default(&routes.vrf)?,
                routes.afi().try_into()?,
                routes.protocol().try_into()?,
            ),
            Subject::NextHop(hop) => {
                Self::NextHop(vrf_or_default(&hop.vrf)?, checked("address", &hop.address)?)
            }
            Subject::Packets(packets) => {
                Self::Packets(checked("interface", &packets.interface)?, packets.afi().try_into()?)
            }
            Subject::Mpls(interface) => Self::Mpls(checked("mpls", &interface)?),
            Subject::Synchronized(name) => Self::Synchronized(checked("synchronized", &name)?),
            Subject::KeptSynchronized(name) => {
                Self::KeptSynchronized(checked("kept_synchronized", &name)?)
            }
            Subject::BackbonePackets(packets) => {
                Self::BackbonePackets(vrf_or_default(&packets.vrf)?, packets.afi().try_into()?)
            }
            Subject::Bfd(peer) => Self::Bfd(peer.try_into()?),
        })
    }
}

impl From<TargetUse> for v1::targets_update::Subject {
    fn from(what: TargetUse) -> Self {
        match what {
            TargetUse::Import(afi) => Self::Imported(v1::Afi::from(afi).into()),
            TargetUse::Export(prefix) => Self::Exported(prefix.to_string()),
        }
    }
}

impl TryFrom<v1::targets_update::Subject> for TargetUse {
    type Error = Status;

    fn try_from(subject: v1::targets_update::Subject) -> Result<Self, Status> {
        use v1::targets_update::Subject::{Exported, Imported};
        Ok(match subject {
            Imported(afi) => Self::Import(v1::Afi::try_from(afi).unwrap_or_default().try_into()?),
            Exported(prefix) => Self::Export(checked("exported", &prefix)?),
        })
    }
}

impl From<Signal> for pseudowire_update::Signal {
    fn from(signal: Signal) -> Self {
        signal.map_or_else(Self::Down, |far| {
            Self::Up(pseudowire_update::FarLabel {
                far_end: far.far_end.to_string(),
                id: far.id,
                label: far.label.get(),
                control_word: far.has_control_word,
            })
        })
    }
}

impl TryFrom<pseudowire_update::Signal> for Signal {
    type Error = Status;

    fn try_from(message: pseudowire_update::Signal) -> Result<Self, Status> {
        Ok(match message {
            pseudowire_update::Signal::Down(reason) => Err(reason),
            pseudowire_update::Signal::Up(far) => Ok(FarLabel {
                far_end: checked("far_end", &far.far_end)?,
                id: far.id,
                label: Some(label(far.label)?)
                    .filter(|it| !it.is_reserved())
                    .ok_or_else(|| invalid("label"))?,
                has_control_word: far.control_word,
            }),
        })
    }
}

impl v1::StationList {
    pub fn new(interface: IfName, macs: &[MacAddress]) -> Self {
        Self { interface: interface.to_string(), macs: macs.concat().into() }
    }

    pub fn read(&self) -> Result<(IfName, &[MacAddress]), Status> {
        let (macs, []) = self.macs.as_chunks() else { return Err(invalid("macs")) };
        Ok((checked("interface", &self.interface)?, macs))
    }
}

impl From<BfdPeer> for v1::BfdPeer {
    fn from(peer: BfdPeer) -> Self {
        Self {
            vrf: peer.vrf.to_string(),
            address: peer.address.to_string(),
            interface: optional_text(peer.interface),
            local: optional_text(peer.local),
            multihop: peer.multihop,
            profile: optional_text(peer.profile),
        }
    }
}

impl TryFrom<v1::BfdPeer> for BfdPeer {
    type Error = Status;

    fn try_from(message: v1::BfdPeer) -> Result<Self, Status> {
        Ok(Self {
            vrf: vrf_or_default(&message.vrf)?,
            address: checked("address", &message.address)?,
            interface: optional("interface", message.interface)?,
            local: optional("local", message.local)?,
            multihop: message.multihop,
            profile: optional("profile", message.profile)?,
        })
    }
}

impl From<BfdState> for bfd_update::State {
    fn from(state: BfdState) -> Self {
        match state {
            BfdState::Idle => Self::Unspecified,
            BfdState::Up => Self::Up,
            BfdState::Failed => Self::Failed,
        }
    }
}

impl From<bfd_update::State> for BfdState {
    fn from(state: bfd_update::State) -> Self {
        match state {
            bfd_update::State::Unspecified => Self::Idle,
            bfd_update::State::Up => Self::Up,
            bfd_update::State::Failed => Self::Failed,
        }
    }
}

impl From<Vrf> for vrf_update::Vrf {
    fn from(vrf: Vrf) -> Self {
        Self { router_id: optional_text(vrf.router_id) }
    }
}

impl TryFrom<vrf_update::Vrf> for Vrf {
    type Error = Status;

    fn try_from(message: vrf_update::Vrf) -> Result<Self, Status> {
        Ok(Self { router_id: optional("router_id", message.router_id)? })
    }
}

impl From<&Resolution> for reach_update::Resolution {
    fn from(resolution: &Resolution) -> Self {
        Self {
            prefix: resolution.prefix.to_string(),
            protocol: v1::Protocol::from(resolution.protocol).into(),
            metric: resolution.metric,
            labelled: resolution.labelled,
        }
    }
}

impl TryFrom<reach_update::Resolution> for Resolution {
    type Error = Status;

    fn try_from(message: reach_update::Resolution) -> Result<Self, Status> {
        Ok(Self {
            prefix: checked("prefix", &message.prefix)?,
            protocol: message.protocol().try_into()?,
            metric: message.metric,
            labelled: message.labelled,
        })
    }
}

impl From<Packet> for v1::Packet {
    fn from(packet: Packet) -> Self {
        let transport = match packet.transport {
            Transport::Ip(protocol) => packet::Transport::IpProtocol(protocol.into()),
            Transport::Udp { source, destination } => packet::Transport::Udp(packet::Udp {
                source_port: source.into(),
                destination_port: destination.into(),
            }),
        };
        Self {
            vrf: packet.vrf.to_string(),
            interface: optional_text(packet.interface),
            source: packet.source.to_string(),
            destination: packet.destination.to_string(),
            ttl: packet.ttl.into(),
            transport: Some(transport),
            payload: packet.payload,
        }
    }
}

impl TryFrom<v1::Packet> for Packet {
    type Error = Status;

    fn try_from(message: v1::Packet) -> Result<Self, Status> {
        let transport = match message.transport.ok_or_else(|| invalid("transport"))? {
            packet::Transport::IpProtocol(number) => Transport::Ip(narrow("ip_protocol", number)?),
            packet::Transport::Udp(ports) => Transport::Udp {
                source: narrow("source_port", ports.source_port)?,
                destination: narrow("destination_port", ports.destination_port)?,
            },
        };
        Ok(Self {
            vrf: vrf_or_default(&message.vrf)?,
            interface: optional("interface", message.interface)?,
            source: checked("source", &message.source)?,
            destination: checked("destination", &message.destination)?,
            ttl: narrow("ttl", message.ttl)?,
            transport,
            payload: message.payload,
        })
    }
}
