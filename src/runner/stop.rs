//! SIGTERM and SIGINT. The runner is PID 1, which has no default action for them.

use anyhow::{Context, Result};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::watch,
};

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
        let (sender, receiver) = watch::channel(false);
        tokio::spawn(async move {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            tracing::info!("asked to stop");
            sender.send_replace(true);
        });
        Ok(Stop(receiver))
    }

    /// For a caller that ends the work by dropping it.
    pub fn never() -> Stop {
        Stop(watch::channel(false).1)
    }

    /// Whether it has been.
    pub fn is_requested(&self) -> bool {
        *self.0.borrow()
    }

    /// Abandons `work` if a signal has come, or comes first.
    pub async fn unless_requested<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let mut receiver = self.0.clone();
        tokio::select! {
            biased;
            Ok(_) = receiver.wait_for(|requested| *requested) => None,
            result = work => Some(result),
        }
    }
}
