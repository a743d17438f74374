//! `/healthz`, `/readyz` and `/metrics`.

use std::rc::Rc;

use hyper::{Request, Response, StatusCode, body::Incoming, header};
use tokio::net::TcpListener;

use super::Shared;

pub async fn serve(listener: TcpListener, shared: Rc<Shared>) {
    datakit_net::http::serve(listener, async move |request| respond(&shared, &request)).await
}

fn respond(shared: &Shared, request: &Request<Incoming>) -> Response<String> {
    let engine = shared.engine.borrow();
    let (status, body) = match request.uri().path() {
        "/healthz" => match shared.watches.borrow().iter().find(|liveness| liveness.has_stalled()) {
            Some(liveness) => {
                (StatusCode::SERVICE_UNAVAILABLE, format!("the watch of {:?} has stalled\n", liveness.source.resource))
            }
            None => (StatusCode::OK, "ok\n".into()),
        },
        "/readyz" => match &*engine {
            Some(engine) if engine.is_listed() => (StatusCode::OK, "leading\n".into()),
            None if shared.is_standing_by.get() => (StatusCode::OK, "standing by\n".into()),
            _ => (StatusCode::SERVICE_UNAVAILABLE, "starting\n".into()),
        },
        "/metrics" => (StatusCode::OK, shared.metrics.render(engine.as_ref(), &shared.lineage.counts())),
        _ => (StatusCode::NOT_FOUND, "not found\n".into()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, header::HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"));
    response
}
