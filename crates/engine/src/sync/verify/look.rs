//! One reading of both ends of a table, side by side. Every row is added to a sum, and only some are sorted.

use std::{cell::RefCell, collections::BTreeSet, sync::Arc};

use anyhow::Result;
use arrow_array::RecordBatch;
use arrow_schema::{Schema, SchemaRef};
use datakit_api::limits::brief_list;
use datakit_connector::{Error, TableRequest, changes::Operation, history::History, table};
use datakit_spec::Format;
use jiff::Timestamp;

use super::{
    super::{Run, plan::Plan},
    columns::{Columns, Hashes, Side},
    ledger::{Ledger, Order, Rules, UNSENT},
    pair::{Holds, Pair},
    readers::{Outputs, Reader, Sources},
    stamps,
};
use crate::rows::{mapping::ColumnMapping, sync_columns::SyncColumns};

/// Rows are shared out among this many sums, by their keys.
pub const BUCKETS: usize = 4096;

pub fn bucket(key: u128) -> usize {
    key as usize % BUCKETS
}

/// The rows of one end, in a form that does not depend on their order.
pub struct Sums {
    pub rows: u64,
    pub buckets: Vec<u128>,
}

impl Default for Sums {
    fn default() -> Sums {
        Sums { rows: 0, buckets: vec![0; BUCKETS] }
    }
}

impl Sums {
    pub fn total(&self) -> u128 {
        self.buckets.iter().fold(0, |total, sum| total.wrapping_add(*sum))
    }

    fn add(&mut self, hashes: &Hashes, rows: &[usize]) {
        self.rows += rows.len() as u64;
        for row in rows {
            let sum = &mut self.buckets[bucket(hashes.keys[*row])];
            *sum = sum.wrapping_add(hashes.rows[*row]);
        }
    }
}

/// What was seen.
#[derive(Default)]
pub struct Look {
    pub source: Sums,
    pub output: Sums,
    /// The rows of the buckets that were asked for.
    pub ledger: Ledger,
    pub rules: Rules,
    pub has_key: bool,
    pub lacks_table: bool,
    pub missing_columns: Vec<String>,
    /// The output does not say whose its rows are.
    pub lacks_source_name: bool,
    /// Why the output's files cannot be read.
    pub damage: Option<String>,
    pub notes: Vec<String>,
}

pub struct Looker<'a> {
    pub run: &'a Run<'a>,
    pub plan: &'a Plan,
    pub pair: &'a Pair,
    /// For each bucket, whether its rows go into the ledger. Empty for none.
    pub sorted: &'a [bool],
}

impl Looker<'_> {
    pub async fn look(&self, sources: &mut Sources, outputs: &mut Outputs) -> Result<Look> {
        let Looker { run, plan, pair, .. } = *self;
        let route = pair.route();
        let destination = &plan.destinations[route.destination];
        let mapping = route.mapping(run, &sources.of(route)?.schema(&route.table)?)?;
        let output = outputs.find(run, plan, pair).await?;
        let is_database = output.as_ref().is_some_and(|(reader, _)| reader.is_database());
        let failure = |error: anyhow::Error| -> Result<Look> {
            if is_database || Error::is_transient(&error) {
                return Err(run.connectors.add_store_context(destination, error));
            }
            Ok(Look { damage: Some(format!("{error:#}")), ..Look::default() })
        };
        let stored = match output.as_ref().map(|(reader, name)| reader.schema(name)).transpose() {
            Ok(stored) => stored.unwrap_or_else(|| Arc::new(Schema::empty())),
            Err(error) => return failure(error),
        };
        let is_in_json = run.connectors.file_format(destination) == Some(Format::Json);
        let mut columns = Columns::new(pair, &mapping, &stored, is_in_json, &run.spec.pii_columns())?;
        // Plain files say what their source's key was, and nothing holds them to it.
        if !run.connectors.writes_plain_files(destination) {
            columns.adopt_key(&stored);
        }
        let mut look = self.describe(&columns, output.is_some().then_some(&*stored));
        let ledger = RefCell::new(Ledger::default());
        let (source, output) =
            tokio::join!(self.read_sources(sources, &columns, &ledger), self.read_output(output, &columns, &ledger));
        look.source = source?;
        let (sums, others) = match output {
            Ok(read) => read,
            Err(error) => return failure(error),
        };
        look.output = sums;
        if others > 0 {
            look.notes.push(format!("passed over rows whose {} is not this Transform's: {others}", table::SOURCE_NAME));
        }
        look.ledger = ledger.into_inner();
        Ok(look)
    }

    /// All that is known before a row is read.
    fn describe(&self, columns: &Columns, stored: Option<&Schema>) -> Look {
        let pair = self.pair;
        let lacks = |name: &str| stored.is_some_and(|stored| stored.index_of(name).is_err());
        let absent = columns.0.iter().filter(|column| stored.is_some() && column.stored.is_none());
        let unwritten = stored.map(|stored| columns.unwritten(stored)).unwrap_or_default();
        let note = (!unwritten.is_empty())
            .then(|| format!("passed over columns that the sync does not write: {}", brief_list(unwritten)));
        // With the cursor's column in it, no row is rightly the same twice.
        let cursor = pair.route().request.cursor.as_ref();
        let has_cursor = cursor.is_some_and(|cursor| columns.0.iter().any(|column| column.name == cursor.name));
        let has_versions = self.has_versions(columns);
        Look {
            rules: Rules {
                later_row_counts: pair.later_row_counts && columns.has_key(),
                keeps_deleted: pair.keeps_deleted,
                refuses_repeats: has_versions && has_cursor,
                takes_any_version: has_versions && lacks(table::SYNC_TIME),
            },
            has_key: columns.has_key(),
            lacks_table: stored.is_none(),
            missing_columns: absent.map(|column| column.name.clone()).collect(),
            lacks_source_name: lacks(table::SOURCE_NAME),
            notes: note.into_iter().collect(),
            ..Look::default()
        }
    }

    /// Runs that send only what is new send a row with no key once, so that all their rows count.
    fn has_versions(&self, columns: &Columns) -> bool {
        self.pair.holds == Holds::Versions && (columns.has_key() || !self.pair.route().is_incremental)
    }

    fn is_sorted(&self, key: u128) -> bool {
        self.sorted.get(bucket(key)) == Some(&true)
    }

    async fn read_sources(&self, sources: &mut Sources, columns: &Columns, ledger: &RefCell<Ledger>) -> Result<Sums> {
        let mut sums = Sums::default();
        let mut stamp = SyncColumns::new("", Timestamp::UNIX_EPOCH);
        for route in &self.pair.routes {
            let request = TableRequest {
                name: route.table.clone(),
                columns: route.request.columns.clone(),
                without: route.request.without.clone(),
                ..TableRequest::default()
            };
            let mut known: Option<(SchemaRef, ColumnMapping)> = None;
            let take = |batch: &RecordBatch| -> Result<()> {
                let (_, mapping) = match known.take() {
                    Some(same) if Arc::ptr_eq(&same.0, batch.schema_ref()) => known.insert(same),
                    _ => known.insert((batch.schema(), route.mapping(self.run, batch.schema_ref())?)),
                };
                let batch = mapping.apply(batch, &mut stamp)?;
                let hashes = columns.hashes(Side::Source, &batch)?;
                let mut rows = Vec::from_iter(0..batch.num_rows());
                sums.add(&hashes, &rows);
                rows.retain(|row| self.is_sorted(hashes.keys[*row]));
                for (row, text) in rows.iter().zip(columns.key_texts(Side::Source, &batch, &rows)?) {
                    ledger.borrow_mut().add_wanted(hashes.keys[*row], hashes.rows[*row], &text)?;
                }
                Ok(())
            };
            let read = sources.of(route)?.read(request, take).await;
            read.map_err(|error| self.run.connectors.add_store_context(&self.plan.sources[route.source], error))?;
        }
        Ok(sums)
    }

    /// Also gives the number of rows that others wrote.
    async fn read_output(
        &self,
        output: Option<(&mut Reader, String)>,
        columns: &Columns,
        ledger: &RefCell<Ledger>,
    ) -> Result<(Sums, u64)> {
        let mut sums = Sums::default();
        let mut others = 0;
        let Some((reader, name)) = output else { return Ok((sums, others)) };
        let are_changes = self.pair.holds == Holds::Changes;
        let is_ordered = !self.sorted.is_empty() && (are_changes || self.has_versions(columns));
        let mut wanted = BTreeSet::from_iter(columns.0.iter().filter_map(|column| column.stored.clone()));
        wanted.insert(table::SOURCE_NAME.into());
        wanted.extend(is_ordered.then(|| table::SYNC_TIME.to_string()));
        wanted.extend(stamps::OF_CHANGES.into_iter().filter(|_| are_changes).map(String::from));
        let end = self.pair.history.map(History::end);
        wanted.extend(end.map(String::from));
        let source_name = self.run.spec.source_name();
        let take = |batch: &RecordBatch| -> Result<()> {
            let mut rows = stamps::own_rows(batch, &source_name)?;
            others += (batch.num_rows() - rows.len()) as u64;
            if let Some(ends) = end.and_then(|end| batch.column_by_name(end)) {
                rows.retain(|row| ends.is_null(*row));
            }
            let hashes = columns.hashes(Side::Output, batch)?;
            sums.add(&hashes, &rows);
            let orders = if is_ordered { stamps::orders(batch, are_changes)? } else { Vec::new() };
            if are_changes && is_ordered {
                return self.add_changes(columns, batch, &rows, (&hashes, orders.as_slice()), &mut ledger.borrow_mut());
            }
            rows.retain(|row| self.is_sorted(hashes.keys[*row]));
            for (row, text) in rows.iter().zip(columns.key_texts(Side::Output, batch, &rows)?) {
                let order = orders.get(*row).copied().unwrap_or_default();
                ledger.borrow_mut().add_found(hashes.keys[*row], order, hashes.rows[*row], &text)?;
            }
            Ok(())
        };
        reader.read(TableRequest { name, columns: Some(wanted), ..TableRequest::default() }, take).await?;
        Ok((sums, others))
    }

    fn add_changes(
        &self,
        columns: &Columns,
        batch: &RecordBatch,
        rows: &[usize],
        (hashes, orders): (&Hashes, &[Order]),
        ledger: &mut Ledger,
    ) -> Result<()> {
        let cells = (0..columns.0.len()).map(|index| columns.cells(index, Side::Output, batch));
        let cells = cells.collect::<Result<Vec<_>>>()?;
        let texts = columns.key_texts(Side::Output, batch, rows)?;
        for ((row, text), (operation, unsent)) in rows.iter().zip(texts).zip(stamps::changes(batch, rows)?) {
            if operation == Operation::Truncate || self.is_sorted(hashes.keys[*row]) {
                let record = columns.0.iter().zip(&cells);
                let record =
                    record.map(|(column, cells)| if unsent.contains(&column.name) { UNSENT } else { cells[*row] });
                ledger.add_change(hashes.keys[*row], orders[*row], operation, &Vec::from_iter(record), &text)?;
            }
        }
        Ok(())
    }
}
