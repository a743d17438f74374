//! Judges the rows of one round on their way to the outputs.

mod declared_key;
mod keys;
mod predicate;
mod unique;

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use anyhow::{Context, Result};
use arrow_array::RecordBatch;
use arrow_schema::Schema;
use datakit_api::{
    Check, CheckFailure, OnFailure,
    run_report::ChecksReport,
    run_spec::{DataSetBinding, RunSpec},
};
use datakit_connector::{
    changes::{self, Changes},
    plain, table,
};
use datakit_spec::names;

pub use self::declared_key::{DeclaredKeys, KeyCheck};
use self::{
    keys::Keys,
    predicate::Predicate,
    unique::{Duplicates, Rows},
};

/// The error of a run whose rows did not pass.
#[derive(Debug)]
pub struct ChecksFailed {
    /// The checks that were not met.
    pub report: ChecksReport,
    /// The same, for people.
    pub message: String,
}

impl fmt::Display for ChecksFailed {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.message)
    }
}

impl std::error::Error for ChecksFailed {}

pub struct Checker<'a> {
    spec: &'a RunSpec,
    /// One for each check of each table, and for each count that has failed.
    tallies: Vec<Tally>,
    /// By output and table.
    tables: BTreeMap<(usize, String), usize>,
    /// For each table: the rows so far, and where its tallies start.
    progress: Vec<(u64, usize)>,
    keys: Vec<Keys>,
    /// How rows are named: by an index into `keys`, and by their file.
    origins: Vec<Origin>,
    origin_numbers: BTreeMap<Origin, u32>,
    /// By tally: the files of the rows that it names.
    files: BTreeMap<usize, BTreeSet<String>>,
    /// By output and table.
    upsert_keys: BTreeMap<(usize, String), Vec<String>>,
    duplicates: Duplicates,
    has_failed: bool,
}

type Origin = (usize, Option<String>);

struct Tally {
    output: usize,
    failure: CheckFailure,
    is_upserted: bool,
}

/// The checks of one table, ready for batches of one schema.
pub struct TableChecks {
    table: usize,
    origin: Origin,
    /// The index of a column, that of a tally, and unless it is `unique`, the check.
    checks: Vec<(usize, usize, Option<Predicate>)>,
}

impl TableChecks {
    /// Its failures will name the file.
    pub fn of_file(mut self, file: Option<&str>) -> TableChecks {
        self.origin.1 = file.map(String::from);
        self
    }
}

impl<'a> Checker<'a> {
    pub fn new(spec: &'a RunSpec) -> Checker<'a> {
        Checker {
            spec,
            tallies: Vec::new(),
            tables: BTreeMap::new(),
            progress: Vec::new(),
            keys: Vec::new(),
            origins: Vec::new(),
            origin_numbers: BTreeMap::new(),
            files: BTreeMap::new(),
            upsert_keys: BTreeMap::new(),
            duplicates: Duplicates::default(),
            has_failed: false,
        }
    }

    /// Before [`prepare`](Self::prepare): the destination's table has a key of its own, for rows that bring none.
    pub fn upserts_by(&mut self, output: usize, table: &str, key: Vec<String>) {
        self.upsert_keys.insert((output, table.into()), key);
    }

    /// The positions of that key's columns. There are none unless the rows have them all.
    fn upsert_key(&self, output: usize, schema: &Schema) -> Result<Vec<usize>> {
        let Some(key) = self.upsert_keys.get(&(output, table::name(schema)?.to_string())) else {
            return Ok(Vec::new());
        };
        let columns = Vec::from_iter(schema.fields().iter().map(|field| field.name().as_str()));
        let found = names::find_each(&Vec::from_iter(key.iter().map(String::as_str)), &columns)?;
        Ok(found.into_iter().collect::<Option<_>>().unwrap_or_default())
    }

    /// With `folds_keys`, a key may come again, and the destination then keeps one row for it.
    pub fn prepare(&mut self, output: usize, schema: &Schema, folds_keys: bool) -> Result<Option<TableChecks>> {
        let (data, name) = (&self.spec.outputs[output], table::name(schema)?);
        let wanted = Vec::from_iter(data.schema.iter().flat_map(|it| it.checks().map(move |check| (it, check))));
        if wanted.is_empty() {
            return Ok(None);
        }
        let has_key = schema.fields().iter().any(|field| table::is_key(field));
        let upsert_key = if folds_keys && !has_key { self.upsert_key(output, schema)? } else { Vec::new() };
        let table = *self.tables.entry((output, name.into())).or_insert(self.progress.len());
        if table == self.progress.len() {
            self.progress.push((0, self.tallies.len()));
            let is_upserted = folds_keys && (has_key || !upsert_key.is_empty());
            self.tallies.extend(wanted.iter().map(|(column, check)| {
                let (table, column) = (Some(name.into()), Some(column.name.clone()));
                Tally {
                    output,
                    failure: CheckFailure { check: *check, table, column, ..Default::default() },
                    is_upserted,
                }
            }));
        }
        let own = Keys::new(schema, &upsert_key, data, &self.spec.pii_columns())?;
        let keys = self.keys.iter().position(|known| known.is_like(&own)).unwrap_or(self.keys.len());
        self.keys.extend((keys == self.keys.len()).then_some(own));
        let checks = wanted.into_iter().zip(self.progress[table].1..).map(|((column, check), tally)| {
            let index = schema.index_of(&column.name)?;
            let predicate =
                (check != Check::Unique).then(|| Predicate::new(check, column, &plain::field(schema.field(index))));
            let predicate =
                predicate.transpose().with_context(|| format!("{} on column {:?}", check.name(), column.name))?;
            Ok((index, tally, predicate))
        });
        Ok(Some(TableChecks { table, origin: (keys, None), checks: checks.collect::<Result<_>>()? }))
    }

    pub fn inspect(&mut self, TableChecks { table, origin, checks }: &TableChecks, batch: &RecordBatch) -> Result<()> {
        let origin_number = *self.origin_numbers.entry(origin.clone()).or_insert_with(|| {
            self.origins.push(origin.clone());
            self.origins.len() as u32 - 1
        });
        let rows = Rows { batch, first: self.progress[*table].0, keys: (origin_number, &self.keys[origin.0]) };
        self.progress[*table].0 += batch.num_rows() as u64;
        for (index, number, predicate) in checks {
            let (field, column) = plain::column(batch.schema_ref().field(*index), batch.column(*index))?;
            let Some(predicate) = predicate else {
                let added = self.duplicates.add(*number as u32, &field, &column, &rows);
                added.with_context(|| format!("column {:?}", field.name()))?;
                continue;
            };
            let (mut broken, Tally { output, failure, .. }) =
                (predicate.broken(&field, &column)?, &mut self.tallies[*number]);
            if changes::are_changes(batch.schema_ref()) && broken.count_set_bits() > 0 {
                broken = &broken & &Changes::new(batch.clone())?.having(field.name())?;
            }
            for row in broken.set_indices().take(CheckFailure::MAX_KEYS - failure.keys.len()) {
                self.files.entry(*number).or_default().extend(origin.1.clone());
                let keys = rows.keys.1;
                keys.each(&batch.slice(row, 1), rows.first + row as u64, |_, key| {
                    keys.show(key).map(|it| failure.keys.push(it))
                })?;
            }
            failure.rows += broken.count_set_bits() as u64;
            self.has_failed |= failure.rows > 0 && is_enforced(&self.spec.outputs[*output]);
        }
        Ok(())
    }

    /// Judges `unique` on the rows since the last call.
    pub fn find_duplicates(&mut self) -> Result<()> {
        let is_upserted = Vec::from_iter(self.tallies.iter().map(|tally| tally.is_upserted));
        self.duplicates.drain(&is_upserted, |check, origin, key| {
            let Tally { output, failure, .. } = &mut self.tallies[check];
            failure.rows += 1;
            if failure.keys.len() < CheckFailure::MAX_KEYS {
                let (keys, file) = &self.origins[origin];
                failure.keys.push(self.keys[*keys].show(key)?);
                self.files.entry(check).or_default().extend(file.clone());
            }
            self.has_failed |= is_enforced(&self.spec.outputs[*output]);
            Ok(())
        })
    }

    /// Judges `minRows` and `maxShrink` on all the rows of an output. `last` is those of the last success.
    pub fn count(&mut self, output: usize, rows: u64, last: Option<u64>) {
        let data = &self.spec.outputs[output];
        let Some(checks) = &data.checks else { return };
        let after_shrinking = checks
            .allowed_shrink()
            .zip(last)
            .map(|(millionths, last)| last - (u128::from(last) * u128::from(millionths) / 1_000_000) as u64);
        for (check, least) in [(Check::MinRows, checks.min_rows), (Check::MaxShrink, after_shrinking)] {
            if least.is_some_and(|least| rows < least) {
                let failure = CheckFailure { check, rows, least, ..CheckFailure::default() };
                self.tallies.push(Tally { output, failure, is_upserted: false });
                self.has_failed |= is_enforced(data);
            }
        }
    }

    /// Whether a check that is not a mere warning has been broken.
    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    pub fn report(&self) -> ChecksReport {
        let mut report = ChecksReport::default();
        for (_, Tally { output, failure, .. }) in self.broken() {
            report.failures.entry(self.spec.outputs[output].dataset.clone()).or_default().push(failure);
        }
        report
    }

    /// A sentence for each check that is broken, of those that are enforced or of those that are not.
    pub fn describe(&self, enforced: bool) -> Vec<String> {
        let broken = self.broken().filter(|(_, it)| is_enforced(&self.spec.outputs[it.output]) == enforced);
        let sentence = |(number, it): (usize, Tally)| {
            let files = Vec::from_iter(self.files.get(&number).into_iter().flatten().map(String::as_str));
            let place = if files.is_empty() { String::new() } else { format!(", in {}", files.join(" and ")) };
            format!("output {:?}: check {}{place}", self.spec.outputs[it.output].dataset, it.failure)
        };
        broken.map(sentence).collect()
    }

    /// Each with its number.
    fn broken(&self) -> impl Iterator<Item = (usize, Tally)> {
        let tallies = self.tallies.iter().enumerate();
        tallies.filter(|(_, it)| it.failure.rows > 0 || it.failure.least.is_some()).map(|(number, it)| {
            let has_several = self.tables.keys().filter(|(output, _)| *output == it.output).nth(1).is_some();
            let table = it.failure.table.clone().filter(|_| has_several);
            (number, Tally { failure: CheckFailure { table, ..it.failure.clone() }, ..*it })
        })
    }
}

fn is_enforced(output: &DataSetBinding) -> bool {
    output.checks.as_ref().and_then(|checks| checks.on_failure) != Some(OnFailure::Warn)
}
