//! A snapshot has a list of manifests, and each of those has an entry for each of some files.

mod entry;
mod list;

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::Value as Json;

pub use self::{
    entry::{Entry, Kind, Status},
    list::{Listed, Summary, write as write_list},
};
use super::{
    avro,
    metadata::{Snapshot, Spec},
};
use crate::storage::{REQUESTS_AT_ONCE, Storage};

/// The key, in the header of a manifest of ours, of our tags by the URLs of their files. It is stored.
const TAGS: &str = "datakit.tags";

pub struct Manifest {
    pub listed: Listed,
    pub form: Form,
    pub entries: Vec<Arc<Entry>>,
}

/// What the entries of a manifest were written against.
#[derive(Clone)]
pub struct Form {
    /// The table's, as JSON.
    pub schema: String,
    /// Avro's, for the values of a partition.
    pub partition_type: Json,
}

async fn fetch<T>(storage: &Storage, url: &str, decode: impl FnOnce(&[u8]) -> Result<T>) -> Result<T> {
    let path =
        storage.path_of(url).with_context(|| format!("its file {url} is in another bucket, which is not supported"))?;
    let file = storage
        .get(&path)
        .await?
        .with_context(|| format!("its file {url} is missing; restore it, or roll the table back"))?;
    decode(&file).with_context(|| format!("its file {url} is damaged"))
}

pub async fn list(storage: &Storage, snapshot: &Snapshot) -> Result<Vec<Listed>> {
    fetch(storage, &snapshot.manifest_list, list::read).await
}

/// Those that are `known` are not fetched again, as a manifest never changes.
pub async fn read_all(storage: &Storage, listed: Vec<Listed>, known: &[Arc<Manifest>]) -> Result<Vec<Arc<Manifest>>> {
    let known = BTreeMap::from_iter(known.iter().map(|manifest| (manifest.listed.path.as_str(), manifest)));
    let read = async |listed: Listed| match known.get(listed.path.as_str()) {
        Some(known) => Ok(Arc::clone(known)),
        None => fetch(storage, &listed.path.clone(), |file| Manifest::decode(listed, file)).await.map(Arc::new),
    };
    stream::iter(Vec::from_iter(listed.into_iter().map(read))).buffered(REQUESTS_AT_ONCE).try_collect().await
}

impl Manifest {
    fn decode(listed: Listed, file: &[u8]) -> Result<Manifest> {
        let mut entries = Vec::new();
        let avro::Contents { schema, header } =
            avro::read(file, |it| Entry::decode(it, &listed).map(|it| entries.push(it)))?;
        let mut tags: BTreeMap<String, String> =
            header.get(TAGS).and_then(|json| serde_json::from_slice(json).ok()).unwrap_or_default();
        let entries =
            entries.into_iter().map(|entry| Arc::new(Entry { tag: tags.remove(&entry.path), ..entry })).collect();
        let member = |record: &Json, name: &str| {
            let mut fields = record["fields"].as_array().into_iter().flatten();
            fields.find(|field| field["name"] == name).map(|field| field["type"].clone()).unwrap_or_default()
        };
        let form = Form {
            schema: String::from_utf8(header.get("schema").cloned().unwrap_or_default())?,
            partition_type: member(&member(&schema, "data_file"), "partition"),
        };
        Ok(Manifest { listed, form, entries })
    }

    pub fn live(&self) -> impl Iterator<Item = &Arc<Entry>> {
        self.entries.iter().filter(|entry| entry.status != Status::Deleted)
    }
}

/// One of data files.
pub fn write(form: &Form, spec: &Spec, entries: &[Entry]) -> Result<Bytes> {
    let tags = BTreeMap::from_iter(entries.iter().filter_map(|entry| Some((&entry.path, entry.tag.as_ref()?))));
    let header = vec![
        ("schema", form.schema.clone()),
        ("schema-id", serde_json::from_str::<Json>(&form.schema)?["schema-id"].as_i64().unwrap_or(0).to_string()),
        ("partition-spec", serde_json::to_string(&spec.fields)?),
        ("partition-spec-id", spec.spec_id.to_string()),
        ("format-version", "2".into()),
        ("content", "data".into()),
        (TAGS, serde_json::to_string(&tags)?),
    ];
    let partition = apache_avro::Schema::parse(form.partition_type.clone())?;
    let records = entries.iter().map(|entry| entry.encode(&partition)).collect::<Result<Vec<_>>>()?;
    avro::write(&entry::schema(form.partition_type.clone()), header, records.into_iter())
}
