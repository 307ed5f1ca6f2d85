//! The data plane as fibd's control thread sees it.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use foldhash::HashMap;
use weft_types::Label;

use crate::bfd::{Endpoints, Settings, Status};
use crate::esp::{self, Associations, Fingerprint, Supply};
use crate::port::PacketSocket;
use crate::worker::{BATCH, Shared, Source};
use crate::{
    BfdId, BridgeId, ControlPacket, Counters, Departure, DropCount, DropReason, Echo, Ends, Fate,
    HeardEcho, InterfaceId, Leg, Mac, Neighbor, News, Point, ProfileId, QosStats, Scope, Start,
    Station, Tables, TapId, Trace, VrfId,
};

/// A running data plane; dropping it stops the worker and closes the ports. No method waits for
/// more than the worker's present batch, except that opening or closing a socket takes the kernel
/// some milliseconds.
pub struct Dataplane {
    shared: Arc<Shared>,
    worker: Option<JoinHandle<()>>,
}

impl Dataplane {
    /// Starts the worker, with empty tables and no ports.
    ///
    /// `upcall` gets the packets asked for with [`Tables::set_wanted`]. It runs on the worker, so
    /// it must neither block nor call this handle; it returns false if it has no room. `alert` is
    /// under the same rules, and says that [`Dataplane::take_news`] has something.
    pub fn start(
        upcall: impl FnMut(ControlPacket) -> bool + Send + 'static,
        alert: impl Fn() + Send + 'static,
    ) -> io::Result<Self> {
        let shared = Arc::new(Shared::new(Box::new(upcall), Box::new(alert))?);
        let worker = thread::Builder::new().name("forward".into()).spawn({
            let shared = Arc::clone(&shared);
            move || shared.work()
        })?;
        Ok(Self { shared, worker: Some(worker) })
    }

    /// False if the worker has not come round since a call of a second ago or more.
    pub fn has_turned(&self) -> bool {
        self.shared.has_turned()
    }

    /// Changes the tables. Packets see all of the changes or none, in whatever order they were
    /// made. Nothing is forwarded meanwhile, so make a thousand or so at a time.
    pub fn edit<R>(&self, change: impl FnOnce(&mut Tables) -> R) -> R {
        self.shared.edit(change)
    }

    /// Opens the kernel's interface `ifindex`, in the calling thread's network namespace, as the
    /// port of an interface, in place of any that it had. Do so before the interface is set up.
    /// `frames` is from [`ring_frames`](crate::ring_frames).
    pub fn attach_port(
        &self,
        interface: InterfaceId,
        ifindex: u32,
        frames: usize,
        is_promiscuous: bool,
    ) -> io::Result<()> {
        self.shared.attach(
            Source::Port(interface),
            PacketSocket::open_port(ifindex, frames, is_promiscuous)?,
        )
    }

    pub fn detach_port(&self, interface: InterfaceId) {
        self.shared.detach(Source::Port(interface));
    }

    /// Takes the socket that serves every [`HostLink`](crate::HostLink): `AF_PACKET`, `SOCK_RAW`,
    /// protocol 0, unbound, and made in the namespace that holds the links' far ends.
    pub fn attach_host_socket(&self, socket: OwnedFd) -> io::Result<()> {
        self.shared.attach(Source::Hosts, PacketSocket::adopt(socket)?)
    }

    /// Opens a socket in the calling thread's network namespace, for the tunnels of
    /// [`VrfId::MACHINE`] that have this source and port.
    pub fn open_udp(&self, address: SocketAddr) -> io::Result<()> {
        self.shared.open_udp(address)
    }

    pub fn close_udp(&self, address: SocketAddr) {
        self.shared.close_udp(address);
    }

    /// Sends protocols' packets, as network control traffic and in fragments if need be. With an
    /// interface one goes straight out there, to a group or to the destination as a neighbour;
    /// without one it is routed in its VRF. Failures are counted as drops.
    pub fn send(&self, packets: &[ControlPacket]) {
        for batch in packets.chunks(BATCH) {
            self.shared.run(|pass| batch.iter().for_each(|packet| _ = pass.send_control(packet)));
        }
    }

    /// Failures are counted as drops too.
    pub fn send_echo(&self, echo: &Echo, departure: &Departure) -> Result<(), DropReason> {
        self.shared.run(|pass| pass.send_echo(echo, departure))
    }

    pub fn take_echoes(&self) -> Vec<HeardEcho> {
        self.shared.inspect(|pipeline| pipeline.echoes.take())
    }

    /// The paths of one of a request's labels, with those of these destinations that take each.
    pub fn legs(&self, heard: &HeardEcho, label: Label, among: &[IpAddr]) -> Vec<Leg> {
        self.shared.run(|pass| pass.legs(heard, label, among))
    }

    pub fn trace(&self, start: Start) -> Trace {
        self.shared.trace(start)
    }

    /// Shows `watcher` each packet at a point as an Ethernet frame, under the rules for `upcall`. It
    /// is dropped when the tap is closed, or its interface or VRF removed. `None` if too many are open.
    pub fn open_tap(
        &self,
        point: Point,
        watcher: impl FnMut(Fate, &[u8]) + Send + 'static,
    ) -> Option<TapId> {
        self.shared.inspect(|pipeline| pipeline.taps.open(point, Box::new(watcher)))
    }

    pub fn close_tap(&self, id: TapId) {
        self.shared.inspect(|pipeline| pipeline.taps.close(id));
    }

    /// Counts a packet that was lost after it had been handed up.
    pub fn count_drop(&self, vrf: VrfId, reason: DropReason) {
        self.shared.inspect(|pipeline| pipeline.count(Scope::Vrf(vrf), reason, 1));
    }

    pub fn take_news(&self) -> impl Iterator<Item = News> + use<> {
        self.shared.inspect(|pipeline| std::mem::take(&mut pipeline.news)).into_iter()
    }

    /// Starts or changes a BFD session. On another path it starts afresh.
    pub fn set_bfd(&self, id: BfdId, ends: Endpoints, settings: Settings) {
        self.shared.run(|pass| pass.set_bfd(id, ends, settings));
    }

    /// Goes on with a session that an earlier process had up, under these discriminators of ours and
    /// the peer's. Nothing happens if ours is taken.
    pub fn resume_bfd(&self, id: BfdId, ends: Endpoints, settings: Settings, pair: [u32; 2]) {
        self.shared.run(|pass| pass.resume_bfd(id, ends, settings, pair));
    }

    pub fn remove_bfd(&self, id: BfdId) {
        self.shared.run(|pass| pass.remove_bfd(id));
    }

    pub fn bfd_status(&self, id: BfdId) -> Option<Status> {
        self.shared.inspect(|pipeline| pipeline.bfd.status(id))
    }

    pub fn clear_bfd_counters(&self) {
        self.shared.inspect(|pipeline| pipeline.bfd.clear_counters());
    }

    /// Replaces all of ESP's associations at once. Those that stay keep their state; the last state
    /// of the others is returned.
    pub fn replace_esp(&self, associations: Associations) -> Vec<esp::Status> {
        self.shared.inspect(|pipeline| pipeline.esp.replace(associations))
    }

    /// Lets outbound keys use the sequence numbers up to these.
    pub fn reserve_esp(&self, limits: &HashMap<Fingerprint, u64>) {
        self.shared.inspect(|pipeline| pipeline.esp.reserve(limits));
    }

    pub fn esp_statuses(&self) -> Vec<esp::Status> {
        self.shared.inspect(|pipeline| pipeline.esp.statuses().collect())
    }

    /// `None` if the profile has no outbound association.
    pub fn esp_supply(&self, profile: ProfileId) -> Option<Supply> {
        self.shared.inspect(|pipeline| pipeline.esp.supply(profile))
    }

    /// How many of a VRF's packets to the protocols were over its rate.
    pub fn over_rate(&self, vrf: VrfId) -> u64 {
        self.shared.inspect(|pipeline| pipeline.over_rate(vrf))
    }

    /// All ARP and IPv6 neighbours, by interface and address.
    pub fn neighbors(&self) -> Vec<Neighbor> {
        self.shared.inspect(|pipeline| pipeline.neighbors(Instant::now()))
    }

    pub fn mac_of(&self, interface: InterfaceId, address: IpAddr) -> Option<Mac> {
        self.shared.inspect(|pipeline| pipeline.mac_of(interface, address, Instant::now()))
    }

    /// Forgets an interface's neighbours, and asks again for those that paths go through.
    pub fn clear_neighbors(&self, interface: InterfaceId) {
        self.shared.run(|pass| pass.clear_neighbors(interface));
    }

    pub fn stations(&self, bridge: BridgeId) -> Vec<Station> {
        self.shared.run(|pass| pass.stations(bridge).collect())
    }

    pub fn station_count(&self, bridge: BridgeId) -> usize {
        self.shared.run(|pass| pass.stations(bridge).count())
    }

    /// Heeds the far end's list. An empty one means all stations but those behind the pseudowire.
    pub fn withdraw_stations(&self, pseudowire: InterfaceId, macs: &[Mac]) {
        self.shared.run(|pass| pass.withdraw_stations(pseudowire, macs));
    }

    pub fn clear_stations(&self, bridge: BridgeId) {
        self.shared.run(|pass| pass.clear_stations(bridge));
    }

    pub fn counters(&self, interface: InterfaceId) -> Counters {
        self.shared.inspect(|pipeline| pipeline.counters(interface))
    }

    /// `None` unless the interface is up, and has a scheduler.
    pub fn qos_stats(&self, interface: InterfaceId) -> Option<QosStats> {
        self.shared.inspect(|pipeline| pipeline.qos_stats(interface, Instant::now()))
    }

    /// The size of outer packets that routers between a tunnel's ends have lately asked for.
    pub fn path_mtu(&self, ends: Ends) -> Option<usize> {
        self.shared.run(|pass| pass.path_mtu(ends))
    }

    pub fn clear_counters(&self, interface: InterfaceId) {
        self.shared.inspect(|pipeline| pipeline.clear_counters(interface));
    }

    /// Every count that is not zero, by scope and reason.
    pub fn drops(&self) -> Vec<DropCount> {
        self.shared.count_overruns();
        self.shared.inspect(|pipeline| pipeline.drops())
    }

    pub fn clear_drops(&self) {
        self.shared.count_overruns();
        self.shared.inspect(|pipeline| pipeline.clear_drops());
    }
}

impl Drop for Dataplane {
    fn drop(&mut self) {
        self.shared.stop();
        if let Some(worker) = self.worker.take() {
            // A worker that fails ends the process, so there is nothing to learn here.
            let _ = worker.join();
        }
    }
}
