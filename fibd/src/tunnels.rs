//! Whether each tunnel can work, and with what MTU. Both follow from the route to its far end.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use weft_dataplane::{self as dataplane, Framing, Mac, NESTING, ProfileId, VrfId};
use weft_types::{IfName, NextHop, Target, VrfName};

use crate::config::Config;
use crate::config::links::Tunnel;
use crate::daemon::Fibd;
use crate::kernel::ports::Port;
use crate::machine::ASSUMED_MTU;

/// A tunnel that routes through itself loses that route by going down. Without a pause it would flap.
const LOOP_PAUSE: Duration = Duration::from_secs(30);
/// As many as the data plane makes.
const LOOKUPS: usize = 4;
/// What IPv6 needs of every link (RFC 8200 §5). Outer packets are fragmented to keep it.
const LEAST_MTU: u32 = 1280;
const LABEL: u32 = 4;
/// That of a profile which is not configured. No keys have it.
const NO_PROFILE: ProfileId = ProfileId(u32::MAX);

/// The outer VRF, source and destination.
type Ends = (VrfName, IpAddr, IpAddr);

#[derive(Default)]
pub(crate) struct Tunnels {
    /// Thousands of VPNs may share two ends.
    by_ends: BTreeMap<Ends, (Vec<IfName>, Result<Underlay, String>)>,
    /// Those that have routed through themselves, and until when they stay down.
    paused: BTreeMap<IfName, Instant>,
}

/// The way of the outer packets.
#[derive(Default, PartialEq)]
struct Underlay {
    mtu: u32,
    /// The tunnels that they go into, at any depth.
    through: BTreeSet<IfName>,
    depth: u8,
}

fn ends(tunnel: &Tunnel) -> Option<Ends> {
    Some((tunnel.vrf, tunnel.source?, tunnel.destination?))
}

impl Tunnels {
    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.paused.values().min().copied()
    }

    /// The tunnels between these ends whose own packets would come back to them.
    fn looped(&self, ends: &Ends, underlay: &Result<Underlay, String>) -> Vec<IfName> {
        let names = self.by_ends.get(ends).into_iter().flat_map(|(names, _)| names).copied();
        let is_looped = |name: &IfName| underlay.as_ref().is_ok_and(|it| it.through.contains(name));
        names.filter(|name| is_looped(name) && !self.paused.contains_key(name)).collect()
    }

    /// Takes in a new config.
    pub(crate) fn enrol(&mut self, old: &Config, new: &Config) {
        let ends_in = |config: &Config, name| ends(config.interfaces.get(&name)?.tunnel.as_ref()?);
        self.paused.retain(|name, _| ends_in(old, *name) == ends_in(new, *name));
        self.by_ends.values_mut().for_each(|(names, _)| names.clear());
        for (name, interface) in &new.interfaces {
            let routed_here = interface.tunnel.as_deref().filter(|it| !it.is_on_machine());
            let Some(ends) = routed_here.and_then(ends) else { continue };
            let unknown = || (Vec::new(), Err(format!("there is no route to {}", ends.2)));
            self.by_ends.entry(ends).or_insert_with(unknown).0.push(*name);
        }
        self.by_ends.retain(|_, (names, _)| !names.is_empty());
    }
}

impl Fibd {
    /// Follows the routes to the tunnels' ends, through as many levels as they nest.
    pub(crate) fn follow_tunnels(&mut self) {
        for _ in 0..=4 * NESTING {
            let found = self.tunnels.by_ends.iter().filter_map(|(ends, (_, known))| {
                Some((*ends, self.underlay(*ends))).filter(|(_, now)| now != known)
            });
            let changed: Vec<_> = found.collect();
            if changed.is_empty() {
                return;
            }
            let looped: Vec<_> =
                changed.iter().flat_map(|(ends, now)| self.tunnels.looped(ends, now)).collect();
            for name in &looped {
                self.tunnels.paused.insert(*name, Instant::now() + LOOP_PAUSE);
                self.refresh_interface(*name);
            }
            // The others need never know of a loop that has just been broken.
            for (ends, underlay) in changed.into_iter().filter(|_| looped.is_empty()) {
                let Some((names, known)) = self.tunnels.by_ends.get_mut(&ends) else { continue };
                *known = underlay;
                names.clone().into_iter().for_each(|name| self.refresh_interface(name));
            }
            self.rib.settle();
        }
    }

    pub(crate) fn resume_tunnels(&mut self) {
        let now = Instant::now();
        let due: Vec<_> = self.tunnels.paused.extract_if(.., |_, until| *until <= now).collect();
        due.into_iter().for_each(|(name, _)| self.refresh_interface(name));
    }

    fn underlay(&self, (vrf, source, destination): Ends) -> Result<Underlay, String> {
        if self.configured_vrf(vrf).is_none() {
            return Err(format!("there is no VRF {vrf}"));
        }
        if !self.rib.owns(vrf, source) {
            return Err(format!("{source} is on no interface that is up in VRF {vrf}"));
        }
        let exits = self.exits(vrf, destination, LOOKUPS);
        let mtu =
            exits.iter().map(|(_, mtu)| *mtu).min().filter(|_| !self.rib.owns(vrf, destination));
        let mtu = mtu.ok_or_else(|| format!("there is no route to {destination}"))?;
        let mut underlay = Underlay { mtu, ..Underlay::default() };
        let mut level = exits;
        while underlay.depth < NESTING {
            let tunnels: BTreeMap<_, _> =
                level.iter().filter_map(|(name, _)| self.tunnel_beneath(*name)).collect();
            if tunnels.is_empty() {
                break;
            }
            underlay.depth += 1;
            underlay.through.extend(tunnels.keys());
            level = tunnels
                .into_values()
                .flat_map(|(vrf, _, far)| self.exits(vrf, far, LOOKUPS))
                .collect();
        }
        Ok(underlay)
    }

    /// The interface itself, or its carrier.
    fn tunnel_beneath(&self, name: IfName) -> Option<(IfName, Ends)> {
        let name = self.config.interfaces.get(&name)?.carrier.unwrap_or(name);
        Some((name, ends(self.config.interfaces.get(&name)?.tunnel.as_ref()?)?))
    }

    /// The interfaces by which an address is reached, each with the room under the route's labels.
    fn exits(&self, vrf: VrfName, address: IpAddr, lookups: usize) -> Vec<(IfName, u32)> {
        let Some(prefix) = self.rib.longest_match(vrf, address) else { return Vec::new() };
        let exits = |hop: NextHop| match (hop.target, hop.vrf) {
            (Target::Lookup, Some(next)) if lookups > 1 => self.exits(next, address, lookups - 1),
            (target, _) => Vec::from_iter(target.interface().and_then(|name| {
                let state = &self.interfaces.by_name.get(&name)?.state;
                let labels = self.rib.labels_on(vrf, prefix, hop) as u32;
                (!state.loopback).then(|| (name, state.mtu.saturating_sub(labels * LABEL)))
            })),
        };
        self.rib
            .route(vrf, prefix)
            .into_iter()
            .flat_map(|route| route.next_hops)
            .flat_map(exits)
            .collect()
    }

    pub(crate) fn compile_tunnel(&self, config: &Tunnel) -> Result<dataplane::Tunnel, String> {
        let Some((vrf, source, destination)) = ends(config) else {
            let missing = if config.source.is_none() { "source" } else { "destination" };
            return Err(format!("it has no `tunnel {missing}`"));
        };
        let id =
            if config.is_on_machine() { Some(VrfId::MACHINE) } else { self.configured_vrf(vrf) };
        let vrf = id.ok_or_else(|| format!("there is no VRF {vrf}"))?;
        Ok(dataplane::Tunnel {
            ends: dataplane::Ends { vrf, source, destination },
            mode: config.mode,
            key: config.key,
            remote_key: config.remote_key,
            protection: config
                .protection
                .map(|it| self.esp_profile_id(it.as_str()).unwrap_or(NO_PROFILE)),
        })
    }

    /// What stands for a tunnel's port, or why there is none; and how its packets look.
    pub(crate) fn tunnel_port(
        &self,
        name: IfName,
        config: &Tunnel,
    ) -> (Result<Port, String>, Framing) {
        let tunnel = match self.machine.state_for(config).and_then(|()| self.compile_tunnel(config))
        {
            Ok(tunnel) => tunnel,
            Err(reason) => return (Err(reason), Framing::Trunk),
        };
        let dataplane::Ends { source, destination, .. } = tunnel.ends;
        let ends = (config.vrf, source, destination);
        let mtu = match self.tunnels.by_ends.get(&ends).map(|(_, underlay)| underlay) {
            _ if config.is_on_machine() => Ok(ASSUMED_MTU - tunnel.overhead()),
            _ if self.tunnels.paused.contains_key(&name) => Err(format!(
                "the route to {destination} leads through the tunnel itself; tried every 30 s"
            )),
            Some(Ok(Underlay { depth: NESTING, .. })) => {
                Err(format!("tunnels nest more than {NESTING} deep"))
            }
            Some(Ok(Underlay { mtu, .. })) => {
                Ok(mtu.saturating_sub(tunnel.overhead()).max(LEAST_MTU))
            }
            Some(Err(reason)) => Err(reason.clone()),
            None => Err(format!("there is no route to {destination}")),
        };
        let mac = stand_in_mac(&tunnel);
        let port = |mtu| Port {
            mac,
            mtu: config.mtu.unwrap_or(mtu),
            enabled: true,
            carrier: true,
            ..Port::default()
        };
        (mtu.map(port), Framing::Tunnel { tunnel, has_fixed_mtu: config.mtu.is_some() })
    }
}

/// Only for the link-local address, in which the two ends must differ.
fn stand_in_mac(tunnel: &dataplane::Tunnel) -> Mac {
    let dataplane::Ends { source, destination, .. } = tunnel.ends;
    let is_higher = (source, tunnel.key) > (destination, tunnel.remote_key);
    let [a, b, c, d] = match source {
        IpAddr::V4(source) => source.octets(),
        IpAddr::V6(source) => (source.to_bits() as u32).to_be_bytes(),
    };
    Mac([2, is_higher.into(), a, b, c, d])
}
