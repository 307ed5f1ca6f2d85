//! The services of `weft run`.

use std::sync::Arc;

use tonic::service::RoutesBuilder;
use tonic::{Request, Response, Status};
use weft_proto::v1::supervisor_server::{self, SupervisorServer};
use weft_proto::v1::{self, ConfigChanges, Empty};
use weft_runtime::{
    AUDIT, MAX_CONFIG_BYTES, RunDir, add_health, author, failure, finish, is_healthy,
};

use crate::files;
use crate::run::Supervisor;

type Reply<T> = Result<Response<T>, Status>;

struct Api(Arc<Supervisor>);

pub(crate) fn routes(supervisor: Arc<Supervisor>) -> RoutesBuilder {
    let (mut routes, service) =
        (RoutesBuilder::default(), SupervisorServer::new(Api(supervisor.clone())));
    routes.add_service(service.max_decoding_message_size(MAX_CONFIG_BYTES));
    add_health(&mut routes, move |name| health(supervisor.clone(), name));
    routes
}

/// That of one daemon, or of all that should run.
async fn health(supervisor: Arc<Supervisor>, name: String) -> Option<bool> {
    let mut daemons = supervisor.watched();
    daemons.retain(|daemon| name.is_empty() || *daemon == name);
    daemons.first()?;
    for daemon in daemons {
        let Ok(channel) = supervisor.options.run_dir.connect(daemon).await else {
            return Some(false);
        };
        if !is_healthy(channel).await {
            return Some(false);
        }
    }
    Some(true)
}

impl Supervisor {
    /// Without waiting for a change to end.
    fn watched(&self) -> Vec<&'static str> {
        let names = self.members.iter().map(|member| member.name);
        names.filter(|name| self.options.run_dir.running_config(name).exists()).collect()
    }
}

#[tonic::async_trait]
impl supervisor_server::Supervisor for Api {
    async fn start(&self, request: Request<v1::StartRequest>) -> Reply<Empty> {
        let (name, supervisor) = (&request.get_ref().daemon, &self.0);
        let member = supervisor.members.iter().find(|member| member.name == name);
        let member =
            member.ok_or_else(|| Status::not_found(format!("no daemon is called {name:?}")))?;
        let mut running = supervisor.running.lock().await;
        if !running.iter().any(|watched| watched.daemon == name) {
            let config = supervisor.running_config(&running).await.map_err(failure)?;
            supervisor.launch(member, &config, &mut running).await.map_err(failure)?;
        }
        Ok(Response::new(Empty {}))
    }

    async fn save(&self, request: Request<Empty>) -> Reply<v1::SaveReply> {
        let history = self.0.history.lock().await;
        history.ensure_confirmed()?;
        let config = self.0.running_config(&self.0.running.lock().await).await.map_err(failure)?;
        let files =
            files::save(&self.0.options.config_dir, &config, self.0.members).map_err(failure)?;
        tracing::info!(target: AUDIT, user = author(&request), "the config is saved");
        let files = files.iter().map(|file| file.display().to_string()).collect();
        Ok(Response::new(v1::SaveReply { files }))
    }

    async fn list_processes(&self, _: Request<Empty>) -> Reply<v1::Processes> {
        let mut running = Vec::new();
        for daemon in self.0.members.iter().map(|member| member.name) {
            let scopes = self.0.options.run_dir.processes(daemon).await.into_iter().map(|it| it.0);
            running.extend(
                scopes.map(|it| it.map_or(daemon.into(), |it| RunDir::name_for(daemon, it))),
            );
        }
        let watched = self.0.watched().into_iter().map(String::from).collect();
        Ok(Response::new(v1::Processes { running, watched }))
    }

    async fn get_config(&self, _: Request<Empty>) -> Reply<v1::ConfigText> {
        let config = self.0.running_config(&self.0.running.lock().await).await.map_err(failure)?;
        Ok(Response::new(v1::ConfigText { text: weft_config::hide_secrets(&config.to_string()) }))
    }

    async fn reload(&self, request: Request<v1::ReloadRequest>) -> Reply<ConfigChanges> {
        let (supervisor, user, dry_run) =
            (self.0.clone(), author(&request), request.get_ref().dry_run);
        finish(async move { supervisor.reload_for(&user, dry_run).await }).await.map(Response::new)
    }

    async fn commit(&self, request: Request<v1::CommitRequest>) -> Reply<ConfigChanges> {
        let (supervisor, user, request) = (self.0.clone(), author(&request), request.into_inner());
        finish(async move { supervisor.commit_for(&user, request).await }).await.map(Response::new)
    }

    async fn rollback(&self, request: Request<Empty>) -> Reply<ConfigChanges> {
        let (supervisor, user) = (self.0.clone(), author(&request));
        finish(async move { supervisor.roll_back_for(&user).await }).await.map(Response::new)
    }
}
