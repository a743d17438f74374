//! One pass: its sources read side by side, and meanwhile progress, health and the flushes of a stream.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use anyhow::{Result, ensure};
use arrow_array::RecordBatch;
use datakit_connector::{Cursors, Error, Message, ReadRequest, Reading, Source, progress::note_movement};
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at};

use super::{
    Run,
    arrivals::{Arrival, Arrivals},
    plan::Plan,
    reader::Reader,
    writers::DestinationWriters,
};
use crate::Event;

const TICK: Duration = Duration::from_secs(1);
const REMINDER_INTERVAL: Duration = Duration::from_secs(10);

pub struct Pass<'a> {
    run: &'a Run<'a>,
    plan: &'a Plan,
    readers: Vec<Reader<'a>>,
    pub arrivals: Arrivals,
    /// A log that has sent a checkpoint. It is read on only once that has been acknowledged.
    paused: Option<(usize, Box<dyn Reading>)>,
    cursors: Vec<Arc<dyn Cursors>>,
    ticks: Interval,
    reminded: Instant,
}

/// Why a pass sends no more for now.
#[derive(PartialEq)]
pub enum Pause {
    /// A stream is to commit, and then goes on.
    Flush,
    /// Its sources have ended, or the runner is asked to stop.
    End,
}

impl<'a> Pass<'a> {
    pub async fn start(
        run: &'a Run<'a>,
        plan: &'a Plan,
        routes: &[usize],
        sources: &mut [Box<dyn Source>],
        writers: &mut DestinationWriters<'_>,
    ) -> Result<Pass<'a>> {
        let destinations = BTreeSet::from_iter(routes.iter().map(|route| plan.routes[*route].destination));
        // A plugin that cannot reach its destination should fail the pass before another is written to.
        for destination in writers.plugins().into_iter().filter(|it| destinations.contains(it)) {
            writers.begin(destination).await?;
        }
        let mut ticks = interval_at(Instant::now() + TICK, TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (readers, arrivals, cursors) = Default::default();
        let mut pass = Pass { run, plan, readers, arrivals, paused: None, cursors, ticks, reminded: Instant::now() };
        for reader in Reader::of_pass(run, plan, routes) {
            // To make a replication slot waits for other transactions, however long they take.
            let request = ReadRequest { gauge: writers.tally.gauge.clone(), ..reader.request()? };
            let starting = match writers.gathered.rest.remove(&reader.source) {
                Some((splits, portion)) => sources[reader.source].read(ReadRequest { portion, ..request }, splits),
                None => sources[reader.source].read_all(request),
            };
            let Some(reading) = run.stop.unless_requested(starting).await else { break };
            let reading = reading.map_err(|error| reader.add_store_context(error))?;
            reader.open_adopted_tables(writers).await?;
            pass.cursors.extend(reading.cursors());
            pass.arrivals.await_next(pass.readers.len(), reading);
            pass.readers.push(reader);
        }
        Ok(pass)
    }

    /// Sends rows, and leaves with `writers` the positions that cover them.
    pub async fn copy(&mut self, writers: &mut DestinationWriters<'_>) -> Result<Pause> {
        if let Some((reader, reading)) = self.paused.take() {
            self.arrivals.await_next(reader, reading);
        }
        let flushes_by_time = writers.round.flushes && !self.plan.reads_log;
        let flush_time = Instant::now() + self.plan.flush_interval(self.run);
        let pause = loop {
            tokio::select! {
                biased;
                () = self.run.stop.requested() => break Pause::End,
                _ = self.ticks.tick() => {
                    self.attend(writers).await?;
                    if flushes_by_time && Instant::now() >= flush_time {
                        break Pause::Flush;
                    }
                }
                arrival = self.arrivals.next() => match arrival {
                    Some(arrival) => self.deliver(arrival, writers).await?,
                    None => break Pause::End,
                },
            }
            if self.paused.is_some() {
                return Ok(Pause::Flush);
            }
        };
        // They cover what their reads have given, which includes the messages that are still queued here.
        let settled: Vec<RecordBatch> = self.cursors.iter().flat_map(|cursors| cursors.take_settled()).collect();
        for arrival in self.arrivals.take_queued() {
            self.deliver(arrival, writers).await?;
        }
        writers.positions.extend(settled);
        Ok(pause)
    }

    async fn deliver(&mut self, arrival: Arrival, writers: &mut DestinationWriters<'_>) -> Result<()> {
        let Arrival { reader: index, reading, message } = arrival;
        note_movement();
        let reader = &mut self.readers[index];
        let Some(message) = message.map_err(|error| reader.add_store_context(error))? else {
            return reader.check_used(writers);
        };
        let is_commit_point = matches!(message, Message::Checkpoint(_)) && self.plan.reads_log;
        self.arrivals.during(reader.forward(message, writers)).await?;
        match is_commit_point && self.run.spec.streaming {
            true => self.paused = Some((index, reading)),
            false => self.arrivals.await_next(index, reading),
        }
        Ok(())
    }

    async fn attend(&mut self, writers: &mut DestinationWriters<'_>) -> Result<()> {
        self.cursors.iter().try_for_each(|cursors| cursors.tick())?;
        self.arrivals.during(writers.check()).await?;
        writers.tally.show_progress();
        writers.commit_events.while_reading(&writers.tally);
        ensure!(!self.run.aside.has_ended() || self.run.is_aside, Error::Outdated("a table's copy has ended".into()));
        if writers.round.flushes && self.plan.passes.len() > 1 && self.reminded.elapsed() >= REMINDER_INTERVAL {
            (self.run.log)(Event::Note(
                "the other passes wait for this one; give an endless source a Transform of its own",
            ));
            self.reminded = Instant::now();
        }
        Ok(())
    }
}
