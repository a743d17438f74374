//! What is kept of the attempts that have ended.

use datakit_api::{
    TransformSpec, limits,
    run_report::RunReport,
    status::{LOG_HINT, OutputRows, Run, TransformStatus},
};

use super::Facts;

const DEFAULT_LIMIT: u32 = 5;

/// How many finished Jobs, and entries of `history`, are kept.
pub fn limit(spec: &TransformSpec) -> usize {
    spec.history_limit.unwrap_or(DEFAULT_LIMIT) as usize
}

/// Compresses what is past the limit, and keeps any message from naming a pod that is gone.
pub fn trim(facts: &Facts, status: &mut TransformStatus) {
    let limit = facts.transform.spec.as_ref().map_or(limits::HISTORY as usize, limit);
    if status.history.len() > limit {
        status.compressed_runs.add(&status.history[limit..]);
        status.history.truncate(limit);
        status.history.shrink_to_fit();
    }
    for run in status.history.iter_mut().chain(status.last_run.as_deref_mut()).chain(&mut status.active) {
        let points_to_a_log = run.message.as_ref().is_some_and(|message| message.contains(LOG_HINT));
        if points_to_a_log && facts.children.pods_of(&run.job).all(|pod| pod.gone) {
            run.message = run.message_without_log_hint().map(String::from);
        }
    }
}

/// Nothing for a single output, whose rows are the run's.
pub fn output_rows(facts: &Facts, run: &Run, report: &RunReport) -> Vec<OutputRows> {
    let record = facts.children.jobs.iter().find(|job| job.name == run.job).and_then(|job| job.stamp.as_ref());
    let names = record.map(|it| &it.outputs).filter(|names| (2..=limits::COUNTED_OUTPUTS).contains(&names.len()));
    let outputs = names.into_iter().flatten().zip(&report.outputs).map(|((dataset, _), output)| OutputRows {
        dataset: dataset.into(),
        rows: i64::try_from(output.rows()).unwrap_or(i64::MAX),
    });
    outputs.collect()
}
