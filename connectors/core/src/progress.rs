//! How far a read has got, and whether anything is moving at all.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

/// A process does one sync at a time, and work is done far below any code that knows which.
static HAS_MOVED: AtomicBool = AtomicBool::new(false);

/// Says that the run is at work, so that it is not taken for stalled. It is cheap enough to call for each row.
pub fn note_movement() {
    if !HAS_MOVED.load(Relaxed) {
        HAS_MOVED.store(true, Relaxed);
    }
}

/// Whether there has been any since the last call.
pub fn take_movement() -> bool {
    HAS_MOVED.swap(false, Relaxed)
}

/// How much there is to read, and how much has been, in a unit of the source's choice. Clones share their counts.
#[derive(Clone, Default)]
pub struct Gauge(Arc<Counts>);

#[derive(Default)]
struct Counts {
    done: AtomicU64,
    total: AtomicU64,
    /// One more than its milliseconds, or zero.
    lag: AtomicU64,
}

impl Gauge {
    /// There is so much more to read.
    pub fn expect(&self, amount: u64) {
        self.0.total.fetch_add(amount, Relaxed);
    }

    /// So much has been read.
    pub fn advance(&self, amount: u64) {
        self.0.done.fetch_add(amount, Relaxed);
    }

    /// From 0 to 1. None while nothing is known.
    pub fn fraction(&self) -> Option<f64> {
        let (done, total) = (self.0.done.load(Relaxed), self.0.total.load(Relaxed));
        (done > 0 && total > 0).then(|| (done as f64 / total as f64).min(1.0))
    }

    /// For a log: how old the change is that it has just read. Zero once it has read all.
    pub fn set_lag(&self, lag: Duration) {
        self.0.lag.store(lag.as_millis() as u64 + 1, Relaxed);
    }

    /// None unless the source has said.
    pub fn lag(&self) -> Option<Duration> {
        self.0.lag.load(Relaxed).checked_sub(1).map(Duration::from_millis)
    }

    /// For a piece of what is expected, which may be read twice or only in part.
    pub fn share(&self, amount: u64) -> Share {
        Share { gauge: self.clone(), left: amount.into() }
    }
}

/// It counts for its amount and no more, and for all of it once it is dropped.
pub struct Share {
    gauge: Gauge,
    left: AtomicU64,
}

impl Share {
    /// So much of it has been read.
    pub fn advance(&self, amount: u64) {
        let left = self.left.update(Relaxed, Relaxed, |left| left.saturating_sub(amount));
        self.gauge.advance(amount.min(left));
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.advance(u64::MAX);
    }
}
