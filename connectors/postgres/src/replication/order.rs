//! Keeps `_dk_lsn` rising when the log goes back, as after a failover or a restore, since it orders kept records.

use anyhow::{Context, Result};
use datakit_connector::state::SavedCursors;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::position::Position;

/// By its [prefix](datakit_connector::state::KEPT_PREFIX), a reset leaves it, as it leaves the records.
pub const ORDER_KEY: &str = "kept/replication";

/// It is stored, from when an output first keeps change records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Order {
    /// What is added to a position in the log to give its `_dk_lsn`.
    pub offset: u64,
    /// Every record that has been sent has a lower one.
    end: u64,
}

impl Order {
    /// None if no order needs keeping.
    pub fn saved(cursors: &SavedCursors, position: Option<&Position>, keeps_history: bool) -> Result<Option<Order>> {
        let Some(text) = cursors.get(ORDER_KEY) else {
            return Ok(keeps_history.then(|| Order { offset: 0, end: position.map_or(0, |it| it.lsn) }));
        };
        serde_json::from_str(text).with_context(|| format!("the cursor {ORDER_KEY} is damaged; delete it")).map(Some)
    }

    /// For records that follow others whose offset has been lost. No log has gone back by as many bytes as there have
    /// been microseconds.
    pub fn after_unknown(now: Timestamp) -> Order {
        Order { offset: now.as_microsecond().unsigned_abs(), end: 0 }
    }

    /// Once all before `lsn` has been sent, or before the first record is, from there.
    pub fn at(self, lsn: u64) -> Order {
        let offset = self.offset.max(self.end.saturating_sub(lsn));
        Order { offset, end: lsn + offset }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_offset_grows_only_when_the_log_goes_back() {
        let mut order = Order::default();
        for (lsn, offset) in [(100, 0), (100, 0), (70, 30), (90, 30), (10, 110), (500, 110)] {
            order = order.at(lsn);
            assert_eq!(order, Order { offset, end: lsn + offset });
        }
    }
}
