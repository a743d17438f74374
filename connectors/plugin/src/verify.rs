//! Reads a table back, for a destination that answers success although a batch has failed.

use std::{collections::HashSet, sync::Arc};

use anyhow::{Context, Result, bail};
use arrow_array::{RecordBatch, cast::AsArray, types::TimestampMillisecondType};
use arrow_schema::{DataType, Schema, SchemaRef, TimeUnit};
use datakit_connector::{Round, plain, table};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{
    client::Client,
    ipc::{self, Encoder},
    protocol::{self, Arrow},
};

/// What one table has been sent in a round.
pub struct SentRows {
    /// The key, and the two columns that stamp a row.
    schema: SchemaRef,
    /// The hashes of the keys that have not been found yet.
    keys: HashSet<u64>,
    rows: u64,
    is_due: bool,
    was_verified: bool,
    /// The source has deleted rows, so some that were sent are rightly gone.
    pub has_deletes: bool,
}

#[derive(Default)]
struct Found {
    current: u64,
    /// Rows whose key was sent, and that are as an earlier round left them.
    outdated: u64,
}

impl SentRows {
    pub fn new(table: &Schema) -> SentRows {
        let is_stamp = |name: &str| [table::SYNC_TIME, table::SOURCE_NAME].contains(&name);
        let fields = table.fields().iter().filter(|field| table::is_key(field) || is_stamp(field.name()));
        let schema = Arc::new(Schema::new_with_metadata(Vec::from_iter(fields.cloned()), table.metadata.clone()));
        SentRows { schema, keys: HashSet::new(), rows: 0, is_due: false, was_verified: false, has_deletes: false }
    }

    pub fn add(&mut self, rows: &RecordBatch) -> Result<()> {
        (self.rows, self.is_due) = (self.rows + rows.num_rows() as u64, true);
        if self.has_key() {
            self.keys.extend(self.key_hashes(rows)?);
        }
        Ok(())
    }

    pub fn is_due(&self) -> bool {
        self.is_due
    }

    pub async fn verify(&mut self, client: &Client, round: &Round) -> Result<()> {
        let (name, distinct) = (table::name(&self.schema)?.to_string(), self.keys.len() as u64);
        let found = self.read(client, round).await.with_context(|| {
            format!("cannot read table {name:?} back to verify it (cloudquery.verifyWrites: false does without)")
        })?;
        // A destination may give a key back in another form. Where all current rows are of this write, counting will do.
        let adds_up = round.shard.is_none() && !self.was_verified && found.current >= distinct;
        let missing = match self.has_key() {
            _ if self.has_deletes => found.outdated,
            true if adds_up => 0,
            true => self.keys.len() as u64,
            false => self.rows.saturating_sub(found.current),
        };
        if missing > 0 {
            bail!(
                "container {} answered success, but table {name:?} lacks {missing} of the rows that it was sent; its \
                 log says why. No stale row was deleted",
                client.container
            );
        }
        if self.has_deletes {
            round.notes.add(format!("{name}: its source deletes rows, so only changes to existing rows were verified"));
        }
        (self.keys, self.is_due, self.was_verified) = (HashSet::new(), false, true);
        Ok(())
    }

    async fn read(&mut self, client: &Client, round: &Round) -> Result<Found> {
        let failure = |status| client.failure("read a table", &status);
        let request = Arrow { stream: Encoder::new(self.schema.clone())?.table() };
        let mut responses = client.receive::<Arrow>(protocol::READ, request).await.map_err(failure)?;
        let (mut found, mut outdated) = (Found::default(), HashSet::new());
        while let Some(record) = responses.message().await.map_err(failure)? {
            for batch in ipc::decode(record.stream)? {
                let times = batch.column_by_name(table::SYNC_TIME).context("a record has no sync time")?;
                // Some destinations keep only milliseconds.
                let times = arrow_cast::cast(times, &DataType::Timestamp(TimeUnit::Millisecond, None))?;
                let stamps = table::texts(&batch, table::SOURCE_NAME)?.into_iter();
                let stamps = stamps.zip(times.as_primitive::<TimestampMillisecondType>());
                for ((source_name, time), key) in stamps.zip(self.key_hashes(&batch)?) {
                    if source_name == round.source_name && time >= Some(round.sync_time.as_millisecond()) {
                        found.current += 1;
                        self.keys.remove(&key);
                    } else if self.keys.contains(&key) {
                        outdated.insert(key);
                    }
                }
            }
        }
        found.outdated = outdated.intersection(&self.keys).count() as u64;
        Ok(found)
    }

    fn has_key(&self) -> bool {
        self.schema.fields().iter().any(|field| table::is_key(field))
    }

    /// By their text, which does not depend on how a column is laid out.
    fn key_hashes(&self, rows: &RecordBatch) -> Result<Vec<u64>> {
        let mut hashes = vec![0; rows.num_rows()];
        for key in self.schema.fields().iter().filter(|field| table::is_key(field)) {
            let index = rows.schema_ref().index_of(key.name())?;
            let texts = plain::text_of_column(rows.schema_ref().field(index), rows.column(index))?;
            for (hash, text) in hashes.iter_mut().zip(texts.as_string::<i32>()) {
                *hash = xxh3_64_with_seed(text.unwrap_or_default().as_bytes(), *hash);
            }
        }
        Ok(hashes)
    }
}
