//! The journal: the one writer of a run's records. `writer.rs` has the order in which a task's become
//! durable, `run_record.rs` opens and closes the run, and the other files have what goes into the records.

mod checkpoint;
mod events;
mod markers;
pub mod mirror;
mod once;
mod redo;
mod run_record;
mod writer;

pub use events::Topic;
pub use run_record::Importance;
pub use writer::{FailedAttemptRecords, Journal};
