//! `status`: is it fine, when did it run, and why does it wait.

use anstyle::AnsiColor;
use anyhow::Result;
use clap::Args;
use datakit_api::{
    Kind, Runtime, TransformSpec,
    status::{
        AVAILABLE, CHECKS_PASSED, COMMITTING, COMPLIANT, Conditions, FRESH, Phase, READY, Truth, VERIFIED, WATCHED,
    },
};
use datakit_planner::resolve::{Catalog, Key, Object, Settings};
use serde_json::json;

use super::{
    output::{Format, ago, header, or_dash, paint, printable, table},
    runs,
    target::Target,
    tree::tree,
};
use crate::client::{chain::Chain, cluster::Cluster, progress};

const UNSEEN: &str = "the operator has not seen it yet";

#[derive(Args)]
pub struct Arguments {
    /// A Transform. Without one, all are listed, with any other object that needs attention.
    name: Option<String>,
    /// Every namespace.
    #[arg(short = 'A', long, conflicts_with = "name")]
    all_namespaces: bool,
    /// The form of the output.
    #[arg(short, long, default_value = "text")]
    output: Format,
}

impl Arguments {
    pub async fn run(self, target: &Target) -> Result<()> {
        let cluster = target.connect().await?;
        match &self.name {
            Some(name) => self.one(&cluster, name).await,
            None => self.all(&cluster).await,
        }
    }

    async fn one(&self, cluster: &Cluster, name: &str) -> Result<()> {
        let (key, transform) = (Key::new(&cluster.namespace, name), cluster.get::<TransformSpec>(name).await?);
        let settings = cluster.settings().await.unwrap_or_default();
        let catalog = cluster.catalog(Some(&cluster.namespace), &settings).await?;
        let chain = transform.spec.as_ref().map(|spec| Chain::of(&catalog, &settings, &key, spec)).unwrap_or_default();
        let is_sync = transform.spec.as_ref().is_ok_and(|spec| spec.runtime == Runtime::Cloudquery);
        let running = transform.status.active.iter().rfind(|run| is_sync && run.phase == Phase::Running);
        let progress = match running {
            Some(run) => progress::of_attempt(cluster, name, Some(&run.job)).await,
            None if is_sync && transform.status.stream.is_some() => progress::of_attempt(cluster, name, None).await,
            None => None,
        };
        let data = json!({
            "namespace": key.namespace,
            "name": name,
            "status": transform.status,
            "progress": progress,
            "inputs": chain.inputs,
            "outputs": chain.outputs,
        });
        self.output.print(&data, |_| {
            Ok(format!(
                "Transform {key}\n{}\n{}",
                tree(&chain),
                cluster.complete_commands(&details(&transform, progress.as_deref()))
            ))
        })
    }

    async fn all(&self, cluster: &Cluster) -> Result<()> {
        let namespace = (!self.all_namespaces).then_some(cluster.namespace.as_str());
        let catalog = cluster.catalog(namespace, &Settings::default()).await?;
        let shown = || {
            let in_scope =
                |key: &Key| key.namespace.is_empty() || namespace.is_none_or(|wanted| key.namespace == wanted);
            catalog.iter().filter(move |(id, _)| in_scope(&id.key))
        };
        let entries = shown().map(|(id, object)| {
            json!({"kind": id.kind, "namespace": id.key.namespace, "name": id.key.name, "status": object.status()})
        });
        self.output.print(&entries.collect::<Vec<_>>(), |_| {
            let mut text = self.transforms(&catalog);
            let others = shown().filter(|(id, _)| id.kind != Kind::Transform);
            let problems: String = others
                .flat_map(|(id, object)| problems(object.conditions()).map(move |problem| format!("{id}: {problem}\n")))
                .collect();
            text.extend(
                (!problems.is_empty()).then(|| format!("\n{}", paint(AnsiColor::Yellow, &printable(&problems)))),
            );
            Ok(cluster.complete_commands(&text))
        })
    }

    fn transforms(&self, catalog: &Catalog) -> String {
        let mut rows = vec![header(&["NAMESPACE", "NAME", "READY", "LAST RUN", "NEXT RUN", "STATUS"])];
        for (key, Object { status, .. }) in catalog.all::<TransformSpec>() {
            let last = status
                .last_run
                .as_ref()
                .map(|run| format!("{:?} {}", run.phase, ago(run.finished_at.unwrap_or(run.started_at))));
            rows.push(vec![
                key.namespace.to_string(),
                key.name.to_string(),
                format!("{:?}", status.conditions.get(READY).map_or(Truth::Unknown, |ready| ready.status)),
                or_dash(last),
                or_dash(status.next_run),
                status.summary.clone().unwrap_or(UNSEEN.into()),
            ]);
        }
        if rows.len() == 1 {
            return "no Transforms\n".into();
        }
        if !self.all_namespaces {
            rows.iter_mut().for_each(|row| drop(row.remove(0)));
        }
        table(&rows)
    }
}

fn problems(conditions: &Conditions) -> impl Iterator<Item = String> {
    let failing = [READY, FRESH, CHECKS_PASSED, WATCHED, COMPLIANT, AVAILABLE, COMMITTING, VERIFIED]
        .into_iter()
        .filter_map(|type_| conditions.get(type_));
    failing.filter(|it| it.status == Truth::False).map(|it| format!("not {}: {}", it.type_, it.message))
}

fn details(Object { meta, status, .. }: &Object<TransformSpec>, progress: Option<&str>) -> String {
    let is_ready = status.conditions.is(READY, Truth::True);
    let mut text = if is_ready { paint(AnsiColor::Green, "Ready\n") } else { String::new() };
    text.extend(problems(&status.conditions).map(|problem| paint(AnsiColor::Red, &printable(&format!("{problem}\n")))));
    let facts = [
        ("Note", (status.observed_generation != meta.generation).then(|| UNSEEN.into())),
        ("Progress", progress.map(progress::with_bar)),
        ("Waiting", status.waiting.clone().filter(|_| is_ready)),
        ("Next run", status.next_run.map(|time| time.to_string())),
        ("Replication", status.replication.as_ref().map(ToString::to_string)),
        (
            "Verified",
            status.conditions.get(VERIFIED).filter(|it| it.status != Truth::False).map(|it| it.message.clone()),
        ),
        ("Backfill", status.backfill.as_deref().map(ToString::to_string)),
        (
            "Workers",
            status
                .stream
                .as_ref()
                .map(|it| format!("{} of {} ready, {} restarts", it.ready_replicas, it.replicas, it.restarts)),
        ),
    ];
    text.extend(facts.iter().filter_map(|(name, fact)| Some(printable(&format!("{name}: {}\n", fact.as_ref()?)))));
    let mut rows = vec![header(&["RUN", "CAUSE", "ATTEMPT", "PHASE", "STARTED", "TOOK", "ROWS", "MESSAGE"])];
    rows.extend(status.attempts().into_iter().map(|run| runs::row(run, ago(run.started_at), None)));
    if rows.len() > 1 { format!("{text}\n{}", table(&rows)) } else { text }
}
