//! S3, Google Cloud Storage, Azure Blob Storage and file systems as a source, a destination and a store of cursors.
//!
//! A table is the files under `<prefix>/<table>/`.

mod check;
mod cloud;
mod delta;
mod destination;
mod format;
mod parts;
mod sorting;
mod source;
mod state;
mod storage;
mod text_rows;
mod unite;

use std::sync::Arc;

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
    options: Options,
}

fn open(kind: Kind, settings: &Settings, environment: &Environment) -> Result<Arc<dyn Connector>> {
    let storage = Arc::new(Storage::new(kind, settings, environment)?);
    Ok(Arc::new(Objects { storage, settings: settings.clone(), options: Options::new(settings)? }))
}

#[async_trait]
impl Connector for Objects {
    /// With no format, each file's name or content says what it is.
    fn source(&self, input: &Selection) -> Result<Box<dyn Source>> {
        let options = self.options.with_format(input.format.as_deref())?;
        Ok(Box::new(source::ObjectSource::new(self.storage.clone(), input.clone(), options)?))
    }

    async fn destination(&self, output: &Selection) -> Result<Box<dyn Destination>> {
        let storage = self.storage.clone();
        let options = self.options.with_format(output.format.as_deref())?;
        Ok(match options.format {
            Some(Format::Delta) => {
                Box::new(delta::DeltaDestination::new(storage, &output.prefix, options, output.clone())?)
            }
            _ => Box::new(destination::ObjectDestination::new(storage, output, options, delta::own_files)?),
        })
    }

    async fn state_store(&self) -> Result<Arc<dyn StateStore>> {
        Ok(Arc::new(state::ObjectState(self.storage.clone())))
    }

    fn part_store(&self, name: &str) -> Result<Option<Arc<dyn PartStore>>> {
        Ok(Some(Arc::new(parts::ObjectParts::new(self.storage.clone(), name)?)))
    }

    async fn check_reading(&self, input: &Selection) -> Result<Access> {
        self.try_reading(&input.prefix).await.map(Access::Allowed)
    }

    async fn check_writing(&self, output: &Selection) -> Result<Access> {
        self.try_writing(&output.prefix).await.map(Access::Allowed)
    }

    async fn tokens(&self, watched: &[Watched]) -> Result<Vec<Result<String>>> {
        let looks = watched.iter().map(|it| source::token(&self.storage, &it.selection, it.marker.as_deref()));
        Ok(stream::iter(Vec::from_iter(looks)).buffered(PREFIXES_AT_ONCE).collect().await)
    }

    fn read_back(&self, output: &Selection, table: &str, written: &Schema) -> Result<Box<dyn Source>> {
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
        Ok(Box::new(source::ObjectSource::new(self.storage.clone(), input, options)?))
    }
}
