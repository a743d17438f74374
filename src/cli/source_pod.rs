//! A pod that does the work of `check`, `discover`, `preview` and `reset`, from where Stores and Secrets can be reached.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use k8s_openapi::api::core::v1::Pod;
use kube::{
    Api,
    api::{DeleteParams, LogParams, PostParams},
};
use serde::de::DeserializeOwned;
use tokio::signal::unix::{SignalKind, signal};

use super::{
    local,
    offline::Overrides,
    output::printable,
    watch::{self, Progress},
};
use crate::{
    api::{
        PodOptions, Role, StoreSpec, TransformSpec,
        names::{annotation, container, label},
        run_report::RunReport,
        run_spec::DataSetBinding,
        status::Entrypoint,
    },
    client::{
        cluster::{Cluster, explain},
        values,
    },
    resolve::{Key, Meta, Plan, Settings},
    trigger::with_secret_advice,
    workload::{self, Blueprint},
};

const POLL: Duration = Duration::from_millis(500);
/// The exit code of a sidecar that the kubelet ends when the runner is done.
const KILLED: i32 = 137;
const HOPELESS: [&str; 4] = ["ErrImagePull", "ImagePullBackOff", "InvalidImageName", "CreateContainerConfigError"];

#[derive(Args)]
#[command(next_help_heading = "The pod, without --from")]
pub struct SourcePod {
    /// The pod's service account.
    #[arg(long, value_name = "NAME")]
    service_account: Option<String>,
    /// A Secret to pull the images with.
    #[arg(long, value_name = "NAME")]
    image_pull_secret: Option<String>,
    /// How long the pod may take.
    #[arg(long, default_value = "5m", value_parser = values::duration)]
    timeout: Duration,
    #[command(flatten)]
    pub overrides: Overrides,
}

impl SourcePod {
    /// Gives the runner `command`, with `input` in the Store, and returns what it printed.
    pub async fn run<T: DeserializeOwned>(
        &self,
        cluster: &Cluster,
        store: &str,
        roles: &[Role],
        input: &DataSetBinding,
        command: &[String],
    ) -> Result<Vec<T>> {
        cluster.get::<StoreSpec>(store).await?;
        let settings = self.settings(cluster).await?;
        let catalog = cluster.catalog(Some(&cluster.namespace), &settings).await?;
        let (meta, spec) = (Meta::default(), self.transform());
        let plan = local::store_plan(&catalog, &settings, &Key::new(&cluster.namespace, store), roles, &meta, &spec)?;
        self.run_plan(cluster, &plan, &settings, Some(input), command).await
    }

    pub async fn settings(&self, cluster: &Cluster) -> Result<Settings> {
        let found = cluster.settings().await;
        ensure!(
            found.is_some() || self.overrides.runner_image.is_some(),
            "cannot see the operator's Deployment; name its image with --runner-image"
        );
        Ok(self.overrides.over(found.unwrap_or_default()))
    }

    /// As [`run`](Self::run), in the pod of any plan. An `input` takes the place of the plan's.
    pub async fn run_plan<T: DeserializeOwned>(
        &self,
        cluster: &Cluster,
        plan: &Plan<'_>,
        settings: &Settings,
        input: Option<&DataSetBinding>,
        command: &[String],
    ) -> Result<Vec<T>> {
        // As the operator does: an image that exits when given `serve` may have that in its entrypoint.
        let mut shapes = vec![BTreeMap::new()];
        for plugin in plan.plugins.iter().filter(|plugin| plugin.args.is_none()) {
            let mut others = shapes.clone();
            others.retain_mut(|shape| shape.insert(plugin.image.clone(), Entrypoint::Trying).is_none());
            shapes.extend(others);
        }
        let pods = Api::namespaced(cluster.client.clone(), &cluster.namespace);
        for entrypoints in &shapes {
            let pod = self.pod(Blueprint { plan, settings, entrypoints }, input, command);
            if let Some(log) = self.run_pod(&pods, pod).await? {
                // The runner's own log lines are mixed in.
                let (printed, logged): (Vec<_>, Vec<_>) = log.lines().partition(|line| line.starts_with('{'));
                for (_, note) in logged.iter().filter_map(|line| line.split_once(" WARN ")) {
                    eprintln!("note: {}", printable(note));
                }
                return printed
                    .into_iter()
                    .map(|line| serde_json::from_str(line).context("the pod's log is cut short"))
                    .collect();
            }
        }
        let images = Vec::from_iter(plan.plugins.iter().map(|plugin| plugin.image.as_str())).join(" or ");
        let fields =
            Vec::from_iter(plan.plugins.iter().map(|plugin| format!("spec.plugin.{}Args", plugin.role.name())));
        bail!("the plugin {images} exits before it listens; check the Connector's {}", fields.join(" and "))
    }

    fn transform(&self) -> TransformSpec {
        let secret = |name| vec![k8s_openapi::api::core::v1::LocalObjectReference { name }];
        let pod = PodOptions {
            image_pull_secrets: self.image_pull_secret.clone().map(secret),
            termination_grace_period_seconds: Some(1),
            ..PodOptions::default()
        };
        TransformSpec {
            service_account_name: self.service_account.clone(),
            pod: Some(pod.into()),
            ..TransformSpec::default()
        }
    }

    fn pod(&self, blueprint: Blueprint, input: Option<&DataSetBinding>, command: &[String]) -> Pod {
        let template = blueprint.bare_template("");
        let (mut metadata, mut spec) = (template.metadata.unwrap_or_default(), template.spec.unwrap_or_default());
        metadata.name = Some(format!("dk-{}-{}", command[0], values::token()));
        // With the operator's labels, it would pass for the pod of a Transform.
        let labels = metadata.labels.get_or_insert_default();
        labels.retain(|key, _| ![label::TRANSFORM, label::WORKLOAD].contains(&key.as_str()));
        labels.insert(label::MANAGED_BY.into(), crate::client::cluster::FIELD_MANAGER.into());
        let mut run_spec = workload::run_spec(blueprint.plan);
        input.into_iter().for_each(|input| run_spec.inputs = vec![input.clone()]);
        let run_spec = serde_json::to_string(&run_spec).unwrap_or_default();
        metadata.annotations.get_or_insert_default().insert(annotation::RUN_SPEC.into(), run_spec);
        // It ends by itself even if this process is killed.
        spec.active_deadline_seconds = Some(self.timeout.as_secs() as i64 + 1);
        spec.containers.iter_mut().for_each(|main| main.args = Some(command.into()));
        Pod { metadata, spec: Some(spec), status: None }
    }

    /// The runner's output, or nothing if the plugin exited first. The pod is deleted however this ends.
    async fn run_pod(&self, pods: &Api<Pod>, pod: Pod) -> Result<Option<String>> {
        let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        let name = pod.metadata.name.clone().unwrap_or_default();
        pods.create(&PostParams::default(), &pod).await.map_err(explain)?;
        let outcome = tokio::select! {
            outcome = watch::within(Some(self.timeout), "raise --timeout", outcome(pods, &name)) => outcome,
            _ = interrupt.recv() => Err(anyhow!("interrupted")),
            _ = terminate.recv() => Err(anyhow!("terminated")),
        };
        if let Err(error) = pods.delete(&name, &DeleteParams::default()).await {
            eprintln!("warning: the pod {name} is left behind: {:#}", explain(error));
        }
        outcome
    }
}

async fn outcome(pods: &Api<Pod>, name: &str) -> Result<Option<String>> {
    let mut progress = Progress::default();
    loop {
        let status = pods.get(name).await.map_err(explain)?.status.unwrap_or_default();
        let containers = status.container_statuses.iter().chain(&status.init_container_statuses).flatten();
        for found in containers {
            let state = found.state.clone().unwrap_or_default();
            match (found.name.as_str(), state.terminated) {
                (container::MAIN, Some(exit)) if exit.exit_code == 0 => {
                    let main = LogParams { container: Some(container::MAIN.into()), ..LogParams::default() };
                    return Ok(Some(pods.logs(name, &main).await.map_err(explain)?));
                }
                (container::MAIN | container::PREPARE, Some(exit)) if exit.exit_code != 0 => {
                    let error = exit.message.as_deref().and_then(RunReport::decode).and_then(|report| report.error);
                    bail!(error.with_context(|| format!("the runner exited with {}", exit.exit_code))?);
                }
                (container::MAIN | container::PREPARE, _) => {}
                (_, exit) if found.restart_count > 0 || exit.as_ref().is_some_and(|exit| exit.exit_code != KILLED) => {
                    return Ok(None);
                }
                _ => {}
            }
            if let Some(waiting) =
                state.waiting.filter(|it| HOPELESS.contains(&it.reason.as_deref().unwrap_or_default()))
            {
                bail!(
                    "the pod cannot start: {}",
                    with_secret_advice(&waiting.message.or(waiting.reason).unwrap_or_default())
                );
            }
        }
        ensure!(status.phase.as_deref() != Some("Failed"), "the pod failed: {}", status.message.unwrap_or_default());
        let unscheduled =
            status.conditions.iter().flatten().find(|it| it.type_ == "PodScheduled" && it.status == "False");
        let why = unscheduled.and_then(|it| it.message.as_ref()).map(|why| format!(": {why}")).unwrap_or_default();
        progress.show(format!("waiting for the pod {name}{why}"));
        tokio::time::sleep(POLL).await;
    }
}
