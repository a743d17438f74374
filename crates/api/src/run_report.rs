//! What the runner tells the operator, in a container's termination message.

use std::{collections::BTreeMap, fmt};

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::{CheckFailure, WatchReport, is_default, status::VerificationResult};

/// The kubelet keeps this much of a termination message, and less when a pod has over three containers: it shares
/// 12 KiB among them.
pub const MAX_BYTES: usize = 4096;
const MAX_POD_BYTES: usize = 12 * 1024;
const ELLIPSIS: &str = "...";

/// The size of a termination message in a pod of so many containers, init containers included.
pub fn room(containers: usize) -> usize {
    MAX_BYTES.min(MAX_POD_BYTES / containers.max(1))
}

/// How one pod's work went.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RunReport {
    /// Rows written, over all outputs.
    #[serde(default, skip_serializing_if = "is_default")]
    pub rows: u64,
    /// Their size in memory.
    #[serde(default, skip_serializing_if = "is_default")]
    pub bytes: u64,
    /// Over all outputs. It stands in for theirs when `outputs` did not fit.
    pub fingerprint: Option<u64>,
    /// In the order of the run spec's outputs: all of them, or none if they did not fit.
    #[serde(default, skip_serializing_if = "is_default")]
    pub outputs: Vec<OutputReport>,
    /// What became of the rows of each table whose destination can tell. If they do not all fit, as many as do of
    /// those that changed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub tables: Vec<TableReport>,
    /// Why the run failed, free of credentials.
    pub error: Option<String>,
    /// The error is only that this shard was told to stop, or that another has failed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_stopped: bool,
    /// What a user should know of a run that succeeded: columns left out, errors allowed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub notes: Vec<String>,
    /// The checks that were not met. In a run that failed, it is there only if they are the cause.
    pub checks: Option<Box<ChecksReport>>,
    /// All that a watcher reports.
    pub watch: Option<Box<WatchReport>>,
    /// All that `verify` reports.
    pub verification: Option<Box<VerificationReport>>,
}

/// How the outputs compare with the source.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VerificationReport {
    /// Over all tables.
    pub result: VerificationResult,
    /// Tables and counts, and no row's values.
    pub summary: String,
}

/// What a run did to the rows of one table.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TableReport {
    /// The output.
    pub dataset: String,
    /// Its name at the destination.
    pub table: String,
    /// New rows.
    pub inserted: u64,
    /// Rows that differed.
    pub updated: u64,
    /// Rows that went.
    pub deleted: u64,
}

impl TableReport {
    /// Whether any row is other than it was.
    pub fn is_changed(&self) -> bool {
        [self.inserted, self.updated, self.deleted] != [0; 3]
    }
}

impl fmt::Display for TableReport {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let TableReport { table, inserted, updated, deleted, .. } = self;
        write!(out, "{table}: {inserted} inserted, {updated} updated, {deleted} deleted")
    }
}

/// The checks that a run did not meet.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ChecksReport {
    /// By DataSet.
    #[serde(default, skip_serializing_if = "is_default")]
    pub failures: BTreeMap<String, Vec<CheckFailure>>,
    /// A check that is not listed may not have passed: the run ended early, or the list did not fit.
    #[serde(default, skip_serializing_if = "is_default")]
    pub incomplete: bool,
    /// The run failed, and left every destination as it was.
    #[serde(default, skip_serializing_if = "is_default")]
    pub wrote_nothing: bool,
}

impl ChecksReport {
    /// As much as fits in `room` bytes. Each DataSet gets its first failure before any gets its second.
    fn within(&self, room: usize) -> ChecksReport {
        let fits = |report: &ChecksReport| serde_json::to_vec(report).is_ok_and(|json| json.len() <= room);
        if fits(self) {
            return self.clone();
        }
        let mut kept = ChecksReport { failures: BTreeMap::new(), incomplete: true, ..*self };
        let mut ranked = Vec::from_iter(self.failures.iter().flat_map(|(dataset, failures)| {
            failures.iter().enumerate().map(move |(rank, failure)| (rank, dataset, failure))
        }));
        ranked.sort_by_key(|(rank, ..)| *rank);
        for (_, dataset, failure) in ranked {
            let mut more = kept.clone();
            more.failures.entry(dataset.clone()).or_default().push(failure.clone());
            if fits(&more) {
                kept = more;
            }
        }
        kept
    }
}

/// Rows, and an order-independent fingerprint of them. Those of several shards combine by wrapping addition.
///
/// No fingerprint means that the output is known not to have changed: an incremental sync found nothing new.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct OutputReport(pub u64, pub Option<u64>);

impl OutputReport {
    /// The rows that were written.
    pub fn rows(&self) -> u64 {
        self.0
    }

    /// Their fingerprint, unless the output is known not to have changed.
    pub fn fingerprint(&self) -> Option<u64> {
        self.1
    }
}

impl RunReport {
    /// None if the message is no report.
    pub fn decode(message: &str) -> Option<RunReport> {
        serde_json::from_str(message).ok()
    }

    /// JSON of at most `room` bytes. Checks may take half. Then come the error, the outputs, and what fits of the notes
    /// and of the tables.
    pub fn encode(&self, room: usize) -> String {
        let mut kept =
            RunReport { outputs: Vec::new(), tables: Vec::new(), notes: Vec::new(), error: None, ..self.clone() };
        kept.checks = self.checks.as_ref().map(|checks| Box::new(checks.within(room / 2)));
        if let Some(error) = &self.error {
            kept.add_within(room, error, |report, text| report.error = Some(text));
        }
        let with_outputs = RunReport { outputs: self.outputs.clone(), ..kept.clone() };
        if with_outputs.json().len() <= room {
            kept = with_outputs;
        }
        for note in &self.notes {
            if !kept.add_within(room, note, |report, text| report.notes.push(text)) {
                break;
            }
        }
        kept.add_tables_within(room, &self.tables);
        Some(kept.json()).filter(|json| json.len() <= room).unwrap_or_else(|| "{}".into())
    }

    fn add_tables_within(&mut self, room: usize, tables: &[TableReport]) {
        self.tables = tables.to_vec();
        if self.json().len() <= room {
            return;
        }
        self.tables.clear();
        for table in tables.iter().filter(|table| table.is_changed()) {
            self.tables.push(table.clone());
            if self.json().len() > room {
                self.tables.pop();
                return;
            }
        }
    }

    /// Adds `text`, or as much of its start and its end as fits. Says whether it went in whole.
    fn add_within(&mut self, room: usize, text: &str, add: impl Fn(&mut RunReport, String)) -> bool {
        let with = |length: usize| {
            let mut report = self.clone();
            add(&mut report, shorten(text, length));
            Some(report).filter(|report| report.json().len() <= room)
        };
        if let Some(whole) = with(text.len()) {
            *self = whole;
            return true;
        }
        let lengths: Vec<usize> = (1..text.len().min(room)).collect();
        if let Some(report) = with(lengths.partition_point(|length| with(*length).is_some())) {
            *self = report;
        }
        false
    }

    fn json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }
}

/// The start of an error says where, and its end says why.
fn shorten(text: &str, length: usize) -> String {
    if text.len() <= length {
        return text.into();
    }
    let (head, tail) =
        (text.floor_char_boundary(length - length / 3), text.ceil_char_boundary(text.len() - length / 3));
    [&text[..head], ELLIPSIS, &text[tail..]].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn containers_share_the_room() {
        assert_eq!([2, 3, 4, 12].map(room), [4096, 4096, 3072, 1024]);
    }

    #[test]
    fn a_long_error_keeps_its_start_and_its_end() {
        let report = RunReport { error: Some(format!("where{}why", "\n".repeat(9000))), ..RunReport::default() };
        let error = RunReport::decode(&report.encode(200)).unwrap().error.unwrap();
        assert!(error.starts_with("where") && error.contains(ELLIPSIS) && error.ends_with("why"), "{error}");
    }

    #[test]
    fn failed_checks_that_do_not_fit_are_known_to_be_missing() {
        let failures = vec![CheckFailure { column: Some("c".repeat(50)), ..CheckFailure::default() }; 40];
        let failures = [("a".into(), failures.clone()), ("b".into(), failures)].into();
        let checks = Some(Box::new(ChecksReport { failures, ..ChecksReport::default() }));
        let report = RunReport { error: Some("e".repeat(9000)), checks, ..RunReport::default() };
        let read = RunReport::decode(&report.encode(1024)).unwrap();
        let checks = read.checks.unwrap();
        assert!(read.error.is_some() && checks.incomplete && checks.failures.keys().eq(["a", "b"]));
    }

    #[test]
    fn tables_take_the_room_that_is_left_and_those_that_changed_come_first() {
        let table =
            |number: u64| TableReport { table: format!("t{number}"), updated: number % 2, ..Default::default() };
        let report = |count: u64| RunReport {
            outputs: vec![OutputReport(7, Some(1))],
            tables: (0..count).map(table).collect(),
            notes: vec!["a note".into()],
            ..RunReport::default()
        };
        assert_eq!(RunReport::decode(&report(4).encode(MAX_BYTES)).unwrap(), report(4));
        let read = RunReport::decode(&report(2000).encode(MAX_BYTES)).unwrap();
        assert!(read.tables.len() > 40 && read.tables.iter().all(TableReport::is_changed));
        assert_eq!(RunReport { tables: Vec::new(), ..read }, report(0));
    }

    #[test]
    fn any_report_fits_and_keeps_what_matters_most() {
        let mut random = fastrand::Rng::with_seed(9);
        let text = |random: &mut fastrand::Rng| -> String {
            (0..random.usize(0..400)).map(|_| random.choice(['a', '"', '\u{1}', 'é', '😀']).unwrap()).collect()
        };
        for _ in 0..300 {
            let report = RunReport {
                rows: random.u64(..),
                bytes: random.u64(..),
                fingerprint: Some(random.u64(..)),
                outputs: vec![OutputReport(7, Some(u64::MAX)); random.usize(0..100)],
                error: random.bool().then(|| text(&mut random)),
                notes: (0..random.usize(0..4)).map(|_| text(&mut random)).collect(),
                ..RunReport::default()
            };
            let room = random.usize(150..=MAX_BYTES);
            let encoded = report.encode(room);
            let read = RunReport::decode(&encoded).unwrap();
            assert!(encoded.len() <= room);
            assert_eq!((read.rows, read.fingerprint), (report.rows, report.fingerprint));
            assert_eq!(read.error.is_some(), report.error.is_some());
            let without_notes = RunReport { notes: Vec::new(), ..report.clone() };
            assert!(read.outputs == report.outputs || (read.outputs.is_empty() && without_notes.json().len() > room));
            assert_eq!(read == report, report.json().len() <= room);
        }
    }
}
