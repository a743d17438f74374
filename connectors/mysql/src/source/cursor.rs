//! The rows of a table that are past the saved value of a column, each of them once.
//!
//! A read starts at a value below which no transaction can still commit. Rows do not say who wrote them, so those from
//! that value on are remembered by their hashes.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use datakit_connector::{CursorColumn, Error, SourceTable, TableRequest, state::SavedCursors, table};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    identity,
    writers::{self, Writers},
};
use crate::{
    catalog::{Catalog, Column, Table, digest},
    connection::{Connection, Server},
    select::Select,
    sql::identifier,
    types::Kind,
};

const FORMAT: u32 = 1;
const MOST_SEEN: usize = 80_000;
/// For open transactions to end.
const PATIENCE: Duration = Duration::from_secs(10);

/// A row is below this read's floor, or only below the next one's, or below neither.
const OLD: u8 = b'o';
const ONCE: u8 = b'1';
const AGAIN: u8 = b'a';

/// The cursor. It is stored.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Position {
    format: u32,
    /// The server, the table and the column that all else is about.
    of: String,
    /// Of the read that saved it. Files are named by the cursor that they follow, so no two may be equal.
    number: u64,
    /// Where the next read starts. With none, at the beginning.
    floor: Option<String>,
    /// A later floor, for when these have ended.
    pending: Option<(String, Writers)>,
    /// The columns and the rows that `seen` is of.
    overlap: String,
    /// The hashes of the rows that the next read will find again, in base64. None if they were too many.
    seen: Option<String>,
}

impl Position {
    fn parse(text: &str) -> Option<Position> {
        serde_json::from_str(text).ok().filter(|position: &Position| position.format == FORMAT)
    }
}

pub fn key(table: &str) -> String {
    format!("cursor/{table}")
}

/// What is known of a table's cursor column before the snapshot starts.
pub struct Bounds {
    pub identity: SourceTable,
    column: Column,
    lookback: Duration,
    highest: Option<String>,
    /// Those that were open when it was the highest, and still are.
    open: Writers,
    /// All that are open.
    now: Writers,
}

/// For each table that has a cursor.
pub async fn bounds(
    server: &Server,
    connection: &mut Connection,
    catalog: &Catalog,
    requests: &[TableRequest],
) -> Result<BTreeMap<String, Bounds>> {
    let mut all = BTreeMap::new();
    for (name, cursor) in requests.iter().filter_map(|request| Some((&request.name, request.cursor.as_ref()?))) {
        let bounds = Bounds::read(server, connection, catalog.get(name)?, cursor).await;
        all.insert(name.clone(), bounds.with_context(|| format!("table {name:?}"))?);
    }
    if all.is_empty() {
        return Ok(all);
    }
    let is_replica = connection.is_true("@@read_only NOT IN ('0', 'OFF')").await?;
    if is_replica || !writers::may_see(connection).await? {
        let fix = match is_replica {
            true => "a replica does not show them; read the primary".into(),
            false => format!("this user cannot see them; run: GRANT PROCESS ON *.* TO {}", connection.account),
        };
        ensure!(
            all.values().all(|bounds| !bounds.lookback.is_zero()),
            "a cursor would miss the rows of open transactions, and {fix}; or for a time, set spec.cursor.lookback to the \
             longest that a transaction lasts"
        );
        return Ok(all);
    }
    let deadline = Instant::now() + PATIENCE;
    let mut now = Writers::read(connection).await?;
    let mut open = now.clone();
    while !open.is_empty() && Instant::now() < deadline {
        writers::pause().await;
        now = Writers::read(connection).await?;
        open.keep_open(&now);
    }
    all.values_mut().for_each(|bounds| (bounds.open, bounds.now) = (open.clone(), now.clone()));
    Ok(all)
}

impl Bounds {
    async fn read(
        server: &Server,
        connection: &mut Connection,
        table: &Table,
        CursorColumn { name, lookback }: &CursorColumn,
    ) -> Result<Bounds> {
        let column = table.column(name).with_context(|| format!("spec.cursor.column: there is no column {name:?}"))?;
        let is_time = column.kind().is_some_and(Kind::is_dated);
        ensure!(
            is_time || column.is_integer(),
            "spec.cursor.column: {name:?} is {}; name a timestamp, a date or a whole number",
            column.type_
        );
        ensure!(is_time || lookback.is_zero(), "spec.cursor.lookback: {name:?} is not a time; remove it");
        let name = identifier(name);
        // A value in the future would hide every row until then. One with no zone may be in UTC or in the server's.
        let is_past = match column.kind() {
            Some(Kind::Timestamp) => format!("{name} BETWEEN '1970-01-02' AND NOW(6)"),
            _ if is_time => format!(
                "{name} BETWEEN '1000-01-01' AND LEAST(NOW(6), CONVERT_TZ(NOW(6), '+00:00', @@global.time_zone)) AND DAY({name}) > 0 \
                 AND MONTH({name}) > 0"
            ),
            _ => "TRUE".into(),
        };
        let highest = format!("(SELECT {name} FROM {} WHERE {is_past} ORDER BY {name} DESC LIMIT 1)", table.source);
        Ok(Bounds {
            identity: identity::read(server, connection, table).await?,
            column: column.clone(),
            lookback: *lookback,
            highest: connection.value(&highest).await?,
            open: Writers::default(),
            now: Writers::default(),
        })
    }

    fn subject(&self) -> String {
        format!("{} {} {}", self.identity.server, self.identity.id, self.column.name)
    }

    /// A cursor that is damaged is left for the read to refuse.
    pub fn why_lost(&self, saved: Option<&str>) -> Option<&'static str> {
        (Position::parse(saved?)?.of != self.subject())
            .then_some("the table, its server or its cursor column is another one")
    }

    /// The floor after `saved`, and what is then pending.
    fn advance(&self, saved: Position) -> (Option<String>, Option<(String, Writers)>) {
        // An emptied table may number its rows from the start again.
        let Some(highest) = self.highest.clone() else { return (None, None) };
        if self.open.is_empty() {
            return (Some(highest), None);
        }
        match saved.pending {
            Some((value, mut open)) => {
                open.keep_open(&self.now);
                match open.is_empty() {
                    true => (Some(value), Some((highest, self.open.clone()))),
                    false => (saved.floor, Some((value, open))),
                }
            }
            None => (saved.floor, Some((highest, self.open.clone()))),
        }
    }

    /// True for the rows that a read from `floor` finds. One with no value may be new too.
    fn past(&self, floor: Option<&str>) -> Result<String> {
        let Some(floor) = floor else { return Ok("TRUE".into()) };
        ensure!(floor.bytes().all(|it| it.is_ascii_digit() || b"-:. ".contains(&it)), DAMAGED);
        let name = identifier(&self.column.name);
        let or_null = if self.column.is_required { String::new() } else { format!(" OR {name} IS NULL") };
        if self.column.is_integer() {
            return Ok(format!("{name} >= {floor}{or_null}"));
        }
        // A time with no zone comes twice when clocks go back.
        let clock_change = Duration::from_secs(if self.column.kind() == Some(Kind::DateTime) { 3600 } else { 0 });
        let back = (self.lookback + clock_change).as_micros();
        Ok(format!("{name} >= '{floor}' - INTERVAL {back} MICROSECOND OR {name} < '0001-01-01'{or_null}"))
    }
}

const DAMAGED: &str = "its cursor is damaged, or from a later release; to copy again, run: kubectl dk run --reload";

#[derive(Default)]
struct Hashes {
    /// Of the rows that the last read sent, with how often. A table with no key may have a row twice.
    sent: BTreeMap<u64, usize>,
    next: Vec<u64>,
}

/// One read of one table.
pub struct Increment {
    next: Position,
    hashes: Arc<Mutex<Hashes>>,
}

impl Increment {
    /// Narrows `select` to the new rows.
    pub fn plan(name: &str, bounds: &Bounds, cursors: &SavedCursors, select: &mut Select) -> Result<Increment> {
        let key = key(name);
        let saved = cursors.get(&key).map(|text| Position::parse(text).context(DAMAGED)).transpose()?;
        // The engine blanks a cursor that no longer holds, so this one was saved since it looked.
        ensure!(
            saved.as_ref().is_none_or(|saved| saved.of == bounds.subject()),
            Error::Transient("another run of this Transform has just moved its cursors".into())
        );
        let columns = String::from_iter(select.columns.iter().map(|(_, it)| format!("{:?} {} ", it.name, it.type_)));
        let overlap = |floor: Option<&str>| anyhow::Ok(digest(&format!("{columns}{}", bounds.past(floor)?)));
        let (mut hashes, metadata) = (Hashes::default(), &mut Arc::make_mut(&mut select.schema).metadata);
        if let Some(saved) = &saved {
            for hash in
                BASE64_STANDARD.decode(saved.seen.as_deref().unwrap_or_default()).context(DAMAGED)?.as_chunks().0
            {
                *hashes.sent.entry(u64::from_le_bytes(*hash)).or_default() += 1;
            }
            if saved.seen.is_none() || saved.overlap != overlap(saved.floor.as_deref())? {
                metadata.insert(
                    table::REPEATS,
                    format!("the rows of {name} that were read before cannot be told from new ones"),
                );
            }
        }
        let saved = saved.unwrap_or_default();
        let (is_due, number) = (bounds.past(saved.floor.as_deref())?, saved.number + 1);
        let (floor, pending) = bounds.advance(saved);
        let comes_again = bounds.past(floor.as_deref())?;
        // The floor goes back when the highest rows have been deleted.
        select.conditions.push(format!("{is_due} OR {comes_again}"));
        // A read that starts anew must take the place neither of the very first, nor of the one after it.
        let anew = format!("anew {} {floor:?}", bounds.subject());
        let start = cursors.get(&key).unwrap_or(if cursors.was_reset(&key) { &anew } else { "" });
        metadata.insert(table::RESUMES_FROM, digest(&format!("{key} {start}")));
        let hashes = Arc::new(Mutex::new(hashes));
        let shared = hashes.clone();
        let is_new = move |row: &[u8], mark| shared.lock().unwrap_or_else(PoisonError::into_inner).is_new(row, mark);
        let [old, again, once] = [OLD, AGAIN, ONCE].map(char::from);
        let mark = format!("IF({is_due}, IF({comes_again}, '{again}', '{once}'), '{old}')");
        select.mark = Some((mark, Arc::new(is_new)));
        let overlap = overlap(floor.as_deref())?;
        Ok(Increment {
            next: Position { format: FORMAT, of: bounds.subject(), number, floor, pending, overlap, seen: None },
            hashes,
        })
    }

    /// The cursor, once all rows have been read.
    pub fn finish(mut self) -> Result<String> {
        let mut seen = std::mem::take(&mut self.hashes.lock().unwrap_or_else(PoisonError::into_inner).next);
        seen.sort_unstable();
        let encoded = || BASE64_STANDARD.encode(Vec::from_iter(seen.iter().flat_map(|hash| hash.to_le_bytes())));
        self.next.seen = (seen.len() <= MOST_SEEN).then(encoded);
        Ok(serde_json::to_string(&self.next)?)
    }
}

impl Hashes {
    fn is_new(&mut self, row: &[u8], mark: u8) -> bool {
        let hash = xxh3_64(row);
        if mark != ONCE && self.next.len() <= MOST_SEEN {
            self.next.push(hash);
        }
        mark != OLD && self.sent.get_mut(&hash).filter(|times| **times > 0).map(|times| *times -= 1).is_none()
    }
}
