//! The Job that compares a sync's outputs with its source.

use datakit_api::names::label;
use jiff::SignedDuration;
use k8s_openapi::api::batch::v1::{Job, JobSpec};

use super::{Blueprint, pod::add_scratch};
use crate::resolve::Plan;

impl Blueprint<'_> {
    /// Its pod is like the Transform's own, with the same Secrets.
    pub fn verify_job(&self, name: &str, timeout: SignedDuration) -> Job {
        let spec = self.plan.spec.as_one_batch();
        let plan = Plan { spec: &spec, ..self.plan.clone() };
        let mut template = Blueprint { plan: &plan, ..*self }.bare_template(name);
        let mut metadata = self.metadata(name);
        let verifier = plan.meta.verifier_key(&plan.key);
        for metadata in template.metadata.iter_mut().chain([&mut metadata]) {
            metadata.labels.get_or_insert_default().insert(label::TRANSFORM.into(), verifier.name.to_string());
        }
        let pod = template.spec.get_or_insert_default();
        add_scratch(pod);
        let flag = self.plan.spec.is_streaming().then_some("--stream");
        for main in &mut pod.containers {
            main.args = Some(["verify"].into_iter().chain(flag).map(String::from).collect());
        }
        let spec = JobSpec {
            backoff_limit: Some(0),
            active_deadline_seconds: Some(timeout.as_secs()),
            template,
            ..JobSpec::default()
        };
        Job { metadata, spec: Some(spec), status: None }
    }
}
