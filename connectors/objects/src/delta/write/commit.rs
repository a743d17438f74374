//! From what was written and what the table holds, to one entry of the log.

use std::{collections::BTreeSet, sync::Arc};

use anyhow::{Result, ensure};
use bytes::Bytes;
use datakit_connector::{WriteMode, record_file::RecordFile};
use jiff::Timestamp;
use object_store::path::Path;
use serde_json::json;
use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_128;

use super::{
    Shared,
    changes::{self, PendingChanges},
    layout::Layout,
    merge::{Merge, Merged, Stale},
};
use crate::{
    delta::{
        action::{Action, Add, Content, Metadata, Transaction},
        features,
        schema::{self, Column},
        snapshot::Snapshot,
    },
    storage,
};

/// In `commitInfo`: the source name of who committed.
pub const WRITER: &str = "datakitWriter";

pub struct Change<'a> {
    pub shared: &'a Arc<Shared>,
    pub snapshot: Option<&'a Snapshot>,
    pub layout: &'a Layout,
    pub mode: WriteMode,
    pub key: &'a [String],
    pub written: &'a [Add],
    /// If one of these has been committed before, its rows are being sent again.
    pub batches: &'a BTreeSet<String>,
    /// The writer's earlier rows are to go.
    pub is_whole: bool,
    /// Set if `written` and `deleted` are what change records add up to.
    pub changes: Option<&'a PendingChanges>,
    pub deleted: &'a RecordFile,
}

#[derive(Default)]
pub struct Commit {
    version: u64,
    /// Empty if the table already holds the same rows.
    entry: Bytes,
    files: BTreeSet<Path>,
}

impl Change<'_> {
    /// Publishes every file that the commit needs.
    pub async fn plan(&self) -> Result<Commit> {
        let Change { shared, layout, key, written, deleted, .. } = *self;
        shared.uploads.publish().await?;
        let present = self.snapshot.iter().flat_map(|snapshot| snapshot.files.values()).collect();
        let merged = Merge { shared, layout, stale: self.stale()?, key, written, deleted }.run(present).await?;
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
            self.mode == WriteMode::Replace && !self.is_whole && self.goes_by_time() && content.rows > 0;
        let needs_position = self.changes.is_some_and(|changes| changes.has_copy);
        if content == merged.dropped && metadata.is_none() && !needs_new_times && !needs_position {
            return Ok(Commit::default());
        }
        self.snapshot.filter(|_| !merged.removed.is_empty()).map_or(Ok(()), features::check_may_remove)?;
        shared.uploads.publish().await?;
        let files = written.iter().chain(&merged.rewritten).map(|add| storage::join(&shared.log.folder, &add.path));
        let (files, mut entry) = (files.collect::<Result<_>>()?, Vec::new());
        for action in self.actions(metadata, merged) {
            serde_json::to_writer(&mut entry, &action)?;
            entry.push(b'\n');
        }
        Ok(Commit { version: self.snapshot.map_or(0, |snapshot| snapshot.version + 1), entry: entry.into(), files })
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
        let Layout { columns, partition_by, .. } = self.layout;
        let before = match self.snapshot.map(|snapshot| &snapshot.metadata) {
            Some(it) if schema::parse(&it.schema_string)? == *columns && it.partition_columns == *partition_by => {
                return Ok(None);
            }
            Some(present) => present.clone(),
            None => Metadata {
                id: Uuid::new_v4().to_string(),
                format: json!({"provider": "parquet", "options": {}}),
                created_time: Some(Timestamp::now().as_millisecond()),
                ..Metadata::default()
            },
        };
        Ok(Some(Metadata { schema_string: schema::encode(columns), partition_columns: partition_by.clone(), ..before }))
    }

    fn actions(&self, metadata: Option<Metadata>, merged: Merged) -> Vec<Action> {
        let (now, round, present) =
            (Timestamp::now().as_millisecond(), &self.shared.round, self.snapshot.map(|it| &it.protocol));
        let (operation, mode) = match self.mode {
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
        let protocol = features::protocol(present, self.layout.columns.iter().any(Column::has_no_zone));
        let mut actions = vec![Action { commit_info: Some(info), ..Action::default() }];
        actions.extend((present != Some(&protocol)).then(|| Action { protocol: Some(protocol), ..Action::default() }));
        actions.extend(metadata.map(|metadata| Action { meta_data: Some(metadata), ..Action::default() }));
        let batches = self.transaction_ids().map(|id| (id, round.sync_time.as_microsecond()));
        let position =
            self.changes.and_then(|it| Some((changes::position_id(&round.source_name), it.applied.position()?)));
        actions.extend(batches.chain(position).map(|(app_id, version)| {
            let transaction = Transaction { app_id, version, last_updated: Some(now) };
            Action { txn: Some(transaction), ..Action::default() }
        }));
        actions
            .extend(merged.removed.iter().map(|add| Action { remove: Some(add.removed_at(now)), ..Action::default() }));
        let added = self.written.iter().cloned().chain(merged.rewritten);
        actions.extend(added.map(|add| Action { add: Some(add), ..Action::default() }));
        actions
    }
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
        if self.is_change() && self.version == 0 && log.overwrites(0, self.entry.clone()).await.unwrap_or(false) {
            round.notes.add(format!(
                "the server of {} ignores put-if-absent, so two writers at once can lose a commit",
                log.show()
            ));
        }
        Ok(true)
    }
}
