//! Joins a writer's small files, in a commit of its own that changes no row.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Result;

use super::{
    Shared,
    commit::Commit,
    evolution::Evolution,
    files::{self, DataFiles, FileSize},
    layout::Layout,
};
use crate::{
    lake::{
        file::{Add, Tag},
        log::{Operation, Update},
        snapshot::Snapshot,
    },
    sorting::Ties,
};

/// So many small files in one partition are joined.
const SMALL_FILES: usize = 10;
/// Deletes wear down a file that was full.
const ALWAYS_SMALL: u64 = 1 << 20;
/// The most that one run takes on, so that a table with years of small files is caught up over several.
const FILES_A_RUN: usize = 1000;
const BYTES_A_RUN: u64 = 512 << 20;

/// The groups of this writer's files that are due to be joined.
pub fn due<'a>(writer: &str, size: FileSize, files: impl Iterator<Item = &'a Add>) -> Vec<Vec<&'a Add>> {
    let mut groups: BTreeMap<_, Vec<&Add>> = BTreeMap::new();
    for add in files.filter(|add| add.size < size.bytes(0) / 2) {
        let is_due = |tag: &Tag| tag.writer == writer && (!tag.is_full || add.size < ALWAYS_SMALL);
        let Some(tag) = add.tag().filter(is_due) else { continue };
        groups.entry((&add.partition_values, tag.key)).or_default().push(add);
    }
    let (mut count, mut bytes) = (0, 0);
    let mut choose = |mut group: Vec<&'a Add>| {
        group.sort_by_key(|add| add.size);
        group.truncate(worth_joining(&Vec::from_iter(group.iter().map(|add| add.size))));
        group.retain(|add| {
            (count, bytes) = (count + 1, bytes + add.size);
            count <= FILES_A_RUN && bytes <= BYTES_A_RUN
        });
        group.sort_by_key(|add| add.tag().map(|tag| tag.sync_time));
        group
    };
    groups.into_values().map(&mut choose).filter(|group| group.len() > 1).collect()
}

/// How many of the smallest. A file waits until smaller ones add up to its size, so a row is rewritten only a few times.
fn worth_joining(rising_sizes: &[u64]) -> usize {
    let is_outweighed = |last: &usize| rising_sizes[*last] <= rising_sizes[..*last].iter().sum();
    let last = (1..rising_sizes.len()).rev().find(is_outweighed).filter(|_| rising_sizes.len() >= SMALL_FILES);
    last.map_or(0, |last| last + 1)
}

/// If another writer commits meanwhile, nothing is done, and the next commit tries again.
pub async fn run(shared: &Arc<Shared>, table: &Snapshot, size: FileSize) -> Result<()> {
    let (log, writer) = (&shared.log, shared.round.source_name.as_str());
    let columns = Evolution { columns: table.columns.to_vec(), ..Evolution::default() };
    let layout = Layout::new(log.format(), columns, &table.partition_by, &[])?;
    let (mut added, mut removed) = (Vec::new(), Vec::new());
    for group in due(writer, size, table.files.values()) {
        added.extend(join(shared, &layout, size, &group).await?);
        removed.extend(group.into_iter().cloned());
    }
    if removed.is_empty() {
        return Ok(());
    }
    let update = Update {
        writer,
        operation: Operation::Compact,
        id: &table.id,
        columns: &table.columns,
        partition_by: &table.partition_by,
        transactions: Vec::new(),
        added,
        removed,
    };
    Commit::prepare(shared, &update).await?.apply(shared).await.map(drop)
}

async fn join(shared: &Arc<Shared>, layout: &Layout, size: FileSize, group: &[&Add]) -> Result<Vec<Add>> {
    let tags = Vec::from_iter(group.iter().filter_map(|add| add.tag()));
    let first_sync_time = tags.iter().map(|tag| *tag.sync_times().start()).min();
    let tag = Tag { first_sync_time, is_full: false, ..tags.last().cloned().unwrap_or_default() };
    let has_key = !tag.key.is_empty() && tag.key.iter().all(|name| layout.field(name).is_ok());
    let mut by_key = has_key.then(|| layout.sorter(&tag.key, Ties::Kept)).transpose()?;
    let mut joined = DataFiles::new(shared, layout, Some(tag), size)?;
    for mut batches in files::read_ahead(shared, group.iter().copied(), &layout.schema) {
        while let Some(rows) = batches.recv().await.transpose()? {
            match &mut by_key {
                Some(sorter) => sorter.push(&rows)?,
                None => joined.write(rows).await?,
            }
        }
    }
    if let Some(mut sorted) = by_key.map(|sorter| sorter.finish()).transpose()? {
        while let Some(rows) = sorted.next_batch()? {
            joined.write(rows).await?;
        }
    }
    joined.finish().await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_year_of_small_runs_leaves_few_files_and_rewrites_each_row_a_few_times() {
        let (small, run) = (64 << 20, 2000);
        let (mut sizes, mut rewritten, runs) = (Vec::new(), 0, 500_000);
        for _ in 0..runs {
            sizes.insert(0, run);
            let joined: u64 = sizes.drain(..worth_joining(&sizes)).sum();
            rewritten += joined;
            sizes.extend((1..small).contains(&joined).then_some(joined));
            sizes.sort();
            assert!(sizes.len() < 20);
        }
        assert!(rewritten < 16 * runs * run, "{}", rewritten / runs / run);
    }
}
