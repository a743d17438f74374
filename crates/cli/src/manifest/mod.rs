//! Reading manifests from files and package directories, and the rules that `lint` holds them to.

pub mod breaking;
mod diagnostic;
mod document;
mod files;
pub mod lint;
mod misplaced;
mod no_effect;
pub mod policy;
mod references;
pub mod schema;
mod shape;
#[cfg(test)]
mod tests;
pub mod text;
pub mod yaml;

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    path::PathBuf,
    sync::Arc,
};

use datakit_api::Kind;
pub use datakit_planner::resolve::suggestion::suggestion;
use datakit_planner::resolve::{Catalog, Id};

pub use self::{
    diagnostic::{Diagnostic, Severity, Source},
    document::Manifest,
    files::MAX_BYTES,
};

/// The manifests of some files, and what is wrong with each by itself.
#[derive(Default)]
pub struct Bundle {
    /// Each comes after the kinds that it refers to.
    pub manifests: BTreeMap<Id, Manifest>,
    /// The same objects, for the resolver.
    pub catalog: Catalog,
    /// The problems that each shows by itself.
    pub diagnostics: Vec<Diagnostic>,
}

impl Bundle {
    /// Reads files, directories, and `-` for standard input. `namespace` is that of objects that name none.
    pub fn load(paths: &[PathBuf], namespace: &str) -> anyhow::Result<Bundle> {
        let mut bundle = Bundle::default();
        for reading in files::read_all(paths, namespace)? {
            bundle.add(reading);
        }
        Ok(bundle)
    }

    /// Adds the manifests in text that is not from a file.
    pub fn read(&mut self, source: Source, namespace: &str) {
        self.add(document::read(&Arc::new(source), namespace));
    }

    /// Whether any of those is more than a warning.
    pub fn has_errors(&self) -> bool {
        self.diagnostics.iter().any(|diagnostic| diagnostic.severity == Severity::Error)
    }

    /// The package's version: that of its Transforms, or if they name none, of its DataSets. There may be several.
    pub fn versions(&self) -> BTreeSet<&str> {
        let of = |kind| self.manifests.values().filter(|it| it.id.kind == kind).filter_map(Manifest::version).collect();
        [Kind::Transform, Kind::DataSet].into_iter().map(of).find(|it: &BTreeSet<_>| !it.is_empty()).unwrap_or_default()
    }

    fn add(&mut self, reading: document::Reading) {
        self.diagnostics.extend(reading.diagnostics);
        for (manifest, object) in reading.manifests {
            match self.manifests.entry(manifest.id.clone()) {
                Entry::Vacant(place) => {
                    self.catalog.insert(manifest.id.clone(), object);
                    place.insert(manifest);
                }
                // Packages often carry copies of one Connector or Store.
                Entry::Occupied(first) if first.get().value == manifest.value || manifest.id.key.name.is_empty() => {}
                Entry::Occupied(first) => {
                    let (path, line) = (first.get().source.path.display(), first.get().node.at.line);
                    let message = format!("it is defined differently at {path}:{line}; remove or rename one");
                    self.diagnostics.push(manifest.report(Severity::Error, "metadata.name", message));
                }
            }
        }
    }
}
