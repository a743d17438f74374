//! One part: its splits are read, and its rows staged in the outputs' Stores.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use anyhow::{Context, Result, bail, ensure};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use datakit_connector::{Error, Message, Notes, ReadRequest, Split, parts::PartStore, progress::note_movement, table};

use super::division::{self, Part};
use crate::{
    rows::{mapping::ColumnMapping, sync_columns::SyncColumns},
    sync::{
        Run,
        parts::{Manifest, SegmentWriter},
        plan::{Ends, Plan},
        route::Route,
        writers::fingerprint_of,
    },
};

/// One source, as this shard has planned it.
pub struct Planned {
    pub request: ReadRequest,
    pub splits: Vec<Split>,
}

pub struct Staging<'a> {
    pub run: &'a Run<'a>,
    pub plan: &'a Plan,
    /// By output.
    pub stores: &'a [Arc<dyn PartStore>],
    pub stamp: SyncColumns,
    pub notes: &'a Notes,
    /// Rows and bytes.
    pub staged: &'a [AtomicU64; 2],
}

/// One route of the table that is being read.
struct Open<'a> {
    route: &'a Route,
    /// For the schema of the last rows.
    mapping: (SchemaRef, ColumnMapping),
    writer: SegmentWriter,
}

impl Planned {
    pub fn has(&self, table: &str) -> bool {
        self.request.tables.iter().any(|it| it.name == table)
    }

    /// Those of the parts' splits that are of its tables, and its other splits.
    pub fn separate<'p>(&self, parts: impl Iterator<Item = &'p Part>) -> Result<(Vec<Split>, Vec<Split>)> {
        let tables = parts.flat_map(|part| &part.splits).filter(|(table, _)| self.has(table));
        let mut wanted = BTreeSet::from_iter(
            tables.flat_map(|(table, digests)| digests.iter().map(move |it| (table.as_str(), *it))),
        );
        let (theirs, others): (Vec<_>, Vec<_>) =
            self.splits.iter().partition(|split| wanted.remove(&(split.table.as_str(), division::digest(split))));
        if let Some((table, _)) = wanted.first() {
            bail!(Error::Outdated(format!("{table} has changed since it was divided among the shards")));
        }
        Ok((theirs.into_iter().cloned().collect(), others.into_iter().cloned().collect()))
    }
}

impl<'a> Staging<'a> {
    pub async fn stage(&mut self, part: &Part, planned: &Planned, ends: &mut Ends) -> Result<Manifest> {
        let Staging { run, plan, .. } = *self;
        let mut manifest = Manifest::default();
        for table in part.splits.keys().filter(|table| !planned.has(table)) {
            let is_left_out = plan.routes.iter().any(|route| route.table == *table && route.is_left_out);
            ensure!(is_left_out, Error::Outdated(format!("{table} is gone")));
            manifest.failures.insert(table.clone(), plan.errors.join("; "));
        }
        let mut request = planned.request.clone();
        request.tables.retain(|table| part.splits.contains_key(&table.name));
        let in_context = |error| run.connectors.add_store_context(&plan.sources[part.source], error);
        let (splits, _) = planned.separate([part].into_iter())?;
        let mut reading = ends.sources[part.source].read(request, splits).await.map_err(in_context)?;
        let mut open: BTreeMap<String, Vec<Open>> = BTreeMap::new();
        while let Some(message) = reading.next().await.map_err(in_context)? {
            note_movement();
            match message {
                Message::Table(schema) => {
                    let routes = self.open(part.source, &schema, ends).await?;
                    open.insert(table::name(&schema)?.into(), routes);
                }
                Message::Rows(batch) => {
                    let table = table::name(batch.schema_ref())?;
                    for route in open.get_mut(table).context("rows came before their table")? {
                        self.write(route, &batch).await.with_context(|| format!("table {table:?}"))?;
                    }
                }
                Message::End(table) => finish(open.remove(&table).unwrap_or_default(), &mut manifest).await?,
                Message::Failed { table, error } if run.connectors.sync.options.allow_errors => {
                    _ = manifest.failures.entry(table).or_insert(error)
                }
                Message::Failed { error, .. } => bail!(error),
                Message::Reached { table, point } => manifest.reached.push((table, point)),
                Message::Note(note) => self.notes.add(note),
                // The shard that commits has the positions.
                Message::Checkpoint(_) => {}
                Message::Delete(_) | Message::Resumable { .. } | Message::Superseded(_) => {
                    bail!("its source cannot be read in shards")
                }
            }
        }
        finish(open.into_values().flatten().collect(), &mut manifest).await?;
        manifest.notes = self.notes.take();
        manifest.notes.iter_mut().chain(manifest.failures.values_mut()).for_each(|text| *text = (run.clean)(text));
        Ok(manifest)
    }

    async fn open(&self, source: usize, schema: &SchemaRef, ends: &mut Ends) -> Result<Vec<Open<'a>>> {
        let table = table::name(schema)?;
        let mut open = Vec::new();
        for route in self.plan.routes.iter().filter(|it| it.source == source && it.table == table && !it.is_left_out) {
            let mapping = route.mapping(self.run, schema)?;
            let columns = &self.run.spec.outputs[route.output].schema;
            // One process judges all rows, so it has to be able to see them.
            let is_checked =
                columns.iter().any(|column| column.checks().next().is_some()) || !mapping.declared_key.is_empty();
            let encoder = match is_checked {
                true => None,
                false => {
                    let encoder =
                        ends.destinations[route.destination].block_encoder(&route.target, &mapping.schema).await;
                    encoder.map_err(|error| {
                        self.run.connectors.add_store_context(&self.plan.destinations[route.destination], error)
                    })?
                }
            };
            let writer = SegmentWriter::new(self.stores[route.output].clone(), &mapping.schema, encoder);
            open.push(Open { route, mapping: (schema.clone(), mapping), writer });
        }
        Ok(open)
    }

    async fn write(&mut self, Open { route, mapping, writer }: &mut Open<'_>, batch: &RecordBatch) -> Result<()> {
        if !Arc::ptr_eq(&mapping.0, batch.schema_ref()) {
            *mapping = (batch.schema(), route.mapping(self.run, batch.schema_ref())?);
            ensure!(
                writer.segment.fits(&mapping.1.schema),
                "its columns changed while it was read; run without shards"
            );
        }
        let mapped = mapping.1.apply(batch, &mut self.stamp)?;
        if writer.segment.is_encoded {
            writer.segment.fingerprint = writer.segment.fingerprint.wrapping_add(fingerprint_of(&mapped)?);
        }
        let bytes = writer.push(&mapped, batch.num_rows()).await?;
        self.staged[0].fetch_add(mapped.num_rows() as u64, Relaxed);
        self.staged[1].fetch_add(bytes as u64, Relaxed);
        Ok(())
    }
}

async fn finish(open: Vec<Open<'_>>, manifest: &mut Manifest) -> Result<()> {
    for Open { route, writer, .. } in open {
        manifest.segments.push((route.id(), writer.finish().await?));
    }
    Ok(())
}
