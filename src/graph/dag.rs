//! The edges. Besides one node a task there are junctions: many producers joined to many readers
//! of one glob through a single node, so that the edges number their sum, not their product.

use petgraph::Direction::{self, Incoming, Outgoing};
use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::visit::EdgeRef;

use super::TaskId;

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
    /// A run that has the later task has the earlier one too.
    Needs,
    /// It counts only if both are in the run.
    Orders,
}

#[derive(Clone)]
pub struct Dag {
    edges: DiGraph<(), Edge>,
    tasks: usize,
    order: Vec<Node>,
    /// By node: the length of the longest way to it.
    depths: Vec<u32>,
}

impl Dag {
    pub(super) fn new(tasks: usize) -> Self {
        let mut edges = DiGraph::with_capacity(tasks, tasks);
        (0..tasks).for_each(|_| _ = edges.add_node(()));
        Self { edges, tasks, order: Vec::new(), depths: Vec::new() }
    }

    /// `to` runs after `from`.
    pub(super) fn add(&mut self, from: impl Into<Node>, to: impl Into<Node>) {
        self.edges.add_edge(from.into().0, to.into().0, Edge::Needs);
    }

    /// `to` runs after `from` if both are in the run.
    pub(super) fn add_ordering(&mut self, from: TaskId, to: TaskId) {
        self.edges.add_edge(Node::from(from).0, Node::from(to).0, Edge::Orders);
    }

    pub(super) fn join(&mut self, producers: &[TaskId], readers: &[TaskId]) {
        if producers.is_empty() {
            return;
        }
        let junction = Node(self.edges.add_node(()));
        producers.iter().for_each(|&producer| self.add(producer, junction));
        readers.iter().for_each(|&reader| self.add(junction, reader));
    }

    /// Orders the nodes, or returns the tasks of a cycle, each of which runs after the next.
    pub(super) fn sort(&mut self) -> Result<(), Vec<TaskId>> {
        let mut waiting: Vec<usize> = self.nodes().map(|node| self.before(node).count()).collect();
        let mut order: Vec<Node> = self.nodes().filter(|n| waiting[n.index()] == 0).collect();
        let (mut next, mut depths) = (0, vec![0; self.len()]);
        while let Some(&node) = order.get(next) {
            next += 1;
            for after in self.after(node) {
                waiting[after.index()] -= 1;
                if waiting[after.index()] == 0 {
                    depths[after.index()] = depths[node.index()] + 1;
                    order.push(after);
                }
            }
        }
        (self.order, self.depths) = (order, depths);
        // Every node that is left waits for another that is left, so going back must loop.
        let stuck = |node: &Node| waiting[node.index()] > 0;
        let Some(mut node) = self.nodes().find(stuck) else { return Ok(()) };
        let mut position = vec![None; self.len()];
        let mut path = Vec::new();
        loop {
            if let Some(start) = position[node.index()] {
                return Err(path[start..].iter().filter_map(|&node| self.task(node)).collect());
            }
            position[node.index()] = Some(path.len());
            path.push(node);
            node = self.before(node).filter(stuck).min().unwrap_or(node);
        }
    }

    /// For each node, the number of the knot of cycles that it is part of, if any.
    pub(super) fn knots(&self) -> Vec<Option<usize>> {
        let mut knots = vec![None; self.len()];
        let components = petgraph::algo::kosaraju_scc(&self.edges);
        for (number, nodes) in components.iter().enumerate().filter(|(_, nodes)| nodes.len() > 1) {
            nodes.iter().for_each(|node| knots[node.index()] = Some(number));
        }
        knots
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

    /// Cuts the order, or a selection from it, into runs within which no node depends on another.
    pub fn layers<'a>(&'a self, order: &'a [Node]) -> impl Iterator<Item = &'a [Node]> {
        order.chunk_by(|a, b| self.depths[a.index()] == self.depths[b.index()])
    }

    /// `None` for a junction.
    pub fn task(&self, node: Node) -> Option<TaskId> {
        (node.index() < self.tasks).then(|| TaskId::new(node.index()))
    }

    pub fn before(&self, node: impl Into<Node>) -> impl Iterator<Item = Node> {
        self.edges.neighbors_directed(node.into().0, Incoming).map(Node)
    }

    pub fn after(&self, node: impl Into<Node>) -> impl Iterator<Item = Node> {
        self.edges.neighbors_directed(node.into().0, Outgoing).map(Node)
    }

    /// The tasks that a task waits for directly, seen through junctions, sorted.
    pub fn dependencies(&self, task: TaskId) -> Vec<TaskId> {
        let mut tasks = Vec::new();
        for node in self.before(task) {
            match self.task(node) {
                Some(task) => tasks.push(task),
                None => tasks.extend(self.before(node).filter_map(|node| self.task(node))),
            }
        }
        tasks.sort_unstable();
        tasks.dedup();
        tasks
    }

    /// For each node, whether it is one of `tasks` or something that a run of them must have.
    pub fn needed_by(&self, tasks: &[TaskId]) -> Vec<bool> {
        self.closure(tasks, Incoming, |edge| edge == Edge::Needs)
    }

    /// For each node, whether it is one of `tasks` or comes before one.
    pub fn upstream_of(&self, tasks: &[TaskId]) -> Vec<bool> {
        self.closure(tasks, Incoming, |_| true)
    }

    /// For each node, whether it is one of `tasks` or comes after one.
    pub fn downstream_of(&self, tasks: &[TaskId]) -> Vec<bool> {
        self.closure(tasks, Outgoing, |_| true)
    }

    fn closure(
        &self,
        tasks: &[TaskId],
        direction: Direction,
        follows: fn(Edge) -> bool,
    ) -> Vec<bool> {
        let mut reached = vec![false; self.len()];
        let mut pending: Vec<NodeIndex> = tasks.iter().map(|&task| Node::from(task).0).collect();
        while let Some(node) = pending.pop() {
            if !std::mem::replace(&mut reached[node.index()], true) {
                let edges =
                    self.edges.edges_directed(node, direction).filter(|it| follows(*it.weight()));
                pending.extend(
                    edges.map(|it| if direction == Incoming { it.source() } else { it.target() }),
                );
            }
        }
        reached
    }
}
