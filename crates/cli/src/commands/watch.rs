//! Following one object as it changes.

use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use futures::{StreamExt, stream::BoxStream};
use kube::{
    Api,
    api::{DynamicObject, ListParams, WatchEvent, WatchParams},
};

use crate::client::cluster::explain;

/// How many times in a row the API server may be out of reach, a second apart.
const PATIENCE: u32 = 60;

pub struct Watch {
    api: Api<DynamicObject>,
    name: String,
    uid: Option<String>,
    events: Option<BoxStream<'static, kube::Result<WatchEvent<DynamicObject>>>>,
}

impl Watch {
    pub fn new(api: Api<DynamicObject>, name: &str) -> Watch {
        Watch { api, name: name.into(), uid: None, events: None }
    }

    /// The object as it is now, and on later calls each new state of it. Its deletion is an error.
    pub async fn next(&mut self) -> Result<DynamicObject> {
        if let Some(events) = &mut self.events {
            while let Some(Ok(event)) = events.next().await {
                match event {
                    WatchEvent::Added(object) | WatchEvent::Modified(object) => return Ok(object),
                    WatchEvent::Deleted(_) => bail!("{:?} was deleted", self.name),
                    WatchEvent::Bookmark(_) => {}
                    WatchEvent::Error(_) => break,
                }
            }
        }
        let mut failures = 0;
        loop {
            if self.uid.is_some() {
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            match self.reopen().await {
                Ok(Some(object)) => return Ok(object),
                Ok(None) => bail!("{:?} was deleted", self.name),
                // A restarting API server refuses even its administrator for a moment.
                Err(_) if self.uid.is_some() && failures < PATIENCE => failures += 1,
                Err(error) => return Err(explain(error)),
            }
        }
    }

    async fn reopen(&mut self) -> kube::Result<Option<DynamicObject>> {
        let only_it = format!("metadata.name={}", self.name);
        // An idle object's own version may have expired, and with an old etcd Kubernetes 1.34 refuses a watch from none.
        let (object, version) = match self.api.list(&ListParams::default().fields(&only_it)).await {
            Ok(mut list) => (list.items.pop(), list.metadata.resource_version.unwrap_or_default()),
            Err(kube::Error::Api(status)) if status.code == 403 => (self.api.get_opt(&self.name).await?, String::new()),
            Err(error) => return Err(error),
        };
        let is_the_same = |object: &DynamicObject| self.uid.is_none() || object.metadata.uid == self.uid;
        let Some(object) = object.filter(is_the_same) else { return Ok(None) };
        self.events = Some(self.api.watch(&WatchParams::default().fields(&only_it), &version).await?.boxed());
        self.uid = object.metadata.uid.clone();
        Ok(Some(object))
    }
}

/// Gives `work` until `timeout`, if there is one. `then` says what is left when time runs out.
pub async fn within<T>(timeout: Option<Duration>, then: &str, work: impl Future<Output = Result<T>>) -> Result<T> {
    let Some(timeout) = timeout else { return work.await };
    tokio::time::timeout(timeout, work).await.map_err(|_| anyhow!("gave up waiting after {timeout:?}; {then}"))?
}

/// Prints a line on standard error when it differs from the one before.
#[derive(Default)]
pub struct Progress(String);

impl Progress {
    pub fn show(&mut self, line: String) {
        if line != self.0 {
            eprintln!("{}", super::output::printable(&line));
            self.0 = line;
        }
    }
}
