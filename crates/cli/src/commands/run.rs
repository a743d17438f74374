//! `run`: ask for a run, and follow it through its attempts. With `--from` the run is [`local`].

use std::{ffi::OsString, process::ExitCode, time::Duration};

use anyhow::{Result, bail, ensure};
use clap::Args;
use datakit_api::{
    Kind, TransformSpec, duration,
    names::{annotation, container, label},
    run_report::{RunReport, TableReport},
    status::{Phase, Reason, Run, TransformStatus},
};
use datakit_planner::resolve::Settings;
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, api::ListParams};
use serde::Serialize;

use super::{
    dry_run,
    local::{self, Files},
    offline::Overrides,
    output::{Format, printable},
    source_pod::{SourcePod, unless_interrupted},
    sync_pod::SyncPod,
    target::Target,
    watch::{self, Progress, Watch},
};
use crate::client::{
    cluster::{self, Cluster},
    logs,
    requests::Requests,
    values,
};

#[derive(Args)]
pub struct Arguments {
    /// The Transform. With --from and no name, every batch sync, each after those that write its inputs.
    #[arg(required_unless_present = "from")]
    name: Option<String>,
    /// With --from: your program, to be run with the variables that the Transform's pod would get.
    #[arg(last = true, requires_all = ["from", "name"])]
    command: Vec<OsString>,
    /// Copy this table again, or with no name all, and replace its rows. May be repeated. A stream is restarted.
    #[arg(long, value_name = "TABLE", num_args = 0..=1, default_missing_value = "", conflicts_with = "command")]
    reload: Vec<String>,
    /// Do all but commit, and print how the tables would change. On a cluster it runs as a Job.
    #[arg(long, conflicts_with = "command")]
    dry_run: bool,
    /// With --from: run for this slot of the schedule, an RFC 3339 time, or a date or time in the schedule's zone.
    #[arg(long, value_name = "TIME", requires_all = ["from", "name"])]
    slot: Option<String>,
    /// Follow the run, and exit with 1 unless it succeeds.
    #[arg(long)]
    wait: bool,
    /// How long to wait. By default there is no limit.
    #[arg(long, requires = "wait", value_parser = values::duration)]
    timeout: Option<Duration>,
    /// The form of the output.
    #[arg(short, long, default_value = "text")]
    output: Format,
    #[command(flatten)]
    files: Files,
    #[command(flatten)]
    overrides: Overrides,
}

/// A run that has ended.
#[derive(Serialize)]
struct Finished {
    #[serde(flatten)]
    run: Run,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    tables: Vec<TableReport>,
}

impl Arguments {
    pub async fn run(self, target: &Target) -> Result<ExitCode> {
        let Some(catalog) = self.files.load(target)? else {
            return self.request(target, self.name.as_deref().unwrap_or_default()).await.map(|()| ExitCode::SUCCESS);
        };
        let settings = self.overrides.over(Settings::default());
        let key = self.name.as_ref().map(|name| local::find::<TransformSpec>(&catalog, target, name)).transpose()?;
        let slot = key
            .as_ref()
            .zip(self.slot.as_deref())
            .map(|(key, text)| local::find_slot(&catalog, key, text))
            .transpose()?;
        match (key, self.command.split_first()) {
            (Some(key), Some((program, arguments))) => {
                local::run_program(&catalog, &settings, &key, slot, program, arguments).await
            }
            (key, _) => {
                let runs = local::run_syncs(
                    &self.files,
                    &catalog,
                    &settings,
                    key,
                    local::Manner { reload: self.reloaded(), is_dry: self.dry_run, slot },
                    self.output,
                );
                watch::within(self.timeout, "the run was cut off", runs).await
            }
        }
    }

    /// The tables to copy again, if any are. An empty list stands for all.
    fn reloaded(&self) -> Option<&[String]> {
        match self.reload.as_slice() {
            [] => None,
            tables if tables.iter().any(String::is_empty) => Some(&[]),
            tables => Some(tables),
        }
    }

    async fn request(&self, target: &Target, name: &str) -> Result<()> {
        let cluster = target.connect().await?;
        if self.dry_run {
            return dry_run::in_cluster(&cluster, name, &self.overrides, self.reloaded(), self.output).await;
        }
        if let Some(tables) = self.reloaded() {
            let pod = SourcePod::new(&self.overrides);
            let done = SyncPod { cluster: &cluster, name, pod: &pod }.reload(tables).await?;
            done.iter().for_each(|line| eprintln!("{}", printable(line)));
            if let Some(spec) = cluster.get::<TransformSpec>(name).await?.spec.ok().filter(|it| it.is_streaming()) {
                let when = if spec.suspend { "once it is resumed" } else { "as it starts again" };
                let reloaded = serde_json::json!({"name": name, "done": done});
                return self.output.print(&reloaded, |_| Ok(format!("the stream {name} reloads {when}")));
            }
        }
        let token = Requests::to(&cluster, name).await?.run().await?;
        if !self.wait {
            let request = serde_json::json!({"name": name, "request": token});
            return self.output.print(&request, |_| Ok(format!("requested a run of {name}")));
        }
        let following = watch::within(self.timeout, "the request stands", follow(&cluster, name, token));
        let run = if self.reload.is_empty() { following.await? } else { unless_interrupted(following).await? };
        let finished = Finished { tables: tables_of(&cluster, &run).await, run };
        self.output.print(&finished, |Finished { run, tables }| {
            Ok(format!("{}\n{}", printable(&cluster.complete_commands(&describe(run))), local::describe_tables(tables)))
        })?;
        check_succeeded(&cluster, name, &finished.run).await
    }
}

/// Asks for a run, and fails unless it succeeds.
pub async fn run_to_success(cluster: &Cluster, name: &str) -> Result<()> {
    let token = Requests::to(cluster, name).await?.run().await?;
    let run = follow(cluster, name, token).await?;
    eprintln!("{}", printable(&cluster.complete_commands(&describe(&run))));
    check_succeeded(cluster, name, &run).await
}

async fn check_succeeded(cluster: &Cluster, name: &str, run: &Run) -> Result<()> {
    if run.phase == Phase::Succeeded {
        return Ok(());
    }
    let query = logs::Query { name, run: Some(&run.job), ..logs::Query::default() };
    let next = match query.find(cluster).await.and_then(logs::Found::so_far) {
        Ok(_) => format!("logs {name} --run {}", run.job),
        Err(_) => format!("status {name}"),
    };
    bail!("the run did not succeed; see {}", cluster.command(&next))
}

/// The status has no room for these, so they are read from the pods, by a user who may list those.
async fn tables_of(cluster: &Cluster, run: &Run) -> Vec<TableReport> {
    let pods = Api::<Pod>::namespaced(cluster.client.clone(), &cluster.namespace);
    let found = pods.list(&ListParams::default().labels(&format!("{}={}", label::WORKLOAD, run.job))).await;
    let pods = found.map(|list| list.items).unwrap_or_default();
    let containers = pods.into_iter().filter_map(|pod| pod.status?.container_statuses).flatten();
    let messages = containers.filter(|it| it.name == container::MAIN).filter_map(|it| it.state?.terminated?.message);
    messages.filter_map(|message| RunReport::decode(&message)).flat_map(|report| report.tables).collect()
}

async fn follow(cluster: &Cluster, name: &str, token: String) -> Result<Run> {
    let mut watch = Watch::new(cluster.api(Kind::Transform, Some(&cluster.namespace)), name);
    let (mut request, mut progress) = (Request { tokens: vec![token], id: None }, Progress::default());
    loop {
        let transform = cluster::typed::<TransformSpec>(watch.next().await?)?;
        let status = &transform.status;
        match request.find(status, transform.meta.annotation(annotation::RUN_REQUESTED))? {
            Some(run) if !status.active.contains(run) => return Ok(run.clone()),
            Some(run) => progress.show(cluster.complete_commands(&describe(run))),
            // What it said before it saw the request is of no interest.
            None => match status.waiting.as_ref().filter(|why| !why.starts_with("waiting for a request")) {
                Some(why) => progress.show(format!("requested; {why}")),
                None => progress.show("requested".into()),
            },
        }
    }
}

struct Request {
    /// Ours, and each that replaced it before a run started. A run for a later one answers ours too.
    tokens: Vec<String>,
    id: Option<String>,
}

impl Request {
    /// The latest attempt of the run that answers the request, once there is one.
    fn find<'a>(&mut self, status: &'a TransformStatus, annotated: Option<&str>) -> Result<Option<&'a Run>> {
        let attempts = status.attempts();
        if self.id.is_none() {
            self.tokens.extend(annotated.filter(|new| !self.tokens.iter().any(|known| known == new)).map(String::from));
            let is_ours = |request: &Option<String>| request.as_ref().is_some_and(|it| self.tokens.contains(it));
            self.id = attempts.iter().rfind(|run| is_ours(&run.request)).map(|run| run.id.clone());
            if self.id.is_none() && !is_ours(&status.consumed.request) {
                ensure!(annotated.is_some(), "the request was withdrawn: {} is gone", annotation::RUN_REQUESTED);
                return Ok(None);
            }
        }
        match attempts.into_iter().find(|run| Some(&run.id) == self.id.as_ref()) {
            Some(run) => Ok(Some(run)),
            None => bail!("the run has left the Transform's history; raise spec.historyLimit"),
        }
    }
}

fn describe(run: &Run) -> String {
    let mut line = format!("run {}: {:?}", run.id, run.phase);
    line.extend((run.attempt > 1).then(|| format!(", attempt {}", run.attempt)));
    line.extend(run.duration().map(|time| format!(" after {}", duration::format(time))));
    line.extend(run.describe_rows().map(|rows| format!(", {rows}")));
    line.extend(run.reason.iter().filter(|_| !run.has_reason(Reason::Completed)).map(|reason| format!(" ({reason})")));
    line.extend(run.message.iter().map(|message| format!(": {message}")));
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    fn attempt(id: &str, number: i64, request: &str, phase: Phase) -> Run {
        Run { id: id.into(), number, request: Some(request.into()), phase, ..Run::default() }
    }

    fn request() -> Request {
        Request { tokens: vec!["ours".into()], id: None }
    }

    #[test]
    fn a_run_for_a_newer_token_answers_one_that_it_replaced() {
        let (mut request, mut status) = (request(), TransformStatus::default());
        status.history.push(attempt("old", 1, "earlier", Phase::Failed));
        assert_eq!(request.find(&status, Some("newer")).unwrap(), None);
        status.active.push(attempt("new", 2, "newer", Phase::Running));
        assert_eq!(request.find(&status, Some("newest")).unwrap().unwrap().id, "new");
    }

    #[test]
    fn a_run_is_followed_to_its_last_attempt_and_not_into_the_next_run() {
        let (mut request, mut status) = (request(), TransformStatus::default());
        status.history.push(attempt("a", 1, "ours", Phase::Cancelled));
        status.active.push(attempt("a", 1, "ours", Phase::Retrying));
        assert_eq!(request.find(&status, Some("ours")).unwrap().unwrap().phase, Phase::Retrying);
        status.history.insert(0, attempt("a", 2, "ours", Phase::Succeeded));
        status.active = vec![attempt("b", 3, "newer", Phase::Running)];
        assert_eq!(request.find(&status, Some("newer")).unwrap().unwrap().phase, Phase::Succeeded);
    }

    #[test]
    fn a_request_that_cannot_be_answered_is_not_awaited() {
        let mut status = TransformStatus::default();
        assert!(request().find(&status, None).unwrap_err().to_string().contains("withdrawn"));
        status.consumed.request = Some("ours".into());
        assert!(request().find(&status, Some("ours")).unwrap_err().to_string().contains("historyLimit"));
    }
}
