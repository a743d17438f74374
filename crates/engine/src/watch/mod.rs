//! `watch`: looks at one Store until something differs from what the operator knows, and says what.

mod look;
mod news;

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use datakit_api::{Watch, WatchReport};

use self::news::{News, Observer};
use super::{Engine, connectors::Connectors};

/// A pod's variables are fixed, so only a new pod finds that a Secret has been corrected.
const LOOKS_WHILE_FAILING: u32 = 10;
const LONGEST_WHILE_FAILING: Duration = Duration::from_secs(300);

/// `clean` takes the credentials out of an error.
pub async fn run(engine: &Engine<'_>, clean: impl Fn(&anyhow::Error) -> String) -> Result<WatchReport> {
    let spec = engine.spec.watch.as_ref().context("the run spec is not that of a watcher")?;
    anyhow::ensure!(spec.datasets.len() == engine.spec.inputs.len(), "the run spec has a token for each input");
    let (connectors, started) = (Connectors::connect(engine).await?, Instant::now());
    let mut observers = Vec::from_iter(spec.datasets.iter().map(Observer::new));
    let shortest = spec.datasets.iter().map(|it| it.watch.interval()).fold(Watch::DEFAULT_INTERVAL, Duration::min);
    let is_failing =
        spec.datasets.iter().any(|it| it.error.is_some()) || spec.slots.iter().any(|it| it.error.is_some());
    let mut slots_due = spec.slots.as_ref().map(|_| Duration::ZERO);
    loop {
        let (now, mut news) = (started.elapsed(), News::default());
        let due = Vec::from_iter((0..observers.len()).filter(|index| observers[*index].due <= now));
        let wanted =
            Vec::from_iter(due.iter().map(|index| (&engine.spec.inputs[*index], &spec.datasets[*index].watch)));
        for (index, found) in due.into_iter().zip(look::tokens(&connectors, &wanted, &clean).await) {
            news.datasets.extend(observers[index].see(found, now).map(|found| (index, found)));
        }
        if let Some(known) = spec.slots.as_ref().filter(|_| slots_due.is_some_and(|due| due <= now)) {
            news.compare_slots(known, look::slots(&connectors, known, &clean).await);
            slots_due = Some(now + shortest);
        }
        let report = news.report();
        let has_failed_enough = is_failing && now >= (shortest * LOOKS_WHILE_FAILING).min(LONGEST_WHILE_FAILING);
        if report != WatchReport::default() || has_failed_enough {
            return Ok(report);
        }
        let next = observers.iter().map(|observer| observer.due).chain(slots_due).min().unwrap_or(now + shortest);
        let next = if is_failing { next.min(LONGEST_WHILE_FAILING) } else { next };
        tokio::time::sleep(next.saturating_sub(started.elapsed())).await;
    }
}
