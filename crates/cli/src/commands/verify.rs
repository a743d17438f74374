//! `verify`: whether each output of a sync is a true copy of its source.

use std::{collections::BTreeSet, process::ExitCode, time::Duration};

use anyhow::{Result, anyhow};
use clap::Args;
use datakit_api::{TransformSpec, limits::brief_list};
use datakit_engine::{TableComparison, Verdict};
use datakit_planner::resolve::{Catalog, Plan, Settings};
use serde::Serialize;

use super::{
    local::{self, Files},
    offline::Overrides,
    output::{self, Format, count, printable},
    run::run_to_success,
    source_pod::{SourcePod, unless_interrupted},
    sync_pod::{self, SyncPod},
    target::Target,
    watch,
};
use crate::client::{cluster::Cluster, requests::Requests, shell::word, values};

const LACKS: &str = "no copy to verify";
/// No difference was found, but not all could be compared.
const INCOMPLETE: u8 = 3;
const DEFAULT_JOB_TIMEOUT: Duration = Duration::from_secs(6 * 3600);
/// A stream does not say when it has copied a table again, so it is verified after each of these, until it is equal.
const STREAM_PAUSES: [Duration; 4] =
    [Duration::from_secs(5), Duration::from_secs(15), Duration::from_secs(60), Duration::from_secs(240)];

#[derive(Args)]
pub struct Arguments {
    /// The Transform.
    name: String,
    /// Copy the tables that differ again, and then verify once more.
    #[arg(long)]
    repair: bool,
    /// How long a comparison may take. By default 6h on a cluster, and no limit with --from.
    #[arg(long, value_parser = values::duration)]
    timeout: Option<Duration>,
    /// The form of the output.
    #[arg(short, long, default_value = "text")]
    output: Format,
    #[command(flatten)]
    files: Files,
    #[command(flatten)]
    overrides: Overrides,
}

#[derive(Serialize)]
struct Verification {
    name: String,
    /// Every table was compared, and none differs.
    equal: bool,
    tables: Vec<TableComparison>,
    /// The tables that differed before the repair, as they were then.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    repaired: Vec<TableComparison>,
    #[serde(skip)]
    repair_command: String,
}

impl Arguments {
    pub async fn run(self, target: &Target) -> Result<ExitCode> {
        let verification = match self.files.load(target)? {
            Some(catalog) => self.here(target, &catalog).await?,
            None => {
                let cluster = target.connect().await?;
                let verification = self.in_cluster(&cluster).await?;
                if self.repair && verification.equal {
                    Requests::to(&cluster, &self.name).await?.verify_again().await?;
                }
                verification
            }
        };
        self.output.print(&verification, |it| Ok(it.describe()))?;
        Ok(match verification.equal {
            true => ExitCode::SUCCESS,
            false if verification.count(Verdict::Different) + verification.count(Verdict::Failed) > 0 => {
                ExitCode::FAILURE
            }
            false => ExitCode::from(INCOMPLETE),
        })
    }

    async fn here(&self, target: &Target, catalog: &Catalog) -> Result<Verification> {
        let settings = self.overrides.over(Settings::default());
        let key = local::find::<TransformSpec>(catalog, target, &self.name)?;
        let plan = sync_pod::plan(catalog, &settings, &key, LACKS)?;
        let is_stream = plan.spec.is_streaming();
        let spec = plan.spec.as_one_batch();
        let plan = Plan { spec: &spec, ..plan };
        let run = self.files.run(&plan)?;
        let compare = async || {
            let work = run.with_engine(async |engine| engine.verify(is_stream).await);
            unless_interrupted(watch::within(self.timeout, "raise --timeout", work)).await
        };
        let namespace = target.namespace.as_ref().map(|it| format!(" -n {}", word(it))).unwrap_or_default();
        let command = format!("kubectl dk verify {}{}{namespace} --repair", self.name, self.files.flags());
        let mut verification = Verification::new(&self.name, compare().await?, command);
        if let Some(tables) = self.to_repair(&verification) {
            let repaired = local::repair(&self.files, &plan, &tables).await;
            repaired.map_err(|error| anyhow!(self.files.complete_commands(&format!("{error:#}"), &self.name)))?;
            verification = verification.after_repair(compare().await?);
        }
        Ok(verification)
    }

    async fn in_cluster(&self, cluster: &Cluster) -> Result<Verification> {
        let name = self.name.as_str();
        let spec = cluster.get::<TransformSpec>(name).await?.spec.map_err(|fault| anyhow!(fault.message))?;
        let job = SourcePod::job(&self.overrides, self.timeout.unwrap_or(DEFAULT_JOB_TIMEOUT));
        let sync = SyncPod { cluster, name, pod: &job };
        let mut words = vec!["verify".to_string()];
        words.extend((spec.is_streaming() && !spec.suspend).then(|| "--stream".to_string()));
        let command = cluster.command(&format!("verify {name} --repair"));
        let verification = Verification::new(name, sync.run(&words, LACKS).await?, command);
        let Some(tables) = self.to_repair(&verification) else { return Ok(verification) };
        anyhow::ensure!(
            !spec.suspend,
            "{name} is suspended; first run: {}",
            cluster.command(&format!("resume {name}"))
        );
        if !tables.is_empty() {
            sync.reload(&tables).await?;
        }
        if !spec.is_streaming() {
            unless_interrupted(run_to_success(cluster, name)).await?;
            return Ok(verification.after_repair(sync.run(&words, LACKS).await?));
        }
        let mut after: Vec<TableComparison> = Vec::new();
        for pause in STREAM_PAUSES {
            eprintln!("giving the stream {pause:?} to copy");
            unless_interrupted(async {
                tokio::time::sleep(pause).await;
                Ok(())
            })
            .await?;
            after = sync.run(&words, LACKS).await?;
            if after.iter().all(|table| table.result != Verdict::Different) {
                break;
            }
        }
        Ok(verification.after_repair(after))
    }

    /// If there is to be a run: the tables that it is to copy again, which may be none. It says so.
    fn to_repair(&self, verification: &Verification) -> Option<Vec<String>> {
        if !self.repair || verification.count(Verdict::Different) == 0 {
            return None;
        }
        let names = |is_wanted: fn(&TableComparison) -> bool| {
            BTreeSet::from_iter(verification.tables.iter().filter(|it| is_wanted(it)).map(|it| it.table.clone()))
        };
        let names = &names(|it| it.result == Verdict::Different) - &names(|it| it.reload_drops_rows);
        if !names.is_empty() {
            eprintln!("copying again: {}", printable(&brief_list(&names)));
        }
        Some(names.into_iter().collect())
    }
}

impl Verification {
    fn new(name: &str, tables: Vec<TableComparison>, repair_command: String) -> Verification {
        let equal = !tables.is_empty() && tables.iter().all(|table| table.result == Verdict::Equal);
        Verification { name: name.into(), equal, tables, repaired: Vec::new(), repair_command }
    }

    fn after_repair(mut self, tables: Vec<TableComparison>) -> Verification {
        self.tables.retain(|table| table.result == Verdict::Different);
        Verification { repaired: self.tables, ..Verification::new(&self.name, tables, self.repair_command) }
    }

    fn count(&self, result: Verdict) -> usize {
        self.tables.iter().filter(|table| table.result == result).count()
    }

    fn describe(&self) -> String {
        let has_several_outputs = self.tables.iter().any(|table| table.dataset != self.tables[0].dataset);
        let title = |it: &TableComparison| match has_several_outputs {
            true => format!("{}/{}", it.dataset, it.table),
            false => it.table.clone(),
        };
        let mut rows = vec![output::header(&["TABLE", "ROWS", "MISSING", "EXTRA", "DIFFERENT", "RESULT"])];
        let mut lines = Vec::new();
        for table in &self.repaired {
            let TableComparison { missing, extra, different, .. } = table;
            lines.push(format!(
                "{}: before the repair it had {missing} missing, {extra} extra, {different} different",
                title(table)
            ));
        }
        for table in &self.tables {
            let counts = [table.source_rows, table.missing, table.extra, table.different];
            let counts = counts.map(|count| output::or_dash(table.error.is_none().then_some(count)));
            let result = format!("{:?}", table.result).to_lowercase();
            rows.push([title(table)].into_iter().chain(counts).chain([result]).collect());
            lines.extend(details(table).into_iter().map(|detail| format!("{}: {detail}", title(table))));
        }
        lines.push(format!("{}: {}", self.name, self.summary()));
        let lines = Vec::from_iter(lines.iter().map(|line| printable(line).replace('\n', " ")));
        format!("{}\n{}", output::table(&rows), lines.join("\n"))
    }

    fn summary(&self) -> String {
        let all = count(self.tables.len(), "table");
        let rows = self.tables.iter().map(|table| table.source_rows as usize).sum();
        let unverified = self.count(Verdict::Failed) + self.count(Verdict::Unverifiable);
        match self.count(Verdict::Different) {
            _ if self.equal => format!("equal: {all}, {}", count(rows, "row")),
            _ if self.tables.is_empty() => "it has no table to compare".into(),
            0 => format!("{unverified} of {all} could not be verified"),
            differing if self.repaired.is_empty() => {
                format!("differences in {differing} of {all}; to copy again, run: {}", self.repair_command)
            }
            differing => format!("differences in {differing} of {all}, also after the repair"),
        }
    }
}

fn details(table: &TableComparison) -> Vec<String> {
    let mut lines = Vec::from_iter(table.error.clone());
    if table.missing_table {
        lines.push("the output has no such table".into());
    }
    if !table.missing_columns.is_empty() {
        lines.push(format!("the output lacks the columns {}", brief_list(&table.missing_columns)));
    }
    let keys = &table.keys;
    for (kind, rows, keys) in [
        ("missing", table.missing, &keys.missing),
        ("extra", table.extra, &keys.extra),
        ("different", table.different, &keys.different),
    ] {
        let more = if rows > keys.len() as u64 { "; ..." } else { "" };
        lines.extend((!keys.is_empty()).then(|| format!("{kind}: {}{more}", keys.join("; "))));
    }
    if table.reload_drops_rows && table.result == Verdict::Different {
        lines.push(format!(
            "--repair only runs the sync, as a new copy would drop earlier rows that are kept; to drop them, use run \
             with --reload {}",
            word(&table.table)
        ));
    }
    if table.kept > 0 {
        lines.push(format!(
            "keeps {} that the source no longer has, as it is meant to",
            count(table.kept as usize, "row")
        ));
    }
    if table.changing > 0 {
        lines.push(format!("passed over {} that the source was changing", count(table.changing as usize, "row")));
    }
    lines.extend(table.notes.iter().cloned());
    lines
}
