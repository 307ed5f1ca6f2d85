//! The label paths that start in this router, for a prefix or a pseudowire.

use std::net::IpAddr;

use ipnet::IpNet;
use weft_dataplane::{Departure, InterfaceId};
use weft_types::{Afi, IfName, Label, NextHop, Protocol, Target, VrfName};

use super::packet::{Code, Fec, Link, Mapping};
use crate::daemon::Fibd;
use crate::rib::HopView;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Subject {
    Prefix(VrfName, IpNet),
    /// The prefix by which it is routed.
    Address(VrfName, IpAddr),
    Pseudowire(IfName),
}

/// The first step of one of a subject's equal-cost paths.
#[derive(Clone, Debug)]
pub(crate) struct Start {
    pub(super) source: IpAddr,
    pub(super) fecs: Vec<Fec>,
    pub(super) way: Mapping,
    pub(super) is_on_channel: bool,
    pub(super) interface: InterfaceId,
    pub(super) next_hop: IpAddr,
}

impl Start {
    /// If it `stops`, a VPN's or a pseudowire's label has a TTL of 1, so that a request cannot
    /// reach a customer (RFC 8029 §4.3).
    pub(super) fn departure(&self, ttl: u8, stops: bool) -> Departure {
        let mut labels: Vec<_> = self.way.on_wire().map(|label| (label, ttl)).collect();
        let is_service = matches!(self.fecs.last(), Some(Fec::Vpn(..) | Fec::Pseudowire { .. }));
        if let Some((_, ttl)) = labels.last_mut().filter(|_| is_service && stops) {
            *ttl = 1;
        }
        Departure::Along { interface: self.interface, next_hop: self.next_hop, labels }
    }
}

impl Fibd {
    /// At least one, or why there is none.
    pub(crate) fn starts(
        &self,
        subject: Subject,
        source: Option<IpAddr>,
    ) -> Result<Vec<Start>, String> {
        if let Some(source) = source.filter(|it| !self.rib.owns(VrfName::DEFAULT, *it)) {
            return Err(format!("{source} is not an address of this router in the default VRF"));
        }
        let starts = match subject {
            Subject::Address(vrf, address) => {
                let prefix = self.rib.longest_match(vrf, address).unwrap_or(address.into());
                return self.starts(Subject::Prefix(vrf, prefix), source);
            }
            Subject::Prefix(vrf, prefix) => self.starts_to(vrf, prefix.trunc(), source)?,
            Subject::Pseudowire(name) => self.starts_of_pseudowire(name, source)?,
        };
        if starts.is_empty() { Err("no label path starts here for it".into()) } else { Ok(starts) }
    }

    fn starts_to(
        &self,
        vrf: VrfName,
        prefix: IpNet,
        source: Option<IpAddr>,
    ) -> Result<Vec<Start>, String> {
        let mut routes = self.rib.view_routes(vrf, prefix);
        routes.sort_by_key(|it| it.objection.is_some());
        let view = routes.first().ok_or_else(|| format!("VRF {vrf} has no route to {prefix}"))?;
        if let Some(objection) = &view.objection {
            return Err(format!("the route to {prefix} is not used: {objection}"));
        }
        if view.route.protocol == Protocol::Connected {
            return Err(format!("{prefix} is connected: its label paths end here"));
        }
        let mut starts = Vec::new();
        for HopView { hop, paths } in &view.hops {
            let mut imports = view.route.detail.imports.iter();
            let import = imports.find(|(pe, _)| hop.target.gateway() == Some(*pe));
            for path in paths.iter().flatten() {
                starts.extend(match import {
                    Some(&(pe, rd)) => self.start(pe.into(), path, source, |_| {
                        Some((Fec::Vpn(rd, prefix), &hop.labels[..]))
                    })?,
                    None if vrf.is_default() => self.start(prefix, path, source, |_| None)?,
                    None => return Err(format!("BGP has not imported {prefix} from another PE")),
                });
            }
        }
        Ok(starts)
    }

    fn starts_of_pseudowire(
        &self,
        name: IfName,
        source: Option<IpAddr>,
    ) -> Result<Vec<Start>, String> {
        let unknown = || format!("there is no pseudowire {name}");
        let (vpn, _) = self.config.l2vpns.pseudowire(name).ok_or_else(unknown)?;
        let far = self.far_label(name).map_err(|why| format!("{name} is down: {why}"))?;
        let hop = NextHop { labels: far.label.into(), ..Target::LabelPath(far.far_end).into() };
        let (remote, id, kind) = (far.far_end, far.id, super::pseudowire_type(vpn));
        let service = |sender| Some((Fec::Pseudowire { sender, remote, id, kind }, &*hop.labels));
        let mut starts = Vec::new();
        for path in self.rib.resolve(&hop)? {
            let start = self.start(remote.into(), &path, source, service)?;
            starts.extend(start.map(|it| Start { is_on_channel: far.has_control_word, ..it }));
        }
        Ok(starts)
    }

    /// `path` leads to `end`. `service` is given the source, and has the path's innermost labels.
    fn start<'a>(
        &self,
        end: IpNet,
        path: &NextHop,
        source: Option<IpAddr>,
        service: impl FnOnce(IpAddr) -> Option<(Fec, &'a [Label])>,
    ) -> Result<Option<Start>, String> {
        let exit = path.target.interface().and_then(|name| self.interfaces.by_name.get(&name));
        let Some(exit) = exit.filter(|it| it.state.vrf.is_default()) else { return Ok(None) };
        let afi = Afi::of(end.addr());
        let source = source.or_else(|| self.echo_source(afi, exit));
        let source = source
            .filter(|it| Afi::of(*it) == afi)
            .ok_or_else(|| format!("the source must be an address of the same family as {end}"))?;

        let (service, inner) = service(source).unzip();
        let inner = inner.unwrap_or_default();
        let outer = path.labels.strip_suffix(inner).unwrap_or_default();
        let gateway = path.target.gateway();
        let link = gateway.map_or(Link::nameless(afi), Link::to);
        let mut way = self.way(Some(end), exit, link, outer);
        let transport = match way.outcome.code {
            // The far PE is a neighbour, or at the end of a tunnel.
            Code::UNLABELLED if service.is_some() => {
                way.outcome.code = Code::SWITCHED;
                None
            }
            Code::SWITCHED if !way.is_ldp => Some(Fec::Generic(end)),
            _ => Some(Fec::Ldp(end)),
        };
        way.labels.extend(inner);
        Ok(Some(Start {
            source,
            fecs: transport.into_iter().chain(service).collect(),
            way,
            is_on_channel: false,
            interface: exit.id,
            next_hop: gateway.unwrap_or(end.addr()),
        }))
    }
}
