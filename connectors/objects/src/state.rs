//! State tables as one JSON object each, in the folder `_datakit` of the Store's `path`.

use std::{
    fs::{self, TryLockError},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use bytes::Bytes;
use datakit_connector::{
    Error,
    state::{self, Entries, StateStore},
    table,
};
use object_store::{ObjectMeta, ObjectStoreExt, PutMode, UpdateVersion, path::Path};
use uuid::Uuid;

use datakit_connector_cloud::Refusal;

use crate::{
    destination::{Upload, remove_abandoned, unhidden},
    storage::Storage,
};

/// Each loss means that another shard or run has saved, or is saving.
const MAX_TRIES: u32 = 200;

pub struct ObjectState(pub Arc<Storage>);

/// A table's file, as it was read.
struct Version {
    meta: ObjectMeta,
    json: Bytes,
}

#[async_trait]
impl StateStore for ObjectState {
    async fn read(&self, schema: &SchemaRef) -> Result<Vec<RecordBatch>> {
        let (entries, _) = self.load(&self.path(table::name(schema)?)?).await?;
        Ok(vec![state::record(schema, &entries)?])
    }

    async fn save(&self, records: &[RecordBatch]) -> Result<()> {
        for (name, records) in state::by_table(records)? {
            let expected = state::expected(&records)?;
            let new = state::entries(records)?;
            self.update(&self.path(name)?, &expected, &new).await?;
        }
        Ok(())
    }
}

impl ObjectState {
    /// The ending is one that no reader's glob matches.
    fn path(&self, name: &str) -> Result<Path> {
        self.0.under_root(&format!("_datakit/{name}.cursors"))
    }

    async fn load(&self, path: &Path) -> Result<(Entries, Option<Version>)> {
        let found = match self.0.store.get(path).await {
            Err(object_store::Error::NotFound { .. }) => return Ok((Entries::new(), None)),
            found => found.map_err(|error| self.0.failure("read", path, error))?,
        };
        let meta = found.meta.clone();
        let json = found.bytes().await.map_err(|error| self.0.failure("read", path, error))?;
        let entries = serde_json::from_slice(&json).with_context(|| format!("{} is damaged", self.0.show(path)))?;
        Ok((entries, Some(Version { meta, json })))
    }

    async fn update(&self, path: &Path, expected: &Entries, new: &Entries) -> Result<()> {
        for tries in 0..MAX_TRIES {
            let (mut entries, version) = self.load(path).await?;
            // A request whose answer was lost is sent again, and conflicts with itself.
            if new.iter().all(|(key, value)| entries.get(key) == Some(value)) {
                return Ok(());
            }
            state::check_unmoved(expected, &entries)?;
            entries.extend(new.clone());
            let json = Bytes::from(serde_json::to_vec(&entries)?);
            let is_saved = match self.0.multipart.is_some() {
                true => self.swap_object(path, version, json).await?,
                false => self.swap_file(path, version, json).await?,
            };
            if is_saved {
                return Ok(());
            }
            let jitter = Uuid::new_v4().as_u128() % (10 << tries.min(5));
            tokio::time::sleep(Duration::from_millis(jitter as u64)).await;
        }
        bail!(Error::Transient(format!("other runs keep writing {}", self.0.show(path))))
    }

    /// False if it is no longer at that version.
    async fn swap_object(&self, path: &Path, version: Option<Version>, json: Bytes) -> Result<bool> {
        let mode = match version {
            None => PutMode::Create,
            Some(Version { meta, .. }) if self.0.can_match(&meta) => {
                PutMode::Update(UpdateVersion { e_tag: meta.e_tag, version: meta.version })
            }
            Some(_) => PutMode::Overwrite,
        };
        match self.0.store.put_opts(path, json.clone().into(), mode.into()).await {
            Ok(_) => Ok(true),
            Err(object_store::Error::AlreadyExists { .. } | object_store::Error::Precondition { .. }) => Ok(false),
            // A server with no conditional writes can still serve one run at a time.
            Err(error) if matches!(Refusal::within(&error), Some(Refusal::NotImplemented)) => {
                Upload::put(&self.0, path.clone(), json).await.map(|()| true)
            }
            Err(error) => Err(self.0.failure("write", path, error)),
        }
    }

    /// The file is replaced under a lock on it, which dies with its process.
    async fn swap_file(&self, path: &Path, version: Option<Version>, json: Bytes) -> Result<bool> {
        let local = self.0.local(path);
        let Some(version) = version else {
            return match Upload::put_if_absent(&self.0, path.clone(), json.clone()).await {
                // Not every file system has hard links.
                Err(_) if !local.exists() => Upload::put(&self.0, path.clone(), json).await.map(|()| true),
                Err(_) => Ok(false),
                created => created,
            };
        };
        // NFS locks only a file that is open for writing.
        let opened = fs::OpenOptions::new().write(true).open(&local).or_else(|_| fs::File::open(&local));
        let Ok(locked) = opened else { return Ok(false) };
        let is_busy = matches!(locked.try_lock(), Err(TryLockError::WouldBlock));
        if is_busy || self.0.get(path).await? != Some(version.json) {
            return Ok(false);
        }
        let siblings = self.0.list_folder(&path.parent().unwrap_or_default()).await?.objects;
        let is_leftover = |file: &Path| file.filename().and_then(unhidden) == path.filename();
        remove_abandoned(&self.0, &Vec::from_iter(siblings.into_iter().map(|it| it.location).filter(is_leftover)));
        Upload::put(&self.0, path.clone(), json).await.map(|()| true)
    }
}
