//! The rows of a table that are past the saved value of a column, each of them once.
//!
//! A read starts at a value that may have been read before. Which of those rows are new is told by the transaction that
//! wrote them, so neither a shared value nor a lookback sends a row twice. A transaction that is still open may yet
//! commit lower values, so reads keep starting where they did before it began.

use anyhow::{Context, Result, ensure};
use datakit_connector::{CursorColumn, state::SavedCursors};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use super::snapshot::Snapshot;
use crate::{
    catalog::Table,
    sql::{self, identifier, literal},
    types::{TIMESTAMP, TIMESTAMPTZ},
};

const FORMAT: u32 = 1;
const MOST_SEEN: usize = 100_000;

/// The cursor. It is stored.
#[derive(Default, Serialize, Deserialize)]
struct Position {
    format: u32,
    /// The server, the table and the column that all else is about.
    of: String,
    highest: Option<String>,
    /// Where the next read starts. With none, at the beginning.
    floor: Option<String>,
    /// Every transaction below this had ended. None where rows do not say which wrote them.
    horizon: Option<u64>,
    /// Those from the horizon on whose rows have been read.
    seen: Vec<u32>,
    /// Oldest first: transactions that were open, and the highest value from before they began.
    open: Vec<(Vec<String>, Option<String>)>,
}

/// The server's transactions, as of one snapshot.
#[derive(Deserialize)]
pub struct Activity {
    system: String,
    xmin: u64,
    xmax: u64,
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
        let (key, is_time) = (format!("cursor/{}", self.name), self.check()?);
        let saved = cursors.get(&key).map(serde_json::from_str::<Position>).transpose();
        let saved = saved.ok().filter(|saved| saved.as_ref().is_none_or(|it| it.format == FORMAT));
        let saved =
            saved.context("its cursor is damaged, or from a later release; to drop it, run: kubectl dk reset")?;
        let Activity { system, xmin, xmax, .. } = self.activity;
        let of = format!("{system} {} {}", self.table.oid, self.cursor.name);
        let is_first = saved.is_none();
        let usable = saved.filter(|saved| saved.of == of && saved.horizon.is_none_or(|horizon| horizon <= *xmax));
        let repeats = match &usable {
            None if is_first => None,
            None => Some("the table, its server or its cursor column is another one, so it is read whole again".into()),
            Some(Position { horizon: None, .. }) => {
                Some(format!("the rows of {} that were read before cannot be told from new ones", self.name))
            }
            Some(_) => None,
        };
        let note = repeats.as_ref().filter(|_| usable.is_none()).map(|why| format!("{}: {why}", self.name));
        let note = note.or((self.snapshot.is_standby && self.cursor.lookback.is_zero()).then(|| {
            format!("{}: a standby does not show open transactions, so only a lookback finds late rows", self.name)
        }));
        let condition = usable.as_ref().map(|saved| {
            let is_new = saved.horizon.map(|horizon| {
                format!(
                    "{} AND {WRITER} <> ALL ('{{{}}}')",
                    self.since(horizon),
                    sql::list(saved.seen.iter().map(u32::to_string))
                )
            });
            sql::joined([Some(self.past(saved.floor.as_deref())), is_new].into_iter().flatten(), " AND ")
        });

        let (column, table) = (identifier(&self.cursor.name), self.table.sql_name());
        // A value in the future would hide every row until then.
        let is_past = if is_time { format!(" WHERE {column} <= now()") } else { String::new() };
        let highest = self.snapshot.leader.value(&format!("SELECT max({column})::text FROM {table}{is_past}")).await?;
        let mut next = Position { format: FORMAT, of, ..usable.unwrap_or_default().after(highest, self.activity) };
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
        // After a reset, the rows must not take the place of the very first read's.
        let start = cursors.get(&key).unwrap_or(if cursors.was_reset(&key) { &value } else { "" });
        let resumes_from = format!("{:x}", xxh3_128(format!("{key} {start}").as_bytes()));
        Ok(Increment { condition, repeats, resumes_from, note, entry: (key, value) })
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
        self.table.may_select && self.snapshot.database.family(self.table).values().all(|it| "rp".contains(it.kind))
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

impl Position {
    /// Where the next read starts, and which open transactions hold it there.
    fn after(self, highest: Option<String>, activity: &Activity) -> Position {
        let floor = match self.open.first() {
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
