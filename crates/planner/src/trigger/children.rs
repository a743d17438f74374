//! What is known of a Transform's Jobs, pods and Deployments, cut down to what decisions read.

use std::collections::BTreeMap;

use datakit_api::{
    names::{annotation, label},
    status::{JobRecord, Phase, STAMP_FORMAT, TransformStatus},
    stream_report::StreamReport,
};
use jiff::Timestamp;
use k8s_openapi::api::{apps::v1::Deployment, batch::v1::Job};

use super::{
    PodFacts,
    metadata::{annotated, is_restored, labelled, owner, resource_version, timestamp},
};
use crate::resolve::Meta;

/// What a Transform owns in the cluster.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Children {
    /// With those of any earlier Transform of its name.
    pub jobs: Vec<JobFacts>,
    /// The pods of its Jobs and Deployments.
    pub pods: Vec<PodFacts>,
    /// Those of a stream.
    pub deployments: Vec<DeploymentFacts>,
    /// These were just read from the API server, so what is not here does not exist.
    pub fresh: bool,
}

/// What has been read from the log of a stream's worker.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct WorkerLog {
    /// The last report that was found.
    pub report: Option<StreamReport>,
    /// Why the last read failed.
    pub error: Option<String>,
}

/// By the name of the pod.
pub type WorkerLogs = BTreeMap<String, WorkerLog>;

impl Children {
    /// Leaves out the Jobs of an earlier Transform of the same name.
    pub fn jobs_of<'a>(&'a self, owner: &'a Meta) -> impl Iterator<Item = &'a JobFacts> {
        self.jobs.iter().filter(|job| job.owner == owner.uid)
    }

    /// The pods of one Job or Deployment.
    pub fn pods_of<'a>(&'a self, workload: &'a str) -> impl Iterator<Item = &'a PodFacts> {
        self.pods.iter().filter(move |pod| pod.workload == workload)
    }

    /// The stamps of Jobs that the Transform's stored status does not know of, oldest first.
    pub fn unrecorded<'a>(&'a self, owner: &'a Meta, status: &TransformStatus) -> Vec<&'a JobRecord> {
        let stamps = self.jobs_of(owner).filter_map(|job| job.stamp.as_deref());
        let mut stamps: Vec<_> = stamps.filter(|stamp| stamp.run.number > status.job_count).collect();
        stamps.sort_by_key(|stamp| stamp.run.number);
        stamps
    }
}

/// What is read of a Job.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct JobFacts {
    /// Its name.
    pub name: String,
    /// The uid of its Transform.
    pub owner: String,
    /// The API server's version of it, as a number.
    pub resource_version: u64,
    /// Why it was started. It is dropped once the status has the Job's end.
    pub stamp: Option<Box<JobRecord>>,
    /// How it stands.
    pub state: JobState,
    /// A deleted Job stays here until its end is in the status.
    pub deleted: bool,
    /// Why its pod was not admitted.
    pub refusal: Option<String>,
    /// A restore from backup brought it back with no owner, and Kubernetes would run it again.
    pub is_restored: bool,
}

/// What the Job controller says of a Job.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum JobState {
    /// It has not ended.
    #[default]
    Active,
    /// It succeeded, at this time.
    Complete(Option<Timestamp>),
    /// It failed.
    Failed {
        /// It ran out of `activeDeadlineSeconds`.
        timed_out: bool,
    },
}

impl JobFacts {
    /// The number that its name ends with.
    pub fn number(&self) -> i64 {
        self.name.rsplit('-').next().and_then(|number| number.parse().ok()).unwrap_or(i64::MAX)
    }

    /// Whether the status needs nothing more of it.
    pub fn is_recorded_as_ended(&self, status: &TransformStatus) -> bool {
        self.number() <= status.job_count
            && !status.active.iter().any(|run| run.job == self.name && run.phase != Phase::Retrying)
    }
}

impl From<&Job> for JobFacts {
    fn from(job: &Job) -> JobFacts {
        let conditions = job.status.iter().flat_map(|status| status.conditions.iter().flatten());
        let state = conditions.filter(|condition| condition.status == "True").find_map(|condition| {
            match condition.type_.as_str() {
                "Complete" | "SuccessCriteriaMet" => {
                    Some(JobState::Complete(condition.last_transition_time.as_ref().map(timestamp)))
                }
                "Failed" => {
                    Some(JobState::Failed { timed_out: condition.reason.as_deref() == Some("DeadlineExceeded") })
                }
                _ => None,
            }
        });
        let stamp = annotated(&job.metadata, annotation::STAMP)
            .and_then(|json| serde_json::from_str::<Box<JobRecord>>(json).ok());
        let name = job.metadata.name.clone().unwrap_or_default();
        // A copy of a Job, made by hand under another name, is not a run.
        let stamp = stamp.filter(|stamp| stamp.format == STAMP_FORMAT && stamp.run.job == name);
        JobFacts {
            is_restored: stamp.is_some() && is_restored(&job.metadata),
            stamp,
            name,
            owner: owner(&job.metadata),
            resource_version: resource_version(&job.metadata),
            state: state.unwrap_or_default(),
            deleted: job.metadata.deletion_timestamp.is_some(),
            refusal: None,
        }
    }
}

/// What is read of a Deployment.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct DeploymentFacts {
    /// Its name.
    pub name: String,
    /// The uid of its Transform.
    pub owner: String,
    /// The API server's version of it, as a number.
    pub resource_version: u64,
    /// Counts the changes of its spec.
    pub generation: i64,
    /// `HASH/GENERATION` of the operator's last write.
    pub applied: Option<String>,
    /// It is being deleted.
    pub deleting: bool,
    /// Pods of the present template that are ready.
    pub ready: i32,
    /// Why its pods were not admitted.
    pub refusal: Option<String>,
    /// The operator made it, and it has lost its owner.
    pub is_orphan: bool,
}

impl From<&Deployment> for DeploymentFacts {
    fn from(deployment: &Deployment) -> DeploymentFacts {
        let (meta, status) = (&deployment.metadata, deployment.status.clone().unwrap_or_default());
        let outdated = status.replicas.unwrap_or(0) - status.updated_replicas.unwrap_or(0);
        let failure = status
            .conditions
            .into_iter()
            .flatten()
            .find(|condition| condition.type_ == "ReplicaFailure" && condition.status == "True");
        DeploymentFacts {
            name: meta.name.clone().unwrap_or_default(),
            owner: owner(meta),
            resource_version: resource_version(meta),
            generation: meta.generation.unwrap_or_default(),
            applied: annotated(meta, annotation::APPLIED).map(String::from),
            deleting: meta.deletion_timestamp.is_some(),
            ready: if status.observed_generation == meta.generation {
                (status.ready_replicas.unwrap_or(0) - outdated).max(0)
            } else {
                0
            },
            refusal: failure.and_then(|condition| condition.message),
            // A copy made by hand has another name than its label says.
            is_orphan: owner(meta).is_empty() && labelled(meta, label::WORKLOAD) == meta.name.as_deref(),
        }
    }
}
