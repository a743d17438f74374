//! The rows of a table that are past the saved value of a column, each of them once.
//!
//! A read starts at a value that may have been read before. Which of those rows are new is told by the transaction that
//! wrote them, so neither a shared value nor a lookback sends a row twice. A transaction that is still open may yet
//! commit lower values, so reads keep starting where they did before it began.

mod position;
mod validity;

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use datakit_connector::{CursorColumn, Error, state::SavedCursors};
use xxhash_rust::xxh3::xxh3_128;

pub use self::position::Activity;
use self::position::{FORMAT, Position};
use super::{ranges, snapshot::Snapshot};
use crate::{
    catalog::{Storage, Table},
    sql::{self, identifier, literal},
    types::{TIMESTAMP, TIMESTAMPTZ},
};

const MOST_SEEN: usize = 100_000;

/// One read of one table.
pub struct Increment {
    /// None for all rows.
    pub condition: Option<String>,
    /// Why some of them may have been sent before.
    pub repeats: Option<String>,
    pub resumes_from: String,
    pub note: Option<String>,
    /// The key and the value to save.
    pub entry: (String, String),
}

pub struct CursorRead<'a> {
    pub snapshot: &'a Snapshot,
    pub activity: &'a Activity,
    pub table: &'a Table,
    pub name: &'a str,
    pub cursor: &'a CursorColumn,
}

impl CursorRead<'_> {
    pub async fn plan(&self, cursors: &SavedCursors) -> Result<Increment> {
        let (key, is_time) = (self.key(), self.check()?);
        let damaged = "its cursor is damaged, or from a later release; to copy again, run: kubectl dk run --reload";
        let saved = cursors.get(&key).map(|text| Position::parse(text).context(damaged)).transpose()?;
        let Activity { xmin, xmax, .. } = self.activity;
        // The engine blanks a cursor that no longer holds, so this one was saved since it looked.
        ensure!(
            saved.as_ref().is_none_or(|saved| self.is_of_this_table(saved)),
            Error::Transient("another run of this Transform has just moved its cursors".into())
        );
        let repeats = (saved.as_ref().filter(|saved| saved.horizon.is_none()))
            .map(|_| format!("the rows of {} that were read before cannot be told from new ones", self.name));
        let condition = saved.as_ref().map(|saved| self.is_unread(saved));
        let disorder = self.why_unordered(is_time).await?;
        let note = disorder.map(|why| format!("{} is scanned whole in each run, as {why}", self.name));

        let (column, table) = (identifier(&self.cursor.name), self.table.sql_name());
        // A value in the future would hide every row until then.
        let is_past = if is_time { format!(" WHERE {column} <= now()") } else { String::new() };
        let highest = self.snapshot.leader.value(&format!("SELECT max({column})::text FROM {table}{is_past}")).await?;
        let mut next = saved.unwrap_or_default().after(highest, self.activity);
        next.format = FORMAT;
        next.of = self.subject();
        next.files = if self.is_in_heaps() { Some(self.files().await?) } else { None };
        next.floor = match next.floor.filter(|_| note.is_none()) {
            Some(floor) => self.before_clock_change(floor).await?,
            None => None,
        };
        if self.rows_name_their_writer() {
            let seen = format!(
                "SELECT DISTINCT {WRITER} AS xid FROM {table} WHERE {xmin} < {xmax} AND {} AND {} LIMIT {}",
                self.past(next.floor.as_deref()),
                self.since(*xmin),
                MOST_SEEN + 1
            );
            let seen = self.snapshot.leader.value(&format!("SELECT json_agg(xid) FROM ({seen}) seen")).await?;
            let seen: Vec<u32> = serde_json::from_str(seen.as_deref().unwrap_or("[]"))?;
            if seen.len() <= MOST_SEEN {
                (next.horizon, next.seen) = (Some(*xmin), seen);
            }
        }
        let value = serde_json::to_string(&next)?;
        // A read that starts anew must take the place neither of the very first, nor of the one after it.
        let anew = format!("anew {value}");
        let start = cursors.get(&key).unwrap_or(if cursors.was_reset(&key) { &anew } else { "" });
        let resumes_from = format!("{:x}", xxh3_128(format!("{key} {start}").as_bytes()));
        Ok(Increment { condition, repeats, resumes_from, note, entry: (key, value) })
    }

    /// Its cursor's, in the state table.
    pub fn key(&self) -> String {
        format!("cursor/{}", self.name)
    }

    fn subject(&self) -> String {
        format!("{} {} {}", self.activity.system, self.table.oid, self.cursor.name)
    }

    fn is_of_this_table(&self, saved: &Position) -> bool {
        saved.of == self.subject() && saved.horizon.is_none_or(|horizon| horizon <= self.activity.xmax)
    }

    /// True for the rows that a read from `saved` sends.
    fn is_unread(&self, saved: &Position) -> String {
        sql::joined([Some(self.past(saved.floor.as_deref())), self.is_new(saved)].into_iter().flatten(), " AND ")
    }

    /// True for the rows that were written since `saved`, where rows say so.
    fn is_new(&self, saved: &Position) -> Option<String> {
        let seen = sql::list(saved.seen.iter().map(u32::to_string));
        Some(format!("{} AND {WRITER} <> ALL ('{{{seen}}}')", self.since(saved.horizon?)))
    }

    async fn files(&self) -> Result<BTreeMap<u32, u32>> {
        ranges::files(self.snapshot, self.table).await
    }

    /// Whether a later read could tell the rows that have been written since this one.
    pub fn can_be_healed(&self) -> bool {
        self.rows_name_their_writer()
    }

    /// True for the rows that were written after a read that would have saved `position`. `by_value` if those that the
    /// cursor itself would find are enough, which an index can then find too.
    pub fn has_changed_since(&self, position: &str, by_value: bool) -> Option<String> {
        let saved = Position::parse(position).filter(|saved| self.is_of_this_table(saved))?;
        self.is_new(&saved).map(|is_new| if by_value { self.is_unread(&saved) } else { is_new })
    }

    /// Why a new row may have any value at all, so that only its transaction shows it to be new.
    async fn why_unordered(&self, is_time: bool) -> Result<Option<String>> {
        if self.snapshot.is_standby && self.cursor.lookback.is_zero() {
            let fix = if is_time { "set spec.cursor.lookback, or read the primary" } else { "read the primary" };
            return Ok(Some(format!("a standby does not show open transactions; {fix}")));
        }
        let (table, column) = (self.table.oid, literal(&self.cursor.name));
        // The column owns the sequence, or its default names it.
        let cached = format!(
            "SELECT format('each session takes %s numbers at once from %s; set it to CACHE 1', seqcache, seqrelid::regclass)
             FROM pg_sequence, pg_attribute a WHERE seqcache > 1 AND a.attrelid = {table} AND a.attname = {column} AND (
                 EXISTS (SELECT FROM pg_depend WHERE (classid, objid) = ('pg_class'::regclass, seqrelid)
                     AND (refclassid, refobjid, refobjsubid) = ('pg_class'::regclass, a.attrelid, a.attnum))
                 OR EXISTS (SELECT FROM pg_depend JOIN pg_attrdef d ON (classid, objid) = ('pg_attrdef'::regclass, d.oid)
                     WHERE (refclassid, refobjid) = ('pg_class'::regclass, seqrelid)
                     AND (d.adrelid, d.adnum) = (a.attrelid, a.attnum)))"
        );
        self.snapshot.leader.value(&cached).await
    }

    /// A time with no zone comes twice when clocks go back, in whatever zone its writer is.
    async fn before_clock_change(&self, floor: String) -> Result<Option<String>> {
        if self.table.column(&self.cursor.name).is_none_or(|column| column.type_.name != TIMESTAMP) {
            return Ok(Some(floor));
        }
        self.snapshot.leader.value(&format!("SELECT {}::timestamp - interval '1 hour'", literal(&floor))).await
    }

    /// Says whether the column is a date or a timestamp.
    fn check(&self) -> Result<bool> {
        let name = &self.cursor.name;
        let column =
            self.table.column(name).with_context(|| format!("spec.cursor.column: there is no column {name:?}"))?;
        let is_among = |names: [&str; 3]| !column.type_.is_array && names.contains(&column.type_.name.as_str());
        let is_time = is_among(["date", TIMESTAMP, TIMESTAMPTZ]);
        ensure!(
            is_time || is_among(["smallint", "integer", "bigint"]),
            "spec.cursor.column: {name:?} is {}; name a timestamp, a date or a whole number",
            column.declared
        );
        ensure!(is_time || self.cursor.lookback.is_zero(), "spec.cursor.lookback: {name:?} is not a time; remove it");
        Ok(is_time)
    }

    /// Not in a view, nor in a materialized one, which a refresh writes anew.
    fn rows_name_their_writer(&self) -> bool {
        self.table.may_select
            && self.snapshot.database.family(self.table).values().all(|it| "rp".contains(it.kind))
            && self.is_in_heaps()
    }

    /// Otherwise neither a row's transaction nor its table's file is this server's to tell.
    fn is_in_heaps(&self) -> bool {
        self.snapshot.database.family(self.table).values().all(|it| it.storage == Storage::Heap)
    }

    /// A row with no value may be new too.
    fn past(&self, floor: Option<&str>) -> String {
        let Some((floor, column)) = floor.zip(self.table.column(&self.cursor.name)) else { return "true".into() };
        let (name, seconds) = (identifier(&column.name), self.cursor.lookback.as_secs_f64());
        let lookback = if seconds > 0.0 { format!(" - interval '{seconds} seconds'") } else { String::new() };
        let or_null = if column.is_required { String::new() } else { format!(" OR {name} IS NULL") };
        format!("({name} >= {}::{}{lookback}{or_null})", literal(floor), column.type_.name)
    }

    /// A row has only the low 32 bits of its transaction's number.
    fn since(&self, horizon: u64) -> String {
        format!("(({WRITER} - {horizon}) & 4294967295) < {}", self.activity.xmax - horizon)
    }
}

const WRITER: &str = "xmin::text::int8";
