//! Makes one step of a commit to files or Delta and the saving of its cursors.
//!
//! What the commit will do is first saved beside the cursors, on condition that no other run has committed since this one
//! began. From then on it counts: the files are published and the cursors follow, by this run or else by the next.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result};
use arrow_array::RecordBatch;
use backon::Retryable;
use datakit_connector::{
    Destination, Error, Notes, Staged,
    state::{self, COMMIT_PREFIX, Entries, SavedCursors, StateStore},
};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    connectors::{ConnectorConfig, load_cursors},
    sync::{Run, plan::Plan},
};

/// Each loss means that another process has saved in the same table.
const MAX_TRIES: usize = 10;

/// The value of a key that starts with [`COMMIT_PREFIX`]. It is stored.
#[derive(Default, Serialize, Deserialize)]
struct Entry {
    /// Differs for each commit.
    id: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    staged: Vec<(Output, Staged)>,
    /// By table and key.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    cursors: BTreeMap<String, BTreeMap<String, Move>>,
}

#[derive(PartialEq, Serialize, Deserialize)]
struct Output {
    store: String,
    prefix: String,
    is_plain: bool,
}

#[derive(Serialize, Deserialize)]
struct Move {
    /// The hash of what it replaces, where that is known. A cursor that has been reset meanwhile stays so.
    from: Option<u64>,
    to: String,
}

pub struct Journal {
    store: Arc<dyn StateStore>,
    /// The table of cursors that has its key.
    table: String,
    key: String,
    /// That table, with the key as this run last knew it.
    known: SavedCursors,
}

/// A commit that is about to be saved.
pub struct Intent {
    /// It takes the place of the cursors, unless they can be saved in the same write.
    pub record: RecordBatch,
    /// The destinations that commit only once that is saved.
    pub waiting: BTreeSet<usize>,
    /// None if the cursors go with the record.
    unfinished: Option<Entry>,
    /// The key's value before it.
    previous: String,
}

impl Journal {
    /// Finishes what an earlier run left. The destinations have begun, and no cursor has been read yet.
    pub async fn recover(
        run: &Run<'_>,
        plan: &Plan,
        destinations: &mut [Box<dyn Destination>],
        notes: &Notes,
    ) -> Result<Option<Journal>> {
        let state = run.connectors.state.as_ref().filter(|state| state.destination.is_some());
        let Some(state) = state.filter(|_| destinations.iter_mut().any(|it| it.staging().is_some())) else {
            return Ok(None);
        };
        let (number, total) = run.shard.map_or((1, 1), |shard| (shard.number, shard.total));
        let suffix = format!("of{total}");
        let aside_key = format!("{COMMIT_PREFIX}aside");
        let own_key = if run.is_aside { aside_key.clone() } else { format!("{COMMIT_PREFIX}{number}{suffix}") };
        let mut own = None;
        for table in BTreeSet::from_iter(plan.reads().map(|read| plan.cursor_table(run, &read))) {
            let known = load_cursors(&state.store, &table).await?;
            // The other shards of this run see to their own, as do a stream and the copy beside it.
            let is_others = |key: &String| key.ends_with(&suffix) || (*key == aside_key && run.aside.is_busy());
            let is_due = |key: &&String| **key == own_key || (key.starts_with(COMMIT_PREFIX) && !is_others(key));
            let keys =
                Vec::from_iter(known.entries().keys().filter(is_due).filter(|key| known.get(key).is_some()).cloned());
            let mut journal = Journal { store: state.store.clone(), table, key: String::new(), known };
            for key in keys {
                journal.key = key;
                let finished = journal.finish(run, plan, destinations, notes).await;
                finished.context("cannot finish the commit of an earlier run")?;
            }
            journal.key.clone_from(&own_key);
            own.get_or_insert(journal);
        }
        Ok(own)
    }

    /// The `due` destinations are prepared.
    pub async fn stage(
        &mut self,
        run: &Run<'_>,
        plan: &Plan,
        destinations: &mut [Box<dyn Destination>],
        due: &BTreeSet<usize>,
        cursors: &[RecordBatch],
    ) -> Result<Intent> {
        let previous = self.value().to_string();
        let unique = format!("{previous} {} {}", std::process::id(), Timestamp::now());
        let mut entry = Entry { id: format!("{:016x}", xxh3_64(unique.as_bytes())), ..Entry::default() };
        let mut waiting = BTreeSet::new();
        for &index in due {
            let Some(staging) = destinations[index].staging() else { continue };
            if let Some(staged) = staging.stage().await? {
                entry.staged.push((Output::of(run, &plan.destinations[index]), staged));
                waiting.insert(index);
            }
        }
        let tables = state::by_table(cursors)?;
        let is_one_write = waiting.is_empty() && tables.keys().all(|table| *table == self.table);
        for (table, records) in tables.into_iter().filter(|_| !is_one_write) {
            let expected = state::expected(&records)?;
            let moves = state::entries(records)?.into_iter().map(|(key, to)| {
                let from = expected.get(&key).map(|value| xxh3_64(value.as_bytes()));
                (key, Move { from, to })
            });
            entry.cursors.insert(table.into(), moves.collect());
        }
        let record = self.set(serde_json::to_string(&entry)?)?;
        Ok(Intent { record, waiting, unfinished: (!is_one_write).then_some(entry), previous })
    }

    /// Whether an intent that failed to be saved has lost to another run. Otherwise it may have been saved after all.
    pub async fn has_lost(&self, intent: &Intent) -> bool {
        let Ok(saved) = load_cursors(&self.store, &self.table).await else { return false };
        let present = saved.get(&self.key).unwrap_or_default();
        present != self.value() && present != intent.previous
    }

    /// Once the intent is saved, and its destinations have committed.
    pub async fn close(&mut self, intent: Intent) -> Result<()> {
        match intent.unfinished {
            Some(entry) => self.save_cursors(entry).await.context("cannot save the cursors"),
            None => Ok(()),
        }
    }

    async fn finish(
        &mut self,
        run: &Run<'_>,
        plan: &Plan,
        destinations: &mut [Box<dyn Destination>],
        notes: &Notes,
    ) -> Result<()> {
        let entry = serde_json::from_str::<Entry>(self.value());
        let mut entry = entry.context("its record is damaged; to drop it, run: kubectl dk reset")?;
        if entry.staged.is_empty() && entry.cursors.is_empty() {
            return Ok(());
        }
        let mut has_every_row = true;
        for (output, staged) in &entry.staged {
            let index = plan.destinations.iter().position(|it| it.plugin.is_none() && Output::of(run, it) == *output);
            let Some(index) = index else { continue };
            let Some(staging) = destinations[index].staging() else { continue };
            let finished = staging.finish(staged).await;
            has_every_row &=
                finished.map_err(|error| run.connectors.add_store_context(&plan.destinations[index], error))?;
        }
        if !has_every_row {
            notes.add("an earlier run's unfinished files are gone, so its rows are read again".into());
            entry.cursors.clear();
        }
        self.save_cursors(entry).await
    }

    /// The journal's own table comes last, as that write also says that the commit is finished.
    async fn save_cursors(&mut self, Entry { id, mut cursors, .. }: Entry) -> Result<()> {
        let finished = serde_json::to_string(&Entry { id, ..Entry::default() })?;
        let mut last = cursors.remove(&self.table).unwrap_or_default();
        last.insert(self.key.clone(), Move { from: None, to: finished.clone() });
        for (table, moves) in cursors.iter().chain([(&self.table, &last)]) {
            let tries = std::iter::repeat_n(Duration::ZERO, MAX_TRIES - 1);
            (|| self.save_table(table, moves)).retry(tries).when(Error::is_transient).await?;
        }
        self.set(finished).map(drop)
    }

    /// It does nothing once another process has finished the commit, whose own cursors may be further on.
    async fn save_table(&self, table: &str, moves: &BTreeMap<String, Move>) -> Result<()> {
        let mut saved = load_cursors(&self.store, table).await?;
        let is_open = |cursors: &SavedCursors| cursors.get(&self.key) == Some(self.value());
        let is_open =
            if table == self.table { is_open(&saved) } else { is_open(&load_cursors(&self.store, &self.table).await?) };
        let is_unmoved = |(key, it): &(&String, &Move)| {
            it.from.is_none_or(|from| from == xxh3_64(saved.get(key).unwrap_or_default().as_bytes()))
        };
        let moved = Entries::from_iter(moves.iter().filter(is_unmoved).map(|(key, it)| (key.clone(), it.to.clone())));
        if !is_open || moved.is_empty() {
            return Ok(());
        }
        self.store.save(&[saved.advance(moved)?]).await
    }

    fn value(&self) -> &str {
        self.known.get(&self.key).unwrap_or_default()
    }

    /// The record that saves it, if the key is still as this run knows it.
    fn set(&mut self, value: String) -> Result<RecordBatch> {
        self.known.advance([(self.key.clone(), value)].into())
    }
}

impl Intent {
    /// Whether it holds the cursors, which then are saved only once the rows show.
    pub fn defers_cursors(&self) -> bool {
        self.unfinished.is_some()
    }

    /// It was not saved, so what was staged may be removed.
    pub async fn withdraw(&self, destinations: &mut [Box<dyn Destination>]) {
        for &index in &self.waiting {
            if let Some(staging) = destinations[index].staging() {
                staging.unstage().await;
            }
        }
    }
}

impl Output {
    fn of(run: &Run, config: &ConnectorConfig) -> Output {
        Output {
            store: run.spec.stores[config.store].name.clone(),
            prefix: config.selection.prefix.clone(),
            is_plain: run.connectors.writes_plain_files(config),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_entry_opens_whole() {
        let text = r#"{"id":"1f","staged":[[{"store":"lake","prefix":"p/","is_plain":true},"{}"]],"cursors":{"t":{"k":{"from":7,"to":"v"}}}}"#;
        assert_eq!(serde_json::to_string(&serde_json::from_str::<Entry>(text).unwrap()).unwrap(), text);
    }
}
