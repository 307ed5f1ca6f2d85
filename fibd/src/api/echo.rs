//! Runs an LSP ping or trace, a probe at a time, for as long as its caller listens.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout};
use tonic::{Request, Response, Status};
use weft_proto::v1::lsp_ping_server::LspPing;
use weft_proto::v1::lsp_test::Subject as Named;
use weft_proto::v1::{LspHop, LspTest};
use weft_proto::{checked, vrf_or_default};

use super::{FibService, Parts, Reply};
use crate::echo::{Ping, Start, Subject, Trace, Walk};

const PATIENCE: Duration = Duration::from_secs(1);
const PING_PAUSE: Duration = Duration::from_millis(200);
/// Within a router's rate of replies, however many paths lead through it.
const TRACE_PAUSE: Duration = Duration::from_millis(10);

#[tonic::async_trait]
impl LspPing for FibService {
    type PingStream = Parts<LspHop>;
    type TraceStream = Parts<LspHop>;

    async fn ping(&self, request: Request<LspTest>) -> Reply<Parts<LspHop>> {
        let test = request.into_inner();
        let (starts, size) = self.prepare(&test).await?;
        let ping = Ping::new(starts, size, test.count.unwrap_or(5));
        self.walk(ping.map_err(Status::failed_precondition)?, PING_PAUSE)
    }

    async fn trace(&self, request: Request<LspTest>) -> Reply<Parts<LspHop>> {
        let test = request.into_inner();
        let (starts, size) = self.prepare(&test).await?;
        let most_hops = checked("count", &test.count.unwrap_or(30).to_string())?;
        self.walk(Trace::new(starts, size, most_hops), TRACE_PAUSE)
    }
}

impl FibService {
    async fn prepare(&self, test: &LspTest) -> Result<(Vec<Start>, u16), Status> {
        let vrf = vrf_or_default(&test.vrf)?;
        let subject = match &test.subject {
            Some(Named::Prefix(prefix)) => Subject::Prefix(vrf, checked("prefix", prefix)?),
            Some(Named::Address(address)) => Subject::Address(vrf, checked("address", address)?),
            Some(Named::Pseudowire(name)) => Subject::Pseudowire(checked("pseudowire", name)?),
            None => return Err(Status::invalid_argument("give a prefix or a pseudowire")),
        };
        let source = test.source.as_deref().map(|it| checked("source", it)).transpose()?;
        let starts = self.0.call(move |fibd| {
            fibd.existing(vrf)?;
            fibd.starts(subject, source).map_err(Status::failed_precondition)
        });
        Ok((starts.await??, checked("size", &test.size.to_string())?))
    }

    fn walk(&self, mut walk: impl Walk + Send + 'static, pause: Duration) -> Reply<Parts<LspHop>> {
        let (fibd, (sender, hops)) = (self.0.clone(), mpsc::channel(1));
        tokio::spawn(async move {
            let (mut report, mut due) = (Vec::new(), Instant::now());
            loop {
                let probe = walk.next(&mut report);
                for hop in report.drain(..) {
                    sender.send(Ok(hop)).await.ok()?;
                }
                let probe = probe?;
                sleep_until(due).await;
                due = Instant::now() + pause;
                let sent = fibd.call(|fibd| fibd.send_probe(probe)).await;
                match sent.and_then(|sent| sent.map_err(Status::failed_precondition)) {
                    Ok(reply) => {
                        let reply = timeout(PATIENCE, reply).await.ok().and_then(Result::ok);
                        walk.hear(reply, &mut report);
                    }
                    Err(status) => return sender.send(Err(status)).await.ok(),
                }
            }
        });
        Ok(Response::new(hops.into()))
    }
}
