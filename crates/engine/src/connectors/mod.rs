//! From a Store and a role to its connector: the plugin that the run spec names for them, or else the built-in one.

mod declared;
mod subscriber;

use std::{
    cell::RefCell,
    collections::{BTreeMap, btree_map::Entry},
    sync::Arc,
};

use anyhow::{Context, Result, anyhow, ensure};
use datakit_api::{
    JsonMap, Role, WriteMode, digest, duration, names,
    run_spec::{DataSetBinding, PluginEndpoint, RunSpec, SyncSpec},
};
use datakit_connector::{
    BuiltIn, Cause, Connector, Destination, Environment, Error, Selection, Settings, Shard, Source,
    parts::PartStore,
    state::{CursorTable, SavedCursors, StateStore},
};
use datakit_connector_plugin::{Endpoint, Plugin, WriteOptions};
use datakit_spec::{Descriptor, Format, Holds, tables};
use futures::future::{join_all, try_join_all};
use serde_json::Value;

use super::{Engine, advice, store::Store};
use crate::{published, rows::hash::HashKey};

/// All that makes one source or destination. DataSets with equal ones share it.
#[derive(Clone, Default, PartialEq)]
pub struct ConnectorConfig {
    pub store: usize,
    /// An index into the run spec's plugins. None for a built-in connector.
    pub plugin: Option<usize>,
    pub spec: Value,
    pub selection: Selection,
}

pub struct Connectors<'a> {
    pub stores: Vec<Store<'a>>,
    pub sync: &'a SyncSpec,
    pub shard: Option<Shard>,
    /// The run's id, fit for the name of a file.
    pub label: String,
    pub state: Option<State>,
    pub hash_key: Option<Arc<HashKey>>,
    spec: &'a RunSpec,
    environment: Environment,
    registry: &'a [BuiltIn<'a>],
    plugins: Vec<Plugin>,
    /// By Store and settings, so that many prefixes share one pool of connections.
    opened: RefCell<BTreeMap<(usize, String), Arc<dyn Connector>>>,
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

/// Whether any input or output of a sync has no plugin.
pub fn uses_built_in(spec: &RunSpec) -> bool {
    let inputs = spec.inputs.iter().map(|input| (input.store, Role::Source));
    let mut ends = inputs.chain(spec.outputs.iter().map(|output| (output.store, Role::Destination)));
    spec.sync.as_ref().is_some_and(|sync| ends.any(|(store, role)| plugin_for(sync, store, role).is_none()))
}

fn endpoint(plugin: &PluginEndpoint) -> Endpoint {
    let container = plugin.container.clone();
    let address = plugin.address.clone();
    Endpoint { container, address, role: plugin.role.name(), ..Endpoint::default() }
}

/// Returns once each accepts connections.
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
        let Engine { spec, registry, .. } = *engine;
        let sync = sync_spec(spec)?;
        let environment = engine.environment.clone();
        let variable = names::env::SHARD_INDEX;
        let total = sync.shards;
        let index = environment.get(variable).and_then(|text| text.parse::<u32>().ok()).filter(|index| *index < total);
        ensure!(total <= 1 || index.is_some(), "{variable} must be a number below {total}, the number of shards");
        let shard = index.filter(|_| total > 1).map(|index| Shard { number: index + 1, total });
        let run = environment.get(names::env::RUN_ID).cloned().unwrap_or_default();
        let connect = |plugin: &PluginEndpoint| {
            let restart_directory = engine.environment.get(names::env::RESTART_DIRECTORY).map(Into::into);
            let cursor_delay = duration::optional(sync.options.cursor_delay.as_ref()).map(|it| it.unsigned_abs());
            let run = run.clone();
            let connector_type = spec.stores[plugin.store].type_.clone();
            Plugin::connect(
                Endpoint { run, shard, connector_type, restart_directory, cursor_delay, ..endpoint(plugin) },
                engine.connect_timeout,
            )
        };
        let label = if run.is_empty() { "run" } else { &run }
            .replace(|c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c), "-");
        let mut connectors = Connectors {
            stores: Store::all(spec, &environment),
            plugins: try_join_all(sync.plugins.iter().map(connect)).await?,
            sync,
            shard,
            label,
            state: None,
            hash_key: HashKey::of(&sync.options, &environment)?.map(Arc::new),
            spec,
            environment,
            registry,
            opened: RefCell::default(),
        };
        connectors.state = match &sync.state {
            Some(plugin) => {
                let spec = published::destination(
                    &connectors.stores[plugin.store],
                    &DataSetBinding::default(),
                    &connectors.label,
                    &JsonMap::new(),
                )?;
                let connector = connect(plugin).await?.with_spec(spec, WriteOptions::default());
                Some(State { store: connector.state_store().await?, destination: None })
            }
            None if sync.options.incremental => Some(connectors.built_in_state().await?),
            None => None,
        };
        Ok(connectors)
    }

    /// None for a plugin.
    pub fn built_in(&self, config: &ConnectorConfig) -> Option<&'static Descriptor> {
        self.registered(config.store).filter(|_| config.plugin.is_none()).map(|it| it.descriptor)
    }

    fn registered(&self, store: usize) -> Option<&BuiltIn<'a>> {
        self.registry.iter().find(|it| it.descriptor.is(&self.stores[store].access.type_))
    }

    /// None for a plugin.
    pub fn holds(&self, config: &ConnectorConfig) -> Option<Holds> {
        self.built_in(config).map(|descriptor| descriptor.holds)
    }

    pub fn replicates(&self) -> bool {
        self.sync.options.replication.is_some()
    }

    pub fn is_of_files(&self, config: &ConnectorConfig) -> bool {
        self.holds(config) == Some(Holds::Files)
    }

    /// That of a built-in destination's files.
    pub fn file_format(&self, config: &ConnectorConfig) -> Option<Format> {
        let named = config.selection.format.as_deref().or(config.spec["format"].as_str());
        self.built_in(config).filter(|it| it.holds == Holds::Files)?.format(named)
    }

    /// How a record names that. It is stored.
    pub fn recorded_format(&self, config: &ConnectorConfig) -> String {
        // Files that are spelt in two ways cannot be read as one table.
        let spelling = ["delimiter", "format_spec"].map(|key| &config.spec[key]);
        let format = match self.file_format(config) {
            Some(Format::Csv) if spelling.iter().any(|it| !it.is_null()) => format!("csv {}", digest(&spelling)),
            format => format.map_or("", Format::name).into(),
        };
        match config.selection.partition_by.join(", ") {
            columns if !columns.is_empty() && self.writes_plain_files(config) => format!("{format} by {columns}"),
            _ => format,
        }
    }

    /// Messages are only appended, and still have a key.
    pub fn writes_keyed_messages(&self, output: &DataSetBinding) -> bool {
        self.registered(output.store).is_some_and(|it| it.descriptor.holds == Holds::Topics)
            && plugin_for(self.sync, output.store, Role::Destination).is_none()
    }

    /// Files that have no key to upsert by.
    pub fn writes_plain_files(&self, config: &ConnectorConfig) -> bool {
        self.file_format(config).is_some_and(|format| !format.is_table())
    }

    pub fn source_config(&self, input: &DataSetBinding) -> Result<ConnectorConfig> {
        let mut config = self.config(input, Role::Source)?;
        match self.holds(&config) {
            None => config.spec = published::source(&self.stores[input.store], input, &self.sync.options)?,
            Some(Holds::Files) => {
                let names = input.table.iter().flat_map(|table| [table, tables::unqualified(table)]);
                let selection = &mut config.selection;
                selection.tables = names.chain(input.folders.iter().map(String::as_str)).map(String::from).collect();
                selection.declared = self.declared(input);
                selection.in_order = input.schema.iter().map(|column| column.name.clone()).collect();
                selection.required = self.required(input);
            }
            // One consumer reads all the topics of a Store.
            Some(Holds::Topics) => {
                let inputs = self.spec.inputs.iter().filter(|other| other.store == input.store);
                let is_database = |output: &DataSetBinding| {
                    self.registered(output.store).is_some_and(|it| it.descriptor.holds == Holds::Tables)
                };
                config.selection.must_lack_nul = self.spec.outputs.iter().any(is_database);
                config.selection.members =
                    inputs.filter_map(|it| Some((it.topic.clone()?, self.declared(it)))).collect();
            }
            Some(Holds::Tables) => {
                let store = &self.stores[input.store];
                let schema = store.field(&["schema"])?;
                let name = |table: &String| match schema.filter(|_| !table.contains('.')) {
                    Some(schema) => format!("{schema}.{table}"),
                    None => store.naming().qualified(table),
                };
                config.selection.query = input.table.as_ref().map(name).zip(input.query.clone());
            }
        }
        Ok(config)
    }

    pub fn destination_config(&self, output: &DataSetBinding) -> Result<ConnectorConfig> {
        let mut config = self.config(output, Role::Destination)?;
        config.selection.partition_by.clone_from(&output.partition_by);
        config.selection.retention_days = output.retention_days;
        if config.plugin.is_some() {
            config.spec = published::destination(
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
                published::fix_file_names(
                    &mut config.spec,
                    &self.stores[output.store],
                    &self.label,
                    &self.spec.source_name(),
                );
            }
        }
        Ok(config)
    }

    /// Under `replication`, that of its log.
    pub fn source(&self, config: &ConnectorConfig) -> Result<Box<dyn Source>> {
        match self.replicates() && self.built_in(config).is_some_and(|it| it.replicates) {
            true => self.open(config)?.subscribe(self.subscriber()?),
            false => self.open(config)?.source(&config.selection),
        }
    }

    pub async fn destination(&self, config: &ConnectorConfig) -> Result<Box<dyn Destination>> {
        self.open(config)?.destination(&config.selection).await
    }

    /// One for each output, shared by those of one Store. None unless every output has one.
    pub fn part_stores(&self, name: &str) -> Result<Option<Vec<Arc<dyn PartStore>>>> {
        let mut by_store = BTreeMap::new();
        for output in &self.spec.outputs {
            if let Entry::Vacant(place) = by_store.entry(output.store) {
                place.insert(self.open(&self.destination_config(output)?)?.part_store(name)?);
            }
        }
        Ok(self.spec.outputs.iter().map(|output| by_store[&output.store].clone()).collect())
    }

    /// Names the Store of a built-in connector. A plugin's errors name its container.
    pub fn add_store_context(&self, config: &ConnectorConfig, error: anyhow::Error) -> anyhow::Error {
        let error = self.advise(config, error);
        match config.plugin {
            Some(_) => error,
            None => error.context(format!("store {:?}", self.stores[config.store].access.name)),
        }
    }

    /// Adds what to change, if a setting is the likely cause.
    pub fn advise(&self, config: &ConnectorConfig, error: anyhow::Error) -> anyhow::Error {
        match Cause::of(&error).filter(|_| !Error::is_transient(&error)) {
            Some(cause) => anyhow!("{error:#}; {}", advice::for_cause(self.stores[config.store].access, cause)),
            None => error,
        }
    }

    fn config(&self, data: &DataSetBinding, role: Role) -> Result<ConnectorConfig> {
        let store = data.store;
        let mut config = ConnectorConfig { store, plugin: plugin_for(self.sync, store, role), ..Default::default() };
        if config.plugin.is_none() {
            let missing = || format!("the run spec has no {} plugin for {:?}", role.name(), data.dataset);
            if self.holds(&config).with_context(missing)? == Holds::Files {
                config.selection.prefix = data.prefix.clone().unwrap_or_default();
                config.selection.format.clone_from(&data.format);
            }
            config.spec = published::built_in(&self.stores[store], Some(role), &self.sync.options)?;
        }
        Ok(config)
    }

    pub fn open(&self, config: &ConnectorConfig) -> Result<Arc<dyn Connector>> {
        if let Some(plugin) = config.plugin {
            let options = WriteOptions { verifies: self.sync.options.verify_writes, is_stream: self.spec.streaming };
            return Ok(self.plugins[plugin].with_spec(config.spec.clone(), options));
        }
        let built_in =
            self.registered(config.store).context("it has no plugin, and its type has no built-in connector")?;
        match self.opened.borrow_mut().entry((config.store, config.spec.to_string())) {
            Entry::Occupied(known) => Ok(known.get().clone()),
            Entry::Vacant(place) => {
                let settings = Settings(config.spec.as_object().cloned().unwrap_or_default());
                let opened = (built_in.open)(&settings, &self.environment);
                Ok(place.insert(opened.map_err(|error| self.add_store_context(config, error))?).clone())
            }
        }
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
        let spec = published::built_in(&self.stores[store], None, &self.sync.options)?;
        let config = ConnectorConfig { store, spec, ..ConnectorConfig::default() };
        Ok(State { store: self.open(&config)?.state_store().await?, destination: Some(config) })
    }
}

pub async fn load_cursors(store: &Arc<dyn StateStore>, table: &str) -> Result<SavedCursors> {
    SavedCursors::load(&CursorTable { name: table.into(), store: store.clone() })
        .await
        .context("cannot read the cursors")
}
