//! What Linux must do before FRR starts: MPLS, VLANs and VRFs.

use std::collections::BTreeSet;
use std::fmt::{Result, Write};

use super::plan::Router;
use crate::design::deployment::Port;

const START: &str = "set -e
has() { [ -e \"/sys/class/net/$1\" ]; }

[ -d /proc/sys/net/mpls ] || modprobe -a mpls_router mpls_iptunnel
sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 \\
    net.ipv6.conf.all.keep_addr_on_down=1 net.mpls.platform_labels=1048575
";

/// The kernel's highest metric that FRR's routes still beat.
const LAST_RESORT: u32 = 4_278_198_272;

/// The script can be run again. Names need no quotes: a design allows no character that would.
pub(super) fn write(out: &mut impl Write, router: &Router) -> Result {
    writeln!(out, "{START}")?;
    let links = router.vrfs.iter().flat_map(|vrf| &vrf.links).map(|link| &link.port);
    let ports = BTreeSet::from_iter(links.chain(router.core.iter().map(|(port, _)| port)));
    for port @ Port { interface, .. } in ports {
        if let (trunk, Some(tag)) = port.parts() {
            writeln!(out, "ip link set dev {trunk} up")?;
            let add = format!("ip link add link {trunk} name {interface} type vlan id {tag}");
            writeln!(out, "has {interface} || {add}")?;
        }
    }
    for (Port { interface, .. }, _) in &router.core {
        writeln!(out, "ip link set dev {interface} up")?;
        writeln!(out, "echo 1 >/proc/sys/net/mpls/conf/{interface}/input")?;
    }
    for vrf in &router.vrfs {
        let (name, table) = (vrf.name, vrf.kernel_table());
        writeln!(out, "\nhas {name} || ip link add name {name} type vrf table {table}")?;
        writeln!(out, "ip link set dev {name} up")?;
        // Without these, a packet that has no route in the VRF is looked up in the main table.
        for family in ["-4", "-6"] {
            let route = format!("unreachable default metric {LAST_RESORT}");
            writeln!(out, "ip {family} route replace vrf {name} {route}")?;
        }
        for link in &vrf.links {
            writeln!(out, "ip link set dev {} master {name} up", link.port.interface)?;
        }
    }
    Ok(())
}
