//! An Iceberg table, as the code that both formats share sees it.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use async_trait::async_trait;
use datakit_connector::Error;
use datakit_spec::Format;
use jiff::Timestamp;

use super::{
    catalog::TableName, commit, edits, expiry, files, loaded::Loaded, partitions, schema, warehouse::Warehouse,
};
use crate::{
    destination::UNKNOWN_OUTCOME,
    lake::{
        bounds::Bounds,
        file::Add,
        log::{Edits, Log, Prepared, Update},
        place::Place,
        schema::Column,
        snapshot::Snapshot,
    },
};

const CONFLICT_TRIES: usize = 20;
const CONFLICT_PAUSE: Duration = Duration::from_millis(250);
/// That of the column that a new table starts with.
const PLACEHOLDER_ID: i32 = 1;

pub struct IcebergLog {
    warehouse: Arc<Warehouse>,
    name: TableName,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    loaded: Option<Arc<Loaded>>,
    /// The file that has its metadata.
    location: Option<String>,
    /// The id of the table that files have been written into.
    written_into: Option<String>,
    /// Set once a dry run has written files for a table that does not exist.
    scratch: Option<Place>,
}

impl IcebergLog {
    pub fn new(warehouse: Arc<Warehouse>, name: TableName) -> IcebergLog {
        IcebergLog { warehouse, name, state: Mutex::default() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn loaded(&self) -> Option<Arc<Loaded>> {
        self.state().loaded.clone()
    }

    async fn load(&self) -> Result<Option<Arc<Loaded>>> {
        let Some(table) = self.warehouse.catalog.load(&self.name).await? else { return Ok(None) };
        let is_same_table = |it: &Arc<Loaded>| {
            (&it.metadata.table_uuid, &it.metadata.location) == (&table.metadata.table_uuid, &table.metadata.location)
        };
        let known = self.loaded().filter(is_same_table);
        let is_same_file = table.metadata_location.is_some() && self.state().location == table.metadata_location;
        if is_same_file && known.as_ref().is_some_and(|known| known.metadata.state() == table.metadata.state()) {
            return Ok(known);
        }
        let place =
            known.as_ref().map_or_else(|| self.warehouse.place(&self.name, &table), |known| Ok(known.place.clone()))?;
        let loaded = Loaded::new(table.metadata, place, known.as_ref().map_or(&[], |known| &known.manifests)).await?;
        self.state().location = table.metadata_location;
        Ok(Some(Arc::new(loaded)))
    }
}

#[async_trait]
impl Log for IcebergLog {
    fn format(&self) -> Format {
        Format::Iceberg
    }

    fn show(&self) -> String {
        self.name.to_string()
    }

    async fn refresh(&self) -> Result<Option<Arc<Snapshot>>> {
        let loaded = self.load().await?;
        let mut state = self.state();
        ensure!(
            state
                .written_into
                .as_ref()
                .is_none_or(|id| loaded.as_ref().is_some_and(|it| it.metadata.table_uuid == *id)),
            Error::Outdated("it was dropped during the run".into())
        );
        state.loaded.clone_from(&loaded);
        Ok(loaded.filter(|table| !table.metadata.is_placeholder()).map(|table| table.snapshot.clone()))
    }

    fn check_writable(&self) -> Result<()> {
        let Some(table) = self.loaded() else { return Ok(()) };
        let (metadata, columns) = (&table.metadata, &table.snapshot.columns);
        ensure!(metadata.format_version == 2, "it is of format version 1; set its property format-version to 2");
        if let Some(field) = partitions::unwritable(metadata.spec(metadata.default_spec_id)?, columns) {
            bail!("its partition {field:?} is not supported for writing; partition it by its own columns");
        }
        match columns.iter().find(|column| column.type_.to_string().contains("\"fixed[")) {
            Some(column) => {
                bail!("its column {:?} is of a fixed length, which is not supported for writing", column.name)
            }
            None => Ok(()),
        }
    }

    fn place(&self) -> Option<Place> {
        let state = self.state();
        state.scratch.clone().or(state.loaded.as_ref().map(|table| table.place.clone()))
    }

    async fn make_place(&self, is_dry_run: bool) -> Result<(Place, Option<String>)> {
        if is_dry_run && (self.loaded().is_none() || self.state().scratch.is_some()) {
            let scratch = self.warehouse.scratch()?;
            return Ok((self.state().scratch.insert(scratch).clone(), None));
        }
        if self.loaded().is_none() {
            self.warehouse.catalog.create(&self.name).await?;
            self.refresh().await?;
        }
        let table = self.loaded().context("the catalog has made it, and does not find it")?;
        let id = self.state().written_into.insert(table.metadata.table_uuid.clone()).clone();
        Ok((table.place.clone(), Some(id)))
    }

    fn next_version(&self) -> u64 {
        self.loaded().map_or(0, |table| table.metadata.last_sequence_number) + 1
    }

    fn adapt(&self, column: Column) -> Column {
        column.without_shorts()
    }

    fn map(&self, columns: &mut [Column]) {
        match self.loaded() {
            Some(table) => schema::map(table.metadata.last_column_id, &table.snapshot.columns, columns),
            None => schema::map(PLACEHOLDER_ID, &[], columns),
        }
    }

    fn bounds(&self, add: &Add, column: &Column) -> Bounds {
        self.loaded().and_then(|table| files::bounds(&table.live.get(&add.id())?.entry, column)).unwrap_or_default()
    }

    async fn edits(&self, writer: &str, own: u64, checked: u64) -> Result<Edits> {
        edits::since(&*self.loaded().context("it is gone")?, writer, own, checked).await
    }

    fn prepare(&self, update: &Update) -> Result<Prepared> {
        let Some(table) = self.loaded().filter(|_| self.state().scratch.is_none()) else {
            return Ok(Prepared::default());
        };
        commit::prepare(&table, update)
    }

    async fn commit(&self, prepared: &Prepared) -> Result<bool> {
        let (catalog, base) = (&self.warehouse.catalog, self.loaded().context("it is gone")?.metadata.state());
        let snapshot =
            commit::snapshot_id(&serde_json::from_slice(&prepared.body)?).context("the commit has no snapshot")?;
        for _ in 0..CONFLICT_TRIES {
            let answer = catalog.update(&self.name, prepared.body.clone()).await;
            if answer.as_ref().is_ok_and(|answer| answer.status.is_success()) {
                return Ok(true);
            }
            // A request whose answer was lost is sent again, and conflicts with itself, even while it is under way.
            let table = catalog.load(&self.name).await.context(UNKNOWN_OUTCOME)?.map(|table| table.metadata);
            match (table, answer) {
                (Some(table), _) if table.snapshot(snapshot).is_some() => return Ok(true),
                (table, _) if table.as_ref().is_none_or(|table| table.state() != base) => return Ok(false),
                (_, Ok(answer)) if answer.is_conflict() => tokio::time::sleep(CONFLICT_PAUSE).await,
                (_, Ok(answer)) if answer.status.is_client_error() => answer.check()?,
                (_, answer) => answer.and_then(|answer| answer.check()).context(UNKNOWN_OUTCOME)?,
            }
        }
        bail!("the catalog keeps answering that another writer has committed, and shows no such commit")
    }

    async fn expire(&self, writer: &str, cutoff: Timestamp) -> Result<()> {
        let Some(table) = self.loaded() else { return Ok(()) };
        expiry::enforce(&self.warehouse.catalog, &self.name, &table.place, writer, cutoff).await
    }
}
