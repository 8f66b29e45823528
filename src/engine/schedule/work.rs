//! What the scheduler hands to a thread, and what comes back.

use std::sync::Arc;

use crate::engine::actions::ActionId;
use crate::engine::execute::{Checked, Expanded};
use crate::engine::finished::{Finished, Unfinished};
use crate::graph::Task;
use crate::remote::RemoteError;
use crate::runner::Service;
use crate::runs::{Failure, TimedEvent};

/// Through the callback it sends `SlotFreed` before it returns.
pub type Work<'a, 'c> = Box<dyn FnOnce(&dyn Fn(Done<'c>)) -> Done<'c> + Send + 'a>;

/// What a thread has done. All `Work` ends in one of these but `SlotFreed`.
pub enum Done<'c> {
    Checked(Vec<(ActionId, Result<Checked<'c>, Failure>)>),
    SlotFreed(ActionId),
    Attempted(ActionId, Result<Finished<'c>, Unfinished>),
    ServiceStarted(&'c Task, Result<Arc<Service>, Unfinished>),
    ServiceStopped(&'c Task, Arc<Service>),
    Expanded(ActionId, Result<Expanded<'c>, Failure>),
    Collected(ActionId, Result<Finished<'c>, Unfinished>),
    Committed(Vec<ActionId>, Vec<Finished<'c>>, Result<Vec<TimedEvent>, RemoteError>),
    Uploaded,
    Panicked(Failure),
}
