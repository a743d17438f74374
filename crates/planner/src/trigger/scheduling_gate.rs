//! Lets one pod of each shard of a Job be scheduled.
//!
//! When the Job controller loses the answer to a pod's creation it makes another, and both may run. So each pod is made
//! with a scheduling gate, which only the operator removes.

use datakit_api::{
    TransformSpec, names,
    status::{Phase, Reason},
};
use jiff::Timestamp;
use k8s_openapi::api::{batch::v1::Job, core::v1::PodSchedulingGate};

use super::{Children, Exit, JobState, PodFacts, PodState};
use crate::resolve::Object;

/// The pods to remove the gate from, each on condition that it is still at its resource version.
///
/// Of several, it is the one with the lowest version. That one stays the lowest until it changes, which also voids a
/// request that is still on its way, so no later choice, by this leader or the next, can let a second pod through.
/// `children.pods` must be as they all were at one moment, which they are not in the middle of a list.
pub fn pods_to_ungate<'a>(
    children: &'a Children,
    transform: &Object<TransformSpec>,
    now: Timestamp,
) -> Vec<&'a PodFacts> {
    let status = &transform.status;
    let is_wanted = |name: &str| {
        let job = children.jobs_of(&transform.meta).find(|job| job.name == name);
        job.is_some_and(|job| job.state == JobState::Active && !job.deleted && !job.is_recorded_as_ended(status))
            && !status.active.iter().any(|run| run.job == name && run.phase == Phase::Stopping)
    };
    let is_lost = |pod: &PodFacts, exit: &Exit| {
        let mut stamps = children.jobs_of(&transform.meta).filter_map(|job| job.stamp.as_deref());
        let is_replaced = stamps.any(|stamp| stamp.run.job == pod.workload && stamp.shares_commit);
        exit.reason == Reason::Evicted || (is_replaced && exit.reason != Reason::Completed && !exit.is_own_failure())
    };
    let goes_before = |other: &PodFacts, pod: &PodFacts| match other.is_gated {
        true => other.waits_at_gate() && other.resource_version < pod.resource_version,
        // The Job controller deletes the pod that it has too many, and may pick the one that was let through.
        false => other.is_live(now) || other.exit().is_some_and(|exit| !is_lost(other, exit)),
    };
    let is_first = |pod: &PodFacts| {
        let mut rivals = children.pods_of(&pod.workload).filter(|other| other.shard == pod.shard && !other.is_copy);
        !rivals.any(|other| goes_before(other, pod))
    };
    let waiting = children.pods.iter().filter(|pod| pod.waits_at_gate());
    waiting.filter(|pod| pod.is_copy || (is_wanted(&pod.workload) && is_first(pod))).collect()
}

impl PodFacts {
    /// Whether it is still to be picked.
    pub fn waits_at_gate(&self) -> bool {
        self.is_gated && self.state == PodState::Pending && self.deleted_by.is_none()
    }
}

/// The Job's pods are then not scheduled until [`pods_to_ungate`] has picked them.
pub fn gate_pods(job: &mut Job) {
    if let Some(pod) = job.spec.as_mut().and_then(|spec| spec.template.spec.as_mut()) {
        pod.scheduling_gates = Some(vec![PodSchedulingGate { name: names::SCHEDULING_GATE.into() }]);
    }
}
