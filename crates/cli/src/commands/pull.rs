//! Published packages, and the DataSets that Transforms name by an OCI reference.

use std::{
    collections::BTreeSet,
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use datakit_api::{
    DataSetSpec, Kind, TransformSpec,
    limits::brief_list,
    names::{GROUP, annotation},
};
use datakit_planner::resolve::{Id, IndexKey, Key};
use flate2::read::GzDecoder;

use super::{
    oci::{Reference, Registry},
    offline,
};
use crate::manifest::{self, Bundle, Manifest, Source, text};

const UNPACKED_BYTES: u64 = 256 << 20;

#[derive(Args)]
#[group(id = "registries")]
pub struct Options {
    /// Speak to registries without TLS. Those on loopback always are.
    #[arg(long)]
    plain_http: bool,
}

/// The OCI reference that stands in the place of a path.
pub fn reference_in(path: &Path) -> Option<&str> {
    path.to_str().filter(|text| text.starts_with("oci://"))
}

impl Options {
    pub fn client<'a>(&self, reference: &'a Reference) -> Registry<'a> {
        Registry::new(reference, self.plain_http)
    }

    /// The valid manifests of files and of published packages.
    pub fn load(&self, paths: &[PathBuf], namespace: &str) -> Result<Bundle> {
        let files: Vec<_> = paths.iter().filter(|path| reference_in(path).is_none()).cloned().collect();
        let mut bundle = Bundle::load(&files, namespace)?;
        for reference in paths.iter().filter_map(|path| reference_in(path)) {
            self.read_package(reference, &mut bundle, namespace)?;
        }
        offline::valid(offline::non_empty(bundle, paths)?)
    }

    pub fn read_package(&self, text: &str, bundle: &mut Bundle, namespace: &str) -> Result<()> {
        let found = Reference::parse(text).and_then(|reference| sources(&mut self.client(&reference), text));
        let found = found.with_context(|| format!("cannot pull {text}"))?;
        ensure!(!found.is_empty(), "{text} holds no DataKit manifests");
        found.into_iter().for_each(|source| bundle.read(source, namespace));
        Ok(())
    }

    /// Adds each one that the files do not hold to its Transform's namespace, and returns those added.
    pub fn pull_into(&self, bundle: &mut Bundle) -> Result<BTreeSet<Id>> {
        let mut pulled = BTreeSet::new();
        for (transform, reference) in wanted(bundle) {
            let index_key = IndexKey::source(&transform.namespace, &reference);
            if bundle.catalog.find::<DataSetSpec>(index_key).next().is_some() {
                continue;
            }
            let mut dataset =
                self.pull(&reference).with_context(|| format!("Transform {transform}: cannot pull {reference}"))?;
            let id = Id::new(Kind::DataSet, &transform.sibling(&dataset.id.key.name));
            ensure!(
                !bundle.manifests.contains_key(&id),
                "{reference} holds {id}, and so does another source; keep one"
            );
            // It follows its Transform, which may leave the namespace to whoever applies it.
            let owner = &bundle.manifests[&Id::new(Kind::Transform, &transform)];
            dataset.value["metadata"]["namespace"] = owner.value["metadata"]["namespace"].clone();
            dataset.value["metadata"]["annotations"][annotation::SOURCE] = reference.as_str().into();
            bundle.read(Source::new(&reference, dataset.value.to_string()), &transform.namespace);
            pulled.insert(id);
        }
        Ok(pulled)
    }

    fn pull(&self, text: &str) -> Result<Manifest> {
        let reference = Reference::parse(text)?;
        let mut registry = self.client(&reference);
        let mut contents = Bundle::default();
        // A DataKit package has its manifests in the first layer, and its code in later ones.
        for layer in registry.layers()? {
            for source in manifests_in(&registry.blob(&layer)?, text)? {
                contents.read(source, "default");
            }
            if contents.has_errors() || contents.catalog.all::<DataSetSpec>().next().is_some() {
                break;
            }
        }
        let all = offline::valid(contents)?.manifests.into_values();
        let mut datasets: Vec<_> = all.filter(|manifest| manifest.id.kind == Kind::DataSet).collect();
        // Those that the package pulled from others are not what it offers.
        let is_own = |it: &Manifest| !it.was_pulled();
        if datasets.iter().any(is_own) {
            datasets.retain(is_own);
        }
        let name = reference.repository.rsplit('/').next().unwrap_or_default();
        match datasets.iter().position(|dataset| datasets.len() == 1 || dataset.id.key.name == name) {
            Some(index) => Ok(datasets.swap_remove(index)),
            None if datasets.is_empty() => bail!("it holds no DataSet"),
            None => {
                let names = brief_list(datasets.iter().map(|dataset| &dataset.id.key.name));
                bail!("it holds the DataSets {names}, and none is named {name:?} like the repository")
            }
        }
    }
}

fn wanted(bundle: &Bundle) -> Vec<(Key, String)> {
    let mut wanted = Vec::new();
    for (key, transform) in bundle.catalog.all::<TransformSpec>() {
        let references = transform.spec.iter().flat_map(|spec| spec.inputs.iter().chain(&spec.outputs));
        let names = references.filter_map(|reference| reference.dataset.clone());
        wanted.extend(names.filter(|name| name.contains(['/', ':', '@'])).map(|name| (key.clone(), name)));
    }
    wanted
}

/// The files of the first layer that has manifests. Later layers hold code.
pub fn sources(registry: &mut Registry, reference: &str) -> Result<Vec<Source>> {
    for layer in registry.layers()? {
        let found = manifests_in(&registry.blob(&layer)?, reference)?;
        if !found.is_empty() {
            return Ok(found);
        }
    }
    Ok(Vec::new())
}

/// A layer is a YAML file or a tar archive of some, compressed or not. Nothing is written to disk.
fn manifests_in(layer: &[u8], reference: &str) -> Result<Vec<Source>> {
    let mut unpacked = Vec::new();
    if layer.starts_with(&[0x1f, 0x8b]) {
        GzDecoder::new(layer).take(UNPACKED_BYTES).read_to_end(&mut unpacked)?;
        ensure!((unpacked.len() as u64) < UNPACKED_BYTES, "a layer unpacks to over {} MiB", UNPACKED_BYTES >> 20);
    }
    let layer = if unpacked.is_empty() { layer } else { &unpacked };
    let ours = |path: String, bytes: &[u8]| -> Result<Option<Source>> {
        match text::decode(bytes, manifest::MAX_BYTES) {
            Ok(text) if text.contains(GROUP) => Ok(Some(Source::new(path, text))),
            Err(why) if text::ascii(bytes).contains(GROUP) => bail!("{path}: {why}"),
            _ => Ok(None),
        }
    };
    if layer.get(257..262) != Some(b"ustar") {
        return Ok(Vec::from_iter(ours(reference.into(), layer)?));
    }
    let mut sources = Vec::new();
    for entry in tar::Archive::new(layer).entries()? {
        let entry = entry?;
        let path = entry.path()?.display().to_string();
        if path.ends_with(".yaml") || path.ends_with(".yml") {
            sources.extend(ours(format!("{reference}/{path}"), &text::read(entry, manifest::MAX_BYTES)?)?);
        }
    }
    Ok(sources)
}
