//! A router's API on TCP. It checks each call against the caller's role, and relays it, unread, to
//! the process that it is for.

use std::collections::HashMap;
use std::net::{AddrParseError, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use axum::body::Body;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tonic::codegen::Service;
use tonic::codegen::http::{Request, Response};
use tonic::service::Routes;
use tonic::transport::Channel;
use tonic::transport::server::{TcpConnectInfo, TlsConnectInfo};
use tonic::{Extensions, Status};
use weft_runtime::{RunDir, SUPERVISOR, USER_HEADER, process_of};
use weft_types::VrfName;

use crate::callers;
use crate::pki::{Credential, role_of_caller};
use crate::role::{Right, Role};
use crate::vpn::{MOST_STREAMS, Tenancy, Turns, vpn_service};

pub(crate) const PORT: u16 = 8773;
const PROCESS_HEADER: &str = "weft-process";

#[derive(Debug, clap::Args)]
pub struct Gateway {
    /// Also serve the API on TCP, with mutual TLS; the port is 8773 unless given
    #[arg(long, value_name = "ADDRESS[:PORT]", value_parser = address, requires = "credential")]
    listen: Option<SocketAddr>,
    /// The router's credential, from `weft credential router`
    #[arg(long, value_name = "FILE", requires = "listen")]
    credential: Option<PathBuf>,
}

fn address(text: &str) -> Result<SocketAddr, AddrParseError> {
    text.parse().or_else(|_| text.parse().map(|ip| SocketAddr::new(ip, PORT)))
}

impl Gateway {
    /// Serves in the background, if it is asked to.
    pub async fn start(&self, run_dir: &RunDir) -> Result<()> {
        let Some((address, file)) = self.listen.zip(self.credential.as_ref()) else {
            return Ok(());
        };
        let credential = Credential::<Role>::read(file)?;
        ensure!(matches!(credential.role, Role::Router(_)), "{} is not a router's", file.display());
        let listener = TcpListener::bind(address).await;
        let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
        let (run_dir, turns) = (run_dir.clone(), Mutex::default());
        let routes = Routes::new(vpn_service(Vrfs { run_dir: run_dir.clone(), turns }));
        let routes = routes.into_axum_router().fallback(async move |request| {
            relay(&run_dir, request).await.unwrap_or_else(Status::into_http)
        });
        let mut server = credential.server()?.max_concurrent_streams(MOST_STREAMS);
        tokio::spawn(server.add_routes(routes.into()).serve_with_incoming(callers(listener)));
        Ok(())
    }
}

fn user(request: &Extensions) -> Result<(String, Right), Status> {
    match role_of_caller(request)? {
        Role::User(name, right) => Ok((name, right)),
        Role::Router(_) => Err(Status::permission_denied("a router's credential is no user's")),
    }
}

/// The one that is named, or else the one that has the service.
fn process(request: &Request<Body>) -> Result<String, Status> {
    let header = request.headers().get(PROCESS_HEADER).and_then(|it| it.to_str().ok());
    if let Some(name) = header.map(String::from).or(process_of(request.uri())) {
        let is_plain = name.split('@').all(|part| part.parse::<VrfName>().is_ok());
        return is_plain
            .then_some(name)
            .ok_or(Status::invalid_argument("no process has that name"));
    }
    let service = request.uri().path().split('/').nth(1).unwrap_or_default();
    Ok(match service.strip_prefix("weft.v1.") {
        None | Some("Supervisor" | "Logs") => SUPERVISOR.into(),
        Some(protocol @ ("Ospf" | "Rip" | "Ldp" | "Bgp")) => protocol.to_lowercase() + "d",
        Some(_) => "fibd".into(),
    })
}

async fn relay(run_dir: &RunDir, mut request: Request<Body>) -> Result<Response<Body>, Status> {
    let (name, right) = user(request.extensions())?;
    if !right.allows(request.uri().path()) {
        return Err(Status::permission_denied(format!("the role {right} may not do this")));
    }
    let peer = request.extensions().get::<TlsConnectInfo<TcpConnectInfo>>();
    let from = peer.and_then(|it| it.get_ref().remote_addr).map(|it| format!(" from {}", it.ip()));
    let author = format!("{name}{}", from.unwrap_or_default()).parse();
    let author = author.map_err(|_| Status::unauthenticated("the user's name is not text"))?;
    request.headers_mut().insert(USER_HEADER, author);

    let away = |error: anyhow::Error| Status::unavailable(error.to_string());
    let mut channel = run_dir.connect(&process(&request)?).await.map_err(away)?;
    let call = async {
        std::future::poll_fn(|context| channel.poll_ready(context)).await?;
        Ok(channel.call(request.map(tonic::body::Body::new)).await?.map(Body::new))
    };
    call.await.map_err(away)
}

/// A customer has one VRF, and an admin all.
struct Vrfs {
    run_dir: RunDir,
    /// One for each VRF that the authority has named, and one for the admins.
    turns: Mutex<HashMap<Option<VrfName>, Turns>>,
}

#[tonic::async_trait]
impl Tenancy for Vrfs {
    type Tenant = Option<VrfName>;

    fn tenant(&self, request: &Extensions) -> Result<Self::Tenant, Status> {
        match user(request)?.1 {
            Right::Admin => Ok(None),
            Right::Vpn(vrf) => Ok(Some(vrf)),
            Right::ReadOnly => Err(Status::permission_denied("the role read-only may not do this")),
        }
    }

    fn turns(&self, only: &Self::Tenant) -> Turns {
        self.turns.lock().entry(*only).or_default().clone()
    }

    fn covers(&self, only: &Self::Tenant, router: VrfName) -> bool {
        only.is_none_or(|own| own == router)
    }

    async fn fibd(&self) -> Result<Channel> {
        self.run_dir.connect("fibd").await
    }
}
