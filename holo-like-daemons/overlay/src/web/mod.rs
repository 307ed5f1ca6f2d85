//! The controller's web page.
//!
//! | | |
//! |---|---|
//! | `guard` | who is let in, and what a browser may do with the answers |
//! | `routes` | the page's files, and the controller's state and orders as JSON |
//! | `page/` | what runs in the browser; `main.js` has a map |

mod guard;
mod routes;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::{ServerConfig, crypto};

use crate::controller::Controller;
use guard::Guard;

const PORT: u16 = 8772;
const TOKEN_FILE: &str = "web.token";
const MOST_CONNECTIONS: usize = 128;
const MOST_HEADER_BYTES: usize = 1 << 16;
/// For each of the handshake, the headers and the body.
const TIME_TO_ASK: Duration = Duration::from_secs(10);
/// An order that takes longer goes on unwatched.
const TIME_TO_ANSWER: Duration = Duration::from_secs(900);

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    /// Where the web page is served. Any address but loopback needs a certificate
    #[arg(long, value_name = "ADDRESS:PORT", default_value_t = (Ipv4Addr::LOCALHOST, PORT).into())]
    web: SocketAddr,
    /// Serve the page over TLS, with this chain of certificates in PEM
    #[arg(long, value_name = "FILE", requires = "web_key")]
    web_certificate: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "web_certificate")]
    web_key: Option<PathBuf>,
    /// Serve no web page
    #[arg(long, conflicts_with_all = ["web", "web_certificate", "web_key"])]
    no_web: bool,
}

/// Options that have been checked, and their files read.
pub(crate) struct Web {
    address: SocketAddr,
    tls: Option<TlsAcceptor>,
    guard: Guard,
}

impl Options {
    /// The token is in `folder`, and is made if it is not.
    pub(crate) fn check(self, folder: &Path) -> Result<Option<Web>> {
        if self.no_web {
            return Ok(None);
        }
        let (address, is_local) = (self.web, self.web.ip().is_loopback());
        let files = self.web_certificate.zip(self.web_key);
        let tls = files.map(|(chain, key)| acceptor(&chain, &key)).transpose()?;
        ensure!(
            is_local || tls.is_some(),
            "{address} is not on loopback: give --web-certificate and --web-key"
        );
        let scheme = if tls.is_some() { "https" } else { "http" };
        let guard = Guard::new(&folder.join(TOKEN_FILE), scheme, is_local)?;
        Ok(Some(Web { address, tls, guard }))
    }
}

fn acceptor(chain: &Path, key: &Path) -> Result<TlsAcceptor> {
    let certificates = CertificateDer::pem_file_iter(chain)
        .and_then(Iterator::collect)
        .with_context(|| format!("cannot read certificates from {}", chain.display()))?;
    let secret = PrivateKeyDer::from_pem_file(key)
        .with_context(|| format!("cannot read a key from {}", key.display()))?;
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but gRPC uses it too")]
    let provider = crypto::ring::default_provider();
    let config = ServerConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(certificates, secret)
        .with_context(|| format!("cannot use {} with {}", chain.display(), key.display()))?;
    Ok(Arc::new(config).into())
}

impl Web {
    /// It is served for as long as the future is polled.
    pub(crate) async fn listen(
        self,
        controller: Arc<Controller>,
    ) -> Result<(SocketAddr, impl Future<Output = ()>)> {
        let Self { address, tls, guard } = self;
        let listener = TcpListener::bind(address).await.with_context(|| {
            format!("cannot serve the page on {address} (see --web and --no-web)")
        })?;
        let address = listener.local_addr()?;
        tracing::info!("the page is at {}://{address}/", guard.scheme);
        Ok((address, accept(listener, tls, guard.around(routes::router(controller)?))))
    }
}

async fn accept(listener: TcpListener, tls: Option<TlsAcceptor>, router: Router) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            Some(_) = connections.join_next() => {}
            caller = listener.accept(), if connections.len() < MOST_CONNECTIONS => match caller {
                Ok((stream, _)) => _ = connections.spawn(greet(stream, tls.clone(), router.clone())),
                Err(error) => {
                    tracing::warn!("the page cannot take a connection: {error}");
                    sleep(Duration::from_secs(1)).await;
                }
            }
        }
    }
}

async fn greet(stream: TcpStream, tls: Option<TlsAcceptor>, router: Router) {
    _ = stream.set_nodelay(true);
    let Some(tls) = tls else { return answer(stream, router).await };
    if let Ok(Ok(stream)) = timeout(TIME_TO_ASK, tls.accept(stream)).await {
        answer(stream, router).await;
    }
}

/// One request only, so that nobody keeps a connection without the token.
async fn answer(stream: impl AsyncRead + AsyncWrite + Unpin, router: Router) {
    let exchange = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(TIME_TO_ASK)
        .max_buf_size(MOST_HEADER_BYTES)
        .keep_alive(false)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router));
    _ = timeout(TIME_TO_ANSWER, exchange).await;
}
