//! A restore from backup brings back no status, so what had asked for runs before would ask again.

use datakit_api::{
    names::annotation,
    status::{BackfillPhase, BackfillStatus, TransformStatus},
};

use super::{Facts, due};

/// Records the requests and the spec that came back with the Transform as consumed.
pub fn consume_the_past(facts: &Facts, status: &mut TransformStatus) {
    let meta = &facts.transform.meta;
    if meta.restored.run_request {
        status.consumed.request = meta.annotation(annotation::RUN_REQUESTED).map(String::from);
    }
    if let Some(spec) = facts.transform.spec.as_ref().ok().filter(|_| meta.restored.spec) {
        status.consumed.spec = Some(due::spec_digest(facts.transform, spec));
    }
    if let Some(request) = meta.annotation(annotation::BACKFILL_REQUESTED).filter(|_| meta.restored.backfill_request) {
        status.backfill = Some(Box::new(BackfillStatus {
            request: request.into(),
            phase: BackfillPhase::Refused,
            message: Some("it was requested before a restore from backup; if it had not finished, ask again".into()),
            until: Some(meta.created),
            ..BackfillStatus::default()
        }));
    }
}
