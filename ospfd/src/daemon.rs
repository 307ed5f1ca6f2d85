//! Joins the routers to fibd and to the clock.

use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, bail};
use tonic::service::RoutesBuilder;
use weft_proto::v1::ospf_server::OspfServer;
use weft_runtime::{Daemon, Fib, FibEvent, Handle, NoOptions, Query, Setup, sleep_until};
use weft_types::{Protocol, VrfName};

use crate::api::Api;
use crate::config::Config;
use crate::context::Output;
use crate::router::Router;
use crate::timers::seconds;
use crate::v2::V2;
use crate::v3::V3;
use crate::version::Version;

/// What fibd has sent is sorted into the instances' queues before they work, for a backlog in the
/// stream would be everybody's. After this many events they get their turns all the same.
const EVENTS_BETWEEN_TURNS: usize = 1024;
/// If an ospfd died before this one and the restart is not graceful, fibd keeps its routes this
/// long while we learn them again.
const TIME_TO_RELEARN: Duration = Duration::from_secs(15);

pub(crate) struct Ospfd {
    v2: Router<V2>,
    v3: Router<V3>,
    fib: Fib,
    /// The one VRF that this process serves, if it is so limited.
    only: Option<VrfName>,
    events_since_turns: usize,
    /// `None` once that time is over.
    relearning_until: Option<Instant>,
    /// Whether a predecessor's routes wait for the end of a graceful restart.
    is_restarting: bool,
    has_connected: bool,
}

pub(crate) enum Event {
    Fib(FibEvent),
    Turns,
    Relearned,
}

/// A version whose router the daemon holds.
pub(crate) trait Served: Version {
    fn router(ospfd: &mut Ospfd) -> &mut Router<Self>;
}

impl Served for V2 {
    fn router(ospfd: &mut Ospfd) -> &mut Router<Self> {
        &mut ospfd.v2
    }
}

impl Served for V3 {
    fn router(ospfd: &mut Ospfd) -> &mut Router<Self> {
        &mut ospfd.v3
    }
}

impl Ospfd {
    /// Gives a router an event, and does what it asks.
    pub(crate) fn act<V: Served, T>(
        &mut self,
        event: impl FnOnce(&mut Router<V>, Instant) -> T,
    ) -> T {
        let router = V::router(self);
        router.clock.set(SystemTime::now());
        let result = event(router, Instant::now());
        for output in router.take_output() {
            match output {
                Output::Packet(packet) => self.fib.send(packet),
                Output::Route(vrf, prefix, route) => self.fib.set_route(vrf, prefix, route),
                Output::Subscription(what, wanted) => self.fib.subscribe(what, wanted),
            }
        }
        result
    }

    fn configure(&mut self, config: Config) {
        self.act::<V2, _>(|router, now| router.configure(now, config.v2));
        self.act::<V3, _>(|router, now| router.configure(now, config.v3));
        self.ask_for_retention();
    }

    fn ask_for_retention(&mut self) {
        let instances = [&self.v2.config, &self.v3.config].map(|it| it.instances.values());
        let longest = instances.into_iter().flatten().filter_map(|it| it.graceful.period).max();
        self.fib.retain_for(seconds(longest.unwrap_or(0)));
    }

    /// Has fibd drop the routes that we have not given again, if it is time (RFC 3623 §2.3 (4)).
    fn sweep(&mut self, is_due: bool) {
        if self.v2.is_restarting() || self.v3.is_restarting() {
            self.is_restarting = true;
            return;
        }
        let has_ended = std::mem::take(&mut self.is_restarting);
        if has_ended && self.v2.has_restarted() && self.v3.has_restarted() {
            self.relearning_until = None;
        }
        if (is_due || has_ended) && self.relearning_until.is_none() {
            self.fib.replayed();
        }
    }
}

impl Daemon for Ospfd {
    const NAME: &str = "ospfd";
    const ABOUT: &str = "The OSPF daemon";
    const PER_VRF: bool = true;
    type Config = Config;
    type Options = NoOptions;
    type Event = Event;

    async fn start(setup: Setup<'_, Self>) -> Result<Self> {
        Ok(Self {
            v2: Router::new(fastrand::Rng::new()),
            v3: Router::new(fastrand::Rng::new()),
            fib: Fib::new(setup.run_dir, Protocol::Ospf, setup.vrf),
            only: setup.vrf,
            events_since_turns: 0,
            relearning_until: Some(Instant::now() + TIME_TO_RELEARN),
            is_restarting: false,
            has_connected: false,
        })
    }

    async fn reconfigure(&mut self, config: Config) -> Result<()> {
        if let Some(only) = self.only
            && let Some(other) = config.vrfs().find(|vrf| *vrf != only)
        {
            bail!("this ospfd serves only VRF {only}, and cannot run OSPF in VRF {other}");
        }
        self.configure(config);
        Ok(())
    }

    async fn next(&mut self) -> Event {
        let deadline = self.v2.next_deadline().into_iter().chain(self.v3.next_deadline()).min();
        let due = deadline.is_some_and(|deadline| deadline <= Instant::now());
        if due && self.events_since_turns >= EVENTS_BETWEEN_TURNS {
            return Event::Turns;
        }
        // Yielding lets the stream to fibd be read and written between turns.
        let turns = async {
            if due { tokio::task::yield_now().await } else { sleep_until(deadline).await }
        };
        tokio::select! {
            biased;
            () = sleep_until(self.relearning_until) => Event::Relearned,
            event = self.fib.next() => Event::Fib(event),
            () = turns => Event::Turns,
        }
    }

    fn handle(&mut self, event: Event) {
        let may_sweep = matches!(event, Event::Relearned | Event::Fib(FibEvent::Connected));
        match event {
            Event::Fib(event) => {
                self.events_since_turns += 1;
                self.act::<V2, _>(|router, now| router.handle(now, &event));
                self.act::<V3, _>(|router, now| router.handle(now, &event));
                if matches!(event, FibEvent::Connected) {
                    self.ask_for_retention();
                    // A new fibd has nothing of a predecessor's, and waits for our word.
                    self.relearning_until.take_if(|_| self.has_connected);
                    self.has_connected = true;
                }
            }
            Event::Turns => {
                self.events_since_turns = 0;
                self.act(Router::<V2>::take_turns);
                self.act(Router::<V3>::take_turns);
            }
            Event::Relearned => self.relearning_until = None,
        }
        self.sweep(may_sweep);
    }

    fn fib(&self) -> Option<&Fib> {
        Some(&self.fib)
    }

    async fn stop(mut self) {
        let is_prepared = self.act(Router::<V2>::shut_down) | self.act(Router::<V3>::shut_down);
        if is_prepared { self.fib.detach().await } else { self.fib.close().await }
    }

    fn services(handle: Handle<Self>, routes: &mut RoutesBuilder) {
        routes.add_service(OspfServer::new(Api(handle)));
    }

    fn queries() -> Vec<Query> {
        crate::show::queries()
    }
}
