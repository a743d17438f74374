//! One look at some DataSets of a Store, over as few connections as will do.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow};
use datakit_api::{Watch, WatchedSlots, digest, run_spec::DataSetBinding};
use datakit_connector::{Connector, Watched};

use super::news::{Found, Slots};
use crate::connectors::{ConnectorConfig, Connectors};

const TIMEOUT: Duration = Duration::from_secs(600);
/// So that each is sure of a place in the report. The next watcher drops more.
const DROPS_AT_ONCE: usize = 8;
const ERROR_BYTES: usize = 500;

type Wanted<'a> = [(&'a DataSetBinding, &'a Watch)];
type Clean<'a> = &'a dyn Fn(&anyhow::Error) -> String;

fn explain(connectors: &Connectors, clean: Clean, error: anyhow::Error) -> String {
    let mut text = clean(&connectors.add_store_context(&ConnectorConfig::default(), error));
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
        let describe = |(data, watch): &(&DataSetBinding, &Watch)| {
            anyhow::Ok(Watched {
                selection: connectors.source_config(data)?.selection,
                pattern: data.table.clone().or(data.topic.clone()).unwrap_or_default(),
                query: watch.query.clone(),
                marker: watch.marker.clone(),
            })
        };
        let watched = wanted.iter().map(describe).collect::<Result<Vec<_>>>()?;
        open(connectors)?.tokens(&watched).await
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
        let connector = open(connectors)?;
        let slots = connector.slots().context("it has no replication slots")?;
        let mut found = Slots { lags: slots.lags(&known.store_uid).await?, ..Slots::default() };
        if !known.unclaimed.is_empty() {
            found.idle = slots.idle(&known.store_uid).await?;
        }
        for (name, slot) in &known.unclaimed {
            let Some(position) = slot.position.filter(|_| slot.is_due && found.dropped.len() < DROPS_AT_ONCE) else {
                continue;
            };
            match slots.drop_idle(&known.store_uid, name, position).await {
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

fn open(connectors: &Connectors) -> Result<Arc<dyn Connector>> {
    connectors.open(&connectors.source_config(&DataSetBinding::default())?)
}
