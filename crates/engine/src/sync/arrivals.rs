//! The messages of several reads, in the order in which they come.

use std::{collections::VecDeque, pin::pin};

use anyhow::Result;
use datakit_connector::{Message, Reading};
use futures::{StreamExt, future::BoxFuture, stream::FuturesUnordered};

/// What a read gave. It is asked for no more until it is [awaited](Arrivals::await_next) again.
pub struct Arrival {
    /// Its index in the pass.
    pub reader: usize,
    pub reading: Box<dyn Reading>,
    pub message: Result<Option<Message>>,
}

#[derive(Default)]
pub struct Arrivals {
    awaited: FuturesUnordered<BoxFuture<'static, Arrival>>,
    queued: VecDeque<Arrival>,
}

impl Arrivals {
    pub fn await_next(&mut self, reader: usize, mut reading: Box<dyn Reading>) {
        self.awaited.push(Box::pin(async move {
            let message = reading.next().await;
            Arrival { reader, reading, message }
        }));
    }

    /// None once no read is awaited. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Option<Arrival> {
        match self.queued.pop_front() {
            Some(arrival) => Some(arrival),
            None => self.awaited.next().await,
        }
    }

    /// Those that came during other work.
    pub fn take_queued(&mut self) -> VecDeque<Arrival> {
        std::mem::take(&mut self.queued)
    }

    /// The reads go on meanwhile. A plugin that is left waiting would seem to have had nothing to send for that long,
    /// which is how its cursors are known to be safe.
    pub async fn during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                biased;
                outcome = &mut work => return outcome,
                Some(arrival) = self.awaited.next() => self.queued.push_back(arrival),
            }
        }
    }
}
