//! One Store, opened: all that the engine and the CLI ask of it.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::{Result, bail};
use arrow_schema::Schema;
use async_trait::async_trait;
use datakit_spec::Descriptor;

use crate::{
    CursorTable, Destination, Environment, Settings, Source, Target, parts::PartStore, seed::TableSeed,
    state::StateStore,
};

type Open<'a> = dyn Fn(&Settings, &Environment) -> Result<Arc<dyn Connector>> + 'a;

/// A connector's line in a registry.
#[derive(Clone, Copy)]
pub struct BuiltIn<'a> {
    /// What it is.
    pub descriptor: &'static Descriptor,
    /// Checks a Store's settings. Nothing is connected to yet.
    pub open: &'a Open<'a>,
}

/// A method that has a body here is called only where the [`Descriptor`] says that the connector can do that.
#[async_trait]
pub trait Connector: Send + Sync {
    /// Reads what it holds now.
    fn source(&self, input: &Selection) -> Result<Box<dyn Source>>;

    /// Writes to it.
    async fn destination(&self, output: &Selection) -> Result<Box<dyn Destination>>;

    /// Keeps cursors in it.
    async fn state_store(&self) -> Result<Arc<dyn StateStore>>;

    /// A place for parts, named as a table of cursors is. None if it has no room for any.
    fn part_store(&self, _name: &str) -> Result<Option<Arc<dyn PartStore>>> {
        Ok(None)
    }

    /// Fails if nothing may be read.
    async fn check_reading(&self, input: &Selection) -> Result<Access>;

    /// Fails if nothing may be written. It leaves nothing behind.
    async fn check_writing(&self, output: &Selection) -> Result<Access>;

    /// For each DataSet: a token that differs once its data has changed, and is empty while it has none.
    async fn tokens(&self, _watched: &[Watched]) -> Result<Vec<Result<String>>> {
        bail!("it cannot be watched")
    }

    /// For a database: the names that its source may list each written table under, in the order in which to look.
    async fn listed_names(&self, targets: &[&Target]) -> Result<Vec<Vec<String>>> {
        Ok(targets.iter().map(|target| vec![target.name.clone()]).collect())
    }

    /// For files: reads one table of `output` just as it was `written`, with nothing guessed.
    fn read_back(&self, _output: &Selection, _table: &str, _written: &Schema) -> Result<Box<dyn Source>> {
        bail!("it cannot be read back")
    }

    /// Sends [change records](crate::changes), and makes on the server what it needs for that.
    fn subscribe(&self, _subscriber: Subscriber) -> Result<Box<dyn Source>> {
        bail!("it has no log of changes")
    }

    /// Drops what `subscribe` has made, and says what that was. The `cursors` may name it, so they are reset afterwards.
    async fn unsubscribe(&self, _subscriber: &Subscriber, _cursors: Option<&CursorTable>) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    /// Its replication slots, if it has any.
    fn slots(&self) -> Option<&dyn Slots> {
        None
    }

    /// Makes a table hold exactly these rows. False if it had them already.
    async fn seed(&self, _seed: &TableSeed) -> Result<bool> {
        bail!("it takes no seeds")
    }
}

/// The replication slots of a cluster's Transforms. `store_uid` tells them from those of another cluster's.
#[async_trait]
pub trait Slots: Sync {
    /// For each: the bytes of log that it has yet to confirm.
    async fn lags(&self, store_uid: &str) -> Result<BTreeMap<String, u64>>;

    /// For each that nobody is reading: how far it has been read.
    async fn idle(&self, store_uid: &str) -> Result<BTreeMap<String, u64>>;

    /// Drops one of those, unless it has moved from `position`. Says whether it did.
    async fn drop_idle(&self, store_uid: &str, name: &str, position: u64) -> Result<bool>;
}

/// What a DataSet asks of a Store, beyond what is said with each table.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selection {
    /// The folder that its tables are under.
    pub prefix: String,
    /// It overrides that of the settings.
    pub format: Option<String>,
    /// Globs. If there are any, other tables are listed, but their files are not opened.
    pub tables: Vec<String>,
    /// The names and types of columns, by which CSV, JSON and `key=value` folders are read.
    pub declared: Vec<(String, String)>,
    /// The input's own columns in their order, which name those of a CSV file with no header.
    pub in_order: Vec<String>,
    /// The declared columns that every file must have.
    pub required: Vec<String>,
    /// Files to leave out, by the names that their rows came with.
    pub without: BTreeSet<String>,
    /// For globs of topics: the names and types of the members that become columns.
    pub members: Vec<(String, Vec<(String, String)>)>,
    /// For topics: an output cannot hold the character U+0000.
    pub must_lack_nul: bool,
    /// For a database: the name of its one table, and the statement that gives its rows.
    pub query: Option<(String, String)>,
    /// For an output of files.
    pub partition_by: Vec<String>,
    /// An output's older versions and appended files are deleted.
    pub retention_days: Option<u32>,
}

/// What a check found.
pub enum Access {
    /// With what may be done.
    Allowed(String),
    /// With why it cannot be tried.
    Untried(String),
}

/// One DataSet that a watcher looks at.
pub struct Watched {
    /// Its files.
    pub selection: Selection,
    /// Its table or topic, or a glob.
    pub pattern: String,
    /// Its token is that of this query's rows.
    pub query: Option<String>,
    /// Or that of this one file under the prefix.
    pub marker: Option<String>,
}

/// Who follows a log.
pub struct Subscriber {
    /// The Transform's source name.
    pub name: String,
    /// Outside a cluster: who runs it and where its position is kept, in any words.
    pub local_place: Option<String>,
}
