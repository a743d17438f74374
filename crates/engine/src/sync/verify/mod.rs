//! `verify`: compares each output with its source, row by row, and writes nothing.
//!
//! The first look only sums hashes of rows, in buckets, which settles a table that is equal. The second sorts the rows
//! of the buckets that differ, to count and name them. If either end has moved by then, a third look confirms each.

mod cells;
mod columns;
mod ledger;
mod look;
mod pair;
mod readers;
mod report;
mod spelling;
mod stamps;
mod suspects;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use anyhow::Result;
use datakit_connector::table;

pub use self::report::{DifferingKeys, TableComparison, Verdict};
use self::{
    look::{BUCKETS, Look, Looker, bucket},
    pair::{Holds, Pair},
    readers::{Outputs, Sources},
    report::Difference,
    suspects::{SortedSuspects, Suspects},
};
use super::{Run, plan::Plan, route::Route};
use crate::{Engine, Event};

/// For a commit that is under way to show.
const SETTLING_TIME: Duration = Duration::from_secs(2);

/// A table that can be compared, and what the looks so far have shown of it.
struct Table {
    pair: Pair,
    report: TableComparison,
    /// It is to be looked at, again or for the first time.
    is_due: bool,
    /// The buckets whose rows that look is to sort.
    sorted: Vec<bool>,
    /// Of the source and the output, at the first look.
    totals: [u128; 2],
    lacks_source_name: bool,
    /// Rows of which the change records lack values.
    unknown: u64,
}

/// With `is_stream`, rows get the time to arrive that the stream takes.
pub async fn run(engine: &Engine<'_>, is_stream: bool) -> Result<Vec<TableComparison>> {
    let mut run = Run::connect(engine).await?;
    run.slot.iter_mut().for_each(|slot| slot.takes_the_past = true);
    compare(&run, is_stream, |_, _| true).await
}

/// `is_wanted` is given the output's DataSet, and the table.
pub(super) async fn compare(
    run: &Run<'_>,
    is_stream: bool,
    is_wanted: impl Fn(&str, &str) -> bool,
) -> Result<Vec<TableComparison>> {
    let (plan, _) = Plan::make(run).await?;
    plan.errors.iter().chain(&plan.notes).filter(|_| !run.is_dry).for_each(|note| (run.log)(Event::Note(note)));
    let mut places = BTreeMap::<_, Vec<&Route>>::new();
    for route in plan.routes.iter().filter(|it| is_wanted(&run.spec.outputs[it.output].dataset, &it.qualified_name())) {
        places.entry(route.place()).or_default().push(route);
    }
    let mut reports = Vec::new();
    let mut tables = Vec::new();
    for ((_, table), routes) in places {
        let dataset = run.spec.outputs[routes[0].output].dataset.clone();
        let report = TableComparison { dataset, table, ..TableComparison::default() };
        match routes.iter().find_map(|route| pair::obstacle(run, &plan, route)) {
            Some(why) => reports.push(TableComparison { error: Some(why.into()), ..report }),
            None if routes.iter().any(|route| route.is_left_out) => {
                let error = Some("runs leave it out, as it does not fit its output".into());
                reports.push(TableComparison { result: Verdict::Failed, error, ..report });
            }
            None => tables.push(Table::new(Pair::new(run, &plan, &routes)?, report)),
        }
    }

    look_at(run, &plan, &mut tables, |_, table, look| {
        table.compare_sums(&look);
        Ok(())
    })
    .await?;
    let mut suspects = Suspects::default();
    look_at(run, &plan, &mut tables, |index, table, look| table.count_rows(index, look, is_stream, &mut suspects))
        .await?;
    if tables.iter().any(|table| table.is_due) {
        let lag = if plan.reads_log { plan.flush_interval(run) } else { run.resync_interval };
        let pause = SETTLING_TIME + if is_stream { lag } else { Duration::ZERO };
        (run.log)(Event::Note(&format!("some rows differ, and may be on their way; looking again in {pause:.0?}")));
        tokio::time::sleep(pause).await;
        let mut suspects = suspects.finish()?;
        look_at(run, &plan, &mut tables, |index, table, look| table.confirm_rows(index, look, &mut suspects)).await?;
    }

    mark_past(&mut tables);
    reports.extend(tables.into_iter().map(Table::into_report));
    reports.sort_by(|a, b| (&a.dataset, &a.table).cmp(&(&b.dataset, &b.table)));
    Ok(reports)
}

/// Reads the tables that are due, each end under one snapshot, and gives `judge` those that could be read.
async fn look_at(
    run: &Run<'_>,
    plan: &Plan,
    tables: &mut [Table],
    mut judge: impl FnMut(usize, &mut Table, Look) -> Result<()>,
) -> Result<()> {
    let pairs = Vec::from_iter(tables.iter().filter(|table| table.is_due).map(|table| &table.pair));
    let (mut sources, mut outputs) =
        tokio::try_join!(Sources::open(run, plan, &pairs), Outputs::open(run, plan, &pairs))?;
    for (index, table) in tables.iter_mut().enumerate().filter(|(_, table)| table.is_due) {
        (run.log)(Event::Step(&format!("comparing {}", table.report.table)));
        table.is_due = false;
        let looker = Looker { run, plan, pair: &table.pair, sorted: &table.sorted };
        let seen = looker.look(&mut sources, &mut outputs).await;
        match seen {
            Ok(look) if table.admit(&look) => judge(index, table, look)?,
            Ok(_) => {}
            Err(error) => table.give_up(Verdict::Failed, format!("{error:#}")),
        }
    }
    tokio::join!(sources.close(), outputs.close());
    Ok(())
}

/// A source's table is reloaded into all its outputs, so the past of one stands in the way of the others too.
fn mark_past(tables: &mut [Table]) {
    let origins = |table: &Table| Vec::from_iter(table.pair.routes.iter().map(|it| (it.source, it.table.clone())));
    let with_past = BTreeSet::from_iter(tables.iter().filter(|table| table.has_past()).flat_map(origins));
    for table in tables {
        table.report.reload_drops_rows = origins(table).iter().any(|origin| with_past.contains(origin));
    }
}

impl Table {
    fn new(pair: Pair, report: TableComparison) -> Table {
        Table { pair, report, is_due: true, sorted: Vec::new(), totals: [0; 2], lacks_source_name: false, unknown: 0 }
    }

    /// Whether a reload may cost it rows that are no fault.
    fn has_past(&self) -> bool {
        let TableComparison { source_rows, output_rows, missing, extra, kept, ref error, .. } = self.report;
        self.pair.reload_replaces_past && (error.is_some() || kept > 0 || output_rows + missing > source_rows + extra)
    }

    fn give_up(&mut self, result: Verdict, why: String) {
        self.report.result = result;
        self.report.error = Some(why);
    }

    /// Takes in what a look says of the table as a whole. False if its rows cannot be judged.
    fn admit(&mut self, look: &Look) -> bool {
        match &look.damage {
            // A run may have replaced a file just as it was read.
            Some(_) if self.sorted.is_empty() => {
                self.sorted = vec![true; BUCKETS];
                self.is_due = true;
            }
            Some(damage) => self.give_up(Verdict::Different, format!("the output cannot be read: {damage}")),
            None if self.pair.holds == Holds::Changes && !look.has_key => {
                self.give_up(Verdict::Unverifiable, "its change records lack the source's key".into());
            }
            None => {
                self.report.source_rows = look.source.rows;
                self.report.output_rows = look.output.rows;
                // Nothing is appended while there are no rows.
                self.report.missing_table =
                    look.lacks_table && (self.pair.holds == Holds::Rows || look.source.rows > 0);
                self.report.missing_columns = look.missing_columns.clone();
                self.report.notes = look.notes.clone();
                self.lacks_source_name = look.lacks_source_name;
                return true;
            }
        }
        false
    }

    fn compare_sums(&mut self, look: &Look) {
        // Change records are no rows until they are folded.
        let differs = |(ours, theirs): (&u128, &u128)| ours != theirs || self.pair.holds == Holds::Changes;
        let sorted = Vec::from_iter(look.source.buckets.iter().zip(&look.output.buckets).map(differs));
        self.totals = [look.source.total(), look.output.total()];
        self.is_due = sorted.contains(&true);
        if self.is_due {
            self.sorted = sorted;
        }
    }

    fn count_rows(&mut self, index: usize, look: Look, is_stream: bool, suspects: &mut Suspects) -> Result<()> {
        let is_moving = is_stream || self.totals != [look.source.total(), look.output.total()];
        self.sorted.fill(false);
        look.ledger.judge(look.rules, |finding| {
            self.report.kept += finding.kept;
            self.unknown += u64::from(finding.is_unknown);
            self.report.add(finding.difference, &finding.text);
            if is_moving && finding.difference != Difference::default() {
                self.is_due = true;
                self.sorted[bucket(finding.key)] = true;
                suspects.add(index, &finding)?;
            }
            Ok(())
        })
    }

    fn confirm_rows(&mut self, index: usize, look: Look, suspects: &mut SortedSuspects) -> Result<()> {
        self.report.forget_rows();
        look.ledger.judge(look.rules, |finding| {
            if suspects.confirm(index, &finding)? {
                self.report.add(finding.difference, &finding.text);
            } else if finding.difference != Difference::default() {
                self.report.changing += 1;
            }
            Ok(())
        })
    }

    fn into_report(self) -> TableComparison {
        let Table { pair, mut report, unknown, lacks_source_name, .. } = self;
        if report.error.is_some() {
            return report;
        }
        if report.extra > 0 && lacks_source_name {
            report
                .notes
                .push(format!("it has no column {}, so any rows of your own count as extra", table::SOURCE_NAME));
        }
        if report.extra > 0 && pair.holds == Holds::Rows && !pair.keeps_deleted && pair.route().request.cursor.is_some()
        {
            report
                .notes
                .push("a cursor sees no deletes; to keep deleted rows, set cloudquery.writeMode to overwrite".into());
        }
        if report.has_differing_rows() || report.missing_table || !report.missing_columns.is_empty() {
            report.result = Verdict::Different;
        } else if unknown > 0 {
            report.error = Some(format!(
                "rows whose key has changed have large values that their change records do not repeat: {unknown}; give \
                 the table REPLICA IDENTITY FULL, and reload it"
            ));
        } else {
            report.result = Verdict::Equal;
        }
        report
    }
}
