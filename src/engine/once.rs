//! Tasks with `once`. The record of a success is durable, here and under a run key, before the
//! checkpoint that lets the task's start record go: at every moment one of the two guards it.

use std::io;
use std::path::PathBuf;

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::Context;
use super::finished::Finished;
use super::recorder::{Recorder, Topic};
use crate::digest::Digest;
use crate::durable::Commit;
use crate::fingerprint::{Fingerprint, Memo, Moment};
use crate::graph::{Task, TaskId};
use crate::resume::Doubt;
use crate::runs::{FileStem, OnceRecord, Record, RunId, Success};

/// The tasks with `once` and `modifies` that have finished in this run.
#[derive(Default)]
pub struct OnceEditors {
    /// Each with its key and its inputs, as of the last edit that the run has made.
    finished: Mutex<HashMap<TaskId, Fingerprint>>,
    /// Those whose success holds although its edits are not here, with the run of that success.
    lacking_edits: Mutex<HashMap<TaskId, RunId>>,
}

impl Context<'_> {
    pub(super) fn once_record(&self, task: &Task, key: Digest) -> OnceRecord {
        if task.options.once { self.workspace().once_record(key) } else { OnceRecord::Absent }
    }

    /// For a task that is answered by its success for `key`.
    pub(super) fn note_missing_edits(&self, task: &Task, key: Digest) {
        let success = task.edits_files().then(|| self.once_record(task, key).intact()).flatten();
        if let Some(success) = success.filter(|success| success.before_edits == Some(key)) {
            self.once_editors.lacking_edits.lock().insert(task.id, success.run_id);
        }
    }

    /// The doubts that come of the records of `once`. `key` is `None` if it cannot be known yet.
    pub(super) fn doubt_from_once(&self, task: &Task, key: Option<Digest>) -> Option<Doubt> {
        let key = key?;
        let doubt_of = |record, of_success: fn(RunId) -> Doubt| {
            let (doubt, run) = match record {
                OnceRecord::Absent => return None,
                OnceRecord::Damaged => (Doubt::Unreadable, None),
                OnceRecord::Started(run) => (Doubt::Started(run), Some(run)),
                OnceRecord::Intact(success) => (of_success(success.run_id), Some(success.run_id)),
            };
            (!self.is_invalidated(task, run)).then_some(doubt)
        };
        let of_origin = || {
            let fingerprint = task.options.once.then(|| self.fingerprint(task, Moment::START))?;
            let origin = self.origin(task, &fingerprint.ok()?)?;
            doubt_of(self.once_record(task, origin), Doubt::SameOrigin)
        };
        let of_missing_edits = || {
            let lacking = self.once_editors.lacking_edits.lock();
            let may_harm = !task.options.idempotent && !lacking.is_empty();
            let upstream = may_harm.then(|| self.graph.dag.upstream_of(&[task.id]))?;
            let upstream = lacking.iter().filter(|(id, _)| upstream[id.index()] && **id != task.id);
            upstream.map(|(_, &run)| run).max().map(Doubt::EditsMissing)
        };
        doubt_of(self.once_record(task, key), Doubt::Finished)
            .or_else(of_origin)
            .or_else(of_missing_edits)
    }
}

/// For a task whose start record is about to be replaced by one for `key`. An answer to a doubt is
/// about the key at hand, so the doubt about another key is kept, in the record that is returned.
pub fn keep_doubt(
    context: &Context,
    recorder: &Recorder,
    (task, key): (&Task, Digest),
    commit: &mut Commit,
) -> io::Result<Option<PathBuf>> {
    let workspace = context.workspace();
    let Some(Some(start)) = context.markers.start(&task.name) else { return Ok(None) };
    let is_open = |&other: &Digest| {
        other != key && matches!(context.once_record(task, other), OnceRecord::Absent)
    };
    let Some(other) = start.key.filter(is_open) else { return Ok(None) };
    let path = workspace.success_path(other);
    recorder.prepare_markers(&workspace.successes())?;
    commit.put(&path, &Success::unproven(&task.name, start.run_id).encode())?;
    Ok(Some(path))
}

/// Adds the records that a finished task lacks to a commit. Returns the files that a run key is to
/// have as they are afterwards.
pub fn add_records(
    context: &Context,
    recorder: &Recorder,
    finished: &Finished,
    commit: &mut Commit,
) -> io::Result<Vec<PathBuf>> {
    let (task, workspace) = (finished.task, context.workspace());
    let mut records = follow_edits(context, finished, commit)?;
    let Some(to_commit) =
        finished.to_commit.as_ref().filter(|_| task.options.once && task.batch.is_none())
    else {
        return Ok(records);
    };
    if let Some(run) = context.once_editors.lacking_edits.lock().get(&task.id) {
        let name = context.family(task);
        recorder.warn_once_of(name, Topic::MissingEdits, format!("`{name}` has `once` and edited its files in run {run}, but here they are as before that; bring the edits here, or repeat them with `weaver retry`"))?;
    }
    let memo = Memo { output_hash: finished.passed.output_hash, ..finished.memo };
    let earlier = context.once_record(task, memo.key).intact();
    let earlier = earlier.filter(|it| to_commit.key_at_start.is_none() && it.entry == memo.entry);
    let is_new = earlier.is_none();
    let success = earlier.map(|earlier| *earlier).unwrap_or_else(|| {
        let before_edits = to_commit.key_at_start.filter(|&before| before != memo.key);
        Success::new(&task.name, context.run.run_id, memo, before_edits)
            .also_for(to_commit.origins.iter().copied())
    });
    for &key in &success.keys {
        // A crash may have come between the two copies.
        if is_new || context.once_record(task, key).intact().is_none() {
            recorder.prepare_markers(&workspace.successes())?;
            commit.put(&workspace.success_path(key), &success.encode())?;
        }
        records.push(workspace.success_path(key));
    }
    // Or between the record and the checkpoint, which leaves a start that looks cut off.
    let start = context.markers.start(&task.name).and_then(Option::as_ref);
    if start.is_some_and(|start| start.run_id == success.run_id)
        && !workspace.has_finished(&FileStem::of(&task.name), success.run_id)
    {
        commit.barrier();
        commit.remove(workspace.start_path(&task.name));
        records.push(workspace.start_path(&task.name));
    }
    Ok(records)
}

/// A formatter that follows a version bump changes the bump's key. That is no cause for another
/// bump, so its success is made to hold for the new key too.
fn follow_edits(
    context: &Context,
    finished: &Finished,
    commit: &mut Commit,
) -> io::Result<Vec<PathBuf>> {
    let (editor, mut records) = (finished.task, Vec::new());
    if !editor.edits_files() {
        return Ok(records);
    }
    let (mut earlier, since) = (context.once_editors.finished.lock(), finished.effect.since);
    for (&id, then) in earlier.iter_mut() {
        let task = context.graph.task(id);
        let is_its_edit = |path| editor.modifies(context.graph.paths.bytes(path));
        if let Ok(now) = context.fingerprint(task, since)
            && context.inputs.first_change(&then.reads, since, is_its_edit).is_none()
            && let OnceRecord::Absent = context.once_record(task, now.key)
            && let Some(success) = context.once_record(task, then.key).intact()
        {
            let path = context.workspace().success_path(now.key);
            commit.put(&path, &success.also_for([now.key]).encode())?;
            records.push(path);
            *then = now;
        }
    }
    if editor.options.once && editor.item.is_none() && editor.batch.is_none() {
        earlier.extend(context.fingerprint(editor, since).ok().map(|now| (editor.id, now)));
    }
    Ok(records)
}
