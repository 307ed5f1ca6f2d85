//! Runs a made-up packet through the pipeline, and puts its steps into words.

use std::fmt::Display;
use std::net::IpAddr;

use tonic::{Request, Status};
use weft_dataplane::{
    Action, Framing, InterfaceId, Path, Scope, Specimen, Start, Step, Target, Trace, VrfId,
};
use weft_proto::v1::packet_path::{Dropped, Fate, Local, Sent};
use weft_proto::v1::trace_request::{Kind, Packet};
use weft_proto::v1::tracer_server::Tracer;
use weft_proto::v1::{PacketPath, TraceRequest};
use weft_proto::{checked, optional_text, vrf_or_default};
use weft_types::{IfName, Label, RouteTarget, VrfName};

use super::{FibService, Reply};
use crate::config::matcher::words;
use crate::config::policy::{Place, Policy};
use crate::daemon::Fibd;
use crate::interfaces::Interface;

#[tonic::async_trait]
impl Tracer for FibService {
    async fn trace(&self, request: Request<TraceRequest>) -> Reply<PacketPath> {
        let kind = request.into_inner().kind;
        self.reply(move |fibd| match kind {
            Some(Kind::Packet(packet)) => fibd.trace_packet(&packet),
            Some(Kind::Frame(frame)) => {
                let port = fibd.interface_named(checked("port", &frame.port)?)?;
                Ok(fibd.describe_path(None, Start::Wire(port.id, &frame.bytes)))
            }
            None => Err(Status::invalid_argument("give a packet or a frame")),
        })
        .await
    }
}

fn specimen(packet: &Packet) -> Result<Specimen, Status> {
    fn at_most<T: TryFrom<u32> + Into<u32>>(name: &str, value: u32, most: T) -> Result<T, Status> {
        let most = most.into();
        let narrow = T::try_from(value).ok().filter(|_| value <= most);
        narrow.ok_or_else(|| Status::invalid_argument(format!("{name}: use at most {most}")))
    }
    let source: IpAddr = checked("source", &packet.source)?;
    let destination: IpAddr = checked("destination", &packet.destination)?;
    if source.is_ipv4() != destination.is_ipv4() {
        return Err(Status::invalid_argument("the two addresses are of different families"));
    }
    let port = |port| at_most("port", port, u16::MAX);
    Ok(Specimen {
        source,
        destination,
        protocol: packet.protocol.map(|it| at_most("protocol", it, u8::MAX)).transpose()?,
        ports: [port(packet.source_port)?, port(packet.destination_port)?],
        dscp: at_most("dscp", packet.dscp, 63)?,
        ttl: at_most("ttl", if packet.ttl == 0 { 64 } else { packet.ttl }, u8::MAX)?,
        size: at_most("size", packet.size, u16::MAX)?,
        may_fragment: !packet.dont_fragment,
    })
}

impl Fibd {
    fn interface_named(&self, name: IfName) -> Result<&Interface, Status> {
        let interface = self.interfaces.by_name.get(&name);
        interface.ok_or_else(|| Status::not_found(format!("there is no interface {name}")))
    }

    fn trace_packet(&self, packet: &Packet) -> Result<PacketPath, Status> {
        let (vrf, specimen) = (self.existing(vrf_or_default(&packet.vrf)?)?, specimen(packet)?);
        let (source, id) = (specimen.source, self.rib.vrf_id(vrf).unwrap_or(VrfId::DEFAULT));
        let (name, preface) = match &packet.interface {
            Some(name) => (checked("interface", name)?, None),
            None if self.rib.owns(vrf, source) => {
                let preface = format!("Starts in this router, in VRF {vrf}");
                return Ok(self.describe_path(Some(preface), Start::Router(id, specimen)));
            }
            None => self.entrance(vrf, source)?,
        };
        let interface = self.interface_named(name)?;
        let policy = self.config.policies.get(&Place::Interface(name));
        let is_shared = policy.is_some_and(|it| it.classifier.values().any(|(_, to)| *to == vrf));
        if interface.bridge.is_some() {
            return Err(Status::invalid_argument(format!("{name} is in a layer 2 VPN")));
        }
        if interface.state.vrf != vrf && !is_shared {
            let other = interface.state.vrf;
            return Err(Status::invalid_argument(format!("{name} is in VRF {other}, not {vrf}")));
        }
        Ok(self.describe_path(preface, Start::Interface(interface.id, specimen)))
    }

    /// Where a site's packet would come in, with a remark if that is a guess.
    fn entrance(&self, vrf: VrfName, source: IpAddr) -> Result<(IfName, Option<String>), Status> {
        let route = self.rib.longest_match(vrf, source).and_then(|it| self.rib.route(vrf, it));
        let own = route.into_iter().filter(|it| it.detail.site.is_none());
        let hops = own.flat_map(|it| it.next_hops).filter(|hop| hop.labels.is_empty());
        let is_port = |name: &IfName| {
            self.interface_named(*name).is_ok_and(|it| !it.state.loopback && it.bridge.is_none())
        };
        if let Some(name) = hops.filter_map(|hop| hop.target.interface()).find(is_port) {
            return Ok((name, None));
        }
        let first = self.interfaces.of_vrf(vrf).map(|(name, _)| name).find(is_port);
        let name = first.ok_or_else(|| {
            Status::failed_precondition(format!("VRF {vrf} has no port for a packet to come in by"))
        })?;
        Ok((name, Some(format!("No site here has {source}; taking the one on {name} to send it"))))
    }

    fn describe_path(&self, preface: Option<String>, start: Start) -> PacketPath {
        let Trace { steps, fate } = self.dataplane.trace(start);
        let fate = match fate {
            Err(reason) => Some(Fate::Dropped(Dropped {
                reason: reason.name().into(),
                explanation: reason.explanation().into(),
            })),
            Ok(frame) => steps.iter().find_map(|step| match *step {
                Step::Local(id) => Some(Fate::Local(Local { vrf: self.vrf_text(id) })),
                Step::NextHop(id, address) => {
                    let name = self.interfaces.name(id)?;
                    let vlan = self.config.interfaces.get(&name)?.vlan;
                    Some(Fate::Sent(Sent {
                        interface: name.to_string(),
                        port: vlan.map_or(name, |(port, _)| port).to_string(),
                        next_hop: address.to_string(),
                        frame: frame.clone()?.into(),
                    }))
                }
                Step::Machine(address) => Some(Fate::Sent(Sent {
                    interface: IfName::HOST.to_string(),
                    port: IfName::HOST.to_string(),
                    next_hop: address.to_string(),
                    ..Sent::default()
                })),
                _ => None,
            }),
        };
        // The other fragments go the way of the first.
        let last =
            steps.iter().position(|step| matches!(step, Step::NextHop(..) | Step::Machine(_)));
        let told = steps.iter().take(last.map_or(usize::MAX, |at| at + 1));
        let steps = preface.into_iter().chain(told.filter_map(|it| self.say(it))).collect();
        PacketPath { steps, fate }
    }

    fn say(&self, step: &Step) -> Option<String> {
        Some(match step {
            Step::Arrival(id) => {
                let name = self.interfaces.name(*id)?;
                format!("Arrives on {name}, in VRF {}", self.interface_named(name).ok()?.state.vrf)
            }
            Step::Filter { at, is_inbound, rule } => {
                let (place, policy) = self.policy_at(*at)?;
                let (way, rules) = if *is_inbound {
                    ("in", &policy.filter_in)
                } else {
                    ("out", &policy.filter_out)
                };
                match rule.and_then(|at| rules.iter().nth(at)) {
                    Some((number, (matcher, action))) => {
                        let verb = if *action == Action::Permit { "permit" } else { "deny" };
                        let rule =
                            format!("filter {way} {number} {verb} {}", words(matcher).join(" "));
                        format!("Fits `{}` of {place}", rule.trim_end())
                    }
                    None => format!("Fits no rule of `filter {way}` of {place}"),
                }
            }
            Step::Classified { port, rule } => {
                let (place, policy) = self.policy_at((*port).into())?;
                let (number, (_, vrf)) = policy.classifier.iter().nth(*rule)?;
                format!("Is put into VRF {vrf} by `classify {number}` of {place}")
            }
            Step::Source { prefix: None, .. } => "No route leads to its source".into(),
            Step::Source { prefix: Some(prefix), leads_back: false, .. } => {
                format!("The route to its source, {prefix}, leads elsewhere")
            }
            Step::Source { prefix: Some(prefix), membership, .. } => {
                let vpns = vpns(membership.sends_in());
                format!("The route to its source, {prefix}, leads back there, and sends in {vpns}")
            }
            Step::Lookup { vrf, address, prefix } => match prefix {
                Some(prefix) => format!("VRF {} routes {address} by {prefix}", self.vrf_text(*vrf)),
                None => format!("VRF {} has no route to {address}", self.vrf_text(*vrf)),
            },
            Step::Pair { shared: Some(target), .. } => format!("Both routes are in {target}"),
            Step::Pair { membership, shared: None } => {
                format!("That route receives in {}: none is shared", vpns(membership.receives_in()))
            }
            Step::Label(label) => format!("Loses label {}", label.get()),
            Step::Path { path, label, among } => {
                let choice = if *among > 1 { format!(", one of {among} paths") } else { "".into() };
                format!("{}{choice}", self.say_path(path, *label)?)
            }
            Step::Fragmented { mtu } => format!("Is cut into fragments of up to {mtu} bytes"),
            Step::Class { interface, class } => {
                let (place, policy) = self.policy_at((*interface).into())?;
                match class.and_then(|at| policy.qos.as_ref()?.classes.get(at)) {
                    Some(class) => format!("Is in class {} of {place}", class.name),
                    None => format!("Is in no class of {place}"),
                }
            }
            Step::Tunnel(id) => {
                let name = self.interfaces.name(*id)?;
                let Framing::Tunnel { tunnel, .. } = self.interface_named(name).ok()?.framing
                else {
                    return None;
                };
                let how = if tunnel.protection.is_some() { ", under ESP" } else { "" };
                format!("Enters tunnel {name}, to {}{how}", tunnel.ends.destination)
            }
            Step::NextHop(id, address) => match self.dataplane.mac_of(*id, *address) {
                Some(mac) => format!("{address} is at {mac}"),
                None => format!("{address} has yet to tell its MAC address"),
            },
            Step::Machine(_) => "Goes on by the machine's own routes".into(),
            Step::Local(_) => return None,
        })
    }

    fn say_path(&self, path: &Path, service: Option<Label>) -> Option<String> {
        let labels = path.labels.iter().copied().chain(service);
        let labels = labels.filter(|label| *label != Label::IMPLICIT_NULL).map(Label::get);
        let under = match list(labels, "/") {
            labels if labels.is_empty() => labels,
            labels => format!(", under label {labels}"),
        };
        let name = |id: InterfaceId| self.interfaces.name(id);
        Some(match path.target {
            Target::Neighbor(id, address) => format!("Goes to {address} on {}{under}", name(id)?),
            Target::Attached(id) => format!("Goes straight out of {}{under}", name(id)?),
            Target::Lookup(id) => format!("Goes on in VRF {}", self.vrf_text(id)),
            Target::Blackhole | Target::Reject | Target::Local => return None,
        })
    }

    fn vrf_text(&self, id: VrfId) -> String {
        optional_text(self.rib.vrf_name(id)).unwrap_or_default()
    }

    fn policy_at(&self, at: Scope) -> Option<(String, &Policy)> {
        let (text, place) = match at {
            Scope::Interface(id) => {
                self.interfaces.name(id).map(|name| (name.to_string(), Place::Interface(name)))?
            }
            Scope::Vrf(id) => {
                self.rib.vrf_name(id).map(|it| (format!("VRF {it}"), Place::Vrf(it)))?
            }
        };
        Some((text, self.config.policies.get(&place)?))
    }
}

fn list(items: impl Iterator<Item: Display>, between: &str) -> String {
    items.map(|item| item.to_string()).collect::<Vec<_>>().join(between)
}

fn vpns(targets: &[RouteTarget]) -> String {
    const MOST: usize = 8;
    match targets.len() {
        0 => "no VPN".into(),
        1..=MOST => list(targets.iter(), " "),
        all => format!("{} and {} more", list(targets.iter().take(MOST), " "), all - MOST),
    }
}
