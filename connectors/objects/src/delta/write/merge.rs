//! Which of a table's rows make way for new ones, and the files that hold what is left.

use std::{collections::BTreeSet, sync::Arc};

use anyhow::{Result, bail};
use arrow_array::{BooleanArray, RecordBatch, cast::AsArray, types::TimestampMicrosecondType};
use arrow_buffer::BooleanBufferBuilder;
use arrow_schema::{Field, Schema, SchemaRef};
use arrow_select::filter::filter_record_batch;
use datakit_connector::{encoding::RowEncoding, record_file::RecordFile, spill::Sorter, table};
use tokio::sync::mpsc::Receiver;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Shared,
    files::{self, DataFiles},
    layout::Layout,
};
use crate::delta::{
    action::{Add, Content},
    scan::DataFile,
};

/// The size of the filter that keeps most of the table's keys from being sorted.
const FILTER_BITS: usize = 1 << 23;

/// Which of this writer's own rows go, by their `_cq_sync_time`.
pub enum Stale {
    At(BTreeSet<i64>),
    AllBut(Option<i64>),
}

impl Stale {
    fn covers(&self, time: Option<i64>) -> bool {
        match self {
            Stale::At(times) => time.is_some_and(|time| times.contains(&time)),
            Stale::AllBut(kept) => kept.is_none() || *kept != time,
        }
    }

    fn is_empty(&self) -> bool {
        matches!(self, Stale::At(times) if times.is_empty())
    }
}

pub struct Merge<'a> {
    pub shared: &'a Arc<Shared>,
    pub layout: &'a Layout,
    pub stale: Stale,
    /// A row goes if one of `written` has its values in these columns.
    pub key: &'a [String],
    /// They are published.
    pub written: &'a [Add],
    /// A row also goes if its key is one of these.
    pub deleted: &'a RecordFile,
}

#[derive(Default)]
pub struct Merged {
    pub removed: Vec<Add>,
    /// The rows of those that stay.
    pub rewritten: Vec<Add>,
    pub dropped: Content,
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
            match add.tag().filter(|tag| tag.writer == *writer && self.stale.covers(Some(tag.sync_time))) {
                Some(tag) => {
                    merged.dropped += tag.content;
                    merged.removed.push(add.clone());
                }
                None => candidates.push(Candidate { add, goes: BooleanBufferBuilder::new(0) }),
            }
        }
        for candidate in candidates.iter_mut().filter(|it| !self.stale.is_empty() && it.add.tag().is_none()) {
            self.mark_stale(candidate).await?;
        }
        if !(self.key.is_empty() || (self.written.is_empty() && self.deleted.is_empty()) || candidates.is_empty()) {
            self.mark_replaced(&mut candidates).await?;
        }
        for Candidate { add, mut goes } in candidates {
            let goes = BooleanArray::new(goes.finish(), None);
            let keeps_none = !goes.is_empty() && goes.false_count() == 0;
            merged.of_others += usize::from(!keeps_none && add.tag().is_none_or(|tag| tag.writer != *writer));
            match &self.layout.outdates_rows {
                _ if goes.true_count() == 0 && !self.layout.outdates_files => continue,
                _ if keeps_none && self.layout.outdates_files => {}
                Some(why) => bail!("{why}, and the table has rows that this run does not replace; declare its type"),
                None => merged.rewritten.extend(self.rewrite(add, &goes, &mut merged.dropped).await?),
            }
            merged.removed.push(add.clone());
        }
        Ok(merged)
    }

    /// A file that another tool has rewritten may still hold our rows.
    async fn mark_stale(&self, candidate: &mut Candidate<'_>) -> Result<()> {
        let fields = [self.layout.field(table::SOURCE_NAME)?, self.layout.field(table::SYNC_TIME)?];
        let mut batches = self.read(candidate.add, schema(&fields));
        while let Some(batch) = batches.recv().await.transpose()? {
            let times = batch.column(1).as_primitive::<TimestampMicrosecondType>();
            for (writer, time) in batch.column(0).as_string::<i32>().iter().zip(times) {
                candidate.goes.append(writer == Some(&self.shared.round.source_name) && self.stale.covers(time));
            }
        }
        Ok(())
    }

    /// Sorts the new keys together with those of the table, each of which then comes right after an equal new one.
    async fn mark_replaced(&self, candidates: &mut [Candidate<'_>]) -> Result<()> {
        let fields = self.key.iter().map(|name| self.layout.field(name)).collect::<Result<Vec<_>>>()?;
        let (schema, encoding, mut sorter) = (schema(&fields), RowEncoding::new(fields)?, Sorter::default());
        let (mut filter, bit) =
            (BooleanBufferBuilder::new(FILTER_BITS), |key: &[u8]| xxh3_64(key) as usize % FILTER_BITS);
        filter.append_n(FILTER_BITS, false);
        for add in self.written {
            let mut batches = self.read(add, schema.clone());
            while let Some(batch) = batches.recv().await.transpose()? {
                for key in &encoding.encode_columns(batch.columns())? {
                    filter.set_bit(bit(key.data()), true);
                    sorter.push(key.data(), &[])?;
                }
            }
        }
        for key in self.deleted.iter() {
            let key = key?;
            filter.set_bit(bit(&key), true);
            sorter.push(&key, &[])?;
        }
        for (file, candidate) in candidates.iter_mut().enumerate() {
            let (mut batches, mut row) = (self.read(candidate.add, schema.clone()), 0usize);
            while let Some(batch) = batches.recv().await.transpose()? {
                for key in &encoding.encode_columns(batch.columns())? {
                    if filter.get_bit(bit(key.data())) {
                        sorter.push(key.data(), [file, row].map(usize::to_le_bytes).as_flattened())?;
                    }
                    row += 1;
                }
            }
            candidate.goes.resize(row);
        }
        let (mut sorted, mut new_key) = (sorter.finish()?, Vec::new());
        while let Some((key, place)) = sorted.next_record()? {
            match place.as_chunks().0 {
                [] => key.clone_into(&mut new_key),
                [file, row] if key == new_key => {
                    candidates[usize::from_le_bytes(*file)].goes.set_bit(usize::from_le_bytes(*row), true)
                }
                _ => {}
            }
        }
        Ok(())
    }

    async fn rewrite(&self, add: &Add, goes: &BooleanArray, dropped: &mut Content) -> Result<Vec<Add>> {
        let (mut kept, mut start) = (DataFiles::new(self.shared, self.layout, add.tag())?, 0);
        let mut batches = self.read(add, self.layout.schema.clone());
        while let Some(mut batch) = batches.recv().await.transpose()? {
            if !goes.is_empty() {
                let goes = goes.slice(start, batch.num_rows());
                start += batch.num_rows();
                *dropped += files::content(&filter_record_batch(&batch, &goes)?)?;
                batch = filter_record_batch(&batch, &BooleanArray::new(!goes.values(), None))?;
            }
            kept.write(batch).await?;
        }
        kept.finish().await
    }

    fn read(&self, add: &Add, schema: SchemaRef) -> Receiver<Result<RecordBatch>> {
        DataFile { log: self.shared.log.clone(), add: add.clone() }.stream(schema)
    }
}

fn schema(fields: &[&Field]) -> SchemaRef {
    Arc::new(Schema::new(Vec::from_iter(fields.iter().map(|field| (*field).clone()))))
}
