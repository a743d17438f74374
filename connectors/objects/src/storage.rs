//! A bucket, a container or a directory.

use std::{
    io::{self, Read},
    ops::Range,
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Component, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, anyhow, ensure};
use bytes::{Buf, Bytes};
use datakit_connector::{
    Cause, Diagnosed, Environment, Settings,
    progress::{Share, note_movement},
};
use datakit_connector_cloud::{self as cloud, Access, Lender, OddKeys, Patient, Refusal};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::{
    GetOptions, ListResult, ObjectMeta, ObjectStore, ObjectStoreExt, local::LocalFileSystem, multipart::MultipartStore,
    path::Path,
};
use tokio::runtime::Handle;
use url::Url;

/// Where files are kept.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    S3,
    Gcs,
    Azure,
    File,
}

/// The URL of a file or a folder, as Hadoop and Iceberg write it: with nothing percent-encoded.
pub struct Location<'a> {
    pub kind: Kind,
    /// Or the container. Empty for a file system.
    pub bucket: &'a str,
    /// Azure's.
    pub account: &'a str,
    path: &'a str,
}

impl Location<'_> {
    pub fn parse(url: &str) -> Option<Location<'_>> {
        if let Some(path) = Some(url.strip_prefix("file:").unwrap_or(url)).filter(|path| path.starts_with('/')) {
            return Some(Location { kind: Kind::File, bucket: "", account: "", path });
        }
        let (scheme, rest) = url.split_once("://")?;
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (bucket, host) = authority.split_once('@').unwrap_or((authority, ""));
        let kind = match scheme {
            "s3" | "s3a" | "s3n" => Kind::S3,
            "gs" => Kind::Gcs,
            "abfs" | "abfss" | "wasb" | "wasbs" => Kind::Azure,
            _ => return None,
        };
        Some(Location { kind, bucket, account: host.split('.').next()?, path })
    }
}

/// R2 wants every part of an upload but the last to have one size. Its 10,000 parts then hold 156 GiB.
const R2_PART_MIB: usize = 16;
/// The most that a file is read ahead by.
pub const BLOCK_BYTES: u64 = 4 << 20;
pub const REQUESTS_AT_ONCE: usize = 16;

pub struct Storage {
    pub store: Arc<dyn ObjectStore>,
    /// None for a file system.
    pub multipart: Option<Arc<dyn MultipartStore>>,
    /// The bucket or container. Empty for a file system.
    pub bucket: String,
    /// The Store's own `path`.
    root: Path,
    pub kind: Kind,
    /// Set if the parts of an upload may not grow.
    pub part_bytes: Option<usize>,
    pub odd_keys: OddKeys,
}

impl Storage {
    pub fn open(
        kind: Kind,
        settings: &Settings,
        environment: &Environment,
        lender: Option<Arc<dyn Lender>>,
    ) -> Result<Storage> {
        fn both<S: ObjectStore + MultipartStore>(store: S) -> (Arc<dyn ObjectStore>, Option<Arc<dyn MultipartStore>>) {
            let store = Arc::new(store);
            (store.clone(), Some(store))
        }
        let access = Access { settings, environment, connector: Patient::new(settings, environment)?, lender };
        let odd_keys = access.connector.odd_keys.clone();
        let (store, multipart) = match kind {
            Kind::S3 => both(cloud::s3(access)?),
            Kind::Gcs => both(cloud::gcs(access)?),
            Kind::Azure => both(cloud::azure(access)?),
            Kind::File => (Arc::new(LocalFileSystem::new()) as _, None),
        };
        let path = settings.text(&["path"]).unwrap_or_default();
        ensure!(
            !path.contains("{{"),
            "spec.connection.path has a {{{{variable}}}}, but the built-in connector names its own files; give only a directory"
        );
        let root = if kind == Kind::File { absolute(&path)? } else { path };
        let bucket = settings.text(&["bucket", "container"]).filter(|_| kind != Kind::File).unwrap_or_default();
        let is_r2 = settings.text(&["endpoint"]).is_some_and(|it| it.contains(".r2.cloudflarestorage.com"));
        let part_mib = settings.count(&["part_size_mib"])?.or(is_r2.then_some(R2_PART_MIB));
        ensure!(
            part_mib.is_none_or(|it| (5..=5120).contains(&it)),
            "spec.connection.part_size_mib must be from 5 to 5120"
        );
        Ok(Storage {
            part_bytes: part_mib.map(|mebibytes| mebibytes << 20),
            odd_keys,
            store,
            multipart,
            bucket,
            root: join(&Path::default(), &root).context("spec.connection.path")?,
            kind,
        })
    }

    pub fn in_memory() -> Storage {
        let store = Arc::new(object_store::memory::InMemory::new());
        Storage {
            store,
            multipart: None,
            bucket: String::new(),
            root: Path::default(),
            kind: Kind::File,
            part_bytes: None,
            odd_keys: OddKeys::default(),
        }
    }

    pub fn under_root(&self, prefix: &str) -> Result<Path> {
        join(&self.root, prefix).context("the DataSet's prefix")
    }

    /// A volume that is not mounted would otherwise read as one with no files yet.
    pub fn check_root(&self) -> Result<()> {
        let is_there = self.kind != Kind::File || self.local(&self.root).is_dir();
        ensure!(is_there, "{} is not a directory; check the Store's path", self.show(&self.root));
        Ok(())
    }

    /// Where a file is, on a file system.
    pub fn local(&self, path: &Path) -> PathBuf {
        PathBuf::from(format!("/{path}"))
    }

    pub fn show(&self, path: impl AsRef<str>) -> String {
        let path = path.as_ref();
        match self.kind {
            Kind::S3 => format!("s3://{}/{path}", self.bucket),
            Kind::Gcs => format!("gs://{}/{path}", self.bucket),
            Kind::Azure => format!("az://{}/{path}", self.bucket),
            Kind::File => format!("/{path}"),
        }
    }

    /// None if the URL is of another bucket.
    pub fn path_of(&self, url: &str) -> Option<Path> {
        let location = Location::parse(url).filter(|it| it.kind == self.kind && it.bucket == self.bucket)?;
        join(&Path::default(), location.path).ok()
    }

    /// Percent-encoded, and with a slash at its end.
    pub fn url_of_folder(&self, folder: &Path) -> Result<Url> {
        let mut url = Url::parse(&if self.kind == Kind::File { "file:///".into() } else { self.show("") })?;
        let mut segments = url.path_segments_mut().map_err(|()| anyhow!("{} is no URL", self.show(folder)))?;
        segments.pop_if_empty().extend(folder.parts().map(|part| part.as_ref().to_string())).push("");
        drop(segments);
        Ok(url)
    }

    /// All of a small file. None if there is none.
    pub async fn get(&self, path: &Path) -> Result<Option<Bytes>> {
        match async { self.store.get(path).await?.bytes().await }.await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            found => found.map(Some).map_err(|error| self.failure("read", path, error)),
        }
    }

    /// None if there is no such file.
    pub async fn head(&self, path: &Path) -> Result<Option<ObjectMeta>> {
        match self.store.head(path).await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            found => found.map(Some).map_err(|error| self.failure("read", path, error)),
        }
    }

    /// The files and folders that are right in it.
    pub async fn list_folder(&self, folder: &Path) -> Result<ListResult> {
        self.store.list_with_delimiter(Some(folder)).await.map_err(|error| self.failure("list", folder, error))
    }

    /// The files at any depth.
    pub async fn list_all(&self, folder: &Path) -> Result<Vec<ObjectMeta>> {
        let files = self.store.list(Some(folder)).try_collect::<Vec<_>>().await;
        files.map_err(|error| self.failure("list", folder, error))
    }

    /// Whether the server has said enough of a file for a write to depend on its being unchanged.
    pub fn can_match(&self, file: &ObjectMeta) -> bool {
        if self.kind == Kind::Gcs { file.version.is_some() } else { file.e_tag.is_some() }
    }

    pub async fn delete(&self, path: &Path) -> Result<()> {
        match self.store.delete(path).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(self.failure("delete", path, error)),
        }
    }

    pub async fn delete_all(&self, paths: &[Path]) -> Result<()> {
        let deletes = Vec::from_iter(paths.iter().map(|path| self.delete(path)));
        stream::iter(deletes).buffer_unordered(REQUESTS_AT_ONCE).try_collect::<()>().await?;
        // A file system would keep the folders of partitions that have emptied.
        for file in paths.iter().filter(|_| self.multipart.is_none()).map(|path| self.local(path)) {
            let is_partition =
                |folder: &&std::path::Path| folder.file_name().is_some_and(|it| it.as_encoded_bytes().contains(&b'='));
            drop(file.ancestors().skip(1).take_while(is_partition).try_for_each(std::fs::remove_dir));
        }
        Ok(())
    }

    /// `action` completes "cannot".
    pub fn failure(&self, action: &str, path: &Path, error: object_store::Error) -> anyhow::Error {
        let said = error.to_string();
        let is_unavailable = matches!(Refusal::within(&error), Some(Refusal::Unavailable(_)));
        let cause = cloud::cause(&said).filter(|_| self.kind != Kind::File);
        let fix = match (&error, cause) {
            (object_store::Error::Precondition { .. }, _) => " (it changed during the run; run again)",
            _ if let Some(advice) = cloud::advice(&said) => advice,
            _ if is_unavailable => " (run again once it is back)",
            (_, Some(Cause::Bucket)) => " (check the Store's bucket or container)",
            (_, Some(Cause::Region)) => " (check the Store's region)",
            (_, Some(Cause::Address)) => " (check the Store's endpoint and credentials)",
            (_, Some(Cause::Denied)) if self.kind == Kind::S3 => {
                " (check the Store's credentials, and what they may do; some buckets need requester_pays: true)"
            }
            (_, Some(_)) => " (check the Store's credentials, and what they may do)",
            (_, None) => "",
        };
        // Its own text has all of its causes but the last.
        let root = anyhow::Error::from(error).root_cause().to_string();
        let root = if said.contains(&root) { String::new() } else { format!(": {root}") };
        let said = Vec::from_iter(said.split_whitespace()).join(" ");
        Diagnosed { cause, message: format!("cannot {action} {}{fix}: {said}{root}", self.show(path)) }.into()
    }
}

/// Keys are kept as they are, with no percent-encoding.
pub fn join(base: &Path, rest: &str) -> Result<Path> {
    let segments: Vec<_> =
        base.as_ref().split('/').chain(rest.split('/')).filter(|it| !["", "."].contains(it)).collect();
    Path::parse(segments.join("/")).map_err(|_| anyhow!("{rest:?} has .. or a control character; remove it"))
}

/// The reverse of [`join`].
pub fn relative<'a>(base: &Path, path: &'a Path) -> &'a str {
    let whole: &str = path.as_ref();
    whole.strip_prefix::<&str>(base.as_ref()).unwrap_or(whole).trim_start_matches('/')
}

fn absolute(path: &str) -> Result<String> {
    let mut resolved = PathBuf::new();
    for component in std::path::absolute(if path.is_empty() { "." } else { path })?.components() {
        if component == Component::ParentDir {
            resolved = resolved.canonicalize().unwrap_or(resolved);
            resolved.pop();
        } else {
            resolved.push(component);
        }
    }
    resolved.into_os_string().into_string().ok().context("spec.connection.path is not UTF-8")
}

/// One version of a file, for a thread that may block. If the file is replaced meanwhile, reading it fails.
#[derive(Clone)]
pub struct File {
    pub storage: Arc<Storage>,
    pub meta: ObjectMeta,
    pub runtime: Handle,
    /// Of a read that shows its progress.
    pub share: Option<Arc<Share>>,
}

impl File {
    pub fn new(storage: Arc<Storage>, meta: ObjectMeta, runtime: Handle) -> File {
        File { storage, meta, runtime, share: None }
    }

    /// Whatever goes wrong, even a decoder's panic, the file is named.
    pub fn examine<T>(&self, work: impl FnOnce(&File) -> Result<T>) -> Result<T> {
        let outcome = catch_unwind(AssertUnwindSafe(|| work(self))).unwrap_or_else(|_| Err(anyhow!("it is damaged")));
        outcome.with_context(|| format!("file {}", self.storage.show(&self.meta.location)))
    }

    pub fn range(&self, range: Range<u64>) -> Result<Bytes> {
        Ok(self.ranges(&[range])?.pop().unwrap_or_default())
    }

    /// Ranges that are close are fetched as one, and the others side by side.
    pub fn ranges(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        ensure!(ranges.iter().all(|it| it.start <= it.end && it.end <= self.meta.size), "it is cut short");
        let fetch = async |range: Range<u64>| {
            if range.is_empty() {
                return Ok(Bytes::new());
            }
            let options = GetOptions::new().with_if_match(self.meta.e_tag.clone()).with_range(Some(range));
            self.storage.store.get_opts(&self.meta.location, options).await?.bytes().await
        };
        let fetched = self.runtime.block_on(object_store::coalesce_ranges(ranges, fetch, 256 << 10));
        note_movement();
        self.share.iter().for_each(|share| share.advance(ranges.iter().map(|it| it.end - it.start).sum()));
        fetched.map_err(|error| self.storage.failure("read", &self.meta.location, error))
    }

    pub fn reader(&self) -> impl Read + use<> {
        Sequential { file: self.clone(), offset: 0, block: Bytes::new() }
    }
}

struct Sequential {
    file: File,
    offset: u64,
    block: Bytes,
}

impl Read for Sequential {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.block.is_empty() {
            // The first block is small, since often only a header is wanted.
            let end = self.file.meta.size.min(self.offset + if self.offset == 0 { 256 << 10 } else { BLOCK_BYTES });
            self.block = self.file.range(self.offset..end).map_err(io::Error::other)?;
            self.offset = end;
        }
        (&mut self.block).reader().read(into)
    }
}
