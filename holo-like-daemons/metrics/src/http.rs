//! `GET /metrics`

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Mutex, Semaphore};
use weft_runtime::RunDir;

const MOST_CONNECTIONS: usize = 16;
const TIME_TO_ASK: Duration = Duration::from_secs(10);
const TIME_TO_ANSWER: Duration = Duration::from_secs(120);
/// Scrapes that come faster share a page, so that they cannot keep the daemons busy.
const FRESH: Duration = Duration::from_secs(1);
const FORMAT: &str = "text/plain; version=0.0.4; charset=utf-8";

struct Exporter {
    run_dir: RunDir,
    daemons: Vec<&'static str>,
    latest: Mutex<Option<(Instant, String)>>,
}

/// Serves in the background.
pub async fn serve(address: SocketAddr, run_dir: RunDir, daemons: Vec<&'static str>) -> Result<()> {
    let listener = TcpListener::bind(address).await;
    let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
    let exporter = Arc::new(Exporter { run_dir, daemons, latest: Mutex::default() });
    let room = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    tokio::spawn(async move {
        loop {
            match listener.accept().await.map(|(it, _)| (it, room.clone().try_acquire_owned())) {
                Ok((stream, Ok(place))) => {
                    let exporter = exporter.clone();
                    tokio::spawn(async move { (exporter.answer(stream).await, place) });
                }
                Ok(_) => {}
                Err(_) => tokio::time::sleep(FRESH).await,
            }
        }
    });
    Ok(())
}

impl Exporter {
    async fn answer(&self, stream: TcpStream) {
        let service = service_fn(|request| {
            let is_scrape = request.method() == Method::GET && request.uri().path() == "/metrics";
            async move { Ok::<_, Infallible>(self.respond(is_scrape).await) }
        });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(TIME_TO_ASK).keep_alive(false);
        let connection =
            http.max_buf_size(16 << 10).serve_connection(TokioIo::new(stream), service);
        _ = tokio::time::timeout(TIME_TO_ANSWER, connection).await;
    }

    async fn respond(&self, is_scrape: bool) -> Response<String> {
        let (status, text) = match is_scrape {
            true => (StatusCode::OK, self.page().await),
            false => (StatusCode::NOT_FOUND, "There is only GET /metrics\n".into()),
        };
        let response = Response::builder().status(status).header("content-type", FORMAT);
        response.body(text).unwrap_or_default()
    }

    async fn page(&self) -> String {
        let mut latest = self.latest.lock().await;
        if let Some((_, page)) = latest.as_ref().filter(|(made, _)| made.elapsed() < FRESH) {
            return page.clone();
        }
        let page = crate::collect(&self.run_dir, &self.daemons).await;
        latest.insert((Instant::now(), page)).1.clone()
    }
}
