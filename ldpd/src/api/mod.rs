//! The gRPC service.

pub(crate) mod config;
pub(crate) mod labels;
pub(crate) mod state;

use std::time::Instant;

use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use tonic::{Request, Response, Status};
use weft_proto::checked;
use weft_proto::v1::{self, ldp_server::Ldp};
use weft_runtime::Handle;

use crate::daemon::Ldpd;
use crate::instance::Instance;

pub(crate) struct Api(pub Handle<Ldpd>);

type Reply<T> = Result<Response<T>, Status>;
type Items<T> = BoxStream<'static, Result<T, Status>>;

impl Api {
    async fn read<T: Send + 'static>(&self, read: fn(&Instance, Instant) -> T) -> Reply<T> {
        self.0.call(move |ldpd| Response::new(read(&ldpd.instance, Instant::now()))).await
    }
}

#[tonic::async_trait]
impl Ldp for Api {
    type ListNeighborsStream = Items<v1::LdpNeighbor>;
    type ListPseudowiresStream = Items<v1::LdpPseudowire>;
    type ListBindingsStream = Items<v1::LdpBinding>;

    async fn get_config(&self, _: Request<v1::Empty>) -> Reply<v1::LdpConfig> {
        self.read(|instance, _| config::message(&instance.config)).await
    }

    async fn get_instance(&self, _: Request<v1::Empty>) -> Reply<v1::LdpInstance> {
        self.read(state::instance).await
    }

    async fn get_restart(&self, _: Request<v1::Empty>) -> Reply<v1::LdpRestart> {
        self.read(state::restart).await
    }

    async fn list_neighbors(&self, _: Request<v1::Empty>) -> Reply<Self::ListNeighborsStream> {
        Ok(self.read(state::neighbors).await?.map(|list| stream::iter(list).map(Ok).boxed()))
    }

    /// A page at a time, so that a large table does not hold up the protocol.
    async fn list_bindings(&self, _: Request<v1::Empty>) -> Reply<Self::ListBindingsStream> {
        let pages = stream::try_unfold((self.0.clone(), None), async |(daemon, after)| {
            let (page, last) =
                daemon.call(move |own| labels::bindings(&own.instance, after)).await?;
            Ok::<_, Status>(last.map(|_| (stream::iter(page).map(Ok), (daemon, last))))
        });
        Ok(Response::new(pages.try_flatten().boxed()))
    }

    async fn list_pseudowires(&self, _: Request<v1::Empty>) -> Reply<Self::ListPseudowiresStream> {
        let list = self.read(|instance, _| labels::pseudowires(instance)).await?;
        Ok(list.map(|list| stream::iter(list).map(Ok).boxed()))
    }

    async fn clear_neighbors(&self, request: Request<v1::LdpClearRequest>) -> Reply<v1::Empty> {
        let only = request.into_inner().neighbor.map(|id| checked("neighbor", &id)).transpose()?;
        let clear = move |ldpd: &mut Ldpd| ldpd.act(|instance, now| instance.clear(now, only));
        match (self.0.call(clear).await?, only) {
            (false, Some(id)) => Err(Status::not_found(format!("{id} is not an LDP neighbour"))),
            _ => Ok(Response::new(v1::Empty {})),
        }
    }
}
