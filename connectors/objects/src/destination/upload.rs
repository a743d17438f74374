//! A file that no reader can see until it is published: an unfinished multipart upload, or a hidden file.

use std::{
    collections::{BTreeMap, VecDeque},
    fs,
    io::{ErrorKind, Write},
    path::PathBuf,
    sync::Arc,
};

use anyhow::{Context, Result};
use bytes::Bytes;
use object_store::{
    MultipartId, ObjectStoreExt, PutMode, PutPayload,
    multipart::{MultipartStore, PartId},
    path::Path,
};
use tokio::task::{JoinSet, spawn_blocking};
use xxhash_rust::xxh3::xxh3_64;

use crate::storage::Storage;

/// The least that S3 takes. It doubles every thousand parts, so that S3's 10,000 parts hold its largest object.
const PART_BYTES: usize = 5 << 20;
const PARTS_AT_ONCE: usize = 2;
const HIDDEN_ENDING: &str = ".unfinished";

/// What it takes to publish an upload, or to abort it.
#[derive(Clone)]
pub struct Unpublished {
    pub storage: Arc<Storage>,
    pub path: Path,
    pub size: u64,
    place: Place,
}

#[derive(Clone)]
enum Place {
    Remote { store: Arc<dyn MultipartStore>, id: MultipartId, parts: BTreeMap<usize, PartId> },
    Local { hidden: PathBuf, made_folders: usize },
}

pub struct Upload {
    pub unpublished: Unpublished,
    file: Option<Arc<fs::File>>,
    /// Less than a part.
    waiting: VecDeque<Bytes>,
    started: usize,
    sending: JoinSet<object_store::Result<(usize, PartId)>>,
}

/// The name of the file that a hidden one was to become.
pub fn unhidden(name: &str) -> Option<&str> {
    Some(name.strip_prefix('.')?.strip_suffix(HIDDEN_ENDING)?.rsplit_once('.')?.0)
}

impl Upload {
    pub async fn start(storage: &Arc<Storage>, path: Path) -> Result<Upload> {
        let (place, file) = match storage.multipart.clone() {
            Some(store) => {
                let id = store.create_multipart(&path).await.map_err(|error| storage.failure("write", &path, error))?;
                (Place::Remote { store, id, parts: BTreeMap::new() }, None)
            }
            None => {
                let unique = xxh3_64(format!("{} {}", std::process::id(), jiff::Timestamp::now()).as_bytes());
                let name = format!(".{}.{unique:x}{HIDDEN_ENDING}", path.filename().unwrap_or_default());
                let hidden = storage.local(&path).with_file_name(name);
                let folder = hidden.parent().context("a file has no folder")?;
                let made_folders = folder.ancestors().take_while(|folder| !folder.exists()).count();
                let file = fs::create_dir_all(folder).and_then(|()| fs::File::create_new(&hidden));
                let file = file.with_context(|| format!("cannot write in {}", folder.display()))?;
                (Place::Local { hidden, made_folders }, Some(Arc::new(file)))
            }
        };
        let unpublished = Unpublished { storage: storage.clone(), path, size: 0, place };
        Ok(Upload { unpublished, file, waiting: VecDeque::new(), started: 0, sending: JoinSet::new() })
    }

    /// Writes and publishes a small file.
    pub async fn put(storage: &Arc<Storage>, path: Path, content: Bytes) -> Result<()> {
        if storage.multipart.is_some() {
            return storage
                .store
                .put(&path, content.into())
                .await
                .map(drop)
                .map_err(|it| storage.failure("write", &path, it));
        }
        let mut upload = Upload::start(storage, path).await?;
        upload.append(vec![content]).await?;
        upload.finish().await?.publish().await
    }

    /// As [`put`](Self::put), unless the file exists. Of several that try at once, one is told true.
    pub async fn put_if_absent(storage: &Arc<Storage>, path: Path, content: Bytes) -> Result<bool> {
        if storage.multipart.is_some() {
            return match storage.store.put_opts(&path, content.into(), PutMode::Create.into()).await {
                Err(object_store::Error::AlreadyExists { .. } | object_store::Error::Precondition { .. }) => Ok(false),
                put => put.map(|_| true).map_err(|error| storage.failure("write", &path, error)),
            };
        }
        let mut upload = Upload::start(storage, path).await?;
        upload.append(vec![content]).await?;
        let file = upload.finish().await?;
        let linked = file.reveal(|hidden, visible| fs::hard_link(hidden, visible)).await;
        file.abort().await;
        match linked {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
            linked => linked.map(|()| true).with_context(|| file.cannot_write()),
        }
    }

    pub async fn append(&mut self, blocks: Vec<Bytes>) -> Result<()> {
        self.unpublished.size += blocks.iter().map(|block| block.len() as u64).sum::<u64>();
        if blocks.is_empty() {
            return Ok(());
        }
        if let Some(file) = self.file.clone() {
            let written = spawn_blocking(move || blocks.iter().try_for_each(|block| file.as_ref().write_all(block)));
            return written.await?.with_context(|| self.unpublished.cannot_write());
        }
        self.waiting.extend(blocks);
        loop {
            let size = PART_BYTES << (self.started / 1000);
            if self.waiting.iter().map(Bytes::len).sum::<usize>() < size {
                return Ok(());
            }
            self.send_part(size).await?;
        }
    }

    /// Afterwards every byte is stored, and only publishing is left.
    pub async fn finish(mut self) -> Result<Unpublished> {
        if let Some(file) = self.file.take() {
            spawn_blocking(move || file.sync_all()).await?.with_context(|| self.unpublished.cannot_write())?;
        } else if !self.waiting.is_empty() {
            self.send_part(usize::MAX).await?;
        }
        self.wait_for_parts(0).await?;
        Ok(self.unpublished)
    }

    async fn send_part(&mut self, mut room: usize) -> Result<()> {
        self.wait_for_parts(PARTS_AT_ONCE - 1).await?;
        let mut part = Vec::new();
        while let Some(mut block) = self.waiting.pop_front() {
            part.push(block.split_to(room.min(block.len())));
            room -= part[part.len() - 1].len();
            if !block.is_empty() {
                self.waiting.push_front(block);
                break;
            }
        }
        if let Place::Remote { store, id, .. } = &self.unpublished.place {
            let (store, id, path, index) = (store.clone(), id.clone(), self.unpublished.path.clone(), self.started);
            let payload = PutPayload::from_iter(part.into_iter().filter(|block| !block.is_empty()));
            self.sending.spawn(async move { Ok((index, store.put_part(&path, &id, index, payload).await?)) });
            self.started += 1;
        }
        Ok(())
    }

    async fn wait_for_parts(&mut self, left: usize) -> Result<()> {
        let Unpublished { storage, path, place: Place::Remote { parts, .. }, .. } = &mut self.unpublished else {
            return Ok(());
        };
        while self.sending.len() > left {
            let sent = self.sending.join_next().await.transpose()?.transpose();
            parts.extend(sent.map_err(|error| storage.failure("write", path, error))?);
        }
        Ok(())
    }
}

impl Unpublished {
    pub async fn publish(&self) -> Result<()> {
        match &self.place {
            Place::Remote { store, id, parts } => {
                let completed = store.complete_multipart(&self.path, id, parts.values().cloned().collect()).await;
                completed.map(drop).map_err(|error| self.storage.failure("publish", &self.path, error))
            }
            Place::Local { .. } => {
                self.reveal(|hidden, visible| fs::rename(hidden, visible)).await.with_context(|| self.cannot_write())
            }
        }
    }

    /// Gives a hidden file its name, durably.
    async fn reveal(&self, name: fn(&PathBuf, &PathBuf) -> std::io::Result<()>) -> std::io::Result<()> {
        let Place::Local { hidden, made_folders } = self.place.clone() else {
            return Err(ErrorKind::Unsupported.into());
        };
        let visible = self.storage.local(&self.path);
        let naming = spawn_blocking(move || {
            name(&hidden, &visible)?;
            visible.ancestors().skip(1).take(1 + made_folders).try_for_each(|folder| fs::File::open(folder)?.sync_all())
        });
        naming.await?
    }

    /// It does nothing to a file that has been published.
    pub async fn abort(&self) {
        match &self.place {
            Place::Remote { store, id, .. } => drop(store.abort_multipart(&self.path, id).await),
            Place::Local { hidden, made_folders } => {
                drop(fs::remove_file(hidden));
                drop(hidden.ancestors().skip(1).take(*made_folders).try_for_each(fs::remove_dir));
            }
        }
    }

    fn cannot_write(&self) -> String {
        format!("cannot write {}", self.storage.show(&self.path))
    }
}
