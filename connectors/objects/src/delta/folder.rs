//! A table's `_delta_log`: which versions there are, and their entries.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use futures::TryStreamExt;
use object_store::{ObjectMeta, path::Path};
use serde_json::Value;

use super::action::Action;
use crate::{
    destination::{UNKNOWN_OUTCOME, Upload, naming},
    lake::place::Place,
};

pub const NAME: &str = naming::DELTA_LOG;
pub const LAST_CHECKPOINT: &str = "_last_checkpoint";
const CONFLICT_TRIES: usize = 20;
const CONFLICT_PAUSE: Duration = Duration::from_millis(250);

pub struct Folder {
    /// The table's.
    pub place: Place,
}

#[derive(Default)]
pub struct Listing {
    pub commits: BTreeMap<u64, ObjectMeta>,
    /// Those that have all of their parts.
    pub checkpoints: BTreeSet<u64>,
    /// Whatever is named after a version.
    pub files: Vec<(u64, Path)>,
}

impl Listing {
    fn since_checkpoint(&self) -> impl Iterator<Item = (&u64, &ObjectMeta)> {
        self.commits.range(self.checkpoints.last().map_or(0, |version| version + 1)..)
    }
}

impl Folder {
    pub fn path(&self, name: &str) -> Path {
        self.place.folder.clone().join(NAME).join(name)
    }

    /// From the version `first` on.
    pub async fn list(&self, first: u64) -> Result<Listing> {
        let (folder, store) = (self.place.folder.clone().join(NAME), &self.place.storage.store);
        let listed = match first {
            0 => store.list(Some(&folder)),
            _ => store.list_with_offset(Some(&folder), &self.path(&format!("{first:020}"))),
        };
        let listed =
            listed.try_collect::<Vec<_>>().await.map_err(|it| self.place.storage.failure("list", &folder, it))?;
        let (mut listing, mut parts) = (Listing::default(), BTreeMap::<_, usize>::new());
        for meta in listed {
            let name = meta.location.as_ref().get(folder.as_ref().len() + 1..).unwrap_or_default().to_string();
            let words = Vec::from_iter(name.split('.'));
            let Some(version) = words[0].parse::<u64>().ok().filter(|_| words[0].len() == 20) else { continue };
            listing.files.push((version, meta.location.clone()));
            match words[1..] {
                ["json"] => drop(listing.commits.insert(version, meta)),
                ["checkpoint", "parquet"] | ["checkpoint", _, "json" | "parquet"] => {
                    _ = listing.checkpoints.insert(version)
                }
                ["checkpoint", _, total, "parquet"] => {
                    *parts.entry((version, total.parse().unwrap_or(0))).or_default() += 1
                }
                _ => {}
            }
        }
        let complete = parts.into_iter().filter(|((_, total), parts)| parts == total);
        listing.checkpoints.extend(complete.map(|((version, _), _)| version));
        Ok(listing)
    }

    /// The version that `_last_checkpoint` names. It is only a hint.
    pub async fn last_checkpoint(&self) -> Result<Option<u64>> {
        let hint = self.place.storage.get(&self.path(LAST_CHECKPOINT)).await?;
        Ok(hint.and_then(|json| serde_json::from_slice::<Value>(&json).ok()?["version"].as_u64()))
    }

    /// The latest version and its entry, with one request if the version `known` is still there. None if there is no table.
    pub async fn latest(&self, known: Option<u64>) -> Result<Option<(u64, Option<ObjectMeta>)>> {
        let first = match known {
            Some(known) => known,
            None => self.last_checkpoint().await?.unwrap_or(0),
        };
        let mut listing = self.list(first).await?;
        if first > 0 && listing.commits.is_empty() {
            listing = self.list(0).await?;
        }
        // The kernel would take it for a commit that changes nothing.
        if let Some((_, empty)) = listing.since_checkpoint().find(|(_, entry)| entry.size == 0) {
            bail!("{} is empty", self.place.storage.show(&empty.location));
        }
        let version = listing.commits.keys().last().max(listing.checkpoints.last()).copied();
        Ok(version.map(|version| (version, listing.commits.remove(&version))))
    }

    /// Names an entry that is missing or damaged, which the kernel does not.
    pub async fn check_entries(&self, latest: u64) -> Result<()> {
        let first = self.list(0).await?.checkpoints.range(..=latest).last().map_or(0, |version| version + 1);
        for version in first..=latest {
            self.entry(version).await?;
        }
        Ok(())
    }

    pub async fn entry(&self, version: u64) -> Result<Vec<Action>> {
        let path = self.entry_path(version);
        let shown = self.place.storage.show(&path);
        let json = self.place.storage.get(&path).await?.with_context(|| format!("{shown} is missing from its log"))?;
        let actions = serde_json::Deserializer::from_slice(&json).into_iter().collect::<Result<Vec<_>, _>>();
        let actions = actions.with_context(|| format!("{shown} is damaged"))?;
        ensure!(!actions.is_empty(), "{shown} is empty");
        Ok(actions)
    }

    /// False if another writer has taken the version. After an error, it may or may not be committed.
    pub async fn commit(&self, version: u64, entry: Bytes) -> Result<bool> {
        let path = self.entry_path(version);
        for _ in 0..CONFLICT_TRIES {
            let failure = match Upload::put_if_absent(&self.place.storage, path.clone(), entry.clone()).await {
                Ok(true) => return Ok(true),
                refused => refused.err(),
            };
            // A request whose answer was lost is sent again, and conflicts with itself, even while it is under way.
            match (self.place.storage.get(&path).await, failure) {
                (Ok(Some(found)), _) => return Ok(found == entry),
                (Ok(None), None) => tokio::time::sleep(CONFLICT_PAUSE).await,
                (Ok(None), Some(failure)) => return Err(failure),
                (Err(error), failure) => return Err(failure.unwrap_or(error).context(UNKNOWN_OUTCOME)),
            }
        }
        bail!("{} can be neither written nor read", self.place.storage.show(&path))
    }

    /// Tries to write an entry again as it is.
    pub async fn overwrites(&self, version: u64, entry: Bytes) -> Result<bool> {
        Upload::put_if_absent(&self.place.storage, self.entry_path(version), entry).await
    }

    fn entry_path(&self, version: u64) -> Path {
        self.path(&format!("{version:020}.json"))
    }
}
