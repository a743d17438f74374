//! Rows to data files, one file open at a time however many partitions there are.

use std::sync::Arc;

use anyhow::{Result, ensure};
use arrow_array::RecordBatch;
use arrow_schema::{DataType, SchemaRef};
use datakit_connector::{fingerprint, plain, table};
use jiff::Timestamp;
use serde_json::json;

use super::{Shared, layout::Layout};
use crate::{
    delta::action::{Add, Content, Properties, Tag},
    destination::{FileWriter, Upload, blocks::Block, partitions::NULL_PARTITION},
    sorting::{RowSorter, Ties},
    storage,
};

/// An upsert rewrites each file that has a changed row.
const FILE_BYTES: u64 = 128 << 20;
const LONGEST_FOLDER_PART: usize = 64;

pub struct DataFiles {
    shared: Arc<Shared>,
    layout: Layout,
    /// What is known of every row.
    tag: Option<Tag>,
    by_partition: Option<RowSorter>,
    open: Option<OpenFile>,
    finished: Vec<Add>,
}

struct OpenFile {
    add: Add,
    writer: FileWriter,
    content: Content,
}

/// `rows` have the columns of a [`Layout`].
pub fn content(rows: &RecordBatch) -> Result<Content> {
    Ok(Content {
        rows: rows.num_rows() as u64,
        hash: fingerprint::of_columns(rows, "", |name| name != table::SYNC_TIME)?,
    })
}

impl DataFiles {
    pub fn new(shared: &Arc<Shared>, layout: &Layout, tag: Option<Tag>) -> Result<DataFiles> {
        let partition_by = Some(&layout.partition_by).filter(|columns| !columns.is_empty());
        let by_partition = partition_by.map(|columns| layout.sorter(columns, Ties::Grouped)).transpose()?;
        Ok(DataFiles {
            shared: shared.clone(),
            layout: layout.clone(),
            tag,
            by_partition,
            open: None,
            finished: Vec::new(),
        })
    }

    pub async fn write(&mut self, rows: RecordBatch) -> Result<()> {
        match &mut self.by_partition {
            Some(sorter) => sorter.push(&rows),
            None => self.append(rows).await,
        }
    }

    /// The files are stored, and not yet published.
    pub async fn finish(mut self) -> Result<Vec<Add>> {
        if let Some(mut sorted) = self.by_partition.take().map(RowSorter::finish).transpose()? {
            while let Some(rows) = sorted.next_batch()? {
                self.append(rows).await?;
            }
        }
        self.close().await?;
        Ok(self.finished)
    }

    /// The rows are of one partition.
    async fn append(&mut self, rows: RecordBatch) -> Result<()> {
        if rows.num_rows() == 0 {
            return Ok(());
        }
        let partition = self.partition_of(&rows)?;
        let is_stored = |index: &usize| !partition.contains_key(rows.schema_ref().field(*index).name());
        let stored = rows.project(&Vec::from_iter((0..rows.num_columns()).filter(is_stored)))?;
        let open = self.file_for(partition, stored.schema()).await?;
        open.content += content(&rows)?;
        open.writer.write(stored).await
    }

    /// For a table with no partitions.
    pub async fn write_block(&mut self, Block { rows, hash, file }: Block) -> Result<()> {
        let open = self.file_for(Properties::new(), self.layout.schema.clone()).await?;
        open.content += Content { rows, hash };
        open.writer.append(file).await
    }

    async fn file_for(&mut self, partition: Properties, stored: SchemaRef) -> Result<&mut OpenFile> {
        if self.open.as_ref().is_some_and(|it| it.add.partition_values != partition || it.writer.size() >= FILE_BYTES) {
            self.close().await?;
        }
        let open = match self.open.take() {
            Some(open) => open,
            None => {
                let folders = self.layout.partition_by.iter().map(|name| folder(name, partition[name].as_deref()));
                let path = String::from_iter(folders) + &self.shared.owner.delta_file();
                let log = &self.shared.log;
                let upload = Upload::start(&log.storage, storage::join(&log.folder, &path)?).await?;
                self.shared.uploads.started(upload.unpublished.clone());
                let writer = FileWriter::new(upload, stored, self.shared.options.clone());
                OpenFile {
                    add: Add { path, partition_values: partition, ..Add::default() },
                    writer,
                    content: Content::default(),
                }
            }
        };
        Ok(self.open.insert(open))
    }

    async fn close(&mut self) -> Result<()> {
        let Some(OpenFile { add, writer, content }) = self.open.take() else { return Ok(()) };
        let (file, stats) = (writer.finish().await?, Some(json!({"numRecords": content.rows}).to_string()));
        let mut add = Add {
            size: file.size,
            modification_time: Timestamp::now().as_millisecond(),
            data_change: true,
            stats,
            ..add
        };
        self.tag.iter().for_each(|tag| add.set_tag(Tag { content, ..tag.clone() }));
        self.shared.uploads.finished(file);
        self.finished.push(add);
        Ok(())
    }

    fn partition_of(&self, rows: &RecordBatch) -> Result<Properties> {
        let value = |name: &String| {
            let index = rows.schema_ref().index_of(name)?;
            let field = rows.schema_ref().field(index);
            let value = plain::text_of_cell(field, rows.column(index), 0)?;
            ensure!(
                value.as_deref() != Some(""),
                "the partition column {name:?} has empty text, which Delta would read as null; partition by another"
            );
            ensure!(
                *field.data_type() != DataType::Date32
                    || value.as_ref().is_none_or(|it| it.len() == "2024-12-31".len()),
                "the partition column {name:?} has a date outside the years 1 to 9999; partition by another"
            );
            Ok((name.clone(), value))
        };
        self.layout.partition_by.iter().map(value).collect()
    }
}

/// The log has the exact values. Readers disagree on how often a path is percent-encoded, so ours need none.
fn folder(column: &str, value: Option<&str>) -> String {
    let plain = |text: &str| {
        let characters = text.chars().map(|it| if it.is_ascii_alphanumeric() || "-.".contains(it) { it } else { '_' });
        String::from_iter(characters.take(LONGEST_FOLDER_PART))
    };
    format!("{}={}/", plain(column), plain(value.unwrap_or(NULL_PARTITION)))
}
