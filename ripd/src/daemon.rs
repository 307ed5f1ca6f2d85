//! Joins the router to fibd and to the clock.

use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, bail};
use tonic::service::RoutesBuilder;
use weft_proto::v1::rip_server::RipServer;
use weft_runtime::{Daemon, Fib, FibEvent, Handle, NoOptions, Query, Setup, sleep_until};
use weft_types::{Protocol, VrfName};

use crate::api::Api;
use crate::config::Config;
use crate::context::Output;
use crate::router::Router;

pub(crate) struct Ripd {
    router: Router,
    fib: Fib,
    only_vrf: Option<VrfName>,
    /// If a ripd died before this one, fibd keeps its routes while we learn them again. This is
    /// when that began, until it is over.
    relearning_since: Option<Instant>,
    time_to_relearn: Duration,
    has_connected: bool,
}

pub(crate) enum Event {
    Fib(FibEvent),
    Timers,
    Relearned,
}

impl Ripd {
    /// Tells the router the time, gives it an event, and does what it asks.
    pub(crate) fn act<T>(&mut self, event: impl FnOnce(&mut Router) -> T) -> T {
        self.router.cx.set_time(Instant::now(), SystemTime::now());
        let result = event(&mut self.router);
        for output in std::mem::take(&mut self.router.cx.out) {
            match output {
                Output::Packet(packet) => self.fib.send(packet),
                Output::Route(vrf, prefix, route) => self.fib.set_route(vrf, prefix, route),
                Output::Subscription(what, wanted) => self.fib.subscribe(what, wanted),
            }
        }
        result
    }
}

fn dispatch(router: &mut Router, event: FibEvent) {
    match event {
        FibEvent::Connected => router.replay(),
        FibEvent::Vrf(name, vrf) => router.set_vrf(name, vrf.is_some()),
        FibEvent::Interface(name, port) => router.set_port(name, port),
        FibEvent::Route(vrf, prefix, route) => router.redistribute(vrf, prefix, route),
        FibEvent::Packet(packet) => router.receive(&packet),
        FibEvent::Bfd(peer, state) => router.set_bfd(peer, state),
        FibEvent::Retained => router.is_succeeding = true,
        FibEvent::Answered => router.is_succeeding = false,
        FibEvent::Reach(..)
        | FibEvent::LostStations(..)
        | FibEvent::LabelsAvailable
        | FibEvent::Lsp(..) => {}
    }
}

impl Daemon for Ripd {
    const NAME: &str = "ripd";
    const ABOUT: &str = "The RIP and RIPng daemon";
    const PER_VRF: bool = true;
    type Config = Config;
    type Options = NoOptions;
    type Event = Event;

    async fn start(setup: Setup<'_, Self>) -> Result<Self> {
        Ok(Self {
            router: Router::new(Instant::now(), fastrand::Rng::new()),
            fib: Fib::new(setup.run_dir, Protocol::Rip, setup.vrf),
            only_vrf: setup.vrf,
            relearning_since: Some(Instant::now()),
            time_to_relearn: Duration::ZERO,
            has_connected: false,
        })
    }

    async fn reconfigure(&mut self, config: Config) -> Result<()> {
        if let Some(own) = self.only_vrf
            && let Some(other) = config.vrfs().find(|vrf| *vrf != own)
        {
            bail!("this ripd serves VRF {own} alone, and cannot take config for VRF {other}");
        }
        self.act(|router| router.configure(config));
        self.time_to_relearn = self.router.time_to_relearn();
        self.fib.retain_for(self.time_to_relearn);
        Ok(())
    }

    async fn next(&mut self) -> Event {
        let deadline = self.router.next_deadline();
        let is_due = deadline.is_some_and(|deadline| deadline <= Instant::now());
        let relearned = self.relearning_since.map(|since| since + self.time_to_relearn);
        // What is due must not wait for tokio's timers, which a flood of packets would hold up.
        tokio::select! {
            () = std::future::ready(()), if is_due => Event::Timers,
            () = sleep_until(deadline) => Event::Timers,
            () = sleep_until(relearned) => Event::Relearned,
            event = self.fib.next() => Event::Fib(event),
        }
    }

    fn handle(&mut self, event: Event) {
        let connects = matches!(event, Event::Fib(FibEvent::Connected));
        let may_sweep = connects || matches!(event, Event::Relearned);
        if connects {
            self.fib.retain_for(self.time_to_relearn);
            // A new fibd has nothing of a predecessor's, and waits for our word.
            self.relearning_since.take_if(|_| self.has_connected);
            self.has_connected = true;
        }
        match event {
            Event::Fib(event) => self.act(|router| dispatch(router, event)),
            Event::Timers => self.act(Router::run_timers),
            Event::Relearned => self.relearning_since = None,
        }
        if may_sweep && self.relearning_since.is_none() {
            self.fib.replayed();
        }
    }

    fn fib(&self) -> Option<&Fib> {
        Some(&self.fib)
    }

    async fn stop(mut self) {
        self.act(|router| router.configure(Config::default()));
        self.fib.close().await;
    }

    fn services(handle: Handle<Self>, routes: &mut RoutesBuilder) {
        routes.add_service(RipServer::new(Api(handle)));
    }

    fn queries() -> Vec<Query> {
        crate::show::queries()
    }
}
