//! What the records of `once` must say after a task has finished or as it starts. At every moment
//! either the task's start record or the record of its success guards it.

use hashbrown::HashMap;

use crate::digest::Digest;
use crate::engine::context::Context;
use crate::engine::finished::Finished;
use crate::engine::keys;
use crate::fingerprint::{Fingerprint, Memo, first_change};
use crate::graph::{Task, TaskId};
use crate::runs::{FileStem, OnceRecord, Origin, Start, Success, Workspace};

/// The tasks with `once` and `modifies` that have finished in this run, each with its key and its
/// inputs as of the last edit that the run has made.
pub type Editors = HashMap<TaskId, Fingerprint>;

pub struct SuccessRecords {
    pub success: Success,
    /// Those of its keys whose copy is not on disk. A crash may have come between two copies.
    pub missing: Vec<Digest>,
    /// A crash came between the record and the checkpoint, which left a start that looks cut off.
    pub has_stale_start: bool,
}

/// `None` for a task without `once`.
pub fn success_records(context: &Context, finished: &Finished) -> Option<SuccessRecords> {
    let task = finished.task;
    let records = &context.records;
    let to_commit =
        finished.to_commit.as_ref().filter(|_| task.options.once && task.batch.is_none())?;
    let memo = Memo { output_hash: finished.passed_on.output_hash, ..finished.memo };
    let (success, missing) = match records.once_record(task, memo.key).intact() {
        Some(earlier) if to_commit.key_at_start.is_none() && earlier.entry == memo.entry => {
            let mut missing = earlier.keys.clone();
            missing.retain(|&key| records.once_record(task, key).intact().is_none());
            (*earlier, missing)
        }
        _ => {
            let before_edits = to_commit.key_at_start.filter(|&before| before != memo.key);
            let origins = to_commit.origins.iter().flat_map(Origin::keys);
            let observed = to_commit.origins.last().and_then(Origin::observed_sources);
            let success = Success {
                observed,
                ..Success::new(&task.name, context.run.run_id, memo, before_edits)
            }
            .with_more_keys(origins);
            let missing = success.keys.clone();
            (success, missing)
        }
    };
    let start = records.markers.start(&task.name).and_then(|marker| marker.intact());
    let has_stale_start = start.is_some_and(|start| start.run_id == success.run_id)
        && !context.workspace().has_checkpoint(&FileStem::of(&task.name), success.run_id);
    Some(SuccessRecords { success, missing, has_stale_start })
}

/// A formatter that follows a version bump changes the bump's key. That is no cause for another
/// bump, so its success is made to hold for the new key too. Returns those keys and their records.
pub fn follow_edits(
    context: &Context,
    editors: &mut Editors,
    finished: &Finished,
) -> Vec<(Digest, Success)> {
    let editor = finished.task;
    let since = finished.effect.since;
    let is_its_edit = |path| editor.modifies(context.graph.paths.bytes(path));
    let mut moved = Vec::new();
    for (&id, then) in editors.iter_mut() {
        let task = context.graph.task(id);
        if let Ok(now) = keys::fingerprint(context, task, since)
            && first_change(&context.inputs, &then.reads, since, is_its_edit).is_none()
            && let OnceRecord::Absent = context.records.once_record(task, now.key)
            && let Some(success) = context.records.once_record(task, then.key).intact()
        {
            moved.push((now.key, success.with_more_keys([now.key])));
            *then = now;
        }
    }
    if editor.options.once
        && editor.item.is_none()
        && editor.batch.is_none()
        && let Ok(now) = keys::fingerprint(context, editor, since)
    {
        editors.insert(editor.id, now);
    }
    moved
}

/// For a task whose start record is about to be replaced by one for `key`. An answer to a doubt is
/// about the key at hand, so a doubt about another key is kept, in the record that is returned.
pub fn doubt_to_keep(context: &Context, task: &Task, key: Digest) -> Option<(Digest, Success)> {
    let start = context.records.markers.start(&task.name)?.intact()?;
    open_doubt(context.workspace(), start).filter(|&(other, _)| other != key)
}

/// The record that must take the place of a start record, if its key has no record of its own yet.
pub fn open_doubt(workspace: &Workspace, start: &Start) -> Option<(Digest, Success)> {
    let key = start.key?;
    let is_open = matches!(OnceRecord::read(workspace, key), OnceRecord::Absent);
    is_open.then(|| (key, Success::started_only(&start.node_id, start.run_id)))
}
