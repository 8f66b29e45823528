//! The records of runs under `.weaver/`: what was asked, what finished, what failed and why. Each
//! record is one JSON file that is absent or whole; the ledger alone is appended to.

mod check;
mod checkpoint;
mod event;
mod failure;
mod flaky;
mod history;
mod id;
mod ledger;
mod lock;
mod log;
mod markers;
mod names;
mod once;
mod receipt;
mod record;
mod retention;
mod roster;
mod run;
mod snapshot;
mod submission;
mod workspace;

pub use check::{Finding, check};
pub use checkpoint::{Checkpoint, Checkpoints, Kept};
pub use event::{Choice, Counts, Event, Outcome, Stamped, Subject};
pub use failure::{ErrorCode, Failure, FailureClass, RemoteFault};
pub use flaky::FailedAttempt;
pub use history::{History, UnknownRun};
pub use id::RunId;
pub use ledger::{Ledger, read_ledger};
pub use lock::{Lock, LockError};
pub use log::{Log, LogWriter, tail};
pub use markers::{Invalidation, Markers, Start};
pub use names::FileStem;
pub use once::{OnceRecord, Success};
pub use receipt::{AttemptStatus, Receipt};
pub use record::{Record, RecordError, Version};
pub use retention::{Collected, Collection};
pub use roster::Roster;
pub use run::{Mode, Run, Shard, Status};
pub use snapshot::{Snapshot, Sources};
pub use submission::{Executor, Handle, Submission, Submissions, Ticket};
pub use workspace::{RunDir, Workspace};
