//! An idempotent producer, and the topics that it needs. Its calls block.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};
use rdkafka::{
    consumer::Consumer as _,
    error::{KafkaError, RDKafkaErrorCode},
    message::OwnedHeaders,
    producer::{BaseRecord, Producer as _, PurgeConfig, ThreadedProducer},
};

use crate::{
    admin::Admin,
    client::{Cluster, Failures, POLL, refused},
};

const SILENT: &str = "Kafka has not acknowledged the messages; check the brokers";

/// How long the brokers may take to answer.
fn patience(cluster: &Cluster) -> Duration {
    cluster.timeout * 3
}

#[derive(Clone, Default)]
pub struct Outgoing<'a> {
    pub topic: &'a str,
    /// With none, its key decides.
    pub partition: Option<i32>,
    pub key: Option<&'a [u8]>,
    /// None for a tombstone.
    pub value: Option<&'a [u8]>,
    pub headers: Option<OwnedHeaders>,
}

pub struct Producer {
    inner: ThreadedProducer<Failures>,
    cluster: Arc<Cluster>,
    /// Those that are known to exist, and the number of partitions of each.
    topics: Mutex<BTreeMap<String, i32>>,
}

impl Producer {
    /// With an `id`, it writes in transactions. That ends any which an earlier producer of that id has left open.
    pub fn new(cluster: Arc<Cluster>, id: Option<&str>) -> Result<Producer> {
        let (topics, mut config) = (cluster.consumer()?.topics()?, cluster.config.clone());
        config.set("enable.idempotence", "true").set("compression.type", &cluster.compression);
        // As Java's clients do, so that a key has one partition whoever writes it. The broker limits the size.
        config.set("partitioner", "murmur2_random").set("message.max.bytes", "134217728");
        config.set("batch.size", "262144").set("queue.buffering.max.kbytes", "135168");
        config.set("queue.buffering.max.messages", "20000");
        if let Some(id) = id {
            config.set("transactional.id", id);
            config.set("transaction.timeout.ms", cluster.transaction_timeout.as_millis().to_string());
        }
        let inner: ThreadedProducer<_> = config.create_with_context(cluster.context()).map_err(refused)?;
        if let Some(id) = id {
            let started = inner.init_transactions(patience(&cluster));
            started.with_context(|| format!("cannot write in transactions, with the transactional id {id:?}"))?;
        }
        Ok(Producer { inner, cluster, topics: topics.into() })
    }

    /// Makes the topic, with the broker's defaults, unless it exists. One for cursors has one partition, and is compacted.
    pub fn partitions(&self, topic: &str, is_for_cursors: bool) -> Result<i32> {
        let mut topics = self.topics.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(partitions) = topics.get(topic) {
            return Ok(*partitions);
        }
        let (admin, consumer) = (Admin::new(&self.cluster)?, self.cluster.consumer()?);
        match is_for_cursors {
            true => {
                admin.create_for_cursors(topic, consumer.fetch_metadata(None, self.cluster.timeout)?.brokers().len())?
            }
            false => admin.create(topic)?,
        }
        let deadline = Instant::now() + self.cluster.timeout;
        while topics.get(topic).is_none_or(|partitions| *partitions == 0) {
            ensure!(Instant::now() < deadline, "the topic {topic:?} was created, and does not show");
            std::thread::sleep(POLL);
            *topics = consumer.topics()?;
        }
        Ok(topics[topic])
    }

    /// Whether the topic has never had a message, of this producer or any other.
    pub fn is_unused(&self, topic: &str) -> Result<bool> {
        self.flush()?;
        let mut config = self.cluster.config.clone();
        config.set("isolation.level", "read_uncommitted");
        Ok(self.cluster.consumer_with(config)?.bounds_of(topic)?.iter().all(|bounds| bounds.end == 0))
    }

    /// Waits while the queue is full.
    pub fn send(&self, Outgoing { topic, partition, key, value, headers }: Outgoing) -> Result<()> {
        let mut waiting_since = None;
        loop {
            let mut record = BaseRecord::<[u8], [u8]>::to(topic);
            (record.key, record.payload, record.partition, record.headers) = (key, value, partition, headers.clone());
            match self.inner.send(record) {
                Err((KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull), _)) => std::thread::sleep(POLL / 10),
                Err((error, _)) => return Err(self.explain(error)),
                Ok(()) => return Ok(()),
            }
            self.check()?;
            ensure!(waiting_since.get_or_insert_with(Instant::now).elapsed() < patience(&self.cluster), SILENT);
        }
    }

    pub fn check(&self) -> Result<()> {
        self.inner.context().check_deliveries()
    }

    /// Returns once the brokers have every message.
    pub fn flush(&self) -> Result<()> {
        let mut fewest = i32::MAX;
        let mut progressed = Instant::now();
        while let left @ 1.. = self.inner.in_flight_count() {
            self.check()?;
            if left < fewest {
                fewest = left;
                progressed = Instant::now();
            }
            ensure!(progressed.elapsed() < patience(&self.cluster), SILENT);
            std::thread::sleep(POLL / 25);
        }
        self.check()
    }

    pub fn begin(&self) -> Result<()> {
        self.inner.begin_transaction().map_err(|error| self.explain(error))
    }

    pub fn commit(&self) -> Result<()> {
        self.flush()?;
        self.inner.commit_transaction(patience(&self.cluster)).map_err(|error| self.explain(error))
    }

    /// If it fails, the next run ends the transaction, or else the broker does when its time is up.
    pub fn abort(&self) {
        self.inner.purge(PurgeConfig::default().queue());
        drop(self.inner.abort_transaction(self.cluster.timeout));
    }

    fn explain(&self, error: KafkaError) -> anyhow::Error {
        let said = self.check().err().unwrap_or_else(|| anyhow!(error));
        match self.inner.client().fatal_error() {
            Some((RDKafkaErrorCode::Fenced | RDKafkaErrorCode::InvalidProducerEpoch, _)) => said.context(
                "another run of this Transform has started, or this one took longer than the Store's transaction_timeout",
            ),
            _ => said,
        }
    }
}
