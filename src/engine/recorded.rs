//! What `--in-doubt skip` takes for a task's result, where the doubt is about a success that is on record.

use super::context::Context;
use super::keys;
use super::origin::origin;
use crate::cache::StoredEntry;
use crate::fingerprint::Moment;
use crate::graph::Task;
use crate::resume::Doubt;

/// `None` if the task is not known to have succeeded, or the cache has lost that result.
pub fn recorded_result(context: &Context, task: &Task, doubt: Doubt) -> Option<Box<StoredEntry>> {
    match doubt {
        Doubt::SameOrigin(_) => {
            let fingerprint = keys::fingerprint(context, task, Moment::START).ok()?;
            let origin = origin(context, task, &fingerprint)?;
            let success = origin.record(|key| context.records.once_record(task, key)).intact()?;
            context.cache.lookup(success.entry).hit()
        }
        Doubt::Finished(run) => context.last_success(task).filter(|it| it.entry.made_by == run.0),
        Doubt::Started(_) | Doubt::Replaced(_) | Doubt::EditsMissing(_) | Doubt::Unreadable => None,
    }
}
