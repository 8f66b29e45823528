//! The order of a dry run: each task after those it depends on, and each item when the first task that
//! needs it is reached. So a batch that is not needed whole has steps for the same items as in a run.

use hashbrown::{HashMap, HashSet};

use super::batch::BatchForecast;
use super::pending::Pending;
use super::plan::{Forecast, Plan, Question};
use super::services::forecast_services;
use super::visit::Visitor;
use crate::engine::actions::Kind;
use crate::engine::batch::{
    OpenBatch, departed_items_in_doubt, link_to_items, started_items_in_doubt,
};
use crate::engine::context::Context;
use crate::engine::facts::{Checker, RemoteAccess};
use crate::engine::prepare::Prepared;
use crate::graph::batch::ItemRef;
use crate::graph::{Task, TaskId, Wait};
use crate::load::Link;
use crate::runs::Failure;

struct Walk<'c> {
    context: &'c Context<'c>,
    visitor: Visitor<'c>,
    /// Those that have been expanded.
    batches: HashMap<TaskId, BatchForecast<'c>>,
    /// The batches of which an item has a start record.
    started_batches: HashSet<&'c str>,
}

/// Costs a request for each task that the remote cache might have.
pub fn dry_run<'c>(prepared: &'c Prepared<'c>) -> Plan<'c> {
    plan(prepared, RemoteAccess::Read)
}

pub fn plan<'c>(prepared: &'c Prepared<'c>, remote: RemoteAccess) -> Plan<'c> {
    let context = &prepared.context;
    let Context { graph, demand, .. } = context;
    let item_starts = context.records.markers.intact_starts().filter(|it| it.node_id != it.task);
    let mut walk = Walk {
        context,
        visitor: Visitor::new(prepared, remote),
        batches: HashMap::new(),
        started_batches: item_starts.map(|start| &*start.task).collect(),
    };
    let mut by_node = vec![Pending::default(); graph.dag.len()];
    for &node in &prepared.selection.order {
        let kind = Kind::of(graph, node);
        let upstream = graph.dag.predecessors(node).map(|before| {
            let expanded = graph.dag.task(before).and_then(|id| walk.batches.get(&id));
            match (kind.task(), expanded) {
                (Some(task), Some(it))
                    if demand.edges.wait(task.id, it.batch.task.id) != Wait::Whole =>
                {
                    it.pending
                }
                _ => by_node[before.index()],
            }
        });
        let mut pending = upstream.fold(Pending::default(), Pending::or);
        if let Some(task) = kind.task() {
            pending = walk.visit(&kind, task, pending);
            let at_end = demand.awaited_at_end(task.id).map(|other| by_node[other.index()]);
            pending = at_end.fold(pending, Pending::or);
        }
        by_node[node.index()] = pending;
    }
    for batch in prepared.tasks().filter(|task| demand.is_partial(task.id)) {
        walk.sum_up(batch);
    }
    context.inputs.assume_nothing();
    forecast_services(context, &mut walk.visitor.plan);
    walk.visitor.plan
}

impl<'c> Walk<'c> {
    /// Adds the steps of a task, and returns what is pending after it.
    fn visit(&mut self, kind: &Kind, task: &'c Task, pending: Pending<'c>) -> Pending<'c> {
        let visited = match kind {
            Kind::Group(_) | Kind::Command(_) | Kind::Service(_) => self.visit_task(task, pending),
            Kind::Expand(_) => self.visit_batch(task, pending),
            // The first has no task, and the second is part of `visit_batch`.
            Kind::Junction | Kind::Collect(..) => Ok(Pending::default()),
        };
        let mut own = visited.unwrap_or_else(|failure| self.visitor.fail(task, failure).pending);
        if !self.batches.contains_key(&task.id) {
            self.ask_of_unlisted_items();
        }
        // A shard runs nothing downstream of its batch.
        if matches!(kind, Kind::Expand(_)) && self.context.request.shard.is_some() {
            own.left.get_or_insert(task);
        }
        own.or(pending)
    }

    fn visit_task(
        &mut self,
        task: &'c Task,
        mut pending: Pending<'c>,
    ) -> Result<Pending<'c>, Failure> {
        let context = self.context;
        // One that has not been expanded has left its result pending.
        if pending.left.is_none()
            && context.demand.edges.batches_to_list(task).all(|it| self.batches.contains_key(&it))
            && let Some(links) = link_to_items(context, task)?
        {
            for item in links.items_before(0) {
                pending = pending.or(self.visit_item(item));
            }
        }
        let checker = Checker::new(context, task, pending.upstream());
        Ok(self.visitor.visit(task, checker, pending).pending.or(pending))
    }

    fn visit_batch(
        &mut self,
        task: &'c Task,
        mut pending: Pending<'c>,
    ) -> Result<Pending<'c>, Failure> {
        if let Some(step) = self.visitor.step_of_unlisted(task, pending) {
            for (other, _) in self.context.demand.edges.partial_waits(task.id) {
                if let Some(other) = self.batches.get_mut(other).filter(|it| it.batch.is_partial) {
                    other.unlisted_reader.get_or_insert(task);
                }
            }
            return Ok(step.pending);
        }
        let mut forecast =
            BatchForecast::new(OpenBatch::read(self.context, task, pending.upstream())?, pending)?;
        let batch = &forecast.batch;
        let is_partial = batch.is_partial;
        let needed = batch.items().filter_map(Task::item_ref);
        let needed: Vec<ItemRef> =
            needed.filter(|it| !is_partial || batch.targets.contains(&it.position)).collect();
        if forecast.departed > 0 {
            pending.restoring = Some(task);
            self.visitor.mark_restoring(task);
        }
        forecast.pending = pending;
        self.batches.insert(task.id, forecast);
        for item in needed {
            self.visit_item(item);
        }
        Ok(if is_partial { pending } else { self.sum_up(task) })
    }

    /// Visits an item after those that it waits for, unless that has been done. Returns what is pending
    /// after it.
    fn visit_item(&mut self, wanted: ItemRef) -> Pending<'c> {
        let mut stack = vec![wanted];
        while let Some(&item) = stack.last() {
            let forecast = &self.batches[&item.batch];
            let position = item.position as usize;
            if forecast.items[position].is_some() {
                stack.pop();
                continue;
            }
            let pending = match self.pending_before(item) {
                Ok(pending) => pending,
                Err(unvisited) => {
                    stack.extend(unvisited.into_iter().rev());
                    continue;
                }
            };
            let Some(forecast) = self.batches.get_mut(&item.batch) else { break };
            let task = &forecast.batch.expansion.items[position];
            let checker = forecast.batch.checker(task, pending.upstream());
            let mut visited = self.visitor.visit(task, checker, pending);
            visited.pending = visited.pending.or(pending);
            forecast.items[position] = Some(visited);
        }
        self.pending_after(wanted).unwrap_or_default()
    }

    fn pending_after(&self, item: ItemRef) -> Option<Pending<'c>> {
        Some(self.batches.get(&item.batch)?.items[item.position as usize]?.pending)
    }

    /// The error is those of the items that it waits for which have not been visited.
    fn pending_before(&mut self, item: ItemRef) -> Result<Pending<'c>, Vec<ItemRef>> {
        let forecast = &self.batches[&item.batch];
        let mut all = forecast.pending;
        let Some(links) = forecast.batch.links.clone() else { return Ok(all) };
        let mut unvisited = Vec::new();
        for link in &links.waits[item.position as usize] {
            let group = if let Link::Group(group) = link { Some(*group) } else { None };
            if let Some(&known) = group.and_then(|it| self.batches[&item.batch].groups.get(&it)) {
                all = known.or(all);
                continue;
            }
            let mut own = Pending::default();
            for &awaited in links.items_in(link) {
                match self.pending_after(awaited) {
                    Some(pending) => own = own.or(pending),
                    None => unvisited.push(awaited),
                }
            }
            if let (Some(group), Some(forecast), []) =
                (group, self.batches.get_mut(&item.batch), &unvisited[..])
            {
                forecast.groups.insert(group, own);
            }
            all = own.or(all);
        }
        if unvisited.is_empty() { Ok(all) } else { Err(unvisited) }
    }

    /// Adds the step of a batch itself, if it has been expanded, and returns what it leaves pending.
    fn sum_up(&mut self, task: &'c Task) -> Pending<'c> {
        let Some(forecast) = self.batches.get(&task.id) else { return Pending::default() };
        let pending = match forecast.sum_up(&self.visitor.plan.doubts) {
            Ok((step, pending)) => {
                if pending.restoring.is_some_and(|it| it.name == task.name) {
                    self.visitor.mark_restoring(task);
                }
                self.visitor.plan.steps.push(step);
                pending
            }
            Err(failure) => self.visitor.fail(task, failure).pending,
        };
        self.ask_of_unlisted_items();
        pending
    }

    /// For the task of the last step: the doubts about items that have no step of their own.
    fn ask_of_unlisted_items(&mut self) {
        let context = self.context;
        let Some(step) = self.visitor.plan.steps.last() else { return };
        let (task, forecast) = (step.task, step.forecast);
        let is_listed = self.batches.get(&task.id).is_some_and(|it| it.unlisted_reader.is_none());
        let doubts = if forecast == Forecast::Unknown
            && task.batch.is_some()
            && !is_listed
            && !self.visitor.scope.holds_back(task)
        {
            started_items_in_doubt(context, task)
        } else if self.started_batches.contains(&*task.name)
            && (forecast.is_work() || context.request.in_doubt.is_some())
        {
            departed_items_in_doubt(context, task)
        } else {
            return;
        };
        let questions =
            doubts.into_iter().map(|(name, doubt)| Question { name, task: None, doubt });
        self.visitor.plan.doubts.extend(questions);
    }
}
