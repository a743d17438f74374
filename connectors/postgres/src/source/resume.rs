//! A first copy that goes on where an earlier one was cut off.
//!
//! The rows that were kept are of an older snapshot. Those that have changed since are superseded by their keys, and read
//! again. A row that has not changed is in the same range as it was, so none is missed and none comes twice.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{
    describe::Database,
    findings::{self, Size},
    ranges::{self, Bound, RANGE_SCANS, Range},
    snapshot::Snapshot,
};
use crate::{catalog::Table, connection::Connection};

/// A smaller table is copied again in seconds.
const LARGE_BYTES: u64 = 64 << 20;
/// With more changes than this it starts again, as their keys are held in memory.
pub const MOST_CHANGED_ROWS: usize = 500_000;
/// How often a copy says what it has reached.
const POINTS: usize = 64;

/// How far a copy has come. It is stored.
#[derive(Clone, Serialize, Deserialize)]
pub struct Point {
    /// What the changes are found from: the cursor, or the position in the log, of the oldest rows.
    pub since: String,
    files: BTreeMap<u32, u32>,
    pub is_by_key: bool,
    reached: Bound,
}

/// What a cursor or a log knows of a table.
#[derive(Clone)]
pub struct Healing {
    /// As in a [`Point`], for this snapshot.
    pub now: String,
    /// Since the point that the request has.
    pub changed: Option<Changed>,
    /// The cursor misses a row that moves to another page, so ranges of the key are better.
    pub prefers_key: bool,
}

#[derive(Clone)]
pub struct Changed {
    /// The columns of the key.
    pub key: Vec<String>,
    /// What to select those from, for the rows that have changed or gone.
    pub keys: String,
    /// True for the rows that have changed.
    pub condition: String,
}

pub struct Resumable {
    pub ranges: Vec<Range>,
    /// By the index of a range: what has been reached once it has been read.
    pub points: BTreeMap<usize, String>,
    /// If it goes on from an earlier copy: the changes, and the condition for the rows to read again.
    pub repair: Option<(Changed, String)>,
}

impl Point {
    pub fn parse(text: &str) -> Option<Point> {
        serde_json::from_str(text).ok()
    }
}

pub async fn large_tables(connection: &Connection, database: &Database, tables: &[&str]) -> Result<BTreeSet<String>> {
    let sizes = findings::sizes(connection, database, tables).await?;
    let is_large = |table: &&&str| findings::bytes(&sizes, database, table).is_ok_and(|bytes| bytes >= LARGE_BYTES);
    Ok(tables.iter().filter(is_large).map(|table| table.to_string()).collect())
}

/// None where the table must be read in one piece.
pub async fn plan(
    snapshot: &Snapshot,
    table: &Table,
    sizes: &BTreeMap<u32, Size>,
    reached: Option<&str>,
    healing: Healing,
) -> Result<Option<Resumable>> {
    let members = snapshot.database.family(table);
    let by_page = |start| ranges::by_page(snapshot, &members, sizes, start);
    let Some(all_pages) = by_page((0, 0)) else { return Ok(None) };
    let by_key = async |start| match sizes.get(&table.oid).filter(|_| members.len() == 1) {
        Some(size) => ranges::by_key(snapshot, table, *size, start).await,
        None => Ok(None),
    };
    let files = ranges::files(snapshot, table).await?;
    let earlier = reached.and_then(Point::parse).filter(|point| point.files == files);
    if let Some((point, changed)) = earlier.as_ref().zip(healing.changed) {
        let count = format!("SELECT count(*) FROM (SELECT FROM {} LIMIT {}) keys", changed.keys, MOST_CHANGED_ROWS + 1);
        let left = match &point.reached {
            _ if snapshot.leader.is_true(&format!("({count}) > {MOST_CHANGED_ROWS}")).await? => None,
            Bound::Page(leaf, page) => by_page((*leaf, *page)),
            Bound::Key(column, value) => by_key(Some((column.as_str(), value.as_str()))).await?,
            Bound::End => Some(Vec::new()),
        };
        if let Some(ranges) = left {
            let again = format!("{} AND {}", point.reached.is_after(table), changed.condition);
            return Ok(Some(Resumable { points: points(point, &ranges)?, ranges, repair: Some((changed, again)) }));
        }
    }
    let keys = if healing.prefers_key || snapshot.leader.version < RANGE_SCANS { by_key(None).await? } else { None };
    let point = Point { since: healing.now, files, is_by_key: keys.is_some(), reached: Bound::End };
    let ranges = keys.unwrap_or(all_pages);
    Ok(Some(Resumable { points: points(&point, &ranges)?, ranges, repair: None }))
}

fn points(point: &Point, ranges: &[Range]) -> Result<BTreeMap<usize, String>> {
    let step = ranges.len().div_ceil(POINTS);
    let due = ranges.iter().enumerate().filter(|(index, range)| (index + 1) % step == 0 || range.end == Bound::End);
    due.map(|(index, range)| {
        Ok((index, serde_json::to_string(&Point { reached: range.end.clone(), ..point.clone() })?))
    })
    .collect()
}
