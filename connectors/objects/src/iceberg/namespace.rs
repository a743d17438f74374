//! The tables that a DataSet may mean.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use datakit_connector::{Selection, Settings};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;
use wildmatch::WildMatch;

use super::{
    catalog::{Table, TableName},
    log::IcebergLog,
    metadata::Metadata,
    warehouse::Warehouse,
};
use crate::{
    check,
    lake::log::{Log, Tables},
    storage::{self, REQUESTS_AT_ONCE},
};

#[derive(Clone)]
pub struct Namespace {
    warehouse: Arc<Warehouse>,
    levels: Vec<String>,
}

impl Namespace {
    /// That which the DataSet's prefix names, or else the Store's.
    pub fn new(warehouse: Arc<Warehouse>, settings: &Settings, prefix: &str) -> Result<Namespace> {
        let levels = |text: &str| Vec::from_iter(text.split(['/', '.']).filter(|it| !it.is_empty()).map(String::from));
        let of_store = levels(&settings.text(&["catalog.namespace"]).unwrap_or_default());
        let levels = Some(levels(prefix)).filter(|levels| !levels.is_empty()).unwrap_or(of_store);
        ensure!(
            !levels.is_empty(),
            "an Iceberg table needs a namespace; set the Store's catalog.namespace, or the DataSet's prefix"
        );
        Ok(Namespace { warehouse, levels })
    }

    pub fn show(&self) -> String {
        format!("the Iceberg namespace {}", self.levels.join("."))
    }

    /// Empty if the namespace is yet to be made.
    pub async fn names(&self) -> Result<Vec<String>> {
        Ok(self.warehouse.catalog.tables(&self.levels).await?.unwrap_or_default())
    }

    /// Differs once one of the tables has other rows or columns.
    pub async fn token(&self, selection: &Selection) -> Result<String> {
        let line = |name: &TableName, Table { metadata, .. }: Table| {
            let changed = metadata.ancestors().find(|snapshot| snapshot.operation() != "replace");
            let snapshot = changed.map(|snapshot| snapshot.snapshot_id).or(metadata.current_id())?;
            Some(format!("{} {} {snapshot} {}\n", name.name, metadata.table_uuid, metadata.current_schema_id))
        };
        let mut names = self.selected(selection).await?;
        names.sort();
        let looks = names.iter().map(async |name| {
            let name = self.name(name);
            anyhow::Ok(
                self.warehouse.catalog.load(&name).await?.and_then(|table| line(&name, table)).unwrap_or_default(),
            )
        });
        stream::iter(Vec::from_iter(looks)).buffered(REQUESTS_AT_ONCE).try_collect().await
    }

    /// Loads the first table, and reads its list of files.
    pub async fn try_reading(&self, selection: &Selection) -> Result<String> {
        let Some(name) = self.selected(selection).await?.into_iter().next() else {
            return Ok(format!("may list {}, which has no table to read", self.show()));
        };
        let log = self.table(&name)?;
        log.refresh().await.with_context(|| log.show())?;
        Ok(format!("may list {}, and read {}", self.show(), log.show()))
    }

    /// With the first table: a commit whose condition is false, and a file that is never published.
    pub async fn try_writing(&self) -> Result<String> {
        let Some(name) = self.names().await?.into_iter().next() else {
            return Ok(format!(
                "may list {}; it has no table to try a commit on, and making one was not tried",
                self.show()
            ));
        };
        let log = self.table(&name)?;
        log.refresh().await.with_context(|| log.show())?;
        let request = json!({
            "requirements": [{"type": "assert-table-uuid", "uuid": uuid::Uuid::new_v4().to_string()}],
            "updates": [{"action": "set-properties", "updates": {"datakit.check": ""}}],
        });
        let answer = self.warehouse.catalog.update(&self.name(&name), request.to_string().into()).await?;
        if !answer.is_conflict() {
            answer.check()?;
        }
        let place = log.place().context("it has been dropped")?;
        check::try_files(&place.storage, &storage::join(&place.folder, place.data_folder())?).await?;
        Ok(format!("may commit to {}, and write, read and delete its files", log.show()))
    }

    async fn selected(&self, Selection { tables, .. }: &Selection) -> Result<Vec<String>> {
        let is_wanted =
            |name: &String| tables.is_empty() || tables.iter().any(|glob| WildMatch::new(glob).matches(name));
        Ok(self.names().await?.into_iter().filter(is_wanted).collect())
    }

    fn name(&self, table: &str) -> TableName {
        TableName { namespace: self.levels.clone(), name: table.into() }
    }
}

#[async_trait]
impl Tables for Namespace {
    fn table(&self, name: &str) -> Result<Arc<dyn Log>> {
        Ok(Arc::new(IcebergLog::new(self.warehouse.clone(), self.name(name))))
    }

    /// A table that may not be loaded is somebody else's.
    async fn written_by(&self, writer: &str) -> Result<Vec<String>> {
        let names = self.names().await.unwrap_or_default();
        let is_own = |table: &Metadata| table.last_snapshot_of(writer).is_some();
        let looks = names.iter().map(async |name| {
            let table = self.warehouse.catalog.load(&self.name(name)).await.ok()??;
            is_own(&table.metadata).then(|| name.clone())
        });
        let found: Vec<_> = stream::iter(Vec::from_iter(looks)).buffered(REQUESTS_AT_ONCE).collect().await;
        Ok(found.into_iter().flatten().collect())
    }
}
