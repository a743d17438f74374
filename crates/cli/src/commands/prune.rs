//! `apply --prune`: which package an object was applied from, and what has left that package since.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use anyhow::Result;
use datakit_api::{DataSetGroupSpec, DataSetSpec, Kind, TransformSpec, digest, names::annotation};
use datakit_planner::resolve::{Catalog, Id, Key, Resolver, Settings};
use kube::{ResourceExt, api::ListParams};

use super::{oci::Reference, pull};
use crate::{
    client::cluster::{self, Cluster, explain},
    manifest::Bundle,
};

/// Each kind before those that it refers to. Connectors are cluster-wide, and may be anyone's.
const KINDS: [Kind; 4] = [Kind::Transform, Kind::DataSetGroup, Kind::DataSet, Kind::Store];

/// The paths that were given, each with the name of its package.
pub struct Packages(Vec<(PathBuf, String)>);

impl Packages {
    pub fn new(paths: &[PathBuf], name: Option<&str>) -> Packages {
        match name {
            Some(name) => Packages(vec![(PathBuf::new(), name.into())]),
            None => Packages(paths.iter().filter_map(|path| Some((path.clone(), default_name(path)?))).collect()),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn of(&self, file: &Path) -> Option<&str> {
        let bare = |path: &Path| path.strip_prefix(".").unwrap_or(path).to_owned();
        self.0.iter().find(|(path, _)| bare(file).starts_with(bare(path))).map(|(_, name)| name.as_str())
    }

    /// The objects to delete, in order, and those that are kept because something still uses them.
    pub async fn left_over(&self, cluster: &Cluster, bundle: &Bundle) -> Result<(Vec<Id>, Vec<Id>)> {
        let used = bundle.manifests.keys().filter(|id| id.kind.is_namespaced()).map(|id| id.key.namespace.as_str());
        let (mut catalog, mut candidates) = (Catalog::default(), Vec::new());
        for namespace in BTreeSet::from_iter(used) {
            for kind in KINDS {
                for object in cluster.api(kind, Some(namespace)).list(&ListParams::default()).await.map_err(explain)? {
                    let package = object.annotations().get(annotation::PACKAGE);
                    let is_ours = self.0.iter().any(|(_, name)| package == Some(name));
                    let (id, object) = cluster::decode(kind, object)?;
                    candidates.extend((is_ours && !bundle.manifests.contains_key(&id)).then(|| id.clone()));
                    catalog.insert(id, object);
                }
            }
        }
        let (mut doomed, mut kept) = (Vec::new(), Vec::new());
        for kind in KINDS {
            let in_use = referred_to(&catalog, bundle);
            for id in candidates.iter().filter(|id| id.kind == kind) {
                if in_use.contains(id) {
                    kept.push(id.clone());
                } else {
                    catalog.remove(id);
                    doomed.push(id.clone());
                }
            }
        }
        Ok((doomed, kept))
    }
}

/// By the objects of the bundle as they are in its files, since a dry run has not applied them, and by all others.
fn referred_to(catalog: &Catalog, bundle: &Bundle) -> BTreeSet<Id> {
    let (settings, mut ids) = (Settings::default(), BTreeSet::new());
    for (objects, is_bundle) in [(catalog, false), (&bundle.catalog, true)] {
        let counts = |kind: Kind, key: &Key| is_bundle || !bundle.manifests.contains_key(&Id::new(kind, key));
        let mut refer = |kind: Kind, from: &Key, name: &str| ids.extend([Id::new(kind, &from.sibling(name))]);
        for (key, transform) in objects.all::<TransformSpec>().filter(|(key, _)| counts(Kind::Transform, key)) {
            let Ok(spec) = &transform.spec else { continue };
            spec.cloudquery.iter().flat_map(|it| &it.state_store).for_each(|name| refer(Kind::Store, key, name));
            for reference in spec.inputs.iter().chain(&spec.outputs) {
                reference.group.iter().for_each(|name| refer(Kind::DataSetGroup, key, name));
                // Tags take whatever is there, so they keep nothing.
                let named = reference
                    .dataset
                    .as_ref()
                    .map(|_| Resolver::new(catalog, &settings).select(key, "", reference, |_| false));
                named.into_iter().flatten().flatten().for_each(|(found, _)| refer(Kind::DataSet, key, &found.name));
            }
        }
        for (key, group) in objects.all::<DataSetGroupSpec>().filter(|(key, _)| counts(Kind::DataSetGroup, key)) {
            group.spec.iter().flat_map(|spec| &spec.datasets).for_each(|name| refer(Kind::DataSet, key, name));
        }
        for (key, dataset) in objects.all::<DataSetSpec>().filter(|(key, _)| counts(Kind::DataSet, key)) {
            dataset.spec.iter().for_each(|spec| refer(Kind::Store, key, &spec.store));
        }
    }
    ids
}

/// The same in any clone of a repository, and different for two directories of one name.
fn default_name(path: &Path) -> Option<String> {
    if let Some(text) = pull::reference_in(path) {
        // And in every version of a published package.
        let Reference { host, repository, .. } = Reference::parse(text).ok()?;
        return Some(format!("{}-{}", repository.rsplit('/').next()?, &digest(&format!("{host}/{repository}"))[..8]));
    }
    let path = path.canonicalize().ok().filter(|_| path != Path::new("-"))?;
    let repository = path.ancestors().find(|directory| directory.join(".git").exists());
    let place = repository.and_then(Path::parent).and_then(|above| path.strip_prefix(above).ok()).unwrap_or(&path);
    Some(format!("{}-{}", path.file_name()?.to_string_lossy(), &digest(&place.to_string_lossy())[..8]))
}
