//! From a Store and a role to its connector: the plugin that the run spec names for them, or else the built-in one.

mod declared;
mod subscriber;

use std::{
    cell::RefCell,
    collections::{BTreeMap, btree_map::Entry},
    rc::Rc,
    sync::Arc,
};

use anyhow::{Context, Result, anyhow, ensure};
use datakit_connector::{Destination, Environment, Error, Settings, Shard, Source, state::StateStore};
use datakit_connector_kafka::Kafka;
use datakit_connector_objects::{Format, Objects, Selection, TableOptions};
use datakit_connector_plugin::{Endpoint, Plugin, WriteOptions};
use datakit_connector_postgres::Postgres;
use futures::future::{join_all, try_join_all};
use serde_json::Value;

use super::{Engine, advice, dialect, store::Store};
use crate::api::{
    JsonMap, Role, WriteMode,
    built_in::BuiltIn,
    digest, duration, names,
    run_spec::{DataSetBinding, PluginEndpoint, RunSpec, SyncSpec},
};

/// All that makes one source or destination. DataSets with equal ones share it.
#[derive(Clone, Default, PartialEq)]
pub struct ConnectorConfig {
    pub store: usize,
    /// An index into the run spec's plugins. None for a built-in connector.
    pub plugin: Option<usize>,
    pub spec: Value,
    /// For the built-in connector of files.
    pub files: Selection,
    pub format: Option<String>,
    pub tables: TableOptions,
}

pub struct Connectors<'a> {
    pub stores: Vec<Store<'a>>,
    pub sync: &'a SyncSpec,
    pub shard: Option<Shard>,
    /// The run's id, fit for the name of a file.
    pub label: String,
    pub state: Option<State>,
    spec: &'a RunSpec,
    environment: Environment,
    plugins: Vec<Plugin>,
    /// By Store and settings, so that many prefixes share one pool of connections.
    object_stores: RefCell<BTreeMap<(usize, String), Rc<Objects>>>,
}

/// Where the cursors are kept.
pub struct State {
    pub store: Arc<dyn StateStore>,
    /// The built-in destination that it is part of, if it is.
    pub destination: Option<ConnectorConfig>,
}

fn sync_spec(spec: &RunSpec) -> Result<&SyncSpec> {
    spec.sync.as_ref().context("the run spec is not that of a sync")
}

fn plugin_for(sync: &SyncSpec, store: usize, role: Role) -> Option<usize> {
    sync.plugins.iter().position(|plugin| plugin.store == store && plugin.role == role)
}

pub fn uses_built_in(spec: &RunSpec) -> bool {
    let inputs = spec.inputs.iter().map(|input| (input.store, Role::Source));
    let mut ends = inputs.chain(spec.outputs.iter().map(|output| (output.store, Role::Destination)));
    spec.sync.as_ref().is_some_and(|sync| ends.any(|(store, role)| plugin_for(sync, store, role).is_none()))
}

fn endpoint(plugin: &PluginEndpoint) -> Endpoint {
    let (container, address) = (plugin.container.clone(), plugin.address.clone());
    Endpoint { container, address, role: plugin.role.name(), ..Endpoint::default() }
}

pub async fn wait_for_plugins(spec: &RunSpec) -> Result<()> {
    let sync = sync_spec(spec)?;
    let waits = sync.plugins.iter().chain(&sync.state).map(|plugin| async move {
        endpoint(plugin).wait().await;
        tracing::info!("container {} is listening", plugin.container);
    });
    join_all(waits).await;
    Ok(())
}

impl<'a> Connectors<'a> {
    pub async fn connect(engine: &Engine<'a>) -> Result<Connectors<'a>> {
        let (spec, sync, environment) = (engine.spec, sync_spec(engine.spec)?, engine.environment.clone());
        let (variable, total) = (names::env::SHARD_INDEX, sync.shards);
        let index = environment.get(variable).and_then(|text| text.parse::<u32>().ok()).filter(|index| *index < total);
        ensure!(total <= 1 || index.is_some(), "{variable} must be a number below {total}, the number of shards");
        let shard = index.filter(|_| total > 1).map(|index| Shard { number: index + 1, total });
        let run = environment.get(names::env::RUN_ID).cloned().unwrap_or_default();
        let connect = |plugin: &PluginEndpoint| {
            let restart_directory = engine.environment.get(names::env::RESTART_DIRECTORY).map(Into::into);
            let cursor_delay = duration::optional(sync.options.cursor_delay.as_ref()).map(|it| it.unsigned_abs());
            let (run, connector_type) = (run.clone(), spec.stores[plugin.store].type_.clone());
            Plugin::connect(
                Endpoint { run, shard, connector_type, restart_directory, cursor_delay, ..endpoint(plugin) },
                engine.connect_timeout,
            )
        };
        let label = if run.is_empty() { "run" } else { &run }
            .replace(|c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c), "-");
        let (stores, plugins) = (Store::all(spec, &environment), try_join_all(sync.plugins.iter().map(connect)).await?);
        let object_stores = RefCell::default();
        let mut connectors =
            Connectors { stores, sync, shard, label, state: None, spec, environment, plugins, object_stores };
        connectors.state = match &sync.state {
            Some(plugin) => {
                let spec = dialect::destination(
                    &connectors.stores[plugin.store],
                    &DataSetBinding::default(),
                    &connectors.label,
                    &JsonMap::new(),
                )?;
                Some(State { store: connect(plugin).await?.state_store(spec).await?, destination: None })
            }
            None if sync.options.incremental => Some(connectors.built_in_state().await?),
            None => None,
        };
        Ok(connectors)
    }

    pub fn built_in(&self, config: &ConnectorConfig) -> Option<BuiltIn> {
        BuiltIn::named(&self.stores[config.store].access.type_).filter(|_| config.plugin.is_none())
    }

    pub fn replicates(&self) -> bool {
        self.sync.options.replication.is_some()
    }

    pub fn is_of_files(&self, config: &ConnectorConfig) -> bool {
        matches!(self.built_in(config), Some(BuiltIn::Files(_)))
    }

    /// That of a built-in destination's files. Empty for any other.
    pub fn format(&self, config: &ConnectorConfig) -> String {
        // Files that are spelt in two ways cannot be read as one table.
        let spelling = ["delimiter", "format_spec"].map(|key| &config.spec[key]);
        match self.file_format(config) {
            None => "",
            Some(Format::Csv) if spelling.iter().any(|it| !it.is_null()) => {
                return format!("csv {}", digest(&spelling));
            }
            Some(Format::Parquet) => "parquet",
            Some(Format::Csv) => "csv",
            Some(Format::Json) => "json",
            Some(Format::Avro) => "avro",
            Some(Format::Delta) => "delta",
        }
        .into()
    }

    fn file_format(&self, config: &ConnectorConfig) -> Option<Format> {
        let named = config.format.as_deref().or(config.spec["format"].as_str()).and_then(Format::named);
        self.is_of_files(config).then(|| named.unwrap_or(Format::Parquet))
    }

    pub fn writes_delta(&self, config: &ConnectorConfig) -> bool {
        self.file_format(config) == Some(Format::Delta)
    }

    /// Messages are only appended, and still have a key.
    pub fn writes_keyed_messages(&self, output: &DataSetBinding) -> bool {
        BuiltIn::named(&self.stores[output.store].access.type_) == Some(BuiltIn::Kafka)
            && plugin_for(self.sync, output.store, Role::Destination).is_none()
    }

    /// Files that have no key to upsert by.
    pub fn writes_plain_files(&self, config: &ConnectorConfig) -> bool {
        self.is_of_files(config) && !self.writes_delta(config)
    }

    pub fn source_config(&self, input: &DataSetBinding) -> Result<ConnectorConfig> {
        let (mut config, store) = (self.config(input, Role::Source)?, &self.stores[input.store]);
        match self.built_in(&config) {
            None => config.spec = dialect::source(store, input, &self.sync.options)?,
            Some(BuiltIn::Files(_)) => {
                let names = input.table.iter().flat_map(|table| [table, dialect::unqualified(table)]);
                let names = names.chain(input.folders.iter().map(String::as_str));
                (config.files.tables, config.files.declared) =
                    (names.map(String::from).collect(), self.declared(input));
                config.files.in_order = input.schema.iter().map(|column| column.name.clone()).collect();
                config.files.required = self.required(input);
            }
            Some(BuiltIn::Postgres | BuiltIn::Kafka) => {}
        }
        Ok(config)
    }

    pub fn destination_config(&self, output: &DataSetBinding) -> Result<ConnectorConfig> {
        let mut config = self.config(output, Role::Destination)?;
        config.tables =
            TableOptions { partition_by: output.partition_by.clone(), retention_days: output.retention_days };
        if config.plugin.is_some() {
            config.spec = dialect::destination(
                &self.stores[output.store],
                output,
                &self.label,
                &self.sync.options.destination_spec,
            )?;
            let options = &self.sync.options;
            // Otherwise a later write would replace the rows of an earlier one.
            if !(self.spec.streaming
                || self.shard.is_some()
                || options.incremental
                || options.write_mode == Some(WriteMode::Append))
            {
                dialect::fix_file_names(
                    &mut config.spec,
                    &self.stores[output.store],
                    &self.label,
                    &self.spec.source_name(),
                );
            }
        }
        Ok(config)
    }

    pub fn source(&self, config: &ConnectorConfig) -> Result<Box<dyn Source>> {
        match self.open(config)? {
            Opened::Plugin(plugin) => Ok(plugin.source(config.spec.clone())),
            Opened::Postgres(postgres) if self.replicates() => Ok(postgres.subscribe(self.subscriber()?)),
            Opened::Postgres(postgres) => Ok(postgres.source()),
            Opened::Kafka(kafka) => {
                let inputs = self.spec.inputs.iter().filter(|input| input.store == config.store);
                Ok(kafka
                    .source(inputs.filter_map(|input| Some((input.topic.clone()?, self.declared(input)))).collect()))
            }
            Opened::Files(objects) => objects.source(config.files.clone(), config.format.as_deref()),
        }
    }

    pub async fn destination(&self, config: &ConnectorConfig) -> Result<Box<dyn Destination>> {
        match self.open(config)? {
            Opened::Plugin(plugin) => {
                let options =
                    WriteOptions { verifies: self.sync.options.verify_writes, is_stream: self.spec.streaming };
                plugin.destination(config.spec.clone(), options).await
            }
            Opened::Postgres(postgres) => Ok(postgres.destination()),
            Opened::Kafka(kafka) => Ok(kafka.destination()),
            Opened::Files(objects) => {
                objects.destination(&config.files.prefix, config.format.as_deref(), config.tables.clone())
            }
        }
    }

    /// For small tables beside those of a destination.
    pub async fn state_store(&self, config: &ConnectorConfig) -> Result<Arc<dyn StateStore>> {
        match self.open(config)? {
            Opened::Plugin(plugin) => plugin.state_store(config.spec.clone()).await,
            Opened::Postgres(postgres) => Ok(postgres.state_store()),
            Opened::Kafka(kafka) => Ok(kafka.state_store()),
            Opened::Files(objects) => Ok(objects.state_store()),
        }
    }

    /// Names the Store of a built-in connector. A plugin's errors name its container.
    pub fn blame(&self, config: &ConnectorConfig, error: anyhow::Error) -> anyhow::Error {
        let error = self.advise(config, error);
        match config.plugin {
            Some(_) => error,
            None => error.context(format!("store {:?}", self.stores[config.store].access.name)),
        }
    }

    /// Adds what to change, if a setting is the likely cause.
    pub fn advise(&self, config: &ConnectorConfig, error: anyhow::Error) -> anyhow::Error {
        let said = format!("{error:#}");
        match advice::for_error(self.stores[config.store].access, &said).filter(|_| !Error::is_transient(&error)) {
            Some(advice) => anyhow!("{said}; {advice}"),
            None => error,
        }
    }

    /// Whether it is a plugin that passes one of the tests in [`known`](datakit_connector_plugin::known).
    pub async fn is_known(&self, config: &ConnectorConfig, test: fn(&str) -> bool) -> bool {
        match config.plugin {
            Some(plugin) => self.plugins[plugin].is_known(test).await,
            None => false,
        }
    }

    fn config(&self, data: &DataSetBinding, role: Role) -> Result<ConnectorConfig> {
        let (store, plugin) = (data.store, plugin_for(self.sync, data.store, role));
        let mut config = ConnectorConfig { store, plugin, ..ConnectorConfig::default() };
        if plugin.is_none() {
            let missing = || format!("the run spec has no {} plugin for {:?}", role.name(), data.dataset);
            if let BuiltIn::Files(_) = self.built_in(&config).with_context(missing)? {
                (config.files.prefix, config.format) = (data.prefix.clone().unwrap_or_default(), data.format.clone());
            }
            config.spec = dialect::built_in(&self.stores[store], Some(role), &self.sync.options)?;
        }
        Ok(config)
    }

    pub fn open(&self, config: &ConnectorConfig) -> Result<Opened<'_>> {
        if let Some(plugin) = config.plugin {
            return Ok(Opened::Plugin(&self.plugins[plugin]));
        }
        let settings = Settings(config.spec.as_object().cloned().unwrap_or_default());
        let opened = match self.built_in(config).context("it has no plugin, and its type has no built-in connector")? {
            BuiltIn::Postgres => Postgres::new(&settings, &self.environment).map(Opened::Postgres),
            BuiltIn::Kafka => Kafka::new(&settings, &self.environment).map(Opened::Kafka),
            BuiltIn::Files(kind) => {
                match self.object_stores.borrow_mut().entry((config.store, config.spec.to_string())) {
                    Entry::Occupied(known) => Ok(Opened::Files(known.get().clone())),
                    Entry::Vacant(place) => Objects::new(kind, &settings, &self.environment)
                        .map(|it| Opened::Files(place.insert(Rc::new(it)).clone())),
                }
            }
        };
        opened.map_err(|error| self.blame(config, error))
    }

    /// The Store that the resolver chose: the one that is named, or that of a table, or of a built-in output.
    async fn built_in_state(&self) -> Result<State> {
        let outputs = || self.spec.outputs.iter();
        let is_built_in = |output: &&DataSetBinding| plugin_for(self.sync, output.store, Role::Destination).is_none();
        let store = match &self.sync.options.state_store {
            Some(name) => self.spec.stores.iter().position(|store| store.name == *name),
            None => outputs().find(|output| output.table.is_some()).or(outputs().find(is_built_in)).map(|it| it.store),
        };
        let store = store.context("the run spec has no Store for the cursors")?;
        let spec = dialect::built_in(&self.stores[store], None, &self.sync.options)?;
        let config = ConnectorConfig { store, spec, ..ConnectorConfig::default() };
        Ok(State { store: self.state_store(&config).await?, destination: Some(config) })
    }
}

pub enum Opened<'a> {
    Plugin(&'a Plugin),
    Postgres(Postgres),
    Files(Rc<Objects>),
    Kafka(Kafka),
}
