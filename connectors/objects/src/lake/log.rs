//! All that differs between the formats: how a table's versions are read and committed.

use std::sync::Arc;

use anyhow::Result;
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use bytes::Bytes;
use datakit_spec::Format;
use jiff::Timestamp;
use object_store::path::Path;
use tokio::sync::mpsc;

use super::{
    bounds::Bounds,
    file::Add,
    place::Place,
    scan::DataFile,
    schema::Column,
    snapshot::{Snapshot, Transaction},
};

/// Where a commit says so: the source name of who made it.
pub const WRITER: &str = "datakitWriter";

/// The tables of one prefix or namespace.
#[async_trait]
pub trait Tables: Send + Sync {
    /// It asks no server.
    fn table(&self, name: &str) -> Result<Arc<dyn Log>>;

    /// Those that this source name has written to.
    async fn written_by(&self, writer: &str) -> Result<Vec<String>>;
}

/// One table. Its methods speak of the version that [`refresh`](Self::refresh) last found.
#[async_trait]
pub trait Log: Send + Sync {
    fn format(&self) -> Format;

    fn show(&self) -> String;

    /// The latest version. None if there is no table.
    async fn refresh(&self) -> Result<Option<Arc<Snapshot>>>;

    /// Fails if a commit of ours could break a rule of the table.
    fn check_writable(&self) -> Result<()>;

    /// None while a table that does not exist has none.
    fn place(&self) -> Option<Place>;

    /// Before a file is written. Gives the table's id too, if it is not the first commit that chooses one.
    async fn make_place(&self, is_dry_run: bool) -> Result<(Place, Option<String>)>;

    /// The version that the next commit makes.
    fn next_version(&self) -> u64;

    /// A new column, in a type that the format has.
    fn adapt(&self, column: Column) -> Column {
        column
    }

    /// Says how files are to name these columns, which the next commit gives the table. It always says the same.
    fn map(&self, columns: &mut [Column]);

    /// Of one of the table's files, as far as they can be trusted.
    fn bounds(&self, add: &Add, column: &Column) -> Bounds;

    /// What other tools have done to rows since this writer's commit `own`. Versions up to `checked` may be left out.
    async fn edits(&self, writer: &str, own: u64, checked: u64) -> Result<Edits>;

    fn prepare(&self, update: &Update) -> Result<Prepared>;

    /// False if another writer has committed first. After an error, it may or may not be committed.
    async fn commit(&self, prepared: &Prepared) -> Result<bool>;

    /// After a commit: keeps the log quick to read. Gives what the user should know.
    async fn tidy(&self, _committed: &Prepared) -> Result<Option<String>> {
        Ok(None)
    }

    /// Removes the versions that had been replaced by `cutoff`, and this writer's files that no other version has.
    async fn expire(&self, writer: &str, cutoff: Timestamp) -> Result<()>;
}

impl dyn Log {
    pub fn file(&self, add: &Add) -> Result<DataFile> {
        let place = self.place().ok_or_else(|| anyhow::anyhow!("it has been dropped"))?;
        Ok(DataFile { place, add: add.clone() })
    }

    /// Reads on another thread, until the result is dropped.
    pub fn read(&self, add: &Add, schema: SchemaRef) -> mpsc::Receiver<Result<RecordBatch>> {
        DataFile::stream(self.file(add), schema)
    }
}

#[derive(Default)]
pub struct Edits {
    /// The table has been put back to an earlier version.
    pub is_restored: bool,
    /// Rows may have gone, and it is not known from which files.
    pub is_unknown: bool,
    /// The files that have lost rows.
    pub files: Vec<Add>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Append,
    Upsert,
    Overwrite,
    /// The same rows, in fewer files.
    Compact,
}

/// One commit, in no format.
pub struct Update<'a> {
    pub writer: &'a str,
    pub operation: Operation,
    /// The id that the table gets if this makes it.
    pub id: &'a str,
    pub columns: &'a [Column],
    pub partition_by: &'a [String],
    pub transactions: Vec<Transaction>,
    pub added: Vec<Add>,
    pub removed: Vec<Add>,
}

/// One commit, as its format has it.
#[derive(Default)]
pub struct Prepared {
    pub version: u64,
    /// To be stored first.
    pub files: Vec<(Path, Bytes)>,
    /// An entry of the log, or a request to the catalog.
    pub body: Bytes,
}
