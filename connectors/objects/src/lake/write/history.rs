//! Tables that keep [history](datakit_connector::history): from change records and the table's rows, to versions.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use arrow_array::{
    Array, ArrayRef, BooleanArray, RecordBatch, StringArray, TimestampMicrosecondArray, cast::AsArray, new_null_array,
    types::TimestampMicrosecondType,
};
use arrow_buffer::BooleanBufferBuilder;
use arrow_schema::{Schema, SchemaRef};
use arrow_select::filter::filter_record_batch;
use datakit_connector::{
    Delivery, Round, Target,
    changes::Operation,
    encoding::RowEncoding,
    history::{History, VALID_FROM},
    limits,
    spill::{Sorted, Sorter},
    table, types,
};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::layout::Layout;

/// The size of the filter that keeps most of the table's rows from being sorted.
const FILTER_BITS: usize = 1 << 23;
/// In the sort, in place of an operation: the row is the table's.
const STORED: u8 = u8::MAX;
/// In place of the end of a version that has none.
const OPEN: i64 = i64::MAX;

/// A record's place among those of one commit, and its time. For a stored row, when it began and when it ended.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Moment(i64, i64);

impl Moment {
    pub fn encode(self) -> Vec<u8> {
        [self.0, self.1].map(i64::to_le_bytes).concat()
    }

    /// From a record's end. Also gives what is before it.
    fn split(record: &[u8]) -> Result<(&[u8], Moment)> {
        let (rest, last) = record.split_last_chunk::<16>().context("a record is cut short")?;
        let [first, second] = [0, 1].map(|index| i64::from_le_bytes(last.as_chunks().0[index]));
        Ok((rest, Moment(first, second)))
    }
}

pub struct PendingHistory {
    kind: History,
    round: Round,
    /// That of the rows, with every column nullable.
    schema: SchemaRef,
    /// For each of those columns, whether it tells one version from another.
    is_compared: Vec<bool>,
    /// Several inputs fill the table, and none may have the key of another.
    refuses_repeats: bool,
    truncates: Vec<Moment>,
    records: i64,
    touched: BooleanBufferBuilder,
}

#[derive(Clone, Debug, PartialEq)]
struct Version {
    row: Vec<u8>,
    since: i64,
    until: i64,
}

impl PendingHistory {
    /// `incoming` has the columns that come.
    pub fn new(
        kind: History,
        target: &Target,
        round: &Round,
        layout: &Layout,
        incoming: &Schema,
    ) -> Result<PendingHistory> {
        let mut is_compared = vec![false; layout.schema.fields().len()];
        let is_added = |name: &str| kind.adds(name) || [table::SYNC_TIME, table::SOURCE_NAME].contains(&name);
        for field in incoming.fields().iter().filter(|field| !is_added(field.name())) {
            is_compared[layout.index_of(field.name())?] = true;
        }
        let mut touched = BooleanBufferBuilder::new(FILTER_BITS);
        touched.append_n(FILTER_BITS, false);
        let (round, schema, refuses_repeats) =
            (round.clone(), layout.schema.clone(), target.delivery == Delivery::Parts);
        Ok(PendingHistory {
            kind,
            round,
            schema,
            is_compared,
            refuses_repeats,
            truncates: Vec::new(),
            records: 0,
            touched,
        })
    }

    /// Of each record in turn.
    pub fn note(&mut self, operation: Operation, time: i64) -> Moment {
        self.records += 1;
        let moment = Moment(self.records, time);
        self.truncates.extend((operation == Operation::Truncate).then_some(moment));
        moment
    }

    pub fn touch(&mut self, key: &[u8]) {
        self.touched.set_bit(xxh3_64(key) as usize % FILTER_BITS, true);
    }

    /// The records are all the rows that the source has.
    pub fn end_the_others(&mut self) {
        self.truncates.insert(0, Moment(0, self.round.sync_time.as_microsecond()));
    }

    pub fn has_every_row(&self) -> bool {
        !self.truncates.is_empty()
    }

    pub fn has_work(&self) -> bool {
        self.records > 0 || self.has_every_row()
    }

    pub fn is_before_copy(&self, record: Moment) -> bool {
        self.truncates.last().is_some_and(|truncate| record.0 < truncate.0)
    }

    /// The rows, with null in the columns that are not compared.
    pub fn comparable(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        let column = |(values, is_compared): (&ArrayRef, &bool)| match is_compared {
            true => values.clone(),
            false => new_null_array(values.data_type(), values.len()),
        };
        Ok(RecordBatch::try_new(
            self.schema.clone(),
            rows.columns().iter().zip(&self.is_compared).map(column).collect(),
        )?)
    }

    /// Sorts those of the table's rows that may change. Gives this writer's that have not ended, as they are compared.
    pub fn take_in(
        &self,
        stored: &RecordBatch,
        key: &RowEncoding,
        row: &RowEncoding,
        sorter: &mut Sorter,
    ) -> Result<RecordBatch> {
        let column = |name: &str| stored.column_by_name(name).with_context(|| format!("it has no column {name:?}"));
        let times = |name: &str| {
            column(name)?.as_primitive_opt::<TimestampMicrosecondType>().with_context(|| format!("{name} is no time"))
        };
        let ends = times(self.kind.end())?;
        let starts = (self.kind == History::Scd2).then(|| times(VALID_FROM)).transpose()?;
        let writers = column(table::SOURCE_NAME)?.as_string::<i32>();
        let is_own = |index: usize| writers.is_valid(index) && writers.value(index) == self.round.source_name;
        let comparable = self.comparable(stored)?;
        let (keys, rows) = (key.encode(&comparable)?, row.encode_columns(comparable.columns())?);
        for (index, key) in keys.iter().enumerate().filter(|(index, _)| is_own(*index)) {
            if self.has_every_row() || self.touched.get_bit(xxh3_64(key.data()) as usize % FILTER_BITS) {
                let since = starts.map_or(i64::MIN, |starts| starts.value(index));
                let until = if ends.is_null(index) { OPEN } else { ends.value(index) };
                sorter
                    .push(key.data(), &[&[STORED], rows.row(index).data(), &Moment(since, until).encode()].concat())?;
            }
        }
        let is_present =
            BooleanArray::from_iter((0..stored.num_rows()).map(|index| is_own(index) && ends.is_null(index)));
        Ok(filter_record_batch(&comparable, &is_present)?)
    }

    /// The next rows to upsert. `held` keeps a record from one call to the next.
    pub fn next_batch(
        &self,
        sorted: &mut Sorted,
        row: &RowEncoding,
        held: &mut Option<(Vec<u8>, Vec<u8>)>,
    ) -> Result<Option<RecordBatch>> {
        let mut next = || sorted.next_record().map(|it| it.map(|(key, record)| (key.to_vec(), record.to_vec())));
        let (mut versions, mut bytes) = (Vec::new(), 0);
        if held.is_none() {
            *held = next()?;
        }
        while bytes < limits::BATCH_BYTES
            && let Some((key, first)) = held.take()
        {
            let mut records = vec![first];
            *held = next()?;
            while let Some((_, record)) = held.take_if(|(other, _)| *other == key) {
                records.push(record);
                *held = next()?;
            }
            let changed = self.changed_versions(&records)?;
            bytes += changed.iter().map(|version| version.row.len()).sum::<usize>();
            versions.extend(changed);
        }
        (!versions.is_empty()).then(|| self.rows(row, &versions)).transpose()
    }

    /// Of one key.
    fn changed_versions(&self, records: &[Vec<u8>]) -> Result<Vec<Version>> {
        let mut latest: Option<Version> = None;
        let mut events = Vec::from_iter(self.truncates.iter().map(|moment| (*moment, None)));
        for record in records {
            match Moment::split(&record[1..])? {
                (row, Moment(since, until)) if record[0] == STORED => {
                    latest = latest.filter(|it| it.since > since).or(Some(Version { row: row.into(), since, until }));
                }
                (row, moment) => events.push((moment, (record[0] != Operation::Delete as u8).then_some(row))),
            }
        }
        ensure!(
            !self.refuses_repeats || events.len() <= self.truncates.len() + 1,
            "two incoming rows have one key, and history can be kept of only one; narrow the inputs"
        );
        events.sort_by_key(|(moment, _)| moment.0);
        let mut versions =
            follow(latest.clone(), &Vec::from_iter(events.into_iter().map(|(moment, row)| (moment.1, row))));
        if self.kind == History::SoftDelete {
            versions.drain(..versions.len().saturating_sub(1));
        }
        versions.retain(|version| Some(version) != latest.as_ref());
        Ok(versions)
    }

    fn rows(&self, row: &RowEncoding, versions: &[Version]) -> Result<RecordBatch> {
        let mut columns = row.decode(versions.iter().map(|version| version.row.as_slice()))?;
        let times = |time: &dyn Fn(&Version) -> i64| -> ArrayRef {
            let times = versions.iter().map(|version| Some(time(version)).filter(|time| *time != OPEN));
            Arc::new(TimestampMicrosecondArray::from_iter(times).with_data_type(types::instant()))
        };
        let mut added = vec![
            (table::SYNC_TIME, times(&|_| self.round.sync_time.as_microsecond())),
            (table::SOURCE_NAME, Arc::new(StringArray::new_repeated(&self.round.source_name, versions.len()))),
            (self.kind.end(), times(&|version| version.until)),
        ];
        added.extend((self.kind == History::Scd2).then(|| (VALID_FROM, times(&|version| version.since))));
        for (name, values) in added {
            columns[self.schema.index_of(name)?] = values;
        }
        Ok(RecordBatch::try_new(self.schema.clone(), columns)?)
    }
}

/// A key's latest version and those that follow it, from the time of each event and the row that it leaves.
fn follow(latest: Option<Version>, events: &[(i64, Option<&[u8]>)]) -> Vec<Version> {
    let mut versions = Vec::from_iter(latest);
    for (time, row) in events.chunk_by(|a, b| a.0 == b.0).filter_map(<[_]>::last) {
        let last_change = versions.last().map(|last| if last.until == OPEN { last.since } else { last.until });
        let time = last_change.map_or(*time, |last| (last + 1).max(*time));
        let open = versions.last_mut().filter(|last| last.until == OPEN);
        if open.as_ref().map(|open| open.row.as_slice()) != *row {
            open.into_iter().for_each(|open| open.until = time);
            versions.extend(row.map(|row| Version { row: row.into(), since: time, until: OPEN }));
        }
    }
    versions
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Events are such words as `5a`, or `5-` for a delete. The row `a` has been there since 2.
    fn followed(events: &str) -> String {
        let event = |word: &'_ str| (word[..1].parse().unwrap(), Some(word.as_bytes()[1]).filter(|row| *row != b'-'));
        let events = Vec::from_iter(events.split(' ').map(event));
        let events = Vec::from_iter(events.iter().map(|(time, row)| (*time, row.as_ref().map(std::slice::from_ref))));
        let versions = follow(Some(Version { row: b"a".into(), since: 2, until: OPEN }), &events);
        let end = |it: &Version| if it.until == OPEN { String::new() } else { it.until.to_string() };
        Vec::from_iter(versions.iter().map(|it| format!("{}{}{}", it.since, it.row[0] as char, end(it)))).join(" ")
    }

    #[test]
    fn only_a_change_makes_a_version_and_time_never_goes_back() {
        let cases = [
            ("5a", "2a"),
            ("5- 5a", "2a"),
            ("5b 5c 7c", "2a5 5c"),
            ("5- 6- 7a", "2a5 7a"),
            ("1b 2c 9d", "2a3 3b4 4c9 9d"),
        ];
        for (events, expected) in cases {
            assert_eq!(followed(events), expected, "{events}");
        }
    }
}
