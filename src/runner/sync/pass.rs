//! One pass: its sources read side by side, and meanwhile progress, health and the flushes of a stream.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use arrow_array::RecordBatch;
use datakit_connector::{Cursors, Source};
use futures::future::try_join_all;
use tokio::{
    sync::{Mutex, oneshot},
    time::timeout,
};

use super::{
    Run,
    plan::Plan,
    reader::Reader,
    writers::{DestinationWriters, SharedWriters},
};
use crate::runner::Event;

const TICK: Duration = Duration::from_secs(1);
const REMINDER_INTERVAL: Duration = Duration::from_secs(10);

pub struct Pass<'a> {
    pub run: &'a Run<'a>,
    pub plan: &'a Plan,
    pub routes: &'a [usize],
}

impl Pass<'_> {
    /// Sends the rows, and returns the cursors that may be saved once they are committed.
    pub async fn copy(
        &self,
        sources: &mut [Box<dyn Source>],
        writers: &mut DestinationWriters<'_>,
    ) -> Result<Vec<RecordBatch>> {
        let destinations = BTreeSet::from_iter(self.routes.iter().map(|route| self.plan.routes[*route].destination));
        // A plugin that cannot reach its destination should fail the pass before another is written to.
        for destination in writers.those(false).into_iter().filter(|it| destinations.contains(it)) {
            writers.begin(destination).await?;
        }
        let (mut reads, mut cursors) = (Vec::new(), Vec::new());
        for reader in Reader::of_pass(self.run, self.plan, self.routes) {
            // To make a replication slot waits for other transactions, however long they take.
            let Some(reading) = self.run.stop.unless_requested(sources[reader.source].read(reader.request()?)).await
            else {
                break;
            };
            let reading = reading.map_err(|error| reader.blame(error))?;
            cursors.extend(reading.cursors());
            reads.push((reader, reading));
        }
        let (flushes, writers) = (writers.round.flushes, &Mutex::new(writers));
        let (reading, ended) = oneshot::channel::<()>();
        let read = async {
            let _reading = reading;
            try_join_all(reads.into_iter().map(async |(reader, reading)| reader.read(reading, writers).await)).await
        };
        // Told of the end and not cancelled, as it may be in the middle of a flush.
        futures::try_join!(read, self.attend(&cursors, flushes, writers, ended))?;
        Ok(settled(&cursors))
    }

    async fn attend(
        &self,
        cursors: &[Arc<dyn Cursors>],
        flushes: bool,
        writers: &SharedWriters<'_, '_>,
        mut ended: oneshot::Receiver<()>,
    ) -> Result<()> {
        let (mut reminded, mut flushed) = (Instant::now(), Instant::now());
        while timeout(TICK, &mut ended).await.is_err() {
            cursors.iter().try_for_each(|cursors| cursors.tick())?;
            // Taken before the lock, so that their rows are sent before the commit.
            let due = (flushes && !self.plan.reads_log && flushed.elapsed() >= self.plan.flush_interval(self.run))
                .then(|| settled(cursors));
            let mut writers = writers.lock().await;
            writers.check().await?;
            if let Some(mut cursors) = due {
                writers.commit(&mut cursors).await?;
                flushed = Instant::now();
            }
            (self.run.log)(Event::Progress(writers.tally.progress()));
            if flushes && self.plan.passes.len() > 1 && reminded.elapsed() >= REMINDER_INTERVAL {
                (self.run.log)(Event::Note(
                    "the other passes wait for this one; give an endless source a Transform of its own",
                ));
                reminded = Instant::now();
            }
        }
        Ok(())
    }
}

fn settled(cursors: &[Arc<dyn Cursors>]) -> Vec<RecordBatch> {
    cursors.iter().flat_map(|cursors| cursors.take_settled()).collect()
}
