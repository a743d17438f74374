//! A fault at one call, among all that are made to the Stores of a run.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Result, bail};
use tokio::sync::Notify;

/// What goes wrong.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The call fails, and has no effect.
    Refused,
    /// It takes effect, and its answer is lost.
    Unanswered,
    /// The process dies before it. It never returns, and whoever runs the engine is to drop that.
    Death,
}

/// Clones share one count of calls.
#[derive(Clone, Default)]
pub struct Faults {
    state: Arc<Mutex<State>>,
    death: Arc<Notify>,
}

#[derive(Default)]
struct State {
    planned: Option<(usize, Fault)>,
    calls: Vec<&'static str>,
}

impl Faults {
    /// Counts calls from 0 again.
    pub fn plan(&self, fault: Option<(usize, Fault)>) {
        *self.state.lock().unwrap_or_else(PoisonError::into_inner) = State { planned: fault, calls: Vec::new() };
    }

    /// The names of those made since.
    pub fn calls(&self) -> Vec<&'static str> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner).calls.clone()
    }

    /// Returns when the process is to die.
    pub async fn death(&self) {
        self.death.notified().await;
    }

    pub(super) async fn call<T>(&self, name: &'static str, effect: impl FnOnce() -> Result<T>) -> Result<T> {
        // As a server's answer would, this lets the caller's other work go first.
        tokio::task::yield_now().await;
        let fault = {
            let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
            state.calls.push(name);
            state.planned.filter(|(number, _)| number + 1 == state.calls.len()).map(|(_, fault)| fault)
        };
        match fault {
            None => effect(),
            Some(Fault::Refused) => bail!("{name} was refused"),
            Some(Fault::Unanswered) => effect().and_then(|_| bail!("{name} was not answered")),
            Some(Fault::Death) => {
                self.death.notify_one();
                std::future::pending().await
            }
        }
    }
}
