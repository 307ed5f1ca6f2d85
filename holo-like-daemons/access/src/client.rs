//! The router that a tool talks to: this machine's, or another over TCP.

use std::net::Ipv6Addr;
use std::path::PathBuf;

use anyhow::{Context, Result};
use tonic::codegen::http::uri::Authority;
use weft_runtime::RunDir;

use crate::gateway::PORT;
use crate::pki::Credential;
use crate::role::Role;

#[derive(Debug, clap::Args)]
pub struct Destination {
    #[command(flatten)]
    run_dir: RunDir,
    /// Call this router over TCP instead, as HOST or HOST:PORT
    #[arg(long, value_name = "HOST", requires = "credential", conflicts_with = "given")]
    connect: Option<String>,
    /// A user's credential, from `weft credential user`
    #[arg(long, value_name = "FILE", requires = "connect")]
    credential: Option<PathBuf>,
}

impl From<RunDir> for Destination {
    fn from(run_dir: RunDir) -> Self {
        Self { run_dir, connect: None, credential: None }
    }
}

impl Destination {
    pub fn open(self) -> Result<RunDir> {
        let Some((host, file)) = self.connect.zip(self.credential) else { return Ok(self.run_dir) };
        let host = if host.parse::<Ipv6Addr>().is_ok() { format!("[{host}]") } else { host };
        let place: Authority =
            host.parse().with_context(|| format!("{host:?} is not HOST:PORT"))?;
        let address = if place.host() == host { format!("{host}:{PORT}") } else { host };
        let name = place.host().trim_matches(['[', ']']);
        Ok(RunDir::remote(Credential::<Role>::read(&file)?.endpoint(&address, name)?))
    }
}
