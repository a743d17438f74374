//! One look at some DataSets of a Store, over as few connections as will do.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Result, anyhow, bail, ensure};
use datakit_connector_kafka::Kafka;
use datakit_connector_objects::Objects;
use datakit_connector_postgres::Postgres;
use futures::{StreamExt, stream};
use wildmatch::WildMatch;

use super::news::{Found, Slots};
use crate::{
    api::{Watch, WatchedSlots, digest, run_spec::DataSetBinding},
    runner::{
        connectors::{ConnectorConfig, Connectors, Opened},
        dialect,
    },
};

const TIMEOUT: Duration = Duration::from_secs(600);
const PREFIXES_AT_ONCE: usize = 8;
/// So that each is sure of a place in the report. The next watcher drops more.
const DROPS_AT_ONCE: usize = 8;
const ERROR_BYTES: usize = 500;

type Wanted<'a> = [(&'a DataSetBinding, &'a Watch)];
type Clean<'a> = &'a dyn Fn(&anyhow::Error) -> String;

fn explain(connectors: &Connectors, clean: Clean, error: anyhow::Error) -> String {
    let mut text = clean(&connectors.blame(&ConnectorConfig::default(), error));
    text.truncate(text.floor_char_boundary(ERROR_BYTES));
    text
}

async fn in_time<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(TIMEOUT, work).await.unwrap_or_else(|_| Err(anyhow!("no answer in {} s", TIMEOUT.as_secs())))
}

/// One for each of `wanted`.
pub async fn tokens(connectors: &Connectors<'_>, wanted: &Wanted<'_>, clean: Clean<'_>) -> Vec<Found> {
    if wanted.is_empty() {
        return Vec::new();
    }
    let all = in_time(async {
        match connectors.open(&connectors.source_config(&DataSetBinding::default())?)? {
            Opened::Postgres(postgres) => of_tables(connectors, &postgres, wanted).await,
            Opened::Files(objects) => Ok(of_files(connectors, &objects, wanted).await),
            Opened::Kafka(kafka) => of_topics(&kafka, wanted).await,
            Opened::Plugin(_) => bail!("a plugin cannot be watched"),
        }
    });
    let hash = |token: String| if token.is_empty() { token } else { digest(&token) };
    match all.await {
        Ok(each) => {
            each.into_iter().map(|it| it.map(hash).map_err(|error| explain(connectors, clean, error))).collect()
        }
        Err(error) => vec![Err(explain(connectors, clean, error)); wanted.len()],
    }
}

/// Also drops those that are due.
pub async fn slots(connectors: &Connectors<'_>, known: &WatchedSlots, clean: Clean<'_>) -> Result<Slots, String> {
    let found = in_time(async {
        let config = connectors.source_config(&DataSetBinding::default())?;
        let Opened::Postgres(postgres) = connectors.open(&config)? else { bail!("only PostgreSQL has slots") };
        let mut found = Slots { lags: postgres.slot_lags(&known.store_uid).await?, ..Slots::default() };
        if !known.unclaimed.is_empty() {
            found.idle = postgres.idle_slots(&known.store_uid).await?;
        }
        for (name, slot) in &known.unclaimed {
            let Some(position) = slot.position.filter(|_| slot.is_due && found.dropped.len() < DROPS_AT_ONCE) else {
                continue;
            };
            match postgres.drop_idle_slot(&known.store_uid, name, position).await {
                Ok(true) => {
                    found.lags.remove(name);
                    found.idle.remove(name);
                    found.dropped.push(name.clone());
                }
                Ok(false) => {}
                Err(error) => {
                    let error = error.context(format!("cannot drop the slot {name}; have an administrator drop it"));
                    found.error = Some(explain(connectors, clean, error));
                }
            }
        }
        Ok(found)
    });
    found.await.map_err(|error| explain(connectors, clean, error))
}

async fn of_tables(
    connectors: &Connectors<'_>,
    postgres: &Postgres,
    wanted: &Wanted<'_>,
) -> Result<Vec<Result<String>>> {
    let queries = Vec::from_iter(wanted.iter().filter_map(|(_, watch)| watch.query.as_deref()));
    let mut answers = if queries.is_empty() { Vec::new() } else { postgres.query_tokens(&queries).await? }.into_iter();
    let tables = if queries.len() == wanted.len() { BTreeMap::new() } else { postgres.table_tokens().await? };
    let names = Vec::from_iter(tables.keys().map(String::as_str));
    let of_counters = |pattern: &str| {
        let (mut token, mut obstacle) = (String::new(), None);
        for name in dialect::matching(&connectors.stores[0], pattern, &names)? {
            match &tables[name] {
                Ok(own) => token += own,
                Err(why) => obstacle = Some(why),
            }
        }
        // Among the tables of a glob, a view is taken to follow them.
        ensure!(
            !token.is_empty(),
            obstacle.cloned().unwrap_or(format!("no table matches {pattern:?}; correct spec.table"))
        );
        Ok(token)
    };
    let each = wanted.iter().filter_map(|(data, watch)| match watch.query {
        Some(_) => answers.next(),
        None => Some(of_counters(data.table.as_deref().unwrap_or_default())),
    });
    Ok(each.collect())
}

async fn of_files(connectors: &Connectors<'_>, objects: &Objects, wanted: &Wanted<'_>) -> Vec<Result<String>> {
    let one = async |(data, watch): &(&DataSetBinding, &Watch)| {
        objects.token(&connectors.source_config(data)?.files, watch.marker.as_deref()).await
    };
    stream::iter(wanted).map(one).buffered(PREFIXES_AT_ONCE).collect().await
}

async fn of_topics(kafka: &Kafka, wanted: &Wanted<'_>) -> Result<Vec<Result<String>>> {
    let patterns =
        Vec::from_iter(wanted.iter().map(|(data, _)| WildMatch::new(data.topic.as_deref().unwrap_or_default())));
    let topics = kafka.tokens(|topic| patterns.iter().any(|pattern| pattern.matches(topic))).await?;
    let one = |pattern: &WildMatch| {
        let matching = Vec::from_iter(topics.iter().filter(|(topic, _)| pattern.matches(topic)));
        ensure!(!matching.is_empty(), "no topic matches {:?}; create it, or correct spec.topic", pattern.to_string());
        Ok(matching
            .iter()
            .filter(|(_, ends)| !ends.is_empty())
            .map(|(topic, ends)| format!("{topic} {ends}"))
            .collect())
    };
    Ok(patterns.iter().map(one).collect())
}
