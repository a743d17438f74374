use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::{
    ConcurrencyPolicy, EnvVar, Labels, PodOptions, Policy, Resources, Retry, ScheduleSpec, SyncOptions, Trigger,
    is_default, limits, schema, status::TransformStatus,
};

// A hash of this struct's JSON decides whether a Transform with no trigger runs again, so a field that is not set must
// never be serialised.
/// A unit of computation that reads DataSets and writes DataSets.
#[skip_serializing_none]
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "datakit.infoblox.dev",
    version = "v1alpha1",
    kind = "Transform",
    status = "TransformStatus",
    namespaced
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    schema::rule("self.runtime == 'cloudquery' || has(self.image)", ".image", "this runtime needs an image"),
]))]
pub struct TransformSpec {
    /// What does the work: CloudQuery plugins from the Connectors, or your own image.
    pub runtime: Runtime,
    /// Whether it runs as Jobs (batch, the default) or as a Deployment (streaming).
    pub mode: Option<Mode>,
    /// The DataSets that it reads.
    #[schemars(length(max = limits::REFERENCES))]
    pub inputs: Vec<DataSetRef>,
    /// The DataSets that it writes.
    #[schemars(length(max = limits::REFERENCES))]
    pub outputs: Vec<DataSetRef>,
    /// The image, for every runtime but cloudquery. It may hold `${VERSION}` and `${REGISTRY}`.
    #[schemars(length(min = 1))]
    pub image: Option<String>,
    /// Replaces the image's entrypoint.
    #[serde(default, skip_serializing_if = "is_default")]
    pub command: Vec<String>,
    /// Environment variables. One named like a Store's `${VAR}` is used in place of the Store's Secret.
    #[schemars(length(max = 1000))]
    #[serde(default, skip_serializing_if = "is_default")]
    pub env: Vec<EnvVar>,
    /// When it runs. Without one, a batch Transform runs once, and again whenever its spec changes.
    pub trigger: Option<Trigger>,
    /// How long one attempt may take. Defaults to 30m, or for a sync with only built-in connectors, to no limit.
    #[schemars(regex(pattern = schema::DURATION), length(max = 32))]
    pub timeout: Option<String>,
    /// A batch sync with only built-in connectors fails once nothing has moved for this long. Defaults to 10m.
    #[schemars(regex(pattern = schema::DURATION), length(max = 32))]
    pub stall_timeout: Option<String>,
    /// How long a pod may take to start. Defaults to 10m.
    #[schemars(regex(pattern = schema::DURATION), length(max = 32))]
    pub start_timeout: Option<String>,
    /// Requests and limits for the main container, and for each plugin.
    pub resources: Option<Box<Resources>>,
    /// Workers in streaming mode. Defaults to 1.
    #[schemars(range(min = 1, max = limits::REPLICAS))]
    pub replicas: Option<u32>,
    /// OpenLineage events.
    pub lineage: Option<Box<Lineage>>,
    /// Start no new run, and scale a stream to zero. A run under way finishes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub suspend: bool,
    /// The pods' service account. Without one, no token is mounted.
    pub service_account_name: Option<String>,
    /// What a run that is due does while another is under way: waits (Forbid, the default), starts beside it (Allow)
    /// or stops it (Replace).
    pub concurrency_policy: Option<ConcurrencyPolicy>,
    /// Try a failed run again. Without this, a run has one attempt.
    pub retry: Option<Box<Retry>>,
    /// How many finished Jobs, and entries of `status.history`, are kept. Defaults to 5.
    #[schemars(range(min = 0, max = limits::HISTORY))]
    pub history_limit: Option<u32>,
    /// Placement, volumes, security context and probes.
    pub pod: Option<Box<PodOptions>>,
    /// Options for the cloudquery runtime.
    pub cloudquery: Option<Box<SyncOptions>>,
    /// Compare a sync's outputs with its source, on a schedule.
    pub verify: Option<Box<Verify>>,
    /// What this is, for people.
    pub description: Option<String>,
    /// Who to ask about it.
    pub owner: Option<String>,
}

impl TransformSpec {
    /// Whether it runs as Deployments, and not as Jobs.
    pub fn is_streaming(&self) -> bool {
        self.mode == Some(Mode::Streaming)
    }

    /// Whether it is a sync that follows PostgreSQL's log.
    pub fn replicates(&self) -> bool {
        self.runtime == Runtime::Cloudquery && self.cloudquery.as_ref().is_some_and(|it| it.replication.is_some())
    }

    /// A stream has no runs, so no trigger applies to it.
    pub fn has_policy(&self, policy: Policy) -> bool {
        !self.is_streaming() && self.trigger.as_ref().is_some_and(|trigger| trigger.has(policy))
    }

    /// The schedule, if a policy uses it.
    pub fn schedule(&self) -> Option<&ScheduleSpec> {
        self.trigger.as_ref()?.schedule.as_ref().filter(|_| self.has_policy(Policy::Schedule))
    }

    /// The same sync in one process that ends, whatever the Transform's own are like.
    pub fn as_one_batch(&self) -> TransformSpec {
        let mut spec = TransformSpec { mode: None, ..self.clone() };
        spec.cloudquery.iter_mut().for_each(|options| options.shards = None);
        spec
    }

    /// How many pods share the work of a cloudquery source.
    pub fn shards(&self) -> u32 {
        match self.runtime {
            Runtime::Cloudquery if self.is_streaming() => self.replicas.unwrap_or(1),
            Runtime::Cloudquery => self.cloudquery.as_ref().and_then(|options| options.shards).unwrap_or(1),
            _ => 1,
        }
    }
}

/// What does a Transform's work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Runtime {
    /// A sync, between built-in connectors or CloudQuery plugins.
    #[default]
    Cloudquery,
    /// Your own image, of a Go program.
    GenericGo,
    /// Your own image, of a Python program.
    GenericPython,
    /// Your own image, of a dbt project. It gets a profile.
    Dbt,
}

impl Runtime {
    /// As a manifest spells it.
    pub fn name(self) -> &'static str {
        ["cloudquery", "generic-go", "generic-python", "dbt"][self as usize]
    }
}

/// Whether a Transform's work ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// Each run is a Job.
    Batch,
    /// It runs all the time, as a Deployment.
    Streaming,
}

/// One input or output, or several.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [schema::rule(
    "(has(self.dataset) ? 1 : 0) + (has(self.tags) ? 1 : 0) + (has(self.group) ? 1 : 0) == 1",
    "",
    "set exactly one of dataset, tags and group",
)]))]
pub struct DataSetRef {
    /// A DataSet's name, or the OCI reference that it was pulled from.
    #[schemars(length(min = 1, max = 512))]
    pub dataset: Option<String>,
    /// Selects every DataSet that has all these labels.
    #[schemars(extend("minProperties" = 1))]
    pub tags: Option<Labels>,
    /// Selects the members of a DataSetGroup.
    #[schemars(regex(pattern = schema::NAME))]
    pub group: Option<String>,
    /// An npm-style range that the DataSet's version must be in.
    #[schemars(length(max = 256))]
    pub version: Option<String>,
    /// Takes the Store from this cell's namespace, `dk-<cell>` by default.
    #[schemars(regex(pattern = "^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$"))]
    pub cell: Option<String>,
    /// On a cloudquery output: the input DataSet whose rows it takes.
    pub source: Option<String>,
}

/// When a sync's outputs are compared with its source. The result is the condition Verified.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Verify {
    /// The times to compare at.
    pub schedule: ScheduleSpec,
    /// How long one comparison may take. Defaults to 6h.
    #[schemars(regex(pattern = schema::DURATION), length(max = 32))]
    pub timeout: Option<String>,
}

/// A Transform's settings for OpenLineage.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Lineage {
    /// Send OpenLineage events to the operator's endpoint.
    #[serde(default, skip_serializing_if = "is_default")]
    pub enabled: bool,
    /// How often a RUNNING event is sent. Defaults to 30s.
    #[schemars(regex(pattern = schema::DURATION), length(max = 32))]
    pub heartbeat_interval: Option<String>,
    /// The OpenLineage namespace of the job. Defaults to the Transform's namespace.
    pub namespace: Option<String>,
    /// Where events go: `marquez` or `http` for the operator's endpoint (the default), `console` for its log.
    pub emitter: Option<String>,
}
