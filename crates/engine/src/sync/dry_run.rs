//! `run --dry-run`: a round that is prepared, and then aborted.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Result, ensure};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use datakit_api::{
    Role,
    run_report::{RunReport, TableReport},
};
use datakit_connector::{state::StateStore, table};

use super::{Run, verify};

/// What a round saves before its rows, such as that a table is to be copied again, its sources have to read back.
struct Unsaved {
    saved: Arc<dyn StateStore>,
    records: Mutex<Vec<RecordBatch>>,
}

#[async_trait]
impl StateStore for Unsaved {
    async fn read(&self, schema: &SchemaRef) -> Result<Vec<RecordBatch>> {
        let name = table::name(schema)?;
        let mut records = self.saved.read(schema).await?;
        let unsaved = self.records.lock().unwrap_or_else(PoisonError::into_inner);
        records.extend(unsaved.iter().filter(|it| table::name(it.schema_ref()).is_ok_and(|it| it == name)).cloned());
        Ok(records)
    }

    async fn save(&self, records: &[RecordBatch]) -> Result<()> {
        self.records.lock().unwrap_or_else(PoisonError::into_inner).extend_from_slice(records);
        Ok(())
    }
}

/// Afterwards the run changes nothing.
pub fn disarm(run: &mut Run) -> Result<()> {
    let sync = run.connectors.sync;
    ensure!(
        !sync.plugins.iter().any(|plugin| plugin.role == Role::Destination) && sync.state.is_none(),
        "a dry run needs built-in destinations, as what a plugin writes cannot be taken back"
    );
    ensure!(!run.spec.streaming, "a dry run is one batch");
    run.is_dry = true;
    if let Some(state) = &mut run.connectors.state {
        state.store = Arc::new(Unsaved { saved: state.store.clone(), records: Mutex::default() });
    }
    Ok(())
}

/// A destination that replaces whole files does not know which rows differ, so those tables are compared.
pub async fn count_the_rest(run: &Run<'_>, report: &mut RunReport) -> Result<()> {
    let is_uncounted =
        |dataset: &str, table: &str| !report.tables.iter().any(|it| it.dataset == dataset && it.table == table);
    for compared in verify::compare(run, false, is_uncounted).await? {
        let verify::TableComparison { dataset, table, missing, different, extra, error, .. } = compared;
        match error {
            None => report.tables.push(TableReport {
                dataset,
                table,
                inserted: missing,
                updated: different,
                deleted: extra,
            }),
            Some(why) => {
                report.notes.push(format!("{dataset}/{table}: the rows that would change are not counted: {why}"))
            }
        }
    }
    Ok(())
}
