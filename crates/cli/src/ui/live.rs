//! Keeping the catalog level with the cluster.

use std::{collections::BTreeSet, pin::pin, time::Duration};

use anyhow::{Result, bail};
use datakit_api::Kind;
use datakit_planner::resolve::{AnyObject, Id};
use futures::{
    StreamExt,
    stream::{BoxStream, SelectAll},
};
use kube::{api::DynamicObject, runtime::watcher};

use super::model::{CLUSTER, Model};
use crate::client::cluster::{self, Cluster};

/// A watch whose packets are dropped looks like one with no news, so the API server is asked whether it is there.
const PROBE_INTERVAL: Duration = Duration::from_secs(3);
const PROBE_TIMEOUT: Duration = Duration::from_secs(8);
/// For each page of a list.
const LIST_TIMEOUT: Duration = Duration::from_secs(30);
/// A watch that has been cut off by itself is replaced soon after this.
const WATCH_SECONDS: u32 = 20;
const RETRY_PAUSE: Duration = Duration::from_secs(3);

/// A kind, in one namespace or in all.
type Scope = (Kind, Option<String>);

enum Change {
    /// All that there is.
    Listed(Vec<(Id, AnyObject)>),
    Applied(Id, AnyObject),
    Deleted(Id),
    Failed(String),
}

enum Stage {
    Listing,
    Watching,
    Failed,
}

/// One for each kind, and one for the Stores of each cell in use.
pub struct Watches {
    cluster: Cluster,
    changes: SelectAll<BoxStream<'static, (Scope, Change)>>,
    /// The namespaces whose Stores are watched. None if all are.
    namespaces: Option<BTreeSet<String>>,
    scopes: Vec<Scope>,
    /// Those that have neither listed nor failed yet.
    unlisted: BTreeSet<Scope>,
}

impl Watches {
    /// Fills the catalog from the first lists.
    pub async fn start(model: &Model, cluster: Cluster, all_namespaces: bool) -> Result<Watches> {
        let namespace = (!all_namespaces).then(|| cluster.namespace.clone());
        let namespaces = namespace.clone().map(|namespace| BTreeSet::from([namespace]));
        let mut watches =
            Watches { cluster, changes: SelectAll::new(), namespaces, scopes: Vec::new(), unlisted: BTreeSet::new() };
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
        let probes = futures::stream::repeat(self.cluster.client.clone()).then(async |client| probe(&client).await);
        let mut probes = pin!(probes);
        loop {
            tokio::select! {
                Some((scope, change)) = self.changes.next() => self.take(model, &scope, change),
                Some(failure) = probes.next() => self.take_probe(model, failure),
            }
        }
    }

    fn take_probe(&mut self, model: &Model, failure: Option<String>) {
        let mut notices = model.notices.borrow_mut();
        if notices.get(CLUSTER) == failure.as_ref() {
            return;
        }
        match failure {
            Some(why) => drop(notices.insert(CLUSTER.into(), why)),
            // The old watches may never hear again. Until the new ones have listed, the page is out of date.
            None => {
                notices.remove(CLUSTER);
                notices.extend(self.scopes.iter().map(|scope| (subject(scope), "listing again".into())));
                self.changes = self.scopes.iter().map(|scope| watch(&self.cluster, scope.clone())).collect();
            }
        }
        model.changed();
    }

    fn add(&mut self, scope: Scope) {
        self.changes.push(watch(&self.cluster, scope.clone()));
        self.scopes.push(scope.clone());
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

/// Why the API server does not answer. A refusal is an answer.
async fn probe(client: &kube::Client) -> Option<String> {
    tokio::time::sleep(PROBE_INTERVAL).await;
    match tokio::time::timeout(PROBE_TIMEOUT, client.apiserver_version()).await {
        Ok(Ok(_)) => None,
        Ok(Err(kube::Error::Api(status))) if status.code < 500 => None,
        Ok(Err(error)) => Some(format!("{:#}", cluster::explain(error))),
        Err(_) => Some(no_answer(PROBE_TIMEOUT)),
    }
}

pub fn no_answer(within: Duration) -> String {
    format!("the API server has not answered in {} s", within.as_secs())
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
        Err(why) => Some(Change::Failed(why)),
    };
    let api = cluster.api(kind, scope.1.as_deref());
    // A watch that resumes says nothing until the next change, so after a failure a new one lists, and that ends the notice.
    let attempts = futures::stream::repeat(api).flat_map(|api| {
        let events = watcher(api, watcher::Config::default().timeout(WATCH_SECONDS)).boxed();
        futures::stream::unfold((events, Stage::Listing), |(mut events, stage)| async move {
            let event = match stage {
                Stage::Failed => {
                    tokio::time::sleep(RETRY_PAUSE).await;
                    return None;
                }
                Stage::Listing => tokio::time::timeout(LIST_TIMEOUT, events.next()).await,
                Stage::Watching => Ok(events.next().await),
            };
            let event = match event {
                Ok(event) => event?.map_err(|error| match error {
                    watcher::Error::InitialListFailed(error) => format!("{:#}", cluster::explain(error)),
                    error => error.to_string(),
                }),
                Err(_) => Err(no_answer(LIST_TIMEOUT)),
            };
            let stage = match &event {
                Err(_) => Stage::Failed,
                Ok(watcher::Event::Init | watcher::Event::InitApply(_)) => Stage::Listing,
                Ok(_) => Stage::Watching,
            };
            Some((event, (events, stage)))
        })
    });
    attempts.filter_map(move |event| std::future::ready(change(event).map(|change| (scope.clone(), change)))).boxed()
}

fn subject((kind, namespace): &Scope) -> String {
    let namespace = namespace.as_deref().filter(|_| kind.is_namespaced());
    namespace.map_or(format!("{kind}s"), |namespace| format!("the {kind}s of {namespace}"))
}

fn apply(model: &Model, scope @ (kind, namespace): &Scope, change: Change) {
    let (mut catalog, mut notices) = (model.catalog.borrow_mut(), model.notices.borrow_mut());
    let namespace = namespace.as_deref().filter(|_| kind.is_namespaced());
    let subject = subject(scope);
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
