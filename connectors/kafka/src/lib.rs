//! Kafka as a source, a destination and a store of cursors. A table is a topic, and a row is a message of JSON.

mod client;
mod destination;
mod producer;
mod source;
mod state;

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Result, bail};
use datakit_connector::{Destination, Environment, Settings, Source, state::StateStore};

pub use self::client::KEYS;
use self::client::{Cluster, blocking};

/// For globs of topics: the names and types of the members that become columns.
pub type Declared = Vec<(String, Vec<(String, String)>)>;

/// One cluster of brokers.
pub struct Kafka {
    cluster: Arc<Cluster>,
    skips_invalid: bool,
    skips_lost: bool,
}

impl Kafka {
    /// Nothing is connected to yet.
    pub fn new(settings: &Settings, environment: &Environment) -> Result<Kafka> {
        if settings.text(&["format"]).is_some_and(|format| format != "json") {
            bail!("spec.connection.format: the built-in connector's messages are json; remove it");
        }
        let skips_invalid = settings.flag(&["skip_invalid"])?.unwrap_or(false);
        let skips_lost = settings.flag(&["skip_lost"])?.unwrap_or(false);
        Ok(Kafka { cluster: Arc::new(Cluster::new(settings, environment)?), skips_invalid, skips_lost })
    }

    /// Reads its topics.
    pub fn source(&self, declared: Declared) -> Box<dyn Source> {
        let Kafka { ref cluster, skips_invalid, skips_lost } = *self;
        Box::new(source::KafkaSource {
            cluster: cluster.clone(),
            declared,
            skips_invalid,
            skips_lost,
            reset: Default::default(),
        })
    }

    /// Writes to them.
    pub fn destination(&self) -> Box<dyn Destination> {
        Box::new(destination::KafkaDestination::new(self.cluster.clone()))
    }

    /// Keeps cursors in it.
    pub fn state_store(&self) -> Arc<dyn StateStore> {
        Arc::new(state::KafkaState(self.cluster.clone()))
    }

    /// For each topic that `is_wanted`: a token that differs once it has a new committed message, and is empty while it
    /// has had none.
    pub async fn tokens(&self, is_wanted: impl Fn(&str) -> bool) -> Result<BTreeMap<String, String>> {
        let cluster = self.cluster.clone();
        let (consumer, mut topics) = blocking(move || {
            let consumer = cluster.consumer()?;
            consumer.topics().map(|topics| (consumer, topics))
        })
        .await?;
        topics.retain(|topic, _| is_wanted(topic) && !source::is_internal(topic));
        blocking(move || {
            let token = |(topic, partitions): (String, i32)| {
                let ends = consumer.bounds(&topic, partitions)?.into_iter().map(|bounds| bounds.end).enumerate();
                let ends = ends.filter(|(_, end)| *end > 0).map(|(partition, end)| format!("{partition}:{end} "));
                Ok((topic, ends.collect()))
            };
            topics.into_iter().map(token).collect()
        })
        .await
    }

    /// Says what may be read.
    pub async fn check_reading(&self) -> Result<String> {
        let cluster = self.cluster.clone();
        Ok(format!("topics that this user sees: {}", blocking(move || cluster.consumer()?.topics()).await?.len()))
    }
}
