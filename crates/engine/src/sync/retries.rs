//! When a round that has failed is tried again.

use std::time::Duration;

use anyhow::Result;
use datakit_api::run_report::RunReport;
use datakit_connector::Error;
use jiff::Timestamp;

use super::{
    Run, aside,
    plan::{Ends, Plan},
    round, stopped,
    writers::TableFailure,
};
use crate::Event;

/// Before each further try of a round that failed for a passing reason.
const RETRY_PAUSES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(5)];
/// How often a batch run starts again because the source's tables have changed under it.
const MOST_REPLANS: usize = 10;
const REPLAN_PAUSE: Duration = Duration::from_millis(250);

/// Each costs a new start.
const MOST_TROUBLES: usize = 32;

/// A table that a destination could not write.
struct Trouble {
    table: String,
    destination: usize,
    error: String,
}

impl Trouble {
    fn of(error: &anyhow::Error) -> Option<Trouble> {
        let TableFailure { destination, table, .. } = error.downcast_ref()?;
        Some(Trouble { table: table.clone(), destination: *destination, error: format!("{error:#}") })
    }

    fn leave_out(&self, run: &Run, plan: &mut Plan) -> bool {
        plan.leave_out(run, |it| it.destination == self.destination && it.target.name == self.table, &self.error)
    }
}

impl Run<'_> {
    async fn plan(&self) -> Result<(Plan, Ends)> {
        if let Some(team) = &self.team {
            team.wait_for_turn().await?;
        }
        let (mut plan, mut ends) = Plan::make_to_resume(self).await?;
        aside::arrange(self, &mut plan, &mut ends).await?;
        Ok((plan, ends))
    }

    /// Each round plans afresh, to find new tables and columns.
    pub(super) async fn round(&self, given_time: Option<Timestamp>) -> Result<RunReport> {
        let (mut pauses, mut replans) = (RETRY_PAUSES.into_iter(), 0);
        let mut troubles: Vec<Trouble> = Vec::new();
        loop {
            let Some(planned) = self.stop.unless_requested(self.plan()).await else {
                return stopped(self.spec);
            };
            let (mut plan, ends) = planned?;
            for trouble in &troubles {
                trouble.leave_out(self, &mut plan);
            }
            let is_all_or_nothing = ends.destinations.iter().all(|it| it.is_transactional());
            let leaves_no_trace =
                is_all_or_nothing && (!self.spec.streaming || ends.sources.iter().all(|it| it.is_snapshot()));
            let outcome = match (round::run(self, &mut plan, ends, given_time).await, &self.team) {
                (Err(error), Some(team)) if !self.stop.is_requested() => Err(team.release(error).await),
                (outcome, _) => outcome,
            };
            let pause = match outcome {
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
                // Its transaction is lost, so the other tables are written again without it.
                Err(error)
                    if is_all_or_nothing
                        && !Error::is_transient(&error)
                        && troubles.len() < MOST_TROUBLES
                        && let Some(trouble) = Trouble::of(&error).filter(|it| it.leave_out(self, &mut plan)) =>
                {
                    (self.log)(Event::Step(&format!("starting again without one table: {error:#}")));
                    troubles.push(trouble);
                    Duration::ZERO
                }
                outcome => return outcome,
            };
            self.stop.unless_requested(tokio::time::sleep(pause)).await;
        }
    }
}
