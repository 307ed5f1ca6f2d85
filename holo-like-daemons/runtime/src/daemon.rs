//! One task owns a daemon's state. Events and API calls reach it in turn, so it needs no lock.

use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, oneshot};
use tonic::Status;
use tonic::service::RoutesBuilder;
use weft_config::{Configuration, Dialect, Document, Grammar, Problems, Source};
use weft_proto::v1::daemon_server::DaemonServer;
use weft_types::VrfName;

use crate::calls::Profile;
use crate::clerk::{self, Clerk};
use crate::configure::{Configurator, MAX_CONFIG_BYTES, log_refusal};
use crate::layer::Layer;
use crate::run_dir::{BACKLOG, LAYER, RUNNING};
use crate::{
    Claim, Fib, Query, RunDir, StateDir, add_health, privileges, serve, start_logging, termination,
};

const TIME_TO_CATCH_UP: Duration = Duration::from_secs(5);
const TIME_TO_SAY_GOODBYE: Duration = Duration::from_secs(2);

// Daemons run on one thread, so their futures need not be `Send`.
#[allow(async_fn_in_trait)]
pub trait Daemon: Sized + 'static {
    const NAME: &str;
    const ABOUT: &str;
    /// Whether `--vrf` can give one VRF a process of its own.
    const PER_VRF: bool = false;
    /// Whether it has the ports and the host stacks. Any other daemon gives up all privileges after
    /// its first `reconfigure`, and may start no thread until then.
    const FORWARDS: bool = false;
    type Config: Configuration;
    /// Flags of its own.
    type Options: clap::Args;
    type Event;

    /// The daemon with no config: `reconfigure` follows.
    async fn start(setup: Setup<'_, Self>) -> Result<Self>;

    /// Moves from the present config to this one. On an error, nothing has changed.
    async fn reconfigure(&mut self, config: Self::Config) -> Result<()>;

    /// Waits for something to do. It is dropped when an API call comes, and must lose nothing then.
    async fn next(&mut self) -> Self::Event;

    fn handle(&mut self, event: Self::Event);

    /// Its connection to fibd, if it has one.
    fn fib(&self) -> Option<&Fib> {
        None
    }

    /// Whether the threads that it has beside this one still come round.
    fn do_workers_turn(&self) -> bool {
        true
    }

    /// Takes leave of neighbours and of fibd. It gets two seconds.
    async fn stop(self);

    /// Adds its gRPC services.
    fn services(handle: Handle<Self>, routes: &mut RoutesBuilder);

    /// Its `show` and `clear` commands.
    fn queries() -> Vec<Query>;
}

#[derive(Debug, clap::Args)]
pub struct NoOptions {}

pub struct Setup<'a, D: Daemon> {
    /// For a protocol, only the part in which it finds fibd.
    pub run_dir: RunDir,
    /// It may not exist yet.
    pub state_dir: PathBuf,
    /// The one VRF that this process serves, if it is so limited.
    pub vrf: Option<VrfName>,
    pub options: D::Options,
    pub handle: Handle<D>,
    /// For sockets beside that of the API.
    pub claim: &'a mut Claim,
}

pub(crate) enum Call<D: Daemon> {
    Visit(Box<dyn FnOnce(&mut D) + Send>),
    Reconfigure(D::Config, oneshot::Sender<Result<()>>),
}

/// The way from a gRPC handler, or any other task, to the daemon's state.
pub struct Handle<D: Daemon>(mpsc::Sender<Call<D>>);

impl<D: Daemon> Clone for Handle<D> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<D: Daemon> Handle<D> {
    /// Nothing else runs meanwhile: fetch a large table in parts.
    pub async fn call<T: Send + 'static>(
        &self,
        visit: impl FnOnce(&mut D) -> T + Send + 'static,
    ) -> Result<T, Status> {
        self.ask(|reply| Call::Visit(Box::new(|daemon| drop(reply.send(visit(daemon)))))).await
    }

    pub(crate) async fn ask<T>(
        &self,
        call: impl FnOnce(oneshot::Sender<T>) -> Call<D>,
    ) -> Result<T, Status> {
        let (reply, answer) = oneshot::channel();
        let _ = self.0.send(call(reply)).await;
        answer.await.map_err(|_| Status::unavailable(format!("{} is stopping", D::NAME)))
    }
}

#[derive(Debug, clap::Parser)]
pub(crate) struct Arguments<O: clap::Args> {
    /// The config file [default: NAME.conf in /etc/weft, if it exists]
    #[arg(short, long = "config-file", value_name = "FILE")]
    file: Option<PathBuf>,
    #[command(flatten)]
    run_dir: RunDir,
    #[command(flatten)]
    state_dir: StateDir,
    /// Serve this VRF alone
    #[arg(long, value_name = "NAME")]
    vrf: Option<VrfName>,
    #[arg(long, hide = true)]
    clerk: bool,
    #[command(flatten)]
    options: O,
}

/// Lets the daemon learn of the VRFs and interfaces, so that its first answers are right.
async fn catch_up<D: Daemon>(daemon: &mut D) {
    while daemon.fib().is_some_and(Fib::is_catching_up) {
        // Not all that fibd says is an event.
        if let Ok(event) = tokio::time::timeout(Duration::from_millis(2), daemon.next()).await {
            daemon.handle(event);
        }
    }
}

pub(crate) async fn run<D: Daemon>(arguments: Arguments<D::Options>) -> Result<()> {
    let Arguments { file, run_dir, state_dir, vrf, clerk, options } = arguments;
    anyhow::ensure!(D::PER_VRF || vrf.is_none(), "{} serves all VRFs: leave out --vrf", D::NAME);
    let name = vrf.map_or(D::NAME.into(), |vrf| RunDir::name_for(D::NAME, vrf));
    let usual = PathBuf::from(format!("/etc/weft/{name}.conf"));
    if clerk {
        return clerk::serve(&file.unwrap_or(usual));
    }
    start_logging(&name)?;
    let (mut terminated, mut hangups) = (pin!(termination()?), signal(SignalKind::hangup())?);

    let mut document = Document::new(Grammar::new([Dialect::of::<D::Config>(D::NAME)]));
    let mut problems = Problems::default();
    if let Some(file) = file.as_ref().or(usual.exists().then_some(&usual)) {
        problems.absorb(document.load(Source::read(file)?).map(drop));
    }
    problems.absorb(document.check());
    problems.or(())?;

    let mut claim = run_dir.claim(&name)?;
    let (socket, inside) = (claim.bind(&format!("{name}.sock"))?, run_dir.inside(&name)?);
    let (own, state_dir) = (inside.path().join(&name), state_dir.path(&run_dir));
    let layer = Layer::recover::<D::Config>(own.join(LAYER), &document);
    let config = layer.over(&document)?.build()?;
    let file = Some(file.unwrap_or(usual)).filter(|it| *it != run_dir.running_config(&name));
    let clerk = file.map(Clerk::start).transpose()?;
    if D::FORWARDS {
        privileges::keep_for_forwarding(&[run_dir.path(), &state_dir])?;
    }

    let (calls, mut called) = mpsc::channel(64);
    let handle = Handle(calls);
    let setup = Setup {
        run_dir: if D::FORWARDS { run_dir } else { inside.clone() },
        state_dir,
        vrf,
        options,
        handle: handle.clone(),
        claim: &mut claim,
    };
    let mut daemon = D::start(setup).await?;
    if let Err(error) = daemon.reconfigure(config).await {
        daemon.stop().await;
        return Err(error);
    }
    if !D::FORWARDS {
        let profile = if daemon.fib().is_some() { Profile::Protocol } else { Profile::Speaker };
        privileges::drop_all(&own, profile)?;
    }

    let _ = tokio::time::timeout(TIME_TO_CATCH_UP, catch_up(&mut daemon)).await;
    // It must not stay, or the shell would send it that VRF's commands.
    if let Some(refusal) = daemon.fib().and_then(Fib::refusal).filter(|_| vrf.is_some()) {
        anyhow::bail!("{refusal}");
    }

    let mut routes = RoutesBuilder::default();
    let (config, running) = (Arc::new((document, layer).into()), own.join(RUNNING));
    let configurator = Arc::new(Configurator { daemon: handle.clone(), config, clerk, running });
    let service = DaemonServer::from_arc(configurator.clone());
    routes.add_service(service.max_decoding_message_size(2 * MAX_CONFIG_BYTES));
    D::services(handle.clone(), &mut routes);
    add_health(&mut routes, move |name| {
        let handle = handle.clone();
        async move {
            Some(handle.call(|it| it.do_workers_turn()).await.unwrap_or(false))
                .filter(|_| name.is_empty())
        }
    });
    serve(socket.listen(BACKLOG)?, routes)?;
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            _ = configurator.reload_for(("SIGHUP".into(), false)).await.inspect_err(log_refusal);
        }
    });
    tracing::info!("{name} has started");

    loop {
        tokio::select! {
            event = daemon.next() => daemon.handle(event),
            Some(call) = called.recv() => match call {
                Call::Visit(visit) => visit(&mut daemon),
                Call::Reconfigure(config, reply) => drop(reply.send(daemon.reconfigure(config).await)),
            },
            () = &mut terminated => break,
        }
        // A daemon that always has work must still let its sockets be served.
        tokio::task::coop::consume_budget().await;
    }
    drop(called);
    let _ = tokio::time::timeout(TIME_TO_SAY_GOODBYE, daemon.stop()).await;
    tracing::info!("{name} has stopped");
    Ok(())
}
