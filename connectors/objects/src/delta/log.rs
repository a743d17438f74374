//! A table's `_delta_log`: which versions there are, and what one of them holds.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::{ObjectMeta, path::Path};
use serde_json::{Value, json};

use super::{action::Action, checkpoint, snapshot::Snapshot};
use crate::{
    destination::{UNKNOWN_OUTCOME, Upload, naming},
    format::Options,
    storage::{REQUESTS_AT_ONCE, Storage},
};

pub const FOLDER: &str = naming::DELTA_LOG;
pub const LAST_CHECKPOINT: &str = "_last_checkpoint";
const CONFLICT_TRIES: usize = 20;
const CONFLICT_PAUSE: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct Log {
    pub storage: Arc<Storage>,
    /// The table's.
    pub folder: Path,
}

#[derive(Default)]
pub struct Listing {
    pub commits: BTreeMap<u64, ObjectMeta>,
    /// Those that have all of their parts.
    pub checkpoints: BTreeMap<u64, Vec<ObjectMeta>>,
    /// Whatever is named after a version.
    pub files: Vec<(u64, Path)>,
}

impl Log {
    pub fn path(&self, name: &str) -> Path {
        self.folder.clone().join(FOLDER).join(name)
    }

    pub fn show(&self) -> String {
        format!("the Delta table {}", self.storage.show(&self.folder))
    }

    /// From the version `first` on.
    pub async fn list(&self, first: u64) -> Result<Listing> {
        let (folder, store) = (self.folder.clone().join(FOLDER), &self.storage.store);
        let listed = match first {
            0 => store.list(Some(&folder)),
            _ => store.list_with_offset(Some(&folder), &self.path(&format!("{first:020}"))),
        };
        let listed = listed.try_collect::<Vec<_>>().await.map_err(|it| self.storage.failure("list", &folder, it))?;
        let (mut listing, mut parts) = (Listing::default(), BTreeMap::<_, Vec<_>>::new());
        for meta in listed {
            let name = meta.location.as_ref().get(folder.as_ref().len() + 1..).unwrap_or_default().to_string();
            let words = Vec::from_iter(name.split('.'));
            let Some(version) = words[0].parse::<u64>().ok().filter(|_| words[0].len() == 20) else { continue };
            listing.files.push((version, meta.location.clone()));
            match words[1..] {
                ["json"] => drop(listing.commits.insert(version, meta)),
                ["checkpoint", "parquet"] => parts.entry((version, 1)).or_default().push(meta),
                ["checkpoint", _, total, "parquet"] => {
                    parts.entry((version, total.parse().unwrap_or(0))).or_default().push(meta)
                }
                ["checkpoint", _, "json" | "parquet"] => bail!("it uses v2Checkpoint, which is not supported"),
                _ => {}
            }
        }
        let complete = parts.into_iter().filter(|((_, total), parts)| parts.len() == *total);
        listing.checkpoints.extend(complete.map(|((version, _), parts)| (version, parts)));
        Ok(listing)
    }

    /// The version that `_last_checkpoint` names. It is only a hint.
    pub async fn last_checkpoint(&self) -> Result<Option<u64>> {
        let hint = self.storage.get(&self.path(LAST_CHECKPOINT)).await?;
        Ok(hint.and_then(|json| serde_json::from_slice::<Value>(&json).ok()?["version"].as_u64()))
    }

    pub async fn write_checkpoint(&self, snapshot: &Snapshot, options: &Options) -> Result<()> {
        let (file, size) = checkpoint::encode(snapshot, options)?;
        let path = self.path(&format!("{:020}.checkpoint.parquet", snapshot.version));
        let is_ours = Upload::put_if_absent(&self.storage, path, file.into()).await?;
        if is_ours && self.last_checkpoint().await? < Some(snapshot.version) {
            let hint = json!({"version": snapshot.version, "size": size}).to_string();
            Upload::put(&self.storage, self.path(LAST_CHECKPOINT), hint.into()).await?;
        }
        Ok(())
    }

    /// None if there is no table.
    pub async fn latest(&self) -> Result<Option<Snapshot>> {
        let first = self.last_checkpoint().await?.unwrap_or(0);
        let mut listing = self.list(first).await?;
        if first > 0 && listing.checkpoints.is_empty() {
            listing = self.list(0).await?;
        }
        let Some(version) = listing.commits.keys().last().max(listing.checkpoints.keys().last()) else {
            return Ok(None);
        };
        self.at(&listing, *version).await.map(Some)
    }

    /// As [`latest`](Self::latest), with one request if `known` is still that.
    pub async fn refresh(&self, known: Option<Snapshot>) -> Result<Option<Snapshot>> {
        match known {
            Some(known) if self.list(known.version).await?.commits.pop_last().map(|it| it.1) == known.entry => {
                Ok(Some(known))
            }
            _ => self.latest().await,
        }
    }

    pub async fn at(&self, listing: &Listing, version: u64) -> Result<Snapshot> {
        let mut snapshot = Snapshot { version, entry: listing.commits.get(&version).cloned(), ..Snapshot::default() };
        if let Some((at, parts)) = listing.checkpoints.range(..=version).next_back() {
            snapshot.checkpoint = Some(*at);
            snapshot = checkpoint::read(&self.storage, parts.clone(), snapshot).await?;
        }
        // By number, since a listing may miss an entry that is made meanwhile.
        let versions = stream::iter(snapshot.checkpoint.map_or(0, |at| at + 1)..=version);
        let mut entries = versions.map(|version| self.entry(version)).buffered(REQUESTS_AT_ONCE);
        while let Some(mut actions) = entries.try_next().await? {
            actions.sort_by_key(|action| action.add.is_some());
            actions.into_iter().for_each(|action| snapshot.apply(action));
        }
        let is_whole = snapshot.protocol.min_reader_version > 0 && !snapshot.metadata.schema_string.is_empty();
        ensure!(is_whole, "its log has no protocol or no schema");
        Ok(snapshot)
    }

    pub async fn entry(&self, version: u64) -> Result<Vec<Action>> {
        let path = self.entry_path(version);
        let shown = self.storage.show(&path);
        let json = self.storage.get(&path).await?.with_context(|| format!("{shown} is missing from its log"))?;
        let actions = serde_json::Deserializer::from_slice(&json).into_iter().collect::<Result<Vec<_>, _>>();
        let actions = actions.with_context(|| format!("{shown} is damaged"))?;
        ensure!(!actions.is_empty(), "{shown} is empty");
        Ok(actions)
    }

    /// False if another writer has taken the version. After an error, it may or may not be committed.
    pub async fn commit(&self, version: u64, entry: Bytes) -> Result<bool> {
        let path = self.entry_path(version);
        for _ in 0..CONFLICT_TRIES {
            let failure = match Upload::put_if_absent(&self.storage, path.clone(), entry.clone()).await {
                Ok(true) => return Ok(true),
                refused => refused.err(),
            };
            // A request whose answer was lost is sent again, and conflicts with itself, even while it is under way.
            match (self.storage.get(&path).await, failure) {
                (Ok(Some(found)), _) => return Ok(found == entry),
                (Ok(None), None) => tokio::time::sleep(CONFLICT_PAUSE).await,
                (Ok(None), Some(failure)) => return Err(failure),
                (Err(error), failure) => return Err(failure.unwrap_or(error).context(UNKNOWN_OUTCOME)),
            }
        }
        bail!("{} can be neither written nor read", self.storage.show(&path))
    }

    /// Tries to write an entry again as it is.
    pub async fn overwrites(&self, version: u64, entry: Bytes) -> Result<bool> {
        Upload::put_if_absent(&self.storage, self.entry_path(version), entry).await
    }

    fn entry_path(&self, version: u64) -> Path {
        self.path(&format!("{version:020}.json"))
    }
}
