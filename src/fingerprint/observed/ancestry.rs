//! Which tasks one depends on, by any chain of edges. Where thousands of tasks follow one barrier, what
//! lies behind that is walked once for them all.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::graph::{Graph, Node, TaskId};

/// A node with this many dependents is a barrier. So is a batch, for its items.
const BARRIER: usize = 64;

/// By barrier, and then by node: whether the barrier is that node or depends on it.
#[derive(Default)]
pub struct Barriers(Mutex<HashMap<Node, Arc<[bool]>>>);

pub(super) struct Ancestors {
    near: HashSet<Node>,
    behind_barriers: Vec<Arc<[bool]>>,
}

impl Ancestors {
    pub fn of(graph: &Graph, task: TaskId, barriers: &Barriers) -> Self {
        let dag = &graph.dag;
        let is_barrier = |node: Node| match node == task.into() {
            true => graph.task(task).batch.is_some(),
            false => dag.successors(node).nth(BARRIER - 1).is_some(),
        };
        let mut ancestors = Self { near: HashSet::new(), behind_barriers: Vec::new() };
        let mut pending = vec![Node::from(task)];
        while let Some(node) = pending.pop() {
            if is_barrier(node) {
                let mut known = barriers.0.lock();
                let behind = known.entry(node).or_insert_with(|| dag.needed_by(&[node]).into());
                ancestors.behind_barriers.push(behind.clone());
            } else {
                pending.extend(dag.needs(node).filter(|&it| ancestors.near.insert(it)));
            }
        }
        ancestors
    }

    /// The answer for the task itself means nothing.
    pub fn contains(&self, other: TaskId) -> bool {
        self.near.contains(&Node::from(other))
            || self.behind_barriers.iter().any(|it| it[other.index()])
    }
}
