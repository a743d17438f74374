//! The routes.

use std::{collections::HashMap, rc::Rc, time::Duration};

use datakit_api::Kind;
use datakit_planner::resolve::{Id, Key};
use hyper::{
    Method, Request, Response, StatusCode,
    body::Incoming,
    header::{self, HeaderValue},
};
use tokio::net::TcpListener;

use super::{
    access, actions, detail, files, live,
    model::{Model, Source},
    overview::{self, Filter},
};
use crate::client::{cluster::Cluster, logs};

const TEXT: &str = "text/plain; charset=utf-8";
const JSON: &str = "application/json";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const POLICY: &str = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
/// How long a request for the next overview is held when nothing changes.
const LONG_POLL: Duration = Duration::from_secs(25);
/// For all that one action, or one read of a log, asks of the cluster.
const CLUSTER_TIMEOUT: Duration = Duration::from_secs(15);

const ASSETS: [(&str, &str, &str); 19] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/actions.js", SCRIPT, include_str!("page/actions.js")),
    ("/address.js", SCRIPT, include_str!("page/address.js")),
    ("/api.js", SCRIPT, include_str!("page/api.js")),
    ("/app.js", SCRIPT, include_str!("page/app.js")),
    ("/camera.js", SCRIPT, include_str!("page/camera.js")),
    ("/canvas.js", SCRIPT, include_str!("page/canvas.js")),
    ("/charts.js", SCRIPT, include_str!("page/charts.js")),
    ("/dom.js", SCRIPT, include_str!("page/dom.js")),
    ("/log.js", SCRIPT, include_str!("page/log.js")),
    ("/panel.js", SCRIPT, include_str!("page/panel.js")),
    ("/runs.js", SCRIPT, include_str!("page/runs.js")),
    ("/shapes.js", SCRIPT, include_str!("page/shapes.js")),
    ("/sidebar.js", SCRIPT, include_str!("page/sidebar.js")),
    ("/slots.js", SCRIPT, include_str!("page/slots.js")),
    ("/time.js", SCRIPT, include_str!("page/time.js")),
    ("/timeline.js", SCRIPT, include_str!("page/timeline.js")),
];

type Answer = Result<(&'static str, String), (StatusCode, String)>;

pub async fn serve(listener: TcpListener, model: Rc<Model>) {
    datakit_net::http::serve(listener, async move |request| respond(&model, request).await).await
}

async fn respond(model: &Model, request: Request<Incoming>) -> Response<String> {
    let (status, media_type, body) = match answer(model, &request).await {
        Ok((media_type, body)) => (StatusCode::OK, media_type, body),
        Err((status, why)) => (status, TEXT, why),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let headers = [
        (header::CONTENT_TYPE, media_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

async fn answer(model: &Model, request: &Request<Incoming>) -> Answer {
    if !access::is_addressed_to_loopback(request.headers()) {
        return Err((StatusCode::FORBIDDEN, "open this page as 127.0.0.1 or localhost".into()));
    }
    let is_action = request.uri().path() == "/api/action";
    let methods: &[Method] = if is_action { &[Method::POST] } else { &[Method::GET, Method::HEAD] };
    if !methods.contains(request.method()) {
        return Err((StatusCode::METHOD_NOT_ALLOWED, format!("use {}", methods[0])));
    }
    if let Some(why) = access::action_refusal(request.headers(), model.allows_actions).filter(|_| is_action) {
        return Err((StatusCode::FORBIDDEN, why.into()));
    }
    // The page's own files are the same for everyone, and it needs them to send the token.
    if request.uri().path().starts_with("/api/") && !access::has_token(request.headers(), &model.token) {
        return Err((StatusCode::FORBIDDEN, "open the address that kubectl dk ui printed".into()));
    }
    let query: HashMap<_, _> = form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes()).collect();
    let parameter = |name: &str| query.get(name).map_or("", |value| value.as_ref());
    match request.uri().path() {
        "/api/overview" => {
            let (mut versions, seen) = (model.version.subscribe(), parameter("after").parse().ok());
            let _ = tokio::time::timeout(LONG_POLL, versions.wait_for(|version| Some(*version) != seen)).await;
            let filter = Filter { namespace: parameter("namespace"), labels: parameter("labels") };
            Ok((JSON, overview::overview(model, &filter, parameter("view")).to_string()))
        }
        "/api/action" => {
            let id = parse_id(parameter("id"))?;
            let range = actions::Range { from: parameter("from"), to: parameter("to"), slots: parameter("slots") };
            let cluster = cluster_of(model, &id)?;
            let action = actions::take(&cluster, &id.key.name, parameter("action"), range);
            let reply = within_timeout(action, "; the action may still take effect").await?;
            reply.map(|lines| (JSON, lines.to_string())).map_err(|error| (StatusCode::CONFLICT, format!("{error:#}")))
        }
        "/api/detail" => Ok((JSON, detail::detail(model, &parse_id(parameter("id"))?).to_string())),
        "/api/log" => log(model, &parse_id(parameter("id"))?, parameter("run")).await,
        path => {
            let asset = ASSETS.iter().find(|(known, ..)| *known == path);
            let (_, media_type, text) = asset.ok_or((StatusCode::NOT_FOUND, "not found".into()))?;
            if path == "/" {
                files::read_again(model);
            }
            Ok((media_type, text.to_string()))
        }
    }
}

fn parse_id(text: &str) -> Result<Id, (StatusCode, String)> {
    let parsed = || {
        let (kind, key) = text.split_once('/')?;
        let (namespace, name) = key.split_once('/')?;
        Some(Id { kind: Kind::from_name(kind)?, key: Key::new(namespace, name) })
    };
    parsed().ok_or((StatusCode::BAD_REQUEST, "id: write Kind/namespace/name".into()))
}

/// Only names from the catalog may become part of a request to the cluster.
fn cluster_of(model: &Model, id: &Id) -> Result<Cluster, (StatusCode, String)> {
    match &model.source {
        Source::Cluster(cluster) if id.kind == Kind::Transform && model.catalog.borrow().any(id).is_some() => {
            Ok(cluster.in_namespace(&id.key.namespace))
        }
        _ => Err((StatusCode::NOT_FOUND, "this is no Transform in the cluster".into())),
    }
}

async fn within_timeout<T>(work: impl Future<Output = T>, remark: &str) -> Result<T, (StatusCode, String)> {
    let outcome = tokio::time::timeout(CLUSTER_TIMEOUT, work).await;
    outcome.map_err(|_| (StatusCode::GATEWAY_TIMEOUT, live::no_answer(CLUSTER_TIMEOUT) + remark))
}

async fn log(model: &Model, id: &Id, run: &str) -> Answer {
    let cluster = cluster_of(model, id)?;
    let lines =
        within_timeout(logs::last_lines(&cluster, &id.key.name, Some(run).filter(|it| !it.is_empty())), "").await?;
    lines.map(|lines| (TEXT, lines)).map_err(|error| (StatusCode::NOT_FOUND, format!("{error:#}")))
}
