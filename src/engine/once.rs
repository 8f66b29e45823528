//! Tasks with `once`. The record of a success is durable, here and under a run key, before the
//! checkpoint that lets the task's start record go: at every moment one of the two guards it.

use std::io;
use std::path::PathBuf;

use super::Context;
use super::finished::Finished;
use super::recorder::Recorder;
use crate::digest::Digest;
use crate::durable::Commit;
use crate::fingerprint::Memo;
use crate::graph::Task;
use crate::runs::{FileStem, OnceRecord, Record, Success};

impl Context<'_> {
    pub(super) fn once_record(&self, task: &Task, key: Digest) -> OnceRecord {
        if task.options.once { self.workspace().once_record(key) } else { OnceRecord::Absent }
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
    let Some(to_commit) =
        finished.to_commit.as_ref().filter(|_| task.options.once && task.batch.is_none())
    else {
        return Ok(Vec::new());
    };
    let memo = Memo { output_hash: finished.passed.output_hash, ..finished.memo };
    let earlier = context.once_record(task, memo.key).intact();
    let earlier = earlier.filter(|it| to_commit.key_at_start.is_none() && it.entry == memo.entry);
    let is_new = earlier.is_none();
    let success = earlier.map(|earlier| *earlier).unwrap_or_else(|| {
        let mut keys = vec![memo.key];
        keys.extend(to_commit.key_at_start.filter(|&before| before != memo.key));
        Success::new(&task.name, context.run.run_id, keys, memo)
    });

    let mut records = Vec::new();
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
