//! What a manifest says of one file.

use anyhow::{Result, bail};
use apache_avro::{Schema, types::Value};
use serde_json::{Value as Json, json};

use super::list::Listed;
use crate::iceberg::avro::{self, Record, list_type, optional, record_type, required};

/// Each with its id, and that of its keys. The id of its values is the next.
const COUNTS: [(&str, i32, i32); 4] = [
    ("column_sizes", 108, 117),
    ("value_counts", 109, 119),
    ("null_value_counts", 110, 121),
    ("nan_value_counts", 137, 138),
];
const BOUNDS: [(&str, i32, i32); 2] = [("lower_bounds", 125, 126), ("upper_bounds", 128, 129)];

/// In its manifest's own snapshot. The numbers are Iceberg's.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Status {
    Existing = 0,
    #[default]
    Added = 1,
    Deleted = 2,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Kind {
    #[default]
    Data,
    PositionDeletes,
    EqualityDeletes,
}

/// By the ids of columns.
type ByColumn<T> = Vec<(i32, T)>;

#[derive(Clone, Default)]
pub struct Entry {
    pub status: Status,
    pub snapshot_id: i64,
    /// Which deletes apply goes by this.
    pub sequence_number: i64,
    pub file_sequence_number: Option<i64>,
    pub kind: Kind,
    /// A URL.
    pub path: String,
    pub format: String,
    /// One value for each field of its manifest's spec.
    pub partition: Vec<Value>,
    pub rows: i64,
    pub size: i64,
    /// Bytes, values, nulls and NaNs.
    pub counts: [ByColumn<i64>; 4],
    /// The least and the greatest.
    pub bounds: [ByColumn<Vec<u8>>; 2],
    pub key_metadata: Option<Vec<u8>>,
    pub split_offsets: Option<Vec<i64>>,
    pub equality_ids: Vec<i32>,
    pub sort_order_id: Option<i32>,
    /// For position deletes that are all of one file.
    pub referenced_file: Option<String>,
    /// Ours, which is in the manifest's header.
    pub tag: Option<String>,
}

impl Entry {
    /// What an entry leaves out, it has from its manifest.
    pub fn decode(mut entry: Record, manifest: &Listed) -> Result<Entry> {
        fn by_column<T>(pairs: Option<Vec<Value>>, value: fn(&mut Record, &str) -> Option<T>) -> ByColumn<T> {
            let pairs = pairs.into_iter().flatten().filter_map(|pair| Record::new(pair).ok());
            pairs.filter_map(|mut pair| Some((pair.number("key")? as i32, value(&mut pair, "value")?))).collect()
        }
        let mut file = Record::new(entry.take("data_file"))?;
        let status = match entry.required_number("status")? {
            0 => Status::Existing,
            1 => Status::Added,
            2 => Status::Deleted,
            other => bail!("an entry has the status {other}"),
        };
        let inherited = (status == Status::Added).then_some(manifest.sequence_number);
        Ok(Entry {
            status,
            snapshot_id: entry.number("snapshot_id").unwrap_or(manifest.added_snapshot_id),
            sequence_number: entry.number("sequence_number").unwrap_or(manifest.sequence_number),
            file_sequence_number: entry.number("file_sequence_number").or(inherited),
            kind: match file.number("content") {
                None | Some(0) => Kind::Data,
                Some(1) => Kind::PositionDeletes,
                Some(2) => Kind::EqualityDeletes,
                Some(other) => bail!("a file has the content {other}"),
            },
            path: file.text("file_path")?,
            format: file.text("file_format")?,
            partition: Record::new(file.take("partition"))?.0.into_iter().map(|(_, it)| avro::unwrapped(it)).collect(),
            rows: file.required_number("record_count")?,
            size: file.required_number("file_size_in_bytes")?,
            counts: COUNTS.map(|(name, ..)| by_column(file.list(name), Record::number)),
            bounds: BOUNDS.map(|(name, ..)| by_column(file.list(name), Record::bytes)),
            key_metadata: file.bytes("key_metadata"),
            split_offsets: file.list("split_offsets").map(|all| all.into_iter().filter_map(avro::number).collect()),
            equality_ids: file
                .list("equality_ids")
                .into_iter()
                .flatten()
                .filter_map(avro::number)
                .map(|id| id as i32)
                .collect(),
            sort_order_id: file.number("sort_order_id").map(|id| id as i32),
            referenced_file: file.text("referenced_data_file").ok(),
            tag: None,
        })
    }

    /// Of a data file.
    pub fn encode(&self, partition_type: &Schema) -> Result<Value> {
        fn by_column<T: Clone + Into<Value>>(pairs: &ByColumn<T>) -> Value {
            let pair = |(id, value): &(i32, T)| avro::record([("key", (*id).into()), ("value", value.clone().into())]);
            Some(Value::Array(pairs.iter().map(pair).collect())).into()
        }
        let Schema::Record(record) = partition_type else { bail!("a partition is no record") };
        let values =
            record.fields.iter().zip(&self.partition).map(|(field, value)| (field.name.clone(), value.clone()));
        let offsets =
            self.split_offsets.as_ref().map(|all| Value::Array(all.iter().copied().map(Value::from).collect()));
        let file = avro::record([
            ("content", 0.into()),
            ("file_path", self.path.as_str().into()),
            ("file_format", self.format.as_str().into()),
            ("partition", Value::Record(values.collect()).resolve(partition_type)?),
            ("record_count", self.rows.into()),
            ("file_size_in_bytes", self.size.into()),
            (COUNTS[0].0, by_column(&self.counts[0])),
            (COUNTS[1].0, by_column(&self.counts[1])),
            (COUNTS[2].0, by_column(&self.counts[2])),
            (COUNTS[3].0, by_column(&self.counts[3])),
            (BOUNDS[0].0, by_column(&self.bounds[0])),
            (BOUNDS[1].0, by_column(&self.bounds[1])),
            ("key_metadata", self.key_metadata.clone().into()),
            ("split_offsets", offsets.into()),
            ("equality_ids", None::<i32>.into()),
            ("sort_order_id", self.sort_order_id.into()),
        ]);
        Ok(avro::record([
            ("status", (self.status as i32).into()),
            ("snapshot_id", Some(self.snapshot_id).into()),
            ("sequence_number", Some(self.sequence_number).into()),
            ("file_sequence_number", self.file_sequence_number.into()),
            ("data_file", file),
        ]))
    }

    /// The least and the greatest.
    pub fn bounds_of(&self, id: i32) -> [Option<&[u8]>; 2] {
        self.bounds.each_ref().map(|all| all.iter().find(|it| it.0 == id).map(|it| it.1.as_slice()))
    }
}

pub fn schema(partition_type: Json) -> Json {
    let by_column = |(name, id, key): (&str, i32, i32), values: &str| {
        let pair = vec![required(key, "key", json!("int")), required(key + 1, "value", json!(values))];
        let pair = record_type(&format!("k{key}_v{}", key + 1), pair);
        optional(id, name, json!({"type": "array", "logicalType": "map", "items": pair}))
    };
    let mut file = vec![
        required(134, "content", json!("int")),
        required(100, "file_path", json!("string")),
        required(101, "file_format", json!("string")),
        required(102, "partition", partition_type),
        required(103, "record_count", json!("long")),
        required(104, "file_size_in_bytes", json!("long")),
    ];
    file.extend(COUNTS.map(|it| by_column(it, "long")));
    file.extend(BOUNDS.map(|it| by_column(it, "bytes")));
    file.extend([
        optional(131, "key_metadata", json!("bytes")),
        optional(132, "split_offsets", list_type(133, json!("long"))),
        optional(135, "equality_ids", list_type(136, json!("int"))),
        optional(140, "sort_order_id", json!("int")),
    ]);
    let fields = vec![
        required(0, "status", json!("int")),
        optional(1, "snapshot_id", json!("long")),
        optional(3, "sequence_number", json!("long")),
        optional(4, "file_sequence_number", json!("long")),
        required(2, "data_file", record_type("r2", file)),
    ];
    record_type("manifest_entry", fields)
}
