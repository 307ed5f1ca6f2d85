//! fibd's state, as messages of the API.

mod bridges;
mod capture;
mod echo;
mod links;
mod trace;

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::ops::Bound;

use ipnet::IpNet;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};
use weft_dataplane::Scope;
use weft_proto::v1::fib_route_filter::Destination;
use weft_proto::v1::fib_server::Fib;
use weft_proto::v1::{self, Empty, FibScope};
use weft_proto::{checked, optional_text, vrf_or_default};
use weft_runtime::Handle;
use weft_types::{Afi, IfName, Label, Protocol, Subscription, TargetUse, VrfName};

use crate::daemon::Fibd;
use crate::interfaces::Interface;
use crate::kernel::host::Need;
use crate::rib::{HopView, LspView, RouteView};

/// A table is read in parts of this size, between which fibd goes on with its work.
const PART: usize = 512;

pub(crate) type Reply<T> = Result<Response<T>, Status>;
type Parts<T> = ReceiverStream<Result<T, Status>>;

pub(crate) struct FibService(pub(crate) Handle<Fibd>);

impl FibService {
    pub(crate) async fn reply<T: Send + 'static>(
        &self,
        make: impl FnOnce(&mut Fibd) -> Result<T, Status> + Send + 'static,
    ) -> Reply<T> {
        self.0.call(make).await?.map(Response::new)
    }

    /// Streams parts for as long as `part` gives a cursor to go on from.
    fn stream<C: Send + 'static, T: Send + 'static>(
        &self,
        first: C,
        part: fn(&mut Fibd, C) -> (T, Option<C>),
    ) -> Reply<Parts<T>> {
        let (fibd, (sender, parts)) = (self.0.clone(), mpsc::channel(1));
        tokio::spawn(async move {
            let mut cursor = Some(first);
            while let (Some(from), Ok(permit)) = (cursor.take(), sender.reserve().await) {
                permit.send(fibd.call(move |fibd| part(fibd, from)).await.map(
                    |(message, next)| {
                        cursor = next;
                        message
                    },
                ));
            }
        });
        Ok(Response::new(ReceiverStream::new(parts)))
    }
}

#[tonic::async_trait]
impl Fib for FibService {
    type ListRoutesStream = Parts<v1::FibRoutes>;
    type ListLspsStream = Parts<v1::FibLsps>;

    async fn get_config(&self, _: Request<Empty>) -> Reply<v1::FibConfig> {
        self.reply(|fibd| Ok(fibd.describe_config())).await
    }

    async fn list_vrfs(&self, _: Request<Empty>) -> Reply<v1::FibVrfs> {
        self.reply(|fibd| Ok(fibd.describe_vrfs())).await
    }

    async fn list_interfaces(&self, request: Request<FibScope>) -> Reply<v1::FibInterfaces> {
        self.reply(move |fibd| fibd.describe_interfaces(request.get_ref())).await
    }

    async fn list_routes(
        &self,
        request: Request<v1::FibRouteFilter>,
    ) -> Reply<Self::ListRoutesStream> {
        let filter = request.into_inner();
        let vrf = vrf_or_default(&filter.vrf)?;
        let cursor = RouteCursor {
            vrf: self.0.call(move |fibd| fibd.existing(vrf)).await??,
            all_vrfs: filter.all_vrfs,
            afi: filter.afi().try_into()?,
            protocol: filter.protocol().try_into().ok(),
            only: match &filter.destination {
                Some(Destination::Prefix(prefix)) => Some(Only::Prefix(checked("prefix", prefix)?)),
                Some(Destination::Address(address)) => {
                    Some(Only::Address(checked("address", address)?))
                }
                Some(Destination::Within(prefix)) => Some(Only::Within(checked("prefix", prefix)?)),
                None => None,
            },
            after: None,
        };
        let first = self.0.call(move |fibd| fibd.vrfs.keys().next().copied()).await?;
        let vrf = first.filter(|_| filter.all_vrfs).unwrap_or(vrf);
        self.stream(RouteCursor { vrf, ..cursor }, Fibd::describe_routes)
    }

    async fn list_lsps(&self, request: Request<v1::FibLspFilter>) -> Reply<Self::ListLspsStream> {
        let only = request.get_ref().label;
        let first = Label::new(only.unwrap_or(0))
            .ok_or_else(|| Status::invalid_argument("label: too large"))?;
        self.stream((first, only), |fibd, (first, only)| {
            let mut views = fibd.rib.view_lsps(first, PART);
            let next = views
                .last()
                .and_then(|last| Label::new(last.label.get() + 1))
                .filter(|_| only.is_none());
            views.retain(|view| only.is_none_or(|only| only == view.label.get()));
            (
                v1::FibLsps { lsps: views.into_iter().map(Into::into).collect() },
                next.map(|next| (next, None)),
            )
        })
    }

    async fn list_neighbors(&self, request: Request<FibScope>) -> Reply<v1::FibNeighbors> {
        self.reply(move |fibd| fibd.describe_neighbors(request.get_ref())).await
    }

    async fn list_drops(&self, request: Request<FibScope>) -> Reply<v1::FibDrops> {
        self.reply(move |fibd| fibd.describe_drops(request.get_ref())).await
    }

    async fn list_tracked(&self, request: Request<FibScope>) -> Reply<v1::FibTracked> {
        self.reply(move |fibd| fibd.describe_tracked(request.get_ref())).await
    }

    async fn probe(&self, request: Request<v1::FibProbe>) -> Reply<v1::FibProbeResult> {
        let request = request.into_inner();
        let destination: IpAddr = checked("destination", &request.destination)?;
        let source =
            request.source.as_deref().map(|source| checked("source", source)).transpose()?;
        let opener = self.0.call(|fibd| fibd.hosts.opener.clone()).await?;
        let socket =
            opener.open(vrf_or_default(&request.vrf)?, Need::RawIcmp(Afi::of(destination))).await;
        let socket = socket.map_err(|error| Status::failed_precondition(format!("{error:#}")))?;
        let result = crate::probe::probe(socket, source, destination, &request).await;
        result
            .map(Response::new)
            .map_err(|error| Status::failed_precondition(format!("cannot send: {error}")))
    }

    async fn clear_counters(&self, _: Request<Empty>) -> Reply<Empty> {
        self.reply(|fibd| {
            fibd.interfaces
                .by_name
                .values()
                .for_each(|interface| fibd.dataplane.clear_counters(interface.id));
            fibd.machine.id.inspect(|id| fibd.dataplane.clear_counters(*id));
            fibd.dataplane.clear_drops();
            fibd.clear_rule_counters();
            Ok(Empty {})
        })
        .await
    }

    async fn clear_neighbors(&self, request: Request<FibScope>) -> Reply<Empty> {
        self.reply(move |fibd| {
            let interfaces = fibd.interfaces_in(request.get_ref())?;
            interfaces
                .iter()
                .for_each(|(_, interface)| fibd.dataplane.clear_neighbors(interface.id));
            Ok(Empty {})
        })
        .await
    }
}

#[derive(Clone, Copy)]
struct RouteCursor {
    vrf: VrfName,
    all_vrfs: bool,
    afi: Afi,
    protocol: Option<Protocol>,
    only: Option<Only>,
    after: Option<IpNet>,
}

#[derive(Clone, Copy)]
enum Only {
    Prefix(IpNet),
    Address(IpAddr),
    Within(IpNet),
}

impl Fibd {
    pub(crate) fn existing(&self, vrf: VrfName) -> Result<VrfName, Status> {
        self.vrfs
            .get(&vrf)
            .map(|_| vrf)
            .ok_or_else(|| Status::not_found(format!("there is no VRF {vrf}")))
    }

    fn vrfs_in(&self, scope: &FibScope) -> Result<Vec<VrfName>, Status> {
        match scope.all_vrfs {
            true => Ok(self.vrfs.keys().copied().collect()),
            false => Ok(vec![self.existing(vrf_or_default(&scope.vrf)?)?]),
        }
    }

    /// In order of name.
    fn interfaces_in(&self, scope: &FibScope) -> Result<Vec<(IfName, &Interface)>, Status> {
        if let Some(name) = &scope.interface {
            let name = checked("interface", name)?;
            let interface = self.interfaces.by_name.get(&name);
            return Ok(vec![(
                name,
                interface
                    .ok_or_else(|| Status::not_found(format!("there is no interface {name}")))?,
            )]);
        }
        if scope.all_vrfs {
            return Ok(self
                .interfaces
                .by_name
                .iter()
                .map(|(name, interface)| (*name, interface))
                .collect());
        }
        Ok(self.interfaces.of_vrf(self.existing(vrf_or_default(&scope.vrf)?)?).collect())
    }

    fn describe_config(&self) -> v1::FibConfig {
        use v1::fib_config::{Interface, StaticLsp, StaticRoute, TargetPair, Vrf};
        let config = &self.config;
        let interface = |own: &crate::config::Interface| Interface {
            vrf: own.vrf.to_string(),
            description: own.description.clone(),
            addresses: own.addresses.iter().map(ToString::to_string).collect(),
            shutdown: own.shutdown,
            mpls: own.mpls == Some(true),
            link_detect: !own.ignores_carrier,
            bandwidth: own.bandwidth,
            carrier: optional_text(own.carrier),
        };
        let vrf = |own: &crate::config::Vrf| Vrf {
            router_id: optional_text(own.router_id),
            maximum_routes: own.maximum_routes,
            multicast_flood: own.floods,
            vpn_id: own.vpn_id.map(Into::into),
            isolation: own.isolation.mode.map(|mode| mode.words().into()),
            isolation_pairs: (own.isolation.pairs.iter())
                .map(|(one, other)| TargetPair { one: one.to_string(), other: other.to_string() })
                .collect(),
            routes: (own
                .routes
                .iter()
                .flat_map(|(prefix, routes)| routes.iter().map(move |route| (prefix, route))))
            .map(|(prefix, own)| StaticRoute {
                prefix: prefix.to_string(),
                route: Some((&own.route).into()),
                bfd: own.watched.iter().map(|(_, peer)| peer.address.to_string()).collect(),
            })
            .collect(),
        };
        let lsp = |own: &weft_types::Lsp| StaticLsp {
            next_hops: own.next_hops.iter().map(Into::into).collect(),
        };
        v1::FibConfig {
            interfaces: config
                .interfaces
                .iter()
                .map(|(name, own)| (name.to_string(), interface(own)))
                .collect(),
            vrfs: config.vrfs.iter().map(|(name, own)| (name.to_string(), vrf(own))).collect(),
            lsps: config.lsps.iter().map(|(label, own)| (label.get(), lsp(own))).collect(),
            ipv4_forwarding: config.ipv4_forwarding,
            ipv6_forwarding: config.ipv6_forwarding,
            propagate_ttl: config.propagates_ttl,
            first_dynamic_label: config.dynamic_labels.start().get(),
            last_dynamic_label: config.dynamic_labels.end().get(),
        }
    }

    fn describe_vrfs(&self) -> v1::FibVrfs {
        let vrfs = self.vrfs.iter().filter_map(|(name, vrf)| {
            let (id, quota) = (self.rib.vrf_id(*name)?, self.rib.quota(*name)?);
            let imported = Afi::ALL.map(|afi| self.rib.targets(*name, TargetUse::Import(afi)));
            let imported: BTreeSet<_> = imported.into_iter().flatten().collect();
            Some(v1::fib_vrfs::Vrf {
                name: name.to_string(),
                id: id.0,
                router_id: optional_text(vrf.router_id),
                interfaces: self
                    .interfaces
                    .of_vrf(*name)
                    .map(|(name, _)| name.to_string())
                    .collect(),
                ipv4_prefixes: self.rib.prefix_count(*name, Afi::Ipv4) as u64,
                ipv6_prefixes: self.rib.prefix_count(*name, Afi::Ipv6) as u64,
                maximum_routes: quota.maximum,
                admitted_routes: quota.admitted,
                waiting_routes: quota.waiting.len() as u32,
                forgotten_routes: quota.forgotten,
                over_rate_packets: self.dataplane.over_rate(id),
                imported_targets: imported.iter().map(ToString::to_string).collect(),
            })
        });
        v1::FibVrfs { vrfs: vrfs.collect() }
    }

    fn describe_interfaces(&self, scope: &FibScope) -> Result<v1::FibInterfaces, Status> {
        let describe = |(name, interface): (IfName, &Interface)| {
            let (config, counters) =
                (self.config.interfaces.get(&name), self.dataplane.counters(interface.id));
            v1::fib_interfaces::Entry {
                name: name.to_string(),
                interface: Some((&interface.state).into()),
                description: config.map(|config| config.description.clone()).unwrap_or_default(),
                shutdown: config.is_some_and(|config| config.shutdown),
                reason: interface.trouble.clone().unwrap_or_default(),
                mac: interface.mac.to_string(),
                mpls: interface.mpls,
                kind: match config {
                    _ if interface.state.loopback => "Loopback",
                    Some(config) if config.tunnel.is_some() => "Tunnel",
                    Some(config) if config.is_pseudowire => "Pseudowire",
                    Some(config) if config.carrier.is_some() => "VPN-ID link",
                    _ => "Ethernet",
                }
                .into(),
                received_packets: counters.received_packets,
                received_bytes: counters.received_bytes,
                sent_packets: counters.sent_packets,
                sent_bytes: counters.sent_bytes,
            }
        };
        Ok(v1::FibInterfaces {
            interfaces: self.interfaces_in(scope)?.into_iter().map(describe).collect(),
        })
    }

    fn describe_routes(&mut self, cursor: RouteCursor) -> (v1::FibRoutes, Option<RouteCursor>) {
        self.set_clock();
        let vrf = cursor.vrf;
        let prefixes: Vec<_> = match cursor.only {
            Some(Only::Prefix(prefix)) => vec![prefix.trunc()],
            Some(Only::Address(address)) => {
                self.rib.longest_match(vrf, address).into_iter().collect()
            }
            Some(Only::Within(outer)) => {
                let first = cursor.after.is_none().then_some(outer.trunc());
                let rest = self.rib.prefixes(vrf, cursor.afi, cursor.after.or(first));
                let within = rest.take_while(|prefix| outer.contains(prefix));
                first.into_iter().chain(within).take(PART).collect()
            }
            None => self.rib.prefixes(vrf, cursor.afi, cursor.after).take(PART).collect(),
        };
        let (mut routes, mut interface_indexes) = (Vec::new(), HashMap::new());
        let id = self.rib.vrf_id(vrf).map_or(0, |id| id.0);
        for prefix in &prefixes {
            let views = self.rib.view_routes(vrf, *prefix).into_iter();
            let wanted =
                views.filter(|view| cursor.protocol.is_none_or(|own| own == view.route.protocol));
            for view in wanted {
                let hops =
                    view.hops.iter().flat_map(|own| own.paths.iter().flatten().chain([&own.hop]));
                interface_indexes.extend(hops.filter_map(|hop| {
                    let name = hop.target.interface()?;
                    Some((name.to_string(), self.interfaces.by_name.get(&name)?.state.index))
                }));
                routes.push(describe_route(vrf, id, *prefix, view));
            }
        }
        let next = if prefixes.len() == PART {
            Some(RouteCursor { after: prefixes.last().copied(), ..cursor })
        } else {
            let later = self.vrfs.range((Bound::Excluded(vrf), Bound::Unbounded)).next();
            later.filter(|_| cursor.all_vrfs).map(|(vrf, _)| RouteCursor {
                vrf: *vrf,
                after: None,
                ..cursor
            })
        };
        (v1::FibRoutes { routes, interface_indexes }, next)
    }

    fn describe_tracked(&self, scope: &FibScope) -> Result<v1::FibTracked, Status> {
        let describe = |vrf, (address, paths): (IpAddr, Vec<_>)| {
            let (reach, wish) = (self.rib.reach(vrf, address), Subscription::NextHop(vrf, address));
            let clients =
                self.clients.attached.iter().filter(|(_, own)| own.subscriptions.contains(&wish));
            v1::fib_tracked::Entry {
                vrf: vrf.to_string(),
                address: address.to_string(),
                prefix: optional_text(reach.map(|reach| reach.prefix)),
                protocol: reach.map_or(0, |reach| v1::Protocol::from(reach.protocol).into()),
                paths: paths.iter().map(Into::into).collect(),
                clients: clients.map(|(owner, _)| v1::Protocol::from(owner.0).into()).collect(),
            }
        };
        let vrfs = self.vrfs_in(scope)?.into_iter();
        let addresses =
            vrfs.flat_map(|vrf| self.rib.tracked(vrf).map(move |own| describe(vrf, own)));
        Ok(v1::FibTracked { addresses: addresses.collect() })
    }

    fn describe_neighbors(&self, scope: &FibScope) -> Result<v1::FibNeighbors, Status> {
        let interfaces = self.interfaces_in(scope)?;
        let neighbors = self.dataplane.neighbors().into_iter().filter_map(|neighbor| {
            let (name, interface) = find(&interfaces, self.interfaces.name(neighbor.interface)?)?;
            Some(v1::fib_neighbors::Entry {
                vrf: interface.state.vrf.to_string(),
                interface: name.to_string(),
                address: neighbor.address.to_string(),
                mac: optional_text(neighbor.mac),
                state: neighbor.state.name().into(),
                age_seconds: neighbor.age.as_secs() as u32,
            })
        });
        Ok(v1::FibNeighbors { neighbors: neighbors.collect() })
    }

    fn describe_drops(&self, scope: &FibScope) -> Result<v1::FibDrops, Status> {
        let (interfaces, only) = (self.interfaces_in(scope)?, vrf_or_default(&scope.vrf)?);
        let vrfs = self
            .vrfs
            .keys()
            .filter(|vrf| scope.interface.is_none() && (scope.all_vrfs || **vrf == only));
        let vrfs: foldhash::HashMap<_, _> = vrfs.map(|vrf| (self.rib.vrf_id(*vrf), *vrf)).collect();
        let drops = self.dataplane.drops().into_iter().filter_map(|count| {
            let (vrf, interface) = match count.scope {
                Scope::Vrf(id) => (*vrfs.get(&Some(id))?, None),
                Scope::Interface(id) => {
                    let (name, interface) = find(&interfaces, self.interfaces.name(id)?)?;
                    (interface.state.vrf, Some(name))
                }
            };
            Some(v1::fib_drops::Entry {
                vrf: vrf.to_string(),
                interface: optional_text(interface),
                reason: count.reason.name().into(),
                explanation: count.reason.explanation().into(),
                packets: count.packets,
                last_source: optional_text(count.offender.map(|[source, _]| source)),
                last_destination: optional_text(count.offender.map(|[_, destination]| destination)),
            })
        });
        Ok(v1::FibDrops { drops: drops.collect() })
    }
}

fn find<'a>(sorted: &[(IfName, &'a Interface)], name: IfName) -> Option<(IfName, &'a Interface)> {
    sorted.get(sorted.binary_search_by_key(&name, |(own, _)| *own).ok()?).copied()
}

fn describe_route(
    vrf: VrfName,
    vrf_id: u32,
    prefix: IpNet,
    view: RouteView,
) -> v1::fib_routes::Entry {
    v1::fib_routes::Entry {
        vrf: vrf.to_string(),
        prefix: prefix.to_string(),
        route: Some((&view.route).into()),
        next_hops: view.hops.into_iter().map(Into::into).collect(),
        selected: view.objection.is_none(),
        reason: view.objection.unwrap_or_default(),
        age_seconds: view.age,
        stale: view.is_stale,
        counted_targets: view.counted_targets.iter().map(ToString::to_string).collect(),
        vrf_id,
    }
}

impl From<HopView> for v1::FibNextHop {
    fn from(view: HopView) -> Self {
        Self {
            next_hop: Some((&view.hop).into()),
            paths: view.paths.iter().flatten().map(Into::into).collect(),
            reason: view.paths.err().unwrap_or_default(),
        }
    }
}

impl From<LspView> for v1::fib_lsps::Entry {
    fn from(view: LspView) -> Self {
        Self {
            label: view.label.get(),
            protocol: v1::Protocol::from(view.protocol).into(),
            prefix: optional_text(view.prefix),
            next_hops: view.hops.into_iter().map(Into::into).collect(),
            installed: view.is_installed,
        }
    }
}
