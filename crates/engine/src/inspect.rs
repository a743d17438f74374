//! Looking at a source without copying it: its tables, and their first rows.

use anyhow::{Context, Result, bail};
use arrow_array::RecordBatch;
use arrow_schema::{Field, Schema, SchemaRef};
use datakit_api::{Column, run_spec::DataSetBinding};
use datakit_connector::{Message, ReadRequest, Source, TableRequest, plain, table, types};
use serde::{Deserialize, Serialize};

use super::{
    Engine, Event,
    connectors::Connectors,
    sync::{Catalog, Choice, Selected},
};
use crate::rows::{contract::Contract, mapping::ColumnMapping, sync_columns::SyncColumns};

const MASK: &str = "***";
const LONGEST_CELL: usize = 4096;

/// A table, in the terms of a DataSet.
#[derive(Serialize, Deserialize)]
pub struct DiscoveredTable {
    /// Its name, as a DataSet would give it.
    pub table: String,
    /// As a DataSet would declare them.
    pub columns: Vec<Column>,
}

/// The first rows of a table.
#[derive(Serialize, Deserialize)]
pub struct TablePreview {
    /// Its name.
    pub table: String,
    /// The names of its columns.
    pub columns: Vec<String>,
    /// Each value as its canonical text.
    pub rows: Vec<Vec<Option<String>>>,
}

pub async fn discover(engine: &Engine<'_>) -> Result<Vec<DiscoveredTable>> {
    let connectors = Connectors::connect(engine).await?;
    let store = connectors.sync.plugins.first().map(|plugin| plugin.store);
    let input = engine
        .spec
        .inputs
        .first()
        .cloned()
        .or(store.map(|store| DataSetBinding { store, ..DataSetBinding::default() }));
    let input = input.context("the run spec names no source")?;
    let config = connectors.source_config(&DataSetBinding { table: None, query: None, ..input })?;
    let (mut source, mut found) = (connectors.source(&config)?, Vec::new());
    for schema in source.tables().await.map_err(|error| connectors.add_store_context(&config, error))? {
        let table = connectors.stores[config.store].naming().qualified(table::name(&schema)?);
        if let Some(why) = schema.metadata.get(table::FORBIDDEN).or(schema.metadata.get(table::BROKEN)) {
            (engine.log)(Event::Note(&format!("passed over the table {table}: {why}")));
        } else if !schema.metadata.contains_key(table::PARTITION_OF) {
            let column = |index: usize| {
                let field = schema.field(index);
                Column { name: field.name().clone(), type_: types::name(field).into(), ..Column::default() }
            };
            found.push(DiscoveredTable { table, columns: shown(&schema).map(column).collect() });
        }
    }
    source.notes().iter().for_each(|note| (engine.log)(Event::Note(note)));
    source.end().await;
    Ok(found)
}

pub async fn preview(engine: &Engine<'_>, limit: usize) -> Result<Vec<TablePreview>> {
    let (connectors, input) =
        (Connectors::connect(engine).await?, engine.spec.inputs.first().context("there is no input")?);
    let config = connectors.source_config(input)?;
    let mut source = connectors.source(&config)?;
    let previews = async {
        let catalog = Catalog::new(source.tables().await?)?;
        let output = DataSetBinding { store: input.store, prefix: Some(String::new()), ..DataSetBinding::default() };
        let Choice { tables, notes, .. } = catalog.choose(&connectors, &config, input, &output)?;
        notes.iter().chain(&source.notes()).for_each(|note| (engine.log)(Event::Note(note)));
        let (mut requests, mut previews) = (Vec::new(), Vec::new());
        for (Selected { table, .. }, without) in tables {
            let schema = &catalog.0[&table];
            let mapping = mapping(&connectors, input, schema)?;
            let written = shown(schema).map(|index| schema.field(index).name());
            let columns = Vec::from_iter(written.filter(|name| mapping.schema.index_of(name).is_ok()).cloned());
            requests.push(TableRequest {
                name: table.clone(),
                columns: Some(columns.iter().chain(mapping.filter_fields().map(Field::name)).cloned().collect()),
                without,
                restrictions: mapping.restrictions(),
                ..TableRequest::default()
            });
            previews.push(TablePreview { table, columns, rows: Vec::new() });
        }
        // A plugin may take no further read after one that was cut off.
        let together = if source.is_snapshot() { 1 } else { requests.len().max(1) };
        for (requests, previews) in requests.chunks(together).zip(previews.chunks_mut(together)) {
            read_rows(&connectors, &mut *source, requests.into(), limit, input, previews).await?;
        }
        source.abort().await;
        Ok(previews)
    };
    previews.await.map_err(|error| connectors.add_store_context(&config, error))
}

/// What a sync would take of the input, into an output with no rules of its own.
fn mapping(connectors: &Connectors, input: &DataSetBinding, schema: &SchemaRef) -> Result<ColumnMapping> {
    let name = table::name(schema)?;
    let contract = Contract {
        input,
        output: &DataSetBinding::default(),
        table: &connectors.stores[input.store].naming().qualified(name),
        is_dependent: true,
        keeps_undeclared: true,
        keeps_keys: false,
        reads_text: false,
        hash_key: None,
        history: None,
        deletes_by_key: false,
        is_first_read: true,
    };
    contract.mapping(schema, name).with_context(|| format!("table {name:?}"))
}

async fn read_rows(
    connectors: &Connectors<'_>,
    source: &mut dyn Source,
    tables: Vec<TableRequest>,
    limit: usize,
    input: &DataSetBinding,
    previews: &mut [TablePreview],
) -> Result<()> {
    source.begin(&tables).await?;
    // It is not known how many rows it takes to find so many that pass.
    let most = input.filter.is_none().then_some(limit);
    let mut stamp = SyncColumns::new("", jiff::Timestamp::UNIX_EPOCH);
    let mut reading = source.read_all(ReadRequest { tables, limit: most, ..ReadRequest::default() }).await?;
    // However a file spells the name.
    let letters = |name: &str| name.to_lowercase().replace(|it: char| !it.is_alphanumeric(), "");
    let is_pii = |name: &str| input.schema.iter().any(|column| column.pii && letters(&column.name) == letters(name));
    let cell = |batch: &RecordBatch, row: usize, name: &String| {
        let Some((index, field)) = batch.schema_ref().column_with_name(name) else { return Ok(None) };
        if is_pii(name) {
            return Ok(Some(MASK.into()));
        }
        let cut = |text: String| {
            if text.len() > LONGEST_CELL {
                format!("{}...", &text[..text.floor_char_boundary(LONGEST_CELL)])
            } else {
                text
            }
        };
        anyhow::Ok(plain::text_of_cell(field, batch.column(index), row)?.map(cut))
    };
    while previews.iter().any(|preview| preview.rows.len() < limit) {
        match reading.next().await? {
            None => break,
            Some(Message::Failed { error, .. }) => bail!(error),
            Some(Message::Rows(batch)) => {
                let name = table::name(batch.schema_ref())?;
                let Some(into) = previews.iter_mut().find(|preview| preview.table == name) else { continue };
                let batch = mapping(connectors, input, batch.schema_ref())?.apply(&batch, &mut stamp)?;
                for row in 0..batch.num_rows().min(limit - into.rows.len()) {
                    into.rows.push(into.columns.iter().map(|name| cell(&batch, row, name)).collect::<Result<_>>()?);
                }
            }
            Some(_) => {}
        }
    }
    Ok(())
}

/// The positions of the user's own columns that may be read.
fn shown(schema: &Schema) -> impl Iterator<Item = usize> {
    let is_shown = |field: &arrow_schema::Field| {
        !table::is_internal(field.name()) && !field.metadata().contains_key(table::FORBIDDEN)
    };
    (0..schema.fields().len()).filter(move |index| is_shown(schema.field(*index)))
}
