//! The service `Vpn`, relayed to fibd for those routers alone that are the caller's.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tokio::time::Instant;
use tonic::body::Body;
use tonic::codegen::{BoxFuture, Service, http};
use tonic::server::NamedService;
use tonic::transport::Channel;
use tonic::{Extensions, Request, Response, Status};
use weft_proto::v1::vpn_client::VpnClient;
use weft_proto::v1::vpn_server::{self, Vpn, VpnServer};
use weft_proto::v1::{self, Empty};
use weft_types::VrfName;

/// On one connection.
pub const MOST_STREAMS: u32 = 32;

const LARGEST_REQUEST: usize = 1 << 20;

type Reply<T> = Result<Response<T>, Status>;

/// All requests of one VPN take turns at this.
pub type Turns = Arc<tokio::sync::Mutex<()>>;

/// Knows which routers are whose.
#[tonic::async_trait]
pub trait Tenancy: Send + Sync + 'static {
    type Tenant: Send + Sync + 'static;

    fn tenant(&self, request: &Extensions) -> Result<Self::Tenant, Status>;

    fn turns(&self, tenant: &Self::Tenant) -> Turns;

    /// Whether the router is the tenant's at this moment.
    fn covers(&self, tenant: &Self::Tenant, router: VrfName) -> bool;

    async fn fibd(&self) -> anyhow::Result<Channel>;
}

struct Gate<T>(Arc<T>);

/// A VPN has one request at a time, and for half of the time at most. The others wait unread.
pub struct InTurn<T>(Arc<T>);

pub fn vpn_service<T: Tenancy>(tenancy: T) -> InTurn<T> {
    InTurn(Arc::new(tenancy))
}

impl<T> Clone for InTurn<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> NamedService for InTurn<T> {
    const NAME: &str = vpn_server::SERVICE_NAME;
}

impl<T: Tenancy> Service<http::Request<Body>> for InTurn<T> {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Self::Response, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let turns = self.0.tenant(request.extensions()).map(|tenant| self.0.turns(&tenant));
        let gate = VpnServer::new(Gate(self.0.clone()));
        Box::pin(async move {
            let _turn = match turns {
                Ok(turns) => Turn(Some(turns.lock_owned().await), Instant::now()),
                Err(refusal) => return Ok(refusal.into_http()),
            };
            gate.max_decoding_message_size(LARGEST_REQUEST).call(request).await
        })
    }
}

/// Another's router gets the same answer as one that does not exist.
fn admit<T: Tenancy>(tenancy: &T, tenant: &T::Tenant, router: &str) -> Result<(), Status> {
    match router.parse().is_ok_and(|vrf| tenancy.covers(tenant, vrf)) {
        true => Ok(()),
        false => Err(Status::permission_denied("that is none of your routers on this machine")),
    }
}

impl<T: Tenancy> Gate<T> {
    /// Each request has a connection of its own, so that a stream which nobody reads holds up no
    /// other.
    async fn fibd(&self) -> Result<VpnClient<Channel>, Status> {
        self.0.fibd().await.map(VpnClient::new).map_err(|_| Status::unavailable("fibd is away"))
    }

    async fn relay<M, R, Answer: Future<Output = Reply<R>>>(
        &self,
        request: Request<M>,
        router: fn(&M) -> &str,
        call: impl FnOnce(VpnClient<Channel>, M) -> Answer,
    ) -> Reply<R> {
        let (tenant, message) = (self.0.tenant(request.extensions())?, request.into_inner());
        admit(&*self.0, &tenant, router(&message))?;
        call(self.fibd().await?, message).await
    }
}

/// It passes on only after as long again as it was held.
struct Turn(Option<tokio::sync::OwnedMutexGuard<()>>, Instant);

impl Drop for Turn {
    fn drop(&mut self) {
        let (guard, pause) = (self.0.take(), self.1.elapsed());
        tokio::spawn(async move {
            tokio::time::sleep(pause).await;
            drop(guard);
        });
    }
}

#[tonic::async_trait]
impl<T: Tenancy> Vpn for Gate<T> {
    type ListenStream = BoxStream<'static, Result<v1::VpnPacket, Status>>;

    async fn list_routers(&self, request: Request<Empty>) -> Reply<v1::VpnRouters> {
        let tenant = self.0.tenant(request.extensions())?;
        let mut all = self.fibd().await?.list_routers(Empty {}).await?.into_inner();
        all.routers.retain(|router| admit(&*self.0, &tenant, router).is_ok());
        Ok(Response::new(all))
    }

    async fn get_router(&self, request: Request<v1::VpnRouterName>) -> Reply<v1::VpnRouter> {
        self.relay(request, |it| &it.router, async |mut fibd, it| fibd.get_router(it).await).await
    }

    async fn list_routes(&self, request: Request<v1::VpnRouteFilter>) -> Reply<v1::VpnRoutes> {
        self.relay(request, |it| &it.router, async |mut fibd, it| fibd.list_routes(it).await).await
    }

    async fn set_routes(&self, request: Request<v1::VpnRouteSet>) -> Reply<Empty> {
        self.relay(request, |it| &it.router, async |mut fibd, it| fibd.set_routes(it).await).await
    }

    async fn send(&self, request: Request<v1::VpnPacket>) -> Reply<Empty> {
        self.relay(request, |it| &it.router, async |mut fibd, it| fibd.send(it).await).await
    }

    async fn listen(&self, request: Request<v1::VpnListener>) -> Reply<Self::ListenStream> {
        let (tenant, tenancy) = (self.0.tenant(request.extensions())?, self.0.clone());
        let packets = self
            .relay(request, |it| &it.router, async |mut fibd, it| fibd.listen(it).await)
            .await?;
        let while_entitled = move |packet: Result<v1::VpnPacket, Status>| {
            packet.and_then(|it| admit(&*tenancy, &tenant, &it.router).map(|()| it))
        };
        Ok(Response::new(packets.into_inner().map(while_entitled).boxed()))
    }

    async fn divide(&self, request: Request<v1::VpnDivision>) -> Reply<Empty> {
        self.relay(request, |it| &it.router, async |mut fibd, it| fibd.divide(it).await).await
    }
}
