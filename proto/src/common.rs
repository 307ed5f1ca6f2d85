//! Conversions for common.proto. Towards a message they cannot fail; from one, they check.

use std::fmt::Display;
use std::net::IpAddr;
use std::str::FromStr;

use tonic::Status;
use weft_types::{
    Afi, Detail, Discard, Interface, Label, LabelStack, NextHop, OspfPath, Protocol, Rd, Route,
    Target, VrfName,
};

use crate::v1::{self, next_hop::Kind};

const MAX_NEXT_HOPS: usize = 64;

/// Parses a field of a message.
pub fn checked<T: FromStr<Err: Display>>(field: &str, text: &str) -> Result<T, Status> {
    text.parse().map_err(|error| Status::invalid_argument(format!("{field}: {error}")))
}

pub fn vrf_or_default(text: &str) -> Result<VrfName, Status> {
    if text.is_empty() { Ok(VrfName::DEFAULT) } else { checked("vrf", text) }
}

pub fn optional_text(value: Option<impl Display>) -> Option<String> {
    value.map(|value| value.to_string())
}

pub(crate) fn optional<T: FromStr<Err: Display>>(
    field: &str,
    text: Option<String>,
) -> Result<Option<T>, Status> {
    text.map(|text| checked(field, &text)).transpose()
}

pub(crate) fn invalid(field: &str) -> Status {
    Status::invalid_argument(format!("{field}: missing or out of range"))
}

pub(crate) fn narrow<T: TryFrom<u32>>(field: &str, value: u32) -> Result<T, Status> {
    value.try_into().map_err(|_| invalid(field))
}

pub(crate) fn label(value: u32) -> Result<Label, Status> {
    Label::new(value).filter(|label| label.is_usable()).ok_or_else(|| invalid("label"))
}

pub(crate) fn next_hops(messages: Vec<v1::NextHop>) -> Result<Vec<NextHop>, Status> {
    if !(1..=MAX_NEXT_HOPS).contains(&messages.len()) {
        return Err(Status::invalid_argument(format!("give 1 to {MAX_NEXT_HOPS} next hops")));
    }
    messages.into_iter().map(NextHop::try_from).collect()
}

impl From<Protocol> for v1::Protocol {
    fn from(protocol: Protocol) -> Self {
        match protocol {
            Protocol::Connected => Self::Connected,
            Protocol::Static => Self::Static,
            Protocol::Ospf => Self::Ospf,
            Protocol::Rip => Self::Rip,
            Protocol::Bgp => Self::Bgp,
            Protocol::Ldp => Self::Ldp,
            Protocol::Program => Self::Program,
        }
    }
}

impl TryFrom<v1::Protocol> for Protocol {
    type Error = Status;

    fn try_from(message: v1::Protocol) -> Result<Self, Status> {
        let same = |protocol: &Protocol| v1::Protocol::from(*protocol) == message;
        Self::ALL.into_iter().find(same).ok_or_else(|| invalid("protocol"))
    }
}

impl From<Afi> for v1::Afi {
    fn from(afi: Afi) -> Self {
        match afi {
            Afi::Ipv4 => Self::Ipv4,
            Afi::Ipv6 => Self::Ipv6,
        }
    }
}

impl TryFrom<v1::Afi> for Afi {
    type Error = Status;

    fn try_from(message: v1::Afi) -> Result<Self, Status> {
        Self::ALL
            .into_iter()
            .find(|afi| v1::Afi::from(*afi) == message)
            .ok_or_else(|| invalid("afi"))
    }
}

impl From<&NextHop> for v1::NextHop {
    fn from(hop: &NextHop) -> Self {
        let kind = match hop.target {
            Target::Neighbor(..) => Kind::Neighbor,
            Target::Interface(_) => Kind::Interface,
            Target::Recursive(_) => Kind::Recursive,
            Target::LabelPath(_) => Kind::LabelPath,
            Target::Lookup => Kind::Lookup,
            Target::Discard(Discard::Silent) => Kind::Blackhole,
            Target::Discard(Discard::Reject) => Kind::Reject,
        };
        Self {
            kind: kind.into(),
            gateway: optional_text(hop.target.gateway()).unwrap_or_default(),
            interface: optional_text(hop.target.interface()).unwrap_or_default(),
            vrf: optional_text(hop.vrf),
            labels: hop.labels.iter().map(|label| label.get()).collect(),
        }
    }
}

impl TryFrom<v1::NextHop> for NextHop {
    type Error = Status;

    fn try_from(message: v1::NextHop) -> Result<Self, Status> {
        let gateway = || checked("gateway", &message.gateway);
        let interface = || checked("interface", &message.interface);
        let target = match message.kind() {
            Kind::Unspecified => return Err(invalid("kind")),
            Kind::Neighbor => Target::Neighbor(gateway()?, interface()?),
            Kind::Interface => Target::Interface(interface()?),
            Kind::Recursive => Target::Recursive(gateway()?),
            Kind::LabelPath => Target::LabelPath(gateway()?),
            Kind::Lookup => Target::Lookup,
            Kind::Blackhole => Target::Discard(Discard::Silent),
            Kind::Reject => Target::Discard(Discard::Reject),
        };
        let labels = message.labels.into_iter().map(label).collect::<Result<Vec<_>, _>>()?;
        Ok(Self {
            target,
            vrf: optional("vrf", message.vrf)?,
            labels: LabelStack::new(labels).ok_or_else(|| invalid("labels"))?,
        })
    }
}

impl From<&Route> for v1::Route {
    fn from(route: &Route) -> Self {
        let import = |(pe, rd): &(IpAddr, Rd)| v1::route::Import { pe: pe.to_string(), rd: rd.0 };
        Self {
            protocol: v1::Protocol::from(route.protocol).into(),
            distance: route.distance.into(),
            metric: route.metric,
            tag: route.tag,
            next_hops: route.next_hops.iter().map(Into::into).collect(),
            ospf: route.detail.ospf.map(|path| v1::OspfPath {
                area: path.area.to_string(),
                lsa_type: path.lsa_type.into(),
                metric_type2: path.metric_type2,
                router_id: optional_text(path.router_id),
                domain: path.domain,
            }),
            route_targets: route.detail.route_targets.iter().map(ToString::to_string).collect(),
            backbone_as: optional_text(route.detail.backbone_as),
            site: optional_text(route.detail.site),
            imports: route.detail.imports.iter().map(import).collect(),
        }
    }
}

impl TryFrom<v1::Route> for Route {
    type Error = Status;

    fn try_from(message: v1::Route) -> Result<Self, Status> {
        let ospf = |path: v1::OspfPath| {
            Ok::<_, Status>(OspfPath {
                area: checked("area", &path.area)?,
                lsa_type: narrow("lsa_type", path.lsa_type)?,
                metric_type2: path.metric_type2,
                router_id: optional("router_id", path.router_id)?,
                domain: path.domain,
            })
        };
        let imports =
            message.imports.iter().map(|it| checked("pe", &it.pe).map(|pe| (pe, Rd(it.rd))));
        let targets = message.route_targets.iter().map(|target| checked("route_targets", target));
        Ok(Self {
            protocol: message.protocol().try_into()?,
            distance: narrow("distance", message.distance)?,
            metric: message.metric,
            tag: message.tag,
            detail: Detail {
                route_targets: targets.collect::<Result<_, _>>()?,
                ospf: message.ospf.map(ospf).transpose()?,
                backbone_as: optional("backbone_as", message.backbone_as)?,
                site: optional("site", message.site)?,
                imports: imports.take(MAX_NEXT_HOPS).collect::<Result<_, _>>()?,
            },
            next_hops: next_hops(message.next_hops)?,
        })
    }
}

impl From<&Interface> for v1::Interface {
    fn from(interface: &Interface) -> Self {
        let Interface { index, up, loopback, point_to_point, ldp_synchronized, mtu, speed, .. } =
            *interface;
        let vrf = interface.vrf.to_string();
        let addresses = interface.addresses.iter().map(ToString::to_string).collect();
        Self { vrf, index, up, loopback, point_to_point, ldp_synchronized, mtu, speed, addresses }
    }
}

impl TryFrom<v1::Interface> for Interface {
    type Error = Status;

    fn try_from(message: v1::Interface) -> Result<Self, Status> {
        let v1::Interface { index, up, loopback, point_to_point, mtu, speed, .. } = message;
        let addresses = message.addresses.iter().map(|address| checked("addresses", address));
        let addresses = addresses.collect::<Result<_, _>>()?;
        Ok(Self {
            vrf: checked("vrf", &message.vrf)?,
            index,
            up,
            loopback,
            point_to_point,
            ldp_synchronized: message.ldp_synchronized,
            mtu,
            speed,
            addresses,
        })
    }
}
