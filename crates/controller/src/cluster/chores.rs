//! Carries out the engine's chores.

use datakit_api::names;
use datakit_planner::resolve::{Id, RawMeta};
use k8s_openapi::api::{batch::v1::Job, core::v1::Pod};
use kube::{
    Api, Client,
    api::{DeleteParams, DynamicObject, Patch, PatchParams},
};
use serde::Deserialize;
use serde_json::{Value, json};
use tracing::{info, warn};

use super::send::TIMEOUT;
use crate::engine::Chore;

/// Gives the chore back if it is still to be done.
pub async fn attempt(client: &Client, chore: Chore) -> Option<Chore> {
    let error = match tokio::time::timeout(TIMEOUT, call(client, &chore)).await {
        Ok(Ok(())) => return None,
        Ok(Err(kube::Error::Api(status))) if status.code == 404 => return None,
        // The pod has changed, which the watch will show.
        Ok(Err(kube::Error::Api(status))) if status.code == 409 && matches!(chore, Chore::UngatePod(..)) => {
            return None;
        }
        Ok(Err(error)) => error.to_string(),
        Err(_) => "it timed out".into(),
    };
    warn!(?chore, error, "a request failed, and will be made again");
    Some(chore)
}

async fn call(client: &Client, chore: &Chore) -> kube::Result<()> {
    let parameters = PatchParams { field_manager: Some(names::OPERATOR.into()), ..PatchParams::default() };
    match chore {
        Chore::UngatePod(pod, version) => {
            let removal = Patch::Strategic(json!({
                "metadata": {"resourceVersion": version.to_string()},
                "spec": {"schedulingGates": [{"$patch": "delete", "name": names::SCHEDULING_GATE}]},
            }));
            Api::<Pod>::namespaced(client.clone(), &pod.namespace).patch(&pod.name, &parameters, &removal).await?;
        }
        Chore::DeleteJob(job) => {
            Api::<Job>::namespaced(client.clone(), &job.namespace)
                .delete(&job.name, &DeleteParams::background())
                .await?;
            info!(%job, "deleted a Job that a restore brought back");
        }
        Chore::DeletePod(pod) => {
            Api::<Pod>::namespaced(client.clone(), &pod.namespace).delete(&pod.name, &DeleteParams::default()).await?;
            info!(%pod, "deleted a pod that a restore brought back");
        }
        Chore::EndPod(pod) => {
            // Past its deadline, the kubelet stops a pod's containers and leaves the pod.
            let deadline = Patch::Merge(json!({"spec": {"activeDeadlineSeconds": 1}}));
            Api::<Pod>::namespaced(client.clone(), &pod.namespace).patch(&pod.name, &parameters, &deadline).await?;
            info!(%pod, "stopped the injected containers of a finished run");
        }
        Chore::RepairOwnership(id) => repair_ownership(client, id, &parameters).await?,
    }
    Ok(())
}

async fn repair_ownership(client: &Client, id: &Id, parameters: &PatchParams) -> kube::Result<()> {
    let api: Api<DynamicObject> = match id.kind.is_namespaced() {
        true => Api::namespaced_with(client.clone(), &id.key.namespace, &id.kind.api_resource()),
        false => Api::all_with(client.clone(), &id.kind.api_resource()),
    };
    let metadata = json!(api.get(&id.key.name).await?.metadata);
    let meta = RawMeta::deserialize(&metadata).map_err(kube::Error::SerdeError)?;
    let keys = meta.disowned_keys();
    if keys.is_empty() {
        return Ok(());
    }
    let entries = metadata["managedFields"].as_array().into_iter().flatten().cloned().zip(&meta.managed_fields);
    // Without the entry that the PUT left, the object is never repaired a second time.
    let entries = entries.filter(|(_, manager)| !manager.replaced_status()).map(|(mut entry, manager)| {
        for (map, key) in keys.iter().filter(|_| manager.applies_manifest()) {
            entry["fieldsV1"]["f:metadata"][format!("f:{map}")][format!("f:{key}")] = json!({});
        }
        entry
    });
    let entries: Vec<Value> = entries.collect();
    let change = json!({"metadata": {"resourceVersion": meta.resource_version, "managedFields": entries}});
    api.patch(&id.key.name, parameters, &Patch::Merge(change)).await?;
    info!(object = %id, ?keys, "gave labels and annotations back to the manifest's field manager");
    Ok(())
}
