//! Reads topics from saved offsets. No consumer group has a say in them.

mod changes;
mod columns;
mod decoding;
mod members;
mod messages;
mod offsets;
mod options;
mod parts;
mod reading;
mod retained;
mod survey;
mod truncates;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::{Context, Result, ensure};
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use datakit_connector::{
    Message, Portion, ReadRequest, Reading, Source, SourceState, SourceTable, Split, TableRequest,
    state::{Entries, SavedCursors},
};
use tokio::sync::mpsc;
use wildmatch::WildMatch;

pub use self::options::Options;
use self::{columns::Columns, messages::Rows, offsets::Offsets, reading::Reader, retained::Retained, survey::Survey};
use crate::client::{Cluster, blocking};

const QUEUED_MESSAGES: usize = 4;

/// For globs of topics: the names and types of the members that become columns.
type Declared = Vec<(String, Vec<(String, String)>)>;

pub struct KafkaSource {
    cluster: Arc<Cluster>,
    declared: Declared,
    options: Options,
    /// As `tables` found the topics that are wanted, if they have schemas or keys to find.
    surveys: BTreeMap<String, Survey>,
    /// The topics whose cursors `inspect` found to have been reset.
    reset: BTreeSet<String>,
}

impl KafkaSource {
    pub fn new(cluster: Arc<Cluster>, declared: Declared, options: Options) -> KafkaSource {
        KafkaSource { cluster, declared, options, surveys: BTreeMap::new(), reset: BTreeSet::new() }
    }

    async fn retained(&self, topic: &str, positions: &Entries) -> Result<Retained> {
        let Some(saved) = positions.get(&offsets::key(topic)) else { return Ok(Retained::Part) };
        let saved = Offsets::parse(saved)?;
        let cluster = self.cluster.clone();
        let topic = topic.to_string();
        blocking(move || retained::compare(&cluster.consumer()?, &topic, &saved)).await
    }

    fn declared_for(&self, topic: &str) -> impl Iterator<Item = &Vec<(String, String)>> {
        self.declared.iter().filter(move |(glob, _)| WildMatch::new(glob).matches(topic)).map(|(_, columns)| columns)
    }

    fn rows(&self, topic: &str) -> Rows {
        let (survey, declared) =
            (self.surveys.get(topic).cloned().unwrap_or_default(), self.declared_for(topic).flatten());
        let columns = Columns::new(topic, &Vec::from_iter(declared), &survey, self.options.has_changes);
        Rows::new(topic, columns, survey, self.options.clone())
    }
}

#[async_trait]
impl Source for KafkaSource {
    fn is_snapshot(&self) -> bool {
        false
    }

    fn is_log(&self) -> bool {
        true
    }

    async fn tables(&mut self) -> Result<Vec<SchemaRef>> {
        let cluster = self.cluster.clone();
        let mut topics = blocking(move || cluster.consumer()?.topics()).await?;
        topics.retain(|topic, _| !is_internal(topic));
        let has_schemas = self.options.registry.is_some() || self.options.has_changes;
        let wanted =
            Vec::from_iter(topics.keys().filter(|it| has_schemas && self.declared_for(it).next().is_some()).cloned());
        let (cluster, Options { registry, has_changes, .. }) = (self.cluster.clone(), self.options.clone());
        let survey = move |topic: String| {
            let found = survey::survey(&cluster, &registry, &topic, has_changes);
            found.with_context(|| format!("topic {topic:?}")).map(|found| (topic, found))
        };
        self.surveys = blocking(move || wanted.into_iter().map(survey).collect()).await?;
        Ok(topics.keys().map(|topic| self.rows(topic).schema).collect())
    }

    async fn inspect(&mut self, table: &TableRequest, cursors: &SavedCursors) -> Result<Option<SourceState>> {
        let key = offsets::key(&table.name);
        if cursors.was_reset(&key) {
            self.reset.insert(table.name.clone());
        }
        let mut position_lost = None;
        // A new topic that has grown past the saved offsets shows when it is read, by its last message.
        if let Some(saved) = cursors.get(&key).map(Offsets::parse).transpose()? {
            let cluster = self.cluster.clone();
            let topic = table.name.clone();
            let bounds = blocking(move || cluster.consumer()?.bounds_of(&topic)).await?;
            position_lost = (!saved.are_within(&bounds)).then(|| {
                format!("{} (to add its messages to the old rows, run: kubectl dk reset)", offsets::RECREATED)
            });
        }
        let table = SourceTable { id: table.name.clone(), ..SourceTable::default() };
        Ok(Some(SourceState { table, position_keys: vec![key], position_lost, ..SourceState::default() }))
    }

    async fn still_has(&mut self, table: &TableRequest, positions: &Entries, _rows: Option<u64>) -> Result<bool> {
        Ok(self.retained(&table.name, positions).await? == Retained::All)
    }

    async fn has_none_of(&mut self, table: &TableRequest, positions: &Entries) -> Result<bool> {
        let retained = self.retained(&table.name, positions).await?;
        // Only the user knows whether it is a new topic, and says so with a reset.
        Ok(retained == Retained::Nothing || (retained == Retained::OtherMessages && self.reset.contains(&table.name)))
    }

    async fn plan(&mut self, request: &ReadRequest) -> Result<Vec<Split>> {
        let topics = Vec::from_iter(request.tables.iter().map(|table| table.name.clone()));
        if request.portion == Portion::All {
            return Ok(topics.into_iter().map(|table| Split { table, part: String::new() }).collect());
        }
        ensure!(!self.options.has_changes, "one pod reads a topic of changes; remove spec.cloudquery.shards");
        let cursors = SavedCursors::load(request.cursors.as_ref().context("shards need cursors")?).await?;
        let cluster = self.cluster.clone();
        let listed = blocking(move || cluster.consumer()?.topics()).await?;
        let of_topic = |topic: &String| {
            let saved = cursors.get(&offsets::key(topic));
            Vec::from_iter(
                (0..listed.get(topic).copied().unwrap_or(0)).map(|partition| parts::split(topic, partition, saved)),
            )
        };
        Ok(topics.iter().flat_map(of_topic).collect())
    }

    async fn read(&mut self, request: ReadRequest, splits: Vec<Split>) -> Result<Box<dyn Reading>> {
        let cursors = match &request.cursors {
            Some(table) => Some(SavedCursors::load(table).await?),
            None => None,
        };
        let (cluster, topics) = (self.cluster.clone(), request.tables.iter().map(|it| self.rows(&it.name)).collect());
        let ((sender, messages), skips_lost) = (mpsc::channel(QUEUED_MESSAGES), self.options.skips_lost);
        let empty =
            self.surveys.iter().filter(|(_, it)| self.options.has_changes && !it.has_message && it.key.is_empty());
        let awaited = empty.map(|(topic, survey)| (topic.clone(), survey.ends.clone())).collect();
        // It ends when it finds that nobody listens.
        std::thread::spawn(move || {
            let outcome = Reader::start(&cluster, topics, cursors, (&request, &splits), skips_lost, &sender)
                .and_then(|reader| reader.run(awaited));
            drop(sender.blocking_send(outcome.map(|()| None)));
        });
        Ok(Box::new(TopicReading(messages)))
    }
}

/// The broker's own, and the engine's.
pub fn is_internal(topic: &str) -> bool {
    ["__", "dk_state_", "dk_runs_", "dk_shards_"].iter().any(|start| topic.starts_with(start))
}

struct TopicReading(mpsc::Receiver<Result<Option<Message>>>);

#[async_trait]
impl Reading for TopicReading {
    async fn next(&mut self) -> Result<Option<Message>> {
        self.0.recv().await.context("the reader of the topics ended before their messages did")?
    }
}
