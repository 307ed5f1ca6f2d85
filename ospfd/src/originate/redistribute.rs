//! Other protocols' routes, as external routes (RFC 2328 §12.4.4).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use weft_policy::{Candidate, Changes, MetricType};
use weft_types::{Asn, Family, OspfPath, Protocol, Route};

use crate::instance::Instance;
use crate::packet::{AreaId, INFINITY};
use crate::settings::{Aggregate, Aggregates, ExternalMetric, Redistribute};
use crate::version::{Address, External, Prefix, Version, covering, is_default};

/// What fibd has told us. It outlives a restart of the instance, as the subscriptions do.
pub(crate) struct Imports<V: Version> {
    pub routes: BTreeMap<Prefix<V>, Import<V>>,
    pub backbone_as: Option<Asn>,
    /// The remote ends of sham links to which BGP has a route.
    pub reachable: BTreeSet<IpAddr>,
}

impl<V: Version> Imports<V> {
    pub(crate) fn new() -> Self {
        Self { routes: BTreeMap::new(), backbone_as: None, reachable: BTreeSet::new() }
    }
}

/// What OSPF needs of another protocol's route.
pub(crate) struct Import<V: Version> {
    pub candidate: Candidate,
    gateway: Option<Address<V>>,
    pub from_vpn: bool,
    pub ospf: Option<OspfPath>,
}

impl Redistribute {
    /// `None` if the list or the route map denies the route.
    pub(crate) fn changes(&self, route: &Candidate) -> Option<Changes> {
        self.filter.as_ref().is_none_or(|list| list.permits(route.prefix)).then_some(())?;
        self.route_map.as_ref().map_or(Some(Changes::default()), |map| map.apply(route))
    }

    /// `usual` holds where neither the command nor its route map says otherwise.
    pub(crate) fn metric(&self, changes: Changes, usual: ExternalMetric) -> ExternalMetric {
        let type2 = changes.metric_type.map(|kind| kind == MetricType::Type2).or(self.type2);
        let value = changes.metric(self.metric.unwrap_or(usual.value)).min(INFINITY - 1);
        ExternalMetric { type2: type2.unwrap_or(usual.type2), value }
    }
}

/// The entries for which this is the narrowest aggregate.
pub(super) fn members<'a, V: Version, T>(
    table: &'a BTreeMap<Prefix<V>, T>,
    aggregates: &'a Aggregates,
    aggregate: Prefix<V>,
) -> impl Iterator<Item = (&'a Prefix<V>, &'a T)> {
    let outer: IpNet = aggregate.into();
    let within = table.range(aggregate..).take_while(move |(it, _)| outer.contains(&(**it).into()));
    within.filter(move |(prefix, _)| aggregates.around(**prefix) == Some(outer))
}

/// One route for several, with the worst of their metrics. If any has come from a VPN's backbone,
/// it has that one's marks.
pub(super) fn condense<V: Version>(
    prefix: Prefix<V>,
    aggregate: Aggregate,
    members: impl Iterator<Item = External<V>>,
) -> Option<External<V>> {
    let worst = members
        .reduce(|a, b| External { metric: a.metric.max(b.metric), ..if a.down { a } else { b } })?;
    let value = aggregate.cost.unwrap_or(worst.metric.value).min(INFINITY - 1);
    let tag = if worst.down { worst.tag } else { aggregate.tag.unwrap_or(0) };
    let metric = ExternalMetric { value, ..worst.metric };
    Some(External { tag, down: worst.down, ..External::new(prefix, metric) })
}

impl<V: Version> Instance<V> {
    /// The protocols whose routes we need.
    pub(crate) fn sources(&self) -> impl Iterator<Item = Protocol> {
        use Protocol::{Bgp, Connected, Rip, Static};
        let settings = &self.cx.settings;
        let default = settings.default_route.as_ref();
        let all = default.is_some_and(|it| !it.always);
        let wanted = move |source: &_| all || settings.redistribute.contains_key(source);
        [Connected, Static, Rip, Bgp].into_iter().filter(wanted)
    }

    /// Another protocol's route has come, changed or gone.
    pub(crate) fn import(&mut self, prefix: Prefix<V>, route: Option<&Route>) {
        self.reconsider_prefix(prefix);
        let Some(route) = route.filter(|route| self.sources().any(|it| it == route.protocol))
        else {
            self.imports.routes.remove(&prefix);
            return;
        };
        let backbone_as = route.detail.backbone_as;
        if backbone_as.is_some() && backbone_as != self.imports.backbone_as {
            self.imports.backbone_as = backbone_as;
            self.cx.schedule_spf();
        }
        // An address in another VRF, or behind labels, means nothing to our neighbours.
        let hop = route.next_hops.first().filter(|hop| hop.vrf.is_none() && hop.labels.is_empty());
        let import = Import {
            candidate: Candidate::of(prefix.into(), route),
            gateway: hop.and_then(|hop| V::Family::address(hop.target.gateway()?)),
            from_vpn: backbone_as.is_some(),
            ospf: route.detail.ospf,
        };
        self.imports.routes.insert(prefix, import);
    }

    /// What we have to say of the prefix as an AS boundary router.
    pub(super) fn own_external(&self, prefix: Prefix<V>) -> Option<External<V>> {
        let aggregates = &self.cx.settings.summary_addresses;
        if is_default::<V>(prefix) {
            self.default_route(prefix)
        } else if let Some(aggregate) = aggregates.advertised(prefix) {
            let members = members::<V, _>(&self.imports.routes, aggregates, prefix);
            condense(prefix, aggregate, members.filter_map(|(it, _)| self.redistributed(*it)))
        } else {
            self.redistributed(prefix).filter(|_| aggregates.around(prefix).is_none())
        }
    }

    /// The route to a prefix and how it is redistributed, if it is.
    pub(crate) fn imported(&self, prefix: Prefix<V>) -> Option<(&Import<V>, &Redistribute)> {
        let import = self.imports.routes.get(&prefix)?;
        let protocol = import.candidate.protocol;
        let how = self.cx.settings.redistribute.get(&protocol)?;
        let internal =
            protocol == Protocol::Connected && self.topology.subnets.contains_key(&prefix);
        (!internal && !self.is_left_to_sham_link(prefix)).then_some((import, how))
    }

    fn redistributed(&self, prefix: Prefix<V>) -> Option<External<V>> {
        let (import, how) = self.imported(prefix).filter(|(it, _)| !self.is_of_our_domain(it))?;
        self.external(prefix, import, how, self.cx.settings.default_metric)
    }

    /// The usual metrics are FRR's.
    fn default_route(&self, prefix: Prefix<V>) -> Option<External<V>> {
        let default = self.cx.settings.default_route.as_ref()?;
        if !default.always {
            let lsa = self.external(prefix, self.imports.routes.get(&prefix)?, &default.how, 10)?;
            return Some(External { forward: None, ..lsa });
        }
        let candidate = Candidate {
            prefix: prefix.into(),
            protocol: Protocol::Ospf,
            metric: 0,
            tag: 0,
            next_hop: None,
            interface: None,
        };
        let import = Import { candidate, gateway: None, from_vpn: false, ospf: None };
        // RFC 4576 §4. Two edges of a site would otherwise take each other's, and make a loop.
        let down = self.cx.settings.domain.is_some();
        Some(External { down, ..self.external(prefix, &import, &default.how, 1)? })
    }

    fn external(
        &self,
        prefix: Prefix<V>,
        import: &Import<V>,
        how: &Redistribute,
        usual: u32,
    ) -> Option<External<V>> {
        let changes = how.changes(&import.candidate)?;
        let tag = changes.tag.unwrap_or(import.candidate.tag);
        if self.is_from_backbone(import) {
            // RFC 4577 §4.2.8.1
            let metric = how.metric(changes, self.carried_metric(import, usual));
            let tag = self.vpn_tag().unwrap_or(tag);
            return Some(External { tag, down: true, ..External::new(prefix, metric) });
        }
        // §12.4.4.1: where OSPF runs on the gateway's network, others can go to it directly.
        let forward = import.gateway.filter(|gateway| self.area_of_gateway(*gateway).is_some());
        let usual = ExternalMetric { type2: true, value: usual };
        Some(External { forward, tag, ..External::new(prefix, how.metric(changes, usual)) })
    }

    pub(super) fn area_of_gateway(&self, gateway: Address<V>) -> Option<AreaId> {
        *covering::<V>(gateway).find_map(|prefix| self.topology.subnets.get(&prefix))?
    }
}
