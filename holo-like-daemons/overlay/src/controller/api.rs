//! The controller's gRPC service, which only users may call.

use std::sync::Arc;

use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};
use weft_config::Source;
use weft_proto::v1::{self, Empty, OverlayProgress, controller_server};

use super::Controller;
use super::fleet::Outcome;
use crate::pki::Role;
use crate::spec::Spec;
use crate::words::Name;

/// More requests than this are refused while they wait for their turn.
const MOST_WAITING: usize = 64;

pub(crate) struct Api {
    controller: Arc<Controller>,
    waiting: Arc<tokio::sync::Semaphore>,
}

type Reply<T> = Result<Response<T>, Status>;
pub(crate) type Steps = ReceiverStream<Result<OverlayProgress, Status>>;

/// What is asked of an overlay.
pub(crate) enum Order {
    Apply { spec: Box<Spec>, must_be_new: bool },
    Destroy(Name),
}

fn user<T>(request: &Request<T>) -> Result<Name, Status> {
    match Role::of_caller(request)? {
        Role::User(name) => Ok(name),
        _ => Err(Status::permission_denied("only a user may ask this")),
    }
}

fn refusal(reason: String) -> Status {
    // It travels in an HTTP header.
    Status::failed_precondition(&reason[..reason.floor_char_boundary(2048)])
}

fn reply<T>(outcome: Outcome<T>) -> Reply<T> {
    outcome.map(Response::new).map_err(refusal)
}

impl Api {
    pub(crate) fn new(controller: Arc<Controller>) -> Self {
        Self { controller, waiting: Arc::new(tokio::sync::Semaphore::new(MOST_WAITING)) }
    }

    /// In a task of its own, so that a caller who hangs up leaves nothing half done.
    pub(crate) fn start(&self, caller: Name, order: Order) -> Result<Steps, Status> {
        let place = self.waiting.clone().try_acquire_owned();
        let place = place.map_err(|_| Status::resource_exhausted("too many requests wait"))?;
        let ((steps, stream), controller) = (mpsc::channel(256), self.controller.clone());
        tokio::spawn(async move {
            // A slow reader misses steps, but not the outcome.
            let progress = |step| _ = steps.try_send(Ok(step));
            let outcome = match order {
                Order::Apply { spec, must_be_new } => {
                    controller.apply(*spec, &caller, must_be_new, &progress).await
                }
                Order::Destroy(name) => controller.destroy(&name, &caller, &progress).await,
            };
            drop(place);
            if let Err(reason) = outcome {
                _ = steps.send(Err(refusal(reason))).await;
            }
        });
        Ok(stream.into())
    }
}

#[tonic::async_trait]
impl controller_server::Controller for Api {
    type ApplyStream = Steps;
    type DestroyStream = Steps;

    async fn apply(&self, request: Request<v1::OverlayRequest>) -> Reply<Steps> {
        let (caller, v1::OverlayRequest { text, must_be_new }) =
            (user(&request)?, request.into_inner());
        let spec = Spec::parse(&Source::new("the request", &text))
            .map_err(|it| refusal(it.to_string()))?;
        self.start(caller, Order::Apply { spec: spec.into(), must_be_new }).map(Response::new)
    }

    async fn destroy(&self, request: Request<v1::OverlayName>) -> Reply<Steps> {
        let (caller, name) = (user(&request)?, request.get_ref().name.parse().map_err(refusal)?);
        self.start(caller, Order::Destroy(name)).map(Response::new)
    }

    async fn list(&self, request: Request<Empty>) -> Reply<v1::Overlays> {
        user(&request).map(|_| Response::new(self.controller.list()))
    }

    async fn show(&self, request: Request<v1::OverlayName>) -> Reply<v1::Overlay> {
        user(&request)?;
        reply(self.controller.show(&request.get_ref().name.parse().map_err(refusal)?).await)
    }

    async fn list_machines(&self, request: Request<Empty>) -> Reply<v1::OverlayMachines> {
        user(&request).map(|_| Response::new(self.controller.machines()))
    }

    async fn list_routes(&self, request: Request<v1::OverlayNodeName>) -> Reply<v1::FibRoutes> {
        user(&request)?;
        let v1::OverlayNodeName { overlay, node } = request.into_inner();
        let (overlay, node) = (overlay.parse().map_err(refusal)?, node.parse().map_err(refusal)?);
        reply(self.controller.routes(&overlay, node).await)
    }
}
