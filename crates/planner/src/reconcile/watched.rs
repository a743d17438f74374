//! Takes what a Store's watcher has found to a DataSet's revision.

use datakit_api::{
    DataSetSpec, StoreSpec,
    status::{DataSetStatus, Reason, Revision, Truth, WATCHED, WatcherStatus},
};
use jiff::Timestamp;

use crate::resolve::{Catalog, Key, Resolver, watch::check_watch};

pub fn watcher_of<'a>(catalog: &'a Catalog, store: &Key) -> Option<&'a WatcherStatus> {
    catalog.get::<StoreSpec>(store)?.status.watcher.as_deref()
}

/// Counts a token that the DataSet has not counted yet, and sets Watched.
pub(super) fn count_change(
    (catalog, resolver): (&Catalog, &Resolver),
    key: &Key,
    spec: &DataSetSpec,
    (status, conditions): (&mut DataSetStatus, &mut Revision),
    now: Timestamp,
) {
    let Some(watch) = &spec.watch else { return };
    let (store, watcher) = (key.sibling(&spec.store), watcher_of(catalog, &key.sibling(&spec.store)));
    let last = watcher.and_then(|watcher| watcher.datasets.get(key.name.as_str()));
    if let Some(token) = last.and_then(|last| last.token.as_ref()) {
        if status.watch_token.as_deref().unwrap_or_default() != token {
            status.revision += 1;
            (status.last_updated, status.updated_by, status.rows) = (Some(now), Some("watch".into()), None);
        }
        status.watch_token = Some(token.clone());
    }
    let suits = resolver.store(&store).map_err(|fault| fault.at("store", &spec.store));
    let problem =
        watcher.and_then(|it| it.problem.as_ref()).map(|why| format!("the watcher of store {:?}: {why}", spec.store));
    let (truth, reason, message) = match (
        suits.and_then(|store| check_watch(spec, watch, &store.connector.type_)),
        problem.or(last.and_then(|last| last.error.clone())),
    ) {
        (Err(fault), _) => (Truth::False, fault.reason, fault.message),
        (_, Some(error)) => (Truth::False, Reason::WatchFailed, error),
        _ if last.is_none() => (Truth::Unknown, Reason::WatchStarting, "the Store's watcher has not looked yet".into()),
        _ => (
            Truth::True,
            Reason::Watching,
            format!("it is looked at every {}", watch.interval.as_deref().unwrap_or("1m")),
        ),
    };
    conditions.set(WATCHED, truth, reason, &message);
}
