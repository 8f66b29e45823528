//! The actions of a run and the edges between them. An edge from an item is added when its reader is
//! known, and selects that item if its batch is not needed whole.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::sync::Arc;

use hashbrown::HashMap;

use super::action::{
    Action, ActionId, Edge, Edges, ExpandedItem, ItemResults, ItemSuccess, Kind, State,
};
use super::priorities::path_lengths;
use crate::engine::batch::OpenBatch;
use crate::engine::context::Context;
use crate::engine::finished::{Finished, Unfinished};
use crate::engine::prepare::Prepared;
use crate::engine::upstream::Upstream;
use crate::graph::batch::ItemRef;
use crate::graph::{Node, Selection, Task, TaskId, Wait};
use crate::load::{Link, Links};
use crate::runs::{Counts, Failure, FailureClass, Outcome};

pub struct Actions<'c> {
    context: &'c Context<'c>,
    selection: &'c Selection,
    all: Vec<Action<'c>>,
    /// By expanded batch: the action that collects it, which those of its items follow.
    collectors: HashMap<TaskId, ActionId>,
    /// By reader and group of its links.
    junctions: HashMap<(TaskId, u32), ActionId>,
    /// The collectors of partial batches, which wait until no further item can be selected.
    held: Vec<ActionId>,
    /// The items that have been selected since the scheduler last announced them.
    pub newly_selected: Vec<&'c Task>,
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
            collectors: HashMap::new(),
            junctions: HashMap::new(),
            held: Vec::new(),
            newly_selected: Vec::new(),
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

    /// Those that collect the batches that have been expanded, in the order of expansion.
    pub fn collectors(&self) -> Vec<ActionId> {
        let mut collectors = Vec::from_iter(self.collectors.values().copied());
        collectors.sort_unstable();
        collectors
    }

    /// A task's own action; for an expanded batch, those of its items and then the one that collects them.
    pub fn of_task(&self, task: TaskId) -> impl Iterator<Item = ActionId> {
        let last = self.collectors.get(&task).copied().unwrap_or(task.into());
        let items = match &self[last].kind {
            Kind::Collect(_, results) => results.successes.len() as u32,
            _ => 0,
        };
        (1..=items).map(move |number| ActionId(last.0 + number)).chain([last])
    }

    /// For a batch, whether it has been collected.
    pub fn has_ended(&self, task: TaskId) -> bool {
        self[self.collectors.get(&task).copied().unwrap_or(task.into())].outcome().is_some()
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

    pub fn prioritize(&mut self) {
        self.priorities = path_lengths(self.context, self.selection, &self.all);
        self.sort_ready_from(0);
    }

    /// An item inherits its batch's priority.
    pub fn priority(&self, id: ActionId) -> u64 {
        let node = self[id].kind.task().map_or(id.0 as usize, |task| task.id.index());
        self.priorities.get(node).copied().unwrap_or(0)
    }

    fn sort_ready_from(&mut self, first: usize) {
        let mut ready = std::mem::take(&mut self.ready);
        ready[first..].sort_unstable_by_key(|&id| (Reverse(self.priority(id)), id));
        self.ready = ready;
    }

    /// Adds the action that collects a batch, and those of its items, which are returned. It takes over the
    /// edges to the batch's dependents, but for those that wait for single items and may go on now.
    /// An item that has `finished` is not put among the `ready`: the caller ends it.
    pub fn expand(
        &mut self,
        id: ActionId,
        batch: OpenBatch<'c>,
        items: &[ExpandedItem<'c>],
    ) -> Vec<ActionId> {
        let batch = Arc::new(batch);
        let demand = &self.context.demand;
        let is_whole = |edge: &Edge| {
            let reader = self[edge.target()].kind.task();
            reader.is_none_or(|it| demand.edges.wait(it.id, batch.task.id) == Wait::Whole)
        };
        let (whole, by_item) =
            self.edges_of_node(batch.task.id.into()).into_iter().partition(is_whole);
        let results = ItemResults { successes: vec![None; items.len()], ..ItemResults::default() };
        let kind = Kind::Collect(batch.clone(), Box::new(results));
        let collect = self.add(kind, batch.upstream, whole);
        self.collectors.insert(batch.task.id, collect);
        let add_item = |(index_in_shard, item): (u32, &ExpandedItem<'c>)| {
            self.add(
                Kind::Command(item.task),
                item.upstream,
                vec![Edge::CollectedBy { collect, index_in_shard }],
            )
        };
        let ids: Vec<ActionId> = (0..).zip(items).map(add_item).collect();

        self[collect].state = State::Waiting;
        for other in demand.awaited_at_end(batch.task.id) {
            self.add_edge(self.collectors[&other], collect);
        }
        let mut needed = Vec::new();
        for (&id, item) in ids.iter().zip(items) {
            if item.finished.is_some() {
                self[id].state = State::Waiting;
                self[collect].blockers += 1;
            } else if !batch.is_partial || item.is_target {
                needed.push(id);
            }
        }
        if batch.is_partial {
            self[collect].blockers += 1;
            self.held.push(collect);
        }
        self.select_added(needed);
        self.enqueue_unless_blocked(collect);

        self[id].state = State::Passed;
        self[id].upstream = batch.upstream;
        self[id].edges = Edges::Added(by_item);
        self.unblock(id, true);
        ids
    }

    fn add(&mut self, kind: Kind<'c>, upstream: Upstream, edges: Vec<Edge>) -> ActionId {
        self.all.push(Action::new(kind, upstream, Edges::Added(edges)));
        ActionId(self.all.len() as u32 - 1)
    }

    /// Has a task that was ready wait for the items of its links.
    pub fn link_task(&mut self, id: ActionId, task: &Task, links: &Links) {
        self[id].state = State::Waiting;
        self[id].is_linked = true;
        let mut needed = Vec::new();
        self.add_links(id, task.id, links, 0, &mut needed);
        self.enqueue_unless_blocked(id);
        self.select_added(needed);
    }

    /// Selects items in this order, and then the items that they wait for.
    fn select_added(&mut self, mut needed: Vec<ActionId>) {
        let mut next = 0;
        while let Some(&id) = needed.get(next) {
            next += 1;
            let (State::NotSelected, &Kind::Command(item)) = (&self[id].state, &self[id].kind)
            else {
                continue;
            };
            self[id].state = State::Waiting;
            self.newly_selected.push(item);
            let collect = self.collectors[&item.id];
            self[collect].blockers += 1;
            if let Some(links) = self.batch_of(item).and_then(|batch| batch.links.clone())
                && let Some(ItemRef { position, .. }) = item.item_ref()
            {
                self.add_links(id, item.id, &links, position as usize, &mut needed);
            }
            self.enqueue_unless_blocked(id);
        }
    }

    /// Adds the edges of the reader at a position of `task`'s links, and their items to `needed`.
    fn add_links(
        &mut self,
        id: ActionId,
        task: TaskId,
        links: &Links,
        position: usize,
        needed: &mut Vec<ActionId>,
    ) {
        for &link in &links.waits[position] {
            match link {
                Link::Item(item) => needed.push(self.add_item_edge(item, id)),
                Link::Group(group) => {
                    if !self.junctions.contains_key(&(task, group)) {
                        let junction = self.add(Kind::Junction, Upstream::default(), Vec::new());
                        self[junction].state = State::Waiting;
                        let items = links.groups[group as usize].iter();
                        needed.extend(items.map(|&item| self.add_item_edge(item, junction)));
                        self.enqueue_unless_blocked(junction);
                        self.junctions.insert((task, group), junction);
                    }
                    self.add_edge(self.junctions[&(task, group)], id);
                }
            }
        }
    }

    /// Returns the item's action.
    fn add_item_edge(&mut self, item: ItemRef, to: ActionId) -> ActionId {
        let from = ActionId(self.collectors[&item.batch].0 + 1 + item.position);
        self.add_edge(from, to);
        from
    }

    /// `from` is an action that was added, and may have ended.
    fn add_edge(&mut self, from: ActionId, to: ActionId) {
        let Action { state, upstream, lacks_dependency, edges, .. } = &mut self[from];
        let (upstream, has_succeeded) = match (state, edges) {
            (State::Ended(outcome, _), _) => (*upstream, outcome.is_success()),
            (State::Passed, _) => (*upstream, !*lacks_dependency),
            (_, Edges::Added(edges)) => {
                edges.push(Edge::Feeds(to));
                return self[to].blockers += 1;
            }
            (_, Edges::OfNode(_)) => return,
        };
        self[to].upstream.merge(upstream);
        self[to].lacks_dependency |= !has_succeeded;
    }

    /// During the first pass, an action may lose its blockers before it is selected.
    fn enqueue_unless_blocked(&mut self, id: ActionId) {
        if !self[id].is_blocked() && self[id].state != State::NotSelected {
            self.ready.push(id);
        }
    }

    /// For when nothing else is left to do. Returns the partial batches, each with how many items it had.
    pub fn release_partial_batches(&mut self) -> Vec<(&'c Task, usize)> {
        let mut released = Vec::new();
        for collect in std::mem::take(&mut self.held) {
            if let Kind::Collect(batch, results) = &self[collect].kind {
                released.push((batch.task, results.counts.total()));
            }
            self[collect].blockers -= 1;
            self.enqueue_unless_blocked(collect);
        }
        released
    }

    /// The first failure of a partial batch whose selected items have all ended.
    pub fn failure_of_held_batch(&self) -> Option<&Failure> {
        self.held.iter().find_map(|&collect| match &self[collect] {
            Action { kind: Kind::Collect(_, results), blockers: 1, .. } => {
                results.first_failure.as_deref()
            }
            _ => None,
        })
    }

    /// The open batch of an item, if that has a collect file and has not checked the item against it.
    pub fn batch_to_check_with(&self, item: &Task) -> Option<Arc<OpenBatch<'c>>> {
        let (batch, position) = (self.batch_of(item)?, item.item_ref()?.position as usize);
        (batch.file.is_some() && batch.is_unchecked(position)).then(|| batch.clone())
    }

    fn batch_of(&self, item: &Task) -> Option<&Arc<OpenBatch<'c>>> {
        item.item.as_ref()?;
        let Kind::Collect(batch, _) = &self[*self.collectors.get(&item.id)?].kind else {
            return None;
        };
        Some(batch)
    }

    /// The results of the batch of which this action is an item, and its index among them.
    fn collector_of(&mut self, id: ActionId) -> Option<(&mut ItemResults, usize)> {
        let Edges::Added(edges) = &self[id].edges else { return None };
        let &Edge::CollectedBy { collect, index_in_shard } = edges.first()? else { return None };
        let Kind::Collect(_, results) = &mut self[collect].kind else { return None };
        Some((results, index_in_shard as usize))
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
        self.context.finished.mark_durable(task, self[id].upstream);
        // A shard has only some of the items, so nothing downstream of its batch may run.
        if self.context.request.shard.is_none() || !matches!(self[id].kind, Kind::Collect(..)) {
            self.unblock(id, true);
        }
    }

    pub fn pass_junction(&mut self, id: ActionId) {
        self[id].state = State::Passed;
        self.unblock(id, !self[id].lacks_dependency);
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
        self.unblock(id, false);
        failure
    }

    fn set_outcome(&mut self, id: ActionId, outcome: Outcome, reason: Cow<'static, str>) {
        self[id].state = match self[id].kind {
            Kind::Service(_) if outcome.is_success() => State::Passed,
            _ => State::Ended(outcome, reason),
        };
        // A group has no command, and a batch counts as its items.
        if let Kind::Command(_) = self[id].kind {
            self.counts.add(outcome);
        }
        if let Some((results, position)) = self.collector_of(id) {
            results.counts.add(outcome);
            results.failed.extend((outcome == Outcome::Failed).then_some(position));
        }
    }

    fn edges_of_node(&self, node: Node) -> Vec<Edge> {
        let dependents = self.context.graph.dag.successors(node);
        dependents
            .filter(|&it| self.selection.contains(it))
            .map(|it| Edge::Needs(it.into()))
            .collect()
    }

    /// Lets go of an ended action's edges. Unless it has succeeded, what needs it is never reached.
    fn unblock(&mut self, id: ActionId, has_succeeded: bool) {
        let edges = match std::mem::replace(&mut self[id].edges, Edges::Added(Vec::new())) {
            Edges::Added(edges) => edges,
            Edges::OfNode(node) => self.edges_of_node(node),
        };
        let upstream = self[id].upstream;
        let first = self.ready.len();
        for edge in edges.into_iter().filter(|it| has_succeeded || !matches!(it, Edge::Needs(_))) {
            let dependent = &mut self[edge.target()];
            dependent.lacks_dependency |= !has_succeeded && matches!(edge, Edge::Feeds(_));
            dependent.upstream.merge(upstream);
            dependent.blockers -= 1;
            self.enqueue_unless_blocked(edge.target());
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
