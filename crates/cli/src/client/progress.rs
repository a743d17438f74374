//! How far a running sync has got. Its pods say so in their logs, which costs the API server no write.

use datakit_engine::Progress;
use futures::future::join_all;
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, api::LogParams};

use super::{cluster::Cluster, logs};

const BAR_CELLS: usize = 20;
const LINES_SEARCHED: i64 = 50;

/// The latest word of any of the attempt's pods, or with no Job, of the stream's. None before the first, or for a user who may not read logs.
pub async fn of_attempt(cluster: &Cluster, name: &str, job: Option<&str>) -> Option<String> {
    let query = logs::Query { name, run: job, ..logs::Query::default() };
    let logs = query.find(cluster).await.and_then(logs::Found::so_far).ok()?;
    let pods = Api::<Pod>::namespaced(cluster.client.clone(), &cluster.namespace);
    let tail = async |(pod, container): &logs::Log| {
        let parameters =
            LogParams { container: Some(container.clone()), tail_lines: Some(LINES_SEARCHED), ..LogParams::default() };
        pods.logs(pod, &parameters).await.unwrap_or_default()
    };
    let tails = join_all(logs.iter().map(tail)).await;
    // Each line starts with its time.
    let latest =
        tails.iter().flat_map(|tail| tail.lines()).filter_map(|line| line.split_once(Progress::IN_A_LOG)).max();
    latest.map(|(_, progress)| progress.into())
}

/// A [`Progress`] in words, after a bar if it has a percentage.
pub fn with_bar(progress: &str) -> String {
    let percent = progress.split_once('%').and_then(|(number, _)| number.parse::<usize>().ok());
    match percent.map(|percent| percent.min(100) * BAR_CELLS / 100) {
        Some(full) => format!("[{}{}] {progress}", "#".repeat(full), "-".repeat(BAR_CELLS - full)),
        None => progress.into(),
    }
}
