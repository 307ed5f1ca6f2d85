//! Joins the instance to fibd, to TCP and to the clock.

use std::time::Instant;

use anyhow::Result;
use tonic::service::RoutesBuilder;
use weft_proto::v1::ldp_server::LdpServer;
use weft_runtime::{Daemon, Fib, FibEvent, Handle, NoOptions, Query, Setup, sleep_until};
use weft_types::{Label, Lsp, Protocol, Target};

use crate::api::Api;
use crate::config::Draft;
use crate::event::{ConnectionId, Event, Output, Supply};
use crate::instance::Instance;
use crate::sockets::Sockets;

/// Peers' labels wait in TCP while fibd is so far behind, which is cheaper than waiting here.
const MOST_BACKLOG: usize = 512;

pub(crate) struct Ldpd {
    pub instance: Instance,
    io: Io,
    /// fibd has yet to hear that it may drop what we have not confirmed.
    is_replaying: bool,
}

struct Io {
    fib: Fib,
    sockets: Sockets,
}

impl Supply for Io {
    fn label(&mut self) -> Option<Label> {
        self.fib.allocate_label()
    }

    fn connection_id(&mut self) -> ConnectionId {
        self.sockets.new_id()
    }
}

impl Ldpd {
    /// Tells the instance something, and does what it asks.
    pub(crate) fn act<T>(&mut self, tell: impl FnOnce(&mut Instance, Instant) -> T) -> T {
        let now = Instant::now();
        let result = tell(&mut self.instance, now);
        for output in self.instance.settle(now, &mut self.io) {
            let Io { fib, sockets } = &mut self.io;
            match output {
                Output::Packet(packet) => fib.send(packet),
                Output::Subscribe(what, wanted) => fib.subscribe(what, wanted),
                Output::Binding(prefix, binding) => fib.set_binding(prefix, binding),
                Output::FreeLabel(label) => fib.release_label(label),
                Output::PseudowireLabel(label, name) => {
                    let lsp =
                        name.map(|name| Lsp { next_hops: vec![Target::Interface(name).into()] });
                    fib.set_lsp(label, lsp);
                }
                Output::Signal(name, signal) => fib.set_pseudowire(name, signal),
                Output::WithdrawStations(name, macs) => fib.withdraw_stations(name, macs),
                Output::Listen(afi, wanted) => sockets.listen(afi, wanted),
                Output::Passwords(passwords) => sockets.set_passwords(passwords),
                Output::MinTtl(id, min_ttl) => sockets.set_min_ttl(id, min_ttl),
                Output::Connect(id, dial) => sockets.connect(id, dial),
                Output::Accept(id, min_ttl) => sockets.accept(id, min_ttl),
                Output::Send(id, bytes) => sockets.send(id, bytes),
                Output::Close(id, last_bytes) => sockets.close(id, last_bytes),
            }
        }
        result
    }
}

impl Daemon for Ldpd {
    const NAME: &str = "ldpd";
    const ABOUT: &str = "The LDP daemon";
    type Config = Draft;
    type Options = NoOptions;
    type Event = Event;

    async fn start(setup: Setup<'_, Self>) -> Result<Self> {
        let fib = Fib::new(setup.run_dir.clone(), Protocol::Ldp, None);
        let io = Io { fib, sockets: Sockets::new(setup.run_dir) };
        Ok(Self { instance: Instance::new(fastrand::u32(..)), io, is_replaying: false })
    }

    async fn reconfigure(&mut self, draft: Draft) -> Result<()> {
        self.handle(Event::Configure(draft.config.into()));
        Ok(())
    }

    /// Any event lets the instance see to its deadlines, so a flood of them cannot starve those.
    async fn next(&mut self) -> Event {
        let has_room = self.io.fib.backlog() < MOST_BACKLOG;
        tokio::select! {
            event = self.io.fib.step() => event.map_or(Event::Time, Event::Fib),
            Some(event) = self.io.sockets.next(), if has_room => event,
            () = sleep_until(self.instance.next_deadline()) => Event::Time,
        }
    }

    fn handle(&mut self, event: Event) {
        if matches!(event, Event::Fib(FibEvent::Connected)) {
            let legacy = self.io.fib.take_legacy().map(Event::Inherit);
            let loss = self.io.fib.has_lost_host_stacks().then_some(Event::SocketsLost);
            legacy.into_iter().chain(loss).for_each(|it| self.instance.handle(Instant::now(), it));
            self.is_replaying = true;
        }
        self.act(|instance, now| instance.handle(now, event));
        if self.instance.restart.until.is_none() && std::mem::take(&mut self.is_replaying) {
            self.io.fib.replayed();
        }
    }

    fn fib(&self) -> Option<&Fib> {
        Some(&self.io.fib)
    }

    async fn stop(mut self) {
        self.handle(Event::Configure(Box::default()));
        tokio::join!(self.io.sockets.finish(), self.io.fib.close());
    }

    fn services(handle: Handle<Self>, routes: &mut RoutesBuilder) {
        routes.add_service(LdpServer::new(Api(handle)));
    }

    fn queries() -> Vec<Query> {
        crate::show::queries()
    }
}
