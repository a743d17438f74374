//! The buckets that a catalog's tables are in, reached with the credentials that it hands out, or else with the Store's.

use std::{
    collections::BTreeMap,
    sync::{Arc, PoisonError},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use datakit_connector::{Environment, Settings};
use datakit_connector_cloud::{Lender, Loan};
use datakit_spec::Format;
use jiff::Timestamp;
use serde_json::Value;
use tokio::sync::Mutex;

use super::catalog::{Catalog, Table, TableName};
use crate::{
    lake::place::Place,
    storage::{Kind, Location, Storage},
};

/// For credentials that do not say when they end.
const USUAL_LIFE: Duration = Duration::from_secs(600);

pub struct Warehouse {
    pub catalog: Arc<Catalog>,
    /// The Store's own bucket.
    home: Arc<Storage>,
    settings: Settings,
    environment: Environment,
    /// By bucket, those that are reached with the Store's credentials.
    opened: std::sync::Mutex<BTreeMap<String, Arc<Storage>>>,
}

impl Warehouse {
    pub fn new(home: Arc<Storage>, settings: &Settings, environment: &Environment) -> Result<Warehouse> {
        let catalog = Arc::new(Catalog::new(settings, environment)?);
        Ok(Warehouse {
            catalog,
            home,
            settings: settings.clone(),
            environment: environment.clone(),
            opened: Default::default(),
        })
    }

    /// For the files of a dry run, which may not make a table.
    pub fn scratch(&self) -> Result<Place> {
        Ok(Place {
            format: Format::Iceberg,
            storage: self.home.clone(),
            folder: self.home.under_root("_datakit/dry-run")?,
        })
    }

    pub fn place(&self, name: &TableName, table: &Table) -> Result<Place> {
        let url = &table.metadata.location;
        let location =
            Location::parse(url).with_context(|| format!("it is at {url}, which is no bucket or directory"))?;
        let (access, is_like_home) = (table.access(), location.kind == self.home.kind);
        let mut settings = if is_like_home { self.settings.clone() } else { Settings::default() };
        let place =
            [("bucket", location.bucket), ("container", location.bucket), ("storage_account", location.account)];
        settings.0.extend(place.map(|(key, value)| (key.into(), value.into())));
        settings.0.insert("path".into(), "/".into());
        let storage = match loan(&location, &access) {
            Some(first) => {
                take_advice(&mut settings, &access);
                let held = Mutex::new((first, renewal(&access)));
                let lender = Vended { catalog: self.catalog.clone(), name: name.clone(), held };
                Arc::new(Storage::open(location.kind, &settings, &Environment::default(), Some(Arc::new(lender)))?)
            }
            None => {
                ensure!(
                    is_like_home,
                    "it is at {url}, and the catalog hands out no credentials; use a Store of that kind"
                );
                let mut opened = self.opened.lock().unwrap_or_else(PoisonError::into_inner);
                let bucket = format!("{}@{}", location.bucket, location.account);
                let open = || Storage::open(location.kind, &settings, &self.environment, None).map(Arc::new);
                let storage = opened.remove(&bucket).map_or_else(open, Ok)?;
                opened.entry(bucket).or_insert(storage).clone()
            }
        };
        let folder = storage.path_of(url).with_context(|| format!("it is at {url}, which is no valid path"))?;
        Ok(Place { format: Format::Iceberg, storage, folder })
    }
}

/// Only for the catalog's own credentials, so that it cannot send the Store's elsewhere.
fn take_advice(settings: &mut Settings, access: &BTreeMap<String, String>) {
    let advice = [
        ("client.region", "region"),
        ("s3.region", "region"),
        ("s3.endpoint", "endpoint"),
        ("s3.path-style-access", "use_path_style"),
    ];
    for (theirs, ours) in advice {
        if let Some(value) = access.get(theirs).filter(|_| ours == "region" || settings.text(&[ours]).is_none()) {
            settings.0.insert(ours.into(), Value::from(value.as_str()));
        }
    }
    settings.0.remove("anonymous");
}

fn loan(location: &Location, access: &BTreeMap<String, String>) -> Option<Loan> {
    let said = |key: &str| access.get(key).cloned();
    Some(match location.kind {
        Kind::S3 => Loan {
            key_id: said("s3.access-key-id")?,
            secret: said("s3.secret-access-key")?,
            session: said("s3.session-token"),
        },
        Kind::Gcs => Loan { secret: said("gcs.oauth2.token")?, ..Loan::default() },
        Kind::Azure => {
            let of_account =
                |key: &str| key.strip_prefix("adls.sas-token.")?.split('.').next().map(|it| it == location.account);
            Loan { secret: access.iter().find(|(key, _)| of_account(key) == Some(true))?.1.clone(), ..Loan::default() }
        }
        Kind::File => return None,
    })
}

/// Halfway to their end.
fn renewal(access: &BTreeMap<String, String>) -> Instant {
    let ends =
        access.iter().filter(|(key, _)| key.contains("expires-at")).filter_map(|(_, end)| end.parse::<i64>().ok());
    let left = ends.min().map(|end| end.saturating_sub(Timestamp::now().as_millisecond()).clamp(0, 86_400_000) as u64);
    Instant::now() + left.map_or(USUAL_LIFE, Duration::from_millis) / 2
}

struct Vended {
    catalog: Arc<Catalog>,
    name: TableName,
    held: Mutex<(Loan, Instant)>,
}

#[async_trait]
impl Lender for Vended {
    async fn lend(&self) -> Result<Loan> {
        let mut held = self.held.lock().await;
        if Instant::now() >= held.1 {
            let table =
                self.catalog.load(&self.name).await?.with_context(|| format!("{} has been dropped", self.name))?;
            let access = table.access();
            let renewed = Location::parse(&table.metadata.location).and_then(|location| loan(&location, &access));
            *held = (renewed.context("the catalog no longer hands out credentials")?, renewal(&access));
        }
        Ok(held.0.clone())
    }
}
