//! Rows to one file in each `key=value` folder, in bounded memory however many there are.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex, PoisonError},
};

use anyhow::{Context, Result, bail, ensure};
use arrow_array::RecordBatch;
use arrow_schema::{DataType::*, Schema, SchemaRef};
use datakit_connector::{Error, RowError, encoding::RowEncoding, fingerprint, plain, table, types};
use datakit_spec::names;
use futures::TryStreamExt;
use object_store::{ObjectStoreExt, path::Path};
use serde::{Deserialize, Serialize};
use tokio::{sync::mpsc, task::JoinSet};
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::{
    upload::{Unpublished, Upload},
    writer::FileWriter,
};
use crate::{
    format::Options,
    sorting::{RowSorter, Ties},
    storage::{self, REQUESTS_AT_ONCE, Storage},
};

/// Hive's name for the folder of the rows whose value is null.
pub const NULL_PARTITION: &str = "__HIVE_DEFAULT_PARTITION__";
/// What Hive and Spark escape in the name of a folder, besides control characters.
const ESCAPED: &str = "\"#%'*/:=?\\{[]^";
const MAX_PARTITIONS: usize = 50_000;

/// By its path within the table's folder, what a file was written to hold. It is stored.
///
/// An entry counts only for a file that still has those bytes, so one that is lost or out of date does no harm.
pub type Inventory = BTreeMap<String, Entry>;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// Of its rows, their types and its format.
    content: u64,
    /// Of its bytes.
    checksum: u64,
}

/// The names in the folders of a path within a table's folder. None if any of them is no partition.
pub fn keys_of(path: &str) -> Option<Vec<&str>> {
    let folders = path.rsplit_once('/').into_iter().flat_map(|(folders, _)| folders.split('/'));
    folders.map(|folder| Some(folder.split_once('=')?.0)).collect()
}

pub fn escape(text: &str) -> String {
    let escape = |character: char| match character.is_ascii_control() || ESCAPED.contains(character) {
        true => format!("%{:02X}", character as u8),
        false => character.into(),
    };
    text.chars().map(escape).collect()
}

/// The positions of the columns to partition by.
pub fn find_columns(schema: &Schema, wanted: &[String]) -> Result<Vec<usize>> {
    let all = Vec::from_iter(schema.fields().iter().map(|field| field.name().as_str()));
    let find = |name: &String| {
        let index = names::find(name, &all)?
            .with_context(|| format!("spec.partitionBy: there is no column {name:?}; correct it"))?;
        let field = schema.field(index);
        let is_text = *field.data_type() == Utf8 && types::name(field) == "string";
        ensure!(
            is_text || matches!(field.data_type(), Boolean | Date32 | Int16 | Int32 | Int64),
            "the partition column {name:?} is {}; partition by text, a whole number, a date or a boolean, which an expr can make",
            types::name(field)
        );
        Ok(index)
    };
    wanted.iter().map(find).collect()
}

/// The positions of the columns that a partition's file has.
pub fn stored_columns(schema: &Schema, partition_by: &[usize]) -> Vec<usize> {
    (0..schema.fields().len()).filter(|index| !partition_by.contains(index)).collect()
}

/// Rows of one schema, which wait on disk until all have come.
pub struct Partitioner {
    file_name: String,
    options: Options,
    columns: Vec<usize>,
    key: RowEncoding,
    sorter: RowSorter,
    /// What each partition's content starts from.
    shape: u64,
    /// By key.
    partitions: HashMap<Box<[u8]>, Partition>,
}

struct Partition {
    path: String,
    content: u64,
}

/// Where the files go.
#[derive(Clone)]
pub struct Place {
    pub storage: Arc<Storage>,
    pub folder: Path,
    /// Every upload, for whoever has to abort them.
    pub started: Arc<Mutex<Vec<Unpublished>>>,
}

/// One partition's file. It has no upload if the folder has that very file already.
pub struct PartitionFile {
    pub path: String,
    pub entry: Entry,
    pub upload: Option<Unpublished>,
}

impl Partitioner {
    pub fn new(schema: &SchemaRef, columns: Vec<usize>, file_name: String, options: Options) -> Result<Partitioner> {
        let key = || columns.iter().map(|index| schema.field(*index));
        let shape = xxh3_64(format!("{:?} {}", schema.fields(), options.written_form()).as_bytes());
        let sorter = RowSorter::new(schema, key(), Ties::Grouped)?;
        Ok(Partitioner {
            file_name,
            options,
            key: RowEncoding::new(key())?,
            columns,
            sorter,
            shape,
            partitions: HashMap::new(),
        })
    }

    pub fn push(&mut self, rows: &RecordBatch) -> Result<()> {
        let hashes = fingerprint::of_each_row(rows, "", |name| name != table::SYNC_TIME)?;
        for (row, (key, hash)) in self.key.encode(rows)?.iter().zip(hashes).enumerate() {
            if let Some(known) = self.partitions.get_mut(key.data()) {
                known.content = known.content.wrapping_add(hash);
                continue;
            }
            ensure!(
                self.partitions.len() < MAX_PARTITIONS,
                "there are over {MAX_PARTITIONS} partitions, which is the limit; partition by something coarser"
            );
            let path = self.folders_of(rows, row)? + &self.file_name;
            self.partitions.insert(key.data().into(), Partition { path, content: self.shape.wrapping_add(hash) });
        }
        self.sorter.push(rows)
    }

    fn folders_of(&self, rows: &RecordBatch, row: usize) -> Result<String> {
        let folder = |index: &usize| {
            let field = rows.schema_ref().field(*index);
            let value = plain::text_of_cell(field, rows.column(*index), row)?;
            let problem = match value.as_deref() {
                Some("" | NULL_PARTITION) => {
                    "readers would take this partition for null; partition by an expr such as nullif(name, '')"
                }
                Some(date) if *field.data_type() == Date32 && date.len() != "2024-12-31".len() => {
                    "a partition's date must be in the years 1 to 9999; leave such rows out with where"
                }
                value => {
                    return Ok(format!("{}={}/", escape(field.name()), value.map_or(NULL_PARTITION.into(), escape)));
                }
            };
            bail!(Error::in_column(RowError::new(row, problem), rows, field.name()))
        };
        self.columns.iter().map(folder).collect()
    }

    /// Several partitions are written at once, as a small one's time goes to waiting for the server.
    pub async fn finish(self, place: &Place, earlier: &Inventory) -> Result<Vec<PartitionFile>> {
        let mut sorted = self.sorter.finish()?;
        let mut writing = JoinSet::new();
        let mut files = Vec::new();
        let mut open: Option<(&Partition, mpsc::Sender<RecordBatch>)> = None;
        while let Some(rows) = sorted.next_batch()? {
            let key = self.key.encode(&rows.slice(0, 1))?;
            let partition = self.partitions.get(key.row(0).data()).context("a row is in no partition")?;
            let rows = rows.project(&stored_columns(rows.schema_ref(), &self.columns))?;
            if open.as_ref().is_none_or(|(last, _)| last.path != partition.path) {
                let (sender, batches) = mpsc::channel(1);
                open = Some((partition, sender));
                if writing.len() >= REQUESTS_AT_ONCE {
                    files.extend(writing.join_next().await.transpose()?.transpose()?);
                }
                let Partition { path, content } = partition;
                let same = earlier.get(path).filter(|entry| entry.content == *content).copied();
                writing.spawn(write(place.clone(), path.clone(), *content, same, self.options.clone(), batches));
            }
            // A writer stops listening if it has the rows already, or has failed, which shows when it is joined.
            if let Some((_, sender)) = &open {
                drop(sender.send(rows).await);
            }
        }
        drop(open);
        while let Some(file) = writing.join_next().await {
            files.push(file??);
        }
        Ok(files)
    }
}

/// `same` is the entry of an earlier file with this content.
async fn write(
    place: Place,
    path: String,
    content: u64,
    same: Option<Entry>,
    options: Options,
    mut batches: mpsc::Receiver<RecordBatch>,
) -> Result<PartitionFile> {
    let location = storage::join(&place.folder, &path)?;
    if let Some(entry) = same
        && checksum(&place.storage, &location).await.is_ok_and(|found| found == entry.checksum)
    {
        return Ok(PartitionFile { path, entry, upload: None });
    }
    let first = batches.recv().await.context("a partition has no rows")?;
    let upload = Upload::start(&place.storage, location).await?;
    place.started.lock().unwrap_or_else(PoisonError::into_inner).push(upload.unpublished.clone());
    let mut writer = FileWriter::new(upload, first.schema(), options);
    writer.write(first).await?;
    while let Some(rows) = batches.recv().await {
        writer.write(rows).await?;
    }
    let upload = writer.finish().await?;
    Ok(PartitionFile { path, entry: Entry { content, checksum: upload.checksum }, upload: Some(upload) })
}

async fn checksum(storage: &Storage, path: &Path) -> Result<u64> {
    let mut blocks = storage.store.get(path).await?.into_stream();
    let mut checksum = Box::<Xxh3>::default();
    while let Some(block) = blocks.try_next().await? {
        checksum.update(&block);
    }
    Ok(checksum.digest())
}
