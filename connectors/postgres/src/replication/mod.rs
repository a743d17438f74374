//! Follows the write-ahead log, and sends its changes as change records.
//!
//! The saved position says where the log is read from, and the slot is told of a position only once that is saved. A
//! table with no valid copy is copied under a slot's snapshot, and its changes from before that are passed over.

mod follower;
mod pgoutput;
mod position;
mod records;
mod slot;
mod start;
mod tables;
mod values;

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result};
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use datakit_connector::{Message, ReadRequest, Reading, Source};
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinSet,
    time::timeout,
};

pub use self::slot::{drop_all, position, slot_prefix};
use self::{
    start::Start,
    tables::{Tables, describe},
};
use crate::{
    connection::Server,
    replication_connection::{Outgoing, ReplicationConnection},
};

/// The server answers each with how far it has sent, by which a quiet log is known to have been read.
const STATUS_INTERVAL: Duration = Duration::from_millis(100);
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(5);
/// About what the server decodes while a destination merges a part of a backlog.
const QUEUED_MESSAGES: usize = 16;

/// A message, with its position if it is a checkpoint. None is the end.
type Sent = Result<Option<(Message, Option<u64>)>>;

#[derive(Default)]
struct Progress {
    /// The last checkpoint that the engine was given.
    handed_over: AtomicU64,
    committed: AtomicU64,
}

pub struct ReplicationSource {
    server: Arc<Server>,
    readers: usize,
    owner: String,
    progress: Arc<Progress>,
    /// They outlast the read, to confirm its last position.
    tasks: JoinSet<()>,
    goodbye: Option<oneshot::Sender<()>>,
    /// A slot that this round has made.
    new_slot: Option<String>,
}

impl ReplicationSource {
    pub fn new(server: Arc<Server>, readers: usize, owner: &str) -> ReplicationSource {
        let (progress, tasks, goodbye, new_slot) = Default::default();
        ReplicationSource { server, readers, owner: owner.into(), progress, tasks, goodbye, new_slot }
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
        let tables = describe(&self.server, &connection, "").await?;
        connection.close().await;
        Tables::schemas(&tables)
    }

    async fn read(&mut self, request: ReadRequest) -> Result<Box<dyn Reading>> {
        anyhow::ensure!(self.tasks.is_empty(), "one plugin would need the log read twice; split the Transform");
        let start = Start { server: &self.server, owner: &self.owner, readers: self.readers, request };
        let (follower, ReplicationConnection { mut incoming, outgoing }) = start.run(&mut self.new_slot).await?;
        let ((sender, messages), (goodbye, leaving)) = (mpsc::channel(QUEUED_MESSAGES), oneshot::channel());
        self.goodbye = Some(goodbye);
        self.tasks.spawn(report(outgoing, self.progress.clone(), leaving));
        self.tasks.spawn(async move {
            let outcome = follower.run(&mut incoming, &sender).await;
            drop(sender.send(outcome.map(|()| None)).await);
            incoming.drain().await;
        });
        Ok(Box::new(ChangeReading { messages, progress: self.progress.clone() }))
    }

    async fn abort(&mut self) {
        self.tasks.shutdown().await;
        // The next run has to copy anyway, and until then it would keep the server's log.
        if let Some(name) = self.new_slot.take().filter(|_| self.progress.committed.load(Relaxed) == 0) {
            let dropping = async { slot::drop_slot(&self.server.connect().await?, &name).await };
            drop(timeout(GOODBYE_TIMEOUT, dropping).await);
        }
    }

    /// If the server does not hear of it, it keeps its log until the next run.
    async fn committed(&mut self) -> Result<()> {
        self.progress.commit();
        self.goodbye = None;
        drop(timeout(GOODBYE_TIMEOUT, std::mem::take(&mut self.tasks).join_all()).await);
        Ok(())
    }
}

impl Progress {
    fn commit(&self) {
        self.committed.store(self.handed_over.load(Relaxed), Relaxed);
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
        Ok(sent.map(|(message, _)| message))
    }

    fn committed(&mut self) {
        self.progress.commit();
    }
}
