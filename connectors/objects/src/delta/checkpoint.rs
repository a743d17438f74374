//! Checkpoints: all the actions that make up a version, as one Parquet file.

use std::sync::Arc;

use anyhow::{Context, Result};
use arrow_array::{Array, ArrayRef};
use arrow_schema::{DataType::*, Field, Schema};
use datakit_connector::text;
use jiff::{SignedDuration, Span, SpanRelativeTo, Timestamp};
use object_store::ObjectMeta;
use tokio::{runtime::Handle, task::spawn_blocking};

use super::{
    action::{Action, Add, Remove, Transaction},
    snapshot::Snapshot,
};
use crate::{
    format::{self, Options, Sink, Spool, Wanted, parquet},
    storage::{File, Storage},
};

const DEFAULT_INTERVAL: u64 = 10;
/// The protocol's default.
const TOMBSTONE_LIFE: SignedDuration = SignedDuration::from_hours(7 * 24);
/// How long a second attempt at a run is still known for one.
const TRANSACTION_LIFE: SignedDuration = SignedDuration::from_hours(30 * 24);
const BATCH_ROWS: usize = 4096;

pub async fn read(storage: &Arc<Storage>, parts: Vec<ObjectMeta>, snapshot: Snapshot) -> Result<Snapshot> {
    let (storage, runtime) = (storage.clone(), Handle::current());
    let reading = spawn_blocking(move || {
        parts.into_iter().try_fold(snapshot, |snapshot, meta| {
            File::new(storage.clone(), meta, runtime.clone()).examine(|file| {
                let (mut fields, known) = (parquet::describe(file)?, schema());
                fields.retain(|field| known.fields().find(field.name()).is_some());
                let wanted = Vec::from_iter(fields.iter().map(|field| Wanted { found: field, united: field }));
                let mut sink = Replay { fields: &fields, snapshot };
                parquet::read(file, &wanted, &mut sink).map(|()| sink.snapshot)
            })
        })
    });
    reading.await?
}

struct Replay<'a> {
    fields: &'a [Field],
    snapshot: Snapshot,
}

impl Sink for Replay<'_> {
    fn rows(&mut self, count: usize, columns: Vec<ArrayRef>) -> Result<()> {
        for (field, column) in self.fields.iter().zip(&columns) {
            for row in (0..count).filter(|row| column.is_valid(*row)) {
                let mut json = format!("{{\"{}\":", field.name());
                text::write_json(field, column, row, &mut json)?;
                self.snapshot.apply(serde_json::from_str(&(json + "}"))?);
            }
        }
        Ok(())
    }

    fn note(&mut self, _: String) {}
}

/// Whether the version after `snapshot` should have one.
pub fn is_due(snapshot: &Snapshot) -> bool {
    let interval = snapshot.metadata.property("delta.checkpointInterval").and_then(|it| it.parse().ok());
    snapshot.version + 1 - snapshot.checkpoint.unwrap_or(0) >= interval.unwrap_or(DEFAULT_INTERVAL)
}

/// The file, and how many actions it holds.
pub fn encode(snapshot: &Snapshot, options: &Options) -> Result<(Vec<u8>, usize)> {
    let (schema, spool, mut actions, mut size) = (Arc::new(schema()), Spool::default(), actions(snapshot), 0);
    let mut encoder = format::encoder(options, schema.clone(), spool.clone())?;
    let mut decoder = arrow_json::ReaderBuilder::new(schema).build_decoder()?;
    while let batch @ [_, ..] = &Vec::from_iter(actions.by_ref().take(BATCH_ROWS))[..] {
        decoder.serialize(batch)?;
        encoder.write(&decoder.flush()?.context("a checkpoint has no rows")?)?;
        size += batch.len();
    }
    encoder.finish()?;
    Ok((spool.take_all().concat(), size))
}

fn actions(snapshot: &Snapshot) -> impl Iterator<Item = Action> + Send {
    let since = |life: SignedDuration| Timestamp::now().as_millisecond() - life.as_millis() as i64;
    let tombstones_since = match snapshot.metadata.property("delta.deletedFileRetentionDuration") {
        Some(interval) => duration(interval).map_or(i64::MIN, since),
        None => since(TOMBSTONE_LIFE),
    };
    let is_over = move |it: &Transaction| {
        it.app_id.starts_with(Transaction::OURS) && it.last_updated < Some(since(TRANSACTION_LIFE))
    };
    let transactions = snapshot.transactions.values().filter(move |it| !is_over(it));
    let tombstones =
        snapshot.tombstones.values().filter(move |it| it.deletion_timestamp.unwrap_or(0) >= tombstones_since);
    let head = [
        Action { protocol: Some(snapshot.protocol.clone()), ..Action::default() },
        Action { meta_data: Some(snapshot.metadata.clone()), ..Action::default() },
    ];
    let add = |it: &Add| Action { add: Some(Add { data_change: false, ..it.clone() }), ..Action::default() };
    let remove =
        |it: &Remove| Action { remove: Some(Remove { data_change: false, ..it.clone() }), ..Action::default() };
    (head.into_iter())
        .chain(transactions.map(|it| Action { txn: Some(it.clone()), ..Action::default() }))
        .chain(snapshot.files.values().map(add))
        .chain(tombstones.map(remove))
}

/// From a property such as `interval 2 weeks`.
fn duration(interval: &str) -> Option<SignedDuration> {
    let span: Span = interval.to_lowercase().trim_start_matches("interval").trim().parse().ok()?;
    span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()
}

fn schema() -> Schema {
    let field = |name: &str, type_| Field::new(name, type_, true);
    let group = |name: &str, members: Vec<Field>| field(name, Struct(members.into()));
    let texts = |name| Field::new_list(name, field("element", Utf8), true);
    let map =
        |name| Field::new_map(name, "key_value", Field::new("key", Utf8, false), field("value", Utf8), false, true);
    let file = |own: Vec<Field>| {
        [vec![field("path", Utf8), map("partitionValues"), field("size", Int64), field("dataChange", Boolean)], own]
            .concat()
    };
    let metadata = vec![
        field("id", Utf8),
        field("name", Utf8),
        field("description", Utf8),
        group("format", vec![field("provider", Utf8), map("options")]),
        field("schemaString", Utf8),
        texts("partitionColumns"),
        map("configuration"),
        field("createdTime", Int64),
    ];
    let protocol = vec![
        field("minReaderVersion", Int32),
        field("minWriterVersion", Int32),
        texts("readerFeatures"),
        texts("writerFeatures"),
    ];
    Schema::new(vec![
        group("txn", vec![field("appId", Utf8), field("version", Int64), field("lastUpdated", Int64)]),
        group("add", file(vec![field("modificationTime", Int64), field("stats", Utf8), map("tags")])),
        group("remove", file(vec![field("deletionTimestamp", Int64), field("extendedFileMetadata", Boolean)])),
        group("metaData", metadata),
        group("protocol", protocol),
    ])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_intervals_of_table_properties() {
        let hours =
            ["interval 2 weeks", "INTERVAL 1 DAY", "36 hours", "soon"].map(|it| duration(it).map(|it| it.as_hours()));
        assert_eq!(hours, [Some(336), Some(24), Some(36), None]);
    }
}
