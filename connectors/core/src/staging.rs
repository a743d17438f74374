//! Commits that one process can prepare and another finish, for destinations that cannot hold cursors with their rows.

use anyhow::Result;
use async_trait::async_trait;

/// The engine saves what is staged beside the cursors, and only then commits. If it dies, the next round finishes.
#[async_trait]
pub trait Staging: Send {
    /// After `prepare`: what the commit has left to do. It is stored. From now on `abort` leaves that in place.
    /// None if there is nothing, or if the commit is safe to repeat and may come before the cursors.
    async fn stage(&mut self) -> Result<Option<String>>;

    /// Another run has won, so `abort` may remove what was staged.
    async fn unstage(&mut self);

    /// After `begin`: does what is left of a staged commit, which its own process may be doing too. False if some of
    /// its rows are no longer there to be published.
    async fn finish(&mut self, staged: &str) -> Result<bool>;
}
