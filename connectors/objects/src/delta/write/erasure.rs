//! Refuses an upsert whose nulls would replace values, where they are null only because a file lacks the column.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use anyhow::{Result, bail};
use arrow_array::{Array, RecordBatch};
use arrow_schema::{Field, Schema};
use datakit_connector::{encoding::RowEncoding, text::provenance};
use xxhash_rust::xxh3::xxh3_64;

use super::layout::Layout;
use crate::delta::{action::Add, log::Log, scan::DataFile};

/// For each such column, the hashes of the keys whose last row lacks it, and the file that the row is from.
#[derive(Default)]
pub struct Lacking(BTreeMap<String, HashMap<u64, Arc<str>>>);

impl Lacking {
    /// `stored` are the rows that came with `incoming`, in the layout's columns.
    pub fn note(&mut self, incoming: &Schema, stored: &RecordBatch, layout: &Layout, key: &[String]) -> Result<()> {
        for field in incoming.fields() {
            let file = provenance::file_lacking(incoming, field.name()).map(Arc::<str>::from);
            if file.is_none() && !self.0.contains_key(field.name()) {
                continue;
            }
            let keys = self.0.entry(field.name().clone()).or_default();
            for key in &RowEncoding::new(&key_fields(layout, key)?)?.encode(stored)? {
                match &file {
                    Some(file) => keys.insert(xxh3_64(key.data()), file.clone()),
                    None => keys.remove(&xxh3_64(key.data())),
                };
            }
        }
        Ok(())
    }

    pub async fn check(&self, log: &Log, layout: &Layout, key: &[String], present: &[&Add]) -> Result<()> {
        for (column, keys) in &self.0 {
            let mut fields = key_fields(layout, key)?;
            let encoding = RowEncoding::new(&fields)?;
            fields.push(layout.field(column)?.clone());
            let schema = Arc::new(Schema::new(fields));
            for add in present {
                let mut batches = DataFile { log: log.clone(), add: Add::clone(add) }.stream(schema.clone());
                while let Some(batch) = batches.recv().await.transpose()? {
                    let values = batch.column(key.len());
                    for (row, key) in encoding.encode(&batch)?.iter().enumerate() {
                        if let Some(file) = keys.get(&xxh3_64(key.data())).filter(|_| values.is_valid(row)) {
                            bail!(provenance::would_erase(column, file));
                        }
                    }
                }
            }
        }
        Ok(())
    }
}

fn key_fields(layout: &Layout, key: &[String]) -> Result<Vec<Field>> {
    key.iter().map(|name| layout.field(name).cloned()).collect()
}
