//! A Delta table, as the code that both formats share sees it.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};
use async_trait::async_trait;
use datakit_connector::Diagnosed;
use datakit_spec::Format;
use jiff::Timestamp;
use object_store::path::Path;

use super::{
    checkpoint, edits, entry, features,
    folder::Folder,
    kernel::{self, Loaded},
    retention, schema, stats,
};
use crate::{
    destination::{
        self,
        naming::{self, Owner},
    },
    lake::{
        bounds::Bounds,
        file::Add,
        log::{Edits, Log, Prepared, Tables, Update},
        place::Place,
        schema::Column,
        snapshot::Snapshot,
    },
    storage::{self, Storage},
};

/// The folders under a prefix.
pub struct DeltaTables {
    pub storage: Arc<Storage>,
    pub prefix: Path,
}

#[async_trait]
impl Tables for DeltaTables {
    fn table(&self, name: &str) -> Result<Arc<dyn Log>> {
        Ok(DeltaLog::at(self.storage.clone(), storage::join(&self.prefix, &naming::folder(name))?))
    }

    async fn written_by(&self, writer: &str) -> Result<Vec<String>> {
        destination::folder::own_tables(&self.storage, &self.prefix, &Owner::new(writer, None)).await
    }
}

pub struct DeltaLog {
    folder: Folder,
    loaded: Mutex<Option<Arc<Loaded>>>,
}

impl DeltaLog {
    pub fn at(storage: Arc<Storage>, folder: Path) -> Arc<dyn Log> {
        let place = Place { format: Format::Delta, storage, folder };
        Arc::new(DeltaLog { folder: Folder { place }, loaded: Mutex::default() })
    }

    fn loaded(&self) -> Option<Arc<Loaded>> {
        self.loaded.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

#[async_trait]
impl Log for DeltaLog {
    fn format(&self) -> Format {
        Format::Delta
    }

    fn show(&self) -> String {
        format!("the Delta table {}", self.folder.place.storage.show(&self.folder.place.folder))
    }

    async fn refresh(&self) -> Result<Option<Arc<Snapshot>>> {
        let known = self.loaded();
        let loaded = match self.folder.latest(known.as_ref().map(|known| known.snapshot.version)).await? {
            Some((_, entry @ Some(_))) if known.as_ref().is_some_and(|known| known.entry == entry) => known,
            Some((version, entry)) => match kernel::load(&self.folder.place, version, entry).await {
                Err(error) if !error.is::<Diagnosed>() => {
                    return self.folder.check_entries(version).await.and(Err(error));
                }
                loaded => Some(Arc::new(loaded?)),
            },
            None => None,
        };
        self.loaded.lock().unwrap_or_else(PoisonError::into_inner).clone_from(&loaded);
        Ok(loaded.map(|loaded| loaded.snapshot.clone()))
    }

    fn check_writable(&self) -> Result<()> {
        self.loaded().map_or(Ok(()), |table| features::check_writable(&table))
    }

    fn place(&self) -> Option<Place> {
        Some(self.folder.place.clone())
    }

    async fn make_place(&self, _: bool) -> Result<(Place, Option<String>)> {
        Ok((self.folder.place.clone(), None))
    }

    fn next_version(&self) -> u64 {
        self.loaded().map_or(0, |table| table.snapshot.version + 1)
    }

    fn map(&self, columns: &mut [Column]) {
        let table = self.loaded();
        schema::map(
            table.as_ref().map(|it| &it.metadata),
            table.as_ref().map_or(&[], |it| &it.snapshot.columns),
            columns,
        )
    }

    fn bounds(&self, add: &Add, column: &Column) -> Bounds {
        stats::bounds(add, column).unwrap_or_default()
    }

    async fn edits(&self, _: &str, own: u64, checked: u64) -> Result<Edits> {
        let table = self.loaded().context("it is gone")?;
        edits::since(&self.folder, &table.snapshot, own.max(checked) + 1).await
    }

    fn prepare(&self, update: &Update) -> Result<Prepared> {
        let body = entry::encode(self.loaded().as_deref(), update)?;
        Ok(Prepared { version: self.next_version(), files: Vec::new(), body })
    }

    async fn commit(&self, prepared: &Prepared) -> Result<bool> {
        self.folder.commit(prepared.version, prepared.body.clone()).await
    }

    async fn tidy(&self, Prepared { version, body, .. }: &Prepared) -> Result<Option<String>> {
        if self.loaded().is_some_and(|table| checkpoint::is_due(&table)) {
            checkpoint::write(&self.folder, *version).await.context("no checkpoint was written")?;
        }
        let is_unsafe = *version == 0 && self.folder.overwrites(0, body.clone()).await.unwrap_or(false);
        Ok(is_unsafe.then(|| {
            format!("the server of {} ignores put-if-absent, so two writers at once can lose a commit", self.show())
        }))
    }

    async fn expire(&self, writer: &str, cutoff: Timestamp) -> Result<()> {
        retention::enforce(&self.folder, writer, cutoff).await
    }
}
