//! What the page's buttons do, and who may press them.

use anyhow::{Context, Result, bail};
use hyper::{HeaderMap, header};
use rustls::crypto::CryptoProvider;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::client::{
    cluster::Cluster,
    requests::{Reply, Requests},
};

const TOKEN_HEADER: &str = "x-dk-token";

pub fn new_token() -> Result<String> {
    let mut bytes = [0; 16];
    let filled = CryptoProvider::get_default().and_then(|provider| provider.secure_random.fill(&mut bytes).ok());
    filled.context("the system gave no random bytes").map(|()| format!("{:032x}", u128::from_be_bytes(bytes)))
}

/// Why a request may not act, if it may not. The origin keeps out other sites, and the token other users of the machine.
pub fn refusal(headers: &HeaderMap, token: Option<&str>) -> Option<&'static str> {
    let Some(token) = token else { return Some("this page is read-only; start it with --allow-actions") };
    let text = |name: &str| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    if text(header::ORIGIN.as_str()).strip_prefix("http://") != Some(text(header::HOST.as_str())) {
        return Some("actions are taken only from this page");
    }
    // How long it takes to compare two hashes says nothing of the token.
    (Sha256::digest(text(TOKEN_HEADER)) != Sha256::digest(token))
        .then_some("open the address that kubectl dk ui printed, which allows actions")
}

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
            let planned = requests.plan_backfill(from.trim(), Some(to.trim()).filter(|to| !to.is_empty()))?;
            let verb = match action {
                "backfill" => requests.start_backfill(&planned).await.map(|()| "requested")?,
                _ => "would run",
            };
            Reply { done: format!("{verb} {}", planned.summary), notes: Vec::from_iter(planned.warning) }
        }
        other => bail!("{other:?} is no action"),
    };
    Ok(json!([vec![done], notes].concat()))
}
