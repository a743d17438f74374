//! `seed`: the sample rows of DataSets, into PostgreSQL.

mod rows;
mod table;

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    path::PathBuf,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use datakit_connector_postgres::{Connection, Postgres};

use self::{rows::Rows, table::Table};
use super::{offline, output::count, target::Target, variables::OpenStore};
use crate::{
    api::{DataSetSpec, Seed, StoreSpec, connection::keywords_as_url, limits::brief_list, template},
    manifest::{Bundle, Manifest, suggestion},
    resolve::{Key, Resolver, Settings},
    runner,
};

const DEFAULT_PROFILE: &str = "default";

#[derive(Args)]
pub struct Arguments {
    /// Files and directories.
    #[arg(default_value = ".", value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// A set of rows under dev.seed.profiles. A DataSet without it gets its default rows.
    #[arg(long, default_value = DEFAULT_PROFILE)]
    profile: String,
    /// Seed only this DataSet. May be repeated.
    #[arg(long, value_name = "NAME")]
    dataset: Vec<String>,
    /// Connect here, such as to a forwarded port, and not where the Stores say.
    #[arg(long, env = "DK_SEED_DSN", hide_env_values = true)]
    dsn: Option<String>,
    /// Load unchanged data too, and replace rows that no seed put there.
    #[arg(long)]
    force: bool,
}

type Seeded<'a> = (&'a Manifest, &'a DataSetSpec, &'a Seed);

struct Server {
    dsn: String,
    /// For a table that names none.
    schema: Option<String>,
}

/// With the statement that starts each transaction.
async fn connect(dsn: &str) -> Result<(Connection, String)> {
    let url = keywords_as_url(dsn).unwrap_or_else(|| dsn.trim().into());
    let settings = datakit_connector::Settings([("connection_string".into(), url.into())].into_iter().collect());
    let postgres = Postgres::new(&settings, &runner::process_environment().into())?;
    let connection =
        postgres.connect().await.context("for a Store inside a cluster, forward its port and give --dsn")?;
    Ok((connection, postgres.search_path()))
}

impl Arguments {
    pub async fn run(self, target: &Target) -> Result<()> {
        let bundle = offline::load(&self.paths, target.offline_namespace())?;
        // Every file is read before any table is touched.
        let mut work = Vec::new();
        for (manifest, spec, seed) in self.choose(&bundle)? {
            let (key, about) = (&manifest.id.key, || manifest.id.to_string());
            match spec.table.as_ref().zip(self.server(&bundle, key, spec).with_context(about)?) {
                Some((name, Server { dsn, schema })) => {
                    let (profile, rows) = self.rows(manifest, spec, seed).await.with_context(about)?;
                    let name = schema
                        .filter(|_| !name.contains('.'))
                        .map_or(name.clone(), |schema| format!("{schema}.{name}"));
                    work.push((manifest, dsn, Table { name, columns: &spec.schema, profile, rows }));
                }
                None => say!("{}: passed over, since it is not a PostgreSQL table", key.name),
            }
        }
        let mut clients = BTreeMap::new();
        for (manifest, dsn, table) in work {
            let about = || manifest.id.to_string();
            let (connection, search_path) = match clients.entry(dsn.clone()) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(place) => place.insert(connect(&dsn).await.with_context(about)?),
            };
            let (name, rows) = (&manifest.id.key.name, count(table.rows.records.len(), "row"));
            match table.load(&mut connection.client, search_path, self.force).await.with_context(about)? {
                true => say!("{name}: loaded {rows} into {} (profile {})", table.name, table.profile),
                false => say!("{name}: unchanged"),
            }
        }
        Ok(())
    }

    fn choose<'a>(&self, bundle: &'a Bundle) -> Result<Vec<Seeded<'a>>> {
        let seeded = |manifest: &'a Manifest| {
            let spec = <DataSetSpec as crate::resolve::Spec>::downcast(bundle.catalog.any(&manifest.id)?)?
                .spec
                .as_ref()
                .ok()?;
            Some((manifest, spec, spec.dev.as_ref()?.seed.as_ref()?))
        };
        let mut all: Vec<_> = bundle.manifests.values().filter_map(seeded).collect();
        let names: Vec<_> = all.iter().map(|(manifest, ..)| manifest.id.key.name.as_str()).collect();
        ensure!(!all.is_empty(), "no DataSet has spec.dev.seed");
        if let Some(unknown) = self.dataset.iter().find(|name| !names.contains(&name.as_str())) {
            bail!("no DataSet {unknown:?} has spec.dev.seed{}", suggestion(unknown, names));
        }
        all.retain(|(manifest, ..)| {
            self.dataset.is_empty() || self.dataset.iter().any(|name| *name == manifest.id.key.name)
        });
        let named = all.iter().flat_map(|(.., seed)| seed.profiles.keys().map(String::as_str));
        let profiles: BTreeSet<_> = named.chain([DEFAULT_PROFILE]).collect();
        ensure!(
            profiles.contains(self.profile.as_str()),
            "there is no profile {:?}; choose from {}",
            self.profile,
            brief_list(&profiles)
        );
        Ok(all)
    }

    /// None for a Store that is not PostgreSQL.
    fn server(&self, bundle: &Bundle, key: &Key, spec: &DataSetSpec) -> Result<Option<Server>> {
        let settings = Settings::default();
        let store = Resolver::new(&bundle.catalog, &settings).store(&key.sibling(&spec.store)).map(OpenStore::new);
        match (store, &self.dsn) {
            _ if spec.table.is_none() => Ok(None),
            (Ok(store), _) if !store.access.is_postgres() => Ok(None),
            (Ok(store), dsn) => {
                let schema =
                    store.access.field(&["schema"]).map(|text| store.fill(&template::pieces(&text))).transpose()?;
                Ok(Some(Server { dsn: dsn.clone().map_or_else(|| store.built_in_dsn(), Ok)?, schema }))
            }
            // Without the Store's schema, another table of the same name would be emptied.
            (Err(fault), Some(dsn)) => {
                match bundle.catalog.get::<StoreSpec>(&key.sibling(&spec.store)).map(|it| it.spec()) {
                    Some(Ok(store)) => {
                        let schema = store
                            .secrets
                            .get("schema")
                            .map(String::as_str)
                            .or(store.connection.get("schema").and_then(|it| it.as_str()));
                        ensure!(!schema.is_some_and(|it| it.contains("${")), fault.at("store", &spec.store).message);
                        Ok(Some(Server { dsn: dsn.clone(), schema: schema.map(String::from) }))
                    }
                    _ => Ok(Some(Server { dsn: dsn.clone(), schema: None })),
                }
            }
            (Err(fault), None) => Err(anyhow!("{}; or give --dsn", fault.at("store", &spec.store).message)),
        }
    }

    async fn rows(&self, manifest: &Manifest, spec: &DataSetSpec, seed: &Seed) -> Result<(&str, Rows)> {
        let (profile, rows, field) = match seed.profiles.get(&self.profile) {
            Some(rows) => (self.profile.as_str(), rows, format!("spec.dev.seed.profiles.{}.inline", self.profile)),
            None => (DEFAULT_PROFILE, &seed.rows, "spec.dev.seed.inline".into()),
        };
        let rows = match rows.file.as_ref().filter(|_| rows.inline.is_empty()) {
            Some(file) => Rows::from_file(&manifest.package_path(file), &spec.schema).await?,
            None => Rows::inline(&manifest.source.path, manifest.node.nearest(&field).items()),
        };
        Ok((profile, rows))
    }
}
