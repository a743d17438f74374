//! What a round has written, for the log and the report.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use datakit_api::run_report::{OutputReport, RunReport, TableReport};
use datakit_connector::{RowCounts, progress::Gauge};
use xxhash_rust::xxh3::xxh3_64;

use super::{notes::GroupedNotes, plan::Plan};
use crate::{Event, Log, Progress};

/// More would not fit in a report. The log has them all.
const MAX_NOTES: usize = 64;
const LEAST_INTERVAL: Duration = Duration::from_millis(500);

pub struct Tally<'a> {
    log: Log<'a>,
    report: RunReport,
    /// By output and table.
    counts: BTreeMap<(String, String), RowCounts>,
    started: Instant,
    /// For the sources to say how far they have got.
    pub gauge: Gauge,
    shown: Instant,
    errors: Vec<String>,
    notes: GroupedNotes,
}

impl<'a> Tally<'a> {
    pub fn new(plan: &Plan, outputs: usize, log: Log<'a>) -> Tally<'a> {
        let report = RunReport { outputs: vec![OutputReport::default(); outputs], ..RunReport::default() };
        let notes = GroupedNotes::about(plan.routes.iter().map(|route| route.target.name.clone()));
        let mut tally = Tally {
            log,
            report,
            counts: BTreeMap::new(),
            started: Instant::now(),
            gauge: Gauge::default(),
            shown: Instant::now(),
            errors: Vec::new(),
            notes,
        };
        // Without a cursor, no rows means an empty table, and not an unchanged one.
        for route in plan.routes.iter().filter(|route| !route.is_incremental && !route.is_template) {
            // Two windows that are both empty may each have deleted rows.
            let window = route.target.window.as_ref().map(|window| xxh3_64(&window.end().to_le_bytes()));
            tally.add(route.output, 0, 0, window.unwrap_or(0));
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

    pub fn outputs(&self) -> &[OutputReport] {
        &self.report.outputs
    }

    pub fn note(&mut self, note: String) {
        if self.notes.add(&note) {
            (self.log)(Event::Note(&note));
        }
    }

    /// An allowed error goes first, so that it is the last note to be dropped.
    pub fn note_error(&mut self, error: String) {
        if !self.errors.contains(&error) {
            (self.log)(Event::Note(&error));
            self.errors.insert(0, error);
            self.errors.truncate(MAX_NOTES);
        }
    }

    pub fn progress(&self) -> Progress {
        Progress {
            rows: self.report.rows,
            bytes: self.report.bytes,
            elapsed: self.started.elapsed(),
            fraction: self.gauge.fraction(),
            lag: self.gauge.lag(),
        }
    }

    /// It may be called at any rate.
    pub fn show_progress(&mut self) {
        if self.shown.elapsed() >= LEAST_INTERVAL {
            self.shown = Instant::now();
            (self.log)(Event::Progress(self.progress()));
        }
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
        self.report.notes = self.errors.into_iter().chain(self.notes.lines()).take(MAX_NOTES).collect();
        self.report.tables = self.counts.into_iter().map(table).collect();
        self.report
    }
}
