//! Whose file lies at a task's outputs, as the records tell: the task made it, an attempt may have,
//! or someone else did. Only the first kind is ever deleted.

use std::cell::OnceCell;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use jiff::Timestamp;

use super::context::Context;
use crate::cache::{self, Clearing, Entry, OutputError, OutputsOnDisk, StoredEntry};
use crate::digest::Digest;
use crate::fingerprint::{Memo, Moment, PathState};
use crate::graph::{PathId, Task};
use crate::runs::{PastAttempt, attempt_running_at};

pub struct Ownership<'a> {
    context: &'a Context<'a>,
    task: &'a Task,
    on_disk: &'a OutputsOnDisk,
    memo: Option<Memo>,
    // From the cheapest to the dearest. Each is read only if those before it do not know the file.
    matches_memo: OnceCell<bool>,
    result_of_memo: OnceCell<Option<Box<StoredEntry>>>,
    result_of_checkpoint: OnceCell<Option<Box<StoredEntry>>>,
}

impl<'a> Ownership<'a> {
    pub fn of(context: &'a Context<'a>, task: &'a Task, on_disk: &'a OutputsOnDisk) -> Self {
        Self {
            context,
            task,
            on_disk,
            memo: context.memos.get(&task.name),
            matches_memo: OnceCell::new(),
            result_of_memo: OnceCell::new(),
            result_of_checkpoint: OnceCell::new(),
        }
    }

    /// Whether a result of the task has exactly this file.
    fn is_recorded(&self, path: &[u8], state: &PathState) -> bool {
        let Self { context, memo, .. } = *self;
        let matches_memo = || {
            memo.is_some_and(|it| {
                !it.needs_entry && it.outputs == self.on_disk.digest(&context.inputs, None)
            })
        };
        *self.matches_memo.get_or_init(matches_memo)
            || self.has_result(|result| result.made(path, state))
    }

    /// Whether the task's last success or its last checkpoint has such a result.
    fn has_result(&self, is_wanted: impl Fn(&Entry) -> bool) -> bool {
        let Self { context, task, memo, .. } = *self;
        let read = |id: Option<Digest>| context.cache.lookup(id?).hit();
        let is_one = |result: &Option<Box<StoredEntry>>| {
            result.as_ref().is_some_and(|it| is_wanted(&it.entry))
        };
        is_one(self.result_of_memo.get_or_init(|| read(memo.map(|memo| memo.entry))))
            || is_one(
                self.result_of_checkpoint
                    .get_or_init(|| read(context.history.last_checkpoint(&task.name)?.entry())),
            )
    }

    /// Whether an attempt may have written a file that is not recorded. One whose result is still here has not,
    /// which a change time just after its end could not tell.
    fn is_left_by_attempt(&self, path: PathId) -> bool {
        attempt_at_last_change(self.context, self.task, path).is_some_and(|attempt| {
            !(attempt.succeeded && self.has_result(|result| result.made_by == attempt.run.0))
        })
    }

    /// Files that are not the task's go to `displace_to`, or without that stay.
    pub fn with_clearing<T>(
        &self,
        displace_to: Option<&Path>,
        clear: impl FnOnce(&Clearing) -> T,
    ) -> T {
        clear(&Clearing {
            task: self.task,
            is_recorded: &|path, state| self.is_recorded(path, state),
            is_from_attempt: &|path| self.is_left_by_attempt(path),
            displace_to,
        })
    }
}

/// Refuses an output that someone has made a symlink to a scratch disk. To displace it would send
/// the data to this disk. `wanted` is the result that is about to be restored.
pub fn check_links(
    context: &Context,
    task: &Task,
    wanted: Option<&StoredEntry>,
    since: Moment,
) -> Result<(), OutputError> {
    let paths = &context.graph.paths;
    for (link, state) in cache::outward_links(&context.inputs, task, since)? {
        if context.graph.external_dirs.contains(&link) {
            return Err(OutputError::LeadsNowhere(paths.text(link).into_owned()));
        }
        let on_disk = cache::hash_outputs(&context.inputs, task, since)?;
        let is_own = wanted.is_some_and(|wanted| wanted.entry.made(paths.bytes(link), &state))
            || Ownership::of(context, task, &on_disk).is_recorded(paths.bytes(link), &state)
            || is_from_attempt(context, task, link);
        if !is_own {
            return Err(OutputError::Escapes(paths.text(link).into_owned()));
        }
    }
    Ok(())
}

/// Whether the file last changed while an attempt at the task was running.
pub fn is_from_attempt(context: &Context, task: &Task, path: PathId) -> bool {
    attempt_at_last_change(context, task, path).is_some()
}

fn attempt_at_last_change(context: &Context, task: &Task, path: PathId) -> Option<PastAttempt> {
    let meta = context.graph.paths.path(path).symlink_metadata().ok()?;
    let changed = Timestamp::new(meta.ctime(), meta.ctime_nsec() as i32).ok()?;
    attempt_running_at(context.history, &context.run, &task.name, changed)
}
