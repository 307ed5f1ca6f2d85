//! The machine's own network, as tunnels with `tunnel vrf host` use it: its sockets and its queue.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use weft_dataplane::{self as dataplane, Framing, InterfaceId, Mac, VrfId};
use weft_types::IfName;

use crate::config::Interface;
use crate::config::links::Tunnel;
use crate::daemon::Fibd;

/// The kernel does not say when a port is let go.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// The kernel fragments what its routes cannot take.
pub(crate) const ASSUMED_MTU: u32 = 1500;

#[derive(Default)]
pub(crate) struct Machine {
    /// Each that a tunnel needs, or why it is not open.
    sockets: BTreeMap<SocketAddr, Result<(), String>>,
    /// What the data plane calls `interface host`, once config has named that.
    pub(crate) id: Option<InterfaceId>,
    pub(crate) deadline: Option<Instant>,
}

impl Machine {
    pub(crate) fn state_for(&self, tunnel: &Tunnel) -> Result<(), String> {
        tunnel.socket().and_then(|it| self.sockets.get(&it).cloned()).unwrap_or(Ok(()))
    }
}

fn socket_of(interface: &Interface) -> Option<SocketAddr> {
    interface.tunnel.as_ref().filter(|_| !interface.shutdown)?.socket()
}

fn explain(address: SocketAddr, error: &io::Error) -> String {
    let (host, port) = (address.ip(), address.port());
    match error.kind() {
        ErrorKind::AddrNotAvailable => format!("the machine has no address {host}"),
        ErrorKind::AddrInUse => format!("another program has UDP port {port} of {host}"),
        _ => format!("cannot open UDP port {port} of {host}: {error}"),
    }
}

impl Fibd {
    /// Comes before the tunnels are refreshed.
    pub(crate) fn reconcile_machine(&mut self) {
        let wanted: BTreeSet<_> = self.config.interfaces.values().filter_map(socket_of).collect();
        let unwanted = self.machine.sockets.extract_if(.., |address, _| !wanted.contains(address));
        unwanted.for_each(|(address, _)| self.dataplane.close_udp(address));
        wanted.into_iter().for_each(|address| _ = self.check_socket(address));
        self.plan_check();
        self.size_machine_queue();
    }

    pub(crate) fn check_machine(&mut self) {
        let mut changed: BTreeSet<_> = self.machine.sockets.keys().copied().collect();
        changed.retain(|address| self.check_socket(*address));
        self.plan_check();
        if changed.is_empty() {
            return;
        }
        let is_affected = |it: &Interface| socket_of(it).is_some_and(|it| changed.contains(&it));
        let affected = self.config.interfaces.iter().filter(|(_, it)| is_affected(it));
        let names: Vec<_> = affected.map(|(name, _)| *name).collect();
        names.into_iter().for_each(|name| self.refresh_interface(name));
    }

    fn plan_check(&mut self) {
        let is_in_use = !self.machine.sockets.is_empty();
        self.machine.deadline = is_in_use.then(|| Instant::now() + CHECK_INTERVAL);
    }

    /// Opens it if it is not open. Says whether its state has changed.
    fn check_socket(&mut self, address: SocketAddr) -> bool {
        let outcome = match self.machine.sockets.get(&address) {
            // A socket outlives its address in silence.
            Some(Ok(())) => match UdpSocket::bind((address.ip(), 0)) {
                Err(error) if error.kind() == ErrorKind::AddrNotAvailable => {
                    self.dataplane.close_udp(address);
                    Err(error)
                }
                _ => Ok(()),
            },
            _ => self.dataplane.open_udp(address),
        };
        let state = outcome.map_err(|error| explain(address, &error));
        self.machine.sockets.insert(address, state.clone()) != Some(state)
    }

    /// A scheduler must know its largest packet.
    fn size_machine_queue(&mut self) {
        if self.machine.id.is_none() && !self.config.shapes_machine() {
            return;
        }
        let id = *self.machine.id.get_or_insert_with(|| self.interfaces.new_id(IfName::HOST));
        let tunnels = self.config.interfaces.values().filter_map(|it| it.tunnel.as_deref());
        let sizes = tunnels
            .filter(|it| it.is_on_machine())
            .filter_map(|it| Some(it.mtu? + self.compile_tunnel(it).ok()?.overhead()));
        let interface = dataplane::Interface {
            vrf: VrfId::DEFAULT,
            addresses: Vec::new(),
            mac: Mac::default(),
            mtu: sizes.fold(ASSUMED_MTU, u32::max),
            up: true,
            mpls: false,
            loopback: false,
            framing: Framing::Machine,
            bridge: None,
        };
        self.dataplane.edit(|tables| tables.set_interface(id, interface));
    }
}
