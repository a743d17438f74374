//! When a round that has failed is tried again.

use std::time::Duration;

use anyhow::Result;
use datakit_connector::Error;
use jiff::Timestamp;

use super::{Run, plan::Plan, round, stopped};
use crate::{api::run_report::RunReport, runner::Event};

/// Before each further try of a round that failed for a passing reason.
const RETRY_PAUSES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(5)];
/// How often a batch run starts again because the source's tables have changed under it.
const MOST_REPLANS: usize = 10;
const REPLAN_PAUSE: Duration = Duration::from_millis(250);

impl Run<'_> {
    /// Each round plans afresh, to find new tables and columns.
    pub(super) async fn round(&self, given_time: Option<Timestamp>) -> Result<RunReport> {
        let (mut pauses, mut replans) = (RETRY_PAUSES.into_iter(), 0);
        loop {
            let Some(planned) = self.stop.unless_requested(Plan::make(self)).await else { return stopped(self.spec) };
            let (plan, ends) = planned?;
            let leaves_no_trace = ends.destinations.iter().all(|it| it.is_transactional())
                && (!self.spec.streaming || ends.sources.iter().all(|it| it.is_snapshot()));
            let pause = match round::run(self, &plan, ends, given_time).await {
                Err(error) if Error::is_outdated(&error) && (self.spec.streaming || replans < MOST_REPLANS) => {
                    (self.log)(Event::Step(&format!("starting again: {error:#}")));
                    replans += 1;
                    REPLAN_PAUSE
                }
                Err(error)
                    if leaves_no_trace
                        && Error::is_transient(&error)
                        && let Some(pause) = pauses.next() =>
                {
                    (self.log)(Event::Note(&format!("trying again: {error:#}")));
                    pause
                }
                outcome => return outcome,
            };
            self.stop.unless_requested(tokio::time::sleep(pause)).await;
        }
    }
}
