//! The latest version of a table, for a source.

use std::sync::Arc;

use anyhow::{Context, Result};
use arrow_schema::{Field, Schema};
use datakit_connector::{limits, table};

use super::{log::Log, scan::DataFile, schema::Column};

pub struct Version {
    pub fields: Vec<Field>,
    pub files: Vec<DataFile>,
}

impl Version {
    /// None if no commit has made the table yet.
    pub async fn latest(log: Arc<dyn Log>) -> Result<Option<Version>> {
        let load = async {
            let Some(snapshot) = log.refresh().await? else { return Ok(None) };
            let mut fields = snapshot.columns.iter().map(Column::restored).collect::<Result<Vec<_>>>()?;
            limits::check_schema(&Schema::new(fields.clone()))?;
            // A key holds while no other tool has added a file.
            let keys = Vec::from_iter(snapshot.files.values().map(|add| add.tag().unwrap_or_default().key));
            let key = keys.first().filter(|first| keys.iter().all(|key| key == *first));
            for field in fields.iter_mut().filter(|field| key.is_some_and(|key| key.contains(field.name()))) {
                field.metadata_mut().insert(table::PRIMARY_KEY, "true");
                field.metadata_mut().insert(table::ROW_NAME, "true");
            }
            let mut files = snapshot.files.values().map(|add| log.file(add)).collect::<Result<Vec<_>>>()?;
            files.sort_by_key(|file| file.add.modification_time);
            anyhow::Ok(Some(Version { fields, files }))
        };
        load.await.with_context(|| log.show())
    }
}
