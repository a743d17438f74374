//! S3, Google Cloud Storage, Azure Blob Storage and file systems as a source, a destination and a store of cursors.
//!
//! A table is the files under `<prefix>/<table>/`.

mod check;
mod cloud;
mod delta;
mod destination;
mod format;
mod source;
mod state;
mod storage;
mod text_rows;
mod unite;

use std::sync::Arc;

use anyhow::Result;
use datakit_connector::{Destination, Environment, Settings, Source, state::StateStore};

pub use self::{
    format::Format,
    source::Selection,
    text_rows::{TextRow, TextRows},
};
use self::{
    format::{Options, READING_KEYS},
    storage::Storage,
};

const COMMON_KEYS: [&str; 6] =
    ["path", "format", "format_spec", "format_spec.native_types", "compression", "no_rotate"];

/// The folder under a prefix that a table's files are written to.
pub use self::destination::naming::folder as table_folder;

/// Where files are kept.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// S3, or a server that speaks it.
    S3,
    /// Google Cloud Storage.
    Gcs,
    /// Azure Blob Storage.
    Azure,
    /// A directory.
    File,
}

impl Kind {
    /// From a Connector's `type`.
    pub fn named(type_: &str) -> Option<Kind> {
        match type_ {
            "s3" => Some(Kind::S3),
            "gcs" => Some(Kind::Gcs),
            "azblob" => Some(Kind::Azure),
            "file" => Some(Kind::File),
            _ => None,
        }
    }

    /// The settings that are read.
    pub fn keys(self) -> Vec<&'static str> {
        let own: &[&str] = match self {
            Kind::S3 => &cloud::S3_KEYS,
            Kind::Gcs => &cloud::GCS_KEYS,
            Kind::Azure => &cloud::AZURE_KEYS,
            Kind::File => &[],
        };
        [own, &COMMON_KEYS, &READING_KEYS].concat()
    }
}

/// What an output asks of the tables that it writes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TableOptions {
    /// For Delta.
    pub partition_by: Vec<String>,
    /// Older Delta versions and appended files are deleted.
    pub retention_days: Option<u32>,
}

/// One bucket or directory.
pub struct Objects {
    storage: Arc<Storage>,
    options: Options,
}

impl Objects {
    /// Nothing is connected to yet.
    pub fn new(kind: Kind, settings: &Settings, environment: &Environment) -> Result<Objects> {
        Ok(Objects { storage: Arc::new(Storage::new(kind, settings, environment)?), options: Options::new(settings)? })
    }

    /// `format` overrides that of the settings. With neither, each file's name or content says what it is.
    pub fn source(&self, selection: Selection, format: Option<&str>) -> Result<Box<dyn Source>> {
        Ok(Box::new(source::ObjectSource::new(self.storage.clone(), selection, self.options.with_format(format)?)?))
    }

    /// `format` overrides that of the settings. With neither, it is Parquet.
    pub fn destination(
        &self,
        prefix: &str,
        format: Option<&str>,
        tables: TableOptions,
    ) -> Result<Box<dyn Destination>> {
        let (storage, options) = (self.storage.clone(), self.options.with_format(format)?);
        Ok(match options.format {
            Some(Format::Delta) => Box::new(delta::DeltaDestination::new(storage, prefix, options, tables)?),
            _ => Box::new(destination::ObjectDestination::new(
                storage,
                prefix,
                options,
                tables.retention_days,
                delta::own_files,
            )?),
        })
    }

    /// Differs once the selected files have changed, and is empty while there are none. With a `marker`, a path under
    /// the prefix, it is of that one file.
    pub async fn token(&self, selection: &Selection, marker: Option<&str>) -> Result<String> {
        source::token(&self.storage, selection, marker).await
    }

    /// Keeps cursors in files there.
    pub fn state_store(&self) -> Arc<dyn StateStore> {
        Arc::new(state::ObjectState(self.storage.clone()))
    }
}
