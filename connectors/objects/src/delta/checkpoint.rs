//! Checkpoints: all the actions that make up a version, as one Parquet file.

use anyhow::{Context, Result};
use arrow_array::{Array, BooleanArray, RecordBatch, cast::AsArray, types::Int64Type};
use arrow_select::filter::filter_record_batch;
use jiff::{SignedDuration, Timestamp};
use parquet::{
    arrow::{ArrowWriter, arrow_writer::ArrowWriterOptions},
    basic::Compression,
    file::properties::WriterProperties,
};
use serde_json::json;

use super::{
    folder::{Folder, LAST_CHECKPOINT},
    kernel::{self, Loaded},
};
use crate::{destination::Upload, lake::snapshot::Transaction};

const DEFAULT_INTERVAL: u64 = 10;
/// How long a second attempt at a run is still known for one.
const TRANSACTION_LIFE: SignedDuration = SignedDuration::from_hours(30 * 24);

/// Whether the version after this one should have one.
pub fn is_due(table: &Loaded) -> bool {
    let interval = table.metadata.property("delta.checkpointInterval").and_then(|it| it.parse().ok());
    table.snapshot.version + 1 - table.checkpoint.unwrap_or(0) >= interval.unwrap_or(DEFAULT_INTERVAL)
}

/// The kernel says what it holds. We store it, so that it is durable before it shows and replaces no other.
pub async fn write(log: &Folder, version: u64) -> Result<()> {
    let encoded = kernel::with_version(&log.place, version, |_, engine, table| {
        let (mut writer, mut actions) = (None, 0);
        for data in table.create_checkpoint_writer(engine)?.checkpoint_data(engine)? {
            let rows = without_old_batches(&kernel::batch(data?.apply_selection_vector()?)?)?;
            let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
            let options = ArrowWriterOptions::new().with_properties(properties).with_skip_arrow_metadata(true);
            let open = writer
                .take()
                .map_or_else(|| ArrowWriter::try_new_with_options(Vec::new(), rows.schema(), options), Ok)?;
            writer.insert(open).write(&rows)?;
            actions += rows.num_rows();
        }
        Ok((writer.context("a checkpoint has no rows")?.into_inner()?, actions))
    });
    let ((file, size), storage) = (encoded.await?, &log.place.storage);
    let is_ours =
        Upload::put_if_absent(storage, log.path(&format!("{version:020}.checkpoint.parquet")), file.into()).await?;
    if is_ours && log.last_checkpoint().await? < Some(version) {
        let hint = json!({"version": version, "size": size}).to_string();
        Upload::put(storage, log.path(LAST_CHECKPOINT), hint.into()).await?;
    }
    Ok(())
}

/// Each run that appends leaves a transaction, and the table's own setting for their age would drop our positions too.
fn without_old_batches(actions: &RecordBatch) -> Result<RecordBatch> {
    let transactions = actions.column_by_name("txn").context("a checkpoint has no txn")?.as_struct();
    let member = |name| transactions.column_by_name(name).context("a checkpoint's txn is damaged");
    let (ids, times) = (member("appId")?.as_string::<i32>(), member("lastUpdated")?.as_primitive::<Int64Type>());
    let since = (Timestamp::now() - TRANSACTION_LIFE).as_millisecond();
    let is_old = |row| {
        transactions.is_valid(row) && ids.value(row).starts_with(Transaction::OF_BATCHES) && times.value(row) < since
    };
    Ok(filter_record_batch(actions, &BooleanArray::from_iter((0..actions.num_rows()).map(|row| !is_old(row))))?)
}
