//! Keeping the catalog level with the cluster.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use datakit_api::Kind;
use datakit_planner::resolve::{AnyObject, Id};
use futures::{
    StreamExt,
    stream::{BoxStream, SelectAll},
};
use kube::{api::DynamicObject, runtime::watcher};

use super::model::Model;
use crate::client::cluster::{self, Cluster};

/// A kind, in one namespace or in all.
type Scope = (Kind, Option<String>);

enum Change {
    /// All that there is.
    Listed(Vec<(Id, AnyObject)>),
    Applied(Id, AnyObject),
    Deleted(Id),
    Failed(String),
}

/// One for each kind, and one for the Stores of each cell in use.
pub struct Watches {
    cluster: Cluster,
    changes: SelectAll<BoxStream<'static, (Scope, Change)>>,
    /// The namespaces whose Stores are watched. None if all are.
    namespaces: Option<BTreeSet<String>>,
    /// Those that have neither listed nor failed yet.
    unlisted: BTreeSet<Scope>,
}

impl Watches {
    /// Fills the catalog from the first lists.
    pub async fn start(model: &Model, cluster: Cluster, all_namespaces: bool) -> Result<Watches> {
        let namespace = (!all_namespaces).then(|| cluster.namespace.clone());
        let namespaces = namespace.clone().map(|namespace| BTreeSet::from([namespace]));
        let mut watches = Watches { cluster, changes: SelectAll::new(), namespaces, unlisted: BTreeSet::new() };
        Kind::ALL.into_iter().for_each(|kind| watches.add((kind, namespace.clone())));
        while !watches.unlisted.is_empty()
            && let Some((scope, change)) = watches.changes.next().await
        {
            // Rights in one namespace reach neither Connectors nor a cell, and the page is of use without them.
            let is_needed = scope.0.is_namespaced() && scope.1 == namespace;
            match change {
                Change::Failed(why) if is_needed && watches.unlisted.contains(&scope) => bail!(why),
                change => watches.take(model, &scope, change),
            }
        }
        Ok(watches)
    }

    /// Never returns.
    pub async fn follow(mut self, model: &Model) {
        while let Some((scope, change)) = self.changes.next().await {
            self.take(model, &scope, change);
        }
    }

    fn add(&mut self, scope: Scope) {
        self.changes.push(watch(&self.cluster, scope.clone()));
        self.unlisted.insert(scope);
    }

    fn take(&mut self, model: &Model, scope: &Scope, change: Change) {
        self.unlisted.remove(scope);
        apply(model, scope, change);
        if let Some(watched) = self.namespaces.as_mut().filter(|_| scope.0 == Kind::Transform) {
            let cells = cluster::cell_namespaces(&model.catalog.borrow(), &model.settings);
            let new = Vec::from_iter(cells.into_iter().filter(|cell| watched.insert(cell.clone())));
            new.into_iter().for_each(|cell| self.add((Kind::Store, Some(cell))));
        }
    }
}

fn watch(cluster: &Cluster, scope: Scope) -> BoxStream<'static, (Scope, Change)> {
    let (kind, mut listed) = (scope.0, Vec::new());
    let decode = move |object: DynamicObject| cluster::decode(kind, object).ok();
    let mut change = move |event| match event {
        Ok(watcher::Event::Init) => {
            listed.clear();
            None
        }
        Ok(watcher::Event::InitApply(object)) => {
            listed.extend(decode(object));
            None
        }
        Ok(watcher::Event::InitDone) => Some(Change::Listed(std::mem::take(&mut listed))),
        Ok(watcher::Event::Apply(object)) => decode(object).map(|(id, object)| Change::Applied(id, object)),
        Ok(watcher::Event::Delete(object)) => decode(object).map(|(id, _)| Change::Deleted(id)),
        Err(watcher::Error::InitialListFailed(error)) => Some(Change::Failed(format!("{:#}", cluster::explain(error)))),
        Err(error) => Some(Change::Failed(format!("{error}"))),
    };
    let api = cluster.api(kind, scope.1.as_deref());
    // A watch that resumes says nothing until the next change, so after a failure a new one lists, and that ends the notice.
    let attempts = futures::stream::repeat(api).flat_map(|api| {
        let events = watcher(api, watcher::Config::default()).boxed();
        futures::stream::unfold((events, false), |(mut events, has_failed)| async move {
            if has_failed {
                tokio::time::sleep(std::time::Duration::from_secs(3)).await;
                return None;
            }
            let event = events.next().await?;
            let has_failed = event.is_err();
            Some((event, (events, has_failed)))
        })
    });
    attempts.filter_map(move |event| std::future::ready(change(event).map(|change| (scope.clone(), change)))).boxed()
}

fn apply(model: &Model, (kind, namespace): &Scope, change: Change) {
    let (mut catalog, mut notices) = (model.catalog.borrow_mut(), model.notices.borrow_mut());
    let namespace = namespace.as_deref().filter(|_| kind.is_namespaced());
    let subject = namespace.map_or(format!("{kind}s"), |namespace| format!("the {kind}s of {namespace}"));
    match change {
        Change::Listed(objects) => {
            let in_scope = |id: &&Id| id.kind == *kind && namespace.is_none_or(|wanted| id.key.namespace == wanted);
            let before: Vec<_> = catalog.iter().map(|(id, _)| id).filter(in_scope).cloned().collect();
            before.iter().for_each(|id| drop(catalog.remove(id)));
            objects.into_iter().for_each(|(id, object)| drop(catalog.insert(id, object)));
            notices.remove(&subject);
        }
        Change::Applied(id, object) => drop(catalog.insert(id, object)),
        Change::Deleted(id) => drop(catalog.remove(&id)),
        Change::Failed(why) if notices.get(&subject) == Some(&why) => return,
        Change::Failed(why) => drop(notices.insert(subject, why)),
    }
    model.changed();
}
