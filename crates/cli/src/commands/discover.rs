//! `discover`: a DataSet for each table of a Store.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use clap::Args;
use datakit_api::{Role, StoreSpec, digest, limits, names, run_spec::DataSetBinding};
use datakit_engine::DiscoveredTable;
use datakit_planner::resolve::{Catalog, Key, Resolver, Settings};
use datakit_spec::Holds;
use serde_json::{Value, json};
use wildmatch::WildMatch;

use super::{
    output::{self, Format},
    store_access::{Question, StoreAccess},
    target::Target,
};

#[derive(Args)]
pub struct Arguments {
    /// The Store.
    store: String,
    /// Print only the tables that match this glob. May be repeated.
    #[arg(long, value_name = "GLOB")]
    table: Vec<String>,
    /// In a Store of files, the prefix whose folders are the tables.
    #[arg(long)]
    prefix: Option<String>,
    /// With json, one List.
    #[arg(short, long, default_value = "yaml")]
    output: Format,
    #[command(flatten)]
    access: StoreAccess,
}

impl Arguments {
    pub async fn run(self, target: &Target) -> Result<()> {
        let input = DataSetBinding { prefix: self.prefix.clone(), ..DataSetBinding::default() };
        let store = self.access.find::<StoreSpec>(target, &self.store).await?;
        let question = Question { store: &self.store, roles: &[Role::Source], input, command: vec!["discover".into()] };
        let tables = self.access.ask(&store, question, async |engine| engine.discover().await).await?;
        self.print(tables, &store.catalog, &store.key)
    }

    fn print(&self, mut tables: Vec<DiscoveredTable>, catalog: &Catalog, store: &Key) -> Result<()> {
        tables.retain(|it| {
            self.table.is_empty() || self.table.iter().any(|glob| WildMatch::new(glob).matches(&it.table))
        });
        let such = if self.table.is_empty() { "" } else { "such " };
        ensure!(!tables.is_empty(), "store {:?} has no {such}tables", self.store);
        tables.sort_by(|a, b| a.table.cmp(&b.table));
        let built_in = Resolver::new(catalog, &Settings::default())
            .store(store)
            .ok()
            .and_then(|it| it.connector.built_in(Role::Source));
        let mut taken = BTreeSet::new();
        let dataset = |DiscoveredTable { table, columns }| {
            let mut dataset = json!({
                "apiVersion": names::API_VERSION,
                "kind": "DataSet",
                "metadata": {"name": dataset_name(&table, &mut taken), "namespace": store.namespace},
                "spec": {"store": self.store, "table": table, "schema": columns},
            });
            if let Some(prefix) = self.prefix.as_ref().filter(|_| built_in.is_some_and(|it| it.holds == Holds::Files)) {
                dataset["spec"]["prefix"] = prefix.as_str().into();
            }
            if let Some(spec) =
                dataset["spec"].as_object_mut().filter(|_| built_in.is_some_and(|it| it.holds == Holds::Topics))
            {
                // Columns would be read as members of its messages.
                spec.retain(|field, _| field == "store");
                spec.insert("topic".into(), table.into());
            }
            dataset
        };
        output::print_objects(self.output, &tables.into_iter().map(dataset).collect::<Vec<Value>>())
    }
}

/// A valid name that is not in `taken`, and is added to it.
fn dataset_name(table: &str, taken: &mut BTreeSet<String>) -> String {
    const HASH: usize = 8;
    let lower = table.strip_prefix("public.").unwrap_or(table).to_ascii_lowercase();
    let mut words: Vec<_> = lower.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
    if !words.first().is_some_and(|word| word.starts_with(|c: char| c.is_ascii_lowercase())) {
        words.insert(0, "table");
    }
    let mut name = words.join("-");
    if name.len() > limits::NAME_LENGTH || taken.contains(&name) {
        name.truncate(limits::NAME_LENGTH - HASH - 1);
        name = format!("{name}-{}", &digest(&table)[..HASH]);
    }
    taken.insert(name.clone());
    name
}

#[cfg(test)]
mod tests {
    use datakit_api::validate::{Problems, check_name};

    use super::*;

    #[test]
    fn any_tables_get_valid_and_distinct_names() {
        let mut random = fastrand::Rng::with_seed(1);
        let pieces = ["a", "B", "_", ".", "9", "é", " ", "public.", "a_very_long_word_indeed"];
        let table = |_| (0..random.usize(1..8)).map(|_| random.choice(pieces).unwrap()).collect();
        let (tables, mut taken, mut problems): (BTreeSet<String>, _, _) =
            ((0..2000).map(table).collect(), BTreeSet::new(), Problems::default());
        tables.iter().for_each(|table| check_name(&dataset_name(table, &mut taken), true, &mut problems));
        assert_eq!((problems.0, taken.len()), (Vec::new(), tables.len()));
    }
}
