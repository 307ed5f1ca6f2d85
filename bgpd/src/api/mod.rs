//! The gRPC service. A table is read in parts, between which the daemon goes on with its work.

mod config;
mod overlaps;
mod path;
mod routes;
mod state;

use std::net::IpAddr;

use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};
use weft_proto::v1::bgp_server::{Bgp, BgpServer};
use weft_proto::{checked, v1, vrf_or_default};
use weft_runtime::Handle;
use weft_types::VrfName;

use crate::daemon::Bgpd;
use crate::neighbor::{Neighbor, NeighborId};
use crate::packet::{AfiSafi, Families};
use crate::speaker::{Clear, Speaker, within};
pub(crate) use overlaps::overlaps;
pub(crate) use routes::Selection;
pub(crate) use state::instance;

const SLOTS_A_CALL: usize = 32 * 1024;
/// Even with the longest attributes, a chunk of one path each stays under gRPC's usual 4 MiB.
const DESTINATIONS_A_CHUNK: usize = 256;

pub(crate) struct Service(Handle<Bgpd>);

pub(crate) fn service(handle: Handle<Bgpd>) -> BgpServer<Service> {
    BgpServer::new(Service(handle))
}

type Reply<T> = Result<Response<T>, Status>;
type Stream<T> = ReceiverStream<Result<T, Status>>;

/// Fetches each part when the reader is ready for it.
fn stream<P: Send + 'static, T: Send + 'static>(
    handle: &Handle<Bgpd>,
    mut parts: impl Iterator<Item = P> + Send + 'static,
    fetch: impl Fn(&Speaker, P) -> Result<T, Status> + Copy + Send + 'static,
) -> Response<Stream<T>> {
    let (handle, (sender, receiver)) = (handle.clone(), mpsc::channel(1));
    tokio::spawn(async move {
        while let Ok(permit) = sender.reserve().await
            && let Some(part) = parts.next()
        {
            permit.send(handle.call(move |bgpd| fetch(&bgpd.speaker, part)).await.flatten());
        }
    });
    Response::new(ReceiverStream::new(receiver))
}

impl Service {
    async fn vrfs(&self, scope: &v1::BgpScope) -> Result<Vec<VrfName>, Status> {
        match scope.all_vrfs {
            true => self.0.call(|bgpd| bgpd.speaker.config.routers.keys().copied().collect()).await,
            false => Ok(vec![vrf_or_default(&scope.vrf)?]),
        }
    }
}

#[tonic::async_trait]
impl Bgp for Service {
    type GetInstancesStream = Stream<v1::BgpInstance>;
    type GetRoutesStream = Stream<v1::BgpRoutes>;
    type GetOverlapsStream = Stream<v1::BgpOverlaps>;

    async fn get_config(&self, _: Request<v1::Empty>) -> Reply<v1::BgpConfig> {
        self.0.call(|bgpd| config::message(&bgpd.speaker.config)).await.map(Response::new)
    }

    async fn get_instances(
        &self,
        request: Request<v1::BgpScope>,
    ) -> Reply<Self::GetInstancesStream> {
        let vrfs = self.vrfs(request.get_ref()).await?;
        let fetch = |speaker: &Speaker, vrf| instance(speaker, vrf, std::time::Instant::now());
        Ok(stream(&self.0, vrfs.into_iter(), fetch))
    }

    async fn get_routes(
        &self,
        request: Request<v1::BgpRoutesRequest>,
    ) -> Reply<Self::GetRoutesStream> {
        let selection = Selection::try_from(request.into_inner())?;
        let mut keys = Vec::new();
        for start in (0..).step_by(SLOTS_A_CALL) {
            let slots = start..start + SLOTS_A_CALL;
            match self.0.call(move |bgpd| selection.keys(&bgpd.speaker, slots)).await?? {
                Some(more) => keys.extend(more),
                None => break,
            }
        }
        let sorting = tokio::task::spawn_blocking(move || {
            selection.arrange(&mut keys);
            keys.into_iter()
        });
        let mut keys = sorting.await.map_err(|error| Status::internal(error.to_string()))?;
        let chunks = std::iter::from_fn(move || {
            let chunk: Vec<_> = keys.by_ref().take(DESTINATIONS_A_CHUNK).collect();
            (!chunk.is_empty()).then_some(chunk)
        });
        Ok(stream(&self.0, chunks, move |speaker, keys| {
            let found = keys.into_iter().filter_map(|key| selection.destination(speaker, key));
            Ok(v1::BgpRoutes { destinations: found.collect() })
        }))
    }

    async fn get_overlaps(&self, request: Request<v1::BgpScope>) -> Reply<Self::GetOverlapsStream> {
        let mut all = Vec::new();
        for vrf in self.vrfs(request.get_ref()).await? {
            all.push(self.0.call(move |bgpd| overlaps(&bgpd.speaker, vrf)).await??);
        }
        Ok(stream(&self.0, all.into_iter().flatten(), |_, chunk| Ok(chunk)))
    }

    async fn clear(&self, request: Request<v1::BgpClearRequest>) -> Reply<v1::Empty> {
        let request = request.into_inner();
        let vrf = vrf_or_default(&request.vrf)?;
        let address = request.neighbor.map(|it| checked::<IpAddr>("neighbor", &it)).transpose()?;
        let only = family_named(request.family)?;
        let families = |is_asked| -> Families {
            AfiSafi::ALL
                .into_iter()
                .filter(|it| is_asked && only.is_none_or(|only| only == *it))
                .collect()
        };
        let how = match (request.soft_in, request.soft_out) {
            (false, false) => Clear::Hard,
            (inbound, outbound) => {
                Clear::Soft { inbound: families(inbound), outbound: families(outbound) }
            }
        };
        let clear = move |bgpd: &mut Bgpd| {
            router(&bgpd.speaker, vrf)?;
            let one = address.map(|it| neighbor(&bgpd.speaker, (vrf, it))).transpose()?;
            let range = one.map_or(within(vrf), |one| one.id..=one.id);
            bgpd.drive(|speaker, now, out| speaker.clear(now, range, how, out));
            Ok::<_, Status>(())
        };
        self.0.call(clear).await?.map(|()| Response::new(v1::Empty {}))
    }
}

fn router(speaker: &Speaker, vrf: VrfName) -> Result<&crate::config::Router, Status> {
    let router = speaker.config.routers.get(&vrf);
    router.ok_or_else(|| Status::not_found(format!("BGP is not configured in VRF {vrf}")))
}

fn neighbor(speaker: &Speaker, id @ (vrf, address): NeighborId) -> Result<&Neighbor, Status> {
    let neighbor = speaker.neighbors.get(&id);
    neighbor.ok_or_else(|| Status::not_found(format!("VRF {vrf} has no neighbour {address}")))
}

pub(crate) fn family_code(family: AfiSafi) -> i32 {
    i32::from(match family {
        AfiSafi::Constraint => v1::BgpFamily::RtConstraint,
        AfiSafi::Ipv4Unicast => v1::BgpFamily::Ipv4Unicast,
        AfiSafi::Ipv4Labelled => v1::BgpFamily::Ipv4LabeledUnicast,
        AfiSafi::Ipv4Vpn => v1::BgpFamily::Ipv4Vpn,
        AfiSafi::Ipv6Unicast => v1::BgpFamily::Ipv6Unicast,
        AfiSafi::Ipv6Labelled => v1::BgpFamily::Ipv6LabeledUnicast,
        AfiSafi::Ipv6Vpn => v1::BgpFamily::Ipv6Vpn,
    })
}

fn family_codes(families: Families) -> Vec<i32> {
    families.iter().map(family_code).collect()
}

/// `None` if it is unspecified.
pub(crate) fn family_named(code: i32) -> Result<Option<AfiSafi>, Status> {
    match AfiSafi::ALL.into_iter().find(|family| family_code(*family) == code) {
        None if code != 0 => Err(Status::invalid_argument("family: out of range")),
        family => Ok(family),
    }
}

fn texts(items: impl IntoIterator<Item: ToString>) -> Vec<String> {
    items.into_iter().map(|item| item.to_string()).collect()
}
