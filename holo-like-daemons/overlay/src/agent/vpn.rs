//! The service `Vpn`, relayed to fibd for those routers alone that are the caller's.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tokio::time::Instant;
use tonic::transport::Channel;
use tonic::{Request, Response, Status};
use weft_proto::v1::vpn_client::VpnClient;
use weft_proto::v1::vpn_server::{Vpn, VpnServer};
use weft_proto::v1::{self, Empty};
use weft_types::VrfName;

use super::holdings::Held;
use super::keeper::Keeper;
use crate::pki::Role;
use crate::words::Name;

type Reply<T> = Result<Response<T>, Status>;

/// What a caller may reach.
#[derive(Clone, PartialEq)]
pub(super) struct Tenure {
    pub overlay: Name,
    /// A name that is free again may pass to another user.
    pub owner: Name,
    /// A program has the router that it runs in, and no other.
    pub only: Option<VrfName>,
}

pub(super) struct Gate {
    keeper: Arc<Keeper>,
    /// That of a program's own socket. Otherwise the caller's certificate gives it.
    tenure: Option<Tenure>,
}

impl Tenure {
    fn part(&self, keeper: &Keeper) -> Option<Arc<Held>> {
        let held = keeper.holdings().by_name.get(self.overlay.as_str()).cloned();
        held.filter(|held| held.part.requester == self.owner.as_str())
    }

    fn covers(&self, held: &Held, vrf: VrfName) -> bool {
        held.rendering.vrfs.contains(&vrf) && self.only.is_none_or(|own| own == vrf)
    }

    /// Another's router gets the same answer as one that does not exist.
    fn admit(&self, keeper: &Keeper, router: &str) -> Result<Arc<Held>, Status> {
        let held = self.part(keeper);
        held.filter(|held| router.parse().is_ok_and(|vrf| self.covers(held, vrf))).ok_or_else(
            || Status::permission_denied("that is none of your routers on this machine"),
        )
    }
}

impl Gate {
    pub(super) fn service(keeper: Arc<Keeper>, tenure: Option<Tenure>) -> VpnServer<Self> {
        VpnServer::new(Self { keeper, tenure })
    }

    fn tenure<T>(&self, request: &Request<T>) -> Result<Tenure, Status> {
        if let Some(tenure) = &self.tenure {
            return Ok(tenure.clone());
        }
        match Role::of_caller(request)? {
            Role::Vpn { overlay, owner } => Ok(Tenure { overlay, owner, only: None }),
            _ => Err(Status::permission_denied("this needs the credential of a VPN")),
        }
    }

    /// A VPN has one request at a time before fibd, and for half of the time at most. Each has a
    /// connection of its own, so that a stream which nobody reads holds up no other.
    async fn relay<T, R, Answer: Future<Output = Reply<R>>>(
        &self,
        request: Request<T>,
        router: fn(&T) -> &str,
        call: impl FnOnce(VpnClient<Channel>, T) -> Answer,
    ) -> Reply<R> {
        let tenure = self.tenure(&request)?;
        let turn = tenure.admit(&self.keeper, router(request.get_ref()))?.turn.clone();
        let _turn = Turn(Some(turn.lock_owned().await), Instant::now());
        tenure.admit(&self.keeper, router(request.get_ref()))?;
        let fibd = self.keeper.daemons.vpn().await;
        call(fibd.map_err(|_| Status::unavailable("fibd is away"))?, request.into_inner()).await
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
impl Vpn for Gate {
    type ListenStream = BoxStream<'static, Result<v1::VpnPacket, Status>>;

    async fn list_routers(&self, request: Request<Empty>) -> Reply<v1::VpnRouters> {
        let tenure = self.tenure(&request)?;
        let held = tenure.part(&self.keeper);
        let own = held
            .iter()
            .flat_map(|held| held.rendering.vrfs.iter().filter(|vrf| tenure.covers(held, **vrf)));
        Ok(Response::new(v1::VpnRouters { routers: own.map(ToString::to_string).collect() }))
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
        let (tenure, keeper) = (self.tenure(&request)?, self.keeper.clone());
        let packets = self
            .relay(request, |it| &it.router, async |mut fibd, it| fibd.listen(it).await)
            .await?;
        let while_entitled = move |packet: Result<v1::VpnPacket, Status>| {
            packet.and_then(|it| tenure.admit(&keeper, &it.router).map(|_| it))
        };
        Ok(Response::new(packets.into_inner().map(while_entitled).boxed()))
    }

    async fn divide(&self, request: Request<v1::VpnDivision>) -> Reply<Empty> {
        self.relay(request, |it| &it.router, async |mut fibd, it| fibd.divide(it).await).await
    }
}
