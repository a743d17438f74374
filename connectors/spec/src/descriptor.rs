//! All that the planner, the engine and the CLI know of a built-in connector.

use crate::{Format, location::Locate};

/// One kind of Store.
#[derive(Debug)]
pub struct Descriptor {
    /// The values of a Connector's `type` that mean it. The first is the one that we write.
    pub types: &'static [&'static str],
    /// Its name in messages.
    pub title: &'static str,
    /// What a DataSet is there.
    pub holds: Holds,
    /// The keys of `connection` and `secrets` that it reads. `a.b` is a member of the object `a`.
    pub settings: &'static [(Setting, &'static [&'static str])],
    /// Those whose values are credentials, wherever they stand.
    pub secret_settings: &'static [&'static str],
    /// The credentials that it takes from the environment when its Store has none.
    pub secret_variables: &'static [&'static str],
    /// What its files or messages may be. The first is what it writes unless it is told otherwise.
    pub formats: &'static [Format],
    /// Set if its tables are in schemas: the one whose tables a source lists without it.
    pub default_schema: Option<&'static str>,
    /// Set if it cuts the names of tables and columns to so many bytes.
    pub name_bytes: Option<usize>,
    /// A table's name may start with that of the Store's one database.
    pub qualifies_by_database: bool,
    /// It is a destination too.
    pub writes: bool,
    /// Shards that share a commit can read one state of it.
    pub divides_among_pods: bool,
    /// It finds new rows by `spec.cursor`.
    pub reads_by_column: bool,
    /// It reads the rows of `spec.query`.
    pub reads_queries: bool,
    /// It follows a log of changes.
    pub replicates: bool,
    /// For that it keeps a slot on the server, which a watcher looks after.
    pub keeps_slots: bool,
    /// It runs `spec.watch.query`.
    pub watches_by_query: bool,
    /// `kubectl dk seed` can fill its tables.
    pub takes_seeds: bool,
    /// The schemes of the URLs that `kubectl dk init` takes for it, and what reads them.
    pub urls: Option<(&'static [&'static str], Locate)>,
    /// By OpenLineage's conventions.
    pub lineage_name: LineageName,
}

/// What a DataSet is in a Store.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Holds {
    /// A table of a database. It has typed columns, can be upserted by key, and is written in transactions.
    Tables,
    /// The files under a prefix.
    Files,
    /// A log of messages, which is only appended to.
    Topics,
}

/// Where a setting may be given besides the Store.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setting {
    /// In `sourceSpec` and `destinationSpec`.
    Shared,
    /// In `sourceSpec`. It says how files are read.
    Reading,
    /// In `destinationSpec`.
    Writing,
    /// Nowhere.
    StoreOnly,
}

/// The namespace and the name of a table, topic or prefix. None if the Store's address is not in the open.
pub type LineageName = fn(&dyn StoreSettings, &str) -> Option<(String, String)>;

/// A Store's settings as its manifest has them, with no variable filled in.
pub trait StoreSettings {
    /// The first of `keys` that is set.
    fn written(&self, keys: &[&str]) -> Option<String>;

    /// Likewise, unless it is under `secrets` or has a variable.
    fn public(&self, keys: &[&str]) -> Option<String>;
}

impl Descriptor {
    /// One that can do only what all can. Descriptors start from it.
    pub const fn basic(types: &'static [&'static str], title: &'static str, holds: Holds) -> Descriptor {
        Descriptor {
            types,
            title,
            holds,
            settings: &[],
            secret_settings: &[],
            secret_variables: &[],
            formats: &[],
            default_schema: None,
            name_bytes: None,
            qualifies_by_database: false,
            writes: true,
            divides_among_pods: true,
            reads_by_column: false,
            reads_queries: false,
            replicates: false,
            keeps_slots: false,
            watches_by_query: false,
            takes_seeds: false,
            urls: None,
            lineage_name: |_, _| None,
        }
    }

    /// Whether a Connector's `type` means it.
    pub fn is(&self, type_: &str) -> bool {
        self.types.contains(&type_)
    }

    /// Every setting that it reads.
    pub fn keys(&self) -> Vec<&'static str> {
        self.settings.iter().flat_map(|(_, keys)| *keys).copied().collect()
    }

    /// Those of one kind.
    pub fn keys_of(&self, kind: Setting) -> impl Iterator<Item = &'static str> {
        self.settings.iter().filter(move |(its, _)| *its == kind).flat_map(|(_, keys)| *keys).copied()
    }

    /// What it keeps of the name of a table or a column.
    pub fn stored_name<'n>(&self, name: &'n str) -> &'n str {
        &name[..name.floor_char_boundary(self.name_bytes.unwrap_or(usize::MAX))]
    }

    /// The format that a DataSet or a setting names, or else the usual one. None where there are no formats.
    pub fn format(&self, named: Option<&str>) -> Option<Format> {
        let usual = *self.formats.first()?;
        Some(named.and_then(Format::named).unwrap_or(usual))
    }
}
