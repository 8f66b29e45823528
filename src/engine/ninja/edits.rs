//! An *editor* is an edge that changes another's file, as `strip` and `patch` do. That is put on record.
//! The owner's result then stays in place, and when the owner makes the file anew, its editors run again.

use super::own_files::{content_at, other_owner, side_files};
use crate::cache::{self, Entry};
use crate::engine::context::Context;
use crate::fingerprint::{Moment, PathState, Recheck, View};
use crate::graph::{PathId, Task};
use crate::runs::Edit;

/// For an edge that has succeeded, with all that it has changed besides its own files.
pub(super) fn note_edits(context: &Context, task: &Task, changed: &[PathId]) {
    let now = Moment::now();
    context.ninja.learn(|learned| learned.due.remove(&*task.name));
    for &path in changed {
        // A declared output that is gone must be made again, whoever removed it.
        let is_lost = context.graph.named_producer(path).is_some()
            && context.inputs.files.modified(path, now).is_none();
        let Some(of_result) = other_owner(context, task, path).filter(|_| !is_lost) else {
            continue;
        };
        let left = content_at(context, path, now);
        context.ninja.learn(|learned| {
            let name = context.graph.paths.text(path).into_owned();
            let earlier = learned.edits.get(&name).filter(|it| it.of_result == of_result);
            let mut editors = earlier.map(|it| it.editors.clone()).unwrap_or_default();
            editors.insert(task.name.to_string());
            let edit = Edit { of_result, left, editors };
            learned.edits.insert(name, edit.clone()) != Some(edit)
        });
    }
}

/// For a command that was not traced: the files of the edges before it that have changed since it started,
/// at this time on the file system's clock.
pub(super) fn changed_upstream(context: &Context, task: &Task, started: i64) -> Vec<PathId> {
    let Context { graph, inputs, .. } = context;
    let now = Moment::now();
    let is_upstream = graph.dag.needed_by(&[task.id]);
    let is_recent = |&path: &PathId| !matches!(inputs.files.stat(path, now), Ok(PathState::File(it)) if !it.has_changed_after(started));
    let mut changed = Vec::new();
    for other in graph.tasks.iter().filter(|it| is_upstream[it.id.index()] && it.id != task.id) {
        let Some(memo) = context.memos.get(&other.name) else { continue };
        let Some(loaded) = memo.observations.and_then(|id| inputs.observations.get(id)) else {
            continue;
        };
        let recent: Vec<PathId> = cache::in_build_folder(inputs, other).filter(is_recent).collect();
        let differs = || {
            cache::hash_outputs(inputs, other, now)
                .is_ok_and(|it| it.digest(inputs, None) != memo.outputs)
        };
        if !recent.is_empty() && differs() {
            changed.extend(recent);
        }
        if side_files(context, &loaded).any(|path| is_recent(&path)) {
            changed.extend(
                Recheck::with(&View::new(inputs, other))
                    .changed_leftovers(&loaded, now)
                    .filter(is_recent),
            );
        }
    }
    changed
}

/// For a new or a restored result: the editors of those of its files that it has made anew are due.
pub fn undo_edits(context: &Context, entry: &Entry) {
    let now = Moment::now();
    for file in &entry.outputs {
        let name = file.path.to_string();
        let Some(left) = context.ninja.learned.lock().edits.get(&name).map(|edit| edit.left) else {
            continue;
        };
        if content_at(context, context.graph.paths.intern(&file.path.0), now) != left {
            context.ninja.learn(|learned| {
                learned
                    .due
                    .extend(learned.edits.remove(&name).into_iter().flat_map(|edit| edit.editors));
                true
            });
        }
    }
}
