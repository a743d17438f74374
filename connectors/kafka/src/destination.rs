//! Writes every topic of a round in one transaction, a JSON object for each row.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result, bail};
use arrow_array::{Array, RecordBatch};
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use datakit_connector::{
    Deletion, Delivery, Destination, Error, Round, RowCounts, Scope, Target,
    changes::{self, Changes, Operation},
    plain,
    state::{Entries, cursor_schema, record},
    table, text,
};
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    client::{Cluster, blocking},
    producer::Producer,
    source::KEY,
    state,
};

pub struct KafkaDestination {
    cluster: Arc<Cluster>,
    session: Option<(Round, Arc<Producer>)>,
    is_in_transaction: bool,
    /// The last run that each topic got the rows of, once that has been read.
    last_runs: Option<Entries>,
    /// For each topic that is open: whether an earlier attempt has written its rows.
    topics: BTreeMap<String, bool>,
}

impl KafkaDestination {
    pub fn new(cluster: Arc<Cluster>) -> KafkaDestination {
        let (session, is_in_transaction, last_runs, topics) = Default::default();
        KafkaDestination { cluster, session, is_in_transaction, last_runs, topics }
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
        let (topic, rows) = (target.name.clone(), rows.clone());
        self.in_transaction(move |producer| send(producer, &topic, &rows)).await.with_context(|| target.to_string())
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

fn send(producer: &Producer, topic: &str, rows: &RecordBatch) -> Result<usize> {
    let (partitions, rows) =
        (producer.partitions(topic, false)?, plain::batch(rows, &plain::schema(rows.schema_ref()))?);
    let changes = changes::are_changes(rows.schema_ref()).then(|| Changes::new(rows.clone())).transpose()?;
    let (all, fields) = (Vec::from_iter(0..rows.num_columns()), rows.schema_ref().fields());
    let mut key_columns = Vec::from_iter(all.iter().copied().filter(|index| table::is_key(&fields[*index])));
    key_columns.extend(rows.schema_ref().index_of(KEY).ok().filter(|_| key_columns.is_empty()));
    let (mut key, mut value, mut bytes) = (String::new(), String::new(), 0);
    for row in 0..rows.num_rows() {
        key.clear();
        value.clear();
        plain::write_json_object(&rows, &all, row, &mut value)?;
        bytes += value.len();
        // Whoever reads only one partition has to hear of it too.
        if changes.as_ref().is_some_and(|changes| changes.operation(row) == Operation::Truncate) {
            (0..partitions)
                .try_for_each(|partition| producer.send(topic, Some(partition), Some(b"{}"), value.as_bytes()))?;
            continue;
        }
        let has_key = match key_columns[..] {
            [] => false,
            [only] if rows.column(only).is_null(row) => false,
            [only] => text::write_text(&fields[only], rows.column(only), row, &mut key)
                .map_err(|error| Error::in_column(error, &rows, fields[only].name()))
                .map(|()| true)?,
            _ => plain::write_json_object(&rows, &key_columns, row, &mut key).map(|()| true)?,
        };
        producer.send(topic, None, has_key.then_some(key.as_bytes()), value.as_bytes())?;
    }
    Ok(bytes)
}
