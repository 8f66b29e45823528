//! What the scheduler hands to a thread, and what comes back.

use std::sync::Arc;

use crate::engine::actions::ActionId;
use crate::engine::execute::{self, ActiveRun, Checked, Expanded, Grant};
use crate::engine::finished::{Finished, Unfinished};
use crate::engine::upstream::Upstream;
use crate::graph::Task;
use crate::remote::RemoteError;
use crate::remote::Upload;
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
    /// With the upload, if it is to be made again.
    Uploaded(Option<Upload>),
    Panicked(Failure),
}

/// For an action that has been given a slot.
pub fn in_slot<'a, 'c>(
    active: &'a ActiveRun<'c>,
    id: ActionId,
    task: &'c Task,
    upstream: Upstream,
    grant: Grant,
) -> Work<'a, 'c> {
    Box::new(move |report| {
        if task.options.service {
            return Done::ServiceStarted(
                task,
                execute::start_service(active, task, upstream, grant),
            );
        }
        let free_slot = || report(Done::SlotFreed(id));
        Done::Attempted(id, execute::attempt(active, task, upstream, grant, &free_slot))
    })
}

pub fn commit<'a, 'c>(
    active: &'a ActiveRun<'c>,
    ids: Vec<ActionId>,
    mut tasks: Vec<Finished<'c>>,
) -> Work<'a, 'c> {
    Box::new(move |_| {
        let events = execute::commit(active, &mut tasks);
        // What is heavy is freed here, not under the scheduler's lock.
        for finished in &mut tasks {
            finished.to_commit = None;
        }
        Done::Committed(ids, tasks, events)
    })
}
