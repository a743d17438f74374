//! What one version of a table holds.

use std::collections::BTreeMap;

use object_store::ObjectMeta;

use super::action::{Action, Add, FileId, Metadata, Protocol, Remove, Transaction};

/// A table at one version.
#[derive(Default)]
pub struct Snapshot {
    pub version: u64,
    pub protocol: Protocol,
    pub metadata: Metadata,
    pub files: BTreeMap<FileId, Add>,
    pub tombstones: BTreeMap<FileId, Remove>,
    pub transactions: BTreeMap<String, Transaction>,
    /// The one that it was read from.
    pub checkpoint: Option<u64>,
    /// The log entry of `version`.
    pub entry: Option<ObjectMeta>,
}

impl Snapshot {
    pub fn apply(&mut self, Action { protocol, meta_data, txn, add, remove, .. }: Action) {
        protocol.into_iter().for_each(|protocol| self.protocol = protocol);
        meta_data.into_iter().for_each(|metadata| self.metadata = metadata);
        self.transactions.extend(txn.map(|txn| (txn.app_id.clone(), txn)));
        if let Some(remove) = remove {
            let id = FileId::new(&remove.path, &remove.deletion_vector);
            self.files.remove(&id);
            self.tombstones.insert(id, remove);
        }
        if let Some(add) = add {
            self.tombstones.remove(&add.id());
            self.files.insert(add.id(), add);
        }
    }
}
