//! Another router's API on TCP, through which each of its processes is called.

use anyhow::{Context, Result, ensure};
use tonic::codegen::http::Uri;
use tonic::transport::{Channel, Endpoint};
use weft_proto::v1::supervisor_client::SupervisorClient;
use weft_proto::v1::{Empty, Processes};

use crate::SUPERVISOR;

/// A channel names its process in each request's authority, where `~` stands for `@`.
const DOMAIN: &str = ".process.weft";

#[derive(Debug)]
pub(crate) struct Remote(pub(crate) Endpoint);

/// The process that a request is for, if it says.
pub fn process_of(uri: &Uri) -> Option<String> {
    uri.host()?.strip_suffix(DOMAIN).map(|name| name.replace('~', "@"))
}

impl Remote {
    fn address(&self) -> &str {
        self.0.uri().authority().map_or("", |it| it.as_str())
    }

    async fn dial(&self, name: &str) -> Result<Channel> {
        let origin = format!("https://{}{DOMAIN}", name.replace('@', "~")).parse()?;
        let channel = self.0.clone().origin(origin).connect().await.map_err(anyhow::Error::from);
        channel
            .map_err(|it| anyhow::anyhow!("cannot reach {}: {}", self.address(), it.root_cause()))
    }

    pub(crate) async fn list(&self) -> Result<Processes> {
        let list =
            SupervisorClient::new(self.dial(SUPERVISOR).await?).list_processes(Empty {}).await;
        let list = list.map_err(|status| anyhow::anyhow!(crate::explain(&status)));
        list.map(|it| it.into_inner()).with_context(|| format!("{} refuses", self.address()))
    }

    pub(crate) async fn connect(&self, name: &str) -> Result<Channel> {
        let is_running = self.list().await?.running.iter().any(|it| it == name);
        ensure!(is_running || name == SUPERVISOR, "{name} is not running on {}", self.address());
        self.dial(name).await
    }
}
