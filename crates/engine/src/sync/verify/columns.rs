//! The columns that are compared, and from a batch of either end to a hash of each row and of its key.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use arrow_array::{Array, RecordBatch, cast::AsArray};
use arrow_schema::{Field, Schema};
use datakit_connector::{changes, history::History, plain, table, types};
use datakit_spec::names::{self, loose};
use xxhash_rust::xxh3::xxh3_128;

use super::{
    cells::{Kind, NULL},
    pair::Pair,
};
use crate::rows::mapping::ColumnMapping;

const LONGEST_KEY_VALUE: usize = 100;
const MASK: &str = "***";

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Source,
    Output,
}

pub struct Column {
    pub name: String,
    /// Its name in the output, if that has it.
    pub stored: Option<String>,
    pub is_key: bool,
    kind: Kind,
    is_pii: bool,
}

pub struct Columns(pub Vec<Column>);

/// One of each for every row of a batch. With no key, a row is its own.
pub struct Hashes {
    pub keys: Vec<u128>,
    pub rows: Vec<u128>,
}

/// The hash of a row, from the wrapping sum of its cells'. Without it, rows could trade values and keep their total.
pub fn seal(sum: u128) -> u128 {
    xxh3_128(&sum.to_le_bytes())
}

impl Columns {
    /// `mapping` has the types in which the source's rows are read, and `stored` is the output's table.
    pub fn new(
        pair: &Pair,
        mapping: &ColumnMapping,
        stored: &Schema,
        is_in_json: bool,
        pii: &[String],
    ) -> Result<Columns> {
        let origins = BTreeMap::from_iter(
            mapping.origins().map(|(sent, _)| (sent.name(), (sent, mapping.copied_from(sent.name()).unwrap_or(sent)))),
        );
        let has = Vec::from_iter(stored.fields().iter().map(|field| field.name().as_str()));
        // A database may cut long names.
        let wanted = pair.fields().map(|field| field.name().as_str());
        let wanted = Vec::from_iter(
            wanted.map(|name| if has.contains(&name) { name } else { pair.destination.stored_name(name) }),
        );
        let column = |(written, position): (&Field, Option<usize>)| -> Result<Column> {
            let name = written.name();
            let &(sent, origin) = origins.get(name).with_context(|| format!("column {name:?} has just gone"))?;
            // An array that is declared as text is JSON when it is read whole, and PostgreSQL's text in the log.
            let is_array_as_text = types::name(origin) == "array" && types::name(sent) == "string";
            let sent = if is_array_as_text { origin } else { sent };
            let found = position.map(|position| stored.field(position));
            Ok(Column {
                name: name.clone(),
                stored: found.map(|field| field.name().clone()),
                // The keys of two tables say nothing of the rows of both.
                is_key: table::is_key(written) && pair.routes.len() == 1,
                kind: Kind::of(&plain::field(sent), &plain::field(found.unwrap_or(sent)), is_in_json),
                is_pii: pii.iter().any(|it| loose(it) == loose(name)),
            })
        };
        pair.fields().zip(names::find_each(&wanted, &has)?).map(column).collect::<Result<_>>().map(Columns)
    }

    /// Rows are matched by the output's own key, if the source has none and all of its columns are written.
    pub fn adopt_key(&mut self, stored: &Schema) {
        let key = Vec::from_iter(stored.fields().iter().filter(|it| table::is_key(it)).map(|it| it.name()));
        let is_in_key = |column: &Column| column.stored.as_ref().is_some_and(|name| key.contains(&name));
        if !self.has_key() && self.0.iter().filter(|column| is_in_key(column)).count() == key.len() {
            self.0.iter_mut().for_each(|column| column.is_key = is_in_key(column));
        }
    }

    pub fn has_key(&self) -> bool {
        self.0.iter().any(|column| column.is_key)
    }

    /// The output's columns that no run writes.
    pub fn unwritten<'s>(&self, stored: &'s Schema) -> Vec<&'s String> {
        let is_ours = |name: &String| {
            table::is_internal(name)
                || changes::is_own_column(name)
                || History::ALL.iter().any(|history| history.adds(name))
                || self.0.iter().any(|column| column.stored.as_ref() == Some(name))
        };
        stored.fields().iter().map(|field| field.name()).filter(|name| !is_ours(name)).collect()
    }

    /// The hashes of one column's values. One that the output lacks is all null.
    pub fn cells(&self, index: usize, side: Side, batch: &RecordBatch) -> Result<Vec<u128>> {
        let column = &self.0[index];
        let Some(at) = column.position(side, batch)? else { return Ok(vec![NULL; batch.num_rows()]) };
        let hashes = column.kind.hashes(batch.schema_ref().field(at), batch.column(at), index as u64);
        hashes.with_context(|| format!("column {:?}", column.name))
    }

    pub fn hashes(&self, side: Side, batch: &RecordBatch) -> Result<Hashes> {
        let add = |sums: &mut [u128], cells: &[u128]| {
            sums.iter_mut().zip(cells).for_each(|(sum, cell)| *sum = sum.wrapping_add(*cell));
        };
        let mut keys = vec![0; batch.num_rows()];
        let mut rows = vec![0; batch.num_rows()];
        for (index, column) in self.0.iter().enumerate() {
            let cells = self.cells(index, side, batch)?;
            add(&mut rows, &cells);
            if column.is_key {
                add(&mut keys, &cells);
            }
        }
        let rows = Vec::from_iter(rows.into_iter().map(seal));
        Ok(Hashes { keys: if self.has_key() { keys.into_iter().map(seal).collect() } else { rows.clone() }, rows })
    }

    /// The keys of these rows, for people. They are empty if the table has none.
    pub fn key_texts(&self, side: Side, batch: &RecordBatch, rows: &[usize]) -> Result<Vec<String>> {
        let mut keys = vec![String::new(); rows.len()];
        for (number, column) in self.0.iter().filter(|column| column.is_key && !rows.is_empty()).enumerate() {
            let shown = column.position(side, batch)?.filter(|_| !column.is_pii);
            let texts =
                shown.map(|at| plain::text_of_column(batch.schema_ref().field(at), batch.column(at))).transpose()?;
            for (key, row) in keys.iter_mut().zip(rows) {
                let value = match &texts {
                    Some(texts) if texts.is_valid(*row) => texts.as_string::<i32>().value(*row),
                    None if column.is_pii => MASK,
                    _ => "null",
                };
                let value = &value[..value.floor_char_boundary(LONGEST_KEY_VALUE)];
                key.extend([if number == 0 { "" } else { ", " }, column.name.as_str(), " = ", value]);
            }
        }
        Ok(keys)
    }
}

impl Column {
    fn position(&self, side: Side, batch: &RecordBatch) -> Result<Option<usize>> {
        let name = if side == Side::Source { Some(&self.name) } else { self.stored.as_ref() };
        let find = |name: &String| {
            batch.schema_ref().index_of(name).ok().with_context(|| format!("column {name:?} has just gone"))
        };
        name.map(find).transpose()
    }
}
