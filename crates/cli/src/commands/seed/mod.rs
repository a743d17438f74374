//! `seed`: the sample rows of DataSets, into their databases.

mod rows;

use std::{collections::BTreeSet, path::PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use datakit_api::{DataSetSpec, Seed, StoreSpec, connection::keywords_as_url, limits::brief_list, template};
use datakit_connector::{
    BuiltIn, Diagnosed,
    seed::{TableSeed, UnknownColumn},
};
use datakit_planner::resolve::{Key, Resolver, Settings};
use datakit_runner::REGISTRY;
use datakit_spec::titles_of;

use super::{offline, output::count, target::Target, variables::OpenStore};
use crate::manifest::{Bundle, Manifest, suggestion};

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
    connector: &'static BuiltIn<'static>,
    settings: datakit_connector::Settings,
    /// For a table that names none.
    schema: Option<String>,
}

impl Server {
    fn at(connector: &'static BuiltIn, dsn: &str, schema: Option<String>) -> Server {
        let url = keywords_as_url(dsn).unwrap_or_else(|| dsn.trim().into());
        let settings = datakit_connector::Settings([("connection_string".into(), url.into())].into_iter().collect());
        Server { connector, settings, schema }
    }

    /// Returns whether anything was written.
    async fn load(&self, seed: &TableSeed) -> Result<bool> {
        let connector = (self.connector.open)(&self.settings, &datakit_engine::process_environment().into())?;
        connector.seed(seed).await.map_err(|error| match error.downcast_ref() {
            Some(UnknownColumn { name, known }) => {
                anyhow!("{error:#}, only {}{}", brief_list(known), suggestion(name, known.iter().map(String::as_str)))
            }
            None if error.is::<Diagnosed>() => {
                error.context("for a Store inside a cluster, forward its port and give --dsn")
            }
            None => error,
        })
    }
}

impl Arguments {
    pub async fn run(self, target: &Target) -> Result<()> {
        let bundle = offline::load(&self.paths, target.offline_namespace())?;
        // Every file is read before any table is touched.
        let mut work = Vec::new();
        for (manifest, spec, seed) in self.choose(&bundle)? {
            let (key, about) = (&manifest.id.key, || manifest.id.to_string());
            match spec.table.as_ref().zip(self.server(&bundle, key, spec).with_context(about)?) {
                Some((name, server)) => {
                    let schema = server.schema.as_ref().filter(|_| !name.contains('.'));
                    let table = schema.map_or(name.clone(), |schema| format!("{schema}.{name}"));
                    work.push((manifest, self.read(table, manifest, spec, seed).await.with_context(about)?, server));
                }
                None => say!("{}: passed over, since it is not a {} table", key.name, titles_of(|it| it.takes_seeds)),
            }
        }
        for (manifest, seed, server) in work {
            let name = &manifest.id.key.name;
            let rows = count(seed.rows.rows.len(), "row");
            match server.load(&seed).await.with_context(|| manifest.id.to_string())? {
                true => say!("{name}: loaded {rows} into {} (profile {})", seed.table, seed.profile),
                false => say!("{name}: unchanged"),
            }
        }
        Ok(())
    }

    fn choose<'a>(&self, bundle: &'a Bundle) -> Result<Vec<Seeded<'a>>> {
        let seeded = |manifest: &'a Manifest| {
            let spec = <DataSetSpec as datakit_planner::resolve::Spec>::downcast(bundle.catalog.any(&manifest.id)?)?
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

    /// None for a Store that takes no seeds.
    fn server(&self, bundle: &Bundle, key: &Key, spec: &DataSetSpec) -> Result<Option<Server>> {
        let settings = Settings::default();
        let store = Resolver::new(&bundle.catalog, &settings).store(&key.sibling(&spec.store)).map(OpenStore::new);
        // With only `--dsn` to go by, it is the first that does.
        let is_its = |it: &&BuiltIn| store.as_ref().map_or(true, |store| it.descriptor.is(&store.access.type_));
        let connector = REGISTRY.iter().filter(|it| it.descriptor.takes_seeds).find(is_its);
        let Some(connector) = connector.filter(|_| spec.table.is_some()) else { return Ok(None) };
        match (store, &self.dsn) {
            (Ok(store), dsn) => {
                let schema =
                    store.access.field(&["schema"]).map(|text| store.fill(&template::pieces(&text))).transpose()?;
                Ok(Some(match dsn {
                    Some(dsn) => Server::at(connector, dsn, schema),
                    None => Server { connector, settings: store.built_in_settings()?, schema },
                }))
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
                        Ok(Some(Server::at(connector, dsn, schema.map(String::from))))
                    }
                    _ => Ok(Some(Server::at(connector, dsn, None))),
                }
            }
            (Err(fault), None) => Err(anyhow!("{}; or give --dsn", fault.at("store", &spec.store).message)),
        }
    }

    async fn read(&self, table: String, manifest: &Manifest, spec: &DataSetSpec, seed: &Seed) -> Result<TableSeed> {
        let (profile, rows, field) = match seed.profiles.get(&self.profile) {
            Some(rows) => (self.profile.as_str(), rows, format!("spec.dev.seed.profiles.{}.inline", self.profile)),
            None => (DEFAULT_PROFILE, &seed.rows, "spec.dev.seed.inline".into()),
        };
        let file = rows.file.as_ref().filter(|_| rows.inline.is_empty()).map(|file| manifest.package_path(file));
        let rows = match &file {
            Some(file) => rows::from_file(file, &spec.schema).await?,
            None => rows::inline(manifest.node.nearest(&field).items()),
        };
        Ok(TableSeed {
            table,
            declared: spec.schema.iter().map(|column| (column.name.clone(), column.type_.clone())).collect(),
            profile: profile.into(),
            origin: file.as_deref().unwrap_or(&manifest.source.path).display().to_string(),
            rows,
            is_forced: self.force,
        })
    }
}
