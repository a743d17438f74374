//! A table's current snapshot, with all of its manifests read.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::{Context, Result, ensure};

use super::{
    deletes::{Applying, Index},
    files,
    manifest::{self, Entry, Manifest, Status},
    metadata::{Metadata, TRANSACTION},
    partitions, schema,
};
use crate::lake::{
    file::FileId,
    place::Place,
    scan::DataFile,
    snapshot::{Snapshot, Transaction},
};

pub struct Loaded {
    pub metadata: Metadata,
    pub place: Place,
    pub manifests: Vec<Arc<Manifest>>,
    pub live: BTreeMap<FileId, Live>,
    pub snapshot: Arc<Snapshot>,
}

pub struct Live {
    pub entry: Arc<Entry>,
    /// The positions of the manifests that have deletes for it.
    pub delete_manifests: BTreeSet<usize>,
}

impl Loaded {
    pub async fn new(metadata: Metadata, place: Place, known: &[Arc<Manifest>]) -> Result<Loaded> {
        let version = metadata.format_version;
        ensure!(version <= 2, "it is of format version {version}; only 1 and 2 are supported");
        let mut manifests = Vec::new();
        if let Some(id) = metadata.current_id() {
            let current = metadata.snapshot(id).context("the catalog did not give its current snapshot")?;
            manifests =
                manifest::read_all(&place.storage, manifest::list(&place.storage, current).await?, known).await?;
        }
        let columns: Arc<[_]> = schema::parse(&metadata, metadata.schema()?)?.into();
        let mut snapshot = Snapshot {
            id: metadata.table_uuid.clone(),
            version: metadata.last_sequence_number,
            partition_by: partitions::terms(metadata.spec(metadata.default_spec_id)?, &columns),
            columns,
            files: BTreeMap::new(),
            removed: BTreeSet::new(),
            transactions: metadata
                .properties
                .iter()
                .filter_map(transaction)
                .map(|it| (it.app_id.clone(), it))
                .collect(),
            committed_at: None,
        };
        let (index, mut live) = (Index::new(&metadata, &place, &manifests)?, BTreeMap::new());
        for manifest in manifests.iter().filter(|manifest| !manifest.listed.has_deletes) {
            let spec = metadata.spec(manifest.listed.spec_id)?;
            for entry in &manifest.entries {
                let add = files::as_add(&metadata, entry, spec, &snapshot.columns);
                if entry.status == Status::Deleted {
                    snapshot.removed.extend(add.map(|add| add.id()));
                    continue;
                }
                let (mut add, deletes) = (add?, index.applying_to(entry, spec));
                let delete_manifests = deletes.iter().map(|delete| delete.manifest).collect();
                if !deletes.is_empty() {
                    let data = DataFile { place: place.clone(), add: add.clone() };
                    add.deletes = Some(Arc::new(Applying { url: entry.path.clone(), data, deletes }));
                }
                let is_new = live.insert(add.id(), Live { entry: entry.clone(), delete_manifests }).is_none();
                ensure!(
                    is_new,
                    "it lists its file {} twice, so other readers see those rows twice; rewrite it",
                    entry.path
                );
                snapshot.files.insert(add.id(), add);
            }
        }
        Ok(Loaded { metadata, place, manifests, live, snapshot: Arc::new(snapshot) })
    }
}

fn transaction((key, value): (&String, &String)) -> Option<Transaction> {
    let (version, time) = value.split_once(' ')?;
    Some(Transaction {
        app_id: key.strip_prefix(TRANSACTION)?.into(),
        version: version.parse().ok()?,
        last_updated: time.parse().ok(),
    })
}
