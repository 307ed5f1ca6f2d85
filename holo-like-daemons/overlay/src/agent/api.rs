//! The agent's gRPC service, which only controllers may call.

use std::sync::Arc;

use anyhow::{Context, Result};
use futures_util::StreamExt;
use ipnet::Ipv4Net;
use tonic::{Request, Response, Status};
use weft_proto::v1::agent_server::Agent;
use weft_proto::v1::agent_tunnels::Tunnel;
use weft_proto::v1::{self, AgentAuthority, AgentSubject, Empty, overlay_part};

use super::holdings::Held;
use super::keeper::Keeper;
use super::render::{parsed, table, tunnel_name};
use crate::pki::Role;

const PROBES_AT_ONCE: usize = 64;

pub(crate) struct Api(pub Arc<Keeper>);

type Reply<T> = Result<Response<T>, Status>;

fn reply<T>(outcome: Result<T>) -> Reply<T> {
    outcome.map(Response::new).map_err(|error| {
        let text = format!("{error:#}");
        // It travels in an HTTP header.
        Status::failed_precondition(&text[..text.floor_char_boundary(2048)])
    })
}

impl Api {
    fn admit<T>(
        &self,
        request: Request<T>,
        authority: impl Fn(&T) -> Option<AgentAuthority>,
    ) -> Result<(AgentAuthority, T), Status> {
        if Role::of_caller(&request)? != Role::Controller {
            return Err(Status::permission_denied("only a controller may ask this"));
        }
        let authority =
            authority(request.get_ref()).ok_or(Status::invalid_argument("no authority"))?;
        reply(self.0.hear(authority))?;
        Ok((authority, request.into_inner()))
    }

    fn subject(&self, request: Request<AgentSubject>) -> Result<(Arc<Held>, AgentSubject), Status> {
        let (authority, subject) = self.admit(request, |it| it.authority)?;
        let held = self.0.holdings().by_name.get(&subject.overlay).cloned();
        let held = held.filter(|held| held.authority.store == authority.store);
        Ok((held.ok_or(Status::not_found("it has no part of that overlay"))?, subject))
    }

    async fn probe(&self, held: &Held, tunnel: &overlay_part::Tunnel) -> Option<u32> {
        let vrf = table(tunnel.table.as_ref()).ok()?.vrf(&held.part.name.parse().ok()?).ok()?;
        let own: Ipv4Net = tunnel.address.parse().ok().filter(|_| !tunnel.second)?;
        let far = own.hosts().find(|address| *address != own.addr())?;
        self.0.daemons.probe(vrf, far).await
    }
}

/// In a task of its own, so that a caller who hangs up leaves nothing half done.
async fn finish(work: impl Future<Output = Result<()>> + Send + 'static) -> Reply<Empty> {
    reply(tokio::spawn(work).await.context("the agent has failed").flatten().map(|()| Empty {}))
}

#[tonic::async_trait]
impl Agent for Api {
    async fn greet(&self, request: Request<v1::AgentGreeting>) -> Reply<v1::AgentOffer> {
        match self.admit(request, |it| it.authority)?.1.requester {
            Some(requester) if !self.0.limits.allows(&requester) => {
                Err(Status::permission_denied("its owner does not allow this requester"))
            }
            _ => Ok(Response::new(self.0.offer())),
        }
    }

    async fn apply(&self, request: Request<v1::AgentAssignment>) -> Reply<Empty> {
        let ((_, assignment), keeper) = (self.admit(request, |it| it.authority)?, self.0.clone());
        finish(async move { keeper.apply(assignment).await }).await
    }

    async fn remove(&self, request: Request<AgentSubject>) -> Reply<Empty> {
        let ((authority, subject), keeper) =
            (self.admit(request, |it| it.authority)?, self.0.clone());
        finish(async move { keeper.remove(authority, &subject.overlay).await }).await
    }

    async fn inspect(&self, request: Request<AgentSubject>) -> Reply<v1::AgentTunnels> {
        let (held, _) = self.subject(request)?;
        let counts = reply(self.0.daemons.sent_bytes().await)?.into_inner();
        let states = Vec::from_iter(held.part.tunnels.iter().map(async |tunnel| Tunnel {
            link: tunnel.link,
            second: tunnel.second,
            sent_bytes: counts.get(&tunnel_name(held.part.number, tunnel)).copied().unwrap_or(0),
            microseconds: self.probe(&held, tunnel).await,
        }));
        let tunnels =
            futures_util::stream::iter(states).buffer_unordered(PROBES_AT_ONCE).collect().await;
        let reports = self.0.reports.lock();
        let programs = held.rendering.programs.iter().filter_map(|vrf| reports.get(vrf));
        let programs = programs.map(|report| report.lock().clone()).collect();
        Ok(Response::new(v1::AgentTunnels { tunnels, programs }))
    }

    async fn list_routes(&self, request: Request<AgentSubject>) -> Reply<v1::FibRoutes> {
        let (held, subject) = self.subject(request)?;
        let routes = async {
            let vrf = table(subject.table.as_ref())?.vrf(&parsed(&held.part.name)?).ok();
            let vrf =
                vrf.filter(|it| held.rendering.vrfs.contains(it)).context("it has no such node")?;
            self.0.daemons.routes(vrf).await
        };
        reply(routes.await)
    }
}
