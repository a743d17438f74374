//! Which of a table's rows make way for new ones, and the files that hold what is left.

use std::{collections::BTreeSet, sync::Arc};

use anyhow::Result;
use arrow_array::{BooleanArray, RecordBatch, cast::AsArray, types::TimestampMicrosecondType};
use arrow_buffer::BooleanBufferBuilder;
use arrow_schema::{Field, Schema, SchemaRef};
use arrow_select::{filter::filter_record_batch, nullif::nullif};
use datakit_connector::{Window, encoding::RowEncoding, record_file::RecordFile, spill::Sorter, table};
use tokio::sync::mpsc::Receiver;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Shared,
    condition::Condition,
    files::{self, DataFiles, FileSize},
    layout::Layout,
    skipping::{self, KeySearch},
};
use crate::lake::file::{Add, Content, Tag};

/// The size of the filter that keeps most of the table's keys from being sorted.
const FILTER_BITS: usize = 1 << 23;
/// In the sort, in place of a file and a row: the key is of a deleted row. That of a written one has nothing.
const DELETED: &[u8] = &[0];

/// Which of this writer's own rows go: by their `_cq_sync_time`, or by a column of their own.
pub enum Stale {
    At(BTreeSet<i64>),
    AllBut(Option<i64>),
    Within(Window),
}

impl Stale {
    fn covers(&self, time: Option<i64>) -> bool {
        match self {
            Stale::At(times) => time.is_some_and(|time| times.contains(&time)),
            Stale::AllBut(kept) => kept.is_none() || *kept != time,
            Stale::Within(_) => false,
        }
    }

    /// Whether it covers the rows of a file of this writer. None if it may cover some and not others.
    fn covers_file(&self, tag: &Tag) -> Option<bool> {
        let times = tag.sync_times();
        let singles_out = match self {
            Stale::At(named) => named.iter().any(|time| times.contains(time)),
            Stale::AllBut(kept) => kept.is_some_and(|time| times.contains(&time)),
            Stale::Within(_) => false,
        };
        (times.start() == times.end() || !singles_out).then(|| self.covers(Some(tag.sync_time)))
    }

    fn is_empty(&self) -> bool {
        matches!(self, Stale::At(times) if times.is_empty())
    }
}

pub struct Merge<'a> {
    pub shared: &'a Arc<Shared>,
    pub layout: &'a Layout,
    pub condition: &'a Condition,
    pub stale: Stale,
    /// Every row of the source has come, so files of ours that cannot be read may go.
    pub repairs: bool,
    /// A row goes if one of `written` has its values in these columns.
    pub key: &'a [String],
    /// They are published.
    pub written: &'a [Add],
    /// A row also goes if its key is one of these.
    pub deleted: &'a RecordFile,
    /// Not if it is in a file of another writer, whose filter may have let it through.
    pub spares_others: bool,
    pub size: FileSize,
}

#[derive(Default)]
pub struct Merged {
    pub removed: Vec<Add>,
    /// The rows of those that stay.
    pub rewritten: Vec<Add>,
    pub dropped: Content,
    /// How many of those rows have the key of a written one.
    pub replaced: u64,
    /// A removed file was damaged or had another key, so even the same rows are a change.
    pub is_repair: bool,
    /// The files that are in the table afterwards, and may hold rows of other writers.
    pub of_others: usize,
}

/// A file that may keep some rows.
struct Candidate<'a> {
    add: &'a Add,
    /// Whether each row goes. It is empty if the file did not have to be read.
    goes: BooleanBufferBuilder,
}

impl Merge<'_> {
    pub async fn run(&self, present: Vec<&Add>) -> Result<Merged> {
        let (mut merged, mut candidates, writer) = (Merged::default(), Vec::new(), &self.shared.round.source_name);
        for add in present {
            let is_own = add.tag().map(|tag| tag.writer == *writer);
            let is_missing = self.condition.missing.contains(&add.id());
            let is_unreadable = self.condition.is_unreadable(add);
            match add.tag().filter(|tag| tag.writer == *writer && self.stale.covers_file(tag) == Some(true)) {
                Some(tag) => {
                    merged.dropped += tag.content;
                    merged.is_repair |=
                        is_unreadable || self.condition.touched.contains(&add.id()) || tag.key != self.key;
                    merged.removed.push(add.clone());
                }
                // Its own writer will repair it.
                None if is_unreadable && is_own == Some(false) => merged.of_others += 1,
                None if self.repairs && is_unreadable && (is_own.is_some() || is_missing) => {
                    let note =
                        format!("{} had lost the file {}, and no longer lists it", self.shared.log.show(), add.path);
                    self.shared.round.notes.add(note);
                    merged.is_repair = true;
                    merged.removed.push(add.clone());
                }
                None => candidates.push(Candidate { add, goes: BooleanBufferBuilder::new(0) }),
            }
        }
        for candidate in candidates.iter_mut().filter(|_| !self.stale.is_empty()) {
            match (&self.stale, candidate.add.tag()) {
                (Stale::Within(window), tag) if tag.as_ref().is_none_or(|tag| tag.writer == *writer) => {
                    self.mark_within(window, candidate).await?
                }
                (_, None) => self.mark_stale(candidate).await?,
                (stale, Some(tag)) if tag.writer == *writer && stale.covers_file(&tag).is_none() => {
                    self.mark_stale(candidate).await?
                }
                (_, Some(_)) => {}
            }
        }
        if !(self.key.is_empty() || (self.written.is_empty() && self.deleted.is_empty()) || candidates.is_empty()) {
            merged.replaced = self.mark_replaced(&mut candidates).await?;
        }
        for Candidate { add, mut goes } in candidates {
            let goes = BooleanArray::new(goes.finish(), None);
            let keeps_none = !goes.is_empty() && goes.false_count() == 0;
            merged.of_others += usize::from(!keeps_none && add.tag().is_none_or(|tag| tag.writer != *writer));
            let outdates_files = self.layout.evolution.outdates_files;
            if goes.true_count() == 0 && !outdates_files {
                continue;
            }
            if keeps_none && outdates_files {
                merged.dropped.rows += goes.len() as u64;
            } else {
                self.layout.check_rows_may_stay()?;
                merged.rewritten.extend(self.rewrite(add, &goes, &mut merged.dropped).await?);
            }
            merged.removed.push(add.clone());
        }
        Ok(merged)
    }

    /// A file that another tool has rewritten may still hold our rows, and a compacted one holds those of several runs.
    async fn mark_stale(&self, candidate: &mut Candidate<'_>) -> Result<()> {
        let (Ok(writers), Ok(times)) = (self.layout.field(table::SOURCE_NAME), self.layout.field(table::SYNC_TIME))
        else {
            return Ok(());
        };
        let mut batches = self.read(candidate.add, schema(&[writers, times]));
        while let Some(batch) = batches.recv().await.transpose()? {
            let times = batch.column(1).as_primitive::<TimestampMicrosecondType>();
            for (writer, time) in batch.column(0).as_string::<i32>().iter().zip(times) {
                candidate.goes.append(writer == Some(&self.shared.round.source_name) && self.stale.covers(time));
            }
        }
        Ok(())
    }

    async fn mark_within(&self, window: &Window, candidate: &mut Candidate<'_>) -> Result<()> {
        if !skipping::may_be_within(&*self.shared.log, self.layout, candidate.add, window)? {
            return Ok(());
        }
        let fields = [self.layout.field(table::SOURCE_NAME)?, self.layout.field(&window.column)?];
        let mut batches = self.read(candidate.add, schema(&fields));
        while let Some(batch) = batches.recv().await.transpose()? {
            for (writer, is_within) in
                batch.column(0).as_string::<i32>().iter().zip(window.contains(batch.column(1))?.values())
            {
                candidate.goes.append(is_within && writer == Some(&self.shared.round.source_name));
            }
        }
        Ok(())
    }

    /// Sorts the new keys together with those of the table, each of which then comes right after an equal new one.
    /// Returns how many rows make way for written ones.
    async fn mark_replaced(&self, candidates: &mut [Candidate<'_>]) -> Result<u64> {
        let fields = self.key.iter().map(|name| self.layout.field(name)).collect::<Result<Vec<_>>>()?;
        let (schema, encoding, mut sorter) = (schema(&fields), RowEncoding::new(fields)?, Sorter::default());
        let (mut filter, bit) =
            (BooleanBufferBuilder::new(FILTER_BITS), |key: &[u8]| xxh3_64(key) as usize % FILTER_BITS);
        filter.append_n(FILTER_BITS, false);
        let mut search = KeySearch::new(&*self.shared.log, self.layout, self.key, candidates.iter().map(|it| it.add));
        search.add_encoded(&encoding, self.deleted.iter())?;
        for mut batches in files::read_ahead(self.shared, self.written, &schema) {
            while let Some(batch) = batches.recv().await.transpose()? {
                search.add(batch.columns());
                for key in &encoding.encode_columns(batch.columns())? {
                    filter.set_bit(bit(key.data()), true);
                    sorter.push(key.data(), &[])?;
                }
            }
        }
        for key in self.deleted.iter() {
            let key = key?;
            filter.set_bit(bit(&key), true);
            sorter.push(&key, DELETED)?;
        }
        let searched = Vec::from_iter((0..candidates.len()).filter(|file| search.may_have(*file)));
        let adds = Vec::from_iter(searched.iter().map(|file| candidates[*file].add));
        for (file, mut batches) in searched.into_iter().zip(files::read_ahead(self.shared, adds, &schema)) {
            let mut row = 0usize;
            while let Some(batch) = batches.recv().await.transpose()? {
                for key in &encoding.encode_columns(batch.columns())? {
                    if filter.get_bit(bit(key.data())) {
                        sorter.push(key.data(), [file, row].map(usize::to_le_bytes).as_flattened())?;
                    }
                    row += 1;
                }
            }
            candidates[file].goes.resize(row);
        }
        let (mut sorted, mut new_key) = (sorter.finish()?, Vec::new());
        let mut is_deleted = false;
        let mut replaced = 0;
        while let Some((key, place)) = sorted.next_record()? {
            match place.as_chunks().0 {
                [] => {
                    key.clone_into(&mut new_key);
                    is_deleted = place == DELETED;
                }
                [file, row] if key == new_key => {
                    let candidate = &mut candidates[usize::from_le_bytes(*file)];
                    let is_of_other =
                        || candidate.add.tag().is_some_and(|tag| tag.writer != self.shared.round.source_name);
                    if !(is_deleted && self.spares_others && is_of_other()) {
                        candidate.goes.set_bit(usize::from_le_bytes(*row), true);
                    }
                    replaced += u64::from(!is_deleted);
                }
                _ => {}
            }
        }
        Ok(replaced)
    }

    async fn rewrite(&self, add: &Add, goes: &BooleanArray, dropped: &mut Content) -> Result<Vec<Add>> {
        let (mut kept, mut start) = (DataFiles::new(self.shared, self.layout, add.tag(), self.size)?, 0);
        let mut batches = self.read(add, self.layout.schema.clone());
        while let Some(mut batch) = batches.recv().await.transpose()? {
            if !goes.is_empty() {
                let goes = goes.slice(start, batch.num_rows());
                start += batch.num_rows();
                *dropped += files::content(self.layout, &filter_record_batch(&batch, &goes)?)?;
                batch = filter_record_batch(&batch, &BooleanArray::new(!goes.values(), None))?;
            }
            kept.write(self.emptied(batch)?).await?;
        }
        kept.finish().await
    }

    /// The rows, without this writer's values in the columns that it no longer sends.
    fn emptied(&self, rows: RecordBatch) -> Result<RecordBatch> {
        if self.layout.evolution.emptied.is_empty() {
            return Ok(rows);
        }
        let (schema, mut columns, _) = rows.into_parts();
        let writers = columns[schema.index_of(self.layout.field(table::SOURCE_NAME)?.name())?].as_string::<i32>();
        let writer = self.shared.round.source_name.as_str();
        let is_own = BooleanArray::from(Vec::from_iter(writers.iter().map(|name| name == Some(writer))));
        for name in &self.layout.evolution.emptied {
            let index = schema.index_of(name)?;
            columns[index] = nullif(columns[index].as_ref(), &is_own)?;
        }
        Ok(RecordBatch::try_new(schema, columns)?)
    }

    fn read(&self, add: &Add, schema: SchemaRef) -> Receiver<Result<RecordBatch>> {
        self.shared.log.read(add, schema)
    }
}

fn schema(fields: &[&Field]) -> SchemaRef {
    Arc::new(Schema::new(Vec::from_iter(fields.iter().map(|field| (*field).clone()))))
}
