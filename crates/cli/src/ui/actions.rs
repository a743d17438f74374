//! What the page's buttons do.

use anyhow::{Result, bail, ensure};
use serde_json::{Value, json};

use crate::client::{
    cluster::Cluster,
    requests::{Reply, Requests},
};

/// A backfill's form. Each may be empty.
pub struct Range<'a> {
    pub from: &'a str,
    pub to: &'a str,
    /// As many as the user was told of.
    pub slots: &'a str,
}

pub async fn take(cluster: &Cluster, name: &str, action: &str, range: Range<'_>) -> Result<Value> {
    let requests = Requests::to(cluster, name).await?;
    let only = |done| Reply { done, notes: Vec::new() };
    let plan_backfill = || requests.plan_backfill(range.from.trim(), Some(range.to.trim()).filter(|to| !to.is_empty()));
    let Reply { done, notes } = match action {
        "run" => requests.run().await.map(|_| only(format!("requested a run of {name}")))?,
        "cancel" => {
            // First, or it would start as soon as the run under way has ended.
            let withdrawn = requests.withdraw().await?.then(|| "withdrew the request for a run".to_string());
            match (withdrawn, requests.cancel(None).await?) {
                (Some(withdrawn), (ids, _)) if ids.is_empty() => only(withdrawn),
                (withdrawn, (_, reply)) => Reply { notes: withdrawn.into_iter().chain(reply.notes).collect(), ..reply },
            }
        }
        "suspend" | "resume" => requests.suspend(action == "suspend").await?,
        "stop-backfill" => requests.stop_backfill().await?,
        "count-backfill" => {
            let planned = plan_backfill().await?;
            let said = format!("would run {}", planned.summary);
            return Ok(json!({"said": said, "to": planned.until, "slots": planned.slots.to_string()}));
        }
        "backfill" => {
            let planned = plan_backfill().await?;
            let is_as_counted = range.slots.is_empty() || range.slots == planned.slots.to_string();
            ensure!(is_as_counted, "it would now run {}; count again", planned.summary);
            requests.start_backfill(&planned).await.map(|()| only(format!("requested {}", planned.summary)))?
        }
        other => bail!("{other:?} is no action"),
    };
    Ok(json!([vec![done], notes].concat()))
}
