//! A table that is written by windows. Each slot's rows have a file of their own, named for its range of time.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use arrow_array::{RecordBatch, cast::AsArray, types::Int64Type};
use arrow_schema::{DataType, Field, Schema};
use datakit_connector::{Window, plain};
use object_store::path::Path;

use super::{Shared, Table, stored_schema};
use crate::{
    destination::{naming, size_of},
    sorting::{RowSorter, Ties},
};

/// While rows are sorted, their last column: which range of the window they are in.
const RANGE: &str = "_dk_range";

impl Table {
    pub(super) fn keep_for_its_range(&mut self, rows: &RecordBatch) -> Result<usize> {
        let window = self.target.window.as_ref().context("it has no window")?;
        let rows = plain::batch(rows, &stored_schema(rows.schema_ref(), &self.target))?;
        let ranges = window.ranges_of(rows.column(rows.schema_ref().index_of(&window.column)?))?;
        let range = Field::new(RANGE, DataType::Int64, true);
        // Of several inputs, only some may have nulls.
        let fields = rows.schema_ref().fields().iter().map(|field| Field::clone(field).with_nullable(true));
        let schema = Arc::new(Schema::new(Vec::from_iter(fields.chain([range.clone()]))));
        let sorter = self.by_range.take().map_or_else(|| RowSorter::new(&schema, [&range], Ties::Grouped), Ok)?;
        let columns = [rows.columns(), &[Arc::new(ranges)]].concat();
        self.by_range.insert(sorter).push(&RecordBatch::try_new(schema, columns)?)?;
        Ok(size_of(&rows))
    }

    pub(super) async fn write_ranges(&mut self) -> Result<()> {
        let Some((sorter, window)) = self.by_range.take().zip(self.target.window.clone()) else { return Ok(()) };
        let mut sorted = sorter.finish()?;
        while let Some(mut rows) = sorted.next_batch()?.filter(|_| !self.is_discarded) {
            let index = rows.remove_column(rows.num_columns() - 1).as_primitive::<Int64Type>().value(0) as usize;
            let range = Some(window.bounds[index]..window.bounds[index + 1]);
            if range != self.range {
                self.finish_range().await?;
                self.range = range;
            }
            self.write_to_file(&rows).await?;
        }
        self.finish_range().await
    }

    async fn finish_range(&mut self) -> Result<()> {
        for writer in self.take_writers().await? {
            self.finished.push(writer.finish().await?);
        }
        Ok(())
    }
}

/// Whether the window replaces one of this writer's earlier files. It fails if it would have to replace a part of it.
pub fn covers(shared: &Shared, window: &Window, name: &str, path: &Path) -> Result<bool> {
    let shown = shared.storage.show(path);
    let fix = "write to a new prefix, or delete the file; then backfill its range";
    let range = naming::range_of(name)
        .with_context(|| format!("{shown} was written with no window, so its rows would be there twice; {fix}"))?;
    let is_within = window.start() <= range.start && range.end <= window.end();
    ensure!(
        is_within || range.end <= window.start() || window.end() <= range.start,
        "{shown} is of another schedule, and only some of its rows are in this run's window; {fix}"
    );
    ensure!(
        is_within || name.ends_with(&format!(".{}", shared.options.ending()?)),
        "{shown} has another format, and no reader takes both; {fix}"
    );
    Ok(is_within)
}
