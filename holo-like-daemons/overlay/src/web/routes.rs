//! The page's files, and the controller's state and orders as JSON. A refusal is plain text.

use std::convert::Infallible;
use std::sync::Arc;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use tonic::{Code, Status};
use weft_proto::v1::fib_routes::Entry;

use super::TIME_TO_ASK;
use crate::controller::api::{Api, Order};
use crate::controller::{ADMIN, Controller};
use crate::spec::{MAX_FILE_BYTES, Spec};
use crate::view::View;
use crate::words::Name;

const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 10] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/main.js", SCRIPT, include_str!("page/main.js")),
    ("/api.js", SCRIPT, include_str!("page/api.js")),
    ("/create.js", SCRIPT, include_str!("page/create.js")),
    ("/dom.js", SCRIPT, include_str!("page/dom.js")),
    ("/graph.js", SCRIPT, include_str!("page/graph.js")),
    ("/layout.js", SCRIPT, include_str!("page/layout.js")),
    ("/watch.js", SCRIPT, include_str!("page/watch.js")),
];

struct Desk {
    controller: Arc<Controller>,
    api: Api,
    user: Name,
}

type Shared = State<Arc<Desk>>;
type Refusal = (StatusCode, String);
type Reply = Result<Response, Refusal>;

pub(super) fn router(controller: Arc<Controller>) -> anyhow::Result<Router> {
    let user = ADMIN.parse().map_err(anyhow::Error::msg)?;
    let desk = Desk { api: Api::new(controller.clone()), controller, user };
    let files = FILES.into_iter().fold(Router::new(), |router, (path, kind, text)| {
        router.route(path, get(([("content-type", kind)], text)))
    });
    Ok(files
        .route("/api/machines", get(machines))
        .route("/api/preview", post(preview))
        .route("/api/overlays", get(list).post(create))
        .route("/api/overlays/{name}", get(show).delete(destroy))
        .route("/api/overlays/{name}/{node}/routes", get(routes))
        .with_state(Arc::new(desk)))
}

fn reply(value: &Value) -> Response {
    ([("content-type", "application/json")], value.to_string()).into_response()
}

fn bad(reason: impl ToString) -> Refusal {
    (StatusCode::BAD_REQUEST, reason.to_string())
}

fn refused(status: Status) -> Refusal {
    match status.code() {
        Code::ResourceExhausted => (StatusCode::SERVICE_UNAVAILABLE, status.message().into()),
        _ => bad(status.message()),
    }
}

fn absent(reason: String) -> Refusal {
    (StatusCode::NOT_FOUND, reason)
}

impl Desk {
    async fn spec(&self, body: Body) -> Result<Spec, Refusal> {
        let bytes = tokio::time::timeout(TIME_TO_ASK, to_bytes(body, MAX_FILE_BYTES))
            .await
            .map_err(|_| (StatusCode::REQUEST_TIMEOUT, "the request came too slowly".into()))?
            .map_err(|_| (StatusCode::PAYLOAD_TOO_LARGE, "the request is over 1 MiB".into()))?;
        self.api.parse(str::from_utf8(&bytes).map_err(bad)?, None).await.map_err(refused)
    }

    /// A line for each step, one for an error, and one by which to know that none is missing.
    fn follow(&self, order: Order) -> Reply {
        let steps = self.api.start(self.user.clone(), order).map_err(refused)?;
        let lines = steps.map(|step| match step {
            Ok(it) => json!({ "step": it.step, "done": it.done, "total": it.total }),
            Err(status) => json!({ "error": status.message() }),
        });
        let lines = lines.chain(stream::iter([json!({ "end": true })]));
        let body = Body::from_stream(lines.map(|line| Ok::<_, Infallible>(format!("{line}\n"))));
        Ok(([("content-type", "application/x-ndjson")], body).into_response())
    }
}

async fn machines(State(desk): Shared) -> Response {
    reply(&desk.controller.machines().to_json())
}

async fn list(State(desk): Shared) -> Response {
    reply(&desk.controller.list().to_json())
}

async fn show(State(desk): Shared, Path(name): Path<String>) -> Reply {
    let overlay = desk.controller.show(&name.parse().map_err(bad)?).await;
    Ok(reply(&overlay.map_err(absent)?.to_json()))
}

/// The graph that a file asks for.
async fn preview(State(desk): Shared, body: Body) -> Reply {
    let Spec { nodes, links, .. } = desk.spec(body).await?;
    let nodes = Value::from_iter(nodes.keys().map(|name| json!({ "name": name })));
    let links = Value::from_iter(links.keys().map(|ends| json!({ "between": ends })));
    Ok(reply(&json!({ "nodes": nodes, "links": links })))
}

async fn create(State(desk): Shared, body: Body) -> Reply {
    desk.follow(Order::Apply { spec: desk.spec(body).await?.into(), must_be_new: true })
}

async fn destroy(State(desk): Shared, Path(name): Path<String>) -> Reply {
    desk.follow(Order::Destroy(name.parse().map_err(bad)?))
}

async fn routes(State(desk): Shared, Path((name, node)): Path<(String, String)>) -> Reply {
    let (name, node) = (name.parse().map_err(bad)?, node.parse().map_err(bad)?);
    let table = desk.controller.routes(&name, node).await.map_err(absent)?;
    let selected = table.routes.iter().filter(|it| it.selected).filter_map(route);
    Ok(reply(&json!({ "routes": Value::from_iter(selected) })))
}

fn route(entry: &Entry) -> Option<Value> {
    let route = entry.route.as_ref()?;
    let paths = entry.next_hops.iter().flat_map(|it| &it.paths);
    let paths = paths.map(|it| json!({ "gateway": it.gateway, "interface": it.interface }));
    Some(json!({
        "prefix": entry.prefix,
        "protocol": route.protocol().as_str_name().trim_start_matches("PROTOCOL_").to_lowercase(),
        "metric": route.metric,
        "paths": Value::from_iter(paths),
    }))
}
