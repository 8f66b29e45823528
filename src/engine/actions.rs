//! The graph that a run schedules. It begins with one action for each node of the graph file's
//! graph, and grows when a batch is expanded: into one action for each item, and one that collects them.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::sync::Arc;

use super::batch::OpenBatch;
use super::context::Context;
use super::finished::{Finished, Unfinished};
use super::prepare::Prepared;
use super::upstream::Upstream;
use crate::digest::Digest;
use crate::graph::{Graph, Node, Selection, Task, TaskId, TaskKind};
use crate::runs::{Counts, Failure, FailureClass, Outcome};

/// The index of a node of the graph, or beyond those, of an action that was added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ActionId(u32);

impl From<Node> for ActionId {
    fn from(node: Node) -> Self {
        Self(node.index() as u32)
    }
}

impl From<TaskId> for ActionId {
    fn from(id: TaskId) -> Self {
        Self(id.index() as u32)
    }
}

/// What an action does. `Scheduler::start` and `DryRun::visit` have an arm for each kind.
pub enum Kind<'c> {
    /// Joins the producers of a glob's files to its readers, and does nothing itself.
    Junction,
    /// A task with no command, which passes on a key.
    Group(&'c Task),
    /// A task or an item: it is checked, and then restored or executed if need be.
    Command(&'c Task),
    /// Lists a batch's items, and adds their actions.
    Expand(&'c Task),
    /// Waits for all of those items. The batch's dependents wait for it.
    Collect(Arc<OpenBatch<'c>>, Box<ItemResults>),
}

impl<'c> Kind<'c> {
    pub fn of(graph: &'c Graph, node: Node) -> Self {
        let Some(task) = graph.dag.task(node).map(|id| graph.task(id)) else {
            return Self::Junction;
        };
        match task.kind() {
            TaskKind::Group => Self::Group(task),
            TaskKind::Command | TaskKind::Item => Self::Command(task),
            TaskKind::Batch => Self::Expand(task),
        }
    }

    pub fn task(&self) -> Option<&'c Task> {
        match self {
            Self::Junction => None,
            Self::Group(task) | Self::Command(task) | Self::Expand(task) => Some(task),
            Self::Collect(batch, _) => Some(batch.task),
        }
    }
}

/// How the items of a batch have ended so far.
#[derive(Default)]
pub struct ItemResults {
    /// By the item's position; `None` unless it has succeeded.
    pub successes: Vec<Option<ItemSuccess>>,
    pub counts: Counts,
    pub first_failure: Option<Box<Failure>>,
}

#[derive(Clone, Copy)]
pub struct ItemSuccess {
    pub key: Digest,
    pub output_hash: Digest,
}

#[derive(Clone, Copy)]
enum Edge {
    /// The other action waits until this one has succeeded and is durable.
    Needs(ActionId),
    /// The other waits until this one has ended, well or not, and is told how.
    CollectedBy { collect: ActionId, position: u32 },
}

/// Where an action's outgoing edges are.
enum Edges {
    /// In the graph, which is not copied because it may be large. They are all `Needs`.
    OfNode(Node),
    Added(Vec<Edge>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum State {
    NotSelected,
    /// For its dependencies, or for the scheduler to take it.
    Waiting,
    /// It is being checked, queued, executed or committed.
    Started,
    /// It has no outcome of its own: a junction, or a batch that has been expanded.
    Passed,
    Ended(Outcome, Cow<'static, str>),
}

pub struct Action<'c> {
    pub kind: Kind<'c>,
    pub state: State,
    pub attempts: u32,
    pub upstream: Upstream,
    /// How many edges it still waits on.
    blockers: u32,
    edges: Edges,
}

impl<'c> Action<'c> {
    fn new(kind: Kind<'c>, upstream: Upstream, edges: Edges) -> Self {
        Self { kind, state: State::NotSelected, attempts: 0, upstream, blockers: 0, edges }
    }

    /// How it ended, and why.
    pub fn outcome(&self) -> Option<(Outcome, &str)> {
        match &self.state {
            State::Ended(outcome, reason) => Some((*outcome, reason)),
            _ => None,
        }
    }

    pub fn is_blocked(&self) -> bool {
        self.blockers > 0
    }
}

pub struct Actions<'c> {
    context: &'c Context<'c>,
    selection: &'c Selection,
    all: Vec<Action<'c>>,
    /// By node: the expected length of the longest path from it to the end.
    priorities: Vec<u64>,
    /// Those that wait for nothing any more, in the order in which to start them.
    pub ready: Vec<ActionId>,
    pub counts: Counts,
    /// The time that the results from before took to make.
    pub saved_ms: u64,
}

impl<'c> Actions<'c> {
    /// None is selected yet: each node of the selection is then `select`ed or `select_up_to_date`,
    /// after those it depends on.
    pub fn new(prepared: &'c Prepared<'c>) -> Self {
        let graph = prepared.context.graph;
        let action =
            |node| Action::new(Kind::of(graph, node), Upstream::default(), Edges::OfNode(node));
        Self {
            context: &prepared.context,
            selection: &prepared.selection,
            all: graph.dag.nodes().map(action).collect(),
            priorities: Vec::new(),
            ready: Vec::new(),
            counts: Counts::default(),
            saved_ms: 0,
        }
    }

    pub fn select(&mut self, node: Node) {
        let id = ActionId::from(node);
        if !self[id].is_blocked() {
            if let Kind::Junction = self[id].kind {
                self[id].state = State::Passed;
                return;
            }
            self.ready.push(id);
        }
        self[id].state = State::Waiting;
        for dependent in self.context.graph.dag.successors(node) {
            self[dependent.into()].blockers += 1;
        }
    }

    /// For a task that needs nothing, and so blocks nothing.
    pub fn select_up_to_date(&mut self, node: Node, reason: Cow<'static, str>, saved_ms: u32) {
        self.saved_ms += u64::from(saved_ms);
        self.set_outcome(node.into(), Outcome::UpToDate, reason);
    }

    pub fn iter(&self) -> impl Iterator<Item = (ActionId, &Action<'c>)> {
        (0..).map(ActionId).zip(&self.all)
    }

    /// The selected tasks and items that have a command of their own.
    pub fn commands(&self) -> impl Iterator<Item = (&'c Task, &State)> {
        self.all.iter().filter_map(|action| match action.kind {
            Kind::Command(task) if action.state != State::NotSelected => {
                Some((task, &action.state))
            }
            _ => None,
        })
    }

    /// Longest path first. With one slot no order is faster than another, and the file's is kept. A manifest
    /// has Ninja's order, by the number of commands on the path: projects with missing edges depend on that.
    pub fn prioritize(&mut self) {
        let context = self.context;
        let dag = &context.graph.dag;
        self.priorities = vec![0; dag.len()];
        let is_ninja = context.graph.ninja.is_some();
        if context.request.jobs > 1 || is_ninja {
            for &node in self.selection.order.iter().rev() {
                let action = &self[node.into()];
                let own = match action.kind.task() {
                    Some(task) if is_ninja => u64::from(task.command.is_some()),
                    Some(task) if action.state == State::Waiting => {
                        context.memos.get(&task.name).map_or(0, |memo| u64::from(memo.millis)) + 1
                    }
                    _ => 0,
                };
                self.priorities[node.index()] = own
                    + dag.successors(node).map(|it| self.priorities[it.index()]).max().unwrap_or(0);
            }
        }
        self.sort_ready_from(0);
    }

    /// An item inherits its batch's priority.
    pub fn priority(&self, id: ActionId) -> u64 {
        self.priorities[self[id].kind.task().map_or(id.0 as usize, |task| task.id.index())]
    }

    fn sort_ready_from(&mut self, first: usize) {
        let mut ready = std::mem::take(&mut self.ready);
        ready[first..].sort_unstable_by_key(|&id| (Reverse(self.priority(id)), id));
        self.ready = ready;
    }

    /// Adds the actions of a batch's items, which are returned and not put among the `ready`, and the
    /// action that collects them. That takes over the edges to the batch's dependents.
    pub fn expand(
        &mut self,
        id: ActionId,
        batch: OpenBatch<'c>,
        items: &[&'c Task],
    ) -> Vec<ActionId> {
        let upstream = batch.upstream;
        let edges = std::mem::replace(&mut self[id].edges, Edges::Added(Vec::new()));
        self[id].state = State::Passed;
        let results =
            Box::new(ItemResults { successes: vec![None; items.len()], ..ItemResults::default() });
        let collect = self.add(Kind::Collect(Arc::new(batch), results), upstream, edges);
        self[collect].blockers = items.len() as u32;
        if items.is_empty() {
            self.ready.push(collect);
        }
        let add_item = |(position, &item)| {
            let edges = Edges::Added(vec![Edge::CollectedBy { collect, position }]);
            self.add(Kind::Command(item), upstream, edges)
        };
        (0..).zip(items).map(add_item).collect()
    }

    fn add(&mut self, kind: Kind<'c>, upstream: Upstream, edges: Edges) -> ActionId {
        self.all.push(Action { state: State::Waiting, ..Action::new(kind, upstream, edges) });
        ActionId(self.all.len() as u32 - 1)
    }

    /// The results of the batch of which this action is an item, and its position among them.
    fn collector_of(&mut self, id: ActionId) -> Option<(&mut ItemResults, usize)> {
        let Edges::Added(edges) = &self[id].edges else { return None };
        let (collect, position) = edges.iter().find_map(|edge| match *edge {
            Edge::CollectedBy { collect, position } => Some((collect, position)),
            Edge::Needs(_) => None,
        })?;
        let Kind::Collect(_, results) = &mut self[collect].kind else { return None };
        Some((results, position as usize))
    }

    /// Whether it is an item of a batch that has had its `max_failures`.
    pub fn has_reached_max_failures(&mut self, id: ActionId, task: &Task) -> bool {
        let Some((results, _)) = self.collector_of(id) else { return false };
        task.options.max_failures.is_some_and(|most| results.counts.failed as u64 >= most)
    }

    /// The action is durable, or needs nothing to be.
    pub fn succeed(&mut self, id: ActionId, finished: Finished<'c>) {
        let Finished { task, outcome, reason, memo, passed_on, effect, .. } = finished;
        if let Kind::Command(_) = self[id].kind {
            self.context.memos.set(&task.name, self.context.declared_name(task), memo);
        }
        if outcome != Outcome::Executed {
            self.saved_ms += u64::from(memo.millis);
        }
        if let Some((results, position)) = self.collector_of(id) {
            results.successes[position] =
                Some(ItemSuccess { key: memo.key, output_hash: passed_on.output_hash });
        }
        self.context.pass_on(task, passed_on);
        self.set_outcome(id, outcome, reason);
        self[id].upstream.merge(effect);
        // A shard has only some of the items, so nothing downstream of its batch may run.
        if self.context.request.shard.is_none() || !matches!(self[id].kind, Kind::Collect(..)) {
            self.unblock(id, |_| true);
        }
    }

    pub fn pass_junction(&mut self, id: ActionId) {
        self[id].state = State::Passed;
        self.unblock(id, |_| true);
    }

    /// Returns the failure if it is the run's. That of an item is its batch's, which goes on.
    pub fn fail(&mut self, id: ActionId, unfinished: Unfinished) -> Option<Box<Failure>> {
        let Unfinished { outcome, reason, mut failure, .. } = unfinished;
        let Some(task) = self[id].kind.task() else { return failure };
        if let Some(own) = failure.as_mut().filter(|it| it.node_id.is_none()) {
            own.node_id = Some(task.name.to_string());
            // A batch or a group is not counted, unless it is the very thing that failed.
            if outcome == Outcome::Failed && !matches!(self[id].kind, Kind::Command(_)) {
                self.counts.failed += 1;
            }
        }
        if let Some((results, _)) = self.collector_of(id)
            && let Some(own) = failure.take_if(|it| it.failure_class == FailureClass::Execution)
        {
            results.first_failure.get_or_insert(own);
        }
        self.set_outcome(id, outcome, reason);
        self.unblock(id, |edge| matches!(edge, Edge::CollectedBy { .. }));
        failure
    }

    fn set_outcome(&mut self, id: ActionId, outcome: Outcome, reason: Cow<'static, str>) {
        self[id].state = State::Ended(outcome, reason);
        // A group has no command, and a batch counts as its items.
        if let Kind::Command(_) = self[id].kind {
            self.counts.add(outcome);
        }
        if let Some((results, _)) = self.collector_of(id) {
            results.counts.add(outcome);
        }
    }

    /// Lets go of those of an ended action's edges that `is_met` holds for.
    fn unblock(&mut self, id: ActionId, is_met: fn(&Edge) -> bool) {
        let edges = match std::mem::replace(&mut self[id].edges, Edges::Added(Vec::new())) {
            Edges::Added(edges) => edges,
            Edges::OfNode(node) => {
                let dependents = self.context.graph.dag.successors(node);
                let selected = dependents.filter(|&it| self.selection.contains(it));
                selected.map(|it| Edge::Needs(it.into())).collect()
            }
        };
        let upstream = self[id].upstream;
        let first = self.ready.len();
        for edge in edges.into_iter().filter(is_met) {
            let (Edge::Needs(dependent) | Edge::CollectedBy { collect: dependent, .. }) = edge;
            self[dependent].upstream.merge(upstream);
            self[dependent].blockers -= 1;
            if !self[dependent].is_blocked() {
                self.ready.push(dependent);
            }
        }
        self.sort_ready_from(first);
    }
}

impl<'c> std::ops::Index<ActionId> for Actions<'c> {
    type Output = Action<'c>;

    fn index(&self, id: ActionId) -> &Action<'c> {
        &self.all[id.0 as usize]
    }
}

impl std::ops::IndexMut<ActionId> for Actions<'_> {
    fn index_mut(&mut self, id: ActionId) -> &mut Self::Output {
        &mut self.all[id.0 as usize]
    }
}
