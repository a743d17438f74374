//! One read, on a thread of its own: up to where the partitions ended when it began, or for ever.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use datakit_connector::{
    Error, Message, Portion, ReadRequest, Split,
    state::{Entries, SavedCursors},
};
use rdkafka::{Message as _, message::BorrowedMessage};
use tokio::sync::mpsc::Sender;
use xxhash_rust::xxh3::xxh3_128;

use super::{
    is_internal,
    messages::Rows,
    offsets::{Offsets, Position, key},
    parts,
    truncates::{self, Barrier},
};
use crate::client::{Cluster, Consumer, POLL, QUIET, STALL};

/// How often a stream looks for new topics and partitions, and so finds out that the brokers are gone.
const INSPECTION_INTERVAL: Duration = Duration::from_secs(10);

type Out = Sender<Result<Option<Message>>>;

struct Topic {
    rows: Rows,
    offsets: Offsets,
    /// The partitions that other shards have read.
    elsewhere: BTreeMap<i32, Position>,
    /// For a read that ends: the offset past the last one of each partition.
    ends: Option<Vec<i64>>,
    barrier: Barrier,
    /// The partitions that have only aborted messages left before their ends.
    drained: BTreeSet<i32>,
}

pub struct Reader<'a> {
    consumer: Arc<Consumer>,
    topics: BTreeMap<String, Topic>,
    /// Every topic of the cluster, and its number of partitions.
    listed: BTreeMap<String, i32>,
    cursors: Option<SavedCursors>,
    request: &'a ReadRequest,
    out: &'a Out,
}

fn list(consumer: &Consumer) -> Result<BTreeMap<String, i32>> {
    Ok(consumer.topics()?.into_iter().filter(|(topic, _)| !is_internal(topic)).collect())
}

fn send(out: &Out, message: Message) -> Result<()> {
    out.blocking_send(Ok(Some(message))).ok().context("the messages are no longer wanted")
}

impl<'a> Reader<'a> {
    pub fn start(
        cluster: &Arc<Cluster>,
        wanted: Vec<Rows>,
        cursors: Option<SavedCursors>,
        (request, splits): (&'a ReadRequest, &[Split]),
        skips_lost: bool,
        out: &'a Out,
    ) -> Result<Reader<'a>> {
        let (consumer, mut topics) = (cluster.consumer()?, BTreeMap::new());
        let listed = list(&consumer)?;
        for mut rows in wanted {
            let name = rows.topic.clone();
            let bounds =
                consumer.bounds(&name, *listed.get(&name).with_context(|| format!("topic {name:?} is gone"))?)?;
            let lost = |what: String| match skips_lost {
                true => send(out, Message::Note(format!("topic {name}: {what}"))),
                false => {
                    bail!("{what}; raise its retention, and to go on without them, set skip_lost: true in the Store")
                }
            };
            let saved = cursors.as_ref().and_then(|cursors| cursors.get(&key(&name)));
            let mut offsets = Offsets::resume(saved, &bounds, lost).with_context(|| format!("topic {name:?}"))?;
            // With no cursor, where the partitions start tells this read from one that came before a reset.
            rows.resume_from(format!(
                "{:x}",
                xxh3_128(saved.map_or(offsets.describe_start()?, String::from).as_bytes())
            ));
            send(out, Message::Table(rows.schema.clone()))?;
            let elsewhere = parts::narrow(&mut offsets, &name, saved, &request.portion, splits)?;
            let ends = request.checkpoint_interval.is_none().then(|| bounds.iter().map(|bounds| bounds.end).collect());
            let unread = offsets.partitions.iter().map(|(at, position)| bounds[*at as usize].end - position.next);
            request.gauge.expect(if ends.is_some() { unread.sum::<i64>().unsigned_abs() } else { 0 });
            topics.insert(
                name,
                Topic { rows, offsets, elsewhere, ends, barrier: Barrier::default(), drained: BTreeSet::new() },
            );
        }
        consumer.start_at(topics.iter().flat_map(|(name, topic)| {
            topic
                .offsets
                .partitions
                .iter()
                .map(move |(partition, position)| (name.as_str(), *partition, position.start()))
        }))?;
        Ok(Reader { consumer: Arc::new(consumer), topics, listed, cursors, request, out })
    }

    /// `awaited` are the topics that had no message to tell their columns by, and where they ended then.
    pub fn run(mut self, awaited: BTreeMap<String, Vec<i64>>) -> Result<()> {
        let [mut progressed, mut looked, mut saved, mut inspected] = [Instant::now(); 4];
        let (consumer, mut count) = (self.consumer.clone(), 0);
        let mut unfinished = self.unfinished()?;
        while !self.out.is_closed() {
            let is_enough = self.request.limit.is_some_and(|limit| count >= limit && self.topics.len() == 1);
            if self.request.checkpoint_interval.is_none() && (unfinished.is_empty() || is_enough) {
                // The ends may have been taken while it was being committed.
                let waiting = self.topics.iter().find(|(_, topic)| !topic.barrier.waiting.is_empty() && !is_enough);
                waiting.map_or(Ok(()), |(name, _)| {
                    Err(Error::Outdated(format!("topic {name:?}: {}", truncates::INCOMPLETE)))
                })?;
                return self.checkpoint();
            }
            if let Some(message) = consumer.next()?
                && self.take(&message)?
            {
                (count, progressed) = (count + 1, Instant::now());
            }
            let Some(interval) = self.request.checkpoint_interval else {
                if looked.elapsed() >= POLL {
                    if progressed.max(inspected).elapsed() >= QUIET {
                        self.pass_aborted()?;
                        inspected = Instant::now();
                    }
                    (unfinished, looked) = (self.unfinished()?, Instant::now());
                    ensure!(unfinished.is_empty() || progressed.elapsed() < STALL, consumer.stalled());
                }
                continue;
            };
            if saved.elapsed() >= interval {
                self.checkpoint()?;
                saved = Instant::now();
                if inspected.elapsed() >= INSPECTION_INTERVAL {
                    ensure!(
                        list(&consumer)? == self.listed,
                        Error::Outdated("there are other topics or partitions now".into())
                    );
                    consumer.check_leaders()?;
                    for (name, ends) in &awaited {
                        let is_as_it_was = consumer.bounds_of(name)?.iter().map(|it| it.end).eq(ends.iter().copied());
                        ensure!(is_as_it_was, Error::Outdated(format!("topic {name:?} has its first messages now")));
                    }
                    if let Some((name, _)) = self.topics.iter().find(|(_, topic)| topic.barrier.is_stuck()) {
                        bail!("topic {name:?}: {}", truncates::INCOMPLETE);
                    }
                    inspected = Instant::now();
                }
            }
        }
        Ok(())
    }

    /// Says whether it is one of this read's.
    fn take(&mut self, message: &BorrowedMessage) -> Result<bool> {
        let (name, partition, offset) = (message.topic(), message.partition(), message.offset());
        let Topic { rows, offsets, ends, barrier, .. } =
            self.topics.get_mut(name).context("a message is of an unknown topic")?;
        let partitions = offsets.partitions.len();
        let position = offsets.partitions.get_mut(&partition).context("a message is of an unknown partition")?;
        if ends.as_ref().is_some_and(|ends| offset >= ends[partition as usize]) {
            return Ok(false);
        }
        if !barrier.waiting.is_empty() {
            barrier.moved = Some(Instant::now());
        }
        if partitions > 1 && offset >= position.next && rows.is_truncate(message) {
            barrier.moved = Some(Instant::now());
            let all = barrier.arrive(&self.consumer, message, partitions).with_context(|| format!("topic {name:?}"))?;
            for (partition, (offset, time)) in &all {
                offsets
                    .partitions
                    .get_mut(partition)
                    .context("a message is of an unknown partition")?
                    .take(*offset, *time)?;
            }
            return if all.is_empty() { Ok(true) } else { rows.push(message).map(|()| true) };
        }
        let is_new = position.take(offset, message.timestamp().to_millis());
        if is_new.with_context(|| format!("topic {name:?}, partition {partition}"))? {
            rows.push(message)?;
            self.request.gauge.advance(1);
            if rows.is_full() {
                rows.finish()?.into_iter().try_for_each(|message| send(self.out, message))?;
            }
        }
        Ok(true)
    }

    /// Moves past markers and aborted messages, and returns the topics that have not reached their ends.
    fn unfinished(&mut self) -> Result<BTreeSet<String>> {
        let read =
            BTreeMap::from_iter(self.consumer.positions()?.into_iter().map(|(topic, at, next)| ((topic, at), next)));
        let mut unfinished = BTreeSet::new();
        for (name, Topic { offsets, ends, barrier, drained, .. }) in &mut self.topics {
            for (partition, position) in
                offsets.partitions.iter_mut().filter(|(it, _)| !barrier.waiting.contains_key(it))
            {
                let end = ends.as_ref().map_or(i64::MAX, |ends| ends[*partition as usize]);
                let read = read.get(&(name.clone(), *partition)).copied().unwrap_or(position.start());
                let read = if drained.contains(partition) { end } else { read };
                position.next = position.next.max(read.min(end));
                unfinished.extend((read < end).then(|| name.clone()));
            }
        }
        Ok(unfinished)
    }

    fn pass_aborted(&mut self) -> Result<()> {
        for (name, Topic { offsets, ends, drained, .. }) in &mut self.topics {
            for (partition, position) in &offsets.partitions {
                let left = position.next..ends.as_ref().map_or(position.next, |ends| ends[*partition as usize]);
                if !left.is_empty() && self.consumer.has_none_in(name, *partition, left)? {
                    drained.insert(*partition);
                }
            }
        }
        Ok(())
    }

    fn checkpoint(&mut self) -> Result<()> {
        self.unfinished()?;
        let mut moved = Entries::new();
        for (name, Topic { rows, offsets, elsewhere, .. }) in &mut self.topics {
            rows.finish()?.into_iter().chain(rows.notes()).try_for_each(|message| send(self.out, message))?;
            if self.request.portion == Portion::Part {
                let saved = self.cursors.as_ref().and_then(|cursors| cursors.get(&key(name)));
                send(self.out, Message::Reached { table: name.clone(), point: parts::point(saved, offsets)? })?;
                continue;
            }
            let mut all = offsets.clone();
            all.partitions.extend(elsewhere.clone());
            moved.insert(key(name), serde_json::to_string(&all)?);
        }
        let Some(cursors) = &mut self.cursors else { return Ok(()) };
        moved.retain(|key, value| cursors.get(key) != Some(value));
        if moved.is_empty() { Ok(()) } else { send(self.out, Message::Checkpoint(cursors.advance(moved)?)) }
    }
}
