//! What a round has written, for the log and the report.

use std::{collections::BTreeMap, time::Instant};

use datakit_api::run_report::{OutputReport, RunReport, TableReport};
use datakit_connector::RowCounts;

use super::plan::Plan;
use crate::{Event, Log, Progress};

/// More would not fit in a report. The log has them all.
const MAX_NOTES: usize = 64;

pub struct Tally<'a> {
    log: Log<'a>,
    report: RunReport,
    /// By output and table.
    counts: BTreeMap<(String, String), RowCounts>,
    started: Instant,
}

impl<'a> Tally<'a> {
    pub fn new(plan: &Plan, outputs: usize, log: Log<'a>) -> Tally<'a> {
        let report = RunReport { outputs: vec![OutputReport::default(); outputs], ..RunReport::default() };
        let mut tally = Tally { log, report, counts: BTreeMap::new(), started: Instant::now() };
        // Without a cursor, no rows means an empty table, and not an unchanged one.
        for route in plan.routes.iter().filter(|route| !route.is_incremental && !route.is_template) {
            tally.add(route.output, 0, 0, 0);
        }
        plan.notes.iter().for_each(|note| tally.note(note.clone()));
        plan.errors.iter().for_each(|error| tally.note_error(error.clone()));
        tally
    }

    pub fn add(&mut self, output: usize, rows: usize, bytes: usize, hash: u64) {
        let OutputReport(count, fingerprint) = &mut self.report.outputs[output];
        *count += rows as u64;
        *fingerprint = Some(fingerprint.unwrap_or(0).wrapping_add(hash));
        self.report.rows += rows as u64;
        self.report.bytes += bytes as u64;
    }

    pub fn count(&mut self, dataset: &str, table: String, counts: RowCounts) {
        *self.counts.entry((dataset.into(), table)).or_default() += counts;
    }

    pub fn rows(&self, output: usize) -> u64 {
        self.report.outputs[output].rows()
    }

    pub fn note(&mut self, note: String) {
        self.insert_note(self.report.notes.len(), note);
    }

    /// An allowed error goes first, so that it is the last note to be dropped.
    pub fn note_error(&mut self, error: String) {
        self.insert_note(0, error);
    }

    pub fn progress(&self) -> Progress {
        Progress { rows: self.report.rows, bytes: self.report.bytes, elapsed: self.started.elapsed() }
    }

    pub fn into_report(mut self) -> RunReport {
        // Odd weights keep the outputs apart, and let the totals of shards add up as their outputs do.
        let weighted = (self.report.outputs.iter().zip((1..).step_by(2)))
            .filter_map(|(OutputReport(_, fingerprint), weight)| Some((*fingerprint)?.wrapping_mul(weight)));
        self.report.fingerprint = weighted.reduce(u64::wrapping_add);
        let table = |((dataset, table), RowCounts { inserted, updated, deleted })| TableReport {
            dataset,
            table,
            inserted,
            updated,
            deleted,
        };
        self.report.tables = self.counts.into_iter().map(table).collect();
        self.report
    }

    fn insert_note(&mut self, position: usize, note: String) {
        if !self.report.notes.contains(&note) {
            (self.log)(Event::Note(&note));
            self.report.notes.insert(position, note);
            self.report.notes.truncate(MAX_NOTES);
        }
    }
}
