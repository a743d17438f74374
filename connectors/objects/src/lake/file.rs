//! A data file, as a log knows it.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Result;
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::runtime::Handle;

use super::{bounds::Bounds, schema::Column};

pub type Properties = BTreeMap<String, Option<String>>;

/// A file's path, decoded.
pub type FileId = String;

/// The key of our [`Tag`] among a file's tags.
pub const TAG: &str = "datakit";

/// A file that a commit adds. It is stored with a staged commit.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Add {
    /// Percent-encoded.
    pub path: String,
    /// By the entries of `partitionBy`.
    pub partition_values: Properties,
    pub size: u64,
    pub modification_time: i64,
    /// JSON that has `numRecords`, and whatever else a Delta log says.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stats: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tags: Option<Properties>,
    /// By column, for a file that has just been written.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub measured: BTreeMap<String, Bounds>,
    /// Those of the version that it is in, or is written for. They say what it calls each.
    #[serde(skip)]
    pub columns: Arc<[Column]>,
    #[serde(skip)]
    pub deletes: Option<Arc<dyn Deletes>>,
}

/// Says which of a file's rows are no longer in the table.
pub trait Deletes: Send + Sync {
    /// Their numbers, rising. It blocks.
    fn positions(&self, runtime: &Handle) -> Result<Vec<u64>>;
}

/// What we know of the rows of a file that we wrote, so that it need not be read. It is stored.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Tag {
    /// A tool may copy tags to another file.
    pub path: String,
    /// The `_cq_source_name` of every row.
    pub writer: String,
    /// The `_cq_sync_time` of every row, in microseconds. In a compacted file, the latest.
    pub sync_time: i64,
    /// In a compacted file, the earliest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub first_sync_time: Option<i64>,
    /// It was ended for its size, so it is not compacted when the table outgrows it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_full: bool,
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

impl Tag {
    /// No row's `_cq_sync_time` is outside it.
    pub fn sync_times(&self) -> std::ops::RangeInclusive<i64> {
        self.first_sync_time.unwrap_or(self.sync_time)..=self.sync_time
    }
}

pub fn id_of(path: &str) -> FileId {
    percent_decode_str(path).decode_utf8_lossy().into()
}

impl Add {
    pub fn id(&self) -> FileId {
        id_of(&self.path)
    }

    /// Deleted ones included.
    pub fn rows(&self) -> Option<u64> {
        serde_json::from_str::<Value>(self.stats.as_ref()?).ok()?["numRecords"].as_u64()
    }

    pub fn set_rows(&mut self, rows: u64) {
        self.stats = Some(format!("{{\"numRecords\":{rows}}}"));
    }

    /// None once another tool has deleted some of its rows.
    pub fn tag(&self) -> Option<Tag> {
        let text = self.tags.as_ref().filter(|_| self.deletes.is_none())?.get(TAG)?.as_ref()?;
        serde_json::from_str::<Tag>(text).ok().filter(|tag| tag.path == self.path)
    }

    pub fn set_tag(&mut self, tag: Tag) {
        self.tags = Some([(TAG.into(), serde_json::to_string(&Tag { path: self.path.clone(), ..tag }).ok())].into());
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
