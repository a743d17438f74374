//! From what was written and what the table holds, to one commit.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::{Result, ensure};
use datakit_connector::{Delivery, RowCounts, StoredTable, Target, Window, WriteMode, record_file::RecordFile};
use jiff::Timestamp;
use object_store::path::Path;
use xxhash_rust::xxh3::xxh3_128;

use super::{
    Shared, carry,
    changes::{self, PendingChanges},
    condition::{self, Condition, LastCommit},
    files::FileSize,
    layout::Layout,
    merge::{Merge, Merged, Stale},
};
use crate::lake::{
    file::{Add, Content, Properties},
    log::{Operation, Prepared, Update},
    snapshot::{Snapshot, Transaction},
};

pub struct Change<'a> {
    pub shared: &'a Arc<Shared>,
    pub snapshot: Option<&'a Snapshot>,
    pub layout: &'a Layout,
    pub condition: &'a Condition,
    pub target: &'a Target,
    pub key: &'a [String],
    pub written: &'a [Add],
    /// If one of these has been committed before, its rows are being sent again.
    pub batches: &'a BTreeSet<String>,
    /// The writer's earlier rows are to go.
    pub is_whole: bool,
    /// Those within it are.
    pub window: Option<&'a Window>,
    /// Set if `written` and `deleted` are what change records add up to.
    pub changes: Option<&'a PendingChanges>,
    pub deleted: &'a RecordFile,
    /// Others will look for its number, so it is committed even if it changes no row.
    pub is_staged: bool,
    /// `written` are versions, which replace rows only by key.
    pub continues_history: bool,
    pub size: FileSize,
}

#[derive(Default)]
pub struct Commit {
    /// None if the table already holds the same rows.
    pub prepared: Option<Prepared>,
    pub added: Vec<Add>,
    pub removed: BTreeSet<String>,
    files: BTreeSet<Path>,
    /// Set if it changes the table.
    pub leaves: Option<StoredTable>,
    /// Where they are known.
    pub counts: Option<RowCounts>,
}

impl Change<'_> {
    /// Publishes every file that the commit needs.
    pub async fn plan(&self) -> Result<Commit> {
        let Change { shared, layout, condition, key, deleted, .. } = *self;
        let writer = shared.round.source_name.as_str();
        shared.uploads.publish().await?;
        let filled =
            carry::fill(shared, layout, key, &condition.readable(self.snapshot), self.written, self.size).await?;
        shared.uploads.publish().await?;
        let mut written = filled.as_deref().unwrap_or(self.written);
        let last = LastCommit::of(writer, self.snapshot);
        let mut present: Vec<&Add> = self.snapshot.iter().flat_map(|snapshot| snapshot.files.values()).collect();
        let has_written = last.is_some() || present.iter().any(|add| add.tag().is_some_and(|it| it.writer == writer));
        let repairs = has_written && has_every_row(self.target, self.is_whole) && !self.continues_history;
        let unchanged = self.unchanged_partitions(written, &present);
        let differing =
            Vec::from_iter(written.iter().filter(|add| !unchanged.contains(&add.partition_values)).cloned());
        written = &differing;
        present.retain(|add| {
            !(unchanged.contains(&add.partition_values) && add.tag().is_some_and(|it| it.writer == writer))
        });
        let stale = self.stale()?;
        let merge = Merge {
            shared,
            layout,
            condition,
            stale,
            repairs,
            key,
            written,
            deleted,
            spares_others: self.target.is_filtered,
            size: self.size,
        };
        let mut merged = merge.run(present).await?;
        if self.is_whole && merged.of_others > 0 {
            shared
                .round
                .notes
                .add(format!("{} also holds rows that this Transform does not replace", shared.log.show()));
        }
        let mut content = Content::default();
        written.iter().for_each(|add| content += add.tag().unwrap_or_default().content);
        // Until a stream's round ends, the time on its rows is what keeps them from being stale.
        let needs_new_times =
            self.target.mode == WriteMode::Replace && !self.is_whole && self.goes_by_time() && content.rows > 0;
        let needs_position = self.changes.is_some_and(|changes| changes.has_copy);
        // What the log says of the writer's last commit is no longer so.
        let settles_kind = self.is_whole || self.target.delivery >= Delivery::Incremental;
        let needs_number = condition.is_damaged || last.is_some_and(|it| settles_kind && it.is_full != self.is_full());
        let is_same = content == merged.dropped && !(needs_new_times || needs_position || merged.is_repair);
        let has_layout =
            |it: &Snapshot| *it.columns == *layout.evolution.columns && it.partition_by == layout.partition_by;
        if is_same && self.snapshot.is_some_and(has_layout) && !needs_number && !self.is_staged {
            return Ok(Commit { counts: Some(RowCounts::default()), ..Commit::default() });
        }
        // Only what is said of the rows is new, and whoever streams from the table should not get them again.
        if is_same && self.batches.is_empty() && !layout.evolution.outdates_files {
            written = &[];
            content = Content::default();
            merged = Merged::default();
        }
        let counts = self.counts(content, &merged);
        let (_, given_id) = shared.log.make_place(shared.round.is_dry_run).await?;
        let id = self.snapshot.map(|snapshot| &snapshot.id).or(given_id.as_ref()).unwrap_or(&shared.new_id);
        let version = shared.log.next_version();
        self.note_new_masks(last, version);
        let own = LastCommit { number: condition::number_of(version), is_full: self.is_full() };
        let update = Update {
            writer,
            operation: self.operation(),
            id,
            columns: &layout.evolution.columns,
            partition_by: &layout.partition_by,
            transactions: self.transactions(own),
            added: written.iter().cloned().chain(merged.rewritten).collect(),
            removed: merged.removed,
        };
        let leaves = Some(own.leaves(writer, id, &layout.evolution.columns));
        Ok(Commit { leaves, counts, ..Commit::prepare(shared, &update).await? })
    }

    /// Those in which this writer's files hold just the rows that have come again.
    fn unchanged_partitions(&self, written: &[Add], present: &[&Add]) -> BTreeSet<Properties> {
        let Layout { partition_by, evolution, .. } = self.layout;
        if !self.is_whole
            || self.continues_history
            || self.goes_by_time()
            || partition_by.is_empty()
            || evolution.outdates_files
        {
            return BTreeSet::new();
        }
        let mut contents: BTreeMap<&Properties, [Content; 2]> = BTreeMap::new();
        let mut doubtful = BTreeSet::new();
        for (side, add) in written.iter().map(|add| (0, add)).chain(present.iter().map(|add| (1, *add))) {
            let Some(tag) = add.tag().filter(|tag| tag.writer == self.shared.round.source_name) else { continue };
            contents.entry(&add.partition_values).or_default()[side] += tag.content;
            if self.condition.is_unreadable(add) || self.condition.touched.contains(&add.id()) || tag.key != self.key {
                doubtful.insert(&add.partition_values);
            }
        }
        let equal = contents.into_iter().filter(|(partition, [new, old])| new == old && !doubtful.contains(partition));
        equal.map(|(partition, _)| partition.clone()).collect()
    }

    /// The ids of the transactions that hold the number of the last commit in which a column was hashed. They are stored.
    fn mask_ids(&self) -> impl Iterator<Item = (&String, String)> {
        self.target.masked.iter().map(|name| (name, format!("datakit-masked/{}/{name}", self.shared.round.source_name)))
    }

    fn note_new_masks(&self, last: Option<LastCommit>, version: u64) {
        let Some((snapshot, last)) = self.snapshot.zip(last) else { return };
        let was_hashed = |id: &String| snapshot.transactions.get(id).is_some_and(|it| it.version as u64 == last.number);
        let ended = if self.continues_history { ", and its ended and deleted rows," } else { "" };
        for (name, _) in self.mask_ids().filter(|(_, id)| !was_hashed(id)) {
            self.shared.round.notes.add(format!(
                "{}.{name} is hashed from now on; the versions of {} before {version}{ended} still have the plain values, \
                 and retention.enforce or VACUUM removes their files",
                self.target.name,
                self.shared.log.show()
            ));
        }
    }

    fn is_full(&self) -> bool {
        self.is_whole && self.target.delivery < Delivery::Incremental
    }

    /// Where all rows come again, which of them differ is not known.
    fn counts(&self, written: Content, merged: &Merged) -> Option<RowCounts> {
        let only_news = self.target.delivery >= Delivery::Incremental && !self.is_whole && !self.key.is_empty();
        let is_known = only_news || self.continues_history || written.rows == 0 || merged.dropped.rows == 0;
        (is_known && !merged.is_repair).then(|| RowCounts {
            inserted: written.rows.saturating_sub(merged.replaced),
            updated: merged.replaced,
            deleted: merged.dropped.rows.saturating_sub(merged.replaced),
        })
    }

    fn goes_by_time(&self) -> bool {
        self.shared.round.flushes && self.changes.is_none()
    }

    fn stale(&self) -> Result<Stale> {
        let round = &self.shared.round;
        if let Some(window) = self.window {
            return Ok(Stale::Within(window.clone()));
        }
        if self.is_whole && !self.continues_history {
            return Ok(Stale::AllBut(self.goes_by_time().then(|| round.sync_time.as_microsecond())));
        }
        let (ids, known) =
            (BTreeSet::from_iter(self.transaction_ids()), self.snapshot.iter().flat_map(|it| it.transactions.values()));
        let (repeated, others): (Vec<_>, Vec<_>) = known.partition(|transaction| ids.contains(&transaction.app_id));
        let times = BTreeSet::from_iter(repeated.iter().map(|transaction| transaction.version));
        ensure!(
            !others.iter().any(|it| it.app_id.starts_with(&self.id_prefix()) && times.contains(&it.version)),
            "an earlier run committed rows of several inputs, and saved the cursors of only some; rows would be lost or \
             doubled, so write to a new table"
        );
        Ok(Stale::At(times))
    }

    fn id_prefix(&self) -> String {
        format!("{}{}/", Transaction::OF_BATCHES, self.shared.round.source_name)
    }

    fn transaction_ids(&self) -> impl Iterator<Item = String> {
        self.batches.iter().map(|batch| format!("{}{:032x}", self.id_prefix(), xxh3_128(batch.as_bytes())))
    }

    fn operation(&self) -> Operation {
        match self.target.mode {
            _ if self.window.is_some() => Operation::Upsert,
            WriteMode::Replace if !self.continues_history && (self.changes.is_none() || self.is_whole) => {
                Operation::Overwrite
            }
            _ if self.key.is_empty() => Operation::Append,
            _ => Operation::Upsert,
        }
    }

    fn transactions(&self, own: LastCommit) -> Vec<Transaction> {
        let round = &self.shared.round;
        let batches = self.transaction_ids().map(|id| (id, round.sync_time.as_microsecond()));
        let position =
            self.changes.and_then(|it| Some((changes::position_id(&round.source_name), it.applied.position()?)));
        let numbers = condition::commit_ids(&round.source_name).into_iter().take(1 + usize::from(own.is_full));
        let numbers = numbers.chain(self.mask_ids().map(|(_, id)| id)).map(|id| (id, own.number as i64));
        let last_updated = Some(Timestamp::now().as_millisecond());
        let all = batches.chain(position).chain(numbers);
        all.map(|(app_id, version)| Transaction { app_id, version, last_updated }).collect()
    }
}

/// Whether all of the source's rows have come, so that no earlier copy of them is needed.
pub fn has_every_row(target: &Target, is_whole: bool) -> bool {
    is_whole || (target.mode == WriteMode::Upsert && target.delivery <= Delivery::Parts)
}

impl Commit {
    /// Publishes every file that it needs.
    pub async fn prepare(Shared { log, uploads, round, .. }: &Shared, update: &Update<'_>) -> Result<Commit> {
        let (place, _) = log.make_place(round.is_dry_run).await?;
        let prepared = log.prepare(update)?;
        futures::try_join!(uploads.publish(), uploads.put(&place.storage, &prepared.files))?;
        let of_log = prepared.files.iter().map(|(path, _)| Ok(path.clone()));
        Ok(Commit {
            files: update.added.iter().map(|add| place.locate(add)).chain(of_log).collect::<Result<_>>()?,
            prepared: Some(prepared),
            added: update.added.clone(),
            removed: update.removed.iter().map(Add::id).collect(),
            ..Commit::default()
        })
    }

    pub fn is_change(&self) -> bool {
        self.prepared.is_some()
    }

    /// False if another writer has committed first.
    pub async fn apply(&self, Shared { log, uploads, round, .. }: &Shared) -> Result<bool> {
        uploads.set_used(self.files.clone());
        let Some(prepared) = &self.prepared else { return Ok(true) };
        if !log.commit(prepared).await? {
            uploads.set_used(BTreeSet::new());
            return Ok(false);
        }
        uploads.set_staged(BTreeSet::new());
        // The rows are committed, whatever becomes of this.
        let note = log.tidy(prepared).await.unwrap_or_else(|error| Some(format!("{}: {error:#}", log.show())));
        note.into_iter().for_each(|note| round.notes.add(note));
        Ok(true)
    }
}
