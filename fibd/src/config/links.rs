//! Tunnels and VPN-ID links. Their lines come one at a time, so one that lacks some is only down.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use weft_config::{Command, INTERFACE, Line, Problem, VRF};
use weft_dataplane::TunnelMode;
use weft_types::{IfName, ProfileName, VrfName};

use super::{Config, Interface, is_link_local, is_unicast};

pub(crate) const MODES: [(&str, TunnelMode); 3] =
    [("gre", TunnelMode::Gre), ("ipip", TunnelMode::Ipip), ("gre-udp", TunnelMode::GreUdp)];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tunnel {
    pub(crate) mode: TunnelMode,
    pub(crate) source: Option<IpAddr>,
    pub(crate) destination: Option<IpAddr>,
    pub(crate) key: Option<u32>,
    pub(crate) remote_key: Option<u32>,
    pub(crate) vrf: VrfName,
    pub(crate) protection: Option<ProfileName>,
    pub(crate) mtu: Option<u32>,
}

impl Tunnel {
    pub(crate) fn is_on_machine(&self) -> bool {
        self.vrf == VrfName::HOST
    }

    /// The machine's socket that it needs, once it is complete.
    pub(crate) fn socket(&self) -> Option<SocketAddr> {
        let source = self.source.filter(|_| self.is_on_machine() && self.destination.is_some())?;
        Some(SocketAddr::new(source, TunnelMode::udp_port(self.protection.is_some())))
    }
}

type Header = (VrfName, [IpAddr; 2], TunnelMode, Option<u32>, Option<ProfileName>);

/// To find two tunnels whose packets could not be told apart.
#[derive(Debug, Default)]
pub(super) struct Owners {
    by_header: BTreeMap<Header, IfName>,
    by_cipher: BTreeMap<(ProfileName, TunnelMode, Option<u32>), (IfName, VrfName)>,
    /// And two links, by their carrier and number.
    by_tag: BTreeMap<(IfName, u16), IfName>,
}

pub(super) fn commands() -> Vec<Command<Config>> {
    let option = |pattern, help, apply| Command::<Config>::set(INTERFACE, pattern, help, apply);
    vec![
        option(
            "tunnel mode <gre|ipip|gre-udp>$mode",
            "The encapsulation; GRE by default",
            |config, line| {
                let mode = MODES.into_iter().find(|(name, _)| line.text("mode") == Some(name));
                tunnel(config, line)?.mode = mode.unwrap_or_default().1;
                Ok(())
            },
        ),
        option("tunnel source ADDRESS$address", "The outer source address", |config, line| {
            tunnel(config, line)?.source = Some(end(line)?);
            Ok(())
        }),
        option(
            "tunnel key (0-4294967295)$key [remote (0-4294967295)$remote]",
            "Tell it from others between the same ends; `remote` is the key to send, if that differs",
            |config, line| {
                let tunnel = tunnel(config, line)?;
                tunnel.key = line.optional("key")?;
                tunnel.remote_key = line.optional("remote")?;
                match tunnel.mode {
                    TunnelMode::Ipip => Err(line.error(
                        "key",
                        "IP in IP has no keys",
                        "use GRE, or `no tunnel key`",
                    )),
                    _ => Ok(()),
                }
            },
        ),
        option(
            "tunnel vrf VRF$outer",
            "The table for the outer packet; `host` is the machine's own",
            |config, line| {
                tunnel(config, line)?.vrf = line.get("outer")?;
                Ok(())
            },
        ),
        option(
            "tunnel protection NAME$profile",
            "Protect it with an ESP profile",
            |config, line| {
                tunnel(config, line)?.protection = line.optional("profile")?;
                Ok(())
            },
        ),
        option(
            "tunnel mtu (576-65000)$mtu",
            "Fix the MTU, and fragment outer packets to keep it",
            |config, line| {
                tunnel(config, line)?.mtu = line.optional("mtu")?;
                Ok(())
            },
        ),
        // Last, since it sets the tunnel going: a pasted config must not send before it protects.
        option("tunnel destination ADDRESS$address", "The far end", set_destination),
        Command::set(
            VRF,
            "vpn-id (0-65535)$id",
            "The number that this VPN's links tag packets with",
            set_vpn_id,
        ),
        option(
            "vpn-id link IFNAME$carrier",
            "Be the VRF's link on an interface of the core",
            add_link,
        ),
    ]
}

fn portless<'a>(config: &'a mut Config, line: &Line<'_>) -> Result<&'a mut Interface, Problem> {
    let interface = config.interface(line)?;
    if interface.loopback || interface.vlan.is_some() {
        return Err(Problem::new("this name is a loopback's or a VLAN's").hint("use another"));
    }
    if interface.ignores_carrier {
        return Err(Problem::new("only a port has a carrier").hint("remove `no link-detect`"));
    }
    Ok(interface)
}

fn tunnel<'a>(config: &'a mut Config, line: &Line<'_>) -> Result<&'a mut Tunnel, Problem> {
    Ok(portless(config, line)?.tunnel.get_or_insert_default())
}

fn end(line: &Line<'_>) -> Result<IpAddr, Problem> {
    match line.get("address")? {
        IpAddr::V6(address) if address.to_ipv4_mapped().is_some() => {
            Err(line.error("address", format!("{address} cannot end a tunnel"), "write it as IPv4"))
        }
        address if address.is_loopback() => Ok(address),
        address if is_unicast(address) && !is_link_local(address) => Ok(address),
        address => Err(line.error(
            "address",
            format!("{address} cannot end a tunnel"),
            "use a routed address",
        )),
    }
}

fn set_destination(config: &mut Config, line: &Line<'_>) -> Result<(), Problem> {
    let (name, vrf, far) = (line.get("interface")?, config.interface(line)?.vrf, end(line)?);
    let tunnel = tunnel(config, line)?;
    tunnel.destination = Some(far);
    if tunnel.is_on_machine() && tunnel.mode != TunnelMode::GreUdp {
        let problem = Problem::new("`tunnel vrf host` carries only GRE in UDP");
        return Err(problem.hint("give `tunnel mode gre-udp` first"));
    }
    let Tunnel { source: Some(near), mode, key, protection, vrf: outer, .. } = *tunnel else {
        return Ok(());
    };
    if let Some(hint) = objection_to_ends(tunnel, near, far) {
        return Err(line.error("address", format!("no tunnel leads from {near} to {far}"), hint));
    }
    let clash =
        |message| Err(Problem::new(message).hint("give this one a `tunnel key` of its own first"));
    let Owners { by_header, by_cipher, .. } = &mut config.tunnel_owners;
    if let Some(twin) = by_header.insert((outer, [near, far], mode, key, protection), name) {
        return clash(format!("{twin} has the same ends and key"));
    }
    // ESP does not cover the outer addresses, so they cannot keep two VPNs apart.
    match protection.and_then(|profile| by_cipher.insert((profile, mode, key), (name, vrf))) {
        Some((other, its)) if its != vrf => {
            clash(format!("{other}, of VRF {its}, has the same profile and key"))
        }
        _ => Ok(()),
    }
}

fn objection_to_ends(tunnel: &Tunnel, near: IpAddr, far: IpAddr) -> Option<&'static str> {
    let hears_itself = tunnel.remote_key.is_none() || tunnel.remote_key == tunnel.key;
    match tunnel.is_on_machine() {
        _ if near.is_ipv4() != far.is_ipv4() => Some("use two addresses of one family"),
        false if near.is_loopback() || far.is_loopback() => Some("give `tunnel vrf host` first"),
        false if near == far => Some("use two addresses"),
        true if near.is_loopback() && !far.is_loopback() => Some("use a routed source"),
        true if near == far && hears_itself => Some("give two keys first: `tunnel key N remote M`"),
        _ => None,
    }
}

fn set_vpn_id(config: &mut Config, line: &Line<'_>) -> Result<(), Problem> {
    let (vrf, id) = (line.vrf()?, line.get("id")?);
    if vrf.is_default() {
        return Err(Problem::new("the default VRF's packets have no tag").hint("remove it"));
    }
    config.vrf(vrf).vpn_id = Some(id);
    Ok(())
}

fn add_link(config: &mut Config, line: &Line<'_>) -> Result<(), Problem> {
    let (name, carrier): (IfName, IfName) = (line.get("interface")?, line.get("carrier")?);
    let link = portless(config, line)?;
    let has_ipv6 = link.addresses.iter().any(|it| it.addr().is_ipv6());
    if link.tunnel.is_some() || has_ipv6 || link.mpls == Some(true) {
        let problem = Problem::new("a VPN-ID link has no IPv6, labels or tunnel of its own");
        return Err(problem.hint("remove those lines"));
    }
    link.carrier = Some(carrier);
    let vrf = link.vrf;
    if vrf.is_default() {
        return Err(Problem::new("the default VRF's packets have no tag")
            .hint(format!("write `interface {name} vrf NAME`")));
    }
    let id = config.vrf(vrf).vpn_id;
    let namesake = id.and_then(|id| config.tunnel_owners.by_tag.insert((carrier, id), name));
    match config.vpn_links.entry(carrier).or_default().insert(vrf, name).or(namesake) {
        Some(other) => Err(line.error(
            "carrier",
            format!("{other} and {name} have the same carrier and number"),
            "remove one, or give its VRF another `vpn-id`",
        )),
        None => Ok(()),
    }
}
