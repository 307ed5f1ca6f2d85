//! The service `Vpn`. Who may name which router is for whoever relays it to decide.

use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Status};
use weft_proto::optional_text;
use weft_proto::v1::vpn_server::Vpn;
use weft_proto::v1::{self, Empty, vpn_router};

use crate::api::{FibService, Reply};
use crate::daemon::Fibd;

pub(crate) struct VpnService(pub(crate) FibService);

impl VpnService {
    async fn change<T: Send + 'static>(
        &self,
        request: Request<T>,
        change: fn(&mut Fibd, T) -> Result<(), Status>,
    ) -> Reply<Empty> {
        let change = move |fibd: &mut Fibd| {
            fibd.set_clock();
            change(fibd, request.into_inner())?;
            fibd.flush();
            Ok(Empty {})
        };
        self.0.reply(change).await
    }
}

#[tonic::async_trait]
impl Vpn for VpnService {
    type ListenStream = ReceiverStream<Result<v1::VpnPacket, Status>>;

    async fn list_routers(&self, _: Request<Empty>) -> Reply<v1::VpnRouters> {
        let list = |fibd: &mut Fibd| {
            let vpns = fibd.vrfs.keys().filter(|vrf| !vrf.is_default());
            Ok(v1::VpnRouters { routers: vpns.map(ToString::to_string).collect() })
        };
        self.0.reply(list).await
    }

    async fn get_router(&self, request: Request<v1::VpnRouterName>) -> Reply<v1::VpnRouter> {
        self.0.reply(move |fibd| fibd.describe_router(&request.get_ref().router)).await
    }

    async fn list_routes(&self, request: Request<v1::VpnRouteFilter>) -> Reply<v1::VpnRoutes> {
        self.0.reply(move |fibd| fibd.list_program_routes(request.get_ref())).await
    }

    async fn set_routes(&self, request: Request<v1::VpnRouteSet>) -> Reply<Empty> {
        self.change(request, Fibd::set_program_routes).await
    }

    async fn send(&self, request: Request<v1::VpnPacket>) -> Reply<Empty> {
        self.change(request, Fibd::send_for_program).await
    }

    async fn listen(&self, request: Request<v1::VpnListener>) -> Reply<Self::ListenStream> {
        self.0.reply(move |fibd| fibd.listen_for_program(request.get_ref()).map(Into::into)).await
    }

    async fn divide(&self, request: Request<v1::VpnDivision>) -> Reply<Empty> {
        self.change(request, Fibd::divide).await
    }
}

impl Fibd {
    fn describe_router(&self, name: &str) -> Result<v1::VpnRouter, Status> {
        let vrf = self.router(name)?;
        let links = self.interfaces.of_vrf(vrf).map(|(name, own)| vpn_router::Link {
            interface: name.to_string(),
            up: own.state.up,
            loopback: own.state.loopback,
            mtu: own.state.mtu,
            addresses: own.state.addresses.iter().map(ToString::to_string).collect(),
        });
        Ok(v1::VpnRouter {
            router_id: optional_text(self.vrfs.get(&vrf).and_then(|own| own.router_id)),
            links: links.collect(),
            reservations: self.describe_reservations(vrf),
        })
    }
}
