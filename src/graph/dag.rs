//! The edges. Besides one node a task there are junctions: many producers joined to many readers
//! of one glob through a single node, so that the edges number their sum, not their product.

use petgraph::Direction::{self, Incoming, Outgoing};
use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::visit::EdgeRef;

use super::task_id::TaskId;

/// A task or a junction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Node(NodeIndex);

impl Node {
    pub fn index(self) -> usize {
        self.0.index()
    }
}

impl From<TaskId> for Node {
    fn from(id: TaskId) -> Self {
        Self(NodeIndex::new(id.index()))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Edge {
    /// The later node runs after the earlier one, and selecting it selects the earlier one too.
    Dependency,
    /// The later node runs after the earlier one if both are selected. Unlike Ninja's order-only
    /// dependency, it selects nothing.
    OrderingOnly,
}

/// Tasks of which each runs after the next, and the last after the first.
pub struct Cycle(pub Vec<TaskId>);

impl Cycle {
    /// As a path, `a -> b -> a`, without the middle of a long one.
    pub fn text<'n>(&self, name: impl Fn(TaskId) -> &'n str) -> String {
        let mut names: Vec<&str> = self.0.iter().chain(&self.0[..1]).map(|&id| name(id)).collect();
        if names.len() > 40 {
            names.splice(20..names.len() - 19, ["…"]);
        }
        format!("dependency cycle: {}", names.join(" -> "))
    }
}

#[derive(Clone)]
pub struct Dag {
    edges: DiGraph<(), Edge>,
    /// The nodes with a lower index are tasks, and the others junctions.
    task_count: usize,
    /// Topological, as of the last [`Self::sort`].
    order: Vec<Node>,
    /// By node: the length of the longest path to it.
    depths: Vec<u32>,
}

impl Dag {
    pub fn new(task_count: usize) -> Self {
        let mut edges = DiGraph::with_capacity(task_count, task_count);
        for _ in 0..task_count {
            edges.add_node(());
        }
        Self { edges, task_count, order: Vec::new(), depths: Vec::new() }
    }

    /// `to` depends on `from`.
    pub fn add_dependency(&mut self, from: impl Into<Node>, to: impl Into<Node>) {
        self.edges.add_edge(from.into().0, to.into().0, Edge::Dependency);
    }

    /// `to` runs after `from` if both are in the run.
    pub fn add_ordering(&mut self, from: TaskId, to: TaskId) {
        self.edges.add_edge(Node::from(from).0, Node::from(to).0, Edge::OrderingOnly);
    }

    /// Every reader depends on every producer.
    pub fn add_junction(&mut self, producers: &[TaskId], readers: &[TaskId]) {
        if producers.is_empty() {
            return;
        }
        let junction = self.join(producers.iter().map(|&producer| producer.into()));
        for &reader in readers {
            self.add_dependency(junction, reader);
        }
    }

    /// Adds a junction that depends on these nodes.
    pub fn join(&mut self, nodes: impl IntoIterator<Item = Node>) -> Node {
        let junction = Node(self.edges.add_node(()));
        for node in nodes {
            self.add_dependency(node, junction);
        }
        junction
    }

    /// Sorts the nodes topologically, by Kahn's algorithm.
    pub fn sort(&mut self) -> Result<(), Cycle> {
        let mut waiting: Vec<usize> =
            self.nodes().map(|node| self.predecessors(node).count()).collect();
        let mut order: Vec<Node> = self.nodes().filter(|n| waiting[n.index()] == 0).collect();
        let mut depths = vec![0; self.len()];
        let mut next = 0;
        while let Some(&node) = order.get(next) {
            next += 1;
            for successor in self.successors(node) {
                waiting[successor.index()] -= 1;
                if waiting[successor.index()] == 0 {
                    depths[successor.index()] = depths[node.index()] + 1;
                    order.push(successor);
                }
            }
        }
        self.order = order;
        self.depths = depths;
        match self.find_cycle(|node| waiting[node.index()] > 0) {
            Some(cycle) => Err(cycle),
            None => Ok(()),
        }
    }

    /// Every unsorted node has an unsorted predecessor, so following those must lead to a cycle.
    fn find_cycle(&self, is_unsorted: impl Fn(&Node) -> bool) -> Option<Cycle> {
        let mut node = self.nodes().find(&is_unsorted)?;
        let mut position = vec![None; self.len()];
        let mut path = Vec::new();
        loop {
            if let Some(start) = position[node.index()] {
                let tasks = path[start..].iter().filter_map(|&node| self.task(node));
                return Some(Cycle(tasks.collect()));
            }
            position[node.index()] = Some(path.len());
            path.push(node);
            node = self.predecessors(node).filter(&is_unsorted).min().unwrap_or(node);
        }
    }

    /// For each node that lies on a cycle, the number of its strongly connected component.
    pub fn cyclic_components(&self) -> Vec<Option<usize>> {
        let mut numbers = vec![None; self.len()];
        let components = petgraph::algo::kosaraju_scc(&self.edges);
        for (number, nodes) in components.iter().enumerate().filter(|(_, nodes)| nodes.len() > 1) {
            for node in nodes {
                numbers[node.index()] = Some(number);
            }
        }
        // A component of one node is a cycle if that node is its own predecessor.
        for node in self.nodes().filter(|&node| self.predecessors(node).any(|it| it == node)) {
            numbers[node.index()].get_or_insert(components.len() + node.index());
        }
        numbers
    }

    #[allow(clippy::len_without_is_empty)]
    pub fn len(&self) -> usize {
        self.edges.node_count()
    }

    pub fn nodes(&self) -> impl Iterator<Item = Node> + use<> {
        self.edges.node_indices().map(Node)
    }

    /// Every node, each after those it depends on.
    pub fn order(&self) -> &[Node] {
        &self.order
    }

    /// Cuts the order, or a selection from it, into layers within which no node depends on another.
    pub fn layers<'a>(&'a self, order: &'a [Node]) -> impl Iterator<Item = &'a [Node]> {
        order.chunk_by(|a, b| self.depths[a.index()] == self.depths[b.index()])
    }

    /// `None` for a junction.
    pub fn task(&self, node: Node) -> Option<TaskId> {
        (node.index() < self.task_count).then(|| TaskId::new(node.index()))
    }

    pub fn predecessors(&self, node: impl Into<Node>) -> impl Iterator<Item = Node> {
        self.edges.neighbors_directed(node.into().0, Incoming).map(Node)
    }

    pub fn successors(&self, node: impl Into<Node>) -> impl Iterator<Item = Node> {
        self.edges.neighbors_directed(node.into().0, Outgoing).map(Node)
    }

    /// The tasks that a task waits for directly, seen through junctions, sorted.
    pub fn dependencies(&self, task: TaskId) -> Vec<TaskId> {
        let mut tasks = Vec::new();
        for node in self.predecessors(task) {
            match self.task(node) {
                Some(task) => tasks.push(task),
                None => tasks.extend(self.predecessors(node).filter_map(|node| self.task(node))),
            }
        }
        tasks.sort_unstable();
        tasks.dedup();
        tasks
    }

    /// For each node, whether it is one of `tasks` or something that a run of them must have.
    pub fn needed_by(&self, tasks: &[impl Into<Node> + Copy]) -> Vec<bool> {
        self.reachable(tasks, Incoming, |edge| edge == Edge::Dependency)
    }

    /// For each node, whether it is one of `tasks` or comes before one.
    pub fn upstream_of(&self, tasks: &[TaskId]) -> Vec<bool> {
        self.reachable(tasks, Incoming, |_| true)
    }

    /// The predecessors that a run of the node must have.
    pub fn needs(&self, node: Node) -> impl Iterator<Item = Node> {
        let edges = self.edges.edges_directed(node.0, Incoming);
        edges.filter(|edge| *edge.weight() == Edge::Dependency).map(|edge| Node(edge.source()))
    }

    /// For each node, whether it is one of `tasks` or comes after one.
    pub fn downstream_of(&self, tasks: &[TaskId]) -> Vec<bool> {
        self.reachable(tasks, Outgoing, |_| true)
    }

    fn reachable(
        &self,
        tasks: &[impl Into<Node> + Copy],
        direction: Direction,
        follows: fn(Edge) -> bool,
    ) -> Vec<bool> {
        let mut reached = vec![false; self.len()];
        let mut pending: Vec<NodeIndex> = tasks.iter().map(|&task| task.into().0).collect();
        while let Some(node) = pending.pop() {
            if reached[node.index()] {
                continue;
            }
            reached[node.index()] = true;
            for edge in self.edges.edges_directed(node, direction) {
                if follows(*edge.weight()) {
                    pending.push(if direction == Incoming { edge.source() } else { edge.target() });
                }
            }
        }
        reached
    }
}
