//! A table whose rows the shards have encoded.

use anyhow::{Context, Result};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use datakit_connector::{Delivery, parts::BlockEncoder, plain};

use super::Table;
use crate::{
    destination::{
        blocks::{Block, ParquetBlocks, Stored},
        check_special, size_of,
    },
    lake::write::files,
};

impl Table {
    pub async fn block_encoder(&mut self, schema: &SchemaRef) -> Result<Option<Box<dyn BlockEncoder>>> {
        if self.target.applies(schema) {
            return Ok(None);
        }
        let plain = self.admit(schema).await?;
        let layout = self.layout.clone().context("the table is not open")?;
        let is_sorted =
            !layout.partition_by.is_empty() || (!self.key.is_empty() && self.target.delivery != Delivery::Whole);
        let target = self.target.clone();
        let notes = self.shared.round.notes.clone();
        let format = self.shared.log.format().title();
        let store = move |rows: &RecordBatch| {
            let rows = plain::batch(rows, &plain)?;
            check_special(&rows, format, true, &target, &notes)?;
            let stored = layout.conform(&rows)?;
            Ok(Stored {
                size: size_of(&rows),
                hash: files::content(&layout, &stored)?.hash,
                rows: layout.as_in_files(&stored)?,
            })
        };
        Ok((!is_sorted).then(|| Box::new(ParquetBlocks::new(self.shared.options.clone(), store)) as _))
    }

    pub async fn write_block(&mut self, schema: &SchemaRef, block: Block) -> Result<()> {
        self.admit(schema).await?;
        self.pending.batches.extend(self.batch_of(schema)?);
        self.files()?.write_block(block).await
    }
}
