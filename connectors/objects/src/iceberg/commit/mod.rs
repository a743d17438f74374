//! One commit, as new manifests and a request to the catalog. It rewrites files, and writes no deletes.

mod manifests;
mod summary;

use std::collections::BTreeMap;

use anyhow::Result;
use jiff::Timestamp;
use serde_json::{Value, json};
use uuid::Uuid;

use self::manifests::Manifests;
use super::{
    files,
    loaded::Loaded,
    manifest::{self, Form},
    metadata::{LAST_SNAPSHOT, Metadata, Snapshot, TRANSACTION},
    partitions, schema,
};
use crate::{
    lake::{
        log::{Operation, Prepared, Update},
        schema::Column,
        snapshot::Transaction,
    },
    storage,
};

/// For so many of its latest batches, a writer knows a second attempt for one. Each takes a property of the table.
const BATCHES_KEPT: usize = 200;

pub fn prepare(table: &Loaded, update: &Update) -> Result<Prepared> {
    let metadata = &table.metadata;
    let mut requirements = vec![
        json!({"type": "assert-table-uuid", "uuid": metadata.table_uuid}),
        json!({"type": "assert-ref-snapshot-id", "ref": "main", "snapshot-id": metadata.current_id()}),
        json!({"type": "assert-current-schema-id", "current-schema-id": metadata.current_schema_id}),
        json!({"type": "assert-last-assigned-field-id", "last-assigned-field-id": metadata.last_column_id}),
        json!({"type": "assert-default-spec-id", "default-spec-id": metadata.default_spec_id}),
    ];
    let mut updates = Vec::new();
    let schema = evolve_schema(metadata, update.columns, &mut updates)?;
    let spec = partitions::spec_for(metadata, update.columns, update.partition_by)?;
    if metadata.spec(spec.spec_id).is_err() {
        let last = metadata.last_partition_id;
        requirements.extend(
            last.map(|id| json!({"type": "assert-last-assigned-partition-id", "last-assigned-partition-id": id})),
        );
        updates.extend([
            json!({"action": "add-spec", "spec": spec}),
            json!({"action": "set-default-spec", "spec-id": -1}),
        ]);
    } else if spec.spec_id != metadata.default_spec_id {
        updates.push(json!({"action": "set-default-spec", "spec-id": spec.spec_id}));
    }

    let unique = Uuid::new_v4();
    let (high, low) = unique.as_u64_pair();
    let snapshot_id = (high ^ low) as i64 & i64::MAX;
    let list_name = format!("metadata/snap-{snapshot_id}-1-{unique}.avro");
    let mut snapshot = Snapshot {
        snapshot_id,
        parent_snapshot_id: metadata.current_id(),
        sequence_number: metadata.last_sequence_number + 1,
        // A catalog refuses one from before the last, which another clock may have dated.
        timestamp_ms: Timestamp::now().as_millisecond().max(metadata.last_updated_ms),
        manifest_list: files::url_of(metadata, &list_name),
        summary: BTreeMap::new(),
        schema_id: schema["schema-id"].as_i64().map(|id| id as i32),
    };
    let form = Form { schema: schema.to_string(), partition_type: partitions::avro_type(&spec, update.columns)? };
    let manifests = Manifests { table, update, snapshot: &snapshot, spec: &spec, form: &form, unique };
    let (listed, mut written) = manifests.write()?;
    written.push((list_name, manifest::write_list(&snapshot, &listed)?));
    snapshot.summary = summary::of(table, update, &listed);

    // It may say how long the branch keeps its snapshots.
    let mut main = metadata.refs.get("main").and_then(Value::as_object).cloned().unwrap_or_default();
    let moved = json!({"action": "set-snapshot-ref", "ref-name": "main", "type": "branch", "snapshot-id": snapshot_id});
    main.extend(moved.as_object().cloned().unwrap_or_default());
    updates.extend([json!({"action": "add-snapshot", "snapshot": snapshot}), main.into()]);
    updates.extend(property_updates(table, update, snapshot_id));
    let place = |(name, content): (String, _)| Ok((storage::join(&table.place.folder, &name)?, content));
    Ok(Prepared {
        version: snapshot.sequence_number,
        files: written.into_iter().map(place).collect::<Result<_>>()?,
        body: json!({"requirements": requirements, "updates": updates}).to_string().into(),
    })
}

/// That which a prepared request adds.
pub fn snapshot_id(request: &Value) -> Option<i64> {
    request["updates"].as_array()?.iter().find_map(|update| update["snapshot"]["snapshot-id"].as_i64())
}

/// Gives the schema that has these columns. A catalog would not add one that the table has had before.
fn evolve_schema(table: &Metadata, columns: &[Column], updates: &mut Vec<Value>) -> Result<Value> {
    let (current, fields) = (table.schema()?, schema::encode(columns));
    let identifiers = |schema: &Value| schema["identifier-field-ids"].as_array().cloned().unwrap_or_default();
    let mut key = identifiers(current);
    if !key.iter().all(|id| fields.iter().any(|field| field["id"] == *id)) {
        key.clear();
    }
    let has_fields = |schema: &Value| schema::parse(table, schema).is_ok_and(|its| schema::encode(&its) == fields);
    if has_fields(current) {
        return Ok(current.clone());
    }
    if let Some(earlier) = table.schemas.iter().find(|schema| has_fields(schema) && identifiers(schema) == key) {
        updates.push(json!({"action": "set-current-schema", "schema-id": earlier["schema-id"]}));
        return Ok(earlier.clone());
    }
    let id = table.schemas.iter().filter_map(|schema| schema["schema-id"].as_i64()).max().unwrap_or(0) + 1;
    let schema = json!({"type": "struct", "schema-id": id, "identifier-field-ids": key, "fields": fields});
    let used = columns.iter().filter_map(|column| Some(column.mapping.as_ref()?.highest_id()));
    updates.push(
        json!({"action": "add-schema", "schema": schema, "last-column-id": used.fold(table.last_column_id, i32::max)}),
    );
    updates.push(json!({"action": "set-current-schema", "schema-id": -1}));
    Ok(schema)
}

/// Positions are in the table's properties, which outlast any snapshot, and change in the same commit as the rows.
fn property_updates(table: &Loaded, update: &Update, snapshot_id: i64) -> Vec<Value> {
    let (metadata, writer) = (&table.metadata, update.writer);
    let key = |transaction: &Transaction| format!("{TRANSACTION}{}", transaction.app_id);
    let value = |it: &Transaction| format!("{} {}", it.version, it.last_updated.unwrap_or(0));
    let mut set = BTreeMap::from_iter(update.transactions.iter().map(|it| (key(it), value(it))));
    set.insert(schema::COLUMNS.into(), schema::encode_metadata(update.columns));
    // Compaction has not looked at what others did since the writer's last commit, and must not hide it.
    if update.operation != Operation::Compact || metadata.last_snapshot_of(writer) == metadata.current_id() {
        set.insert(format!("{LAST_SNAPSHOT}{writer}"), snapshot_id.to_string());
    }
    let own = format!("{}{writer}/", Transaction::OF_BATCHES);
    let is_earlier_batch = |it: &&Transaction| it.app_id.starts_with(&own) && !set.contains_key(&key(it));
    let mut batches = Vec::from_iter(table.snapshot.transactions.values().filter(is_earlier_batch));
    batches.sort_by_key(|batch| batch.last_updated);
    let old = Vec::from_iter(batches.into_iter().rev().skip(BATCHES_KEPT).map(key));
    let removal = (!old.is_empty()).then(|| json!({"action": "remove-properties", "removals": old}));
    [json!({"action": "set-properties", "updates": set})].into_iter().chain(removal).collect()
}
