//! Follows the write-ahead log, and sends its changes as change records.
//!
//! The saved position says where the log is read from, and the slot is told of a position only once that is saved. A
//! table with no valid copy is copied under a slot's snapshot, and its changes from before that are passed over,
//! unless an output keeps every change.

mod aside;
mod batches;
mod copy;
mod follower;
mod gaps;
mod healing;
mod joined;
mod order;
mod outbox;
mod past;
mod pgoutput;
mod position;
mod publication;
mod records;
mod resumption;
mod slot;
mod start;
mod subscriber;
mod tables;
mod values;
mod watchdog;

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result};
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use datakit_connector::{
    Error, Message, ReadRequest, Reading, Source, SourceState, Split, Subscriber, TableRequest, state::SavedCursors,
};
use datakit_spec::tables::slot_prefix;
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinSet,
    time::timeout,
};

use self::{
    outbox::{Outbox, Sent},
    start::Start,
    tables::{Tables, describe},
    watchdog::Identities,
};
pub use self::{slot::position, subscriber::drop_own};
use crate::{
    connection::Server,
    replication_connection::{Outgoing, ReplicationConnection},
    source::{Database, resume},
};

/// The server answers each with how far it has sent, by which a quiet log is known to have been read.
const STATUS_INTERVAL: Duration = Duration::from_millis(100);
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(5);
/// About what the server decodes while a destination merges a part of a backlog.
const QUEUED_MESSAGES: usize = 16;

#[derive(Default)]
struct Progress {
    /// The last checkpoint that the engine was given.
    handed_over: AtomicU64,
    committed: AtomicU64,
    /// A copy has said what it has reached, and the slot has what a later one needs to go on from there.
    is_resumable: AtomicBool,
}

pub struct ReplicationSource {
    server: Arc<Server>,
    readers: usize,
    subscriber: Subscriber,
    /// The tables as they were last listed.
    listed: Database,
    /// Of the round's tables, when it began.
    identities: Identities,
    progress: Arc<Progress>,
    /// They outlast the read, to confirm its last position.
    tasks: JoinSet<()>,
    goodbye: Option<oneshot::Sender<()>>,
    /// A slot that this round has made.
    new_slot: Option<String>,
    has_ended: bool,
}

impl ReplicationSource {
    pub fn new(server: Arc<Server>, readers: usize, subscriber: Subscriber) -> ReplicationSource {
        ReplicationSource {
            server,
            readers,
            subscriber,
            listed: Database::default(),
            identities: Identities::new(),
            progress: Arc::default(),
            tasks: JoinSet::new(),
            goodbye: None,
            new_slot: None,
            has_ended: false,
        }
    }
}

#[async_trait]
impl Source for ReplicationSource {
    fn is_snapshot(&self) -> bool {
        false
    }

    fn is_log(&self) -> bool {
        true
    }

    async fn tables(&mut self) -> Result<Vec<SchemaRef>> {
        let connection = self.server.connect().await?;
        slot::check_server(&connection).await?;
        publication::release_blocked_tables(&connection, &slot_prefix(&self.subscriber.name)).await?;
        let tables = describe(&self.server, &connection, "").await?;
        connection.close().await;
        let schemas = Tables::schemas(&tables);
        self.listed = tables.database;
        schemas
    }

    async fn large_tables(&mut self, tables: &[&str]) -> Result<BTreeSet<String>> {
        let connection = self.server.connect().await?;
        let large = resume::large_tables(&connection, &self.listed, tables).await;
        connection.close().await;
        large
    }

    async fn begin(&mut self, tables: &[TableRequest]) -> Result<()> {
        let oids =
            tables.iter().filter_map(|it| Some((it.name.clone(), self.listed.get(&it.name).ok()?.oid))).collect();
        let connection = self.server.connect().await?;
        self.identities = watchdog::identify(&self.server, &connection, oids).await?;
        connection.close().await;
        anyhow::ensure!(self.identities.len() == tables.len(), Error::Outdated("a table has just been dropped".into()));
        Ok(())
    }

    async fn inspect(&mut self, table: &TableRequest, _cursors: &SavedCursors) -> Result<Option<SourceState>> {
        let identity = self.identities.get(&table.name).cloned();
        Ok(identity.map(|table| SourceState { table, is_current_state: true, ..SourceState::default() }))
    }

    async fn read(&mut self, request: ReadRequest, _: Vec<Split>) -> Result<Box<dyn Reading>> {
        anyhow::ensure!(self.tasks.is_empty(), "one plugin would need the log read twice; split the Transform");
        let (sender, messages) = mpsc::channel(QUEUED_MESSAGES);
        let out = Outbox(sender);
        let reading = Box::new(ChangeReading { messages, progress: self.progress.clone() });
        let holds_slot = !request.joining.is_empty();
        let start = Start {
            server: &self.server,
            subscriber: &self.subscriber,
            readers: self.readers,
            request,
            identities: self.identities.clone(),
            out: out.clone(),
        };
        if start.request.is_aside {
            let copying = start.copy_aside().await?;
            self.tasks.spawn(async move { out.end(copying.await).await });
            return Ok(reading);
        }
        let (follower, ReplicationConnection { mut incoming, outgoing }) = start.run(&mut self.new_slot).await?;
        let (goodbye, leaving) = oneshot::channel();
        self.goodbye = Some(goodbye);
        self.tasks.spawn(report(outgoing, if holds_slot { Arc::default() } else { self.progress.clone() }, leaving));
        self.tasks.spawn(async move {
            let outcome = follower.run(&mut incoming).await;
            out.end(outcome).await;
            incoming.drain().await;
        });
        Ok(reading)
    }

    async fn abort(&mut self) {
        self.tasks.shutdown().await;
        // The next run has to copy anyway, and until then it would keep the server's log.
        let is_of_use = self.progress.committed.load(Relaxed) > 0 || self.progress.is_resumable.load(Relaxed);
        if let Some(name) = self.new_slot.take().filter(|_| !is_of_use) {
            let dropping = async { slot::drop_slot(&self.server.connect().await?, &name).await };
            drop(timeout(GOODBYE_TIMEOUT, dropping).await);
        }
    }

    async fn end(&mut self) {
        self.has_ended = true;
    }

    /// If the server does not hear of it, it keeps its log until the next run.
    async fn acknowledge(&mut self) -> Result<()> {
        self.progress.committed.store(self.progress.handed_over.load(Relaxed), Relaxed);
        if self.has_ended {
            self.goodbye = None;
            drop(timeout(GOODBYE_TIMEOUT, std::mem::take(&mut self.tasks).join_all()).await);
        }
        Ok(())
    }
}

/// It goes on while the destination is busy, or the server would take the reader for dead. The reader reports errors.
async fn report(mut outgoing: Outgoing, progress: Arc<Progress>, mut leaving: oneshot::Receiver<()>) {
    while outgoing.confirm(progress.committed.load(Relaxed)).await.is_ok() {
        if timeout(STATUS_INTERVAL, &mut leaving).await.is_ok() {
            drop(outgoing.confirm(progress.committed.load(Relaxed)).await);
            return drop(outgoing.terminate().await);
        }
    }
}

struct ChangeReading {
    messages: mpsc::Receiver<Sent>,
    progress: Arc<Progress>,
}

#[async_trait]
impl Reading for ChangeReading {
    async fn next(&mut self) -> Result<Option<Message>> {
        let sent = self.messages.recv().await.context("the reader of the log ended before its changes did")??;
        if let Some((_, Some(position))) = sent {
            self.progress.handed_over.store(position, Relaxed);
        }
        if let Some((Message::Reached { .. }, _)) = sent {
            self.progress.is_resumable.store(true, Relaxed);
        }
        Ok(sent.map(|(message, _)| message))
    }
}
