//! What a VRF's BGP originates, hears from its sites, imports and exports.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use weft_config::Line;
use weft_policy::{Filter, Policy};
use weft_types::{Afi, Asn, Protocol, Rd, RouteTarget, VrfName};

use super::statements::{Outcome, afi_named, applied};
use super::{Applied, Place, Scope, Setup, place};

/// A neighbour's family, and whether it is that of VPN routes.
type Exchange = (Afi, bool);

#[derive(Default)]
pub(in crate::audit) struct Bgp {
    pub(in crate::audit) families: BTreeMap<Afi, Family>,
    pub(in crate::audit) skips_import_check: bool,
    asn: Option<Asn>,
    is_shut_down: bool,
    requires_policy: bool,
    by_default: BTreeSet<Exchange>,
    /// Neighbours, peer groups and listen ranges, as they are written.
    peers: BTreeMap<String, Peer>,
}

#[derive(Default)]
pub(in crate::audit) struct Family {
    pub(in crate::audit) networks: BTreeMap<IpNet, Option<Applied>>,
    pub(in crate::audit) redistributed: BTreeMap<Protocol, (Option<u32>, Option<Applied>)>,
    /// Each with whether it is `summary-only`.
    pub(in crate::audit) aggregates: BTreeMap<IpNet, (bool, Option<Applied>)>,
    /// `import vrf`
    pub(in crate::audit) lenders: BTreeSet<VrfName>,
    pub(in crate::audit) lenders_map: Option<Applied>,
    pub(in crate::audit) rd: Option<Rd>,
    has_label: bool,
    pub(in crate::audit) labels_each_next_hop: bool,
    pub(in crate::audit) imports: bool,
    pub(in crate::audit) exports: bool,
    pub(in crate::audit) import_targets: BTreeMap<RouteTarget, Option<Place>>,
    pub(in crate::audit) export_targets: BTreeMap<RouteTarget, Option<Place>>,
    pub(in crate::audit) import_map: Option<Applied>,
    pub(in crate::audit) export_map: Option<Applied>,
}

#[derive(Default)]
struct Peer {
    group: Option<String>,
    is_external: Option<bool>,
    is_shut_down: bool,
    is_active: BTreeMap<Exchange, bool>,
    inbound: BTreeMap<Afi, Inbound>,
}

#[derive(Clone, Default)]
pub(in crate::audit) struct Inbound {
    pub(in crate::audit) prefix_list: Option<Filter>,
    pub(in crate::audit) access_list: Option<Filter>,
    pub(in crate::audit) map: Option<Applied>,
    pub(in crate::audit) origin: Option<RouteTarget>,
}

impl Family {
    pub(in crate::audit) fn can_export(&self) -> bool {
        self.exports && self.rd.is_some() && self.has_label
    }

    pub(super) fn maps_on_the_way_out(&self) -> impl Iterator<Item = &Applied> {
        let redistributed = self.redistributed.values().map(|(_, map)| map);
        let aggregates = self.aggregates.values().map(|(_, map)| map);
        self.networks
            .values()
            .chain(redistributed)
            .chain(aggregates)
            .chain([&self.export_map])
            .flatten()
    }
}

impl Bgp {
    /// The neighbours whose routes are taken: the addresses of each, and what it is held to.
    pub(in crate::audit) fn sites(&self, afi: Afi) -> Vec<(IpNet, Inbound)> {
        let site = |(addresses, chain): (IpNet, Vec<&Peer>)| {
            let terms = || chain.iter().filter_map(|peer| peer.inbound.get(&afi));
            let inbound = Inbound {
                prefix_list: terms().find_map(|it| it.prefix_list.clone()),
                access_list: terms().find_map(|it| it.access_list.clone()),
                map: terms().find_map(|it| it.map.clone()),
                origin: terms().find_map(|it| it.origin),
            };
            // RFC 8212
            let is_external = chain.iter().find_map(|peer| peer.is_external)?;
            let has_policy = inbound.prefix_list.is_some()
                || inbound.access_list.is_some()
                || inbound.map.is_some();
            (has_policy || !is_external || !self.requires_policy).then_some((addresses, inbound))
        };
        self.sessions((afi, false)).filter_map(site).collect()
    }

    pub(super) fn carries_vpns(&self, afi: Afi) -> bool {
        self.sessions((afi, true)).next().is_some()
    }

    /// Each neighbour's own settings come before those of its group.
    fn sessions(&self, exchange: Exchange) -> impl Iterator<Item = (IpNet, Vec<&Peer>)> {
        self.peers.iter().filter_map(move |(name, peer)| {
            let addresses = name.parse().or(name.parse::<IpAddr>().map(IpNet::from)).ok()?;
            let group = peer.group.as_ref().and_then(|group| self.peers.get(group));
            let chain: Vec<_> = [peer].into_iter().chain(group).collect();
            let is_active = chain.iter().find_map(|it| it.is_active.get(&exchange).copied());
            let is_up = !self.is_shut_down && chain.iter().all(|it| !it.is_shut_down);
            (is_up && is_active.unwrap_or(self.by_default.contains(&exchange)))
                .then_some((addresses, chain))
        })
    }

    pub(super) fn maps(&self) -> impl Iterator<Item = &Applied> {
        let inbound = self.peers.values().flat_map(|peer| peer.inbound.values());
        let others = self
            .families
            .values()
            .flat_map(|it| it.maps_on_the_way_out().chain(&it.import_map).chain(&it.lenders_map));
        inbound.flat_map(|it| &it.map).chain(others)
    }
}

impl Setup {
    pub(super) fn take_bgp(
        &mut self,
        line: &Line<'_>,
        words: &[&str],
        policy: &mut Policy,
    ) -> Outcome {
        let is_datacenter = self.is_datacenter;
        let vrf = self.vrf(line)?;
        let bgp = &mut vrf.bgp;
        match words {
            ["router", ..] => {
                (bgp.asn, bgp.requires_policy) = (line.optional("as")?, !is_datacenter);
                bgp.by_default.insert((Afi::Ipv4, false));
                // Most of what a finding is about lies in this block.
                vrf.place = place(line);
            }
            ["bgp", "ebgp-requires-policy"] => bgp.requires_policy = line.is_on(),
            ["bgp", "network", "import-check"] => bgp.skips_import_check = !line.is_on(),
            ["bgp", "shutdown", ..] => bgp.is_shut_down = true,
            ["bgp", "default", family] if line.has("family") => {
                let exchange = (afi_named(family), family.ends_with("vpn"));
                match line.is_on() {
                    true => bgp.by_default.insert(exchange),
                    false => bgp.by_default.remove(&exchange),
                };
            }
            ["bgp", "listen", "range", ..] => {
                bgp.peers.entry(line.get("range")?).or_default().group = line.optional("group")?;
            }
            ["neighbor", _, setting @ ..] => return self.take_neighbor(line, setting, policy),
            ["distance", "bgp", distances @ ..] if distances.contains(&"255") => {
                self.doubt(line, Scope::Vrf(line.vrf()?), false, "it makes routes unusable");
            }
            _ => {
                let Some(afi) = line.text("afi").map(afi_named) else { return Ok(()) };
                bgp.families.entry(afi).or_default().take(line, words, policy)?;
            }
        }
        Ok(())
    }

    fn take_neighbor(&mut self, line: &Line<'_>, setting: &[&str], policy: &mut Policy) -> Outcome {
        let bgp = &mut self.vrf(line)?.bgp;
        let peer = bgp.peers.entry(line.get("peer")?).or_default();
        let afi = afi_named(line.text("afi").unwrap_or_default());
        let inbound = peer.inbound.entry(afi).or_default();
        match (line.text("safi"), setting) {
            (_, ["peer-group", _]) => peer.group = line.optional("group")?,
            (_, ["remote-as", remote]) => {
                peer.is_external = Some(*remote != "internal" && remote.parse().ok() != bgp.asn);
            }
            (_, ["shutdown", ..]) => peer.is_shut_down = true,
            (_, ["local-role", ..]) => {
                self.doubt(line, Scope::Vrf(line.vrf()?), false, "it may hold routes back");
            }
            (Some("rt-constraint"), _) => {}
            (safi, ["activate"]) => {
                _ = peer.is_active.insert((afi, safi == Some("vpn")), line.is_on())
            }
            (Some("vpn"), ["send-community", "standard" | "large"]) => {}
            (Some("vpn"), ["send-community", ..]) if line.is_on() => {}
            (Some("vpn"), ["send-community", ..] | [_, _, "in" | "out"]) => {
                self.doubt(line, Scope::Backbone, false, "it may hold VPN routes back");
            }
            (Some("vpn"), _) => {}
            (_, ["prefix-list", _, "in"]) => {
                inbound.prefix_list = policy.prefix_list(line, "list", afi)
            }
            (_, ["distribute-list", _, "in"]) => {
                inbound.access_list = policy.access_list(line, "list", afi);
            }
            (_, ["route-map", _, "in"]) => inbound.map = applied(line, policy)?,
            (_, ["soo", _]) => inbound.origin = line.optional("site")?,
            (_, ["filter-list", _, "in"]) => {
                self.doubt(line, Scope::Vrf(line.vrf()?), false, "the site chooses its AS paths");
            }
            _ => {}
        }
        Ok(())
    }
}

impl Family {
    fn take(&mut self, line: &Line<'_>, words: &[&str], policy: &mut Policy) -> Outcome {
        let map = applied(line, policy)?;
        match words {
            ["network", ..] => _ = self.networks.insert(line.get("prefix")?, map),
            ["redistribute", ..] => {
                self.redistributed.insert(line.get("protocol")?, (line.optional("metric")?, map));
            }
            ["aggregate-address", ..] => {
                self.aggregates.insert(line.get("prefix")?, (line.has("summary"), map));
            }
            ["import", "vrf", "route-map", _] => self.lenders_map = map,
            ["import", "vrf", _] => _ = self.lenders.insert(line.get("source")?),
            ["import", "vpn"] => self.imports = true,
            ["export", "vpn"] => self.exports = true,
            ["rd", ..] => self.rd = line.optional("rd")?,
            ["label", .., "allocation-mode", mode] => {
                self.labels_each_next_hop = *mode == "per-nexthop"
            }
            ["label", ..] => self.has_label = true,
            ["route-map", "vpn", "import", _] => self.import_map = map,
            ["route-map", "vpn", "export", _] => self.export_map = map,
            ["rt" | "route-target", "vpn", way, ..] => {
                let targets =
                    line.list("targets")?.into_iter().map(|it| (it, place(line))).collect();
                match *way {
                    "import" => self.import_targets = targets,
                    _ => self.export_targets = targets,
                }
            }
            _ => {}
        }
        Ok(())
    }
}
