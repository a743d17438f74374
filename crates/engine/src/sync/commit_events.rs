//! Which outputs a stream's commits change, and when they are up to date. Revisions and freshness follow from that.

use datakit_api::run_report::OutputReport;
use datakit_connector::Delivery;

use super::{Run, plan::Plan, tally::Tally};
use crate::Event;

/// For one round.
pub struct CommitEvents<'a> {
    run: &'a Run<'a>,
    plan: &'a Plan,
    /// By output: what had been sent at the last commit. None before the first.
    committed: Option<Vec<OutputReport>>,
    /// What the round before wrote, if this process saw it end.
    last_round: Option<Vec<OutputReport>>,
}

impl<'a> CommitEvents<'a> {
    pub fn new(run: &'a Run<'a>, plan: &'a Plan) -> Self {
        CommitEvents { run, plan, committed: None, last_round: run.last_round.take() }
    }

    /// Whether or not the commit succeeded, since one whose answer is lost may have taken effect.
    pub fn after_commit(&mut self, tally: &Tally, ends_round: bool) {
        if !self.run.spec.streaming {
            return;
        }
        let sent = tally.outputs();
        for (output, now) in sent.iter().enumerate() {
            let before = self.committed.as_ref().map(|it| it[output]).unwrap_or_default();
            let is_copied_whole = self.plan.routes.iter().all(|route| route.output != output || !route.is_incremental);
            let has_changed = match self.last_round.as_ref().filter(|_| !self.plan.reads_log).map(|it| it[output]) {
                // Only its end tells whether a round wrote the same rows again.
                Some(last) if is_copied_whole => ends_round && *now != last,
                Some(last) if ends_round && before == OutputReport::default() => *now != before && *now != last,
                // A new copy of a table that is empty now sends no row, and removes the old ones.
                _ => *now != before || (self.committed.is_none() && self.copies_into(|it| it == output)),
            };
            if has_changed {
                (self.run.log)(Event::Changed(output));
            }
        }
        self.committed = Some(sent.to_vec());
    }

    pub fn after_success(&self, tally: &Tally, ends_round: bool) {
        if ends_round {
            self.run.last_round.set(self.committed.clone());
        }
        self.say_synced(tally);
    }

    /// A log that has nothing new asks for no commit, and its outputs are up to date all the same.
    pub fn while_reading(&self, tally: &Tally) {
        let is_quiet = match &self.committed {
            Some(committed) => committed == tally.outputs(),
            // A first copy that waits for a lock sends no rows either.
            None => tally.progress().rows == 0 && !self.copies_into(|_| true),
        };
        if self.plan.reads_log && is_quiet {
            self.say_synced(tally);
        }
    }

    /// Whether the round begins with a whole copy of a table of one of these outputs.
    fn copies_into(&self, is_meant: impl Fn(usize) -> bool) -> bool {
        self.plan.routes.iter().any(|route| is_meant(route.output) && route.target.delivery <= Delivery::Parts)
    }

    fn say_synced(&self, tally: &Tally) {
        if self.run.spec.streaming && !self.run.is_aside {
            (self.run.log)(Event::Synced(tally.gauge.lag().unwrap_or_default()));
        }
    }
}
