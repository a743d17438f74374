//! From what was written and what the table holds, to one entry of the log.

use std::{collections::BTreeSet, sync::Arc};

use anyhow::{Result, ensure};
use bytes::Bytes;
use datakit_connector::{Delivery, RowCounts, StoredTable, Target, WriteMode, record_file::RecordFile};
use jiff::Timestamp;
use object_store::path::Path;
use serde_json::json;
use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_128;

use super::{
    Shared, carry,
    changes::{self, PendingChanges},
    condition::{self, Condition, LastCommit},
    layout::Layout,
    merge::{Merge, Merged, Stale},
};
use crate::{
    delta::{
        action::{Action, Add, Content, Metadata, Transaction, WRITER},
        features,
        schema::{self, Column},
        snapshot::Snapshot,
    },
    storage,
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
    /// Set if `written` and `deleted` are what change records add up to.
    pub changes: Option<&'a PendingChanges>,
    pub deleted: &'a RecordFile,
    /// Others will look for its number, so it is committed even if it changes no row.
    pub is_staged: bool,
}

#[derive(Default)]
pub struct Commit {
    version: u64,
    /// Empty if the table already holds the same rows.
    entry: Bytes,
    files: BTreeSet<Path>,
    /// Set if there is an entry.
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
        let filled = carry::fill(shared, layout, key, &condition.readable(self.snapshot), self.written).await?;
        let mut written = filled.as_deref().unwrap_or(self.written);
        let last = LastCommit::of(writer, self.snapshot);
        let present: Vec<&Add> = self.snapshot.iter().flat_map(|snapshot| snapshot.files.values()).collect();
        let has_written = last.is_some() || present.iter().any(|add| add.tag().is_some_and(|it| it.writer == writer));
        let repairs = has_written && has_every_row(self.target, self.is_whole);
        let stale = self.stale()?;
        let merge = Merge { shared, layout, condition, stale, repairs, key, written: self.written, deleted };
        let mut merged = merge.run(present).await?;
        if self.is_whole && merged.of_others > 0 {
            shared
                .round
                .notes
                .add(format!("{} also holds rows that this Transform does not replace", shared.log.show()));
        }
        let (mut content, metadata) = (Content::default(), self.metadata()?);
        written.iter().for_each(|add| content += add.tag().unwrap_or_default().content);
        // Until a stream's round ends, the time on its rows is what keeps them from being stale.
        let needs_new_times =
            self.target.mode == WriteMode::Replace && !self.is_whole && self.goes_by_time() && content.rows > 0;
        let needs_position = self.changes.is_some_and(|changes| changes.has_copy);
        // What the log says of the writer's last commit is no longer so.
        let settles_kind = self.is_whole || self.target.delivery >= Delivery::Incremental;
        let needs_number = condition.is_damaged || last.is_some_and(|it| settles_kind && it.is_full != self.is_full());
        let is_same = content == merged.dropped && !(needs_new_times || needs_position || merged.is_repair);
        if is_same && metadata.is_none() && !needs_number && !self.is_staged {
            return Ok(Commit { counts: Some(RowCounts::default()), ..Commit::default() });
        }
        // Only what is said of the rows is new, and whoever streams from the table should not get them again.
        if is_same && self.batches.is_empty() && !layout.evolution.outdates_files {
            written = &[];
            content = Content::default();
            merged = Merged::default();
        }
        let counts = self.counts(content, &merged);
        let version = self.snapshot.map_or(0, |snapshot| snapshot.version + 1);
        let own = LastCommit { number: condition::number_of(version), is_full: self.is_full() };
        let id = self.snapshot.map_or(&shared.new_id, |snapshot| &snapshot.metadata.id);
        let leaves = Some(own.leaves(writer, id, &layout.evolution.columns));
        self.snapshot.filter(|_| !merged.removed.is_empty()).map_or(Ok(()), features::check_may_remove)?;
        shared.uploads.publish().await?;
        let files = written.iter().chain(&merged.rewritten).map(|add| storage::join(&shared.log.folder, &add.path));
        let (files, mut entry) = (files.collect::<Result<_>>()?, Vec::new());
        for action in self.actions(own, metadata, written, merged) {
            serde_json::to_writer(&mut entry, &action)?;
            entry.push(b'\n');
        }
        Ok(Commit { version, entry: entry.into(), files, leaves, counts })
    }

    fn is_full(&self) -> bool {
        self.is_whole && self.target.delivery < Delivery::Incremental
    }

    /// Where all rows come again, which of them differ is not known.
    fn counts(&self, written: Content, merged: &Merged) -> Option<RowCounts> {
        let only_news = self.target.delivery >= Delivery::Incremental && !self.is_whole && !self.key.is_empty();
        let is_known = only_news || written.rows == 0 || merged.dropped.rows == 0;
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
        if self.is_whole {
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
        format!("{}{}/", Transaction::OURS, self.shared.round.source_name)
    }

    fn transaction_ids(&self) -> impl Iterator<Item = String> {
        self.batches.iter().map(|batch| format!("{}{:032x}", self.id_prefix(), xxh3_128(batch.as_bytes())))
    }

    /// None if the table's is right as it is.
    fn metadata(&self) -> Result<Option<Metadata>> {
        let Layout { evolution, partition_by, .. } = self.layout;
        let columns = &evolution.columns;
        let before = match self.snapshot.map(|snapshot| &snapshot.metadata) {
            Some(it) if schema::parse(&it.schema_string)? == *columns && it.partition_columns == *partition_by => {
                return Ok(None);
            }
            Some(present) => present.clone(),
            None => Metadata {
                id: self.shared.new_id.clone(),
                format: json!({"provider": "parquet", "options": {}}),
                created_time: Some(Timestamp::now().as_millisecond()),
                ..Metadata::default()
            },
        };
        Ok(Some(Metadata { schema_string: schema::encode(columns), partition_columns: partition_by.clone(), ..before }))
    }

    fn actions(&self, own: LastCommit, metadata: Option<Metadata>, written: &[Add], merged: Merged) -> Vec<Action> {
        let (now, round, present) =
            (Timestamp::now().as_millisecond(), &self.shared.round, self.snapshot.map(|it| &it.protocol));
        let (operation, mode) = match self.target.mode {
            WriteMode::Replace if self.changes.is_none() || self.is_whole => ("WRITE", "Overwrite"),
            _ if self.key.is_empty() => ("WRITE", "Append"),
            _ => ("MERGE", "Upsert"),
        };
        let info = json!({
            "timestamp": now,
            "operation": operation,
            "operationParameters": {"mode": mode},
            "engineInfo": concat!("datakit/", env!("CARGO_PKG_VERSION")),
            "txnId": Uuid::new_v4().to_string(),
            WRITER: round.source_name,
        });
        let protocol = features::protocol(present, self.layout.evolution.columns.iter().any(Column::has_no_zone));
        let mut actions = vec![Action { commit_info: Some(info), ..Action::default() }];
        actions.extend((present != Some(&protocol)).then(|| Action { protocol: Some(protocol), ..Action::default() }));
        actions.extend(metadata.map(|metadata| Action { meta_data: Some(metadata), ..Action::default() }));
        let batches = self.transaction_ids().map(|id| (id, round.sync_time.as_microsecond()));
        let position =
            self.changes.and_then(|it| Some((changes::position_id(&round.source_name), it.applied.position()?)));
        let numbers = condition::commit_ids(&round.source_name).into_iter().take(1 + usize::from(own.is_full));
        let numbers = numbers.map(|id| (id, own.number as i64));
        actions.extend(batches.chain(position).chain(numbers).map(|(app_id, version)| {
            let transaction = Transaction { app_id, version, last_updated: Some(now) };
            Action { txn: Some(transaction), ..Action::default() }
        }));
        actions
            .extend(merged.removed.iter().map(|add| Action { remove: Some(add.removed_at(now)), ..Action::default() }));
        let added = written.iter().cloned().chain(merged.rewritten);
        actions.extend(added.map(|add| Action { add: Some(add), ..Action::default() }));
        actions
    }
}

/// Whether all of the source's rows have come, so that no earlier copy of them is needed.
pub fn has_every_row(target: &Target, is_whole: bool) -> bool {
    is_whole || (target.mode == WriteMode::Upsert && target.delivery <= Delivery::Parts)
}

impl Commit {
    pub fn is_change(&self) -> bool {
        !self.entry.is_empty()
    }

    /// False if another writer has taken its version.
    pub async fn apply(&self, Shared { log, uploads, round, .. }: &Shared) -> Result<bool> {
        uploads.set_used(self.files.clone());
        if self.is_change() && !log.commit(self.version, self.entry.clone()).await? {
            uploads.set_used(BTreeSet::new());
            return Ok(false);
        }
        if self.is_change() {
            uploads.set_staged(BTreeSet::new());
        }
        if self.is_change() && self.version == 0 && log.overwrites(0, self.entry.clone()).await.unwrap_or(false) {
            round.notes.add(format!(
                "the server of {} ignores put-if-absent, so two writers at once can lose a commit",
                log.show()
            ));
        }
        Ok(true)
    }
}
