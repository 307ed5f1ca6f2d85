//! The controller's gRPC service, which only users may call.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};
use weft_config::Source;
use weft_proto::v1::overlay_invitation::Body;
use weft_proto::v1::{self, Empty, OverlayProgress, controller_server};

use super::fleet::Outcome;
use super::{ADMIN, Controller, compute};
use crate::pki::Role;
use crate::spec::Spec;
use crate::words::Name;

/// More requests than this are refused while they wait for their turn.
const MOST_WAITING: usize = 64;

pub(crate) struct Api {
    controller: Arc<Controller>,
    waiting: Arc<Semaphore>,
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
        Self { controller, waiting: Arc::new(Semaphore::new(MOST_WAITING)) }
    }

    fn queue(&self) -> Result<OwnedSemaphorePermit, Status> {
        let place = self.waiting.clone().try_acquire_owned();
        place.map_err(|_| Status::resource_exhausted("too many requests wait"))
    }

    pub(crate) async fn parse(&self, text: &str, program: Option<String>) -> Result<Spec, Status> {
        let (place, source) = (self.queue()?, Source::new("the request", text));
        let parse = move || {
            let _place = place;
            let fetch = |_: &str| program.ok_or("give the program's text, from its `#!` on".into());
            Spec::parse(&source, fetch).map_err(|it| it.to_string())
        };
        compute(parse).await.map_err(refusal)
    }

    /// The name of an overlay that the caller may see.
    fn visible(&self, name: &str, caller: &Name) -> Result<Name, Status> {
        let name = name.parse().map_err(refusal)?;
        self.controller.plan_for(&name, caller).map(|_| name).map_err(refusal)
    }

    /// In a task of its own, so that a caller who hangs up leaves nothing half done.
    pub(crate) fn start(&self, caller: Name, order: Order) -> Result<Steps, Status> {
        let place = self.queue()?;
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
        let (caller, v1::OverlayRequest { text, must_be_new, program }) =
            (user(&request)?, request.into_inner());
        let spec = self.parse(&text, program).await?;
        self.start(caller, Order::Apply { spec: spec.into(), must_be_new }).map(Response::new)
    }

    async fn destroy(&self, request: Request<v1::OverlayName>) -> Reply<Steps> {
        let (caller, name) = (user(&request)?, request.get_ref().name.parse().map_err(refusal)?);
        self.start(caller, Order::Destroy(name)).map(Response::new)
    }

    async fn list(&self, request: Request<Empty>) -> Reply<v1::Overlays> {
        let (caller, mut list) = (user(&request)?, self.controller.list());
        list.overlays.retain(|it| self.visible(&it.name, &caller).is_ok());
        Ok(Response::new(list))
    }

    async fn show(&self, request: Request<v1::OverlayName>) -> Reply<v1::Overlay> {
        let name = self.visible(&request.get_ref().name, &user(&request)?)?;
        reply(self.controller.show(&name).await)
    }

    async fn list_machines(&self, request: Request<Empty>) -> Reply<v1::OverlayMachines> {
        let (caller, _place) = (user(&request)?, self.queue()?);
        let invitation = Body { requester: caller.to_string(), ..Body::default() };
        let (offers, _) = self.controller.fleet.seek(&caller, invitation, usize::MAX).await;
        let mut list = self.controller.machines();
        if caller.as_str() != ADMIN {
            list.machines.retain(|it| it.name.parse().is_ok_and(|name| offers.contains_key(&name)));
        }
        Ok(Response::new(list))
    }

    async fn list_routes(&self, request: Request<v1::OverlayNodeName>) -> Reply<v1::FibRoutes> {
        let v1::OverlayNodeName { overlay, node } = request.get_ref();
        let overlay = self.visible(overlay, &user(&request)?)?;
        let node = node.parse().map_err(refusal)?;
        reply(self.controller.routes(&overlay, node).await)
    }
}
