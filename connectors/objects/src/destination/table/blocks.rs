//! A table whose rows the shards have encoded. They still make one file, which shows in one step.

use anyhow::{Result, bail};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use datakit_connector::{OnSchemaChange, parts::BlockEncoder, plain};
use datakit_spec::Format;

use super::{Table, Writer, stored_schema};
use crate::destination::{
    blocks::{Block, ParquetBlocks, Stored},
    check_special, size_of,
};

impl Table {
    pub async fn block_encoder(&mut self, schema: &SchemaRef) -> Result<Option<Box<dyn BlockEncoder>>> {
        let is_one_parquet_file = self.shared.options.format.is_none_or(|format| format == Format::Parquet)
            && self.shared.partition_by.is_empty()
            && self.target.window.is_none();
        if !is_one_parquet_file || self.shared.round.on_schema_change == OnSchemaChange::Keep {
            return Ok(None);
        }
        let plain = stored_schema(schema, &self.target);
        let options = self.options_for(&plain).await?;
        let target = self.target.clone();
        let notes = self.shared.round.notes.clone();
        let store = move |rows: &RecordBatch| {
            let rows = plain::batch(rows, &plain)?;
            check_special(&rows, Format::Parquet.title(), true, &target, &notes)?;
            Ok(Stored { size: size_of(&rows), rows, hash: 0 })
        };
        Ok(Some(Box::new(ParquetBlocks::new(options, store))))
    }

    pub async fn write_block(&mut self, schema: &SchemaRef, block: Block) -> Result<()> {
        let index = self.file_for(schema, true).await?;
        let Writer::File(writer) = &mut self.open[index].writer else { bail!("partitions take no encoded rows") };
        self.rows += block.rows;
        writer.append(block.file).await
    }
}
