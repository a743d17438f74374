//! Rows to data files, one file open at a time however many partitions there are.

use std::{collections::VecDeque, sync::Arc};

use anyhow::{Result, ensure};
use arrow_array::RecordBatch;
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use datakit_connector::{fingerprint, plain, table};
use datakit_spec::Format;
use jiff::Timestamp;
use tokio::sync::mpsc::Receiver;

use super::{Shared, layout::Layout};
use crate::{
    destination::{FileWriter, Upload, blocks::Block, partitions::NULL_PARTITION},
    lake::{
        bounds::Bounds,
        file::{Add, Content, Properties, Tag},
        partitions,
    },
    sorting::{RowSorter, Ties},
    storage,
};

const LARGEST_FILE: u64 = 128 << 20;
const SMALLEST_FILE: u64 = 4 << 20;
/// As in Spark. After those, only keys and times have them.
const COLUMNS_WITH_BOUNDS: usize = 32;
const LONGEST_FOLDER_PART: usize = 64;
/// Each holds a row group and a few batches.
const READ_AHEAD_BYTES: u64 = 16 << 20;

/// When a file is full.
#[derive(Clone, Copy)]
pub enum FileSize {
    /// For a table whose files are only added, or replaced whole.
    Large,
    /// A change rewrites each file that it touches, so a file is a hundredth of the table, which has so many bytes.
    ShareOf(u64),
}

pub struct DataFiles {
    shared: Arc<Shared>,
    layout: Layout,
    size: FileSize,
    /// What is known of every row.
    tag: Option<Tag>,
    /// The rows have their partition's values after their own columns.
    by_partition: Option<(SchemaRef, RowSorter)>,
    open: Option<OpenFile>,
    finished: Vec<Add>,
}

struct OpenFile {
    add: Add,
    writer: FileWriter,
    content: Content,
}

impl FileSize {
    /// Once the table has grown by `written` bytes.
    pub fn bytes(self, written: u64) -> u64 {
        match self {
            FileSize::Large => LARGEST_FILE,
            FileSize::ShareOf(table) => ((table + written) / 100).clamp(SMALLEST_FILE, LARGEST_FILE),
        }
    }
}

/// `rows` have the columns of `layout`. Their ids count too: a column that was dropped and added again has a new one,
/// under which no earlier file has values.
pub fn content(layout: &Layout, rows: &RecordBatch) -> Result<Content> {
    let mapped = layout.evolution.columns.iter().filter_map(|column| Some((&column.name, column.mapping.as_ref()?)));
    let ids = String::from_iter(mapped.map(|(name, it)| format!("{name}={}:{};", it.name, it.highest_id())));
    Ok(Content {
        rows: rows.num_rows() as u64,
        hash: fingerprint::of_columns(rows, &ids, |name| name != table::SYNC_TIME)?,
    })
}

/// The rows of each file in turn. The next few are already being fetched, if they are small.
pub fn read_ahead<'a>(
    shared: &'a Shared,
    files: impl IntoIterator<Item = &'a Add>,
    schema: &'a SchemaRef,
) -> impl Iterator<Item = Receiver<Result<RecordBatch>>> + Send + 'a {
    let (mut waiting, mut started) = (VecDeque::from_iter(files), VecDeque::<(u64, _)>::new());
    std::iter::from_fn(move || {
        while started.len() < storage::REQUESTS_AT_ONCE
            && let Some(add) = waiting.pop_front_if(|next| {
                started.is_empty() || next.size + started.iter().map(|it| it.0).sum::<u64>() <= READ_AHEAD_BYTES
            })
        {
            started.push_back((add.size, shared.log.read(add, schema.clone())));
        }
        started.pop_front().map(|(_, batches)| batches)
    })
}

impl DataFiles {
    pub fn new(shared: &Arc<Shared>, layout: &Layout, tag: Option<Tag>, size: FileSize) -> Result<DataFiles> {
        let sorter = || {
            let types = layout.partitions.iter().enumerate();
            let added =
                Vec::from_iter(types.map(|(index, it)| Field::new(format!("\0{index}"), it.type_.clone(), true)));
            let own = layout.schema.fields().iter().map(|field| field.as_ref().clone());
            let schema = Arc::new(Schema::new(Vec::from_iter(own.chain(added.clone()))));
            anyhow::Ok((schema.clone(), RowSorter::new(&schema, &added, Ties::Grouped)?))
        };
        Ok(DataFiles {
            shared: shared.clone(),
            layout: layout.clone(),
            size,
            tag,
            by_partition: (!layout.partitions.is_empty()).then(sorter).transpose()?,
            open: None,
            finished: Vec::new(),
        })
    }

    pub async fn write(&mut self, rows: RecordBatch) -> Result<()> {
        let Some((schema, sorter)) = &mut self.by_partition else { return self.append(Properties::new(), rows).await };
        let mut columns = rows.columns().to_vec();
        for partition in &self.layout.partitions {
            columns.push(partitions::apply(partition.function, rows.column(partition.column))?);
        }
        sorter.push(&RecordBatch::try_new(schema.clone(), columns)?)
    }

    /// The files are stored, and not yet published.
    pub async fn finish(mut self) -> Result<Vec<Add>> {
        if let Some(mut sorted) = self.by_partition.take().map(|(_, sorter)| sorter.finish()).transpose()? {
            let own = Vec::from_iter(0..self.layout.schema.fields().len());
            while let Some(rows) = sorted.next_batch()? {
                self.append(self.partition_of(&rows)?, rows.project(&own)?).await?;
            }
        }
        self.close(false).await?;
        Ok(self.finished)
    }

    async fn append(&mut self, partition: Properties, rows: RecordBatch) -> Result<()> {
        if rows.num_rows() == 0 {
            return Ok(());
        }
        let stored = self.layout.as_in_files(&rows)?;
        let content = content(&self.layout, &rows)?;
        let open = self.file_for(partition).await?;
        open.content += content;
        open.writer.write(stored).await
    }

    /// For a table with no partitions.
    pub async fn write_block(&mut self, Block { rows, hash, file }: Block) -> Result<()> {
        let open = self.file_for(Properties::new()).await?;
        open.content += Content { rows, hash };
        open.writer.append(file).await
    }

    async fn file_for(&mut self, partition: Properties) -> Result<&mut OpenFile> {
        let full = self.size.bytes(self.finished.iter().map(|add| add.size).sum());
        let is_full = self.open.as_ref().is_some_and(|open| open.writer.size() >= full);
        if is_full || self.open.as_ref().is_some_and(|open| open.add.partition_values != partition) {
            self.close(is_full).await?;
        }
        let open = match self.open.take() {
            Some(open) => open,
            None => {
                let (place, _) = self.shared.log.make_place(self.shared.round.is_dry_run).await?;
                let folders = self.layout.partition_by.iter().map(|name| folder(name, partition[name].as_deref()));
                let name = self.shared.owner.table_file(place.format);
                let path = format!("{}{}{name}", place.data_folder(), String::from_iter(folders));
                let upload = Upload::start(&place.storage, storage::join(&place.folder, &path)?).await?;
                self.shared.uploads.started(upload.unpublished.clone());
                let columns = self.layout.evolution.columns.as_slice().into();
                OpenFile {
                    add: Add { path, partition_values: partition, columns, ..Add::default() },
                    writer: FileWriter::new(upload, self.layout.in_files.clone(), self.shared.options.clone()),
                    content: Content::default(),
                }
            }
        };
        Ok(self.open.insert(open))
    }

    async fn close(&mut self, is_full: bool) -> Result<()> {
        let Some(OpenFile { add, writer, content }) = self.open.take() else { return Ok(()) };
        let (file, footer) = writer.finish_parquet().await?;
        let stored = self.layout.schema.project(&self.layout.stored)?;
        let mut measured = Bounds::measure(&footer, &stored);
        for field in stored.fields().iter().skip(COLUMNS_WITH_BOUNDS).filter(|it| !it.data_type().is_temporal()) {
            if !self.tag.as_ref().is_some_and(|tag| tag.key.contains(field.name())) {
                measured.remove(field.name());
            }
        }
        let mut add = Add { size: file.size, modification_time: Timestamp::now().as_millisecond(), measured, ..add };
        add.set_rows(content.rows);
        self.tag.iter().for_each(|tag| add.set_tag(Tag { content, is_full: is_full || tag.is_full, ..tag.clone() }));
        self.shared.uploads.finished(file);
        self.finished.push(add);
        Ok(())
    }

    fn partition_of(&self, rows: &RecordBatch) -> Result<Properties> {
        let value = |(name, index): (&String, usize)| {
            let field = rows.schema_ref().field(index);
            let value = plain::text_of_cell(field, rows.column(index), 0)?;
            ensure!(
                value.as_deref() != Some("") || self.shared.log.format() != Format::Delta,
                "the partition column {name:?} has empty text, which Delta would read as null; partition by another"
            );
            ensure!(
                *field.data_type() != DataType::Date32
                    || value.as_ref().is_none_or(|it| it.len() == "2024-12-31".len()),
                "the partition column {name:?} has a date outside the years 1 to 9999; partition by another"
            );
            Ok((name.clone(), value))
        };
        self.layout.partition_by.iter().zip(self.layout.schema.fields().len()..).map(value).collect()
    }
}

/// The log has the exact values. Readers disagree on how often a path is percent-encoded, so ours need none.
fn folder(column: &str, value: Option<&str>) -> String {
    let plain = |text: &str| {
        let characters = text.chars().map(|it| if it.is_ascii_alphanumeric() || "-.".contains(it) { it } else { '_' });
        String::from_iter(characters.take(LONGEST_FOLDER_PART))
    };
    format!("{}={}/", plain(column), plain(value.map_or(NULL_PARTITION, |it| if it.is_empty() { "_" } else { it })))
}
