//! A Transform with every reference followed.

use datakit_api::{DataSetSpec, Policy, Role, Runtime, TransformSpec, limits};
use datakit_spec::{Format, Holds};

use super::{Key, Meta, Object, ResolvedStore, Wiring, finding::Finding};

/// A Transform, with the DataSets, Stores and Connectors that it resolves to.
#[derive(Clone, Debug)]
pub struct Plan<'a> {
    /// The Transform's namespace and name.
    pub key: Key,
    /// Its metadata.
    pub meta: &'a Meta,
    /// Its spec.
    pub spec: &'a TransformSpec,
    /// With `${VERSION}` and `${REGISTRY}` filled in. The cloudquery runtime has none.
    pub image: Option<String>,
    /// Each Store that it uses, once.
    pub stores: Vec<StoreUse<'a>>,
    /// What it reads, with tags and groups expanded.
    pub inputs: Vec<DataUse<'a>>,
    /// What it writes, likewise.
    pub outputs: Vec<DataUse<'a>>,
    /// The sidecars of the cloudquery runtime. A built-in connector has none.
    pub plugins: Vec<Plugin<'a>>,
    /// The governance rules that it breaks.
    pub findings: Vec<Finding>,
}

/// One Store of a plan.
#[derive(Clone, Debug)]
pub struct StoreUse<'a> {
    /// The Store, and its Connector.
    pub store: ResolvedStore<'a>,
    /// The cell that it was taken from.
    pub cell: Option<&'a str>,
    /// What the pod calls it: the Store's name, or `<cell>-<store>` if two Stores in use share that.
    pub alias: String,
}

impl StoreUse<'_> {
    /// The Secret, in the Transform's namespace, that holds the Store's variables.
    pub fn secret(&self) -> String {
        self.store.spec.secret_ref.as_ref().map_or_else(|| self.qualified_name(), |secret| secret.name.clone())
    }

    pub(super) fn qualified_name(&self) -> String {
        self.cell.map_or_else(|| self.store.key.name.to_string(), |cell| format!("{cell}-{}", self.store.key.name))
    }
}

/// One input or output of a plan.
#[derive(Clone, Debug)]
pub struct DataUse<'a> {
    /// The DataSet's namespace and name.
    pub key: Key,
    /// The DataSet.
    pub object: &'a Object<DataSetSpec>,
    /// Its spec, which is valid.
    pub spec: &'a DataSetSpec,
    /// An index into [`Plan::stores`].
    pub store: usize,
    /// The reference's `source`.
    pub named_source: Option<&'a str>,
    /// For a cloudquery output: the indexes of the inputs whose rows it takes.
    pub sources: Vec<usize>,
    /// For a cloudquery input: how much of its prefix it is.
    pub share: Share,
    /// For a cloudquery input: the columns that personal data flows into from upstream, declared or not.
    pub personal: Vec<String>,
    /// For a cloudquery input with rules for its rows: a sync writes it, and has applied them.
    pub is_shaped: bool,
}

/// One plugin container of a plan.
#[derive(Clone, Debug)]
pub struct Plugin<'a> {
    /// An index into [`Plan::stores`].
    pub store: usize,
    /// Whether it reads or writes.
    pub role: Role,
    /// It keeps cursors, not rows.
    pub holds_state: bool,
    /// With `${REGISTRY}` filled in.
    pub image: String,
    /// The Connector's own arguments.
    pub args: Option<&'a [String]>,
}

impl Plan<'_> {
    /// Its edges in the graph of Transforms.
    pub fn wiring(&self) -> Wiring {
        let names = |side: &[DataUse]| side.iter().map(|data| data.key.name.clone()).collect();
        Wiring {
            inputs: names(&self.inputs),
            outputs: names(&self.outputs),
            on_change: self.spec.has_policy(Policy::OnChange),
        }
    }

    /// The format of `output`, if a sync would write it as a table with a log of its files.
    pub fn table_format(&self, output: &DataUse) -> Option<Format> {
        let store = &self.stores[output.store].store;
        let overridden = self.spec.cloudquery.as_ref().and_then(|options| options.destination_spec.get("format"));
        let of_store = || Some(overridden.cloned().or_else(|| store.connection().remove("format"))?.as_str()?.into());
        let connector = store.connector.built_in(Role::Destination).filter(|it| it.holds == Holds::Files)?;
        connector.format(output.spec.format.clone().or_else(of_store).as_deref()).filter(|format| format.is_table())
    }

    /// The inputs whose rows some output takes.
    pub fn routed_inputs(&self) -> impl Iterator<Item = &DataUse<'_>> {
        self.outputs.iter().flat_map(|output| &output.sources).map(|index| &self.inputs[*index])
    }

    /// The Store whose log a sync reads: a database under `replication`, or one of topics that a built-in connector reads.
    pub fn log_store(&self) -> Option<&StoreUse<'_>> {
        let mut stores = self.routed_inputs().map(|input| &self.stores[input.store]);
        stores.find(|used| {
            self.spec.replicates()
                || used.store.connector.built_in(Role::Source).is_some_and(|it| it.holds == Holds::Topics)
        })
    }

    /// The Store of its replication slot, if that Store's watcher has the credentials that its runs have.
    pub fn replicated_store(&self) -> Option<&ResolvedStore<'_>> {
        self.log_store().filter(|used| self.has_slot() && used.cell.is_none()).map(|used| &used.store)
    }

    /// Whether it replicates a server that keeps a slot for that.
    pub fn has_slot(&self) -> bool {
        let source = self.log_store().and_then(|used| used.store.connector.built_in(Role::Source));
        self.spec.replicates() && source.is_some_and(|it| it.keeps_slots)
    }

    /// A log is always read from where the last run ended.
    pub fn keeps_cursors(&self) -> bool {
        self.spec.cloudquery.as_ref().is_some_and(|options| options.incremental) || self.log_store().is_some()
    }

    /// Whether it is a sync that copies a range of time for each slot.
    pub fn has_window(&self) -> bool {
        self.routed_inputs().any(|input| input.spec.window.is_some())
    }

    /// Whether it is a batch sync with no plugin.
    pub fn is_built_in_batch(&self) -> bool {
        self.spec.runtime == Runtime::Cloudquery && !self.spec.is_streaming() && self.plugins.is_empty()
    }

    /// As [its run spec](datakit_api::run_spec::RunSpec::shares_commit) says.
    pub fn shares_commit(&self) -> bool {
        self.spec.shards() > 1
            && self.is_built_in_batch()
            && self.outputs.iter().all(|output| output.spec.topic.is_none())
    }

    /// Whether it has shards that each commit by themselves.
    pub fn commits_apart(&self) -> bool {
        self.spec.shards() > 1 && !self.shares_commit()
    }

    /// The message of a true Ready condition.
    pub fn remark(&self) -> String {
        let connectors = self.stores.iter().map(|used| format!("{} ({})", used.alias, used.store.connector_name));
        let mut remark = match self.stores.len() {
            0 => "uses no store".into(),
            _ => format!("resolved to {}", limits::brief_list(connectors)),
        };
        let is_unused = |index: &usize| {
            self.spec.runtime == Runtime::Cloudquery
                && !self.outputs.iter().any(|output| output.sources.contains(index))
        };
        let unused =
            limits::brief_list((0..self.inputs.len()).filter(is_unused).map(|index| &self.inputs[index].key.name));
        if !unused.is_empty() {
            remark += &format!("; no output takes the rows of {unused}");
        }
        remark
    }
}

/// How much of its prefix a DataSet is.
#[derive(Clone, Debug, PartialEq)]
pub enum Share {
    /// All that is under it.
    All,
    /// Names or globs.
    Folders(Vec<String>),
    /// It may be a second name for the one DataSet that is written there.
    Unknown,
}
