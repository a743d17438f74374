//! Leader election through a Lease.
//!
//! Every time here is this process's own monotonic clock, so replicas need not agree on the time of day. A leader
//! checks its deadline before each write, which election libraries for kube do not expose: one that was paused, or cut
//! off from the API server, stops before a standby may start.

use std::{
    cell::{Cell, RefCell},
    time::{Duration, Instant},
};

use backon::Retryable;
use k8s_openapi::{
    api::coordination::v1::{Lease, LeaseSpec},
    apimachinery::pkg::apis::meta::v1::MicroTime,
};
use kube::{
    Api, Client,
    api::{ObjectMeta, PostParams},
};
use tokio::time::{sleep, timeout};

/// A standby takes a lease that it has seen unchanged for this long.
const DURATION: Duration = Duration::from_secs(10);
/// A leader writes for this long after it asked for its last successful renewal.
const AUTHORITY: Duration = Duration::from_secs(8);
const RENEW_EVERY: Duration = Duration::from_secs(2);
const RETRY_EVERY: Duration = Duration::from_millis(500);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(4);

pub struct Elector {
    api: Api<Lease>,
    name: String,
    identity: String,
    deadline: Cell<Instant>,
    /// The version of another replica's lease, and since when it has been that.
    observed: RefCell<Option<(Option<String>, Instant)>>,
}

impl Elector {
    pub fn new(client: Client, namespace: &str, name: &str, identity: &str) -> Elector {
        let api = Api::namespaced(client, namespace);
        Elector {
            api,
            name: name.into(),
            identity: identity.into(),
            deadline: Cell::new(Instant::now()),
            observed: RefCell::default(),
        }
    }

    pub fn is_held(&self) -> bool {
        Instant::now() < self.deadline.get()
    }

    /// Returns once this replica leads.
    pub async fn acquire(&self, held_by_another: impl Fn()) {
        loop {
            match self.attempt().await {
                Some(true) => return,
                Some(false) => held_by_another(),
                None => {}
            }
            sleep(RETRY_EVERY * 2).await;
        }
    }

    /// Renews the lease, and returns once it is lost.
    pub async fn keep(&self) {
        let renewals = async {
            let mut renewed = Some(true);
            while renewed != Some(false) {
                sleep(if renewed.is_some() { RENEW_EVERY } else { RETRY_EVERY }).await;
                renewed = self.attempt().await;
            }
        };
        let expiry = async {
            while self.is_held() {
                tokio::time::sleep_until(self.deadline.get().into()).await;
            }
        };
        tokio::select! { biased; () = expiry => {}, () = renewals => {} }
        self.deadline.set(Instant::now());
    }

    /// Lets a standby take over at once.
    pub async fn release(&self) {
        self.deadline.set(Instant::now());
        let vacate = || async {
            let mut lease = self.api.get(&self.name).await?;
            if lease.spec.get_or_insert_default().holder_identity.take().as_ref() != Some(&self.identity) {
                return Ok(());
            }
            self.api.replace(&self.name, &PostParams::default(), &lease).await.map(drop)
        };
        // A renewal that was given up on may land meanwhile.
        let is_conflict = |error: &kube::Error| matches!(error, kube::Error::Api(status) if status.code == 409);
        let release = vacate.retry(std::iter::repeat(Duration::ZERO)).when(is_conflict);
        if !matches!(timeout(REQUEST_TIMEOUT, release).await, Ok(Ok(()))) {
            tracing::warn!("could not release the lease; it will expire");
        }
    }

    /// Whether this replica holds the lease now, if that could be found out.
    async fn attempt(&self) -> Option<bool> {
        match timeout(REQUEST_TIMEOUT, self.take_or_renew()).await {
            Ok(Ok(is_held)) => return Some(is_held),
            Ok(Err(error)) => tracing::warn!(%error, "cannot take or renew the lease"),
            Err(_) => tracing::warn!("the request for the lease timed out"),
        }
        None
    }

    async fn take_or_renew(&self) -> kube::Result<bool> {
        let existing = self.api.get_opt(&self.name).await?;
        let old = existing.as_ref().and_then(|lease| lease.spec.clone()).unwrap_or_default();
        let holder = old.holder_identity.as_deref().filter(|holder| !holder.is_empty());
        let is_ours = holder == Some(&self.identity);
        // A lease that was deleted under its holder is waited out like any other.
        let may_be_held = !is_ours && (holder.is_some() || (existing.is_none() && self.observed.borrow().is_some()));
        if may_be_held && !self.has_expired(existing.as_ref()) {
            return Ok(false);
        }
        let (asked_at, now) = (Instant::now(), MicroTime(k8s_openapi::jiff::Timestamp::now()));
        let spec = LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: Some(DURATION.as_secs() as i32),
            acquire_time: old.acquire_time.clone().filter(|_| is_ours).or(Some(now.clone())),
            renew_time: Some(now),
            lease_transitions: Some(old.lease_transitions.unwrap_or(0) + i32::from(!is_ours)),
            ..LeaseSpec::default()
        };
        match existing {
            Some(lease) => {
                self.api.replace(&self.name, &PostParams::default(), &Lease { spec: Some(spec), ..lease }).await?
            }
            None => {
                let metadata = ObjectMeta { name: Some(self.name.clone()), ..ObjectMeta::default() };
                self.api.create(&PostParams::default(), &Lease { metadata, spec: Some(spec) }).await?
            }
        };
        self.observed.take();
        self.deadline.set(asked_at + AUTHORITY);
        Ok(true)
    }

    fn has_expired(&self, lease: Option<&Lease>) -> bool {
        let version = lease.and_then(|lease| lease.metadata.resource_version.clone());
        let mut observed = self.observed.borrow_mut();
        observed.take_if(|(seen, _)| *seen != version);
        observed.get_or_insert((version, Instant::now())).1.elapsed() >= DURATION
    }
}
