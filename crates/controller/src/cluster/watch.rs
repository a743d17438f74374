//! kube-runtime's watchers, turned into observations.

use std::{
    borrow::Cow,
    collections::BTreeSet,
    fmt::Debug,
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use backon::ExponentialBuilder;
use datakit_api::{
    Kind,
    names::{self, label},
};
use datakit_planner::resolve::{Key, RawObject};
use futures::{
    StreamExt,
    future::ready,
    stream::{self, LocalBoxStream},
};
use http_body_util::{BodyStream, StreamBody};
use k8s_openapi::api::{
    apps::v1::Deployment,
    batch::v1::Job,
    core::v1::{Event, Pod},
};
use kube::{
    Api, Client,
    api::{ApiResource, ObjectMeta},
    core::DynamicResourceScope,
    runtime::{WatchStreamExt, watcher},
};
use serde::{Deserialize, de::DeserializeOwned};

use crate::engine::{Child, Observation, Resource, Seen, Source};

type Observations = LocalBoxStream<'static, Observation>;

/// When a watch last had data from the API server, or was ended by it, as an idle one is at its timeout.
#[derive(Clone)]
pub struct WatchLiveness {
    pub source: Source,
    last: Arc<Mutex<Instant>>,
    patience: Duration,
}

impl WatchLiveness {
    pub fn has_stalled(&self) -> bool {
        self.last.lock().unwrap_or_else(PoisonError::into_inner).elapsed() > self.patience
    }

    /// A client whose successful responses count as signs of life.
    fn client(&self, client: &Client) -> Client {
        let (client, last) = (client.clone(), self.last.clone());
        let service = tower::service_fn(move |request| {
            let (client, last) = (client.clone(), last.clone());
            async move {
                let response = client.send(request).await?;
                let is_success = response.status().is_success();
                let beat = move || {
                    if is_success {
                        *last.lock().unwrap_or_else(PoisonError::into_inner) = Instant::now();
                    }
                };
                Ok::<_, kube::Error>(response.map(|body| {
                    let frames = BodyStream::new(body).map(Some).chain(stream::iter([None]));
                    StreamBody::new(frames.inspect(move |_| beat()).filter_map(ready))
                }))
            }
        });
        Client::new(service, "default")
    }
}

pub fn sources(namespaces: &BTreeSet<Option<&str>>) -> Vec<Source> {
    let namespaced = Kind::ALL.into_iter().filter(|kind| kind.is_namespaced()).map(Resource::Object);
    let resources = namespaced.chain([Resource::Job, Resource::Pod, Resource::Deployment]);
    let sources = resources.flat_map(|resource| {
        namespaces.iter().map(move |namespace| Source { resource, namespace: namespace.map(Into::into) })
    });
    sources.chain([Source { resource: Resource::Object(Kind::Connector), namespace: None }]).collect()
}

pub fn watch(client: &Client, source: &Source, timeout: Duration) -> (Observations, WatchLiveness) {
    let liveness =
        WatchLiveness { source: source.clone(), last: Arc::new(Mutex::new(Instant::now())), patience: timeout * 3 };
    let (client, config) = (liveness.client(client), config(timeout));
    let stream = match source.resource {
        Resource::Object(kind) => {
            let api = match &source.namespace {
                Some(namespace) => Api::namespaced_with(client, namespace, &kind.api_resource()),
                None => Api::all_with(client, &kind.api_resource()),
            };
            observe(api, config, source, move |object: Undecoded| {
                let (id, object) = object.raw.decode(kind);
                Seen::Object(id, object)
            })
        }
        Resource::Job => children(client, config, source, |job: &Job| Child::Job(job.into())),
        Resource::Pod => children(client, config, source, |pod: &Pod| Child::Pod(pod.into())),
        Resource::Deployment => {
            children(client, config, source, |deployment: &Deployment| Child::Deployment(deployment.into()))
        }
    };
    (stream, liveness)
}

/// An Event is the only place where the Job controller says that admission or a quota refused a pod.
pub fn pod_refusals(client: &Client, namespace: Option<&str>, timeout: Duration) -> Observations {
    let config = config(timeout).fields("reason=FailedCreate,involvedObject.kind=Job");
    let events = watcher(api::<Event>(client.clone(), namespace), config).backoff(pauses()).applied_objects();
    let refusal = |event: Event| {
        let job = Key::new(event.involved_object.namespace.as_deref()?, event.involved_object.name.as_deref()?);
        Some(Observation::PodRefused { job, message: event.message?.trim_start_matches("Error creating: ").into() })
    };
    events
        .filter_map(move |event| {
            ready(event.map_err(|error| tracing::warn!(%error, "the watch of Events failed")).ok().and_then(refusal))
        })
        .boxed_local()
}

/// The label selector for the children of all Transforms, or of one. Other Jobs and pods cost no memory.
pub fn selector(transform: Option<&str>) -> String {
    let name = transform.map(|name| format!("={name}")).unwrap_or_default();
    format!("{}={},{}{name}", label::MANAGED_BY, names::OPERATOR, label::TRANSFORM)
}

fn config(timeout: Duration) -> watcher::Config {
    watcher::Config::default().timeout(timeout.as_secs() as u32).page_size(500)
}

fn api<K: kube::Resource<DynamicType = (), Scope = kube::core::NamespaceResourceScope>>(
    client: Client,
    namespace: Option<&str>,
) -> Api<K> {
    match namespace {
        Some(namespace) => Api::namespaced(client, namespace),
        None => Api::all(client),
    }
}

fn children<K>(client: Client, config: watcher::Config, source: &Source, facts: fn(&K) -> Child) -> Observations
where
    K: kube::Resource<DynamicType = (), Scope = kube::core::NamespaceResourceScope>
        + Clone
        + Debug
        + DeserializeOwned
        + Send
        + 'static,
{
    observe(api(client, source.namespace.as_deref()), config.labels(&selector(None)), source, move |child: K| {
        let transform = child.meta().labels.as_ref().and_then(|labels| labels.get(label::TRANSFORM));
        Seen::Child(
            Key::new(child.meta().namespace.as_deref().unwrap_or_default(), transform.map_or("", String::as_str)),
            facts(&child),
        )
    })
}

fn observe<K>(api: Api<K>, config: watcher::Config, source: &Source, seen: impl Fn(K) -> Seen + 'static) -> Observations
where
    K: kube::Resource + Clone + Debug + DeserializeOwned + Send + 'static,
{
    let source = source.clone();
    let observation = move |event| match event {
        Ok(watcher::Event::Init) => Some(Observation::Listing(source.clone())),
        Ok(watcher::Event::InitDone) => Some(Observation::Listed(source.clone())),
        Ok(watcher::Event::InitApply(object) | watcher::Event::Apply(object)) => {
            Some(Observation::Applied(seen(object)))
        }
        Ok(watcher::Event::Delete(object)) => Some(Observation::Deleted(seen(object))),
        Err(error) => {
            tracing::warn!(resource = ?source.resource, namespace = source.namespace.as_deref(), %error, "a watch failed and will be opened again");
            None
        }
    };
    watcher(api, config).backoff(pauses()).filter_map(move |event| ready(observation(event))).boxed_local()
}

/// The pauses between a watch's failures. They stay short, since runs wait while a watch is down.
fn pauses() -> watcher::ExponentialBackoff {
    let doubling = ExponentialBuilder::new().with_min_delay(Duration::from_millis(500));
    doubling.with_max_delay(Duration::from_secs(4)).without_max_times().into()
}

/// An object of one of our kinds. Its spec and status are decoded later, so that a bad one cannot stop the watch.
#[derive(Clone, Debug, Deserialize)]
#[serde(from = "RawObject")]
pub struct Undecoded {
    /// Only what the watcher reads.
    meta: ObjectMeta,
    pub raw: RawObject,
}

impl From<RawObject> for Undecoded {
    fn from(raw: RawObject) -> Undecoded {
        Undecoded {
            meta: ObjectMeta { resource_version: Some(raw.metadata.resource_version.clone()), ..ObjectMeta::default() },
            raw,
        }
    }
}

impl kube::Resource for Undecoded {
    type DynamicType = ApiResource;
    type Scope = DynamicResourceScope;

    fn kind(resource: &ApiResource) -> Cow<'_, str> {
        resource.kind.as_str().into()
    }

    fn group(resource: &ApiResource) -> Cow<'_, str> {
        resource.group.as_str().into()
    }

    fn version(resource: &ApiResource) -> Cow<'_, str> {
        resource.version.as_str().into()
    }

    fn plural(resource: &ApiResource) -> Cow<'_, str> {
        resource.plural.as_str().into()
    }

    fn meta(&self) -> &ObjectMeta {
        &self.meta
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        &mut self.meta
    }
}
