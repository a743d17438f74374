//! `run --from`: syncs, each after those that write its inputs.

use std::{collections::BTreeMap, process::ExitCode, time::Instant};

use anyhow::{Result, ensure};
use datakit_api::{
    CheckFailure, Runtime, TransformSpec, names,
    run_report::{RunReport, TableReport},
    status::Fault,
};
use datakit_engine::{ChecksFailed, Log, Stop};
use datakit_planner::{
    resolve::{Catalog, Key, Plan, Settings},
    workload,
};
use jiff::Timestamp;
use serde::Serialize;

use super::{Files, last_rows::LastRows, progress::Display};
use crate::commands::output::{Format, count, printable};

/// `-o json` has them all.
const MOST_TABLES_SHOWN: usize = 20;

#[derive(Clone, Copy, Default, PartialEq, Serialize)]
enum Phase {
    Succeeded,
    Failed,
    #[default]
    Skipped,
}

#[derive(Default, Serialize)]
struct Outcome {
    namespace: String,
    name: String,
    phase: Phase,
    rows: u64,
    seconds: f64,
    outputs: Vec<Output>,
    tables: Vec<TableReport>,
    notes: Vec<String>,
    error: Option<String>,
    /// Those that were not met, by DataSet.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    checks: BTreeMap<String, Vec<CheckFailure>>,
    #[serde(rename = "dryRun", skip_serializing_if = "std::ops::Not::not")]
    is_dry: bool,
    /// A stream reports its rows as it goes, and not at its end.
    #[serde(skip)]
    is_stream: bool,
}

#[derive(Serialize)]
struct Output {
    dataset: String,
    rows: u64,
}

/// How syncs are run.
#[derive(Clone, Copy)]
pub struct Manner<'a> {
    /// The tables to copy again; empty, all.
    pub reload: Option<&'a [String]>,
    pub is_dry: bool,
    /// By default, the latest.
    pub slot: Option<Timestamp>,
}

type Plans<'a> = BTreeMap<Key, Result<Plan<'a>, Fault>>;

/// One Transform, or with no key, all that are batch syncs.
pub async fn run_syncs(
    files: &Files,
    catalog: &Catalog,
    settings: &Settings,
    only: Option<Key>,
    manner: Manner<'_>,
    format: Format,
) -> Result<ExitCode> {
    let mut plans = workload::plan_all(catalog, settings);
    plans.retain(|key, _| only.as_ref().is_none_or(|only| only == key));
    ensure!(!plans.is_empty(), "the files hold no Transform");
    let (stop, mut outcomes, mut held_up) = (Stop::on_signal()?, Vec::new(), Vec::<&Key>::new());
    for key in in_order(&plans) {
        let mut outcome = Outcome {
            namespace: key.namespace.to_string(),
            name: key.name.to_string(),
            is_dry: manner.is_dry,
            ..Outcome::default()
        };
        let failed_before = held_up.iter().find(|earlier| feeds(&plans, earlier, key)).copied();
        let spec = catalog.get::<TransformSpec>(key).and_then(|it| it.spec.as_ref().ok());
        match (spec.and_then(|spec| why_not(key, spec, only.is_some())), failed_before, &plans[key]) {
            (Some(why), ..) if only.is_some() => outcome.fail(why),
            (Some(why), ..) => outcome.notes.push(why),
            (None, Some(earlier), _) => outcome.notes.push(format!("it reads what {} did not write", earlier.name)),
            (None, None, Err(fault)) => outcome.fail(fault.message.clone()),
            (None, None, Ok(_)) if stop.is_requested() => outcome.fail(Stop::TOO_EARLY.into()),
            (None, None, Ok(plan)) => outcome.run(files, plan, manner, &stop).await,
        }
        held_up.extend((outcome.phase == Phase::Failed || failed_before.is_some()).then_some(key));
        if format == Format::Text {
            outcome.print()?;
        }
        outcomes.push(outcome);
    }
    if format != Format::Text {
        format.print(&outcomes, |_| Ok(String::new()))?;
    }
    ensure!(outcomes.iter().any(|it| it.phase != Phase::Skipped), "the files hold no batch sync to run");
    Ok(if held_up.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn why_not(key: &Key, spec: &TransformSpec, is_named: bool) -> Option<String> {
    match spec.runtime {
        Runtime::Cloudquery if is_named => None,
        Runtime::Cloudquery if spec.is_streaming() => Some("it is a stream; name it to run it until Ctrl-C".into()),
        Runtime::Cloudquery => spec.suspend.then(|| "it is suspended; name it to run it all the same".into()),
        _ => Some(format!("it runs an image of its own; to run its program here, end with: {} -- COMMAND", key.name)),
    }
}

fn feeds(plans: &Plans, writer: &Key, reader: &Key) -> bool {
    let (Ok(writer), Ok(reader)) = (&plans[writer], &plans[reader]) else { return false };
    writer.key != reader.key
        && writer.outputs.iter().any(|output| reader.inputs.iter().any(|input| input.key == output.key))
}

/// By name where nothing else decides, and where they feed each other.
fn in_order<'p>(plans: &'p Plans) -> Vec<&'p Key> {
    fn visit<'p>(plans: &'p Plans, key: &'p Key, seen: &mut Vec<&'p Key>, order: &mut Vec<&'p Key>) {
        if !seen.contains(&key) {
            seen.push(key);
            plans
                .keys()
                .filter(|writer| feeds(plans, writer, key))
                .for_each(|writer| visit(plans, writer, seen, order));
            order.push(key);
        }
    }
    let (mut seen, mut order) = (Vec::new(), Vec::new());
    plans.keys().for_each(|key| visit(plans, key, &mut seen, &mut order));
    order
}

async fn sync(files: &Files, plan: &Plan<'_>, manner: Manner<'_>, log: Log<'_>, stop: &Stop) -> Result<RunReport> {
    let mut run = files.run(plan)?;
    let last_rows = LastRows::of(&run)?.filter(|_| !plan.spec.is_streaming());
    if let Some(file) = &last_rows {
        std::sync::Arc::make_mut(&mut run.environment).insert(names::env::LAST_ROWS.into(), file.read()?);
    }
    if let Some(slot) = manner.slot {
        ensure!(
            plan.has_window(),
            "it would copy the data as it is now, whatever the slot; give an input spec.window, or leave out --slot"
        );
        std::sync::Arc::make_mut(&mut run.environment).insert(names::env::SCHEDULED_TIME.into(), slot.to_string());
    }
    run.spec.streaming &= !manner.is_dry;
    let engine = run.engine(log, stop);
    if manner.is_dry {
        return engine.dry_run(manner.reload).await;
    }
    if let Some(tables) = manner.reload {
        engine.reload(tables).await?;
    }
    let mut report = engine.sync().await?;
    let unsaved = last_rows.and_then(|file| file.save(&run, &report).err());
    report.notes.extend(unsaved.map(|error| format!("{error:#}")));
    Ok(report)
}

/// One run that copies these tables again, if there are any. All that it prints goes to standard error.
pub async fn repair(files: &Files, plan: &Plan<'_>, tables: &[String]) -> Result<()> {
    let display = Display::new(&plan.key.name, false);
    let manner = Manner { reload: Some(tables).filter(|tables| !tables.is_empty()), is_dry: false, slot: None };
    let report = sync(files, plan, manner, &|event| display.show(event), &Stop::on_signal()?).await;
    display.clear();
    report?.notes.iter().for_each(|note| eprintln!("note: {}", printable(note)));
    Ok(())
}

/// What comes before the changes that a dry run has found.
pub fn dry_run_title(name: &str, rows: u64) -> String {
    format!(
        "{name}: dry run of {}; nothing was committed, and a run would have done this:",
        count(rows as usize, "row")
    )
}

/// An indented line for each table whose rows have changed.
pub fn describe_tables(tables: &[TableReport]) -> String {
    let has_several_outputs = tables.iter().any(|table| table.dataset != tables[0].dataset);
    let mut changed = tables.iter().filter(|table| table.is_changed());
    let mut lines = String::new();
    for table in changed.by_ref().take(MOST_TABLES_SHOWN) {
        let dataset = if has_several_outputs { format!("{}/", table.dataset) } else { String::new() };
        lines += &format!("  {dataset}{table}\n");
    }
    if let more @ 1.. = changed.count() {
        lines += &format!("  and {}\n", count(more, "more table"));
    }
    printable(&lines)
}

impl Outcome {
    fn fail(&mut self, error: String) {
        (self.phase, self.error) = (Phase::Failed, Some(error));
    }

    async fn run(&mut self, files: &Files, plan: &Plan<'_>, manner: Manner<'_>, stop: &Stop) {
        let (display, started) = (Display::new(&plan.key.name, plan.spec.is_streaming()), Instant::now());
        let report = sync(files, plan, manner, &|event| display.show(event), stop).await;
        display.clear();
        self.is_stream = plan.spec.is_streaming();
        self.seconds = started.elapsed().as_millis() as f64 / 1000.0;
        match report {
            Ok(RunReport { rows, outputs, tables, notes, checks, .. }) => {
                self.checks = checks.unwrap_or_default().failures;
                self.phase = Phase::Succeeded;
                self.rows = rows;
                self.tables = tables;
                self.notes = notes.iter().map(|note| files.complete_commands(note, &self.name)).collect();
                let outputs = plan.outputs.iter().zip(outputs);
                self.outputs = outputs
                    .map(|(output, report)| Output { dataset: output.key.name.to_string(), rows: report.rows() })
                    .collect();
            }
            Err(error) => {
                self.fail(files.complete_commands(&format!("{error:#}"), &plan.key.name));
                self.checks = error.downcast::<ChecksFailed>().map(|it| it.report.failures).unwrap_or_default();
            }
        }
    }

    fn print(&self) -> Result<()> {
        let Outcome { name, seconds, .. } = self;
        match (self.phase, &self.error) {
            (_, Some(error)) => eprintln!("error: {name}: {}", printable(error)),
            (Phase::Skipped, _) => say!("{name}: not run"),
            _ if self.is_dry => say!("{}", dry_run_title(name, self.rows)),
            _ if self.is_stream => say!("{name}: stopped after {seconds:.1}s"),
            _ if self.outputs.len() > 1 => say!("{name}: wrote {} outputs in {seconds:.1}s", self.outputs.len()),
            _ => say!("{name}: copied {} in {seconds:.1}s", count(self.rows as usize, "row")),
        }
        for Output { dataset, rows } in self.outputs.iter().filter(|_| self.outputs.len() > 1) {
            say!("  {dataset}: {}", count(*rows as usize, "row"));
        }
        for line in describe_tables(&self.tables).lines() {
            say!("{line}");
        }
        for note in &self.notes {
            say!("  note: {}", printable(note));
        }
        Ok(())
    }
}
