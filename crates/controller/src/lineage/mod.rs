//! OpenLineage events. Nothing here can hold up a run: events go into a bounded queue, and are sent from there.

mod event;
mod naming;
mod sender;
mod tracker;

pub use sender::{Counts, Sender};
pub use tracker::Tracker;
