//! What the page's buttons do.

use anyhow::{Result, bail};
use serde_json::{Value, json};

use crate::client::{
    cluster::Cluster,
    requests::{Reply, Requests},
};

/// `from` and `to` are a backfill's, and may be empty.
pub async fn take(cluster: &Cluster, name: &str, action: &str, (from, to): (&str, &str)) -> Result<Value> {
    let requests = Requests::to(cluster, name).await?;
    let Reply { done, notes } = match action {
        "run" => {
            requests.run().await.map(|_| Reply { done: format!("requested a run of {name}"), notes: Vec::new() })?
        }
        "cancel" => requests.cancel(None).await?.1,
        "suspend" | "resume" => requests.suspend(action == "suspend").await?,
        "stop-backfill" => requests.stop_backfill().await?,
        "count-backfill" | "backfill" => {
            let planned = requests.plan_backfill(from.trim(), Some(to.trim()).filter(|to| !to.is_empty())).await?;
            let verb = match action {
                "backfill" => requests.start_backfill(&planned).await.map(|()| "requested")?,
                _ => "would run",
            };
            Reply { done: format!("{verb} {}", planned.summary), notes: Vec::new() }
        }
        other => bail!("{other:?} is no action"),
    };
    Ok(json!([vec![done], notes].concat()))
}
