//! fibd's state, and how config and events move it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use ipnet::IpNet;
use tonic::service::RoutesBuilder;
use weft_dataplane::{ControlPacket, Dataplane, InterfaceId, VrfId};
use weft_proto::v1::attachment_server::AttachmentServer;
use weft_proto::v1::bfd_server::BfdServer;
use weft_proto::v1::bridging_server::BridgingServer;
use weft_proto::v1::capture_server::CaptureServer;
use weft_proto::v1::esp_server::EspServer;
use weft_proto::v1::fib_server::FibServer;
use weft_proto::v1::links_server::LinksServer;
use weft_proto::v1::lsp_ping_server::LspPingServer;
use weft_proto::v1::tracer_server::TracerServer;
use weft_proto::v1::vpn_server::VpnServer;
use weft_runtime::{Daemon, Handle, NoOptions, Query, Setup, host_stack, sleep_until};
use weft_types::{Afi, BfdState, Protocol, Route, Vrf, VrfName};

use crate::api::FibService;
use crate::attach::AttachService;
use crate::bfd::{Bfd, BfdService, User};
use crate::bridges::Bridges;
use crate::clients::{Clients, Owner, Topic};
use crate::config::{Config, Static};
use crate::echo::Echoes;
use crate::esp::{Esp, EspService};
use crate::interfaces::Interfaces;
use crate::kernel::host::HostStacks;
use crate::kernel::ports::{Ports, Wanted};
use crate::labels::LabelManager;
use crate::machine::Machine;
use crate::packets::Upcalls;
use crate::policies::Policies;
use crate::programs::{Programs, VpnService};
use crate::recovery::Recovery;
use crate::rib::Rib;
use crate::tunnels::Tunnels;

/// Forwarding pauses for this many edits at a time.
const EDITS_AT_ONCE: usize = 1024;

pub(crate) struct Fibd {
    pub(crate) config: Config,
    pub(crate) vrfs: BTreeMap<VrfName, Vrf>,
    pub(crate) interfaces: Interfaces,
    pub(crate) removed_interfaces: Vec<InterfaceId>,
    pub(crate) rib: Rib,
    pub(crate) labels: LabelManager,
    pub(crate) clients: Clients,
    pub(crate) dataplane: Dataplane,
    pub(crate) ports: Ports,
    pub(crate) hosts: HostStacks,
    /// Protocols' packets, which the next flush sends together.
    pub(crate) outgoing: Vec<ControlPacket>,
    pub(crate) upcalls: Arc<Upcalls>,
    pub(crate) bfd: Bfd,
    pub(crate) echoes: Echoes,
    pub(crate) esp: Esp,
    pub(crate) tunnels: Tunnels,
    pub(crate) machine: Machine,
    pub(crate) bridges: Bridges,
    pub(crate) policies: Policies,
    pub(crate) programs: Programs,
    pub(crate) recovery: Recovery,
    /// Since the last flush.
    pub(crate) have_links_changed: bool,
    started: Instant,
}

pub(crate) enum Event {
    Upcalls,
    PortsChanged,
    Abandoned(Owner),
    EspDue,
    TunnelsDue,
    MachineDue,
    ProgramsDue,
    RecoveryDue,
}

impl Daemon for Fibd {
    const NAME: &str = "fibd";
    const ABOUT: &str = "Keep the table of every VRF, and forward the packets";
    const FORWARDS: bool = true;
    type Config = Config;
    type Options = NoOptions;
    type Event = Event;

    async fn start(setup: Setup<'_, Self>) -> Result<Self> {
        // A protocol that a neighbour has taken over must not be able to configure us.
        let mut for_protocols = RoutesBuilder::default();
        for_protocols.add_service(AttachmentServer::new(AttachService(setup.handle.clone())));
        weft_runtime::serve_only(setup.claim.listen_for_daemons("fibd.sock")?, for_protocols);

        let upcalls = Arc::new(Upcalls::default());
        let (for_packets, for_news) = (upcalls.clone(), upcalls.clone());
        let dataplane = Dataplane::start(
            move |packet| for_packets.offer(packet),
            move || for_news.wake.notify_one(),
        )?;
        let clients = setup.claim.listen_for_daemons(host_stack::SOCKET)?;
        let hosts = HostStacks::start(setup.handle, setup.run_dir.clone(), clients, &dataplane);
        let hosts = hosts.await?;
        let mut fibd = Self {
            config: Config::default(),
            vrfs: BTreeMap::new(),
            interfaces: Interfaces::default(),
            removed_interfaces: Vec::new(),
            rib: Rib::default(),
            labels: LabelManager::default(),
            clients: Clients::default(),
            dataplane,
            ports: Ports::start(setup.run_dir.path()).context("cannot open netlink")?,
            hosts,
            outgoing: Vec::new(),
            upcalls,
            bfd: Bfd::default(),
            echoes: Echoes::default(),
            esp: Esp::new(setup.state_dir),
            tunnels: Tunnels::default(),
            machine: Machine::default(),
            bridges: Bridges::default(),
            policies: Policies::new(),
            programs: Programs::default(),
            recovery: Recovery::new(setup.run_dir.path()),
            have_links_changed: false,
            started: Instant::now(),
        };
        fibd.recall();
        Ok(fibd)
    }

    async fn reconfigure(&mut self, mut config: Config) -> Result<()> {
        if let Some((label, owner)) =
            config.lsps.keys().find_map(|label| Some((label, self.labels.owner(*label)?)))
        {
            bail!(
                "label {label} is in a block that {owner} has: use one outside `mpls label dynamic-block`"
            );
        }
        self.esp.prepare(&config.esp_profiles)?;
        let ports = config.interfaces.iter().filter(|(_, interface)| {
            !interface.loopback && interface.vlan.is_none() && !interface.is_virtual()
        });
        self.ports
            .want(ports.map(|(name, interface)| (*name, !interface.shutdown)).collect())
            .await?;
        self.set_clock();
        self.programs.graft(&mut config, |_| true);
        let old = std::mem::replace(&mut self.config, config);
        self.reconcile(&old);
        self.flush();
        self.recovery.touch();
        self.recovery.prolong();
        Ok(())
    }

    async fn next(&mut self) -> Event {
        let first_due = self.clients.departed.iter().min_by_key(|(_, deadline)| **deadline);
        let (owner, deadline) = first_due.map(|(owner, deadline)| (*owner, *deadline)).unzip();
        tokio::select! {
            () = self.upcalls.wake.notified() => Event::Upcalls,
            Ok(()) = self.ports.states.changed() => Event::PortsChanged,
            Some(owner) = async { sleep_until(deadline).await; owner } => Event::Abandoned(owner),
            () = sleep_until(self.esp.deadline) => Event::EspDue,
            () = sleep_until(self.tunnels.deadline()) => Event::TunnelsDue,
            () = sleep_until(self.machine.deadline) => Event::MachineDue,
            () = sleep_until(self.programs.deadline) => Event::ProgramsDue,
            () = sleep_until(self.recovery.deadline()) => Event::RecoveryDue,
        }
    }

    fn handle(&mut self, event: Event) {
        self.set_clock();
        match event {
            Event::Upcalls => self.take_upcalls(),
            Event::PortsChanged => {
                let names: Vec<_> = self.ports.states.borrow().keys().copied().collect();
                names.into_iter().for_each(|name| self.refresh_interface(name));
            }
            Event::Abandoned(owner) => self.sweep(owner),
            Event::EspDue => self.renew_esp(),
            Event::TunnelsDue => self.resume_tunnels(),
            Event::MachineDue => self.check_machine(),
            Event::ProgramsDue => self.keep_programs(),
            Event::RecoveryDue => self.attend_to_recovery(),
        }
        self.flush();
    }

    fn do_workers_turn(&self) -> bool {
        self.dataplane.has_turned()
    }

    async fn stop(mut self) {
        self.leave_memo();
        self.esp.stop(&self.dataplane);
        drop(self.dataplane);
        if let Err(error) = self.ports.want(Wanted::new()).await {
            tracing::error!("cannot restore the ports: {error:#}");
        }
    }

    fn services(handle: Handle<Self>, routes: &mut RoutesBuilder) {
        routes.add_service(AttachmentServer::new(AttachService(handle.clone())));
        routes.add_service(BfdServer::new(BfdService(handle.clone())));
        routes.add_service(EspServer::new(EspService(handle.clone())));
        routes.add_service(LinksServer::new(FibService(handle.clone())));
        routes.add_service(BridgingServer::new(FibService(handle.clone())));
        routes.add_service(CaptureServer::new(FibService(handle.clone())));
        routes.add_service(LspPingServer::new(FibService(handle.clone())));
        routes.add_service(TracerServer::new(FibService(handle.clone())));
        routes.add_service(VpnServer::new(VpnService(FibService(handle.clone()))));
        routes.add_service(FibServer::new(FibService(handle)));
    }

    fn queries() -> Vec<Query> {
        crate::show::queries()
    }
}

/// The keys of either map.
pub(crate) fn keys<K: Ord + Copy, V>(old: &BTreeMap<K, V>, new: &BTreeMap<K, V>) -> BTreeSet<K> {
    old.keys().chain(new.keys()).copied().collect()
}

impl Fibd {
    pub(crate) fn set_clock(&mut self) {
        self.rib.now = self.started.elapsed().as_secs() as u32;
    }

    pub(crate) fn configured_vrf(&self, name: VrfName) -> Option<VrfId> {
        self.rib.vrf_id(name).filter(|_| self.config.vrfs.contains_key(&name))
    }

    /// Carries the RIB's changes to the data plane and to the daemons.
    pub(crate) fn flush(&mut self) {
        self.rib.settle();
        if self.have_links_changed || !self.rib.edits.is_empty() {
            self.follow_tunnels();
            self.have_links_changed = false;
        }
        self.follow_pseudowires();
        let mut edits = std::mem::take(&mut self.rib.edits).into_iter();
        while edits.len() > 0 {
            self.dataplane.edit(|tables| {
                edits.by_ref().take(EDITS_AT_ONCE).for_each(|edit| edit.apply(tables))
            });
        }
        self.dataplane.send(&std::mem::take(&mut self.outgoing));
        for (vrf, maximum) in self.rib.filled.drain(..) {
            tracing::warn!(
                "VRF {vrf} has its maximum of {maximum} routes: further ones are not installed"
            );
        }
        self.free_interface_ids();
        std::mem::take(&mut self.rib.news).into_iter().for_each(|news| self.clients.spread(news));
    }

    /// New VRFs come first and old ones go last, so that an interface can move between them.
    fn reconcile(&mut self, old: &Config) {
        self.dataplane.edit(|tables| {
            tables.set_forwarding(Afi::Ipv4, self.config.ipv4_forwarding);
            tables.set_forwarding(Afi::Ipv6, self.config.ipv6_forwarding);
            tables.set_ttl_propagation(self.config.propagates_ttl);
        });
        if old.esp_profiles != self.config.esp_profiles {
            self.esp.install(&self.config.esp_profiles, &self.dataplane);
        }
        for (name, vrf) in self.derive_vrfs() {
            match self.vrfs.insert(name, vrf) {
                Some(known) if known == vrf => continue,
                Some(_) => {}
                None => {
                    self.rib.set_vrf(name, true);
                    // Before it has an address, or an adopted stack's connections would be reset.
                    self.relink_host_stack(name);
                    self.refresh_backbone_packets(name);
                    self.refresh_bfd_in(name);
                }
            }
            self.clients.tell_all(Topic::Vrf(name));
        }
        self.add_bridges(old);
        self.reconcile_machine();
        self.reconcile_policies(old);
        self.tunnels.enrol(old, &self.config);
        self.have_links_changed = true;
        for name in keys(&old.interfaces, &self.config.interfaces) {
            self.refresh_interface(name);
        }
        self.reconcile_tunnel_classes(old);
        self.remove_bridges(old);
        for label in keys(&old.lsps, &self.config.lsps) {
            if old.lsps.get(&label) != self.config.lsps.get(&label) {
                self.rib.set_lsp(label, Protocol::Static, self.config.lsps.get(&label));
            }
        }
        self.reconcile_bfd(old);
        let none = crate::config::Vrf::default();
        for vrf in keys(&old.vrfs, &self.config.vrfs) {
            let [before, now] =
                [old, &self.config].map(|config| config.vrfs.get(&vrf).unwrap_or(&none));
            let mut changed = keys(&before.routes, &now.routes);
            changed.retain(|prefix| before.routes.get(prefix) != now.routes.get(prefix));
            if before.resolving_by_default != now.resolving_by_default {
                self.rib.resolve_by_default(vrf, &now.resolving_by_default);
            }
            if before.maximum_routes != now.maximum_routes {
                self.rib.set_maximum(vrf, now.maximum_routes);
            }
            if let Some(id) = self.rib.vrf_id(vrf).filter(|_| before.floods != now.floods) {
                self.dataplane.edit(|tables| tables.set_flooding(id, now.floods));
            }
            if before.isolation != now.isolation {
                self.rib.set_isolation(vrf, &now.isolation);
            }
            changed.into_iter().for_each(|prefix| self.refresh_static(vrf, prefix));
            if !self.config.vrfs.contains_key(&vrf) {
                self.end_program(vrf);
                self.vrfs.remove(&vrf);
                self.relink_host_stack(vrf);
                self.refresh_bfd_in(vrf);
                self.rib.set_vrf(vrf, false);
                self.clients.tell_all(Topic::Vrf(vrf));
            }
        }
    }

    /// Gives the RIB a prefix's static routes, less the next hops that BFD has not found alive.
    pub(crate) fn refresh_static(&mut self, vrf: VrfName, prefix: IpNet) {
        let statics = self.config.vrfs.get(&vrf).and_then(|own| own.routes.get(&prefix));
        let judge = |Static { route, watched }: &Static| {
            let is_dead = |hop| {
                watched.iter().any(|(own, peer)| {
                    *own == hop && self.bfd.state(*peer, User::Static) != BfdState::Up
                })
            };
            let next_hops: Vec<_> =
                route.next_hops.iter().copied().filter(|hop| !is_dead(*hop)).collect();
            if next_hops.is_empty() {
                (route.clone(), true)
            } else {
                (Route { next_hops, ..route.clone() }, false)
            }
        };
        let routes: Vec<_> = statics.into_iter().flatten().map(judge).collect();
        let routes = routes.iter().map(|(route, is_barred)| (route, *is_barred));
        self.rib.replace_routes(vrf, prefix, Protocol::Static, routes);
    }

    /// A router id comes from config alone, so that no link's flap can change it.
    fn derive_vrfs(&self) -> Vec<(VrfName, Vrf)> {
        let mut highest = BTreeMap::<VrfName, (bool, Ipv4Addr)>::new();
        for interface in self.config.interfaces.values() {
            let carrier = interface.carrier.and_then(|name| self.config.interfaces.get(&name));
            let lender = carrier.filter(|_| interface.addresses.is_empty());
            for address in &lender.unwrap_or(interface).addresses {
                if let IpAddr::V4(address) = address.addr() {
                    let best =
                        highest.entry(interface.vrf).or_insert((interface.loopback, address));
                    *best = (*best).max((interface.loopback, address));
                }
            }
        }
        let router_id = |name| highest.get(name).map(|(_, address)| *address);
        let vrfs = self.config.vrfs.iter();
        vrfs.map(|(name, vrf)| (*name, Vrf { router_id: vrf.router_id.or(router_id(name)) }))
            .collect()
    }
}
