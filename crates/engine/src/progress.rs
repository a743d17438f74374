//! How far a sync has got, in words.

use std::{fmt, time::Duration};

use datakit_api::duration;
use jiff::SignedDuration;

/// What a round has written so far.
#[derive(Clone, Copy)]
pub struct Progress {
    /// Over all outputs.
    pub rows: u64,
    /// Their size in memory.
    pub bytes: u64,
    /// Since the round began.
    pub elapsed: Duration,
    /// How much of its sources has been read, from 0 to 1, where they can tell.
    pub fraction: Option<f64>,
    /// How far a log's reader is behind its writers, where it can tell.
    pub lag: Option<Duration>,
}

impl Progress {
    /// What comes before it in a pod's log, where `kubectl dk status` and the page look for it.
    pub const IN_A_LOG: &str = " so far: ";

    /// For a round that has ended.
    pub(crate) fn total(&self) -> String {
        format!("{} rows, {:.1} MiB in {:.1}s", self.rows, self.mebibytes(), self.elapsed.as_secs_f64())
    }

    fn mebibytes(&self) -> f64 {
        self.bytes as f64 / 1024.0 / 1024.0
    }
}

/// It starts with the percentage, if there is one.
impl fmt::Display for Progress {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let seconds = self.elapsed.as_secs_f64().max(0.001);
        let fraction = self.fraction.filter(|fraction| *fraction > 0.0 && *fraction < 1.0);
        if let Some(fraction) = fraction {
            write!(out, "{}%, ", (fraction * 100.0).floor())?;
        }
        write!(out, "{} rows, {:.1} MiB, {:.0} rows/s", self.rows, self.mebibytes(), self.rows as f64 / seconds)?;
        if let Some(lag) = self.lag.filter(|_| fraction.is_none()) {
            write!(out, ", {}s behind the source", lag.as_secs())?;
        }
        let left =
            fraction.map(|fraction| SignedDuration::from_secs((seconds * (1.0 - fraction) / fraction).ceil() as i64));
        left.map_or(Ok(()), |left| write!(out, ", about {} left", duration::format(left)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_estimate_is_shown_only_while_it_says_something() {
        for (fraction, expected) in [
            (Some(0.25), "25%, 3000 rows, 2.0 MiB, 100 rows/s, about 1m30s left"),
            (Some(1.0), "3000 rows, 2.0 MiB, 100 rows/s"),
            (None, "3000 rows, 2.0 MiB, 100 rows/s"),
        ] {
            let progress =
                Progress { rows: 3000, bytes: 2 << 20, elapsed: Duration::from_secs(30), fraction, lag: None };
            assert_eq!(progress.to_string(), expected);
        }
    }
}
