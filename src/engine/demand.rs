//! How much of each selected batch a run needs. One that is no target, and that nothing waits for
//! whole, has only those of its items run that a target names or another task turns out to wait for.

use super::request::Request;
use crate::graph::{Graph, ItemEdges, Selection, Target, TaskId, Wait};

#[derive(Default)]
pub struct Demand {
    pub edges: ItemEdges,
    /// By task: whether it is a batch of which only some items are needed. Empty if none is.
    is_partial: Vec<bool>,
    /// The targets that are items.
    item_targets: Vec<Target>,
}

impl Demand {
    pub fn of(graph: &Graph, selection: &Selection, request: &Request) -> Self {
        // Any task may then be observed, and a shard runs nothing downstream of a batch.
        let are_all_whole = request.observe || request.audit.is_some() || request.shard.is_some();
        let edges = ItemEdges::of(graph, selection, are_all_whole);
        let Some(targets) = &selection.targets else { return Self { edges, ..Self::default() } };

        let mut is_partial: Vec<bool> = graph.tasks.iter().map(|it| it.batch.is_some()).collect();
        let mut item_targets = Vec::new();
        for target in targets {
            match target {
                Target::Task(task) => is_partial[task.index()] = false,
                Target::Items { .. } | Target::Output { .. } => item_targets.push(target.clone()),
            }
        }
        for batch in selection.order.iter().rev().filter_map(|&node| graph.dag.task(node)) {
            let mut readers = graph.dag.successors(batch).filter(|&it| selection.contains(it));
            is_partial[batch.index()] = is_partial[batch.index()]
                && !readers.any(|it| {
                    let reader = graph.dag.task(it);
                    reader.is_none_or(|it| waits_for_whole(&edges, &is_partial, it, batch))
                });
        }
        Self { edges, is_partial, item_targets }
    }

    pub fn is_partial(&self, batch: TaskId) -> bool {
        self.is_partial.get(batch.index()) == Some(&true)
    }

    pub fn targets_in(&self, batch: TaskId) -> impl Iterator<Item = &Target> {
        self.item_targets.iter().filter(move |target| target.task() == batch)
    }

    /// The other batches that must have ended, whole, before this one ends, but not before its items start.
    pub fn awaited_at_end(&self, batch: TaskId) -> impl Iterator<Item = TaskId> {
        let waits = self.edges.partial_waits(batch).iter();
        let at_end =
            waits.filter(move |(_, it)| *it == Wait::ItemsThenWhole && !self.is_partial(batch));
        at_end.map(|&(other, _)| other)
    }
}

fn waits_for_whole(edges: &ItemEdges, is_partial: &[bool], reader: TaskId, batch: TaskId) -> bool {
    match edges.wait(reader, batch) {
        Wait::Whole => true,
        Wait::ItemsThenWhole => !is_partial[reader.index()],
        Wait::Items => false,
    }
}
