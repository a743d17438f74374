//! State tables as compacted topics, with a message for each key.

use std::{sync::Arc, time::Instant};

use anyhow::{Result, ensure};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use datakit_connector::{
    state::{self, Entries, StateStore},
    table,
};
use rdkafka::Message;

use crate::{
    client::{Cluster, STALL, blocking},
    producer::Producer,
};

pub struct KafkaState(pub Arc<Cluster>);

#[async_trait]
impl StateStore for KafkaState {
    async fn read(&self, schema: &SchemaRef) -> Result<Vec<RecordBatch>> {
        let (cluster, topic) = (self.0.clone(), table::name(schema)?.to_string());
        Ok(vec![state::record(schema, &blocking(move || read(&cluster, &topic)).await?)?])
    }

    async fn save(&self, records: &[RecordBatch]) -> Result<()> {
        let (cluster, records) = (self.0.clone(), records.to_vec());
        blocking(move || {
            let producer = Producer::new(cluster, None)?;
            save(&producer, &records)?;
            producer.flush()
        })
        .await
    }
}

pub fn read(cluster: &Arc<Cluster>, topic: &str) -> Result<Entries> {
    let (consumer, mut entries) = (cluster.consumer()?, Entries::new());
    if !consumer.topics()?.contains_key(topic) {
        return Ok(entries);
    }
    let (bounds, mut progressed) = (consumer.bounds(topic, 1)?.remove(0), Instant::now());
    consumer.start_at([(topic, 0, bounds.start)].into_iter())?;
    while consumer.positions()?.first().map_or(bounds.start, |(.., next)| *next) < bounds.end {
        ensure!(progressed.elapsed() < STALL, consumer.stalled());
        if let Some(message) = consumer.next()? {
            let [key, value] =
                [message.key(), message.payload()].map(|it| String::from_utf8_lossy(it.unwrap_or_default()));
            entries.insert(key.into(), value.into());
            progressed = Instant::now();
        }
    }
    Ok(entries)
}

/// Within the producer's transaction, if it has one.
pub fn save(producer: &Producer, records: &[RecordBatch]) -> Result<()> {
    for (topic, records) in state::by_table(records)? {
        producer.partitions(topic, true)?;
        for (key, value) in state::entries(records)? {
            producer.send(topic, Some(0), Some(key.as_bytes()), value.as_bytes())?;
        }
    }
    Ok(())
}
