//! A file that no reader can see until it is published: an unfinished multipart upload, or a hidden file.

use std::{
    collections::{BTreeMap, VecDeque},
    fs::{self, TryLockError},
    io::{self, ErrorKind, Write},
    path::PathBuf,
    sync::Arc,
};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use object_store::{
    MultipartId, ObjectStoreExt, PutMode, PutPayload,
    multipart::{MultipartStore, PartId},
    path::Path,
};
use serde::{Deserialize, Serialize};
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    task::{JoinSet, spawn_blocking},
};
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use crate::storage::{self, Storage};

/// The least that S3 takes. It doubles every thousand parts, so that S3's 10,000 parts hold its largest object.
const PART_BYTES: usize = 5 << 20;
const MOST_PARTS: usize = 10_000;
const PARTS_AT_ONCE: usize = 2;
pub const UNKNOWN_OUTCOME: &str = "it is not known whether the commit took effect";
const HIDDEN_ENDING: &str = ".unfinished";

/// How many hidden files stay open. Any more are opened for each write, as a process may have only 1,024 files open.
static OPEN_FILES: Semaphore = Semaphore::const_new(128);

/// What it takes to publish an upload, or to abort it.
#[derive(Clone)]
pub struct Unpublished {
    pub storage: Arc<Storage>,
    pub path: Path,
    pub size: u64,
    /// Of its bytes, once it is finished.
    pub checksum: u64,
    /// The ETag of the file that has this name until then.
    pub replaces: Option<String>,
    place: Place,
}

/// The same, for another process. It is stored.
#[derive(Serialize, Deserialize)]
pub struct StagedFile {
    /// Under the output's prefix.
    path: String,
    size: u64,
    replaces: Option<String>,
    /// The upload's id, or the hidden file's name.
    id: String,
    parts: Vec<String>,
}

#[derive(Clone)]
enum Place {
    Remote { store: Arc<dyn MultipartStore>, id: MultipartId, parts: BTreeMap<usize, PartId> },
    Local { hidden: PathBuf, made_folders: usize, held: Option<Arc<Held>> },
}

/// A hidden file that is open and locked, which tells other runs that its writer is alive.
struct Held {
    file: fs::File,
    _permit: SemaphorePermit<'static>,
}

pub struct Upload {
    pub unpublished: Unpublished,
    /// Less than a part.
    waiting: VecDeque<Bytes>,
    started: usize,
    checksum: Box<Xxh3>,
    sending: JoinSet<object_store::Result<(usize, PartId)>>,
}

/// The name of the file that a hidden one was to become.
pub fn unhidden(name: &str) -> Option<&str> {
    Some(name.strip_prefix('.')?.strip_suffix(HIDDEN_ENDING)?.rsplit_once('.')?.0)
}

/// Removes the hidden files that no living run holds, as far as it can.
pub fn remove_abandoned(storage: &Storage, hidden: &[Path]) {
    for path in hidden.iter().filter(|_| storage.multipart.is_none()).map(|path| storage.local(path)) {
        let is_held = |file: fs::File| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock));
        if !fs::File::open(&path).is_ok_and(is_held) {
            drop(fs::remove_file(path));
        }
    }
}

impl Upload {
    pub async fn start(storage: &Arc<Storage>, path: Path) -> Result<Upload> {
        let place = match storage.multipart.clone() {
            Some(store) => {
                let id = store.create_multipart(&path).await.map_err(|error| storage.failure("write", &path, error))?;
                Place::Remote { store, id, parts: BTreeMap::new() }
            }
            None => {
                let unique = xxh3_64(format!("{} {}", std::process::id(), jiff::Timestamp::now()).as_bytes());
                let name = format!(".{}.{unique:x}{HIDDEN_ENDING}", path.filename().unwrap_or_default());
                let hidden = storage.local(&path).with_file_name(name);
                let folder = hidden.parent().context("a file has no folder")?;
                let made_folders = folder.ancestors().take_while(|folder| !folder.exists()).count();
                let file = fs::create_dir_all(folder).and_then(|()| fs::File::create_new(&hidden));
                let file = file.with_context(|| format!("cannot write in {}", folder.display()))?;
                // Not every file system has locks.
                drop(file.try_lock());
                let held = OPEN_FILES.try_acquire().ok().map(|_permit| Arc::new(Held { file, _permit }));
                Place::Local { hidden, made_folders, held }
            }
        };
        let unpublished = Unpublished { storage: storage.clone(), path, size: 0, checksum: 0, replaces: None, place };
        Ok(Upload {
            unpublished,
            waiting: VecDeque::new(),
            started: 0,
            checksum: Box::default(),
            sending: JoinSet::new(),
        })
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
        blocks.iter().for_each(|block| self.checksum.update(block));
        if blocks.is_empty() {
            return Ok(());
        }
        if self.unpublished.is_local() {
            let write = move |mut file: &fs::File| blocks.iter().try_for_each(|block| file.write_all(block));
            return self.unpublished.with_file(write).await;
        }
        self.waiting.extend(blocks);
        loop {
            let size = self.unpublished.storage.part_bytes.unwrap_or(PART_BYTES << (self.started / 1000));
            if self.waiting.iter().map(Bytes::len).sum::<usize>() < size {
                return Ok(());
            }
            self.send_part(size).await?;
        }
    }

    /// Afterwards every byte is stored, and only publishing is left.
    pub async fn finish(mut self) -> Result<Unpublished> {
        if self.unpublished.is_local() {
            self.unpublished.with_file(fs::File::sync_all).await?;
        } else if !self.waiting.is_empty() {
            self.send_part(usize::MAX).await?;
        }
        self.wait_for_parts(0).await?;
        self.unpublished.checksum = self.checksum.digest();
        Ok(self.unpublished)
    }

    async fn send_part(&mut self, mut room: usize) -> Result<()> {
        ensure!(
            self.started < MOST_PARTS,
            "{}: it is too large; raise the Store's part_size_mib",
            self.unpublished.cannot_write()
        );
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
    pub fn stage(&self, prefix: &Path) -> StagedFile {
        let (id, parts) = match &self.place {
            Place::Remote { id, parts, .. } => (id.clone(), parts.values().map(|it| it.content_id.clone()).collect()),
            Place::Local { hidden, .. } => (hidden.file_name().unwrap_or_default().display().to_string(), Vec::new()),
        };
        let path = storage::relative(prefix, &self.path).into();
        StagedFile { path, size: self.size, replaces: self.replaces.clone(), id, parts }
    }

    pub fn restore(storage: &Arc<Storage>, prefix: &Path, staged: StagedFile) -> Result<Unpublished> {
        let StagedFile { path, size, replaces, id, parts } = staged;
        let path = storage::join(prefix, &path)?;
        let place = match storage.multipart.clone() {
            Some(store) => {
                let parts = parts.into_iter().map(|content_id| PartId { content_id }).enumerate().collect();
                Place::Remote { store, id, parts }
            }
            None => {
                let hidden = storage.local(&path).with_file_name(id.replace('/', "_"));
                Place::Local { hidden, made_folders: 0, held: None }
            }
        };
        Ok(Unpublished { storage: storage.clone(), path, size, checksum: 0, replaces, place })
    }

    pub async fn publish(&self) -> Result<()> {
        ensure!(self.try_publish().await?, "{}: it was removed before it was finished; run again", self.cannot_write());
        Ok(())
    }

    /// False if the upload is gone. An earlier request, or another run, may have published it, and then that counts.
    pub async fn try_publish(&self) -> Result<bool> {
        let failure = match &self.place {
            Place::Remote { store, id, parts } => {
                match store.complete_multipart(&self.path, id, parts.values().cloned().collect()).await {
                    Ok(_) => return Ok(true),
                    Err(object_store::Error::NotFound { .. }) => None,
                    // Azure has no upload to miss, only its blocks.
                    Err(error) if error.to_string().contains("InvalidBlockList") => None,
                    Err(error) => Some(self.storage.failure("publish", &self.path, error)),
                }
            }
            Place::Local { .. } => match self.reveal(|hidden, visible| fs::rename(hidden, visible)).await {
                Err(error) if error.kind() == ErrorKind::NotFound => None,
                revealed => return revealed.map(|()| true).with_context(|| self.cannot_write()),
            },
        };
        // A listing may give an ETag without its quotes.
        let bare = |tag: &Option<String>| tag.as_ref().map(|tag| tag.replace('"', ""));
        match (self.storage.head(&self.path).await, failure) {
            (Ok(Some(file)), _) if file.size == self.size && bare(&file.e_tag) != bare(&self.replaces) => Ok(true),
            (Ok(_), None) => Ok(false),
            (Ok(_), Some(failure)) => Err(failure),
            (Err(error), failure) => Err(failure.unwrap_or(error).context(UNKNOWN_OUTCOME)),
        }
    }

    pub fn made_folders(&self) -> usize {
        if let Place::Local { made_folders, .. } = self.place { made_folders } else { 0 }
    }

    fn is_local(&self) -> bool {
        matches!(self.place, Place::Local { .. })
    }

    /// Works at the end of the hidden file, on a thread that may block.
    async fn with_file(&self, work: impl FnOnce(&fs::File) -> io::Result<()> + Send + 'static) -> Result<()> {
        let Place::Local { hidden, held, .. } = self.place.clone() else { return Ok(()) };
        let working = spawn_blocking(move || match held {
            Some(held) => work(&held.file),
            None => work(&fs::OpenOptions::new().append(true).open(hidden)?),
        });
        working.await?.with_context(|| self.cannot_write())
    }

    /// Gives a hidden file its name, durably.
    async fn reveal(&self, name: fn(&PathBuf, &PathBuf) -> io::Result<()>) -> io::Result<()> {
        let Place::Local { hidden, made_folders, .. } = self.place.clone() else {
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
        drop(self.try_abort().await)
    }

    pub async fn try_abort(&self) -> Result<()> {
        match &self.place {
            Place::Remote { store, id, .. } => {
                let aborted = store.abort_multipart(&self.path, id).await;
                aborted.map_err(|error| self.storage.failure("abort an upload to", &self.path, error))
            }
            Place::Local { hidden, made_folders, .. } => {
                drop(fs::remove_file(hidden));
                drop(hidden.ancestors().skip(1).take(*made_folders).try_for_each(fs::remove_dir));
                Ok(())
            }
        }
    }

    fn cannot_write(&self) -> String {
        format!("cannot write {}", self.storage.show(&self.path))
    }
}
