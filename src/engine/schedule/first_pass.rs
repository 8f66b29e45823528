//! Before anything is scheduled, all cores check the tasks and batches that were up to date the last
//! time. In a run with nothing to do that ends every action, and no scheduler is started.

use std::borrow::Cow;

use rayon::prelude::*;

use crate::engine::actions::{Action, ActionId, Actions, Kind};
use crate::engine::batch::link_to_items;
use crate::engine::check::Need;
use crate::engine::context::Context;
use crate::engine::execute::{Expanded, collect_up_to_date, expand_if_unchanged};
use crate::engine::facts::Checker;
use crate::engine::finished::Finished;
use crate::engine::keys;
use crate::engine::prepare::Prepared;
use crate::engine::upstream::Upstream;
use crate::fingerprint::Moment;
use crate::graph::{Graph, Node};
use crate::runs::Event;

struct Ended {
    reason: Cow<'static, str>,
    saved_ms: u32,
}

/// Also returns the event of each batch that it has expanded.
pub fn finish_up_to_date<'c>(prepared: &'c Prepared<'c>) -> (Actions<'c>, Vec<Event>) {
    let context = &prepared.context;
    let mut actions = Actions::new(prepared);
    let mut expansions = Vec::new();
    for layer in context.graph.dag.layers(&prepared.selection.order) {
        let check = |node: &Node| finish_if_up_to_date(context, &actions[(*node).into()]);
        let checked: Vec<_> = match tasks_a_thread(context.graph, layer) {
            share if layer.len() < 2 * share => layer.iter().map(check).collect(),
            share => layer.par_iter().with_min_len(share).map(check).collect(),
        };
        for (&node, up_to_date) in layer.iter().zip(checked) {
            if let Some(Ended { reason, saved_ms }) = up_to_date {
                actions.select_up_to_date(node, reason, saved_ms);
                continue;
            }
            actions.select(node);
            if let action @ &Action { kind: Kind::Expand(task), .. } = &actions[node.into()]
                && !action.is_blocked()
                && let Some(expanded) = expand_if_unchanged(context, task)
            {
                expansions.push(expanded.event());
                add_items(&mut actions, node.into(), expanded);
            }
        }
    }
    (actions, expansions)
}

/// How many of a layer's tasks repay another thread, going by the inputs of the first few.
fn tasks_a_thread(graph: &Graph, layer: &[Node]) -> usize {
    const INPUTS_A_THREAD: usize = 256;
    let sample = &layer[..layer.len().min(8)];
    let inputs = |&node: &Node| graph.dag.task(node).map_or(0, |id| graph.task(id).inputs.len());
    let work = sample.iter().map(|node| 2 + inputs(node)).sum::<usize>().max(1);
    (INPUTS_A_THREAD * sample.len() / work).max(1)
}

/// For the batch that was the last to become ready. Ends the items that need nothing, and the batch
/// too if that is all of them.
fn add_items<'c>(actions: &mut Actions<'c>, id: ActionId, expanded: Expanded<'c>) {
    let Expanded { batch, mut items } = expanded;
    actions.ready.pop();
    for item in items.iter_mut().filter(|item| !item.is_done()) {
        item.finished = None;
    }
    for (id, item) in actions.expand(id, batch, &items).into_iter().zip(items) {
        if let Some(finished) = item.finished {
            actions.succeed(id, *finished);
        }
    }
    if let Some(&last) = actions.ready.last()
        && let Kind::Collect(batch, results) = &actions[last].kind
    {
        let finished = collect_up_to_date(batch, results);
        actions.ready.pop();
        actions.succeed(last, finished);
    }
}

/// `None` leaves the action to the scheduler. Those that it would check again anyway are not checked
/// here: a task with a checkpoint needs a commit, and one with a new key is not up to date.
fn finish_if_up_to_date(context: &Context, action: &Action) -> Option<Ended> {
    let task = match action.kind {
        _ if action.is_blocked() => return None,
        Kind::Group(task) | Kind::Service(task) => task,
        Kind::Command(task)
            if task.cacheable && context.records.checkpoints.get(&task.name).is_none() =>
        {
            task
        }
        _ => return None,
    };
    let mut checker = Checker::new(context, task, Upstream::default());
    checker.ignores_doubt = true;
    let last = if task.has_result() { Some(checker.memo?) } else { None };
    if let Some(links) = link_to_items(context, task).ok()? {
        context.finished.upstream_after(&Vec::from_iter(links.items_before(0)))?;
    }
    let key = keys::key(context, task, Moment::START).ok()?;
    if last.is_some_and(|last| last.key != key || context.mirror.needs_every_result()) {
        return None;
    }
    let Ok(Need::Nothing(found)) = checker.check(Some(key)) else { return None };
    let finished = Finished::up_to_date(context, task, &found);
    let memo = finished.memo;
    if finished.to_commit.is_some() {
        return None;
    }
    if last.is_some_and(|last| last != memo) {
        context.memos.set(&task.name, &task.name, memo);
    }
    context.pass_on(task, finished.passed_on);
    Some(Ended { reason: finished.reason, saved_ms: memo.millis })
}
