//! A part of a backlog, held here and split by what is to become of each key.
//!
//! Deleting by an array of keys, and copying new rows straight in, take the server about half of what staging and
//! merging them does. Only the other rows are staged.

use ahash::AHashMap;
use anyhow::{Context, Result};
use datakit_connector::{
    changes::{OPERATION, Operation},
    table::{SOURCE_NAME, SYNC_TIME},
};

use super::{copy::Copier, load::Layout, merge::Merge};
use crate::{
    connection::Connection,
    copy_format::{self, MALFORMED},
    sql::{self, identifier},
    types::Form,
};

const TRUE: &[u8] = b"\0\0\0\x01\x01";

pub struct Split {
    /// The `COPY` into the stage that the held records are rows of.
    pub stage: String,
    pub held: Vec<u8>,
    /// Applies the staged records.
    merge: String,
    /// Takes the deleted keys and the new ones, and says whether the table has any of the latter.
    delete: String,
    /// The `COPY` into the table.
    insert: String,
    layout: RecordLayout,
}

/// Where the cells of a record are.
struct RecordLayout {
    /// Those of the table's columns.
    values: Vec<usize>,
    key: usize,
    key_type: u32,
    operation: usize,
    /// The two cells that end an inserted row.
    stamps: Vec<u8>,
}

/// The last record of each key, by what it does.
#[derive(Default)]
struct Sorted<'a> {
    deleted: Vec<Record<'a>>,
    /// The source did not have these keys before the part.
    new: Vec<Record<'a>>,
    changed: Vec<Record<'a>>,
}

#[derive(Clone, Copy)]
struct Record<'a> {
    row: &'a [u8],
    /// With its length.
    key: &'a [u8],
    is_new: bool,
    is_delete: bool,
}

impl Split {
    /// None unless records need no cast, and their key is one column that can be compared here. `statements` merge a
    /// stage that has each key once.
    pub async fn plan(connection: &Connection, merge: &Merge<'_>, statements: String) -> Result<Option<Split>> {
        let Merge { load, existing, key, casts, .. } = merge;
        let (Some(Layout { schema, columns, statement, .. }), [key]) = (load.layouts.first(), &key[..]) else {
            return Ok(None);
        };
        let names = Vec::from_iter(columns.iter().map(|(index, _)| sql::stored_name(schema.field(*index).name())));
        let place = |wanted: &str| names.iter().position(|name| *name == wanted);
        let (Some(key_place), Some(operation)) = (place(key), place(OPERATION)) else { return Ok(None) };
        let type_ = &columns[key_place].1;
        let Some(key_type) = type_.oid().filter(|_| type_.is_equal_by_bytes() && !type_.is_array) else {
            return Ok(None);
        };
        let stamp_types = [SYNC_TIME, SOURCE_NAME].map(|name| existing.table.column(name).map(|it| &it.type_));
        let [Some(time), Some(writer)] = stamp_types else { return Ok(None) };
        if casts.iter().any(|cast| cast.is_needed || place(&cast.name).is_none()) {
            return Ok(None);
        }
        let [(_, time_value), (_, writer_value)] = merge.stamps();
        let stamps = format!("SELECT {time_value}::{time}, {writer_value}::{writer}");
        let stamps = connection.select_cells(&stamps, &[], &[time.form(), writer.form()]).await?;
        let values = Vec::from_iter((0..names.len()).filter(|place| load.column(names[*place]).is_some()));
        let inserted = values.iter().map(|place| names[*place]).chain([SYNC_TIME, SOURCE_NAME]);
        let (table, inserted) = (&load.name, sql::identifiers(inserted));
        // In a subquery the planner does not weigh each key, which takes longer than to find it.
        let is_among = |number| format!("{} = ANY ((SELECT ${number}::{1}[])::{1}[])", identifier(key), type_.name);
        Ok(Some(Split {
            stage: statement.clone(),
            held: Vec::new(),
            merge: statements,
            delete: format!(
                "WITH deleted AS (DELETE FROM {table} WHERE {}) SELECT count(*) > 0 FROM {table} WHERE {}",
                is_among(1),
                is_among(2)
            ),
            insert: format!("COPY {table} ({inserted}) FROM STDIN (FORMAT binary)"),
            layout: RecordLayout { values, key: key_place, key_type, operation, stamps },
        }))
    }

    /// Applies the held records. It does not wait for the last statement.
    pub async fn apply(&mut self, connection: &Connection, copier: &mut Copier, table: &str) -> Result<()> {
        let held = std::mem::take(&mut self.held);
        let Sorted { deleted, mut new, mut changed } = self.layout.sort(&held).context(MALFORMED)?;
        let (keys, mut inserted) = ([&deleted, &new].map(|records| self.layout.keys(records)), Vec::new());
        new.iter().try_for_each(|record| self.layout.put_row(record.row, &mut inserted)).context(MALFORMED)?;
        copier.finish(connection).await?;
        let has_new_key = connection.select_cells(&self.delete, &[&keys[0], &keys[1]], &[Form::Plain]).await;
        if has_new_key.with_context(|| format!("table {table:?}"))? == TRUE {
            // Somebody else has written that row.
            changed.append(&mut new);
            inserted.clear();
        }
        copier.send(connection, &self.insert, table, inserted).await?;
        if changed.is_empty() {
            return Ok(());
        }
        let staged = Vec::from_iter(changed.iter().map(|record| record.row)).concat();
        copier.send(connection, &self.stage, table, staged).await?;
        copier.start_statement(connection, &self.merge, table).await
    }
}

impl RecordLayout {
    fn sort<'a>(&self, mut rows: &'a [u8]) -> Option<Sorted<'a>> {
        let (mut last, mut places) = (Vec::<Record>::new(), AHashMap::new());
        while !rows.is_empty() {
            let record = self.take_record(&mut rows)?;
            let place = *places.entry(record.key).or_insert(last.len());
            match last.get_mut(place) {
                Some(earlier) => *earlier = Record { is_new: earlier.is_new, ..record },
                None => last.push(record),
            }
        }
        let mut sorted = Sorted::default();
        for record in last {
            match record {
                Record { is_delete: true, .. } => sorted.deleted.push(record),
                Record { is_new: true, .. } => sorted.new.push(record),
                _ => sorted.changed.push(record),
            }
        }
        Some(sorted)
    }

    fn take_record<'a>(&self, rows: &mut &'a [u8]) -> Option<Record<'a>> {
        let (start, mut key, mut operation) = (*rows, None, None);
        for index in 0..usize::from(u16::from_be_bytes(copy_format::take(rows)?)) {
            let cell = copy_format::cell_with_length(rows)?;
            if index == self.key {
                key = Some(cell);
            } else if index == self.operation {
                operation = Some(&cell[4..]);
            }
        }
        let is = |wanted: Operation| operation == Some(wanted.name().as_bytes());
        let row = &start[..start.len() - rows.len()];
        Some(Record { row, key: key?, is_new: is(Operation::Insert), is_delete: is(Operation::Delete) })
    }

    /// As an array.
    fn keys(&self, records: &[Record]) -> Vec<u8> {
        let mut array = Vec::from(copy_format::array_header(self.key_type, records.len() as u32));
        records.iter().for_each(|record| array.extend_from_slice(record.key));
        array
    }

    /// The record as a row of the table.
    fn put_row(&self, record: &[u8], out: &mut Vec<u8>) -> Option<()> {
        out.extend_from_slice(&(self.values.len() as u16 + 2).to_be_bytes());
        copy_format::put_cells(record, &self.values, out)?;
        out.extend_from_slice(&self.stamps);
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn record(operation: Operation, key: u8, value: u8) -> Vec<u8> {
        let mut row = vec![0, 3];
        for cell in [&[value][..], operation.name().as_bytes(), &[key]] {
            copy_format::put_cell(&[cell], &mut row);
        }
        row
    }

    #[test]
    fn a_sorted_part_leaves_a_table_as_its_records_would() {
        let layout = RecordLayout { values: vec![0, 2], key: 2, key_type: 17, operation: 1, stamps: vec![9] };
        for seed in 0..500 {
            let mut chance = fastrand::Rng::with_seed(seed);
            let mut table = BTreeMap::from_iter((0..12).filter(|_| chance.bool()).map(|key| (key, 0)));
            let (mut expected, mut rows) = (table.clone(), Vec::new());
            for value in 1..chance.u8(1..30) {
                let key = chance.u8(..12);
                let operation = match expected.insert(key, value) {
                    None => Operation::Insert,
                    Some(_) if chance.bool() => Operation::Update,
                    Some(_) => expected.remove(&key).map(|_| Operation::Delete).unwrap(),
                };
                rows.extend(record(operation, key, value));
            }
            let Sorted { deleted, new, changed } = layout.sort(&rows).unwrap();
            for record in deleted {
                table.remove(&record.key[4]);
            }
            for record in new {
                let mut row = Vec::new();
                layout.put_row(record.row, &mut row).unwrap();
                let [0, 4, 0, 0, 0, 1, value, 0, 0, 0, 1, key, 9] = row[..] else { panic!("seed {seed}: {row:?}") };
                assert_eq!(table.insert(key, value), None, "seed {seed}");
            }
            for record in changed {
                assert!(table.insert(record.key[4], record.row[6]).is_some(), "seed {seed}");
            }
            assert_eq!(table, expected, "seed {seed}");
        }
    }
}
