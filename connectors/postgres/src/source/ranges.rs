//! The ranges that a table is read in, by page or by key, and the bounds between them.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{findings::Size, snapshot::Snapshot};
use crate::{
    catalog::{Storage, Table},
    sql::{self, identifier, literal},
};

/// About what a reader may hold while it waits for its turn to deliver.
pub const CHUNK_BYTES: u64 = 6 << 20;
/// The first version that can scan a range of ctids.
pub const RANGE_SCANS: u32 = 14;
/// For each range of a key.
const SAMPLED_PAGES: u64 = 8;
/// Between the order of the keys and that of the pages. With less, each range would visit most of the table.
const LEAST_CORRELATION: f64 = 0.9;

/// Where a range ends. It is stored.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Bound {
    /// Before this page of this leaf, and after the leaves with lower oids.
    Page(u32, u64),
    /// Before this value of this column.
    Key(String, String),
    End,
}

pub struct Range {
    /// What to select from.
    pub table: String,
    pub conditions: [Option<String>; 2],
    pub end: Bound,
}

impl Bound {
    /// True for the rows of `table` that come before it.
    pub fn is_after(&self, table: &Table) -> String {
        match self {
            Bound::Page(leaf, page) => {
                format!("(tableoid < '{leaf}'::oid OR tableoid = '{leaf}'::oid AND ctid < '({page},0)')")
            }
            Bound::Key(column, value) => compare(table, column, "<", value),
            Bound::End => "true".into(),
        }
    }
}

fn compare(table: &Table, column: &str, operator: &str, value: &str) -> String {
    let type_ = table.column(column).map_or("text", |column| &column.declared);
    format!("{} {operator} {}::{type_}", identifier(column), literal(value))
}

/// By leaf, and within a leaf by page, from `start` on. None where the table must be read in one piece, through its own
/// name.
pub fn by_page(
    snapshot: &Snapshot,
    members: &BTreeMap<u32, &Table>,
    sizes: &BTreeMap<u32, Size>,
    start: (u32, u64),
) -> Option<Vec<Range>> {
    let mut ranges: Vec<Range> = Vec::new();
    for member in members.values() {
        if !member.may_select || !member.may_use_schema || member.hides_rows || member.storage != Storage::Heap {
            return None;
        }
        if member.kind == 'p' || member.oid < start.0 {
            continue;
        }
        let Size { pages, bytes, .. } = *sizes.get(&member.oid)?;
        let count = if snapshot.leader.version >= RANGE_SCANS { bytes.div_ceil(CHUNK_BYTES).min(pages) } else { 1 };
        let first = if member.oid == start.0 { start.1 } else { 0 };
        let later = (1..count).map(|index| pages * index / count).filter(|page| *page > first);
        let starts = Vec::from_iter([first].into_iter().chain(later));
        for (index, page) in starts.iter().enumerate() {
            ranges.last_mut().into_iter().for_each(|before| before.end = Bound::Page(member.oid, *page));
            // The last range is open, so that no page can be missed.
            let conditions = [
                (*page > 0).then(|| format!("ctid >= '({page},0)'")),
                starts.get(index + 1).map(|next| format!("ctid < '({next},0)'")),
            ];
            ranges.push(Range { table: format!("ONLY {}", member.sql_name()), conditions, end: Bound::End });
        }
    }
    Some(ranges)
}

/// By the first column of the primary key, from the value `start` on. None unless the rows are stored in about its
/// order.
pub async fn by_key(
    snapshot: &Snapshot,
    table: &Table,
    size: Size,
    start: Option<(&str, &str)>,
) -> Result<Option<Vec<Range>>> {
    #[derive(Deserialize)]
    struct Sample {
        correlation: Option<f64>,
        distinct: u64,
        bounds: Option<Vec<String>>,
    }
    let first_column = format!(
        "SELECT a.attname FROM pg_index i JOIN pg_attribute a ON (a.attrelid, a.attnum) = (i.indrelid, i.indkey[0])
         WHERE i.indrelid = {} AND i.indisprimary",
        table.oid
    );
    let Some(column) = snapshot.leader.value(&first_column).await? else { return Ok(None) };
    if start.is_some_and(|(earlier, _)| earlier != column) {
        return Ok(None);
    }
    let (name, key) = (table.sql_name(), identifier(&column));
    let count = size.bytes.div_ceil(CHUNK_BYTES).max(1);
    let percent = (100.0 * (count * SAMPLED_PAGES) as f64 / size.pages.max(1) as f64).min(100.0);
    let is_left = start.map_or("true".into(), |(_, value)| compare(table, &column, ">", value));
    let query = format!(
        "SELECT corr(place, page) AS correlation, count(DISTINCT key) FILTER (WHERE is_bound) AS distinct,
           json_agg(key ORDER BY place) FILTER (WHERE is_bound AND is_left) AS bounds
         FROM (SELECT {key}::text AS key, {is_left} AS is_left, (ctid::text::point)[0] AS page, row_number() OVER by_key AS place,
                 row_number() OVER by_key % greatest(count(*) OVER () / {count}, 1) = 0 AS is_bound
               FROM {name} TABLESAMPLE SYSTEM ({percent}) REPEATABLE (0) WINDOW by_key AS (ORDER BY {name}.{key})) sample");
    let sample: Option<Sample> = snapshot.leader.rows(&query).await?.pop();
    let is_suitable = |it: &Sample| it.correlation >= Some(LEAST_CORRELATION) && 2 * it.distinct >= count;
    let Some(mut bounds) = sample.filter(is_suitable).map(|it| it.bounds.unwrap_or_default()) else { return Ok(None) };
    bounds.dedup();
    let starts = [start.map(|(_, value)| value)].into_iter().chain(bounds.iter().map(|it| Some(it.as_str())));
    let range = |(start, end): (Option<&str>, Option<&String>)| Range {
        table: name.clone(),
        conditions: [start.map(|it| compare(table, &column, ">=", it)), end.map(|it| compare(table, &column, "<", it))],
        end: end.map_or(Bound::End, |value| Bound::Key(column.clone(), value.clone())),
    };
    Ok(Some(starts.zip(bounds.iter().map(Some).chain([None])).map(range).collect()))
}

/// By oid, the file that holds the rows of each member. Rows change pages only when that changes, or when they do.
pub async fn files(snapshot: &Snapshot, table: &Table) -> Result<BTreeMap<u32, u32>> {
    let oids = sql::list(snapshot.database.family(table).keys().map(u32::to_string));
    let query = format!(
        "SELECT json_object_agg(oid, relfilenode::int8) FROM pg_class WHERE oid = ANY ('{{{oids}}}') AND relkind = 'r'"
    );
    Ok(serde_json::from_str(snapshot.leader.value(&query).await?.as_deref().unwrap_or("{}"))?)
}
