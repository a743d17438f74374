//! The first copies that can be resumed: which tables have one, and what is saved of how far it has come.
//!
//! Their rows go to the outputs as any others do, and are kept in parts as well. After a kill, the source sends only
//! the rest and what has changed, and the kept rows are added to those. So a destination sees one ordinary first copy.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    sync::Arc,
};

use anyhow::Result;
use arrow_array::RecordBatch;
use datakit_api::digest;
use datakit_connector::{
    parts::PartStore,
    state::{COPYING_PREFIX, Entries},
    table,
};
use serde::{Deserialize, Serialize};

use super::{
    Run,
    parts::{self, Segment, SegmentWriter},
    plan::{Ends, Plan},
    records::{CursorTables, Records, Tracked},
    route::RouteId,
};

/// By the index of the table's record.
pub type FirstCopies = BTreeMap<usize, FirstCopy>;

pub struct FirstCopy {
    pub table: String,
    pub source: usize,
    /// The source's key.
    pub key: Vec<String>,
    cursor_table: String,
    /// By output.
    pub stores: Vec<Arc<dyn PartStore>>,
    /// As it is saved.
    pub kept: Kept,
    /// The source has begun on it, and nothing has gone wrong with keeping its rows.
    pub is_keeping: bool,
    /// The rows since the last point.
    pub writers: BTreeMap<RouteId, SegmentWriter>,
    /// The rows of earlier runs, until they have been added.
    pub earlier: Vec<(RouteId, Segment)>,
    /// The hashes of the keys of those that no longer count.
    pub superseded: HashSet<u128>,
    /// For a log's copy: the last record that was sent to each output.
    pub last_records: BTreeMap<RouteId, RecordBatch>,
}

/// The value of a key that starts with [`COPYING_PREFIX`]. It is stored.
#[derive(Default, Serialize, Deserialize)]
pub struct Kept {
    /// A digest of all that decides what the rows are, but for the source's data.
    basis: String,
    pub point: Option<String>,
    pub segments: Vec<(RouteId, Segment)>,
}

pub fn key(table: &str) -> String {
    format!("{COPYING_PREFIX}{table}")
}

fn stores(run: &Run, cursor_table: &str, table: &str) -> Result<Option<Vec<Arc<dyn PartStore>>>> {
    run.connectors.part_stores(&run.own_table("parts", &format!("{cursor_table}\n{table}")))
}

/// Removes the kept rows of the tables that `which` picks. Gives the entries that forget them.
pub async fn discard(
    run: &Run<'_>,
    cursors: &CursorTables,
    which: impl Fn(&str) -> bool,
) -> Result<BTreeMap<String, Entries>> {
    let mut forgotten: BTreeMap<String, Entries> = BTreeMap::new();
    for (name, saved) in cursors.iter() {
        let tables = saved
            .entries()
            .keys()
            .filter(|key| saved.get(key).is_some())
            .filter_map(|key| key.strip_prefix(COPYING_PREFIX));
        for table in tables.filter(|table| which(table)) {
            parts::remove(&stores(run, name, table)?.unwrap_or_default()).await?;
            forgotten.entry(name.clone()).or_default().insert(key(table), String::new());
        }
    }
    Ok(forgotten)
}

/// Once it is settled which tables are read from their start. It tells their routes what to ask of the source.
pub async fn arrange(run: &Run<'_>, plan: &mut Plan, ends: &mut Ends, records: &mut Records) -> Result<FirstCopies> {
    let mut copies = FirstCopies::new();
    let has_own_state = run.connectors.state.as_ref().is_some_and(|state| state.destination.is_some());
    if run.is_dry || !has_own_state {
        return Ok(copies);
    }
    for (source, reader) in ends.sources.iter_mut().enumerate().filter(|_| run.connectors.shard.is_none()) {
        let tracked = records.tracked.iter().enumerate().map(|(index, it)| (index, it, &plan.routes[it.routes[0]]));
        let new = Vec::from_iter(tracked.filter(|(_, it, route)| it.is_read_from_start && route.source == source));
        if new.is_empty() {
            continue;
        }
        let large = reader.large_tables(&Vec::from_iter(new.iter().map(|(.., route)| route.table.as_str()))).await;
        let large = large.map_err(|error| run.connectors.add_store_context(&plan.sources[source], error))?;
        for (index, tracked, _) in new.into_iter().filter(|(.., route)| large.contains(&route.table)) {
            copies.extend(FirstCopy::of(run, plan, tracked, &records.cursors)?.map(|copy| (index, copy)));
        }
    }
    for (index, copy) in &copies {
        for route in &records.tracked[*index].routes {
            plan.routes[*route].request.is_resumable = true;
            plan.routes[*route].request.reached.clone_from(&copy.kept.point);
        }
    }
    let left_out = plan.routes.iter().filter(|route| route.is_left_out).map(|route| route.table.as_str());
    let wanted = BTreeSet::from_iter(copies.values().map(|copy| copy.table.as_str()).chain(left_out));
    let forgotten = discard(run, &records.cursors, |table| !wanted.contains(table)).await?;
    records.cursors.save(run, forgotten).await.map(|()| copies)
}

impl FirstCopy {
    /// None unless each output has the source's key as it is, by which kept rows are superseded.
    fn of(run: &Run, plan: &Plan, tracked: &Tracked, cursors: &CursorTables) -> Result<Option<FirstCopy>> {
        let routes = Vec::from_iter(tracked.routes.iter().map(|route| &plan.routes[*route]));
        let (source, table) = (routes[0].source, routes[0].table.clone());
        let schema = &plan.catalogs[source].0[&table];
        let key = Vec::from_iter(schema.fields().iter().filter(|it| table::is_key(it)).map(|it| it.name().clone()));
        for route in &routes {
            let mapping = route.mapping(run, schema)?;
            let declares_key = !(run.spec.inputs[route.input].primary_key.is_empty()
                && run.spec.outputs[route.output].primary_key.is_empty());
            if declares_key || key.is_empty() || key.iter().any(|column| mapping.copy_of(column).is_none()) {
                return Ok(None);
            }
        }
        let Some(stores) = stores(run, &tracked.cursor_table, &table)? else { return Ok(None) };
        let mut record = tracked.next.clone();
        record.outputs.values_mut().for_each(|output| output.stored = None);
        let ways = Vec::from_iter(routes.iter().map(|route| (route.id(), route.output_name(run), route.is_first_read)));
        let basis = digest(&(&record.server, &record.table, &record.outputs, ways));
        let saved = cursors.get(&tracked.cursor_table)?.get(&self::key(&table));
        let kept = saved.and_then(|text| serde_json::from_str::<Kept>(text).ok()).filter(|kept| kept.basis == basis);
        Ok(Some(FirstCopy {
            table,
            source,
            key,
            cursor_table: tracked.cursor_table.clone(),
            stores,
            kept: kept.unwrap_or(Kept { basis, ..Kept::default() }),
            is_keeping: false,
            writers: BTreeMap::new(),
            earlier: Vec::new(),
            superseded: HashSet::new(),
            last_records: BTreeMap::new(),
        }))
    }

    /// Forgets the rows of earlier runs, and makes room for this one's.
    pub async fn start_afresh(&mut self, run: &Run<'_>, cursors: &mut CursorTables) -> Result<()> {
        self.kept.point = None;
        self.kept.segments.clear();
        self.save(run, cursors).await?;
        parts::remove(&self.stores).await
    }

    pub async fn save(&self, run: &Run<'_>, cursors: &mut CursorTables) -> Result<()> {
        let entry = (key(&self.table), serde_json::to_string(&self.kept)?);
        cursors.save(run, [(self.cursor_table.clone(), [entry].into())].into()).await
    }
}
