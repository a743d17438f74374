//! The loop that a leader runs: observations in, requests out.

use std::{pin::pin, time::Duration};

use datakit_planner::resolve::Settings;
use futures::{
    FutureExt, StreamExt,
    future::LocalBoxFuture,
    stream::{FuturesUnordered, select_all},
};
use jiff::{SignedDuration, Timestamp};
use kube::Client;

use super::{DRAIN, Options, Shared, chores, events::EventQueue, lease::Elector, send::send, watch, worker_log};
use crate::{
    engine::{Chore, Engine, LogRead, Progress, Response, Task},
    lineage::Tracker,
};

/// Pieces of work between two looks at the network.
const BATCH: usize = 64;
/// Timers are in wall-clock time, which can jump.
const LONGEST_SLEEP: Duration = Duration::from_secs(10);
const CONCURRENT_LOG_READS: usize = 16;
const CHORE_PAUSE: SignedDuration = SignedDuration::from_secs(15);

pub struct LeaderLoop<'a> {
    pub client: &'a Client,
    pub options: &'a Options,
    pub identity: &'a str,
    pub shared: &'a Shared,
    pub elector: Option<&'a Elector>,
}

enum Answer {
    Task(Box<Task>, Response),
    /// With the chore, if it failed.
    Chore(Option<Chore>),
    Event,
    Log(LogRead, Result<String, String>),
}

struct Outbox<'a> {
    in_flight: FuturesUnordered<LocalBoxFuture<'a, Answer>>,
    /// Apart, so that a node which does not answer takes no room from a run.
    log_reads: FuturesUnordered<LocalBoxFuture<'a, Answer>>,
    events: EventQueue,
    lineage: Tracker,
}

impl<'a> LeaderLoop<'a> {
    /// Returns once `stop` has come and the requests in flight have been answered.
    pub async fn run(&self, settings: Settings, stop: impl Future<Output = ()>) {
        let sources = watch::sources(&self.options.namespaces());
        let (streams, watches): (Vec<_>, Vec<_>) =
            sources.iter().map(|source| watch::watch(self.client, source, self.options.watch_timeout)).unzip();
        let mut observations = select_all(streams);
        self.shared.watches.replace(watches);
        self.shared.engine.replace(Some(Engine::new(settings, sources)));
        let mut outbox = Outbox {
            in_flight: FuturesUnordered::new(),
            log_reads: FuturesUnordered::new(),
            events: EventQueue::new(self.identity),
            lineage: Tracker::default(),
        };
        let (mut stop, mut was_listed) = (pin!(stop), false);
        loop {
            if !was_listed && self.with_engine(|engine| engine.is_listed()) {
                was_listed = true;
                tracing::info!("listed every object");
                // These name Jobs, which are known now.
                observations.extend(
                    self.options
                        .namespaces()
                        .into_iter()
                        .map(|namespace| watch::pod_refusals(self.client, namespace, self.options.watch_timeout)),
                );
                self.with_engine(|engine| {
                    outbox.lineage.resume(engine.catalog(), engine.settings(), &self.shared.lineage, Timestamp::now())
                });
            }
            let pause = self.with_engine(|engine| self.work(engine, &mut outbox));
            tokio::select! {
                biased;
                () = &mut stop => break,
                Some(answer) = outbox.in_flight.next() => self.take(answer),
                Some(answer) = outbox.log_reads.next() => self.take(answer),
                Some(observation) = observations.next() => self.with_engine(|engine| engine.observe(observation)),
                () = async { if pause.is_zero() { tokio::task::yield_now().await } else { tokio::time::sleep(pause).await } } => {}
            }
        }
        let drain = async {
            while let Some(answer) = outbox.in_flight.next().await {
                self.take(answer);
                self.with_engine(|engine| self.announce(engine, &mut outbox));
            }
        };
        _ = tokio::time::timeout(DRAIN, drain).await;
    }

    fn with_engine<T>(&self, action: impl FnOnce(&mut Engine) -> T) -> T {
        action(self.shared.engine.borrow_mut().get_or_insert_with(Engine::default))
    }

    /// Sends what can be sent, and returns how long there will be nothing more to do.
    fn work(&self, engine: &mut Engine, outbox: &mut Outbox<'a>) -> Duration {
        let (client, limit) = (self.client, usize::from(self.options.max_concurrent_writes));
        self.announce(engine, outbox);
        outbox.lineage.beat(engine.catalog(), &self.shared.lineage, Timestamp::now());
        while outbox.log_reads.len() < CONCURRENT_LOG_READS
            && let Some(read) = engine.take_log_read(Timestamp::now())
        {
            outbox
                .log_reads
                .push(worker_log::read(client, read).map(|(read, tail)| Answer::Log(read, tail)).boxed_local());
        }
        for turn in 0..BATCH {
            if outbox.in_flight.len() >= limit || self.elector.is_some_and(|elector| !elector.is_held()) {
                return Duration::from_secs(1);
            }
            // Chores leave most of the room to what a run may wait on.
            let has_room_for_chores = outbox.in_flight.len() < limit.div_ceil(4);
            if turn == 0
                && has_room_for_chores
                && let Some(chore) = engine.take_chore(Timestamp::now())
            {
                outbox.in_flight.push(chores::attempt(client, chore).map(Answer::Chore).boxed_local());
                return Duration::ZERO;
            }
            match engine.advance(Timestamp::now()) {
                Progress::Worked => {}
                Progress::Send(task) => outbox
                    .in_flight
                    .push(send(client, task).map(|(task, response)| Answer::Task(task, response)).boxed_local()),
                Progress::Idle => {
                    // Events go last, and leave room for what a run may wait on.
                    let is_their_turn = outbox.in_flight.is_empty() || outbox.events.is_overdue();
                    while is_their_turn
                        && outbox.in_flight.len() < limit.div_ceil(4)
                        && let Some(event) = outbox.events.next(client)
                    {
                        outbox.in_flight.push(event.map(|()| Answer::Event).boxed_local());
                    }
                    let chore = engine.next_chore().filter(|_| has_room_for_chores);
                    let read = engine.next_log_read().filter(|_| outbox.log_reads.len() < CONCURRENT_LOG_READS);
                    let next =
                        [engine.next_timer(), outbox.lineage.next_beat(), chore, read].into_iter().flatten().min();
                    let until = |time: Timestamp| time.duration_since(Timestamp::now()).try_into().unwrap_or_default();
                    return next.map_or(LONGEST_SLEEP, until).min(LONGEST_SLEEP);
                }
            }
        }
        Duration::ZERO
    }

    fn take(&self, answer: Answer) {
        match answer {
            Answer::Task(task, response) => {
                self.shared.metrics.count_request(&task.request, &response);
                self.with_engine(|engine| engine.respond(*task, response, Timestamp::now()));
            }
            Answer::Chore(Some(failed)) => {
                self.with_engine(|engine| engine.put_off(failed, Timestamp::now() + CHORE_PAUSE))
            }
            Answer::Log(read, tail) => self.with_engine(|engine| engine.take_in_log(read, tail, Timestamp::now())),
            Answer::Chore(None) | Answer::Event => {}
        }
    }

    fn announce(&self, engine: &mut Engine, outbox: &mut Outbox) {
        for (id, notice) in engine.take_notices() {
            let Some(object) = engine.catalog().any(&id) else { continue };
            self.shared.metrics.count_notice(&id, object, &notice);
            outbox.events.push(&id, object.meta(), &notice);
            outbox.lineage.note(
                engine.catalog(),
                engine.settings(),
                &id.key,
                &notice,
                &self.shared.lineage,
                Timestamp::now(),
            );
        }
    }
}
