//! Which tasks one depends on, by any chain of edges. Where thousands of tasks follow one barrier, what
//! lies behind that is walked once for them all.

use std::cell::OnceCell;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::graph::{Graph, Node, PathId, Task, TaskId};

/// A node with this many dependents is a barrier. So is a batch, for its items.
const BARRIER: usize = 64;

/// By barrier, and then by node: whether the barrier is that node or depends on it.
#[derive(Default)]
pub struct Barriers(Mutex<HashMap<Node, Arc<[bool]>>>);

/// What one task or item runs after. Each part is found when it is first asked for.
pub(super) struct Ancestry<'a> {
    graph: &'a Graph,
    task: &'a Task,
    barriers: &'a Barriers,
    tasks: OnceCell<Ancestors>,
    /// By position in the item's own batch.
    items: OnceCell<Vec<bool>>,
}

impl<'a> Ancestry<'a> {
    pub fn new(graph: &'a Graph, task: &'a Task, barriers: &'a Barriers) -> Self {
        Self { graph, task, barriers, tasks: OnceCell::new(), items: OnceCell::new() }
    }

    pub fn has_task(&self, other: TaskId) -> bool {
        let Self { graph, task, barriers, .. } = *self;
        let ancestors = || self.tasks.get_or_init(|| Ancestors::of(graph, task.id, barriers));
        let is_near = task.deps.iter().take(8).any(|&dep| dep == other);
        is_near || (other != task.id && ancestors().contains(other))
    }

    /// Whether an item that it waits for, of its own batch, writes the path.
    pub fn has_item_writing(&self, path: PathId) -> bool {
        let Graph { owners, paths, .. } = self.graph;
        let Some(own) = self.task.item_ref() else { return false };
        let before = self.items.get_or_init(|| owners.items_before(own));
        !before.is_empty()
            && owners.item_writing(paths, path).is_some_and(|writer| {
                writer.batch == own.batch && writer != own && before[writer.position as usize]
            })
    }
}

struct Ancestors {
    near: HashSet<Node>,
    behind_barriers: Vec<Arc<[bool]>>,
}

impl Ancestors {
    fn of(graph: &Graph, task: TaskId, barriers: &Barriers) -> Self {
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
    fn contains(&self, other: TaskId) -> bool {
        self.near.contains(&Node::from(other))
            || self.behind_barriers.iter().any(|it| it[other.index()])
    }
}
