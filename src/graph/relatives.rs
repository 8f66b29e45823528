//! Which of some chosen tasks lie upstream, or downstream, of each node. Nodes that reach them the same way
//! get the same id, so a question about many nodes is answered once for each id, and not by a search each.

use hashbrown::{HashMap, HashSet};

use super::dag::{Dag, Node};
use super::task_id::TaskId;

/// Equal ids stand for equal sets of tasks. Equal sets mostly have equal ids.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SetId(u32);

pub struct Relatives {
    /// By node, without the node itself.
    of_node: Vec<SetId>,
    /// By id. The first is empty.
    sets: Vec<Set>,
}

#[derive(Default)]
struct Set {
    task: Option<TaskId>,
    subsets: Vec<SetId>,
}

impl Relatives {
    /// `dag` is sorted. Only the edges for which `counts` holds are followed.
    pub fn upstream(
        dag: &Dag,
        is_chosen: impl Fn(TaskId) -> bool,
        counts: impl Fn(Node, Node) -> bool + Copy,
    ) -> Self {
        let before = |node| dag.predecessors(node).filter(move |&other| counts(other, node));
        Self::new(dag, dag.order().iter(), before, is_chosen)
    }

    pub fn downstream(
        dag: &Dag,
        is_chosen: impl Fn(TaskId) -> bool,
        counts: impl Fn(Node, Node) -> bool + Copy,
    ) -> Self {
        let after = |node| dag.successors(node).filter(move |&other| counts(node, other));
        Self::new(dag, dag.order().iter().rev(), after, is_chosen)
    }

    /// In `order`, each node comes after its `neighbours`.
    fn new<'a, N: Iterator<Item = Node>>(
        dag: &Dag,
        order: impl Iterator<Item = &'a Node>,
        neighbours: impl Fn(Node) -> N,
        is_chosen: impl Fn(TaskId) -> bool,
    ) -> Self {
        let mut of_node = vec![SetId::default(); dag.len()];
        let mut with_itself = of_node.clone();
        let mut sets = vec![Set::default()];
        let mut add = |task, subsets| {
            sets.push(Set { task, subsets });
            SetId(sets.len() as u32 - 1)
        };
        let mut unions = HashMap::new();
        for &node in order {
            let mut subsets = Vec::from_iter(neighbours(node).map(|it| with_itself[it.index()]));
            subsets.retain(|&id| id != SetId::default());
            subsets.sort_unstable();
            subsets.dedup();
            let id = match subsets[..] {
                [] => SetId::default(),
                [only] => only,
                _ => *unions.entry(subsets.clone()).or_insert_with(|| add(None, subsets)),
            };
            of_node[node.index()] = id;
            with_itself[node.index()] = match dag.task(node).filter(|&task| is_chosen(task)) {
                Some(task) => add(Some(task), vec![id]),
                None => id,
            };
        }
        Self { of_node, sets }
    }

    pub fn of(&self, task: TaskId) -> SetId {
        self.of_node[task.index()]
    }

    /// Sorted.
    pub fn members(&self, id: SetId) -> Vec<TaskId> {
        let mut members = Vec::new();
        let mut pending = vec![id];
        let mut seen = HashSet::new();
        while let Some(id) = pending.pop() {
            let set = &self.sets[id.0 as usize];
            members.extend(set.task);
            pending.extend(set.subsets.iter().filter(|&&subset| seen.insert(subset)));
        }
        members.sort_unstable();
        members
    }
}
