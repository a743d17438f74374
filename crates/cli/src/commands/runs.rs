//! `runs`: what ran, how long it took, and what it wrote.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use datakit_api::{
    Kind, TransformSpec, duration,
    status::{Phase, Run},
};
use datakit_planner::resolve::{Key, Spec};
use jiff::{SignedDuration, Timestamp};
use serde::Serialize;

use super::{
    output::{Format, header, or_dash, table},
    target::Target,
};
use crate::client::{runs::History, values};

#[derive(Args)]
pub struct Arguments {
    /// A Transform. Without one, the runs of all are listed.
    name: Option<String>,
    /// Every namespace.
    #[arg(short = 'A', long, conflicts_with = "name")]
    all_namespaces: bool,
    /// Only those that were under way within this long, such as 12h.
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    since: Option<Duration>,
    /// Only those that failed.
    #[arg(long)]
    failed: bool,
    /// The most to list, newest first. 0 lists all.
    #[arg(long, default_value_t = 100, value_name = "COUNT")]
    limit: usize,
    /// The form of the output.
    #[arg(short, long, default_value = "text")]
    output: Format,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Entry {
    namespace: String,
    transform: String,
    #[serde(flatten)]
    run: Run,
    seconds: Option<i64>,
    /// The median of the Transform's successes.
    usual_seconds: Option<i64>,
}

impl Arguments {
    pub async fn run(self, target: &Target) -> Result<()> {
        let cluster = target.connect().await?;
        let histories = match &self.name {
            Some(name) => {
                let key = Key::new(&cluster.namespace, name);
                vec![(History::of(&key, &cluster.get(name).await?), key)]
            }
            None => {
                let namespace = (!self.all_namespaces).then_some(cluster.namespace.as_str());
                let all = cluster.list(Kind::Transform, namespace).await?.into_iter();
                all.filter_map(|(id, it)| Some((History::of(&id.key, TransformSpec::downcast(&it)?), id.key))).collect()
            }
        };
        let mut entries = Vec::from_iter(histories.into_iter().flat_map(|(history, key)| self.entries(history, key)));
        entries.sort_by_key(|entry| std::cmp::Reverse((entry.run.started_at, entry.run.number)));
        let left_out = if self.limit == 0 { 0 } else { entries.len().saturating_sub(self.limit) };
        entries.truncate(entries.len() - left_out);
        self.output.print(&entries, |entries| Ok(cluster.complete_commands(&self.text(entries))))?;
        if left_out > 0 {
            eprintln!("and {left_out} older; add --limit 0 for all");
        }
        Ok(())
    }

    fn entries(&self, history: History, key: Key) -> impl Iterator<Item = Entry> {
        if history.is_damaged {
            eprintln!("warning: the older runs of {key} are left out: its status.compressedRuns cannot be read");
        }
        let (usual_seconds, now) = (history.usual_duration().map(|it| it.as_secs()), Timestamp::now());
        let is_wanted = move |run: &Run| {
            let age = now.duration_since(run.finished_at.unwrap_or(now)).max(SignedDuration::ZERO).unsigned_abs();
            let has_failed = matches!(run.phase, Phase::Failed | Phase::Retrying);
            self.since.is_none_or(|since| age <= since) && (has_failed || !self.failed)
        };
        history.runs.into_iter().filter(is_wanted).map(move |run| Entry {
            namespace: key.namespace.to_string(),
            transform: key.name.to_string(),
            seconds: run.duration().map(|it| it.as_secs()),
            usual_seconds,
            run,
        })
    }

    fn text(&self, entries: &[Entry]) -> String {
        if entries.is_empty() {
            return "no runs".into();
        }
        let names =
            ["NAMESPACE", "TRANSFORM", "RUN", "TRIGGER", "ATTEMPT", "PHASE", "STARTED", "TOOK", "ROWS", "MESSAGE"];
        let line = |Entry { namespace, transform, run, usual_seconds, .. }: &Entry| {
            let cells = row(run, run.started_at.to_string(), usual_seconds.map(SignedDuration::from_secs));
            [vec![namespace.clone(), transform.clone()], cells].concat()
        };
        let known = if self.name.is_some() { 2 } else { usize::from(!self.all_namespaces) };
        let rows = [header(&names)].into_iter().chain(entries.iter().map(line));
        table(&Vec::from_iter(rows.map(|mut row| row.split_off(known))))
    }
}

/// The cells of one attempt. A time that is far from the `usual` one is shown beside that.
pub fn row(run: &Run, started: String, usual: Option<SignedDuration>) -> Vec<String> {
    let took = run.duration().map(|took| match usual.filter(|usual| is_unusual(took, *usual)) {
        Some(usual) => format!("{} (usually {})", duration::format(took), duration::format(usual)),
        None => duration::format(took),
    });
    let outputs = Vec::from_iter(run.outputs.iter().map(|output| format!("{}={}", output.dataset, output.rows)));
    vec![
        run.job.clone(),
        run.cause.name().into(),
        run.attempt.to_string(),
        format!("{:?}", run.phase),
        started,
        or_dash(took),
        if outputs.is_empty() { or_dash(run.rows) } else { outputs.join(",") },
        run.message.clone().unwrap_or_default(),
    ]
}

/// Twice or half as long, and by more than a pod's start varies.
fn is_unusual(took: SignedDuration, usual: SignedDuration) -> bool {
    let (short, long) = (took.min(usual).as_secs(), took.max(usual).as_secs());
    long >= 2 * short && long - short >= 10
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_time_far_from_the_usual_is_pointed_out() {
        for (seconds, usual, expected) in
            [(50, 40, "50s"), (4, 1, "4s"), (50, 20, "50s (usually 20s)"), (2, 30, "2s (usually 30s)")]
        {
            let run = Run { finished_at: Timestamp::from_second(seconds).ok(), ..Run::default() };
            assert_eq!(row(&run, String::new(), Some(SignedDuration::from_secs(usual)))[5], expected);
        }
    }
}
