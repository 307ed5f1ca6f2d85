//! The gRPC service.

pub(crate) mod config;
pub(crate) mod interface;
pub(crate) mod lsa;
mod restart;
pub(crate) mod state;

use std::time::Instant;

use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use tonic::{Request, Response, Status};
use weft_proto::v1::{self, ospf_server::Ospf};
use weft_proto::{checked, vrf_or_default};
use weft_runtime::Handle;
use weft_types::VrfName;

use crate::daemon::{Ospfd, Served};
use crate::instance::Instance;
use crate::neighbor::{Neighbor, NeighborEvent};
use crate::packet::RouterId;
use crate::router::Router;
use crate::v2::V2;
use crate::v3::V3;
use crate::version::Version;

pub(crate) struct Api(pub Handle<Ospfd>);

type Reply<T> = Result<Response<T>, Status>;
type Items<T> = BoxStream<'static, Result<T, Status>>;
/// Gives some of the items that follow a key, each with its own key.
type Page<V, K, T> = fn(&Instance<V>, Instant, Option<K>) -> Vec<(K, T)>;

/// Evaluates the expression with `V` as the version that the request names.
macro_rules! in_version {
    ($request:ident, $expression:expr) => {
        if $request.get_ref().v3 {
            type V = V3;
            $expression
        } else {
            type V = V2;
            $expression
        }
    };
}

fn running<V: Version>(router: &Router<V>, vrf: VrfName) -> Result<&Instance<V>, Status> {
    router.instances.get(&vrf).map(Box::as_ref).ok_or_else(|| {
        let (name, why) = (V::NAME, router.why_idle(vrf));
        Status::not_found(format!("{name} is not running in VRF {vrf}: {why}"))
    })
}

impl Api {
    /// A table is read a page at a time, so that a large one does not hold up the protocol.
    fn list<V: Served, K: Copy + Send + 'static, T: Send + 'static>(
        &self,
        request: Request<v1::OspfRequest>,
        page: Page<V, K, T>,
    ) -> Reply<Items<T>> {
        let vrf = vrf_or_default(&request.get_ref().vrf)?;
        let pages = stream::try_unfold((self.0.clone(), None), move |(daemon, after)| async move {
            let read = move |ospfd: &mut Ospfd| {
                running(V::router(ospfd), vrf).map(|instance| page(instance, Instant::now(), after))
            };
            let items = daemon.call(read).await??;
            let last = items.last().map(|(key, _)| *key);
            let items = stream::iter(items).map(|(_, item)| Ok(item));
            Ok::<_, Status>(last.is_some().then_some((items, (daemon, last))))
        });
        Ok(Response::new(pages.try_flatten().boxed()))
    }

    async fn with_router<V: Served, T: Send + 'static>(
        &self,
        vrf: &str,
        act: impl FnOnce(&mut Router<V>, Instant, VrfName) -> Result<T, Status> + Send + 'static,
    ) -> Reply<T> {
        let vrf = vrf_or_default(vrf)?;
        let visit = move |ospfd: &mut Ospfd| {
            running(V::router(ospfd), vrf)?;
            ospfd.act(|router, now| act(router, now, vrf))
        };
        self.0.call(visit).await?.map(Response::new)
    }

    /// `clear` says whether it found anything. If not, `missing` is the error.
    async fn clear<V: Served>(
        &self,
        vrf: &str,
        missing: Option<String>,
        clear: impl FnOnce(&mut Instance<V>) -> bool + Send + 'static,
    ) -> Reply<v1::Empty> {
        self.with_router(vrf, |router, now, vrf| {
            match (router.with_instance(now, vrf, clear), missing) {
                (Some(false), Some(message)) => Err(Status::not_found(message)),
                _ => Ok(v1::Empty {}),
            }
        })
        .await
    }
}

#[tonic::async_trait]
impl Ospf for Api {
    type ListInterfacesStream = Items<v1::OspfInterface>;
    type ListLsasStream = Items<v1::OspfLsa>;
    type ListRoutesStream = Items<v1::OspfRoute>;

    async fn get_config(&self, request: Request<v1::OspfRequest>) -> Reply<v1::OspfConfig> {
        let read =
            move |ospfd: &mut _| in_version!(request, config::message(&V::router(ospfd).config));
        self.0.call(read).await.map(Response::new)
    }

    async fn list_vrfs(&self, request: Request<v1::OspfRequest>) -> Reply<v1::OspfVrfs> {
        let read = move |ospfd: &mut _| {
            in_version!(
                request,
                V::router(ospfd).instances.keys().map(VrfName::to_string).collect()
            )
        };
        Ok(Response::new(v1::OspfVrfs { vrfs: self.0.call(read).await? }))
    }

    async fn get_instance(&self, request: Request<v1::OspfRequest>) -> Reply<v1::OspfInstance> {
        in_version!(request, {
            self.with_router::<V, _>(&request.get_ref().vrf, |router, now, vrf| {
                Ok(state::instance(running(router, vrf)?, &router.strays, now))
            })
            .await
        })
    }

    async fn list_interfaces(
        &self,
        request: Request<v1::OspfRequest>,
    ) -> Reply<Self::ListInterfacesStream> {
        in_version!(request, self.list(request, interface::interfaces::<V>))
    }

    async fn list_lsas(&self, request: Request<v1::OspfRequest>) -> Reply<Self::ListLsasStream> {
        in_version!(request, self.list(request, lsa::lsas::<V>))
    }

    async fn list_routes(
        &self,
        request: Request<v1::OspfRequest>,
    ) -> Reply<Self::ListRoutesStream> {
        in_version!(request, self.list(request, state::routes::<V>))
    }

    async fn clear_process(&self, request: Request<v1::OspfRequest>) -> Reply<v1::Empty> {
        in_version!(request, {
            self.with_router::<V, _>(&request.get_ref().vrf, |router, now, vrf| {
                router.clear_process(now, vrf);
                Ok(v1::Empty {})
            })
            .await
        })
    }

    async fn prepare_restart(&self, request: Request<v1::OspfRequest>) -> Reply<v1::Empty> {
        let prepare = move |ospfd: &mut Ospfd| {
            in_version!(
                request,
                ospfd.act(Router::<V>::prepare_restart).then_some(()).ok_or(V::NAME)
            )
        };
        self.0.call(prepare).await?.map(|()| Response::new(v1::Empty {})).map_err(|name| {
            Status::failed_precondition(format!(
                "no {name} instance can prepare: each has `no graceful-restart`, or is restarting"
            ))
        })
    }

    async fn clear_neighbors(
        &self,
        request: Request<v1::OspfClearNeighborsRequest>,
    ) -> Reply<v1::Empty> {
        let v1::OspfClearNeighborsRequest { vrf, router_id, .. } = request.get_ref();
        let only = router_id.as_ref().map(|id| checked::<RouterId>("router_id", id)).transpose()?;
        let missing = only.map(|id| format!("{id} is not an OSPF neighbour"));
        in_version!(request, {
            self.clear::<V>(vrf, missing, move |instance| {
                let chosen = |it: &Neighbor<V>| only.is_none_or(|id| id == it.router_id);
                instance.drop_neighbors(NeighborEvent::Cleared, chosen)
            })
            .await
        })
    }

    async fn clear_interfaces(
        &self,
        request: Request<v1::OspfClearInterfacesRequest>,
    ) -> Reply<v1::Empty> {
        let v1::OspfClearInterfacesRequest { vrf, interface, .. } = request.get_ref();
        let only = interface.as_ref().map(|name| checked("interface", name)).transpose()?;
        let missing = only.map(|name| format!("OSPF is not enabled on {name}"));
        in_version!(
            request,
            self.clear::<V>(vrf, missing, move |it| it.clear_interfaces(only)).await
        )
    }
}
