//! What running routers have installed, with each label followed to where it leads.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use foldhash::HashMap;
use ipnet::IpNet;
use tokio::time::timeout;
use weft_config::Document;
use weft_proto::v1::fib_client::FibClient;
use weft_proto::v1::{FibLspFilter, FibNextHop, FibRouteFilter, FibScope, fib_routes};
use weft_runtime::{RunDir, block_on};
use weft_types::{Afi, IfName, Label, NextHop, Target, VrfName};

use super::finding::Kind;
use super::network::{Exit, Feed, Lead, Network, Route, Router, VrfId, afi_of};
use super::setup::Setup;

/// For each answer, and each part of a long one.
const PATIENCE: Duration = Duration::from_secs(20);
const MOST_SWAPS: usize = 16;

/// A next hop, and the paths that it resolves to.
type Hop = (NextHop, Vec<NextHop>);

/// What one router has said.
struct Reading {
    hostname: Option<String>,
    setup: Setup,
    /// Those of the default VRF.
    addresses: Vec<IpAddr>,
    routes: Vec<fib_routes::Entry>,
    labels: HashMap<u32, Vec<Hop>>,
}

/// A router that is given no name goes by its host name.
pub(super) fn network(routers: Vec<(String, RunDir)>, empty: &Document) -> Result<Network> {
    let (mut network, mut readings) = (Network::default(), Vec::new());
    let is_lab = routers.iter().all(|(name, _)| !name.is_empty());
    for (name, run_dir) in routers {
        let folder = run_dir.path().display().to_string();
        let reading = block_on(read(&run_dir, empty));
        let reading = reading
            .with_context(|| format!("cannot read {}", if is_lab { &name } else { &folder }))?;
        let hostname = reading.hostname.clone().unwrap_or(folder.clone());
        let (name, alias) = if is_lab { (name, hostname) } else { (hostname, folder) };
        network.vrfs.extend(reading.setup.outlines(readings.len()));
        network.routers.push(Router { name, alias, linux_binds_ports: false });
        readings.push(reading);
    }
    super::tell_apart(network.routers.iter_mut().collect())?;
    let backbone = Backbone::new(&network, &readings);
    for (router, reading) in readings.iter().enumerate() {
        network.gaps.extend(reading.setup.unmodelled(&network.routers[router].name, true));
        for entry in &reading.routes {
            backbone.install(&mut network, router, entry)?;
        }
    }
    Ok(network)
}

async fn answer<T, E: Into<anyhow::Error>>(call: impl Future<Output = Result<T, E>>) -> Result<T> {
    timeout(PATIENCE, call).await.context("it does not answer")?.map_err(Into::into)
}

async fn read(run_dir: &RunDir, empty: &Document) -> Result<Reading> {
    let (fibd, mut document) = (answer(run_dir.connect("fibd")).await?, empty.clone());
    answer(RunDir::fetch_config(fibd.clone(), &mut document)).await?;
    match answer(run_dir.connect("bgpd")).await {
        Ok(bgpd) => answer(RunDir::fetch_config(bgpd, &mut document)).await?,
        // One that has never had config is not started.
        Err(error) if run_dir.running_config("bgpd").exists() => return Err(error),
        Err(_) => {}
    }
    let (setup, hostname) = (Setup::read(&document)?, document.hostname().map(String::from));
    let mut fib = FibClient::new(fibd).max_decoding_message_size(usize::MAX);

    let interfaces =
        answer(fib.list_interfaces(FibScope::default())).await?.into_inner().interfaces;
    let addresses = interfaces.into_iter().flat_map(|it| it.interface).flat_map(|it| it.addresses);
    let addresses = addresses.filter_map(|it| Some(it.parse::<IpNet>().ok()?.addr())).collect();

    let mut routes = Vec::new();
    for (vrf, afi) in setup.customers().into_iter().flat_map(|vrf| Afi::ALL.map(|afi| (vrf, afi))) {
        if setup.unforwarded.contains(&afi) {
            continue;
        }
        let afi = weft_proto::v1::Afi::from(afi).into();
        let filter = FibRouteFilter { vrf: vrf.to_string(), afi, ..Default::default() };
        let mut parts =
            match timeout(PATIENCE, fib.list_routes(filter)).await.context("it does not answer")? {
                // Only bgpd's config names it.
                Err(status) if status.code() == tonic::Code::NotFound => continue,
                other => other?.into_inner(),
            };
        while let Some(part) = answer(parts.message()).await? {
            routes.extend(part.routes.into_iter().filter(|entry| entry.selected));
        }
    }
    let (mut labels, mut parts) =
        (HashMap::default(), answer(fib.list_lsps(FibLspFilter::default())).await?.into_inner());
    while let Some(part) = answer(parts.message()).await? {
        for entry in part.lsps.into_iter().filter(|entry| entry.installed) {
            labels.insert(entry.label, hops(&entry.next_hops)?);
        }
    }
    Ok(Reading { hostname, setup, addresses, routes, labels })
}

/// Those that are usable.
fn hops(messages: &[FibNextHop]) -> Result<Vec<Hop>> {
    let hop = |message: &FibNextHop| {
        let paths =
            message.paths.iter().cloned().map(NextHop::try_from).collect::<Result<_, _>>()?;
        Ok((message.next_hop.clone().unwrap_or_default().try_into()?, paths))
    };
    messages.iter().filter(|it| it.reason.is_empty()).map(hop).collect()
}

struct Backbone<'a> {
    readings: &'a [Reading],
    ids: HashMap<(usize, VrfName), VrfId>,
    /// Providers may share addresses.
    owners: HashMap<IpAddr, Vec<usize>>,
}

impl<'a> Backbone<'a> {
    fn new(network: &Network, readings: &'a [Reading]) -> Self {
        let ids =
            network.vrfs.iter().zip(0..).map(|(vrf, id)| ((vrf.router, vrf.name), id)).collect();
        let mut owners = HashMap::<_, Vec<_>>::default();
        for (router, reading) in readings.iter().enumerate() {
            let own: BTreeSet<_> = reading.addresses.iter().collect();
            own.into_iter().for_each(|address| owners.entry(*address).or_default().push(router));
        }
        Self { readings, ids, owners }
    }

    fn install(
        &self,
        network: &mut Network,
        router: usize,
        entry: &fib_routes::Entry,
    ) -> Result<()> {
        let (name, prefix): (VrfName, IpNet) = (entry.vrf.parse()?, entry.prefix.parse()?);
        let Some(&id) = self.ids.get(&(router, name)) else { return Ok(()) };
        let detail = entry.route.clone().unwrap_or_default();
        let mut route = Route::new(prefix, Vec::new());
        route.targets =
            detail.route_targets.iter().map(|it| it.parse()).collect::<Result<_, _>>()?;
        route.site = detail.site.as_deref().map(Into::into);
        // The default VRF's other labels are those of the backbone's own paths.
        let is_for_vpn = !name.is_default() || detail.backbone_as.is_some();
        for hop in hops(&entry.next_hops)? {
            if let Err(reason) = self.follow((router, name), &hop, is_for_vpn, 0, &mut route.leads)
            {
                let finding =
                    network.finding(Kind::Unread, id, format!("the route to {prefix} {reason}"));
                network.gaps.push(finding);
            }
        }
        route.leads.sort();
        route.leads.dedup();
        let (vrf, afi) = (&mut network.vrfs[id], afi_of(prefix));
        if route.site.is_none() {
            let export = Route { targets: std::mem::take(&mut route.targets), ..route.clone() };
            vrf.exported.extend(export.targets.iter().map(|target| ((afi, *target), None)));
            if !export.targets.is_empty() {
                vrf.exports.add(export);
            }
            vrf.own.add(route);
            return Ok(());
        }
        let mut taken =
            route.targets.iter().filter(|it| vrf.imported.contains_key(&(afi, **it))).peekable();
        if taken.peek().is_none() {
            vrf.own.add(route.clone());
        }
        for target in taken {
            let feed = *vrf.feeds.entry((afi, *target)).or_insert_with(|| {
                network.feeds.push(Feed::default());
                network.feeds.len() - 1
            });
            network.feeds[feed].add(route.clone());
        }
        // An aggregate is in no table of the router that exports it.
        for lead in &route.leads {
            let far = &mut network.vrfs[lead.vrf()];
            if *lead == Lead::Lookup(lead.vrf())
                && !route.targets.is_empty()
                && far.exports.at(prefix).is_empty()
            {
                far.exports.add(route.clone());
            }
        }
        Ok(())
    }

    fn follow(
        &self,
        (router, vrf): (usize, VrfName),
        (hop, paths): &Hop,
        is_for_vpn: bool,
        swaps: usize,
        leads: &mut Vec<Lead>,
    ) -> Result<(), String> {
        let id = |vrf| {
            self.ids.get(&(router, vrf)).copied().ok_or("leads into the backbone's own table")
        };
        let is_labelled =
            |it: &NextHop| is_for_vpn && it.labels.iter().any(|it| *it != Label::IMPLICIT_NULL);
        match (hop.target, hop.target.gateway().zip(hop.labels.last())) {
            (Target::Discard(_), _) => {}
            (Target::Lookup, _) => leads.push(Lead::Lookup(id(hop.vrf.unwrap_or(vrf))?)),
            (_, Some((gateway, label))) if is_labelled(hop) => {
                let far = match self.owners.get(&gateway.to_canonical()).map(Vec::as_slice) {
                    _ if swaps == MOST_SWAPS => return Err("has labels that go round".into()),
                    Some([far]) => *far,
                    Some(_) => {
                        return Err(format!("leads to {gateway}, which several routers have"));
                    }
                    None => return Err(format!("leads to {gateway}, a router that was not read")),
                };
                for next in self.readings[far].labels.get(&label.get()).into_iter().flatten() {
                    self.follow((far, VrfName::DEFAULT), next, true, swaps + 1, leads)?;
                }
            }
            _ if paths.iter().any(is_labelled) => {
                return Err("takes the labels of another route".into());
            }
            _ => {
                let interfaces = &self.readings[router].setup.interfaces;
                for path in paths {
                    let port: Option<IfName> = path.target.interface();
                    match port.and_then(|port| interfaces.get(&port)) {
                        Some(own) if !own.is_loopback => {
                            leads.push(Lead::Out(Exit { vrf: id(own.vrf)?, port }))
                        }
                        None if path.target == Target::Lookup => {
                            leads.push(Lead::Lookup(id(path.vrf.unwrap_or(vrf))?))
                        }
                        None if port.is_some() => {
                            leads.push(Lead::Out(Exit { vrf: id(path.vrf.unwrap_or(vrf))?, port }))
                        }
                        _ => {}
                    }
                }
            }
        }
        Ok(())
    }
}
