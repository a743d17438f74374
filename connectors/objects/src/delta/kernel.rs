//! One version of a table, as `delta_kernel` reads it.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Result, ensure};
use arrow_array::RecordBatch;
use delta_kernel::{
    Engine, EngineData, SnapshotRef,
    actions::deletion_vector::DeletionVectorDescriptor,
    engine::arrow_data::ArrowEngineData,
    error::{KernelError, KernelResult},
    schema::{DataType, StructField, StructType},
};
use delta_kernel_default_engine::{DefaultEngine, executor::TaskExecutor};
use futures::{TryFutureExt, future::BoxFuture};
use object_store::ObjectMeta;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::{
    runtime::{EnterGuard, Handle},
    task::spawn_blocking,
};
use url::Url;

use super::{
    action::{Action, FileAction, Metadata, Protocol, Vector},
    schema,
};
use crate::lake::{
    file::{self, Add, Deletes, FileId},
    place::Place,
    schema::Column,
    snapshot::Snapshot,
};

pub struct Loaded {
    pub snapshot: Arc<Snapshot>,
    pub protocol: Protocol,
    pub metadata: Metadata,
    pub vectors: BTreeMap<FileId, Vector>,
    /// The one that it was read from.
    pub checkpoint: Option<u64>,
    /// The log entry of its version.
    pub entry: Option<ObjectMeta>,
}

/// The kernel's requests run where ours do, and so share their connections.
struct OurRuntime(Handle);

impl TaskExecutor for OurRuntime {
    type Guard<'a> = EnterGuard<'a>;

    fn block_on<T: Future>(&self, task: T) -> T::Output {
        self.0.block_on(task)
    }

    fn spawn<F: Future<Output = ()> + Send + 'static>(&self, task: F) {
        self.0.spawn(task);
    }

    fn spawn_blocking<T, R>(&self, task: T) -> BoxFuture<'_, KernelResult<R>>
    where
        T: FnOnce() -> R + Send + 'static,
        R: Send + 'static,
    {
        Box::pin(self.0.spawn_blocking(task).map_err(|error| KernelError::generic(error.to_string())))
    }

    fn enter(&self) -> EnterGuard<'_> {
        self.0.enter()
    }
}

fn engine(place: &Place, runtime: Handle) -> impl Engine + use<> {
    DefaultEngine::builder(place.storage.store.clone()).with_task_executor(Arc::new(OurRuntime(runtime))).build()
}

/// Does `work` on a thread that may block.
pub async fn with_version<T: Send + 'static>(
    place: &Place,
    version: u64,
    work: impl FnOnce(&Place, &dyn Engine, SnapshotRef) -> Result<T> + Send + 'static,
) -> Result<T> {
    let (place, runtime) = (place.clone(), Handle::current());
    let working = spawn_blocking(move || {
        let (engine, root) = (engine(&place, runtime), place.storage.url_of_folder(&place.folder)?);
        let opened = delta_kernel::Snapshot::builder_for(root).at_version(version).build(&engine);
        opened
            .map_err(Into::into)
            .and_then(|table| work(&place, &engine, table))
            .map_err(|error| explain(&place, error))
    });
    working.await?
}

/// A failure of the storage gets its cause and its fix.
fn explain(place: &Place, error: anyhow::Error) -> anyhow::Error {
    match error.downcast::<delta_kernel::Error>() {
        Ok(delta_kernel::Error::Kernel(error)) => explain(place, error.into()),
        Ok(other) => other.into(),
        Err(error) => match error.downcast::<KernelError>() {
            Ok(KernelError::Backtraced { source, .. }) => explain(place, (*source).into()),
            Ok(KernelError::ObjectStore(error)) => place.storage.failure("read the log of", &place.folder, error),
            Ok(other) => anyhow::anyhow!("its log cannot be read: {other}"),
            Err(other) => other,
        },
    }
}

pub async fn load(place: &Place, version: u64, entry: Option<ObjectMeta>) -> Result<Loaded> {
    with_version(place, version, move |place, engine, table| {
        let metadata: Metadata = convert(table.table_configuration().metadata())?;
        ensure!(metadata.format["provider"] == "parquet", "its files are not Parquet, which is not supported");
        let mut snapshot = Snapshot {
            id: metadata.id.clone(),
            version,
            columns: schema::parse(&metadata)?.into(),
            partition_by: metadata.partition_columns.clone(),
            files: BTreeMap::new(),
            removed: Default::default(),
            transactions: BTreeMap::new(),
            committed_at: entry.as_ref().map(|entry| entry.last_modified.timestamp_micros()),
        };
        let mut vectors = BTreeMap::new();
        for batch in table.clone().scan_builder().without_row_transforms().build()?.scan_metadata(engine)? {
            for ScanFile { file, file_constant_values: constant } in rows(batch?.scan_files.apply_selection_vector()?)?
            {
                let action = FileAction { partition_values: constant.partition_values, tags: constant.tags, ..file };
                let mut add = as_add(action.clone(), &snapshot.columns);
                if let Some(vector) = action.deletion_vector {
                    let (place, root) = (place.clone(), table.table_root().clone());
                    add.deletes = Some(Arc::new(DeletionVector { place, root, descriptor: convert(&vector)? }));
                    vectors.insert(add.id(), vector);
                }
                snapshot.files.insert(add.id(), add);
            }
        }
        // The newest come first.
        for batch in table.log_segment().read_actions(engine, transactions_and_removes()?)? {
            for Action { txn, remove, .. } in rows(batch?.actions)? {
                txn.into_iter().for_each(|txn| _ = snapshot.transactions.entry(txn.app_id.clone()).or_insert(txn));
                snapshot.removed.extend(remove.map(|remove| file::id_of(&remove.path)));
            }
        }
        let protocol = convert(table.table_configuration().protocol())?;
        let checkpoint = table.log_segment().checkpoint_version;
        Ok(Loaded { snapshot: Arc::new(snapshot), protocol, metadata, vectors, checkpoint, entry })
    })
    .await
}

/// With none of its rows deleted.
pub fn as_add(action: FileAction, columns: &Arc<[Column]>) -> Add {
    Add {
        path: action.path,
        partition_values: schema::to_logical(action.partition_values.unwrap_or_default(), columns),
        size: action.size.unwrap_or(0),
        modification_time: action.modification_time.unwrap_or(0),
        stats: action.stats,
        tags: action.tags,
        columns: columns.clone(),
        ..Add::default()
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ScanFile {
    #[serde(flatten)]
    file: FileAction,
    file_constant_values: Constants,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Constants {
    partition_values: Option<file::Properties>,
    tags: Option<file::Properties>,
}

fn transactions_and_removes() -> Result<Arc<StructType>> {
    let transaction =
        [StructField::not_null("appId", DataType::STRING), StructField::not_null("version", DataType::LONG)];
    Ok(Arc::new(StructType::try_new([
        StructField::nullable("txn", StructType::try_new(transaction)?),
        StructField::nullable("remove", StructType::try_new([StructField::not_null("path", DataType::STRING)])?),
    ])?))
}

pub fn batch(data: Box<dyn EngineData>) -> Result<RecordBatch> {
    Ok(ArrowEngineData::try_from_engine_data(data)?.record_batch().clone())
}

fn rows<T: DeserializeOwned>(data: Box<dyn EngineData>) -> Result<Vec<T>> {
    let mut json = arrow_json::WriterBuilder::new()
        .with_explicit_nulls(true)
        .build::<_, arrow_json::writer::JsonArray>(Vec::new());
    json.write(&batch(data)?)?;
    json.finish()?;
    Ok(serde_json::from_slice(&json.into_inner())?)
}

/// Between the kernel's types and ours, which are both the log's JSON.
fn convert<T: DeserializeOwned>(value: impl Serialize) -> Result<T> {
    Ok(serde_json::from_value(serde_json::to_value(value)?)?)
}

struct DeletionVector {
    place: Place,
    root: Url,
    descriptor: DeletionVectorDescriptor,
}

impl Deletes for DeletionVector {
    fn positions(&self, runtime: &Handle) -> Result<Vec<u64>> {
        let storage = engine(&self.place, runtime.clone()).storage_handler();
        self.descriptor.row_indexes(storage, &self.root).map_err(|error| explain(&self.place, error.into()))
    }
}
