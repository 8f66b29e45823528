//! An edge's inputs as Ninja sees them: a phony one stands for its own inputs, and a source must exist.

use hashbrown::HashSet;

use crate::engine::context::Context;
use crate::fingerprint::Moment;
use crate::graph::{EdgeInput, Graph, PathId, Task};

pub(super) fn direct(task: &Task) -> &[EdgeInput] {
    task.edge.as_ref().map_or(&[], |edge| &edge.inputs)
}

/// The explicit and implicit inputs, each once, and behind a phony one those of that edge. A phony one
/// is itself among them only if it has no inputs, and so stands for a file.
pub(super) fn behind_phonies(graph: &Graph, task: &Task) -> Vec<EdgeInput> {
    let mut found = Vec::new();
    let mut seen = HashSet::new();
    let mut pending: Vec<EdgeInput> = direct(task).iter().rev().copied().collect();
    while let Some(input) = pending.pop() {
        if !seen.insert((input.path, input.producer)) {
            continue;
        }
        let phony = input.producer.map(|id| graph.task(id)).filter(|it| it.command.is_none());
        match phony {
            Some(phony) if !direct(phony).is_empty() && !graph.paths.path(input.path).is_file() => {
            }
            _ => found.push(input),
        }
        pending.extend(phony.into_iter().flat_map(direct).rev());
    }
    found
}

/// In a dry run, a file that will be restored counts.
pub(super) fn exists(context: &Context, path: PathId, since: Moment) -> bool {
    context.inputs.is_assumed(path) || context.inputs.files.modified(path, since).is_some()
}

/// The position among an edge's inputs of one that no edge makes, and that is not there.
pub fn missing_source(context: &Context, task: &Task, since: Moment) -> Option<usize> {
    direct(task)
        .iter()
        .position(|input| input.producer.is_none() && !exists(context, input.path, since))
}

/// The same for an edge that is about to execute, which needs its order-only sources too.
pub fn missing_at_start(context: &Context, task: &Task, since: Moment) -> Option<PathId> {
    let mut order_only = task.edge.iter().flat_map(|edge| &edge.order_only_sources).copied();
    let real = missing_source(context, task, since).map(|position| direct(task)[position].path);
    real.or_else(|| order_only.find(|&path| !exists(context, path, since)))
}

/// In Ninja's words.
pub fn missing_message(path: &str, needed_by: &str) -> String {
    format!("'{path}', needed by '{needed_by}', missing and no known rule to make it")
}
