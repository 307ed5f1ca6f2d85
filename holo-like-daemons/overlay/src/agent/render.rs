//! A part as config for the machine's daemons. Every word of it is parsed before it is printed, and
//! every name is derived here, so a controller cannot reach what is the owner's.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{Display, Write};
use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, ensure};
use clap::ValueEnum;
use ipnet::Ipv4Net;
use weft_proto::v1::OverlayPart;
use weft_proto::v1::overlay_part::{Key, Router, Tunnel};
use weft_types::{IfName, VrfName};

use super::Underlay;
use crate::plan::MAX_NUMBER;
use crate::spec::check_program;
use crate::words::{Cipher, Name, Rate, Routing, Table};

/// In the order in which they are given config.
pub(crate) const DAEMONS: [&str; 3] = ["fibd", "ospfd", "ripd"];

const SPF_HOLD_MS_A_NODE: usize = 10;

/// A text for each of the daemons.
pub(crate) type Layers = [String; 3];

/// A part that has been checked.
#[derive(Clone, Debug, Default)]
pub(crate) struct Rendering {
    pub layers: Layers,
    pub vrfs: BTreeSet<VrfName>,
    /// Those in which its program runs.
    pub programs: BTreeSet<VrfName>,
    /// Those of the overlay beneath that it needs.
    pub carriers: BTreeSet<VrfName>,
}

struct Renderer<'a> {
    part: &'a OverlayPart,
    name: Name,
    underlay: &'a Underlay,
    routing: BTreeMap<Table, Routing>,
    out: Rendering,
}

pub(crate) fn parsed<T: FromStr<Err: Display>>(text: &str) -> Result<T> {
    text.parse()
        .map_err(|error| anyhow!("{:?} is wrong: {error}", &text[..text.floor_char_boundary(80)]))
}

fn chosen<T: ValueEnum>(text: &str) -> Result<T> {
    T::from_str(text, false).map_err(anyhow::Error::msg)
}

pub(crate) fn table(message: Option<&weft_proto::v1::overlay_part::Table>) -> Result<Table> {
    Table::read(message).map_err(anyhow::Error::msg)
}

pub(crate) fn tunnel_name(number: u32, tunnel: &Tunnel) -> String {
    format!("o{number}l{}{}", tunnel.link, if tunnel.second { 'b' } else { 'a' })
}

pub(crate) fn render(part: &OverlayPart, underlay: &Underlay) -> Result<Rendering> {
    let name = Name::of_overlay(&part.name).map_err(anyhow::Error::msg)?;
    ensure!((1..=MAX_NUMBER.into()).contains(&part.number), "its number is out of range");
    part.program.as_deref().map(check_program).transpose().map_err(anyhow::Error::msg)?;
    let mut renderer =
        Renderer { part, name, underlay, routing: BTreeMap::new(), out: Rendering::default() };
    part.routers.iter().try_for_each(|router| renderer.router(router))?;
    let mut ends = BTreeSet::new();
    for tunnel in &part.tunnels {
        ensure!(
            tunnel.link < 1 << 16 && ends.insert((tunnel.link, tunnel.second)),
            "bad link {}",
            tunnel.link
        );
        renderer.tunnel(tunnel)?;
    }
    Ok(renderer.out)
}

impl Renderer<'_> {
    fn vrf(&self, table: Table) -> Result<VrfName> {
        table.vrf(&self.name).map_err(anyhow::Error::msg)
    }

    fn router(&mut self, router: &Router) -> Result<()> {
        let (table, routing) = (table(router.table.as_ref())?, chosen(&router.routing)?);
        let (vrf, address) = (self.vrf(table)?, parsed::<Ipv4Addr>(&router.address)?);
        ensure!(self.routing.insert(table, routing).is_none(), "{vrf} is given twice");
        self.out.vrfs.insert(vrf);
        // Many routers share a processor. Calculating at every hop of a flood would choke it.
        let hold = (SPF_HOLD_MS_A_NODE * self.part.names.len()).clamp(200, 60_000);
        if self.part.program.is_some() && !table.node.is_host() {
            self.out.programs.insert(vrf);
        }
        let [fibd, ospfd, ripd] = &mut self.out.layers;
        writeln!(fibd, "vrf {vrf}\n ip router-id {address}")?;
        match table.is_core {
            true => writeln!(fibd, " vpn-id {}", self.part.number)?,
            false => writeln!(fibd, " ip multicast flood")?,
        }
        for route in &router.routes {
            writeln!(
                fibd,
                " ip route {} {}",
                parsed::<Ipv4Net>(&route.prefix)?,
                parsed::<Ipv4Addr>(&route.gateway)?
            )?;
        }
        writeln!(fibd, "exit-vrf")?;
        match routing {
            Routing::Ospf => writeln!(
                ospfd,
                "router ospf vrf {vrf}\n redistribute static\n timers throttle lsa all 200\n \
                 timers lsa min-arrival 100\n timers throttle spf 0 {hold} {hold}\nexit"
            )?,
            Routing::Rip => writeln!(
                ripd,
                "router rip vrf {vrf}\n version 2\n timers basic 5 20 20\n redistribute static\nexit"
            )?,
            Routing::Static => {}
        }
        // A VRF's own name is a loopback.
        self.interface(table, &vrf.to_string(), Ipv4Net::from(address), true)?;
        for member in &router.members {
            self.interface(
                table,
                parsed::<IfName>(&member.port)?.as_str(),
                parsed(&member.address)?,
                true,
            )?;
        }
        Ok(())
    }

    fn interface(
        &mut self,
        table: Table,
        name: &str,
        address: Ipv4Net,
        is_passive: bool,
    ) -> Result<()> {
        let routing = self.routing.get(&table).copied().context("a tunnel has no router")?;
        let vrf = self.vrf(table)?;
        let [fibd, ospfd, ripd] = &mut self.out.layers;
        writeln!(fibd, "interface {name} vrf {vrf}\n ip address {address}\nexit")?;
        match (routing, is_passive) {
            (Routing::Ospf, true) => {
                writeln!(ospfd, "interface {name}\n ip ospf area 0\n ip ospf passive\nexit")?
            }
            (Routing::Ospf, false) => writeln!(
                ospfd,
                "interface {name}\n ip ospf area 0\n ip ospf network point-to-point\n \
                 ip ospf hello-interval 1\n ip ospf dead-interval 6\n ip ospf retransmit-interval 2\nexit"
            )?,
            (Routing::Rip, true) => writeln!(
                ripd,
                "router rip vrf {vrf}\n network {name}\n passive-interface {name}\nexit"
            )?,
            (Routing::Rip, false) => writeln!(ripd, "router rip vrf {vrf}\n network {name}\nexit")?,
            (Routing::Static, _) => {}
        }
        Ok(())
    }

    /// The VRF of a tunnel's outer packets, and their two addresses.
    fn outside(&mut self, tunnel: &Tunnel) -> Result<(String, [IpAddr; 2])> {
        let destination = tunnel.destination.as_deref().map(parsed).transpose()?;
        let (carrier, destination) = match (&tunnel.carrier, destination) {
            (_, None) => return Ok(("host".into(), [Ipv4Addr::LOCALHOST.into(); 2])),
            (None, Some(far)) => {
                return Ok((self.underlay.vrf(), [self.underlay.tunnel_address(), far]));
            }
            (carrier, Some(far)) => (table(carrier.as_ref())?, far),
        };
        let vrf = if carrier.is_core {
            ensure!(self.routing.contains_key(&carrier), "a tunnel's carrier has no router");
            self.vrf(carrier)?
        } else {
            let on = parsed(self.part.on.as_deref().context("it lies on no overlay")?)?;
            let vrf = carrier.vrf(&on).map_err(anyhow::Error::msg)?;
            self.out.carriers.insert(vrf);
            vrf
        };
        Ok((vrf.to_string(), [parsed(&tunnel.source)?, destination]))
    }

    fn tunnel(&mut self, tunnel: &Tunnel) -> Result<()> {
        let (table, name) = (table(tunnel.table.as_ref())?, tunnel_name(self.part.number, tunnel));
        let (outer, [source, destination]) = self.outside(tunnel)?;
        let key = self.part.number << 17 | tunnel.link << 1 | u32::from(tunnel.second);
        let mode = if tunnel.carrier.is_some() { "gre" } else { "gre-udp" };
        // The core's table has a VPN-ID link, which the tunnel carries.
        let inner = if table.is_core { format!("{name}-id") } else { name.clone() };
        self.interface(table, &inner, parsed(&tunnel.address)?, tunnel.passive)?;

        let (cipher, fibd) = (chosen::<Cipher>(&self.part.cipher)?, &mut self.out.layers[0]);
        writeln!(
            fibd,
            "interface {name}\n tunnel mode {mode}\n tunnel vrf {outer}\n tunnel mtu {}",
            tunnel.mtu
        )?;
        writeln!(
            fibd,
            " tunnel key {key} remote {}\n tunnel source {source}\n tunnel destination {destination}",
            key ^ 1
        )?;
        if let Some(outbound) = &tunnel.outbound {
            writeln!(
                fibd,
                " tunnel protection {name}\nexit\nesp-profile {name}\n cipher {cipher}\n extended-sequence"
            )?;
            writeln!(fibd, " outbound {}", association(key ^ 1, outbound))?;
            ensure!(tunnel.inbound.len() <= 2, "a tunnel has too many keys");
            tunnel
                .inbound
                .iter()
                .try_for_each(|it| writeln!(fibd, " inbound {}", association(key, it)))?;
        }
        writeln!(fibd, "exit")?;
        if table.is_core {
            writeln!(fibd, "interface {inner}\n vpn-id link {name}\nexit")?;
            // The carrier is in the owner's default VRF, which nothing else may enter by it.
            writeln!(fibd, "interface {name}\n filter in 1 deny\nexit")?;
        }
        if tunnel.bandwidth > 0 {
            let (uplink, rate) = (self.underlay.uplink()?, Rate::from_bits(tunnel.bandwidth));
            writeln!(
                fibd,
                "interface {uplink}\n qos class {name} rate {rate} match tunnel {name}\nexit"
            )?;
        }
        Ok(())
    }
}

/// The SPI has its top bit set, to keep clear of those that people choose.
fn association(receivers_key: u32, Key { epoch, key }: &Key) -> String {
    let digits: String = key.iter().map(|byte| format!("{byte:02x}")).collect();
    format!("spi {:#x} key 0x{digits}", 1 << 31 | receivers_key << 2 | (epoch % 4))
}
