//! Where rows go.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use arrow_array::RecordBatch;
use arrow_schema::{Schema, SchemaRef};
use async_trait::async_trait;
use bytes::Bytes;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{Deletion, Notes, Shard, Staging, Window, changes, history::History, parts::BlockEncoder};

/// A round is [`begin`](Self::begin), then tables, rows and deletes in the order in which they are to take effect, then
/// [`prepare`](Self::prepare) and [`commit`](Self::commit). More writes and commits may follow in the same round if
/// [`Round::flushes`] is set. After any error, only [`abort`](Self::abort) is called.
///
/// **Nothing is durable until `commit` has returned.** At a transactional destination nothing is visible before
/// `commit` is called either, and `abort`, or the death of the process, leaves it as it was. At any other, rows may
/// show as soon as they are written, and stay.
#[async_trait]
pub trait Destination: Send {
    /// Whether nothing shows before the commit.
    fn is_transactional(&self) -> bool;

    /// Whether each shard's rows are stored apart, so that a shard may delete its stale rows without the others.
    fn keeps_shards_apart(&self) -> bool {
        false
    }

    /// Whether it can remove the rows of a [`Scope`]. Otherwise its tables are appended to, unless the user insists.
    fn replaces_scopes(&self) -> bool {
        true
    }

    /// Starts a round.
    async fn begin(&mut self, round: &Round) -> Result<()>;

    /// After `begin`: fails at once if it could not commit so many tables together.
    async fn reserve(&mut self, _tables: usize) -> Result<()> {
        Ok(())
    }

    /// What the table is: after `begin` as it was found, and after `prepare` as the commit will leave it. It opens and
    /// changes nothing. None if the destination cannot tell.
    async fn inspect(&mut self, _target: &Target) -> Result<Option<StoredTable>> {
        Ok(None)
    }

    /// After `begin`: the keys that the table holds unique, the first of which it upserts by if the rows have none.
    async fn unique_keys(&mut self, _target: &Target) -> Result<Vec<Vec<String>>> {
        Ok(Vec::new())
    }

    /// After `begin`: the names of the tables that hold what this source name has written, in any run.
    async fn own_tables(&mut self, _namespace: Option<&str>) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    /// Makes the table exist and fit `schema`, even if no rows follow.
    async fn open(&mut self, target: &Target, schema: &SchemaRef) -> Result<()>;

    /// Returns the size of the rows in bytes.
    async fn write(&mut self, target: &Target, rows: &RecordBatch) -> Result<usize>;

    /// After `begin`, for a shard: what does the costly part of `write`, and gives blocks for `write_block`. It changes
    /// nothing. None where the rows have to pass through one process.
    async fn block_encoder(&mut self, _target: &Target, _schema: &SchemaRef) -> Result<Option<Box<dyn BlockEncoder>>> {
        Ok(None)
    }

    /// After `open`: takes the rows that a [`block_encoder`](Self::block_encoder) for this schema made the block of.
    async fn write_block(&mut self, _target: &Target, _schema: &SchemaRef, _block: Bytes) -> Result<()> {
        bail!("it takes no encoded rows")
    }

    /// No more rows are expected for the table, so its buffers may be freed.
    async fn close(&mut self, _target: &Target) -> Result<()> {
        Ok(())
    }

    /// The table's source has failed, and the run goes on. A transactional destination forgets its uncommitted rows.
    async fn discard(&mut self, _target: &Target) -> Result<()> {
        Ok(())
    }

    /// Removes the rows that the source says are gone.
    async fn delete(&mut self, target: &Target, deletion: &Deletion) -> Result<()>;

    /// Takes cursors to commit with the rows, if it can. They are then in this destination's own state store.
    async fn save_with_rows(&mut self, _cursors: &[RecordBatch]) -> Result<bool> {
        Ok(false)
    }

    /// Set if another process could finish its commits.
    fn staging(&mut self) -> Option<&mut dyn Staging> {
        None
    }

    /// Fails if the destination has given up, which a quiet source would otherwise hide.
    async fn check(&mut self) -> Result<()> {
        Ok(())
    }

    /// Says what the commit replaces. A transactional destination then does all that can fail, with nothing showing.
    async fn prepare(&mut self, scopes: &[Scope]) -> Result<()>;

    /// After `prepare`: what the commit would do to each table, where it is known.
    fn prepared_counts(&self) -> Vec<(Target, RowCounts)> {
        Vec::new()
    }

    /// Makes all that was sent so far durable and visible. Gives what that did to each table, where it is known.
    async fn commit(&mut self) -> Result<Vec<(Target, RowCounts)>>;

    /// Undoes what is not committed, as far as it can, and releases connections. It ends every round.
    async fn abort(&mut self);
}

/// Rows that a commit replaces, whether or not their keys have come again. Without one, it replaces only by key.
#[derive(Clone, Debug, PartialEq)]
pub struct Scope {
    /// In any write mode, as a table that is appended to may be copied again.
    pub target: Target,
    /// The rows are those that this source name last wrote before this time.
    pub before: Timestamp,
}

/// A table at a destination, as far as one source name's rows go. It is stored.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct StoredTable {
    /// Differs once it has been made anew. Empty while there is no table.
    pub id: String,
    /// By name, where columns have an identity. One differs once its values are gone.
    pub columns: BTreeMap<String, String>,
    /// A count that rises as rows are committed, such as that of its files, and falls if some are lost. 0 if it has none of those rows.
    pub parts: u64,
    /// Those rows can be told from any others, so that a [`Scope`] removes them.
    #[serde(skip)]
    pub knows_own_rows: bool,
    /// The last run that wrote them was a full sync, which replaced them all.
    #[serde(skip)]
    pub is_full_copy: bool,
}

/// What was done to the rows of a table.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RowCounts {
    /// New rows.
    pub inserted: u64,
    /// Rows that differed.
    pub updated: u64,
    /// Rows that went.
    pub deleted: u64,
}

impl std::ops::AddAssign for RowCounts {
    fn add_assign(&mut self, other: RowCounts) {
        self.inserted += other.inserted;
        self.updated += other.updated;
        self.deleted += other.deleted;
    }
}

/// What becomes of a table whose columns no longer are those that come.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum OnSchemaChange {
    /// It gets new columns and types, and loses the columns that this source name wrote and no longer sends.
    #[default]
    Follow,
    /// Likewise, but it loses no column and no value.
    Keep,
    /// The run fails.
    Fail,
}

/// One batch run, or one pass of a stream over its sources.
#[derive(Clone)]
pub struct Round {
    /// Who writes: the value of `_cq_source_name`.
    pub source_name: String,
    /// The value of `_cq_sync_time`.
    pub sync_time: Timestamp,
    /// The same for each attempt at one run, and different for any other round.
    pub id: String,
    /// There may be several attempts, and an earlier one may have committed just before it died.
    pub may_be_repeated: bool,
    /// Set if several pods share the work, and each commits by itself.
    pub shard: Option<Shard>,
    /// There will be commits while rows still arrive, as the source of a stream may never end.
    pub flushes: bool,
    /// A table whose rows are all being replaced may be dropped in order to change it.
    pub may_drop_tables: bool,
    /// What to do about a table with other columns.
    pub on_schema_change: OnSchemaChange,
    /// It will be prepared and then aborted. Its notes are to say how the tables' columns would change.
    pub is_dry_run: bool,
    /// For what the user should know.
    pub notes: Notes,
}

impl Round {
    /// Whether a table's rows may arrive in several commits.
    pub fn spans_commits(&self) -> bool {
        self.flushes || self.shard.is_some()
    }
}

/// A table at a destination, and how it is written.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Target {
    /// A database's schema, where the destination was not told it in its settings.
    pub namespace: Option<String>,
    /// The table's name.
    pub name: String,
    /// What becomes of the rows that it has.
    pub mode: WriteMode,
    /// What may be assumed of the new ones.
    pub delivery: Delivery,
    /// Unless the table fails, this source name's earlier rows all go. For changes, a truncate says so instead.
    pub replaces_rows: bool,
    /// The columns that come are all that the table is to have of this source name. Otherwise it keeps the past, or
    /// gets only some rows, and an absent column stays.
    pub sends_all_columns: bool,
    /// What it keeps of the rows that are deleted or replaced. Those are then never lost, whatever the fields above say.
    pub history: Option<History>,
    /// It gets only some of the source's rows. Another source name may write the rest, which a delete must spare.
    pub is_filtered: bool,
    /// The columns that are hashed.
    pub masked: Vec<String>,
    /// Only the rows within it come, and a [`Scope`] takes no others.
    pub window: Option<Window>,
}

impl Target {
    /// Whether rows of this schema are [change records](crate::changes) to apply by key, and not to store as they are.
    pub fn applies(&self, schema: &Schema) -> bool {
        self.mode != WriteMode::Append && changes::are_changes(schema)
    }

    /// Whether it is the same table as `other`, however that is written.
    pub fn is_at(&self, other: &Target) -> bool {
        self.name == other.name && self.namespace == other.namespace
    }
}

/// How a destination's errors name it.
impl std::fmt::Display for Target {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "table {:?}", self.name)
    }
}

/// What becomes of the rows that a table has already.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum WriteMode {
    /// Upsert by key, and then delete stale rows.
    #[default]
    Replace,
    /// Those with the key of a new row are replaced.
    Upsert,
    /// They all stay.
    Append,
}

/// What a destination may assume of the rows of a table. Each promises less than the one before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Delivery {
    /// One source table, each row once, and all of them or the run fails.
    #[default]
    Whole,
    /// Each row once, but from several tables, or the source may fail part of the way and the run go on.
    Parts,
    /// A key may come again, when its later row counts, and deletes may come between.
    Repeating,
    /// As `Repeating`, and only what is new is sent.
    Incremental,
    /// The rows are [change records](crate::changes), to be applied by key. A record may come again after a commit.
    Changes,
}
