//! gRPC's standard health checks.

use std::time::Duration;

use futures_util::stream::{self, BoxStream, StreamExt};
use tonic::service::RoutesBuilder;
use tonic::transport::Channel;
use tonic::{Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use tonic_health::pb::health_server::{Health, HealthServer};
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};

const PATIENCE: Duration = Duration::from_secs(5);
const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone)]
struct Checker<P>(P);

/// `probe` says whether something works, or `None` if nothing has that name. The empty name is
/// that of the whole. One that takes too long has failed.
pub fn add_health<Answer: Future<Output = Option<bool>> + Send + 'static>(
    routes: &mut RoutesBuilder,
    probe: impl Fn(String) -> Answer + Clone + Send + Sync + 'static,
) {
    routes.add_service(HealthServer::new(Checker(probe)));
}

pub async fn is_healthy(channel: Channel) -> bool {
    let reply = HealthClient::new(channel).check(HealthCheckRequest::default()).await;
    reply.is_ok_and(|it| it.get_ref().status() == ServingStatus::Serving)
}

async fn status(answer: impl Future<Output = Option<bool>>) -> ServingStatus {
    match tokio::time::timeout(PATIENCE, answer).await {
        Ok(Some(true)) => ServingStatus::Serving,
        Ok(Some(false)) | Err(_) => ServingStatus::NotServing,
        Ok(None) => ServingStatus::ServiceUnknown,
    }
}

#[tonic::async_trait]
impl<P, Answer> Health for Checker<P>
where
    P: Fn(String) -> Answer + Clone + Send + Sync + 'static,
    Answer: Future<Output = Option<bool>> + Send + 'static,
{
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        match status(self.0(request.into_inner().service)).await {
            ServingStatus::ServiceUnknown => Err(Status::not_found("nothing has that name")),
            status => Ok(Response::new(HealthCheckResponse { status: status.into() })),
        }
    }

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let start = (self.0.clone(), request.into_inner().service, ServingStatus::Unknown);
        let changes = stream::unfold(start, |(probe, name, told)| async move {
            loop {
                let now = status(probe(name.clone())).await;
                if now != told {
                    return Some((
                        Ok(HealthCheckResponse { status: now.into() }),
                        (probe, name, now),
                    ));
                }
                tokio::time::sleep(INTERVAL).await;
            }
        });
        Ok(Response::new(changes.boxed()))
    }
}
