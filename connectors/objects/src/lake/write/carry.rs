//! A row that is written again keeps its values in the columns that do not come, such as those that others have added.

use std::{mem, sync::Arc};

use anyhow::Result;
use arrow_array::{Array, RecordBatch, new_null_array};
use arrow_schema::{Field, Schema};
use datakit_connector::{encoding::RowEncoding, limits, spill::Sorter};

use super::{
    Shared,
    files::{self, DataFiles, FileSize},
    layout::Layout,
    skipping::KeySearch,
};
use crate::lake::file::Add;

/// What a sorted record is, in its first byte.
const OLD_VALUES: u8 = 0;
const NEW_ROW: u8 = 1;

/// Files with the rows of `written`, filled in from those of `present` that have their keys. None if there is nothing
/// to fill in.
pub async fn fill(
    shared: &Arc<Shared>,
    layout: &Layout,
    key: &[String],
    present: &[&Add],
    written: &[Add],
    size: FileSize,
) -> Result<Option<Vec<Add>>> {
    let is_comparable = !key.is_empty() && key.iter().all(|name| !layout.evolution.unconvertible.contains_key(name));
    let Some(first) = written.first().filter(|_| is_comparable && !layout.evolution.unsent.is_empty()) else {
        return Ok(None);
    };
    let nullable = |name: &String| layout.field(name).map(|field| field.clone().with_nullable(true));
    let fields = key.iter().chain(&layout.evolution.unsent).map(nullable).collect::<Result<Vec<Field>>>()?;
    let keys = RowEncoding::new(&fields[..key.len()])?;
    let unsent = RowEncoding::new(&fields[key.len()..])?;
    let whole = RowEncoding::new(layout.schema.fields().iter().map(AsRef::as_ref))?;
    let wanted = Arc::new(Schema::new(fields));

    let mut search = KeySearch::new(&*shared.log, layout, key, present.iter().copied());
    for mut batches in files::read_ahead(shared, written, &Arc::new(Schema::new(keys.fields.clone()))) {
        while let Some(batch) = batches.recv().await.transpose()? {
            search.add(batch.columns());
        }
    }
    let present = present.iter().enumerate().filter(|(file, _)| search.may_have(*file)).map(|(_, add)| *add);

    let mut sorter = Sorter::default();
    let mut has_values = false;
    for mut batches in files::read_ahead(shared, Vec::from_iter(present), &wanted) {
        while let Some(batch) = batches.recv().await.transpose()? {
            let values = &batch.columns()[key.len()..];
            if values.iter().all(|column| column.null_count() == column.len()) {
                continue;
            }
            has_values = true;
            for (key, values) in keys.encode(&batch)?.iter().zip(&unsent.encode(&batch)?) {
                sorter.push(key.data(), &[&[OLD_VALUES][..], values.data()].concat())?;
            }
        }
    }
    if !has_values {
        return Ok(None);
    }
    for add in written {
        let mut batches = shared.log.read(add, layout.schema.clone());
        while let Some(batch) = batches.recv().await.transpose()? {
            for (key, row) in keys.encode(&batch)?.iter().zip(&whole.encode_columns(batch.columns())?) {
                sorter.push(key.data(), &[&[NEW_ROW][..], row.data()].concat())?;
            }
        }
    }

    let nulls = Vec::from_iter(unsent.fields.iter().map(|field| new_null_array(field.data_type(), 1)));
    let nulls = unsent.encode_columns(&nulls)?.row(0).data().to_vec();
    let mut files = DataFiles::new(shared, layout, first.tag(), size)?;
    let mut sorted = sorter.finish()?;
    let mut old = (Vec::new(), Vec::new());
    let mut rows = Vec::new();
    let mut bytes = 0;
    // The sort is stable, so a key's old values come right before its new row.
    while let Some((key, record)) = sorted.next_record()? {
        if record[0] == OLD_VALUES {
            old = (key.to_vec(), record[1..].to_vec());
            continue;
        }
        let values = if old.0 == key { old.1.clone() } else { nulls.clone() };
        bytes += record.len() + values.len();
        rows.push((record[1..].to_vec(), values));
        if bytes >= limits::BATCH_BYTES {
            bytes = 0;
            files.write(joined(layout, &whole, &unsent, mem::take(&mut rows))?).await?;
        }
    }
    files.write(joined(layout, &whole, &unsent, rows)?).await?;
    files.finish().await.map(Some)
}

fn joined(
    layout: &Layout,
    whole: &RowEncoding,
    unsent: &RowEncoding,
    rows: Vec<(Vec<u8>, Vec<u8>)>,
) -> Result<RecordBatch> {
    let mut columns = whole.decode(rows.iter().map(|(row, _)| row.as_slice()))?;
    for (field, values) in unsent.fields.iter().zip(unsent.decode(rows.iter().map(|(_, it)| it.as_slice()))?) {
        columns[layout.schema.index_of(field.name())?] = values;
    }
    Ok(RecordBatch::try_new(layout.schema.clone(), columns)?)
}
