//! `run --dry-run` on a cluster, where the credentials are only in pods.

use std::time::Duration;

use anyhow::{Context, Result};
use datakit_api::run_report::TableReport;
use serde::{Deserialize, Serialize};

use super::{
    local,
    offline::Overrides,
    output::{Format, printable},
    source_pod::SourcePod,
    sync_pod::{self, SyncPod},
};
use crate::client::cluster::Cluster;

const TIMEOUT: Duration = Duration::from_secs(6 * 3600);

#[derive(Serialize, Deserialize)]
struct DryRun {
    rows: u64,
    tables: Vec<TableReport>,
    notes: Vec<String>,
}

pub async fn in_cluster(
    cluster: &Cluster,
    name: &str,
    overrides: &Overrides,
    reload: Option<&[String]>,
    format: Format,
) -> Result<()> {
    let mut command = vec!["dry-run".to_string()];
    if let Some(tables) = reload {
        command.push("--reload".into());
        command.extend(sync_pod::table_flags(tables));
    }
    let pod = &SourcePod::job(overrides, TIMEOUT);
    let done: DryRun =
        SyncPod { cluster, name, pod }.run(&command, "no dry run").await?.pop().context("the Job printed nothing")?;
    format.print(&done, |DryRun { rows, tables, notes }| {
        let notes = String::from_iter(notes.iter().map(|note| format!("  note: {}\n", printable(note))));
        Ok(format!("{}\n{}{notes}", local::dry_run_title(name, *rows), local::describe_tables(tables)))
    })
}
