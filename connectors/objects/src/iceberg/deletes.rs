//! The files in which other tools say that rows are deleted: by their positions, or by the values of some columns.

use std::{
    collections::{BTreeMap, HashSet},
    sync::{Arc, Mutex, PoisonError},
};

use anyhow::{Context, Result};
use arrow_array::{cast::AsArray, types::Int64Type};
use arrow_schema::{DataType, Field, Schema};
use datakit_connector::encoding::RowEncoding;
use tokio::runtime::Handle;

use super::{
    files,
    manifest::{Entry, Kind, Manifest},
    metadata::{Metadata, Spec},
    partitions,
    schema::{self, id_of},
};
use crate::lake::{
    file::{Add, Deletes},
    place::Place,
    scan::DataFile,
    schema::Column,
};

/// The id of the column of a position delete that names the data file.
const FILE_PATH: i32 = 2_147_483_546;

pub struct DeleteFile {
    /// The position of its manifest.
    pub manifest: usize,
    entry: Arc<Entry>,
    /// For equality deletes, its columns are those that are compared.
    file: DataFile,
    /// Their rows, once they have been read.
    keys: Mutex<Option<Arc<HashSet<Vec<u8>>>>>,
}

/// A snapshot's delete files, by what they may apply to.
#[derive(Default)]
pub struct Index {
    of_one_file: BTreeMap<String, Vec<Arc<DeleteFile>>>,
    of_partition: BTreeMap<partitions::Key, Vec<Arc<DeleteFile>>>,
    of_table: Vec<Arc<DeleteFile>>,
}

impl Index {
    pub fn new(table: &Metadata, place: &Place, manifests: &[Arc<Manifest>]) -> Result<Index> {
        let mut index = Index::default();
        for (position, manifest) in manifests.iter().enumerate().filter(|(_, it)| it.listed.has_deletes) {
            let spec = table.spec(manifest.listed.spec_id)?;
            for entry in manifest.live() {
                let columns = entry.equality_ids.iter().filter(|_| entry.kind == Kind::EqualityDeletes);
                let columns = columns.map(|id| compared_column(table, *id)).collect::<Result<_>>()?;
                let file = DataFile { place: place.clone(), add: files::as_add(table, entry, spec, &columns)? };
                let only_file = match entry.bounds_of(FILE_PATH) {
                    [Some(least), Some(greatest)] if least == greatest => String::from_utf8(least.into()).ok(),
                    _ => None,
                };
                let is_of_table =
                    entry.kind == Kind::EqualityDeletes && spec.fields.iter().all(|it| it.transform == "void");
                let among = match entry.referenced_file.clone().or(only_file) {
                    Some(path) => index.of_one_file.entry(path).or_default(),
                    None if is_of_table => &mut index.of_table,
                    None => index.of_partition.entry(partitions::key(&entry.partition, spec)).or_default(),
                };
                among.push(Arc::new(DeleteFile {
                    manifest: position,
                    entry: entry.clone(),
                    file,
                    keys: Mutex::default(),
                }));
            }
        }
        Ok(index)
    }

    pub fn applying_to(&self, data: &Entry, spec: &Spec) -> Vec<Arc<DeleteFile>> {
        let of_partition = self.of_partition.get(&partitions::key(&data.partition, spec));
        let near = [self.of_one_file.get(&data.path), of_partition, Some(&self.of_table)];
        // A commit can delete its own rows only by position.
        let is_later = |it: &&Arc<DeleteFile>| {
            it.entry.sequence_number + i64::from(it.entry.kind == Kind::PositionDeletes) > data.sequence_number
        };
        near.into_iter().flatten().flatten().filter(is_later).cloned().collect()
    }
}

/// It may have been dropped since.
fn compared_column(table: &Metadata, id: i32) -> Result<Column> {
    let schemas = [table.schema()?].into_iter().chain(table.schemas.iter().rev());
    let mut columns = schemas.flat_map(|it| schema::parse(table, it).unwrap_or_default());
    let column = columns.find(|column| id_of(column) == Some(id));
    let column =
        column.context("it deletes rows by a member of a struct, which is not supported; compact the table")?;
    Ok(Column { name: id.to_string(), nullable: true, ..column })
}

/// Those of one data file.
pub struct Applying {
    pub url: String,
    /// With no deletes.
    pub data: DataFile,
    pub deletes: Vec<Arc<DeleteFile>>,
}

impl Deletes for Applying {
    fn positions(&self, runtime: &Handle) -> Result<Vec<u64>> {
        let mut positions = Vec::new();
        let mut by_columns: BTreeMap<_, Vec<&DeleteFile>> = BTreeMap::new();
        for delete in &self.deletes {
            match delete.entry.kind {
                Kind::EqualityDeletes => by_columns.entry(&delete.entry.equality_ids).or_default().push(delete),
                _ => self.add_listed(runtime, &delete.file, &mut positions)?,
            }
        }
        by_columns.values().try_for_each(|deletes| self.add_equal(runtime, deletes, &mut positions))?;
        positions.sort_unstable();
        Ok(positions)
    }
}

impl Applying {
    fn add_listed(&self, runtime: &Handle, deletes: &DataFile, positions: &mut Vec<u64>) -> Result<()> {
        let fields = vec![Field::new("file_path", DataType::Utf8, false), Field::new("pos", DataType::Int64, false)];
        deletes.read(runtime.clone(), &Arc::new(Schema::new(fields)), &mut |rows| {
            let pairs =
                rows.column(0).as_string::<i32>().iter().zip(rows.column(1).as_primitive::<Int64Type>().values());
            positions.extend(pairs.filter(|(url, _)| *url == Some(&self.url)).map(|(_, position)| *position as u64));
            Ok(())
        })
    }

    /// The `deletes` all compare the same columns.
    fn add_equal(&self, runtime: &Handle, deletes: &[&DeleteFile], positions: &mut Vec<u64>) -> Result<()> {
        let columns = deletes[0].file.add.columns.clone();
        let fields = columns.iter().map(Column::stored).collect::<Result<Vec<_>>>()?;
        let (encoding, schema) = (RowEncoding::new(&fields)?, Arc::new(Schema::new(fields)));
        let keys_of = |delete: &&DeleteFile| {
            let mut known = delete.keys.lock().unwrap_or_else(PoisonError::into_inner);
            if let Some(keys) = &*known {
                return Ok(keys.clone());
            }
            let mut keys = HashSet::new();
            delete.file.read(runtime.clone(), &schema, &mut |rows| {
                encoding.encode(&rows).map(|rows| keys.extend(rows.iter().map(|key| key.data().to_vec())))
            })?;
            Ok(known.insert(Arc::new(keys)).clone())
        };
        let deleted = deletes.iter().map(keys_of).collect::<Result<Vec<_>>>()?;
        // Here a column is called by its id. A file that was imported has a partition's column only in its entry.
        let own = &self.data.add;
        let of_partition =
            |column: &Column| Some((id_of(column)?.to_string(), own.partition_values.get(&column.name)?.clone()));
        let partition_values = own.columns.iter().filter_map(of_partition).collect();
        let data = DataFile { add: Add { columns, partition_values, ..own.clone() }, ..self.data.clone() };
        let mut position = 0;
        data.read(runtime.clone(), &schema, &mut |rows| {
            for key in &encoding.encode(&rows)? {
                positions.extend(deleted.iter().any(|keys| keys.contains(key.data())).then_some(position));
                position += 1;
            }
            Ok(())
        })
    }
}
