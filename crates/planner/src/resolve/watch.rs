//! A Store's watcher: which DataSets it looks at, and the name that its Jobs go by.

use datakit_api::{
    DataSetSpec, TransformSpec, Watch,
    status::{Fault, Reason},
};
use datakit_spec::{Holds, titles_of};

use super::{IndexKey, Key, Object, Resolver};

impl<'a> Resolver<'a> {
    /// Whether any Transform, Ready or not, would take up this replication slot.
    pub fn is_slot_claimed(&self, slot: &str) -> bool {
        let mut prefixes = slot.match_indices('_').map(|(at, _)| &slot[..=at]);
        prefixes.any(|prefix| self.find::<TransformSpec>(IndexKey::slot(prefix)).next().is_some())
    }

    /// Those whose `watch` suits the Store, by name.
    pub fn watched(&self, store: &Key, type_: &str) -> Vec<(&'a Key, &'a Object<DataSetSpec>, &'a DataSetSpec)> {
        let found = self.find::<DataSetSpec>(IndexKey::watched(store));
        let valid = found.filter_map(|(key, dataset)| Some((key, dataset, dataset.spec.as_ref().ok()?)));
        let is_watched = |key: &Key, spec: &DataSetSpec| {
            key.sibling(&spec.store) == *store
                && spec.watch.as_ref().is_some_and(|it| check_watch(spec, it, type_).is_ok())
        };
        valid.filter(|(key, _, spec)| is_watched(key, spec)).collect()
    }
}

/// Whether a Store whose Connector has `type_` can be watched as the DataSet asks.
pub fn check_watch(spec: &DataSetSpec, watch: &Watch, type_: &str) -> Result<(), Fault> {
    let message = match datakit_spec::describe(type_) {
        None => format!("spec.watch: a Store of type {type_} cannot be watched; remove it, and use kubectl dk signal"),
        Some(store) if watch.query.is_some() && !store.watches_by_query => {
            format!("spec.watch.query: its Store is not {}; remove it", titles_of(|it| it.watches_by_query))
        }
        Some(store) if watch.marker.is_some() && store.holds != Holds::Files => {
            "spec.watch.marker: its Store holds no files; remove it".into()
        }
        Some(store) if store.holds == Holds::Tables && spec.table.is_none() && watch.query.is_none() => {
            "spec.watch: its Store is a database; set spec.table".into()
        }
        Some(store) if store.holds == Holds::Topics && spec.topic.is_none() => {
            format!("spec.watch: its Store is {}; set spec.topic", store.title)
        }
        Some(_) => return Ok(()),
    };
    Err(Fault::new(Reason::InvalidSpec, message))
}
