//! Logs what a stream has committed, for the operator to read.

use std::{
    cell::{Cell, RefCell},
    io::{self, Write},
    time::{Duration, Instant, SystemTime},
};

use datakit_api::{run_spec::RunSpec, stream_report::StreamReport};
use datakit_engine::Event;

const TICK: Duration = Duration::from_millis(500);
const LEAST_INTERVAL: Duration = Duration::from_secs(5);
/// The operator reads only the end of the log, so a report is repeated even if it is the same.
const MOST_INTERVAL: Duration = Duration::from_secs(60);

pub struct CommitLog<'a> {
    spec: &'a RunSpec,
    report: RefCell<StreamReport>,
    rows: Cell<u64>,
}

impl<'a> CommitLog<'a> {
    pub fn new(spec: &'a RunSpec) -> Self {
        let now = SystemTime::now().try_into().unwrap_or_default();
        let report = StreamReport { started_at: now, active_at: now, ..StreamReport::default() };
        CommitLog { spec, report: report.into(), rows: Cell::new(0) }
    }

    pub fn note(&self, event: &Event) {
        let mut report = self.report.borrow_mut();
        let now = SystemTime::now();
        match *event {
            Event::Changed(output) => {
                *report.changes.entry(self.spec.outputs[output].dataset.clone()).or_default() += 1;
            }
            Event::Synced(lag) => {
                // The process before this one may have died between a commit and its report.
                for output in &self.spec.outputs {
                    report.changes.entry(output.dataset.clone()).or_insert(1);
                }
                report.synced_at = report.synced_at.max(now.checked_sub(lag).and_then(|time| time.try_into().ok()));
            }
            Event::Progress(progress) if self.rows.replace(progress.rows) != progress.rows => {}
            _ => return,
        }
        report.active_at = now.try_into().unwrap_or_default();
    }

    /// Logs reports until `sync` ends, and then a last one.
    pub async fn during<T>(&self, sync: impl Future<Output = T>) -> T {
        if !self.spec.streaming {
            return sync.await;
        }
        let reports = async {
            loop {
                let (printed, at) = (self.print(), Instant::now());
                while !self.is_due(&printed, at.elapsed()) {
                    tokio::time::sleep(TICK).await;
                }
            }
        };
        let outcome = tokio::select! {
            outcome = sync => outcome,
            never = reports => never,
        };
        self.print();
        outcome
    }

    fn is_due(&self, printed: &StreamReport, elapsed: Duration) -> bool {
        let report = self.report.borrow();
        let is_first_commit = printed.synced_at.is_none() && report.synced_at.is_some();
        is_first_commit || elapsed >= if *report == *printed { MOST_INTERVAL } else { LEAST_INTERVAL }
    }

    /// It has only times, counts and DataSets' names, and must not pass the scrubber: a short password could match one.
    fn print(&self) -> StreamReport {
        let report = self.report.borrow().clone();
        _ = io::stderr().write_all(format!("{}\n", report.encode()).as_bytes());
        report
    }
}
