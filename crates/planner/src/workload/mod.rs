//! From a plan to a Job or Deployments.

mod defaults;
mod environment;
mod pod;
mod restart;
mod run_spec;
mod sidecar;
mod users_image;
mod variables;
mod verifier;
mod watcher;

use std::collections::BTreeMap;

use datakit_api::{
    Labels, Runtime, digest, duration, limits,
    names::{self, annotation, label},
    run_spec::EXIT_STOPPED,
    status::{Entrypoint, Fault, JobRecord, Reason},
};
use k8s_openapi::{
    api::{
        apps::v1::{Deployment, DeploymentSpec, DeploymentStrategy},
        batch::v1::{Job, JobSpec, PodFailurePolicy, PodFailurePolicyOnExitCodesRequirement, PodFailurePolicyRule},
        core::v1::PodTemplateSpec,
    },
    apimachinery::pkg::apis::meta::v1::{LabelSelector, ObjectMeta, OwnerReference},
};

use self::pod::{Identity, PodBuilder};
pub use self::{
    pod::add_scratch,
    run_spec::{run_spec, store_access},
    watcher::Watcher,
};
use crate::resolve::{Catalog, Graph, Key, Plan, Resolver, Settings};

/// How long an attempt may take where `timeout` is not set, unless it is of a built-in sync.
const DEFAULT_TIMEOUT_SECONDS: i64 = 30 * 60;
/// A run may lose as many pods as it has shards, and so many more.
const SPARE_SHARDS: i32 = 2;
const EXIT_KILLED: i32 = 137;

/// All that decides a Transform's pods, apart from the run.
#[derive(Clone, Copy)]
pub struct Blueprint<'a> {
    /// What the Transform resolves to.
    pub plan: &'a Plan<'a>,
    /// The operator's settings.
    pub settings: &'a Settings,
    /// What is known of how its plugin images start.
    pub entrypoints: &'a BTreeMap<String, Entrypoint>,
}

/// Every Transform's plan, or the fault that the operator would give it.
pub fn plan_all<'a>(catalog: &'a Catalog, settings: &'a Settings) -> BTreeMap<Key, Result<Plan<'a>, Fault>> {
    let (mut plans, mut graph) = (BTreeMap::new(), Graph::default());
    for (key, transform) in catalog.all() {
        let plan = Resolver::new(catalog, settings).plan(key, transform);
        let plan = plan.and_then(|plan| check_size(&plan).map(|()| plan));
        graph.set(key, plan.as_ref().ok().map(Plan::wiring));
        plans.insert(key.clone(), plan);
    }
    let cycles = graph.cycles(plans.keys().cloned());
    plans.extend(cycles.into_iter().map(|(key, fault)| (key, Err(fault))));
    plans
}

/// Refuses a plan that Kubernetes could not hold.
pub fn check_size(plan: &Plan) -> Result<(), Fault> {
    let spec = run_spec(plan);
    let too_large = |what: &str, size: usize, limit: usize| {
        let message =
            format!("{what} is {} KiB and the limit is {} KiB; split the Transform", size.div_ceil(1024), limit / 1024);
        if size > limit { Err(Fault::new(Reason::LimitExceeded, message)) } else { Ok(()) }
    };
    too_large("the plan", serde_json::to_vec(&spec).map_or(0, |json| json.len()), limits::PLAN_BYTES)?;
    if plan.spec.runtime != Runtime::Cloudquery {
        too_large(names::env::INPUTS, environment::describe(&spec, &spec.inputs).len(), limits::VARIABLE_BYTES)?;
        too_large(names::env::OUTPUTS, environment::describe(&spec, &spec.outputs).len(), limits::VARIABLE_BYTES)?;
    }
    Ok(())
}

impl Blueprint<'_> {
    /// The Job of one attempt.
    pub fn job(&self, stamp: &JobRecord) -> Job {
        let (run, shards) = (&stamp.run, stamp.shards as i32);
        let mut metadata = self.metadata(&run.job);
        let stamp_json = serde_json::to_string(stamp).unwrap_or_default();
        metadata.annotations = Some([(annotation::STAMP.into(), stamp_json)].into());
        let timeout = duration::optional(self.plan.spec.timeout.as_ref()).map(|timeout| timeout.as_secs());
        let spec = JobSpec {
            // A retry is a new Job, so that the operator's gate and the Store's queue apply to it.
            backoff_limit: Some(if stamp.shares_commit { shards + SPARE_SHARDS } else { 0 }),
            pod_failure_policy: stamp.shares_commit.then(replace_lost_shards),
            // A built-in sync ends by itself once nothing moves.
            active_deadline_seconds: timeout.or((!self.plan.is_built_in_batch()).then_some(DEFAULT_TIMEOUT_SECONDS)),
            completion_mode: (shards > 1).then(|| "Indexed".into()),
            completions: (shards > 1).then_some(shards),
            parallelism: (shards > 1).then_some(shards),
            template: self.template(&run.job, Identity::Run(stamp)),
            ..JobSpec::default()
        };
        Job { metadata, spec: Some(spec), status: None }
    }

    /// One Deployment; for a cloudquery stream, one for each shard.
    pub fn deployments(&self) -> Vec<Deployment> {
        let (plan, spec) = (self.plan, self.plan.spec);
        let is_sync = spec.runtime == Runtime::Cloudquery;
        let replicas = if is_sync { 1 } else { spec.replicas.unwrap_or(1) };
        let stem = plan.meta.workload_stem(&plan.key);
        let deployment = |shard: u32| {
            let name = if is_sync { format!("{stem}-s{shard}") } else { stem.clone() };
            let selector = LabelSelector {
                match_labels: Some([(label::WORKLOAD.into(), name.clone())].into()),
                match_expressions: None,
            };
            let spec = DeploymentSpec {
                replicas: Some(if spec.suspend { 0 } else { replicas as i32 }),
                selector,
                // Two syncs of one shard would race for its cursors.
                strategy: is_sync.then(|| DeploymentStrategy { type_: Some("Recreate".into()), rolling_update: None }),
                revision_history_limit: Some(2),
                template: self.template(&name, Identity::Stream { id: &stem, shard }),
                ..DeploymentSpec::default()
            };
            Deployment { metadata: self.metadata(&name), spec: Some(spec), status: None }
        };
        (0..spec.shards()).map(deployment).collect()
    }

    /// Changes when a pod made now would differ from one made before.
    pub fn pod_digest(&self) -> String {
        digest(&self.template("", Identity::None))
    }

    /// The pod template, for a workload that is neither a run nor a stream.
    pub fn bare_template(&self, name: &str) -> PodTemplateSpec {
        self.template(name, Identity::None)
    }

    fn template(&self, workload: &str, identity: Identity) -> PodTemplateSpec {
        let spec = run_spec(self.plan);
        let options = self.pod_options();
        let (mut labels, mut annotations) = (options.labels.clone(), options.annotations.clone());
        labels.extend(self.labels(workload));
        annotations.insert(annotation::RUN_SPEC.into(), serde_json::to_string(&spec).unwrap_or_default());
        annotations.insert("kubectl.kubernetes.io/default-container".into(), names::container::MAIN.into());
        PodTemplateSpec {
            metadata: Some(ObjectMeta {
                labels: Some(labels),
                annotations: Some(annotations),
                ..ObjectMeta::default()
            }),
            spec: Some(PodBuilder { blueprint: *self, run_spec: &spec, options: &options, identity }.build()),
        }
    }

    fn metadata(&self, name: &str) -> ObjectMeta {
        let owner = OwnerReference {
            api_version: names::API_VERSION.into(),
            kind: "Transform".into(),
            name: self.plan.key.name.to_string(),
            uid: self.plan.meta.uid.clone(),
            controller: Some(true),
            block_owner_deletion: None,
        };
        ObjectMeta {
            name: Some(name.into()),
            namespace: Some(self.plan.key.namespace.to_string()),
            labels: Some(self.labels(name)),
            owner_references: Some(vec![owner]),
            ..ObjectMeta::default()
        }
    }

    /// Ours alone: with the Transform's labels, Argo CD would claim the children and prune them.
    fn labels(&self, workload: &str) -> Labels {
        let labels = [
            (label::MANAGED_BY, names::OPERATOR),
            (label::TRANSFORM, &self.plan.key.name),
            (label::WORKLOAD, workload),
            // Restored, a Job would run again, and a Deployment would run beside the new one.
            (label::NO_BACKUP, "true"),
        ];
        labels.into_iter().map(|(key, value)| (key.into(), value.into())).collect()
    }
}

/// A shard that reports an error fails the Job at once. One that is stopped or killed is made again.
fn replace_lost_shards() -> PodFailurePolicy {
    let codes = PodFailurePolicyOnExitCodesRequirement {
        container_name: Some(names::container::MAIN.into()),
        operator: "NotIn".into(),
        values: vec![EXIT_KILLED, EXIT_STOPPED.into()],
    };
    PodFailurePolicy {
        rules: vec![PodFailurePolicyRule {
            action: "FailJob".into(),
            on_exit_codes: Some(codes),
            on_pod_conditions: None,
        }],
    }
}
