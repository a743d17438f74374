//! State tables as compacted topics, with a message for each key.

use std::sync::Arc;

use anyhow::Result;
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use datakit_connector::{
    state::{self, Entries, StateStore},
    table,
};
use rdkafka::Message;

use crate::{
    admin::Admin,
    client::{Cluster, blocking},
    producer::{Outgoing, Producer},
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
    let (consumer, mut entries) = (cluster.probe()?, Entries::new());
    if !consumer.topics()?.contains_key(topic) {
        return Ok(entries);
    }
    Admin::new(cluster)?.check_keeps_cursors(topic)?;
    let bounds = consumer.bounds(topic, 1)?.remove(0);
    consumer.start_at([(topic, 0, bounds.start)].into_iter())?;
    while let Some(message) = consumer.next_before(bounds.end)? {
        let [key, value] = [message.key(), message.payload()].map(|it| String::from_utf8_lossy(it.unwrap_or_default()));
        entries.insert(key.into(), value.into());
    }
    Ok(entries)
}

/// Within the producer's transaction, if it has one.
pub fn save(producer: &Producer, records: &[RecordBatch]) -> Result<()> {
    for (topic, records) in state::by_table(records)? {
        producer.partitions(topic, true)?;
        for (key, value) in state::entries(records)? {
            let (key, value) = (Some(key.as_bytes()), Some(value.as_bytes()));
            producer.send(Outgoing { topic, partition: Some(0), key, value, headers: None })?;
        }
    }
    Ok(())
}
