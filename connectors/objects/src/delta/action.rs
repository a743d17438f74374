//! The lines of a log entry, which are also the rows of a checkpoint.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_with::skip_serializing_none;

pub type Properties = BTreeMap<String, Option<String>>;

/// The key of our [`Tag`] among a file's tags.
const TAG: &str = "datakit";

/// In `commitInfo`: the source name of who committed.
pub const WRITER: &str = "datakitWriter";

/// One field is set.
#[skip_serializing_none]
#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Action {
    pub commit_info: Option<Value>,
    pub protocol: Option<Protocol>,
    pub meta_data: Option<Metadata>,
    pub txn: Option<Transaction>,
    pub add: Option<Add>,
    pub remove: Option<Remove>,
}

#[skip_serializing_none]
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Protocol {
    pub min_reader_version: u32,
    pub min_writer_version: u32,
    pub reader_features: Option<Vec<String>>,
    pub writer_features: Option<Vec<String>>,
}

#[skip_serializing_none]
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Metadata {
    pub id: String,
    pub name: Option<String>,
    pub description: Option<String>,
    pub format: Value,
    pub schema_string: String,
    pub partition_columns: Vec<String>,
    #[serde(default)]
    pub configuration: Properties,
    pub created_time: Option<i64>,
}

impl Metadata {
    pub fn property(&self, name: &str) -> Option<&str> {
        self.configuration.get(name)?.as_deref()
    }
}

#[skip_serializing_none]
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Transaction {
    pub app_id: String,
    pub version: i64,
    pub last_updated: Option<i64>,
}

impl Transaction {
    /// How the ids of ours start.
    pub const OURS: &str = "datakit/";
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Add {
    /// Percent-encoded.
    pub path: String,
    pub partition_values: Properties,
    pub size: u64,
    pub modification_time: i64,
    pub data_change: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stats: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tags: Option<Properties>,
    #[serde(skip_serializing)]
    pub deletion_vector: Option<Value>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Remove {
    pub path: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deletion_timestamp: Option<i64>,
    pub data_change: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub extended_file_metadata: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub partition_values: Option<Properties>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<u64>,
    #[serde(skip_serializing)]
    pub deletion_vector: Option<Value>,
}

/// What a remove has in common with the add that it undoes.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileId {
    pub path: String,
    pub deletion_vector: Option<String>,
}

impl FileId {
    pub fn new(path: &str, deletion_vector: &Option<Value>) -> FileId {
        let vector = deletion_vector.as_ref().filter(|it| it["storageType"].as_str().is_some_and(|it| !it.is_empty()));
        FileId {
            path: percent_decode_str(path).decode_utf8_lossy().into(),
            deletion_vector: vector
                .map(|it| format!("{} {} {}", it["storageType"], it["pathOrInlineDv"], it["offset"])),
        }
    }
}

/// What we know of the rows of a file that we wrote, so that it need not be read. It is stored.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Tag {
    /// A tool may copy tags to another file.
    pub path: String,
    /// The `_cq_source_name` of every row.
    pub writer: String,
    /// The `_cq_sync_time` of every row, in microseconds.
    pub sync_time: i64,
    /// The columns that the rows were upserted by.
    pub key: Vec<String>,
    pub content: Content,
}

/// The same for the same rows, whatever their order and their `_cq_sync_time`.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Content {
    pub rows: u64,
    pub hash: u64,
}

impl std::ops::AddAssign for Content {
    fn add_assign(&mut self, other: Content) {
        (self.rows, self.hash) = (self.rows + other.rows, self.hash.wrapping_add(other.hash));
    }
}

impl Add {
    pub fn id(&self) -> FileId {
        FileId::new(&self.path, &self.deletion_vector)
    }

    pub fn rows(&self) -> Option<u64> {
        serde_json::from_str::<Value>(self.stats.as_ref()?).ok()?["numRecords"].as_u64()
    }

    pub fn tag(&self) -> Option<Tag> {
        serde_json::from_str::<Tag>(self.tags.as_ref()?.get(TAG)?.as_ref()?).ok().filter(|tag| tag.path == self.path)
    }

    pub fn set_tag(&mut self, tag: Tag) {
        self.tags = Some([(TAG.into(), serde_json::to_string(&Tag { path: self.path.clone(), ..tag }).ok())].into());
    }

    pub fn removed_at(&self, time: i64) -> Remove {
        Remove {
            path: self.path.clone(),
            deletion_timestamp: Some(time),
            data_change: true,
            extended_file_metadata: Some(true),
            partition_values: Some(self.partition_values.clone()),
            size: Some(self.size),
            deletion_vector: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_tag_is_pinned_and_holds_for_one_file() {
        let stored = r#"{"path":"a","writer":"w","syncTime":5,"key":["id"],"content":{"rows":2,"hash":7}}"#;
        let tags = Some([("datakit".into(), Some(stored.into()))].into());
        let add = Add { path: "a".into(), tags, ..Add::default() };
        assert_eq!(serde_json::to_string(&add.tag().unwrap()).unwrap(), stored);
        assert!(Add { path: "b".into(), ..add }.tag().is_none());
    }
}
