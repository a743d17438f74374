//! `stallTimeout`: a built-in batch sync has no deadline while it moves.

use std::{cell::Cell, time::Duration};

use anyhow::{Result, anyhow};
use datakit_api::{duration, run_spec::RunSpec};
use datakit_connector::progress::take_movement;
use jiff::SignedDuration;
use tokio::time::{Instant, sleep};

use crate::stop::Stop;

const DEFAULT_TIMEOUT: SignedDuration = SignedDuration::from_mins(10);
const LOOK_INTERVAL: Duration = Duration::from_millis(250);

/// Gives `work` a stop that a stall requests too, so that it undoes what it can.
pub async fn guard<T>(spec: &RunSpec, signal: &Stop, work: impl AsyncFnOnce(&Stop) -> Result<T>) -> Result<T> {
    let Some(sync) = spec.sync.as_ref().filter(|_| spec.is_built_in_batch()) else {
        return signal.with_deadline(work(signal)).await;
    };
    let timeout = duration::optional(sync.stall_timeout.as_ref()).unwrap_or(DEFAULT_TIMEOUT);
    let (sender, stop) = Stop::on_request();
    let has_stalled = Cell::new(false);
    let watch = async {
        has_stalled.set(signal.unless_requested(stall(timeout.unsigned_abs())).await.is_some());
        sender.send_replace(true);
        std::future::pending().await
    };
    let outcome = tokio::select! {
        biased;
        never = watch => never,
        outcome = stop.with_deadline(work(&stop)) => outcome,
    };
    outcome.map_err(|error| {
        if !has_stalled.get() {
            return error;
        }
        let why = format!("nothing moved for {}", duration::format(timeout));
        let text = format!("{error:#}").replace(Stop::TOO_EARLY, &why);
        anyhow!("{text}; look for a lock or an open transaction that it waits for, or raise spec.stallTimeout")
    })
}

async fn stall(timeout: Duration) {
    let mut moved = Instant::now();
    while moved.elapsed() < timeout {
        sleep(LOOK_INTERVAL).await;
        if take_movement() {
            moved = Instant::now();
        }
    }
}
