//! The queue from the task that reads the server to the engine.

use anyhow::{Context, Result};
use async_trait::async_trait;
use datakit_connector::{Message, Reading};
use tokio::{sync::mpsc, task::JoinSet};

const QUEUED_MESSAGES: usize = 8;

/// None is the end.
type Sent = Result<Option<Message>>;

#[derive(Clone)]
pub struct Outbox(mpsc::Sender<Sent>);

impl Outbox {
    pub async fn send(&self, message: Message) -> Result<()> {
        self.0.send(Ok(Some(message))).await.ok().context("the rows are no longer wanted")
    }
}

struct Queue {
    messages: mpsc::Receiver<Sent>,
    _task: JoinSet<()>,
}

/// The work stops when the result is dropped.
pub fn reading<F>(work: impl FnOnce(Outbox) -> F) -> Box<dyn Reading>
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let ((sender, messages), mut task) = (mpsc::channel(QUEUED_MESSAGES), JoinSet::new());
    let work = work(Outbox(sender.clone()));
    task.spawn(async move { drop(sender.send(work.await.map(|()| None)).await) });
    Box::new(Queue { messages, _task: task })
}

#[async_trait]
impl Reading for Queue {
    async fn next(&mut self) -> Result<Option<Message>> {
        self.messages.recv().await.context("the reader ended before its rows did")?
    }
}
