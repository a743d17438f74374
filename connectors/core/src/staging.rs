//! Commits that one process can prepare and another finish, for destinations that cannot hold cursors with their rows.

use anyhow::Result;
use async_trait::async_trait;
use serde::{Deserialize, Serialize};

/// What a commit has left to do, in its destination's own terms. Its rows are durable, and do not show. It is stored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Staged(pub String);

/// The engine saves what is staged beside the cursors, and only then commits. If it dies, the next round finishes.
#[async_trait]
pub trait Staging: Send {
    /// After `prepare`: from now on `abort` leaves the prepared rows in place.
    /// None if there is nothing, or if the commit is safe to repeat and may come before the cursors.
    async fn stage(&mut self) -> Result<Option<Staged>>;

    /// Another run has won, so `abort` may remove what was staged.
    async fn unstage(&mut self);

    /// After `begin`: does what is left of a staged commit, which its own process may be doing too. False if some of
    /// its rows are no longer there to be published.
    async fn finish(&mut self, staged: &Staged) -> Result<bool>;
}
