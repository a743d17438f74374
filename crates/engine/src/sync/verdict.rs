//! When the checks of a round are judged, and what a failure says.

use anyhow::Result;
use datakit_api::run_report::ChecksReport;

use super::writers::DestinationWriters;
use crate::{Event, checks::ChecksFailed};

impl DestinationWriters<'_> {
    /// When every row has been seen, and before any stale row is deleted.
    pub fn judge_counts(&mut self) -> Result<()> {
        for (index, output) in self.run.spec.outputs.iter().enumerate() {
            let Some(checks) = output.checks.as_ref().filter(|it| it.min_rows.is_some() || it.max_shrink.is_some())
            else {
                continue;
            };
            let (name, last) = (&output.dataset, self.run.last_rows.borrow().get(&output.dataset).copied());
            let kinds = Vec::from_iter(self.routes().filter(|it| it.output == index).map(|it| it.is_incremental));
            if kinds.contains(&true) || (kinds.is_empty() && self.run.connectors.state.is_some()) {
                self.tally
                    .note(format!("output {name:?}: minRows and maxShrink are not judged, as only new rows are read"));
                continue;
            }
            if checks.max_shrink.is_some() && last.is_none() {
                self.tally.note(format!("output {name:?}: maxShrink has no earlier success to compare with"));
            }
            self.checker.count(index, self.tally.rows(index), last);
        }
        self.judge_rows()
    }

    /// Before each commit.
    pub fn judge_rows(&mut self) -> Result<()> {
        self.checker.find_duplicates()?;
        if self.checker.has_failed() {
            return Err(self.failure(None));
        }
        self.declared_keys.judge()?;
        let warnings = self.checker.describe(false);
        // A stream's counts keep rising, and its round may never end.
        if self.round.flushes {
            warnings.iter().filter(|it| !self.warned.contains(it)).for_each(|it| (self.run.log)(Event::Note(it)));
        }
        self.warned = warnings;
        Ok(())
    }

    /// A run that has broken a check would do so again, whatever else has stopped it, such as the destination's own key.
    pub fn prefer_broken_check(&mut self, error: anyhow::Error) -> anyhow::Error {
        if error.is::<ChecksFailed>() || self.run.stop.is_requested() {
            return error;
        }
        drop(self.checker.find_duplicates());
        if self.checker.has_failed() {
            self.failure(Some(error))
        } else {
            self.declared_keys.judge().err().unwrap_or(error)
        }
    }

    fn failure(&self, cut_short_by: Option<anyhow::Error>) -> anyhow::Error {
        let wrote_nothing = self.plugins().is_empty() && !self.round.spans_commits();
        let report = ChecksReport { incomplete: cut_short_by.is_some(), wrote_nothing, ..self.checker.report() };
        let mut parts = self.checker.describe(true);
        parts.push(format!(
            "{}correct the data, or the check",
            if wrote_nothing { "nothing was written; " } else { "" }
        ));
        parts.extend(cut_short_by.map(|error| format!("more rows may break it, as the run ended early: {error:#}")));
        ChecksFailed { report, message: parts.join("; ") }.into()
    }
}
