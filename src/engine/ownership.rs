//! Whose file lies at a task's outputs, as the records tell: the task made it, an attempt may have,
//! or someone else did. Only the first kind is ever deleted.

use std::cell::OnceCell;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use jiff::Timestamp;

use super::context::Context;
use crate::cache::{self, Clearing, OutputError, OutputsOnDisk, StoredEntry};
use crate::digest::Digest;
use crate::fingerprint::{Memo, Moment, PathState};
use crate::graph::{PathId, Task};
use crate::runs::{RunId, attempt_running_at};

pub struct OutputOwnership<'a> {
    context: &'a Context<'a>,
    task: &'a Task,
    on_disk: &'a OutputsOnDisk,
    memo: Option<Memo>,
    // From the cheapest to the dearest. Each is read only if those before it do not know the file.
    matches_memo: OnceCell<bool>,
    result_of_memo: OnceCell<Option<Box<StoredEntry>>>,
    result_of_checkpoint: OnceCell<Option<Box<StoredEntry>>>,
}

impl<'a> OutputOwnership<'a> {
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
        let Self { context, task, memo, .. } = *self;
        let matches_memo = || {
            memo.is_some_and(|it| {
                !it.needs_entry && it.outputs == self.on_disk.digest(&context.inputs, None)
            })
        };
        let read = |id: Option<Digest>| context.cache.lookup(id?).hit();
        let has = |result: &Option<Box<StoredEntry>>| {
            result.as_ref().is_some_and(|it| it.entry.made(path, state))
        };
        *self.matches_memo.get_or_init(matches_memo)
            || has(self.result_of_memo.get_or_init(|| read(memo.map(|memo| memo.entry))))
            || has(self
                .result_of_checkpoint
                .get_or_init(|| read(context.history.last_checkpoint(&task.name)?.entry())))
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
            is_from_attempt: &|path| is_from_attempt(self.context, self.task, path),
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
            || OutputOwnership::of(context, task, &on_disk).is_recorded(paths.bytes(link), &state)
            || is_from_attempt(context, task, link);
        if !is_own {
            return Err(OutputError::Escapes(paths.text(link).into_owned()));
        }
    }
    Ok(())
}

/// Whether an attempt at the task may have written the file, as it was running when the file last
/// changed. A change time cannot tell its last write from someone else's just after it, so the
/// attempt's result decides if there is one.
pub fn is_from_attempt(context: &Context, task: &Task, path: PathId) -> bool {
    let paths = &context.graph.paths;
    let Ok(meta) = paths.path(path).symlink_metadata() else { return false };
    let Ok(changed) = Timestamp::new(meta.ctime(), meta.ctime_nsec() as i32) else { return false };
    let Some(attempt) = attempt_running_at(context.history, &context.run, &task.name, changed)
    else {
        return false;
    };
    let result = attempt.succeeded.then(|| result_made_in(context, task, attempt.run)).flatten();
    result.is_none_or(|result| {
        let state = context.inputs.files.hash(path, Moment::now());
        state.is_ok_and(|state| result.entry.made(paths.bytes(path), &state))
    })
}

fn result_made_in(context: &Context, task: &Task, run: RunId) -> Option<Box<StoredEntry>> {
    let id = context.history.checkpoint_as_of(&task.name, run)?.entry()?;
    context.cache.lookup(id).hit().filter(|result| result.entry.made_by == run.0)
}
