//! A bounded queue of events, posted one at a time and in order.

use std::{
    cell::RefCell,
    collections::{HashSet, VecDeque},
    rc::Rc,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use http_body_util::{BodyExt, Full, Limited};
use hyper::{
    Request, StatusCode, Uri,
    body::Bytes,
    header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue},
};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::TokioExecutor,
};
use serde_json::Value;
use tokio::{sync::Notify, time::sleep};

const CAPACITY_BYTES: usize = 16 << 20;
/// With this many events waiting, heartbeats are left out.
const BACKED_UP: usize = 100;
/// After this many answers of 500 to one event, the event may be the cause.
const SERVER_ERRORS: usize = 3;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// What has become of the events.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    /// Those that the endpoint took.
    pub sent: u64,
    /// How often one was posted again.
    pub retried: u64,
    /// Those that were given up on.
    pub dropped: u64,
    /// Those that wait now.
    pub queued: usize,
}

#[derive(Default)]
struct Queue {
    events: VecDeque<Queued>,
    bytes: usize,
    counts: Counts,
}

struct Queued {
    run: String,
    body: Bytes,
}

/// A queue of events, which are posted in order.
#[derive(Clone, Default)]
pub struct Sender {
    has_endpoint: bool,
    queue: Rc<RefCell<Queue>>,
    arrived: Rc<Notify>,
}

impl Sender {
    /// Without an endpoint, only the `console` emitter has an effect.
    pub fn start(endpoint: Option<&str>, key: Option<String>) -> anyhow::Result<Sender> {
        let Some(endpoint) = endpoint.filter(|endpoint| !endpoint.is_empty()) else { return Ok(Sender::default()) };
        let backend = Backend::new(endpoint, key).context("--lineage-endpoint")?;
        let sender = Sender { has_endpoint: true, ..Sender::default() };
        tokio::task::spawn_local(sender.clone().deliver(backend));
        Ok(sender)
    }

    /// For the metrics.
    pub fn counts(&self) -> Counts {
        let queue = self.queue.borrow();
        Counts { queued: queue.events.len(), ..queue.counts }
    }

    /// Waits, for a while at most, until the queue is empty.
    pub async fn flush(&self, patience: Duration) {
        let start = Instant::now();
        while self.counts().queued > 0 && start.elapsed() < patience {
            sleep(Duration::from_millis(20)).await;
        }
    }

    /// Returns whether there was room.
    pub(super) fn enqueue(&self, event: &Value) -> bool {
        if !self.has_endpoint {
            return true;
        }
        let (body, mut queue) = (Bytes::from(event.to_string()), self.queue.borrow_mut());
        if queue.bytes + body.len() > CAPACITY_BYTES {
            queue.counts.dropped += 1;
            return false;
        }
        queue.bytes += body.len();
        queue.events.push_back(Queued { run: event["run"]["runId"].to_string(), body });
        self.arrived.notify_one();
        true
    }

    pub(super) fn log(&self, event: &Value) -> bool {
        tracing::info!(%event, "lineage");
        true
    }

    pub(super) fn count_dropped(&self) {
        self.queue.borrow_mut().counts.dropped += 1;
    }

    pub(super) fn is_backed_up(&self) -> bool {
        self.counts().queued >= BACKED_UP
    }

    async fn deliver(self, backend: Backend) {
        let (mut pause, mut server_errors) = (FIRST_PAUSE, 0);
        loop {
            if self.counts().queued == 0 {
                self.arrived.notified().await;
                continue;
            }
            let mut answer = self.post(&backend, 0).await;
            server_errors = if is_server_error(&answer) { server_errors + 1 } else { 0 };
            // A 500 may mean a backend in trouble, or one that cannot digest this event. Another event tells which.
            if server_errors > SERVER_ERRORS
                && let Some(other) = self.other_than_first(server_errors - SERVER_ERRORS - 1)
                && let Ok(status) = self.post(&backend, other).await
                && status.is_success()
            {
                self.remove(other, status);
                answer = self.post(&backend, 0).await;
                if is_server_error(&answer) {
                    self.remove(0, StatusCode::INTERNAL_SERVER_ERROR);
                    (pause, server_errors) = (FIRST_PAUSE, 0);
                    continue;
                }
            }
            match answer {
                // Only a fault in the event itself is final. A wrong key or address can be fixed.
                Ok(status) if status.is_success() || matches!(status.as_u16(), 400 | 409 | 413 | 422) => {
                    self.remove(0, status);
                    (pause, server_errors) = (FIRST_PAUSE, 0);
                }
                other => {
                    let why = other.map_or_else(|error| format!("{error:#}"), |status| status.to_string());
                    tracing::warn!(error = why, "a lineage event was not taken, and will be sent again");
                    self.queue.borrow_mut().counts.retried += 1;
                    sleep(pause).await;
                    pause = (pause * 2).min(LONGEST_PAUSE);
                }
            }
        }
    }

    async fn post(&self, backend: &Backend, index: usize) -> anyhow::Result<StatusCode> {
        let body = self.queue.borrow().events[index].body.clone();
        tokio::time::timeout(REQUEST_TIMEOUT, backend.post(body)).await?
    }

    /// Takes the other runs in turn, each by its earliest event, so that no run's events change order. With no other
    /// run, it is the next event.
    fn other_than_first(&self, turn: usize) -> Option<usize> {
        let (queue, mut seen) = (self.queue.borrow(), HashSet::new());
        let earliest: Vec<_> =
            (0..queue.events.len()).filter(|index| seen.insert(&queue.events[*index].run)).skip(1).collect();
        earliest.get(turn % earliest.len().max(1)).copied().or((queue.events.len() > 1).then_some(1))
    }

    fn remove(&self, index: usize, status: StatusCode) {
        let mut queue = self.queue.borrow_mut();
        queue.bytes -= queue.events.remove(index).map_or(0, |event| event.body.len());
        if status.is_success() {
            queue.counts.sent += 1;
        } else {
            queue.counts.dropped += 1;
            tracing::warn!(%status, "the lineage backend refused an event");
        }
    }
}

fn is_server_error(answer: &anyhow::Result<StatusCode>) -> bool {
    matches!(answer, Ok(StatusCode::INTERNAL_SERVER_ERROR))
}

struct Backend {
    client: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    uri: Uri,
    authorization: Option<HeaderValue>,
}

impl Backend {
    fn new(endpoint: &str, key: Option<String>) -> anyhow::Result<Backend> {
        let mut uri: Uri = endpoint.parse()?;
        ensure!(matches!(uri.scheme_str(), Some("http" | "https")), "write a URL that starts with http:// or https://");
        if uri.path() == "/" && uri.query().is_none() {
            uri = format!("{}/api/v1/lineage", endpoint.trim_end_matches('/')).parse()?;
        }
        let bearer = |key: String| {
            HeaderValue::try_from(format!("Bearer {}", key.trim()))
                .context("DK_LINEAGE_API_KEY is not valid in a header")
        };
        let authorization = key.filter(|key| !key.is_empty()).map(bearer).transpose()?;
        #[expect(deprecated, reason = "ring is the provider that kube uses, and one is enough")]
        let provider = rustls::crypto::ring::default_provider();
        let connector = HttpsConnectorBuilder::new()
            .with_provider_and_native_roots(provider)
            .context("reading the CA certificates")?
            .https_or_http()
            .enable_http1()
            .build();
        Ok(Backend { client: Client::builder(TokioExecutor::new()).build(connector), uri, authorization })
    }

    async fn post(&self, body: Bytes) -> anyhow::Result<StatusCode> {
        let mut request =
            Request::post(self.uri.clone()).header(CONTENT_TYPE, "application/json").body(Full::new(body))?;
        request.headers_mut().extend(self.authorization.clone().map(|value| (AUTHORIZATION, value)));
        let response = self.client.request(request).await?;
        let status = response.status();
        // Reading the answer lets the connection be used again.
        _ = Limited::new(response.into_body(), 1 << 16).collect().await;
        Ok(status)
    }
}
