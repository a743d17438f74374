//! Decides how long a server is waited for. The client's own retries do the waiting, and go by the kind of each error.

use std::{
    error::Error,
    fmt,
    net::Ipv4Addr,
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use async_trait::async_trait;
use datakit_connector::{Environment, Settings};
use futures::TryStreamExt;
use object_store::{
    ClientOptions,
    client::{
        HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService, ReqwestConnector,
    },
};
use tokio::time::timeout;

use super::listings::OddKeys;

/// Two minutes, and the last pause.
const OUTAGE: Duration = Duration::from_secs(130);
/// A server that has never answered is more likely mistyped than down.
const FIRST_CONTACT: Duration = Duration::from_secs(2);
/// Longer than any pause between tries. A failure that follows such a gap starts another outage.
const GAP: Duration = Duration::from_secs(15);
const SILENCE: Duration = Duration::from_secs(20);
/// How fast a request is at first expected to be sent.
const BYTES_A_SECOND: u64 = 256 << 10;
/// The most that is set aside for a response on the server's word.
const MOST_RESERVED: usize = 64 << 20;

/// The instance metadata services of AWS, Google and Azure each want one.
const IDENTITY_HEADERS: [&str; 4] =
    ["x-aws-ec2-metadata-token-ttl-seconds", "x-aws-ec2-metadata-token", "metadata-flavor", "metadata"];

/// Why a request is not tried again.
#[derive(Debug)]
pub enum Refusal {
    /// With the last failure.
    Unavailable(String),
    /// The server lacks that call.
    NotImplemented,
}

impl Refusal {
    /// The one that caused the error, if any did.
    pub fn within(error: &object_store::Error) -> Option<&Refusal> {
        let first: &(dyn Error + 'static) = error;
        std::iter::successors(Some(first), |&error| error.source()).find_map(|error| error.downcast_ref())
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Refusal::Unavailable(last) => write!(out, "the server has been unavailable for two minutes: {last}"),
            Refusal::NotImplemented => out.write_str("the server answered 501 Not Implemented"),
        }
    }
}

impl Error for Refusal {}

/// Makes clients that wait out an outage.
#[derive(Clone, Debug)]
pub struct Patient {
    /// Even a server that has never answered is waited for.
    trusts_endpoint: bool,
    /// Where the environment says that a container gets its credentials.
    identity_uris: Vec<String>,
    /// What its listings have been rid of.
    pub odd_keys: OddKeys,
}

impl Patient {
    /// It goes by the Store's `max_retries`.
    pub fn new(settings: &Settings, environment: &Environment) -> anyhow::Result<Patient> {
        let uris =
            ["AWS_CONTAINER_CREDENTIALS_FULL_URI", "IDENTITY_ENDPOINT"].map(|name| environment.get(name).cloned());
        Ok(Patient {
            trusts_endpoint: settings.count(&["max_retries"])?.is_some(),
            identity_uris: uris.into_iter().flatten().filter(|uri| !uri.is_empty()).collect(),
            odd_keys: OddKeys::default(),
        })
    }

    /// Whether it asks the machine or the container for its own role, whose keys no proxy may see.
    fn asks_for_identity(&self, request: &HttpRequest) -> bool {
        let is_link_local = |host: &str| host.parse::<Ipv4Addr>().is_ok_and(|address| address.is_link_local());
        IDENTITY_HEADERS.iter().any(|name| request.headers().contains_key(*name))
            || request.uri().host().is_some_and(is_link_local)
            || self.identity_uris.iter().any(|uri| request.uri().to_string().starts_with(uri))
    }
}

impl HttpConnector for Patient {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let health = Health { has_answered: self.trusts_endpoint, outage: None, slowness: 1 };
        let client = ReqwestConnector::default().connect(options)?;
        Ok(HttpClient::new(Service { client, of: self.clone(), health: Mutex::new(health) }))
    }
}

#[derive(Debug)]
struct Service {
    client: HttpClient,
    of: Patient,
    health: Mutex<Health>,
}

#[derive(Debug)]
struct Health {
    has_answered: bool,
    /// The first failure since the last success, and the latest.
    outage: Option<(Instant, Instant)>,
    /// Grows when a large request times out, since the line may be slow and not dead.
    slowness: u64,
}

impl Health {
    /// Whether a request that has just failed is worth another try.
    fn fail(&mut self, started: Instant, now: Instant) -> bool {
        let ongoing = self.outage.filter(|(_, latest)| started < *latest + GAP);
        let first = ongoing.map_or(now, |(first, _)| first);
        self.outage = Some((first, now));
        now.duration_since(first) < if self.has_answered { OUTAGE } else { FIRST_CONTACT }
    }
}

impl Service {
    fn health(&self) -> MutexGuard<'_, Health> {
        self.health.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Reads the whole response, so that one which stops halfway is tried again too. None is larger than a few blocks.
    async fn exchange(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let silent = |_| HttpError::new(HttpErrorKind::Timeout, std::io::Error::other("the connection went silent"));
        let has_body = request.method().as_str() != "HEAD";
        let seconds = request.body().content_length() as u64 / BYTES_A_SECOND;
        let slowness = self.health().slowness;
        let is_listing = request.uri().query().is_some_and(|it| it.contains("list-type=2") || it.contains("comp=list"));
        let client = if self.of.asks_for_identity(&request) { &without_proxy()? } else { &self.client };
        let answered = timeout(SILENCE + Duration::from_secs(seconds * slowness), client.execute(request)).await;
        if answered.is_err() && seconds > 0 {
            self.health().slowness = (slowness * 4).min(64);
        }
        let (head, body) = answered.map_err(silent)??.into_parts();
        self.health().has_answered = true;
        let length = head.headers.get("content-length").and_then(|it| it.to_str().ok()?.parse::<usize>().ok());
        let mut content = Vec::<u8>::with_capacity(length.filter(|_| has_body).unwrap_or(0).min(MOST_RESERVED));
        let mut blocks = body.bytes_stream();
        while let Some(block) = timeout(SILENCE, blocks.try_next()).await.map_err(silent)?? {
            content.extend_from_slice(&block);
        }
        if is_listing && let Ok(listing) = str::from_utf8(&content) {
            content = self.of.odd_keys.remove_from(listing).into();
        }
        Ok(HttpResponse::from_parts(head, content.into()))
    }
}

fn without_proxy() -> Result<HttpClient, HttpError> {
    let client = reqwest::Client::builder().no_proxy().connect_timeout(Duration::from_secs(1)).build();
    client.map(HttpClient::new).map_err(|error| HttpError::new(HttpErrorKind::Unknown, error))
}

#[async_trait]
impl HttpService for Service {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let started = Instant::now();
        let outcome = self.exchange(request).await;
        let mut health = self.health();
        let failure = match &outcome {
            Ok(response) => match response.status().as_u16() {
                501 => return Err(HttpError::new(HttpErrorKind::Unknown, Refusal::NotImplemented)),
                408 | 429 | 500.. => response.status().to_string(),
                _ => {
                    health.outage = None;
                    return outcome;
                }
            },
            Err(error) => error.to_string(),
        };
        match (health.fail(started, Instant::now()), outcome) {
            // This kind is tried again whatever the method. Our conditional writes know their own earlier attempts.
            (true, outcome) => outcome.map_err(|error| HttpError::new(HttpErrorKind::Request, error)),
            (false, Err(error)) if !health.has_answered => Err(HttpError::new(HttpErrorKind::Unknown, error)),
            (false, _) => Err(HttpError::new(HttpErrorKind::Unknown, Refusal::Unavailable(failure))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_that_has_answered_is_waited_for() {
        // Whether it has answered, the seconds at which requests fail, and whether the last is tried again.
        let steady = |end: u64| Vec::from_iter((0..=end).step_by(5));
        let cases = [
            (false, vec![0, 1], true),
            (false, vec![0, 1, 3], false),
            (true, steady(125), true),
            (true, steady(135), false),
            (true, [steady(135), vec![3600]].concat(), true),
        ];
        let start = Instant::now();
        for (has_answered, failures, expected) in cases {
            let mut health = Health { has_answered, outage: None, slowness: 1 };
            let times = failures.iter().map(|second| start + Duration::from_secs(*second));
            let verdicts = Vec::from_iter(times.map(|time| health.fail(time, time)));
            assert_eq!(verdicts.last(), Some(&expected), "{failures:?}");
        }
    }
}
