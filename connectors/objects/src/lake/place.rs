//! Where a table's files are.

use std::sync::Arc;

use anyhow::{Context, Result};
use datakit_spec::Format;
use object_store::path::Path;

use super::file::Add;
use crate::storage::{self, Storage};

#[derive(Clone)]
pub struct Place {
    pub format: Format,
    pub storage: Arc<Storage>,
    pub folder: Path,
}

impl Place {
    /// A log names a file within the table's folder, or by its URL.
    pub fn locate(&self, add: &Add) -> Result<Path> {
        let id = add.id();
        if !(add.path.starts_with('/') || add.path.contains(":/")) {
            return storage::join(&self.folder, &id);
        }
        self.storage.path_of(&id).with_context(|| format!("its file {id} is in another bucket, which is not supported"))
    }

    /// How the paths of data files start.
    pub fn data_folder(&self) -> &'static str {
        if self.format == Format::Iceberg { "data/" } else { "" }
    }
}
