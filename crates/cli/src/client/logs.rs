//! Which containers hold the log of a run or a stream.

use anyhow::{Context, Result, bail, ensure};
use datakit_api::{
    TransformSpec,
    limits::brief_list,
    names::{container, label},
    status::Phase,
};
use datakit_planner::resolve::Key;
use futures::AsyncReadExt;
use k8s_openapi::api::core::v1::{ContainerStatus, Pod};
use kube::{
    Api, ResourceExt,
    api::{ListParams, LogParams},
};

use super::{
    cluster::{Cluster, explain},
    runs::{History, is_run_requested},
};

const PAGE_LINES: usize = 500;
const PAGE_BYTES: usize = 1 << 20;

/// A pod and one of its containers, which has started.
pub type Log = (String, String);

pub enum Found {
    Logs(Vec<Log>),
    /// Some are still to come, for this reason.
    Pending(Vec<Log>, String),
}

impl Found {
    /// For a reader that does not wait.
    pub fn so_far(self) -> Result<Vec<Log>> {
        match self {
            Found::Pending(logs, why) if logs.is_empty() => bail!("{why}"),
            Found::Logs(logs) | Found::Pending(logs, _) => Ok(logs),
        }
    }
}

#[derive(Default)]
pub struct Query<'a> {
    /// The Transform.
    pub name: &'a str,
    /// An attempt's Job. By default, the latest.
    pub run: Option<&'a str>,
    pub container: Option<&'a str>,
    /// A run that has been requested counts as the latest.
    pub awaits_request: bool,
}

impl Query<'_> {
    pub async fn find(&self, cluster: &Cluster) -> Result<Found> {
        let (name, transform) = (self.name, cluster.get::<TransformSpec>(self.name).await?);
        let see_runs = || format!("see {}", cluster.command(&format!("runs {name}")));
        let status = &transform.status;
        let is_requested = is_run_requested(&transform);
        let waiting = cluster.complete_commands(status.waiting.as_deref().unwrap_or("waiting for the operator"));
        let (selector, wanted, is_over) = if let Some(stream) = status.stream.as_ref().filter(|_| self.run.is_none()) {
            (format!("{}={name}", label::TRANSFORM), stream.replicas.max(1) as usize, false)
        } else {
            let attempts = History::of(&Key::new(&cluster.namespace, name), &transform).runs;
            let run = match self.run {
                Some(id) => {
                    let found = attempts.iter().find(|run| run.job == id);
                    found.with_context(|| format!("{name} has no run {id:?}; {}", see_runs()))?
                }
                None if self.awaits_request && is_requested && status.active.is_empty() => {
                    return Ok(Found::Pending(Vec::new(), "waiting for the requested run to start".into()));
                }
                None if attempts.is_empty() => {
                    return Ok(Found::Pending(Vec::new(), format!("{name} has not run; {waiting}")));
                }
                None => &attempts[0],
            };
            let shards = transform.spec.as_ref().map_or(1, TransformSpec::shards) as usize;
            (format!("{}={}", label::WORKLOAD, run.job), shards, !matches!(run.phase, Phase::Starting | Phase::Running))
        };
        let pods = Api::<Pod>::namespaced(cluster.client.clone(), &cluster.namespace);
        let found = pods.list(&ListParams::default().labels(&selector)).await.map_err(explain)?.items;
        let started = found.iter().map(|pod| self.started(pod)).collect::<Result<Vec<_>>>()?;
        let logs: Vec<_> = started.into_iter().flatten().collect();
        ensure!(!(is_over && logs.is_empty()), "the run has no log: its pod is gone or never started; {}", see_runs());
        let why = format!(
            "the pod has not started{}",
            status.waiting.as_ref().map(|why| format!(": {why}")).unwrap_or_default()
        );
        Ok(if is_over || logs.len() >= wanted { Found::Logs(logs) } else { Found::Pending(logs, why) })
    }

    fn started(&self, pod: &Pod) -> Result<Option<Log>> {
        let statuses = pod.status.iter().flat_map(|it| it.container_statuses.iter().chain(&it.init_container_statuses));
        let statuses: Vec<_> = statuses.flatten().collect();
        let wanted = self.container.unwrap_or(container::MAIN);
        let names = || statuses.iter().map(|status| status.name.as_str());
        ensure!(
            statuses.is_empty() || names().any(|name| name == wanted),
            "the containers are {}",
            brief_list(names())
        );
        let has_run = |status: &ContainerStatus| {
            status.restart_count > 0
                || status.state.as_ref().is_some_and(|it| it.running.is_some() || it.terminated.is_some())
        };
        let failed_first = |status: &ContainerStatus| {
            let exit = status.state.as_ref().and_then(|state| state.terminated.as_ref());
            self.container.is_none()
                && [container::PREPARE, container::CHECK_KUBELET].contains(&status.name.as_str())
                && exit.is_some_and(|exit| exit.exit_code != 0)
        };
        let chosen = statuses.iter().find(|status| (status.name == wanted && has_run(status)) || failed_first(status));
        Ok(chosen.map(|status| (pod.name_any(), status.name.clone())))
    }
}

/// The end of the log of an attempt or a stream, for the page.
pub async fn last_lines(cluster: &Cluster, name: &str, run: Option<&str>) -> Result<String> {
    let pods = Api::<Pod>::namespaced(cluster.client.clone(), &cluster.namespace);
    let logs = Query { name, run, ..Query::default() }.find(cluster).await?.so_far()?;
    let mut text = String::new();
    let (most_lines, most_bytes) = (PAGE_LINES / logs.len().max(1), PAGE_BYTES / logs.len().max(1));
    for (pod, container) in &logs {
        // `limit_bytes` would keep the start of these lines, and an error comes at their end.
        let tail_lines = Some(most_lines as i64 + 1);
        let parameters = LogParams { container: Some(container.clone()), tail_lines, ..LogParams::default() };
        let mut stream = Box::pin(pods.log_stream(pod, &parameters).await.map_err(explain)?);
        let mut tail = Vec::new();
        while (&mut stream).take(most_bytes as u64).read_to_end(&mut tail).await? > 0 {
            tail.drain(..tail.len().saturating_sub(most_bytes + 1));
        }
        if logs.len() > 1 {
            text += &format!("[{pod}]\n");
        }
        let start = start_of_tail(&tail, most_lines, most_bytes);
        if start > 0 {
            let all = format!("kubectl logs {pod} -c {container} -n {}", cluster.namespace);
            text += &format!("[earlier lines are left out; for all, run: {}]\n", cluster.complete_commands(&all));
        }
        text += &String::from_utf8_lossy(&tail[start..]);
    }
    Ok(text)
}

/// Where the last lines that fit begin. One that is too long by itself loses its start.
fn start_of_tail(log: &[u8], most_lines: usize, most_bytes: usize) -> usize {
    let earliest = log.len().saturating_sub(most_bytes);
    let starts = (earliest..log.len()).rev().filter(|at| *at == 0 || log[at - 1] == b'\n');
    starts.take(most_lines).last().unwrap_or(earliest)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_end_of_a_log_is_kept() {
        for (log, kept) in
            [("", ""), ("a\nb\n", "a\nb\n"), ("a\nb\nc", "b\nc"), ("abcd\nefg\n", "efg\n"), ("abcdefgh", "cdefgh")]
        {
            assert_eq!(&log[super::start_of_tail(log.as_bytes(), 2, 6)..], kept);
        }
    }
}
