//! One `Write` call to a destination.

use std::sync::Arc;

use anyhow::{Result, anyhow};
use prost::Message;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    task::JoinHandle,
};
use tonic::Status;

use super::{
    client::Client,
    protocol::{Write, WriteRequest},
};

/// What may be unsent, or else one message. So small messages leave together, and a slow destination holds up the source.
const QUEUE_BYTES: usize = 64 << 10;

pub struct Writer {
    client: Client,
    queue: mpsc::UnboundedSender<(WriteRequest, OwnedSemaphorePermit)>,
    room: Arc<Semaphore>,
    answer: JoinHandle<Result<(), Status>>,
}

impl Writer {
    pub fn open(client: &Client) -> Writer {
        let (queue, mut queued) = mpsc::unbounded_channel();
        let messages = futures::stream::poll_fn(move |context| queued.poll_recv(context));
        let (caller, room) = (client.clone(), Arc::new(Semaphore::new(QUEUE_BYTES)));
        Writer {
            client: client.clone(),
            queue,
            room,
            answer: tokio::spawn(async move { caller.write(messages).await }),
        }
    }

    pub async fn send(&mut self, message: Write) -> Result<()> {
        let request = WriteRequest { message: Some(message) };
        let enqueue = async {
            let size = request.encoded_len().min(QUEUE_BYTES);
            let room = self.room.clone().acquire_many_owned(size as u32).await.ok()?;
            self.queue.send((request, room)).ok()?;
            // With the queue full, the next message is better left with the source than read and held here.
            self.room.acquire().await.ok().map(drop)
        };
        let answer = tokio::select! {
            biased;
            answer = &mut self.answer => answer,
            Some(()) = enqueue => return Ok(()),
        };
        Err(self.ended_early(answer?))
    }

    /// Fails if the destination has given up, which a quiet source would otherwise hide.
    pub async fn check(&mut self) -> Result<()> {
        if !self.answer.is_finished() {
            return Ok(());
        }
        let answer = (&mut self.answer).await?;
        Err(self.ended_early(answer))
    }

    pub async fn finish(mut self) -> Result<()> {
        self.check().await?;
        drop(self.queue);
        self.answer.await?.map_err(|status| self.client.failure("write", &status))
    }

    fn ended_early(&self, answer: Result<(), Status>) -> anyhow::Error {
        match answer {
            Ok(()) => anyhow!("container {} ended the write before it had all the rows", self.client.container),
            Err(status) => self.client.failure("write", &status),
        }
    }
}
