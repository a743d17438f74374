//! Which of the things that a watcher sees are worth a report. Times count from its start.

use std::{collections::BTreeMap, time::Duration};

use datakit_api::{WatchReport, WatchedData, WatchedSlots, error_digest, run_report};

/// A stream's lag comes and goes below this, and each report costs a new pod.
const SMALL_LAG: u64 = 16 << 20;
/// Leaves room for what a termination message has around the report.
const REPORT_BYTES: usize = run_report::MAX_BYTES - 64;

/// A token, or an error.
pub type Found = Result<String, String>;

pub struct Observer<'a> {
    known: &'a WatchedData,
    pub due: Duration,
    /// A new token, and since when it has been the same.
    candidate: Option<(String, Duration)>,
}

impl Observer<'_> {
    pub fn new(known: &WatchedData) -> Observer<'_> {
        Observer { known, due: Duration::ZERO, candidate: None }
    }

    /// Returns what to report, if anything.
    pub fn see(&mut self, found: Found, now: Duration) -> Option<Found> {
        let (WatchedData { watch, token: known, error: known_error }, candidate) = (self.known, self.candidate.take());
        self.due = now + watch.interval();
        let token = match found {
            Ok(token) => token,
            Err(error) => return (*known_error != Some(error_digest(&error))).then_some(Err(error)),
        };
        // A job removes its marker before it writes again.
        let is_same =
            known.as_ref().is_some_and(|known| *known == token || (token.is_empty() && watch.marker.is_some()));
        if !is_same {
            let since = candidate.filter(|(earlier, _)| *earlier == token).map_or(now, |(_, since)| since);
            if now >= since + watch.quiet_period() || token.is_empty() && known.is_none() {
                return Some(Ok(token));
            }
            (self.due, self.candidate) = (self.due.min(since + watch.quiet_period()), Some((token, since)));
        }
        known_error.as_ref().map(|_| Ok(known.clone().unwrap_or_default()))
    }
}

/// One look at the replication slots.
#[derive(Default)]
pub struct Slots {
    pub lags: BTreeMap<String, u64>,
    /// The positions of those that are this Store's and have no reader.
    pub idle: BTreeMap<String, u64>,
    pub dropped: Vec<String>,
    /// Why one could not be dropped.
    pub error: Option<String>,
}

#[derive(Default)]
pub struct News {
    pub datasets: Vec<(usize, Found)>,
    /// All that there is to say of slots, whether or not it fits.
    slots: WatchReport,
}

impl News {
    pub fn compare_slots(&mut self, known: &WatchedSlots, found: Result<Slots, String>) {
        let mut news = WatchReport::default();
        match found {
            Err(error) => news.slot_error = Some(error),
            Ok(Slots { lags, idle, dropped, error }) => {
                let has_moved = |before: u64, now: u64| {
                    now >= (2 * before).max(SMALL_LAG) || (before >= SMALL_LAG && now < before / 4)
                };
                let moved =
                    lags.iter().filter(|(slot, lag)| known.lags.get(*slot).is_none_or(|it| has_moved(*it, **lag)));
                let gone = known.lags.keys().filter(|slot| !lags.contains_key(*slot)).map(|slot| (slot.clone(), None));
                news.slots = Some(moved.map(|(slot, lag)| (slot.clone(), Some(*lag))).chain(gone).collect());
                for (name, slot) in &known.unclaimed {
                    let position = idle.get(name).copied();
                    if position != slot.position {
                        news.idle_slots.insert(name.clone(), position);
                    }
                }
                news.dropped_slots = dropped;
                news.slot_error = error;
            }
        }
        let differs = news.slots.as_ref().is_some_and(|slots| !slots.is_empty())
            || !news.idle_slots.is_empty()
            || news.slot_error.as_deref().map(error_digest) != known.error;
        if differs || known.must_report {
            self.slots = news;
        }
    }

    /// As much as fits in a termination message. They go in the order of their tokens, so that none is always last.
    pub fn report(mut self) -> WatchReport {
        let mut report = WatchReport::default();
        let mut add = |change: &dyn Fn(&mut WatchReport)| {
            let mut more = report.clone();
            change(&mut more);
            if serde_json::to_vec(&more).is_ok_and(|json| json.len() <= REPORT_BYTES) {
                report = more;
            }
        };
        add(&|report| {
            report.slots = self.slots.slots.as_ref().map(|_| BTreeMap::new());
            report.slot_error = self.slots.slot_error.clone();
            report.dropped_slots = self.slots.dropped_slots.clone();
        });
        for (slot, lag) in self.slots.slots.iter().flatten() {
            add(&|report| _ = report.slots.get_or_insert_default().insert(slot.clone(), *lag));
        }
        for (slot, position) in &self.slots.idle_slots {
            add(&|report| _ = report.idle_slots.insert(slot.clone(), *position));
        }
        self.datasets.sort_by_key(|(_, found)| found.clone());
        for (index, found) in &self.datasets {
            add(&|report| match found {
                Ok(token) => _ = report.tokens.insert(*index, token.clone()),
                Err(error) => report.errors.entry(error.clone()).or_default().push(*index),
            });
        }
        report
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Each look is a second and what it finds; `!` starts an error. Returns the first report.
    fn first_report(known: serde_json::Value, looks: &[(u64, &str)]) -> Option<(u64, Found)> {
        let known = serde_json::from_value(known).unwrap();
        let mut observer = Observer::new(&known);
        looks.iter().find_map(|(second, text)| {
            let found = text.strip_prefix('!').map_or(Ok(text.to_string()), |error| Err(error.into()));
            Some((*second, observer.see(found, Duration::from_secs(*second))?))
        })
    }

    #[test]
    fn only_a_difference_is_reported() {
        let (token, error) = (|at, it: &str| Some((at, Ok(it.into()))), |at, it: &str| Some((at, Err(it.into()))));
        let (quiet, down) = (json!({"token": "a", "quietPeriod": "10s"}), error_digest("port 1 is shut"));
        let cases = [
            (json!({}), &[(0, "")][..], token(0, "")),
            (json!({"token": "a"}), &[(0, "a"), (60, "b")], token(60, "b")),
            (json!({"token": "a"}), &[(0, "a"), (60, "")], token(60, "")),
            (json!({"token": "a", "marker": "m"}), &[(0, ""), (60, "b")], token(60, "b")),
            (quiet.clone(), &[(0, "b"), (10, "c"), (15, "c"), (20, "c")], token(20, "c")),
            (quiet, &[(0, "b"), (5, "a"), (10, "b")], None),
            (json!({"token": "a"}), &[(0, "!no")], error(0, "no")),
            (json!({"token": "a", "error": down}), &[(0, "!port 22 is shut"), (60, "a")], token(60, "a")),
        ];
        for (known, looks, expected) in cases {
            assert_eq!(first_report(known.clone(), looks), expected, "{known} {looks:?}");
        }
    }

    #[test]
    fn lag_is_reported_when_it_doubles_or_falls_to_a_quarter() {
        for (before, now, is_news) in [
            (0, 15, false),
            (0, 16, true),
            (20, 39, false),
            (20, 40, true),
            (20, 5, false),
            (20, 4, true),
            (9, 0, false),
        ] {
            let known = WatchedSlots { lags: [("s".into(), before << 20)].into(), ..WatchedSlots::default() };
            let mut news = News::default();
            news.compare_slots(&known, Ok(Slots { lags: [("s".into(), now << 20)].into(), ..Slots::default() }));
            assert_eq!(news.report().slots.is_some(), is_news, "{before} to {now}");
        }
    }

    #[test]
    fn a_report_of_many_fits() {
        let datasets = (0..500).map(|index| (index, Ok(format!("{index:016x}")))).collect();
        let report = run_report::RunReport {
            watch: Some(News { datasets, ..News::default() }.report().into()),
            ..Default::default()
        };
        assert_eq!(run_report::RunReport::decode(&report.encode(run_report::MAX_BYTES)), Some(report.clone()));
        assert!(report.watch.unwrap().tokens.len() > 150);
    }
}
