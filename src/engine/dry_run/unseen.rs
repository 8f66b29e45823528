//! Finds what a task reads that a dry run cannot see: the overlay has the digests of the files that
//! would be restored, but neither their content nor the folders that they lie in.

use crate::engine::context::Context;
use crate::graph::{Input, PathId, Task, TaskId};

/// A producer, yet to be restored, of such an input. `is_restoring` is by task.
pub fn unseen_input(context: &Context, task: &Task, is_restoring: &[bool]) -> Option<TaskId> {
    let Context { graph, inputs, .. } = context;
    let is_restoring = |id: &TaskId| is_restoring[id.index()];
    if let Some(edge) = &task.edge {
        let unseen = edge.inputs.iter().filter(|it| !inputs.is_assumed(it.path));
        let dyndep = edge.dyndep.as_ref().filter(|it| !inputs.is_assumed(it.file));
        let dyndep = dyndep.and_then(|it| graph.named_producer(it.file));
        return unseen.filter_map(|it| it.producer).chain(dyndep).find(is_restoring);
    }
    let owner = |path: PathId| graph.owner(path, None).filter(is_restoring);
    // The other items of its own batch count only where it waits for one, and its tree then shows them.
    let producer = |input: &Input| match input {
        Input::Path(path) => owner(*path).filter(|&owner| owner != task.id),
        Input::Tree(tree) => tree.visible.iter().copied().find(is_restoring),
    };
    let is_in_overlay = |input: &&Input| match input {
        Input::Path(path) => inputs.is_assumed(*path),
        Input::Tree(tree) => {
            tree.glob.is_literal() && inputs.is_assumed(graph.paths.intern(tree.glob.base()))
        }
    };
    let options = &task.options;
    let mut parsed = options.env_file.iter().chain(options.keyed_inputs.iter().map(|it| &it.file));
    let axes = task.batch.iter().flat_map(|batch| &batch.axes);
    let lists = axes.filter_map(|axis| axis.input.as_ref());
    parsed.find_map(|file| owner(graph.paths.intern(file))).or_else(|| {
        task.inputs.iter().filter(|it| !is_in_overlay(it)).chain(lists).find_map(producer)
    })
}
