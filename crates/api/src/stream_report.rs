//! What a stream's worker tells the operator. It has no credentials for the API server and no end, so it logs this.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

const MARKER: &str = "dk-commits ";

/// All that one process has committed. Each report repeats the ones before it, so any but the last may be lost.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct StreamReport {
    /// When the process began, which tells it from the one before it.
    pub started_at: Timestamp,
    /// When it last read or wrote a row, or found that there was none.
    pub active_at: Timestamp,
    /// Up to when the outputs have what the source had. None before the first commit.
    pub synced_at: Option<Timestamp>,
    /// By DataSet: the commits that changed it.
    pub changes: BTreeMap<String, i64>,
}

impl StreamReport {
    /// One line of the log.
    pub fn encode(&self) -> String {
        format!("{MARKER}{}", serde_json::to_string(self).unwrap_or_default())
    }

    /// The last one in a log.
    pub fn last_in(log: &str) -> Option<StreamReport> {
        log.lines().rev().find_map(|line| serde_json::from_str(line.strip_prefix(MARKER)?).ok())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_whole_report_is_found() {
        let report = |count| StreamReport { changes: [("a".into(), count)].into(), ..StreamReport::default() };
        let [first, second, third] = [1, 2, 3].map(|count| report(count).encode());
        let log = format!("{first}\n{second}\nWARN a row has {third}\n{}", &third[..40]);
        assert_eq!(StreamReport::last_in(&log), Some(report(2)));
        assert_eq!(StreamReport::last_in("INFO pass 1 of 1"), None);
    }
}
