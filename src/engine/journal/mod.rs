//! The journal: the one writer of a run's records. `writer.rs` has the order in which they become
//! durable, and the other files what goes into them.

mod checkpoint;
mod events;
mod markers;
pub mod mirror;
mod once;
mod redo;
mod writer;

pub use events::Topic;
pub use writer::{FailedAttemptRecords, Journal, Loss};
