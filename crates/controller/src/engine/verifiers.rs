//! How a Transform's verifications fit into the cache, apart from its runs.

use datakit_api::TransformSpec;
use datakit_planner::{resolve::Key, trigger::JobFacts};
use jiff::{SignedDuration, Timestamp};
use k8s_openapi::api::batch::v1::Job;

use super::{Engine, Resource, Response, observe::push};

const RETRY_PAUSE: SignedDuration = SignedDuration::from_secs(30);

impl Engine {
    /// The key that the Jobs and pods of the Transform's verifications are cached under.
    pub(super) fn verifier_key(&self, transform: &Key) -> Option<Key> {
        Some(self.catalog.get::<TransformSpec>(transform)?.meta.verifier_key(transform))
    }

    /// The reverse. The name begins as the Transform's does, up to the hash of its uid.
    pub(super) fn verified_by(&self, key: &Key) -> Option<Key> {
        let (start, _) = key.name.strip_suffix(".verify")?.rsplit_once('-')?;
        let is_its = |transform: &Key| self.verifier_key(transform).as_ref() == Some(key);
        Some(key.sibling(start)).filter(is_its).or_else(|| {
            let all = self.catalog.all::<TransformSpec>().map(|(transform, _)| transform);
            all.filter(|transform| transform.name.starts_with(start)).find(|it| is_its(it)).cloned()
        })
    }

    /// A failure is noted for the verification alone, so that the Transform's runs do not back off.
    pub(super) fn take_in_verify_job(&mut self, transform: &Key, job: &Job, response: Response, now: Timestamp) {
        let Some(key) = self.verifier_key(transform) else { return };
        let why = match response {
            Response::Refused(why) | Response::Conflict(why) => why,
            Response::Failed | Response::Refreshed(..) => "the request failed".into(),
            Response::Done(_) => {
                let job = JobFacts::from(job);
                if let Some(relist) = self.relist(Resource::Job, &key) {
                    relist.present.insert((key.clone(), job.name.as_str().into()));
                }
                let jobs = &mut self.children.entry(key).or_default().jobs;
                jobs.retain(|known| !(known.deleted && known.name == job.name));
                if !jobs.iter().any(|known| known.name == job.name) {
                    push(jobs, job);
                }
                return;
            }
        };
        self.verify_refusals.insert(transform.clone(), (why, now + RETRY_PAUSE));
    }
}
