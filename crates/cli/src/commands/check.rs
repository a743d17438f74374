//! `check`: whether a Store can be reached, read and written.

use anyhow::{Result, ensure};
use clap::Args;
use datakit_api::{Role, StoreSpec, run_spec::DataSetBinding};
use datakit_engine::Permission;
use datakit_planner::resolve::{Catalog, Key, Resolver, Settings};

use super::{
    local::{self, Files},
    output::{Format, printable},
    source_pod::SourcePod,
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
    files: Files,
    #[command(flatten)]
    pod: SourcePod,
}

impl Arguments {
    pub async fn run(self, target: &Target) -> Result<()> {
        let input = DataSetBinding { prefix: self.prefix.clone(), ..DataSetBinding::default() };
        let found: Vec<Permission> = match self.files.load(target)? {
            Some(catalog) => {
                let key = local::find::<StoreSpec>(&catalog, target, &self.store)?;
                let (roles, settings) = (roles(&catalog, &key), self.pod.overrides.over(Settings::default()));
                let run = self.files.store(&catalog, &settings, &key, &roles, input)?;
                run.with_engine(async |engine| engine.check(&roles).await).await?
            }
            None => {
                let cluster = target.connect().await?;
                let catalog = cluster.catalog(Some(&cluster.namespace), &Settings::default()).await?;
                let roles = roles(&catalog, &Key::new(&cluster.namespace, &self.store));
                let command = ["check"].into_iter().chain(roles.iter().map(|role| role.name())).map(String::from);
                self.pod.run(&cluster, &self.store, &roles, &input, &Vec::from_iter(command)).await?
            }
        };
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
    [Role::Source, Role::Destination].into_iter().filter(is_capable).collect()
}

fn describe(Permission { role, allowed, message }: &Permission) -> String {
    let action = if *role == Role::Source { "read" } else { "write" };
    let answer = allowed.map_or("not tried", |allowed| if allowed { "yes" } else { "no" });
    format!("{action}: {answer}: {}\n", printable(message))
}
