//! Both ends, opened afresh as sources. No cursor, slot or record is read or moved.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, anyhow, bail};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use datakit_connector::{
    Message, ReadRequest, Selection, Source, TableRequest, changes::Operation, table, text::provenance,
};

use super::{
    super::{
        Run,
        plan::Plan,
        route::{Place, Route},
        routing::Catalog,
    },
    ledger::Order,
    pair::{Holds, Pair},
    stamps,
};
use crate::connectors::ConnectorConfig;

/// A source, and the tables that it has listed.
pub struct Reader {
    source: Box<dyn Source>,
    catalog: Catalog,
    /// A database reads all its tables in one transaction, which the failure of one must not end.
    is_database: bool,
}

impl Reader {
    /// It reads what is there now, also where the sync follows a log.
    async fn open(run: &Run<'_>, config: &ConnectorConfig) -> Result<Reader> {
        Reader::list(run, config, run.connectors.open(config)?.source(&config.selection)?).await
    }

    async fn list(run: &Run<'_>, config: &ConnectorConfig, mut source: Box<dyn Source>) -> Result<Reader> {
        let is_database = run.connectors.holds(config) == Some(datakit_spec::Holds::Tables);
        let tables = source.tables().await.map_err(|error| run.connectors.add_store_context(config, error))?;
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
        let mut reading = self.source.read_all(request).await?;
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
            reader.begin(tables).await.map_err(|error| run.connectors.add_store_context(config, error))?;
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
    /// By their index in the plan.
    databases: BTreeMap<usize, Reader>,
    /// What a database lists each of its tables as, if it has that.
    names: BTreeMap<Place, String>,
    /// That of the table at hand. Text files are read by the columns of their own table.
    folder: Option<Reader>,
}

impl Outputs {
    pub async fn open(run: &Run<'_>, plan: &Plan, pairs: &[&Pair]) -> Result<Outputs> {
        let mut outputs = Outputs::default();
        for (index, config) in plan.destinations.iter().enumerate() {
            let routes = Vec::from_iter(pairs.iter().map(|pair| pair.route()).filter(|it| it.destination == index));
            if routes.is_empty() || run.connectors.is_of_files(config) {
                continue;
            }
            let in_store = |error| run.connectors.add_store_context(config, error);
            let targets = Vec::from_iter(routes.iter().map(|route| &route.target));
            let candidates = run.connectors.open(config)?.listed_names(&targets).await.map_err(in_store)?;
            let mut reader = Reader::open(run, config).await?;
            let listed = |(route, names): (&&Route, Vec<String>)| {
                Some((route.place(), names.into_iter().find(|name| reader.catalog.0.contains_key(name))?))
            };
            let names = BTreeMap::from_iter(routes.iter().zip(candidates).filter_map(listed));
            reader.begin(names.values().cloned().collect()).await.map_err(in_store)?;
            outputs.names.extend(names);
            outputs.databases.insert(index, reader);
        }
        Ok(outputs)
    }

    /// The reader of a pair's table, and the name that it has there. None if there is no such table.
    pub async fn find(&mut self, run: &Run<'_>, plan: &Plan, pair: &Pair) -> Result<Option<(&mut Reader, String)>> {
        let route = pair.route();
        if let Some(reader) = self.databases.get_mut(&route.destination) {
            return Ok(self.names.get(&route.place()).map(|name| (reader, name.clone())));
        }
        let config = &plan.destinations[route.destination];
        let open = async |without| {
            let output = Selection { without, ..config.selection.clone() };
            let source = run.connectors.open(config)?.read_back(&output, &route.target.name, &pair.written)?;
            Reader::list(run, config, source).await
        };
        let mut reader = open(BTreeSet::new()).await?;
        if pair.holds == Holds::Changes && run.connectors.writes_plain_files(config) {
            // What cannot be read now is reported when the rows are.
            let superseded = reader.superseded_files(run, &route.target.name).await.unwrap_or_default();
            if !superseded.is_empty() {
                reader = open(superseded).await?;
            }
        }
        let reader = self.folder.insert(reader);
        // Its own files are a table that is named after the folder. Any other is somebody's folder within it.
        let name = route.target.name.clone();
        let is_there = reader.catalog.0.contains_key(&name);
        Ok(is_there.then_some((reader, name)))
    }

    pub async fn close(self) {
        for mut reader in self.databases.into_values() {
            reader.source.end().await;
        }
    }
}
