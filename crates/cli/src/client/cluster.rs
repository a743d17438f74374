//! Reading and changing our objects in a cluster.

use std::collections::BTreeSet;

use anyhow::{Context, Result, anyhow};
use datakit_api::{Kind, TransformSpec, WorkloadDefaults, names};
use datakit_net::version;
use datakit_planner::resolve::{AnyObject, Catalog, Id, Object, RawObject, Settings, Spec};
use k8s_openapi::api::apps::v1::Deployment;
use kube::{
    Api, Client,
    api::{DynamicObject, ListParams, Patch, PatchParams},
};
use serde_json::{Value, json};

use crate::manifest::suggestion;

pub const FIELD_MANAGER: &str = "kubectl-dk";
/// For requests such as `suspend`. Flux undoes the work of any manager whose name starts with `kubectl`.
const REQUEST_MANAGER: &str = "datakit-cli";

#[derive(Clone)]
pub struct Cluster {
    pub client: Client,
    pub namespace: String,
    /// How the user chose the namespace, if they did.
    pub namespace_flag: String,
    /// How the user chose the cluster, if they did.
    pub cluster_flags: String,
}

impl Cluster {
    pub fn in_namespace(&self, namespace: &str) -> Cluster {
        Cluster { namespace: namespace.into(), namespace_flag: format!(" -n {namespace}"), ..self.clone() }
    }

    /// A command of ours that goes to the same cluster and namespace when it is pasted.
    pub fn command(&self, words: &str) -> String {
        format!("kubectl dk {words}{}{}", self.cluster_flags, self.namespace_flag)
    }

    /// The commands in a status end with their namespace, but cannot know how the user reaches the cluster.
    pub fn complete_commands(&self, text: &str) -> String {
        let complete = |line: &str| match line.rsplit_once(" -n ") {
            Some((start, end)) if start.contains("kubectl ") => format!("{start}{} -n {end}", self.cluster_flags),
            _ => line.into(),
        };
        text.split_inclusive('\n').map(complete).collect()
    }

    /// `None` stands for all namespaces.
    pub fn api(&self, kind: Kind, namespace: Option<&str>) -> Api<DynamicObject> {
        match namespace.filter(|_| kind.is_namespaced()) {
            Some(namespace) => Api::namespaced_with(self.client.clone(), namespace, &kind.api_resource()),
            None => Api::all_with(self.client.clone(), &kind.api_resource()),
        }
    }

    /// An object of the current namespace.
    pub async fn get<S: Spec + Clone>(&self, name: &str) -> Result<Object<S>> {
        let api = self.api(S::KIND, Some(&self.namespace));
        if let Some(found) = api.get_opt(name).await.map_err(explain)? {
            return typed(found);
        }
        let others = self.list(S::KIND, Some(&self.namespace)).await?;
        let hint = suggestion(name, others.iter().map(|(id, _)| id.key.name.as_str()));
        Err(anyhow!("there is no {} {name:?} in namespace {:?}{hint}", S::KIND, self.namespace))
    }

    pub async fn patch(&self, kind: Kind, name: &str, change: Value) -> Result<()> {
        let parameters = PatchParams { field_manager: Some(REQUEST_MANAGER.into()), ..PatchParams::default() };
        let patched = self.api(kind, Some(&self.namespace)).patch(name, &parameters, &Patch::Merge(change)).await;
        patched.map(drop).map_err(explain)
    }

    /// `None` removes the annotation.
    pub async fn annotate(&self, kind: Kind, name: &str, key: &str, value: Option<&str>) -> Result<()> {
        self.patch(kind, name, json!({"metadata": {"annotations": {key: value}}})).await
    }

    pub async fn list(&self, kind: Kind, namespace: Option<&str>) -> Result<Vec<(Id, AnyObject)>> {
        let (api, mut objects) = (self.api(kind, namespace), Vec::new());
        let mut parameters = ListParams::default().limit(500);
        loop {
            let page = api.list(&parameters).await.map_err(explain)?;
            objects.extend(page.items.into_iter().map(|item| decode(kind, item)).collect::<Result<Vec<_>>>()?);
            parameters.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
            if parameters.continue_token.is_none() {
                return Ok(objects);
            }
        }
    }

    /// The objects of one namespace or of all, with the Connectors, and the Stores of the cells in use.
    pub async fn catalog(&self, namespace: Option<&str>, settings: &Settings) -> Result<Catalog> {
        let mut catalog = Catalog::default();
        let lists = futures::future::join_all(Kind::ALL.map(|kind| self.list(kind, namespace))).await;
        for (kind, list) in Kind::ALL.into_iter().zip(lists) {
            match list {
                // Rights in one namespace do not reach a cluster-wide kind.
                Err(error) if kind == Kind::Connector => eprintln!("warning: Connectors are left out: {error:#}"),
                list => list?.into_iter().for_each(|(id, object)| drop(catalog.insert(id, object))),
            }
        }
        if namespace.is_some() {
            self.add_cells(&mut catalog, settings).await;
        }
        Ok(catalog)
    }

    /// Adds the Stores of the cells that the catalog's Transforms use, unless it has them.
    pub async fn add_cells(&self, catalog: &mut Catalog, settings: &Settings) {
        for namespace in cell_namespaces(catalog, settings) {
            match self.list(Kind::Store, Some(&namespace)).await {
                Ok(stores) => {
                    for (id, store) in stores {
                        if catalog.any(&id).is_none() {
                            catalog.insert(id, store);
                        }
                    }
                }
                Err(error) => eprintln!("warning: the Stores of {namespace} are left out: {error:#}"),
            }
        }
    }

    /// The settings of the operator that serves the current namespace, if the user may see its Deployment.
    pub async fn settings(&self) -> Option<Settings> {
        let ours = ListParams::default().labels(&format!("app.kubernetes.io/name={}", names::OPERATOR));
        let deployments = Api::<Deployment>::all(self.client.clone()).list(&ours).await.ok()?;
        let pods = deployments.items.into_iter().filter_map(|deployment| deployment.spec?.template.spec);
        let has_file_key_ref = version::has_file_key_ref(&self.client).await.ok()?;
        let mut arguments = pods.flat_map(|pod| pod.containers).filter_map(|container| container.args);
        arguments.find_map(|arguments| settings_from(&arguments, &self.namespace, has_file_key_ref))
    }
}

pub fn cell_namespaces(catalog: &Catalog, settings: &Settings) -> BTreeSet<String> {
    let specs = catalog.all::<TransformSpec>().filter_map(|(_, transform)| transform.spec.as_ref().ok());
    let cells = specs.flat_map(|spec| spec.inputs.iter().chain(&spec.outputs)).filter_map(|it| it.cell.as_ref());
    cells.map(|cell| format!("{}{cell}", settings.cell_prefix)).collect()
}

fn settings_from(arguments: &[String], namespace: &str, has_file_key_ref: bool) -> Option<Settings> {
    let flag =
        |name: &str| arguments.iter().find_map(|word| word.strip_prefix(name)?.strip_prefix('=')).map(String::from);
    if flag("--watch-namespaces").is_some_and(|watched| !watched.split(',').any(|name| name == namespace)) {
        return None;
    }
    Some(Settings {
        runner_image: flag("--runner-image")?,
        registry: flag("--registry"),
        cell_prefix: flag("--cell-prefix").unwrap_or(Settings::default().cell_prefix),
        enforce_governance: arguments.iter().any(|word| word == "--enforce-governance"),
        file_key_ref: flag("--file-key-ref").and_then(|switch| switch.parse().ok()).unwrap_or(has_file_key_ref),
        fixed_user_ids: flag("--fixed-user-ids").as_deref() != Some("false"),
        // The chart doubles each $, which Kubernetes undoes.
        workload_defaults: match flag("--workload-defaults") {
            Some(json) => WorkloadDefaults::parse(&json.replace("$$", "$")).ok()?,
            None => WorkloadDefaults::default(),
        },
    })
}

pub fn decode(kind: Kind, object: DynamicObject) -> Result<(Id, AnyObject)> {
    Ok(serde_json::from_value::<RawObject>(serde_json::to_value(object)?)?.decode(kind))
}

pub fn typed<S: Spec + Clone>(object: DynamicObject) -> Result<Object<S>> {
    S::downcast(&decode(S::KIND, object)?.1).cloned().context("the API server answered with another kind")
}

/// The API server's own sentence, or the fix where it has none.
pub fn explain(error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status)
            if status.code == 404 && status.details.as_ref().is_none_or(|it| it.name.is_empty()) =>
        {
            anyhow!("the cluster does not have the DataKit kinds; install datakit-operator")
        }
        kube::Error::Api(status) => anyhow!(status.message),
        other => anyhow!(other).context("cannot reach the cluster"),
    }
}
