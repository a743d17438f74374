//! One commit, as an entry of the log.

use anyhow::Result;
use bytes::Bytes;
use jiff::Timestamp;
use serde_json::json;
use uuid::Uuid;

use super::{
    action::{Action, FileAction, Metadata},
    features,
    kernel::Loaded,
    schema, stats,
};
use crate::lake::{
    file::Add,
    log::{Operation, Update, WRITER},
};

pub fn encode(table: Option<&Loaded>, update: &Update) -> Result<Bytes> {
    let now = Timestamp::now().as_millisecond();
    let changes_data = update.operation != Operation::Compact;
    table.filter(|_| changes_data && !update.removed.is_empty()).map_or(Ok(()), features::check_may_remove)?;
    let (operation, parameters) = match update.operation {
        Operation::Append => ("WRITE", json!({"mode": "Append"})),
        Operation::Overwrite => ("WRITE", json!({"mode": "Overwrite"})),
        Operation::Upsert => ("MERGE", json!({"mode": "Upsert"})),
        Operation::Compact => ("OPTIMIZE", json!({})),
    };
    let info = json!({
        "timestamp": now,
        "operation": operation,
        "operationParameters": parameters,
        "engineInfo": concat!("datakit/", env!("CARGO_PKG_VERSION")),
        "txnId": Uuid::new_v4().to_string(),
        WRITER: update.writer,
    });
    let present = table.map(|table| &table.protocol);
    let protocol = Some(features::protocol(present, update.columns)).filter(|protocol| present != Some(protocol));
    let mut actions = vec![Action { commit_info: Some(info), ..Action::default() }];
    actions.extend(protocol.map(|protocol| Action { protocol: Some(protocol), ..Action::default() }));
    actions
        .extend(metadata(table, update, now).map(|metadata| Action { meta_data: Some(metadata), ..Action::default() }));
    actions.extend(update.transactions.iter().map(|txn| Action { txn: Some(txn.clone()), ..Action::default() }));
    let file = |add: &Add| FileAction {
        path: add.path.clone(),
        partition_values: Some(schema::to_physical(&add.partition_values, &add.columns)),
        size: Some(add.size),
        data_change: Some(changes_data),
        ..FileAction::default()
    };
    for add in &update.removed {
        let remove = FileAction {
            deletion_timestamp: Some(now),
            extended_file_metadata: Some(true),
            deletion_vector: table.and_then(|table| table.vectors.get(&add.id()).cloned()),
            ..file(add)
        };
        actions.push(Action { remove: Some(remove), ..Action::default() });
    }
    for add in &update.added {
        let (stats, tags) = (Some(stats::encode(add)?), add.tags.clone());
        let add = FileAction { modification_time: Some(add.modification_time), stats, tags, ..file(add) };
        actions.push(Action { add: Some(add), ..Action::default() });
    }
    let lines = actions.iter().map(|action| Ok(serde_json::to_string(action)? + "\n"));
    Ok(lines.collect::<Result<String>>()?.into())
}

/// None if the table's is right as it is.
fn metadata(table: Option<&Loaded>, Update { id, columns, partition_by, .. }: &Update, now: i64) -> Option<Metadata> {
    let mut metadata = match table {
        Some(it) if *it.snapshot.columns == **columns && it.snapshot.partition_by == *partition_by => return None,
        Some(table) => table.metadata.clone(),
        None => Metadata {
            id: id.to_string(),
            format: json!({"provider": "parquet", "options": {}}),
            created_time: Some(now),
            ..Metadata::default()
        },
    };
    if let Some(highest) = columns.iter().filter_map(|column| Some(column.mapping.as_ref()?.highest_id())).max() {
        let before = metadata.property(schema::HIGHEST_ID).and_then(|id| id.parse().ok()).unwrap_or(0);
        metadata.configuration.insert(schema::HIGHEST_ID.into(), Some(highest.max(before).to_string()));
        if !schema::is_mapped(&metadata) {
            metadata.configuration.insert(schema::MODE.into(), Some("name".into()));
        }
    }
    Some(Metadata { schema_string: schema::encode(columns), partition_columns: partition_by.to_vec(), ..metadata })
}
