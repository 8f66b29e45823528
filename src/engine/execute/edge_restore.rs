//! Restores an edge of a Ninja manifest: its outputs, its side files, and what its command printed.

use super::active_run::ActiveRun;
use crate::cache::{Entry, Restore, RestoreError, StoredEntry};
use crate::durable;
use crate::engine::context::Context;
use crate::engine::ninja::edits::undo_edits;
use crate::engine::ninja::learn::learn_inputs;
use crate::engine::ninja::own_files::{check_side_files, claim, stale_side_files};
use crate::engine::ninja::prerequisites;
use crate::fingerprint::Moment;
use crate::graph::{PathId, Task};
use crate::runs::{FileStem, RunDir};

/// Returns the log to show in place of the command's output, relative to the run's folder.
pub fn restore_edge(
    active: &ActiveRun,
    task: &Task,
    stored: &StoredEntry,
) -> Result<Option<String>, RestoreError> {
    let context = active.context;
    let Context { cache, inputs, .. } = context;
    let entry = &stored.entry;
    check_side_files(context, task, entry).map_err(RestoreError::Unusable)?;
    let lost = || RestoreError::Unusable("the cache has lost what its command printed".into());
    let output =
        entry.log.map(|log| cache.read_blob(stored, log.digest).ok_or_else(lost)).transpose()?;
    let stale = stale_side_files(context, task, entry, Moment::now());
    Restore { cache, inputs, stored, is_last_success: false, scratch: &context.workspace().tmp() }
        .overwrite(task)?;
    for path in stale {
        remove_side_file(context, entry, path)?;
    }

    claim(context, task, entry);
    undo_edits(context, entry);
    learn_inputs(context, task, &entry.memo(), || {
        prerequisites::of_result(cache, stored).unwrap_or_default()
    });
    if let Some(build) = &context.request.ninja {
        build.progress.lock().built.insert(task.name.clone());
    }
    let Some(output) = output else { return Ok(None) };
    let log = RunDir::log_name(&FileStem::of(&task.name), 1);
    fs_err::write(context.run_dir().path().join(&log), output)?;
    Ok(Some(log))
}

/// With the folders that it leaves empty, unless the build has a use for them.
fn remove_side_file(context: &Context, entry: &Entry, path: PathId) -> std::io::Result<()> {
    let graph = context.graph;
    durable::remove(graph.paths.path(path))?;
    let is_unused = |&folder: &PathId| {
        folder != PathId::ROOT
            && !graph.holds_outputs(folder)
            && entry.output(graph.paths.bytes(folder)).is_none()
    };
    let mut folders = graph.paths.ancestors(path).skip(1).take_while(is_unused);
    let _ = folders.try_for_each(|folder| std::fs::remove_dir(graph.paths.path(folder)));
    Ok(())
}
