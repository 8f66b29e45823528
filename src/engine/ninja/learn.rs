//! Notes the generated files that an edge has read without running after their edges. The next build
//! orders the two, as Ninja does by its depfiles.

use hashbrown::HashSet;

use super::prerequisites::{self, Prerequisites};
use crate::cache::StoredPath;
use crate::engine::context::Context;
use crate::fingerprint::{Memo, Recheck, View};
use crate::graph::{PathId, Task, TaskId};
use crate::runs::UndeclaredInput;

/// For a new or a restored result. `listed` gives what its depfile had.
pub fn learn_inputs(
    context: &Context,
    task: &Task,
    memo: &Memo,
    listed: impl FnOnce() -> Prerequisites,
) {
    let graph = context.graph;
    let Some(loaded) = memo.observations.and_then(|id| context.inputs.observations.get(id)) else {
        return;
    };
    let before = context.ninja.learned.lock().inputs.get(&*task.name).cloned().unwrap_or_default();
    // The graph has an edge from each of these only because it was learned.
    let producer =
        |input: &UndeclaredInput| graph.named_producer(graph.paths.intern(&input.path.0));
    let learned: HashSet<TaskId> = before.iter().filter_map(producer).collect();
    let view = View::new(&context.inputs, task);
    let is_undeclared = |&(_, writer): &(PathId, TaskId)| {
        writer != task.id && (learned.contains(&writer) || !view.is_after(writer))
    };
    let reads: Vec<(PathId, TaskId)> =
        Recheck::with(&view).generated_reads(&loaded).filter(is_undeclared).collect();
    if reads.is_empty() && before.is_empty() {
        return;
    }
    let listed: HashSet<PathId> =
        listed().iter().map(|name| prerequisites::local(context, name)).collect();
    let input = |&(path, _): &(PathId, TaskId)| UndeclaredInput {
        path: StoredPath(graph.paths.bytes(path).to_vec()),
        listed: listed.contains(&path),
    };
    let now: Vec<UndeclaredInput> = reads.iter().map(input).collect();
    context.ninja.learn(|learned| match now.is_empty() {
        true => learned.inputs.remove(&*task.name).is_some(),
        false => learned.inputs.insert(task.name.to_string(), now.clone()) != Some(now),
    });
}
