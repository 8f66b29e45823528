//! Drift: the source inputs that differ from those of an earlier run's snapshot.

use std::path::Path;

use super::prepare::{Prepared, scan_sources};
use crate::fingerprint::changed_after;
use crate::graph::{Task, is_in_bytecode_folder};
use crate::runs::{Record, Run, Snapshot, SourceDigests};

/// One line for each file; `None` if that run's snapshot is lost.
pub fn drift(prepared: &Prepared, earlier: &Run) -> Option<Vec<String>> {
    let context = &prepared.context;
    let graph = context.graph;
    let id = earlier.snapshot_id?;
    let now = if !earlier.has_same_targets_and_shard(&context.run)
        && let Ok(selection) = graph.select(&earlier.targets)
    {
        SourceDigests::new(&graph.paths, &scan_sources(context, &selection))
    } else {
        SourceDigests::new(&graph.paths, &prepared.sources)
    };
    if now.id() == id {
        return Some(Vec::new());
    }
    let snapshot = Snapshot::read(&context.workspace().snapshot(id)).ok()??;
    let editors: Vec<&Task> = graph.tasks.iter().filter(|it| it.edits_files()).collect();
    let is_that_runs_own_edit = |path: &str| {
        let present = Path::new(path).ancestors().find(|it| it.symlink_metadata().is_ok());
        editors.iter().any(|editor| editor.modifies(path.as_bytes()))
            && earlier
                .end_time
                .is_some_and(|end| !changed_after(present.unwrap_or(Path::new(".")), end))
    };
    // A snapshot from under key schema 1 has bytecode in it.
    let is_drift =
        |path: &str| !is_in_bytecode_folder(path.as_bytes()) && !is_that_runs_own_edit(path);
    Some(now.drift_from(&snapshot.sources(id)?, is_drift))
}
