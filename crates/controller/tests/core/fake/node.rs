//! What the Job controller and the kubelet do, a step at a time.

use datakit_api::{run_report::RunReport, status::Reason};
use datakit_planner::trigger::{Exit, JobState, PodFacts, PodState};
use jiff::Timestamp;

use super::Api;

impl Api {
    /// Makes the Job's pod, which has the Job's name. An image whose tag is `missing` cannot be pulled.
    pub fn schedule(&mut self, job: &str) {
        let created = self.created.iter().rfind(|created| created.stamp.run.job == job).unwrap();
        let spec = created.job.spec.as_ref().unwrap().template.spec.as_ref().unwrap();
        let (image, is_gated) = (spec.containers[0].image.as_ref().unwrap(), spec.scheduling_gates.is_some());
        let problem = image.ends_with(":missing").then(|| "container \"main\": ErrImagePull: not found".into());
        self.put_pod(
            created.transform.clone(),
            PodFacts { name: job.into(), workload: job.into(), problem, is_gated, ..PodFacts::default() },
        );
    }

    pub fn set_pod_state(&mut self, name: &str, state: PodState) {
        let (key, pod) = self.pods[name].clone();
        self.put_pod(key, PodFacts { state, ..pod });
    }

    /// Ends the main container. The Job does not show it yet.
    pub fn exit(&mut self, pod: &str, reason: Reason, report: Option<RunReport>, now: Timestamp) {
        let message = (reason != Reason::Completed).then(|| "it broke".into());
        self.set_pod_state(pod, PodState::Ended(Box::new(Exit { reason, message, report, at: Some(now) })));
    }

    /// Gives the Job the result of its pod, which has ended or is gone.
    pub fn conclude(&mut self, job: &str, now: Timestamp) {
        let succeeded =
            self.pods.get(job).and_then(|(_, pod)| pod.exit()).is_some_and(|exit| exit.reason == Reason::Completed);
        self.edit_job(job, |job| {
            job.state = if succeeded { JobState::Complete(Some(now)) } else { JobState::Failed { timed_out: false } }
        });
    }
}
