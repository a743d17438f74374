//! What a round does for the first copies that can be resumed: it keeps their rows, and adds those that were kept.

use std::{mem, sync::Arc};

use anyhow::{Context, Result};
use arrow_array::{
    ArrayRef, BooleanArray, Int64Array, RecordBatch, TimestampMicrosecondArray, cast::AsArray, types::Int64Type,
};
use arrow_select::filter::filter_record_batch;
use datakit_connector::{
    Error,
    changes::{self, Changes},
    encoding::RowEncoding,
    table, types,
};
use futures::TryStreamExt;
use xxhash_rust::xxh3::xxh3_128;

use super::{DestinationWriters, MappedRoute};
use crate::{
    Event,
    rows::mapping::ColumnMapping,
    sync::{
        first_copy::{self, FirstCopy},
        parts::{self, SegmentWriter},
        route::Route,
    },
};

impl DestinationWriters<'_> {
    fn index_of_copy(&self, source: usize, table: &str) -> Option<usize> {
        self.first_copies.iter().find(|(_, copy)| copy.source == source && copy.table == table).map(|(index, _)| *index)
    }

    fn copy(&mut self, index: usize) -> Result<&mut FirstCopy> {
        self.first_copies.get_mut(&index).context("the table has no first copy")
    }

    pub async fn start_keeping(&mut self, source: usize, table: &str, goes_on: bool) -> Result<()> {
        let index = self.index_of_copy(source, table).context("the source resumes a table unasked")?;
        let copy = self.first_copies.get_mut(&index).context("the table has no first copy")?;
        copy.is_keeping = true;
        if goes_on {
            copy.earlier.clone_from(&copy.kept.segments);
        }
        let started = async {
            if !goes_on {
                copy.start_afresh(self.run, &mut self.records.cursors).await?;
            }
            parts::create(&copy.stores).await
        };
        let started = started.await;
        self.note_unkept(index, started)
    }

    /// After the rows have been sent to their output.
    pub(super) async fn keep(&mut self, route: &Route, rows: &RecordBatch, source_rows: usize) -> Result<()> {
        let Some((index, copy)) = route.record.and_then(|index| Some((index, self.first_copies.get_mut(&index)?)))
        else {
            return Ok(());
        };
        match rows.schema_ref().metadata.get(table::CHANGES).map(String::as_str) {
            Some("copy") if rows.num_rows() > 0 => {
                _ = copy.last_records.insert(route.id(), rows.slice(rows.num_rows() - 1, 1))
            }
            Some("log" | "past") => return Ok(()),
            _ => {}
        }
        if !copy.is_keeping {
            return Ok(());
        }
        let start = || SegmentWriter::new(copy.stores[route.output].clone(), rows.schema_ref(), None);
        let kept = copy.writers.entry(route.id()).or_insert_with(start).push(rows, source_rows).await;
        self.note_unkept(index, kept.map(drop))
    }

    /// Saves that the rows so far need not be read again.
    pub async fn reach(&mut self, source: usize, table: &str, point: String) -> Result<()> {
        let index = self.index_of_copy(source, table);
        let Some((index, copy)) =
            index.and_then(|index| Some((index, self.first_copies.get_mut(&index).filter(|copy| copy.is_keeping)?)))
        else {
            return Ok(());
        };
        let saved = async {
            for (route, writer) in mem::take(&mut copy.writers) {
                copy.kept.segments.push((route, writer.finish().await?));
            }
            copy.kept.point = Some(point);
            copy.save(self.run, &mut self.records.cursors).await
        };
        let saved = saved.await;
        self.note_unkept(index, saved)
    }

    /// `keys` has the source's columns, and `routes` are all those of its table.
    pub fn supersede(&mut self, routes: &[MappedRoute], keys: &RecordBatch) -> Result<()> {
        for MappedRoute { route, mapping, .. } in routes {
            let copy = self.copy(route.record.context("the table has no record")?)?;
            let column = |name: &String| {
                let (index, field) =
                    keys.schema_ref().column_with_name(name).context("the source sent only some of a key")?;
                let (_, conversion) = mapping.copy_of(name).context("the output lacks the key")?;
                conversion.apply(field, keys.column(index))
            };
            let columns = copy.key.iter().map(column).collect::<Result<Vec<_>>>()?;
            let hashes = hashes(mapping, &copy.key, &columns)?;
            copy.superseded.extend(hashes);
        }
        Ok(())
    }

    /// Whether the table has rows of earlier runs that are still to be added.
    pub fn has_kept_rows(&self, source: usize, table: &str) -> bool {
        self.index_of_copy(source, table).is_some_and(|index| !self.first_copies[&index].earlier.is_empty())
    }

    /// Once the source has sent the rest. If they cannot be read, the round starts again without them.
    pub async fn add_kept_rows(&mut self, routes: &[MappedRoute]) -> Result<()> {
        let index = routes.first().and_then(|it| it.route.record).context("the table has no record")?;
        let copy = self.copy(index)?;
        copy.is_keeping = false;
        copy.writers.clear();
        let earlier = mem::take(&mut copy.earlier);
        let mut added = 0;
        for (id, segment) in &earlier {
            let mapped = routes.iter().find(|it| it.route.id() == *id).filter(|it| segment.fits(&it.mapping.schema));
            let Some(mapped) = mapped else { return Err(self.start_again(index, "they have other columns").await) };
            let mut blocks = segment.read(self.copy(index)?.stores[mapped.route.output].clone());
            let mut passed = 0;
            loop {
                let decode = |block| parts::decode(block, &mapped.mapping.schema, &mut self.sync_columns);
                let batches = match blocks.try_next().await.and_then(|block| block.map(decode).transpose()) {
                    Ok(Some(batches)) => batches,
                    Ok(None) => break,
                    Err(error) if Error::is_transient(&error) => return Err(error),
                    Err(error) => return Err(self.start_again(index, &format!("{error:#}")).await),
                };
                for rows in batches {
                    passed += rows.num_rows() as u64;
                    let rows = self.current(index, mapped, &rows)?;
                    added += if mapped.route.id() == routes[0].route.id() { rows.num_rows() } else { 0 };
                    self.write_mapped(mapped, &rows, rows.num_rows()).await?;
                }
                self.tally.show_progress();
            }
            self.records.sent(self.plan, &mapped.route, segment.source_rows.saturating_sub(passed) as usize);
        }
        let copy = self.copy(index)?;
        copy.superseded = Default::default();
        let note = format!("the copy of {} went on from {added} rows that an earlier run had read", copy.table);
        self.tally.note(note);

        Ok(())
    }

    /// After a commit, which has all that the first copies have read.
    pub(super) async fn end_first_copies(&mut self) {
        if self.first_copies.is_empty() {
            return;
        }
        let tables = Vec::from_iter(mem::take(&mut self.first_copies).into_values().map(|copy| copy.table));
        let cursors = &mut self.records.cursors;
        let ended = async {
            let forgotten = first_copy::discard(self.run, cursors, |table| tables.iter().any(|it| it == table)).await?;
            cursors.save(self.run, forgotten).await
        };
        if let Err(error) = ended.await {
            (self.run.log)(Event::Note(&format!("the next run will remove the parts of the first copy: {error:#}")));
        }
    }

    /// Those of the kept rows that still count, as this run would have made them.
    fn current(
        &mut self,
        index: usize,
        MappedRoute { route, mapping, .. }: &MappedRoute,
        rows: &RecordBatch,
    ) -> Result<RecordBatch> {
        let sync_time = self.round.sync_time.as_microsecond();
        let copy = self.copy(index)?;
        let mut rows = rows.clone();
        if !copy.superseded.is_empty() {
            let columns =
                Vec::from_iter(copy.key.iter().filter_map(|name| Some(rows.column(mapping.copy_of(name)?.0).clone())));
            let counts = hashes(mapping, &copy.key, &columns)?.into_iter().map(|hash| !copy.superseded.contains(&hash));
            rows = filter_record_batch(&rows, &BooleanArray::from_iter(counts))?;
        }
        if !changes::are_changes(rows.schema_ref()) || rows.num_rows() == 0 {
            return Ok(rows);
        }
        let Some(last) = copy.last_records.get_mut(&route.id()) else {
            return restamped(&rows, 0, vec![0; rows.num_rows()], sync_time);
        };
        let number = |name| {
            Ok::<_, anyhow::Error>(last.column(last.schema_ref().index_of(name)?).as_primitive::<Int64Type>().value(0))
        };
        let sequences = Vec::from_iter((number(changes::SEQUENCE)? + 1..).take(rows.num_rows()));
        let rows = restamped(&rows, number(changes::LSN)?, sequences, Changes::new(last.clone())?.times()?.value(0))?;
        *last = rows.slice(rows.num_rows() - 1, 1);
        Ok(rows)
    }

    async fn start_again(&mut self, index: usize, why: &str) -> anyhow::Error {
        let Some(copy) = self.first_copies.get_mut(&index) else { return anyhow::anyhow!("{why}") };
        match copy.start_afresh(self.run, &mut self.records.cursors).await {
            Ok(()) => {
                Error::Outdated(format!("the rows that an earlier run read of {} are of no use: {why}", copy.table))
                    .into()
            }
            Err(error) => error,
        }
    }

    /// A copy that cannot be resumed is still a copy.
    fn note_unkept(&mut self, index: usize, outcome: Result<()>) -> Result<()> {
        let Err(error) = outcome else { return Ok(()) };
        let copy = self.copy(index)?;
        copy.is_keeping = false;
        copy.writers.clear();
        let note = format!("if the copy of {} is cut off, it will be read again: {error:#}", copy.table);
        self.tally.note(note);
        Ok(())
    }
}

/// `columns` are those of the source's `key`, as they are written.
fn hashes(mapping: &ColumnMapping, key: &[String], columns: &[ArrayRef]) -> Result<Vec<u128>> {
    let fields = key.iter().filter_map(|name| Some(mapping.schema.field(mapping.copy_of(name)?.0)));
    Ok(RowEncoding::new(fields)?.encode_columns(columns)?.iter().map(|key| xxh3_128(key.data())).collect())
}

fn restamped(records: &RecordBatch, lsn: i64, sequences: Vec<i64>, time: i64) -> Result<RecordBatch> {
    let (schema, mut columns, count) = records.clone().into_parts();
    columns[schema.index_of(changes::LSN)?] = Arc::new(Int64Array::from_value(lsn, count));
    columns[schema.index_of(changes::SEQUENCE)?] = Arc::new(Int64Array::from(sequences));
    columns[schema.index_of(changes::COMMITTED_AT)?] =
        Arc::new(TimestampMicrosecondArray::from_value(time, count).with_data_type(types::instant()));
    Ok(RecordBatch::try_new(schema, columns)?)
}
