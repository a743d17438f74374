//! Before a round reads: which tables go on from their positions, and which are copied again.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail, ensure};
use datakit_connector::{
    Error, OnSchemaChange, Round, SourceState, Target, WriteMode,
    continuity::{self, Decision, Keeps, Method, Overlap, Owed, Position, Present, Record, SourceKind},
    state::{Entries, RECORD_PREFIX, SavedCursors},
};

use super::{
    Run,
    plan::{Ends, Plan},
    present,
    records::{self, CursorTables, Records, Tracked},
    route::Route,
};

/// A table that is read from a position, while it is being decided.
struct Case {
    tracked: Tracked,
    source: usize,
    table: String,
    position_keys: Vec<String>,
    /// Its source does not say which cursors are whose, so they all go together.
    shares_cursors: bool,
    present: Present,
    decision: Decision,
}

/// Makes the plan's routes follow the decisions. `cursors` were loaded before the sources took their snapshots.
pub async fn settle(
    run: &Run<'_>,
    round: &Round,
    plan: &mut Plan,
    ends: &mut Ends,
    mut cursors: CursorTables,
    tracked: Vec<Tracked>,
) -> Result<Records> {
    let mut cases = Vec::new();
    for tracked in tracked {
        cases.push(examine(run, round, plan, ends, &cursors, tracked).await?);
    }
    // Or one run's rows would be compared with another's record.
    ensure!(
        cursors.is_current(run).await?,
        Error::Outdated("another run of this Transform has just saved its cursors".into())
    );
    let written = BTreeSet::from_iter(
        cases.iter().filter(|case| case.has_run()).flat_map(|case| case.present.record.outputs.keys().cloned()),
    );
    for case in &mut cases {
        case.present.abilities.iter_mut().for_each(|(name, it)| it.is_shared = written.contains(name));
        case.decide(plan, ends, &cursors).await?;
    }
    spread(run, plan, ends, &cursors, &mut cases).await?;
    cases.retain(|case| run.shard.is_none_or(|shard| shard.owns(&case.table)));
    for case in &cases {
        if let Decision::Refuse(why) = &case.decision {
            let table = (case.source, case.table.as_str());
            let error = format!("table {:?}: {why}", case.table);
            let is_left_out = plan.leave_out(run, |route| (route.source, route.table.as_str()) == table, &error);
            ensure!(is_left_out, error);
        }
    }
    cases.retain(|case| !plan.routes[case.tracked.routes[0]].is_left_out);
    let mut marks = displaced(run, plan, &cursors, &cases)?;
    for (index, case) in cases.iter_mut().enumerate() {
        let mark = case.mark(cursors.get(&case.tracked.cursor_table)?)?;
        marks.entry(case.tracked.cursor_table.clone()).or_default().extend(mark);
        case.apply(run, plan, index);
    }
    cursors.save(run, marks).await?;
    Ok(Records::new(cursors, cases.into_iter().map(|case| case.tracked).collect()))
}

async fn examine(
    run: &Run<'_>,
    round: &Round,
    plan: &Plan,
    ends: &mut Ends,
    cursors: &CursorTables,
    mut tracked: Tracked,
) -> Result<Case> {
    let (first, cursors) = (&plan.routes[tracked.routes[0]], cursors.get(&tracked.cursor_table)?);
    let about = || format!("table {:?}", first.table);
    tracked.saved = cursors.get(&tracked.key).map(Record::decode).transpose().with_context(about)?;
    let request = tracked.request(plan)?;
    let state = ends.sources[first.source].inspect(&request, cursors).await.with_context(about);
    let state = state.map_err(|error| run.connectors.add_store_context(&plan.sources[first.source], error))?;
    let shares_cursors = state.is_none() && !run.connectors.replicates();
    let SourceState { table, mut position_keys, position_lost, is_current_state } = state.unwrap_or_default();
    let source = match is_current_state {
        _ if run.connectors.replicates() => SourceKind::Log,
        true => SourceKind::Table,
        false => SourceKind::Collection,
    };
    let is_told_apart = !position_keys.is_empty();
    if !is_told_apart {
        position_keys = cursors.position_keys().cloned().collect();
    }
    // Where the cursors are those of all tables, one that has no record while others do is new.
    let is_new = !is_told_apart && tracked.saved.is_none() && cursors.has_records();
    let position = match position_lost {
        Some(why) => Position::Lost(why),
        None if is_new => Position::Missing,
        None if position_keys.iter().any(|key| cursors.get(key).is_some()) => Position::Saved,
        None if position_keys.iter().any(|key| cursors.was_reset(key)) => Position::Reset,
        None => Position::Missing,
    };
    if !is_told_apart && !shares_cursors {
        position_keys.clear();
    }
    let mut present = Present { source, position, on_schema_change: round.on_schema_change, ..Present::default() };
    for route in tracked.routes.iter().map(|route| &plan.routes[*route]) {
        let stored = ends.destinations[route.destination].inspect(&route.target).await;
        let stored = stored.with_context(|| route.target.to_string());
        let stored =
            stored.map_err(|error| run.connectors.add_store_context(&plan.destinations[route.destination], error))?;
        let (output, abilities) = present::output(run, plan, route, (source, &table), stored)?;
        present.abilities.insert(route.output_name(run), abilities);
        present.record.outputs.insert(route.output_name(run), output);
    }
    present.record.server = table.server;
    present.record.table = table.id;
    let (source, table, decision) = (first.source, first.table.clone(), Decision::Start);
    Ok(Case { tracked, source, table, position_keys, shares_cursors, present, decision })
}

/// An output is replaced whole, so every table that goes to it is then read again.
async fn spread(run: &Run<'_>, plan: &Plan, ends: &mut Ends, cursors: &CursorTables, cases: &mut [Case]) -> Result<()> {
    let mut unvisited = Vec::from_iter((0..cases.len()).filter(|index| cases[*index].copies_again()));
    while let Some(copied) = unvisited.pop() {
        for index in (0..cases.len()).filter(|index| *index != copied) {
            if !cases[index].is_tied_to(&cases[copied]) {
                continue;
            }
            let [table, other] = [index, copied].map(|it| cases[it].table.clone());
            if run.shard.is_some_and(|shard| shard.owns(&table) != shard.owns(&other)) {
                bail!("the tables {table:?} and {other:?} are to be copied again together; run once without shards");
            }
            if matches!(cases[index].decision, Decision::Start | Decision::Continue(_)) {
                cases[index].present.copied_with = Some(other);
                cases[index].decide(plan, ends, cursors).await?;
                unvisited.extend(cases[index].copies_again().then_some(index));
            }
        }
    }
    Ok(())
}

/// The records of tables that are not read now, and whose output another table is about to take over.
fn displaced(run: &Run, plan: &Plan, cursors: &CursorTables, cases: &[Case]) -> Result<BTreeMap<String, Entries>> {
    let copied = Vec::from_iter(cases.iter().filter(|case| case.copies_again()));
    let outputs = BTreeSet::from_iter(copied.iter().flat_map(|case| case.present.record.outputs.keys()));
    let present = BTreeSet::from_iter(records::tracked(run, plan).into_iter().map(|table| table.key));
    let mut marks: BTreeMap<String, Entries> = BTreeMap::new();
    for name in BTreeSet::from_iter(copied.iter().map(|case| &case.tracked.cursor_table)) {
        let is_absent = |key: &String| key.starts_with(RECORD_PREFIX) && !present.contains(key);
        for (key, text) in cursors.get(name)?.entries().iter().filter(|(key, _)| is_absent(key)) {
            let Ok(mut record) = Record::decode(text) else { continue };
            if record.owed.is_none() && record.outputs.keys().any(|output| outputs.contains(output)) {
                record.owed = Some(Owed::Copy("another table has been written to its output since".into()));
                marks.entry(name.clone()).or_default().insert(key.clone(), record.encode()?);
            }
        }
    }
    Ok(marks)
}

impl Case {
    fn has_run(&self) -> bool {
        self.tracked.saved.is_some() || self.present.position != Position::Missing
    }

    fn copies_again(&self) -> bool {
        matches!(self.decision, Decision::CopyAgain { .. })
    }

    fn is_tied_to(&self, copied: &Case) -> bool {
        let Decision::CopyAgain { methods, .. } = &copied.decision else { return false };
        let is_replaced = |name| methods.get(name) == Some(&Method::Replace);
        self.present.record.outputs.keys().any(is_replaced)
            || (self.shares_cursors && self.tracked.cursor_table == copied.tracked.cursor_table)
    }

    /// The source is asked what it still has only where that matters, as it may have to count.
    async fn decide(&mut self, plan: &Plan, ends: &mut Ends, cursors: &CursorTables) -> Result<()> {
        let saved = self.tracked.saved.as_ref();
        self.decision = continuity::decide(saved, &self.present);
        let cursors = cursors.get(&self.tracked.cursor_table)?;
        let last = |key: &String| Some((key.clone(), cursors.last_position(key)?.to_string()));
        let positions = Entries::from_iter(self.position_keys.iter().filter_map(last));
        let decide = |overlap| continuity::decide(saved, &Present { overlap, ..self.present.clone() });
        let (request, source) = (self.tracked.request(plan)?, &mut ends.sources[self.source]);
        let (with_all, rows) = (decide(Overlap::All), saved.and_then(|saved| saved.rows));
        let is_refused = matches!(self.decision, Decision::Refuse(_));
        if positions.is_empty() {
            return Ok(());
        } else if with_all != self.decision && source.still_has(&request, &positions, rows).await? {
            self.decision = with_all;
        } else if is_refused && source.has_none_of(&request, &positions).await? {
            self.decision = decide(Overlap::Nothing);
        }
        Ok(())
    }

    /// What is saved before any row of a new copy is written, so that a run which dies is made good by the next.
    fn mark(&self, cursors: &SavedCursors) -> Result<Entries> {
        let Decision::CopyAgain { reason, .. } = &self.decision else { return Ok(Entries::new()) };
        let mut record = self.tracked.saved.clone().unwrap_or_default();
        record.owed.get_or_insert_with(|| Owed::Copy(reason.clone()));
        let mut mark = cursors.blanked(&self.position_keys);
        mark.insert(self.tracked.key.clone(), record.encode()?);
        Ok(mark)
    }

    /// Whether an output commits before the cursors do, and would have its rows twice if they came again.
    fn commits_apart(&self, run: &Run, plan: &Plan) -> bool {
        let holder = run.connectors.state.as_ref().and_then(|state| state.destination.as_ref());
        let is_exposed = |route: &Route| {
            let (name, config) = (route.output_name(run), &plan.destinations[route.destination]);
            let can = self.present.abilities[&name];
            can.replaces
                && !can.upserts
                && config.plugin.is_none()
                && Some(config) != holder
                && !run.connectors.is_of_files(config)
        };
        self.present.source != SourceKind::Log
            && self.tracked.routes.iter().any(|route| is_exposed(&plan.routes[*route]))
    }

    /// For the outputs whose earlier rows stay as they are.
    fn notes_on_new_masks(&self, run: &Run, plan: &Plan) -> Vec<String> {
        let note = |route: &Route| {
            let name = route.output_name(run);
            let before = self.tracked.saved.as_ref()?.outputs.get(&name)?;
            let is_replaced =
                matches!(&self.decision, Decision::CopyAgain { methods, .. } if methods[&name] == Method::Replace);
            let keeps_rows = route.target.mode == WriteMode::Append || before.keeps == Keeps::Rows;
            let new = route.target.masked.iter().filter(|it| !before.columns.get(*it).is_some_and(|it| it.is_masked));
            let new = Vec::from_iter(new.map(String::as_str)).join(", ");
            (keeps_rows && !is_replaced && !new.is_empty())
                .then(|| format!("{name} gets {new} hashed from now on; the rows that it keeps from earlier runs still have the plain values"))
        };
        self.tracked.routes.iter().filter_map(|route| note(&plan.routes[*route])).collect()
    }

    fn apply(&mut self, run: &Run, plan: &mut Plan, index: usize) {
        self.tracked.commits_apart = self.commits_apart(run, plan);
        plan.notes.extend(self.notes_on_new_masks(run, plan));
        let tracked = &mut self.tracked;
        let mut record = self.present.record.clone();
        let continues = matches!(self.decision, Decision::Continue(_));
        if let Some(saved) =
            tracked.saved.as_ref().filter(|_| continues || self.present.on_schema_change == OnSchemaChange::Keep)
        {
            record.keep_columns_of(saved);
        }
        record.rows = if continues { tracked.saved.as_ref().and_then(|saved| saved.rows) } else { Some(0) };
        record.has_older_rows = match &self.decision {
            Decision::CopyAgain { methods, .. } => methods.iter().any(|(name, method)| {
                *method != Method::Replace && record.outputs[name].stored.as_ref().is_some_and(|it| it.parts > 0)
            }),
            _ => tracked.saved.as_ref().is_some_and(|saved| saved.has_older_rows),
        };
        tracked.next = record;
        tracked.counts_rows = self.present.source == SourceKind::Table;
        tracked.is_read_from_start = !continues;
        tracked.position_keys = std::mem::take(&mut self.position_keys);
        tracked.routes.iter().for_each(|route| plan.routes[*route].record = Some(index));
        let has_rows_once = self.present.source == SourceKind::Table;
        for route in tracked.routes.iter().filter(|_| has_rows_once && self.decision == Decision::Start) {
            plan.routes[*route].is_first_read = true;
        }
        for route in tracked.routes.iter().filter(|_| tracked.saved.is_none() && !continues) {
            let route = &mut plan.routes[*route];
            let stored = tracked.next.outputs[&route.output_name(run)].stored.as_ref();
            route.request.follows_unknown_records = route.target.mode == WriteMode::Append
                && stored.is_some_and(|it| it.knows_own_rows && it.parts > 0 && !it.is_full_copy);
        }
        let (reason, methods) = match &self.decision {
            Decision::CopyAgain { reason, methods } => (reason, methods),
            Decision::Continue(notes) => return plan.notes.extend(notes.iter().cloned()),
            Decision::Start | Decision::Refuse(_) => return,
        };
        plan.notes.push(format!("{} is copied again, as {reason}", self.table));
        for route in &tracked.routes {
            let route = &mut plan.routes[*route];
            let method = methods[&route.output_name(run)];
            route.request.copies_again = true;
            route.is_first_read = has_rows_once && method == Method::Replace;
            route.repeats = (method == Method::Upsert).then(|| format!("it is copied again, as {reason}"));
            if self.present.source == SourceKind::Log && method == Method::Add {
                continue;
            }
            let has_contract = !run.spec.outputs[route.output].schema.is_empty();
            let knows_columns = self.present.source == SourceKind::Table || has_contract;
            let target = Target {
                replaces_rows: method == Method::Replace,
                sends_all_columns: method == Method::Replace || (method == Method::Upsert && knows_columns),
                ..route.target.clone()
            };
            // All routes into one table write it in one way.
            let destination = route.destination;
            let same = plan.routes.iter_mut().filter(|it| it.destination == destination && it.target.is_at(&target));
            same.for_each(|route| route.target = target.clone());
        }
    }
}
