//! Drift: the source inputs that differ from an earlier run's snapshot, or from what its tasks observed.

use std::collections::BTreeMap;
use std::path::Path;

use super::demand::Demand;
use super::observe::Judge;
use super::prepare::{Prepared, scan_sources};
use super::request::Request;
use crate::fingerprint::{Difference, DifferenceKind, Moment, ObservedKind, changed_after};
use crate::graph::{Selection, Task, is_in_bytecode_folder, is_outside};
use crate::runs::{Checkpoints, Record, Run, RunId, Snapshot, SourceDigests};

/// One line for each file; `None` if that run's snapshot is lost.
pub fn drift(prepared: &Prepared, earlier: &Run) -> Option<Vec<String>> {
    let mut changes = declared_drift(prepared, earlier)?;
    let mut observed = observed_drift(prepared, earlier);
    for change in &changes {
        let path = [" changed", " was added", " was removed"]
            .iter()
            .find_map(|it| change.strip_suffix(it));
        observed.remove(path.unwrap_or_default());
    }
    changes.extend(observed.into_values());
    let now = &prepared.context.run;
    if now.params_hash != earlier.params_hash && now.graph_hash == earlier.graph_hash {
        let dropped = earlier.set.iter().filter(|(name, _)| !now.set.contains_key(*name));
        let dropped = dropped.map(|(name, value)| {
            format!("--set {name}={value} was left out (`weaver resume` keeps it)")
        });
        let count = changes.len();
        changes.extend(dropped);
        if changes.len() == count {
            changes.push("a parameter changed".into());
        }
    }
    if now.args != earlier.args && now.targets == earlier.targets {
        changes.push("the arguments changed".into());
    }
    Some(changes)
}

/// The line for each source in the workspace that the run's finished tasks used, and that has changed.
fn observed_drift(prepared: &Prepared, earlier: &Run) -> BTreeMap<String, String> {
    let context = &prepared.context;
    let graph = context.graph;
    let mut changes = BTreeMap::new();
    if !earlier.observe && !graph.tasks.iter().any(Task::may_read_undeclared) {
        return changes;
    }
    let runs: Vec<RunId> =
        context.history.lineage(earlier.lineage).iter().map(|run| run.run_id).collect();
    let checkpoints = Checkpoints::read(context.workspace(), &runs).unwrap_or_default();
    let editors: Vec<&Task> = graph.tasks.iter().filter(|it| it.edits_files()).collect();
    let is_of_source = |Difference { kind, name, .. }: &&Difference| {
        *kind == DifferenceKind::Observed(ObservedKind::Observed)
            && !(is_outside(name.as_bytes()) || name.starts_with("~/") || name.starts_with(".git/"))
            && graph.owner(graph.paths.intern(name), None).is_none()
            && !editors.iter().any(|editor| editor.modifies(name.as_bytes()))
    };
    for checkpoint in checkpoints.iter().filter_map(|last| last.checkpoint()) {
        if let Some(task) = graph.task_or_batch(&checkpoint.node_id)
            && let Some(stored) = checkpoint.entry().and_then(|id| context.cache.lookup(id).hit())
        {
            let differences = Judge::new(context, task, Moment::START).differences(&stored);
            changes.extend(
                differences.iter().filter(is_of_source).map(|it| (it.name.clone(), it.to_string())),
            );
        }
    }
    changes
}

fn declared_drift(prepared: &Prepared, earlier: &Run) -> Option<Vec<String>> {
    let context = &prepared.context;
    let graph = context.graph;
    let id = earlier.snapshot_id?;
    let now = if !earlier.has_same_targets_and_shard(&context.run)
        && let Ok(selection) = Selection::named(graph, &earlier.targets)
    {
        let demand = Demand::of(graph, &selection, &Request::like(earlier));
        SourceDigests::new(&graph.paths, &scan_sources(context, &selection, &demand))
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
