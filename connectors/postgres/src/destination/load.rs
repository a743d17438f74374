//! The rows of one table, on their way in.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use datakit_connector::{Delivery, Round, RowCounts, Target, WriteMode, plain};
use jiff::Timestamp;

use super::{
    encode,
    incoming::Incoming,
    key_tables::KeyTables,
    packed_keys::PackedKeys,
    renaming::Renaming,
    staged_changes::StagedChanges,
    stored_rows::StoredRows,
    written::{Outline, Written},
};
use crate::{connection::Connection, sql, types::SqlType};

/// Numbers the staged rows, where a later one with the same key is to win.
pub const ORDER: &str = "_dk_order";

pub struct Load {
    pub target: Target,
    pub schema: String,
    /// Quoted and qualified.
    pub name: String,
    pub stage: String,
    /// All that have been announced, except for the two that stamp a row.
    pub columns: Vec<Incoming>,
    pub way: Way,
    /// Rows are waiting in the stage, or the table has yet to be made to fit.
    pub is_pending: bool,
    /// Its rows are not to be written after all.
    pub is_discarded: bool,
    pub staged_rows: usize,
    /// Its rows are written in several steps, so each is stamped even if it is unchanged, and staleness goes by time.
    pub restamps: bool,
    pub stale_before: Option<Timestamp>,
    /// The schema that says why rows are being sent again, if one does.
    pub repeats: Option<SchemaRef>,
    /// By column: a file that lacks it, so that it is null in that file's rows.
    pub lacking: BTreeMap<String, String>,
    /// Set if the keys are recorded as the rows pass, for a table with no stamps.
    pub packed: Option<PackedKeys>,
    pub layouts: Vec<Layout>,
    /// What earlier runs have written to the table, if that is on record.
    pub written: Option<Written>,
    /// The table has the history that the target asks for, so none of its rows or columns may go.
    pub continues_history: bool,
    pub renaming: Renaming,
    pub counts: RowCounts,
}

/// How rows get into the table. It is settled when the first schema comes.
pub enum Way {
    Unopened,
    /// Straight in. A table that was made for them gets its key afterwards, which is faster.
    Direct {
        is_new: bool,
        sends_stamps: bool,
    },
    /// All of them are staged, and merged at the end.
    Merge,
    /// Those that the table has already are kept out of the stage. `key` finds them. `stored` is freed once all have come.
    Differences {
        key: Vec<String>,
        stored: Option<Box<StoredRows>>,
    },
    /// They are change records, and are staged and applied by key.
    Changes(StagedChanges),
}

/// How batches of one schema are sent.
pub struct Layout {
    pub schema: SchemaRef,
    pub plain: SchemaRef,
    pub columns: Vec<(usize, SqlType)>,
    /// Those of them that [`Load::packed`] takes, in its order.
    pub packed_columns: Vec<(usize, SqlType)>,
    /// Of all the columns, quoted.
    pub names: String,
    pub statement: String,
}

impl Load {
    pub fn new(target: &Target, schema: &str, number: usize, round: &Round) -> Load {
        Load {
            target: target.clone(),
            schema: schema.into(),
            name: sql::table(Some(schema), &target.name),
            stage: format!("pg_temp.dk_stage_{number}"),
            columns: Vec::new(),
            way: Way::Unopened,
            is_pending: false,
            is_discarded: false,
            staged_rows: 0,
            restamps: round.spans_commits() && target.delivery != Delivery::Changes,
            stale_before: None,
            repeats: None,
            lacking: BTreeMap::new(),
            packed: None,
            layouts: Vec::new(),
            written: None,
            continues_history: false,
            renaming: Renaming::default(),
            counts: RowCounts::default(),
        }
    }

    /// Before its first rows.
    pub async fn look_at_table(&mut self, connection: &Connection, round: &Round) -> Result<()> {
        let Some(outline) = Outline::read(connection, round, &self.schema, &self.target.name).await? else {
            return Ok(());
        };
        self.continues_history = self.target.history.is_some_and(|history| outline.has(history.end()));
        // A copy takes the source's spelling, and so follows a rename that only changes that.
        if !(outline.is_made_by_sync() && self.target.sends_all_columns) {
            self.renaming = Renaming::to(outline.columns.into_iter().map(|(name, _)| name));
        }
        self.written = outline.written;
        Ok(())
    }

    /// Whether the next merge leaves none of this Transform's earlier rows, but those that have come again.
    pub fn replaces_all_rows(&self) -> bool {
        self.has_every_row() && !self.restamps && !self.continues_history
    }

    /// Whether a row that has not come is no longer the source's.
    pub fn has_every_row(&self) -> bool {
        (self.stale_before.is_some() && self.target.window.is_none())
            || self.changes().is_some_and(|changes| changes.has_truncate)
    }

    /// Whether a column that does not come is no longer wanted.
    pub fn sends_all_columns(&self) -> bool {
        self.target.sends_all_columns && !self.continues_history
    }

    pub fn knows(&self, schema: &SchemaRef) -> bool {
        self.layouts.iter().any(|layout| layout.schema == *schema)
    }

    pub fn is_due(&self) -> bool {
        !self.is_discarded && (self.is_pending || self.stale_before.is_some())
    }

    /// Whether there is memory to free once its rows have ended.
    pub fn has_buffers(&self) -> bool {
        self.stored_rows().is_some() || self.packed.is_some()
    }

    pub fn changes(&self) -> Option<&StagedChanges> {
        if let Way::Changes(changes) = &self.way { Some(changes) } else { None }
    }

    pub fn changes_mut(&mut self) -> Option<&mut StagedChanges> {
        if let Way::Changes(changes) = &mut self.way { Some(changes) } else { None }
    }

    pub fn stored_rows(&self) -> Option<&StoredRows> {
        if let Way::Differences { stored, .. } = &self.way { stored.as_deref() } else { None }
    }

    /// Set once rows have been kept out: the key of [`Load::missing`], outside which no row is stale.
    pub fn missing_key(&self) -> Option<&Vec<String>> {
        if let Way::Differences { key, stored: None } = &self.way { Some(key) } else { None }
    }

    /// The source's key.
    pub fn key(&self) -> Vec<String> {
        self.columns.iter().filter(|column| column.is_key).map(|column| column.name.clone()).collect()
    }

    pub fn column(&self, name: &str) -> Option<&Incoming> {
        self.columns.iter().find(|column| column.name == name)
    }

    /// The statement that takes the rows, those that are to be sent, and the size of all.
    pub fn encode(&mut self, rows: &RecordBatch) -> Result<(String, Vec<u8>, usize)> {
        let layout =
            self.layouts.iter().find(|layout| layout.schema == *rows.schema_ref()).context("the table is not open")?;
        let plain = plain::batch(rows, &layout.plain)?;
        let all = encode::rows(&plain, &layout.columns)?;
        if let Some(packed) = &mut self.packed {
            packed.push(&encode::rows(&plain, &layout.packed_columns)?)?;
        }
        let size = all.len();
        let (bytes, count) = match &mut self.way {
            Way::Differences { stored: Some(stored), .. } if stored.columns == layout.names && !self.restamps => {
                stored.differing(&all)?
            }
            _ => (all, rows.num_rows()),
        };
        self.is_pending = true;
        self.staged_rows += count;
        Ok((layout.statement.clone(), bytes, size))
    }

    /// Whether the stage gets every row.
    pub fn stages_all(&self) -> bool {
        matches!(self.way, Way::Merge | Way::Changes(_))
    }

    pub fn key_tables(&self) -> KeyTables {
        KeyTables::beside(&self.schema, &self.target.name)
    }

    /// The temporary table of the keys of stored rows that did not arrive as they are.
    pub fn missing(&self) -> String {
        format!("{}_missing", self.stage)
    }

    /// The temporary table of the packed keys whose rows are stale, unless they are staged.
    pub fn outdated(&self) -> String {
        format!("{}_outdated", self.stage)
    }

    /// Sends the last keys, and frees the hashes of the stored rows. No `COPY` may be under way.
    pub async fn end_rows(&mut self, connection: &Connection) -> Result<()> {
        if let Some(packed) = &mut self.packed {
            packed.send_rest(connection).await?;
        }
        let Way::Differences { key, stored } = &mut self.way else { return Ok(()) };
        let Some(mut stored) = stored.take() else { return Ok(()) };
        self.staged_rows += stored.send_rest(connection, &self.stage).await?;
        if self.target.mode != WriteMode::Replace {
            return Ok(());
        }
        let names = sql::identifiers(&*key);
        let missing = self.missing();
        let columns = format!("SELECT {names} FROM {} WITH NO DATA", self.name);
        connection.run(&sql::create_temporary(&missing, &columns)).await?;
        stored.send_missing_keys(connection, &missing).await?;
        connection.run(&sql::analyze_roughly(&missing)).await
    }

    /// Only the rows that are staged from now on will be left of this Transform's.
    pub async fn truncate(&mut self, connection: &Connection, round: &Round) -> Result<()> {
        if std::mem::take(&mut self.staged_rows) > 0 {
            connection.run(&format!("TRUNCATE {}", self.stage)).await?;
        }
        self.stale_before = Some(round.sync_time);
        Ok(())
    }
}
