//! S3, Google Cloud Storage, Azure Blob Storage and file systems as a source, a destination and a store of cursors.
//!
//! A table is the files under `<prefix>/<table>/`.

mod check;
mod delta;
mod destination;
mod format;
mod iceberg;
mod lake;
mod parts;
mod sorting;
mod source;
mod state;
mod storage;
mod text_rows;
mod unite;

use std::sync::{Arc, OnceLock};

use anyhow::Result;
use arrow_schema::{Field, Schema};
use async_trait::async_trait;
use datakit_connector::{
    Access, BuiltIn, Connector, Destination, Environment, Selection, Settings, Source, Watched, parts::PartStore,
    state::StateStore, types,
};
use datakit_spec::{Format, names, objects};
use futures::{StreamExt, stream};

pub use self::text_rows::read_text_rows;
use self::{
    destination::naming,
    format::Options,
    iceberg::{Namespace, Warehouse},
    lake::write::LakeDestination,
    source::ObjectSource,
    storage::{Kind, Storage},
};

/// Their lines in the registry.
pub const S3: BuiltIn = BuiltIn { descriptor: &objects::S3, open: &|it, variables| open(Kind::S3, it, variables) };
/// See [`S3`].
pub const GCS: BuiltIn = BuiltIn { descriptor: &objects::GCS, open: &|it, variables| open(Kind::Gcs, it, variables) };
/// See [`S3`].
pub const AZURE: BuiltIn =
    BuiltIn { descriptor: &objects::AZURE, open: &|it, variables| open(Kind::Azure, it, variables) };
/// See [`S3`].
pub const FILE: BuiltIn =
    BuiltIn { descriptor: &objects::FILE, open: &|it, variables| open(Kind::File, it, variables) };

const PREFIXES_AT_ONCE: usize = 8;

/// One bucket or directory.
struct Objects {
    storage: Arc<Storage>,
    settings: Settings,
    environment: Environment,
    options: Options,
    warehouse: OnceLock<Arc<Warehouse>>,
}

fn open(kind: Kind, settings: &Settings, environment: &Environment) -> Result<Arc<dyn Connector>> {
    Ok(Arc::new(Objects {
        storage: Arc::new(Storage::open(kind, settings, environment, None)?),
        settings: settings.clone(),
        environment: environment.clone(),
        options: Options::new(settings)?,
        warehouse: OnceLock::new(),
    }))
}

impl Objects {
    /// None unless its format is Iceberg.
    fn namespace(&self, selection: &Selection) -> Result<Option<Namespace>> {
        if self.options.with_format(selection.format.as_deref())?.format != Some(Format::Iceberg) {
            return Ok(None);
        }
        let open = || Warehouse::new(self.storage.clone(), &self.settings, &self.environment).map(Arc::new);
        let warehouse = self.warehouse.get().cloned().map_or_else(open, Ok)?;
        Namespace::new(self.warehouse.get_or_init(|| warehouse).clone(), &self.settings, &selection.prefix).map(Some)
    }

    async fn token(&self, Watched { selection, marker, .. }: &Watched) -> Result<String> {
        match self.namespace(selection)?.filter(|_| marker.is_none()) {
            Some(namespace) => namespace.token(selection).await,
            None => source::token(&self.storage, selection, marker.as_deref()).await,
        }
    }
}

#[async_trait]
impl Connector for Objects {
    /// With no format, each file's name or content says what it is.
    fn source(&self, input: &Selection) -> Result<Box<dyn Source>> {
        let options = self.options.with_format(input.format.as_deref())?;
        Ok(Box::new(ObjectSource::new(self.storage.clone(), input.clone(), options, self.namespace(input)?)?))
    }

    async fn destination(&self, output: &Selection) -> Result<Box<dyn Destination>> {
        let storage = self.storage.clone();
        let options = self.options.with_format(output.format.as_deref())?;
        Ok(match self.namespace(output)? {
            Some(namespace) => Box::new(LakeDestination::new(Box::new(namespace), options, output.clone())),
            None if options.format == Some(Format::Delta) => {
                let tables = delta::DeltaTables { prefix: storage.under_root(&output.prefix)?, storage };
                Box::new(LakeDestination::new(Box::new(tables), options, output.clone()))
            }
            None => Box::new(destination::ObjectDestination::new(storage, output, options, delta::own_files)?),
        })
    }

    async fn state_store(&self) -> Result<Arc<dyn StateStore>> {
        Ok(Arc::new(state::ObjectState(self.storage.clone())))
    }

    fn part_store(&self, name: &str) -> Result<Option<Arc<dyn PartStore>>> {
        Ok(Some(Arc::new(parts::ObjectParts::new(self.storage.clone(), name)?)))
    }

    async fn check_reading(&self, input: &Selection) -> Result<Access> {
        Ok(Access::Allowed(match self.namespace(input)? {
            Some(namespace) => namespace.try_reading(input).await?,
            None => check::try_reading(&self.storage, &input.prefix).await?,
        }))
    }

    async fn check_writing(&self, output: &Selection) -> Result<Access> {
        Ok(Access::Allowed(match self.namespace(output)? {
            Some(namespace) => namespace.try_writing().await?,
            None => check::try_writing(&self.storage, &output.prefix).await?,
        }))
    }

    async fn tokens(&self, watched: &[Watched]) -> Result<Vec<Result<String>>> {
        let looks = watched.iter().map(|it| self.token(it));
        Ok(stream::iter(Vec::from_iter(looks)).buffered(PREFIXES_AT_ONCE).collect().await)
    }

    fn read_back(&self, output: &Selection, table: &str, written: &Schema) -> Result<Box<dyn Source>> {
        if self.namespace(output)?.is_some() {
            return self.source(&Selection { tables: vec![table.into()], ..output.clone() });
        }
        let named = output.format.clone().or(self.settings.text(&["format"])).unwrap_or("parquet".into());
        let mut input = Selection { prefix: format!("{}/{}", output.prefix, naming::folder(table)), ..output.clone() };
        if let Some(format) = Format::named(&named).filter(|format| format.is_text()) {
            let type_ =
                |it: &Field| if format == Format::Json && types::name(it) == "json" { "json" } else { "string" };
            input.declared = written.fields().iter().map(|it| (it.name().clone(), type_(it).into())).collect();
            let is_stored =
                |name: &String| !output.partition_by.iter().any(|it| names::loose(it) == names::loose(name));
            input.in_order = written.fields().iter().map(|field| field.name().clone()).filter(is_stored).collect();
        }
        // They describe other people's files in the same Store.
        let mut settings = self.settings.clone();
        objects::FILE.keys_of(datakit_spec::Setting::Reading).for_each(|key| drop(settings.0.remove(key)));
        settings.0.insert("quote".into(), "\"".into());
        if settings.text(&["delimiter", "format_spec.delimiter"]).is_none() {
            settings.0.insert("delimiter".into(), if named == "tsv" { "\t" } else { "," }.into());
        }
        let options = Options::new(&settings)?.with_format(Some(&named))?;
        Ok(Box::new(ObjectSource::new(self.storage.clone(), input, options, None)?))
    }
}
