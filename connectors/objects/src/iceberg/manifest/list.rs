//! The list of a snapshot's manifests.

use anyhow::Result;
use apache_avro::types::Value;
use bytes::Bytes;
use serde_json::{Value as Json, json};

use crate::iceberg::{
    avro::{self, Record, list_type, optional, record_type, required},
    metadata::Snapshot,
};

/// In this order.
const STATUSES: [&str; 3] = ["added", "existing", "deleted"];

#[derive(Clone)]
pub struct Listed {
    /// A URL.
    pub path: String,
    pub length: i64,
    pub spec_id: i32,
    pub has_deletes: bool,
    pub sequence_number: i64,
    pub least_sequence_number: i64,
    pub added_snapshot_id: i64,
    /// Of its added, existing and deleted entries: how many files. Format 1 need not say.
    pub files: [Option<i64>; 3],
    /// Likewise, how many rows.
    pub rows: [Option<i64>; 3],
    /// One for each field of its spec.
    pub partitions: Option<Vec<Summary>>,
    pub key_metadata: Option<Vec<u8>>,
}

#[derive(Clone)]
pub struct Summary {
    pub has_null: bool,
    pub has_nan: Option<bool>,
    pub bounds: [Option<Vec<u8>>; 2],
}

pub fn read(file: &[u8]) -> Result<Vec<Listed>> {
    let summary = |value: Value| {
        let mut it = Record::new(value)?;
        let mut flag = |name| if let Value::Boolean(flag) = it.take(name) { Some(flag) } else { None };
        let (has_null, has_nan) = (flag("contains_null") != Some(false), flag("contains_nan"));
        Ok(Summary { has_null, has_nan, bounds: ["lower_bound", "upper_bound"].map(|name| it.bytes(name)) })
    };
    let mut all = Vec::new();
    avro::read(file, |mut it| {
        all.push(Listed {
            path: it.text("manifest_path")?,
            length: it.required_number("manifest_length")?,
            spec_id: it.required_number("partition_spec_id")? as i32,
            has_deletes: it.number("content") == Some(1),
            sequence_number: it.number("sequence_number").unwrap_or(0),
            least_sequence_number: it.number("min_sequence_number").unwrap_or(0),
            added_snapshot_id: it.number("added_snapshot_id").unwrap_or(0),
            // Releases before 1.5 have the second name.
            files: STATUSES
                .map(|of| it.number(&format!("{of}_files_count")).or(it.number(&format!("{of}_data_files_count")))),
            rows: STATUSES.map(|of| it.number(&format!("{of}_rows_count"))),
            partitions: it
                .list("partitions")
                .map(|all| all.into_iter().map(summary).collect::<Result<_>>())
                .transpose()?,
            key_metadata: it.bytes("key_metadata"),
        });
        Ok(())
    })?;
    Ok(all)
}

pub fn write(snapshot: &Snapshot, manifests: &[Listed]) -> Result<Bytes> {
    let header = vec![
        ("snapshot-id", snapshot.snapshot_id.to_string()),
        ("parent-snapshot-id", json!(snapshot.parent_snapshot_id).to_string()),
        ("sequence-number", snapshot.sequence_number.to_string()),
        ("format-version", "2".into()),
    ];
    let summary = |Summary { has_null, has_nan, bounds: [least, greatest] }: Summary| {
        avro::record([
            ("contains_null", has_null.into()),
            ("contains_nan", has_nan.into()),
            ("lower_bound", least.into()),
            ("upper_bound", greatest.into()),
        ])
    };
    let record = |it: Listed| {
        let ([added, existing, deleted], rows) =
            (it.files.map(|it| it.unwrap_or(0) as i32), it.rows.map(|it| it.unwrap_or(0)));
        avro::record([
            ("manifest_path", it.path.into()),
            ("manifest_length", it.length.into()),
            ("partition_spec_id", it.spec_id.into()),
            ("content", i32::from(it.has_deletes).into()),
            ("sequence_number", it.sequence_number.into()),
            ("min_sequence_number", it.least_sequence_number.into()),
            ("added_snapshot_id", it.added_snapshot_id.into()),
            ("added_files_count", added.into()),
            ("existing_files_count", existing.into()),
            ("deleted_files_count", deleted.into()),
            ("added_rows_count", rows[0].into()),
            ("existing_rows_count", rows[1].into()),
            ("deleted_rows_count", rows[2].into()),
            ("partitions", it.partitions.map(|all| Value::Array(all.into_iter().map(summary).collect())).into()),
            ("key_metadata", it.key_metadata.into()),
        ])
    };
    avro::write(&schema(), header, manifests.iter().cloned().map(record))
}

fn schema() -> Json {
    let summary = vec![
        required(509, "contains_null", json!("boolean")),
        optional(518, "contains_nan", json!("boolean")),
        optional(510, "lower_bound", json!("bytes")),
        optional(511, "upper_bound", json!("bytes")),
    ];
    let fields = vec![
        required(500, "manifest_path", json!("string")),
        required(501, "manifest_length", json!("long")),
        required(502, "partition_spec_id", json!("int")),
        required(517, "content", json!("int")),
        required(515, "sequence_number", json!("long")),
        required(516, "min_sequence_number", json!("long")),
        required(503, "added_snapshot_id", json!("long")),
        required(504, "added_files_count", json!("int")),
        required(505, "existing_files_count", json!("int")),
        required(506, "deleted_files_count", json!("int")),
        required(512, "added_rows_count", json!("long")),
        required(513, "existing_rows_count", json!("long")),
        required(514, "deleted_rows_count", json!("long")),
        optional(507, "partitions", list_type(508, record_type("r508", summary))),
        optional(519, "key_metadata", json!("bytes")),
    ];
    record_type("manifest_file", fields)
}
