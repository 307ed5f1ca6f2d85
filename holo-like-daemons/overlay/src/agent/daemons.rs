//! The agent's view of the daemons beside it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use anyhow::{Result, anyhow};
use futures_util::TryStreamExt;
use tonic::Status;
use tonic::transport::Channel;
use weft_proto::v1::daemon_client::DaemonClient;
use weft_proto::v1::fib_client::FibClient;
use weft_proto::v1::fib_probe_result::Outcome;
use weft_proto::v1::supervisor_client::SupervisorClient;
use weft_proto::v1::{self, ConfigText, Empty};
use weft_runtime::{RunDir, SUPERVISOR};
use weft_types::VrfName;

const TIME_FOR_A_PROBE_MS: u32 = 500;
const MOST_ROUTES: usize = 20_000;

#[tonic::async_trait]
pub(crate) trait Daemons: Send + Sync + 'static {
    /// It does nothing if the daemon has this layer already.
    async fn set_layer(&self, daemon: &str, text: &str) -> Result<()>;
    async fn vrfs(&self) -> Result<BTreeSet<String>>;
    /// By interface.
    async fn sent_bytes(&self) -> Result<BTreeMap<String, u64>>;
    /// The microseconds that an echo takes.
    async fn probe(&self, vrf: VrfName, destination: Ipv4Addr) -> Option<u32>;
    async fn routes(&self, vrf: VrfName) -> Result<v1::FibRoutes>;
    async fn fibd(&self) -> Result<Channel>;
}

fn refusal(status: Status) -> anyhow::Error {
    anyhow!("{}", status.message())
}

async fn fib(run_dir: &RunDir) -> Result<FibClient<Channel>> {
    Ok(FibClient::new(run_dir.connect("fibd").await?).max_decoding_message_size(usize::MAX))
}

#[tonic::async_trait]
impl Daemons for RunDir {
    async fn set_layer(&self, daemon: &str, text: &str) -> Result<()> {
        let channel = match self.connect(daemon).await {
            Ok(channel) => channel,
            // Its successor would start with the layer that it had.
            Err(_) if text.is_empty() && !self.layer(daemon).exists() => return Ok(()),
            Err(absence) => {
                let supervisor = self.connect(SUPERVISOR).await.map_err(|_| absence)?;
                let request = v1::StartRequest { daemon: daemon.into() };
                SupervisorClient::new(supervisor).start(request).await.map_err(refusal)?;
                self.connect(daemon).await?
            }
        };
        let set = DaemonClient::new(channel).set_layer(ConfigText { text: text.into() }).await;
        set.map(drop).map_err(refusal)
    }

    async fn vrfs(&self) -> Result<BTreeSet<String>> {
        let list = fib(self).await?.list_vrfs(Empty {}).await.map_err(refusal)?.into_inner();
        Ok(list.vrfs.into_iter().map(|vrf| vrf.name).collect())
    }

    async fn sent_bytes(&self) -> Result<BTreeMap<String, u64>> {
        let scope = v1::FibScope { all_vrfs: true, ..Default::default() };
        let list = fib(self).await?.list_interfaces(scope).await.map_err(refusal)?.into_inner();
        Ok(list.interfaces.into_iter().map(|it| (it.name, it.sent_bytes)).collect())
    }

    async fn probe(&self, vrf: VrfName, destination: Ipv4Addr) -> Option<u32> {
        let (vrf, timeout_ms) = (vrf.to_string(), TIME_FOR_A_PROBE_MS);
        // Replies are told apart by these two alone, and a node's links are probed at once.
        let (identifier, sequence) = (destination.to_bits() >> 16, destination.to_bits() & 0xffff);
        let destination = destination.to_string();
        let probe = v1::FibProbe {
            vrf,
            destination,
            timeout_ms,
            identifier,
            sequence,
            ttl: 1,
            ..Default::default()
        };
        let result = fib(self).await.ok()?.probe(probe).await.ok()?.into_inner();
        (result.outcome() == Outcome::Reply).then_some(result.microseconds)
    }

    async fn routes(&self, vrf: VrfName) -> Result<v1::FibRoutes> {
        let filter = v1::FibRouteFilter {
            vrf: vrf.to_string(),
            afi: v1::Afi::Ipv4.into(),
            ..Default::default()
        };
        let mut pages = fib(self).await?.list_routes(filter).await.map_err(refusal)?.into_inner();
        let mut all = v1::FibRoutes::default();
        while all.routes.len() < MOST_ROUTES
            && let Some(page) = pages.try_next().await.map_err(refusal)?
        {
            all.routes.extend(page.routes);
        }
        Ok(all)
    }

    async fn fibd(&self) -> Result<Channel> {
        self.connect("fibd").await
    }
}
