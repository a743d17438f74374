//! Carries out the engine's requests.

use std::{
    fmt::Debug,
    time::{Duration, Instant},
};

use datakit_api::{Kind, names};
use datakit_planner::{
    reconcile::Request,
    resolve::{Id, RawObject, STATUS_MANAGER},
    trigger::Children,
};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use k8s_openapi::api::{apps::v1::Deployment, batch::v1::Job, core::v1::Pod};
use kube::{
    Client, Resource,
    api::{DeleteParams, GetParams, ListParams, ObjectList, Patch, PatchParams, PostParams},
    core::Request as Endpoint,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::json;
use tracing::{debug, warn};

use super::watch::{self, Undecoded};
use crate::engine::{Response, Task};

pub const TIMEOUT: Duration = Duration::from_secs(20);

pub async fn send(client: &Client, task: Box<Task>) -> (Box<Task>, Response) {
    let (object, request) = (&task.id, task.request.name());
    let is_delete = matches!(task.request, Request::DeleteJob(_) | Request::DeleteDeployment(_));
    let sent = Instant::now();
    let response = match tokio::time::timeout(TIMEOUT, call(client, &task)).await {
        Ok(Ok(response)) => response,
        Ok(Err(kube::Error::Api(status))) if status.code == 404 && is_delete => Response::Done(0),
        Ok(Err(kube::Error::Api(status))) if matches!(status.code, 404 | 409) => {
            debug!(%object, request, error = status.message, "the cache was behind");
            Response::Conflict(status.message)
        }
        Ok(Err(kube::Error::Api(status)))
            if matches!(status.code, 400 | 403 | 413 | 422) || status.message.contains("webhook") =>
        {
            warn!(%object, request, error = status.message, "the API server refused a request");
            Response::Refused(status.message)
        }
        Ok(Err(error)) => {
            warn!(%object, request, %error, "a request failed");
            Response::Failed
        }
        Err(_) => {
            warn!(%object, request, "a request timed out");
            Response::Failed
        }
    };
    debug!(%object, request, seconds = sent.elapsed().as_secs_f64(), "a request ended");
    (task, response)
}

async fn call(client: &Client, task: &Task) -> kube::Result<Response> {
    let (id, post) = (&task.id, PostParams { field_manager: Some(names::OPERATOR.into()), dry_run: false });
    let request = match &task.request {
        Request::WriteStatus(status) => {
            // A PUT would disown the object's labels and annotations, and a merge patch would keep fields that are gone.
            let operations = json!([
                {"op": "replace", "path": "/metadata/resourceVersion", "value": task.resource_version.to_string()},
                {"op": "add", "path": "/status", "value": status},
            ]);
            let parameters = PatchParams { field_manager: Some(STATUS_MANAGER.into()), ..PatchParams::default() };
            let request = own(id).patch_subresource("status", &id.key.name, &parameters, &Patch::Merge(operations));
            request.map(|mut request| {
                request.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json-patch+json"));
                request
            })
        }
        Request::CreateJob(job, _) | Request::CreateVerifyJob(job) => child::<Job>(id).create(&post, body(job)?),
        Request::DeleteJob(name) => child::<Job>(id).delete(name, &DeleteParams::background()),
        Request::PutDeployment(deployment) => {
            match (&deployment.metadata.name, &deployment.metadata.resource_version) {
                (Some(name), Some(_)) => child::<Deployment>(id).replace(name, &post, body(deployment)?),
                _ => child::<Deployment>(id).create(&post, body(deployment)?),
            }
        }
        Request::DeleteDeployment(name) => child::<Deployment>(id).delete(name, &DeleteParams::background()),
        Request::Refresh => return refresh(client, id).await,
    };
    let written: Written = client.request(request.map_err(kube::Error::BuildRequest)?).await?;
    Ok(Response::Done(written.metadata.resource_version.parse().unwrap_or_default()))
}

async fn refresh(client: &Client, id: &Id) -> kube::Result<Response> {
    let get = own(id).get(&id.key.name, &GetParams::default()).map_err(kube::Error::BuildRequest)?;
    let object = match client.request::<RawObject>(get).await {
        Err(kube::Error::Api(status)) if status.code == 404 => {
            return Ok(Response::Refreshed(None, Children::default()));
        }
        object => object?.decode(id.kind).1,
    };
    let mut children = Children::default();
    if id.kind == Kind::Transform {
        // Pods come after Jobs, so that a Job that has ended is never seen with pods from before it did.
        children.jobs = list::<Job, _>(client, id).await?;
        (children.pods, children.deployments) =
            tokio::try_join!(list::<Pod, _>(client, id), list::<Deployment, _>(client, id))?;
    }
    Ok(Response::Refreshed(Some(object), children))
}

async fn list<K, Facts>(client: &Client, id: &Id) -> kube::Result<Vec<Facts>>
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned,
    Facts: for<'a> From<&'a K>,
{
    let request = child::<K>(id).list(&ListParams::default().labels(&watch::selector(Some(&id.key.name))));
    let list: ObjectList<K> = client.request(request.map_err(kube::Error::BuildRequest)?).await?;
    Ok(list.items.iter().map(Facts::from).collect())
}

fn own(id: &Id) -> Endpoint {
    Endpoint::new(Undecoded::url_path(&id.kind.api_resource(), id.kind.is_namespaced().then_some(&id.key.namespace)))
}

fn child<K: Resource<DynamicType = ()>>(id: &Id) -> Endpoint {
    Endpoint::new(K::url_path(&(), Some(&id.key.namespace)))
}

fn body(value: &impl Serialize) -> kube::Result<Vec<u8>> {
    serde_json::to_vec(value).map_err(kube::Error::SerdeError)
}

/// All that is read of the answer to a write.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Written {
    metadata: WrittenMeta,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct WrittenMeta {
    resource_version: String,
}
