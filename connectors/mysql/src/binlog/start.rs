//! Decides which tables go on from the saved position and which are copied, and starts the log and the copies.

use std::{collections::BTreeSet, sync::Arc};

use anyhow::{Context, Result, ensure};
use datakit_connector::{
    Error, Message, ReadRequest, changes,
    state::{Entries, SavedCursors},
};

use super::{
    cascades::Definitions,
    dump::Dump,
    followed::{self, Followed},
    follower::{Copy, Follower},
    gaps,
    layout::Layout,
    log::{Log, Step},
    position::{self, FORMAT, POSITION_KEY, Position},
    records::Records,
    tables::{Pending, Standing, Tables},
};
use crate::{
    catalog::Catalog,
    connection::{Connection, Server},
    outbox::Outbox,
    point::Point,
    snapshot::Snapshot,
    source::tolerate,
};

pub struct Start {
    pub server: Arc<Server>,
    pub subscriber: String,
    pub catalog: Arc<Catalog>,
    pub connection: Connection,
    pub request: ReadRequest,
    pub cursors: SavedCursors,
    pub out: Outbox,
}

fn layout_key(table: &str) -> String {
    format!("{POSITION_KEY}/{table}")
}

/// What lies between the saved position and a copy.
struct Survey {
    /// For each table.
    redefinitions: Vec<usize>,
    undone: Arc<BTreeSet<i64>>,
}

impl Start {
    pub async fn run(mut self) -> Result<Follower> {
        let saved = Position::saved(&self.cursors)?;
        let tables = self.follow(saved.as_ref()).await?;
        let resumed = self.resume(saved.clone()).await?;
        let known = resumed.as_ref().map(|(position, _)| position.tables.clone()).unwrap_or_default();
        let former = |name: &String| {
            let text = self.cursors.get(&layout_key(name)).filter(|_| known.contains_key(name))?;
            serde_json::from_str::<Layout>(text).ok()
        };
        let layouts = Vec::from_iter(tables.iter().map(|table| former(&table.request.name)));
        let mut to_copy = Vec::new();
        for (index, Followed { request, table, .. }) in tables.iter().enumerate() {
            let is_changed = known.get(&request.name).is_some_and(|it| *it != followed::signature(&self.server, table));
            let gap = gaps::with(&self.subscriber, |gaps| gaps.get(&request.name).cloned());
            let why = gap.or(is_changed.then(|| followed::REDEFINED.into()));
            if let Some(why) = why.as_ref().filter(|_| !request.copies_again) {
                self.out.send(Message::Note(format!("{} is copied again, as {why}", request.name))).await?;
            }
            to_copy.extend((why.is_some() || request.copies_again || layouts[index].is_none()).then_some(index));
        }
        let copy = if to_copy.is_empty() { None } else { Some(self.take_copy(&tables, &to_copy).await?) };
        let end = match copy.as_ref().and_then(|copy| copy.snapshot.point.clone()) {
            Some(point) => point,
            None => Point::of_end(&mut self.connection).await?,
        };
        let (mut position, dump) = match resumed {
            Some(resumed) => resumed,
            None => self.begin_at(end.clone(), saved).await?,
        };
        let has_past = |index: &usize| tables[*index].request.keeps_history && layouts[*index].is_some();
        let survey =
            if to_copy.iter().any(has_past) { Some(self.survey(&position, &end, &tables).await?) } else { None };

        let (start, mut entries) = (format!("log {}", position.number), Entries::new());
        let gone = known.keys().filter(|name| tables.iter().all(|table| table.request.name != **name));
        entries.extend(gone.map(|name| (layout_key(name), String::new())));
        position.tables.clear();
        position.kept = tables.iter().filter(|it| it.request.keeps_history).map(|it| it.request.name.clone()).collect();
        let mut standings = Vec::new();
        for (index, (table, former)) in tables.into_iter().zip(layouts).enumerate() {
            let name = &table.request.name;
            position.tables.insert(name.clone(), followed::signature(&self.server, &table.table));
            let copied =
                copy.iter().flat_map(|copy| &copy.tables).find(|(its, _)| *its == index).map(|(_, layout)| layout);
            if let Some(layout) = copied {
                entries.insert(layout_key(name), serde_json::to_string(layout)?);
            }
            let standing = match (copied, former, survey.as_ref().filter(|_| table.request.keeps_history)) {
                (None, Some(layout), _) => Standing::Followed(Box::new(Records::new(
                    &self.server,
                    table.schema(&self.server, "log", &start),
                    layout,
                )?)),
                (Some(now), Some(then), Some(survey)) => {
                    let pending = self.pending(&table, [then, now.clone()], &start, (survey, index));
                    Standing::Pending(Box::new(pending.with_context(|| format!("table {name:?}"))?))
                }
                _ => Standing::Awaited,
            };
            standings.push((table, standing));
        }
        Ok(Follower {
            log: Log::new(dump, position),
            tables: Tables::new(standings, self.connection, self.out, self.request.allows_errors),
            names: self.catalog.0.keys().cloned().collect(),
            interval: self.request.checkpoint_interval,
            gauge: self.request.gauge,
            server: self.server,
            subscriber: self.subscriber,
            cursors: self.cursors,
            copy,
            end,
            entries,
        })
    }

    async fn follow(&mut self, saved: Option<&Position>) -> Result<Vec<Followed>> {
        let (mut tables, mut definitions) = (Vec::new(), Definitions::default());
        for request in &self.request.tables {
            let mut table =
                Followed::new(&self.server, self.catalog.get(&request.name)?, request, self.connection.folds_names)?;
            match definitions.triggers(&mut self.connection, &table.name).await {
                Ok(triggers) => {
                    (table.triggers, table.has_primary_key) = (triggers, definitions.has_primary_key(&table.name));
                    tables.push(table);
                }
                Err(error) => {
                    let error = tolerate(error, &request.name, self.request.allows_errors)?;
                    let has_records = saved.is_some_and(|saved| saved.kept.contains(&request.name));
                    ensure!(!has_records, "{}: {error}", changes::WOULD_LOSE_RECORDS);
                    self.out.send(Message::Failed { table: request.name.clone(), error }).await?;
                }
            }
        }
        for (table, why) in &self.request.passed_over {
            let has_records = saved.is_some_and(|saved| saved.kept.contains(table));
            ensure!(!has_records, "{}: table {table:?} cannot be read: {why}", changes::WOULD_LOSE_RECORDS);
        }
        ensure!(!tables.is_empty(), "there is no table to follow");
        Ok(tables)
    }

    /// None if all tables are to be copied.
    async fn resume(&mut self, saved: Option<Position>) -> Result<Option<(Position, Dump)>> {
        let Some(mut position) = saved else { return Ok(None) };
        match position.resume(&self.server, &mut self.connection).await? {
            Ok(dump) => Ok(Some((position, dump))),
            Err(why) => {
                self.out.send(Message::Note(format!("all tables are copied again, as {why}"))).await.map(|()| None)
            }
        }
    }

    async fn take_copy(&mut self, tables: &[Followed], to_copy: &[usize]) -> Result<Copy> {
        let requests = Vec::from_iter(to_copy.iter().map(|index| tables[*index].request.clone()));
        let time = self
            .connection
            .value("CAST(UNIX_TIMESTAMP(NOW(6)) * 1000000 AS SIGNED)")
            .await?
            .unwrap_or_default()
            .parse()?;
        let snapshot = Snapshot::take(&self.server, &mut self.connection, &self.catalog, &requests, true).await?;
        let (mut layouts, mut definitions) = (Vec::new(), Definitions::default());
        for (index, Followed { table, name, triggers, .. }) in to_copy.iter().map(|index| (*index, &tables[*index])) {
            // A foreign key that came just before the snapshot is not in the log that follows it.
            let is_same = definitions.triggers(&mut self.connection, name).await? == *triggers;
            ensure!(is_same, Error::Outdated(format!("{} has just changed", table.name)));
            let mut layout = Layout::of(table);
            layout.learn_labels(&mut *snapshot.readers[0].lock().await, table).await?;
            layouts.push((index, layout));
        }
        Ok(Copy { snapshot, time, tables: layouts })
    }

    /// Records are numbered from the time, which keeps them after those of any position that has been lost.
    async fn begin_at(&mut self, mut point: Point, lost: Option<Position>) -> Result<(Position, Dump)> {
        if self.connection.is_mariadb {
            point.find_domains(&mut self.connection).await?;
        }
        let (last_number, time) = lost.map_or((0, 0), |lost| (lost.number, lost.time));
        let position = Position {
            format: FORMAT,
            server: self.connection.server_id.clone(),
            database: self.server.database.clone(),
            file_time: position::file_time(&self.server, &self.connection.server_id, &point.file).await?,
            number: jiff::Timestamp::now().as_microsecond().max(last_number + 2),
            point,
            time,
            ..Position::default()
        };
        let dump = Dump::start(&self.server, &position.server, &position.point).await?;
        Ok((position, dump))
    }

    async fn survey(&self, from: &Position, end: &Point, tables: &[Followed]) -> Result<Survey> {
        let mut log = Log::new(Dump::start(&self.server, &from.server, &from.point).await?, from.clone());
        let (mut redefinitions, mut undone) = (vec![0; tables.len()], BTreeSet::new());
        loop {
            match log.next().await? {
                Step::Rest if log.position.point.has_reached(end) => {
                    return Ok(Survey { redefinitions, undone: undone.into() });
                }
                Step::Undone => _ = undone.insert(log.position.number),
                Step::Statement(effect) => {
                    let counts = redefinitions.iter_mut().zip(tables);
                    counts.for_each(|(count, table)| *count += usize::from(table.is_redefined_by(&effect)));
                }
                _ => {}
            }
        }
    }

    fn pending(
        &self,
        table: &Followed,
        layouts: [Layout; 2],
        start: &str,
        (survey, index): (&Survey, usize),
    ) -> Result<Pending> {
        let records = |layout: Layout, start: &str| {
            Records::new(&self.server, table.past_schema(&self.server, &layout, start)?, layout)
        };
        let [then, now] = layouts;
        Ok(Pending {
            // The first takes the place of what an earlier try sent from the same position.
            records: Some(records(then, start)?),
            last: Some(records(now, &format!("{start} 1"))?),
            redefinitions: survey.redefinitions[index],
            undone: survey.undone.clone(),
            has_missed: false,
        })
    }
}
