//! The attempts that have left `status.history`. The operator holds every status in memory, and the API server parses
//! it at each write, so they are one short string: the base64 of a deflated JSON array of [`PastRun`], newest first.

use std::io::{Read, Write};

use base64::{Engine, prelude::BASE64_STANDARD_NO_PAD};
use flate2::{Compression, read::DeflateDecoder, write::DeflateEncoder};
use jiff::{SignedDuration, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::{Cause, OutputRows, Phase, Run};
use crate::{is_default, limits};

const MESSAGE_BYTES: usize = 200;
/// Far more than the limits let in. It keeps an edited status from inflating without end.
const MAX_JSON_BYTES: u64 = 1 << 20;

/// Older attempts, in at most [`limits::COMPRESSED_RUN_BYTES`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct CompressedRuns(String);

/// A stored format.
#[skip_serializing_none]
#[derive(Serialize, Deserialize)]
struct PastRun {
    number: i64,
    /// In seconds since 1970.
    started: i64,
    seconds: i64,
    attempt: u32,
    cause: Cause,
    phase: Phase,
    reason: Option<String>,
    message: Option<String>,
    /// How many seconds the slot was before the start.
    late: Option<i64>,
    rows: Option<i64>,
    #[serde(default, skip_serializing_if = "is_default")]
    outputs: Vec<OutputRows>,
}

impl CompressedRuns {
    /// Adds `newer`, which are newest first, and drops the oldest that no longer fit.
    pub fn add(&mut self, newer: &[Run]) {
        let mut runs = Vec::from_iter(newer.iter().map(PastRun::of).chain(self.decode().unwrap_or_default()));
        runs.truncate(limits::COMPRESSED_RUNS);
        self.0 = loop {
            match encode(&runs) {
                Some(text) if text.len() <= limits::COMPRESSED_RUN_BYTES => break text,
                _ if runs.pop().is_none() => return,
                _ => {}
            }
        };
    }

    /// Newest first, each with the Job that `job_name` gives its number. None if the text was damaged.
    pub fn runs(&self, job_name: impl Fn(i64) -> String) -> Option<Vec<Run>> {
        self.decode()?.into_iter().map(|past| past.into_run(&job_name)).collect()
    }

    fn decode(&self) -> Option<Vec<PastRun>> {
        if self.0.is_empty() {
            return Some(Vec::new());
        }
        let (deflated, mut json) = (BASE64_STANDARD_NO_PAD.decode(&self.0).ok()?, Vec::new());
        DeflateDecoder::new(deflated.as_slice()).take(MAX_JSON_BYTES).read_to_end(&mut json).ok()?;
        serde_json::from_slice(&json).ok()
    }
}

fn encode(runs: &[PastRun]) -> Option<String> {
    let mut encoder = DeflateEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(&serde_json::to_vec(runs).ok()?).ok()?;
    Some(BASE64_STANDARD_NO_PAD.encode(encoder.finish().ok()?))
}

impl PastRun {
    fn of(run: &Run) -> PastRun {
        let clip = |text: &str| match text.len() > MESSAGE_BYTES {
            true => format!("{}...", &text[..text.floor_char_boundary(MESSAGE_BYTES)]),
            false => text.into(),
        };
        PastRun {
            number: run.number,
            started: run.started_at.as_second(),
            seconds: run.duration().unwrap_or_default().as_secs(),
            attempt: run.attempt,
            cause: run.cause,
            phase: run.phase,
            reason: run.reason.clone(),
            message: run.message_without_log_hint().map(clip),
            late: run.slot.map(|slot| run.started_at.duration_since(slot).as_secs()),
            rows: run.rows,
            outputs: run.outputs.clone(),
        }
    }

    fn into_run(self, job_name: impl Fn(i64) -> String) -> Option<Run> {
        let PastRun { number, started, seconds, attempt, cause, phase, reason, message, late, rows, outputs } = self;
        let started_at = Timestamp::from_second(started).ok()?;
        let finished_at = Some(started_at.checked_add(SignedDuration::from_secs(seconds)).ok()?);
        let slot = late.and_then(|late| started_at.checked_sub(SignedDuration::from_secs(late)).ok());
        let job = job_name(number);
        Some(Run {
            job,
            number,
            attempt,
            cause,
            slot,
            phase,
            started_at,
            finished_at,
            reason,
            message,
            rows,
            outputs,
            ..Run::default()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hourly(number: i64, random: &mut fastrand::Rng) -> Run {
        let slot = Timestamp::from_second(1_800_000_000 + number * 3600).unwrap();
        Run {
            job: format!("t-{number}"),
            number,
            attempt: 1,
            cause: Cause::Schedule,
            slot: Some(slot),
            phase: Phase::Succeeded,
            started_at: slot,
            finished_at: Some(slot + SignedDuration::from_secs(random.i64(20..200))),
            reason: Some("Completed".into()),
            rows: Some(random.i64(1_000_000..2_000_000)),
            ..Run::default()
        }
    }

    fn read(compressed: &CompressedRuns) -> Vec<Run> {
        compressed.runs(|number| format!("t-{number}")).unwrap()
    }

    #[test]
    fn over_a_day_of_hourly_runs_fits() {
        let (mut random, mut compressed) = (fastrand::Rng::with_seed(1), CompressedRuns::default());
        let mut all = Vec::new();
        for number in 1..=120 {
            all.insert(0, hourly(number, &mut random));
            compressed.add(&all[..1]);
        }
        let kept = read(&compressed);
        assert!(kept.len() >= 40 && kept == all[..kept.len()], "{}", kept.len());
    }

    #[test]
    fn the_newest_are_kept_within_the_limit_whatever_they_hold() {
        let (mut random, mut compressed) = (fastrand::Rng::with_seed(2), CompressedRuns::default());
        for number in 1..=60 {
            let message = String::from_iter((0..random.usize(0..1000)).map(|_| random.char('\0'..'\u{2000}')));
            let output = |n| OutputRows { dataset: format!("output-{n}").into(), rows: random.i64(0..) };
            let outputs = (0..number as usize % limits::COUNTED_OUTPUTS).map(output).collect();
            compressed.add(&[Run { message: Some(message), outputs, ..hourly(number, &mut random) }]);
            let numbers = Vec::from_iter(read(&compressed).iter().map(|run| run.number));
            assert!(compressed.0.len() <= limits::COMPRESSED_RUN_BYTES && !numbers.is_empty());
            assert_eq!(numbers, Vec::from_iter((1..=number).rev().take(numbers.len())));
        }
    }

    #[test]
    fn a_stored_text_opens_and_a_damaged_one_is_replaced() {
        let stored = read(&CompressedRuns("TY0xDsIwDEXv8ucMtAygrByBsergJhYdmiaqHTFUuTumAoSn5/e/7GHHWtPEG/zFQZQ25QjfXU+fMckhr1FM9g6kyqkovHGgKgwPCTPHujAcykyHutcQmKOdctiYJK8mbzmVhfWQiUXo8a4m2xZSw7N181MOyFVLVeNhRyS1q/YThG+la+4/mH5B38Y2vgA".into()));
        assert_eq!(
            serde_json::json!(stored),
            serde_json::json!([{
                "id": "", "job": "t-7", "number": 7, "attempt": 2, "cause": "schedule", "slot": "2027-01-15T07:59:57Z",
                "phase": "Succeeded", "startedAt": "2027-01-15T08:00:00Z", "finishedAt": "2027-01-15T08:00:12Z",
                "reason": "Completed", "message": "m", "rows": 3,
                "outputs": [{"dataset": "a", "rows": 1}, {"dataset": "b", "rows": 2}],
            }])
        );
        let mut damaged = CompressedRuns("not base64!".into());
        assert_eq!(damaged.runs(|_| String::new()), None);
        damaged.add(&stored);
        assert_eq!(read(&damaged), stored);
    }
}
