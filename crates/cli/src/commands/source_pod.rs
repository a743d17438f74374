//! A pod that does the work of a command such as `check` or `verify`, from where Stores and Secrets can be reached.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use datakit_api::{
    PodOptions, TransformSpec,
    names::{annotation, container, label},
    run_report::RunReport,
    run_spec::DataSetBinding,
    status::Entrypoint,
};
use datakit_planner::{
    resolve::{Plan, Settings},
    trigger::with_secret_advice,
    workload::{self, Blueprint},
};
use k8s_openapi::api::{
    batch::v1::{Job, JobSpec},
    core::v1::{Pod, PodTemplateSpec},
};
use kube::{
    Api,
    api::{DeleteParams, ListParams, LogParams, PostParams},
};
use serde::de::DeserializeOwned;
use tokio::signal::unix::{SignalKind, signal};

use super::{
    offline::Overrides,
    output::printable,
    watch::{self, Progress},
};
use crate::client::{
    cluster::{Cluster, explain},
    values,
};

const POLL: Duration = Duration::from_millis(500);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5 * 60);
/// How long a Job stays after it has ended, if this process is no longer there to delete it.
const JOB_TTL_SECONDS: i32 = 10 * 60;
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
    pub timeout: Duration,
    #[command(flatten)]
    pub overrides: Overrides,
    #[arg(skip)]
    is_job: bool,
}

impl SourcePod {
    /// For a command that has no flags for the pod.
    pub fn new(overrides: &Overrides) -> SourcePod {
        SourcePod {
            service_account: None,
            image_pull_secret: None,
            timeout: DEFAULT_TIMEOUT,
            overrides: overrides.clone(),
            is_job: false,
        }
    }

    /// For long work. It is a Job, with a disk to sort on.
    pub fn job(overrides: &Overrides, timeout: Duration) -> SourcePod {
        SourcePod { timeout, is_job: true, ..SourcePod::new(overrides) }
    }

    pub async fn settings(&self, cluster: &Cluster) -> Result<Settings> {
        let found = cluster.settings().await;
        ensure!(
            found.is_some() || self.overrides.runner_image.is_some(),
            "cannot see the operator's Deployment; name its image with --runner-image"
        );
        Ok(self.overrides.over(found.unwrap_or_default()))
    }

    /// Gives the runner `command`, and returns what it printed. An `input` takes the place of the plan's.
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
            let log = match self.is_job {
                true => self.run_job(cluster, &pods, pod).await?,
                false => self.run_pod(&pods, pod).await?,
            };
            if let Some(log) = log {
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

    pub fn transform(&self) -> TransformSpec {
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
        let name = pod.metadata.name.clone().unwrap_or_default();
        let work = async {
            pods.create(&PostParams::default(), &pod).await.map_err(explain)?;
            outcome(pods, &name).await
        };
        let outcome = unless_interrupted(watch::within(Some(self.timeout), "raise --timeout", work)).await;
        warn_if_left("pod", &name, pods.delete(&name, &DeleteParams::default()).await.err());
        outcome
    }

    /// As [`run_pod`](Self::run_pod), with a Job around the pod.
    async fn run_job(&self, cluster: &Cluster, pods: &Api<Pod>, pod: Pod) -> Result<Option<String>> {
        let jobs = Api::<Job>::namespaced(cluster.client.clone(), &cluster.namespace);
        let name = pod.metadata.name.clone().unwrap_or_default();
        let work = async {
            jobs.create(&PostParams::default(), &job_of(pod)).await.map_err(explain)?;
            outcome(pods, &pod_of_job(pods, &name).await?).await
        };
        let outcome = unless_interrupted(watch::within(Some(self.timeout), "raise --timeout", work)).await;
        warn_if_left("Job", &name, jobs.delete(&name, &DeleteParams::background()).await.err());
        outcome
    }
}

/// Once this has been called, the signals no longer end the process by themselves, so later waits need it too.
pub async fn unless_interrupted<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    tokio::select! {
        outcome = work => outcome,
        _ = interrupt.recv() => Err(anyhow!("interrupted")),
        _ = terminate.recv() => Err(anyhow!("terminated")),
    }
}

fn warn_if_left(kind: &str, name: &str, error: Option<kube::Error>) {
    match error {
        // It was never made.
        Some(kube::Error::Api(status)) if status.code == 404 => {}
        Some(error) => eprintln!("warning: the {kind} {name} may be left behind: {:#}", explain(error)),
        None => {}
    }
}

fn job_of(pod: Pod) -> Job {
    let mut metadata = pod.metadata.clone();
    metadata.annotations = None;
    let mut of_pod = pod.metadata;
    of_pod.name = None;
    let mut spec = pod.spec.unwrap_or_default();
    workload::add_scratch(&mut spec);
    let spec = JobSpec {
        backoff_limit: Some(0),
        active_deadline_seconds: spec.active_deadline_seconds,
        ttl_seconds_after_finished: Some(JOB_TTL_SECONDS),
        template: PodTemplateSpec { metadata: Some(of_pod), spec: Some(spec) },
        ..JobSpec::default()
    };
    Job { metadata, spec: Some(spec), status: None }
}

async fn pod_of_job(pods: &Api<Pod>, job: &str) -> Result<String> {
    let its_own = ListParams::default().labels(&format!("job-name={job}"));
    let mut progress = Progress::default();
    loop {
        if let Some(name) = pods.list(&its_own).await.map_err(explain)?.items.pop().and_then(|pod| pod.metadata.name) {
            return Ok(name);
        }
        progress.show(format!("waiting for the Job {job}"));
        tokio::time::sleep(POLL).await;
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
