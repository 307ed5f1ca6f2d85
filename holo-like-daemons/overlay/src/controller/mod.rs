//! The controller keeps the plans of overlays, and brings the machines into line with them.

pub(crate) mod api;
mod command;
mod deploy;
pub(crate) mod fleet;
mod intent;
mod report;
pub(crate) mod store;
mod upkeep;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use weft_proto::v1::controller_server::ControllerServer;

use crate::pki::Credential;
use crate::plan::Plan;
use crate::words::Name;
pub use command::ControllerCommand;
pub(crate) use command::{ADDRESS_FILE, OPERATOR_FILE, PORT};
use fleet::{Fleet, Outcome, Search};
use intent::Intent;
use store::Store;

/// The user who may see and change every overlay.
pub(crate) const ADMIN: &str = "admin";

#[derive(Clone, Copy, Debug, clap::Args)]
pub(crate) struct Timing {
    /// Seconds for which machines keep overlays without a controller
    #[arg(long, value_name = "SECONDS", default_value_t = 3600, value_parser = clap::value_parser!(u32).range(1..))]
    pub lease: u32,
    /// Seconds of silence after which a machine's nodes move to others
    #[arg(long, value_name = "SECONDS", default_value_t = 30, value_parser = clap::value_parser!(u32).range(1..))]
    pub dead_after: u32,
}

impl Timing {
    fn dead_after(self) -> Duration {
        Duration::from_secs(self.dead_after.into())
    }

    /// Until then, a silent machine may come back with parts that it must be told to give up.
    fn forgotten_after(self) -> Duration {
        Duration::from_secs(self.lease.max(self.dead_after).into())
    }

    /// How often each machine is called.
    fn pace(self) -> Duration {
        Duration::from_secs(self.lease.min(self.dead_after).min(10).into()) / 5
    }
}

/// On a thread of its own: a large graph takes seconds, and leases must be renewed meanwhile.
async fn compute<T: Send + 'static>(
    work: impl FnOnce() -> Outcome<T> + Send + 'static,
) -> Outcome<T> {
    tokio::task::spawn_blocking(work).await.map_err(|error| error.to_string())?
}

pub(crate) struct Controller {
    store: Box<dyn Store>,
    fleet: Fleet,
    timing: Timing,
    /// It is what the store has.
    intent: Mutex<Arc<Intent>>,
    /// Why machines could not be given their parts, at the last attempt.
    failures: Mutex<BTreeMap<Name, String>>,
    /// Held by whoever changes the intent or the machines.
    turn: tokio::sync::Mutex<()>,
}

impl Controller {
    /// Takes over from whichever controller had the store before.
    pub(crate) async fn open(
        store: Box<dyn Store>,
        credential: Credential,
        search: Search,
        timing: Timing,
    ) -> Result<Arc<Self>> {
        let (authority, plans, machines) = store.take_over().await?;
        let fleet =
            Fleet::new(credential, authority, search, &machines).map_err(anyhow::Error::msg)?;
        join_all(machines.keys().map(|name| fleet.greet(name, None))).await;
        let intent = Intent::new(plans, machines, authority.store, timing.lease)
            .await
            .map_err(anyhow::Error::msg)?;
        let (intent, failures, turn) =
            (Mutex::new(Arc::new(intent)), Mutex::default(), Default::default());
        Ok(Arc::new(Self { store, fleet, timing, intent, failures, turn }))
    }

    fn intent(&self) -> Arc<Intent> {
        self.intent.lock().clone()
    }

    /// An overlay, for its owner or admin only.
    fn plan_for(&self, name: &Name, caller: &Name) -> Outcome<Arc<Plan>> {
        match self.intent().plans.get(name) {
            Some(plan) if plan.requester == *caller || caller.as_str() == ADMIN => Ok(plan.clone()),
            Some(plan) => Err(format!("{name} belongs to {}", plan.requester)),
            None => Err(format!("there is no overlay called {name}")),
        }
    }

    pub(crate) async fn serve(self: Arc<Self>, listener: TcpListener) -> Result<()> {
        let service = ControllerServer::new(api::Api::new(self.clone()));
        let callers = weft_access::callers(listener);
        tokio::select! {
            outcome = self.fleet.credential.server()?.add_service(service).serve_with_incoming(callers) => Ok(outcome?),
            _ = async { tokio::join!(self.renew_leases(), self.keep_up()) } => Ok(()),
        }
    }
}
