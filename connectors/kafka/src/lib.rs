//! Kafka as a source, a destination and a store of cursors. A table is a topic, and a row is a message.

mod admin;
mod auth;
mod client;
mod destination;
mod encoding;
mod own_columns;
mod producer;
mod registry;
mod schemas;
mod source;
mod state;

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Result, bail, ensure};
use async_trait::async_trait;
use datakit_connector::{
    Access, BuiltIn, Connector, Destination, Environment, Selection, Settings, Source, Watched, state::StateStore,
};
use wildmatch::WildMatch;

use self::{
    client::{Cluster, blocking},
    encoding::Style,
    registry::Registry,
};

/// Its line in the registry.
pub const KAFKA: BuiltIn = BuiltIn { descriptor: &datakit_spec::kafka::KAFKA, open: &open };

/// One cluster of brokers.
struct Kafka {
    cluster: Arc<Cluster>,
    registry: Option<Arc<Registry>>,
    /// Of what is written, where the DataSet names none.
    format: Option<String>,
    is_debezium: bool,
    skips_invalid: bool,
    skips_lost: bool,
}

fn open(settings: &Settings, environment: &Environment) -> Result<Arc<dyn Connector>> {
    let (format, envelope) = (settings.text(&["format"]), settings.text(&["envelope"]));
    if format.as_ref().is_some_and(|format| !["json", "avro"].contains(&format.as_str())) {
        bail!("spec.connection.format: the built-in connector's messages are json or avro; remove it");
    }
    ensure!(
        envelope.as_ref().is_none_or(|it| it == "debezium"),
        "spec.connection.envelope must be debezium; or remove it"
    );
    Ok(Arc::new(Kafka {
        cluster: Arc::new(Cluster::new(settings, environment)?),
        registry: Registry::new(settings)?.map(Arc::new),
        format,
        is_debezium: envelope.is_some(),
        skips_invalid: settings.flag(&["skip_invalid"])?.unwrap_or(false),
        skips_lost: settings.flag(&["skip_lost"])?.unwrap_or(false),
    }))
}

#[async_trait]
impl Connector for Kafka {
    fn source(&self, input: &Selection) -> Result<Box<dyn Source>> {
        let options = source::Options {
            registry: self.registry.clone(),
            has_changes: self.is_debezium,
            skips_invalid: self.skips_invalid,
            skips_nul: self.skips_invalid && input.must_lack_nul,
            skips_lost: self.skips_lost,
        };
        Ok(Box::new(source::KafkaSource::new(self.cluster.clone(), input.members.clone(), options)))
    }

    async fn destination(&self, output: &Selection) -> Result<Box<dyn Destination>> {
        let format = output.format.as_deref().or(self.format.as_deref());
        ensure!(
            format != Some("avro") || self.registry.is_some(),
            "format: avro needs the Store's schema_registry; set it"
        );
        let style =
            Style { registry: self.registry.clone().filter(|_| format != Some("json")), is_debezium: self.is_debezium };
        Ok(Box::new(destination::KafkaDestination::new(self.cluster.clone(), style)))
    }

    async fn state_store(&self) -> Result<Arc<dyn StateStore>> {
        Ok(Arc::new(state::KafkaState(self.cluster.clone())))
    }

    async fn check_reading(&self, _: &Selection) -> Result<Access> {
        let cluster = self.cluster.clone();
        let topics = blocking(move || cluster.consumer()?.topics()).await?;
        let registry = self.registry.clone();
        let subjects = blocking(move || registry.map(|registry| registry.count_subjects()).transpose()).await?;
        let subjects = subjects.map(|count| format!("; subjects: {count}")).unwrap_or_default();
        Ok(Access::Allowed(format!("topics that this user sees: {}{subjects}", topics.len())))
    }

    async fn check_writing(&self, output: &Selection) -> Result<Access> {
        self.check_reading(output).await?;
        Ok(Access::Untried("it connects, but a write would stay in a topic's log".into()))
    }

    async fn tokens(&self, watched: &[Watched]) -> Result<Vec<Result<String>>> {
        let patterns = Vec::from_iter(watched.iter().map(|it| WildMatch::new(&it.pattern)));
        let cluster = self.cluster.clone();
        let token = |pattern: &WildMatch, ends: &BTreeMap<String, String>| {
            let matching = Vec::from_iter(ends.iter().filter(|(topic, _)| pattern.matches(topic)));
            let pattern = pattern.to_string();
            ensure!(!matching.is_empty(), "no topic matches {pattern:?}; create it, or correct spec.topic");
            Ok(matching
                .iter()
                .filter(|(_, ends)| !ends.is_empty())
                .map(|(topic, ends)| format!("{topic} {ends}"))
                .collect())
        };
        blocking(move || {
            let ends = committed_ends(&cluster, &patterns)?;
            Ok(patterns.iter().map(|pattern| token(pattern, &ends)).collect())
        })
        .await
    }
}

/// For each topic that matches: the end of each partition that has had a message.
fn committed_ends(cluster: &Arc<Cluster>, patterns: &[WildMatch]) -> Result<BTreeMap<String, String>> {
    let consumer = cluster.consumer()?;
    let mut topics = consumer.topics()?;
    topics.retain(|topic, _| patterns.iter().any(|pattern| pattern.matches(topic)) && !source::is_internal(topic));
    let ends = |(topic, partitions): (String, i32)| {
        let ends = consumer.bounds(&topic, partitions)?.into_iter().map(|bounds| bounds.end).enumerate();
        Ok((topic, ends.filter(|(_, end)| *end > 0).map(|(partition, end)| format!("{partition}:{end} ")).collect()))
    };
    topics.into_iter().map(ends).collect()
}
