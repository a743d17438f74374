//! Both ends, opened afresh as sources. No cursor, slot or record is read or moved.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, anyhow, bail};
use arrow_array::RecordBatch;
use arrow_schema::{Field, SchemaRef};
use datakit_connector::{
    Message, ReadRequest, Source, TableRequest, changes::Operation, table, text::provenance, types,
};
use datakit_connector_objects::{Format, table_folder};
use datakit_connector_postgres::{Postgres, stored_name};

use super::{
    super::{Run, plan::Plan, route::Route, routing::Catalog},
    ledger::Order,
    pair::{Holds, Pair},
    stamps,
};
use crate::runner::connectors::{ConnectorConfig, Opened};

/// They describe other people's files in the same Store.
const SETTINGS_FOR_READING: [&str; 6] =
    ["encoding", "skip_rows", "escape", "null_values", "date_format", "decimal_separator"];

/// A source, and the tables that it has listed.
pub struct Reader {
    source: Box<dyn Source>,
    catalog: Catalog,
    /// A database reads all its tables in one transaction, which the failure of one must not end.
    is_database: bool,
}

impl Reader {
    async fn open(run: &Run<'_>, config: &ConnectorConfig) -> Result<Reader> {
        let (mut source, is_database) = match run.connectors.open(config)? {
            // Not the one that follows the log.
            Opened::Postgres(postgres) => (postgres.source(), true),
            _ => (run.connectors.source(config)?, false),
        };
        let tables = source.tables().await.map_err(|error| run.connectors.blame(config, error))?;
        Ok(Reader { source, catalog: Catalog::new(tables)?, is_database })
    }

    /// Takes the snapshot in which these tables will be read.
    async fn begin(&mut self, tables: BTreeSet<String>) -> Result<()> {
        let readable = tables.into_iter().filter(|name| self.schema(name).is_ok());
        let requests = Vec::from_iter(readable.map(|name| TableRequest { name, ..TableRequest::default() }));
        self.source.begin(&requests).await
    }

    /// The files whose change records all precede the last truncate. Their columns may be of other types.
    async fn superseded_files(&mut self, run: &Run<'_>, name: &str) -> Result<BTreeSet<String>> {
        let source_name = run.spec.source_name();
        let mut last_records = BTreeMap::<String, Order>::new();
        let mut last_truncate = None;
        let take = |batch: &RecordBatch| -> Result<()> {
            let file = batch.schema_ref().metadata.get(provenance::FILE).context("its rows name no file")?;
            let rows = stamps::own_rows(batch, &source_name)?;
            let orders = stamps::orders(batch, true)?;
            for (row, (operation, _)) in rows.iter().zip(stamps::changes(batch, &rows)?) {
                last_truncate = last_truncate.max((operation == Operation::Truncate).then_some(orders[*row]));
            }
            if let Some(last) = rows.iter().map(|row| orders[*row]).max() {
                last_records.entry(file.clone()).and_modify(|known| *known = last.max(*known)).or_insert(last);
            }
            Ok(())
        };
        let columns = stamps::OF_CHANGES.into_iter().chain([table::SOURCE_NAME, table::SYNC_TIME]).map(String::from);
        self.read(
            TableRequest { name: name.into(), columns: Some(columns.collect()), ..TableRequest::default() },
            take,
        )
        .await?;
        Ok(last_records.into_iter().filter(|(_, last)| Some(*last) < last_truncate).map(|(file, _)| file).collect())
    }

    pub fn is_database(&self) -> bool {
        self.is_database
    }

    pub fn schema(&self, name: &str) -> Result<SchemaRef> {
        let schema = self.catalog.0.get(name).with_context(|| format!("table {name:?} has just been dropped"))?;
        if let Some(why) = schema.metadata.get(table::BROKEN).or(schema.metadata.get(table::FORBIDDEN)) {
            bail!("table {name:?} cannot be read: {why}");
        }
        Ok(schema.clone())
    }

    /// Reads to the end whatever fails, as a read that is cut off takes its connection with it.
    pub async fn read(&mut self, table: TableRequest, mut take: impl FnMut(&RecordBatch) -> Result<()>) -> Result<()> {
        let request = ReadRequest { tables: vec![table], allows_errors: self.is_database, ..ReadRequest::default() };
        let mut reading = self.source.read(request).await?;
        let mut outcome = Ok(());
        while let Some(message) = reading.next().await? {
            match message {
                Message::Rows(batch) if outcome.is_ok() => outcome = take(&batch),
                Message::Failed { error, .. } => outcome = Err(anyhow!(error)),
                _ => {}
            }
        }
        outcome
    }
}

/// By their index in the plan.
pub struct Sources(BTreeMap<usize, Reader>);

impl Sources {
    pub async fn open(run: &Run<'_>, plan: &Plan, pairs: &[&Pair]) -> Result<Sources> {
        let mut wanted = BTreeMap::<usize, BTreeSet<String>>::new();
        for route in pairs.iter().flat_map(|pair| &pair.routes) {
            wanted.entry(route.source).or_default().insert(route.table.clone());
        }
        let mut readers = BTreeMap::new();
        for (index, tables) in wanted {
            let config = &plan.sources[index];
            let mut reader = Reader::open(run, config).await?;
            reader.begin(tables).await.map_err(|error| run.connectors.blame(config, error))?;
            readers.insert(index, reader);
        }
        Ok(Sources(readers))
    }

    pub fn of(&mut self, route: &Route) -> Result<&mut Reader> {
        self.0.get_mut(&route.source).context("its source was not opened")
    }

    pub async fn close(self) {
        for mut reader in self.0.into_values() {
            reader.source.end().await;
        }
    }
}

/// The destinations, read back.
#[derive(Default)]
pub struct Outputs {
    /// By their index in the plan, each with the schemas in which a table that names none is looked for.
    databases: BTreeMap<usize, (Reader, Vec<String>)>,
    /// That of the table at hand. Text files are read by the columns of their own table.
    folder: Option<Reader>,
}

impl Outputs {
    pub async fn open(run: &Run<'_>, plan: &Plan, pairs: &[&Pair]) -> Result<Outputs> {
        let mut outputs = Outputs::default();
        for (index, config) in plan.destinations.iter().enumerate() {
            let routes = Vec::from_iter(pairs.iter().map(|pair| pair.route()).filter(|it| it.destination == index));
            if routes.is_empty() {
                continue;
            }
            let Opened::Postgres(postgres) = run.connectors.open(config)? else { continue };
            let blame = |error| run.connectors.blame(config, error);
            let schemas = match config.spec["schema"].as_str() {
                Some(schema) => vec![schema.to_string()],
                None => search_path(&postgres).await.map_err(blame)?,
            };
            let mut reader = Reader::open(run, config).await?;
            let tables = routes.iter().filter_map(|route| find_table(&reader.catalog, &schemas, route)).collect();
            reader.begin(tables).await.map_err(blame)?;
            outputs.databases.insert(index, (reader, schemas));
        }
        Ok(outputs)
    }

    /// The reader of a pair's table, and the name that it has there. None if there is no such table.
    pub async fn find(&mut self, run: &Run<'_>, plan: &Plan, pair: &Pair) -> Result<Option<(&mut Reader, String)>> {
        let route = pair.route();
        if let Some((reader, schemas)) = self.databases.get_mut(&route.destination) {
            let name = find_table(&reader.catalog, schemas, route);
            return Ok(name.map(|name| (reader, name)));
        }
        let mut config = folder_config(&plan.destinations[route.destination], pair);
        let mut reader = Reader::open(run, &config).await?;
        if pair.holds == Holds::Changes && run.connectors.writes_plain_files(&config) {
            // What cannot be read now is reported when the rows are.
            config.files.without = reader.superseded_files(run, &route.target.name).await.unwrap_or_default();
            if !config.files.without.is_empty() {
                reader = Reader::open(run, &config).await?;
            }
        }
        let reader = self.folder.insert(reader);
        // Its own files are a table that is named after the folder. Any other is somebody's folder within it.
        let name = route.target.name.clone();
        let is_there = reader.catalog.0.contains_key(&name);
        Ok(is_there.then_some((reader, name)))
    }

    pub async fn close(self) {
        for (mut reader, _) in self.databases.into_values() {
            reader.source.end().await;
        }
    }
}

async fn search_path(postgres: &Postgres) -> Result<Vec<String>> {
    let connection = postgres.connect().await?;
    // The statements of one message are one transaction.
    let found = connection.value(&format!("{}SELECT to_json(current_schemas(false))", postgres.search_path())).await;
    connection.close().await;
    Ok(serde_json::from_str(&found?.unwrap_or_default())?)
}

fn find_table(catalog: &Catalog, search_path: &[String], route: &Route) -> Option<String> {
    let name = stored_name(&route.target.name);
    let listed = |schema: &String| match stored_name(schema) {
        "public" if !name.contains('.') => name.to_string(),
        schema => format!("{schema}.{name}"),
    };
    let schemas = if route.target.namespace.is_some() { route.target.namespace.as_slice() } else { search_path };
    schemas.iter().map(listed).find(|listed| catalog.0.contains_key(listed))
}

fn format_name(config: &ConnectorConfig) -> &str {
    config.format.as_deref().or(config.spec["format"].as_str()).unwrap_or("parquet")
}

pub fn is_json(config: &ConnectorConfig) -> bool {
    Format::named(format_name(config)) == Some(Format::Json)
}

/// The source that reads one table's files just as they were written, with nothing guessed.
fn folder_config(destination: &ConnectorConfig, pair: &Pair) -> ConnectorConfig {
    let mut config = destination.clone();
    let format = format_name(destination);
    config.format = Some(format.into());
    config.files.prefix = format!("{}/{}", config.files.prefix, table_folder(&pair.route().target.name));
    if matches!(Format::named(format), Some(Format::Csv | Format::Json)) {
        let type_ =
            |field: &Field| if is_json(destination) && types::name(field) == "json" { "json" } else { "string" };
        config.files.declared = pair.written.fields().iter().map(|it| (it.name().clone(), type_(it).into())).collect();
        config.files.in_order = pair.written.fields().iter().map(|field| field.name().clone()).collect();
    }
    let has_delimiter = !config.spec["delimiter"].is_null() || !config.spec["format_spec"]["delimiter"].is_null();
    if let Some(settings) = config.spec.as_object_mut() {
        settings.retain(|key, _| !SETTINGS_FOR_READING.contains(&key.as_str()));
        settings.insert("quote".into(), "\"".into());
        if !has_delimiter {
            settings.insert("delimiter".into(), if format == "tsv" { "\t" } else { "," }.into());
        }
    }
    config
}
