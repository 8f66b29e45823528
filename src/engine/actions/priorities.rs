//! The order in which ready actions are started: longest path first. With one slot no order is faster
//! than another, and the file's is kept. A manifest has Ninja's order, by the number of commands on the
//! path: projects with missing edges depend on that.

use super::action::{Action, State};
use crate::engine::context::Context;
use crate::graph::Selection;

/// By node, as `actions` are: the expected length of the longest path from it to the end.
pub fn path_lengths(context: &Context, selection: &Selection, actions: &[Action]) -> Vec<u64> {
    let dag = &context.graph.dag;
    let mut lengths = vec![0; dag.len()];
    let is_ninja = context.graph.ninja.is_some();
    if context.request.jobs > 1 || is_ninja {
        for &node in selection.order.iter().rev() {
            let action = &actions[node.index()];
            let own = match action.kind.task() {
                Some(task) if is_ninja => u64::from(task.command.is_some()),
                Some(task) if action.state == State::Waiting => {
                    context.memos.get(&task.name).map_or(0, |memo| u64::from(memo.millis)) + 1
                }
                _ => 0,
            };
            lengths[node.index()] =
                own + dag.successors(node).map(|it| lengths[it.index()]).max().unwrap_or(0);
        }
    }
    lengths
}
