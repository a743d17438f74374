//! A source plugin with one spec.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use datakit_connector::{Cursors, Error, Message, ReadRequest, Reading, Source, Split, table};
use prost::Message as _;
use serde_json::Value;
use tokio::sync::{Mutex, oneshot};

use crate::{
    backend::Backend,
    client::Client,
    cursors::{Arrival, HeldCursors},
    deletion, ipc,
    process::{Process, has_no_tables},
    protocol::{self, BackendOptions, Shard, SyncRequest, SyncResponse, Synced, TableError},
    records::Records,
    responses::Responses,
    trickle,
};

/// How long a failed run goes on reading a sync, to let it end.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

pub struct PluginSource {
    process: Arc<Mutex<Process>>,
    spec: Value,
    notes: Vec<String>,
    listing_error: Option<String>,
    /// The last read's call, if that read was dropped before the call ended.
    unfinished: Option<oneshot::Receiver<Call>>,
}

impl PluginSource {
    pub fn new(process: Arc<Mutex<Process>>, spec: Value) -> PluginSource {
        PluginSource { process, spec, notes: Vec::new(), listing_error: None, unfinished: None }
    }
}

#[async_trait]
impl Source for PluginSource {
    fn is_snapshot(&self) -> bool {
        false
    }

    async fn tables(&mut self) -> Result<Vec<SchemaRef>> {
        let mut process = self.process.lock().await;
        let tables = match process.load(&self.spec).await {
            // The Go SDK lists the tables as part of `Init`.
            Err(error) if has_no_tables(&error.to_string()) => Ok(Vec::new()),
            Err(error) => Err(error),
            Ok(()) => process.tables().await,
        };
        self.listing_error = tables.as_ref().err().filter(|error| Error::is_unlisted(error)).map(ToString::to_string);
        let notes = tables.iter().flatten().filter_map(|schema| schema.metadata.get(table::NOTE));
        self.notes = notes.cloned().collect();
        tables
    }

    fn notes(&self) -> Vec<String> {
        self.notes.clone()
    }

    async fn read(&mut self, request: ReadRequest, _: Vec<Split>) -> Result<Box<dyn Reading>> {
        if let Some(table) = request.tables.iter().find(|table| !table.without.is_empty()) {
            bail!(
                "table {:?} has the rows of {:?} too, which a plugin would copy twice; put one in cloudquery.skipTables",
                table.name,
                Vec::from_iter(table.without.iter().cloned()).join(", ")
            );
        }
        let mut process = self.process.lock().await;
        process.load(&self.spec).await?;
        let records = Records::new(&request, process.unique_id());
        let backend = request.cursors.as_ref().map(|it| Backend::serve(&it.store, process.endpoint.cursor_delay));
        let backend = backend.transpose()?.map(Arc::new);
        let sync = SyncRequest {
            tables: request.tables.into_iter().map(|table| table.name).collect(),
            skip_dependent_tables: !request.takes_children,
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
        let call = Call::Sent(Box::pin(async move { caller.receive(protocol::SYNC, sync).await }));
        let (hand_back, unfinished) = oneshot::channel();
        self.unfinished = Some(unfinished);
        let (listing_error, decoded) = (self.listing_error.clone(), VecDeque::new());
        Ok(Box::new(SyncCall { client, call, hand_back: Some(hand_back), listing_error, backend, records, decoded }))
    }

    async fn end(&mut self) {
        self.unfinished = None;
        self.process.lock().await.release().await;
    }

    /// A Go plugin whose sync is not read to its end takes no other call until it is restarted.
    async fn abort(&mut self) {
        if let Some(Ok(mut call @ Call::Answered(_))) = self.unfinished.take().map(|mut it| it.try_recv()) {
            let drain = async { while let Ok(Some(_)) = call.response().await {} };
            drop(tokio::time::timeout(DRAIN_TIMEOUT, drain).await);
        }
    }
}

enum Call {
    Sent(futures::future::BoxFuture<'static, Result<Responses<SyncResponse>, tonic::Status>>),
    Answered(Box<Responses<SyncResponse>>),
    Ended,
}

impl Call {
    async fn response(&mut self) -> Result<Option<SyncResponse>, tonic::Status> {
        let response = loop {
            match self {
                Call::Sent(call) => match call.await {
                    Ok(responses) => *self = Call::Answered(Box::new(responses)),
                    Err(status) => break Err(status),
                },
                Call::Answered(responses) => break responses.message().await,
                Call::Ended => break Err(tonic::Status::internal("the sync has ended")),
            }
        };
        if response.is_err() {
            *self = Call::Ended;
        }
        response
    }
}

struct SyncCall {
    client: Client,
    call: Call,
    hand_back: Option<oneshot::Sender<Call>>,
    /// Why the plugin did not list its tables.
    listing_error: Option<String>,
    backend: Option<Arc<Backend>>,
    records: Records,
    decoded: VecDeque<RecordBatch>,
}

impl Drop for SyncCall {
    fn drop(&mut self) {
        self.hand_back.take().map(|source| source.send(std::mem::replace(&mut self.call, Call::Ended)));
    }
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
            let response = self.call.response().await;
            let listing_error = self.listing_error.as_ref().filter(|_| !self.records.has_announced_any());
            let response = match (response, listing_error) {
                (Err(status), Some(_)) if has_no_tables(status.message()) => None,
                (Err(status), _) => return Err(self.client.failure("sync", &status)),
                (Ok(None), Some(error)) => bail!("{error}; and its sync had none"),
                (Ok(response), _) => response,
            };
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

    fn decode(&mut self, message: Synced) -> Result<Option<Message>> {
        Ok(match message {
            Synced::Insert(record) => {
                self.decoded.extend(self.records.decode(record.stream)?);
                None
            }
            Synced::Migrate(table) => {
                let schema = ipc::Stream::new(table.stream)?.schema()?;
                self.records.announce(&schema).map(|()| Some(Message::Table(schema)))?
            }
            Synced::DeleteRecord(delete) if !self.records.is_wanted(&delete.table_name) => None,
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

    fn with_cursors<T>(&self, action: impl FnOnce(&mut HeldCursors) -> T) -> Option<T> {
        self.backend.as_ref().map(|backend| action(&mut backend.held()))
    }
}
