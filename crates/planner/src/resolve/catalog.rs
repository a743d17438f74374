//! All known objects, with an index for each way of finding one that is not its name.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{Hash, Hasher},
};

use datakit_api::{Kind, TransformSpec, names::annotation, run_spec::source_name};
use datakit_spec::tables::slot_prefix;

use super::{AnyObject, AnyStatus, Id, Key, Object, Spec};

/// A hash of something that can be looked for. A collision costs a needless look, never a wrong answer, since whoever
/// finds an object by index key checks it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IndexKey(u64);

impl IndexKey {
    fn of(parts: impl Hash) -> IndexKey {
        let mut hasher = std::hash::DefaultHasher::new();
        parts.hash(&mut hasher);
        IndexKey(hasher.finish())
    }

    /// One object, by its name.
    pub fn object(kind: Kind, key: &Key) -> IndexKey {
        IndexKey::of((kind.name(), key))
    }

    /// The Connectors of this provider.
    pub fn provider(provider: &str) -> IndexKey {
        IndexKey::of(("provider", provider))
    }

    /// The DataSets that have this label.
    pub fn label(namespace: &str, key: &str, value: &str) -> IndexKey {
        IndexKey::of(("label", namespace, key, value))
    }

    /// The DataSets that were pulled from this OCI reference.
    pub fn source(namespace: &str, reference: &str) -> IndexKey {
        IndexKey::of(("source", namespace, reference))
    }

    /// Transforms whose status records a write to this DataSet, or a result of its checks.
    pub fn produced(dataset: &Key) -> IndexKey {
        IndexKey::of(("produced", dataset))
    }

    /// Transforms that name this DataSet as an output. With no name, those that select outputs by tags or group.
    pub fn output(namespace: &str, name: Option<&str>) -> IndexKey {
        IndexKey::of(("output", namespace, name))
    }

    /// DataSets that have this prefix in this Store, and no table.
    pub fn prefix(namespace: &str, store: &str, prefix: &str) -> IndexKey {
        IndexKey::of(("prefix", namespace, store, segments(prefix)))
    }

    /// DataSets of this Store that have `watch`.
    pub fn watched(store: &Key) -> IndexKey {
        IndexKey::of(("watched", store))
    }

    /// The DataSets that mark a column as personal data.
    pub fn personal(namespace: &str) -> IndexKey {
        IndexKey::of(("personal", namespace))
    }

    /// The Transforms, in any namespace, whose replication slots have names that start so.
    pub fn slot(prefix: &str) -> IndexKey {
        IndexKey::of(("slot", prefix))
    }

    /// The Store whose watcher goes by this key.
    pub fn watcher(key: &Key) -> IndexKey {
        IndexKey::of(("watcher", key))
    }

    /// Transforms whose status records the shape of this plugin image.
    pub fn image(image: &str) -> IndexKey {
        IndexKey::of(("image", image))
    }

    /// The keys, apart from its name, that an object is found under.
    pub fn announced_by(key: &Key, object: &AnyObject) -> Vec<IndexKey> {
        match object {
            AnyObject::Connector(connector) => {
                connector.spec.iter().map(|spec| IndexKey::provider(spec.provider())).collect()
            }
            AnyObject::DataSet(dataset) => {
                let labels =
                    dataset.meta.labels.iter().map(|(name, value)| IndexKey::label(&key.namespace, name, value));
                let spec = dataset.spec.iter().filter(|spec| spec.table.is_none());
                let watched = dataset.spec.iter().filter(|spec| spec.watch.is_some());
                let has_pii = dataset.written_spec().is_some_and(|spec| spec.schema.iter().any(|column| column.pii));
                labels
                    .chain(has_pii.then(|| IndexKey::personal(&key.namespace)))
                    .chain(watched.map(|spec| IndexKey::watched(&key.sibling(&spec.store))))
                    .chain(
                        spec.filter_map(|spec| {
                            Some(IndexKey::prefix(&key.namespace, &spec.store, spec.prefix.as_ref()?))
                        }),
                    )
                    .chain(
                        dataset
                            .meta
                            .annotation(annotation::SOURCE)
                            .map(|source| IndexKey::source(&key.namespace, source)),
                    )
                    .collect()
            }
            AnyObject::Transform(transform) => {
                let produced = transform.status.produced.keys().chain(transform.status.checked.keys());
                let produced = produced.map(|dataset| IndexKey::produced(&key.sibling(dataset)));
                let outputs = transform.written_spec().into_iter().flat_map(|spec| &spec.outputs);
                let outputs = outputs.map(|output| IndexKey::output(&key.namespace, output.dataset.as_deref()));
                let options = transform.written_spec().and_then(|spec| spec.cloudquery.as_deref());
                let slot = (transform.written_spec().is_none_or(TransformSpec::replicates))
                    .then(|| IndexKey::slot(&slot_prefix(&source_name(&key.to_string(), options))));
                produced
                    .chain(outputs)
                    .chain(slot)
                    .chain(transform.status.entrypoints.keys().map(|image| IndexKey::image(image)))
                    .collect()
            }
            AnyObject::Store(_) => vec![IndexKey::watcher(&super::watcher_key(key))],
            AnyObject::DataSetGroup(_) => Vec::new(),
        }
    }
}

/// Objects by their ids, and by their index keys.
#[derive(Default)]
pub struct Catalog {
    objects: BTreeMap<Id, AnyObject>,
    index: BTreeSet<(IndexKey, Key)>,
}

impl Catalog {
    /// Returns the object that this one replaces.
    pub fn insert(&mut self, id: Id, object: AnyObject) -> Option<AnyObject> {
        let replaced = self.remove(&id);
        self.index
            .extend(IndexKey::announced_by(&id.key, &object).into_iter().map(|index_key| (index_key, id.key.clone())));
        self.objects.insert(id, object);
        replaced
    }

    /// Gives the object, if it was there.
    pub fn remove(&mut self, id: &Id) -> Option<AnyObject> {
        let object = self.objects.remove(id)?;
        for index_key in IndexKey::announced_by(&id.key, &object) {
            self.index.remove(&(index_key, id.key.clone()));
        }
        Some(object)
    }

    /// Takes a status that the API server has accepted as `resource_version`.
    pub fn set_status(&mut self, id: &Id, status: AnyStatus, resource_version: u64) {
        if let Some(mut object) = self.remove(id) {
            object.set_status(status, resource_version);
            self.insert(id.clone(), object);
        }
    }

    /// An object of any kind.
    pub fn any(&self, id: &Id) -> Option<&AnyObject> {
        self.objects.get(id)
    }

    /// An object of the kind that has this spec.
    pub fn get<S: Spec>(&self, key: &Key) -> Option<&Object<S>> {
        S::downcast(self.objects.get(&Id::new(S::KIND, key))?)
    }

    /// Every object, by kind, namespace and name.
    pub fn iter(&self) -> impl Iterator<Item = (&Id, &AnyObject)> {
        self.objects.iter()
    }

    /// All of that kind, by namespace and name.
    pub fn all<S: Spec>(&self) -> impl Iterator<Item = (&Key, &Object<S>)> {
        let from = self.objects.range(Id::new(S::KIND, &Key::default())..);
        from.map_while(|(id, object)| Some((&id.key, S::downcast(object)?)))
    }

    /// The objects that the index has under this key, in the order of their names.
    pub fn find<S: Spec>(&self, index_key: IndexKey) -> impl Iterator<Item = (&Key, &Object<S>)> + use<'_, S> {
        let entries = self.index.range((index_key, Key::default())..).take_while(move |(found, _)| *found == index_key);
        entries.filter_map(|(_, key)| Some((key, self.get(key)?)))
    }
}

pub fn segments(prefix: &str) -> Vec<&str> {
    prefix.split('/').filter(|it| !["", "."].contains(it)).collect()
}
