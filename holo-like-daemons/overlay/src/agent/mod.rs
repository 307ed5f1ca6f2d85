//! `weft agent`: offers a machine to controllers, within its owner's limits.

mod api;
pub(crate) mod daemons;
pub(crate) mod holdings;
pub(crate) mod keeper;
pub(crate) mod names;
pub(crate) mod programs;
pub(crate) mod render;
mod vpn;

use std::fs::DirBuilder;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use prost::Message;
use tokio::net::{TcpListener, UdpSocket};
use weft_proto::v1::agent_server::AgentServer;
use weft_proto::v1::overlay_invitation::Answer;
use weft_runtime::{RunDir, StateDir};
use weft_types::{IfName, VrfName};

use crate::invitation::{self, Door};
use crate::pki::{Credential, Role};
use crate::words::{Name, Rate, wall_clock};
use keeper::Keeper;

const NAME: &str = "agent";
pub(crate) const MAX_MESSAGE_BYTES: usize = 64 << 20;

/// Offer this machine to overlays, beside `weft run`
#[derive(Debug, clap::Args)]
pub struct AgentCommand {
    /// This machine's credential, from `weft controller enroll`
    #[arg(long, value_name = "FILE", default_value = "/etc/weft/agent.pem")]
    credential: PathBuf,
    /// The TCP port for controllers, and for holders of a VPN's credential
    #[arg(long, value_name = "PORT", default_value_t = invitation::PORT)]
    listen_port: u16,
    #[command(flatten)]
    underlay: Underlay,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    run_dir: RunDir,
    #[command(flatten)]
    state_dir: StateDir,
}

/// How other machines reach this one.
#[derive(Clone, Debug, clap::Args)]
pub(crate) struct Underlay {
    /// One of the machine's own addresses, for controllers and for tunnels
    #[arg(long)]
    pub address: IpAddr,
    /// End tunnels at this address instead
    #[arg(long, value_name = "ADDRESS")]
    pub tunnel_address: Option<IpAddr>,
    /// Route tunnels in this VRF of fibd, and not by the kernel
    #[arg(long, value_name = "NAME", requires = "tunnel_address")]
    pub tunnel_vrf: Option<VrfName>,
    /// With --tunnel-vrf, the interface on which bandwidth is reserved; it needs `qos bandwidth`
    #[arg(long, value_name = "INTERFACE", requires = "tunnel_vrf")]
    pub uplink: Option<IfName>,
}

/// What the machine's owner allows.
#[derive(Clone, Debug, clap::Args)]
pub(crate) struct Limits {
    /// Serve only this user; may be repeated [default: all whom the controller knows]
    #[arg(long = "allow", value_name = "USER")]
    pub allowed: Vec<Name>,
    /// The most overlays
    #[arg(long, value_name = "N", default_value_t = 64)]
    pub max_overlays: u32,
    /// The most nodes, of all overlays together
    #[arg(long, value_name = "N", default_value_t = 1024)]
    pub max_nodes: u32,
    /// The most that overlays send, as in 100mbit; links may reserve nine tenths of it
    #[arg(long, value_name = "RATE")]
    pub bandwidth: Option<Rate>,
    /// Offer this port for a member subnet; may be repeated
    #[arg(long = "member-port", value_name = "INTERFACE")]
    pub ports: Vec<IfName>,
    #[command(flatten)]
    pub programs: programs::Allowance,
}

impl Underlay {
    fn tunnel_address(&self) -> IpAddr {
        self.tunnel_address.unwrap_or(self.address)
    }

    fn uses_host(&self) -> bool {
        self.tunnel_vrf.is_none()
    }

    fn vrf(&self) -> String {
        self.tunnel_vrf.map_or("host".into(), |vrf| vrf.to_string())
    }

    fn uplink(&self) -> Result<String> {
        match self.uplink {
            Some(port) => Ok(port.to_string()),
            None if self.uses_host() => Ok("host".into()),
            None => bail!("--bandwidth with --tunnel-vrf needs --uplink"),
        }
    }
}

impl Limits {
    fn allows(&self, requester: &str) -> bool {
        self.allowed.is_empty() || self.allowed.iter().any(|name| name.as_str() == requester)
    }

    /// The rest is for routing protocols, and for links that reserve nothing.
    fn reservable(&self) -> u64 {
        self.bandwidth.map_or(0, |rate| rate.bits() / 10 * 9)
    }
}

impl AgentCommand {
    pub fn run(self) -> Result<()> {
        let credential = Credential::read(&self.credential)?;
        let Role::Agent(name) = credential.role.clone() else {
            bail!("{} is not a machine's credential", self.credential.display());
        };
        if self.limits.bandwidth.is_some() {
            self.underlay.uplink()?;
        }
        weft_runtime::start_logging(NAME)?;
        weft_runtime::block_on(async {
            let (stopped, mut claim) = (weft_runtime::termination()?, self.run_dir.claim(NAME)?);
            let (folder, address) = (self.state_dir.path(&self.run_dir), self.underlay.address);
            let made = DirBuilder::new().recursive(true).mode(0o700).create(&folder);
            made.with_context(|| format!("cannot make {}", folder.display()))?;
            let (options, daemons) = ((self.limits, self.underlay), Box::new(self.run_dir.clone()));
            let keeper =
                Arc::new(Keeper::open(name, options, daemons, folder.join("agent.state"))?);

            let listener = TcpListener::bind((address, self.listen_port)).await;
            let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
            if let IpAddr::V4(own) = address {
                let socket = invitation::join(own).context("cannot listen for invitations")?;
                tokio::spawn(answer(
                    socket,
                    listener.local_addr()?,
                    credential.clone(),
                    keeper.clone(),
                ));
            }
            tokio::spawn(programs::keep(keeper.clone(), self.run_dir.clone()));
            let names = names::Names { keeper: keeper.clone(), run_dir: self.run_dir };
            tokio::spawn(names.serve(claim.listen(weft_supervisor::NAMES_SOCKET)?));
            tracing::info!("the agent of {} has started", keeper.name);
            tokio::select! {
                outcome = serve(keeper.clone(), &credential, listener) => outcome?,
                () = stopped => {}
            }
            keeper.stop().await
        })
    }
}

pub(crate) async fn serve(
    keeper: Arc<Keeper>,
    credential: &Credential,
    listener: TcpListener,
) -> Result<()> {
    let service =
        AgentServer::new(api::Api(keeper.clone())).max_decoding_message_size(MAX_MESSAGE_BYTES);
    let callers = weft_access::callers(listener);
    let mut server = credential.server()?.max_concurrent_streams(weft_access::MOST_STREAMS);
    let server = server
        .add_service(service)
        .add_service(weft_access::vpn_service(vpn::Gate { keeper: keeper.clone(), tenure: None }));
    tokio::select! {
        outcome = server.serve_with_incoming(callers) => Ok(outcome?),
        () = keeper.keep_up() => Ok(()),
    }
}

async fn answer(
    socket: UdpSocket,
    own: SocketAddr,
    credential: Credential,
    keeper: Arc<Keeper>,
) -> Result<()> {
    let now = || wall_clock().as_millis() as u64;
    let (mut door, mut buffer) = (Door::new(now()), vec![0; invitation::LARGEST]);
    let replies = UdpSocket::bind((own.ip(), 0)).await?;
    loop {
        let Ok((length, sender)) = socket.recv_from(&mut buffer).await else { continue };
        match door.admit(&credential, &buffer[..length], now()) {
            Ok(body) if keeper.suits(&body) => {
                let answer = Answer { nonce: body.nonce, port: own.port().into() };
                _ = replies.send_to(&answer.encode_to_vec(), sender).await;
            }
            Ok(_) => {}
            Err(reason) => tracing::debug!("an invitation from {sender} is ignored: {reason}"),
        }
    }
}
