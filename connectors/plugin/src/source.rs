//! A source plugin with one spec.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
    time::Instant,
};

use anyhow::{Context, Result};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use bytes::Bytes;
use datakit_connector::{Cursors, Message, ReadRequest, Reading, Source, table};
use prost::Message as _;
use serde_json::Value;
use tokio::sync::Mutex;

use crate::{
    backend::Backend,
    client::Client,
    cursors::{Arrival, HeldCursors},
    deletion, ipc,
    process::Process,
    protocol::{self, Arrow, BackendOptions, Shard, SyncRequest, SyncResponse, Synced, TableError},
    responses::Responses,
    trickle,
};

/// A source whose schemas keep changing must not fill the memory with them.
const MAX_SCHEMAS: usize = 1024;

pub struct PluginSource {
    pub process: Arc<Mutex<Process>>,
    pub spec: Value,
}

#[async_trait]
impl Source for PluginSource {
    fn is_snapshot(&self) -> bool {
        false
    }

    async fn tables(&mut self) -> Result<Vec<SchemaRef>> {
        let mut process = self.process.lock().await;
        process.load(&self.spec).await?;
        process.tables().await
    }

    async fn read(&mut self, request: ReadRequest) -> Result<Box<dyn Reading>> {
        let mut process = self.process.lock().await;
        process.load(&self.spec).await?;
        let tables: BTreeSet<_> = request.tables.into_iter().map(|table| table.name).collect();
        let backend = request.cursors.as_ref().map(|cursors| Backend::serve(&cursors.store)).transpose()?.map(Arc::new);
        let sync = SyncRequest {
            tables: tables.iter().cloned().collect(),
            // The children that are wanted are named.
            skip_dependent_tables: true,
            backend: (request.cursors.zip(backend.as_ref())).map(|(cursors, backend)| BackendOptions {
                table_name: cursors.name,
                connection: backend.address.to_string(),
            }),
            shard: request.shard.map(|shard| Shard { num: shard.number, total: shard.total }),
            with_error_messages: true,
            supports_checkpoints: backend.is_some(),
        };
        // The answer's headers may wait for the first row, so they are awaited with it.
        let (client, caller) = (process.client.clone(), process.client.clone());
        let call = Box::pin(async move { caller.receive(protocol::SYNC, sync).await });
        let (schemas, decoded) = Default::default();
        Ok(Box::new(SyncCall { client, call: Call::Sent(call), tables, backend, schemas, decoded }))
    }

    async fn end(&mut self) {
        self.process.lock().await.release().await;
    }
}

enum Call {
    Sent(futures::future::BoxFuture<'static, Result<Responses<SyncResponse>, tonic::Status>>),
    Answered(Box<Responses<SyncResponse>>),
}

struct SyncCall {
    client: Client,
    call: Call,
    tables: BTreeSet<String>,
    backend: Option<Arc<Backend>>,
    /// By the unparsed schema that an insert starts with. None for a table that was not asked for.
    schemas: BTreeMap<Bytes, Option<SchemaRef>>,
    decoded: VecDeque<RecordBatch>,
}

#[async_trait]
impl Reading for SyncCall {
    async fn next(&mut self) -> Result<Option<Message>> {
        let result = self.receive().await;
        // A failure of the backend is the cause of whatever the source then reports.
        self.backend.iter().try_for_each(|backend| backend.check()).and(result)
    }

    fn cursors(&self) -> Option<Arc<dyn Cursors>> {
        Some(self.backend.clone()?)
    }
}

impl SyncCall {
    async fn receive(&mut self) -> Result<Option<Message>> {
        loop {
            if let Some(batch) = self.decoded.pop_front() {
                return Ok(Some(Message::Rows(batch)));
            }
            self.with_cursors(|held| held.start_waiting(Instant::now()));
            let response = self.response().await.map_err(|status| self.client.failure("sync", &status))?;
            let size = response.iter().map(SyncResponse::encoded_len).sum();
            self.with_cursors(|held| held.received(size, Instant::now()));
            trickle::note_message(size);
            let Some(SyncResponse { message }) = response else {
                self.with_cursors(HeldCursors::source_ended);
                return Ok(None);
            };
            let decoded = message.context("it is empty").and_then(|message| self.decode(message));
            let malformed = || format!("container {} sent a message that cannot be read", self.client.container);
            if let Some(message) = decoded.with_context(malformed)? {
                return Ok(Some(message));
            }
        }
    }

    async fn response(&mut self) -> Result<Option<SyncResponse>, tonic::Status> {
        loop {
            match &mut self.call {
                Call::Sent(call) => self.call = Call::Answered(Box::new(call.await?)),
                Call::Answered(responses) => return responses.message().await,
            }
        }
    }

    fn decode(&mut self, message: Synced) -> Result<Option<Message>> {
        Ok(match message {
            Synced::Insert(record) => self.decode_rows(record).map(|()| None)?,
            Synced::Migrate(table) => Some(Message::Table(ipc::Stream::new(table.stream)?.schema()?)),
            Synced::DeleteRecord(delete) if !self.tables.contains(&delete.table_name) => None,
            Synced::DeleteRecord(delete) => Some(Message::Delete(deletion::from_message(delete)?)),
            Synced::Error(TableError { table_name, error }) => {
                let error = format!("table {table_name:?} failed in container {}: {error}", self.client.container);
                Some(Message::Failed { table: table_name, error })
            }
            Synced::Checkpoint(record) => {
                self.with_cursors(|held| held.hold(&record.stream, Arrival::InStream)).transpose().map(|_| None)?
            }
        })
    }

    fn decode_rows(&mut self, record: Arrow) -> Result<()> {
        let stream = ipc::Stream::new(record.stream)?;
        if !self.schemas.contains_key(&stream.header) {
            if self.schemas.len() >= MAX_SCHEMAS {
                self.schemas.clear();
            }
            let schema = stream.schema()?;
            let is_wanted = self.tables.contains(table::name(&schema)?);
            // A copy, as the original would keep its whole message alive.
            self.schemas.insert(Bytes::copy_from_slice(&stream.header), is_wanted.then_some(schema));
        }
        if let Some(Some(schema)) = self.schemas.get(&stream.header) {
            self.decoded.extend(stream.batches(schema)?);
        }
        Ok(())
    }

    fn with_cursors<T>(&self, action: impl FnOnce(&mut HeldCursors) -> T) -> Option<T> {
        self.backend.as_ref().map(|backend| action(&mut backend.held()))
    }
}
