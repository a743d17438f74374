//! One table in one round: its incoming rows, and the commits that they become.

mod blocks;
mod changes;
mod maintenance;
mod staging;

use std::{
    collections::BTreeSet,
    mem,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use datakit_connector::{
    Delivery, Error, FailedTable, RowCounts, StoredTable, Target, Window, WriteMode, plain, record_file::RecordFile,
    table,
};
use uuid::Uuid;

use super::{
    Shared,
    changes::{PendingChanges, committed_position},
    commit::{Change, Commit},
    condition::{Condition, LastCommit},
    files::{DataFiles, FileSize},
    fitting::Fitting,
    layout::Layout,
};
use crate::{
    destination::{self, folder::Pace, retention::Schedule},
    lake::{
        file::{Add, Tag},
        schema::Column,
        snapshot::Snapshot,
    },
    sorting::{RowSorter, Ties},
};

/// Each loss means that another writer has committed.
const MAX_TRIES: u32 = 100;

pub struct Table {
    pub shared: Arc<Shared>,
    pub target: Target,
    snapshot: Option<Arc<Snapshot>>,
    condition: Condition,
    /// As it was inspected, or as the last commit left it.
    stored: Option<StoredTable>,
    /// Each schema that has come, and its plain form.
    schemas: Vec<(SchemaRef, SchemaRef)>,
    /// The columns of each.
    incoming: Vec<Vec<Column>>,
    /// The first change records were those of a new copy.
    starts_with_copy: bool,
    has_committed: bool,
    pace: Pace,
    /// Of the commits since they were last taken.
    pub counts: Option<RowCounts>,
    layout: Option<Layout>,
    key: Vec<String>,
    is_discarded: bool,
    retention: Schedule,
    pending: Pending,
}

/// What has happened since the last commit.
#[derive(Default)]
struct Pending {
    /// Rows wait here if a key may come twice.
    by_key: Option<RowSorter>,
    changes: Option<PendingChanges>,
    /// The keys that changes have deleted.
    deleted: RecordFile,
    files: Option<DataFiles>,
    /// For a table with history: the number of this writer's commit that its new versions follow.
    follows: Option<u64>,
    written: Vec<Add>,
    batches: BTreeSet<String>,
    is_whole: bool,
    /// This writer's earlier rows within it are to go.
    window: Option<Window>,
    is_due: bool,
    /// Once prepared. It is no change if the table has those rows.
    commit: Option<Commit>,
    /// The number by which a commit that another process may make too is known.
    staged: Option<u64>,
}

fn check_special(shared: &Shared, target: &Target, rows: &RecordBatch) -> Result<()> {
    destination::check_special(rows, shared.log.format().title(), true, target, &shared.round.notes)
}

impl Table {
    pub async fn load(shared: Arc<Shared>, target: &Target) -> Result<Table> {
        let mut table = Table {
            shared,
            target: target.clone(),
            snapshot: None,
            condition: Condition::default(),
            stored: None,
            schemas: Vec::new(),
            incoming: Vec::new(),
            starts_with_copy: false,
            has_committed: false,
            pace: Pace::default(),
            counts: None,
            layout: None,
            key: Vec::new(),
            is_discarded: false,
            retention: Schedule::default(),
            pending: Pending::default(),
        };
        table.refresh().await.with_context(|| table.shared.log.show())?;
        table.condition = Condition::survey(&table.shared, table.snapshot.as_deref()).await?;
        Ok(table)
    }

    pub async fn inspect(&mut self) -> Result<StoredTable> {
        if self.has_committed && !self.pending.is_due && self.pace.is_due() {
            let started = Instant::now();
            self.refresh().await.with_context(|| self.shared.log.show())?;
            self.condition = Condition::survey(&self.shared, self.snapshot.as_deref()).await?;
            self.stored = None;
            self.pace.looked(started);
        }
        let prepared = self.pending.commit.as_ref().and_then(|commit| commit.leaves.as_ref());
        if let Some(known) = prepared.or(self.stored.as_ref()) {
            return Ok(known.clone());
        }
        let appends = self.target.mode == WriteMode::Append;
        let found = self.condition.inspect(&self.shared, self.snapshot.as_deref(), appends).await;
        let found = found.with_context(|| self.shared.log.show())?;
        self.stored = Some(found.clone());
        Ok(found)
    }

    pub async fn open(&mut self, schema: &SchemaRef) -> Result<()> {
        if self.target.applies(schema) {
            return self.write_changes(&RecordBatch::new_empty(schema.clone())).await.map(drop);
        }
        self.admit(schema).await?;
        if self.key.is_empty() && self.target.mode == WriteMode::Upsert && self.target.delivery != Delivery::Incremental
        {
            self.shared
                .round
                .notes
                .add(format!("{} has no primary key to upsert by, so its rows are appended", self.target.name));
        }
        if self.key.is_empty() { table::refuse_repeats(schema) } else { Ok(()) }
    }

    pub async fn write(&mut self, rows: &RecordBatch) -> Result<usize> {
        if self.target.applies(rows.schema_ref()) {
            return self.write_changes(rows).await;
        }
        let rows_schema = self.admit(rows.schema_ref()).await?;
        self.pending.batches.extend(self.batch_of(rows.schema_ref())?);
        let (rows, layout) =
            (plain::batch(rows, &rows_schema)?, self.layout.as_ref().context("the table is not open")?);
        check_special(&self.shared, &self.target, &rows)?;
        let stored = layout.conform(&rows)?;
        let ties = match self.target.delivery {
            _ if self.key.is_empty() => None,
            Delivery::Whole => None,
            Delivery::Parts => Some(Ties::Refused),
            Delivery::Repeating | Delivery::Incremental | Delivery::Changes => Some(Ties::LastWins),
        };
        match ties {
            Some(ties) => {
                let sorter = self.pending.by_key.take().map_or_else(|| layout.sorter(&self.key, ties), Ok)?;
                self.pending.by_key.insert(sorter).push(&stored)?;
            }
            None => self.write_to_files(stored).await?,
        }
        Ok(destination::size_of(&rows))
    }

    /// Rows that wait to be sorted by key stay, as another input may still send theirs.
    pub async fn close(&mut self) -> Result<()> {
        if let Some(files) = self.pending.files.take() {
            self.pending.written.extend(files.finish().await?);
        }
        Ok(())
    }

    pub fn discard(&mut self) {
        self.is_discarded = true;
        self.pending.commit = None;
    }

    pub fn replace_own_rows(&mut self) {
        self.pending.is_whole = self.target.window.is_none();
        self.pending.window.clone_from(&self.target.window);
        self.pending.is_due = true;
        self.pending.commit = None;
    }

    pub async fn prepare(&mut self) -> Result<()> {
        let has_work = self.layout.is_some() || self.pending.is_whole;
        if self.pending.is_due && self.pending.commit.is_none() && has_work && !self.is_discarded {
            let planned = self.plan().await.with_context(|| self.shared.log.show());
            self.pending.commit = Some(planned.with_context(|| FailedTable(self.target.name.clone()))?);
        }
        Ok(())
    }

    /// After `prepare`.
    pub fn prepared_counts(&self) -> Option<RowCounts> {
        self.pending.commit.as_ref()?.counts
    }

    /// A table knows which changes it has, or takes them again with no harm.
    pub fn applies_changes(&self) -> bool {
        self.target.delivery == Delivery::Changes || self.pending.changes.is_some()
    }

    pub async fn commit(&mut self) -> Result<()> {
        for tries in 1.. {
            self.prepare().await?;
            let Some(commit) = self.pending.commit.take() else { return Ok(()) };
            if commit.apply(&self.shared).await.with_context(|| self.shared.log.show())? {
                let Pending { is_whole, staged, .. } = mem::take(&mut self.pending);
                self.has_committed = true;
                if commit.is_change() || staged.is_some() {
                    self.stored = commit.leaves.clone();
                    self.condition.is_damaged = false;
                }
                if let Some(counts) = commit.counts {
                    *self.counts.get_or_insert_default() += counts;
                }
                self.shared.uploads.remove_unused().await;
                self.remove_leftovers(is_whole).await?;
                self.maintain(&commit).await;
                break;
            }
            ensure!(
                tries < MAX_TRIES,
                Error::Transient(format!("other writers keep committing to {}", self.shared.log.show()))
            );
            let jitter = Uuid::new_v4().as_u128() % (20 << tries.min(6));
            tokio::time::sleep(Duration::from_millis(jitter as u64)).await;
        }
        Ok(())
    }

    async fn refresh(&mut self) -> Result<()> {
        self.snapshot = self.shared.log.refresh().await?;
        self.shared.log.check_writable()
    }

    fn file_size(&self) -> FileSize {
        let takes_changes = !self.key.is_empty() && self.target.delivery >= Delivery::Incremental;
        match takes_changes || self.target.window.is_some() || self.target.history.is_some() {
            true => FileSize::ShareOf(self.snapshot.iter().flat_map(|it| it.files.values()).map(|add| add.size).sum()),
            false => FileSize::Large,
        }
    }

    /// `is_final` once every schema has come.
    async fn fitting_layout(&mut self, is_final: bool) -> Result<Layout> {
        let fitting = Fitting {
            shared: &self.shared,
            target: &self.target,
            snapshot: self.snapshot.as_deref(),
            condition: &self.condition,
            incoming: &self.incoming,
            starts_with_copy: self.starts_with_copy,
            is_whole: self.pending.is_whole,
            continues_history: self.continues_history(),
            is_final,
        };
        fitting.layout().await
    }

    /// Makes room for rows of this schema, and returns its plain form.
    async fn admit(&mut self, schema: &SchemaRef) -> Result<SchemaRef> {
        (self.pending.is_due, self.pending.commit) = (true, None);
        if let Some((_, plain)) = self.schemas.iter().find(|(known, _)| known.fields() == schema.fields()) {
            return Ok(plain.clone());
        }
        let plain = plain::schema(schema);
        let columns = plain.fields().iter().map(|field| Ok(self.shared.log.adapt(Column::new(field)?)));
        self.incoming.push(columns.collect::<Result<_>>()?);
        self.schemas.push((schema.clone(), plain.clone()));
        if self.has_committed {
            self.refresh().await?;
        }
        let layout = self.fitting_layout(false).await?;
        let key = schema.fields().iter().filter(|field| table::is_key(field) && self.target.mode != WriteMode::Append);
        let key = key.map(|field| Ok(layout.field(field.name())?.name().clone())).collect::<Result<BTreeSet<_>>>()?;
        let (key, Pending { by_key, files, written, .. }) = (Vec::from_iter(key), &self.pending);
        if let Some(earlier) =
            self.layout.as_ref().filter(|_| by_key.is_some() || files.is_some() || !written.is_empty())
        {
            ensure!(key == self.key, "its rows come with two different primary keys; set writeMode append");
            ensure!(layout.extends(earlier), "a column comes in two types; declare it in the output's schema");
        }
        self.close().await?;
        if let Some(mut sorted) = self.pending.by_key.take().map(RowSorter::finish).transpose()? {
            let mut sorter = layout.sorter(&key, sorted.ties())?;
            while let Some(rows) = sorted.next_batch()? {
                sorter.push(&layout.conform(&rows)?)?;
            }
            self.pending.by_key = Some(sorter);
        }
        (self.layout, self.key) = (Some(layout), key);
        Ok(plain)
    }

    /// What rows that are only added have in common with those of a second attempt at them.
    fn batch_of(&self, schema: &SchemaRef) -> Result<Option<String>> {
        let round = &self.shared.round;
        Ok(match schema.metadata.get(table::RESUMES_FROM) {
            _ if !self.key.is_empty() || self.target.mode == WriteMode::Replace || round.flushes => None,
            Some(cursor) => Some(format!("{cursor} {}", table::name(schema)?)),
            // The first attempt may have saved its cursors, and the second then has other rows.
            None => (round.may_be_repeated && self.target.delivery != Delivery::Incremental).then(|| round.id.clone()),
        })
    }

    async fn write_to_files(&mut self, rows: RecordBatch) -> Result<()> {
        self.files()?.write(rows).await
    }

    fn files(&mut self) -> Result<&mut DataFiles> {
        let files = match self.pending.files.take() {
            Some(files) => files,
            None => {
                let (writer, sync_time) =
                    (self.shared.round.source_name.clone(), self.shared.round.sync_time.as_microsecond());
                let tag = Tag { writer, sync_time, key: self.key.clone(), ..Tag::default() };
                let layout = self.layout.as_ref().context("the table is not open")?;
                DataFiles::new(&self.shared, layout, Some(tag), self.file_size())?
            }
        };
        Ok(self.pending.files.insert(files))
    }

    async fn plan(&mut self) -> Result<Commit> {
        if let Some(mut sorted) = self.pending.by_key.take().map(RowSorter::finish).transpose()? {
            while let Some(rows) = sorted.next_batch()? {
                self.write_to_files(rows).await?;
            }
        }
        self.fold_changes().await?;
        self.close().await?;
        self.refresh().await?;
        if self.is_finished() || (self.snapshot.is_none() && self.incoming.is_empty()) {
            return Ok(Commit::default());
        }
        if let Some(known) = self.stored.as_ref().filter(|_| !self.pending.is_whole && self.pending.staged.is_none()) {
            let appends = self.target.mode == WriteMode::Append;
            ensure!(
                !self.condition.is_newly_damaged(&self.shared, self.snapshot.as_deref(), known, appends).await?,
                Error::Outdated("another tool has changed its rows".into())
            );
        }
        let layout = self.fitting_layout(true).await?;
        self.check_history(&layout.evolution.vanished).await?;
        let Pending { written, batches, is_whole, changes, deleted, staged, follows, .. } = &self.pending;
        let last =
            LastCommit::of(&self.shared.round.source_name, self.snapshot.as_deref()).map_or(0, |last| last.number);
        let position = committed_position(&self.shared, self.snapshot.as_deref());
        ensure!(
            changes.as_ref().is_none_or(|changes| changes.base == position) && follows.is_none_or(|it| it == last),
            Error::Transient("another run of this Transform has applied changes meanwhile".into())
        );
        ensure!(
            written.is_empty() || self.layout.as_ref().is_some_and(|earlier| layout.extends(earlier)),
            Error::Transient("another writer changed its columns during the run".into())
        );
        let change = Change {
            shared: &self.shared,
            snapshot: self.snapshot.as_deref(),
            layout: &layout,
            condition: &self.condition,
            target: &self.target,
            key: &self.key,
            written,
            batches,
            is_whole: *is_whole,
            window: self.pending.window.as_ref(),
            changes: changes.as_ref(),
            deleted,
            is_staged: staged.is_some(),
            continues_history: self.continues_history(),
            size: self.file_size(),
        };
        let commit = change.plan().await?;
        self.layout = Some(layout);
        Ok(commit)
    }
}
