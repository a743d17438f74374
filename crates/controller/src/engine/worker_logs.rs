//! When the logs of streams' workers are read, and what was found there. It is all that the operator polls.

use std::collections::{BTreeMap, BTreeSet};

use datakit_api::{Kind, stream_report::StreamReport};
use datakit_planner::{
    resolve::{Id, Key},
    trigger::WorkerLogs,
};
use jiff::{SignedDuration, Timestamp};

use super::{Engine, work_queue::Priority};

/// It bounds how often a stream advances a revision.
const READ_INTERVAL: SignedDuration = SignedDuration::from_secs(10);
/// Time for a worker that has just started to commit.
const FIRST_READ_AFTER: SignedDuration = SignedDuration::from_secs(2);

/// A log that is to be read. [`Engine::take_in_log`] must be told how it went.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogRead {
    /// The stream.
    pub transform: Key,
    /// One of its pods.
    pub pod: String,
}

#[derive(Default)]
pub(super) struct LogReads {
    /// By Transform.
    pub found: BTreeMap<Key, WorkerLogs>,
    /// Each is queued, or is being read.
    followed: BTreeSet<LogRead>,
    queue: BTreeSet<(Timestamp, LogRead)>,
}

impl Engine {
    /// The read that has been due for the longest.
    pub fn take_log_read(&mut self, now: Timestamp) -> Option<LogRead> {
        // After the clock has gone back, every read would seem to be far off.
        while self.next_log_read().is_some_and(|due| due <= now || due > now + READ_INTERVAL) {
            let (_, read) = self.log_reads.queue.pop_first()?;
            let mut pods = self.children.get(&read.transform).into_iter().flat_map(|children| &children.pods);
            if pods.any(|pod| pod.name == read.pod && pod.is_committing_worker()) {
                return Some(read);
            }
            self.log_reads.forget(&read);
        }
        None
    }

    /// When the next is due.
    pub fn next_log_read(&self) -> Option<Timestamp> {
        self.log_reads.queue.first().map(|(due, _)| *due)
    }

    /// Takes the end of the log, or why it could not be read.
    pub fn take_in_log(&mut self, read: LogRead, tail: Result<String, String>, now: Timestamp) {
        let log = self.log_reads.found.entry(read.transform.clone()).or_default().entry(read.pod.clone()).or_default();
        log.report = tail.as_deref().ok().and_then(StreamReport::last_in).or(log.report.take());
        log.error = tail.err();
        self.work_queue.wake(&Id::new(Kind::Transform, &read.transform), Priority::Low);
        self.log_reads.queue.insert((now + READ_INTERVAL, read));
    }

    pub(super) fn follow_workers(&mut self, key: &Key, now: Timestamp) {
        let pods = self.children.get(key).into_iter().flat_map(|children| &children.pods);
        for pod in pods.filter(|pod| pod.is_committing_worker()) {
            let read = LogRead { transform: key.clone(), pod: pod.name.clone() };
            if self.log_reads.followed.insert(read.clone()) {
                self.log_reads.queue.insert((now + FIRST_READ_AFTER, read));
            }
        }
    }
}

impl LogReads {
    fn forget(&mut self, read: &LogRead) {
        self.followed.remove(read);
        let Some(logs) = self.found.get_mut(&read.transform) else { return };
        logs.remove(&read.pod);
        if logs.is_empty() {
            self.found.remove(&read.transform);
        }
    }
}
