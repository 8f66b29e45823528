//! One node of the graph that a run schedules: what it does, what waits for it, and how far it is.

use std::borrow::Cow;
use std::sync::Arc;

use hashbrown::HashSet;

use crate::digest::Digest;
use crate::engine::batch::OpenBatch;
use crate::engine::finished::Finished;
use crate::engine::upstream::Upstream;
use crate::graph::{Graph, Node, Task, TaskId, TaskKind};
use crate::runs::{Counts, Failure, Outcome};

/// The index of a node of the graph, or beyond those, of an action that was added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ActionId(pub(super) u32);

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

/// What an action does. `Scheduler::start` and the dry run's `Walk::visit` have an arm for each kind.
pub enum Kind<'c> {
    /// Joins the tasks or items that write a glob's files to its readers, and does nothing itself.
    Junction,
    /// A task with no command, which passes on a key.
    Group(&'c Task),
    /// A task or an item: it is checked, and then restored or executed if need be.
    Command(&'c Task),
    /// Passes on a key like a group. Its command is started later, if a dependent has to execute.
    Service(&'c Task),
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
            TaskKind::Service => Self::Service(task),
            TaskKind::Batch => Self::Expand(task),
        }
    }

    pub fn task(&self) -> Option<&'c Task> {
        match self {
            Self::Junction => None,
            Self::Group(task) | Self::Command(task) | Self::Service(task) | Self::Expand(task) => {
                Some(task)
            }
            Self::Collect(batch, _) => Some(batch.task),
        }
    }
}

/// An item as the expansion of its batch leaves it.
pub struct ExpandedItem<'c> {
    pub task: &'c Task,
    pub upstream: Upstream,
    /// The run is asked for it by name, or by an output.
    pub is_target: bool,
    /// Set if it needs nothing. It is boxed, since the list of all items is copied as it is gathered.
    pub finished: Option<Box<Finished<'c>>>,
}

impl ExpandedItem<'_> {
    /// It needs nothing, not even a record.
    pub fn is_done(&self) -> bool {
        self.finished.as_ref().is_some_and(|it| it.to_commit.is_none())
    }
}

/// How the items of a batch have ended so far.
#[derive(Default)]
pub struct ItemResults {
    /// By the item's position; `None` unless it has succeeded.
    pub successes: Vec<Option<ItemSuccess>>,
    /// The positions of those that have failed.
    pub failed: HashSet<usize>,
    pub counts: Counts,
    pub first_failure: Option<Box<Failure>>,
    /// A batch that this one ends after has not succeeded.
    pub lacks_dependency: bool,
}

#[derive(Clone, Copy)]
pub struct ItemSuccess {
    pub key: Digest,
    pub output_hash: Digest,
}

#[derive(Clone, Copy)]
pub(super) enum Edge {
    /// The other action waits until this one has succeeded and is durable.
    Needs(ActionId),
    /// The same, but if this one fails, the other ends too, as skipped. A batch may be waiting for it.
    Feeds(ActionId),
    /// The other waits until this one has ended, well or not, and is told how.
    CollectedBy { collect: ActionId, index_in_shard: u32 },
}

impl Edge {
    pub fn target(self) -> ActionId {
        let (Self::Needs(id) | Self::Feeds(id) | Self::CollectedBy { collect: id, .. }) = self;
        id
    }
}

/// Where an action's outgoing edges are.
pub(super) enum Edges {
    /// In the graph, which is not copied because it may be large. They are all `Needs`.
    OfNode(Node),
    Added(Vec<Edge>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum State {
    /// An item may yet be, if only some of its batch are needed.
    NotSelected,
    /// For its dependencies, or for the scheduler to take it.
    Waiting,
    /// It is being checked, queued, executed or committed.
    Started,
    /// It has no outcome of its own: a junction, a batch that has been expanded, or a service that has
    /// been checked and has not failed.
    Passed,
    Ended(Outcome, Cow<'static, str>),
}

pub struct Action<'c> {
    pub kind: Kind<'c>,
    pub state: State,
    pub attempts: u32,
    pub upstream: Upstream,
    /// How many edges it still waits on.
    pub(super) blockers: u32,
    /// Something that feeds it has not succeeded.
    pub lacks_dependency: bool,
    /// It is a task that has its edges from items.
    pub is_linked: bool,
    pub(super) edges: Edges,
}

impl<'c> Action<'c> {
    pub(super) fn new(kind: Kind<'c>, upstream: Upstream, edges: Edges) -> Self {
        Self {
            kind,
            state: State::NotSelected,
            attempts: 0,
            upstream,
            blockers: 0,
            lacks_dependency: false,
            is_linked: false,
            edges,
        }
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
