//! The manifests of a new snapshot: those that stay as they are, and new ones in place of the others.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use bytes::Bytes;
use uuid::Uuid;

use crate::{
    iceberg::{
        files,
        loaded::Loaded,
        manifest::{self, Entry, Form, Listed, Manifest, Status},
        metadata::{Snapshot, Spec},
        partitions,
    },
    lake::{file::Add, log::Update},
};

/// A manifest with fewer files is joined with the new one, so that a table has few however often it is written.
const SMALL_MANIFEST: usize = 200;
const LARGEST_MANIFEST: usize = 1000;

pub struct Manifests<'a> {
    pub table: &'a Loaded,
    pub update: &'a Update<'a>,
    pub snapshot: &'a Snapshot,
    /// For the added files.
    pub spec: &'a Spec,
    pub form: &'a Form,
    /// In the names of the files.
    pub unique: Uuid,
}

/// Under the table's location.
type NewFile = (String, Bytes);

impl Manifests<'_> {
    pub fn write(&self) -> Result<(Vec<Listed>, Vec<NewFile>)> {
        let Manifests { table, update, spec, form, .. } = *self;
        let (snapshot_id, sequence_number) = (self.snapshot.snapshot_id, self.snapshot.sequence_number as i64);
        let removed = BTreeSet::from_iter(update.removed.iter().map(Add::id));
        let (going, staying): (Vec<_>, Vec<_>) = table.live.iter().partition(|(id, _)| removed.contains(*id));
        let going = BTreeSet::from_iter(going.iter().map(|(_, file)| &file.entry.path));
        let needed_deletes = BTreeSet::from_iter(staying.iter().flat_map(|(_, file)| &file.delete_manifests));

        let added = |add| {
            let entry = files::as_entry(&table.metadata, add, spec, update.columns)?;
            Ok(Entry { snapshot_id, sequence_number, file_sequence_number: Some(sequence_number), ..entry })
        };
        let mut by_spec =
            BTreeMap::from([(spec.spec_id, (form, update.added.iter().map(added).collect::<Result<Vec<_>>>()?))]);
        let mut kept = Vec::new();
        for (position, manifest) in table.manifests.iter().enumerate() {
            let Manifest { listed, form, .. } = &**manifest;
            let is_small = listed.spec_id == spec.spec_id && manifest.live().count() < SMALL_MANIFEST;
            if listed.has_deletes {
                kept.extend(needed_deletes.contains(&position).then(|| counted(listed.clone(), manifest)));
            } else if is_small || manifest.live().any(|entry| going.contains(&entry.path)) {
                let carried = manifest.live().map(|entry| match going.contains(&entry.path) {
                    true => Entry { status: Status::Deleted, snapshot_id, tag: None, ..Entry::clone(entry) },
                    false => Entry { status: Status::Existing, ..Entry::clone(entry) },
                });
                by_spec.entry(listed.spec_id).or_insert((form, Vec::new())).1.extend(carried);
            } else if manifest.live().next().is_some() {
                kept.push(counted(listed.clone(), manifest));
            }
        }

        let (mut listed, mut written) = (Vec::new(), Vec::new());
        for (spec_id, (form, mut entries)) in by_spec {
            let spec = if spec_id == spec.spec_id { spec } else { table.metadata.spec(spec_id)? };
            // Readers fail on a spec whose column is gone, even in a manifest that lists nothing but deleted files.
            if partitions::unwritable(spec, update.columns).is_some() {
                entries.retain(|entry| entry.status != Status::Deleted);
            }
            for entries in entries.chunks(LARGEST_MANIFEST) {
                let name = format!("metadata/{}-m{}.avro", self.unique, written.len());
                let content = manifest::write(form, spec, entries)?;
                listed.push(self.listed(&name, content.len(), spec_id, form, entries));
                written.push((name, content));
            }
        }
        listed.extend(kept);
        Ok((listed, written))
    }

    fn listed(&self, name: &str, length: usize, spec_id: i32, form: &Form, entries: &[Entry]) -> Listed {
        let sequence_number = self.snapshot.sequence_number as i64;
        let live = entries.iter().filter(|entry| entry.status != Status::Deleted);
        let (files, rows) = counts(entries.iter());
        Listed {
            path: files::url_of(&self.table.metadata, name),
            length: length as i64,
            spec_id,
            has_deletes: false,
            sequence_number,
            least_sequence_number: live.map(|entry| entry.sequence_number).min().unwrap_or(sequence_number),
            added_snapshot_id: self.snapshot.snapshot_id,
            files,
            rows,
            partitions: partitions::summarize(entries, &form.partition_type),
            key_metadata: None,
        }
    }
}

/// Format 2 needs the counts that a manifest from format 1 may lack.
fn counted(listed: Listed, manifest: &Manifest) -> Listed {
    let (files, rows) = counts(manifest.entries.iter().map(AsRef::as_ref));
    Listed { files, rows, ..listed }
}

fn counts<'a>(entries: impl Iterator<Item = &'a Entry> + Clone) -> ([Option<i64>; 3], [Option<i64>; 3]) {
    let total = |of: fn(&Entry) -> i64| {
        let with = |status| Some(entries.clone().filter(|entry| entry.status == status).map(of).sum());
        [Status::Added, Status::Existing, Status::Deleted].map(with)
    };
    (total(|_| 1), total(|entry| entry.rows))
}
