//! Writes every topic of a round in one transaction, a message for each row.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result, bail};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use datakit_connector::{
    Deletion, Delivery, Destination, Round, RowCounts, Scope, Target,
    state::{Entries, cursor_schema, record},
    table,
};
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    client::{Cluster, blocking},
    encoding::{Encoder, Style},
    producer::Producer,
    state,
};

pub struct KafkaDestination {
    cluster: Arc<Cluster>,
    style: Style,
    /// By topic, for the last rows that it got.
    encoders: BTreeMap<String, Arc<Encoder>>,
    session: Option<(Round, Arc<Producer>)>,
    is_in_transaction: bool,
    /// The last run that each topic got the rows of, once that has been read.
    last_runs: Option<Entries>,
    /// For each topic that is open: whether an earlier attempt has written its rows.
    topics: BTreeMap<String, bool>,
}

impl KafkaDestination {
    pub fn new(cluster: Arc<Cluster>, style: Style) -> KafkaDestination {
        let (encoders, session, is_in_transaction, last_runs, topics) = Default::default();
        KafkaDestination { cluster, style, encoders, session, is_in_transaction, last_runs, topics }
    }

    fn round(&self) -> Result<&Round> {
        Ok(&self.session.as_ref().context("no round has begun")?.0)
    }

    async fn in_transaction<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&Producer) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let producer = self.session.as_ref().context("no round has begun")?.1.clone();
        if !std::mem::replace(&mut self.is_in_transaction, true) {
            producer.begin()?;
        }
        blocking(move || work(&producer)).await
    }

    async fn encoder(&mut self, target: &Target, schema: &SchemaRef) -> Result<Arc<Encoder>> {
        if let Some(known) = self.encoders.get(&target.name).filter(|it| it.schema.fields() == schema.fields()) {
            return Ok(known.clone());
        }
        let (mut style, topic, schema) = (self.style.clone(), target.name.clone(), schema.clone());
        // A registry cannot take a schema back.
        if self.round()?.is_dry_run {
            style.registry = None;
        }
        let encoder = Arc::new(blocking(move || Encoder::new(&style, &topic, &schema)).await?);
        self.encoders.insert(target.name.clone(), encoder.clone());
        Ok(encoder)
    }

    /// An attempt may commit and die before it can say so. Only a cursor, or this record, tells the next.
    async fn was_written(&mut self, target: &Target) -> Result<bool> {
        if let Some(known) = self.topics.get(&target.name) {
            return Ok(*known);
        }
        let (round, mut was_written) = (self.round()?.clone(), false);
        if round.may_be_repeated && target.delivery != Delivery::Incremental {
            let runs = format!("dk_runs_{:016x}", xxh3_64(writer(&round).as_bytes()));
            let (cluster, topic) = (self.cluster.clone(), runs.clone());
            let last = match self.last_runs.take() {
                Some(known) => known,
                None => blocking(move || state::read(&cluster, &topic)).await?,
            };
            was_written = self.last_runs.insert(last).get(&target.name) == Some(&round.id);
            let this_run = record(&cursor_schema(&runs), &[(target.name.clone(), round.id)].into())?;
            self.in_transaction(move |producer| state::save(producer, &[this_run])).await?;
        }
        if was_written {
            let name = &target.name;
            round
                .notes
                .add(format!("{name} has this run's rows from an earlier attempt, so they were not added again"));
        }
        self.topics.insert(target.name.clone(), was_written);
        Ok(was_written)
    }
}

/// The transactional id. It is stored, in brokers' access rules.
fn writer(round: &Round) -> String {
    format!("datakit/{}{}", round.source_name, round.shard.map(|it| format!("/{}", it.number)).unwrap_or_default())
}

#[async_trait]
impl Destination for KafkaDestination {
    fn is_transactional(&self) -> bool {
        true
    }

    async fn begin(&mut self, round: &Round) -> Result<()> {
        self.abort().await;
        let (cluster, id) = (self.cluster.clone(), writer(round));
        self.session = Some((round.clone(), Arc::new(blocking(move || Producer::new(cluster, Some(&id))).await?)));
        Ok(())
    }

    async fn open(&mut self, target: &Target, schema: &SchemaRef) -> Result<()> {
        // With a key, a message that comes again is a later version of its row.
        if !schema.fields().iter().any(|field| table::is_key(field)) {
            table::refuse_repeats(schema).with_context(|| target.to_string())?;
        }
        let topic = target.name.clone();
        self.in_transaction(move |producer| producer.partitions(&topic, false)).await.map(drop)
    }

    async fn write(&mut self, target: &Target, rows: &RecordBatch) -> Result<usize> {
        if self.was_written(target).await? {
            return Ok(0);
        }
        let encoder = self.encoder(target, rows.schema_ref()).await.with_context(|| target.to_string())?;
        let rows = rows.clone();
        self.in_transaction(move |producer| encoder.send(producer, &rows)).await.with_context(|| target.to_string())
    }

    async fn discard(&mut self, target: &Target) -> Result<()> {
        if self.topics.get(&target.name) == Some(&false) {
            bail!("{target} has failed part of the way, and its messages cannot be taken back by themselves");
        }
        Ok(())
    }

    async fn delete(&mut self, target: &Target, _: &Deletion) -> Result<()> {
        self.round().map(|round| round.notes.add(format!("{}: a topic cannot have rows deleted as asked", target.name)))
    }

    async fn save_with_rows(&mut self, cursors: &[RecordBatch]) -> Result<bool> {
        let cursors = cursors.to_vec();
        self.in_transaction(move |producer| state::save(producer, &cursors)).await.map(|()| true)
    }

    async fn check(&mut self) -> Result<()> {
        self.session.iter().try_for_each(|(_, producer)| producer.check())
    }

    async fn prepare(&mut self, _: &[Scope]) -> Result<()> {
        if self.is_in_transaction { self.in_transaction(Producer::flush).await } else { Ok(()) }
    }

    async fn commit(&mut self) -> Result<Vec<(Target, RowCounts)>> {
        if self.is_in_transaction {
            self.in_transaction(Producer::commit).await?;
        }
        self.is_in_transaction = false;
        Ok(Vec::new())
    }

    async fn abort(&mut self) {
        let (was_open, session) = (std::mem::take(&mut self.is_in_transaction), self.session.take());
        (self.last_runs, self.topics) = Default::default();
        let ending = move || {
            session.iter().filter(|_| was_open).for_each(|(_, producer)| producer.abort());
            Ok(())
        };
        drop(blocking(ending).await);
    }
}
