//! Reads topics from saved offsets. No consumer group has a say in them.

mod members;
mod messages;
mod offsets;
mod parts;
mod reading;
mod retained;

use std::{collections::BTreeSet, sync::Arc};

use anyhow::{Context, Result};
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use datakit_connector::{
    Message, Portion, ReadRequest, Reading, Source, SourceState, SourceTable, Split, TableRequest,
    state::{Entries, SavedCursors},
};
use tokio::sync::mpsc;
use wildmatch::WildMatch;

pub use self::messages::KEY;
use self::{messages::Rows, offsets::Offsets, reading::Reader, retained::Retained};
use crate::client::{Cluster, blocking};

const QUEUED_MESSAGES: usize = 4;

pub struct KafkaSource {
    pub cluster: Arc<Cluster>,
    /// For globs of topics: the names and types of the members that become columns.
    pub declared: Vec<(String, Vec<(String, String)>)>,
    pub skips_invalid: bool,
    pub skips_lost: bool,
    /// The topics whose cursors `inspect` found to have been reset.
    pub reset: BTreeSet<String>,
}

impl KafkaSource {
    async fn retained(&self, topic: &str, positions: &Entries) -> Result<Retained> {
        let Some(saved) = positions.get(&offsets::key(topic)) else { return Ok(Retained::Part) };
        let saved = Offsets::parse(saved)?;
        let cluster = self.cluster.clone();
        let topic = topic.to_string();
        blocking(move || retained::compare(&cluster.consumer()?, &topic, &saved)).await
    }

    fn rows(&self, topic: &str) -> Rows {
        let declared = self.declared.iter().filter(|(glob, _)| WildMatch::new(glob).matches(topic));
        Rows::new(topic, declared.flat_map(|(_, columns)| columns), self.skips_invalid)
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
        let topics = blocking(move || cluster.consumer()?.topics()).await?;
        Ok(topics.keys().filter(|topic| !is_internal(topic)).map(|topic| self.rows(topic).schema).collect())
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
        let ((sender, messages), skips_lost) = (mpsc::channel(QUEUED_MESSAGES), self.skips_lost);
        // It ends when it finds that nobody listens.
        std::thread::spawn(move || {
            let outcome = Reader::start(&cluster, topics, cursors, (&request, &splits), skips_lost, &sender)
                .and_then(Reader::run);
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
