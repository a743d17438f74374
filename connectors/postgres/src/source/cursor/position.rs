//! How far a column has been read, and the transactions that hold that back.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::source::snapshot::Snapshot;

pub const FORMAT: u32 = 1;

/// The cursor. It is stored.
#[derive(Default, Serialize, Deserialize)]
pub struct Position {
    pub format: u32,
    /// The server, the table and the column that all else is about.
    pub of: String,
    pub highest: Option<String>,
    /// Where the next read starts. With none, at the beginning.
    pub floor: Option<String>,
    /// Every transaction below this had ended. None where rows do not say which wrote them.
    pub horizon: Option<u64>,
    /// Those from the horizon on whose rows have been read.
    pub seen: Vec<u32>,
    /// Oldest first: transactions that were open, and the highest value from before they began.
    pub open: Vec<(Vec<String>, Option<String>)>,
    /// By oid, the file that held the rows of each partition, or of the table. An older cursor has none.
    #[serde(default)]
    pub files: Option<BTreeMap<u32, u32>>,
}

/// The server's transactions, as of one snapshot.
#[derive(Deserialize)]
pub struct Activity {
    pub system: String,
    pub xmin: u64,
    pub xmax: u64,
    open: Vec<String>,
    /// Some transaction may have committed since the snapshot.
    #[serde(skip)]
    has_writers: bool,
}

impl Activity {
    pub async fn read(snapshot: &Snapshot) -> Result<Activity> {
        let query = "SELECT (SELECT system_identifier::text FROM pg_control_system()) AS system,
               txid_snapshot_xmin(txid_current_snapshot()) AS xmin, txid_snapshot_xmax(txid_current_snapshot()) AS xmax,
               ARRAY(SELECT l.virtualxid FROM pg_locks l JOIN pg_stat_activity a USING (pid)
                     WHERE l.locktype = 'virtualxid' AND l.granted AND pid <> pg_backend_pid()
                       AND a.datname = current_database() AND a.usesysid IS NOT NULL
                     UNION SELECT transaction::text FROM pg_prepared_xacts WHERE database = current_database()) AS open";
        let mut activity: Activity = snapshot.leader.rows(query).await?.pop().context("the server gave no answer")?;
        // The age of a transaction counts from the next one that the server would start.
        activity.has_writers = snapshot.leader.is_true(&format!("age('{}'::xid) > 0", activity.xmin as u32)).await?;
        Ok(activity)
    }
}

impl Position {
    /// None if it is damaged, or from a later release.
    pub fn parse(text: &str) -> Option<Position> {
        serde_json::from_str(text).ok().filter(|position: &Position| position.format == FORMAT)
    }

    /// Where the next read starts, and which open transactions hold it there.
    pub fn after(self, highest: Option<String>, activity: &Activity) -> Position {
        let floor = match self.open.first() {
            // An emptied table may number its rows from the start again.
            _ if highest.is_none() => None,
            _ if activity.open.is_empty() && !activity.has_writers => highest.clone(),
            Some((_, before)) => before.clone(),
            None => self.highest.clone(),
        };
        let (mut open, mut newcomers) = (self.open, activity.open.clone());
        for (known, _) in &mut open {
            *known = newcomers.extract_if(.., |transaction| known.contains(transaction)).collect();
        }
        open.push((newcomers, self.highest));
        open.retain(|(transactions, _)| !transactions.is_empty());
        Position { highest, floor, open, ..Position::default() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_open_transaction_holds_the_floor_until_a_read_has_seen_its_rows() {
        // The highest value, the open transactions, whether any writes, and the floor that follows.
        let reads = [
            ("10", &[][..], false, Some("10")),
            ("20", &["a"], false, Some("10")),
            ("30", &["a", "b"], true, Some("10")),
            ("40", &["b"], true, Some("10")),
            ("50", &[], true, Some("20")),
            ("60", &[], true, Some("50")),
            ("70", &[], false, Some("70")),
        ];
        let mut position = Position::default();
        for (highest, open, has_writers, floor) in reads {
            let open = open.iter().map(|it| it.to_string()).collect();
            let activity = Activity { system: String::new(), xmin: 0, xmax: 0, open, has_writers };
            position = position.after(Some(highest.into()), &activity);
            assert_eq!(position.floor.as_deref(), floor, "at {highest}");
        }
    }
}
