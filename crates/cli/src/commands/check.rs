//! `check`: whether a Store can be reached, read and written.

use anyhow::{Result, ensure};
use clap::Args;
use datakit_api::{Role, StoreSpec, run_spec::DataSetBinding};
use datakit_engine::Permission;
use datakit_planner::resolve::{Catalog, Key, Resolver, Settings};

use super::{
    output::{Format, printable},
    store_access::{Question, StoreAccess},
    target::Target,
};

#[derive(Args)]
pub struct Arguments {
    /// The Store.
    store: String,
    /// In a Store of files, the prefix to try.
    #[arg(long)]
    prefix: Option<String>,
    /// The form of the output.
    #[arg(short, long, default_value = "text")]
    output: Format,
    #[command(flatten)]
    access: StoreAccess,
}

impl Arguments {
    pub async fn run(self, target: &Target) -> Result<()> {
        let input = DataSetBinding { prefix: self.prefix.clone(), ..DataSetBinding::default() };
        let store = self.access.find::<StoreSpec>(target, &self.store).await?;
        let roles = &roles(&store.catalog, &store.key);
        let command = ["check"].into_iter().chain(roles.iter().map(|role| role.name())).map(String::from).collect();
        let question = Question { store: &self.store, roles, input, command };
        let found = self.access.ask(&store, question, async |engine| engine.check(roles).await).await?;
        self.output.print(&found, |found| Ok(found.iter().map(describe).collect()))?;
        ensure!(found.iter().any(|it| it.allowed != Some(false)), "store {:?} cannot be used", self.store);
        Ok(())
    }
}

/// Those of the Store's Connector. If it has none, resolving the Store says why.
fn roles(catalog: &Catalog, key: &Key) -> Vec<Role> {
    let settings = Settings::default();
    let store = Resolver::new(catalog, &settings).store(key).ok();
    let is_capable = |role: &Role| store.as_ref().is_none_or(|store| store.connector.capabilities.contains(role));
    // Where the built-in connector only reads, a program of the user's may be what writes.
    let is_for_programs = |role: &Role| {
        let Some(connector) = store.as_ref().map(|store| store.connector) else { return false };
        connector.built_in(Role::Source).is_some()
            && connector.built_in(*role).is_none()
            && connector.image(*role).is_none()
    };
    [Role::Source, Role::Destination].into_iter().filter(|role| is_capable(role) && !is_for_programs(role)).collect()
}

fn describe(Permission { role, allowed, message }: &Permission) -> String {
    let action = if *role == Role::Source { "read" } else { "write" };
    let answer = allowed.map_or("not tried", |allowed| if allowed { "yes" } else { "no" });
    format!("{action}: {answer}: {}\n", printable(message))
}
