//! SIGTERM and SIGINT. The runner is PID 1, which has no default action for them.

use std::time::Duration;

use anyhow::{Context, Result};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::watch,
};

/// Less than the 30 seconds after which Kubernetes kills a pod, so that the run can still say why it failed.
const GRACE: Duration = Duration::from_secs(20);

/// Whether a run has been asked to stop.
#[derive(Clone)]
pub struct Stop(watch::Receiver<bool>);

impl Stop {
    /// The error of work that a stop cut short.
    pub const TOO_EARLY: &str = "stopped by a signal before the work was done";

    /// One that SIGTERM or SIGINT requests.
    pub fn on_signal() -> Result<Stop> {
        let listen = |kind| signal(kind).context("cannot listen for signals");
        let (mut terminate, mut interrupt) = (listen(SignalKind::terminate())?, listen(SignalKind::interrupt())?);
        let (sender, stop) = Stop::on_request();
        tokio::spawn(async move {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            tracing::info!("asked to stop");
            sender.send_replace(true);
        });
        Ok(stop)
    }

    /// One that the caller requests, by sending true.
    pub fn on_request() -> (watch::Sender<bool>, Stop) {
        let (sender, receiver) = watch::channel(false);
        (sender, Stop(receiver))
    }

    /// For a caller that ends the work by dropping it.
    pub fn never() -> Stop {
        Stop(watch::channel(false).1)
    }

    /// Whether it has been.
    pub fn is_requested(&self) -> bool {
        *self.0.borrow()
    }

    /// For `work` that ends by itself after a signal. It is abandoned if it does not, as when a server is silent.
    pub async fn with_deadline<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut work = Box::pin(work);
        if let Some(outcome) = self.unless_requested(&mut work).await {
            return outcome;
        }
        tokio::time::timeout(GRACE, work).await.ok().with_context(|| {
            format!("{}, and it is not known whether a commit that was under way took effect", Stop::TOO_EARLY)
        })?
    }

    /// Returns once a signal has come.
    pub async fn requested(&self) {
        if self.0.clone().wait_for(|requested| *requested).await.is_err() {
            std::future::pending().await
        }
    }

    /// Abandons `work` if a signal has come, or comes first.
    pub async fn unless_requested<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.requested() => None,
            result = work => Some(result),
        }
    }
}
