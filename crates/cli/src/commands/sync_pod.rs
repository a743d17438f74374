//! Work on a sync that is no run of it, in a pod like the Transform's own.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use datakit_api::{Runtime, TransformSpec, names::label};
use datakit_planner::resolve::{Catalog, Key, Plan, Resolver, Settings};
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, api::ListParams};
use serde::{Deserialize, de::DeserializeOwned};

use super::{
    source_pod::{SourcePod, unless_interrupted},
    watch::{self, Progress},
};
use crate::client::{
    cluster::{Cluster, explain},
    requests::Requests,
};

const POLL: Duration = Duration::from_millis(500);

/// One Transform on a cluster.
pub struct SyncPod<'a> {
    pub cluster: &'a Cluster,
    pub name: &'a str,
    pub pod: &'a SourcePod,
}

/// A line of the runner's.
#[derive(Deserialize)]
struct Step {
    done: String,
}

/// `lacks` is what a Transform that is no sync does not have.
pub fn plan<'a>(catalog: &'a Catalog, settings: &'a Settings, key: &Key, lacks: &str) -> Result<Plan<'a>> {
    let transform = catalog.get::<TransformSpec>(key).ok_or_else(|| anyhow!("Transform {key} is not found"))?;
    let plan = Resolver::new(catalog, settings).plan(key, transform).map_err(|fault| anyhow!(fault.message))?;
    ensure!(plan.spec.runtime == Runtime::Cloudquery, "{} is no sync, so it has {lacks}", key.name);
    Ok(plan)
}

/// Kubernetes would expand `$(NAME)` in an argument.
pub fn table_flags(tables: &[String]) -> impl Iterator<Item = String> {
    tables.iter().map(|table| format!("--table={}", table.replace('$', "$$")))
}

impl SyncPod<'_> {
    /// Gives the runner `command`, and returns what it printed.
    pub async fn run<T: DeserializeOwned>(&self, command: &[String], lacks: &str) -> Result<Vec<T>> {
        let cluster = self.cluster;
        let settings = self.pod.settings(cluster).await?;
        let catalog = cluster.catalog(Some(&cluster.namespace), &settings).await?;
        let plan = plan(&catalog, &settings, &Key::new(&cluster.namespace, self.name), lacks)?;
        let spec = plan.spec.as_one_batch();
        self.pod.run_plan(cluster, &Plan { spec: &spec, ..plan }, &settings, None, command).await
    }

    /// For a command that says what it has done.
    pub async fn steps(&self, command: &[String], lacks: &str) -> Result<Vec<String>> {
        Ok(self.run(command, lacks).await?.into_iter().map(|Step { done }| done).collect())
    }

    /// Marks tables, or all with none, to be copied again. A stream looks for marks as it starts, so it is restarted.
    pub async fn reload(&self, tables: &[String]) -> Result<Vec<String>> {
        let (cluster, name) = (self.cluster, self.name);
        let transform = cluster.get::<TransformSpec>(name).await?;
        let spec = transform.spec().map_err(|fault| anyhow!("{name} is invalid: {}", fault.message))?;
        ensure!(spec.runtime == Runtime::Cloudquery, "{name} is no sync, so it has no tables to reload");
        let resume = cluster.command(&format!("resume {name}"));
        ensure!(spec.is_streaming() || !spec.suspend, "{name} is suspended; first run: {resume}");
        if !spec.is_streaming() || spec.suspend {
            return self.mark_once_idle(tables).await;
        }
        let requests = Requests::to(cluster, name).await?;
        requests.suspend(true).await?;
        let marked = self.mark_once_idle(tables).await;
        let resumed = requests.suspend(false).await;
        resumed.map_err(|error| anyhow!("{name} is left suspended ({error:#}); run: {resume}"))?;
        marked
    }

    /// A run under way would save its position over the marks.
    async fn mark_once_idle(&self, tables: &[String]) -> Result<Vec<String>> {
        let then = format!("try again later, or first run: {}", self.cluster.command(&format!("cancel {}", self.name)));
        unless_interrupted(watch::within(Some(self.pod.timeout), &then, self.idle())).await?;
        self.steps(
            &Vec::from_iter(["reload".to_string()].into_iter().chain(table_flags(tables))),
            "no tables to reload",
        )
        .await
    }

    async fn idle(&self) -> Result<()> {
        let (cluster, name) = (self.cluster, self.name);
        let pods = Api::<Pod>::namespaced(cluster.client.clone(), &cluster.namespace);
        let own = ListParams::default().labels(&format!("{}={name}", label::TRANSFORM));
        let has_ended = |pod: &Pod| {
            matches!(pod.status.as_ref().and_then(|status| status.phase.as_deref()), Some("Succeeded" | "Failed"))
        };
        let mut progress = Progress::default();
        loop {
            let transform = cluster.get::<TransformSpec>(name).await?;
            if transform.status.observed_generation == transform.meta.generation
                && transform.status.active.is_empty()
                && pods.list(&own).await.map_err(explain)?.items.iter().all(has_ended)
            {
                return Ok(());
            }
            progress.show(format!("waiting until {name} is not running"));
            tokio::time::sleep(POLL).await;
        }
    }
}
